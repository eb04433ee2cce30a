//! Strip-mining and skewing. Neither changes the order of iterations, so both are always legal.

use super::label::{Label, Outcome, Refusal, at, ensure};
use crate::ir::Prim;
use crate::nest::depend::{Touch, may_meet, pairs, touches};
use crate::nest::{Block, Builder, Copier, Expr, Loop, Marks, Poly, Stmt};
use crate::schedule::loops::Var;

/// The greatest shift or factor that [`align`] chooses.
const SHIFT_LIMIT: i128 = 64;

/// Strip-mines the loops of a closed block that have a label. All their tiles count from one origin.
///
/// ```text
/// for i in 0..n: S        for outer in 0..(n + 3)/4: for i in 4*outer..min(4*outer + 4, n): S
/// ```
pub(crate) fn split(
    b: &mut Builder,
    block: &Block,
    label: Label,
    size: i128,
    parts: [Label; 2],
) -> Result<Block, Refusal> {
    let starts = block.all().filter_map(Stmt::as_loop).filter(|it| it.is(label)).map(|it| b.least(&it.lo));
    let starts: Option<Vec<Poly>> = starts.collect();
    let origin: Option<Poly> = starts.and_then(|all| all.into_iter().reduce(|x, y| b.min(&x, &y)));
    at(b, block, &[label], &mut |b, repeated| {
        ensure(repeated.test.is_none() && repeated.marks.vector.is_none(), "the loop is not counted, or has vectors")?;
        let origin: &Poly = origin.as_ref().unwrap_or(&repeated.lo);
        let ends: [Poly; 2] = [repeated.lo.minus(origin), repeated.hi.minus(origin).offset(size - 1)];
        let [first, end]: [Poly; 2] = ends.map(|end| b.quotient_of(&end, size));
        let marks: Marks = Marks { label: Some(parts[0]), is_tiles: true, ..repeated.marks.clone() };
        let tiles: Loop = b.counted([&first, &end], &repeated.inits(), marks, |b, tile, carried| {
            let start: Poly = origin.plus(&Poly::atom(tile).scaled(size));
            // Reordering may widen the range of the tiles, so this one must not rely on it.
            let lo: Poly =
                if repeated.lo == *origin { start.clone() } else { b.combine(Prim::Max, &repeated.lo, &start) };
            let hi: Poly = b.combine(Prim::Min, &repeated.hi, &start.offset(size));
            let mut within: Loop = Copier::default().repeat(b, &repeated, [&lo, &hi], carried, &mut Builder::add);
            within.marks.label = Some(parts[1]);
            b.add(within)
        });
        Ok(b.add(tiles.by("split")))
    })
}

/// Has the loops with a label, inside the loop in hand, count `factor` further in each of its iterations.
///
/// ```text
/// for i: for j in 0..n: a[i][j] = 0        for i: for j in i..n + i: a[i][j - i] = 0
/// ```
pub(crate) fn skew(b: &mut Builder, outer: &Loop, label: Label, factor: i128) -> Outcome {
    shifted(b, outer, label, factor, &[])
}

/// The same, where each of those loops, in order, is also shifted by a constant.
fn shifted(b: &mut Builder, outer: &Loop, label: Label, factor: i128, shifts: &[i128]) -> Outcome {
    let mut template: Loop = outer.clone();
    let (mut shifts, mut is_counted) = (shifts.iter().copied(), true);
    template.for_each_mut(&mut |stmt| {
        let Stmt::Loop(inner) = stmt else { return };
        if inner.is(label) {
            let by: Poly = Poly::atom(outer.index).scaled(factor).offset(shifts.next().unwrap_or(0));
            let (old, new): (Var, Var) = (inner.index, b.fresh_like(inner.index));
            let value: Poly = Poly::atom(new).minus(&by);
            inner.body.stmts.insert(0, Stmt::Let(old, Expr::Affine { value, is_exact: true }));
            (inner.index, inner.lo, inner.hi) = (new, inner.lo.plus(&by), inner.hi.plus(&by));
            inner.marks.note("skew");
            is_counted &= inner.test.is_none();
        }
    });
    ensure(is_counted, "the loop is not counted")?;
    let copy: Loop = Copier::default().whole(b, &template);
    Ok(b.add(copy))
}

