//! Loops, branches, and steps that run under a guard.

use rustc_hash::FxHashMap;
use smallvec::smallvec;

use super::arrays::View;
use super::buffers::BufferId;
use super::{Emitter, Value};
use crate::cover::{Action, Step};
use crate::ir::{Op, Prim, Scalar, Type};
use crate::schedule::code::{Code, Range, Scope};
use crate::schedule::loops::{Block, Carried, Loop, Stmt, Var};
use crate::schedule::place::{Condition, Kind, loop_test};

impl Emitter<'_, '_> {
    /// Enters the loop that a step runs, and gives its index and its range.
    fn enter_loop(&mut self, step: &Step) -> (Var, Range) {
        let about = &self.cover.loops[step.opens.expect("the step runs a loop")];
        let range: Range =
            Range { lo: self.scalar(step.operands[0]), hi: self.scalar(step.operands[1]), step: about.step };
        let index: Var = self.shared.code.enter_loop(range, loop_test(self.cover, step).is_none());
        self.set_index(step, index);
        (index, range)
    }

    fn set_index(&mut self, step: &Step, value: Var) {
        if let Some(index) = step.opens.and_then(|opened| self.cover.loops[opened].index) {
            self.set(index, Value::Scalar(value));
        }
    }

    fn trips(&self, step: &Step) -> f64 {
        step.opens.map_or(1.0, |opened| self.cover.loops[opened].trips)
    }

    /// A `build` or an `each` that writes to `target`.
    pub(super) fn repeat(&mut self, at: usize, target: &View) {
        let (step, [body, _], start) = (&self.cover.steps[at], self.parts(at), self.shared.mark());
        let builds: bool = step.action == Action::Op(Op::Build);
        let iteration = |emitter: &mut Self, index: Var| {
            let part: View = if builds { target.select(emitter.code(), index) } else { target.clone() };
            emitter.region(body, Vec::new(), |emitter| emitter.act(step.operands[2], &part));
        };
        let (lo, hi) = (self.scalar(step.operands[0]), self.scalar(step.operands[1]));
        if self.code().runs_at_most_once(lo, hi) {
            self.set_index(step, lo);
            if self.code().int(lo).zip(self.code().int(hi)).is_some_and(|(lo, hi)| lo < hi) {
                return iteration(self, lo);
            }
            let runs: Var = self.code().prim(Prim::Lt, &[lo, hi]);
            self.code().enter(Scope::Arm(None));
            iteration(self, lo);
            let once: Block = self.code().close(Vec::new());
            self.code().branch(runs, once, Block::default(), false);
            return;
        }
        let (index, range) = self.enter_loop(step);
        iteration(self, index);
        let mut repeated: Loop = Loop::plain(index, range, self.code().close(Vec::new()));
        self.shared.find_independence(&mut repeated, start, target, builds && target.own.is_empty());
        self.shared.finish_loop(repeated, start, builds && target.own.is_empty(), self.trips(step));
    }

    /// A `build` as a view. Its loop is left with nothing to do once its range checks have moved out.
    pub(super) fn strided(&mut self, at: usize) -> Value {
        let (step, [body, _]) = (&self.cover.steps[at], self.parts(at));
        let (index, range) = self.enter_loop(step);
        let mut view: View = self.region(body, Vec::new(), |emitter| emitter.view(step.operands[2]));
        let body: Block = self.code().close(Vec::new());
        self.code().push(Stmt::Loop(Box::new(Loop::plain(index, range, body))));
        view.own.insert(0, index);
        Value::Array(view)
    }

    /// A `reduce` or a `fold`.
    pub(super) fn accumulate(&mut self, at: usize, prim: Prim) -> Var {
        let (step, [body, _], start) = (&self.cover.steps[at], self.parts(at), self.shared.mark());
        let (ty, is_fold) =
            (step.ty.scalar().expect("an accumulator is a scalar"), step.action == Action::Op(Op::Fold(prim)));
        let init: Var = match prim.identity(ty) {
            Some(identity) if !is_fold => self.code().value(identity),
            _ => self.scalar(step.operands[2]),
        };
        let (index, range) = self.enter_loop(step);
        let (var, combine) = (self.code().fresh(ty), &self.cover.steps[step.operands[step.operands.len() - 1]]);
        let next: Var = self.region(body, Vec::new(), |emitter| {
            let values: Vec<Var> = combine.operands.iter().map(|&operand| emitter.scalar(operand)).collect();
            match values[..] {
                [a, b] => emitter.code().compute(Prim::Fma, &[a, b, var]),
                _ => emitter.apply(prim, &[var, values[0]], step),
            }
        });
        let mut repeated: Loop = Loop::plain(index, range, self.code().close(vec![next]));
        let is_free: bool = !is_fold && prim.reorders(step.ty, self.shared.setting.math);
        let result: Var = self.code().fresh(ty);
        repeated.carried.push(Carried { var, init, result, reduction: is_free.then_some(prim) });
        repeated.independent = is_free;
        self.shared.finish_loop(repeated, start, true, self.trips(step));
        result
    }

