//! What became of each nest, for `explain`, `build` and their JSON.

use std::sync::Arc;

use crate::nest::price::{self, Estimate, Innermost, expected_arm};
use crate::nest::{Block, Branch, Builder, Hindrance, Loop, Stmt};
use crate::source::Location;

/// One outermost loop.
#[derive(Clone, Debug, Default)]
pub(crate) struct Nest {
    /// Where it and the loops inside it are in the source, as far as that is known.
    pub locations: Vec<Location>,
    /// The steps and passes that made the version which is expected to run, and its estimated cycles.
    pub steps: Vec<&'static str>,
    pub cost: f64,
    /// Whether most of its iterations run in lanes.
    pub has_lanes: bool,
    /// The candidates that lost.
    pub rivals: Vec<(&'static str, f64)>,
    /// The tests that choose among its versions.
    pub tests: Vec<Branch>,
    pub scalars: Vec<ScalarLoop>,
    /// The names of its arrays, and whether it writes each.
    arrays: Vec<(Arc<str>, bool)>,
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

    /// One for each outermost loop of a block that is expected to run.
    pub fn all_of(b: &Builder, block: &Block) -> Vec<Nest> {
        let within = |stmt: &Stmt| match stmt {
            Stmt::Loop(repeated) => {
                let mut nest: Nest = Nest::default();
                nest.priced(&price::of_loop(b, repeated));
                vec![nest]
            }
            Stmt::If(branch) if branch.kind != Branch::Program => Nest::all_of(b, expected_arm(b, branch)),
            _ => stmt.blocks().into_iter().flat_map(|arm| Nest::all_of(b, arm)).collect(),
        };
        block.stmts.iter().flat_map(within).collect()
    }

    pub fn scheduled_as(&mut self, b: &Builder, block: &Block) {
        self.priced(&price::of_block(b, block));
        self.add_steps(b, block);
        for stmt in block.all() {
            if let Stmt::If(branch) = stmt
                && matches!(branch.kind, Branch::InRange | Branch::Apart | Branch::Distance)
                && b.truth_of(branch.cond).is_none()
                && !self.tests.contains(&branch.kind)
            {
                self.tests.push(branch.kind);
            }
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
            stmt.as_loop().into_iter().for_each(|repeated| self.note(&repeated.marks.steps));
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
        if passes.iter().any(|pass| ["tile", "probe", "compress"].contains(pass)) {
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
        self.priced(&Estimate { cycles: cost * share, loops });
        // A library's routine has no loop here.
        self.has_lanes |= self.scalars.is_empty() && lifted.loops.is_empty();
        self.scalars = if self.has_lanes { Vec::new() } else { scalars };
        self.rivals.push(("statements", cost));
        self.steps = vec!["lift"];
    }
}
