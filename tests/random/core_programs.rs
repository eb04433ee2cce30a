//! Random core programs that use every form and operator.

use fastrand::Rng;
use saturate::{Source, Tensor};

use crate::Case;

const INTS: [&str; 8] = ["i64", "i32", "i32", "u8", "i16", "u32", "u64", "i8"];
const UNARY: [&str; 30] = [
    "sqrt",
    "floor",
    "ceil",
    "trunc",
    "nearbyint",
    "round",
    "exp",
    "exp2",
    "expm1",
    "log",
    "log2",
    "log10",
    "log1p",
    "cbrt",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "asinh",
    "acosh",
    "atanh",
    "erf",
    "erfc",
    "tgamma",
    "lgamma",
];
const REALS: [f64; 12] = [0.0, -0.0, 1.0, -1.0, 2.0, 0.5, 0.1, -3.25, 1e20, f64::INFINITY, f64::NAN, 1e-310];

/// A named term that later terms may share.
#[derive(Clone)]
struct Term {
    name: String,
    ty: &'static str,
    /// The extents of an array.
    shape: Vec<String>,
}

struct Writer<'a> {
    rng: &'a mut Rng,
    text: String,
    names: usize,
    scope: Vec<Term>,
    /// The open loops' indices and upper bounds.
    indices: Vec<(String, String)>,
    /// Floats stay small whole numbers.
    whole: bool,
}

