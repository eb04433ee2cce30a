//! Shortens a recurrence: what a sum adds to a carried value is summed first, since that need not wait for it.
//!
//! ```text
//! s = ((s + a[i]) + b[i]) + c[i]        s = s + ((a[i] + b[i]) + c[i])
//! ```
//!
//! It takes the algebra of real numbers, and so `--math fast`.

use rustc_hash::FxHashSet;

use crate::ir::{Math, Prim};
use crate::nest::{Builder, Copier, Expr, Loop, Stmt};
use crate::schedule::loops::Var;

/// A value, or the product of two that was fused with its sum.
#[derive(Clone, Copy)]
struct Term {
    is_negated: bool,
    value: Var,
    factor: Option<Var>,
}

/// The loop with each such sum regrouped, if it has any.
pub(crate) fn regroup(b: &mut Builder, repeated: &Loop) -> Option<Loop> {
    (b.target.math == Math::Fast && repeated.test.is_none()).then_some(())?;
    let (mut template, mut has_changed): (Loop, bool) = (repeated.clone(), false);
    for (carried, &next) in repeated.carried.iter().zip(&repeated.body.yields) {
        let stmts: &mut Vec<Stmt> = &mut template.body.stmts;
        let Some(terms) = b.ty(next).is_float().then(|| terms(stmts, carried.var, next)).flatten() else { continue };
        let (mut sum, mut written): (Option<Var>, Vec<Stmt>) = (None, Vec::new());
        for Term { is_negated, value, factor } in terms {
            let mut define = |prim: Prim, args: &[Var]| {
                let var: Var = b.fresh(b.ty(next));
                written.push(Stmt::Let(var, Expr::Prim(prim, args.into())));
                var
            };
            sum = Some(match (sum, factor) {
                (Some(sum), Some(by)) => define(if is_negated { Prim::Fnma } else { Prim::Fma }, &[value, by, sum]),
                (Some(sum), None) => define(if is_negated { Prim::Sub } else { Prim::Add }, &[sum, value]),
                (None, _) => {
                    let first: Var = factor.map_or(value, |by| define(Prim::Mul, &[value, by]));
                    if is_negated { define(Prim::Neg, &[first]) } else { first }
                }
            });
        }
        written.push(Stmt::Let(next, Expr::Convert(sum?)));
        let at: usize = stmts.iter().position(|stmt| stmt.results().contains(&next))?;
        stmts.splice(at..=at, written);
        has_changed = true;
    }
    has_changed.then(|| Copier::default().whole(b, &template).by("regroup"))
}

/// The terms whose sum is `next`, if regrouping them saves an operation. The one that depends on `var` comes last.
fn terms(stmts: &[Stmt], var: Var, next: Var) -> Option<Vec<Term>> {
    let mut waiting: FxHashSet<Var> = [var].into_iter().collect();
    for stmt in stmts {
        if stmt.uses().any(|used| waiting.contains(&used)) {
            waiting.extend(stmt.results());
        }
    }
    let parts = |sum: Term| {
        let definition = stmts.iter().find(|stmt| sum.factor.is_none() && stmt.results().contains(&sum.value))?;
        let Stmt::Let(_, Expr::Prim(prim, args)) = definition else { return None };
        let term = |negates: bool, value: Var, factor| Term { is_negated: sum.is_negated != negates, value, factor };
        match prim {
            Prim::Add | Prim::Sub => Some([term(false, args[0], None), term(*prim == Prim::Sub, args[1], None)]),
            Prim::Fma | Prim::Fnma => {
                Some([term(false, args[2], None), term(*prim == Prim::Fnma, args[0], Some(args[1]))])
            }
            _ => None,
        }
    };
    let waits = |term: &Term| waiting.contains(&term.value) || term.factor.is_some_and(|by| waiting.contains(&by));
    let (mut terms, mut last): (Vec<Term>, Term) = (Vec::new(), Term { is_negated: false, value: next, factor: None });
    while let Some([x, y]) = parts(last).filter(|[x, y]| waits(x) != waits(y)) {
        terms.insert(0, if waits(&x) { y } else { x });
        last = if waits(&x) { x } else { y };
    }
    // A product that waits is fused with the sum too, if others show that the source allows that.
    let is_fused = |stmt: &Stmt| matches!(stmt, Stmt::Let(_, Expr::Prim(Prim::Fma | Prim::Fnma, _)));
    let product = |stmt: &Stmt| match stmt {
        Stmt::Let(var, Expr::Prim(Prim::Mul, args)) if *var == last.value && last.factor.is_none() => {
            Some(Term { value: args[0], factor: Some(args[1]), ..last })
        }
        _ => None,
    };
    let fused: Option<Term> = stmts.iter().find_map(product).filter(|_| stmts.iter().any(is_fused));
    // A plain term that is added needs no operation to start the sum.
    terms.sort_by_key(|term| term.is_negated || term.factor.is_some());
    terms.push(fused.unwrap_or(last));
    (terms.len() + usize::from(fused.is_some()) > 2).then_some(terms)
}
