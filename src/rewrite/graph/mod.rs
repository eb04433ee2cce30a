//! The e-graph, and what can be asked of it without changing it.
//!
//! A class stands for a function of its free indices. An index names the innermost index that its loop depends on,
//! so the free indices of any term lie on one chain, and a level on that chain identifies each.

mod bounds;
mod exceptions;
mod facts;
mod form;
mod optimism;

use egg::EGraph;

use crate::ir::typing::{Known, Shape};
use crate::ir::{Const, Extent, Id, Node, Op, Type};
pub(crate) use bounds::{compare, residue, within};
pub(crate) use exceptions::{is_quiet, is_unconditional};
pub(crate) use facts::{Analysis, Free, fails};
pub(crate) use form::{Form, Reading, affine_in, arithmetic, form, node_form, slope};
pub(crate) use optimism::{Carry, carries, neutral};

pub(crate) type Graph = EGraph<Node, Analysis>;

impl Known for Graph {
    fn ty(&self, id: Id) -> Type {
        self[id].data.ty
    }

    fn constant(&self, id: Id) -> Option<Const> {
        match self.best(id).op {
            Op::Const(value) => Some(value),
            _ => None,
        }
    }

    fn range(&self, id: Id) -> Option<[Id; 3]> {
        let best: &Node = self.best(id);
        (best.op == Op::Iota).then(|| best.range().map(|bound| self.find(bound)))
    }

    fn shape(&self, id: Id) -> Option<Shape> {
        let current = |&extent: &Extent| match extent {
            Extent::Term(term) => self.extent_of(self.find(term)),
            fixed => fixed,
        };
        self[id].data.shape.as_ref().map(|shape| shape.iter().map(current).collect())
    }

    fn mentions(&self, id: Id, index: Id) -> bool {
        let (free, level) = (self.free(id), self.free(index).level());
        level > 0 && free.has(level) && self.ancestor(free.deepest, level) == self.find(index)
    }
}

/// Questions about indices and members.
pub(crate) trait Query {
    /// The smallest member of a class. Following these never leads in a circle.
    fn best(&self, id: Id) -> &Node;
    fn free(&self, id: Id) -> Free;
    /// Whether an index runs from 0 in steps of 1.
    fn is_whole(&self, index: Id) -> bool;
    /// The index at `level` on the chain of `index`.
    fn ancestor(&self, index: Id, level: u32) -> Id;
    /// The indices in `free`, innermost first.
    fn indices(&self, free: Free) -> impl Iterator<Item = Id>;
    /// The free indices of a node, or `None` if they do not lie on one chain. An index does not count itself.
    fn free_of(&self, node: &Node) -> Option<Free>;
    /// Whether every index of `part` is in `whole`.
    fn includes(&self, whole: Free, part: Free) -> bool;
}

impl Query for Graph {
    fn best(&self, id: Id) -> &Node {
        &self[id].data.best
    }

    fn free(&self, id: Id) -> Free {
        self[id].data.free
    }

    fn is_whole(&self, index: Id) -> bool {
        self.range(index).is_some_and(|[lo, _, step]| self.int(lo) == Some(0) && self.int(step) == Some(1))
    }

    fn ancestor(&self, mut index: Id, level: u32) -> Id {
        for _ in level..self.free(index).level() {
            index = self.best(index).args[0];
        }
        self.find(index)
    }

    fn indices(&self, free: Free) -> impl Iterator<Item = Id> {
        (1..=free.level())
            .rev()
            .filter(move |&level| free.has(level))
            .map(move |level| self.ancestor(free.deepest, level))
    }

    fn free_of(&self, node: &Node) -> Option<Free> {
        let binder: usize = node.op.binder().unwrap_or(usize::MAX);
        let (mut outside, mut inside) = (Free::default(), Free::default());
        for (k, &arg) in node.args.iter().enumerate().skip(usize::from(node.op == Op::Iota)) {
            let part: &mut Free = if k < binder { &mut outside } else { &mut inside };
            *part = unite(self, *part, self.free(arg))?;
        }
        if let Some(index) = node.bound() {
            let level: u32 = self.free(index).level();
            if level == 0 || inside.level() != level {
                return None;
            }
            inside.levels &= !(1 << (level - 1));
            inside.deepest = self.ancestor(index, inside.level());
        }
        unite(self, outside, inside)
    }

    fn includes(&self, whole: Free, part: Free) -> bool {
        part.levels & !whole.levels == 0 && unite(self, whole, part).is_some()
    }
}

fn unite(graph: &Graph, a: Free, b: Free) -> Option<Free> {
    let (deep, shallow) = if a.level() >= b.level() { (a, b) } else { (b, a) };
    let on_chain: bool =
        shallow.levels == 0 || graph.ancestor(deep.deepest, shallow.level()) == graph.find(shallow.deepest);
    on_chain.then_some(Free { levels: a.levels | b.levels, deepest: deep.deepest })
}

/// Drops the members that no cover may use and no rule needs to see.
///
/// `(- i i)` is in the class of `0`, but cannot be computed where there is no `i`. A constant, an input or an
/// index needs no other spelling.
pub(super) fn prune(graph: &mut Graph) {
    let is_atom = |node: &Node| matches!(node.op, Op::Const(_) | Op::Param(..) | Op::Iota | Op::Carried(_));
    let mut kept: Vec<(Id, Vec<Node>)> = Vec::new();
    for class in graph.classes().filter(|class| class.nodes.len() > 1) {
        let admitted = |node: &&Node| match is_atom(&class.data.best) {
            true => node.op == class.data.best.op,
            false => graph.free_of(node).is_some_and(|free| graph.includes(class.data.free, free)),
        };
        let count: usize = class.nodes.iter().filter(admitted).count();
        if (1..class.nodes.len()).contains(&count) {
            kept.push((class.id, class.nodes.iter().filter(admitted).cloned().collect()));
        }
    }
    for (id, nodes) in kept {
        graph[id].nodes = nodes;
    }
}