impl Writer<'_> {
    fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.rng.usize(..options.len())]
    }

    fn name(&mut self, term: String) -> String {
        self.names += 1;
        self.text += &format!("  (let v{} {term})\n", self.names);
        format!("v{}", self.names)
    }

    fn share(&mut self, term: String, ty: &'static str, shape: &[String]) -> String {
        let name = self.name(term);
        self.scope.push(Term { name: name.clone(), ty, shape: shape.to_vec() });
        name
    }

    fn shared(&mut self, wanted: impl Fn(&Term) -> bool) -> Option<Term> {
        let fitting: Vec<&Term> = self.scope.iter().filter(|term| wanted(term)).collect();
        self.rng.choice(fitting).cloned()
    }

    fn any_type(&mut self) -> &'static str {
        if self.rng.u8(..3) == 0 { self.pick(&INTS) } else { self.pick(&["f64", "f64", "f32"]) }
    }

    fn extent(&mut self) -> String {
        self.pick(&["n", "n", "n", "m", "m", "3", "(- n 1)", "0", "17", "1"]).to_owned()
    }

    /// Runs `body` inside a new loop, and gives the index's name too.
    fn within<T>(&mut self, range: [&str; 3], body: impl FnOnce(&mut Self, &str) -> T) -> (String, T) {
        let (index, visible) = (self.name(format!("(iota {})", range.join(" "))), self.scope.len());
        self.indices.push((index.clone(), range[1].to_owned()));
        let result = body(self, &index);
        self.indices.pop();
        self.scope.truncate(visible);
        (index, result)
    }

    fn any_range(&mut self) -> [String; 3] {
        let outer = self.indices.last().map(|(index, _)| index.clone()).filter(|_| self.rng.u8(..4) == 0);
        [
            self.pick(&["0", "0", "0", "1", "2"]).to_owned(),
            outer.unwrap_or_else(|| self.extent()),
            self.pick(&["1", "1", "1", "1", "2", "3"]).to_owned(),
        ]
    }

    /// Mostly a position below `extent`.
    fn position(&mut self, extent: &str, size: u32) -> String {
        let matching = self.indices.iter().rev().find(|(_, hi)| hi == extent).map(|(index, _)| index.clone());
        let any = self.rng.choice(&self.indices).map_or("k".to_owned(), |(index, _)| index.clone());
        match (self.rng.u8(..24), matching) {
            (0..=13, Some(index)) => index,
            (14 | 15, Some(index)) => format!("(- (- {extent} 1) {index})"),
            (16, Some(index)) => format!("(max (- {index} 1) 0)"),
            (17, _) => format!("(+ {any} {})", self.rng.i8(-1..2)),
            (18, _) => format!("(max 0 (min (- {extent} 1) {}))", self.scalar("i64", size / 2)),
            (19, _) => "0".to_owned(),
            (20, _) => format!("(% (+ (* {any} 2) 1) (max {extent} 1))"),
            _ => format!("(min {any} (- {extent} 1))"),
        }
    }

    fn literal(&mut self, ty: &'static str) -> String {
        match ty {
            "bool" => self.rng.bool().to_string(),
            "f32" | "f64" if !self.whole => format!("({ty} {})", format!("{:?}", self.pick(&REALS)).to_lowercase()),
            _ => format!(
                "({ty} {})",
                if self.whole || self.rng.u8(..4) != 0 {
                    self.rng.i64(-2..5)
                } else {
                    self.pick(&[i64::MIN, i64::MAX, 255, 1 << 31, 64, 7])
                }
            ),
        }
    }

    fn test(&mut self, size: u32) -> String {
        let compare = self.pick(&["<", "<=", ">", ">=", "==", "!="]);
        let index = self.rng.choice(&self.indices).map(|(index, _)| index.clone());
        match (self.rng.u8(..8), index) {
            (0..=2, Some(index)) => {
                format!("({compare} {index} {})", self.pick(&["0", "1", "k", "(- n 1)", "(- m 2)", "5"]))
            }
            (3, Some(index)) => format!("(== (% {index} {}) {})", self.rng.u8(2..4), self.rng.u8(..2)),
            (4, _) if size > 0 => {
                format!("({} {} {})", self.pick(&["and", "or", "xor"]), self.test(size / 2), self.test(size / 2))
            }
            // The same test comes back in other loops, also in those whose results this one uses.
            (6, Some(_)) => format!("(> (get a {}) {})", self.position("n", 0), self.pick(&["0.5", "0.5", "-1.0"])),
            (5, _) if size > 0 => format!("(not {})", self.test(size - 1)),
            _ => {
                let ty = self.any_type();
                format!("({compare} {} {})", self.scalar(ty, size / 2), self.scalar(ty, size / 3))
            }
        }
    }

    /// Keeps a whole number small.
    fn bounded(&mut self, term: String, ty: &str) -> String {
        if self.whole && ty.starts_with('f') { format!("(min (max {term} ({ty} -30)) ({ty} 30))") } else { term }
    }

    fn scalar(&mut self, ty: &'static str, size: u32) -> String {
        let is_float = ty.starts_with('f');
        let term = match self.rng.u8(..if size == 0 { 6 } else { 24 }) {
            0 => return self.literal(ty),
            1 if !self.indices.is_empty() => return format!("({ty} {})", self.rng.choice(&self.indices).unwrap().0),
            1 | 2 => {
                return self
                    .shared(|term| term.ty == ty && term.shape.is_empty())
                    .map_or_else(|| self.literal(ty), |term| term.name);
            }
            3..=7 => {
                let array = self.shared(|term| !term.shape.is_empty()).unwrap();
                let element = array
                    .shape
                    .iter()
                    .fold(array.name, |array, extent| format!("(get {array} {})", self.position(extent, size)));
                self.bounded(format!("({ty} {element})"), ty)
            }
            8..=13 => {
                let operators: &[&str] = match (is_float, self.whole) {
                    (true, true) => &["+", "-", "*", "min", "max"],
                    (true, false) => &[
                        "+",
                        "+",
                        "-",
                        "*",
                        "*",
                        "/",
                        "min",
                        "max",
                        "lesser",
                        "greater",
                        "pow",
                        "hypot",
                        "atan2",
                        "fmod",
                        "remainder",
                        "fdim",
                    ],
                    (false, _) => {
                        &["+", "+", "-", "*", "/", "%", "min", "max", "<<", ">>", "and", "or", "xor", "mulhi"]
                    }
                };
                let term =
                    format!("({} {} {})", self.pick(operators), self.scalar(ty, size - 1), self.scalar(ty, size / 2));
                self.bounded(term, ty)
            }
            14 => format!(
                "({} {})",
                self.pick(if is_float { &["neg", "abs"] } else { &["neg", "abs", "not"] }),
                self.scalar(ty, size - 1)
            ),
            15 if is_float && !self.whole => match self.rng.u8(..6) {
                0 => format!(
                    "({} {} {} {})",
                    self.pick(&["fma", "fms", "fnma"]),
                    self.scalar(ty, size / 2),
                    self.scalar(ty, 0),
                    self.scalar(ty, 0)
                ),
                1 => format!("(copysign {} (min {} ({ty} 9)))", self.scalar(ty, size - 1), self.scalar(ty, 0)),
                _ => format!("({} {})", self.pick(&UNARY), self.scalar(ty, size - 1)),
            },
            15 => {
                let from = self.any_type();
                let term = format!("({ty} {})", self.scalar(from, size - 1));
                self.bounded(term, ty)
            }
            16..=18 => {
                format!("(if {} {} {})", self.test(size - 1), self.scalar(ty, size - 1), self.scalar(ty, size / 2))
            }
            19..=21 if self.indices.len() < 3 => {
                let operator =
                    self.pick(if self.whole && is_float { &["+", "+", "max"] } else { &["+", "+", "*", "min", "max"] });
                let (range, init) = (self.any_range(), self.scalar(ty, 0));
                let (index, body) =
                    self.within(range.each_ref().map(String::as_str), |writer, _| writer.scalar(ty, size - 1));
                let term = match self.rng.u8(..4) {
                    0 => format!("(fold {} {init} {index} {body})", self.pick(&[operator, "-"])),
                    _ if self.whole && operator == "max" => format!("(fold max {init} {index} {body})"),
                    _ => format!("(reduce {operator} {index} {body})"),
                };
                self.bounded(term, ty)
            }
            23 if self.indices.len() < 2 && self.rng.bool() => {
                let range = self.any_range();
                let (index, parts) = self.within(range.each_ref().map(String::as_str), |writer, _| {
                    format!("{} {}", writer.test(1), writer.scalar(ty, size / 2))
                });
                let kept = self.name(format!("(collect {index} {parts})"));
                let (index, item) = self.within(["0", &format!("(extent 0 {kept})"), "1"], |writer, index| {
                    format!("(min (get {kept} {index}) {})", writer.scalar(ty, 0))
                });
                self.bounded(format!("(reduce + {index} {item})"), ty)
            }
            22 if self.indices.len() < 3 => self.carried(ty, &[], size),
            _ => {
                let shape = [self.extent()];
                let array = self.array(ty, &shape, size - 1);
                format!("(get {array} {})", self.position(&shape[0], 0))
            }
        };
        self.share(term, ty, &[])
    }

    fn value(&mut self, ty: &'static str, shape: &[String], size: u32) -> String {
        if shape.is_empty() { self.scalar(ty, size) } else { self.array(ty, shape, size) }
    }

    /// A loop that carries two values, and the first of them.
    fn carried(&mut self, ty: &'static str, shape: &[String], size: u32) -> String {
        let part = if shape.is_empty() { ty.to_owned() } else { format!("(array {ty}{})", " _".repeat(shape.len())) };
        let shaped =
            |term: String| if shape.is_empty() { term } else { format!("(shaped {term} {})", shape.join(" ")) };
        let init = format!("(tuple {} {})", self.value(ty, shape, size / 2), self.value(ty, shape, 0));
        let trips = self.pick(&["3", "k", "m", "0", "1"]);
        let (index, rest) = self.within(["0", trips, "1"], |writer, index| {
            for k in [0, 1, 0] {
                writer.share(shaped(format!("(field {k} (carried {index} (tuple {part} {part})))")), ty, shape);
            }
            let test = if writer.rng.u8(..3) == 0 { writer.test(2) } else { "true".to_owned() };
            format!("{test} (tuple {} {})", writer.value(ty, shape, size - 1), writer.value(ty, shape, size / 3))
        });
        shaped(format!("(field 0 (loop {init} {index} {rest}))"))
    }

    fn build(&mut self, ty: &'static str, shape: &[String], size: u32) -> String {
        let Some((extent, inner)) = shape.split_first() else { return self.scalar(ty, size) };
        let (index, body) = self.within(["0", extent, "1"], |writer, _| writer.build(ty, inner, size));
        format!("(build {index} {body})")
    }

    fn writes(&mut self, ty: &'static str, shape: &[String], size: u32, loops: usize) -> String {
        match self.rng.u8(..8) {
            0 if size > 0 => format!(
                "(then {} {})",
                self.writes(ty, shape, size / 2, loops),
                self.writes(ty, shape, size / 2, loops)
            ),
            1 if size > 0 => format!(
                "(if {} {} {})",
                self.test(1),
                self.writes(ty, shape, size / 2, loops),
                self.writes(ty, shape, 0, loops)
            ),
            7 if size > 0 => format!("(when {} {})", self.test(1), self.writes(ty, shape, size - 1, loops)),
            2..=6 if loops < shape.len() => {
                let lo = self.pick(&["0", "0", "1"]);
                let (index, body) =
                    self.within([lo, &shape[loops], "1"], |writer, _| writer.writes(ty, shape, size, loops + 1));
                format!("(each {index} {body})")
            }
            _ => format!(
                "({} {} {})",
                self.pick(&["put", "put", "bucket +", "bucket max"]),
                self.scalar(ty, size),
                shape.iter().map(|extent| self.position(extent, 1)).collect::<Vec<_>>().join(" ")
            ),
        }
    }

    fn array(&mut self, ty: &'static str, shape: &[String], size: u32) -> String {
        let term = match self.rng.u8(..if size == 0 { 4 } else { 14 }) {
            0..=3 => match self.shared(|term| term.ty == ty && term.shape == shape) {
                Some(term) => return term.name,
                None => self.build(ty, shape, size.min(1)),
            },
            4 | 5 => format!("(scatter {} {})", self.array(ty, shape, size / 2), self.writes(ty, shape, size - 1, 0)),
            6 => {
                let (base, step) = (self.array(ty, shape, size / 2), self.pick(&["1", "1", "2"]));
                let (index, body) =
                    self.within(["1", &shape[0], step], |writer, _| writer.build(ty, &shape[1..], size - 1));
                format!("(update {base} (build {index} {body}))")
            }
            7 => {
                let cut = format!("(max 0 (min k {}))", shape[0]);
                let ranges = if self.rng.bool() {
                    [["0", &cut, "1"], [&cut, &shape[0], "1"]]
                } else {
                    [["0", &shape[0], "2"], ["1", &shape[0], "2"]]
                };
                let parts = ranges.map(|range| self.within(range, |writer, _| writer.build(ty, &shape[1..], size / 2)));
                format!("(join {})", parts.map(|(index, body)| format!("(build {index} {body})")).join(" "))
            }
            8 => format!(
                "(shaped (if {} {} {}) {})",
                self.test(1),
                self.array(ty, shape, size - 1),
                self.array(ty, shape, size / 2),
                shape.join(" ")
            ),
            9 if self.indices.len() < 2 => self.carried(ty, shape, size),
            10 if shape[0] == "3" => {
                format!("(stack {})", [(); 3].map(|()| self.build(ty, &shape[1..], size / 2)).join(" "))
            }
            _ => self.build(ty, shape, size - 1),
        };
        self.share(term, ty, shape)
    }
}

