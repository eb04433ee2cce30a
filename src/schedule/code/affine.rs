//! Index arithmetic as polynomials: its slope along a loop, the distance between two values, and its share of an
//! address. All of it is exact modulo 2^64.

use smallvec::SmallVec;

use super::{Code, Range};
use crate::ir::{Prim, Scalar};
use crate::schedule::loops::{Address, Expr, POINTER, Var};

/// How many definitions one question may follow.
const FUEL: u32 = 2_000;
/// A larger polynomial is an atom.
const TERM_LIMIT: usize = 24;
const DEGREE_LIMIT: usize = 8;

pub(super) type Poly = crate::affine::Poly<Var>;

impl Code {
    pub(super) fn arithmetic(&self, var: Var) -> Option<(Prim, SmallVec<[Var; 3]>)> {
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

    /// An `i64` as a polynomial. The variables for which `is_atom` holds are not taken apart, unless they are constants.
    pub(super) fn poly(&self, var: Var, is_atom: &dyn Fn(Var) -> bool) -> Poly {
        self.poly_within(var, is_atom, &mut { FUEL / 10 })
    }

    fn poly_within(&self, var: Var, is_atom: &dyn Fn(Var) -> bool, fuel: &mut u32) -> Poly {
        *fuel = fuel.saturating_sub(1);
        let Some((prim, args)) = self.arithmetic(var).filter(|_| *fuel > 0 && !is_atom(var)) else {
            return self.int(var).map_or_else(|| Poly::atom(var), |value| Poly::number(value.into()));
        };
        let mut operand = |at: usize| self.poly_within(args[at], is_atom, fuel);
        let poly: Poly = match prim {
            Prim::Add => operand(0).plus(&operand(1)),
            Prim::Sub => operand(0).minus(&operand(1)),
            Prim::Mul => operand(0).times(&operand(1)),
            Prim::Neg => operand(0).scaled(-1),
            _ => return Poly::atom(var),
        };
        if poly.is_small(TERM_LIMIT, DEGREE_LIMIT) { poly } else { Poly::atom(var) }
    }

    /// The variable for a polynomial. What is defined further out is combined first, so that it stays there.
    pub(super) fn spell(&mut self, poly: &Poly) -> Var {
        let depth = |code: &Code, var: Var| code.depth_of(var).unwrap_or(usize::MAX);
        let mut terms: Vec<(Var, i64)> = Vec::new();
        for (mut atoms, by) in poly.terms().iter().rev().cloned() {
            atoms.sort_by_key(|&atom| depth(self, atom));
            let product: Option<Var> = atoms.into_iter().reduce(|a, b| self.mul(a, b));
            terms.push(product.map_or_else(|| (self.number(by as i64), 1), |product| (product, by as i64)));
        }
        terms.sort_by_key(|&(var, by)| (depth(self, var), self.int(var).is_some(), by < 0, var));
        let zero: Var = self.number(0);
        terms.into_iter().fold(zero, |sum, (var, by)| match by {
            -1 => self.sub(sum, var),
            _ => {
                let term: Var = self.with(Prim::Mul, var, by);
                self.add(sum, term)
            }
        })
    }

    /// How much `var` grows when `index` grows by 1 and all other indices stay, if that is the same everywhere.
    pub fn slope(&mut self, var: Var, index: Var) -> Option<Var> {
        let (poly, mut fuel): (Poly, u32) = (self.poly(var, &|part| self.is_fixed(part, index)), FUEL);
        let is_even: bool = poly.atoms().all(|atom| atom == index || self.stays(atom, index, &mut fuel));
        poly.slope(index).filter(|_| is_even).map(|slope| self.spell(&slope))
    }

    /// Whether `var` keeps its value when `index` changes and all other indices stay.
    fn stays(&self, var: Var, index: Var, fuel: &mut u32) -> bool {
        if var == index || self.is_fixed(var, index) || self.ranges.contains_key(&var) {
            return var != index;
        }
        *fuel = fuel.saturating_sub(1);
        *fuel > 0 && self.arithmetic(var).is_some_and(|(_, args)| args.iter().all(|&arg| self.stays(arg, index, fuel)))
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

    /// `b - a` modulo 2^64, if that is a constant.
    pub fn distance(&self, a: Var, b: Var) -> Option<i64> {
        self.poly(b, &|_| false).excess(&self.poly(a, &|_| false)).map(|gap| gap as i64)
    }

    /// The address of element `flat`. What the innermost loop does not change goes into the base.
    pub fn address(&mut self, base: Var, flat: Var, elem: Scalar) -> Address {
        let is_product =
            |var: Var| matches!(self.arithmetic(var), Some((Prim::Mul, args)) if self.int(args[1]).is_none());
        let poly: Poly = self.poly(flat, &is_product);
        let offset: i32 = if poly.constant().unsigned_abs() < 1 << 24 { poly.constant() as i32 } else { 0 };
        let fence: usize = self.nest().last().and_then(|&index| self.depth_of(index)).unwrap_or(0);
        let is_fixed = |atoms: &[Var]| fence > 0 && atoms.iter().all(|&atom| self.depth_of(atom) < Some(fence));
        let (fixed, moving): (Vec<_>, Vec<_>) =
            poly.offset((-offset).into()).terms().iter().cloned().partition(|(atoms, _)| is_fixed(atoms));
        let [start, index]: [Option<Var>; 2] =
            [fixed, moving].map(|terms| (!terms.is_empty()).then(|| self.spell(&Poly::sum(terms))));
        let pointer = |_: Var| Expr::Pointer(Address { base, index: start, offset: 0 }, elem);
        Address { base: start.map(pointer).map_or(base, |pointer| self.define(pointer, POINTER, true)), index, offset }
    }
}
