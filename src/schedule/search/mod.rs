//! Chooses a schedule for a nest whose arrays are apart.
//!
//! At each loop, from the outside in, the candidates are the loop as it stands, with those inside it scheduled in turn,
//! and each match of each rule with each choice of its parameters. The cheapest is kept. A budget of steps, and not of
//! time, bounds the search, so its result repeats.

mod apply;
mod matching;

use std::sync::Arc;
use std::time::Instant;

use rustc_hash::{FxHashMap, FxHashSet};

use super::innermost::{ALL, Choices, innermost};
use super::loops::Var;
use super::trace::{Trial, Verdict};
use crate::ir::Prim;
use crate::nest::steps::{self, Refusal};
use crate::nest::{Block, Branch, Builder, Copier, Draft, Loop, Poly, Stmt, price};
use crate::rewrite::Activity;
use crate::rewrite::rules::{Formula, Schedule, Step};
use matching::{Answers, Context, Match, matches};

/// How often rules may apply to what rules have made, and the most statements of a nest that they are tried on.
const DEPTH_LIMIT: usize = 4;
const SIZE_LIMIT: usize = 1_000;
/// The most statements that moving invariant tests out of a nest may make.
const SWITCHED_SIZE: usize = 600;

/// The schedule rules that are on, and the definitions of the cost file that they read.
#[derive(Clone, Default)]
pub(crate) struct Rules {
    pub schedules: Vec<Schedule>,
    pub names: FxHashMap<String, f64>,
    /// How many steps may be tried on one nest.
    pub budget: f64,
    /// A rule is applied only if it leaves at most this share of a loop's cycles, and saves at least so many.
    pub margin: f64,
    pub least_gain: f64,
}

impl Rules {
    pub fn forces(&self, name: &str) -> bool {
        self.schedules.iter().any(|rule| rule.is_forced && *rule.name == *name)
    }

    /// Whether any rule is a user's own or is forced.
    pub fn has_users(&self) -> bool {
        self.schedules.iter().any(|rule| rule.is_forced || !rule.shipped)
    }
}

pub(super) struct Search<'a> {
    rules: &'a Rules,
    budget: f64,
    /// How many rules have made the loop in hand.
    depth: usize,
    /// What has been tried on loops as they were written.
    pub trials: Vec<Trial>,
    pub profile: Vec<(Arc<str>, Activity)>,
}

/// A way to run the loop in hand.
struct Candidate {
    draft: Draft,
    cycles: f64,
    /// Whether a rule in it applies whatever it costs.
    is_forced: bool,
    /// What must hold at run time for it to pay, if anything must.
    guard: Option<Var>,
    trial: Option<usize>,
}

