//! Takes the best of two selections, one difference at a time.
//!
//! In a large part, a round of annealing gains in some places and loses in others, and the sum hides the gains. A
//! *difference* is a set of classes that are live in both selections with different choices, and are tied by classes
//! that are live in only one. Differences are nearly independent, so each is tried by itself.

use super::live::Live;
use crate::extract::net::{Cost, NONE};
use crate::extract::parts::leader;

pub(super) struct Merger {
    /// By class: its choice in the selection that is offered, or `NONE` if it is not live there.
    offered: Vec<u32>,
    /// By class: a union-find over the differences.
    links: Vec<u32>,
}

impl Merger {
    pub fn new(classes: usize) -> Merger {
        Merger { offered: vec![NONE; classes], links: vec![NONE; classes] }
    }

    /// Loads `base`, with each difference from the loaded selection that does not raise its cost.
    pub fn merge(&mut self, live: &mut Live, members: &[u32], base: &[u32]) {
        for &class in members {
            self.offered[class as usize] = if live.is_live(class) { live.chosen[class as usize] } else { NONE };
            self.links[class as usize] = class;
        }
        live.load(members, base);
        for difference in self.differences(live, members).chunk_by(|a, b| a.0 == b.0) {
            self.attempt(live, difference.iter().map(|&(_, class)| class).collect());
        }
    }

    /// The classes of the differences, each after its leader. Dead classes take the offered choices.
    fn differences(&mut self, live: &mut Live, members: &[u32]) -> Vec<(u32, u32)> {
        let mut found: Vec<(u32, u32)> = Vec::new();
        for &class in members {
            let ours: u32 = if live.is_live(class) { live.chosen[class as usize] } else { NONE };
            let theirs: u32 = self.offered[class as usize];
            if ours == theirs {
                continue;
            }
            for &need in [ours, theirs].iter().filter(|&&at| at != NONE).flat_map(|&at| &live.parts.wants[at]) {
                if live.is_live(need) == (self.offered[need as usize] == NONE) {
                    let (a, b) = (leader(&mut self.links, class), leader(&mut self.links, need));
                    self.links[a.max(b) as usize] = a.min(b);
                }
            }
            match (ours, theirs) {
                (NONE, _) => live.switch(class, theirs),
                (_, NONE) => {}
                _ => found.push((class, class)),
            }
        }
        found.iter_mut().for_each(|(first, class)| *first = leader(&mut self.links, *class));
        found.sort_unstable();
        found
    }

    /// Gives `classes` the offered choices that close no cycle, unless together they raise the cost.
    fn attempt(&self, live: &mut Live, mut classes: Vec<u32>) {
        let before: Cost = live.cost;
        let mut journal: Vec<(u32, u32)> = Vec::new();
        let mut waiting: usize = usize::MAX;
        // One class may have to switch before another can.
        while classes.len() < std::mem::replace(&mut waiting, classes.len()) {
            classes.retain(|&class| {
                let choice: u32 = self.offered[class as usize];
                let blocked: bool = live.exhausted() || live.closes_cycle(choice);
                if !blocked {
                    journal.push((class, live.chosen[class as usize]));
                    live.switch(class, choice);
                }
                blocked
            });
        }
        if live.cost > before {
            journal.iter().rev().for_each(|&(class, old)| live.switch(class, old));
        }
    }
}
