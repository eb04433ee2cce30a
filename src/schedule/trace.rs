//! What became of each nest, for `explain`, `build` and their JSON.

use std::sync::Arc;

use super::search::Search;
use crate::nest::price::{self, Estimate, Innermost, expected_arm};
use crate::nest::steps::Refusal;
use crate::nest::{Block, Branch, Builder, Hindrance, Loop, Stmt};
use crate::rewrite::Activity;
use crate::source::Location;

/// One outermost loop.
#[derive(Clone, Debug, Default)]
pub(crate) struct Nest {
    /// Where it and the loops inside it are in the source, as far as that is known.
    pub locations: Vec<Location>,
    /// The rules and the steps that made the version which is expected to run, and its estimated cycles.
    pub rules: Vec<Arc<str>>,
    pub steps: Vec<&'static str>,
    pub cost: f64,
    /// Whether most of its iterations run in lanes.
    pub has_lanes: bool,
    /// The ways to run it that lost and are no rules, and what became of each rule that matched.
    pub rivals: Vec<(&'static str, f64)>,
    pub trials: Vec<Trial>,
    /// What each rule took, also on the loops that rules had made.
    pub profile: Vec<(Arc<str>, Activity)>,
    /// The tests that choose among its versions.
    pub tests: Vec<Branch>,
    pub scalars: Vec<ScalarLoop>,
    /// The names of its arrays, and whether it writes each.
    arrays: Vec<(Arc<str>, bool)>,
}

/// One rule, on one match and with one choice of its parameters.
#[derive(Clone, Debug)]
pub(crate) struct Trial {
    /// `None` for the loop as it stands, with those inside it scheduled.
    pub rule: Option<Arc<str>>,
    /// That of the first loop of the match.
    pub location: Option<Location>,
    /// For each loop of the match, the answer to `fingerprint`.
    pub fingerprints: Vec<f64>,
    pub values: Vec<(String, f64)>,
    pub verdict: Verdict,
}

#[derive(Clone, Debug)]
pub(crate) enum Verdict {
    /// The step, as it is written, and why.
    Refused(String, Refusal),
    /// The cycles of the loop that it matched, and once that loop is scheduled, how many more the whole nest takes
    /// with it than with the best.
    Lost(f64),
    Won,
}

impl std::fmt::Display for Trial {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(self.name())?;
        self.values.iter().try_for_each(|(name, value)| write!(out, " {name}={}", (value * 100.0).round() / 100.0))?;
        self.location.iter().try_for_each(|at| write!(out, " at line {}", at.line_and_column().0))
    }
}

impl Trial {
    pub fn name(&self) -> &str {
        self.rule.as_deref().unwrap_or("no-rule")
    }

    /// Compares it with the best candidate for its loop.
    pub fn place(&mut self, best: f64, has_won: bool) {
        if let Verdict::Lost(cycles) = self.verdict {
            self.verdict = if has_won { Verdict::Won } else { Verdict::Lost(cycles - best) };
        }
    }

    /// Takes it to the loop around its own, which has so many `trips` and loses so much if it is left as it stands.
    pub fn rescale(&mut self, trips: f64, loss: f64) {
        match self.verdict {
            Verdict::Lost(excess) => self.verdict = Verdict::Lost(excess * trips + loss),
            Verdict::Won if loss != 0.0 => self.verdict = Verdict::Lost(loss),
            _ => {}
        }
    }
}

/// An innermost loop without vectors.
#[derive(Clone, Debug)]
pub(crate) struct ScalarLoop {
    pub location: Option<Location>,
    pub hindrance: Option<Hindrance>,
    /// All its iterations, and their cycles.
    pub iterations: f64,
    pub cycles: f64,
}

impl Nest {
    pub fn as_written(b: &Builder, repeated: &Loop) -> Nest {
        let loops = std::iter::once(repeated).chain(repeated.inner_loops());
        let touched =
            repeated.all().filter_map(|stmt| Some((b.name(stmt.access()?.array), matches!(stmt, Stmt::Store(..)))));
        Nest {
            locations: loops.filter_map(|it| it.marks.location.clone()).collect(),
            rivals: vec![("as-written", price::of_loop(b, repeated).cycles)],
            arrays: touched.collect(),
            ..Nest::default()
        }
    }

    pub fn cost_as_written(&self) -> f64 {
        self.rivals.first().map_or(self.cost, |&(_, cost)| cost)
    }

    /// One for each outermost loop of a block that is expected to run.
    pub fn all_of(b: &Builder, block: &Block) -> Vec<Nest> {
        let within = |stmt: &Stmt| match stmt {
            Stmt::Loop(repeated) => {
                let mut nest: Nest = Nest { rivals: Vec::new(), ..Nest::as_written(b, repeated) };
                nest.priced(&price::of_loop(b, repeated));
                vec![nest]
            }
            Stmt::If(branch) if branch.kind != Branch::Program => Nest::all_of(b, expected_arm(b, branch)),
            _ => stmt.blocks().into_iter().flat_map(|arm| Nest::all_of(b, arm)).collect(),
        };
        block.stmts.iter().flat_map(within).collect()
    }

    pub(super) fn scheduled_as(&mut self, b: &Builder, block: &Block, search: &Search) {
        self.trials.extend_from_slice(&search.trials);
        self.profile.extend_from_slice(&search.profile);
        self.priced(&price::of_block(b, block));
        self.add_steps(b, block);
        for stmt in block.all() {
            if let Stmt::If(branch) = stmt
                && matches!(branch.kind, Branch::InRange | Branch::Apart | Branch::Distance | Branch::Large)
                && b.truth_of(branch.cond).is_none()
                && !self.tests.contains(&branch.kind)
            {
                self.tests.push(branch.kind);
            }
        }
    }

