//! Random dags over a memory of small whole numbers, whose loads and stores overlap freely.

use fastrand::Rng;
use saturate::{Source, Tensor};

use crate::Case;

const CELLS: usize = 700;

fn case_of(rng: &mut Rng, text: String, mut args: Vec<(&'static str, Tensor)>) -> Case {
    let cells: Vec<f64> = (0..CELLS).map(|_| f64::from(rng.i8(-2..=2))).collect();
    args.push(("memory", Tensor::new(&[CELLS], &cells).unwrap()));
    Case { source: Source::new("random.dag", text), args }
}

struct Writer<'a> {
    rng: &'a mut Rng,
    text: String,
    names: usize,
}

impl Writer<'_> {
    fn generator(&mut self, outer: &[String], may_be_ragged: bool) -> String {
        let bound = match self.rng.u8(..8) {
            0 if may_be_ragged && !outer.is_empty() => self.rng.choice(outer).unwrap().clone(),
            0..=3 => self.rng.choice(["N", "M"]).unwrap().to_owned(),
            _ => self.rng.u8(..7).to_string(),
        };
        self.names += 1;
        self.text += &format!("G{}=Iota({bound})\n", self.names);
        format!("G{}", self.names)
    }

    fn address(&mut self, indices: &[String], with_all: bool) -> String {
        let mut address = self.rng.choice(["X", "Y", "300", "301", "302", "Add(X,1)"]).unwrap().to_owned();
        for index in indices {
            if with_all || self.rng.u8(..4) != 0 {
                address = format!(
                    "Add({address},Mul({index},{}))",
                    self.rng.choice(["1", "1", "1", "2", "-1", "S", "N", "7"]).unwrap()
                );
            }
        }
        address
    }

    fn value(&mut self, indices: &[String], size: u32, products: u32) -> String {
        match self.rng.u8(..if size == 0 { 4 } else { 12 }) {
            0 => self.rng.i8(-2..=3).to_string(),
            1 if !indices.is_empty() => self.rng.choice(indices).unwrap().clone(),
            1..=3 => format!("Load({})", self.address(indices, false)),
            4 | 5 if indices.len() < 3 => {
                let inner = [indices, &[self.generator(indices, true)]].concat();
                format!(
                    "Reduce(Add,Add(Load({}),{}))",
                    self.address(&inner, true),
                    self.value(&inner, size - 1, products)
                )
            }
            6 | 7 if products > 0 => {
                format!("Mul({},{})", self.value(indices, size - 1, 0), self.value(indices, size / 2, products - 1))
            }
            8 => format!("{}({})", self.rng.choice(["Neg", "Abs"]).unwrap(), self.value(indices, size - 1, products)),
            _ => {
                let operator = self.rng.choice(["Add", "Add", "Sub", "Min", "Max"]).unwrap();
                format!(
                    "{operator}({},{})",
                    self.value(indices, size - 1, products),
                    self.value(indices, size / 2, products)
                )
            }
        }
    }
}

pub fn case(rng: &mut Rng, size: u32) -> Case {
    let mut writer = Writer { rng, text: String::new(), names: 0 };
    if writer.rng.bool() {
        writer.text += "Cell=Iota(20)\nStore(Add(295,Cell),Sub(Cell,9))\n";
    }
    for _ in 0..writer.rng.u32(1..=size.min(3)) {
        let (stores, mut indices) = (writer.rng.u8(..4) != 0, Vec::new());
        for _ in 0..writer.rng.u8(..3) {
            indices.push(writer.generator(&indices, stores));
        }
        let (address, value) = (writer.address(&indices, true), writer.value(&indices, size.min(4), 1));
        // Stored values are kept small, so that no later product rounds.
        writer.text += &match stores {
            true => format!("Store({address},Min(Max({value},-50),50))\n"),
            false => format!("Add(Load({address}),{value})\n"),
        };
    }
    let text = writer.text;
    let ranges = [("N", 0..14), ("M", 0..20), ("S", -2..4), ("X", 280..320), ("Y", 280..320)];
    let args = ranges.map(|(name, range)| (name, Tensor::scalar(rng.i64(range)))).into();
    case_of(rng, text, args)
}

/// One product, with operands that may be transposed, strided, reversed, empty or on top of one another.
pub fn linear_algebra(rng: &mut Rng) -> Case {
    fn matrix(rng: &mut Rng, start: &str, row: &str, col: &str) -> String {
        let (major, minor) = if rng.bool() { (row, col) } else { (col, row) };
        format!(
            "Add({start},Add(Mul({major},{}),Mul({minor},{})))",
            rng.choice(["L", "L", "13"]).unwrap(),
            rng.choice(["1", "1", "1", "S"]).unwrap()
        )
    }
    fn vector(rng: &mut Rng, start: &str, index: &str) -> String {
        format!("Add({start},Mul({index},{}))", rng.choice(["1", "2", "S"]).unwrap())
    }
    let (target, product) = match rng.u8(..4) {
        0 => (
            "Z".to_owned(),
            format!("Reduce(Add,Mul(Load({}),Load({})))", vector(rng, "X", "K"), vector(rng, "Y", "K")),
        ),
        1 => (vector(rng, "Z", "I"), format!("Mul(Alpha,Load({}))", vector(rng, "X", "I"))),
        2 => (
            vector(rng, "Z", "I"),
            format!("Reduce(Add,Mul(Load({}),Load({})))", matrix(rng, "X", "I", "K"), vector(rng, "Y", "K")),
        ),
        _ => (
            matrix(rng, "Z", "I", "J"),
            format!("Reduce(Add,Mul(Load({}),Load({})))", matrix(rng, "X", "I", "K"), matrix(rng, "Y", "K", "J")),
        ),
    };
    let value = match rng.u8(..5) {
        0 => product,
        1 => format!("Mul(Alpha,{product})"),
        2 => format!("Add(Load({target}),{product})"),
        3 => format!("Sub(Load(Add({target},1)),{product})"),
        _ => format!("Add(Mul({product},Alpha),Mul(Beta,Load({target})))"),
    };
    let text = format!("I=Iota(M)\nJ=Iota(N)\nK=Iota(P)\nStore({target},{value})\n");
    let places = if rng.bool() { [40..41, 260..261, 480..481] } else { [250..330, 250..330, 250..330] };
    let sizes =
        [("M", 0..10), ("N", 0..10), ("P", 0..10), ("L", 0..16), ("S", -1..3), ("Alpha", -1..3), ("Beta", -1..3)];
    let args = sizes
        .into_iter()
        .chain(["X", "Y", "Z"].into_iter().zip(places))
        .map(|(name, range)| (name, Tensor::scalar(rng.i64(range))))
        .collect();
    case_of(rng, text, args)
}
