//! A typical value for each variable. They steer choices, and never meaning.

use smallvec::SmallVec;

use super::{Builder, Definition};
use crate::ir::{Const, Scalar, convert};
use crate::nest::{ENDLESS, Expr, Poly};
use crate::schedule::loops::Var;

/// What an integer is taken to be when nothing tells, and how often a loop then runs whose guessed bounds cancel.
const UNKNOWN_SIZE: i128 = 1000;
const SMALL_SIZE: i128 = 20;
const UNKNOWN_TRIPS: f64 = 100.0;
/// By how much guessed sizes may miss a bound that is still likely to hold.
const SLACK: f64 = 8.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    value: Const,
    /// Whether it rests on something of which nothing is known.
    is_guess: bool,
}

impl Builder {
    pub(super) fn sample_of(&self, ty: Scalar, definition: &Definition) -> Sample {
        let guess: Const = Const::int(ty, if ty.is_int() { UNKNOWN_SIZE.min(ty.limits().1) } else { 1 });
        let of = |var: &Var| self.variable(*var).sample.value;
        let (value, operands): (Option<Const>, SmallVec<[Var; 4]>) = match definition {
            Definition::Opaque => (None, SmallVec::new()),
            Definition::Index { lo, hi } => {
                let middle: f64 = self.estimate(lo) + ((self.trips(lo, hi) - 1.0).max(0.0) / 2.0).floor();
                (Some(Const::index(middle as i64)), lo.atoms().chain(hi.atoms()).collect())
            }
            Definition::Merge([cond, a, b]) | Definition::Expr(Expr::Select([cond, a, b])) => {
                let taken: &Var = if of(cond).is_true() { a } else { b };
                (Some(of(taken)), [*cond, *taken][..].into())
            }
            Definition::Expr(expr) => {
                let value: Option<Const> = match expr {
                    Expr::Const(value) => Some(*value),
                    Expr::Prim(prim, _) if prim.is_libm() => None,
                    Expr::Prim(prim, args) => prim.apply(&args.iter().map(of).collect::<SmallVec<[Const; 3]>>()),
                    Expr::Convert(from) => Some(convert(of(from), ty)),
                    Expr::Affine { value, .. } => Some(Const::int(ty, self.estimate(value) as i128)),
                    Expr::Select(_) => None,
                };
                (value, expr.operands())
            }
        };
        let is_guess: bool = value.is_none() || operands.iter().any(|&operand| self.variable(operand).sample.is_guess);
        Sample { value: value.unwrap_or(guess), is_guess }
    }

    /// Says what a variable from outside typically is.
    pub fn expect(&mut self, var: Var, value: Const) {
        self.variables[var.0 as usize].sample = Sample { value: convert(value, self.ty(var)), is_guess: false };
    }

    /// Has a variable typically be what another is.
    pub fn expect_like(&mut self, var: Var, other: Var) {
        self.variables[var.0 as usize].sample = self.variable(other).sample;
    }

    /// Where the guesses for a loop's bounds cancel, as in `start..end`, guesses less for what is subtracted.
    pub fn guess_apart(&mut self, count: &Poly) {
        let is_free = |atom: Var| self.in_scope(atom) && self.expr(atom).is_none() && !self.is_index(atom);
        let subtracted = count.terms().iter().filter(|(_, by)| *by < 0).flat_map(|(atoms, _)| atoms.iter().copied());
        let found: Vec<Var> = subtracted.filter(|&it| is_free(it) && self.variable(it).sample.is_guess).collect();
        for atom in found {
            if self.estimate(count) < 2.0 {
                self.variables[atom.0 as usize].sample.value = Const::int(self.ty(atom), SMALL_SIZE);
            }
        }
    }

    pub fn typical(&self, var: Var) -> Const {
        self.variable(var).sample.value
    }

    pub fn estimate(&self, poly: &Poly) -> f64 {
        let product = |atoms: &[Var]| atoms.iter().map(|&atom| self.typical(atom).as_i64() as f64).product::<f64>();
        poly.terms().iter().map(|(atoms, factor)| *factor as f64 * product(atoms)).sum()
    }

    pub fn is_guess(&self, poly: &Poly) -> bool {
        poly.atoms().any(|atom| self.variable(atom).sample.is_guess)
    }

    /// Whether an invariant is typically at least 0.
    pub fn is_likely(&self, goal: &Poly) -> bool {
        self.estimate(goal) >= if self.is_guess(goal) { -SLACK } else { 0.0 }
    }

    /// How often a loop between these bounds typically runs.
    pub fn trips(&self, lo: &Poly, hi: &Poly) -> f64 {
        let count: Poly = hi.minus(lo);
        match self.estimate(&count) {
            _ if hi.as_number() == Some(ENDLESS) => UNKNOWN_TRIPS,
            ..2.0 if self.is_guess(&count) && count.atoms().all(|atom| !self.is_extreme(atom)) => UNKNOWN_TRIPS,
            trips => trips.max(0.0),
        }
    }

    fn is_extreme(&self, atom: Var) -> bool {
        matches!(self.expr(atom), Some(Expr::Prim(crate::ir::Prim::Min | crate::ir::Prim::Max, _)))
    }
}
