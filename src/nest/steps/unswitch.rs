//! Loop unswitching.
//!
//! ```text
//! for i: if c { A } else { B }        if c { for i: A } else { for i: B }
//! ```

use crate::nest::copy::Step;
use crate::nest::{Block, Branch, Builder, Copier, Loop, Stmt};
use crate::schedule::loops::Var;

/// Moves out the invariant test that is deepest in the nest.
pub(crate) fn unswitch(b: &mut Builder, repeated: &Loop, then: Step) -> Option<Vec<Var>> {
    let (_, cond): (usize, Var) = deepest(b, &repeated.body)?;
    Some(b.branch(cond, Branch::Program, |b, _| {
        let copy: Loop = Copier::default().whole(b, repeated);
        then(b, copy.by("unswitch"))
    }))
}

/// An invariant condition, and how many loops of the block are around its branch.
fn deepest(b: &Builder, block: &Block) -> Option<(usize, Var)> {
    let within = |stmt: &Stmt| match stmt {
        Stmt::If(branch) if branch.kind == Branch::Program && b.in_scope(branch.cond) => Some((0, branch.cond)),
        Stmt::If(branch) if branch.kind == Branch::InRange => deepest(b, &branch.arms[0]),
        Stmt::If(branch) => branch.arms.iter().filter_map(|arm| deepest(b, arm)).max(),
        Stmt::Loop(inner) => deepest(b, &inner.body).map(|(depth, cond)| (depth + 1, cond)),
        _ => None,
    };
    block.stmts.iter().filter_map(within).max()
}
