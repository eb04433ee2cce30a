//! What may be speculated under `--math exact`, where code raises no floating-point exception that its source does not.

use rustc_hash::FxHashSet;

use super::{Graph, Query};
use crate::ir::typing::Known;
use crate::ir::{Id, Node, Op};

/// The most classes that a question visits. Past that it gets the answer that forbids speculation.
const VISIT_LIMIT: usize = 512;

/// Whether the math mode lets `terms` be computed where the program does not ask for them, given that it does compute
/// `needed` there. The elements of an array count as computed.
pub(crate) fn is_quiet(graph: &Graph, terms: &[Id], needed: &[Id]) -> bool {
    if !graph.analysis.keeps_exceptions {
        return true;
    }
    let (mut seen, mut pending): (FxHashSet<Id>, Vec<Id>) = (FxHashSet::default(), needed.to_vec());
    while let Some(id) = pending.pop().filter(|_| seen.len() < VISIT_LIMIT) {
        let node: &Node = graph.best(id);
        if seen.insert(graph.find(id)) && node.op.binder().is_none() && node.op != Op::Iota {
            pending.extend(if node.op == Op::If { &node.args[..1] } else { &node.args[..] });
        }
    }
    let limit: usize = seen.len() + VISIT_LIMIT;
    pending = terms.to_vec();
    while let Some(id) = pending.pop() {
        let node: &Node = graph.best(id);
        if graph.ty(id).rank() > 0 || node.op == Op::Iota || !seen.insert(graph.find(id)) {
            continue;
        } else if node.op.raises(node.args.iter().map(|&arg| graph.ty(arg))) || seen.len() > limit {
            return false;
        }
        pending.extend(&node.args);
    }
    true
}

/// Whether the loops around a term compute it for all values of its indices: no test or loop bound that changes with
/// an index decides on a use of it.
pub(crate) fn is_unconditional(graph: &Graph, term: Id) -> bool {
    let (mut seen, mut pending): (FxHashSet<Id>, Vec<Id>) = (FxHashSet::default(), vec![graph.find(term)]);
    while let Some(id) = pending.pop() {
        if graph.free(id).levels == 0 || !seen.insert(id) {
            continue;
        }
        for parent in graph[id].parents() {
            let node: &Node = graph.id_to_node(parent);
            let (test, guarded): (Id, &[Id]) = match (node.op, &node.args[..]) {
                (Op::If, [test, arms @ ..]) => (*test, arms),
                (Op::Collect, [_, test, item @ ..]) | (Op::Loop, [_, _, test, item @ ..]) => (*test, item),
                _ => (id, &[]),
            };
            let is_guarded: bool = graph.free(test).levels != 0 && guarded.iter().any(|&arm| graph.find(arm) == id);
            let mut bounds = node.bound().and_then(|index| graph.range(index)).into_iter().flatten();
            if is_guarded || bounds.any(|bound| graph.free(bound).levels != 0) || seen.len() > VISIT_LIMIT {
                return false;
            }
            pending.push(graph.find(parent));
        }
    }
    true
}
