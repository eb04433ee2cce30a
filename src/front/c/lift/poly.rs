//! Polynomials over `i64` terms, as unbounded integers.

use smallvec::SmallVec;

use crate::ir::Id;

/// A sorted product of atoms. The empty one is 1.
pub(super) type Product = SmallVec<[Id; 2]>;

/// A sum of distinct products with coefficients other than 0, sorted. Those of terms are small enough that the few
/// steps taken from them stay exact.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Poly(Vec<(Product, i128)>);

impl Poly {
    pub fn number(value: i128) -> Poly {
        Poly::sum([(Product::new(), value)])
    }

    pub fn atom(id: Id) -> Poly {
        Poly(vec![(Product::from_slice(&[id]), 1)])
    }

    pub fn sum(terms: impl IntoIterator<Item = (Product, i128)>) -> Poly {
        let mut terms: Vec<(Product, i128)> = terms.into_iter().collect();
        terms.sort_unstable();
        terms.dedup_by(|next, kept| {
            kept.1 = kept.1.saturating_add(if next.0 == kept.0 { next.1 } else { 0 });
            next.0 == kept.0
        });
        terms.retain(|(_, factor)| *factor != 0);
        Poly(terms)
    }

    pub fn terms(&self) -> &[(Product, i128)] {
        &self.0
    }

    pub fn atoms(&self) -> impl Iterator<Item = Id> {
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

    pub fn plus(&self, other: &Poly) -> Poly {
        Poly::sum(self.0.iter().chain(&other.0).cloned())
    }

    pub fn minus(&self, other: &Poly) -> Poly {
        self.plus(&other.scaled(-1))
    }

    pub fn offset(&self, by: i128) -> Poly {
        self.plus(&Poly::number(by))
    }

    pub fn scaled(&self, by: i128) -> Poly {
        Poly::sum(self.0.iter().map(|(product, factor)| (product.clone(), factor.saturating_mul(by))))
    }

    pub fn times(&self, other: &Poly) -> Poly {
        let pairs = self.0.iter().flat_map(|left| other.0.iter().map(move |right| (left, right)));
        Poly::sum(pairs.map(|((a, c), (b, d))| {
            let mut product: Product = a.iter().chain(b).copied().collect();
            product.sort_unstable();
            (product, c.saturating_mul(*d))
        }))
    }

    /// `(slope, rest)` such that this is `slope * atom + rest`, unless the atom is squared.
    pub fn split(&self, atom: Id) -> Option<(Poly, Poly)> {
        let (with, without): (Vec<_>, Vec<_>) =
            self.0.iter().cloned().partition(|(product, _)| product.contains(&atom));
        let divided = with.into_iter().map(|(product, factor)| {
            let others: Product = product.iter().copied().filter(|&other| other != atom).collect();
            (others.len() + 1 == product.len()).then_some((others, factor))
        });
        Some((Poly::sum(divided.collect::<Option<Vec<_>>>()?), Poly(without)))
    }

    /// The term of the highest degree.
    pub fn leading(&self) -> Option<&(Product, i128)> {
        self.0.iter().max_by_key(|(product, _)| (product.len(), product))
    }

    /// `(quotient, rest)` such that this is `quotient * divisor + rest`, with as much as can be in the quotient.
    pub fn divided(&self, divisor: &Poly) -> (Poly, Poly) {
        let (mut quotient, mut rest) = (Poly::default(), self.clone());
        let Some((leading, by)) = divisor.leading() else { return (quotient, rest) };
        let part = |(product, factor): &(Product, i128)| {
            let mut others: Product = product.clone();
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
