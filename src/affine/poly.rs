//! Polynomials over atoms, as unbounded integers.

use std::cmp::Ordering;

use num_integer::Integer;
use smallvec::SmallVec;

use super::{Atom, Interval};

/// A sorted product of atoms. The empty one is 1.
pub(crate) type Product<A> = SmallVec<[A; 4]>;

type Term<A> = (Product<A>, i128);

/// A sum of distinct products with coefficients other than 0, sorted.
///
/// Arithmetic is exact, and [`Poly::wrapped`] reduces a result to what a machine computes. A coefficient that overflows
/// stays at the end of its range, where [`Poly::is_small`] sees it.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Poly<A: Atom>(Vec<Term<A>>);

fn add(a: i128, b: i128) -> i128 {
    [a, b].into_iter().find(|end| end.unsigned_abs() >= i128::MAX as u128).unwrap_or(a.saturating_add(b))
}

/// `from_slice` copies the atoms at once, where `clone` pushes each.
fn scale<A: Atom>((product, factor): &Term<A>, by: i128) -> Term<A> {
    (Product::from_slice(product), if by == 1 { *factor } else { factor.saturating_mul(by) })
}

impl<A: Atom> Clone for Poly<A> {
    fn clone(&self) -> Self {
        self.scaled(1)
    }
}

impl<A: Atom> Default for Poly<A> {
    fn default() -> Self {
        Poly(Vec::new())
    }
}

impl<A: Atom> Poly<A> {
    pub fn number(value: i128) -> Self {
        Poly(if value == 0 { Vec::new() } else { vec![(Product::new(), value)] })
    }

    pub fn atom(atom: A) -> Self {
        Poly(vec![(Product::from_slice(&[atom]), 1)])
    }

    pub fn sum(terms: impl IntoIterator<Item = (Product<A>, i128)>) -> Self {
        let mut terms: Vec<(Product<A>, i128)> = terms.into_iter().collect();
        terms.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        terms.dedup_by(|next, kept| {
            kept.1 = add(kept.1, if next.0 == kept.0 { next.1 } else { 0 });
            next.0 == kept.0
        });
        terms.retain(|(_, factor)| *factor != 0);
        Poly(terms)
    }

    pub fn terms(&self) -> &[(Product<A>, i128)] {
        &self.0
    }

    pub fn atoms(&self) -> impl Iterator<Item = A> {
        self.0.iter().flat_map(|(product, _)| product.iter().copied())
    }

    pub fn degree(&self) -> usize {
        self.0.iter().map(|(product, _)| product.len()).max().unwrap_or(0)
    }

    pub fn constant(&self) -> i128 {
        self.0.first().filter(|(product, _)| product.is_empty()).map_or(0, |(_, factor)| *factor)
    }

    pub fn as_number(&self) -> Option<i128> {
        self.variable_terms().is_empty().then(|| self.constant())
    }

    pub fn as_atom(&self) -> Option<A> {
        match &self.0[..] {
            [(product, 1)] if product.len() == 1 => Some(product[0]),
            _ => None,
        }
    }

    pub fn has(&self, atom: A) -> bool {
        self.atoms().any(|other| other == atom)
    }

    /// Whether it has at most this many terms and this degree, and coefficients that fit in 64 bits.
    pub fn is_small(&self, terms: usize, degree: usize) -> bool {
        let fits = |(product, factor): &Term<A>| product.len() <= degree && i64::try_from(*factor).is_ok();
        self.0.len() <= terms && self.0.iter().all(fits)
    }

    /// The terms that have atoms.
    pub fn variable_terms(&self) -> &[(Product<A>, i128)] {
        &self.0[usize::from(self.constant() != 0)..]
    }

    /// This without its constant.
    pub fn variable_part(&self) -> Self {
        Poly(self.variable_terms().iter().map(|term| scale(term, 1)).collect())
    }

    /// `(factor, part)` such that this is `factor * part` plus a constant, where the coefficients of `part` have no
    /// common divisor and the first is positive.
    pub fn primitive(&self) -> Option<(i128, Self)> {
        let terms: &[Term<A>] = self.variable_terms();
        let factor: i128 = terms.first()?.1.signum() * terms.iter().fold(0, |common: i128, (_, by)| common.gcd(by));
        Some((factor, Poly(terms.iter().map(|(product, by)| (Product::from_slice(product), by / factor)).collect())))
    }

    /// The values that this can have, given those of each atom.
    pub fn interval(&self, of: impl Fn(A) -> Interval) -> Interval {
        self.variable_terms().iter().fold(Interval::point(self.constant()), |sum, (product, factor)| {
            let values: Interval = product[1..].iter().fold(of(product[0]), |values, &atom| values.times(of(atom)));
            sum.plus(values.scaled(*factor))
        })
    }

    /// `self - other`, if that is a constant.
    pub fn excess(&self, other: &Self) -> Option<i128> {
        (self.variable_terms() == other.variable_terms()).then(|| self.constant().saturating_sub(other.constant()))
    }

    /// The polynomial with the least coefficients that has the same value modulo 2^`bits`.
    pub fn wrapped(mut self, bits: u32) -> Self {
        self.0.iter_mut().for_each(|(_, factor)| *factor = *factor << (128 - bits) >> (128 - bits));
        self.0.retain(|(_, factor)| *factor != 0);
        self
    }

