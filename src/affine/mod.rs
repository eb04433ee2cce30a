//! Integer arithmetic that can be reasoned about: polynomials over atoms, and the one prover.
//!
//! An atom is whatever a stage cannot take apart: a loop index, a parameter, a quotient. This module imports no stage.

mod poly;
mod prove;

pub(crate) use poly::{Poly, Product};
pub(crate) use prove::{System, is_infeasible};

pub(crate) trait Atom: Copy + Ord + std::hash::Hash + std::fmt::Debug {}

impl<A: Copy + Ord + std::hash::Hash + std::fmt::Debug> Atom for A {}
