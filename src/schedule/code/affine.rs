//! Takes index arithmetic apart: its slope along a loop, its value at another point, its extremes, and its share
//! of an address.

use smallvec::SmallVec;

use super::{Code, Range};
use crate::ir::{Prim, Scalar};
use crate::schedule::loops::{Address, Expr, POINTER, Var};

/// How many definitions one question may follow.
const FUEL: u32 = 2_000;

impl Code {
    fn arithmetic(&self, var: Var) -> Option<(Prim, SmallVec<[Var; 3]>)> {
        match self.expr(var)? {
            Expr::Prim(prim, args) if self.ty(var) == Scalar::I64 => Some((*prim, args.clone())),
            _ => None,
        }
    }

    pub fn range(&self, index: Var) -> Range {
        self.ranges[&index]
    }

    /// Whether a variable plainly does not change with `index`.
    pub fn is_fixed(&self, var: Var, index: Var) -> bool {
        self.depth_of(var).is_some_and(|depth| self.depth_of(index).is_none_or(|inside| depth < inside))
    }

    /// How much `var` grows when `index` grows by 1 and all other indices stay, if that is the same everywhere.
    pub fn slope(&mut self, var: Var, index: Var) -> Option<Var> {
        self.slope_within(var, index, &mut { FUEL })
    }

    fn slope_within(&mut self, var: Var, index: Var, fuel: &mut u32) -> Option<Var> {
        if var == index || self.is_fixed(var, index) || self.ranges.contains_key(&var) {
            return Some(self.number(i64::from(var == index)));
        }
        *fuel = fuel.checked_sub(1)?;
        let (prim, args) = self.arithmetic(var)?;
        let slopes: SmallVec<[Var; 3]> =
            args.iter().map(|&arg| self.slope_within(arg, index, fuel)).collect::<Option<_>>()?;
        let level = slopes.iter().position(|&slope| self.int(slope) == Some(0));
        match prim {
            Prim::Add | Prim::Sub | Prim::Neg => Some(self.prim(prim, &slopes)),
            Prim::Mul => level.map(|k| self.prim(prim, &[args[k], slopes[1 - k]])),
            _ => slopes.iter().all(|&slope| self.int(slope) == Some(0)).then(|| slopes[0]),
        }
    }

    /// `var` where `index` has this value. It must have a slope along that index.
    pub fn at(&mut self, var: Var, index: Var, value: Var) -> Var {
        self.at_within(var, index, value, &mut rustc_hash::FxHashMap::default())
    }

    fn at_within(&mut self, var: Var, index: Var, value: Var, done: &mut rustc_hash::FxHashMap<Var, Var>) -> Var {
        if let Some(&known) = done.get(&var).or((var == index).then_some(&value)) {
            return known;
        }
        let Some((prim, args)) = self.arithmetic(var).filter(|_| !self.is_fixed(var, index)) else { return var };
        let args: SmallVec<[Var; 3]> = args.iter().map(|&arg| self.at_within(arg, index, value, done)).collect();
        let moved: Var = if matches!(prim, Prim::Div | Prim::Rem) { var } else { self.prim(prim, &args) };
        done.insert(var, moved);
        moved
    }

    /// The same index arithmetic in the open block, if its operands are in sight.
    pub fn revive(&mut self, var: Var) -> Option<Var> {
        self.revive_within(var, &mut { FUEL })
    }

    fn revive_within(&mut self, var: Var, fuel: &mut u32) -> Option<Var> {
        if self.in_sight(var) {
            return Some(var);
        }
        *fuel = fuel.checked_sub(1)?;
        let (prim, args) = self.arithmetic(var).filter(|(prim, _)| !matches!(prim, Prim::Div | Prim::Rem))?;
        let args: SmallVec<[Var; 3]> = args.iter().map(|&arg| self.revive_within(arg, fuel)).collect::<Option<_>>()?;
        Some(self.prim(prim, &args))
    }

    /// Whether a loop from `lo` to `hi` plainly has no second iteration.
    pub fn runs_at_most_once(&self, lo: Var, hi: Var) -> bool {
        let bounds = |var: Var, prim: Prim| {
            let inner =
                self.arithmetic(var).filter(|(other, _)| *other == prim).map(|(_, args)| args).unwrap_or_default();
            inner.into_iter().chain([var])
        };
        bounds(lo, Prim::Max).any(|from| bounds(hi, Prim::Min).any(|to| self.distance(from, to) == Some(1)))
    }

    /// Bounds on `var` over all iterations of the closed loops that it depends on, both included.
    pub fn hull(&mut self, var: Var) -> Option<(Var, Var)> {
        self.hull_within(var, &mut { FUEL })
    }

