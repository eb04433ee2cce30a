//! Which steps could fail if they ran where the program does not ask for them.
//!
//! Under `--math exact`, raising a floating-point exception counts as failing: `1 / d` stays under `if (d != 0)`.

use super::loop_test;
use crate::cover::{Action, Cover, Goal, Step};
use crate::ir::{Const, Math, Op, Prim, Scalar};

pub(super) struct Risk {
    /// Whether the step or anything under it can fail.
    fails: Vec<bool>,
    /// The same, leaving out what runs in every iteration of its own loop anyway.
    risky: Vec<bool>,
    /// Whether it runs a loop or makes an array.
    heavy: Vec<bool>,
}

pub(super) fn constant(cover: &Cover, step: usize) -> Option<Const> {
    match cover.steps[step].action {
        Action::Op(Op::Const(value)) => Some(value),
        _ => None,
    }
}

/// Whether the loop that a step runs is known to have an iteration.
pub(super) fn always_runs(cover: &Cover, step: &Step) -> bool {
    constant(cover, step.operands[0])
        .zip(constant(cover, step.operands[1]))
        .is_some_and(|(lo, hi)| lo.as_int() < hi.as_int())
}

fn can_fail(cover: &Cover, step: &Step, math: Math) -> bool {
    let raises = |op: Op| op.raises(step.operands.iter().map(|&operand| cover.steps[operand].ty));
    match step.action {
        Action::Op(op) if math.keeps_exceptions() && raises(op) => true,
        Action::Op(Op::Checked | Op::Require | Op::Call(..) | Op::Print(_)) => true,
        Action::Op(Op::Prim(Prim::Div | Prim::Rem)) => {
            step.ty.scalar().is_some_and(Scalar::is_int)
                && !constant(cover, step.operands[1]).is_some_and(Const::is_true)
        }
        Action::Op(Op::Loop) => loop_test(cover, step).is_some(),
        _ => false,
    }
}

/// For each step, the least loop depth from which it runs whatever the branches and the bounds.
fn certain_from(cover: &Cover) -> Vec<usize> {
    let mut from: Vec<usize> = vec![usize::MAX; cover.steps.len()];
    cover.roots.iter().for_each(|&root| from[root] = 0);
    for (at, step) in cover.steps.iter().enumerate().rev() {
        let outside: usize = if matches!(step.action, Action::Op(Op::Fold(_) | Op::Loop)) { 3 } else { 2 };
        for (k, &operand) in step.operands.iter().enumerate() {
            let depth: usize = match step.opens {
                Some(_) if k == 4 && loop_test(cover, step).is_some() => usize::MAX,
                Some(_) if k == 3 && step.action == Action::Op(Op::Collect) => usize::MAX,
                Some(opened) if k >= outside && always_runs(cover, step) => cover.loops[opened].depth.min(from[at]),
                Some(opened) if k >= outside => cover.loops[opened].depth,
                None if k > 0 && step.action == Action::Op(Op::If) => usize::MAX,
                _ => from[at],
            };
            // A depth inside the user's loops says nothing about the loops of an operand that is hoisted out of them.
            let home: usize = cover.loops[cover.steps[operand].home].depth;
            from[operand] = from[operand].min(if depth <= home { depth } else { usize::MAX });
        }
    }
    from
}

impl Risk {
    pub fn new(cover: &Cover, math: Math) -> Risk {
        let certain: Vec<usize> = certain_from(cover);
        let mut risk: Risk = Risk { fails: Vec::new(), risky: Vec::new(), heavy: Vec::new() };
        // The depths of the loops in which something under each step can fail, but is certain to run.
        let mut certain_depths: Vec<u64> = Vec::new();
        for (at, step) in cover.steps.iter().enumerate() {
            let any = |facts: &[bool]| step.operands.iter().any(|&operand| facts[operand]);
            let depth: usize = cover.loops[step.home].depth.min(62);
            let depths: u64 = step.operands.iter().fold(0, |depths, &operand| depths | certain_depths[operand]);
            let exposed: bool = can_fail(cover, step, math) || any(&risk.risky) || depths >> (depth + 1) != 0;
            let is_certain: bool = certain[at] != usize::MAX;
            certain_depths.push(depths & ((2 << depth) - 1) | u64::from(exposed && is_certain) << depth);
            let makes_array: bool = step.ty.holds_array()
                && matches!(step.action, Action::Allocate | Action::Op(Op::If | Op::Update | Op::Scatter));
            let is_call: bool = matches!(step.action, Action::Op(Op::Call(..) | Op::Routine(_)));
            risk.fails.push(can_fail(cover, step, math) || any(&risk.fails));
            risk.risky.push(exposed && !is_certain);
            risk.heavy.push(step.goal == Goal::Value && (step.opens.is_some() || makes_array || is_call));
        }
        risk
    }

    /// An order with operands first in which all that cannot fail comes before all that can.
    pub fn rank(&self, step: usize) -> (bool, usize) {
        (self.fails[step], step)
    }

    pub fn is_risky(&self, step: usize) -> bool {
        self.risky[step]
    }

    pub fn is_heavy(&self, step: usize) -> bool {
        self.heavy[step]
    }
}
