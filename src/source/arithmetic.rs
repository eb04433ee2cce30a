//! The arithmetic that cost files and schedule rules have in common. A truth value is 0 or 1.

pub(crate) type Operation = fn(f64, f64) -> f64;

/// Zero times anything is zero, so that work that never runs is free whatever its price.
pub(crate) const OPERATIONS: &[(&str, Operation)] = &[
    ("+", |a, b| a + b),
    ("-", |a, b| a - b),
    ("*", |a, b| if a == 0.0 || b == 0.0 { 0.0 } else { a * b }),
    ("/", |a, b| a / b),
    ("min", f64::min),
    ("max", f64::max),
    ("pow", f64::powf),
    ("<", |a, b| f64::from(a < b)),
    ("<=", |a, b| f64::from(a <= b)),
    (">", |a, b| f64::from(a > b)),
    (">=", |a, b| f64::from(a >= b)),
    ("==", |a, b| f64::from(a == b)),
    ("!=", |a, b| f64::from(a != b)),
    ("and", |a, b| f64::from(a != 0.0 && b != 0.0)),
    ("or", |a, b| f64::from(a != 0.0 || b != 0.0)),
];
