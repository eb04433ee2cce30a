//! What the graph tells the [prover](crate::affine) of its classes, and the questions that rules ask of it.

use super::{Form, Graph, Query, Reading, arithmetic, form};
use crate::affine::{Bounds, Domain, Interval, Prover};
use crate::ir::typing::Known;
use crate::ir::{Id, Node, Op, Prim, Type};

/// How many atoms are replaced in the search for a residue.
const FUEL: u32 = 300;

impl Domain for Graph {
    type Atom = Id;

    fn values(&self, atom: Id) -> Interval {
        self[atom].data.interval
    }

    fn innermost(&self, poly: &Form) -> Option<Id> {
        poly.atoms().max_by_key(|&atom| (self.free(atom).level(), self[atom].data.rank.1))
    }

    fn facts(&self) -> &[Form] {
        &self.analysis.assumed
    }

    fn bounds(&self, atom: Id, from_below: bool, prover: &mut Prover<Graph>) -> Option<Bounds<Id>> {
        let node: &Node = self.best(atom);
        let arg = |k: usize| form(self, node.args[k], Reading::Exact);
        let of_range = || {
            let end: Form = form(self, node.range()[usize::from(!from_below)], Reading::Exact);
            if from_below { end } else { end.offset(-1) }
        };
        if self.ty(atom) != Type::INDEX {
            return None;
        }
        Some(match node.op {
            Op::Iota => Bounds::Each(vec![of_range()]),
            Op::Checked => Bounds::Each(vec![of_range(), arg(0)]),
            Op::Require => Bounds::Each(vec![arg(1)]),
            Op::If => Bounds::OneOf(vec![arg(1), arg(2)]),
            Op::Prim(Prim::Max) if from_below => Bounds::Each(vec![arg(0), arg(1)]),
            Op::Prim(Prim::Min) if !from_below => Bounds::Each(vec![arg(0), arg(1)]),
            Op::Prim(Prim::Min | Prim::Max) => Bounds::OneOf(vec![arg(0), arg(1)]),
            Op::Prim(Prim::Abs) if self.values(atom).lo >= 0 => {
                let both: Vec<Form> = vec![arg(0), arg(0).scaled(-1)];
                if from_below { Bounds::Each(both) } else { Bounds::OneOf(both) }
            }
            Op::Prim(Prim::Div) => {
                let divisor: i128 = self.int(node.args[1]).filter(|&divisor| divisor > 0)?.into();
                let slack: i128 = match from_below {
                    true => 1 - divisor,
                    false if prover.holds(&arg(0)) => 0,
                    false => divisor - 1,
                };
                Bounds::Scaled(divisor, arg(0).offset(slack))
            }
            Op::Prim(Prim::Rem) if prover.holds(&arg(0)) => match from_below {
                true => Bounds::Each(vec![Form::number(0)]),
                false if prover.holds(&arg(1)) => Bounds::Each(vec![arg(1).offset(-1), arg(0)]),
                false => Bounds::Each(vec![arg(0)]),
            },
            _ => return None,
        })
    }
}

/// The value of a comparison, if it is safe to use as a fact of an e-class.
///
/// A range that is empty proves anything, and one with a single value proves its index equal to a bound. Both
/// show as a proof in each direction, and give no answer.
pub(crate) fn compare(graph: &Graph, prim: Prim, a: &Form, b: &Form) -> Option<bool> {
    let (at_most, at_least) = (graph.at_most(a, b), graph.at_most(b, a));
    if at_most && at_least {
        let has_index: bool = a.minus(b).atoms().any(|atom| graph.free(atom).levels != 0);
        return (!has_index).then_some(matches!(prim, Prim::Le | Prim::Ge | Prim::Eq));
    }
    match prim {
        Prim::Le | Prim::Gt if at_most => Some(prim == Prim::Le),
        Prim::Ge | Prim::Lt if at_least => Some(prim == Prim::Ge),
        _ if at_most && graph.below(a, b) => Some(matches!(prim, Prim::Lt | Prim::Ne)),
        _ if at_least && graph.below(b, a) => Some(matches!(prim, Prim::Gt | Prim::Ne)),
        _ => None,
    }
}

/// Whether `at` is a value that an index over this range takes.
pub(crate) fn within(graph: &Graph, at: &Form, [lo, hi, step]: [Id; 3]) -> bool {
    let [lo, hi] = [lo, hi].map(|bound| form(graph, bound, Reading::Exact));
    let on_stride: bool = graph.int(step).and_then(|step| residue(graph, &at.minus(&lo), step)) == Some(0);
    on_stride && graph.at_most(&lo, at) && graph.below(at, &hi)
}

/// The value of an exact form modulo `modulus`, from 0 up, if it is the same for all values of its indices.
pub(crate) fn residue(graph: &Graph, value: &Form, modulus: i64) -> Option<i64> {
    let (mut value, modulus): (Form, i128) = (value.clone(), modulus.into());
    for _ in 0..FUEL {
        let loose = value.variable_terms().iter().find(|(_, coefficient)| coefficient % modulus != 0);
        let Some((product, coefficient)) = loose else { return Some(value.constant().rem_euclid(modulus) as i64) };
        let [atom] = product[..] else { return None };
        let node: &Node = graph.best(atom);
        let keeps =
            |step: Id| graph.int(step).is_some_and(|step| coefficient % modulus * i128::from(step) % modulus == 0);
        let congruent: Id = match node.op {
            Op::Iota | Op::Checked if keeps(node.range()[2]) => node.range()[0],
            Op::Checked => node.args[0],
            Op::Prim(Prim::Rem) if keeps(node.args[1]) => node.args[0],
            _ => return None,
        };
        let (slope, rest) = value.split(atom)?;
        value = arithmetic(Prim::Mul, |k| if k == 0 { slope.clone() } else { form(graph, congruent, Reading::Exact) })?
            .plus(&rest);
    }
    None
}
