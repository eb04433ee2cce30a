//! Searches for inputs on which a rule is wrong. This is testing, not proof.
//!
//! A term that the left side matches is made at random, the rewriter applies the rule to it, and the reference
//! interpreter evaluates both. So conditions and builders are tested as they really work. Every search starts from a
//! fixed seed and counts its work, so its verdict is the same on every run.

mod advice;
mod counterexample;
mod filler;
mod instance;
mod judge;
mod schedules;
#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeSet;

use crate::ir::typing::Known;
use crate::ir::{self, Const, Op, Scalar, Sites, Tensor};
use crate::pipeline::{Compiler, Options, Program};
use crate::rewrite::probe;
use crate::rewrite::rules::types::Typing;
use crate::rewrite::rules::{Rule, RuleSet};
use crate::source::Result;
pub(crate) use counterexample::Counterexample;
use counterexample::Failure;
use instance::Instance;
use judge::{Outcome, Sides};
use values::{Floats, Values};

/// Inputs of at most this many combinations are all tried.
const EXHAUSTIVE_LIMIT: usize = 1 << 16;
/// How many random inputs each term gets.
const CASES: usize = 12;
/// How many more terms are made after a failure, in search of a smaller one.
const SHRINK_ATTEMPTS: usize = 400;
/// How many terms of a template also run with real calls.
const REAL_INSTANCES: usize = 40;

/// When a search ends: once the rule has applied to so many terms, or so many were made.
#[derive(Clone, Copy)]
struct Budget {
    instances: usize,
    attempts: usize,
}

const THOROUGH: Budget = Budget { instances: 300, attempts: 4_000 };

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    #[default]
    Holds,
    /// No term met its conditions, or no input its promise.
    Untested,
    Fails,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        ["holds", "untested", "fails"][self as usize]
    }
}

/// What the search found out about the one or two rules of a name.
#[derive(Clone, Debug, Default)]
pub(crate) struct Finding {
    pub verdict: Verdict,
    /// On how many inputs both sides were compared, and on how many of those a routine was really called.
    pub cases: usize,
    pub real_cases: usize,
    /// The element types of the terms that it applied to.
    pub types: BTreeSet<Scalar>,
    pub counterexample: Option<Counterexample>,
    /// The conditions and the modes under each of which no counterexample was found.
    pub advice: Vec<String>,
    /// The routines that no library provides, so that only their meaning was tested.
    pub missing: Vec<String>,
}

pub(crate) struct Checker {
    /// Compiles right sides as they are, to call their routines.
    compiler: Compiler,
}

/// One rule's search.
struct Search<'a> {
    checker: &'a Checker,
    rule: &'a Rule,
    values: Values,
    finding: Finding,
    instances: usize,
    /// The signatures whose corners have all been tried.
    swept: BTreeSet<(Op, Vec<Scalar>)>,
}

impl Checker {
    /// `options` name the rule files and the library.
    pub fn new(options: Options) -> Result<Checker> {
        let options: Options = Options { optimize: false, math: ir::Math::Fast, threads: Some(1), ..options };
        Ok(Checker { compiler: Compiler::new(options)? })
    }

    pub fn rules(&self) -> &RuleSet {
        self.compiler.rules()
    }

    /// Checks the directions of one rule.
    pub fn check(&self, directions: &[Rule]) -> Finding {
        let mut whole: Finding = Finding::default();
        for rule in directions {
            let (finding, failure) = self.search(rule, THOROUGH, SHRINK_ATTEMPTS);
            whole.verdict = whole.verdict.max(finding.verdict);
            (whole.cases, whole.real_cases) = (whole.cases + finding.cases, whole.real_cases + finding.real_cases);
            whole.types.extend(finding.types);
            whole.missing = finding.missing;
            if let Some(mut failure) = failure {
                failure.shrink(rule.math);
                whole.counterexample = Some(failure.told());
                whole.advice = advice::mendings(self, directions);
                break;
            }
        }
        whole
    }

    /// After a failure, `further` more terms are tried for a smaller one.
    fn search(&self, rule: &Rule, budget: Budget, further: usize) -> (Finding, Option<Failure>) {
        let values: Values = Values::new(0x5A70_12A7E, Floats::promised(rule.math));
        let mut search: Search =
            Search { checker: self, rule, values, finding: Finding::default(), instances: 0, swept: BTreeSet::new() };
        let routines = rule.routines().into_iter().filter(|routine| !self.compiler.provides(routine));
        search.finding.missing = routines.map(|routine| routine.name.clone()).collect();
        let failure: Option<Failure> = Typing::of(rule).ok().and_then(|typing| search.run(&typing, budget, further));
        search.finding.verdict = match (&failure, search.finding.cases) {
            (Some(_), _) => Verdict::Fails,
            (None, 0) => Verdict::Untested,
            (None, _) => Verdict::Holds,
        };
        (search.finding, failure)
    }
}

