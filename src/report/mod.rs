//! What users read: the stages as text, values, tables and JSON.

pub(crate) mod comparison;
mod cover;
pub(crate) mod explanation;
pub(crate) mod json;
mod loops;
pub(crate) mod nests;
pub(crate) mod profile;
mod status;
pub(crate) mod table;
pub(crate) mod values;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::cover::{Action, Cover, Goal};
use crate::ir::Op;
use crate::rewrite::journal::Refusals;
use crate::rewrite::rules::RuleSet;
use crate::rewrite::{Activity, Profile, Stop};
use crate::schedule::trace::Nest;
pub(crate) use cover::covers;
pub(crate) use loops::{loops, object_loops};
pub(crate) use status::Status;

/// How one compilation went. Pairs are before and after.
#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    pub cost: [f64; 2],
    pub depths: [Depths; 2],
    pub phases: Vec<PhaseReport>,
    /// The rules that were tried.
    pub rules: BTreeMap<String, Activity>,
    /// The matches that went no further, if the compilation was watched.
    pub refusals: Refusals,
    pub stages: Vec<(&'static str, Duration)>,
    /// The rules that ran, if the result of all was past the scheduler's limit.
    pub retreat: Option<&'static str>,
}

#[derive(Clone, Debug)]
pub(crate) struct PhaseReport {
    pub name: String,
    pub stop: Stop,
    /// The rule that did most to reach the limit.
    pub culprit: Option<String>,
    /// The limit that cut the labelling of its graph short, if one did.
    pub cover_stop: Option<Stop>,
    /// Whether the next phase started from its result.
    pub is_kept: bool,
    pub iterations: usize,
    pub nodes: usize,
    pub classes: usize,
    pub time: Duration,
}

/// How many operations are at each loop depth, from 0.
#[derive(Clone, Debug, Default)]
pub(crate) struct Depths(pub Vec<usize>);

impl Depths {
    pub fn of(cover: &Cover) -> Depths {
        let mut depths: Depths = Depths(vec![0]);
        for step in cover.steps.iter().filter(|step| step.production.is_some() && step.runs > 0.0) {
            let is_free: bool =
                matches!(step.action, Action::Pass | Action::Op(Op::Tuple | Op::Field(_) | Op::Shaped | Op::Extent(_)));
            if !is_free && !matches!(step.goal, Goal::View | Goal::Places) {
                depths.add(cover.loops[step.home].depth, 1);
            }
        }
        depths
    }

    fn add(&mut self, depth: usize, count: usize) {
        self.0.resize(self.0.len().max(depth + 1), 0);
        self.0[depth] += count;
    }
}

impl Report {
    /// Adds the time since `start` to a stage.
    pub fn spend(&mut self, stage: &'static str, start: Instant) {
        match self.stages.iter_mut().find(|(name, _)| *name == stage) {
            Some((_, total)) => *total += start.elapsed(),
            None => self.stages.push((stage, start.elapsed())),
        }
    }

    pub fn time(&self) -> Duration {
        self.stages.iter().map(|&(_, time)| time).sum()
    }

    /// Adds the figures of one function.
    pub fn add_costs(&mut self, cost: [f64; 2], depths: [Depths; 2]) {
        for (k, part) in depths.into_iter().enumerate() {
            self.cost[k] += cost[k];
            part.0.into_iter().enumerate().for_each(|(depth, count)| self.depths[k].add(depth, count));
        }
    }

    /// A sentence for each phase that did not saturate or was not wholly labelled, and for a retreat.
    pub fn limits(&self) -> impl Iterator<Item = String> {
        let retreat = self.retreat.map(|kept| format!("{kept} ran: more put the program past the scheduler's limit"));
        let phases = self.phases.iter().filter(|phase| phase.stop != Stop::Saturated).map(|phase| {
            let culprit: String =
                phase.culprit.as_ref().map_or(String::new(), |rule| format!(", in the rule `{rule}`"));
            format!("phase `{}` stopped at its limit of {}{culprit}", phase.name, phase.stop.name())
        });
        let covers = self.phases.iter().filter_map(|phase| {
            Some(format!("the cover of phase `{}` stopped at its limit of {}", phase.name, phase.cover_stop?.name()))
        });
        phases.chain(covers).chain(retreat)
    }

    /// Adds what the schedule rules did.
    pub fn add_schedules(&mut self, nests: &[Nest]) {
        for nest in nests {
            let applied = nest.rules.iter().map(|name| (name.clone(), Activity { applied: 1, ..Activity::default() }));
            for (name, activity) in nest.profile.iter().cloned().chain(applied) {
                self.rules.entry(name.to_string()).or_default().add(activity);
            }
        }
    }

    pub fn add_profile(&mut self, rules: &RuleSet, (profile, refusals): (Profile, Refusals)) {
        for (reason, refusal) in refusals {
            self.refusals.entry(reason).and_modify(|earlier| earlier.count += refusal.count).or_insert(refusal);
        }
        for (rule, &activity) in
            rules.rules.iter().zip(&profile.0).filter(|(_, activity)| activity.matches > 0 || !activity.time.is_zero())
        {
            self.rules.entry(rule.name.clone()).or_default().add(activity);
        }
    }
}

impl Stop {
    pub fn name(self) -> &'static str {
        match self {
            Stop::Saturated => "saturated",
            Stop::Nodes => "nodes",
            Stop::Iterations => "iterations",
            Stop::Time => "time",
        }
    }
}
