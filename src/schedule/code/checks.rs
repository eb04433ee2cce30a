//! Run-time checks. A range check that every iteration makes on an affine index is made once, before the loop.

use super::{Code, Range, Scope};
use crate::ir::{Const, Fault, Prim, Scalar, Site};
use crate::schedule::loops::{Stmt, Var};

/// One loop may move a checked index by less than this, so that all loops together cannot make it wrap.
const SPAN_LIMIT: i64 = 1 << 56;

/// The values that an index takes in the loops that its check has left: `first + down` to `first + up`.
#[derive(Clone, Copy)]
struct Spread {
    first: Var,
    down: Var,
    up: Var,
    /// Whether nothing above has wrapped.
    exact: Var,
    /// Whether those loops have an iteration.
    reached: Var,
}

impl Code {
    pub fn check(&mut self, holds: Var, fault: Fault, site: Site, shown: Vec<Var>) {
        self.check_in(self.depth(), holds, fault, site, shown);
    }

    fn check_in(&mut self, depth: usize, holds: Var, fault: Fault, site: Site, shown: Vec<Var>) {
        if !self.constant(holds).is_some_and(Const::is_true)
            && !self.checked.get(&holds).is_some_and(|&block| self.is_open(block))
        {
            self.checked.insert(holds, (depth, self.open[depth].serial));
            self.open[depth].stmts.push(Stmt::Check { holds, fault, site, shown });
        }
    }

    /// Fails unless an index over `range` takes the value `at`.
    pub fn check_range(&mut self, at: Var, range: Range, site: Site) {
        let (zero, yes) = (self.number(0), self.truth(true));
        let mut spread: Spread = Spread { first: at, down: zero, up: zero, exact: yes, reached: yes };
        let mut depth: usize = self.depth();
        let can_move: bool = range.step == 1 && self.int(range.lo).is_some_and(|lo| lo >= 0);
        for outer in (0..self.depth()).rev().take_while(|_| can_move) {
            match self.open[outer + 1].scope {
                Scope::Inline => continue,
                Scope::Loop { index, runs_out: true } => match self.leave(spread, index, range.hi) {
                    Some(wider) => (spread, depth) = (wider, outer),
                    None => break,
                },
                _ => break,
            }
        }
        let Spread { first, down, up, exact, reached } = spread;
        let mut inside: Vec<Var> = vec![exact, self.is_within(first, range)];
        let mut culprit: Var = first;
        if down != zero {
            let room: Var = self.prim(Prim::Sub, &[range.lo, first]);
            let (fits, least) = (self.prim(Prim::Ge, &[down, room]), self.prim(Prim::Add, &[first, down]));
            inside.push(fits);
            culprit = self.select(fits, culprit, least);
        }
        if up != zero {
            let room: Var = self.prim(Prim::Sub, &[range.hi, first]);
            let (fits, most) = (self.prim(Prim::Lt, &[up, room]), self.prim(Prim::Add, &[first, up]));
            inside.push(fits);
            culprit = self.select(fits, culprit, most);
        }
        let (inside, skipped) = (self.all(&inside), self.prim(Prim::Not, &[reached]));
        let holds: Var = self.prim(Prim::Or, &[skipped, inside]);
        self.check_in(depth, holds, Fault::Range, site, vec![culprit, range.lo, range.hi]);
    }

    fn is_within(&mut self, at: Var, Range { lo, hi, step }: Range) -> Var {
        if self.int(lo) == Some(0) && step == 1 && self.int(at).is_none() {
            let extent: Var = self.with(Prim::Max, hi, 0);
            return self.is_below_unsigned(at, extent);
        }
        let mut tests: Vec<Var> = vec![self.prim(Prim::Le, &[lo, at]), self.prim(Prim::Lt, &[at, hi])];
        if step > 1 {
            let distance: Var = self.prim(Prim::Sub, &[at, lo]);
            let rest: Var = self.with(Prim::Rem, distance, step);
            tests.push(self.with(Prim::Eq, rest, 0));
        }
        self.all(&tests)
    }

