//! Random programs that lean on C's declarations: enums, `sizeof`, statics, the heap, casts in sizes, and parameters
//! with more elements than they declare.

use fastrand::Rng;

use crate::function::{Function, Style};

const INTEGERS: [&str; 9] =
    ["_Bool", "char", "unsigned char", "short", "unsigned short", "int", "unsigned", "long", "unsigned long"];

/// An array that may be read at every position below `length`, which is an `int`.
#[derive(Clone)]
struct Array {
    name: String,
    length: String,
    /// The type of its elements, if it may be written.
    writable: Option<String>,
}

struct Writer {
    rng: Rng,
    /// Makes the file's own names differ from those of the files that it is compiled with.
    seed: u64,
    names: usize,
    file: String,
    types: Vec<String>,
    constants: Vec<String>,
    variables: Vec<String>,
    arrays: Vec<Array>,
}

pub fn function(seed: u64) -> Function {
    let mut rng = Rng::with_seed(seed);
    let style = [Style::Short, Style::Short, Style::Variable, Style::Flat][rng.usize(..4)];
    let mut writer = Writer {
        rng,
        seed,
        names: 0,
        file: "#include <stdlib.h>\n#include <string.h>\n".to_owned(),
        types: INTEGERS.map(str::to_owned).into(),
        constants: Vec::new(),
        variables: vec!["n".to_owned()],
        arrays: vec![Array { name: "k".to_owned(), length: "s".to_owned(), writable: None }],
    };
    let mut lines: Vec<String> = vec!["int i = 0; double t = 0;".to_owned()];
    for _ in 0..writer.rng.usize(3..8) {
        lines.push(writer.declaration());
        lines.extend(writer.rng.bool().then(|| writer.statement()));
    }
    lines.extend([writer.statement(), writer.statement(), "return t;".to_owned()]);
    Function { style, helpers: writer.file, body: lines.join("\n") }
}

impl Writer {
    fn pick<S: AsRef<str>>(&mut self, options: &[S]) -> String {
        options[self.rng.usize(..options.len())].as_ref().to_owned()
    }

    fn name(&mut self, stem: &str) -> String {
        self.names += 1;
        format!("{stem}{}_{}", self.seed, self.names)
    }

    /// The types that the program defines are the likeliest.
    fn ty(&mut self) -> String {
        let first = if self.rng.bool() { INTEGERS.len().min(self.types.len() - 1) } else { 0 };
        self.types[self.rng.usize(first..self.types.len())].clone()
    }

    fn array(&mut self) -> Array {
        self.arrays[self.rng.usize(..self.arrays.len())].clone()
    }

    fn constant(&mut self) -> String {
        match self.rng.u8(..4) {
            0 if !self.constants.is_empty() => self.pick(&self.constants.clone()),
            1 => format!("(int)sizeof({})", self.ty()),
            _ => self.rng.i32(-9..200).to_string(),
        }
    }

    /// An integer expression. Each operand is cut to a few bits without changing its type, so nothing overflows.
    fn value(&mut self, size: u32) -> String {
        if size == 0 {
            let Array { name, length, .. } = self.array();
            return match self.rng.u8(..6) {
                0 => self.constant(),
                1 => "i".to_owned(),
                2 | 3 => format!("{name}[{} % {length}]", self.pick(&["i", "k[i]", "n"])),
                _ => self.pick(&self.variables.clone()),
            };
        }
        let (a, b, ty) = (self.value(size - 1), self.value(size / 2), self.ty());
        match self.rng.u8(..12) {
            0 => format!("({ty})({a})"),
            1 => format!("sizeof({a})"),
            2 => format!("sizeof {}", self.array().name),
            3 => format!("({a} {} {b})", self.pick(&["<", ">=", "==", "&&", "||", ","])),
            4 => format!("(__typeof__({a}))({b})"),
            5 => format!("({a} ? {b} : ({ty})-1)"),
            6 => format!("(!{a})"),
            7 => format!("({a} % 64 - 40 < 0)"),
            _ => format!("(({a} % 1000 {} {b} % 1000) % 7)", self.pick(&["-", "-", "+", "*"])),
        }
    }

    fn enumeration(&mut self) -> String {
        let (tag, mut list) = (self.name("e"), Vec::new());
        for _ in 0..self.rng.usize(1..4) {
            let value = self.pick(&["", "", "", " = 7", " = -2", " = 200", " = 40000", " = 1 << 20"]);
            let name = self.name("E");
            list.push(format!("{name}{value}"));
            self.constants.push(name);
        }
        let (packed, list) = (self.pick(&["", "", "__attribute__((packed))"]), list.join(", "));
        let (text, ty) = match self.rng.bool() {
            true => (format!("enum {packed} {tag} {{ {list} }};"), format!("enum {tag}")),
            false => (format!("typedef enum {{ {list} }} {packed} {tag};"), tag),
        };
        self.types.push(ty);
        text
    }

