//! The dag notation, which `docs/dag.md` describes.
//!
//! Reading takes three passes: [`parse`] gives expressions with names, [`resolve`] replaces each name by what it
//! stands for in the dag at hand, and [`lower`] gives each generator to its scope and builds core terms.

mod lower;
mod parse;
mod print;
mod resolve;
mod scope;
#[cfg(test)]
mod tests;

use crate::ir::{Prim, Program};
use crate::source::{Result, Source};

pub(crate) use print::print;

/// The name of the input and of the output that hold the cells.
pub(crate) const MEMORY: &str = "memory";

/// The most terms that a program may expand to. A name that loads is expanded anew after every store.
const TERM_LIMIT: usize = 4_000_000;

const ARITHMETIC: [(&str, Prim); 14] = [
    ("Add", Prim::Add),
    ("Sub", Prim::Sub),
    ("Mul", Prim::Mul),
    ("Div", Prim::Div),
    ("Neg", Prim::Neg),
    ("Abs", Prim::Abs),
    ("Min", Prim::Min),
    ("Max", Prim::Max),
    ("Sqrt", Prim::Sqrt),
    ("Exp", Prim::Exp),
    ("Log", Prim::Log),
    ("Sin", Prim::Sin),
    ("Cos", Prim::Cos),
    ("Pow", Prim::Pow),
];

pub(super) fn read(source: &Source) -> Result<Program> {
    lower::lower(source, &resolve::resolve(source, &parse::parse(source)?)?)
}

fn starts_name(c: char) -> bool {
    c.is_alphabetic() || c == '_'
}

fn continues_name(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}
