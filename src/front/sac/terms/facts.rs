//! What is known in the current scope about the values of `i64` terms, and the comparisons that this decides.

use rustc_hash::{FxHashMap, FxHashSet};

use super::Terms;
use super::linear::{Atoms, Linear};
use crate::ir::typing::Known;
use crate::ir::{Id, Op, Prim, Scalar};

/// How many indices in a sum are replaced by their bounds, and how many conjuncts of a test are looked at.
const INDEX_LIMIT: usize = 4;
const CONJUNCT_LIMIT: usize = 64;

/// The whole numbers from `lo` to `hi`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Interval {
    pub lo: i128,
    pub hi: i128,
}

impl Interval {
    pub const ANY: Interval = Interval { lo: i64::MIN as i128, hi: i64::MAX as i128 };
    pub const INT: Interval = Interval { lo: i32::MIN as i128, hi: i32::MAX as i128 };
    pub const EXTENT: Interval = Interval { lo: 0, ..Interval::INT };
    /// Wider than any difference of two terms, and narrow enough to compute with.
    const UNBOUNDED: Interval = Interval { lo: -(1 << 100), hi: 1 << 100 };

    pub fn point(value: i64) -> Interval {
        Interval { lo: value.into(), hi: value.into() }
    }

    pub fn of(ty: Scalar) -> Interval {
        if ty.is_float() { Interval::ANY } else { Interval { lo: ty.limits().0, hi: ty.limits().1 }.or_any() }
    }

    pub fn within(self, other: Interval) -> bool {
        other.lo <= self.lo && self.hi <= other.hi
    }

    /// The values of an `i64` that would lie in this interval if it did not wrap.
    pub fn or_any(self) -> Interval {
        if self.within(Interval::ANY) { self } else { Interval::ANY }
    }

    pub fn hull(self, other: Interval) -> Interval {
        Interval { lo: self.lo.min(other.lo), hi: self.hi.max(other.hi) }
    }

    /// Facts that contradict each other hold only in code that never runs, and are ignored.
    pub fn meet(self, other: Interval) -> Interval {
        let both: Interval = Interval { lo: self.lo.max(other.lo), hi: self.hi.min(other.hi) };
        if both.lo <= both.hi { both } else { self }
    }

    pub fn plus(self, other: Interval) -> Interval {
        Interval { lo: self.lo.saturating_add(other.lo), hi: self.hi.saturating_add(other.hi) }
    }

    pub fn times(self, other: Interval) -> Interval {
        let by = |factor: i128| {
            let (a, b) = (self.lo.saturating_mul(factor), self.hi.saturating_mul(factor));
            Interval { lo: a.min(b), hi: a.max(b) }
        };
        by(other.lo).hull(by(other.hi))
    }

    /// The greatest absolute value.
    pub fn size(self) -> i128 {
        self.lo.abs().max(self.hi.abs())
    }
}

#[derive(Default)]
pub(super) struct Facts {
    /// The values of sums whose coefficients have no common factor, the first of them positive.
    intervals: FxHashMap<Atoms, Interval>,
    /// An earlier term of the same value.
    equals: FxHashMap<Id, Id>,
    required: FxHashSet<Id>,
    trail: Vec<Change>,
}

enum Change {
    Interval(Atoms, Option<Interval>),
    Equal(Id),
    Required(Id),
}

