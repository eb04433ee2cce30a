//! The `search` extractor: local search on the dag cost, one part at a time.
//!
//! A part that meets its lower bound is left alone. Any other starts from the best of the greedy, the given and the
//! tree selections, has its stores chosen, looks for values to share, and is annealed. Each annealing is merged into the
//! best selection.
//!
//! Work is counted in steps, each about one class visited, and the seed is fixed, so the result does not depend on the
//! machine.

mod anneal;
mod live;
mod merge;
mod moves;
mod stores;

use std::sync::atomic::AtomicBool;
use std::time::Instant;

use super::greedy::{self, Greedy};
use super::net::{Cost, Net};
use super::parts::Parts;
use super::{Effort, tree};
use anneal::{Annealer, Heat};
use live::Live;
use merge::Merger;
use moves::Mover;
use stores::Stores;

/// The most steps that one descent may take, for each choice of its part. Most end far sooner.
const DESCENT_STEPS: u64 = 20;
/// The most steps that one choice of stores may take, for each choice of its part.
const STORE_STEPS: u64 = 60;
/// The steps of the first annealing, for each choice that has a rival.
const ANNEAL_STEPS: u64 = 60;
/// The first annealing is short, so it stays near the selection that it starts from.
const FIRST_ROUND: Heat = Heat { hot: 0.5, cold: 0.01, noise: 0.2 };
/// Later rounds take turns with these. No one setting suits every graph.
const LATER_ROUNDS: [Heat; 3] = [
    Heat { hot: 1.5, cold: 0.15, noise: 0.9 },
    Heat { hot: 0.6, cold: 0.05, noise: 0.9 },
    Heat { hot: 1.5, cold: 0.15, noise: 0.3 },
];

/// The choice of every live class. `starts` are valid selections. Setting `stop` ends the search as a deadline does.
pub(super) fn choose(net: &Net, parts: &Parts, starts: &[&[u32]], effort: &Effort, stop: &AtomicBool) -> Vec<u32> {
    let greedy: Greedy = greedy::choose(net, parts);
    let mut live: Live = Live::new(net, parts, greedy.chosen.clone(), effort.deadline, stop);
    let mut open: Vec<Part> = (0..parts.members.len()).filter_map(|at| Part::open(&mut live, at, &greedy)).collect();
    if open.is_empty() {
        return greedy.chosen;
    }
    let mut search: Search = Search {
        live,
        mover: Mover::new(net, &greedy.prices),
        merger: Merger::new(net.len()),
        best: greedy.chosen.clone(),
    };
    let mut stores: Stores = Stores::new(net, parts, &greedy);
    let mut annealer: Annealer = Annealer::new(net.len());
    let tree: Vec<u32> = tree::choose(net);
    open.retain_mut(|part| {
        let closed: bool = search.begin(part, starts.iter().copied().chain([&tree[..]]))
            || search.choose_stores(part, &mut stores)
            || search.share(part)
            || search.anneal(part, &mut annealer, ANNEAL_STEPS, FIRST_ROUND);
        !closed
    });
    if let Some(deadline) = effort.deadline.filter(|_| effort.spend_all) {
        search.anneal_until(deadline, open, &mut annealer);
    }
    search.best
}

/// A part whose best selection is not known to be optimal.
struct Part<'a> {
    members: &'a [u32],
    bound: Cost,
    /// The cost of the best selection so far.
    cost: Cost,
    choices: u64,
    /// The number of choices in classes that have several.
    rivals: u64,
}

impl<'a> Part<'a> {
    /// `None` if the greedy selection is optimal for this part.
    fn open(live: &mut Live<'a>, at: u32, greedy: &Greedy) -> Option<Part<'a>> {
        let (net, parts) = (live.net, live.parts);
        let (members, bound) = (&parts.members[at], parts.bounds[at as usize]);
        let counts = members.iter().map(|&class| net.choices(class).len() as u64);
        let rivals: u64 = counts.clone().filter(|&count| count > 1).sum();
        if rivals == 0 {
            return None;
        }
        live.load(members, &greedy.chosen);
        (live.cost > bound).then(|| Part { members, bound, cost: live.cost, choices: counts.sum(), rivals })
    }
}

/// Each method that works on a part says whether the part is now proven optimal.
struct Search<'a> {
    live: Live<'a>,
    mover: Mover,
    merger: Merger,
    /// The best selection so far.
    best: Vec<u32>,
}

