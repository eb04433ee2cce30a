//! Finds the loops whose iterations may run in any order.
//!
//! Only stores need a look. What a loop reads is either never written in it, or is the array that it updates, and
//! [`super::hazard`] sends every read that could meet another iteration's write to a copy.

use super::Shared;
use super::arrays::{Access, View};
use super::vector::Mark;
use crate::ir::{Prim, Type};
use crate::schedule::loops::{Block, Buckets, Loop, Stmt, Var};

/// The steepest slope that is trusted not to wrap a position round to where it was.
const SLOPE_LIMIT: u64 = 1 << 20;

impl Shared<'_> {
    /// Marks a closed loop that writes to `target`, if its iterations meet nowhere or only in buckets. `apart` says
    /// that they are known to store to different places.
    pub fn find_independence(&mut self, repeated: &mut Loop, start: Mark, target: &View, apart: bool) {
        let (pointer, elem) = (self.buffers[target.buffer].pointer, self.buffers[target.buffer].elem);
        let accesses: &[Access] = &self.accesses[start.accesses..];
        // Any other buffer that the loop writes belongs to one iteration.
        let stores: Vec<Access> =
            accesses.iter().filter(|access| access.writes && access.buffer == target.buffer).cloned().collect();
        let bucket: Option<Prim> = stores.first().and_then(|store| store.bucket).filter(|&prim| {
            let mut touches = accesses.iter().filter(|access| self.buffers[access.buffer].pointer == pointer);
            prim.reorders(Type::Scalar(elem), self.setting.math) && touches.all(|access| access.bucket == Some(prim))
        });
        repeated.independent = apart || (0..target.extents.len()).any(|axis| self.are_apart(&stores, axis, repeated));
        if let Some(prim) = bucket.filter(|_| !repeated.independent) {
            repeated.buckets.push(Buckets { pointer, elem, extents: target.extents.to_vec(), prim });
        }
    }

    /// Whether each iteration keeps its stores to positions of its own on this axis.
    fn are_apart(&mut self, stores: &[Access], axis: usize, repeated: &Loop) -> bool {
        let Some(&first) = stores.first().and_then(|store| store.path.get(axis)) else { return false };
        let (mut least, mut most): (i64, i64) = (0, 0);
        for store in stores {
            let Some((&position, nest)) = store.path.get(axis).zip(store.nest.as_ref()) else { return false };
            let mut inner = nest.iter().rev().take_while(|&&index| index != repeated.index);
            match self.code.distance(first, position) {
                Some(gap) if inner.all(|&index| self.known_slope(position, index) == Some(0)) => {
                    (least, most) = (least.min(gap), most.max(gap));
                }
                _ => return false,
            }
        }
        let jump: Option<i64> =
            self.known_slope(first, repeated.index).and_then(|slope| slope.checked_mul(repeated.step));
        jump.is_some_and(|jump| most.abs_diff(least) < jump.unsigned_abs() && jump.unsigned_abs() <= SLOPE_LIMIT)
    }

    fn known_slope(&mut self, position: Var, index: Var) -> Option<i64> {
        self.code.slope(position, index).and_then(|slope| self.code.int(slope))
    }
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
