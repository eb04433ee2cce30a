//! Affine forms: an `i64` term as a sum of products of atoms, such as `X + i*n + j + 1`.

use smallvec::SmallVec;

use super::interval::{self, Interval};
use super::{Graph, Query};
use crate::ir::typing::Known;
use crate::ir::{Id, Node, Op, Prim, Scalar, Type};

/// A sorted product of atoms. The empty one is 1.
pub(crate) type Product = SmallVec<[Id; 2]>;

/// A sum of distinct products with coefficients other than 0, sorted. Operations give `None` past the size limits.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Form(SmallVec<[(Product, i64); 3]>);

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
        Op::Const(value) => return Form::number(value.as_i64()),
        Op::Prim(Prim::Add | Prim::Sub | Prim::Mul | Prim::Neg) | Op::Checked | Op::Require if depth > 0 => {}
        _ => return Form::atom(id),
    }
    if let Some(known) = graph.analysis.forms.borrow().get(&(id, reading)) {
        return known.clone();
    }
    let found: Form = Form::expand(graph, best, reading, depth - 1).unwrap_or_else(|| Form::atom(id));
    graph.analysis.forms.borrow_mut().insert((id, reading), found.clone());
    found
}

impl Form {
    pub fn number(value: i64) -> Form {
        Form((value != 0).then(|| (Product::new(), value)).into_iter().collect())
    }

    pub fn atom(id: Id) -> Form {
        Form(smallvec::smallvec![(Product::from_slice(&[id]), 1)])
    }

    /// The form of an arithmetic node, which need not be in the graph.
    pub fn of_node(graph: &Graph, node: &Node) -> Option<Form> {
        Form::expand(graph, node, Reading::Term, DEPTH_LIMIT)
    }

    fn expand(graph: &Graph, node: &Node, reading: Reading, depth: u32) -> Option<Form> {
        let arg = |k: usize| form_within(graph, node.args[k], reading, depth);
        if matches!(reading, Reading::Exact | Reading::Unchecked)
            && !interval::unwrapped(graph, node)?.fits(Scalar::I64)
        {
            return None;
        }
        match node.op {
            Op::Prim(prim) if graph.ty(node.args[0]) == Type::INDEX => Form::apply(prim, arg),
            Op::Checked if matches!(reading, Reading::Value | Reading::Unchecked) => Some(arg(0)),
            Op::Require if matches!(reading, Reading::Value | Reading::Unchecked) => Some(arg(1)),
            _ => None,
        }
    }

    /// A ring operation on the forms that `arg` gives by position.
    pub fn apply(prim: Prim, arg: impl Fn(usize) -> Form) -> Option<Form> {
        match prim {
            Prim::Add => arg(0).plus(&arg(1)),
            Prim::Sub => arg(0).minus(&arg(1)),
            Prim::Mul => arg(0).times(&arg(1)),
            Prim::Neg => arg(0).scaled(-1),
            _ => None,
        }
    }

    fn sum(terms: impl Iterator<Item = Option<(Product, i64)>>) -> Option<Form> {
        let mut sum: Form = Form::default();
        for term in terms {
            let (product, coefficient) = term?;
            match sum.0.binary_search_by(|(other, _)| other.cmp(&product)) {
                Ok(at) => sum.0[at].1 = sum.0[at].1.checked_add(coefficient)?,
                Err(at) => sum.0.insert(at, (product, coefficient)),
            }
        }
        sum.0.retain(|(_, coefficient)| *coefficient != 0);
        (sum.0.len() <= TERM_LIMIT).then_some(sum)
    }

    pub fn plus(&self, other: &Form) -> Option<Form> {
        Form::sum(self.0.iter().chain(&other.0).cloned().map(Some))
    }

    pub fn minus(&self, other: &Form) -> Option<Form> {
        self.plus(&other.scaled(-1)?)
    }

    pub fn offset(&self, by: i64) -> Option<Form> {
        self.plus(&Form::number(by))
    }

    pub fn scaled(&self, factor: i64) -> Option<Form> {
        Form::sum(self.0.iter().map(|(product, coefficient)| Some((product.clone(), coefficient.checked_mul(factor)?))))
    }

    pub fn times(&self, other: &Form) -> Option<Form> {
        Form::sum(self.0.iter().flat_map(|left| other.0.iter().map(move |right| (left, right))).map(
            |((a, c), (b, d))| {
                let mut product: Product = a.iter().chain(b).copied().collect();
                product.sort_unstable();
                (product.len() <= DEGREE_LIMIT).then_some((product, c.checked_mul(*d)?))
            },
        ))
    }

    pub fn terms(&self) -> &[(Product, i64)] {
        &self.0
    }

    pub fn atoms(&self) -> impl Iterator<Item = Id> {
        self.0.iter().flat_map(|(product, _)| product.iter().copied())
    }

    /// The constant term.
    pub fn constant(&self) -> i64 {
        self.0.first().filter(|(product, _)| product.is_empty()).map_or(0, |(_, coefficient)| *coefficient)
    }

    pub fn as_number(&self) -> Option<i64> {
        self.atoms().next().is_none().then(|| self.constant())
    }

    /// `(slope, rest)` such that this is `slope * atom + rest`, unless the atom is squared.
    pub fn split(&self, atom: Id) -> Option<(Form, Form)> {
        let has_atom = |term: &&(Product, i64)| term.0.contains(&atom);
        let divided = self.0.iter().filter(has_atom).map(|(product, coefficient)| {
            let others: Product = product.iter().copied().filter(|&other| other != atom).collect();
            (others.len() + 1 == product.len()).then_some((others, *coefficient))
        });
        Some((Form::sum(divided)?, Form(self.0.iter().filter(|term| !has_atom(term)).cloned().collect())))
    }

    /// `(slope, rest)`, if this is `slope * index + rest` and neither mentions the index.
    pub fn affine_in(&self, graph: &Graph, index: Id) -> Option<(Form, Form)> {
        let index: Id = graph.find(index);
        self.atoms().all(|atom| atom == index || !graph.mentions(atom, index)).then(|| self.split(index))?
    }

    pub fn replace(&self, atom: Id, by: &Form) -> Option<Form> {
        let (slope, rest) = self.split(atom)?;
        slope.times(by)?.plus(&rest)
    }

    pub fn interval(&self, graph: &Graph) -> Interval {
        self.0.iter().fold(Interval::point(0), |sum, (product, coefficient)| {
            let start: Interval = Interval::point(i128::from(*coefficient));
            sum.plus(product.iter().fold(start, |values, &atom| values.times(graph[atom].data.interval)))
        })
    }
}
