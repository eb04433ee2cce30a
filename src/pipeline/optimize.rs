//! Takes one function through the phases: saturate, cover, extract, and start again from the result.

use std::time::{Duration, Instant};

use super::{Setup, Watch};
use crate::cover::{Cover, Goal, Labels, Reach, Target};
use crate::extract::{Effort, Selection, extract};
use crate::ir::{Function, Math, Op};
use crate::report::{Depths, PhaseReport, Report};
use crate::rewrite::rules::{EAGER, Phase, Rule};
use crate::rewrite::{Effect, Limits, Progress, Rewriter, Stop};
use crate::source::{Error, Result};

/// A function, and the cover that derives it.
pub(super) struct Candidate {
    pub function: Function,
    pub cover: Cover,
}

pub(super) struct Optimizer<'a> {
    pub setup: &'a Setup,
    /// Says which rules are turned off for this run.
    pub without: &'a (dyn Fn(&Rule) -> bool + Sync),
    pub report: Report,
    pub watch: Option<Watch<'a>>,
    /// When rewriting stops, which leaves time to cover what it found, and when the search for a cover does.
    deadlines: [Option<Instant>; 2],
}

/// Whether `cost` is no more than `limit`, apart from the order in which they were summed.
fn is_within(cost: f64, limit: f64) -> bool {
    cost <= limit + 1e-12 * limit.abs()
}

