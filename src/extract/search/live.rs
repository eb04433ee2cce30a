//! A selection for one part, with its cost kept up to date by counting references, and a budget of steps.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use crate::extract::net::{Cost, NONE, Net};
use crate::extract::parts::Parts;
use crate::extract::rows::Marks;

/// How many steps pass between two looks at the clock.
const CLOCK_STEPS: u64 = 4096;

/// The sizes of some costs, leaving out zeros.
#[derive(Clone, Copy, Default)]
pub(super) struct Turnover {
    sum: Cost,
    count: u64,
}

impl Turnover {
    fn add(&mut self, cost: Cost) {
        self.sum += cost.abs();
        self.count += u64::from(cost != 0);
    }

    pub fn mean(self) -> f64 {
        self.sum as f64 / self.count.max(1) as f64
    }
}

pub(super) struct Live<'a> {
    pub net: &'a Net<'a>,
    pub parts: &'a Parts,
    /// By class. One that is not live keeps a choice to come back with. Change a live one only through `switch`.
    pub chosen: Vec<u32>,
    /// The cost of the live classes of the loaded part.
    pub cost: Cost,
    /// The choices that the last `switch` took on or gave up.
    pub turnover: Turnover,
    /// The work done so far.
    pub steps: u64,
    /// By class: how many live choices want it, or 1 if it is pinned.
    uses: Vec<u32>,
    allowed: std::ops::Range<u64>,
    deadline: Option<Instant>,
    /// Another thread sets it to end the search.
    stop: &'a AtomicBool,
    /// The step at which to look at the clock again. It stays behind once the deadline has passed.
    next_look: u64,
    todo: Vec<u32>,
    seen: Marks,
}

impl<'a> Live<'a> {
    pub fn new(
        net: &'a Net,
        parts: &'a Parts,
        chosen: Vec<u32>,
        deadline: Option<Instant>,
        stop: &'a AtomicBool,
    ) -> Live<'a> {
        let uses: Vec<u32> = parts.pinned.iter().map(|&pinned| u32::from(pinned)).collect();
        let seen: Marks = Marks::new(net.len());
        Live {
            net,
            parts,
            chosen,
            cost: 0,
            turnover: Turnover::default(),
            steps: 0,
            uses,
            allowed: 0..0,
            deadline,
            stop,
            next_look: 0,
            todo: vec![],
            seen,
        }
    }

    /// Turns to the part with these members, as `selection` has it. A class that has `NONE` there keeps its choice.
    pub fn load(&mut self, members: &[u32], selection: &[u32]) {
        let pinned: &[bool] = &self.parts.pinned;
        for at in members.iter().map(|&class| class as usize) {
            self.uses[at] = u32::from(pinned[at]);
            if selection[at] != NONE {
                self.chosen[at] = selection[at];
            }
        }
        (self.cost, self.turnover) = (0, Turnover::default());
        for &class in members.iter().filter(|&&class| pinned[class as usize]) {
            self.hold(self.chosen[class as usize]);
        }
    }

    pub fn is_live(&self, class: u32) -> bool {
        self.uses[class as usize] > 0
    }

    /// Whether `choice` is one that a live class could take in place of its own.
    pub fn is_rival(&self, choice: u32) -> bool {
        let class: u32 = self.net.owner[choice as usize];
        self.is_live(class) && self.chosen[class as usize] != choice
    }

    /// Gives a class another choice. If that closes a cycle, the only valid next step is to switch back.
    pub fn switch(&mut self, class: u32, choice: u32) {
        let old: u32 = std::mem::replace(&mut self.chosen[class as usize], choice);
        if self.is_live(class) && old != choice {
            self.turnover = Turnover::default();
            // In this order, what both choices need stays live throughout.
            self.hold(choice);
            self.release(old);
        }
    }

    fn hold(&mut self, choice: u32) {
        let mut next: Option<u32> = Some(choice);
        while let Some(choice) = next {
            self.cost += self.net.cost[choice as usize];
            self.turnover.add(self.net.cost[choice as usize]);
            self.steps += 1;
            for &need in &self.parts.wants[choice] {
                self.uses[need as usize] += 1;
                if self.uses[need as usize] == 1 {
                    self.todo.push(self.chosen[need as usize]);
                }
            }
            next = self.todo.pop();
        }
    }

    fn release(&mut self, choice: u32) {
        let mut next: Option<u32> = Some(choice);
        while let Some(choice) = next {
            self.cost -= self.net.cost[choice as usize];
            self.turnover.add(self.net.cost[choice as usize]);
            self.steps += 1;
            for &need in &self.parts.wants[choice] {
                self.uses[need as usize] -= 1;
                if self.uses[need as usize] == 0 {
                    self.todo.push(self.chosen[need as usize]);
                }
            }
            next = self.todo.pop();
        }
    }

    /// Whether `choice` leads back to its own class through the present choices.
    pub fn closes_cycle(&mut self, choice: u32) -> bool {
        let class: u32 = self.net.owner[choice as usize];
        self.seen.clear();
        let mut next: Option<u32> = Some(choice);
        while let Some(choice) = next {
            self.steps += 1;
            for &need in &self.net.needs[choice] {
                if need == class {
                    self.todo.clear();
                    return true;
                }
                if self.net.same_group(class, need) && self.seen.insert(need) {
                    self.todo.push(self.chosen[need as usize]);
                }
            }
            next = self.todo.pop();
        }
        false
    }

    /// Starts a budget of this many steps.
    pub fn allow(&mut self, steps: u64) {
        self.allowed = self.steps..self.steps.saturating_add(steps);
    }

    /// The share of the budget that is used.
    pub fn progress(&self) -> f64 {
        (self.steps - self.allowed.start) as f64 / (self.allowed.end - self.allowed.start) as f64
    }

    pub fn is_late(&self) -> bool {
        self.stop.load(Ordering::Relaxed) || self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// Whether the budget or the time is used up.
    pub fn exhausted(&mut self) -> bool {
        if self.steps >= self.next_look {
            if self.is_late() {
                return true;
            }
            self.next_look = self.steps + CLOCK_STEPS;
        }
        self.steps >= self.allowed.end
    }
}