    fn hull_within(&mut self, var: Var, fuel: &mut u32) -> Option<(Var, Var)> {
        if self.in_sight(var) {
            return Some((var, var));
        }
        *fuel = fuel.checked_sub(1)?;
        if let Some(&Range { lo, hi, .. }) = self.ranges.get(&var) {
            let (least, end) = (self.hull_within(lo, fuel)?.0, self.hull_within(hi, fuel)?.1);
            return Some((least, self.with(Prim::Sub, end, 1)));
        }
        let (prim, args) = self.arithmetic(var)?;
        let ((a, b), (c, d)) = (self.hull_within(args[0], fuel)?, self.hull_within(args[args.len() - 1], fuel)?);
        Some(match (prim, self.int(c).filter(|_| c == d)) {
            (Prim::Add | Prim::Min | Prim::Max, _) | (Prim::Mul, Some(0..)) => {
                (self.prim(prim, &[a, c]), self.prim(prim, &[b, d]))
            }
            (Prim::Sub, _) => (self.prim(prim, &[a, d]), self.prim(prim, &[b, c])),
            (Prim::Neg, _) => (self.prim(prim, &[b]), self.prim(prim, &[a])),
            (Prim::Mul, _) => {
                let corners: [Var; 4] = [[a, c], [a, d], [b, c], [b, d]].map(|pair| self.prim(prim, &pair));
                let [least, most] = [Prim::Min, Prim::Max]
                    .map(|pick| corners.iter().fold(corners[0], |x, &y| self.prim(pick, &[x, y])));
                (least, most)
            }
            _ => return None,
        })
    }

    /// Whether `a < b`, for positions in an array. It is a constant where they differ by one.
    pub fn is_before(&mut self, a: Var, b: Var) -> Var {
        match self.distance(a, b) {
            Some(gap) => self.truth(gap > 0),
            None => self.prim(Prim::Lt, &[a, b]),
        }
    }

    /// `b - a` modulo 2^64, if that is a constant.
    pub fn distance(&self, a: Var, b: Var) -> Option<i64> {
        let mut terms: Vec<(Var, i64)> = Vec::new();
        let gap: i64 = self.summands(b, 1, &mut terms, &mut 32).wrapping_add(self.summands(a, -1, &mut terms, &mut 32));
        let cancels = |var: Var| {
            terms.iter().filter(|term| term.0 == var).fold(0, |sum: i64, term| sum.wrapping_add(term.1)) == 0
        };
        terms.iter().all(|&(var, _)| cancels(var)).then_some(gap)
    }

    /// The address of element `flat`. What the innermost loop does not change goes into the base.
    pub fn address(&mut self, base: Var, flat: Var, elem: Scalar) -> Address {
        let mut terms: Vec<(Var, i64)> = Vec::new();
        let constant: i64 = self.summands(flat, 1, &mut terms, &mut 32);
        let offset: i32 = i32::try_from(constant).ok().filter(|offset| offset.unsigned_abs() < 1 << 24).unwrap_or(0);
        terms.push((self.number(constant.wrapping_sub(i64::from(offset))), 1));
        terms.sort_by_key(|&(var, _)| self.depth_of(var));
        let fence: usize = self.nest().last().and_then(|&index| self.depth_of(index)).unwrap_or(0);
        let (fixed, moving) = terms.split_at(terms.partition_point(|&(var, _)| self.depth_of(var) < Some(fence)));
        let base: Var = match self.sum(fixed) {
            Some(index) => {
                self.define(Expr::Pointer(Address { base, index: Some(index), offset: 0 }, elem), POINTER, true)
            }
            None => base,
        };
        Address { base, index: self.sum(moving), offset }
    }

    /// Lists `factor * var` as multiples of variables, and gives the constant that is left.
    fn summands(&self, var: Var, factor: i64, terms: &mut Vec<(Var, i64)>, fuel: &mut u32) -> i64 {
        if let Some(value) = self.int(var) {
            return value.wrapping_mul(factor);
        }
        *fuel = fuel.saturating_sub(1);
        let parts: SmallVec<[(Var, i64); 2]> = match self.arithmetic(var).filter(|_| *fuel > 0) {
            Some((Prim::Add, args)) => [(args[0], 1), (args[1], 1)].into(),
            Some((Prim::Sub, args)) => [(args[0], 1), (args[1], -1)].into(),
            Some((Prim::Mul, args)) => self.int(args[1]).map(|by| (args[0], by)).into_iter().collect(),
            _ => SmallVec::new(),
        };
        if parts.is_empty() {
            terms.push((var, factor));
        }
        parts
            .into_iter()
            .fold(0, |sum, (part, by)| sum.wrapping_add(self.summands(part, factor.wrapping_mul(by), terms, fuel)))
    }

    /// `None` for 0.
    fn sum(&mut self, terms: &[(Var, i64)]) -> Option<Var> {
        let zero: Var = self.number(0);
        let sum: Var = terms.iter().fold(zero, |sum, &(var, factor)| match factor {
            -1 => self.prim(Prim::Sub, &[sum, var]),
            _ => {
                let term: Var = self.with(Prim::Mul, var, factor);
                self.prim(Prim::Add, &[sum, term])
            }
        });
        (sum != zero).then_some(sum)
    }
}
