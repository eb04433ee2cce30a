//! Integer arithmetic that can be reasoned about: polynomials over atoms, intervals, and the one prover.
//!
//! An atom is whatever a stage cannot take apart: a loop index, a parameter, a quotient. This module imports no stage.

pub(crate) mod depend;
mod interval;
mod poly;
mod prove;
mod range;

pub(crate) use interval::Interval;
pub(crate) use poly::{Poly, Product};
pub(crate) use prove::is_infeasible;
pub(crate) use range::{Bounds, Domain, Prover};

pub(crate) trait Atom: Copy + Ord + std::hash::Hash + std::fmt::Debug {}

impl<A: Copy + Ord + std::hash::Hash + std::fmt::Debug> Atom for A {}
