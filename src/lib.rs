//! An optimizer for array and loop kernels in which every optimization is a rule you can read and every choice is a
//! cost you can change.

#![warn(missing_docs)]

mod extract;
mod front;
mod ir;
mod runtime;
mod schedule;
mod source;
mod x86;

pub use extract::Extractor;
pub use ir::{Element, Math, Scalar, Tensor};
pub use runtime::{Blas, Counts};
pub use source::{Error, ErrorKind, Source};
pub use x86::Isa;
