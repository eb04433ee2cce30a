//! Random whole programs in the array language: calls, branches, loops, records, filters, buckets and printing.
//! Floats stay small whole numbers.

use fastrand::Rng;
use saturate::{Source, Tensor};

use crate::Case;

const PRELUDE: &str = r#"
struct Pair { double u; int tag; };
struct Cell { struct Pair pair; double w; };
double[*] small(double[*] a) { return min(max(a, -9.0), 9.0); }
noinline double apart(double x, int k) { return k > 1 ? x - 1.0 : -x; }
int steps(int k) { return k <= 0 ? 0 : 1 + steps(k - 2); }
int told(int k) { printf("(%d)", k); return k; }
int countdown(int k) { if (k > 0) { printf("%d,", k); k = countdown(k - 1) + 1; } return k; }
double weigh(struct Pair p) { return p.tag == 0 ? p.u : p.tag == 1 ? -p.u : 2.0; }
"#;

struct Writer<'a> {
    rng: &'a mut Rng,
    /// The indices in sight, each below `n`.
    indices: Vec<String>,
    loops: usize,
}

impl Writer<'_> {
    fn pick(&mut self, options: &[&'static str]) -> &'static str {
        options[self.rng.usize(..options.len())]
    }

    fn at(&mut self) -> String {
        self.rng.choice(&self.indices).cloned().unwrap_or_else(|| self.pick(&["0", "n - 1"]).to_owned())
    }

    fn int(&mut self, size: u32) -> String {
        match self.rng.u8(..if size == 0 { 5 } else { 11 }) {
            0 => self.rng.i8(0..4).to_string(),
            1 | 2 => self.pick(&["p", "q", "r", "k"]).to_owned(),
            3 => self.at(),
            4 => format!("keys[{}]", self.at()),
            5 | 6 => format!("({} {} {})", self.int(size - 1), self.pick(&["+", "-", "*"]), self.int(size / 2)),
            7 => format!(
                "({} {} {})",
                self.int(size - 1),
                self.pick(&["/", "%", "*"]),
                self.pick(&["2", "3", "7", "8", "-4", "-5"])
            ),
            8 => format!("({} ? {} : {})", self.test(size - 1), self.int(size - 1), self.int(0)),
            9 => format!("steps({} % 5)", self.int(0)),
            _ => format!("shape(compress({}, a))[0]", self.mask()),
        }
    }

    fn real(&mut self, size: u32) -> String {
        match self.rng.u8(..if size == 0 { 5 } else { 14 }) {
            0 => self.pick(&["0.0", "1.0", "2.0"]).to_owned(),
            1 | 2 => self.pick(&["x", "y", "z"]).to_owned(),
            3 | 4 => format!("{}[{}]", self.pick(&["a", "b", "cells.w"]), self.at()),
            5 | 6 => format!("small({} {} {})", self.real(size - 1), self.pick(&["+", "-", "*"]), self.real(size / 2)),
            7 | 8 => format!("({} ? {} : {})", self.test(size - 1), self.real(size - 1), self.real(size - 1)),
            9 => format!("small(apart({}, k))", self.real(size - 1)),
            10 => format!("weigh(cells[{}].pair)", self.at()),
            11 => format!("tod({} % 5)", self.int(size - 1)),
            _ => format!("small({}({}))", self.pick(&["sum", "sum", "maxval", "minval"]), self.items(size - 1)),
        }
    }

    fn test(&mut self, size: u32) -> String {
        let compare = self.pick(&["<", "<=", ">", ">=", "==", "!="]);
        match self.rng.u8(..if size == 0 { 4 } else { 7 }) {
            0 => format!("{} {compare} {}", self.pick(&["k", "p", "q"]), self.rng.i8(0..3)),
            1 => format!("{} {compare} {}", self.pick(&["x", "y"]), self.pick(&["0.0", "1.0", "z"])),
            2 => format!("{} {compare} {}", self.at(), self.pick(&["0", "k", "n - 1"])),
            3 => format!("{} {compare} {}", self.real(size), self.real(0)),
            4 => format!("{} {compare} {}", self.int(size - 1), self.int(0)),
            _ => format!("({} {} {})", self.test(size - 1), self.pick(&["&&", "||"]), self.test(size - 1)),
        }
    }

    fn mask(&mut self) -> &'static str {
        self.pick(&["a > 0.0", "a > 0.0", "keys != k", "(a < b) & (keys > 0)", "b == x"])
    }

    /// A vector of any length.
    fn items(&mut self, size: u32) -> String {
        let mask = self.mask();
        match self.rng.u8(..7) {
            0 => self.array(size),
            1 => format!("compress({mask}, {})", self.array(size)),
            2 => format!("(compress({mask}, a) * compress({mask}, b) + {})", self.real(0)),
            3 => format!("compress(compress({mask}, b) < 2.0, compress({mask}, {}) - 1.0)", self.array(0)),
            4 => format!("{}(4, keys, {})", self.pick(&["bucket_sum", "bucket_min", "bucket_max"]), self.array(size)),
            5 => format!("compress({mask}, cells).pair.u"),
            _ => format!(
                "{{ [g] -> small({}(compress({}, {}))) | [g] < [k + 1] }}",
                self.pick(&["sum", "maxval"]),
                self.pick(&["keys == g", "keys - 1 == g", "(keys == g) & (a > 0.0)"]),
                self.array(0)
            ),
        }
    }

    fn each(&mut self, cell: impl FnOnce(&mut Self) -> String) -> String {
        let index = format!("i{}", self.indices.len());
        self.indices.push(index.clone());
        let cell = cell(self);
        self.indices.pop();
        format!("{{ [{index}] -> {cell} | [{index}] < [n] }}")
    }

    /// A vector of length `n`.
    fn array(&mut self, size: u32) -> String {
        match size == 0 || self.indices.len() > 1 {
            true => self.pick(&["a", "b", "cells.w", "cells.pair.u"]).to_owned(),
            false => self.each(|writer| writer.real(size)),
        }
    }

    fn block(&mut self, size: u32) -> String {
        (0..self.rng.usize(1..4)).map(|_| self.statement(size)).collect()
    }

    fn statement(&mut self, size: u32) -> String {
        let (real, int) = (self.pick(&["x", "y", "z"]), self.pick(&["p", "q", "r"]));
        match self.rng.u8(..if size == 0 || self.loops > 1 { 11 } else { 17 }) {
            0 | 1 => format!("{real} = {};\n", self.real(2)),
            2 => format!("{int} = {} % 9;\n", self.int(2)),
            3 => {
                let (operator, term) = (self.pick(&["+", "*"]), self.real(0));
                format!("w = {term}; y = small(y {operator} w); z = small(z {operator} w);\n")
            }
            4 | 5 => format!("{} = {};\n", self.pick(&["a", "b"]), self.array(2)),
            6 => format!("a[{0}] = {1} ? {2} : a[{0}];\n", self.at(), self.test(0), self.real(1)),
            7 => {
                let cell = |writer: &mut Self| {
                    let tag = writer.pick(&["0", "1", "cells[0].pair.tag"]);
                    format!("Cell{{Pair{{{}, {tag}}}, {}}}", writer.real(1), writer.real(1))
                };
                format!("cells = {};\n", self.each(cell))
            }
            8 => format!("printf(\"%d:%.0f \", {}, abs({}));\n", self.int(1), self.real(1)),
            9 => format!("{int} = {}({} % 3);\n", self.pick(&["told", "countdown"]), self.int(0)),
            10 => format!("if ({} && told(p) > 0) {int} = 1;\n", self.test(0)),
            11 | 12 => {
                format!("if ({}) {{\n{}}} else {{\n{}}}\n", self.test(1), self.block(size - 1), self.block(size / 2))
            }
            choice => {
                let counter = format!("t{}", self.loops);
                let (visible, is_index) = (self.indices.len(), choice < 15);
                self.indices.extend(is_index.then(|| counter.clone()));
                self.loops += 1;
                let body = self.block(size - 1);
                self.loops -= 1;
                self.indices.truncate(visible);
                let bound = if is_index { "n" } else { self.pick(&["k", "3", "4 && x < 5.0"]) };
                format!("for ({counter} = 0; {counter} < {bound}; {counter}++) {{\n{body}}}\n")
            }
        }
    }
}

