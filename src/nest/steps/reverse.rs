//! Loop reversal.

use crate::nest::{Builder, Copier, Loop, Poly, Stmt};
use crate::schedule::loops::Var;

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
