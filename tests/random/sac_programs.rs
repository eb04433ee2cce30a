//! Random compositions of the array library and of with-loops, on small whole numbers.

use fastrand::Rng;
use saturate::{Source, Tensor};

use crate::Case;

const PRELUDE: &str = "
double[m,n] matmul(double[m,k] a, double[k,n] b) { return { [i,j] -> sum({ [l] -> a[i,l] * b[l,j] | [l] < [k] }) | [i,j] < [m,n] }; }
double[*] small(double[*] a) { return min(max(a, -9.0), 9.0); }
";

struct Writer<'a> {
    rng: &'a mut Rng,
    text: String,
    /// Variables, all of shape `[m, n]`.
    arrays: Vec<String>,
}

impl Writer<'_> {
    fn pick(&mut self, options: &[&'static str]) -> &'static str {
        options[self.rng.usize(..options.len())]
    }

    fn array(&mut self) -> String {
        let recent = self.arrays.len().saturating_sub(if self.rng.bool() { 2 } else { 9 });
        self.arrays[self.rng.usize(recent..self.arrays.len())].clone()
    }

    fn generator(&mut self) -> String {
        let (lo, hi) = (
            self.pick(&["[0,0]", "[1,1]", "[0,2]", "[k,0]", "[1,k]"]),
            self.pick(&["[m,n]", "[m-1,n-1]", "[m,n/2]", "[2,n]"]),
        );
        format!(
            "({lo} <= [i,j] < {hi}{})",
            self.pick(&["", "", "", " step [2,1]", " step [1,3]", " step [2,3] width [1,2]"])
        )
    }

    fn element(&mut self) -> String {
        let (a, b) = (self.array(), self.array());
        match self.rng.u8(..8) {
            0 => format!("{a}[i,j] + 1.0"),
            1 => format!("{a}[max(i-1,0),j] - {b}[i,min(j+k,n-1)]"),
            2 => format!("(i < j ? {a}[i,j] : {b}[m-1-i,j])"),
            3 => format!("(j > 0 && i != k ? {a}[i,j-1] : tod(i))"),
            4 => format!("sum({a}[i]) - {b}[0,j]"),
            5 => format!("(2 * j + 1 < n ? {a}[i,2*j+1] : {b}[i,j/2])"),
            6 => format!("((i + j) % 2 == 0 ? {a}[i,j] : -{b}[i,j])"),
            _ => format!("maxval({{ [l] -> {a}[l,j] | [l] < [m] }})"),
        }
    }

    fn expression(&mut self) -> String {
        let (a, b, axis, count) =
            (self.array(), self.array(), self.rng.u8(..2), self.pick(&["1", "-1", "2", "k", "-k"]));
        match self.rng.u8(..14) {
            0 | 1 => format!("{a} {} {b}", self.pick(&["+", "-"])),
            2 => format!("small({a} * {b})"),
            3 | 4 => format!("{a} + rotate({axis}, {count}, {b})"),
            5 => format!("shift({axis}, {count}, 2.0, {a})"),
            6 => format!("drop([k], {a}) ++ take([k], {b})"),
            7 => format!("cat(1, take([m, -1], {a}), drop([0, -1], reverse({axis}, {b})))"),
            8 => format!("where({a} > {b}, {a}, 1.0) - sum(small({b}))"),
            9 => format!("small(matmul(matmul(small({a}), transpose(small({b}))), a))"),
            10 => format!("reshape([m, n], transpose({a}))"),
            11 => format!("with {{ {} : {}; }} : modarray({a})", self.generator(), self.element()),
            12 => format!(
                "with {{ {} : {}; {} : {}; }} : genarray([m, n], 3.0)",
                self.generator(),
                self.element(),
                self.generator(),
                self.element()
            ),
            _ => format!("{a} + with {{ {} : small({}); }} : fold(+, 1.0)", self.generator(), self.element()),
        }
    }

    fn statement(&mut self) {
        let (name, value) = (format!("v{}", self.arrays.len()), self.expression());
        self.text += &format!("  {name} = {value};\n");
        self.arrays.push(name.clone());
        let change = match self.rng.u8(..10) {
            0 => format!("  for (t = 0; t < k; t++) {{ {name} = small({}); }}\n", self.expression()),
            1 => format!(
                "  for (t = 0; t < 3; t++) {{ {name} = with {{ {} : small({}); }} : modarray({name}); }}\n",
                self.generator(),
                self.element()
            ),
            2 => format!("  if (k > 1) {{ {name} = {}; }}\n", self.expression()),
            3 => format!("  {name}[k] = {}[0]; {name}[0,1] = 5.0;\n", self.array()),
            _ => String::new(),
        };
        self.text += &change;
    }
}

pub fn case(rng: &mut Rng, size: u32) -> Case {
    let mut writer = Writer { rng, text: String::new(), arrays: vec!["a".to_owned(), "b".to_owned()] };
    (0..size).for_each(|_| writer.statement());
    let (last, other) = (writer.arrays[writer.arrays.len() - 1].clone(), writer.array());
    let text = format!(
        "{PRELUDE}double[.,.], double f(double[m,n] a, double[m,n] b, int k) {{\n{}  return ({last}, sum({other}[1]));\n}}\n",
        writer.text
    );
    let (m, n) = (rng.usize(2..9), if rng.bool() { rng.usize(2..9) } else { rng.usize(9..40) });
    let mut matrix =
        || Tensor::new(&[m, n], &(0..m * n).map(|_| f64::from(rng.i8(-3..4))).collect::<Vec<f64>>()).unwrap();
    let args = vec![("a", matrix()), ("b", matrix()), ("k", Tensor::scalar(rng.i32(0..3)))];
    Case { source: Source::new("random.sac", text), args }
}
