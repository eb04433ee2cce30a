//! Gives a scalar version to a light vector loop that reads what an earlier iteration around it has stored.
//!
//! ```text
//! for i: for j in 0..i: s += a[i][j] * x[j]; x[i] = s        for i: if i < 28 { on scalars } else { in vectors }; ...
//! ```
//!
//! A vector load cannot take its value from a narrower or masked store that is still in flight, and waits for the
//! cache. A loop of few iterations does not earn that back. The order of iterations stays, so it is always legal.

use std::sync::Arc;

use crate::ir::Prim;
use crate::nest::price::Prices;
use crate::nest::{Branch, Builder, Copier, Expr, Hindrance, Loop, Marks, Poly, Stmt};
use crate::schedule::loops::{Var, Vector};

/// The most statements of a light loop.
const LIGHT_LIMIT: usize = 14;
/// A loop that stores has a scalar remainder, in place of a masked one, if it has fewer vectors than this.
const VECTOR_LIMIT: i128 = 4;

/// The names of the arrays that a loop writes or reads. Pointers that a time loop swaps share theirs.
fn arrays(b: &Builder, repeated: &Loop, writes: bool) -> Vec<Arc<str>> {
    let accesses = repeated.all().filter(|stmt| matches!(stmt, Stmt::Store(..)) == writes).filter_map(Stmt::access);
    accesses.map(|access| b.name(access.array)).collect()
}

/// What a loop's iterations leave in flight for the next, unless those around it leave something already.
fn recent_in(b: &Builder, repeated: &Loop, recent: &[Arc<str>]) -> Vec<Arc<str>> {
    if recent.is_empty() && !repeated.marks.independent { arrays(b, repeated, true) } else { recent.to_vec() }
}

/// Whether [`short_versions`] changes a nest.
pub(crate) fn has_short_loops(b: &Builder, nest: &Loop) -> bool {
    fn within(b: &Builder, repeated: &Loop, recent: &[Arc<str>]) -> bool {
        if repeated.marks.vector.is_some() {
            return least_trips(b, repeated, recent).is_some();
        }
        let recent: Vec<Arc<str>> = recent_in(b, repeated, recent);
        crate::nest::normal::outermost(&repeated.body).into_iter().any(|inner| within(b, inner, &recent))
    }
    within(b, nest, &[])
}

/// Adds a nest that has its schedule, with a scalar version for each such loop in it.
pub(crate) fn short_versions(b: &mut Builder, nest: Loop) -> Vec<Var> {
    fn within(b: &mut Builder, repeated: Loop, recent: &[Arc<str>]) -> Vec<Var> {
        if let Some(least) = least_trips(b, &repeated, recent) {
            return both_versions(b, &repeated, least);
        }
        if repeated.marks.vector.is_some() || repeated.is_innermost() {
            return b.add(repeated);
        }
        let recent: Vec<Arc<str>> = recent_in(b, &repeated, recent);
        let copy: Loop = Copier::default().whole_with(b, &repeated, &mut |b, inner| within(b, inner, &recent));
        b.add(copy)
    }
    if has_short_loops(b, &nest) { within(b, nest, &[]) } else { b.add(nest) }
}

/// The fewest iterations for which a vector loop runs, if there is to be another version.
fn least_trips(b: &Builder, repeated: &Loop, recent: &[Arc<str>]) -> Option<i128> {
    let is_light = |stmt: &Stmt| match stmt {
        Stmt::Let(_, Expr::Prim(prim, _)) => !prim.is_libm() && !matches!(prim, Prim::Div | Prim::Rem | Prim::Sqrt),
        _ => matches!(stmt, Stmt::Let(..) | Stmt::Load(..) | Stmt::Store(..)),
    };
    let body: &[Stmt] = &repeated.body.stmts;
    (repeated.marks.vector.is_some() && body.len() <= LIGHT_LIMIT && body.iter().all(is_light)).then_some(())?;
    let read: Vec<Arc<str>> = arrays(b, repeated, false);
    let reads_any = |written: &[Arc<str>]| read.iter().any(|name| written.contains(name));
    let Prices { short_sum_trips, short_store_trips, short_fill_trips, .. } = b.target.prices;
    let least: f64 = match (repeated.carried.is_empty(), reads_any(&arrays(b, repeated, true))) {
        (false, _) => short_sum_trips,
        (true, true) => short_store_trips,
        (true, false) => short_fill_trips,
    };
    (least > 1.0 && repeated.trips().as_number().is_none() && reads_any(recent)).then_some(least.min(1e12) as i128)
}

fn both_versions(b: &mut Builder, repeated: &Loop, least: i128) -> Vec<Var> {
    let sizes = repeated.all().filter_map(Stmt::access).map(|access| b.array(access.array).elem.bytes());
    let lanes: i128 = (b.target.vector_bytes / sizes.fold(4, usize::max)).max(1) as i128;
    let splits: bool = repeated.carried.is_empty() && lanes > 1;
    let count: Poly = b.max(&repeated.lo, &repeated.hi).minus(&repeated.lo);
    let left: Poly = if splits { b.combine(Prim::And, &count, &Poly::number(lanes - 1)) } else { count.clone() };
    let bound: i128 = if splits { least.max(VECTOR_LIMIT * lanes) } else { least };
    let tests: [Var; 2] = [b.is_less(&left, &Poly::number(least)), b.is_less(&count, &Poly::number(bound))];
    let is_short: Var = b.all(&tests);
    b.branch(is_short, Branch::Guard, |b, is_short| {
        if !is_short {
            let copy: Loop = Copier::default().whole(b, repeated);
            return b.add(copy);
        }
        let part = |b: &mut Builder, range: [&Poly; 2], vector: Option<Vector>| {
            let copy: Loop = Copier::default().repeat(b, repeated, range, &repeated.inits(), &mut Builder::add);
            let (descends, hindrance) = (copy.marks.descends && vector.is_some(), Some(Hindrance::Remainder));
            b.add(Loop { marks: Marks { vector, descends, hindrance, independent: false, ..copy.marks }, ..copy })
        };
        let middle: Poly = repeated.lo.plus(&count).minus(&left);
        if splits {
            part(b, [&repeated.lo, &middle], Some(Vector { unroll: 1 }));
        }
        part(b, [&middle, &repeated.hi], None)
    })
}
