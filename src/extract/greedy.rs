//! The `greedy` extractor: bottom up, each class takes the choice whose own dag is cheapest.
//!
//! A dag's price is that of its dearest need plus what the other needs add to it. A walk of bounded length finds that
//! addition, so time and memory are linear; the price is exact wherever the needs meet again soon.

use std::collections::BinaryHeap;

use super::net::{Cost, NONE, Net};
use super::parts::Parts;
use super::rows::Marks;
use super::settle::{Pricing, settle};

/// How many classes a walk follows below the dearest need, in search of what the other needs share with it.
const SHARED_REACH: usize = 32;
/// How many classes a walk adds to the price.
const ADDED_REACH: usize = 64;

/// A choice for every class, with no cycle even among those that are not live.
pub(super) struct Greedy {
    pub chosen: Vec<u32>,
    /// By class: about what its dag costs, apart from what every selection pays for anyway.
    pub prices: Vec<Cost>,
}

pub(super) fn choose(net: &Net, parts: &Parts) -> Greedy {
    let mut dags: Dags = Dags {
        net,
        pinned: &parts.pinned,
        prices: vec![0; net.len()],
        ranks: vec![NONE; net.len()],
        settled: Vec::with_capacity(net.len()),
        seen: Marks::new(net.len()),
        shared: Marks::new(net.len()),
        frontier: BinaryHeap::new(),
    };
    let chosen: Vec<u32> = settle(net, &mut dags);
    Greedy { chosen, prices: dags.prices }
}

struct Dags<'a> {
    net: &'a Net<'a>,
    pinned: &'a [bool],
    prices: Vec<Cost>,
    /// By class: its place in `settled`.
    ranks: Vec<u32>,
    /// The choices, in the order in which they were settled on.
    settled: Vec<u32>,
    seen: Marks,
    /// The classes seen that the dearest need pays for.
    shared: Marks,
    /// Ranks. The latest comes first, so a class is visited after all its users in the walk.
    frontier: BinaryHeap<u32>,
}

/// The needs that a choice pays for. A pinned class is free, except on a cycle, where its price sets the order.
fn paid<'a>(net: &'a Net, pinned: &'a [bool], choice: u32) -> impl Iterator<Item = u32> {
    let class: u32 = net.owner[choice as usize];
    net.needs[choice].iter().copied().filter(move |&need| !pinned[need as usize] || net.same_group(class, need))
}

impl Dags<'_> {
    fn dearest(&self, choice: u32) -> Option<u32> {
        paid(self.net, self.pinned, choice).max_by_key(|&need| self.prices[need as usize])
    }

    /// Puts a class on the frontier, and gives the change in the number of unshared classes there.
    fn reach(&mut self, class: u32, shared: bool) -> isize {
        let new: bool = self.seen.insert(class);
        if new {
            self.frontier.push(self.ranks[class as usize]);
        }
        if shared { -isize::from(self.shared.insert(class) && !new) } else { isize::from(new) }
    }

    /// What the other needs of `choice` add to the dag of `dearest`.
    fn added(&mut self, choice: u32, dearest: u32) -> Cost {
        let (net, pinned) = (self.net, self.pinned);
        self.seen.clear();
        self.shared.clear();
        self.frontier.clear();
        let mut unshared: isize = paid(net, pinned, choice).map(|need| self.reach(need, need == dearest)).sum();
        let (mut shared_left, mut added_left) = (SHARED_REACH, ADDED_REACH + unshared as usize);
        let mut added: Cost = 0;
        while unshared > 0 && added_left > 0 {
            let Some(rank) = self.frontier.pop() else { break };
            let below: u32 = self.settled[rank as usize];
            let shared: bool = self.shared.contains(net.owner[below as usize]);
            if !shared {
                added += net.cost[below as usize];
                added_left -= 1;
                unshared -= 1;
            } else if shared_left > 0 {
                shared_left -= 1;
            } else {
                continue;
            }
            let needs = paid(net, pinned, below).take(ADDED_REACH);
            unshared += needs.map(|need| self.reach(need, shared)).sum::<isize>();
        }
        added
    }
}

impl Pricing for Dags<'_> {
    type Price = Cost;

    fn floor(&self, choice: u32) -> Cost {
        self.net.cost[choice as usize].saturating_add(self.dearest(choice).map_or(0, |need| self.prices[need as usize]))
    }

    fn refine(&mut self, choice: u32, floor: Cost) -> Cost {
        let several: bool = paid(self.net, self.pinned, choice).nth(1).is_some();
        match self.dearest(choice) {
            Some(dearest) if several => floor.saturating_add(self.added(choice, dearest)),
            _ => floor,
        }
    }

    fn settle(&mut self, class: u32, choice: u32, price: Cost) {
        self.prices[class as usize] = price;
        self.ranks[class as usize] = self.settled.len() as u32;
        self.settled.push(choice);
    }
}
