//! Intervals of unbounded integers.

/// The integers from `lo` to `hi`, both included.
///
/// Arithmetic is exact: whether a result wraps is for its user to ask, with [`Interval::within`]. An end that overflows
/// is open, and stays so.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Interval {
    pub lo: i128,
    pub hi: i128,
}

/// As `hi`, or negated as `lo`, it stands for no bound.
const OPEN: i128 = i128::MAX;

impl Interval {
    pub const ALL: Interval = Interval { lo: -OPEN, hi: OPEN };
    pub const I64: Interval = Interval { lo: i64::MIN as i128, hi: i64::MAX as i128 };
    pub const I32: Interval = Interval { lo: i32::MIN as i128, hi: i32::MAX as i128 };

    pub const fn point(value: i128) -> Interval {
        Interval { lo: value, hi: value }
    }

    pub const fn at_least(lo: i128) -> Interval {
        Interval { lo, hi: OPEN }
    }

    pub const fn at_most(hi: i128) -> Interval {
        Interval { lo: -OPEN, hi }
    }

    fn between(a: i128, b: i128) -> Interval {
        Interval { lo: a.min(b).max(-OPEN), hi: a.max(b).max(-OPEN) }
    }

    pub fn as_point(self) -> Option<i128> {
        (self.lo == self.hi).then_some(self.lo)
    }

    pub fn within(self, other: Interval) -> bool {
        other.lo <= self.lo && self.hi <= other.hi
    }

    /// The values of a result that would be these if it did not wrap around in `whole`.
    pub fn wrapped(self, whole: Interval) -> Interval {
        if self.within(whole) { self } else { whole }
    }

    pub fn hull(self, other: Interval) -> Interval {
        Interval { lo: self.lo.min(other.lo), hi: self.hi.max(other.hi) }
    }

    pub fn intersection(self, other: Interval) -> Option<Interval> {
        Some(Interval { lo: self.lo.max(other.lo), hi: self.hi.min(other.hi) }).filter(|both| both.lo <= both.hi)
    }

    /// The common values. Only code that never runs has none, and then nothing is learnt.
    pub fn meet(self, other: Interval) -> Interval {
        self.intersection(other).unwrap_or(self)
    }

    pub fn plus(self, other: Interval) -> Interval {
        let end = |a: i128, b: i128, open: i128| if a == open || b == open { open } else { a.saturating_add(b) };
        Interval::between(end(self.lo, other.lo, -OPEN), end(self.hi, other.hi, OPEN))
    }

    pub fn minus(self, other: Interval) -> Interval {
        self.plus(other.scaled(-1))
    }

    pub fn scaled(self, by: i128) -> Interval {
        if by == 1 { self } else { Interval::between(self.lo.saturating_mul(by), self.hi.saturating_mul(by)) }
    }

    pub fn times(self, other: Interval) -> Interval {
        self.scaled(other.lo).hull(self.scaled(other.hi))
    }

    /// The integers whose product with `by`, which is not 0, lies in this interval.
    pub fn unscaled(self, by: i128) -> Option<Interval> {
        let Interval { lo, hi } = self.scaled(by.signum());
        let floor = |end: i128| if end == OPEN { end } else { end.div_euclid(by.abs()) };
        Interval::at_least(-floor(-lo)).intersection(Interval::at_most(floor(hi)))
    }

    pub fn min(self, other: Interval) -> Interval {
        Interval { lo: self.lo.min(other.lo), hi: self.hi.min(other.hi) }
    }

    pub fn max(self, other: Interval) -> Interval {
        Interval { lo: self.lo.max(other.lo), hi: self.hi.max(other.hi) }
    }

    pub fn abs(self) -> Interval {
        self.max(self.scaled(-1)).max(Interval::point(0))
    }

    /// Quotients rounded toward 0, by the divisors other than 0. `None` if there is no such divisor.
    pub fn quotient(self, divisor: Interval) -> Option<Interval> {
        let by = |divisor: i128| match self.abs().hi {
            OPEN => Interval::ALL,
            _ => Interval::between(self.lo / divisor, self.hi / divisor),
        };
        let sides = [Interval::at_most(-1), Interval::at_least(1)].map(|side| divisor.intersection(side));
        sides.into_iter().flatten().map(|side| by(side.lo).hull(by(side.hi))).reduce(Interval::hull)
    }

    /// Remainders with the sign of the dividend.
    pub fn remainder(self, divisor: Interval) -> Interval {
        let most: i128 = divisor.abs().minus(Interval::point(1)).hi.max(0);
        Interval { lo: self.lo.clamp(-most, 0), hi: self.hi.clamp(0, most) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hull(values: impl Iterator<Item = i128>) -> Option<Interval> {
        values.map(Interval::point).reduce(Interval::hull)
    }

    /// Each result is the hull of the true ones, and still holds them when ends of the operands are opened.
    #[test]
    fn agrees_with_enumeration() {
        type Case = (fn(Interval, Interval) -> Option<Interval>, fn(i128, i128) -> Option<i128>);
        let cases: [Case; 7] = [
            (|a, b| Some(a.plus(b)), i128::checked_add),
            (|a, b| Some(a.minus(b)), i128::checked_sub),
            (|a, b| Some(a.times(b)), i128::checked_mul),
            (Interval::quotient, i128::checked_div),
            (|a, b| Some(a.min(b)), |x, y| Some(x.min(y))),
            (|a, b| Some(a.max(b)), |x, y| Some(x.max(y))),
            (|a, _| Some(a.abs()), |x, _| Some(x.abs())),
        ];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2_000 {
            let [a, b] = [0; 2].map(|_| Interval::between(random.i128(-9..=9), random.i128(-9..=9)));
            let [wide_a, wide_b] = [a, b].map(|ends| {
                random.choice([ends, Interval::at_least(ends.lo), Interval::at_most(ends.hi), Interval::ALL]).unwrap()
            });
            let far = |ends: Interval| [ends.lo, ends.hi].map(|end| end.clamp(-(1 << 60), 1 << 60));
            for (k, (of_intervals, of_numbers)) in cases.into_iter().enumerate() {
                let results = (a.lo..=a.hi).flat_map(|x| (b.lo..=b.hi).filter_map(move |y| of_numbers(x, y)));
                assert_eq!(of_intervals(a, b), hull(results), "{k}: {a:?} {b:?}");
                let results = far(wide_a).into_iter().flat_map(|x| far(wide_b).map(|y| of_numbers(x, y))).flatten();
                let holds = |results: Interval| results.within(of_intervals(wide_a, wide_b).unwrap());
                assert!(hull(results).into_iter().chain(of_intervals(a, b)).all(holds), "{k}: {wide_a:?} {wide_b:?}");
            }
            let by: i128 = random.choice([-3, -2, -1, 1, 2, 3]).unwrap();
            assert_eq!(a.unscaled(by), hull((-9..=9).filter(|x| (a.lo..=a.hi).contains(&(x * by)))), "{a:?} {by}");
        }
    }

    #[test]
    fn an_end_that_overflows_stays_open() {
        let cube: Interval = Interval::I64.times(Interval::I64).times(Interval::I64);
        assert_eq!(cube.minus(Interval::point(1 << 126)), Interval::ALL);
        assert_eq!(cube.unscaled(-7), Some(Interval::ALL));
    }
}
