//! Who owns each buffer, and when it is freed or written over.
//!
//! A buffer belongs to one region at a time. It is dead once no later step of that region uses a value that points
//! into it. A dead buffer is freed, unless the step that used it last takes it over: to update it in place, to carry
//! it through a loop, or to yield it.

use super::arrays::View;
use super::independence::keep_in_order;
use super::{Emitter, Shared, Value};
use crate::cover::Action;
use crate::ir::{Op, Prim, Scalar};
use crate::schedule::code::Scope;
use crate::schedule::loops::{Block, Stmt, Var};

pub(super) type BufferId = usize;

pub(super) struct Buffer {
    pub pointer: Var,
    pub elem: Scalar,
    /// Whether it is known to come from an `Alloc`, and so is no argument.
    pub is_allocated: bool,
    /// Whether a loop carries or gives it. Its pointer is then never null.
    pub is_carried: bool,
    /// Where to read its old elements while it is being overwritten.
    pub snapshot: Option<Var>,
}

impl Shared<'_> {
    pub fn buffer(&mut self, pointer: Var, elem: Scalar) -> BufferId {
        self.buffers.push(Buffer { pointer, elem, is_allocated: false, is_carried: false, snapshot: None });
        self.buffers.len() - 1
    }

    /// Where a loop starts with a buffer of the size that each iteration yields, all that it carries has that size.
    pub fn carry_sizes(&mut self, sources: [&Value; 2], carried: [&Value; 2]) {
        let pointers = |value: &Value| -> Vec<Var> {
            value.buffers().iter().map(|&buffer| self.buffers[buffer].pointer).collect()
        };
        let ([first, next], carried) = (sources.map(pointers), carried.map(pointers));
        for (k, (first, next)) in first.iter().zip(&next).enumerate() {
            if let Some(&size) = self.sizes.get(first).filter(|&size| self.sizes.get(next) == Some(size)) {
                self.sizes.extend(carried.iter().map(|pointers| (pointers[k], size)));
            }
        }
    }

    /// Frees a buffer, unless it turns out to be an argument that an output overwrites.
    pub fn free(&mut self, buffer: BufferId) {
        let &Buffer { pointer, is_allocated, .. } = &self.buffers[buffer];
        let lent: Vec<Var> = if is_allocated { Vec::new() } else { self.lent.clone() };
        let tests: Vec<Var> = lent.into_iter().map(|lent| self.code.prim(Prim::Eq, &[pointer, lent])).collect();
        let (is_lent, null) = (self.code.any(&tests), self.code.null());
        let pointer: Var = self.code.select(is_lent, null, pointer);
        if pointer != null {
            self.code.push(Stmt::Free(pointer));
            self.barriers += 1;
        }
    }

    /// Does `action` if `cond` holds, and gives what it yields or else `otherwise`. What is done only after a
    /// test at run time is seldom done, and not worth compiling again for threads.
    pub fn when(&mut self, cond: Var, otherwise: Vec<Var>, action: impl FnOnce(&mut Self) -> Vec<Var>) -> Vec<Var> {
        if let Some(known) = self.code.constant(cond) {
            return if known.is_true() { action(self) } else { otherwise };
        }
        self.code.enter(Scope::Arm(None));
        let yields: Vec<Var> = action(self);
        let mut then: Block = self.code.close(yields);
        keep_in_order(&mut then);
        self.code.branch(cond, then, Block { stmts: Vec::new(), yields: otherwise }, false)
    }

    /// Puts each output where the caller expects it: in the argument that it overwrites, or in no argument at all.
    pub fn deliver(&mut self, outputs: Vec<Value>, targets: &[Option<View>]) -> Vec<Var> {
        let outputs: Vec<Value> =
            outputs.into_iter().zip(targets).map(|(output, target)| self.evacuate(output, target.as_ref())).collect();
        let mut yields: Vec<Var> = Vec::new();
        for (output, target) in outputs.into_iter().zip(targets) {
            let Some(target) = target else {
                yields.extend(self.flatten(&output));
                continue;
            };
            let pointers: [Var; 2] = [output.array(), target].map(|view| self.buffers[view.buffer].pointer);
            let is_elsewhere: Var = match self.buffers[output.array().buffer].is_allocated {
                true => self.code.truth(true),
                false => self.code.prim(Prim::Ne, &pointers),
            };
            self.when(is_elsewhere, Vec::new(), |shared| {
                shared.copy(output.array(), target);
                shared.code.push(Stmt::Free(pointers[0]));
                Vec::new()
            });
            yields.extend(self.flatten(&Value::Array(target.clone())));
        }
        yields
    }

    /// Copies an output that lies in an argument other than its target.
    fn evacuate(&mut self, output: Value, target: Option<&View>) -> Value {
        let Value::Array(view) = &output else { return output };
        let (&Buffer { pointer, elem, is_allocated, .. }, own) =
            (&self.buffers[view.buffer], target.map(|view| self.buffers[view.buffer].pointer));
        let others: Vec<Var> = self
            .lent
            .iter()
            .copied()
            .filter(|&lent| !is_allocated && Some(lent) != own && Some(pointer) != own)
            .collect();
        let tests: Vec<Var> = others.into_iter().map(|lent| self.code.prim(Prim::Eq, &[pointer, lent])).collect();
        let is_misplaced: Var = self.code.any(&tests);
        let moved: Vec<Var> = self.when(is_misplaced, vec![pointer], |shared| {
            let copy: View = shared.duplicate(view);
            vec![shared.buffers[copy.buffer].pointer]
        });
        Value::Array(View::whole(self.buffer(moved[0], elem), view.extents.clone()))
    }
}

