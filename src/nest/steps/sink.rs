//! Store sinking: the conditional stores to one element become one, at the end of the iteration. Vectors without mask
//! registers pay dearly for each.
//!
//! ```text
//! if c: a[i] = x;  if d: a[i] = y        if c or d: a[i] = d ? y : x
//! ```
//!
//! Legal if no other access of the same iteration can touch that element. It is stored just where it was before.

use crate::ir::Scalar;
use crate::nest::depend::{ACCESS_LIMIT, Touch, touches};
use crate::nest::{Access, Block, Branch, Builder, Copier, Expr, If, Loop, Stmt};
use crate::schedule::loops::Var;

/// Whether an iteration has stored to the element so far, and what.
type Pending = [Var; 2];

fn is_same(a: &Access, b: &Access) -> bool {
    (a.array, &a.flat) == (b.array, &b.flat)
}

/// An innermost loop with such stores joined, if it has any.
pub(crate) fn sink_stores(b: &mut Builder, repeated: &Loop) -> Option<Loop> {
    let all: Vec<Touch> = Some(touches(repeated)).filter(|all| all.len() <= ACCESS_LIMIT)?;
    (repeated.test.is_none() && !repeated.has_others()).then_some(())?;
    let is_joined = |&(at, x): &(usize, &Touch)| {
        let mut stores = (0..all.len()).filter(|&other| all[other].writes && is_same(all[other].access, x.access));
        let is_at_hand = |atom: Var| atom == repeated.index || b.in_scope(atom);
        stores.next() == Some(at)
            && stores.any(|other| !all[other].is_direct())
            && x.access.subscripts().iter().chain([&x.access.flat]).all(|it| it.atoms().all(is_at_hand))
            && all.iter().all(|y| is_same(x.access, y.access) || b.are_distinct(x.access, y.access))
    };
    let elements: Vec<&Touch> = all.iter().enumerate().filter(is_joined).map(|(_, x)| x).collect();
    elements.first()?;
    let mut template: Loop = repeated.clone();
    for x in elements {
        let none: Pending = [b.truth(false), b.zero(b.ty(x.value))];
        let [cond, value]: Pending = defer(b, &mut template.body, x.access, none);
        let store: Block = Block { stmts: vec![Stmt::Store(x.access.clone(), value)], yields: Vec::new() };
        let branch: If = If { cond, arms: [store, Block::default()], results: Vec::new(), kind: Branch::Program };
        template.body.stmts.push(Stmt::If(Box::new(branch)));
    }
    Some(Copier::default().whole(b, &template).by("sink"))
}

/// Takes the stores to an element out of a block, and gives what is pending after it.
fn defer(b: &mut Builder, block: &mut Block, element: &Access, mut pending: Pending) -> Pending {
    for stmt in std::mem::take(&mut block.stmts) {
        match stmt {
            Stmt::Store(access, value) if is_same(&access, element) => pending = [b.truth(true), value],
            Stmt::Load(var, access) if is_same(&access, element) => {
                let old: Var = b.fresh_like(var);
                block
                    .stmts
                    .extend([Stmt::Load(old, access), Stmt::Let(var, Expr::Select([pending[0], pending[1], old]))]);
            }
            Stmt::If(mut branch) => {
                let after: [Pending; 2] = branch.arms.each_mut().map(|arm| defer(b, arm, element, pending));
                if after != [pending; 2] {
                    branch.arms.iter_mut().zip(after).for_each(|(arm, own)| arm.yields.extend(own));
                    pending = [b.fresh(Scalar::Bool), b.fresh_like(pending[1])];
                    branch.results.extend(pending);
                }
                block.stmts.push(Stmt::If(branch));
            }
            _ => block.stmts.push(stmt),
        }
    }
    pending
}
