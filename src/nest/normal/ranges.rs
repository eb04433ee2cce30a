//! Takes values to be in range: unsigned and narrow subscripts do not wrap, and checked subscripts pass.

use rustc_hash::FxHashSet;

use crate::ir::{Fault, Prim};
use crate::nest::{Builder, Copier, Expr, Loop, Poly, Stmt};
use crate::schedule::loops::{self, Var};

/// The loop with polynomials for the subscripts that could wrap, and without the checks that a test can replace.
pub(super) fn assume_in_range(b: &mut Builder, repeated: Loop) -> Loop {
    let (mut copier, mut changes): (Copier, bool) = (Copier::default(), false);
    let (mut pending, mut seen): (Vec<Var>, FxHashSet<Var>) =
        (repeated.atoms().into_iter().collect(), Default::default());
    while let Some(atom) = pending.pop() {
        if !b.in_scope(atom) && !b.form(atom).is_exact && seen.insert(atom) {
            pending.extend(b.form(atom).value.atoms());
            copier.refine(atom, widened);
            changes = true;
        }
    }
    for stmt in repeated.all() {
        match *stmt {
            Stmt::Other(loops::Stmt::Check { holds, fault: Fault::Range, .. }) => {
                match b.in_scope(holds) {
                    true => copier.bind(holds, passed(b, holds)),
                    false => copier.refine(holds, passed),
                }
                changes = true;
            }
            Stmt::Let(_, Expr::Prim(prim, ref args)) if prim.compares() => {
                for &side in args.iter().filter(|&&side| b.ty(side).is_int() && !b.form(side).is_exact) {
                    if !seen.contains(&side) && b.form(side).value.has(repeated.index) {
                        copier.refine(side, plainly_widened);
                        changes = true;
                    }
                }
            }
            _ => {}
        }
    }
    if changes { copier.whole(b, &repeated) } else { repeated }
}

/// What says that a variable's polynomial fits its type.
fn fits(b: &Builder, var: Var) -> Option<[Poly; 2]> {
    let ((low, high), form) = (b.ty(var).limits(), b.form(var));
    (!form.is_exact).then(|| [form.value.offset(-low), form.value.scaled(-1).offset(high)])
}

fn widened(b: &mut Builder, var: Var) -> Var {
    match fits(b, var).is_some_and(|goals| b.assume(&goals)) {
        true => b.affine(b.form(var).value.clone(), b.ty(var), true),
        false => var,
    }
}

/// `(unsigned)x < n` is meant to wrap, so a compared value is widened only by proof.
fn plainly_widened(b: &mut Builder, var: Var) -> Var {
    if fits(b, var).is_some_and(|goals| goals.iter().all(|goal| b.proves(goal))) { widened(b, var) } else { var }
}

fn passed(b: &mut Builder, holds: Var) -> Var {
    let is_told = |&(test, _): &(Var, bool)| match b.expr(test) {
        Some(Expr::Prim(Prim::And, _)) => true,
        _ => b.comparison(test).is_some() && b.implied(test, true).len() == 1,
    };
    let is_affine: bool = b.consequences(holds, true).iter().all(is_told);
    if is_affine && b.assume(&b.implied(holds, true)) { b.truth(true) } else { holds }
}