impl Emitter<'_, '_> {
    /// Records the value of a step.
    pub(super) fn set(&mut self, step: usize, value: Value) {
        for buffer in value.buffers() {
            self.holders.entry(buffer).or_default().push(step);
        }
        self.values[step] = Some(value);
    }

    /// An argument must count as held before the step that names it has been reached.
    pub(super) fn hold_params(&mut self) {
        for (at, step) in self.cover.steps.iter().enumerate() {
            if let Action::Op(Op::Param(position, _)) = step.action {
                self.set(at, self.params[position as usize].clone());
            }
        }
    }

    /// Makes the present region the owner of a new value's buffers.
    pub(super) fn own(&mut self, value: Value) -> Value {
        self.frame().owned.extend(value.buffers());
        value
    }

    /// Whether a step of `region` after `position` uses the buffer, or a procedure may.
    pub(super) fn is_used(&self, buffer: BufferId, region: usize, position: usize) -> bool {
        let last_use = &self.placement.regions[region].last_use;
        let mut holders = self.holders.get(&buffer).into_iter().flatten();
        self.pinned.contains(&buffer) || holders.any(|holder| last_use.get(holder).is_some_and(|&last| last > position))
    }

    /// Gives up the buffers of the present region that no later step uses.
    pub(super) fn hand_over(&mut self) -> Vec<BufferId> {
        let (region, position) = (self.frame().region, self.frame().position);
        let (live, dead) = std::mem::take(&mut self.frame().owned)
            .into_iter()
            .partition(|&buffer| self.is_used(buffer, region, position));
        self.frame().owned = live;
        dead
    }

    pub(super) fn release(&mut self) {
        self.hand_over().into_iter().for_each(|buffer| self.shared.free(buffer));
    }

    /// Takes over the buffer of a whole array, if the present region owns it and no later step uses it.
    pub(super) fn steal(&mut self, view: &View) -> bool {
        let (region, position) = (self.frame().region, self.frame().position);
        let owned: Option<usize> = self.frame().owned.iter().position(|&buffer| buffer == view.buffer);
        let owned: Option<usize> = owned.filter(|_| view.is_whole() && !self.is_used(view.buffer, region, position));
        owned.map(|at| self.frame().owned.remove(at)).is_some()
    }

    /// `value` in buffers that belong to nobody else. Those that the region `reader` uses are not taken over.
    pub(super) fn take(&mut self, value: Value, reader: Option<usize>) -> Value {
        match value {
            Value::Tuple(fields) => Value::Tuple(fields.into_iter().map(|field| self.take(field, reader)).collect()),
            Value::Array(view)
                if reader.is_some_and(|reader| self.is_used(view.buffer, reader, 0)) || !self.steal(&view) =>
            {
                Value::Array(self.shared.duplicate_live(&view))
            }
            _ => value,
        }
    }

    pub(super) fn take_step(&mut self, step: usize) -> Value {
        let value: Value = self.value(step);
        self.take(value, None)
    }
}