    /// Whether `0 <= a < b`, for a `b` that is not negative.
    pub fn is_below_unsigned(&mut self, a: Var, b: Var) -> Var {
        let unsigned: [Var; 2] = [a, b].map(|var| self.cast(var, Scalar::U64));
        self.prim(Prim::Lt, &unsigned)
    }

    /// The spread over one more loop, if that loop moves it evenly.
    fn leave(&mut self, spread: Spread, index: Var, bound: Var) -> Option<Spread> {
        let Spread { first, down, up, exact, reached } = spread;
        let slope: Var = self.slope(first, index)?;
        let Range { lo, hi, step } = self.range(index);
        let first: Var = self.at(first, index, lo);
        if ![slope, first, down, up, exact, reached, bound].iter().all(|&var| self.is_fixed(var, index)) {
            return None;
        }
        let (runs, distance) = (self.prim(Prim::Lt, &[lo, hi]), self.prim(Prim::Sub, &[hi, lo]));
        let distance: Var = self.with(Prim::Sub, distance, 1);
        let steps: Var = self.with(Prim::Div, distance, step);
        let distance: Var = self.with(Prim::Mul, steps, step);
        let span: Var = self.prim(Prim::Mul, &[distance, slope]);
        let zero: Var = self.number(0);
        let (falls, rises): (Var, Var) = match self.int(slope) {
            Some(0..) => (zero, span),
            Some(_) => (span, zero),
            None => (self.prim(Prim::Min, &[span, zero]), self.prim(Prim::Max, &[span, zero])),
        };
        let is_short: Var = self.is_short(distance, slope);
        Some(Spread {
            first,
            down: self.prim(Prim::Add, &[down, falls]),
            up: self.prim(Prim::Add, &[up, rises]),
            exact: self.prim(Prim::And, &[exact, is_short]),
            reached: self.prim(Prim::And, &[reached, runs]),
        })
    }

    /// Whether `distance * slope` is within the limit, taking the distance as unsigned.
    fn is_short(&mut self, distance: Var, slope: Var) -> Var {
        let limit: Var = self.number(SPAN_LIMIT);
        match self.int(slope) {
            Some(0) => self.truth(true),
            Some(slope) => {
                let most: Var = self.number((SPAN_LIMIT as u64 / slope.unsigned_abs()) as i64 + 1);
                self.is_below_unsigned(distance, most)
            }
            None => {
                let size: Var = self.prim(Prim::Abs, &[slope]);
                let [distance, size, limit] = [distance, size, limit].map(|var| self.cast(var, Scalar::U64));
                self.is_product_below(distance, size, limit)
            }
        }
    }

    /// Whether the true product of two `u64` values is below `limit`.
    pub fn is_product_below(&mut self, a: Var, b: Var, limit: Var) -> Var {
        // Unless one factor fits 32 bits the product is too large; otherwise the other is multiplied by halves.
        let (small, large) = (self.prim(Prim::Min, &[a, b]), self.prim(Prim::Max, &[a, b]));
        let (half, zero) = (self.value(Const::int(Scalar::U64, 32)), self.value(Const::int(Scalar::U64, 0)));
        let (small_high, large_high) = (self.prim(Prim::Shr, &[small, half]), self.prim(Prim::Shr, &[large, half]));
        let (high, limit_high) = (self.prim(Prim::Mul, &[large_high, small]), self.prim(Prim::Shr, &[limit, half]));
        let product: Var = self.prim(Prim::Mul, &[a, b]);
        let tests: [Var; 3] = [
            self.prim(Prim::Eq, &[small_high, zero]),
            self.prim(Prim::Le, &[high, limit_high]),
            self.prim(Prim::Lt, &[product, limit]),
        ];
        self.all(&tests)
    }
}
