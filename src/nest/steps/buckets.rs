//! Array reductions: a loop whose iterations meet only where they accumulate into an array.

use rustc_hash::FxHashSet;

use crate::ir::{Prim, Type};
use crate::nest::depend::{LATER, Touch, broken, may_meet, touches};
use crate::nest::{Bucket, Builder, Expr, Hindrance, Loop, Poly, Stmt};
use crate::schedule::loops::Var;

/// Marks the arrays that threads could each accumulate into a copy of, if nothing else orders the iterations.
///
/// ```text
/// for i: for j in 0..m: y[j] += a[i][j]        each thread has m sums of its own
/// ```
pub(crate) fn mark_buckets(b: &mut Builder, repeated: &mut Loop) {
    if !matches!(repeated.marks.hindrance, Some(Hindrance::Dependence(_))) || repeated.has_others() {
        return;
    }
    let all: Vec<Touch> = touches(repeated);
    let mut arrays: Vec<Var> =
        all.iter().filter(|it| it.writes && !it.access.flat.has(repeated.index)).map(|it| it.access.array).collect();
    arrays.sort_unstable();
    arrays.dedup();
    let buckets: Vec<Bucket> = arrays.into_iter().filter_map(|array| bucket(b, repeated, &all, array)).collect();
    let is_bucket = |it: &Touch| buckets.iter().any(|bucket| bucket.array == it.access.array);
    if broken(b, &all, |x, y, _| !(is_bucket(x) && is_bucket(y)) && may_meet(b, x, y, &[LATER])).is_none() {
        repeated.marks.buckets = buckets;
    }
}

/// The reduction into an array, if each iteration adds to all its first elements and does nothing else with them.
fn bucket(b: &Builder, repeated: &Loop, all: &[Touch], array: Var) -> Option<Bucket> {
    let own: Vec<&Touch> = all.iter().filter(|it| it.access.array == array).collect();
    let [load, store] = own[..] else { return None };
    let inner: &Loop = repeated.inner_loops().find(|it| store.access.flat == Poly::atom(it.index))?;
    let is_whole: bool =
        inner.lo == Poly::default() && b.is_invariant(&inner.hi) && inner.test.is_none() && store.guards.is_empty();
    let is_bucket: bool =
        is_whole && store.loops.len() == 2 && b.in_scope(array) && accumulates(b, inner, [load, store]);
    is_bucket.then(|| Bucket { array, count: inner.hi.clone(), prim: Prim::Add })
}

/// Whether the iterations of a loop may run in any order, because all that they do is to add to the same elements.
pub(super) fn only_accumulates(b: &Builder, repeated: &Loop) -> bool {
    let all: Vec<Touch> = touches(repeated);
    let [store] = all.iter().filter(|it| it.writes).collect::<Vec<&Touch>>()[..] else { return false };
    let [load] = all.iter().filter(|it| !it.writes && may_meet(b, it, store, &[])).collect::<Vec<&Touch>>()[..] else {
        return false;
    };
    let is_plain = |it: &Loop| it.carried.is_empty() && it.test.is_none();
    repeated.inner_loops().chain([repeated]).all(is_plain)
        && !repeated.has_others()
        && (&load.loops, &load.guards) == (&store.loops, &store.guards)
        && accumulates(b, repeated, [load, store])
}

/// Whether a sum whose order is free passes from a load to a store of the same element, and nowhere else in a loop.
fn accumulates(b: &Builder, inner: &Loop, [load, store]: [&Touch; 2]) -> bool {
    let array: Var = store.access.array;
    if load.writes || !store.writes || (load.access.array, &load.access.flat) != (array, &store.access.flat) {
        return false;
    }
    let mut sums: FxHashSet<Var> = [load.value].into_iter().collect();
    let mut last: Var = load.value;
    for stmt in inner.all().filter(|it| it.operands().iter().any(|var| *var != array)) {
        let linked: Vec<usize> = (0..stmt.operands().len()).filter(|&at| sums.contains(&stmt.operands()[at])).collect();
        match (stmt, &linked[..]) {
            (_, []) => continue,
            (Stmt::Store(access, value), _) if access.array == array && *value == last => continue,
            (Stmt::Let(var, Expr::Prim(prim, args)), &[at])
                if args[at] == last
                    && matches!((prim, at), (Prim::Add, _) | (Prim::Sub, 0) | (Prim::Fma | Prim::Fnma, 2)) =>
            {
                last = *var
            }
            _ => return false,
        }
        sums.insert(last);
    }
    let escapes: bool =
        inner.all().flat_map(Stmt::blocks).chain([&inner.body]).flat_map(|it| &it.yields).any(|it| sums.contains(it));
    let reorders: bool = Prim::Add.reorders(Type::Scalar(b.ty(last)), b.target.math);
    reorders && !escapes && last == store.value
}