/// The atoms without their common factor, and that factor.
fn primitive(atoms: &Atoms) -> Option<(Atoms, i64)> {
    let gcd = |mut a: u64, mut b: u64| {
        while b != 0 {
            (a, b) = (b, a % b);
        }
        a
    };
    let size: i64 = atoms.iter().fold(0, |size, (_, by)| gcd(size, by.unsigned_abs())).try_into().ok()?;
    let factor: i64 = size * atoms.first()?.1.signum();
    Some((atoms.iter().map(|&(atom, by)| Some((atom, by.checked_div(factor)?))).collect::<Option<_>>()?, factor))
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
                Change::Interval(atoms, Some(before)) => drop(intervals.insert(atoms, before)),
                Change::Interval(atoms, None) => drop(intervals.remove(&atoms)),
                Change::Equal(term) => drop(equals.remove(&term)),
                Change::Required(test) => drop(required.remove(&test)),
            }
        }
    }

    fn atom_interval(&self, atom: Id) -> Interval {
        self.facts.intervals.get(&[(atom, 1)][..]).copied().unwrap_or_else(|| match self[atom].op {
            Op::Extent(_) => Interval::EXTENT,
            Op::Convert(_) => self.ty(self[atom].args[0]).scalar().map_or(Interval::ANY, Interval::of),
            _ => Interval::ANY,
        })
    }

    /// The values of a sum that is computed without wrapping.
    pub(super) fn limits(&self, form: &Linear) -> Interval {
        let part = |&(atom, by): &(Id, i64)| self.atom_interval(atom).times(Interval::point(by));
        let mut sum: Interval = Interval::point(0);
        for part in form.atoms.iter().map(part) {
            if !part.within(Interval::UNBOUNDED) {
                return Interval::UNBOUNDED;
            }
            sum = sum.plus(part);
        }
        if form.atoms.len() > 1
            && let Some((atoms, factor)) = primitive(&form.atoms)
            && let Some(known) = self.facts.intervals.get(&atoms)
        {
            sum = sum.meet(known.times(Interval::point(factor)));
        }
        sum.plus(Interval::point(form.constant))
    }

    pub fn interval(&self, term: Id) -> Interval {
        self.limits(&self.linear(term)).or_any()
    }

    /// The form of a term that cannot wrap.
    pub(super) fn unwrapped(&self, term: Id) -> Option<Linear> {
        Some(self.linear(term)).filter(|form| self.limits(form).within(Interval::ANY))
    }

    /// `b - a` in whole numbers.
    fn difference(&self, a: Id, b: Id) -> Option<Linear> {
        let (difference, wrapped) = self.unwrapped(b)?.plus(-1, &self.unwrapped(a)?);
        (!wrapped).then_some(difference)
    }

    /// The limits of a sum on one side, sharpened by putting its indices at the ends of their ranges.
    fn extreme(&self, form: &Linear, greatest: bool) -> i128 {
        let side = |form: &Linear| if greatest { self.limits(form).hi } else { self.limits(form).lo };
        let substitute = |form: &Linear| {
            let at: usize = form.atoms.iter().rposition(|&(atom, _)| self.range(atom).is_some())?;
            let mut rest: Linear = form.clone();
            let (index, by) = rest.atoms.remove(at);
            let at_top: bool = greatest == (by > 0);
            let mut end: Linear = self.unwrapped(self.range(index)?[usize::from(at_top)])?;
            end.constant = end.constant.checked_sub(i64::from(at_top))?;
            let (sum, wrapped) = rest.plus(by, &end);
            (!wrapped).then_some(sum)
        };
        let later = std::iter::successors(substitute(form), substitute).take(INDEX_LIMIT);
        later.map(|form| side(&form)).fold(side(form), if greatest { i128::min } else { i128::max })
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
        let (least, most): (i128, i128) = match (self.int(a), self.int(b)) {
            (Some(a), Some(b)) => (i128::from(b) - i128::from(a), i128::from(b) - i128::from(a)),
            _ if self.representative(a) == self.representative(b) => (0, 0),
            _ => self.difference(a, b).map(|gap| (self.extreme(&gap, false), self.extreme(&gap, true)))?,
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
        let Some((atoms, factor)) = primitive(&form.atoms) else { return };
        let Interval { lo, hi } = values
            .plus(Interval::point(form.constant).times(Interval::point(-1)))
            .times(Interval::point(factor.signum()));
        let size: i128 = i128::from(factor).abs();
        let known: Interval = self.limits(&Linear { atoms: atoms.clone(), constant: 0 });
        let narrower: Interval = known.meet(Interval { lo: -(-lo).div_euclid(size), hi: hi.div_euclid(size) });
        if narrower != known {
            let before: Option<Interval> = self.facts.intervals.insert(atoms.clone(), narrower);
            self.facts.trail.push(Change::Interval(atoms, before));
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
        let (any, known): (Interval, Interval) = (Interval::UNBOUNDED, self.limits(&gap));
        let values: Interval = match (prim, outcome) {
            (Prim::Lt, true) | (Prim::Ge, false) => Interval { lo: 1, ..any },
            (Prim::Le, true) | (Prim::Gt, false) => Interval { lo: 0, ..any },
            (Prim::Gt, true) | (Prim::Le, false) => Interval { hi: -1, ..any },
            (Prim::Ge, true) | (Prim::Lt, false) => Interval { hi: 0, ..any },
            (Prim::Eq, true) | (Prim::Ne, false) => Interval::point(0),
            _ => Interval { lo: known.lo + i128::from(known.lo == 0), hi: known.hi - i128::from(known.hi == 0) },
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