    /// A `collect`. Its buffer has room for every iteration.
    pub(super) fn collect(&mut self, at: usize) -> Value {
        let (step, [body, kept]) = (&self.cover.steps[at], self.parts(at));
        let (lo, hi) = (self.scalar(step.operands[0]), self.scalar(step.operands[1]));
        let code: &mut Code = self.code();
        let (end, zero) = (code.prim(Prim::Max, &[lo, hi]), code.number(0));
        let span: Var = code.prim(Prim::Sub, &[end, lo]);
        // A span that has wrapped is negative, and is then refused for its size.
        let span: Var = code.with(Prim::And, span, i64::MAX);
        let elem: Scalar = step.ty.elem().expect("a filter gives an array");
        let room: View = self.shared.allocate(elem, smallvec![span], step.site);
        let (index, range) = self.enter_loop(step);
        let var: Var = self.code().fresh(Scalar::I64);
        let next: Vec<Var> = self.region(body, Vec::new(), |emitter| {
            let keeps: Var = emitter.scalar(step.operands[2]);
            emitter.code().enter(Scope::Arm(None));
            emitter.region(kept, Vec::new(), |emitter| {
                let item: Var = emitter.scalar(step.operands[3]);
                emitter.shared.store(&View { path: smallvec![var], ..room.clone() }, item);
            });
            let more: Var = emitter.code().with(Prim::Add, var, 1);
            let then: Block = emitter.code().close(vec![more]);
            emitter.code().branch(keeps, then, Block { stmts: Vec::new(), yields: vec![var] }, true)
        });
        let mut repeated: Loop = Loop::plain(index, range, self.code().close(next));
        let result: Var = self.code().fresh_extent();
        repeated.carried.push(Carried { var, init: zero, result, reduction: None });
        self.code().push(Stmt::Loop(Box::new(repeated)));
        self.own(Value::Array(View { extents: smallvec![result], ..room }))
    }

    /// A `loop`. It owns the arrays that it carries.
    pub(super) fn iterate(&mut self, at: usize) -> Value {
        let (step, [body, after_test]) = (&self.cover.steps[at], self.parts(at));
        let init: Value = self.value(step.operands[2]);
        let (init, start) = (self.take(init, Some(body)), self.shared.mark());
        let (index, range) = self.enter_loop(step);
        let mut vars: Vec<Var> = Vec::new();
        let state: Value = self.shared.fresh(step.ty, &mut vars);
        let carried: Vec<BufferId> = state.buffers();
        carried.iter().for_each(|&buffer| self.shared.buffers[buffer].is_carried = true);
        step.opens
            .and_then(|opened| self.cover.loops[opened].carried)
            .into_iter()
            .for_each(|name| self.set(name, state.clone()));
        let next = |emitter: &mut Self| emitter.take_step(step.operands[4]);
        let (test, next): (Option<Block>, Value) = match loop_test(self.cover, step) {
            None => (None, self.region(body, carried, next)),
            Some(test) => self.region(body, Vec::new(), |emitter| {
                let (goes_on, mut owned) = (emitter.scalar(test), emitter.hand_over());
                let held: Vec<BufferId> = [&owned[..], &emitter.frame().owned].concat();
                let cells: &[usize] = &emitter.placement.regions[body].cells;
                if !held.is_empty() || !cells.is_empty() {
                    let stops: Var = emitter.code().prim(Prim::Not, &[goes_on]);
                    emitter.code().enter(Scope::Arm(None));
                    held.into_iter().for_each(|buffer| emitter.shared.free(buffer));
                    cells.iter().for_each(|&step| emitter.close_cell(step));
                    let leaving: Block = emitter.code().close(Vec::new());
                    emitter.code().branch(stops, leaving, Block::default(), false);
                }
                let test: Block = emitter.code().split_off(vec![goes_on]);
                owned.extend(carried);
                (Some(test), emitter.region(after_test, owned, next))
            }),
        };
        let yields: Vec<Var> = self.shared.flatten(&next);
        let body: Block = self.code().close(yields);
        let mut results: Vec<Var> = Vec::new();
        let result: Value = self.shared.fresh(step.ty, &mut results);
        result.buffers().into_iter().for_each(|buffer| self.shared.buffers[buffer].is_carried = true);
        self.shared.carry_sizes([&init, &next], [&state, &result]);
        let ends = self.shared.flatten(&init).into_iter().zip(results);
        let carried =
            vars.into_iter().zip(ends).map(|(var, (init, result))| Carried { var, init, result, reduction: None });
        let repeated: Loop = Loop { carried: carried.collect(), test, ..Loop::plain(index, range, body) };
        self.shared.finish_sequence(repeated, [&state, &next], start, self.trips(step));
        self.own(result)
    }

