//! Finds the loops that store only some of their elements, one after another.
//!
//! A filter carries a count. Its body ends with a branch that stores at that position and adds 1, or else does nothing.
//! Its iterations may run in lanes, if each lane is given the count that it would have had.

use rustc_hash::FxHashSet;

use super::loops::{Block, Expr, If, Loop, Procedure, Stmt, Var};
use super::memory::{Classes, Effects};
use crate::ir::{Const, Prim, Scalar};

/// The most statements of a filter, before its branch and in it.
const SIZE_LIMIT: usize = 200;

/// Sets `is_filter` wherever it holds, and tells whether it does anywhere. Vectors of 32 bytes have no masked store of elements below 32 bits.
pub(super) fn mark(procedure: &mut Procedure, vector_bytes: usize) -> bool {
    let mut has_any: bool = false;
    let least_bytes: usize = if vector_bytes >= 64 { 1 } else { 4 };
    let (classes, mut ones): (Classes, FxHashSet<Var>) = (Classes::of(procedure), FxHashSet::default());
    let mut pending: Vec<&mut Block> = vec![&mut procedure.body];
    while let Some(block) = pending.pop() {
        for stmt in &mut block.stmts {
            match stmt {
                Stmt::Let(var, Expr::Const(value)) if *value == Const::int(value.ty, 1) => _ = ones.insert(*var),
                Stmt::Loop(repeated) if repeated.vector.is_some() => continue,
                Stmt::Loop(repeated) if has_form(repeated, &procedure.types, &ones, least_bytes).is_some() => {
                    let is_apart: bool = is_apart(stmt, &classes);
                    if let Stmt::Loop(repeated) = stmt {
                        repeated.is_filter = is_apart;
                        has_any |= is_apart;
                    }
                }
                _ => {}
            }
            pending.extend(stmt.blocks_mut());
        }
    }
    has_any
}

/// Whether a filter reads nothing that it writes, and has one store for each array.
fn is_apart(filter: &Stmt, classes: &Classes) -> bool {
    let effects: Effects = classes.effects(filter);
    let arms = filter.blocks().into_iter().flat_map(|body| &body.stmts).flat_map(Stmt::blocks);
    let stores: usize = arms.flat_map(|arm| &arm.stmts).filter(|stmt| matches!(stmt, Stmt::Store(..))).count();
    effects.reads.is_disjoint(&effects.writes) && stores == effects.writes.len()
}

/// Whether a statement only computes, reads or checks, in one of its arms if it has any.
fn is_quiet(stmt: &Stmt) -> bool {
    let is_straight = |stmt: &Stmt| matches!(stmt, Stmt::Let(..) | Stmt::Load(..) | Stmt::Check { .. });
    is_straight(stmt)
        || (matches!(stmt, Stmt::If(_)) && stmt.blocks().iter().all(|arm| arm.stmts.iter().all(is_straight)))
}

fn has_form(repeated: &Loop, types: &[Scalar], ones: &FxHashSet<Var>, least_bytes: usize) -> Option<()> {
    let ([carried], Some((Stmt::If(branch), before))) = (&repeated.carried[..], repeated.body.stmts.split_last())
    else {
        return None;
    };
    let (count, If { cond, then, otherwise, results, .. }): (Var, &If) = (carried.var, branch);
    let ignores_count = |stmt: &Stmt| {
        let arms = stmt.blocks().into_iter();
        let inner = arms.flat_map(|arm| arm.stmts.iter().flat_map(Stmt::operands).chain(arm.yields.iter().copied()));
        inner.chain(stmt.operands()).all(|var| var != count)
    };
    let is_plain: bool = repeated.step == 1 && repeated.test.is_none() && before.len() + then.stmts.len() <= SIZE_LIMIT;
    let counts: bool = matches!(types[count.0 as usize], Scalar::I32 | Scalar::I64 | Scalar::U64)
        && *results == repeated.body.yields
        && otherwise.stmts.is_empty()
        && otherwise.yields == [count];
    (is_plain && counts && *cond != count && before.iter().all(|stmt| is_quiet(stmt) && ignores_count(stmt)))
        .then_some(())?;
    let inside: FxHashSet<Var> = before.iter().chain(&then.stmts).flat_map(Stmt::results).collect();
    let (mut positions, mut adds_one): (Vec<Var>, bool) = (vec![count], false);
    for stmt in &then.stmts {
        match *stmt {
            Stmt::Let(var, Expr::Convert(from)) if from == count && types[var.0 as usize] == Scalar::I64 => {
                positions.push(var);
            }
            Stmt::Let(var, Expr::Prim(Prim::Add, ref args)) if then.yields == [var] => {
                adds_one = args.contains(&count) && args.iter().any(|arg| ones.contains(arg));
            }
            Stmt::Store(address, value) => {
                let is_fixed: bool = !inside.contains(&address.base) && address.base != count;
                let is_wide: bool = types[value.0 as usize].bytes() >= least_bytes;
                (is_fixed && is_wide && positions.contains(&address.index?)).then_some(())?;
            }
            _ => is_quiet(stmt).then_some(())?,
        }
    }
    adds_one.then_some(())
}
