//! What is known in the current scope about the values of `i64` terms, and the comparisons that this decides.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{EXTENT, Linear, Terms};
use crate::affine::{Bounds, Domain, Interval, Prover};
use crate::ir::typing::Known;
use crate::ir::{Id, Op, Prim, Scalar};

/// How many conjuncts of a test are looked at.
const CONJUNCT_LIMIT: usize = 64;

#[derive(Default)]
pub(super) struct Facts {
    /// The values of sums whose coefficients have no common factor, the first of them positive.
    intervals: FxHashMap<Linear, Interval>,
    /// An earlier term of the same value.
    equals: FxHashMap<Id, Id>,
    required: FxHashSet<Id>,
    trail: Vec<Change>,
}

enum Change {
    Interval(Linear, Option<Interval>),
    Equal(Id),
    Required(Id),
}

impl Domain for Terms {
    type Atom = Id;

    fn values(&self, atom: Id) -> Interval {
        self.facts.intervals.get(&Linear::atom(atom)).copied().unwrap_or_else(|| match self[atom].op {
            Op::Extent(_) => EXTENT,
            Op::Convert(_) => self.ty(self[atom].args[0]).scalar().map_or(Interval::I64, widened),
            _ => Interval::I64,
        })
    }

    fn limits(&self, form: &Linear) -> Interval {
        let sum: Interval = form.interval(|atom| self.values(atom));
        if form.variable_terms().len() > 1
            && let Some((factor, part)) = form.primitive()
            && let Some(known) = self.facts.intervals.get(&part)
        {
            return sum.meet(known.scaled(factor).plus(Interval::point(form.constant())));
        }
        sum
    }

    fn innermost(&self, form: &Linear) -> Option<Id> {
        form.atoms().filter(|&atom| self.range(atom).is_some()).max()
    }

    fn bounds(&self, index: Id, from_below: bool, _: &mut Prover<Terms>) -> Option<Bounds<Id>> {
        let end: Linear = self.unwrapped(self.range(index)?[usize::from(!from_below)])?;
        Some(Bounds::Each(vec![if from_below { end } else { end.offset(-1) }]))
    }
}

/// The values of an `i64` that was converted from this type.
pub(crate) fn widened(ty: Scalar) -> Interval {
    if ty.is_float() { Interval::I64 } else { ty.interval().wrapped(Interval::I64) }
}

impl Terms {
    /// A point to which [`Terms::forget`] returns.
    pub fn mark(&self) -> usize {
        self.facts.trail.len()
    }

    pub fn forget(&mut self, mark: usize) {
        let Facts { intervals, equals, required, trail } = &mut self.facts;
        for change in trail.drain(mark..).rev() {
            match change {
                Change::Interval(part, Some(before)) => drop(intervals.insert(part, before)),
                Change::Interval(part, None) => drop(intervals.remove(&part)),
                Change::Equal(term) => drop(equals.remove(&term)),
                Change::Required(test) => drop(required.remove(&test)),
            }
        }
    }

    pub fn interval(&self, term: Id) -> Interval {
        self.limits(&self.linear(term)).wrapped(Interval::I64)
    }

    /// The form of a term that cannot wrap.
    pub(super) fn unwrapped(&self, term: Id) -> Option<Linear> {
        Some(self.linear(term)).filter(|form| self.limits(form).within(Interval::I64))
    }

    /// `b - a` in whole numbers.
    fn difference(&self, a: Id, b: Id) -> Option<Linear> {
        Some(self.unwrapped(b)?.minus(&self.unwrapped(a)?))
    }

    /// The earliest term that is known to have this one's value.
    pub fn representative(&self, mut term: Id) -> Id {
        while let Some(&earlier) = self.facts.equals.get(&term) {
            term = earlier;
        }
        term
    }

