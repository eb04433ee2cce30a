//! Iteration domains: the linear inequalities that the bounds of nested loops put on their indices.

use num_integer::Integer;

use super::builder::Definition;
use super::{Builder, Expr, Loop, Poly};
use crate::ir::{Prim, Scalar};
use crate::schedule::loops::Var;

/// The most inequalities of a domain, and the most definitions that are followed from one bound.
const FACT_LIMIT: usize = 48;
const DEPTH_LIMIT: usize = 16;

/// Polynomials that are at least 0 in every iteration. Each is invariant but for constant multiples of `indices`.
#[derive(Clone)]
pub(crate) struct Domain {
    facts: Vec<Poly>,
    indices: Vec<Var>,
    /// Whether every integer point is an iteration, or the shadow of one.
    pub is_exact: bool,
}

/// The operator and the operands of a signed atom that is a minimum, a maximum, or a quotient by a constant.
fn operation(b: &Builder, atom: Var) -> Option<(Prim, [Poly; 2])> {
    let Expr::Prim(prim, args) = b.expr(atom).filter(|_| b.ty(atom) != Scalar::U64)? else { return None };
    let sides: [Poly; 2] = [b.poly(args[0]), b.poly(*args.get(1)?)];
    match (prim, sides[1].as_number()) {
        (Prim::Min | Prim::Max, _) | (Prim::Div, Some(1..)) | (Prim::Shr, Some(0..31)) => Some((*prim, sides)),
        _ => None,
    }
}

fn divisor(prim: Prim, by: &Poly) -> i128 {
    if prim == Prim::Shr { 1 << by.constant() } else { by.constant() }
}

impl Domain {
    /// That of loops in hand, each inside the one before.
    pub fn of(b: &Builder, chain: &[&Loop]) -> Domain {
        let mut domain: Domain =
            Domain { facts: Vec::new(), indices: chain.iter().map(|it| it.index).collect(), is_exact: true };
        for repeated in chain {
            let index: Poly = Poly::atom(repeated.index);
            for fact in [index.minus(&repeated.lo), repeated.hi.minus(&index).offset(-1)] {
                // The bounds of a loop over tiles follow from those of the loop within a tile.
                domain.is_exact &= domain.add(b, fact, DEPTH_LIMIT) || repeated.marks.is_tiles;
            }
        }
        domain
    }

    /// Adds the linear consequences of `fact >= 0`, and tells whether they say all that it does.
    fn add(&mut self, b: &Builder, fact: Poly, depth: usize) -> bool {
        let Some(atom) = fact.atoms().find(|atom| !b.in_scope(*atom) && !self.indices.contains(atom)) else {
            let is_linear: bool = self.indices.iter().all(|&it| slope(&fact, it).is_some());
            return is_linear && self.keep(fact);
        };
        let (Some((prim, [x, y])), Some(sign), 1..) = (operation(b, atom), slope(&fact, atom), depth) else {
            return false;
        };
        let rest: Poly = fact.at(atom, &Poly::default());
        match (prim, sign) {
            (Prim::Min, 1..) | (Prim::Max, ..0) => {
                [x, y].map(|side| self.add(b, fact.at(atom, &side), depth - 1)) == [true; 2]
            }
            (Prim::Shr | Prim::Div, -1) => {
                let by: i128 = divisor(prim, &y);
                self.add(b, rest.scaled(by).offset(by - 1).minus(&x), depth - 1) && prim == Prim::Shr
            }
            // A quotient that is positive was rounded down.
            (Prim::Shr | Prim::Div, 1) if prim == Prim::Shr || b.proves(&rest.scaled(-1).offset(-1)) => {
                self.add(b, x.plus(&rest.scaled(divisor(prim, &y))), depth - 1)
            }
            _ => false,
        }
    }

    /// Adds a linear fact in its lowest terms, unless there are too many.
    fn keep(&mut self, fact: Poly) -> bool {
        let common: i128 = fact.variable_part().terms().iter().fold(0, |common: i128, (_, by)| common.gcd(by)).max(1);
        let fact: Poly = Poly::sum(fact.terms().iter().map(|(atoms, by)| (atoms.clone(), by.div_euclid(common))));
        match self.facts.iter_mut().find_map(|other| Some((fact.excess(other)?, other))) {
            _ if fact.as_number().is_some_and(|number| number >= 0) => {}
            Some((..0, other)) => *other = fact,
            Some(_) => {}
            None => self.facts.push(fact),
        }
        let fits: bool = self.facts.len() <= FACT_LIMIT;
        self.facts.truncate(FACT_LIMIT);
        fits
    }

    /// The shadow on these indices, by Fourier-Motzkin elimination of the others from the inside out.
    pub fn onto(&self, kept: &[Var]) -> Domain {
        let mut domain: Domain = self.clone();
        for &index in self.indices.iter().rev().filter(|index| !kept.contains(index)) {
            let with: Vec<(i128, Poly)> = (domain.facts.extract_if(.., |fact| fact.has(index)))
                .map(|fact| (slope(&fact, index).unwrap_or_default(), fact))
                .collect();
            for (rise, low) in with.iter().filter(|it| it.0 > 0) {
                for (fall, high) in with.iter().filter(|it| it.0 < 0) {
                    domain.is_exact &=
                        domain.keep(low.scaled(-fall).plus(&high.scaled(*rise))) && *rise.min(&-fall) == 1;
                }
            }
        }
        domain.indices.retain(|index| kept.contains(index));
        domain
    }

