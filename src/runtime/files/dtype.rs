//! The spellings of an element type that `numpy.dtype` takes on x86-64 Linux: `<f8`, `f8`, `<d` and `float64` are one.

/// NumPy's letter for a kind of element, and the size in bytes.
type Layout = (char, usize);

/// The codes of one letter, which may follow a mark for the byte order, and the names, which may not.
const SPELLINGS: [(Layout, &str, &[&str]); 16] = [
    (('b', 1), "?", &["bool", "bool_", "bool8"]),
    (('i', 1), "b", &["int8", "byte"]),
    (('i', 2), "h", &["int16", "short"]),
    (('i', 4), "i", &["int32", "intc"]),
    (('i', 8), "lqpn", &["int64", "int", "int_", "intp", "long", "longlong"]),
    (('u', 1), "B", &["uint8", "ubyte"]),
    (('u', 2), "H", &["uint16", "ushort"]),
    (('u', 4), "I", &["uint32", "uintc"]),
    (('u', 8), "LQPN", &["uint64", "uint", "uintp", "ulong", "ulonglong"]),
    (('f', 2), "e", &["float16", "half"]),
    (('f', 4), "f", &["float32", "single"]),
    (('f', 8), "d", &["float64", "float", "float_", "double"]),
    (('f', 16), "g", &["float128", "longdouble", "longfloat"]),
    (('c', 8), "F", &["complex64", "csingle"]),
    (('c', 16), "D", &["complex128", "complex", "cdouble"]),
    (('c', 32), "G", &["complex256", "clongdouble"]),
];

/// A type of numbers or truth values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Dtype {
    /// `b`, `i`, `u`, `f` or `c`.
    pub kind: char,
    pub size: usize,
    pub big_endian: bool,
}

impl Dtype {
    pub fn parse(text: &str) -> Option<Dtype> {
        let code: &str = text.strip_prefix(['<', '>', '=', '|']).unwrap_or(text);
        let spells = |&((kind, size), letters, names): &(Layout, &str, &[&str])| {
            names.contains(&text)
                || (code.len() == 1 && letters.contains(code))
                || code.strip_prefix(kind).is_some_and(|digits| digits.parse() == Ok(size))
        };
        let ((kind, size), ..) = SPELLINGS.into_iter().find(spells)?;
        Some(Dtype { kind, size, big_endian: text.starts_with('>') })
    }
}