impl Search<'_> {
    fn run(&mut self, typing: &Typing, budget: Budget, further: usize) -> Option<Failure> {
        let (mut smallest, mut end): (Option<Failure>, usize) = (None, budget.attempts);
        for attempt in 0..budget.attempts + further {
            if attempt >= end || (smallest.is_none() && self.instances >= budget.instances) {
                break;
            }
            // Plain variables come first. Sums and products of well-scaled values soon are not, so those stay small.
            let sizes: &[u32] = match self.values.floats {
                _ if attempt < 64 => &[0],
                Floats::Any => &[0, 1, 1, 2, 2, 3],
                _ => &[0, 1, 1, 2],
            };
            let size: u32 = self.values.pick(sizes).unwrap_or_default();
            let Some(instance) = instance::instance(self.rule, typing, &mut self.values, size) else { continue };
            for result in probe::rewrites(self.checker.rules(), self.rule, &instance.function, instance.depth) {
                if let Some(failure) = self.try_sides(&instance, Sides::new(&instance, result)) {
                    end = if smallest.is_none() { attempt + further } else { end };
                    smallest = smallest.take().filter(|smallest| smallest.size() <= failure.size()).or(Some(failure));
                }
            }
        }
        smallest
    }

    fn try_sides(&mut self, instance: &Instance, mut sides: Sides) -> Option<Failure> {
        let (dag, cases) = (&instance.function.dag, self.finding.cases);
        let signature: (Op, Vec<Scalar>) =
            (dag[instance.matched].op, sides.left.params.iter().map(|param| param.elem).collect());
        let is_bare: bool = dag.len() <= 2 * self.rule.left.size();
        let is_swept: bool = sides.is_straight() && is_bare && self.swept.insert(signature);
        let mut wrong: Option<Vec<Tensor>> =
            if is_swept { self.sweep(&sides) } else { None }.or_else(|| self.sample(&sides));
        let calls: bool = self.finding.missing.is_empty() && !self.rule.routines().is_empty();
        if wrong.is_none() && calls && self.instances < REAL_INSTANCES {
            let program: ir::Program =
                ir::Program { functions: vec![sides.right.clone()], sites: Sites::default(), notes: Vec::new() };
            sides.kernel = self.checker.compiler.compile(&Program::from(program)).ok();
            wrong = self.sample(&sides);
        }
        if self.finding.cases > cases {
            self.instances += 1;
            let operands = dag[instance.matched].args.last().into_iter().chain([&instance.matched]);
            self.finding.types.extend(operands.filter_map(|&term| dag.ty(term).elem()));
        }
        wrong.map(|args| Failure { sides, args })
    }

    /// Counts a case, and says whether the rule is wrong on it.
    fn is_wrong(&mut self, sides: &Sides, args: &[Tensor]) -> bool {
        let outcome: Outcome = sides.judge(args, self.rule.math);
        self.finding.cases += usize::from(outcome != Outcome::Void);
        if let (Some(kernel), true) = (&sides.kernel, outcome != Outcome::Void) {
            let counts = kernel.count_bound(args.to_vec(), u64::MAX);
            self.finding.real_cases += usize::from(counts.is_ok_and(|(_, counts)| !counts.calls.is_empty()));
        }
        outcome == Outcome::Differs
    }

    fn sample(&mut self, sides: &Sides) -> Option<Vec<Tensor>> {
        (0..if sides.left.params.is_empty() { 1 } else { CASES }).find_map(|_| {
            let args: Vec<Tensor> = self.values.arguments(&sides.left.params);
            self.is_wrong(sides, &args).then_some(args)
        })
    }

    /// Tries every input where the types are small, and else every combination of corners, if there are few enough.
    fn sweep(&mut self, sides: &Sides) -> Option<Vec<Tensor>> {
        let types = || sides.left.params.iter().map(|param| param.elem);
        let every = |ty: Scalar| (ty.limits().0..=ty.limits().1).map(|value| Const::int(ty, value)).collect();
        let is_small: bool =
            types().map(|ty| if ty == Scalar::Bool { 1 } else { ty.bits() }).sum::<u32>() <= EXHAUSTIVE_LIMIT.ilog2();
        let axes: Vec<Vec<Const>> =
            types().map(|ty| if is_small { every(ty) } else { values::corners(ty, self.values.floats) }).collect();
        let count: usize = axes
            .iter()
            .try_fold(1, |count: usize, axis| count.checked_mul(axis.len()).filter(|&all| all <= EXHAUSTIVE_LIMIT))?;
        let (mut args, mut scratch) = (Vec::new(), Vec::new());
        (0..count).find_map(|mut case: usize| {
            args.clear();
            for axis in &axes {
                args.push(axis[case % axis.len()]);
                case /= axis.len();
            }
            if sides.agree_exactly(&args, &mut scratch) {
                self.finding.cases += usize::from(scratch[usize::from(sides.roots[1])].is_some());
                return None;
            }
            let args: Vec<Tensor> = args.iter().copied().map(Tensor::from_const).collect();
            self.is_wrong(sides, &args).then_some(args)
        })
    }
}