    /// Only the facts that mention an index.
    pub fn about(mut self, index: Var) -> Domain {
        self.facts.retain(|fact| fact.has(index));
        self
    }

    /// The facts that mention no index.
    pub fn conditions(&self) -> Vec<Poly> {
        self.facts.iter().filter(|fact| !self.indices.iter().any(|&it| fact.has(it))).cloned().collect()
    }

    /// Whether an index has no factor but 1 and -1, so that [`Domain::range`] leaves out no more than it must.
    pub fn is_plain(&self, index: Var) -> bool {
        self.facts.iter().all(|fact| matches!(slope(fact, index), Some(-1..=1)))
    }

    /// Narrows a range of `index` by the facts about it. `value` puts the other indices in scope.
    pub fn range(
        &self,
        b: &mut Builder,
        index: Var,
        mut range: [Option<Poly>; 2],
        value: impl Fn(&Builder, &Poly) -> Poly,
    ) -> Option<[Poly; 2]> {
        for fact in self.facts.iter().filter(|fact| fact.has(index)) {
            let (by, rest): (i128, Poly) = (slope(fact, index)?, value(b, &fact.at(index, &Poly::default())));
            if by > 0 {
                let lo: Poly = b.quotient_of(&rest, by).scaled(-1);
                range[0] = Some(range[0].as_ref().map_or(lo.clone(), |other| b.max(other, &lo)));
            } else {
                let hi: Poly = b.quotient_of(&rest.offset(-by), -by);
                range[1] = Some(range[1].as_ref().map_or(hi.clone(), |other| b.min(other, &hi)));
            }
        }
        let [lo, hi] = range;
        Some([lo?, hi?])
    }
}

fn slope(poly: &Poly, atom: Var) -> Option<i128> {
    poly.slope(atom)?.as_number()
}

impl Builder {
    /// A quotient by a positive constant. It is rounded down, unless it is negative, when it may be rounded up.
    pub fn quotient_of(&mut self, dividend: &Poly, by: i128) -> Poly {
        match (dividend.as_number(), by) {
            (Some(number), _) => Poly::number(number.div_euclid(by)),
            (_, 1) => dividend.clone(),
            _ if by.count_ones() == 1 => self.combine(Prim::Shr, dividend, &Poly::number(by.ilog2().into())),
            _ => self.combine(Prim::Div, dividend, &Poly::number(by)),
        }
    }

    /// An invariant that a polynomial is at least in all iterations of the loop in hand, whose bounds are small.
    pub fn least(&mut self, poly: &Poly) -> Option<Poly> {
        self.least_within(poly, &mut 200)
    }

    pub fn greatest(&mut self, poly: &Poly) -> Option<Poly> {
        Some(self.least(&poly.scaled(-1))?.scaled(-1))
    }

    fn least_within(&mut self, poly: &Poly, fuel: &mut u32) -> Option<Poly> {
        let Some(atom) = poly.atoms().filter(|&atom| !self.in_scope(atom)).max() else { return Some(poly.clone()) };
        *fuel = fuel.checked_sub(1)?;
        let rises: bool = slope(poly, atom)? > 0;
        if let Definition::Index { lo, hi } = self.definition(atom) {
            let end: Poly = if rises { lo.clone() } else { hi.offset(-1) };
            return self.least_within(&poly.at(atom, &end), fuel);
        }
        let (prim, [x, y]): (Prim, [Poly; 2]) = operation(self, atom)?;
        if matches!(prim, Prim::Min | Prim::Max) {
            let [x, y] = [self.least_within(&poly.at(atom, &x), fuel)?, self.least_within(&poly.at(atom, &y), fuel)?];
            return Some(if rises == (prim == Prim::Min) { self.min(&x, &y) } else { self.max(&x, &y) });
        }
        let sign: i128 = if rises { 1 } else { -1 };
        let dividend: Poly = self.least_within(&x.scaled(sign), fuel)?.scaled(sign);
        let quotient: Poly = self.combine(prim, &dividend, &y);
        self.least_within(&poly.at(atom, &quotient), fuel)
    }

    /// The least constant that a polynomial plainly does not exceed, by the minima and maxima in it.
    pub fn ceiling(&self, poly: &Poly) -> Option<i128> {
        self.ceiling_within(poly, 6)
    }

    fn ceiling_within(&self, poly: &Poly, depth: usize) -> Option<i128> {
        let bounded = |atom: Var| match (operation(self, atom)?, slope(poly, atom)?) {
            ((Prim::Min, sides), 1..) | ((Prim::Max, sides), ..0) if depth > 0 => Some((atom, sides)),
            _ => None,
        };
        poly.as_number().or_else(|| {
            let (atom, sides): (Var, [Poly; 2]) = poly.atoms().find_map(bounded)?;
            sides.iter().filter_map(|side| self.ceiling_within(&poly.at(atom, side), depth - 1)).min()
        })
    }

    /// Whether a polynomial may change with a loop's index, apart from the indices of the loops inside that one.
    pub fn moves_with(&self, poly: &Poly, index: Var) -> bool {
        poly.atoms().any(|atom| self.is_made_of(atom, index, DEPTH_LIMIT))
    }

    fn is_made_of(&self, atom: Var, index: Var, depth: usize) -> bool {
        match self.definition(atom) {
            _ if atom == index || self.level(atom) < self.level(index) => atom == index,
            Definition::Index { .. } => false,
            Definition::Expr(expr) if depth > 0 => {
                expr.operands().iter().any(|&operand| self.is_made_of(operand, index, depth - 1))
            }
            _ => true,
        }
    }
}
