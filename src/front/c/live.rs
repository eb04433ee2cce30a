//! Drops the assignments that nothing reads, and notes which variables each branch and loop hands on.

use std::collections::BTreeSet;

use crate::ir::plain::{Array, Expr, Plain, Stmt};

pub(super) type Variables = BTreeSet<usize>;

pub(super) fn analyze(plain: &mut Plain) {
    sweep(&mut plain.body, &plain.arrays, &mut plain.result.into_iter().collect());
}

/// The variables that `stmts` assign.
pub(super) fn assigned(stmts: &[Stmt]) -> Variables {
    let mut found: Variables = Variables::new();
    Stmt::walk(stmts, &mut |stmt| {
        if let Stmt::Assign(variable, _) = stmt {
            found.insert(*variable);
        }
    });
    found
}

pub(super) fn read<'e>(exprs: impl IntoIterator<Item = &'e Expr>, live: &mut Variables) {
    for expr in exprs {
        match expr {
            Expr::Variable(variable) => drop(live.insert(*variable)),
            _ => read(expr.operands(), live),
        }
    }
}

/// Turns what is live after `stmts` into what may be live before them, taking every assignment to be needed.
pub(super) fn expose(stmts: &[Stmt], arrays: &[Array], live: &mut Variables) {
    for stmt in stmts.iter().rev() {
        match stmt {
            Stmt::Assign(variable, value) => {
                live.remove(variable);
                read([value], live);
            }
            Stmt::Store(place, value) => read(place.at.iter().chain([value]), live),
            Stmt::If(branch) => {
                let mut other: Variables = live.clone();
                expose(&branch.arms[0], arrays, live);
                expose(&branch.arms[1], arrays, &mut other);
                live.extend(other);
                read([&branch.test], live);
            }
            Stmt::Loop(repeated) => {
                let mut inside: Variables = Variables::new();
                expose(&repeated.body, arrays, &mut inside);
                live.extend(inside);
                read([&repeated.test], live);
            }
            Stmt::Scope(array, body) => {
                expose(body, arrays, live);
                read(arrays[*array].extents.iter().flatten(), live);
            }
            Stmt::Label(_) | Stmt::Goto(_) => {}
        }
    }
}

/// The same, exactly enough to drop what is dead.
fn sweep(stmts: &mut Vec<Stmt>, arrays: &[Array], live: &mut Variables) {
    let mut kept: Vec<Stmt> = Vec::new();
    while let Some(mut stmt) = stmts.pop() {
        match &mut stmt {
            Stmt::Assign(variable, _) if !live.contains(variable) => continue,
            Stmt::If(branch) => {
                let (after, mut other) = (live.clone(), live.clone());
                sweep(&mut branch.arms[0], arrays, live);
                sweep(&mut branch.arms[1], arrays, &mut other);
                if branch.arms.iter().all(Vec::is_empty) {
                    continue;
                }
                let changed: Variables = &assigned(&branch.arms[0]) | &assigned(&branch.arms[1]);
                branch.results = changed.intersection(&after).copied().collect();
                live.extend(other);
                read([&branch.test], live);
            }
            Stmt::Loop(repeated) => {
                let mut head: Variables = Variables::new();
                expose(&repeated.body, arrays, &mut head);
                read([&repeated.test], live);
                head.extend(live.iter());
                sweep(&mut repeated.body, arrays, &mut head);
                let mut inside: Variables = Variables::new();
                expose(&repeated.body, arrays, &mut inside);
                live.extend(inside);
                repeated.carried = assigned(&repeated.body).intersection(live).copied().collect();
            }
            Stmt::Scope(array, body) => {
                sweep(body, arrays, live);
                read(arrays[*array].extents.iter().flatten(), live);
            }
            _ => expose(std::slice::from_ref(&stmt), arrays, live),
        }
        kept.push(stmt);
    }
    kept.reverse();
    *stmts = kept;
}
