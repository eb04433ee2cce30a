//! Random loop nests, with real dependences and every kind of jump.

use fastrand::Rng;

use crate::function::{Function, STYLES};

const COUNTERS: [&str; 3] = ["i", "j", "l"];

struct Writer {
    rng: Rng,
    /// How many counters are in scope. Each lies from 0 up to `n`.
    depth: usize,
    /// Whether to write what mostly keeps loops sequential.
    is_wild: bool,
    labels: usize,
    /// The labels that come later, in blocks around.
    ahead: Vec<usize>,
    /// The element that statements like to come back to.
    favourite: Option<(usize, String)>,
}

pub fn function(seed: u64) -> Function {
    let mut rng = Rng::with_seed(seed);
    let (style, is_wild) = (STYLES[rng.usize(..3)], rng.u8(..3) == 0);
    let mut writer = Writer { rng, depth: 0, is_wild, labels: 0, ahead: Vec::new(), favourite: None };
    let nests: Vec<String> = (0..writer.rng.usize(1..3)).map(|_| writer.repeat(3)).collect();
    let body = format!(
        "int i = 0, j = 0, l = 0, c = 0, pi = 0, pj = 0, pl = 0, fuel = 9; double t = 0.5, u = -1, w[s];\n\
         for (int z = 0; z < s; z++) w[z] = z;\n{}\n{}",
        nests.join("\n"),
        writer.pick(&["", "", "return t;", "return t + u + c;", "return w[1] + i + j;"]),
    );
    Function { style, helpers: String::new(), body }
}

impl Writer {
    fn pick(&mut self, options: &[&str]) -> String {
        options[self.rng.usize(..options.len())].to_owned()
    }

    fn counter(&mut self) -> String {
        if self.depth == 0 { "0".to_owned() } else { self.pick(&COUNTERS[..self.depth]) }
    }

    /// A position from 0 up to `n + 4`.
    fn position(&mut self) -> String {
        let (i, j) = (self.counter(), self.counter());
        match self.rng.u8(..if self.is_wild { 20 } else { 15 }) {
            0..=9 => i,
            10 | 11 => format!("{i} + {}", self.rng.u8(1..4)),
            12 => format!("n - {i}"),
            13 => self.pick(&["0", "1", "2", "3", "pi", "pj"]),
            14 | 15 => format!("k[{i}]"),
            16 => format!("({i} + {j}) / 2"),
            17 => format!("({i} > 0 ? {i} - 1 : 0)"),
            18 => format!("({i} * 3u + {j}) % 4"),
            _ => "(c & 3)".to_owned(),
        }
    }

    fn element(&mut self) -> String {
        if let Some((depth, element)) =
            self.favourite.clone().filter(|(depth, _)| *depth <= self.depth && self.rng.u8(..4) == 0)
        {
            self.favourite = Some((depth, element.clone()));
            return element;
        }
        let (row, column) = (self.position(), self.position());
        match self.rng.u8(..9) {
            0..=4 => format!("{}({row}, {column})", self.pick(&["A", "B"])),
            _ => format!("{}[{row}]", self.pick(&["x", "y", "x", "y", "w"])),
        }
    }

    fn value(&mut self, size: u32) -> String {
        if size == 0 {
            return match self.rng.u8(..10) {
                0 => self.pick(&["t", "u"]),
                1 => self.pick(&["0.25", "2", "1.5f"]),
                2 => self.counter(),
                _ => self.element(),
            };
        }
        let (a, b) = (self.value(size - 1), self.value(size / 2));
        match self.rng.u8(..12) {
            0 => format!("({} ? {a} : {b})", self.test()),
            1 => format!("(float){a}"),
            2 => format!("({a} / 3.0)"),
            _ => format!("({a} {} (double){b})", self.pick(&["+", "-", "*"])),
        }
    }

    fn test(&mut self) -> String {
        let (i, j, compare) = (self.counter(), self.counter(), self.pick(&["<", "<=", "==", "!=", ">"]));
        match self.rng.u8(..8) {
            0 => format!("{i} {compare} {j} + {}", self.rng.u8(..2)),
            1 => format!("{i} {compare} {}", self.pick(&["0", "2", "n - 1", "n / 2"])),
            2 => format!("({} {} {})", self.test(), self.pick(&["&&", "||"]), self.test()),
            3 => self.pick(&["n > 4", "n & 1"]),
            _ => format!("{} {} {}", self.element(), self.pick(&["<", ">"]), self.value(0)),
        }
    }