/// [`skew`] by the least factor, and a shift of each loop by the least constant, after which the subscripts show no
/// dependence that runs backward along those loops. What stands beside them becomes a loop of one iteration.
///
/// ```text
/// for t: for i: b[i] = a[i + 1];  for i: a[i] = b[i - 1]        the second is shifted by 1, and the factor is 1
/// ```
pub(crate) fn align(b: &mut Builder, outer: &Loop, label: Label) -> Outcome {
    let outer: Loop = embedded(b, outer, label);
    let sweeps: Vec<&Loop> = outer.inner_loops().filter(|it| it.is(label)).collect();
    let all: Vec<Touch> = touches(&outer);
    let sweep = |touch: &Touch| sweeps.iter().position(|it| touch.loops.contains(&it.index));
    // How far the first of two accesses can be ahead of the second when they meet.
    let mut leads: Vec<(usize, usize, i128)> = Vec::new();
    for (x, y) in pairs(b, &all) {
        if let Some((from, to)) = sweep(x).zip(sweep(y))
            && let Some(lead) = lead([x, y], [sweeps[from], sweeps[to]]).filter(|_| may_meet(b, x, y, &[]))
        {
            leads.extend([(from, to, lead), (to, from, -lead)]);
        }
    }
    let mut shifts: Vec<i128> = vec![0; sweeps.len()];
    for later in 1..sweeps.len() {
        let earlier = leads.iter().filter(|&&(from, to, _)| to == later && from < later);
        shifts[later] = earlier.map(|&(from, _, lead)| shifts[from] + lead).max().unwrap_or(0);
    }
    let factor: i128 = leads.iter().map(|&(from, to, lead)| shifts[from] + lead - shifts[to]).fold(0, i128::max);
    ensure(shifts.iter().chain([&factor]).all(|it| it.abs() <= SHIFT_LIMIT), "its accesses are too far apart")?;
    let repeats: bool = outer.trips().as_number() != Some(1);
    shifted(b, &outer, label, if repeats { factor } else { 0 }, &shifts)
}

/// The index of `x`'s loop less that of `y`'s where they touch one element, if one axis tells.
fn lead([x, y]: [&Touch; 2], [ours, theirs]: [&Loop; 2]) -> Option<i128> {
    let mut axes = x.access.subscripts().iter().zip(y.access.subscripts());
    axes.find_map(|(a, c)| {
        // A loop of one iteration is at the row that it touches.
        let offset = |subscript: &Poly, sweep: &Loop| match subscript.slope(sweep.index)?.as_number()? {
            0 if sweep.trips().as_number() == Some(1) => Some((1, subscript.minus(&sweep.lo))),
            0 => None,
            slope => Some((slope, subscript.at(sweep.index, &Poly::default()))),
        };
        let ((slope, a), (other, c)) = (offset(a, ours)?, offset(c, theirs)?);
        Some(c.excess(&a).filter(|_| slope == other)? / slope)
    })
}

/// A copy of the loop in hand in which each statement beside the labelled loops that stores is in such a loop too.
fn embedded(b: &mut Builder, outer: &Loop, label: Label) -> Loop {
    let mut template: Loop = outer.clone();
    let has_sweeps: bool = outer.body.stmts.iter().any(|stmt| stmt.as_loop().is_some_and(|it| it.is(label)));
    for at in (0..template.body.stmts.len()).filter(|_| has_sweeps) {
        let stmt: &Stmt = &outer.body.stmts[at];
        let row = |it: &Stmt| if let Stmt::Store(access, _) = it { Some(access.subscripts()[0].clone()) } else { None };
        let is_beside: bool = stmt.results().is_empty() && !stmt.as_loop().is_some_and(|it| it.is(label));
        let Some(lo) = stmt.all().find_map(row).filter(|row| is_beside && b.is_invariant(row)) else { continue };
        // The loads that only it needs go with it, since the last store.
        let start: usize = outer.body.stmts[..at]
            .iter()
            .rposition(|it| !matches!(it, Stmt::Let(..) | Stmt::Load(..)))
            .map_or(0, |it| it + 1);
        let own = start..=at;
        let escapes = |it: &Stmt| {
            it.results()
                .iter()
                .any(|var| outer.body.stmts[at + 1..].iter().flat_map(Stmt::uses).any(|used| used == *var))
        };
        if outer.body.stmts[own.clone()].iter().any(escapes) {
            continue;
        }
        let body: Block = Block { stmts: outer.body.stmts[own].to_vec(), yields: Vec::new() };
        let (index, marks) = (b.fresh_like(outer.index), Marks { label: Some(label), ..Marks::default() });
        let hi: Poly = lo.offset(1);
        template.body.stmts[at] =
            Stmt::Loop(Box::new(Loop { index, lo, hi, carried: Vec::new(), test: None, body, marks }));
    }
    Copier::default().whole(b, &template)
}
