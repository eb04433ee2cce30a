//! Affine forms: an `i64` term as a sum of products of atoms, such as `X + i*n + j + 1`.

use super::{Graph, Query};
use crate::affine::{Interval, Poly};
use crate::ir::typing::Known;
use crate::ir::{Id, Node, Op, Prim, Type, interval};

/// A polynomial over classes.
pub(crate) type Form = Poly<Id>;

/// A larger polynomial is an atom.
const TERM_LIMIT: usize = 16;
const DEGREE_LIMIT: usize = 4;
const DEPTH_LIMIT: u32 = 32;

/// What a form must have in common with its term.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Reading {
    /// The value modulo 2^64, and the failures: a check is an atom.
    Term,
    /// Only the value modulo 2^64: checks are seen through.
    Value,
    /// The value as an unbounded integer: whatever might wrap is an atom.
    Exact,
    /// The same, with checks seen through.
    Unchecked,
}

/// The form of an `i64` class.
pub(crate) fn form(graph: &Graph, id: Id, reading: Reading) -> Form {
    form_within(graph, id, reading, DEPTH_LIMIT)
}

fn form_within(graph: &Graph, id: Id, reading: Reading, depth: u32) -> Form {
    let (id, best) = (graph.find(id), graph.best(id));
    match best.op {
        Op::Const(value) => return Form::number(value.as_i64().into()),
        Op::Prim(Prim::Add | Prim::Sub | Prim::Mul | Prim::Neg) | Op::Checked | Op::Require if depth > 0 => {}
        _ => return Form::atom(id),
    }
    if let Some(known) = graph.analysis.forms.borrow().get(&(id, reading)) {
        return known.clone();
    }
    let found: Form = expand(graph, best, reading, depth - 1).unwrap_or_else(|| Form::atom(id));
    graph.analysis.forms.borrow_mut().insert((id, reading), found.clone());
    found
}

/// The form of an arithmetic node, which need not be in the graph.
pub(crate) fn node_form(graph: &Graph, node: &Node) -> Option<Form> {
    expand(graph, node, Reading::Term, DEPTH_LIMIT)
}

fn expand(graph: &Graph, node: &Node, reading: Reading, depth: u32) -> Option<Form> {
    let arg = |k: usize| form_within(graph, node.args[k], reading, depth);
    if matches!(reading, Reading::Exact | Reading::Unchecked)
        && !interval::unwrapped(node, graph, |id| graph[id].data.interval)?.within(Interval::I64)
    {
        return None;
    }
    match node.op {
        Op::Prim(prim) if graph.ty(node.args[0]) == Type::INDEX => arithmetic(prim, arg),
        Op::Checked if matches!(reading, Reading::Value | Reading::Unchecked) => Some(arg(0)),
        Op::Require if matches!(reading, Reading::Value | Reading::Unchecked) => Some(arg(1)),
        _ => None,
    }
}

/// A ring operation on the forms that `arg` gives by position, unless the result is too large.
pub(crate) fn arithmetic(prim: Prim, arg: impl Fn(usize) -> Form) -> Option<Form> {
    let result: Form = match prim {
        Prim::Add => arg(0).plus(&arg(1)),
        Prim::Sub => arg(0).minus(&arg(1)),
        Prim::Mul => arg(0).times(&arg(1)),
        Prim::Neg => arg(0).scaled(-1),
        _ => return None,
    };
    result.is_small(TERM_LIMIT, DEGREE_LIMIT).then_some(result)
}

/// `(slope, rest)`, if `value` is `slope * index + rest` and neither mentions the index.
pub(crate) fn affine_in(graph: &Graph, value: &Form, index: Id) -> Option<(Form, Form)> {
    let index: Id = graph.find(index);
    value.atoms().all(|atom| atom == index || !graph.mentions(atom, index)).then(|| value.split(index))?
}

/// How much a term grows when an index grows by 1, if it is affine in it.
pub(crate) fn slope(graph: &Graph, term: Id, index: Id) -> Option<Form> {
    affine_in(graph, &form(graph, term, Reading::Value), index).map(|(slope, _)| slope)
}
