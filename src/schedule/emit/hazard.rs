//! Updates in place. The new elements are computed from the old array, so a read that could see a write must go to
//! a copy. Where only run time can tell whether one could, it is tested there.

use super::arrays::{Access, View};
use super::buffers::BufferId;
use super::{Emitter, Shared, Value};
use crate::ir::Prim;
use crate::schedule::Copies;
use crate::schedule::code::{Code, Scope};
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
    /// Whether, among the accesses from `start` on, a read of `old` could come after a write to its place in `new`.
    fn clashes(&mut self, start: usize, old: BufferId, new: BufferId) -> Var {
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
        let around: usize = code.nest().len();
        let mut safe: Vec<Var> = Vec::new();
        for (read_at, read) in of(old, false) {
            for (write_at, write) in of(new, true) {
                if read.arms.iter().any(|&(test, taken)| code.in_sight(test) && write.arms.contains(&(test, !taken))) {
                    continue;
                }
                let in_order: Var =
                    if read_at < write_at { reads_first(code, read, write, around) } else { code.truth(false) };
                let apart: Var = if code.int(in_order) == Some(1) { in_order } else { never_meet(code, read, write) };
                safe.push(code.any(&[in_order, apart]));
            }
        }
        let safe: Var = code.all(&safe);
        code.prim(Prim::Not, &[safe])
    }
}

/// Whether two accesses are apart on some axis.
fn never_meet(code: &mut Code, read: &Access, write: &Access) -> Var {
    let mut tests: Vec<Var> = Vec::new();
    for (&a, &b) in read.path.iter().zip(&write.path) {
        if let Some(((read_from, read_to), (write_from, write_to))) = code.hull(a).zip(code.hull(b)) {
            tests.extend([code.is_before(read_to, write_from), code.is_before(write_to, read_from)]);
        }
    }
    code.any(&tests)
}

/// For a read that comes first in the loops that both are in: whether they can meet only within one iteration.
fn reads_first(code: &mut Code, read: &Access, write: &Access, around: usize) -> Var {
    let Some((read_nest, write_nest)) = read.nest.as_ref().zip(write.nest.as_ref()) else { return code.truth(false) };
    let mut common: Vec<Var> =
        read_nest.iter().zip(write_nest).skip(around).take_while(|(a, b)| a == b).map(|(&index, _)| index).collect();
    let shared: Vec<Var> =
        read.path.iter().zip(&write.path).filter(|(a, b)| a == b).map(|(&position, _)| position).collect();
    let outermost_first: Var = tells_apart(code, &shared, &common);
    common.reverse();
    let innermost_first: Var = tells_apart(code, &shared, &common);
    code.any(&[outermost_first, innermost_first])
}

/// Whether `positions` differ for all values of `indices`: each index in turn moves one of them further than all the
/// later ones together can.
fn tells_apart(code: &mut Code, positions: &[Var], indices: &[Var]) -> Var {
    let mut told: Vec<Var> = Vec::new();
    for (k, &index) in indices.iter().enumerate() {
        let tests: Vec<Var> =
            positions.iter().filter_map(|&position| outruns(code, position, index, &indices[k + 1..])).collect();
        told.push(code.any(&tests));
    }
    code.all(&told)
}

fn outruns(code: &mut Code, position: Var, index: Var, others: &[Var]) -> Option<Var> {
    let speed = |code: &mut Code, index: Var| {
        let slope: Var = code.slope(position, index).filter(|&slope| code.in_sight(slope))?;
        Some(code.prim(Prim::Abs, &[slope]))
    };
    let mut reach: Var = code.number(0);
    for &other in others {
        let speed: Var = speed(code, other)?;
        if code.int(speed) != Some(0) {
            let (from, to) = code.hull(other)?;
            let width: Var = code.prim(Prim::Sub, &[to, from]);
            let distance: Var = code.prim(Prim::Mul, &[width, speed]);
            reach = code.prim(Prim::Add, &[reach, distance]);
        }
    }
    let speed: Var = speed(code, index)?;
    let jump: Var = code.with(Prim::Mul, speed, code.range(index).step);
    Some(code.prim(Prim::Gt, &[jump, reach]))
}
