//! Polynomials over atoms, as unbounded integers.

use smallvec::SmallVec;

use super::Atom;

/// A sorted product of atoms. The empty one is 1.
pub(crate) type Product<A> = SmallVec<[A; 2]>;

/// A sum of distinct products with coefficients other than 0, sorted. Those of terms are small enough that the few
/// steps taken from them stay exact.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Poly<A: Atom>(Vec<(Product<A>, i128)>);

impl<A: Atom> Default for Poly<A> {
    fn default() -> Self {
        Poly(Vec::new())
    }
}

impl<A: Atom> Poly<A> {
    pub fn number(value: i128) -> Self {
        Poly::sum([(Product::new(), value)])
    }

    pub fn atom(atom: A) -> Self {
        Poly(vec![(Product::from_slice(&[atom]), 1)])
    }

    pub fn sum(terms: impl IntoIterator<Item = (Product<A>, i128)>) -> Self {
        let mut terms: Vec<(Product<A>, i128)> = terms.into_iter().collect();
        terms.sort_unstable();
        terms.dedup_by(|next, kept| {
            kept.1 = kept.1.saturating_add(if next.0 == kept.0 { next.1 } else { 0 });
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
        (self.degree() == 0).then(|| self.constant())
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

    /// The terms that have atoms.
    pub fn variable_part(&self) -> Self {
        Poly(self.0.iter().filter(|(product, _)| !product.is_empty()).cloned().collect())
    }

    /// `self - other`, if that is a constant.
    pub fn excess(&self, other: &Self) -> Option<i128> {
        let [ours, theirs] = [self, other].map(|poly| &poly.0[usize::from(poly.constant() != 0)..]);
        (ours == theirs).then(|| self.constant().saturating_sub(other.constant()))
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

    pub fn plus(&self, other: &Self) -> Self {
        Poly::sum(self.0.iter().chain(&other.0).cloned())
    }

    pub fn minus(&self, other: &Self) -> Self {
        self.plus(&other.scaled(-1))
    }

    pub fn offset(&self, by: i128) -> Self {
        self.plus(&Poly::number(by))
    }

    pub fn scaled(&self, by: i128) -> Self {
        Poly::sum(self.0.iter().map(|(product, factor)| (product.clone(), factor.saturating_mul(by))))
    }

    pub fn times(&self, other: &Self) -> Self {
        let pairs = self.0.iter().flat_map(|left| other.0.iter().map(move |right| (left, right)));
        Poly::sum(pairs.map(|((a, c), (b, d))| {
            let mut product: Product<A> = a.iter().chain(b).copied().collect();
            product.sort_unstable();
            (product, c.saturating_mul(*d))
        }))
    }

    /// `(slope, rest)` such that this is `slope * atom + rest`, unless the atom is squared.
    pub fn split(&self, atom: A) -> Option<(Self, Self)> {
        let (with, without): (Vec<_>, Vec<_>) =
            self.0.iter().cloned().partition(|(product, _)| product.contains(&atom));
        let divided = with.into_iter().map(|(product, factor)| {
            let others: Product<A> = product.iter().copied().filter(|&other| other != atom).collect();
            (others.len() + 1 == product.len()).then_some((others, factor))
        });
        Some((Poly::sum(divided.collect::<Option<Vec<_>>>()?), Poly(without)))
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
