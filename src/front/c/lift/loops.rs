//! Decides what each loop becomes, and lowers those that stay sequential.

use super::super::live::assigned;
use super::counting::Counting;
use super::solve::Level;
use super::terms::DATA;
use super::{Lifted, Lifter, Mark, Obstacle, Remedy};
use crate::ir::plain::{Expr, Loop, Stmt};
use crate::ir::{Const, Id, Op, Prim, Scalar};

/// A loop, and what is known of it before its body is run.
pub(super) struct Plan<'l> {
    pub source: &'l Loop,
    pub counting: Counting<'l>,
    /// The variables whose values after an iteration must be computed.
    pub carried: Vec<usize>,
    pub written: Vec<usize>,
}

impl Plan<'_> {
    pub fn key(&self) -> usize {
        std::ptr::from_ref(self.source).addr()
    }
}

impl Lifter<'_> {
    pub(super) fn repeat(&mut self, source: &Loop) -> Lifted<()> {
        let counting: Counting = self.count(source)?;
        let is_counted: bool = counting.tests.is_empty();
        let mut plan: Plan =
            Plan { source, counting, carried: source.carried.clone(), written: Stmt::written(&source.body) };
        let Counting { lo, hi, .. } = plan.counting;
        let around: Option<usize> = plan.written.iter().filter_map(|&array| self.frame_of(array)).max();
        for found in self.strides.get(&plan.key()).cloned().unwrap_or_default().into_iter().filter(|_| is_counted) {
            self.adopt(&mut plan.counting, found);
        }
        let obstacle: Option<String> = loop {
            let is_even = |variable: usize| plan.counting.inductions.iter().any(|known| known.variable == variable);
            plan.carried.retain(|&variable| !is_counted || !is_even(variable));
            if let Some(reason) = self.obstacles.get(&plan.key()) {
                break Some(reason.clone());
            }
            let Err(Obstacle { reason, remedy, .. }) = self.attempt(&plan, &[[lo, hi]])? else { break None };
            match remedy {
                Some(Remedy::Induction(found)) => {
                    if self.terms.is_early_poly(&found.step) {
                        self.strides.entry(plan.key()).or_default().push(found.clone());
                    }
                    self.adopt(&mut plan.counting, found);
                }
                // The loop around gives up, and this one then has its turn again.
                Some(_) if around.is_some() => break Some(reason),
                Some(Remedy::Split(at)) if self.split(&plan, at)? => break None,
                _ => drop(self.obstacles.insert(plan.key(), reason)),
            }
        };
        if let Some(reason) = obstacle {
            if let Some(frame) = around {
                let line: usize = source.location.line_and_column().0;
                return Err(Obstacle {
                    frame,
                    reason: if reason.starts_with("in its loop") {
                        reason
                    } else {
                        format!("in its loop of line {line}, {reason}")
                    },
                    remedy: None,
                });
            }
            self.notes.insert(plan.key(), (source.location.clone(), reason));
            self.iterate(&plan)?;
        }
        if is_counted {
            let end: Id = self.terms.apply(Prim::Max, &[lo, hi]);
            self.advance(&plan.counting.inductions, end);
        }
        // Nothing reads these, but a later branch or loop may hand them on, and their terms have the index.
        for variable in assigned(&source.body).into_iter().filter(|variable| !source.carried.contains(variable)) {
            self.variables[variable] = self.terms.value(Const::int(self.plain.variables[variable].ty, 0));
        }
        Ok(())
    }

    /// Summarizes the iterations before `at`, that one, and those after it, if it can.
    fn split(&mut self, plan: &Plan, at: Id) -> Lifted<bool> {
        let (Counting { lo, hi, .. }, one) = (&plan.counting, self.terms.number(1));
        let next: Id = self.terms.apply(Prim::Add, &[at, one]);
        let [ends, starts] = [(Prim::Min, *hi), (Prim::Max, *lo)]
            .map(|(prim, bound)| [at, next].map(|cut| self.terms.apply(prim, &[bound, cut])));
        Ok(self.attempt(plan, &[[*lo, ends[0]], [starts[0], ends[1]], [starts[1], *hi]])?.is_ok())
    }

    /// Summarizes the loop over each of these ranges, or else leaves all as it was. The outer error is for a loop around.
    fn attempt(&mut self, plan: &Plan, ranges: &[[Id; 2]]) -> Lifted<Result<(), Obstacle>> {
        let variables: Vec<usize> = assigned(&plan.source.body).into_iter().collect();
        let (before, start): (Vec<Id>, Mark) = (self.state(&variables, &plan.written), self.demands.mark());
        let (nest, frames, sequential) = (self.nest.len(), self.frames.len(), self.sequential);
        let outcome: Lifted<()> = ranges.iter().try_for_each(|&[lo, hi]| {
            let index: Id = self.terms.index(lo, hi);
            self.summarize(plan, index)
        });
        match outcome {
            Err(obstacle) if obstacle.frame < frames => Err(obstacle),
            Err(obstacle) => {
                self.set_state(&variables, &plan.written, &before);
                self.demands.rewind(start);
                self.nest.truncate(nest);
                self.frames.truncate(frames);
                self.sequential = sequential;
                Ok(Err(obstacle))
            }
            Ok(()) => Ok(Ok(())),
        }
    }

    /// Runs the test and the body for `index`, and gives the test.
    pub(super) fn iteration(&mut self, plan: &Plan, index: Id) -> Lifted<Id> {
        let around: usize = self.nest.len();
        self.nest.push(Level::Loop(index));
        self.advance(&plan.counting.inductions, index);
        let mut goes_on: Id = self.terms.truth(true);
        if !plan.counting.tests.is_empty() {
            // An earlier iteration may have ended the loop.
            let reached: Op = self.terms.fresh_hole(Scalar::Bool);
            self.nest.push(Level::Guard(self.terms.add(reached, &[index])));
            let tests = plan.counting.tests.iter().map(|&test| test.clone());
            let test: Expr =
                tests.rev().reduce(|rest, first| Expr::choose(first, rest, Expr::truth(false))).expect("there is one");
            goes_on = self.expr(&test)?;
            self.nest.push(Level::Guard(goes_on));
        }
        self.block(&plan.source.body)?;
        self.nest.truncate(around);
        Ok(goes_on)
    }

    /// The loop as it stands, carrying the arrays that it writes.
    fn iterate(&mut self, plan: &Plan) -> Lifted<()> {
        let index: Id = self.terms.index(plan.counting.lo, plan.counting.hi);
        let mut first: Vec<Id> = self.state(&plan.carried, &plan.written);
        let mut holes: Vec<Id> = self.carried(&first, index);
        self.set_state(&plan.carried, &plan.written, &holes);
        let arrays: Vec<Id> = self.state(&[], &plan.written);
        self.sequential += 1;
        let test: Id = self.iteration(plan, index)?;
        self.sequential -= 1;
        let mut nexts: Vec<Id> = self.state(&plan.carried, &plan.written);
        let mut recent: Vec<Id> = Vec::new();
        for (k, start) in (plan.carried.len()..).zip(arrays).filter(|_| plan.counting.tests.is_empty()) {
            if let Some([init, read, value]) = self.recent(first[k], start, nexts[k], index) {
                first.push(init);
                recent.push(read);
                nexts.push(value);
            }
        }
        holes.extend(recent);
        let lasts: Vec<Id> = self.sequence(&first, &holes, &nexts, index, test);
        self.set_state(&plan.carried, &plan.written, &lasts);
        Ok(())
    }

    /// A read of what the iteration before has just stored, which can stay in a register: its value for the first
    /// iteration, the read, and the stored value. The array is `before` the loop, and goes from `start` to `end`.
    fn recent(&mut self, before: Id, start: Id, end: Id, index: Id) -> Option<[Id; 3]> {
        let (put, [lo, hi, one]) = (self.only_put(end, start)?, self.terms[index].range());
        (!put.args[1..].iter().any(|&position| self.terms.has(position, DATA))).then_some(())?;
        let earlier: Id = self.terms.apply(Prim::Sub, &[index, one]);
        let at: Vec<Id> =
            put.args[1..].iter().map(|&position| self.terms.substitute(position, &[(index, earlier)])).collect();
        let parts: Vec<Id> = self.terms.since(start, [put.args[0]]);
        let is_it = |&read: &Id| {
            let (mut array, mut positions) = (read, Vec::new());
            while self.terms[array].op == Op::Get {
                positions.insert(0, self.terms[array].args[1]);
                array = self.terms[array].args[0];
            }
            array == start
                && positions.len() == at.len()
                && !self.is_checked(&positions)
                && self.is_same_place(&positions, &at)
        };
        let read: Id = parts.into_iter().find(is_it)?;
        // The first iteration reads it, if there is one.
        let mut first: Id = before;
        for position in at {
            let (position, extent) = (self.terms.substitute(position, &[(index, lo)]), self.terms.extent(first, 0));
            let position: Id = self.terms.checked(position, extent, put.site);
            first = self.terms.get(first, &[position]);
        }
        let (runs, nothing) = (self.terms.apply(Prim::Lt, &[lo, hi]), Const::int(self.terms.scalar(read), 0));
        let nothing: Id = self.terms.value(nothing);
        Some([self.terms.choose(runs, first, nothing), read, put.args[0]])
    }
}