    /// A list for three rows of two, some of whose entries override others.
    fn rows(&mut self, mut entry: impl FnMut(&mut Self) -> String) -> String {
        let mut items: Vec<String> = vec![format!("{{{}, {}}}", entry(self), entry(self))];
        for _ in 0..self.rng.usize(..4) {
            let (row, value) = (self.rng.u8(..3), entry(self));
            items.push(match self.rng.u8(..3) {
                0 => format!("[{row}] = {{{value}}}"),
                1 => format!("[{row}][1] = {value}"),
                _ => format!("[{row}] = {{[1] = {value}}}"),
            });
        }
        format!("{{{}}}", items.join(", "))
    }

    /// A size in bytes of at least `s` elements, as people write it.
    fn bytes(&mut self, ty: &str) -> String {
        let spellings = [
            "s * sizeof(@)",
            "sizeof(@) * (size_t)(s * 1.25)",
            "(size_t)(1.5 * s * sizeof(@))",
            "(s + 1u) * (unsigned)sizeof(@)",
            "(int)(2.0f * s) * sizeof(@) + 1",
            "(long)sizeof(@[2]) * (short)s",
        ];
        self.pick(&spellings).replace('@', ty)
    }

    fn heap(&mut self, name: String, ty: String) -> String {
        let (bytes, value) = (self.bytes(&ty), self.value(1));
        let test = self.pick(&["", "if (!@) return -1;", "if (@ == NULL) return -2;"]).replace('@', &name);
        let fill = format!("for (i = 0; i < s; i++) {name}[i] = {value};\ni = 0;");
        let text = match self.rng.u8(..4) {
            0 => format!("{ty} *{name} = calloc(s, sizeof *{name}); {test}"),
            1 => format!("{ty} *{name} = malloc({bytes}); {test} memset({name}, 0, (int)(s + 0.5) * sizeof({ty}));"),
            2 => format!("{ty} *{name} = malloc(n == 2 ? 1L << 52 : {bytes}); if (!{name}) return t - 3; {fill}"),
            _ => format!("{ty} *{name} = ({ty} *)malloc({bytes}); {test} {fill}"),
        };
        self.arrays.push(Array { name, length: "s".to_owned(), writable: Some(ty) });
        text
    }

    /// Adds a declaration to the file, or gives one for the function. The file has every type before it is used.
    fn declaration(&mut self) -> String {
        let (name, ty) = (self.name("v"), self.ty());
        let row = |writer: &mut Self, writable: Option<String>| {
            let name = format!("{name}[{}]", writer.rng.u8(..3));
            writer.arrays.push(Array { name, length: "2".to_owned(), writable });
        };
        let (text, is_global) = match self.rng.u8(..10) {
            0 | 1 => (self.enumeration(), true),
            2 => {
                let (storage, value) = (self.pick(&["static", "static const"]), self.constant());
                self.variables.push(name.clone());
                (format!("{storage} {ty} {name} = {value};"), self.rng.bool())
            }
            3 => {
                let (storage, rows) = (self.pick(&["static", "static const"]), self.rows(Self::constant));
                row(self, None);
                match self.rng.bool() {
                    true => (format!("{storage} {ty} {name}[3][2]; {storage} {ty} {name}[][2] = {rows};"), true),
                    false => (format!("{storage} {ty} {name}[3][2] = {rows};"), false),
                }
            }
            4 => {
                let rows = self.rows(|writer| writer.value(1));
                row(self, Some(ty.clone()));
                (format!("{ty} {name}[3][2] = {rows};"), false)
            }
            5..=7 => (self.heap(name, ty), false),
            _ => {
                let (like, value) = (self.value(1), self.value(2));
                let ty = if self.rng.bool() { format!("__typeof__({like})") } else { ty };
                self.variables.push(name.clone());
                (format!("{ty} {name} = {value};"), false)
            }
        };
        if !is_global {
            return text;
        }
        self.file += &format!("{text}\n");
        String::new()
    }

    /// A value is reduced before it becomes a `double`, since gcc folds a large constant without `FE_INEXACT`.
    fn statement(&mut self) -> String {
        let (value, Array { name, length, writable }) = (self.value(2), self.array());
        let work = match (self.rng.u8(..7), writable) {
            (0 | 1, Some(ty)) => format!("{name}[i % {length}] = ({ty}){value};"),
            (2, _) => format!("x[k[i]] += {value} % 100;"),
            (3, _) => format!("if (i < n) A(i, k[i]) = y[k[i]] + {value} % 100;"),
            (4, _) => format!("y[i] = {value} % 1000003;"),
            _ => format!("t += {value} % 1000003;"),
        };
        format!("for (i = 0; i < {}; i++) {work}\ni = 0;", self.pick(&["n", "s", "s"]))
    }
}
