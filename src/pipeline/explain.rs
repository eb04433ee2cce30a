//! Compiles a program while noting which rules led to its result, and what the choices that lost would have cost.

use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use super::observe::Covered;
use super::{Compiler, Kernel, Options, Program};
use crate::cover::Outline;
use crate::extract::Effort;
use crate::ir::typing::Known;
use crate::ir::{Id, Node};
use crate::report::explanation::{Chapter, Decision, Explanation, Obstacle};
use crate::rewrite::rules::{Rule, Schedule};
use crate::schedule::Caller;
use crate::schedule::trace::Nest;
use crate::source::{Location, Result};

impl Compiler {
    /// `watched` is a rule whose results are priced even if they lose.
    pub(crate) fn explain(&self, program: &Program, watched: Option<&str>) -> Result<Explanation> {
        let chapters: Mutex<Vec<Chapter>> = Mutex::default();
        let effort: Effort =
            Effort { deadline: Instant::now().checked_add(self.0.options.time_limit), ..Effort::default() };
        let observer = |covered: &Covered| {
            let mut chapters = chapters.lock().unwrap_or_else(PoisonError::into_inner);
            // A compilation starts again if it has chosen a routine that no library has.
            if covered.position == 0 && covered.phase.is_none() {
                chapters.clear();
            }
            chapters.extend(self.chapter(covered, watched, &effort));
        };
        let kernel: Kernel = self.compile_observed(program, &|_| false, Some(&observer))?;
        let nests: Vec<Nest> =
            kernel.nests(if program.core.entry().origin.is_some() { Caller::Pointers } else { Caller::Tensors });
        // What keeps the terms of a loop in order is of no interest once its statements run in lanes.
        let has_lanes =
            |at: &Location| nests.iter().any(|nest| nest.has_lanes && nest.locations.len() == 1 && nest.has(at));
        Ok(Explanation {
            report: kernel.report(),
            notes: program.core.notes.iter().filter(|(at, _)| !has_lanes(at)).cloned().collect(),
            nests,
            sites: kernel.sites().clone(),
            chapters: chapters.into_inner().unwrap_or_else(PoisonError::into_inner),
        })
    }

    fn chapter(&self, covered: &Covered, watched: Option<&str>, effort: &Effort) -> Option<Chapter> {
        let Covered { function, rewriter, labels, selection, serial, .. } = *covered;
        let (graph, journal, outline) = (rewriter.graph(), rewriter.journal()?, labels.outline(selection));
        let members: Vec<(Id, Node)> =
            labels.members(selection).into_iter().map(|(class, node, _)| (class, node)).collect();
        let is_in_time = || effort.deadline.is_none_or(|deadline| Instant::now() < deadline);
        let weighs: bool = watched.is_none();
        let decisions =
            labels.subjects(selection).into_iter().filter(|_| weighs && is_in_time()).map(|subject| Decision {
                call: subject.call,
                term: journal.term(graph, subject.class),
                ty: graph.ty(subject.class).to_string(),
                rival: labels.without(subject, self.0.options.extractor, effort),
            });
        let unused = labels.offered_calls().into_iter().filter(|family| weighs && !outline.calls.contains(family));
        let forced: Option<Outline> =
            watched.and_then(|rule| labels.with_member(&journal.results_of(graph, rule), outline.cost, effort));
        Some(Chapter {
            function: function.name.clone(),
            phase: serial,
            steps: journal.story(graph, &members),
            decisions: decisions.collect(),
            unused: unused
                .filter_map(|family| Some((family, labels.with_call(family, outline.cost, effort)?)))
                .collect(),
            forced,
            outline,
        })
    }

    /// What keeps a rule from running at all.
    /// What keeps a schedule rule from being tried.
    pub(crate) fn schedule_obstacle(&self, rule: &Schedule) -> Option<Obstacle> {
        let options: &Options = &self.0.options;
        match (options.optimize, rule.is_off) {
            (false, _) => Some(Obstacle::NoRewriting),
            (_, true) => Some(Obstacle::Off),
            _ => (rule.math > options.math).then_some(Obstacle::Mode { needs: rule.math, has: options.math }),
        }
    }

    pub(crate) fn obstacle(&self, rule: &Rule) -> Option<Obstacle> {
        let options = &self.0.options;
        let missing = || rule.routines().into_iter().find(|routine| !self.provides(routine));
        match (options.optimize, rule.is_off, rule.math <= options.math) {
            (false, ..) => Some(Obstacle::NoRewriting),
            (_, true, _) => Some(Obstacle::Off),
            (_, _, false) => Some(Obstacle::Mode { needs: rule.math, has: options.math }),
            _ => missing().map(|routine| Obstacle::Routine(routine.instances[0].symbol.clone())),
        }
    }
}
