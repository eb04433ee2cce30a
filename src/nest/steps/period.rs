//! Unrolls a loop whose iterations take turns, so that each copy of the body has buffers of its own.
//!
//! ```text
//! for t in 0..2*n: u[(t + 1) % 2][i] = u[t % 2][i]        for g in 0..n: u[1][i] = u[0][i]; u[0][i] = u[1][i]
//! ```

use crate::ir::{Const, Prim};
use crate::nest::copy::Step;
use crate::nest::normal::substitute;
use crate::nest::{Branch, Builder, Copier, Expr, Loop, Poly, Stmt};
use crate::schedule::loops::Var;

/// The longest period, and the most statements of such a loop.
const PERIOD_LIMIT: usize = 4;
const SIZE_LIMIT: usize = 600;

/// The dividend, if a variable is the lowest bit of an integer.
fn parity(b: &Builder, var: Var) -> Option<Poly> {
    let Expr::Prim(prim, args) = b.expr(var).filter(|_| b.ty(var).is_int())? else { return None };
    let (dividend, by): (Poly, i128) = (b.form(args[0]).value.clone(), b.constant(*args.get(1)?)?.as_int());
    let is_natural = || !b.ty(var).is_signed() || b.proves(&b.poly(args[0]));
    ((*prim, by) == (Prim::And, 1) || ((*prim, by) == (Prim::Rem, 2) && is_natural())).then_some(dividend)
}

/// After how many iterations a carried integer is as it was: it goes round with others, or flips.
fn period(b: &Builder, repeated: &Loop, at: usize) -> Option<usize> {
    let (var, next): (Var, Var) = (repeated.carried[at].var, repeated.body.yields[at]);
    let source = |var: &Var| Some(repeated.body.yields[repeated.carried.iter().position(|it| it.var == *var)?]);
    let turn: Option<usize> = std::iter::successors(Some(next), source).take(PERIOD_LIMIT).position(|it| it == var);
    let flips = || b.ty(var).is_int() && b.poly(next).plus(&Poly::atom(var)).as_number().is_some();
    let toggles: bool =
        matches!(b.expr(next), Some(Expr::Prim(Prim::Xor, args)) if args[0] == var && b.in_scope(args[1]));
    turn.map(|it| it + 1).or_else(|| (flips() || toggles).then_some(2)).filter(|&it| it > 1 && !b.ty(var).is_float())
}

/// Takes `then` on a loop over whole periods, and on the loops of the iterations that are left, if periods are all alike.
pub(crate) fn unroll_period(b: &mut Builder, repeated: &Loop, then: Step) -> Option<Vec<Var>> {
    (repeated.test.is_none() && !repeated.is_innermost() && repeated.all().nth(SIZE_LIMIT).is_none()).then_some(())?;
    let is_periodic =
        |var: &Var| parity(b, *var).and_then(|it| it.slope(repeated.index)?.as_number()).is_some_and(|it| it % 2 != 0);
    let parities: Vec<Var> = repeated.body.stmts.iter().flat_map(Stmt::results).filter(is_periodic).collect();
    let periods: Vec<Option<usize>> = (0..repeated.carried.len()).map(|at| period(b, repeated, at)).collect();
    let alternates: bool = !parities.is_empty() && repeated.lo.as_number().is_some();
    let count: usize = periods.iter().flatten().copied().chain(alternates.then_some(2)).max()?;
    let mut copier: Copier = Copier::default();
    for var in parities {
        copier.refine(var, |b, var| match parity(b, var).map(|it| it.wrapped(1)).and_then(|it| it.as_number()) {
            Some(bit) => b.value(Const::int(b.ty(var), bit.abs())),
            None => var,
        });
    }
    let trips: Poly = b.max(&repeated.trips(), &Poly::default());
    let turns: Poly = b.quotient_of(&trips, count as i128);
    let start = |turn: &Poly| repeated.lo.plus(&turn.scaled(count as i128));
    let whole: Loop =
        b.counted([&Poly::default(), &turns], &repeated.inits(), repeated.marks.clone(), |b, turn, given| {
            let nexts: Vec<Var> = (0..count as i128).fold(given.to_vec(), |carried, at| {
                copier.clone().iteration(b, repeated, &start(&Poly::atom(turn)).offset(at), &carried, &mut Builder::add)
            });
            let returns = |at: usize| periods[at].is_some_and(|it| count.is_multiple_of(it));
            (0..nexts.len()).map(|at| if returns(at) { given[at] } else { nexts[at] }).collect()
        });
    let carried: Vec<Var> = substitute(b, whole.by("unroll"), then);
    Some(rest(b, repeated, &start(&turns), count - 1, &carried, then))
}

/// Writes out the iterations from `index` on, of which there are at most `count`.
fn rest(b: &mut Builder, repeated: &Loop, index: &Poly, count: usize, carried: &[Var], then: Step) -> Vec<Var> {
    let runs: Var = if count == 0 { b.truth(false) } else { b.is_less(index, &repeated.hi) };
    b.branch(runs, Branch::Guard, |b, runs| match runs {
        true => {
            let nexts: Vec<Var> = Copier::default().iteration(b, repeated, index, carried, then);
            rest(b, repeated, &index.offset(1), count - 1, &nexts, then)
        }
        false => carried.to_vec(),
    })
}
