//! Liveness: finds the variables that each branch must merge and each loop must carry.

use smallvec::{SmallVec, smallvec};

use super::ast::{Access, Definition, Expr, Kind, Loop, LoopFlow, Slot, Statement, assignments};

/// A set of slots.
#[derive(Clone)]
struct Live(SmallVec<[u64; 2]>);

impl Live {
    fn none_like(&self) -> Live {
        Live(smallvec![0; self.0.len()])
    }

    fn has(&self, slot: Slot) -> bool {
        self.0[slot / 64] >> (slot % 64) & 1 == 1
    }

    fn set(&mut self, slot: Slot, live: bool) {
        self.0[slot / 64] = self.0[slot / 64] & !(1 << (slot % 64)) | u64::from(live) << (slot % 64);
    }

    fn join(&mut self, other: &Live) {
        self.0.iter_mut().zip(&other.0).for_each(|(word, other)| *word |= other);
    }
}

/// A pass that only finds what a loop's body reads comes before the one that records, so neither needs a fixed point.
#[derive(Clone, Copy, PartialEq)]
enum Pass {
    Explore,
    Record,
}

pub(super) fn annotate(definition: &Definition) {
    let mut live: Live = Live(smallvec![0; definition.variables.len().div_ceil(64)]);
    definition.conditions.iter().for_each(|condition| Pass::Record.expr(condition, &mut live.clone()));
    definition.results.iter().for_each(|&(slot, _)| live.set(slot, true));
    Pass::Record.block(&definition.body, &mut live);
}

/// The sorted variables of all assignments in the blocks.
fn assigned(blocks: &[&[Statement]]) -> Vec<Slot> {
    let mut slots: Vec<Slot> = Vec::new();
    blocks.iter().for_each(|block| assignments(block, &mut slots));
    slots.sort_unstable();
    slots
}

fn those(slots: &[Slot], keep: impl Fn(Slot) -> bool) -> Vec<Slot> {
    slots.chunk_by(Slot::eq).map(|run| run[0]).filter(|&slot| keep(slot)).collect()
}

impl Pass {
    /// Turns what is live after the block into what is live before it.
    fn block(self, block: &[Statement], live: &mut Live) {
        for statement in block.iter().rev() {
            match statement {
                Statement::Assign(assign) => {
                    for target in &assign.targets {
                        live.set(target.slot, assign.operator.is_some() || !target.path.is_empty());
                    }
                    let paths = assign.targets.iter().flat_map(|target| &target.path).flat_map(Access::items);
                    paths.chain([&assign.value]).for_each(|expr| self.expr(expr, live));
                }
                Statement::If(branch) => {
                    let [first, second] = &branch.arms;
                    if self == Pass::Record {
                        branch.merged.get_or_init(|| those(&assigned(&[first, second]), |slot| live.has(slot)));
                    }
                    let mut other: Live = live.clone();
                    self.block(first, live);
                    self.block(second, &mut other);
                    live.join(&other);
                    self.expr(&branch.test, live);
                }
                Statement::Loop(repeat) => self.repeat(repeat, live),
            }
        }
    }

    fn repeat(self, repeat: &Loop, live: &mut Live) {
        let mut read: Live = live.none_like();
        Pass::Explore.block(&repeat.body, &mut read);
        self.expr(&repeat.test, &mut read);
        live.join(&read);
        if self == Pass::Explore {
            return;
        }
        let mut before: Live = live.clone();
        self.block(&repeat.body, &mut before);
        before.join(if repeat.is_do { &read } else { live });
        let assigned: Vec<Slot> = assigned(&[&repeat.body]);
        let carried: Vec<Slot> = those(&assigned, |slot| before.has(slot));
        let produced: Vec<Slot> = those(&assigned, |slot| live.has(slot) && !before.has(slot));
        repeat.flow.get_or_init(|| LoopFlow { assigned, carried, produced });
        *live = before;
    }

    fn expr(self, expr: &Expr, live: &mut Live) {
        match &expr.kind {
            Kind::Variable(slot) => live.set(*slot, true),
            Kind::With(with) => {
                for part in &with.parts {
                    let mut inner: Live = live.none_like();
                    self.expr(&part.cell, &mut inner);
                    self.block(&part.block, &mut inner);
                    part.generator.names().for_each(|slot| inner.set(slot, false));
                    live.join(&inner);
                }
            }
            _ => {}
        }
        expr.operands(&mut |operand| self.expr(operand, live));
    }
}
