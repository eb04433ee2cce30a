//! A problem as an integer program.
//!
//! There is a binary for each offer, and a variable for each class that says whether it is live. The objective is the
//! excess above the landmarks' bound, so its coefficients are on the scale of the gap to the best selection, however
//! large the costs are. Cycles of two classes are ruled out from the start, and longer ones once they have turned up.

use std::collections::BTreeMap;

use super::landmarks::Landmarks;
use super::problem::{Class, Problem};
use super::solver::{Column, Program, Row};
use crate::extract::net::{Cost, NONE};
use crate::extract::rows::Marks;

/// The objective of the best selection. It puts the solvers' absolute tolerances at about 1e-9 of the gap.
const GAP: f64 = 1000.0;

pub(super) struct Model {
    pub program: Program,
    /// By offer that is left: its column.
    pub columns: Vec<u32>,
    /// By class: the column that is 1 if it is live.
    live: Vec<u32>,
    gap: Cost,
}

impl Model {
    /// Each of `knots` is a set of classes that must not need only each other.
    pub fn new(problem: &Problem, landmarks: &Landmarks, knots: &[Vec<u32>]) -> Model {
        let mut model: Model = Model {
            program: Program::default(),
            columns: vec![NONE; problem.offers.len()],
            live: vec![NONE; problem.classes.len()],
            gap: problem.excess - landmarks.bound,
        };
        for &offer in &problem.left {
            let (cost, start) = (model.scaled(landmarks.remains[offer as usize]), f64::from(problem.is_best(offer)));
            model.columns[offer as usize] = model.program.add(Column { cost, start, range: 0.0..=1.0, whole: true });
        }
        problem.numbers().for_each(|class| model.add_class(problem, class));
        model.add_needs(problem);
        problem.numbers().for_each(|class| model.add_gains(problem, class));
        for (&weight, at) in landmarks.weights.iter().zip(0..) {
            model.add_landmark(&landmarks.offers[at], weight);
        }
        let mut inside: Marks = Marks::new(problem.classes.len());
        knots.iter().for_each(|knot| model.add_knot(problem, knot, &mut inside));
        model
    }

    /// Whatever costs more than the gap is as good as forbidden.
    fn scaled(&self, cost: Cost) -> f64 {
        (cost as f64 / self.gap as f64).min(2.0) * GAP
    }

    /// The sum of some offers, times `factor`.
    fn sum(&self, offers: &[u32], factor: f64) -> Vec<(u32, f64)> {
        let columns = offers.iter().map(|&offer| self.columns[offer as usize]);
        columns.filter(|&column| column != NONE).map(|column| (column, factor)).collect()
    }

    /// Makes `terms` equal to a new variable, which it returns, plus `constant`.
    fn define(&mut self, mut terms: Vec<(u32, f64)>, constant: f64, cost: f64, range: [f64; 2]) -> u32 {
        let starts = terms.iter().map(|&(column, factor)| factor * self.program.columns[column as usize].start);
        let start: f64 = starts.sum::<f64>() - constant;
        let column: u32 = self.program.add(Column { cost, start, range: range[0]..=range[1], whole: false });
        terms.push((column, -1.0));
        self.program.rows.push(Row { terms, limit: constant, exact: true });
        column
    }

    /// Makes `terms` at most what says that `class` is live.
    fn only_if_live(&mut self, mut terms: Vec<(u32, f64)>, class: u32) {
        terms.extend(Some((self.live[class as usize], -1.0)).filter(|&(column, _)| column != NONE));
        self.program.rows.push(Row { terms, limit: 0.0, exact: false });
    }

    /// A live class has one offer, and a pinned class is live.
    fn add_class(&mut self, problem: &Problem, class: u32) {
        let least: f64 = f64::from(problem.classes[class as usize].pinned);
        self.live[class as usize] = match &problem.offered[class] {
            [] => NONE,
            &[only] => {
                self.program.columns[self.columns[only as usize] as usize].range = least..=1.0;
                self.columns[only as usize]
            }
            offers => self.define(self.sum(offers, 1.0), 0.0, 0.0, [least, 1.0]),
        };
    }

    /// What an offer needs is live. One row serves all the offers of a class that have the same need, and also those
    /// of the need that lead straight back, since at most one of all these is taken.
    fn add_needs(&mut self, problem: &Problem) {
        let mut edges: BTreeMap<(u32, u32), Vec<u32>> = BTreeMap::new();
        for &at in &problem.left {
            let offer = &problem.offers[at as usize];
            offer.needs.iter().for_each(|&need| edges.entry((offer.class, need)).or_default().push(at));
        }
        for (&(class, need), offers) in &edges {
            let back: &[u32] = edges.get(&(need, class)).map_or(&[], Vec::as_slice);
            if !back.is_empty() || !problem.classes[need as usize].pinned {
                self.only_if_live([self.sum(offers, 1.0), self.sum(back, 1.0)].concat(), need);
            }
        }
    }

    /// A class that may pay is live only if it is needed, and its forfeit is due if it is not live.
    fn add_gains(&mut self, problem: &Problem, class: u32) {
        let (Class { forfeit, may_pay, .. }, live) = (&problem.classes[class as usize], self.live[class as usize]);
        if *may_pay && live != NONE {
            let terms: Vec<(u32, f64)> = [self.sum(&problem.users[class], -1.0), vec![(live, 1.0)]].concat();
            self.program.rows.push(Row { terms, limit: 0.0, exact: false });
            // The constant keeps the objective, and so the solver's relative tolerance, on the scale of the gap.
            let cost: f64 = self.scaled(*forfeit);
            self.program.add(Column { cost, start: 1.0, range: 1.0..=1.0, whole: false });
            self.program.columns[live as usize].cost -= cost;
        }
    }

    fn add_landmark(&mut self, offers: &[u32], weight: Cost) {
        let terms: Vec<(u32, f64)> = self.sum(offers, 1.0);
        match terms[..] {
            [(only, _)] => self.program.columns[only as usize].range = 1.0..=1.0,
            _ => _ = self.define(terms, 1.0, self.scaled(weight), [0.0, f64::INFINITY]),
        }
    }

    /// If any class of a knot is live, the one that is derived first has an offer that needs none of them.
    fn add_knot(&mut self, problem: &Problem, knot: &[u32], inside: &mut Marks) {
        inside.clear();
        knot.iter().for_each(|&class| _ = inside.insert(class));
        let leaves = |&offer: &u32| !problem.offers[offer as usize].needs.iter().any(|&need| inside.contains(need));
        let exits: Vec<u32> = knot.iter().flat_map(|&class| &problem.offered[class]).copied().filter(leaves).collect();
        let taken: u32 = self.define(self.sum(&exits, 1.0), 0.0, 0.0, [0.0, f64::INFINITY]);
        for live in knot.iter().map(|&class| self.live[class as usize]).filter(|&live| live != NONE) {
            self.program.rows.push(Row { terms: vec![(live, 1.0), (taken, -1.0)], limit: 0.0, exact: false });
        }
    }
}
