//! Finds the loops whose iterations may run in any order.
//!
//! Only stores need a look. What a loop reads is either never written in it, or is the array that it updates, and
//! [`super::hazard`] sends every read that could meet another iteration's write to a copy.

use indexmap::IndexSet;

use super::Shared;
use super::arrays::{Access, View};
use super::vector::Mark;
use crate::ir::{Prim, Type};
use crate::schedule::code::{Code, Reference};
use crate::schedule::loops::{Block, Buckets, Loop, Stmt};

/// Past this many pairs of accesses, they are taken to meet.
const PAIR_LIMIT: usize = 10_000;

impl Shared<'_> {
    /// Marks a closed loop that writes to `target`, if its iterations meet nowhere or only in buckets. `apart` says
    /// that they are known to store to different places.
    pub fn find_independence(&mut self, repeated: &mut Loop, start: Mark, target: &View, apart: bool) {
        let (pointer, elem) = (self.buffers[target.buffer].pointer, self.buffers[target.buffer].elem);
        let accesses: &[Access] = &self.accesses[start.accesses..];
        // Any other buffer that the loop writes belongs to one iteration.
        let stores: Vec<&Access> =
            accesses.iter().filter(|access| access.writes && access.buffer == target.buffer).collect();
        let bucket: Option<Prim> = stores.first().and_then(|store| store.bucket).filter(|&prim| {
            let mut touches = accesses.iter().filter(|access| access.pointer == pointer);
            prim.reorders(Type::Scalar(elem), self.setting.math) && touches.all(|access| access.bucket == Some(prim))
        });
        repeated.independent = apart || (!stores.is_empty() && keep_in_step(&mut self.code, [&stores; 2], 0));
        if let Some(prim) = bucket.filter(|_| !repeated.independent) {
            repeated.buckets.push(Buckets { pointer, elem, extents: target.extents.to_vec(), prim });
        }
    }
}

/// Whether no access of one list conflicts with one of the other, but in one iteration of their closed loops at `level`.
/// Different pointers are taken to overlap.
pub(in crate::schedule) fn keep_in_step(code: &mut Code, lists: [&[&Access]; 2], level: usize) -> bool {
    let all = || lists.into_iter().flatten();
    if !all().all(|access| access.nest.is_some() && all().take(1).all(|first| first.pointer == access.pointer)) {
        return false;
    }
    let [ours, theirs]: [IndexSet<(Reference, bool)>; 2] =
        lists.map(|list| list.iter().map(|access| (access.reference(code), access.writes)).collect());
    let mut conflicts = ours.iter().flat_map(|x| theirs.iter().filter(|y| x.1 || y.1).map(move |y| [&x.0, &y.0]));
    ours.len() * theirs.len() <= PAIR_LIMIT && conflicts.all(|ends| !code.meet_across(ends, level))
}

/// Takes the mark away from the loops in a block.
pub(super) fn keep_in_order(block: &mut Block) {
    for stmt in &mut block.stmts {
        if let Stmt::Loop(inner) = stmt {
            inner.independent = false;
        }
        stmt.blocks_mut().into_iter().for_each(keep_in_order);
    }
}