impl<'a> Optimizer<'a> {
    pub fn new(setup: &'a Setup, without: &'a (dyn Fn(&Rule) -> bool + Sync)) -> Optimizer<'a> {
        let (now, limit): (Instant, Duration) = (Instant::now(), setup.options.time_limit);
        Optimizer {
            setup,
            without,
            report: Report::default(),
            watch: None,
            deadlines: [now.checked_add(limit / 3), now.checked_add(limit)],
        }
    }

    /// The cheapest form of `function` that the phases find. It never costs more than the function as it is.
    pub fn optimize(&mut self, function: &Function, target: &Target) -> Result<Candidate> {
        let earlier: usize = self.report.phases.len();
        // A grammar may lack an operator that the rules then remove.
        let written: Result<Candidate> = self.as_written(function, Goal::Value, target);
        let found: Option<Candidate> = match self.setup.options.optimize {
            true => {
                self.run_phases(function, written.as_ref().map_or(f64::INFINITY, |written| written.cover.cost), target)?
            }
            false => None,
        };
        let before: Option<(f64, Depths)> =
            written.as_ref().ok().map(|written| (written.cover.cost, Depths::of(&written.cover)));
        let is_better = |found: &Candidate| before.as_ref().is_none_or(|(cost, _)| is_within(found.cover.cost, *cost));
        let found: Option<Candidate> = found.filter(is_better);
        self.report.phases[earlier..].iter_mut().for_each(|phase| phase.is_kept &= found.is_some());
        let best: Candidate = found.map_or(written, Ok)?;
        let (cost, depths) = before.unwrap_or_else(|| (best.cover.cost, Depths::of(&best.cover)));
        self.report.add_costs([cost, best.cover.cost.min(cost)], [depths, Depths::of(&best.cover)]);
        Ok(best)
    }

    /// What the phases make of a function that costs `cost`, if they change it.
    fn run_phases(&mut self, function: &Function, mut cost: f64, target: &Target) -> Result<Option<Candidate>> {
        let phases: &[Phase] = &self.setup.rules.phases;
        let mut target: Target =
            Target { later: phases.iter().map(|phase| phase.name.clone()).collect(), ..target.clone() };
        let (mut best, mut graph): (Option<Candidate>, Option<Rewriter<'a>>) = (None, None);
        for phase in phases {
            let start: Instant = Instant::now();
            target.later.remove(0);
            let enables = |rule: &Rule| self.enables(rule) && (best.is_none() || !rule.is_for_input());
            let current: &Function = best.as_ref().map_or(function, |best| &best.function);
            let mut rewriter: Rewriter<'a> = graph.take().map_or_else(
                || Rewriter::new(current, &self.setup.rules, target.math, enables, self.watch.is_some()),
                Ok,
            )?;
            let effect: Effect = self.run_phase(&mut rewriter, phase, start)?;
            // Prices that counted on this phase do not hold after it.
            let is_repriced: bool =
                self.setup.model.awaits(&phase.name) && best.as_ref().is_some_and(|best| best.cover.looks_ahead);
            if effect == Effect::Grown || (effect == Effect::Unchanged && is_repriced) {
                // A graph with one term in each class takes no longer to label than the function as written.
                let reach: Reach =
                    if effect == Effect::Grown && phase.name != EAGER { self.reach() } else { Reach::Whole };
                let chosen: Option<Candidate> = self.choose(&rewriter, function, &target, reach).ok();
                if let Some(chosen) = chosen.filter(|chosen| is_repriced || is_within(chosen.cover.cost, cost)) {
                    (cost, best) = (chosen.cover.cost, Some(chosen));
                    self.report.phases.last_mut().into_iter().for_each(|phase| phase.is_kept = true);
                }
            }
            // The eager phase leaves one term in each class, so its graph is as good as a fresh one.
            graph = (effect == Effect::Unchanged || (phase.name == EAGER && rewriter.is_fresh())).then_some(rewriter);
        }
        Ok(best)
    }

    fn run_phase(&mut self, rewriter: &mut Rewriter<'a>, phase: &Phase, start: Instant) -> Result<Effect> {
        let options = &self.setup.options;
        let limits: Limits =
            Limits { nodes: options.node_limit, iterations: options.iter_limit, deadline: self.deadlines[0] };
        let Progress { stop, iterations, effect } = match phase.name == EAGER {
            true => rewriter.imported(),
            false => rewriter.saturate(phase, limits)?,
        };
        let profile = rewriter.end_phase();
        let has_fired: bool = profile.0.0.iter().any(|activity| activity.applied > 0);
        self.report.add_profile(&self.setup.rules, profile);
        let (nodes, classes) = (rewriter.graph().total_number_of_nodes(), rewriter.graph().number_of_classes());
        self.report.phases.push(PhaseReport {
            name: phase.name.clone(),
            stop,
            culprit: rewriter.culprit().filter(|_| stop != Stop::Saturated).map(|rule| rule.name.clone()),
            cover_stop: None,
            is_kept: false,
            iterations,
            nodes,
            classes,
            time: start.elapsed(),
        });
        self.report.spend("rewrite", start);
        Ok(if effect == Effect::Unchanged && has_fired { Effect::Grown } else { effect })
    }

    /// Labelling gets a third of the time that is left, since pricing and extraction take time in proportion to it.
    fn reach(&self) -> Reach {
        let now: Instant = Instant::now();
        Reach::Bounded(self.deadlines[1].map(|end| now + end.saturating_duration_since(now) / 3))
    }

    fn enables(&self, rule: &Rule) -> bool {
        let is_at_hand = |op: Op| match op {
            Op::Routine(routine) => {
                routine.instances.iter().any(|instance| self.setup.library.may_offer(&instance.symbol))
            }
            _ => true,
        };
        rule.math <= self.setup.options.math && !rule.is_off && !(self.without)(rule) && rule.right.all_ops(&is_at_hand)
    }

    /// A precondition after the eager rules, which remove the tests that are plainly true.
    pub fn precondition(&mut self, function: &Function, target: &Target) -> Result<Candidate> {
        let enables = |rule: &Rule| self.setup.options.optimize && rule.math == Math::Exact && self.enables(rule);
        let rewriter: Rewriter = Rewriter::new(function, &self.setup.rules, target.math, enables, false)?;
        let mut candidate: Candidate = self.choose(&rewriter, function, target, Reach::Whole)?;
        let Function { outputs, dag, .. } = &mut candidate.function;
        outputs.retain(|output| dag[output.term].op == Op::Require);
        Ok(candidate)
    }

    /// The cover of a function to which no rule is applied.
    pub fn as_written(&mut self, function: &Function, goal: Goal, target: &Target) -> Result<Candidate> {
        let start: Instant = Instant::now();
        let rewriter: Rewriter =
            Rewriter::new(function, &self.setup.rules, target.math, |_| false, self.watch.is_some())?;
        self.report.spend("rewrite", start);
        let (cover, _) = self.cover(&rewriter, goal, target, Reach::Whole, |_, _| ())?;
        Ok(Candidate { function: function.clone(), cover })
    }

    fn choose(&mut self, rewriter: &Rewriter, original: &Function, target: &Target, reach: Reach) -> Result<Candidate> {
        let (cover, terms) =
            self.cover(rewriter, Goal::Value, target, reach, |labels, selection| labels.terms(selection))?;
        let (dag, roots) = terms.ok_or_else(|| Error::input("the chosen arrays do not plainly have one shape"))?;
        let mut function: Function = Function { dag, ..original.signature() };
        function.outputs.iter_mut().zip(roots).for_each(|(output, root)| output.term = root);
        Ok(Candidate { function, cover })
    }

    fn cover<T>(
        &mut self,
        rewriter: &Rewriter,
        goal: Goal,
        target: &Target,
        reach: Reach,
        read: impl FnOnce(&Labels, &Selection) -> T,
    ) -> Result<(Cover, T)> {
        let start: Instant = Instant::now();
        let labels: Labels = Labels::new(rewriter.graph(), &rewriter.roots(), goal, &self.setup.model, target, reach);
        if let Some((stop, phase)) = labels.stop.zip(self.report.phases.last_mut()) {
            phase.cover_stop = Some(stop);
        }
        self.report.spend("cover", start);
        let start: Instant = Instant::now();
        let effort: Effort = Effort { deadline: self.deadlines[1], ..Effort::default() };
        let selection: Selection =
            extract(&labels.choices, self.setup.options.extractor, &effort).map_err(|_| labels.uncovered())?;
        self.watch.iter().for_each(|watch| watch.show(&self.report, rewriter, &labels, &selection));
        let chosen: (Cover, T) = (labels.cover(&selection), read(&labels, &selection));
        self.report.spend("extract", start);
        Ok(chosen)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Compiler, Options, Source};

    #[test]
    fn labelling_stops_at_its_deadline() {
        let steps: String = (0..3_000).map(|at| format!("(let x{} (sqrt x{at}))", at + 1)).collect();
        let source: Source = Source::new("f.core", format!("(function f (input x0 f64) {steps} (output r x3000))"));
        let compiler: Compiler = Compiler::new(Options::default()).unwrap();
        let (program, setup, target) = (compiler.read(&source, None).unwrap(), &*compiler.0, compiler.0.target());
        let rewriter: Rewriter =
            Rewriter::new(program.core.entry(), &setup.rules, target.math, |_| false, false).unwrap();
        let label = |reach: Reach| {
            let labels: Labels =
                Labels::new(rewriter.graph(), &rewriter.roots(), Goal::Value, &setup.model, &target, reach);
            let is_covered: bool = extract(&labels.choices, setup.options.extractor, &Effort::default()).is_ok();
            (labels.stop, is_covered)
        };
        assert_eq!(label(Reach::Bounded(Some(Instant::now()))), (Some(Stop::Time), false));
        assert_eq!(label(Reach::Bounded(None)), (None, true));
        assert_eq!(label(Reach::Whole), (None, true));
    }
}