    /// Notes what rules made of some nests together, which is `block` if that is cheaper. Each gets its share of the cost.
    pub(super) fn joined(nests: &mut [Nest], b: &Builder, block: Option<&Block>, search: &Search) {
        let apiece: f64 = nests.iter().map(|nest| nest.cost).sum();
        let Some(block) = block else {
            nests.iter_mut().take(1).for_each(|first| first.trials.extend_from_slice(&search.trials));
            return nests.iter_mut().take(1).for_each(|first| first.profile.extend_from_slice(&search.profile));
        };
        for (at, nest) in nests.iter_mut().enumerate() {
            let (cost, profile): (f64, usize) = (nest.cost, nest.profile.len());
            (nest.rules, nest.steps, nest.tests) = Default::default();
            let share: f64 = price::of_block(b, block).cycles / apiece.max(1.0);
            nest.trials.iter_mut().for_each(|trial| trial.rescale(1.0, cost * (1.0 - share)));
            nest.scheduled_as(b, block, search);
            nest.profile.truncate(if at == 0 { usize::MAX } else { profile });
            nest.cost = cost * share;
        }
    }

    /// This nest where the loops that were emitted for it are kept.
    pub fn given_up_for(mut self, kept: Nest) -> Nest {
        self.trials.iter_mut().for_each(|trial| trial.rescale(1.0, (self.cost - kept.cost).max(f64::MIN_POSITIVE)));
        Nest { trials: self.trials, profile: self.profile, rivals: self.rivals, ..kept }
    }

    /// Takes over the rules of the nests of lifted terms that write what it writes.
    pub fn take_rules(&mut self, lifted: &[Nest]) {
        self.rules.clear();
        self.trials.iter_mut().for_each(|trial| trial.rescale(1.0, f64::MIN_POSITIVE));
        for other in lifted.iter().filter(|other| other.arrays.iter().any(|it| it.1 && self.arrays.contains(it))) {
            self.rules.extend(other.rules.iter().filter(|it| !self.rules.contains(it)).cloned().collect::<Vec<_>>());
        }
    }

    fn priced(&mut self, estimate: &Estimate) {
        let counts = || estimate.loops.iter().filter(|it| !it.marks.is_remainder());
        let iterations = |has_lanes: bool| {
            counts().filter(|it| it.has_lanes == has_lanes).map(|it| it.iterations.max(1.0)).sum::<f64>()
        };
        let scalar = |it: &Innermost| {
            let (location, hindrance) = (it.marks.location.clone(), it.marks.hindrance.clone());
            ScalarLoop { location, hindrance, iterations: it.iterations, cycles: it.cycles }
        };
        (self.cost, self.has_lanes) =
            (estimate.cycles, iterations(true) > 0.0 && iterations(true) >= iterations(false));
        self.scalars = counts().filter(|it| !it.has_lanes).map(scalar).collect();
    }

    fn add_steps(&mut self, b: &Builder, block: &Block) {
        for stmt in &block.stmts {
            if let Some(marks) = stmt.as_loop().map(|it| &it.marks) {
                self.note(&marks.steps);
                marks.rules.iter().for_each(|it| self.rules.extend((!self.rules.contains(it)).then(|| it.clone())));
            }
            match stmt {
                Stmt::If(branch) if branch.kind != Branch::Program => self.add_steps(b, expected_arm(b, branch)),
                _ => stmt.blocks().into_iter().for_each(|inner| self.add_steps(b, inner)),
            }
        }
    }

    fn note(&mut self, steps: &[&'static str]) {
        steps.iter().for_each(|step| self.steps.extend((!self.steps.contains(step)).then_some(step)));
    }

    pub fn has(&self, location: &Location) -> bool {
        self.locations.iter().any(|own| own.span == location.span && own.source.name() == location.source.name())
    }

    /// Notes the passes over the loop program that changed it. Some give lanes to a loop that had none.
    pub fn tuned_by(&mut self, passes: &[&'static str]) {
        self.note(passes);
        if passes.contains(&"compress") {
            (self.has_lanes, self.scalars) = (true, Vec::new());
        }
    }

    /// Notes that the lifted terms run in its place, whose loops are those of `lifted`, and which take this `share` of
    /// the time that the statements would. Loops go with the nest whose arrays they have.
    pub fn lifted_as(&mut self, b: &Builder, lifted: &Estimate, share: f64) {
        let writes: bool = self.arrays.iter().any(|(_, writes)| *writes);
        let is_own = |it: &&Innermost| {
            it.arrays.iter().any(|&(array, stores)| stores == writes && self.arrays.contains(&(b.name(array), writes)))
        };
        let is_near = |it: &&Innermost| {
            it.arrays.iter().any(|&(array, _)| self.arrays.iter().any(|(name, _)| *name == b.name(array)))
        };
        let mut loops: Vec<Innermost> = lifted.loops.iter().filter(is_own).cloned().collect();
        if loops.is_empty() {
            loops.extend(lifted.loops.iter().filter(is_near).cloned());
        }
        let (cost, scalars): (f64, Vec<ScalarLoop>) = (self.cost, std::mem::take(&mut self.scalars));
        self.priced(&Estimate { cycles: cost * share, loops, footprint: 0.0 });
        // A library's routine has no loop here.
        self.has_lanes |= self.scalars.is_empty() && lifted.loops.is_empty();
        self.scalars = if self.has_lanes { Vec::new() } else { scalars };
        self.rivals.push(("statements", cost));
        self.steps = vec!["lift"];
    }
}
