//! The `tree` extractor: the least tree cost, in which a class is paid for at each use.
//!
//! It is optimal for that cost unless a negative cost lies on or below a cycle.

use std::cmp::Ordering;

use super::net::{Cost, Net};
use super::settle::{Pricing, settle};

/// The choice of every class.
pub(super) fn choose(net: &Net) -> Vec<u32> {
    settle(net, &mut Tree { net, weights: vec![Weight::of(0); net.len()] })
}

struct Tree<'a> {
    net: &'a Net<'a>,
    weights: Vec<Weight>,
}

impl Pricing for Tree<'_> {
    type Price = Weight;

    fn floor(&self, choice: u32) -> Weight {
        let net: &Net = self.net;
        // The caller's graph still lists a need once for each use.
        let uses: &[u32] = &net.graph.choices[net.source[choice as usize] as usize].needs;
        let weights = uses.iter().map(|&need| self.weights[net.number[need as usize] as usize]);
        weights.fold(Weight::of(net.cost[choice as usize]), Weight::plus)
    }

    fn settle(&mut self, class: u32, _choice: u32, price: Weight) {
        self.weights[class as usize] = price;
    }
}

/// A tree cost, which can double at each level of a graph.
///
/// The leading digits never overflow. The trailing digits are exact, so two choices over the same huge subterms are
/// still told apart by what they add to them.
#[derive(Clone, Copy)]
struct Weight {
    /// The value is about `leading * RADIX^exponent`.
    leading: f64,
    exponent: i32,
    /// The value modulo `2^128`.
    trailing: Cost,
}

/// `2^256`.
const RADIX: f64 = f64::from_bits((1023 + 256) << 52);
/// Leading digits that agree to this ratio may differ by rounding alone.
const ROUNDING: f64 = 1e-11;

impl Weight {
    fn of(cost: Cost) -> Weight {
        Weight { leading: cost as f64, exponent: 0, trailing: cost }
    }

    /// The leading digits at an exponent that is no lower than its own.
    fn leading_at(self, exponent: i32) -> f64 {
        if exponent == self.exponent { self.leading } else { self.leading * RADIX.powi(self.exponent - exponent) }
    }

    fn plus(self, other: Weight) -> Weight {
        let exponent: i32 = self.exponent.max(other.exponent);
        let leading: f64 = self.leading_at(exponent) + other.leading_at(exponent);
        let (leading, exponent) =
            if leading.abs() > RADIX { (leading / RADIX, exponent + 1) } else { (leading, exponent) };
        Weight { leading, exponent, trailing: self.trailing.wrapping_add(other.trailing) }
    }
}

impl Ord for Weight {
    fn cmp(&self, other: &Weight) -> Ordering {
        let exponent: i32 = self.exponent.max(other.exponent);
        let (ours, theirs) = (self.leading_at(exponent), other.leading_at(exponent));
        let gap: f64 = (ours - theirs).abs();
        if gap <= ROUNDING * ours.abs() || (exponent == 0 && gap < (Cost::MAX / 2) as f64) {
            self.trailing.wrapping_sub(other.trailing).cmp(&0)
        } else {
            ours.total_cmp(&theirs)
        }
    }
}

impl PartialOrd for Weight {
    fn partial_cmp(&self, other: &Weight) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Weight {
    fn eq(&self, other: &Weight) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Weight {}