impl Search<'_> {
    /// Descends from the loaded selection, and keeps the outcome if it is the best so far.
    fn descend(&mut self, part: &mut Part) -> bool {
        if self.live.cost > part.bound {
            self.live.allow(DESCENT_STEPS * part.choices);
            self.mover.descend(&mut self.live, part.members);
        }
        self.keep_if_best(part);
        part.cost <= part.bound
    }

    fn keep_if_best(&mut self, part: &mut Part) {
        if self.live.cost < part.cost {
            self.keep(part);
        }
    }

    fn keep(&mut self, part: &mut Part) {
        part.cost = self.live.cost;
        part.members.iter().for_each(|&class| self.best[class as usize] = self.live.chosen[class as usize]);
    }

    /// Descends from the cheapest of the best selection and these others.
    fn begin<'s>(&mut self, part: &mut Part, others: impl Iterator<Item = &'s [u32]>) -> bool {
        for selection in others {
            self.live.load(part.members, selection);
            self.keep_if_best(part);
        }
        self.live.load(part.members, &self.best);
        self.descend(part)
    }

    /// Chooses the stores twice: from all of them, and from those that the best selection has.
    fn choose_stores(&mut self, part: &mut Part, stores: &mut Stores) -> bool {
        let all: Vec<u32> = stores.among(part.members);
        if all.is_empty() {
            return false;
        }
        self.live.load(part.members, &self.best);
        let in_use: Vec<u32> = all.iter().copied().filter(|&store| self.live.is_live(store)).collect();
        let starts: &[&[u32]] = if in_use == all { &[&all] } else { &[&all, &in_use] };
        starts.iter().any(|kept| {
            self.live.allow(STORE_STEPS * part.choices);
            stores.choose(&mut self.live, part.members, &all, kept);
            self.descend(part)
        })
    }

    fn share(&mut self, part: &mut Part) -> bool {
        self.live.load(part.members, &self.best);
        self.live.allow(DESCENT_STEPS * part.choices);
        self.mover.share(&mut self.live, part.members) && self.descend(part)
    }

    /// Anneals from the best selection, with this many steps for each choice that has a rival.
    fn anneal(&mut self, part: &mut Part, annealer: &mut Annealer, steps: u64, heat: Heat) -> bool {
        self.live.load(part.members, &self.best);
        self.live.allow(steps.saturating_mul(part.rivals));
        annealer.run(&mut self.live, &mut self.mover, part.members, part.bound, heat);
        self.descend(part) || self.merge(part)
    }

    /// Takes into the best selection what is at least as good in the loaded one. Taking ties lets it drift.
    fn merge(&mut self, part: &mut Part) -> bool {
        self.live.allow(DESCENT_STEPS * part.choices);
        self.merger.merge(&mut self.live, part.members, &self.best);
        self.keep(part);
        part.cost <= part.bound
    }

    /// Anneals in rounds, each twice as long as the last for as long as several such still fit.
    fn anneal_until(&mut self, deadline: Instant, mut open: Vec<Part>, annealer: &mut Annealer) {
        let mut steps: u64 = ANNEAL_STEPS;
        for &heat in LATER_ROUNDS.iter().cycle() {
            if open.is_empty() || self.live.is_late() {
                return;
            }
            let began: Instant = Instant::now();
            open.retain_mut(|part| !self.anneal(part, annealer, steps, heat));
            if began.elapsed() * 16 < deadline.saturating_duration_since(Instant::now()) {
                steps = steps.saturating_mul(2);
            }
        }
    }
}
