//! Unrolls a loop whose iterations alternate, so that each half of the body has buffers of its own.
//!
//! ```text
//! for t in 0..2*n: u[(t + 1) % 2][i] = u[t % 2][i]        for g in 0..n: u[1][i] = u[0][i]; u[0][i] = u[1][i]
//! ```

use super::jam::unroll_by;
use crate::ir::{Const, Prim};
use crate::nest::copy::Step;
use crate::nest::normal::substitute;
use crate::nest::{Block, Builder, Copier, Expr, Loop, Poly, Stmt};
use crate::schedule::loops::Var;

/// The most statements of such a loop.
const SIZE_LIMIT: usize = 600;

/// The dividend, if a variable is the lowest bit of an integer.
fn parity(b: &Builder, var: Var) -> Option<Poly> {
    let Expr::Prim(prim, args) = b.expr(var).filter(|_| b.ty(var).is_int())? else { return None };
    let (dividend, by): (Poly, i128) = (b.form(args[0]).value.clone(), b.constant(*args.get(1)?)?.as_int());
    let is_natural = || !b.ty(var).is_signed() || b.proves(&b.poly(args[0]));
    ((*prim, by) == (Prim::And, 1) || ((*prim, by) == (Prim::Rem, 2) && is_natural())).then_some(dividend)
}

/// Whether two iterations leave a carried integer as it was: it changes places with another, or flips.
fn returns(b: &Builder, repeated: &Loop, at: usize) -> bool {
    let (var, next): (Var, Var) = (repeated.carried[at].var, repeated.body.yields[at]);
    let swaps = repeated.carried.iter().zip(&repeated.body.yields).any(|(other, &its)| other.var == next && its == var);
    let flips = || b.ty(var).is_int() && b.poly(next).plus(&Poly::atom(var)).as_number().is_some();
    let toggles: bool =
        matches!(b.expr(next), Some(Expr::Prim(Prim::Xor, args)) if args[0] == var && b.in_scope(args[1]));
    next != var && !b.ty(var).is_float() && (swaps || flips() || toggles)
}

/// Takes `then` on a loop over pairs of iterations, and on the one that is left, if pairs are all alike.
pub(crate) fn unroll_period(b: &mut Builder, repeated: &Loop, then: Step) -> Option<Vec<Var>> {
    (repeated.test.is_none() && !repeated.is_innermost() && repeated.all().nth(SIZE_LIMIT).is_none()).then_some(())?;
    let is_periodic =
        |var: &Var| parity(b, *var).and_then(|it| it.slope(repeated.index)?.as_number()).is_some_and(|it| it % 2 != 0);
    let parities: Vec<Var> = repeated.body.stmts.iter().flat_map(Stmt::results).filter(is_periodic).collect();
    let returning: Vec<usize> = (0..repeated.carried.len()).filter(|&at| returns(b, repeated, at)).collect();
    (!returning.is_empty() || (!parities.is_empty() && repeated.lo.as_number().is_some())).then_some(())?;
    let mut copier: Copier = Copier::default();
    for var in parities {
        copier.refine(var, |b, var| match parity(b, var).map(|it| it.wrapped(1)).and_then(|it| it.as_number()) {
            Some(bit) => b.value(Const::int(b.ty(var), bit.abs())),
            None => var,
        });
    }
    let unrolled: Block = b.sketch(|b| unroll_by(b, repeated, 2, &copier)).ok()?;
    Some(Copier::default().block_with(b, &unrolled, &mut |b, mut part| {
        let is_pairs: bool = part.marks.steps.contains(&"unroll");
        for &at in returning.iter().filter(|_| is_pairs && part.carried.len() == repeated.carried.len()) {
            part.body.yields[at] = part.carried[at].var;
        }
        part.marks.is_final = !is_pairs;
        if is_pairs {
            return substitute(b, part, then);
        }
        // What is left is one iteration or none.
        let runs: Var = b.is_less(&part.lo, &part.hi);
        let mut inits: Vec<Var> = part.inits();
        b.branch(runs, crate::nest::Branch::Guard, |b, runs| match runs {
            true => Copier::default().iteration(b, &part, &part.lo, &inits, then),
            false => std::mem::take(&mut inits),
        })
    }))
}