/// A rule on one match, with one value for each parameter.
struct Plan<'a> {
    rule: &'a Schedule,
    found: &'a Match<'a>,
    values: Vec<f64>,
    steps: Vec<(&'a Step, Vec<f64>)>,
    /// Loops whose trips are multiplied, and the least that this must give.
    guards: Vec<(Vec<&'a Loop>, f64)>,
}

impl<'a> Search<'a> {
    pub fn new(rules: &'a Rules) -> Search<'a> {
        Search { rules, budget: rules.budget, depth: 0, trials: Vec::new(), profile: Vec::new() }
    }

    /// Adds the cheapest schedule of the loop in hand, and gives its results.
    pub fn nest(&mut self, b: &mut Builder, repeated: Loop, choices: Choices) -> Vec<Var> {
        if repeated.marks.vector.is_some() {
            return b.add(repeated);
        }
        if let Some(switches) = choices.switches.checked_sub(1)
            && !repeated.is_innermost()
            && self.depth == 0
            && repeated.all().count() << (ALL.switches - switches) <= SWITCHED_SIZE
            && let Some(results) =
                steps::unswitch(b, &repeated, &mut |b, it| self.nest(b, it, Choices { switches, ..choices }))
        {
            return results;
        }
        let (rules, answers): (&Rules, Answers) = (self.rules, Answers::default());
        let found: Vec<(&Schedule, Vec<Match>)> = self.matches(rules, &repeated);
        let plans: Vec<Vec<Plan>> = self.all_plans(b, &found, &answers);
        if plans.is_empty() && (self.depth > 0 || repeated.is_innermost()) {
            drop(plans);
            drop(found);
            return self.plain(b, repeated, choices);
        }
        let (inner, trips): (usize, f64) = (self.trials.len(), b.trips(&repeated.lo, &repeated.hi));
        let draft: Draft =
            b.draft(|b| Some(self.plain(b, repeated.clone(), choices))).expect("every nest has a schedule");
        let own: usize = self.trials.len();
        if plans.is_empty() {
            self.trials[inner..].iter_mut().for_each(|trial| trial.rescale(trips, 0.0));
            return b.adopt(draft);
        }
        let mut plain: Candidate = self.priced(b, draft, &repeated);
        let (location, fingerprints) = (repeated.marks.location.clone(), vec![matching::fingerprint(b, &repeated)]);
        plain.trial = self.note(Trial {
            rule: None,
            location,
            fingerprints,
            values: Vec::new(),
            verdict: Verdict::Lost(plain.cycles),
        });
        let (limit, mut candidates): (f64, Vec<Candidate>) =
            (plain.cycles, self.candidates(b, &repeated, &plans, plain.cycles, choices));
        let place: usize =
            if plain.is_forced { candidates.partition_point(|it| it.is_forced) } else { candidates.len() };
        candidates.insert(place, plain);
        let best: f64 = candidates[0].cycles;
        self.trials[inner..own].iter_mut().for_each(|trial| trial.rescale(trips, limit - best));
        self.choose(b, candidates, own)
    }

    /// The cheapest schedule of a sequence that a rule gives, if that takes fewer than so many cycles.
    pub fn sequence(&mut self, b: &mut Builder, repeated: &Loop, limit: f64) -> Option<Vec<Var>> {
        let (own, found) = (self.trials.len(), self.matches(self.rules, repeated));
        let plans: Vec<Vec<Plan>> = self.all_plans(b, &found, &Answers::default());
        let mut candidates: Vec<Candidate> = self.candidates(b, repeated, &plans, limit, ALL);
        candidates.retain(|it| it.guard.is_none());
        if candidates.is_empty() {
            self.trials[own..].iter_mut().for_each(|trial| trial.place(limit, false));
            return None;
        }
        Some(self.choose(b, candidates, own))
    }

    /// Adds the first candidate, and where it has a guard that fails, the first that has none. The loop's trials start at `own`.
    fn choose(&mut self, b: &mut Builder, mut candidates: Vec<Candidate>, own: usize) -> Vec<Var> {
        let best: Candidate = candidates.remove(0);
        (own..self.trials.len()).for_each(|at| self.trials[at].place(best.cycles, best.trial == Some(at)));
        let Some(guard) = best.guard else { return b.adopt(best.draft) };
        let other: Option<Draft> = candidates.into_iter().find(|it| it.guard.is_none()).map(|it| it.draft);
        b.either(guard, Branch::Large, [best.draft, other.expect("the loop as it stands has no guard")])
    }

    /// Adds a loop as it stands, with those inside it scheduled.
    fn plain(&mut self, b: &mut Builder, mut repeated: Loop, choices: Choices) -> Vec<Var> {
        if repeated.is_innermost() {
            return if repeated.marks.is_remainder() { b.add(repeated) } else { innermost(b, repeated, choices) };
        }
        if let Some(flat) = steps::coalesce(b, &repeated) {
            return self.plain(b, flat, choices);
        }
        let threads: usize = b.target.threads;
        if threads > 1 && !repeated.inner_loops().any(|it| it.marks.takes_threads) && !repeated.marks.takes_threads {
            steps::mark_independent(b, &mut repeated);
            steps::mark_buckets(b, &mut repeated);
        }
        // A loop of a few iterations would leave threads idle.
        let is_long: bool = repeated.marks.takes_threads || b.trips(&repeated.lo, &repeated.hi) >= threads as f64;
        repeated.marks.independent &= is_long;
        b.target.threads = if repeated.marks.independent { 1 } else { threads };
        let copy: Loop = Copier::default().whole_with(b, &repeated, &mut |b, inner| self.nest(b, inner, choices));
        b.target.threads = threads;
        b.add(copy)
    }

    /// A draft of the loop `root` as a candidate. The rules that made that loop have had their way already.
    fn priced(&self, b: &Builder, draft: Draft, root: &Loop) -> Candidate {
        let mut names = draft.block.all().filter_map(Stmt::as_loop).flat_map(|it| &it.marks.rules);
        let is_new = |name: &Arc<str>| !root.inner_loops().chain([root]).any(|it| it.marks.rules.contains(name));
        let is_forced: bool = self.rules.has_users() && names.any(|name| self.rules.forces(name) && is_new(name));
        drop(names);
        Candidate { cycles: price::of_block(b, &draft.block).cycles, draft, is_forced, guard: None, trial: None }
    }

    /// The matches of each rule, those that are forced first.
    fn matches<'m>(&self, rules: &'m Rules, root: &'m Loop) -> Vec<(&'m Schedule, Vec<Match<'m>>)> {
        let is_open: bool = !root.marks.is_final && self.depth < DEPTH_LIMIT && root.all().nth(SIZE_LIMIT).is_none();
        let (forced, others): (Vec<&Schedule>, Vec<&Schedule>) =
            rules.schedules.iter().filter(|_| is_open).partition(|it| it.is_forced);
        forced.into_iter().chain(others).map(|rule| (rule, matches(rule, root))).collect()
    }

    /// The plans of each match that has any.
    fn all_plans<'p>(
        &self,
        b: &Builder,
        found: &'p [(&'p Schedule, Vec<Match<'p>>)],
        answers: &Answers,
    ) -> Vec<Vec<Plan<'p>>> {
        let mut all: Vec<Vec<Plan>> = Vec::new();
        for (rule, matches) in found.iter().filter(|(rule, _)| self.budget > 0.0 || rule.is_forced) {
            let mut seen: FxHashSet<Vec<Var>> = FxHashSet::default();
            for found in matches {
                // Two matches that differ only in loops that no step names give the same code.
                let named = rule.steps.iter().flat_map(|step| &step.loops).filter(|&&at| at < rule.matched);
                let key: Vec<Var> = named.map(|&at| found.loops[at][0].index).collect();
                let plans: Vec<Plan> =
                    if seen.contains(&key) { Vec::new() } else { self.plans(b, rule, found, answers) };
                seen.extend((!plans.is_empty()).then_some(key));
                all.extend((!plans.is_empty()).then_some(plans));
            }
        }
        all
    }

    /// The best of each match, of those that are forced or well below `limit` cycles: the forced first, then by price.
    fn candidates(
        &mut self,
        b: &mut Builder,
        root: &Loop,
        plans: &[Vec<Plan>],
        limit: f64,
        choices: Choices,
    ) -> Vec<Candidate> {
        let (most, mut all): (f64, Vec<Candidate>) =
            ((limit * self.rules.margin).min(limit - self.rules.least_gain), Vec::new());
        for plans in plans {
            let (start, rule): (Instant, &Schedule) = (Instant::now(), plans[0].rule);
            if self.budget > 0.0 || rule.is_forced {
                all.extend(self.best(b, root, plans, choices).filter(|it| it.is_forced || it.cycles <= most));
                self.profile
                    .push((rule.name.clone(), Activity { matches: 1, time: start.elapsed(), ..Activity::default() }));
            }
        }
        all.sort_by(|x, y| y.is_forced.cmp(&x.is_forced).then(x.cycles.total_cmp(&y.cycles)));
        all
    }

    /// Each choice of a rule's parameters under which its conditions hold.
    fn plans<'p>(&self, b: &Builder, rule: &'p Schedule, found: &'p Match, answers: &Answers) -> Vec<Plan<'p>> {
        let names = |name: &str| if name == "threads" { b.target.threads as f64 } else { self.rules.names[name] };
        let with =
            |values: &[f64], formula: &Formula| formula.value(&Context { b, found, values, answers, names: &names });
        if !rule.conditions.iter().all(|it| it.has_parameters() || with(&[], it) != 0.0) {
            return Vec::new();
        }
        let mut all: Vec<Vec<f64>> = vec![Vec::new()];
        for (_, options) in &rule.choices {
            let longer =
                |some: &Vec<f64>| options.iter().map(|it| [&some[..], &[with(some, it)]].concat()).collect::<Vec<_>>();
            all = all.iter().flat_map(longer).collect();
            all.dedup();
        }
        all.retain(|values| rule.conditions.iter().all(|it| !it.has_parameters() || with(values, it) != 0.0));
        let plan = |values: Vec<f64>| {
            let taken = rule.steps.iter().filter(|step| step.conditions.iter().all(|it| with(&values, it) != 0.0));
            let steps = taken.map(|step| (step, step.numbers.iter().map(|it| with(&values, it)).collect())).collect();
            let loops = |all: Vec<Option<usize>>| {
                all.into_iter().map(|at| at.map_or(found.body, |at| found.loops[at][0])).collect()
            };
            let guards = rule
                .guards
                .iter()
                .filter_map(Formula::as_test)
                .map(|(all, least)| (loops(all), with(&values, least)))
                .collect();
            Plan { rule, found, steps, guards, values }
        };
        all.into_iter().map(plan).collect()
    }

    /// The cheapest of one match's plans. They are ranked before rules apply to them again, and only the best goes on.
    fn best(&mut self, b: &mut Builder, root: &Loop, plans: &[Plan], choices: Choices) -> Option<Candidate> {
        let mut best: Option<(Candidate, Draft)> = None;
        for plan in plans {
            self.budget -= plan.steps.len() as f64 + 1.0;
            let (guard, mut refusal): (Option<Var>, Option<(usize, Refusal)>) = (guard(b, plan), None);
            if guard.is_some_and(|guard| !b.typical(guard).is_true()) && !plan.rule.is_forced {
                continue;
            }
            let made: Option<Draft> = b.draft_of(|b| {
                apply::apply(b, root, plan.rule, plan.found, &plan.steps).map_err(|why| refusal = Some(why)).ok()
            });
            let Some(made) = made else {
                let (position, why) = refusal.expect("a step was refused");
                let step: &str = plan.steps.get(position).map_or("", |(step, _)| &step.text);
                self.note(plan.trial(b, Verdict::Refused(step.to_owned(), why)));
                // Other numbers seldom make the first steps legal, and would only repeat the reason.
                if plan.steps.iter().take(position + 1).all(|(step, _)| step.conditions.is_empty()) && plan.rule.shipped
                {
                    break;
                }
                continue;
            };
            let mut candidate: Candidate =
                self.finished(b, root, &made, if plans.len() > 1 { DEPTH_LIMIT } else { 1 }, choices);
            candidate.is_forced = plan.rule.is_forced;
            candidate.guard = guard.filter(|&guard| b.truth_of(guard) != Some(true) && !plan.rule.is_forced);
            candidate.trial = self.note(plan.trial(b, Verdict::Lost(candidate.cycles)));
            best = best.filter(|(best, ..)| best.cycles <= candidate.cycles).or(Some((candidate, made)));
        }
        let (shallow, made) = best?;
        let is_open = |it: &Loop| !it.marks.is_final && !it.is_innermost() && it.marks.vector.is_none();
        if plans.len() == 1 || !open_loops(&made.block).any(is_open) {
            return Some(shallow);
        }
        let deep: Candidate = self.finished(b, root, &made, 1, choices);
        if let Some(at) = shallow.trial {
            self.trials[at].verdict = Verdict::Lost(deep.cycles);
        }
        Some(Candidate {
            draft: deep.draft,
            cycles: deep.cycles,
            is_forced: shallow.is_forced || deep.is_forced,
            ..shallow
        })
    }

    /// Schedules the loops that a rule has made, as if `depth` more rules had.
    fn finished(&mut self, b: &mut Builder, root: &Loop, made: &Draft, depth: usize, choices: Choices) -> Candidate {
        self.depth += depth;
        let draft: Option<Draft> = b.draft(|b| {
            b.assume_as(made);
            Some(Copier::default().block_with(b, &made.block, &mut |b, it| self.nest(b, it, choices)))
        });
        self.depth -= depth;
        self.priced(b, draft.expect("every nest has a schedule"), root)
    }

    /// Keeps a trial on a loop as it was written, and gives its position.
    fn note(&mut self, trial: Trial) -> Option<usize> {
        self.trials.extend((self.depth == 0).then_some(trial));
        (self.depth == 0).then(|| self.trials.len() - 1)
    }
}

