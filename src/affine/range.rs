//! Bounds a polynomial by eliminating its atoms, the innermost first. It is sound and incomplete.
//!
//! An atom whose own bounds are known is replaced by them, which also works under a symbolic coefficient: with `i < m`
//! and `n >= 0`, `m*n - i*n - n` is at least `m*n - (m - 1)*n - n`, which is 0. Facts that bound no one atom go to
//! a [`System`].

use super::prove::System;
use super::{Atom, Interval, Poly};

/// How many atoms one question may eliminate.
const FUEL: u32 = 300;
/// A larger polynomial is bounded by the intervals of its atoms alone.
const TERM_LIMIT: usize = 16;
const DEGREE_LIMIT: usize = 4;

/// What is known of an atom from one side, in terms of atoms further out.
pub(crate) enum Bounds<A: Atom> {
    /// Every one of these bounds it.
    Each(Vec<Poly<A>>),
    /// It equals one of these.
    OneOf(Vec<Poly<A>>),
    /// This bounds the atom times a positive number.
    Scaled(i128, Poly<A>),
}

/// What a stage knows of its atoms. All of it is about unbounded integers: what may wrap must be an atom.
pub(crate) trait Domain: Sized {
    type Atom: Atom;

    fn values(&self, atom: Self::Atom) -> Interval;

    /// The values of a polynomial, as far as they are known without a search.
    fn limits(&self, poly: &Poly<Self::Atom>) -> Interval {
        poly.interval(|atom| self.values(atom))
    }

    /// The atom of a polynomial to eliminate next, unless none is worth it.
    fn innermost(&self, poly: &Poly<Self::Atom>) -> Option<Self::Atom>;

    /// An atom's bounds from one side. `prover` answers what they depend on, such as the sign of a dividend.
    fn bounds(&self, atom: Self::Atom, from_below: bool, prover: &mut Prover<Self>) -> Option<Bounds<Self::Atom>>;

    /// Polynomials that are at least 0.
    fn facts(&self) -> &[Poly<Self::Atom>] {
        &[]
    }

    /// Whether `a <= b` for all values of the atoms.
    fn at_most(&self, a: &Poly<Self::Atom>, b: &Poly<Self::Atom>) -> bool {
        Prover { domain: self, fuel: FUEL, wants_sign: true }.holds(&b.minus(a))
    }

    fn below(&self, a: &Poly<Self::Atom>, b: &Poly<Self::Atom>) -> bool {
        self.at_most(&a.offset(1), b)
    }

    /// What a polynomial is at most.
    fn greatest(&self, poly: &Poly<Self::Atom>) -> i128 {
        Prover { domain: self, fuel: FUEL, wants_sign: false }.least(&poly.scaled(-1)).saturating_neg()
    }

    /// The narrowest interval that is found for a polynomial.
    fn extremes(&self, poly: &Poly<Self::Atom>) -> Interval {
        if self.innermost(poly).is_none() {
            return self.limits(poly);
        }
        Interval { lo: Prover { domain: self, fuel: FUEL, wants_sign: false }.least(poly), hi: self.greatest(poly) }
    }
}

/// The search for one answer.
pub(crate) struct Prover<'a, D> {
    domain: &'a D,
    fuel: u32,
    /// Whether it only matters if the bound reaches 0.
    wants_sign: bool,
}

