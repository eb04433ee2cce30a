//! The steps that change the order of iterations: interchange, unroll-and-jam and reversal.

use super::reduction::operator;
use crate::ir::{Prim, Type};
use crate::nest::copy::Step;
use crate::nest::depend::{ACCESS_LIMIT, EARLIER, LATER, SAME, Touch, may_meet, pairs, touches};
use crate::nest::{Builder, Copier, Loop, Poly, Stmt};
use crate::schedule::loops::Var;

/// Exchanges a loop with the one inside it. What comes before that one is computed in it instead.
///
/// ```text
/// for i in 0..n: x = c[i]; for j in i..n: S        for j in 0..n: for i in 0..j+1: x = c[i]; S
/// ```
///
/// Legal if no dependence runs to a later `i` and an earlier `j`, and `S` does not write what `x` is loaded from.
pub(crate) fn interchange(b: &mut Builder, outer: &Loop) -> Option<Loop> {
    let (before, inner): (&[Stmt], &Loop) = permutable(b, outer)?;
    let line = |bound: &Poly| {
        let (slope, start): (Poly, Poly) = b.linear(bound, outer.index)?;
        Some((slope.as_number().filter(|slope| slope.abs() <= 1)?, start))
    };
    let ((rise, first), (growth, end)) = (line(&inner.lo)?, line(&inner.hi)?);
    let last: Poly = outer.hi.offset(-1);
    let lo: Poly = inner.lo.at(outer.index, if rise > 0 { &outer.lo } else { &last });
    let hi: Poly = inner.hi.at(outer.index, if growth > 0 { &last } else { &outer.lo });
    let exchanged: Loop = b.counted([&lo, &hi], &outer.inits(), inner.marks.clone(), |b, column, carried| {
        let (mut lo, mut hi, j): (Poly, Poly, Poly) = (outer.lo.clone(), outer.hi.clone(), Poly::atom(column));
        match rise {
            1 => hi = b.min(&hi, &j.minus(&first).offset(1)),
            -1 => lo = b.max(&lo, &first.minus(&j)),
            _ => {}
        }
        match growth {
            1 => lo = b.max(&lo, &j.minus(&end).offset(1)),
            -1 => hi = b.min(&hi, &end.minus(&j)),
            _ => {}
        }
        let rows: Loop = b.counted([&lo, &hi], carried, outer.marks.clone(), |b, row, carried| {
            let mut copier: Copier = Copier::default();
            copier.bind(outer.index, row);
            before.iter().for_each(|stmt| copier.stmt(b, stmt));
            copier.iteration(b, inner, &j, carried, &mut Builder::add)
        });
        b.add(rows)
    });
    Some(exchanged.by("interchange"))
}

/// What comes before the one loop inside a loop, and that one, if their iterations may run in either order.
fn permutable<'a>(b: &Builder, outer: &'a Loop) -> Option<(&'a [Stmt], &'a Loop)> {
    let (Stmt::Loop(inner), before) = outer.body.stmts.split_last()? else { return None };
    let is_straight = |stmt: &Stmt| stmt.is_pure() && stmt.all().all(|it| it.as_loop().is_none());
    (outer.test.is_none() && inner.test.is_none() && !outer.has_others() && before.iter().all(is_straight))
        .then_some(())?;
    let reorders = |at: usize| {
        operator(b, outer, at)
            .is_some_and(|prim| prim.reorders(Type::Scalar(b.ty(outer.carried[at].var)), b.target.math))
    };
    let passes_through: bool =
        inner.inits().into_iter().eq(outer.carried.iter().map(|it| it.var)) && inner.results() == outer.body.yields;
    (passes_through && (0..outer.carried.len()).all(reorders)).then_some(())?;
    let mut all: Vec<Touch> = Some(touches(outer)).filter(|all| all.len() <= ACCESS_LIMIT / 2)?;
    let is_overwritten = |(x, y): (&Touch, &Touch)| x.top < before.len() && may_meet(b, x, y, &[SAME]);
    (!pairs(b, &all).any(is_overwritten)).then_some(())?;
    all.iter_mut().filter(|it| it.top < before.len()).for_each(|moved| moved.loops.push(inner.index));
    let crosses =
        |(x, y): (&Touch, &Touch)| may_meet(b, x, y, &[LATER, EARLIER]) || may_meet(b, y, x, &[LATER, EARLIER]);
    (!pairs(b, &all).any(crosses)).then_some((before, inner))
}

/// Unroll-and-jam: so many iterations of a loop share one pass of the loop inside it. Legal where an interchange is.
///
/// ```text
/// for i in 0..n: for j: y[j] += a[i][j]        for i in 0..n/2: for j: y[j] += a[2*i][j]; y[j] += a[2*i + 1][j]
/// ```
pub(crate) fn jam(b: &mut Builder, outer: &Loop, count: i128, then: Step) -> Option<Vec<Var>> {
    let (before, inner): (&[Stmt], &Loop) = permutable(b, outer)?;
    (b.is_invariant(&inner.lo) && b.is_invariant(&inner.hi)).then_some(())?;
    let trips: Poly = b.max(&outer.trips(), &Poly::default());
    let groups: Poly = b.combine(Prim::Div, &trips, &Poly::number(count));
    let jammed: Loop =
        b.counted([&Poly::default(), &groups], &outer.inits(), outer.marks.clone(), |b, group, carried| {
            let mut rows: Vec<Copier> = vec![Copier::default(); count as usize];
            for (copier, row) in rows.iter_mut().zip(0..) {
                copier.bind(outer.index, b.number(&Poly::atom(group).scaled(count).plus(&outer.lo).offset(row)));
            }
            let shared: Loop = b.counted([&inner.lo, &inner.hi], carried, inner.marks.clone(), |b, column, carried| {
                rows.iter_mut().fold(carried.to_vec(), |carried, copier| {
                    before.iter().for_each(|stmt| copier.stmt(b, stmt));
                    copier.iteration(b, inner, &Poly::atom(column), &carried, &mut Builder::add)
                })
            });
            then(b, shared)
        });
    let carried: Vec<Var> = b.add(jammed.by("jam"));
    let rest: [Poly; 2] = [groups.scaled(count).plus(&outer.lo), outer.hi.clone()];
    Some(Copier::default().range(b, outer, rest, &carried, &mut |b, rest| {
        let copy: Loop = Copier::default().whole_with(b, &rest, then);
        b.add(copy)
    }))
}

/// Whether most accesses of a loop go backward through memory, and none by a stride that only run time knows.
pub(super) fn descends(repeated: &Loop) -> bool {
    let slopes = repeated
        .all()
        .filter_map(Stmt::access)
        .map(|access| Some(access.flat.slope(repeated.index)?.as_number()?.signum()));
    slopes.sum::<Option<i128>>().is_some_and(|balance| balance < 0)
}

/// Runs an independent loop backward, if most of its accesses then go forward through memory.
///
/// ```text
/// for i in 0..n: a[-i] = 0        for i in 1-n..1: a[i] = 0
/// ```
pub(crate) fn reverse(b: &mut Builder, repeated: &Loop) -> Option<Loop> {
    (repeated.marks.independent && descends(repeated)).then_some(())?;
    let [lo, hi]: [Poly; 2] = [&repeated.hi, &repeated.lo].map(|bound| bound.scaled(-1).offset(1));
    let body = |b: &mut Builder, index: Var, carried: &[Var]| {
        Copier::default().iteration(b, repeated, &Poly::atom(index).scaled(-1), carried, &mut Builder::add)
    };
    Some(b.counted([&lo, &hi], &repeated.inits(), repeated.marks.clone(), body).by("reverse"))
}
