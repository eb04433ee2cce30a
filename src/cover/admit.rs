//! What the scheduler can carry out: which actions are legal where, and which loops can run in lanes.

use super::label::{Labels, Want};
use super::model::production::{Production, goal};
use super::{Action, Goal};
use crate::ir::typing::Known;
use crate::ir::{Id, Node, Op, Prim, Type};
use crate::rewrite::graph::{Query, is_quiet};

impl Labels<'_> {
    /// Whether the scheduler can do this here. No cost file can lift these conditions.
    pub(super) fn admits(
        &self,
        want: Want,
        action: Action,
        node: Option<&Node>,
        operands: &[Id],
        production: &Production,
    ) -> bool {
        let (graph, goal, ty) = (self.graph, goal(want.nonterminal), self.graph.ty(want.class));
        let is_scalar: bool = ty.scalar().is_some();
        let is_phantom = |class: Id| self.home(class, want.home).is_none_or(|home| self.instances[home].phantom);
        let typed = |prim: Prim| {
            let taken = |k: &usize| production.order.as_ref().is_none_or(|order| order.contains(k));
            let mut types = (0..operands.len()).filter(taken).map(|k| graph.ty(operands[k]));
            let first: Option<Type> = types.next().filter(|&first| types.all(|other| other == first));
            first.and_then(|first| prim.result(first.scalar()?)).map(Type::Scalar) == Some(ty)
        };
        if self.instances[want.home].phantom && goal == Goal::Value {
            // What depends on a view's indices must be linear in them.
            return ty == Type::INDEX
                && match action {
                    Action::Op(Op::Prim(Prim::Add | Prim::Sub | Prim::Neg)) => true,
                    Action::Op(Op::Prim(Prim::Mul)) => !operands.iter().all(|&operand| is_phantom(operand)),
                    Action::Op(Op::Checked) => !operands[1..].iter().any(|&bound| is_phantom(bound)),
                    _ => false,
                };
        }
        match (action, goal) {
            (Action::Op(Op::Prim(prim)), _) => typed(prim),
            (Action::CombineFused, _) => {
                typed(Prim::Fma) && matches!(self.instances[want.home].op, Op::Reduce(Prim::Add) | Op::Fold(Prim::Add))
            }
            (Action::Op(Op::Get), Goal::Value) | (Action::Store, _) | (Action::Pass, Goal::Places) => is_scalar,
            (Action::Select, _) => {
                let (test, arms): (&[Id], &[Id]) = operands.split_at(1);
                is_scalar && arms.iter().all(|&arm| !graph[arm].data.fails) && is_quiet(graph, arms, test)
            }
            (Action::Pass, Goal::View) if self::goal(production.leaves[0].1) == Goal::View => true,
            (Action::Allocate, _) | (Action::Pass, Goal::View) => ty.rank() > 0,
            // A copy of a partial array would write what its neighbours define.
            (Action::Copy, _) => ty.rank() > 0 && !graph[want.class].data.partial,
            (Action::Op(Op::If | Op::Require), Goal::Fill) => !is_scalar,
            (Action::Op(Op::Build), Goal::View | Goal::Places) => {
                node.and_then(|node| graph.range(node.args[0])).is_some_and(|[lo, hi, step]| {
                    graph.int(lo) == Some(0) && graph.int(step) == Some(1) && !is_phantom(hi) && !graph[hi].data.fails
                })
            }
            _ => true,
        }
    }

    pub(super) fn is_parallel(&self, node: &Node) -> bool {
        match node.op {
            Op::Reduce(prim) => prim.reorders(self.graph.ty(node.args[1]), self.target.math),
            Op::Each => !self.has_collisions(node.args[1], node.args[0], 0),
            op => op == Op::Build,
        }
    }

    /// Whether iterations may combine values into one cell, so that they must run one by one.
    fn has_collisions(&self, writes: Id, index: Id, depth: u32) -> bool {
        let node: &Node = self.graph.best(writes);
        match node.op {
            Op::Bucket(_) => node.args[1..].iter().all(|&at| self.graph.find(at) != self.graph.find(index)),
            Op::If | Op::Then if depth < 4 => node.args.iter().any(|&part| self.has_collisions(part, index, depth + 1)),
            _ => false,
        }
    }
}
