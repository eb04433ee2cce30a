//! Index-set splitting of a triangle into rectangles, and full distribution.

use super::buckets::only_accumulates;
use super::distribute::distribute;
use super::expand::{expand, sunk};
use super::label::{Attempt, Outcome, Refusal, attempting, ensure_plain};
use crate::ir::Prim;
use crate::nest::{Builder, Copier, Expr, Loop, Poly, Stmt};
use crate::schedule::loops::Var;

/// Cuts each loop inside the loop in hand whose range depends on that one's index, where it stops doing so. The order
/// of iterations stays, but for that of a sum which is free, so it is always legal.
///
/// ```text
/// for k in a..b: for j in k + 1..n: S        for k in a..b: for j in k + 1..b: S;  for j in b..n: S
/// ```
pub(crate) fn cut(b: &mut Builder, block: Loop, then: Attempt) -> Outcome {
    ensure_plain(&block)?;
    // A sum that is cut in two passes through memory, so that the pieces can be distributed.
    let is_ragged = |it: &Loop| it.is_innermost() && !it.carried.is_empty();
    expand(b, block, &is_ragged, &mut |b, block| {
        let depth: usize = b.depth() + 1;
        let copy: Loop = resolving(&block).whole_with(b, &block, &mut |b, inner| pieces(b, inner, depth));
        then(b, copy.by("cut"))
    })
}

/// A copier that decides the minima and the comparisons of indices that the ranges of its copy decide.
fn resolving(repeated: &Loop) -> Copier {
    fn resolve(b: &mut Builder, var: Var) -> Var {
        let Some((prim, gap)) = switch(b, var) else { return var };
        let Some(Expr::Prim(_, args)) = b.expr(var).cloned() else { return var };
        let slack: i128 = i128::from(matches!(prim, Prim::Gt | Prim::Le));
        let (is_above, is_below) = (gap.offset(-slack), gap.scaled(-1).offset(slack - i128::from(prim.compares())));
        match (b.proves(&is_above).then_some(true).or_else(|| b.proves(&is_below).then_some(false)), prim) {
            (Some(is_above), Prim::Min | Prim::Max) => args[usize::from(is_above == (prim == Prim::Min))],
            (Some(is_above), _) => b.truth(is_above == matches!(prim, Prim::Gt | Prim::Ge)),
            (None, _) => var,
        }
    }
    let mut copier: Copier = Copier::default();
    repeated.all().filter(|it| matches!(it, Stmt::Let(..))).for_each(|it| copier.refine(it.results()[0], resolve));
    copier
}

/// The operator and the difference of the operands, for a minimum, a maximum or an inequality of indices.
fn switch(b: &Builder, var: Var) -> Option<(Prim, Poly)> {
    let (prim, gap): (Prim, Poly) = match b.expr(var)? {
        Expr::Prim(prim @ (Prim::Min | Prim::Max), args) if b.ty(var).is_int() && b.ty(var).is_signed() => {
            (*prim, b.poly(args[0]).minus(&b.poly(args[1])))
        }
        _ => b.comparison(var).filter(|(prim, _)| !matches!(prim, Prim::Eq | Prim::Ne))?,
    };
    (gap.atoms().any(|atom| b.is_index(atom)) && b.is_small(&gap)).then_some((prim, gap))
}

/// Writes the pieces of a loop within a block of iterations, whose own loop is open at `depth`.
fn pieces(b: &mut Builder, repeated: Loop, depth: usize) -> Vec<Var> {
    let Loop { index, lo, hi, .. } = &repeated;
    let mut extreme = |poly: &Poly, is_greatest: bool| {
        let moves: bool = b.outside(depth, |b| !b.is_invariant(poly)) && repeated.test.is_none();
        b.outside(depth, |b| if is_greatest { b.greatest(poly) } else { b.least(poly) }).filter(|_| moves)
    };
    let (mut start, mut end): (Option<Poly>, Option<Poly>) = (extreme(lo, true), extreme(hi, false));
    start.take_if(|start| b.proves(&start.minus(hi)));
    end.take_if(|end| b.proves(&lo.minus(end)));
    let mut points: Vec<Poly> = Vec::new();
    let switches = repeated.all().filter(|it| matches!(it, Stmt::Let(..))).filter_map(|it| switch(b, it.results()[0]));
    let crossing = |(_, gap): (Prim, Poly)| {
        let (slope, rest): (Poly, Poly) = b.linear(&gap, *index)?;
        Some(rest.scaled(-slope.as_number().filter(|it| it.abs() == 1)?))
    };
    // A loop whose index is compared with the block's is cut before the block and after it.
    if let Some(point) = switches.filter_map(crossing).next().filter(|_| start.is_none() && end.is_none())
        && b.outside(depth, |b| !b.is_invariant(&point))
    {
        points.extend(
            b.outside(depth, |b| Some([b.least(&point)?, b.greatest(&point)?.offset(1)])).into_iter().flatten(),
        );
    }
    let mut ranges: Vec<[Poly; 2]> = Vec::new();
    match &points[..] {
        [first, last] => {
            let middle: [Poly; 2] = [b.max(lo, first), b.min(hi, last)];
            let after: Poly = b.max(&middle[0], last);
            ranges.extend([[lo.clone(), b.min(hi, first)], middle, [after, hi.clone()]]);
        }
        _ => {
            let middle: [Poly; 2] = [start.clone().unwrap_or(lo.clone()), end.clone().unwrap_or(hi.clone())];
            ranges.extend(start.map(|start| [lo.clone(), b.min(&start, hi)]));
            ranges.push(middle.clone());
            ranges.extend(end.map(|end| [b.max(&middle[0], &end), hi.clone()]));
        }
    }
    // A range that grows takes in what the block itself has finished, so that piece is best added last. One that shrinks
    // reads what the block is about to overwrite.
    let trips: Poly = repeated.trips();
    let own = trips.atoms().filter(|&it| b.is_index(it) && b.outside(depth, |b| !b.in_scope(it))).collect::<Vec<Var>>();
    let growth: Option<i128> =
        own.into_iter().min_by_key(|&it| b.level(it)).and_then(|it| trips.slope(it)?.as_number());
    let is_ragged_first: bool = ranges[0][0] == *lo && !b.outside(depth, |b| b.is_invariant(lo));
    if ranges.len() == 2 && growth.is_some_and(|it| (it > 0) == is_ragged_first) && only_accumulates(b, &repeated) {
        ranges.reverse();
    }
    let is_cut: bool = ranges.len() > 1;
    ranges.into_iter().fold(repeated.inits(), |carried, [lo, hi]| {
        let mut piece: Loop =
            resolving(&repeated).repeat(b, &repeated, [&lo, &hi], &carried, &mut |b, it| pieces(b, it, depth));
        piece.marks.is_tiles &= !is_cut;
        b.add(piece)
    })
}

/// Distributes the loop in hand as far as it can be, and takes `then` on each part.
pub(crate) fn separate(b: &mut Builder, whole: Loop, then: Attempt) -> Outcome {
    ensure_plain(&whole)?;
    let whole: Loop = sunk(b, whole);
    let parts = distribute(b, &whole).ok_or(Refusal::Shape("the nest has too many statements"))?;
    match parts.tie().filter(|_| parts.len() == 1) {
        Some(dependence) => Err(dependence.into()),
        None => attempting(then, |step| parts.write(b, step)),
    }
}