pub fn case(rng: &mut Rng, size: u32, whole: bool) -> Case {
    let inputs = [
        ("a", "f64", &["n"][..]),
        ("b", "f64", &["n", "m"]),
        ("c", "f32", &["m"]),
        ("d", "i32", &["n"]),
        ("x", "f64", &[]),
        ("k", "i64", &[]),
    ];
    let scope: Vec<Term> = inputs
        .map(|(name, ty, shape)| Term {
            name: name.into(),
            ty,
            shape: shape.iter().map(|&extent| extent.into()).collect(),
        })
        .into();
    let declared = |term: &Term| match term.shape.is_empty() {
        true => format!("  (input {} {})\n", term.name, term.ty),
        false => format!("  (input {} (array {} {}))\n", term.name, term.ty, term.shape.join(" ")),
    };
    let mut writer =
        Writer { rng, text: scope.iter().map(declared).collect(), names: 0, scope, indices: Vec::new(), whole };
    let mut outputs = String::new();
    for k in 0..writer.rng.u8(1..=3) {
        let (ty, shape) =
            (writer.any_type(), (0..writer.pick(&[0, 1, 1, 2])).map(|_| writer.extent()).collect::<Vec<String>>());
        outputs += &match k == 1 && writer.rng.bool() {
            true => format!("  (output a {} :into a)\n", writer.array("f64", &["n".to_owned()], size)),
            false => format!("  (output r{k} {})\n", writer.value(ty, &shape, size)),
        };
    }
    let text = format!("(function random\n{}{outputs})\n", writer.text);
    let (n, m) = (if rng.u8(..4) == 0 { rng.usize(30..80) } else { rng.usize(0..20) }, rng.usize(1..12));
    let mut reals = |count: usize| -> Vec<f64> {
        let real = |_| match (whole, rng.u8(..12)) {
            (true, _) => f64::from(rng.i8(-3..4)),
            (_, 0) => rng.choice(REALS).unwrap(),
            _ => rng.f64() * 8.0 - 4.0,
        };
        (0..count).map(real).collect()
    };
    let (a, b, c, x) =
        (reals(n), reals(n * m), reals(m).into_iter().map(|value| value as f32).collect::<Vec<f32>>(), reals(1)[0]);
    let d: Vec<i32> = (0..n).map(|_| rng.i32(-3..9)).collect();
    let arrays = [Tensor::new(&[n], &a), Tensor::new(&[n, m], &b), Tensor::new(&[m], &c), Tensor::new(&[n], &d)]
        .map(Result::unwrap);
    let values = arrays.into_iter().chain([Tensor::scalar(x), Tensor::scalar(rng.i64(0..6))]);
    Case { source: Source::new("random.core", text), args: inputs.iter().map(|input| input.0).zip(values).collect() }
}