pub fn case(rng: &mut Rng, size: u32) -> Case {
    let mut writer = Writer { rng, indices: Vec::new(), loops: 0 };
    let body: String = (0..size).map(|_| writer.statement(2)).collect();
    let results = format!("({}, {}, {})", writer.real(1), writer.items(1), writer.int(1));
    let text = format!(
        "{PRELUDE}double, double[.], int f(double[n] a, double[n] b, int[n] keys, double x, int k) {{
y = x; z = x; p = 1; q = 1; r = k;
cells = {{ [i] -> Cell{{Pair{{a[i], 0}}, b[i]}} | [i] < [n] }};
{body}return {results};\n}}\n"
    );
    let n = if rng.u8(..3) == 0 { rng.usize(17..40) } else { rng.usize(1..9) };
    let mut vector = || Tensor::new(&[n], &(0..n).map(|_| f64::from(rng.i8(-3..4))).collect::<Vec<f64>>()).unwrap();
    let mut args = vec![("a", vector()), ("b", vector())];
    args.push(("keys", Tensor::new(&[n], &(0..n).map(|_| rng.i32(0..4)).collect::<Vec<i32>>()).unwrap()));
    args.extend([("x", Tensor::scalar(f64::from(rng.i8(-2..3)))), ("k", Tensor::scalar(rng.i32(0..4)))]);
    Case { source: Source::new("random.sac", text), args }
}
