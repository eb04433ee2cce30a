//! The core language as text: `.core` files, and the meanings of routines in rule files.
//!
//! `docs/core.md` gives the syntax. Whatever a file says, the program read from it keeps the invariants of
//! [`Op`](super::Op), and printing and reading it again adds no further guard.

mod brief;
mod print;
mod read;
mod term;
#[cfg(test)]
mod tests;
mod words;

pub(crate) use brief::{Brief, operator};
pub(crate) use print::print;
pub(crate) use read::{read, read_function};
pub(crate) use words::literal;

/// The version of the format, which `(core N)` states.
const VERSION: &str = "1";
