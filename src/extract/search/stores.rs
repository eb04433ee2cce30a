//! The whole-array move: keep or drop one store, and let all its readers choose again.
//!
//! Readers choose by a tree pass in which the kept stores are free, and the move is judged by the dag cost. The pass
//! is incremental: a change spreads upward only until it meets a free class, so a move costs about as much as the
//! store's readers. Every class of the part, live or not, has a choice that closes no cycle throughout.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::live::Live;
use crate::extract::greedy::Greedy;
use crate::extract::net::{Cost, NONE, Net};
use crate::extract::parts::Parts;
use crate::extract::rows::Marks;

pub(super) struct Stores<'a> {
    greedy: &'a Greedy,
    /// By class: it is a store that a selection may do without.
    optional: Vec<bool>,
    kept: Marks,
    /// By class: what the pass charges for needing it. That is never more than its greedy price, which keeps deep
    /// sharing from looking dearer than it is.
    charges: Vec<Cost>,
    /// The classes that must choose again, lowest first.
    stale: BinaryHeap<Reverse<u32>>,
    is_stale: Marks,
    /// Each class that this move has changed, with its choice and its charge before.
    journal: Vec<(u32, u32, Cost)>,
}

impl<'a> Stores<'a> {
    pub fn new(net: &Net, parts: &Parts, greedy: &'a Greedy) -> Stores<'a> {
        let mut optional: Vec<bool> = vec![false; net.len()];
        for class in net.graph.stores.iter().map(|&store| net.number[store as usize]).filter(|&class| class != NONE) {
            optional[class as usize] = !parts.pinned[class as usize];
        }
        let (kept, is_stale) = (Marks::new(net.len()), Marks::new(net.len()));
        let charges: Vec<Cost> = greedy.prices.clone();
        Stores { greedy, optional, kept, charges, stale: BinaryHeap::new(), is_stale, journal: Vec::new() }
    }

    /// The stores among a part's members, top down: dropping one then exposes those that are still to be tried.
    pub fn among(&self, members: &[u32]) -> Vec<u32> {
        members.iter().rev().copied().filter(|&class| self.optional[class as usize]).collect()
    }

    /// Starts with the stores in `kept`, makes each move on `all` that pays, and leaves the outcome loaded.
    pub fn choose(&mut self, live: &mut Live, members: &[u32], all: &[u32], kept: &[u32]) {
        live.load(members, &self.greedy.chosen);
        self.kept.clear();
        kept.iter().for_each(|&store| _ = self.kept.insert(store));
        for &class in members {
            self.charges[class as usize] = self.charge(class, Cost::MAX);
            self.make_stale(class);
        }
        self.spread(live);
        // Stores that nothing reads stay free at first, as they may serve once another is dropped.
        while self.sweep(live, all, |stores, live, store| stores.kept.contains(store) && live.is_live(store)) {}
        while self.sweep(live, all, |_, _, _| true) {}
    }

    /// Tries a move on each store that is `due`, and says whether any was kept.
    fn sweep(&mut self, live: &mut Live, all: &[u32], due: impl Fn(&Stores, &Live, u32) -> bool) -> bool {
        let mut moved: bool = false;
        for &store in all {
            if live.exhausted() {
                return false;
            }
            moved |= due(self, live, store) && self.attempt(live, store);
        }
        moved
    }

    /// Drops a kept store if that costs nothing, or keeps a dropped one if that gains.
    fn attempt(&mut self, live: &mut Live, store: u32) -> bool {
        let before: Cost = live.cost;
        self.journal.clear();
        self.toggle(store);
        self.make_stale(store);
        self.spread(live);
        if live.cost < before || (live.cost == before && !self.kept.contains(store)) {
            return true;
        }
        self.toggle(store);
        for (class, choice, charge) in self.journal.drain(..).rev() {
            live.switch(class, choice);
            self.charges[class as usize] = charge;
        }
        false
    }

    fn toggle(&mut self, store: u32) {
        if !self.kept.insert(store) {
            self.kept.remove(store);
        }
    }

    fn make_stale(&mut self, class: u32) {
        if self.is_stale.insert(class) {
            self.stale.push(Reverse(class));
        }
    }

    /// The charge for a class whose choice has this tree cost.
    fn charge(&self, class: u32, tree_cost: Cost) -> Cost {
        if self.kept.contains(class) { 0 } else { tree_cost.min(self.greedy.prices[class as usize]) }
    }

    /// Lets stale classes choose again until none is left or the budget ends.
    fn spread(&mut self, live: &mut Live) {
        let net: &Net = live.net;
        while let Some(Reverse(class)) = self.stale.pop() {
            self.is_stale.remove(class);
            if live.exhausted() {
                continue;
            }
            let (choice, tree_cost) = self.cheapest(live, class);
            let charge: Cost = self.charge(class, tree_cost);
            let old_charge: Cost = std::mem::replace(&mut self.charges[class as usize], charge);
            self.journal.push((class, live.chosen[class as usize], old_charge));
            live.switch(class, choice);
            if charge != old_charge && !live.parts.pinned[class as usize] {
                live.steps += net.users[class].len() as u64;
                net.users[class].iter().for_each(|&user| self.make_stale(net.owner[user as usize]));
            }
        }
    }

    /// The choice with the least tree cost that closes no cycle, and that cost. The present choice wins ties.
    fn cheapest(&self, live: &mut Live, class: u32) -> (u32, Cost) {
        let (net, parts) = (live.net, live.parts);
        let tree_cost = |choice: u32| {
            let charges = parts.wants[choice].iter().map(|&need| self.charges[need as usize]);
            charges.fold(net.cost[choice as usize], Cost::saturating_add)
        };
        let present: u32 = live.chosen[class as usize];
        let mut best: (u32, Cost) = (present, tree_cost(present));
        live.steps += net.choices(class).len() as u64;
        for choice in net.choices(class).filter(|&choice| choice != present) {
            let cost: Cost = tree_cost(choice);
            if cost < best.1 && !live.closes_cycle(choice) {
                best = (choice, cost);
            }
        }
        best
    }
}
