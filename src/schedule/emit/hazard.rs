//! Updates in place. The new elements are computed from the old array, so a read that could see a write must go to
//! a copy. Where only run time can tell whether one could, it is tested there.

use super::arrays::{Access, View};
use super::buffers::BufferId;
use super::{Emitter, Shared, Value};
use crate::schedule::Copies;
use crate::schedule::code::{Code, Reference, Scope};
use crate::schedule::loops::{Address, Block, Expr, POINTER, Stmt, Var};

/// Past this many pairs of a read and a write, a copy is cheaper than the test.
const PAIR_LIMIT: usize = 400;
/// The most rows that are copied to save copying their array.
const ROW_LIMIT: usize = 4;

impl Emitter<'_, '_> {
    /// `base` after the step `change` has written to it.
    pub(super) fn overwrite(&mut self, base: usize, change: usize) -> Value {
        let old: View = self.view(base);
        self.detach_rows(&old);
        if !self.steal(&old) {
            let new: View = self.shared.duplicate_live(&old);
            self.act(change, &new);
            return self.own(Value::Array(new));
        }
        let (pointer, elem) = (self.shared.buffers[old.buffer].pointer, self.shared.buffers[old.buffer].elem);
        let new: View = View { buffer: self.shared.buffer(pointer, elem), ..old.clone() };
        self.shared.buffers[new.buffer].is_allocated = self.shared.buffers[old.buffer].is_allocated;
        let start: usize = self.shared.accesses.len();
        self.code().enter(Scope::Inline);
        let snapshot: Var = self.code().fresh(POINTER);
        self.shared.buffers[old.buffer].snapshot = Some(snapshot);
        self.act(change, &new);
        self.shared.buffers[old.buffer].snapshot = None;
        let changes: Block = self.code().close(Vec::new());

        let clashes: Var = self.shared.clashes(start, old.buffer, new.buffer);
        let null: Var = self.code().null();
        let copy: Var = self.shared.when(clashes, vec![null], |shared| {
            shared.note_copy(&old, Copies::Seldom);
            let copy: View = shared.duplicate(&old);
            vec![shared.buffers[copy.buffer].pointer]
        })[0];
        let source: Var = self.code().select(clashes, copy, pointer);
        self.code().push(Stmt::Let(snapshot, Expr::Pointer(Address { base: source, index: None, offset: 0 }, elem)));
        changes.stmts.into_iter().for_each(|stmt| self.code().push(stmt));
        if copy != null {
            self.shared.when(clashes, Vec::new(), |shared| {
                shared.code.push(Stmt::Free(copy));
                Vec::new()
            });
        }
        self.own(Value::Array(new))
    }
}

impl Emitter<'_, '_> {
    /// If only some of its rows keep an array from being overwritten, as in a swap, they get buffers of their own.
    fn detach_rows(&mut self, old: &View) {
        let (region, position) = (&self.placement.regions[self.frame().region], self.frame().position);
        let is_used = |holder: &usize| region.last_use.get(holder).is_some_and(|&last| last > position);
        let mut holders: Vec<usize> =
            self.holders.get(&old.buffer).into_iter().flatten().copied().filter(is_used).collect();
        holders.dedup();
        let is_row = |&holder: &usize| {
            matches!(&self.values[holder], Some(Value::Array(view)) if view.own.is_empty() && !view.path.is_empty())
                && region.steps.iter().any(|placed| placed.step == holder)
        };
        if holders.len() > ROW_LIMIT
            || !holders.iter().all(is_row)
            || !old.is_whole()
            || !self.frame().owned.contains(&old.buffer)
        {
            return;
        }
        for holder in holders {
            let row: View = self.view(holder);
            let copy: View = self.shared.duplicate(&row);
            self.holders.entry(old.buffer).or_default().retain(|&other| other != holder);
            let copy: Value = self.own(Value::Array(copy));
            self.set(holder, copy);
        }
    }
}

impl Shared<'_> {
    /// Whether, among the accesses from `start` on, a read of `old` could meet a write to `new`, other than one that
    /// follows it in the same iteration. Where none does, reads put no order on the iterations.
    fn clashes<'a>(&'a mut self, start: usize, old: BufferId, new: BufferId) -> Var {
        let of =
            |buffer: BufferId, writes: bool| {
                self.accesses.iter().enumerate().skip(start).filter(move |(_, access)| {
                    access.buffer == buffer && access.writes == writes && !access.is_repeated
                })
            };
        let code: &mut Code = &mut self.code;
        if of(old, false).count() * of(new, true).count() > PAIR_LIMIT {
            return code.truth(true);
        }
        let mut place = |(at, access): (usize, &'a Access)| (at, access, access.reference(code));
        let [reads, writes]: [Vec<(usize, &Access, Reference)>; 2] =
            [of(old, false), of(new, true)].map(|accesses| accesses.map(&mut place).collect());
        let mut clashes: Var = code.truth(false);
        for ((read_at, read, from), (write_at, write, to)) in
            reads.iter().flat_map(|read| writes.iter().map(move |write| (read, write)))
        {
            let excludes = |&(test, taken): &(Var, bool)| code.in_sight(test) && write.arms.contains(&(test, !taken));
            if code.int(clashes) != Some(1) && !read.arms.iter().any(excludes) {
                let in_order: bool = read_at < write_at && read.nest.is_some() && write.nest.is_some();
                let meets: Var = code.meeting_test([from, to], in_order);
                clashes = code.any(&[clashes, meets]);
            }
        }
        clashes
    }
}