    pub fn renamed<B: Atom>(&self, mut name: impl FnMut(A) -> B) -> Poly<B> {
        Poly::sum(self.0.iter().map(|(product, factor)| {
            let mut product: Product<B> = product.iter().map(|&atom| name(atom)).collect();
            product.sort_unstable();
            (product, *factor)
        }))
    }

    /// This with `value(atom)` for each atom that has one, modulo 2^64.
    pub fn substituted(&self, mut value: impl FnMut(A) -> Option<Self>) -> Self {
        let mut terms: Vec<(Product<A>, i128)> = Vec::with_capacity(self.0.len());
        for (product, factor) in &self.0 {
            let (mut kept, mut values): (Product<A>, SmallVec<[Self; 2]>) = Default::default();
            product.iter().for_each(|&atom| value(atom).map_or_else(|| kept.push(atom), |value| values.push(value)));
            if values.is_empty() {
                terms.push((kept, *factor as i64 as i128));
                continue;
            }
            let rest: Self = Poly(vec![(kept, *factor)]);
            terms.extend(values.iter().fold(rest, |all, value| all.times(value).wrapped(64)).0);
        }
        Poly::sum(terms).wrapped(64)
    }

    /// This where one atom has this value, modulo 2^64.
    pub fn at(&self, atom: A, value: &Self) -> Self {
        self.substituted(|other| (other == atom).then(|| value.clone()))
    }

    /// How much this grows when an atom grows by 1, unless the atom is squared.
    pub fn slope(&self, atom: A) -> Option<Self> {
        self.split(atom).map(|(slope, _)| slope)
    }

    /// `self + by * other`
    pub fn plus_scaled(&self, by: i128, other: &Self) -> Self {
        self.merged(by, if by == 0 { &[] } else { &other.0 })
    }

    fn merged(&self, by: i128, mut theirs: &[Term<A>]) -> Self {
        let (mut ours, mut sum): (&[Term<A>], Vec<Term<A>>) =
            (&self.0, Vec::with_capacity(self.0.len() + theirs.len()));
        while let ([a, ..], [b, ..]) = (ours, theirs) {
            let order: Ordering = a.0.cmp(&b.0);
            let mut term: Term<A> = if order.is_lt() { scale(a, 1) } else { scale(b, by) };
            if order.is_eq() {
                term.1 = add(a.1, term.1);
            }
            if term.1 != 0 {
                sum.push(term);
            }
            (ours, theirs) = (&ours[usize::from(order.is_le())..], &theirs[usize::from(order.is_ge())..]);
        }
        sum.extend(ours.iter().map(|term| scale(term, 1)));
        sum.extend(theirs.iter().map(|term| scale(term, by)));
        Poly(sum)
    }

    pub fn plus(&self, other: &Self) -> Self {
        self.plus_scaled(1, other)
    }

    pub fn minus(&self, other: &Self) -> Self {
        self.plus_scaled(-1, other)
    }

    pub fn offset(&self, by: i128) -> Self {
        if by == 0 { self.clone() } else { self.merged(1, &[(Product::new(), by)]) }
    }

    pub fn scaled(&self, by: i128) -> Self {
        Poly(if by == 0 { Vec::new() } else { self.0.iter().map(|term| scale(term, by)).collect() })
    }

    pub fn times(&self, other: &Self) -> Self {
        match (self.as_number(), other.as_number()) {
            (Some(by), _) => return other.scaled(by),
            (_, Some(by)) => return self.scaled(by),
            _ => {}
        }
        let pairs = self.0.iter().flat_map(|left| other.0.iter().map(move |right| (left, right)));
        Poly::sum(pairs.map(|((a, c), (b, d))| {
            let mut product: Product<A> = a.iter().chain(b).copied().collect();
            product.sort_unstable();
            (product, c.saturating_mul(*d))
        }))
    }

    /// `(slope, rest)` such that this is `slope * atom + rest`, unless the atom is squared.
    pub fn split(&self, atom: A) -> Option<(Self, Self)> {
        let (mut slope, mut rest): (Vec<Term<A>>, Vec<Term<A>>) = (Vec::new(), Vec::new());
        for mut term in self.0.iter().map(|term| scale(term, 1)) {
            match term.0.iter().position(|&other| other == atom) {
                Some(at) if term.0.get(at + 1) == Some(&atom) => return None,
                Some(at) => {
                    term.0.remove(at);
                    slope.push(term);
                }
                None => rest.push(term),
            }
        }
        slope.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        Some((Poly(slope), Poly(rest)))
    }

    /// The term of the highest degree.
    pub fn leading(&self) -> Option<&(Product<A>, i128)> {
        self.0.iter().max_by_key(|(product, _)| (product.len(), product))
    }

    /// `(quotient, rest)` such that this is `quotient * divisor + rest`, with as much as can be in the quotient.
    pub fn divided(&self, divisor: &Self) -> (Self, Self) {
        let (mut quotient, mut rest) = (Poly::default(), self.clone());
        let Some((leading, by)) = divisor.leading() else { return (quotient, rest) };
        let part = |(product, factor): &(Product<A>, i128)| {
            let mut others: Product<A> = product.clone();
            for atom in leading {
                others.remove(others.iter().position(|other| other == atom)?);
            }
            (factor / by != 0 && (factor % by == 0 || product.is_empty())).then(|| Poly(vec![(others, factor / by)]))
        };
        for _ in 0..4 * self.0.len() {
            let Some(part) = rest.0.iter().rev().find_map(part) else { break };
            (quotient, rest) = (quotient.plus(&part), rest.minus(&part.times(divisor)));
        }
        (quotient, rest)
    }
}
