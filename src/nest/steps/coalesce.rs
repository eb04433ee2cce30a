//! Loop coalescing. The order of iterations stays, so it is always legal.
//!
//! ```text
//! for i in 0..n: for j in 0..m: a[i*m + j] = 0        for k in 0..n*m: a[k] = 0
//! ```

use crate::nest::{Access, Builder, Copier, Expr, Loop, Poly, Stmt};

/// One loop for two whose indices are only ever used together.
pub(crate) fn coalesce(b: &mut Builder, outer: &Loop) -> Option<Loop> {
    let [Stmt::Loop(inner)] = &outer.body.stmts[..] else { return None };
    if !inner.is_innermost() {
        let mut has_any: bool = false;
        let mut step = |b: &mut Builder, it: Loop| {
            let inner: Loop = coalesce(b, &it).inspect(|_| has_any = true).unwrap_or(it);
            b.add(inner)
        };
        let is_run = |it: &Loop| b.is_invariant(&it.lo) && b.is_invariant(&it.hi) && it.body.stmts.len() == 1;
        is_run(inner).then_some(())?;
        let copy: Loop = Copier::default().whole_with(b, outer, &mut step);
        return has_any.then(|| coalesce(b, &copy).unwrap_or(copy));
    }
    let passes_through: bool =
        inner.inits().into_iter().eq(outer.carried.iter().map(|it| it.var)) && inner.results() == outer.body.yields;
    let length: Poly = inner.trips();
    let is_box: bool =
        b.is_invariant(&inner.lo) && b.is_invariant(&length) && b.is_small(&length) && b.is_small(&outer.trips());
    (passes_through && is_box && outer.test.is_none() && inner.test.is_none()).then_some(())?;
    // The inner index then goes on counting through all the rows.
    let earlier: Poly = Poly::atom(outer.index).minus(&outer.lo).times(&length);
    let through = |poly: &Poly| poly.at(inner.index, &Poly::atom(inner.index).minus(&earlier));
    let flat = |access: &Access| Access { flat: through(&access.flat), axes: Vec::new(), ..*access };
    let (mut template, mut is_separate): (Loop, bool) = (Loop::clone(inner), inner.body.yields.contains(&inner.index));
    template.for_each_mut(&mut |stmt| match stmt {
        Stmt::Let(_, Expr::Affine { value, .. }) => *value = through(value),
        Stmt::Load(_, access) => *access = flat(access),
        Stmt::Store(access, value) => (*access, is_separate) = (flat(access), is_separate || *value == inner.index),
        _ => {
            let yields: bool = stmt.blocks().iter().any(|block| block.yields.contains(&inner.index));
            is_separate |= yields || stmt.operands().contains(&inner.index);
        }
    });
    (!is_separate && !template.uses().contains(&outer.index)).then_some(())?;
    let hi: Poly = inner.lo.plus(&b.max(&outer.trips(), &Poly::default()).times(&length));
    template.marks = outer.marks.clone();
    template.marks.rules.extend(inner.marks.rules.iter().cloned());
    Some(Copier::default().repeat(b, &template, [&inner.lo, &hi], &outer.inits(), &mut Builder::add).by("coalesce"))
}