impl<D: Domain> Prover<'_, D> {
    /// Whether `goal >= 0`.
    pub fn holds(&mut self, goal: &Poly<D::Atom>) -> bool {
        self.least(goal) >= 0
    }

    fn least(&mut self, goal: &Poly<D::Atom>) -> i128 {
        if goal.terms().iter().any(|(_, by)| by.unsigned_abs() >> 126 != 0) {
            // The coefficient may have overflowed.
            return Interval::ALL.lo;
        }
        let values: Interval = self.domain.limits(goal);
        let is_settled: bool = self.wants_sign && (values.lo >= 0 || values.hi < 0);
        if is_settled || self.fuel == 0 || !goal.is_small(TERM_LIMIT, DEGREE_LIMIT) {
            return values.lo;
        }
        let Some(atom) = self.domain.innermost(goal) else { return values.lo };
        self.fuel -= 1;
        let least: i128 = self.eliminate(goal, atom).map_or(values.lo, |least| least.max(values.lo));
        if least < 0 && self.follows(goal, atom) { 0 } else { least }
    }

    fn eliminate(&mut self, goal: &Poly<D::Atom>, atom: D::Atom) -> Option<i128> {
        let (slope, rest) = goal.split(atom)?;
        let from_below: bool = self.holds(&slope);
        if !from_below && !self.holds(&slope.scaled(-1)) {
            return None;
        }
        let with = |bound: &Poly<D::Atom>, scale: i128| slope.times(bound).plus_scaled(scale, &rest);
        let (mut least, mut each): (i128, Vec<Poly<D::Atom>>) = (Interval::ALL.lo, Vec::new());
        match self.domain.bounds(atom, from_below, self) {
            Some(Bounds::Each(bounds)) => each = bounds,
            Some(Bounds::OneOf(cases)) => {
                least = Interval::ALL.hi;
                for case in &cases {
                    if least >= 0 || !self.wants_sign {
                        least = least.min(self.least(&with(case, 1)));
                    }
                }
            }
            Some(Bounds::Scaled(scale, bound)) => {
                least = Interval::at_least(self.least(&with(&bound, scale))).unscaled(scale)?.lo;
            }
            None => {}
        }
        let values: Interval = self.domain.values(atom);
        let constant: i128 = if from_below { values.lo } else { values.hi };
        if i32::try_from(constant).is_ok() && each.iter().all(|bound| bound.as_number() != Some(constant)) {
            each.push(Poly::number(constant));
        }
        for bound in &each {
            if least < 0 || !self.wants_sign {
                least = least.max(self.least(&with(bound, 1)));
            }
        }
        Some(least)
    }

    /// Whether `goal >= 0` follows from the facts that share a product with it.
    fn follows(&self, goal: &Poly<D::Atom>, atom: D::Atom) -> bool {
        let helps = |fact: &&Poly<D::Atom>| {
            let mut terms = fact.variable_terms().iter();
            terms.any(|(ours, by)| goal.terms().iter().any(|term| term.0 == *ours && (term.1 > 0) == (*by > 0)))
        };
        let facts = self.domain.facts().iter().filter(helps);
        if !facts.clone().any(|fact| fact.has(atom) || goal.degree() > 1) {
            return false;
        }
        let mut system: System<D::Atom> = System::default();
        for fact in facts.chain([&goal.scaled(-1).offset(-1)]) {
            system.assume(fact);
            for atoms in fact.variable_terms().iter().map(|(product, _)| product.iter().copied()) {
                let values = atoms.clone().fold(Interval::point(1), |all, atom| all.times(self.domain.values(atom)));
                let [lo, hi] = [values.lo, values.hi].map(|end| Some(end).filter(|end| end.abs() != Interval::ALL.hi));
                system.constrain([(atoms, 1)], [lo, hi]);
            }
        }
        system.refute()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Atom `k` lies in `-4..=4` and between two polynomials of the atoms before it.
    struct Nest {
        ends: Vec<[Poly<usize>; 2]>,
        facts: Vec<Poly<usize>>,
    }

    impl Domain for Nest {
        type Atom = usize;

        fn values(&self, _: usize) -> Interval {
            Interval { lo: -4, hi: 4 }
        }

        fn innermost(&self, poly: &Poly<usize>) -> Option<usize> {
            poly.atoms().max()
        }

        fn bounds(&self, atom: usize, from_below: bool, _: &mut Prover<Nest>) -> Option<Bounds<usize>> {
            Some(Bounds::Each(vec![self.ends.get(atom)?[usize::from(!from_below)].clone()]))
        }

        fn facts(&self) -> &[Poly<usize>] {
            &self.facts
        }
    }

    #[test]
    fn bounds_hold_at_every_point() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut sum = |atoms: usize, constant: i128| {
            let start: Poly<usize> = Poly::number(constant + random.i128(-2..=2));
            (0..atoms).fold(start, |sum, atom| sum.plus_scaled(random.i128(-1..=1), &Poly::atom(atom)))
        };
        let mut sharpened: usize = 0;
        for _ in 0..500 {
            let nest = Nest { ends: (0..3).map(|k| [sum(k, -2), sum(k, 2)]).collect(), facts: vec![sum(3, 1)] };
            let [a, b, c] = [sum(1, 0), sum(3, 0), sum(3, 0)];
            let goal: Poly<usize> = a.times(&b).minus(&c);
            let extremes: Interval = nest.extremes(&goal);
            let is_proved: bool = nest.at_most(&Poly::default(), &goal);
            sharpened += usize::from(extremes != nest.limits(&goal));
            for point in (0..729).map(|k: i128| [k % 9 - 4, k / 9 % 9 - 4, k / 81 - 4]) {
                let at = |poly: &Poly<usize>| poly.interval(|atom| Interval::point(point[atom])).lo;
                assert_eq!(at(&goal), at(&a) * at(&b) - at(&c));
                let runs: bool = nest.ends.iter().zip(point).all(|([lo, hi], x)| (at(lo)..=at(hi)).contains(&x));
                if runs && at(&nest.facts[0]) >= 0 {
                    assert!(Interval::point(at(&goal)).within(extremes), "{goal:?} at {point:?}");
                    assert!(!is_proved || at(&goal) >= 0, "{goal:?} at {point:?}");
                }
            }
        }
        assert!(sharpened > 250, "{sharpened}");
    }

    #[test]
    fn facts_are_chained() {
        let [a, b, c] = [0, 1, 2].map(Poly::atom);
        let nest = Nest { ends: Vec::new(), facts: vec![b.minus(&a), c.minus(&b)] };
        assert!(nest.at_most(&a, &c) && !nest.below(&a, &c) && !nest.at_most(&c, &a));
    }
}