    /// An arm that yields the value of `step`, and takes over `owned`.
    fn arm(&mut self, region: usize, owned: Vec<BufferId>, step: usize) -> Block {
        self.code().enter(Scope::Arm(None));
        let value: Value = self.region(region, owned, |emitter| emitter.take_step(step));
        let yields: Vec<Var> = self.shared.flatten(&value);
        self.code().close(yields)
    }

    pub(super) fn branch(&mut self, at: usize) -> Value {
        let (step, regions) = (&self.cover.steps[at], self.parts(at));
        let (cond, dying) = (self.scalar(step.operands[0]), self.hand_over());
        let [then, otherwise] = [0, 1].map(|arm| self.arm(regions[arm], dying.clone(), step.operands[1 + arm]));
        let results: Vec<Var> = self.code().branch(cond, then, otherwise, true);
        let value: Value = self.shared.gather(step.ty, &mut results.into_iter());
        self.own(value)
    }

    /// A step that `inside` computes when `guard` holds. Otherwise nothing looks at its value.
    pub(super) fn guarded(&mut self, at: usize, guard: Option<usize>, inside: usize) -> Value {
        let (step, needed) = (&self.cover.steps[at], self.condition(guard));
        if self.placement.regions[inside].kind == Kind::Once {
            return self.force(at, needed, |emitter| emitter.fill_cell(at, inside));
        }
        let dying: Vec<BufferId> = self.hand_over();
        let mut then: Block = self.arm(inside, dying.clone(), at);
        // A position is the same whether or not its check is made, and as plain arithmetic it can be taken apart.
        let position: Option<Var> = (step.ty == Type::INDEX).then(|| self.code().revive(then.yields[0])).flatten();
        position.into_iter().for_each(|position| then.yields = vec![position]);
        self.code().enter(Scope::Arm(None));
        dying.into_iter().for_each(|buffer| self.shared.free(buffer));
        let zeros: Vec<Var> = position.map_or_else(|| self.shared.zeros(step.ty), |position| vec![position]);
        let otherwise: Block = self.code().close(zeros);
        let results: Vec<Var> = self.code().branch(needed, then, otherwise, false);
        let value: Value = self.shared.gather(step.ty, &mut results.into_iter());
        self.own(value)
    }

    pub(super) fn condition(&mut self, guard: Option<usize>) -> Var {
        let Some(guard) = guard else { return self.code().truth(true) };
        let mut values: FxHashMap<usize, Var> = FxHashMap::default();
        for part in self.placement.guards.parts(guard) {
            let (prim, args): (Prim, [Var; 2]) = match self.placement.guards.conditions[part] {
                Condition::Below(lo, hi) => (Prim::Lt, [self.scalar(lo), self.scalar(hi)]),
                Condition::Is(test, true) => (Prim::And, [self.scalar(test); 2]),
                Condition::Is(test, false) => (Prim::Not, [self.scalar(test); 2]),
                Condition::Both(a, b) => (Prim::And, [values[&a], values[&b]]),
                Condition::Either(a, b) => (Prim::Or, [values[&a], values[&b]]),
            };
            values.insert(part, self.code().prim(prim, &args[..prim.arity()]));
        }
        values[&guard]
    }
}
