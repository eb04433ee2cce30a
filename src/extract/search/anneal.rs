//! Simulated annealing over small moves.
//!
//! The temperature is relative: each move is judged on the scale of the choices that it changes. So an inner loop that
//! costs 1e15 and the scalar code beside it cool together.

use super::live::Live;
use super::moves::{Mover, Revival, SHORT};
use crate::extract::net::{Cost, NONE};
use crate::extract::rows::Marks;

/// How far one annealing strays.
#[derive(Clone, Copy)]
pub(super) struct Heat {
    /// The first and the last temperature, as shares of the mean cost of a move's choices.
    pub hot: f64,
    pub cold: f64,
    /// The most by which noise changes an estimate, as a share of it.
    pub noise: f64,
}

pub(super) struct Annealer {
    /// Every live class with several choices, and some that have died since they were listed.
    movable: Vec<u32>,
    listed: Marks,
    /// By class: its choice in the cheapest selection of this run.
    best: Vec<u32>,
    /// The classes whose choice may differ from `best`.
    strayed: Vec<u32>,
    has_strayed: Marks,
}

impl Annealer {
    pub fn new(classes: usize) -> Annealer {
        let (listed, has_strayed) = (Marks::new(classes), Marks::new(classes));
        Annealer { movable: Vec::new(), listed, best: vec![NONE; classes], strayed: Vec::new(), has_strayed }
    }

    /// Anneals the loaded part until the budget ends or its cost meets `bound`. That leaves the cheapest selection
    /// on the way loaded, or the last one if none was cheaper than the first.
    pub fn run(&mut self, live: &mut Live, mover: &mut Mover, members: &[u32], bound: Cost, heat: Heat) {
        self.movable.clear();
        self.listed.clear();
        members.iter().for_each(|&class| self.note(live, class));
        self.record(live);
        let (first, mut least) = (live.cost, live.cost);
        while least > bound && !live.exhausted() {
            let Some(choice) = self.propose(live, mover) else { break };
            if Annealer::attempt(live, mover, choice, heat) {
                mover.changed.iter().for_each(|&(class, _)| self.note(live, class));
                if live.cost < least {
                    least = live.cost;
                    self.record(live);
                }
            }
        }
        if least < first {
            live.load(members, &self.best);
        }
    }

    /// Takes note of a class that has a new choice or has come to life.
    fn note(&mut self, live: &Live, class: u32) {
        if self.has_strayed.insert(class) {
            self.strayed.push(class);
        }
        if live.is_live(class) && live.net.choices(class).len() > 1 && self.listed.insert(class) {
            self.movable.push(class);
        }
    }

    fn record(&mut self, live: &Live) {
        self.strayed.drain(..).for_each(|class| self.best[class as usize] = live.chosen[class as usize]);
        self.has_strayed.clear();
    }

    /// Another choice for a random live class.
    fn propose(&mut self, live: &Live, mover: &mut Mover) -> Option<u32> {
        while !self.movable.is_empty() {
            let place: usize = mover.rng.u32(..self.movable.len() as u32) as usize;
            let class: u32 = self.movable[place];
            if live.is_live(class) {
                let choices = live.net.choices(class);
                let other: u32 = mover.rng.u32(choices.start..choices.end - 1);
                return Some(other + u32::from(other >= live.chosen[class as usize]));
            }
            self.listed.remove(self.movable.swap_remove(place));
        }
        None
    }

    fn attempt(live: &mut Live, mover: &mut Mover, choice: u32, Heat { hot, cold, noise }: Heat) -> bool {
        let revival: Revival = if mover.rng.u8(..4) == 0 { Revival::AsBefore } else { Revival::Noisy(noise) };
        let reach: usize = if mover.rng.u8(..8) == 0 { usize::MAX } else { SHORT };
        mover.attempt(live, choice, revival, reach, |rng, live, change| {
            change <= 0 || {
                let rise: f64 = change as f64 / live.turnover.mean();
                rise < -hot * (cold / hot).powf(live.progress()) * rng.f64().ln()
            }
        })
    }
}