impl Plan<'_> {
    fn trial(&self, b: &Builder, verdict: Verdict) -> Trial {
        let least =
            |group: &Vec<&Loop>| group.iter().map(|it| matching::fingerprint(b, it)).fold(f64::INFINITY, f64::min);
        Trial {
            rule: Some(self.rule.name.clone()),
            location: self.found.loops[0][0].marks.location.clone(),
            fingerprints: self.found.loops.iter().map(least).collect(),
            values: self.rule.choices.iter().map(|(name, _)| name.clone()).zip(self.values.iter().copied()).collect(),
            verdict,
        }
    }
}

/// The loops of a block that are in no vector loop, and in no version that is left as it was written.
fn open_loops(block: &Block) -> impl Iterator<Item = &Loop> {
    let mut pending: Vec<&Stmt> = block.stmts.iter().collect();
    std::iter::from_fn(move || {
        loop {
            match pending.pop()? {
                Stmt::Loop(it) => {
                    pending.extend(it.body.stmts.iter().filter(|_| it.marks.vector.is_none()));
                    return Some(&**it);
                }
                Stmt::If(branch) => {
                    let arms = branch.arms.iter().take(if branch.kind == Branch::Granted { 1 } else { 2 });
                    pending.extend(arms.flat_map(|arm| &arm.stmts));
                }
                _ => {}
            }
        }
    })
}

/// Whether the sizes are as large as a plan asks, if it asks anything that can be told before the nest.
fn guard(b: &mut Builder, plan: &Plan) -> Option<Var> {
    let mut tests: Vec<Var> = Vec::new();
    for (loops, least) in &plan.guards {
        let mut product: Poly = Poly::number(1);
        for repeated in loops {
            let trips: Poly = b.greatest(&repeated.trips())?;
            product = b.combine(Prim::Min, &trips, &Poly::number(1 << 15)).times(&product);
        }
        tests.push(b.nonnegative(&product.offset(-(least.clamp(0.0, 1e13) as i128))));
    }
    (!tests.is_empty()).then(|| b.all(&tests))
}
