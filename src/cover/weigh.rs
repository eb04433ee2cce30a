//! How often each derivation runs, and so what it adds to the program's cost.

use super::estimate::UNKNOWN_TRIPS;
use super::label::{Derivation, Instance, Labels};
use super::price::Place;
use crate::ir::typing::Known;
use crate::ir::{Node, Op};

/// What an arm counts for that the estimates say is never taken.
const LEAST_SHARE: f64 = 0.01;

impl Labels<'_> {
    pub(super) fn trips(&mut self, node: &Node) -> f64 {
        let trips: f64 = node.bound().map_or(1.0, |index| self.estimator.trips(index));
        let ends_by_test: bool = node.op == Op::Loop && (self.graph.constant(node.args[2]).is_none() || trips > 1e18);
        if ends_by_test { trips.min(UNKNOWN_TRIPS) } else { trips }
    }

    /// Gives each want the greatest share with which any use in its loop needs it.
    pub(super) fn weigh(&mut self) {
        self.weights = vec![0.0; self.wants.len()];
        // Shares are positive, so their bits order them. Taking the greatest first settles each want once.
        let mut pending: std::collections::BinaryHeap<(u64, u32)> =
            self.choices.roots.iter().map(|&root| (1f64.to_bits(), root)).collect();
        while let Some((bits, number)) = pending.pop() {
            let (weight, home) = (f64::from_bits(bits), self.wants[number as usize].home);
            if weight <= self.weights[number as usize] {
                continue;
            }
            self.weights[number as usize] = weight;
            for derivation in
                self.choices.classes[number as usize].iter().map(|&choice| &self.derivations[choice as usize])
            {
                for (k, &need) in derivation.leaves.iter().chain(&derivation.extras).enumerate() {
                    let share: f64 =
                        derivation.share.map_or(1.0, |share| [1.0, share, 1.0 - share][k].max(LEAST_SHARE));
                    let needed: f64 =
                        if self.wants[need as usize].home == home { (weight * share).max(1e-6) } else { 1.0 };
                    if needed > self.weights[need as usize] {
                        pending.push((needed.to_bits(), need));
                    }
                }
            }
        }
    }

    /// Turns each price for one run into a part of the program's cost.
    pub(super) fn total(&mut self) {
        for at in 1..self.instances.len() {
            let Instance { parent, trips, phantom, owner, .. } = self.instances[at];
            let runs: f64 = self.instances[parent].runs * self.weights[owner as usize] * trips;
            self.instances[at].runs = if phantom { 0.0 } else { runs.min(1e30) };
        }
        for at in 0..self.derivations.len() {
            let number: u32 = self.choices.choices[at].class;
            let (runs, Derivation { production, action, unit, .. }) = (self.runs(number), &self.derivations[at]);
            if production.is_some() && !self.instances[self.wants[number as usize].home].phantom {
                let place: Place =
                    Place { want: self.wants[number as usize], action: *action, node: None, operands: &[] };
                let price: f64 = self.total_price(&place, *unit, runs);
                self.derivations[at].price = price;
                // Between equal prices, prefer fewer steps that run less often, and then the earlier derivation, so
                // that sibling loops compute a common value in one way and can share it.
                let place: usize =
                    self.choices.classes[number as usize].partition_point(|&other| (other as usize) < at);
                self.choices.choices[at].cost = price + 1e-7 * (2.0 + runs).ln() + 1e-9 * place.min(16) as f64;
            }
        }
    }

    pub(super) fn runs(&self, number: u32) -> f64 {
        self.instances[self.wants[number as usize].home].runs * self.weights[number as usize]
    }
}
