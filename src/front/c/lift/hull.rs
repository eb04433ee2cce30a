//! The extremes of a polynomial over a nest of loops, and what can be left to the test at the entry.

use super::Lifter;
use super::Poly;
use super::solve::Context;
use crate::ir::typing::Known;
use crate::ir::{Const, Id, Node, Op, Prim};

/// The most bounds that are followed at once.
const BOUND_LIMIT: usize = 8;

/// An upper bound of a polynomial.
#[derive(Clone, PartialEq)]
pub(super) struct Bound {
    pub value: Poly,
    /// Facts that hold if the nest runs at all.
    pub given: Vec<Poly>,
    /// If these hold too, some iteration has this very value.
    pub reached: Option<Vec<Poly>>,
}

impl Lifter<'_> {
    /// `(slope, rest)`, if `poly` is `slope * index + rest` and neither mentions the index.
    pub(super) fn linear(&self, poly: &Poly, index: Id) -> Option<(Poly, Poly)> {
        poly.atoms().all(|atom| atom == index || !self.terms.mentions(atom, index)).then(|| poly.split(index))?
    }

    /// Bounds on `value` that are free of the context's indices. Each of them holds.
    pub(super) fn highest(&mut self, value: &Poly, context: &Context) -> Vec<Bound> {
        let reached: Option<Vec<Poly>> = (!context.is_vague).then(Vec::new);
        let mut bounds: Vec<Bound> = vec![Bound { value: value.clone(), given: context.facts.clone(), reached }];
        for &index in context.indices.iter().rev() {
            for bound in std::mem::take(&mut bounds) {
                for next in self.without(index, &bound).unwrap_or_default() {
                    bounds.extend((!bounds.contains(&next)).then_some(next));
                }
            }
            // The bounds that have left the indices behind are the tight ones of a tiled nest.
            bounds.sort_by_key(|bound| bound.value.atoms().filter(|&atom| self.terms.is_index(atom)).count());
            bounds.truncate(BOUND_LIMIT);
        }
        bounds
    }

    /// The bounds that come from putting the index at each end that can be the right one.
    fn without(&mut self, index: Id, bound: &Bound) -> Option<Vec<Bound>> {
        let (slope, rest) = self.linear(&bound.value, index)?;
        let rises: bool = match slope.as_number() {
            // Either end will do, so it is the one at which the value is reached, as the last tile reaches the end.
            Some(0) => bound
                .reached
                .iter()
                .flatten()
                .any(|fact| fact.split(index).is_some_and(|(slope, _)| slope.constant() > 0)),
            Some(slope) => slope > 0,
            None => {
                let rises: bool = slope.leading()?.1 > 0;
                let size: Poly = slope.scaled(if rises { 1 } else { -1 });
                (self.proves(&[], &size) || self.suppose(size)).then_some(rises)?
            }
        };
        let steady = |fact: &Poly| self.linear(fact, index).and_then(|(slope, rest)| Some((slope.as_number()?, rest)));
        let given: Vec<(i128, Poly)> = bound.given.iter().filter_map(steady).collect();
        let reached: Option<Vec<(i128, Poly)>> = bound
            .reached
            .as_ref()
            .filter(|_| given.len() == bound.given.len())
            .and_then(|facts| facts.iter().map(steady).collect());
        let is_end = |factor: i128| factor != 0 && (factor < 0) == rises;
        let mut found: Vec<Bound> = Vec::new();
        for (factor, room) in given.iter().filter(|(factor, _)| is_end(*factor)) {
            if factor.abs() == 1 {
                let end: Poly = room.scaled(-factor);
                let at_end = |facts: &mut dyn Iterator<Item = &(i128, Poly)>| -> Vec<Poly> {
                    let facts = facts.map(|(factor, room)| room.plus(&end.scaled(*factor)));
                    facts.filter(|fact| fact.as_number().is_none_or(|value| value < 0)).collect()
                };
                let others = || given.iter().filter(|(factor, _)| is_end(*factor));
                found.push(Bound {
                    value: slope.times(&end).plus(&rest),
                    given: at_end(&mut given.iter().filter(|(factor, _)| !is_end(*factor))),
                    reached: reached.as_ref().map(|facts| at_end(&mut facts.iter().chain(others()))),
                });
            } else if let (times, left) = slope.divided(&Poly::number(-factor))
                && left == Poly::default()
            {
                let given = given.iter().filter(|(factor, _)| *factor == 0).map(|(_, fact)| fact.clone());
                found.push(Bound { value: times.times(room).plus(&rest), given: given.collect(), reached: None });
            }
        }
        Some(found)
    }

    /// A polynomial that is never below `value`, and whose atoms are indices or decided by the scalar inputs.
    pub(super) fn relaxed(&mut self, value: &Poly, context: &Context, depth: usize) -> Option<Poly> {
        let Some(atom) = value.atoms().find(|&atom| !self.terms.is_index(atom) && !self.terms.is_early(atom)) else {
            return Some(value.clone());
        };
        let (slope, rest) = value.split(atom).filter(|(slope, _)| depth < 12 && self.terms.is_early_poly(slope))?;
        let sign: i128 = slope.leading()?.1.signum();
        self.suppose(slope.scaled(sign)).then_some(())?;
        let Node { op, args, .. } = self.terms[atom].clone();
        let mut end = |part: Id| {
            let part: Poly = self.terms.poly(part).scaled(sign);
            let part: Poly = self.relaxed(&part, context, depth + 1)?;
            let ends: Vec<Id> = self
                .early_bounds(&part, context)
                .iter()
                .map(|bound| self.terms.spell(&bound.value.scaled(sign)))
                .collect();
            ends.into_iter().reduce(|a, b| self.terms.apply(if sign > 0 { Prim::Min } else { Prim::Max }, &[a, b]))
        };
        let end: Id = match op {
            Op::Prim(prim @ (Prim::Min | Prim::Max)) => match [end(args[0]), end(args[1])] {
                [Some(a), Some(b)] => self.terms.apply(prim, &[a, b]),
                [a, b] => a.or(b).filter(|_| (prim == Prim::Min) == (sign > 0))?,
            },
            Op::If => [end(args[1])?, end(args[2])?]
                .into_iter()
                .reduce(|a, b| self.terms.apply(if sign > 0 { Prim::Max } else { Prim::Min }, &[a, b]))?,
            Op::Prim(Prim::Div) => {
                let x: Id = end(args[0])?;
                self.terms.int(args[1]).filter(|&by| by > 0).map(|_| self.terms.apply(Prim::Div, &[x, args[1]]))?
            }
            // A mask, a remainder or a narrow type keeps it small.
            _ => {
                let facts: Vec<Poly> = self.terms.atom_facts(atom);
                let ends = facts.iter().filter_map(|fact| fact.plus(&Poly::atom(atom).scaled(sign)).as_number());
                let end: i128 = ends.min().filter(|end| end.abs() < 1 << 16)?;
                self.terms.number((end * sign) as i64)
            }
        };
        let next: Poly = slope.times(&self.terms.poly(end)).plus(&rest);
        self.relaxed(&next, context, depth + 1)
    }

    /// The bounds of `value` that the scalar inputs decide.
    pub(super) fn early_bounds(&mut self, value: &Poly, context: &Context) -> Vec<Bound> {
        let mut bounds: Vec<Bound> = self.highest(value, context);
        bounds.retain_mut(|bound| {
            let count: usize = bound.given.len();
            bound.given.retain(|fact| self.terms.is_early_poly(fact));
            let is_whole: bool = bound.given.len() == count;
            bound.reached.take_if(|facts| !is_whole || !facts.iter().all(|fact| self.terms.is_early_poly(fact)));
            self.terms.is_early_poly(&bound.value)
        });
        bounds
    }

    /// The test that `facts` and the context's own tests hold.
    pub(super) fn holding(&mut self, facts: &[Poly], context: &Context) -> Id {
        let mut tests: Vec<Id> = context.tests.clone();
        for fact in facts {
            if !self.demands.facts.contains(fact) {
                tests.push(self.terms.nonnegative(fact));
            }
        }
        tests.sort_unstable();
        self.terms.all(tests)
    }

    /// A term that no `value + 1` is above, and that is 0 where the nest plainly does not run.
    pub(super) fn reach(&mut self, bounds: &[Bound], context: &Context) -> Option<Id> {
        let runs: Id = self.holding(&bounds.first()?.given, context);
        let ends: Vec<Id> = bounds.iter().map(|bound| self.terms.spell(&bound.value.offset(1))).collect();
        let (end, zero) = (self.terms.combine(Prim::Min, ends, Const::index(0)), self.terms.number(0));
        Some(self.terms.choose(runs, end, zero))
    }

    /// Makes `fact` a condition for running the lifted terms, if the entry can test it.
    pub(super) fn suppose(&mut self, fact: Poly) -> bool {
        let is_testable: bool = self.terms.is_early_poly(&fact) && is_likely(&fact);
        if is_testable && fact.as_number().is_none() && !self.demands.facts.contains(&fact) {
            self.demands.facts.push(fact);
        }
        is_testable
    }

    /// A test for the entry under which `goal >= 0` throughout `context`, unless it would hardly ever pass.
    pub(super) fn condition(&mut self, goal: &Poly, context: &Context) -> Option<Id> {
        if self.proves(&context.facts, goal) {
            return Some(self.terms.truth(true));
        }
        let mut bounds: Vec<Bound> = self.early_bounds(&goal.scaled(-1), context);
        bounds.retain(|Bound { value, given, .. }| {
            is_likely(&value.scaled(-1)) && !self.refutes(&[&given[..], &[value.scaled(-1)]].concat())
        });
        let runs: Id = self.holding(&bounds.first()?.given, context);
        let mut ways: Vec<Id> = vec![self.terms.apply(Prim::Not, &[runs])];
        ways.extend(bounds.iter().map(|bound| self.terms.nonnegative(&bound.value.scaled(-1))));
        Some(self.terms.any(ways))
    }

    /// Sees to it that all of `goals` hold throughout `context`, by proof or by the entry's test, if it can.
    pub(super) fn ensure(&mut self, goals: &[Poly], context: &Context) -> bool {
        let tests: Option<Vec<Id>> = goals.iter().map(|goal| self.condition(goal, context)).collect();
        tests.map(|tests| self.demands.needed.extend(tests)).is_some()
    }
}

/// Whether a fact about sizes holds for more than tiny ones.
fn is_likely(fact: &Poly) -> bool {
    let at_four: i128 = fact
        .terms()
        .iter()
        .fold(0, |sum, (product, factor)| sum.saturating_add(factor.saturating_mul(1 << (2 * product.len()))));
    at_four >= 0 || fact.terms().iter().any(|(product, factor)| !product.is_empty() && *factor > 0)
}
