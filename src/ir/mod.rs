//! The core language: pure, first order, typed, and stored as a hash-consed dag.
//!
//! `docs/core.md` defines it for users, and [`interpret`] defines it exactly.

pub(crate) mod boundary;
mod dag;
pub(crate) mod guard;
pub(crate) mod interpret;
pub(crate) mod interval;
mod libm;
mod node;
pub(crate) mod output;
pub(crate) mod plain;
mod prim;
mod program;
pub(crate) mod reach;
mod routine;
mod specialize;
mod tensor;
pub(crate) mod text;
mod types;
pub(crate) mod typing;

pub(crate) use dag::Dag;
pub(crate) use egg::Id;
pub(crate) use node::{Args, Node, Op};
pub(crate) use prim::{Prim, convert};
pub use program::Math;
pub(crate) use program::{Dim, Fault, Function, Output, Param, Program, Site, Sites};
pub(crate) use routine::{Argument, Instance, Routine};
pub(crate) use specialize::Binding;
pub(crate) use tensor::Bytes;
pub use tensor::{Element, Tensor};
pub use types::Scalar;
pub(crate) use types::{Const, Type};
pub(crate) use typing::Extent;

/// The most axes that an array may have.
pub(crate) const RANK_LIMIT: u8 = 16;
/// The deepest nesting of loops.
pub(crate) const LOOP_LIMIT: usize = 60;
/// The deepest recursion of a running program.
pub(crate) const DEPTH_LIMIT: usize = 100_000;
/// Arrays have fewer elements than this. Proofs about indices rely on it.
pub(crate) const ELEMENT_LIMIT: i64 = 1 << 40;
