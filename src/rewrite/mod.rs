//! From core terms to an e-graph of their equivalents, by rules that are read from files.

mod apply;
mod conditions;
pub(crate) mod graph;
pub(crate) mod journal;
pub(crate) mod matching;
pub(crate) mod probe;
pub(crate) mod rules;
mod saturate;

use std::time::{Duration, Instant};

use crate::ir::{Function, Id, LOOP_LIMIT, Math};
use crate::source::{Error, Result};
use apply::Writer;
use graph::{Analysis, Graph};
use journal::{Journal, Refusals};
use rules::{Phase, Rule, RuleSet};
use saturate::{Conflict, Saturation};

/// Why a phase ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    Saturated,
    Nodes,
    Iterations,
    Time,
}

/// Overrides of the limits that phases declare.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Limits {
    pub nodes: Option<usize>,
    pub iterations: Option<usize>,
    pub deadline: Option<Instant>,
}

/// What each rule did, by its position in the rule set.
#[derive(Clone, Debug, Default)]
pub(crate) struct Profile(pub Vec<Activity>);

#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Activity {
    pub matches: usize,
    pub applied: usize,
    pub nodes: usize,
    pub time: Duration,
}

impl Activity {
    pub fn add(&mut self, other: Activity) {
        self.matches += other.matches;
        self.applied += other.applied;
        self.nodes += other.nodes;
        self.time += other.time;
    }
}

impl Profile {
    pub fn new(rules: usize) -> Profile {
        Profile(vec![Activity::default(); rules])
    }

    fn record(&mut self, rule: usize, matches: usize, applied: usize, nodes: usize, start: Instant) {
        self.0[rule].add(Activity { matches, applied, nodes, time: start.elapsed() });
    }
}

/// How a phase went.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Progress {
    pub stop: Stop,
    pub iterations: usize,
    pub effect: Effect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    Unchanged,
    Grown,
    /// Shipped rules met in a contradiction, as the algebra of real numbers can at a division by zero. The graph
    /// must not be used.
    Spoilt,
}

/// The e-graph of one function.
pub(crate) struct Rewriter<'r> {
    writer: Writer<'r>,
    roots: Vec<Id>,
    rules: &'r RuleSet,
    /// The rules that may run, with their positions.
    enabled: Vec<(usize, &'r Rule)>,
}

impl<'r> Rewriter<'r> {
    /// Builds the graph of `function`, applying the eager ones among the rules that `enabled` accepts. If it
    /// `is_watched`, it keeps a journal.
    pub fn new(
        function: &Function,
        rules: &'r RuleSet,
        math: Math,
        enabled: impl Fn(&Rule) -> bool,
        is_watched: bool,
    ) -> Result<Rewriter<'r>> {
        let mut enabled: Vec<(usize, &Rule)> =
            rules.rules.iter().enumerate().filter(|(_, rule)| enabled(rule)).collect();
        let eager: Vec<(usize, &Rule)> = enabled.iter().copied().filter(|(_, rule)| rule.is_eager()).collect();
        let analysis: Analysis = Analysis {
            tables: function.tables.clone(),
            keeps_exceptions: math.keeps_exceptions(),
            ..Analysis::default()
        };
        let mut writer: Writer = Writer::new(analysis, eager, rules.rules.len());
        if let Some(precondition) = function.precondition.as_deref().filter(|_| !enabled.is_empty()) {
            writer.assume(precondition);
        }
        writer.journal = is_watched.then(|| Journal::new(&function.params));
        let roots: Option<Vec<Id>> = writer.import(&function.dag, function.roots());
        let roots: Vec<Id> =
            roots.ok_or_else(|| Error::input(format!("loops are nested past the limit of {LOOP_LIMIT}")))?;
        writer.rebuild();
        writer.retain_eager(|rule| !rule.is_for_input());
        enabled.retain(|(_, rule)| !rule.is_for_input());
        Ok(Rewriter { writer, roots, rules, enabled })
    }

    pub fn graph(&self) -> &Graph {
        &self.writer.graph
    }

    pub fn roots(&self) -> Vec<Id> {
        self.roots.iter().map(|&root| self.graph().find(root)).collect()
    }

    pub fn journal(&self) -> Option<&Journal> {
        self.writer.journal.as_ref()
    }

    /// What the rules did since this was last asked, and if there is a journal, what they did not do.
    pub fn end_phase(&mut self) -> (Profile, Refusals) {
        self.writer.journal.iter_mut().for_each(Journal::end_phase);
        let refusals: Option<Refusals> =
            self.writer.journal.as_mut().map(|journal| std::mem::take(&mut journal.refusals));
        (
            std::mem::replace(&mut self.writer.profile, Profile::new(self.rules.rules.len())),
            refusals.unwrap_or_default(),
        )
    }

    /// How the eager rules did on the function as it was imported.
    pub fn imported(&self) -> Progress {
        let stop: Stop = if self.writer.is_runaway { Stop::Iterations } else { Stop::Saturated };
        Progress { stop, iterations: 1, effect: Effect::Unchanged }
    }

    /// Whether importing this graph's terms again would find nothing more.
    pub fn is_fresh(&self) -> bool {
        !self.writer.has_settled
    }

    /// The rule that did most to reach the limit that ended the latest phase.
    pub fn culprit(&self) -> Option<&'r Rule> {
        self.writer.culprit.map(|position| &self.rules.rules[position])
    }

    /// Applies the rules of `phase` until none adds anything or a limit is reached.
    pub fn saturate(&mut self, phase: &Phase, limits: Limits) -> Result<Progress> {
        self.writer.node_limit = limits.nodes.unwrap_or(self.writer.size() * 2 + phase.nodes);
        (self.writer.deadline, self.writer.stopped, self.writer.culprit) = (limits.deadline, None, None);
        let rules = self.enabled.iter().copied().filter(|(_, rule)| rule.runs_in(phase));
        let mut saturation: Saturation = Saturation::new(&mut self.writer, rules);
        let outcome = saturation.run(limits.iterations.unwrap_or(phase.iterations));
        let (iterations, changed) = (saturation.iterations, saturation.changed());
        match outcome {
            Ok(stop) => {
                Ok(Progress { stop, iterations, effect: if changed { Effect::Grown } else { Effect::Unchanged } })
            }
            Err(conflict) => match self.blame(&conflict) {
                Some(error) => Err(error),
                None => Ok(Progress { stop: Stop::Saturated, iterations, effect: Effect::Spoilt }),
            },
        }
    }

    /// The error for a contradiction in which a user's rule has a part.
    fn blame(&self, Conflict { values: (a, b), rules }: &Conflict) -> Option<Error> {
        let rules: Vec<&Rule> = rules.iter().map(|&position| &self.rules.rules[position]).collect();
        let culprit: &Rule = rules.iter().rfind(|rule| !rule.shipped)?;
        let names: Vec<String> = rules.iter().map(|rule| format!("`{}`", rule.name)).collect();
        let message: String =
            format!("these rules make {a} equal to {b}, so one of them is wrong: {}", names.join(", "));
        Some(Error::failed(message).at(culprit.location.clone()))
    }
}