    fn repeat(&mut self, size: u32) -> String {
        let (i, outer) = (COUNTERS[self.depth], self.counter());
        let head = match self.rng.u8(..18) {
            0 => format!("{i} = n - 1; {i} >= 0; {i}--"),
            1 => format!("{i} = 0; {i} < {outer}; {i}++"),
            2 => format!("{i} = {outer} + 1; {i} < n; ++{i}"),
            3 => format!("{i} = 0; {i} <= {outer}; {i} += 1"),
            4 => format!("{i} = 1; {i} < n - 1; {i}++"),
            5 => format!("{i} = {outer} & 1; {i} < n; {i} += {}", self.rng.u8(2..4)),
            6 => format!("{} {i} = 0; {i} < n; {i}++", self.pick(&["unsigned", "long", "unsigned long", "short"])),
            7 => format!("int {i} = n; {i} > (int){outer}; {i} -= {}", self.rng.u8(1..3)),
            8 => format!("{i} = 0; {i} != n; {i}++"),
            9 => self
                .pick(&["_ = 0; _ < 3 && _ < n; _++", "_ = 0, p_ = 0; _ < n; _++, p_++", "int _ = n; _-- > 0;"])
                .replace('_', i),
            _ => format!("{}{i} = 0; {i} < n; {i}++", self.pick(&["", "int "])),
        };
        self.depth += 1;
        let body = self.block(size);
        self.depth -= 1;
        self.favourite.take_if(|(depth, _)| *depth > self.depth);
        format!("for ({head}) {body}")
    }

    fn block(&mut self, size: u32) -> String {
        let label = (self.is_wild && self.rng.u8(..4) == 0).then(|| {
            self.labels += 1;
            self.ahead.push(self.labels);
            self.labels
        });
        let count = if size == 0 { 1 } else { [1, 1, 2, 2, 3][self.rng.usize(..5)] };
        let mut lines: Vec<String> = (0..count).map(|_| self.statement(size)).collect();
        if let Some(label) = label {
            self.ahead.pop();
            lines.extend([format!("ahead{label}: ;"), self.statement(0)]);
        }
        format!("{{\n{}\n}}", lines.join("\n"))
    }

    fn statement(&mut self, size: u32) -> String {
        let (value, operator) =
            (self.value(self.rng.clone().u32(..3)), self.pick(&["=", "=", "=", "+=", "+=", "-=", "*="]));
        match self.rng.u8(..if self.is_wild { 24 } else { 18 }) {
            0..=5 if size > 0 && self.depth < 3 => self.repeat(size - 1),
            6 if size > 0 => format!("if ({}) {}", self.test(), self.block(size - 1)),
            7 if size > 0 => format!("if ({}) {} else {}", self.test(), self.block(size - 1), self.block(size - 1)),
            8 | 9 => format!("{} {operator} {value};", self.pick(&["t", "u"])),
            10 => format!(
                "{{ double v = {value}; if (v {} {1}) {1} = v; }}",
                self.pick(&["<", ">"]),
                self.pick(&["t", "x[0]", "y[i]"])
            ),
            11 if size > 0 && self.depth < 3 => format!("t = {value}; {} {} = t;", self.repeat(0), self.element()),
            12 if size > 0 && self.depth < 3 => {
                let inner = format!("{} {} {operator} {value};", self.repeat(size - 1), self.element());
                format!("{{ double w[s]; for (int z = 0; z < s; z++) w[z] = x[z] + {}; {inner} }}", self.counter())
            }
            13 => {
                format!("{{ double *q = &{}, v = *q; *q = {value}; {} {operator} v; }}", self.element(), self.element())
            }
            18 => format!("if ({}) {};", self.test(), self.pick(&["break", "continue", "continue", "return t"])),
            19 if !self.ahead.is_empty() => {
                format!("if ({}) goto ahead{};", self.test(), self.ahead[self.rng.usize(..self.ahead.len())])
            }
            20 => format!("{} c++;", self.pick(&["", "if (t < u)", "k[c & 3] = i;"])),
            21 if size > 0 => {
                let [a, b, c] = [(); 3].map(|()| self.statement(0));
                format!("switch (k[{}] % 4) {{ case 1: {a} default: {b} break; case 3: {c} }}", self.counter())
            }
            22 if size > 0 => {
                self.labels += 1;
                let (label, enters, a, b) = (self.labels, self.test(), self.statement(0), self.statement(0));
                format!(
                    "if ({enters}) goto in{label}; back{label}: {a} if ({}) {{ in{label}: {b} }} if (fuel-- > 0) goto back{label};",
                    self.test()
                )
            }
            23 if size > 0 => format!("do {} while (fuel-- > 0 && {});", self.block(0), self.test()),
            _ => {
                let target = self.element();
                self.favourite = Some((self.depth, target.clone()));
                format!("{target} {operator} {value};")
            }
        }
    }
}
