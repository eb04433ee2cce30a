//! Finds the vector loops whose first and last vectors may overlap their neighbours, and so need no mask.

use super::loops::{Block, Procedure, Stmt};
use super::memory::{Classes, Effects};

/// Sets `is_repeatable` wherever it holds.
pub(super) fn mark(procedure: &mut Procedure) {
    let classes: Classes = Classes::of(procedure);
    let mut pending: Vec<&mut Block> = vec![&mut procedure.body];
    while let Some(block) = pending.pop() {
        for stmt in &mut block.stmts {
            if !matches!(stmt, Stmt::Loop(repeated) if repeated.vector.is_some()) {
                pending.extend(stmt.blocks_mut());
                continue;
            }
            let Effects { reads, writes, calls, .. } = classes.effects(stmt);
            if let Stmt::Loop(repeated) = stmt {
                repeated.is_repeatable = repeated.carried.is_empty() && !calls && reads.is_disjoint(&writes);
            }
        }
    }
}