    /// The outcome of a comparison of `i64` terms, if it is plain.
    pub fn decide(&self, prim: Prim, a: Id, b: Id) -> Option<bool> {
        let Interval { lo: least, hi: most } = match (self.int(a), self.int(b)) {
            (Some(a), Some(b)) => Interval::point(i128::from(b) - i128::from(a)),
            _ if self.representative(a) == self.representative(b) => Interval::point(0),
            _ => self.extremes(&self.difference(a, b)?),
        };
        let (holds, fails): (bool, bool) = match prim {
            Prim::Lt | Prim::Ge => (least > 0, most <= 0),
            Prim::Le | Prim::Gt => (least >= 0, most < 0),
            _ => (least == 0 && most == 0, least > 0 || most < 0),
        };
        (holds || fails).then_some(holds == matches!(prim, Prim::Lt | Prim::Le | Prim::Eq))
    }

    /// A comparison of `i64` terms.
    pub fn compare(&mut self, prim: Prim, a: Id, b: Id) -> Id {
        match self.decide(prim, a, b) {
            Some(outcome) => self.boolean(outcome),
            None => self.prim(prim, &[a, b]),
        }
    }

    fn learn(&mut self, form: &Linear, values: Interval) {
        let Some((factor, part)) = form.primitive() else { return };
        let Some(values) = values.minus(Interval::point(form.constant())).unscaled(factor) else { return };
        let known: Interval = self.limits(&part);
        let narrower: Interval = known.meet(values);
        if narrower != known {
            let before: Option<Interval> = self.facts.intervals.insert(part.clone(), narrower);
            self.facts.trail.push(Change::Interval(part, before));
        }
    }

    /// Notes that the term has one of these values.
    pub fn restrict(&mut self, term: Id, values: Interval) {
        if let Some(form) = self.unwrapped(term) {
            self.learn(&form, values);
        }
    }

    /// Notes the outcome of a test.
    pub fn assume(&mut self, test: Id, outcome: bool) {
        let mut pending: Vec<(Id, bool)> = vec![(test, outcome)];
        for _ in 0..CONJUNCT_LIMIT {
            let Some((test, outcome)) = pending.pop() else { return };
            match (self[test].op, &self[test].args[..], self.conjuncts(test)) {
                (_, _, Some([a, b])) if outcome => pending.extend([(b, true), (a, true)]),
                (Op::Prim(Prim::Or), &[a, b], _) if !outcome => pending.extend([(b, false), (a, false)]),
                (Op::Prim(Prim::Not), &[a], _) => pending.push((a, !outcome)),
                (Op::Prim(prim), &[a, b], _) if prim.compares() && self.ty(a).scalar() == Some(Scalar::I64) => {
                    self.assume_comparison(prim, a, b, outcome);
                }
                _ => {}
            }
        }
    }

    fn assume_comparison(&mut self, prim: Prim, a: Id, b: Id, outcome: bool) {
        let Some(gap) = self.difference(a, b) else { return };
        let known: Interval = self.limits(&gap);
        let values: Interval = match (prim, outcome) {
            (Prim::Lt, true) | (Prim::Ge, false) => Interval::at_least(1),
            (Prim::Le, true) | (Prim::Gt, false) => Interval::at_least(0),
            (Prim::Gt, true) | (Prim::Le, false) => Interval::at_most(-1),
            (Prim::Ge, true) | (Prim::Lt, false) => Interval::at_most(0),
            (Prim::Eq, true) | (Prim::Ne, false) => Interval::point(0),
            _ if known.lo == 0 => Interval::at_least(1),
            _ if known.hi == 0 => Interval::at_most(-1),
            _ => return,
        };
        self.learn(&gap, values);
        let (a, b): (Id, Id) = (self.representative(a), self.representative(b));
        if values == Interval::point(0) && a != b {
            self.facts.equals.insert(a.max(b), a.min(b));
            self.facts.trail.push(Change::Equal(a.max(b)));
        }
    }

    /// Notes that the scope requires `test`, and tells whether that is news.
    pub fn is_new_requirement(&mut self, test: Id) -> bool {
        let is_new: bool = self.facts.required.insert(test);
        if is_new {
            self.facts.trail.push(Change::Required(test));
        }
        is_new
    }
}
