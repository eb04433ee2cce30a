//! The small move: one live class takes another choice, and the classes that this brings to life choose too.

use fastrand::Rng;

use super::live::Live;
use crate::extract::net::{Cost, Net};
use crate::extract::rows::Marks;

/// How many classes a short move may bring to life. Trying short moves first keeps a few long ones from using up the
/// budget.
pub(super) const SHORT: usize = 24;

/// How the classes that a move brings to life choose.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Revival {
    /// As they did when they were last live.
    AsBefore,
    /// What looks cheapest, with live classes free.
    Afresh,
    /// The same, with each estimate changed at random by up to this share.
    Noisy(f64),
}

fn gains(_: &mut Rng, _: &Live, change: Cost) -> bool {
    change < 0
}

pub(super) struct Mover {
    pub rng: Rng,
    /// By choice: its cost, rounded.
    costs: Vec<f64>,
    /// By class: about what bringing it to life costs.
    estimates: Vec<f64>,
    /// The class of the last move and then those that it brought to life, each with the choice that it had before.
    pub changed: Vec<(u32, u32)>,
    revived: Marks,
    /// The classes on `path`. To need one of them would close a cycle.
    above: Marks,
    /// Classes whose needs are being revived, each with the number that are done.
    path: Vec<(u32, u32)>,
}

impl Mover {
    pub fn new(net: &Net, prices: &[Cost]) -> Mover {
        let rounded = |costs: &[Cost]| costs.iter().map(|&cost| cost as f64).collect::<Vec<f64>>();
        Mover {
            rng: Rng::with_seed(1),
            costs: rounded(&net.cost),
            estimates: rounded(prices),
            changed: Vec::new(),
            revived: Marks::new(net.len()),
            above: Marks::new(net.len()),
            path: Vec::new(),
        }
    }

    /// Makes each move that lowers the cost, until there is none or the budget ends.
    pub fn descend(&mut self, live: &mut Live, members: &[u32]) {
        let mut reach: usize = SHORT;
        loop {
            let (before, mut cut_short) = (live.cost, false);
            for choice in members.iter().flat_map(|&class| live.net.choices(class)) {
                if !live.is_rival(choice) {
                    continue;
                }
                if live.exhausted() {
                    return;
                }
                if !self.attempt(live, choice, Revival::AsBefore, reach, gains) && self.revived_rivals(live.net) {
                    self.attempt(live, choice, Revival::Afresh, reach, gains);
                }
                cut_short |= self.changed.len() > reach;
            }
            if live.cost == before {
                if !cut_short {
                    return;
                }
                reach *= 16;
            }
        }
    }

    /// Makes each move that pays only once other classes share what it brings to life. Says whether there was one.
    pub fn share(&mut self, live: &mut Live, members: &[u32]) -> bool {
        let before: Cost = live.cost;
        let mut journal: Vec<(u32, u32)> = Vec::new();
        for choice in members.iter().flat_map(|&class| live.net.choices(class)) {
            if live.is_rival(choice) && !live.exhausted() {
                self.lead(live, choice, &mut journal);
            }
        }
        live.cost < before
    }

    /// Takes `choice` at any price, lets the users of what it brings to life follow where they gain, and undoes it all
    /// unless the whole gains.
    fn lead(&mut self, live: &mut Live, choice: u32, journal: &mut Vec<(u32, u32)>) {
        let (net, before) = (live.net, live.cost);
        journal.clear();
        if !self.attempt(live, choice, Revival::AsBefore, SHORT, |_, _, _| true) {
            return;
        }
        // Reversed, so that undoing from the end switches a live class before those that it brought to life.
        journal.extend(self.changed.iter().rev());
        for at in 0..journal.len() - 1 {
            for &follower in &net.users[journal[at].0] {
                live.steps += 1;
                let free: bool = live.is_rival(follower) && net.owner[follower as usize] != net.owner[choice as usize];
                if free && !live.exhausted() && self.attempt(live, follower, Revival::AsBefore, SHORT, gains) {
                    journal.extend(self.changed.iter().rev());
                }
            }
        }
        if live.cost >= before {
            journal.iter().rev().for_each(|&(class, old)| live.switch(class, old));
        }
    }

    /// Whether the last move brought to life a class with several choices.
    fn revived_rivals(&self, net: &Net) -> bool {
        self.changed[1..].iter().any(|&(class, _)| net.choices(class).len() > 1)
    }

    /// Gives `choice` to its class, which is live, if that closes no cycle, brings at most `reach` classes to life, and
    /// changes the cost by an amount that `accept` takes. Otherwise nothing changes.
    pub fn attempt(
        &mut self,
        live: &mut Live,
        choice: u32,
        revival: Revival,
        reach: usize,
        accept: impl FnOnce(&mut Rng, &Live, Cost) -> bool,
    ) -> bool {
        let class: u32 = live.net.owner[choice as usize];
        let (old, before) = (live.chosen[class as usize], live.cost);
        self.changed.clear();
        self.changed.push((class, old));
        if self.revive(live, choice, revival, reach) {
            live.switch(class, choice);
            if accept(&mut self.rng, live, live.cost - before) && !live.closes_cycle(choice) {
                return true;
            }
            live.switch(class, old);
        }
        self.changed.iter().for_each(|&(class, old)| live.chosen[class as usize] = old);
        false
    }

    /// Picks choices, with no cycle among them, for the dead classes below `choice`.
    fn revive(&mut self, live: &mut Live, choice: u32, revival: Revival, reach: usize) -> bool {
        self.revived.clear();
        self.above.clear();
        self.path.clear();
        self.above.insert(live.net.owner[choice as usize]);
        self.path.push((choice, 0));
        while let Some((choice, done)) = self.path.last_mut() {
            let Some(&need) = live.parts.wants[*choice].get(*done as usize) else {
                self.above.remove(live.net.owner[*choice as usize]);
                self.path.pop();
                continue;
            };
            *done += 1;
            live.steps += 1;
            if live.is_live(need) || !self.revived.insert(need) {
                continue;
            }
            self.changed.push((need, live.chosen[need as usize]));
            match self.pick(live, need, revival) {
                Some(picked) if self.changed.len() <= reach => {
                    live.chosen[need as usize] = picked;
                    self.above.insert(need);
                    self.path.push((picked, 0));
                }
                _ => return false,
            }
        }
        true
    }

    /// A choice for a dead class that needs nothing on the path to it.
    fn pick(&mut self, live: &mut Live, class: u32, revival: Revival) -> Option<u32> {
        let net: &Net = live.net;
        let possible = |choice: u32| !net.needs[choice].iter().any(|&need| self.above.contains(need));
        let before: u32 = live.chosen[class as usize];
        if (revival == Revival::AsBefore || net.choices(class).len() == 1) && possible(before) {
            return Some(before);
        }
        live.steps += net.choices(class).len() as u64;
        let mut best: (f64, Option<u32>) = (f64::INFINITY, None);
        for choice in net.choices(class) {
            let dead = live.parts.wants[choice].iter().filter(|&&need| !live.is_live(need));
            let unpaid = dead.filter(|&&need| !self.revived.contains(need));
            let mut estimate: f64 =
                unpaid.fold(self.costs[choice as usize], |sum, &need| sum + self.estimates[need as usize]);
            if let Revival::Noisy(noise) = revival {
                estimate *= 1.0 + noise * (2.0 * self.rng.f64() - 1.0);
            }
            if estimate < best.0 && possible(choice) {
                best = (estimate, Some(choice));
            }
        }
        best.1
    }
}
