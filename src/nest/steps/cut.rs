//! Index-set splitting: divides the range of a loop at points. The order of iterations stays, so it is always legal.

use crate::ir::Prim;
use crate::nest::copy::Step;
use crate::nest::depend::{Touch, pairs, touches};
use crate::nest::{Builder, Copier, Expr, Hindrance, Loop, Poly, Stmt};
use crate::schedule::loops::Var;

/// A shorter loop is not cut.
const LEAST_TRIPS: i128 = 8;

/// A variable that has one value below some index, and another from there on.
struct Switch {
    var: Var,
    threshold: Poly,
    /// Its value on the side that most iterations are on, and on the other if that is one value.
    inside: Var,
    outside: Option<Var>,
    /// Whether the few iterations are the first ones.
    is_low: bool,
}

/// Peels off the iterations in which a test of the index, or a clamp of it, differs from the rest.
///
/// ```text
/// for x in 0..n: b[x] = x < 1 ? 0 : a[x - 1]        for x in 0..1: b[x] = 0;  for x in 1..n: b[x] = a[x - 1]
/// ```
pub(crate) fn cut_edges(b: &mut Builder, repeated: &Loop, then: Step) -> Option<Vec<Var>> {
    let is_opaque = |atom: &Var| !b.in_scope(*atom) && !b.is_index(*atom);
    let gains: bool = repeated.all().any(|stmt| matches!(stmt, Stmt::If(_))) || repeated.atoms().iter().any(is_opaque);
    let is_long: bool = repeated.trips().as_number().is_none_or(|trips| trips >= LEAST_TRIPS);
    (gains && is_long && repeated.test.is_none()).then_some(())?;
    let switches: Vec<Switch> = repeated.all().filter_map(|stmt| switch(b, repeated, stmt)).collect();
    let first: &Switch = switches.first()?;
    let has_two_sides: bool = switches
        .iter()
        .all(|it| (&it.threshold, it.is_low) == (&first.threshold, first.is_low) && it.outside.is_some());
    let thresholds = |is_low: bool| switches.iter().filter(move |it| it.is_low == is_low).map(|it| &it.threshold);
    let start: Poly = thresholds(true).fold(repeated.lo.clone(), |start, low| b.max(&start, low));
    let end: Poly = thresholds(false).fold(repeated.hi.clone(), |end, high| b.min(&end, high));
    let ranges: [[Poly; 2]; 3] = [
        [repeated.lo.clone(), b.min(&start, &repeated.hi)],
        [start.clone(), end.clone()],
        [b.max(&start, &end), repeated.hi.clone()],
    ];
    let mut carried: Vec<Var> = repeated.inits();
    for (part, range) in ranges.into_iter().enumerate() {
        if part != 1 && thresholds(part == 0).next().is_none() {
            continue;
        }
        let mut copier: Copier = Copier::default();
        for it in &switches {
            let value: Option<Var> = if part == 1 { Some(it.inside) } else { it.outside.filter(|_| has_two_sides) };
            value.into_iter().for_each(|value| copier.equate(it.var, value));
        }
        carried = copier.range(b, repeated, range, &carried, &mut |b, piece| match part == 1 || has_two_sides {
            true => then(b, piece.by("cut")),
            false => b.add(piece.hindered(Hindrance::Remainder)),
        });
    }
    Some(carried)
}

fn switch(b: &mut Builder, repeated: &Loop, stmt: &Stmt) -> Option<Switch> {
    let Stmt::Let(var, Expr::Prim(prim, args)) = stmt else { return None };
    let is_clamp: bool = matches!(prim, Prim::Min | Prim::Max) && b.ty(*var).is_signed() && b.ty(*var).is_int();
    let gap: Poly = if is_clamp { b.poly(args[0]).minus(&b.poly(args[1])) } else { b.comparison(*var)?.1 };
    // The variable has the first of two values where `margin >= 0`.
    let margin: Poly = match prim {
        Prim::Lt => gap.scaled(-1).offset(-1),
        Prim::Le | Prim::Min => gap.scaled(-1),
        Prim::Gt => gap.offset(-1),
        _ => gap,
    };
    let (slope, rest): (Poly, Poly) = b.linear(&margin, repeated.index)?;
    let rises: bool = Some(slope.as_number()?).filter(|slope| slope.abs() == 1)? == 1;
    (b.is_small(&rest) || b.assume_small(std::slice::from_ref(&rest))).then_some(())?;
    let point: Poly = rest.scaled(if rises { -1 } else { 1 });
    let (after_start, before_end) = (point.excess(&repeated.lo), repeated.hi.excess(&point));
    let is_low: bool = match (after_start, before_end) {
        (Some(start), Some(end)) => start < end,
        (None, None) => {
            args.iter().any(|&arg| b.constant(arg).is_some_and(|value| value.as_int().abs() <= LEAST_TRIPS))
        }
        (start, _) => start.is_some(),
    };
    if matches!(prim, Prim::Eq | Prim::Ne) {
        after_start.or(before_end)?;
        let (threshold, inside) = (point.offset(i128::from(is_low)), b.truth(*prim == Prim::Ne));
        return Some(Switch { var: *var, threshold, inside, outside: None, is_low });
    }
    let values: [Var; 2] = if is_clamp { [args[0], args[1]] } else { [b.truth(true), b.truth(false)] };
    let [inside, outside]: [Var; 2] = if rises == is_low { values } else { [values[1], values[0]] };
    Some(Switch { var: *var, threshold: point.offset(i128::from(!rises)), inside, outside: Some(outside), is_low })
}

/// Cuts a loop around the one iteration in which two accesses at different strides pass each other.
///
/// ```text
/// for j in 0..n: a[j] += a[k]        for j in 0..k: ...;  for j in k..k+1: ...;  for j in k+1..n: ...
/// ```
pub(crate) fn cut_at_crossing(b: &mut Builder, repeated: &Loop, then: Step) -> Option<Vec<Var>> {
    let all: Vec<Touch> = touches(repeated);
    let crossing = |(x, y): (&Touch, &Touch)| {
        (x.access.array == y.access.array && x.access.axes.len() == y.access.axes.len()).then_some(())?;
        let gaps = x.access.subscripts().iter().zip(y.access.subscripts()).map(|(ours, theirs)| ours.minus(theirs));
        let (slope, rest): (Poly, Poly) =
            gaps.filter(|gap| gap.has(repeated.index)).find_map(|gap| b.linear(&gap, repeated.index))?;
        let slope: i128 = slope.as_number().filter(|slope| slope.abs() <= 2 && b.is_small(&rest))?;
        crate::nest::depend::may_meet(b, x, y, &[]).then(|| (rest.scaled(-slope.signum()), slope.abs()))
    };
    let (distance, speed): (Poly, i128) = pairs(b, &all).find_map(crossing).filter(|_| repeated.test.is_none())?;
    let point: Poly = if speed == 1 { distance } else { b.combine(Prim::Shr, &distance, &Poly::number(1)) };
    let ranges: [[Poly; 2]; 3] = [
        [repeated.lo.clone(), b.min(&repeated.hi, &point)],
        [b.max(&repeated.lo, &point), b.min(&repeated.hi, &point.offset(1))],
        [b.max(&repeated.lo, &point.offset(1)), repeated.hi.clone()],
    ];
    Some(ranges.into_iter().enumerate().fold(repeated.inits(), |carried, (part, range)| {
        Copier::default().range(b, repeated, range, &carried, &mut |b, piece| match part {
            1 => b.add(piece.hindered(Hindrance::Remainder)),
            _ => then(b, piece.by("cut")),
        })
    }))
}
