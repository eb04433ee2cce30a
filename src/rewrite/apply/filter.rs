//! The `unfilter` builder: a loop over the items that a filter keeps, as a loop over all that the filter tests.

use rustc_hash::FxHashSet;

use super::Writer;
use super::transplant::Replacement;
use crate::ir::typing::Known;
use crate::ir::{Const, Id, Node, Op, Prim};
use crate::rewrite::graph::{Graph, Query, neutral};

/// The members of a class with this operator.
fn members(graph: &Graph, id: Id, op: Op) -> impl Iterator<Item = &Node> {
    graph[id].nodes.iter().filter(move |node| node.op == op)
}

/// The filters that make an array.
fn filters(graph: &Graph, array: Id) -> Vec<Node> {
    let stated = members(graph, array, Op::Shaped).map(|shaped| shaped.args[0]);
    std::iter::once(array).chain(stated).flat_map(|id| members(graph, id, Op::Collect)).cloned().collect()
}

impl Writer<'_> {
    pub(super) fn unfilter(&mut self, whole: &Node) -> Option<Id> {
        let index: Id = self.graph.find(whole.bound().filter(|&index| self.graph.is_whole(index))?);
        let counted = members(&self.graph, self.graph.range(index)?[1], Op::Extent(0));
        let counted: Vec<Node> = counted.flat_map(|extent| filters(&self.graph, extent.args[0])).collect();
        counted.iter().find_map(|filter| self.unfilter_by(whole, index, filter))
    }

    /// `filter` is one that keeps as many items as the loop has iterations.
    fn unfilter_by(&mut self, whole: &Node, index: Id, filter: &Node) -> Option<Id> {
        let (binder, range) = (whole.op.binder()?, self.graph.range(filter.args[0])?);
        let free = self.graph.free_of(whole)?;
        let source: Id = self.iota((free.levels != 0).then_some(free.deepest), range)?;
        let keeps: Id = self.substitute(filter.args[1], &[Replacement::new(filter.args[0], source)])?;
        let mut items: Vec<(Id, Id)> = Vec::new();
        for (read, filters) in self.filtered_reads(&whole.args[binder + 1..], index) {
            let item = |other: &Node| {
                let moved: [Replacement; 1] = [Replacement::new(other.args[0], source)];
                let is_alike: bool =
                    self.graph.range(other.args[0]) == Some(range) && self.substitute(other.args[1], &moved)? == keeps;
                is_alike.then(|| self.substitute(other.args[2], &moved))?
            };
            items.push((read, filters.iter().find_map(item)?));
        }
        let carried: Option<Id> =
            (whole.op == Op::Loop).then(|| self.form(Op::Carried(self.graph.ty(whole.args[0])), &[source])).flatten();
        let moved: Replacement = Replacement { carried, ..Replacement::new(index, source) };
        let inside: Vec<Id> = whole.args[binder + 1..]
            .iter()
            .map(|&part| self.eliminating(part, moved, &items))
            .collect::<Option<_>>()?;
        let (first, body, ty) = (inside[0], inside[inside.len() - 1], self.graph.ty(inside[inside.len() - 1]));
        let idle: Id = match whole.op {
            Op::Build => {
                let kept: Id = self.form(Op::Collect, &[source, keeps, body])?;
                let count: Id = self.form(Op::Extent(0), &[kept])?;
                return self.form(Op::Shaped, &[kept, count]);
            }
            Op::Collect if !self.graph[first].data.fails => {
                let both: Id = self.prim(Prim::And, &[keeps, first])?;
                return self.form(Op::Collect, &[source, both, body]);
            }
            Op::Collect => {
                let no: Id = self.value(Const::bool(false))?;
                let both: Id = self.form(Op::If, &[keeps, first, no])?;
                return self.form(Op::Collect, &[source, both, body]);
            }
            Op::Reduce(prim) => self.value(prim.identity(ty.scalar()?)?)?,
            Op::Fold(prim) => self.value(neutral(prim, ty.scalar()?)?)?,
            Op::Each => self.form(Op::Skip(ty), &[])?,
            _ => carried.filter(|_| self.graph.constant(first).is_some())?,
        };
        let body: Id = self.form(Op::If, &[keeps, body, idle])?;
        self.add(whole.with([&whole.args[..binder], &[source], &inside[..inside.len() - 1], &[body]].concat()))
    }

    /// The terms under `parts` that read a filter's items at `index`, each with the filters that it can be read from.
    fn filtered_reads(&self, parts: &[Id], index: Id) -> Vec<(Id, Vec<Node>)> {
        let graph: &Graph = &self.graph;
        let (mut seen, mut pending, mut reads) = (FxHashSet::default(), parts.to_vec(), Vec::new());
        while let Some(id) = pending.pop().map(|id| graph.find(id)) {
            if !graph.mentions(id, index) || !seen.insert(id) {
                continue;
            }
            let is_here = |read: &&Node| graph.find(read.args[1]) == index && !graph.mentions(read.args[0], index);
            let sources: Vec<Node> =
                members(graph, id, Op::Get).filter(is_here).flat_map(|read| filters(graph, read.args[0])).collect();
            match sources.is_empty() {
                true => pending.extend(&graph.best(id).args),
                false => reads.push((id, sources)),
            }
        }
        reads
    }
}
