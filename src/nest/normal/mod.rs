//! Removes the spelling of loops, so that no later decision depends on it.
//!
//! ```text
//! p = a; do *p++ = 0; while (--n);        for i in 0..n: a[i] = 0
//! ```
//!
//! What this takes for granted, such as that an unsigned counter does not wrap, is tested before the outermost loop
//! that can tell. Where the test fails, that loop runs as it was written.

mod arrays;
mod count;
mod induction;
mod ranges;

pub(crate) use induction::{going_on, substitute};

use super::steps::{hoist_atoms, reroll};
use super::{Block, Branch, Builder, Copier, Loop, prune};
use crate::schedule::loops::Var;

/// A loop with more loops than this inside one another, or with more statements, is left as it is. Those in it are not.
const DEPTH_LIMIT: usize = 10;
const SIZE_LIMIT: usize = 6_000;

/// A copy of a closed block with its loops in normal form.
pub(crate) fn normalized(b: &mut Builder, block: &Block) -> Block {
    let block: Block = rewritten(b, block, normalize);
    match arrays::replace_by_scalars(b, &block) {
        Some(block) => rewritten(b, &block, normalize),
        None => block,
    }
}

/// A copy of a closed block, with a step taken on each outermost loop. All that it needs is inside it.
pub(crate) fn rewritten(b: &mut Builder, block: &Block, mut step: impl FnMut(&mut Builder, Loop) -> Vec<Var>) -> Block {
    let yields: Vec<Var> = Copier::default().block_with(b, block, &mut step);
    let mut block: Block = b.finish(yields);
    prune(&mut block);
    block
}

/// Whether a nest is small enough for steps that copy it several times.
pub(crate) fn is_manageable(repeated: &Loop) -> bool {
    let depth = |inner: &Loop| 1 + inner.inner_loops().take(SIZE_LIMIT).count();
    fn height(repeated: &Loop, left: usize) -> bool {
        left > 0 && repeated.blocks().all(|block| outermost(block).into_iter().all(|inner| height(inner, left - 1)))
    }
    repeated.all().nth(SIZE_LIMIT).is_none() && (depth(repeated) <= DEPTH_LIMIT || height(repeated, DEPTH_LIMIT))
}

/// The loops of a block that are in no other.
pub(crate) fn outermost(block: &Block) -> Vec<&Loop> {
    let loops = block.stmts.iter().map(|stmt| match stmt.as_loop() {
        Some(repeated) => vec![repeated],
        None => stmt.blocks().into_iter().flat_map(outermost).collect(),
    });
    loops.flatten().collect()
}

fn normalize(b: &mut Builder, repeated: Loop) -> Vec<Var> {
    if !is_manageable(&repeated) {
        let copy: Loop = Copier::default().whole_with(b, &repeated, &mut normalize);
        return b.add(copy);
    }
    let finish = |b: &mut Builder, repeated: Loop| {
        let repeated: Loop = ranges::assume_in_range(b, repeated);
        let plainer: Option<Loop> = reroll(b, &repeated);
        b.add(plainer.unwrap_or(repeated))
    };
    let simplify = |b: &mut Builder, repeated: Loop, then: super::copy::Step| {
        let repeated: Loop = hoist_atoms(b, repeated);
        induction::substitute(b, repeated, then)
    };
    // The loop is counted first, so that those inside know its range. They may in turn show more of its inductions.
    let inside = |b: &mut Builder, repeated: Loop| {
        let copy: Loop = Copier::default().whole_with(b, &repeated, &mut normalize);
        simplify(b, copy, &mut { finish })
    };
    let as_written = |b: &mut Builder| {
        let copy: Loop = Copier::default().whole(b, &repeated);
        b.add(copy)
    };
    b.version(Branch::InRange, |b| simplify(b, repeated.clone(), &mut { inside }), as_written)
}
