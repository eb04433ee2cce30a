//! Proves inequalities between index expressions, by replacing the innermost atom with its bounds until constant
//! bounds decide. It is sound, quick and incomplete.

use super::{Form, Graph, Query, Reading, form};
use crate::ir::typing::Known;
use crate::ir::{Id, Node, Op, Prim, Type};

/// How many goals one proof may try.
const FUEL: u32 = 300;

pub(crate) struct Prover<'a> {
    graph: &'a Graph,
    fuel: u32,
}

/// What is known of an atom from one side.
enum Bounds {
    /// Every one of these bounds it.
    Each(Vec<Form>),
    /// It equals one of these.
    OneOf(Vec<Form>),
    /// This bounds the atom times a positive number.
    Scaled(i64, Form),
}

impl<'a> Prover<'a> {
    pub fn new(graph: &'a Graph) -> Prover<'a> {
        Prover { graph, fuel: FUEL }
    }

    fn exact(&self, id: Id) -> Form {
        form(self.graph, id, Reading::Exact)
    }

    /// Whether `a <= b` for every value of the indices in them.
    pub fn at_most(&mut self, a: &Form, b: &Form) -> bool {
        self.fuel = FUEL;
        self.holds(b.minus(a))
    }

    pub fn below(&mut self, a: &Form, b: &Form) -> bool {
        a.offset(1).is_some_and(|next| self.at_most(&next, b))
    }

    /// The value of a comparison, if it is safe to use as a fact of an e-class.
    ///
    /// A range that is empty proves anything, and one with a single value proves its index equal to a bound. Both
    /// show as a proof in each direction, and give no answer.
    pub fn compare(&mut self, prim: Prim, a: &Form, b: &Form) -> Option<bool> {
        let difference: Form = a.minus(b)?;
        let (at_most, at_least) = (self.at_most(a, b), self.at_most(b, a));
        if at_most && at_least {
            let has_index: bool = difference.atoms().any(|atom| self.graph.free(atom).levels != 0);
            return (!has_index).then_some(matches!(prim, Prim::Le | Prim::Ge | Prim::Eq));
        }
        match prim {
            Prim::Le | Prim::Gt if at_most => Some(prim == Prim::Le),
            Prim::Ge | Prim::Lt if at_least => Some(prim == Prim::Ge),
            _ if at_most && self.below(a, b) => Some(matches!(prim, Prim::Lt | Prim::Ne)),
            _ if at_least && self.below(b, a) => Some(matches!(prim, Prim::Gt | Prim::Ne)),
            _ => None,
        }
    }

    /// Whether `at` is a value that an index over this range takes.
    pub fn within(&mut self, at: &Form, [lo, hi, step]: [Id; 3]) -> bool {
        let (lo, hi) = (self.exact(lo), self.exact(hi));
        let on_stride = || residue(self.graph, &at.minus(&lo)?, self.graph.int(step)?);
        on_stride() == Some(0) && self.at_most(&lo, at) && self.below(at, &hi)
    }

    /// Whether `goal >= 0`.
    fn holds(&mut self, goal: Option<Form>) -> bool {
        let Some(goal) = goal else { return false };
        let values = goal.interval(self.graph);
        if values.lo >= 0 || values.hi < 0 || self.fuel == 0 {
            return values.lo >= 0;
        }
        self.fuel -= 1;
        let innermost = goal.atoms().max_by_key(|&atom| (self.graph.free(atom).level(), self.graph[atom].data.rank.1));
        let follows = |fact: &Form| goal.minus(fact).is_some_and(|slack| slack.interval(self.graph).lo >= 0);
        self.graph.analysis.assumed.iter().any(follows) || innermost.is_some_and(|atom| self.eliminate(&goal, atom))
    }

    fn eliminate(&mut self, goal: &Form, atom: Id) -> bool {
        let Some((slope, rest)) = goal.split(atom) else { return false };
        let from_below: bool = self.holds(Some(slope.clone()));
        if !from_below && !self.holds(slope.scaled(-1)) {
            return false;
        }
        let with = |bound: &Form, scale: i64| slope.times(bound)?.plus(&rest.scaled(scale)?);
        let proved: bool = match self.bounds(atom, from_below) {
            Some(Bounds::Each(bounds)) => bounds.iter().any(|bound| self.holds(with(bound, 1))),
            Some(Bounds::OneOf(values)) => values.iter().all(|value| self.holds(with(value, 1))),
            // The goal is a whole number, so it is enough that its multiple is above `-scale`.
            Some(Bounds::Scaled(scale, bound)) => {
                self.holds(with(&bound, scale).and_then(|goal| goal.offset(scale - 1)))
            }
            None => false,
        };
        let values = self.graph[atom].data.interval;
        let constant = i32::try_from(if from_below { values.lo } else { values.hi });
        proved || constant.is_ok_and(|bound| self.holds(with(&Form::number(i64::from(bound)), 1)))
    }

    fn bounds(&mut self, atom: Id, from_below: bool) -> Option<Bounds> {
        let node: &Node = self.graph.best(atom);
        let graph: &Graph = self.graph;
        let arg = |k: usize| form(graph, node.args[k], Reading::Exact);
        let of_range = || {
            let [lo, hi, _] = node.range().map(|bound| form(graph, bound, Reading::Exact));
            if from_below { Some(lo) } else { hi.offset(-1) }
        };
        if graph.ty(atom) != Type::INDEX {
            return None;
        }
        Some(match node.op {
            Op::Iota => Bounds::Each(vec![of_range()?]),
            Op::Checked => Bounds::Each(vec![of_range()?, arg(0)]),
            Op::Require => Bounds::Each(vec![arg(1)]),
            Op::If => Bounds::OneOf(vec![arg(1), arg(2)]),
            Op::Prim(Prim::Max) if from_below => Bounds::Each(vec![arg(0), arg(1)]),
            Op::Prim(Prim::Min) if !from_below => Bounds::Each(vec![arg(0), arg(1)]),
            Op::Prim(Prim::Min | Prim::Max) => Bounds::OneOf(vec![arg(0), arg(1)]),
            Op::Prim(Prim::Abs) if graph[atom].data.interval.lo >= 0 => {
                let both: Vec<Form> = vec![arg(0), arg(0).scaled(-1)?];
                if from_below { Bounds::Each(both) } else { Bounds::OneOf(both) }
            }
            Op::Prim(Prim::Div) => {
                let divisor: i64 = graph.int(node.args[1]).filter(|&divisor| divisor > 0)?;
                let slack: i64 = match from_below {
                    true => 1 - divisor,
                    false if self.holds(Some(arg(0))) => 0,
                    false => divisor - 1,
                };
                Bounds::Scaled(divisor, arg(0).offset(slack)?)
            }
            Op::Prim(Prim::Rem) if self.holds(Some(arg(0))) => match from_below {
                true => Bounds::Each(vec![Form::number(0)]),
                false if self.holds(Some(arg(1))) => Bounds::Each(vec![arg(1).offset(-1)?, arg(0)]),
                false => Bounds::Each(vec![arg(0)]),
            },
            _ => return None,
        })
    }
}

/// The value of an exact form modulo `modulus`, from 0 up, if it is the same for all values of its indices.
pub(crate) fn residue(graph: &Graph, value: &Form, modulus: i64) -> Option<i64> {
    let mut value: Form = value.clone();
    for _ in 0..FUEL {
        let loose =
            value.terms().iter().find(|(product, coefficient)| !product.is_empty() && coefficient % modulus != 0);
        let Some((product, coefficient)) = loose else { return Some(value.constant().rem_euclid(modulus)) };
        let [atom] = product[..] else { return None };
        let node: &Node = graph.best(atom);
        let keeps = |step: Id| {
            graph.int(step).and_then(|step| step.checked_mul(*coefficient)).is_some_and(|jump| jump % modulus == 0)
        };
        let congruent: Id = match node.op {
            Op::Iota | Op::Checked if keeps(node.range()[2]) => node.range()[0],
            Op::Checked => node.args[0],
            Op::Prim(Prim::Rem) if keeps(node.args[1]) => node.args[0],
            _ => return None,
        };
        value = value.replace(atom, &form(graph, congruent, Reading::Exact))?;
    }
    None
}
