//! The e-class analysis: type, smallest member, free indices, shape, range, and whether a class can fail.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use egg::DidMerge;
use rustc_hash::FxHashMap;

use super::{Form, Graph, Query, Reading};
use crate::affine::Interval;
use crate::ir::typing::{self, Known, Shape};
use crate::ir::{Const, Id, Node, Op, Tensor, Type, interval};

/// What the whole graph shares.
#[derive(Default)]
pub(crate) struct Analysis {
    pub tables: Vec<Arc<Tensor>>,
    /// Whether the math mode forbids floating-point exceptions that the source does not raise.
    pub keeps_exceptions: bool,
    /// Forms that the precondition says are at least 0.
    pub assumed: Vec<Form>,
    /// The first two different constants that were made equal.
    pub conflict: Option<(Const, Const)>,
    /// How many more forms the matcher may try, while that is limited.
    pub patience: Cell<Option<u64>>,
    /// Affine forms found since the last union.
    pub forms: RefCell<FxHashMap<(Id, Reading), Form>>,
}

/// A set of indices on one chain.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Free {
    /// Bit `k` stands for the index at level `k + 1`.
    pub levels: u64,
    /// The innermost index, if there is any.
    pub deepest: Id,
}

impl Free {
    /// The level of the innermost index, or 0.
    pub fn level(self) -> u32 {
        64 - self.levels.leading_zeros()
    }

    pub fn has(self, level: u32) -> bool {
        self.levels >> (level - 1) & 1 == 1
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Facts {
    pub ty: Type,
    pub best: Node,
    /// The size of `best` as a tree, then its height, which still orders it after its operands when sizes saturate.
    pub rank: (u64, u32),
    /// The values of an integer. It comes from `best` alone: what a member with more indices proves holds only
    /// where their ranges are not empty.
    pub interval: Interval,
    /// Whether `best` is made of indices, inputs and extents alone, and so is kept in normal form.
    pub index_like: bool,
    /// Whether `best` depends on an input.
    pub open: bool,
    /// Whether `best` depends on an array with known elements.
    pub informed: bool,
    /// The levels of the loops whose carried values `best` depends on.
    pub carried: u64,
    /// Whether every member may leave positions of its shape undefined.
    pub partial: bool,
    pub free: Free,
    pub fails: bool,
    pub shape: Option<Shape>,
}

/// Whether a node or anything under it can fail.
pub(crate) fn fails(graph: &Graph, node: &Node) -> bool {
    // An index has its value by the time it is used: the loop answers for its bounds.
    let bounds = node.bound().and_then(|index| graph.range(index)).into_iter().flatten();
    node.op != Op::Iota
        && (typing::can_fail(node, graph) || node.args.iter().copied().chain(bounds).any(|arg| graph[arg].data.fails))
}

impl egg::Analysis<Node> for Analysis {
    type Data = Facts;

    fn make(graph: &mut Graph, node: &Node, id: Id) -> Facts {
        let graph: &Graph = graph;
        let operands = || node.args.iter().map(|&arg| &graph[arg].data);
        let types: smallvec::SmallVec<[Type; 4]> = operands().map(|facts| facts.ty).collect();
        let ty: Type = typing::infer(node.op, &types).expect("nodes are checked before they are added");
        // Unions can leave a member whose indices are on no one chain. It then claims them all, and is pruned.
        let mut free: Free = graph.free_of(node).unwrap_or(Free { levels: u64::MAX, deepest: id });
        if node.op == Op::Iota {
            free = Free { levels: free.levels | 1 << graph.free(node.args[0]).level(), deepest: id };
        }
        let rank: (u64, u32) = match node.op {
            Op::Const(_) => (0, 0),
            _ => operands().fold((1, 1), |(size, height), facts| {
                (facts.rank.0.saturating_add(size), height.max(facts.rank.1 + 1))
            }),
        };
        let is_known = |facts: &Facts| facts.informed || !facts.open;
        Facts {
            ty,
            best: node.clone(),
            rank,
            interval: interval::of(node, ty, graph, |arg| graph[arg].data.interval),
            index_like: match node.op {
                Op::Iota | Op::Extent(_) | Op::Checked | Op::Require => true,
                Op::Const(_) | Op::Param(..) | Op::Prim(_) | Op::Convert(_) | Op::If => {
                    operands().all(|facts| facts.index_like)
                }
                _ => false,
            },
            open: match node.op {
                Op::Iota => false,
                Op::Checked => graph[node.args[0]].data.open,
                _ => matches!(node.op, Op::Param(..)) || operands().any(|facts| facts.open),
            },
            informed: match node.op {
                Op::Table(..) => true,
                Op::Put | Op::Stack => is_known(&graph[node.args[0]].data),
                _ => operands().any(|facts| facts.informed),
            },
            carried: match node.op {
                Op::Carried(_) => 1 << (free.level() - 1),
                _ => operands().fold(0, |levels, facts| levels | facts.carried) & free.levels,
            },
            partial: match node.op {
                Op::Join => true,
                Op::Build => !graph.is_whole(node.args[0]) || graph[node.args[1]].data.partial,
                Op::If | Op::Require | Op::Shaped | Op::Stack => operands().any(|facts| facts.partial),
                _ => false,
            },
            free,
            fails: fails(graph, node),
            shape: typing::shape(node, ty, graph),
        }
    }

    fn merge(&mut self, a: &mut Facts, b: Facts) -> DidMerge {
        if let (Op::Const(first), Op::Const(second)) = (a.best.op, b.best.op)
            && !first.same(second)
        {
            self.conflict.get_or_insert((first, second));
        }
        let summary = |facts: &Facts| {
            // Where sizes saturate, a lower height is not passed on: each union would revisit all of a long chain.
            // The users' old heights still order them after their operands.
            let rank = match facts.rank {
                (u64::MAX, _) => Err((facts.index_like, facts.open, facts.informed, facts.carried)),
                rank => Ok(rank),
            };
            (rank, facts.interval, facts.free.levels, facts.fails, facts.shape.is_some(), facts.partial)
        };
        let (before_a, before_b) = (summary(a), summary(&b));
        let a_needs_less: bool = (a.free.levels, a.fails) <= (b.free.levels, b.fails);
        let (needs, other) = if a_needs_less { (&*a, &b) } else { (&b, &*a) };
        let (free, fails, shape) = (needs.free, needs.fails, needs.shape.clone().or_else(|| other.shape.clone()));
        let partial: bool = a.partial && b.partial;
        // An index stays the best of its class even when a bound is found to be smaller than it was.
        if a.best.op != Op::Iota && (b.rank < a.rank || b.best.op == Op::Iota) {
            *a = b;
        } else if b.rank <= a.rank && b.best.op == a.best.op && b.free.levels == a.free.levels {
            (a.rank, a.interval) = (b.rank, a.interval.meet(b.interval));
        }
        (a.free, a.fails, a.shape, a.partial) = (free, fails, shape, partial);
        DidMerge(summary(a) != before_a, summary(a) != before_b)
    }
}
