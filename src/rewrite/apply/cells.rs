//! The `known` builder: an element of a constant array, or a constant that earlier writes left in a cell.
//!
//! A run of `scatter`s is indexed once, so that a long program does not walk it again for every read.

use rustc_hash::FxHashMap;

use super::Writer;
use super::transplant::Replacement;
use crate::ir::typing::Known;
use crate::ir::{Id, Node, Op, Tensor, Type};
use crate::rewrite::graph::{Form, Graph, Query, Reading, affine_in, form};

/// The most writes of one `scatter` that are followed.
const WRITE_LIMIT: usize = 1 << 14;

#[derive(Default)]
pub(super) struct Ledger {
    /// The run that each `scatter` belongs to, and its position there. `None` if its addresses are not known.
    places: FxHashMap<Id, Option<(usize, usize)>>,
    runs: Vec<Run>,
}

/// Successive `scatter`s whose addresses differ only by constants.
struct Run {
    base: Id,
    origin: Form,
    length: usize,
    /// The writes at each distance from the origin, in order, with the positions of their `scatter`s.
    writes: FxHashMap<i128, Vec<(usize, Write)>>,
}

#[derive(Clone)]
struct Write {
    value: Id,
    /// The values of the indices around it.
    indices: Vec<(Id, i64)>,
}

impl Writer<'_> {
    /// The constant that `(get array at)` is known to be.
    pub(super) fn known(&mut self, mut array: Id, at: Id) -> Option<Id> {
        let facts = &self.graph[array].data;
        if facts.ty.rank() != 1
            || !facts.informed
            || self.graph.ty(at) != Type::INDEX
            || self.graph.free(at).levels != 0
        {
            return None;
        }
        let address: Form = form(&self.graph, at, Reading::Value);
        let origin: Form = address.variable_part();
        while self.graph.best(array).op == Op::Scatter {
            let (run, position) = self.ledger.place(&self.graph, array)?;
            let run: &Run = Some(&self.ledger.runs[run]).filter(|run| run.origin == origin)?;
            let writes: &[(usize, Write)] = run.writes.get(&address.constant()).map_or(&[], Vec::as_slice);
            match writes[..writes.partition_point(|(when, _)| *when <= position)].last() {
                Some((_, write)) => return self.written(&write.clone()),
                None => array = run.base,
            }
        }
        let (table, start) = subtable(&self.graph, array, address.as_number()? as i64)?;
        self.value(table.get(start))
    }

    fn written(&mut self, write: &Write) -> Option<Id> {
        let facts = &self.graph[write.value].data;
        if facts.open && !facts.informed {
            return None;
        }
        let replacement = |&(index, value): &(Id, i64)| Some(Replacement::new(index, self.number(value)?));
        let replacements: Vec<Replacement> = write.indices.iter().map(replacement).collect::<Option<_>>()?;
        self.substitute(write.value, &replacements).filter(|&value| self.graph.constant(value).is_some())
    }
}

/// The constant array in which `(get array at)` lies, and the row-major number of that subarray.
fn subtable(graph: &Graph, array: Id, at: i64) -> Option<(&Tensor, usize)> {
    let node: &Node = graph.best(array);
    let (table, outer): (&Tensor, usize) = match node.op {
        Op::Table(position, _) => (&graph.analysis.tables[position as usize], 0),
        Op::Shaped => return subtable(graph, node.args[0], at),
        Op::Get => subtable(graph, node.args[0], graph.int(node.args[1])?)?,
        _ => return None,
    };
    let extent: usize = table.shape()[table.shape().len() - graph.ty(array).rank()];
    usize::try_from(at).ok().filter(|&at| at < extent).map(|at| (table, outer * extent + at))
}

impl Ledger {
    fn place(&mut self, graph: &Graph, scatter: Id) -> Option<(usize, usize)> {
        let below =
            |&id: &Id| Some(graph.find(graph.best(id).args[0])).filter(|&base| graph.best(base).op == Op::Scatter);
        let chain = std::iter::successors(Some(graph.find(scatter)), below);
        let missing: Vec<Id> = chain.take_while(|id| !self.places.contains_key(id)).collect();
        for id in missing.into_iter().rev() {
            let place: Option<(usize, usize)> = self.record(graph, graph.best(id));
            self.places.insert(id, place);
        }
        self.places[&graph.find(scatter)]
    }

    fn record(&mut self, graph: &Graph, scatter: &Node) -> Option<(usize, usize)> {
        let mut writes: Vec<(Form, Write)> = Vec::new();
        list(graph, scatter.args[1], &mut Vec::new(), &mut writes, &mut { WRITE_LIMIT })?;
        let origin: Form = writes.first()?.0.variable_part();
        if writes.iter().any(|(address, _)| address.excess(&origin).is_none()) {
            return None;
        }
        let base: Id = graph.find(scatter.args[0]);
        let continues = |&(run, position): &(usize, usize)| {
            self.runs[run].length == position + 1 && self.runs[run].origin == origin
        };
        let at: usize =
            self.places.get(&base).copied().flatten().filter(continues).map_or(self.runs.len(), |(run, _)| run);
        if at == self.runs.len() {
            self.runs.push(Run { base, origin, length: 0, writes: FxHashMap::default() });
        }
        let run: &mut Run = &mut self.runs[at];
        for (address, write) in writes {
            run.writes.entry(address.constant()).or_default().push((run.length, write));
        }
        run.length += 1;
        Some((at, run.length - 1))
    }
}

/// Lists each write with its address, if all loops have known bounds and `fuel` lasts.
fn list(
    graph: &Graph,
    writes: Id,
    indices: &mut Vec<(Id, i64)>,
    found: &mut Vec<(Form, Write)>,
    fuel: &mut usize,
) -> Option<()> {
    *fuel = fuel.checked_sub(1)?;
    let node: &Node = graph.best(writes);
    let value = |id: Id, indices: &[(Id, i64)]| {
        indices.iter().rev().try_fold(form(graph, id, Reading::Value), |value, &(index, known)| {
            let (slope, rest) = affine_in(graph, &value, index)?;
            Some(rest.plus_scaled(known.into(), &slope).wrapped(64))
        })
    };
    match node.op {
        Op::Put => found.push((value(node.args[1], indices)?, Write { value: node.args[0], indices: indices.clone() })),
        Op::Then => node.args.iter().try_for_each(|&part| list(graph, part, indices, found, fuel))?,
        Op::Each => {
            let [lo, hi, step] =
                graph.range(node.args[0])?.map(|bound| Some(value(bound, indices)?.as_number()? as i64));
            for known in (lo?..hi?).step_by(step? as usize) {
                indices.push((graph.find(node.args[0]), known));
                list(graph, node.args[1], indices, found, fuel)?;
                indices.pop();
            }
        }
        _ => return None,
    }
    Some(())
}
