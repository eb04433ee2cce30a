//! A lower bound in exact arithmetic, by the landmark cuts that planners use for the same problem (LM-cut).
//!
//! A *landmark* is a set of offers of which every selection has at least one. Finding one moves the least of their
//! costs out of each and into the bound. So at every step, the excess of a selection is the sum of
//! - the bound,
//! - what *remains* of the costs of its offers, and its forfeits,
//! - each landmark's weight, once for each of its offers that the selection has beyond the first.
//!
//! A landmark holds only because selections have no cycles, so it is also a strong cycle constraint for the solver.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Instant;

use super::problem::{Offer, Problem};
use crate::extract::net::{Cost, NONE};
use crate::extract::rows::{Marks, Rows};

/// The most offers that one search for landmarks may visit. Each landmark takes a visit to all.
const VISIT_LIMIT: usize = 100_000_000;
/// The height of what cannot be derived, and the depth of what cannot be reached.
const NEVER: Cost = Cost::MAX;

pub(super) struct Landmarks {
    /// No selection has less excess.
    pub bound: Cost,
    /// By landmark: its offers.
    pub offers: Rows,
    pub weights: Vec<Cost>,
    /// By offer.
    pub remains: Vec<Cost>,
}

impl Landmarks {
    /// Finds landmarks until no more can add to the bound, the bound is met, or the work or the time is used up.
    pub fn find(problem: &Problem, deadline: Instant) -> Landmarks {
        let remains: Vec<Cost> = problem.offers.iter().map(|offer| offer.cost).collect();
        let mut found: Landmarks = Landmarks { bound: 0, offers: Rows::new(), weights: Vec::new(), remains };
        let mut heights: Heights = Heights::new(problem);
        for _ in 0..VISIT_LIMIT / problem.size() {
            if found.bound >= problem.excess || Instant::now() >= deadline {
                break;
            }
            heights.measure(&found.remains);
            let landmark: Vec<u32> = heights.cut(&found.remains);
            let Some(weight) = landmark.iter().map(|&offer| found.remains[offer as usize]).min() else { break };
            landmark.iter().for_each(|&offer| found.remains[offer as usize] -= weight);
            found.bound += weight;
            found.weights.push(weight);
            found.offers.push(landmark);
        }
        found
    }

    /// Drops each offer with which no selection beats the best one.
    ///
    /// A selection that has an offer has a path down to it from a pinned class, and a path on from each of its needs.
    /// With no cycle, the upper path and a lower one share nothing.
    pub fn prune(&self, problem: &mut Problem) {
        loop {
            let mut heights: Heights = Heights::new(problem);
            heights.measure(&self.remains);
            let (heights, depths) = (heights.heights, depths(problem, &self.remains));
            let least = |(offer, remains): (&Offer, &Cost)| {
                let below: Cost = offer.needs.iter().map(|&need| heights[need as usize]).max().unwrap_or(0);
                (self.bound + remains).saturating_add(below).saturating_add(depths[offer.class as usize])
            };
            let least: Vec<Cost> = problem.offers.iter().zip(&self.remains).map(least).collect();
            let (before, excess) = (problem.size(), problem.excess);
            problem.retain(|offer| least[offer as usize] < excess);
            if problem.size() * 20 >= before * 19 {
                return;
            }
        }
    }
}

/// By class: the least cost of a path down to it from a pinned class.
fn depths(problem: &Problem, costs: &[Cost]) -> Vec<Cost> {
    let mut depths: Vec<Cost> = vec![NEVER; problem.classes.len()];
    let mut queue: BinaryHeap<Reverse<(Cost, u32)>> = problem.pinned().map(|class| Reverse((0, class))).collect();
    while let Some(Reverse((depth, class))) = queue.pop() {
        if depth < depths[class as usize] {
            depths[class as usize] = depth;
            for &offer in &problem.offered[class] {
                let needs = problem.offers[offer as usize].needs.iter().filter(|&&need| depths[need as usize] == NEVER);
                queue.extend(needs.map(|&need| Reverse((depth + costs[offer as usize], need))));
            }
        }
    }
    depths
}

/// The *height* of a class is the least cost, over its derivations, of the dearest path in one.
struct Heights<'a> {
    problem: &'a Problem,
    /// The offers that need nothing.
    leaves: Vec<u32>,
    /// By class.
    heights: Vec<Cost>,
    /// By offer: its highest need, or `NONE` if it has none or cannot be derived.
    supports: Vec<u32>,
    /// By offer: how many of its needs have no height yet.
    waiting: Vec<u32>,
    queue: BinaryHeap<Reverse<(Cost, u32)>>,
    zone: Marks,
    reached: Marks,
}

impl<'a> Heights<'a> {
    fn new(problem: &'a Problem) -> Heights<'a> {
        let (classes, offers) = (problem.classes.len(), problem.offers.len());
        Heights {
            problem,
            leaves: problem.left.iter().copied().filter(|&at| problem.offers[at as usize].needs.is_empty()).collect(),
            heights: vec![NEVER; classes],
            supports: vec![NONE; offers],
            waiting: vec![0; offers],
            queue: BinaryHeap::new(),
            zone: Marks::new(classes),
            reached: Marks::new(classes),
        }
    }

    fn measure(&mut self, costs: &[Cost]) {
        let problem: &Problem = self.problem;
        self.heights.fill(NEVER);
        for &offer in &problem.left {
            self.waiting[offer as usize] = problem.offers[offer as usize].needs.len() as u32;
        }
        for at in 0..self.leaves.len() {
            self.lower(self.leaves[at], costs[self.leaves[at] as usize]);
        }
        while let Some(Reverse((height, class))) = self.queue.pop() {
            if height > self.heights[class as usize] {
                continue;
            }
            for &user in &problem.users[class] {
                self.waiting[user as usize] -= 1;
                if self.waiting[user as usize] == 0 {
                    self.supports[user as usize] = class;
                    self.lower(user, height + costs[user as usize]);
                }
            }
        }
    }

    fn lower(&mut self, offer: u32, height: Cost) {
        let class: u32 = self.problem.offers[offer as usize].class;
        if height < self.heights[class as usize] {
            self.heights[class as usize] = height;
            self.queue.push(Reverse((height, class)));
        }
    }

    /// A landmark whose offers all cost something, or nothing if every pinned class has height 0.
    ///
    /// The *zone* is the classes from which supports lead for free to the highest pinned class. Any derivation of that
    /// class, followed up from a leaf by supports, enters the zone for a first time.
    fn cut(&mut self, costs: &[Cost]) -> Vec<u32> {
        let problem: &Problem = self.problem;
        let height = |class: &u32| self.heights[*class as usize];
        let Some(top) = problem.pinned().max_by_key(height).filter(|top| height(top) > 0) else { return Vec::new() };
        self.zone.clear();
        let mut todo: Vec<u32> = vec![top];
        while let Some(class) = todo.pop() {
            if class != NONE && self.zone.insert(class) {
                let free = problem.offered[class].iter().filter(|&&offer| costs[offer as usize] == 0);
                todo.extend(free.map(|&offer| self.supports[offer as usize]));
            }
        }
        self.reached.clear();
        let mut landmark: Vec<u32> = Vec::new();
        todo.extend(&self.leaves);
        while let Some(offer) = todo.pop() {
            let class: u32 = problem.offers[offer as usize].class;
            if self.zone.contains(class) {
                landmark.push(offer);
            } else if self.reached.insert(class) {
                todo.extend(problem.users[class].iter().filter(|&&user| self.supports[user as usize] == class));
            }
        }
        landmark
    }
}
