//! What became of each loop nest, in words and as JSON.

use std::fmt::Write;

use rustc_hash::FxHashSet;
use serde_json::{Map, Value, json};

use super::json::number;
use super::table::short;
use crate::ir::{Site, Sites};
use crate::nest::depend::Dependence;
use crate::nest::steps::Refusal;
use crate::nest::{Branch, Hindrance};
use crate::rewrite::rules::Schedule;
use crate::schedule::trace::{Nest, ScalarLoop, Trial, Verdict};
use crate::source::Location;

/// A loop is *hot* if it typically runs so many iterations, and takes this share of all the time.
const HOT_ITERATIONS: f64 = 64.0;
const HOT_SHARE: f64 = 0.05;

fn line(location: &Location) -> usize {
    location.line_and_column().0
}

/// A name of the source in quotes. What has none is described in words.
fn quoted(name: &str) -> String {
    if name.contains(' ') { name.to_owned() } else { format!("`{name}`") }
}

fn dependence(Dependence { ends }: &Dependence, sites: &Sites) -> String {
    let at = |site: Site| sites.location(site).map(|it| format!(" at line {}", line(it))).unwrap_or_default();
    let [(first, from, wrote), (second, to, writes)] = ends;
    let [earlier, later] = [if *wrote { "wrote" } else { "read" }, if *writes { "write" } else { "read" }];
    let advice: &str = if first == second { "" } else { "; `restrict` would say that it does not" };
    let [first, second]: [String; 2] = [quoted(first), quoted(second)];
    format!("{second}{} may {later} what {first}{} {earlier} in an earlier iteration{advice}", at(*to), at(*from))
}

fn cause(scalar: &ScalarLoop, sites: &Sites) -> String {
    match &scalar.hindrance {
        Some(Hindrance::Dependence(found)) => dependence(found, sites),
        Some(Hindrance::Recurrence(name)) => {
            format!("each iteration computes {} from what the one before left there", quoted(name))
        }
        Some(Hindrance::Order(name)) => {
            format!("`--math exact` keeps the order in which {} is accumulated", quoted(name))
        }
        Some(Hindrance::Uncounted) => "its test depends on what earlier iterations did".to_owned(),
        Some(Hindrance::Effects) => "it allocates memory or calls a function".to_owned(),
        Some(Hindrance::Price | Hindrance::Remainder) => "vectors would be slower".to_owned(),
        None => "its iterations were not shown to be independent".to_owned(),
    }
}

fn test(kind: Branch) -> [&'static str; 2] {
    match kind {
        Branch::InRange => ["no counter or subscript leaves its range", "the loop runs as it was written"],
        Branch::Apart => {
            ["no written array overlaps another, and no row the next", "each innermost loop is on its own"]
        }
        Branch::Large => ["the sizes are as large as the schedule asks", "the next cheapest runs"],
        _ => [
            "an innermost loop's accesses are further apart than its vectors are long, or not apart at all",
            "it runs on scalars",
        ],
    }
}

fn reason(refusal: &Refusal, sites: &Sites) -> String {
    match refusal {
        Refusal::Dependence(found) => dependence(found, sites),
        Refusal::Shape(matter) => (*matter).to_owned(),
    }
}

/// The trials that lost, cheapest first, with what the whole nest would have cost.
fn losers(nest: &Nest) -> Vec<(&Trial, f64)> {
    let cost = |it: &Trial| if let Verdict::Lost(excess) = it.verdict { Some(nest.cost + excess) } else { None };
    let mut all: Vec<(&Trial, f64)> = nest.trials.iter().filter_map(|it| Some((it, cost(it)?))).collect();
    all.sort_by(|x, y| x.1.total_cmp(&y.1));
    // A loop that has several versions is tried in each.
    let mut seen: FxHashSet<String> = FxHashSet::default();
    all.retain(|(trial, _)| trial.location.is_none() || seen.insert(trial.to_string()));
    all
}

/// The trials that were refused, each with its step and the reason, without repeats.
fn refusals<'a>(nest: &'a Nest, sites: &Sites) -> Vec<(&'a Trial, &'a str, String)> {
    let mut all: Vec<(&Trial, &str, String)> = Vec::new();
    for trial in &nest.trials {
        if let Verdict::Refused(step, why) = &trial.verdict {
            let why: String = reason(why, sites);
            let is_new: bool = !all.iter().any(|it| (&it.0.rule, it.1, &it.2) == (&trial.rule, step, &why));
            all.extend(is_new.then_some((trial, step.as_str(), why)));
        }
    }
    all
}

pub(crate) fn json(nests: &[Nest], sites: &Sites) -> Value {
    let one = |nest: &Nest| {
        let refusal = |it: &ScalarLoop| json!({ "schedule": "vectorize", "step": "vectorize", "reason": cause(it, sites), "line": it.location.as_ref().map(line) });
        let others = nest.rivals.iter().map(|&(name, cost)| json!({ "schedule": name, "cost": number(cost) }));
        let rivals = losers(nest).into_iter().map(|(trial, cost)| {
            let values = trial.values.iter().map(|(name, value)| (name.clone(), number(*value)));
            json!({ "schedule": trial.name(), "cost": number(cost), "choices": values.collect::<Map<String, Value>>() })
        });
        let refused = refusals(nest, sites).into_iter().map(|(trial, step, reason)| {
            json!({ "schedule": trial.name(), "step": step, "reason": reason, "line": trial.location.as_ref().map(line) })
        });
        json!({
            "line": nest.locations.first().map(line),
            "schedules": nest.rules.iter().map(|it| &**it).collect::<Value>(),
            "steps": nest.steps,
            "cost": number(nest.cost),
            "vector": nest.has_lanes,
            "rivals": rivals.chain(others).collect::<Value>(),
            "refused": refused.chain(nest.scalars.iter().map(refusal)).collect::<Value>(),
            "tests": nest.tests.iter().map(|&kind| test(kind)[0]).collect::<Value>(),
        })
    };
    nests.iter().map(one).collect()
}

/// A line for each hot loop of the source that has no vectors.
pub(crate) fn hot_scalar_loops(nests: &[Nest], sites: &Sites) -> Vec<String> {
    let total: f64 =
        nests.iter().flat_map(|nest| nest.scalars.iter().map(|it| it.cycles).chain([nest.cost])).fold(0.0, f64::max);
    let is_hot = |it: &&ScalarLoop| it.iterations >= HOT_ITERATIONS && it.cycles >= HOT_SHARE * total;
    let say =
        |it: &ScalarLoop| Some(format!("{}: this loop stays scalar: {}", it.location.as_ref()?, cause(it, sites)));
    let mut lines: Vec<String> = nests.iter().flat_map(|nest| &nest.scalars).filter(is_hot).filter_map(say).collect();
    lines.dedup();
    lines
}

/// A line for each rule that was forced and could not be applied anywhere.
pub(crate) fn unapplied(nests: &[Nest], sites: &Sites, rules: &[Schedule]) -> Vec<String> {
    let say = |rule: &Schedule| {
        let (word, reason): (&str, String) = fate(nests, sites, &rule.name);
        (word == "refused").then(|| format!("`{}` {reason}", rule.name))
    };
    rules.iter().filter(|rule| rule.is_forced).filter_map(say).collect()
}

/// What became of one schedule rule: a word for programs, and the reason for people.
pub(crate) fn fate(nests: &[Nest], sites: &Sites, rule: &str) -> (&'static str, String) {
    let (mut applied, mut lost, mut refused): (String, String, String) = Default::default();
    for (position, nest) in nests.iter().enumerate() {
        let (place, cost): (String, String) = (place(position, nest), short(nest.cost));
        if nest.rules.iter().any(|it| **it == *rule) {
            _ = write!(applied, "\n  {place}: cost {cost}");
        }
        for (trial, own) in losers(nest).into_iter().filter(|it| it.0.name() == rule) {
            _ = write!(lost, "\n  {place}: {trial} costs {}, and what was chosen {cost}", short(own));
        }
        for (_, step, reason) in refusals(nest, sites).into_iter().filter(|it| it.0.name() == rule) {
            _ = write!(refused, "\n  {place}: at {step}: {reason}");
        }
    }
    match () {
        () if !applied.is_empty() => ("chosen", format!("is part of the result{applied}")),
        () if !lost.is_empty() => ("not-chosen", format!("was tried, but was not chosen{lost}{refused}")),
        () if !refused.is_empty() => ("refused", format!("matched, but a step was refused{refused}")),
        () => ("no-match", "was not tried: no nest as it was written fits its pattern and its conditions".to_owned()),
    }
}

fn place(position: usize, nest: &Nest) -> String {
    nest.locations.first().map_or_else(|| format!("nest {}", position + 1), Location::to_string)
}

/// Each nest of the source with its steps, its rivals and its versions.
pub(crate) fn text(nests: &[Nest], sites: &Sites) -> String {
    let mut out: String = String::new();
    for (position, nest) in nests.iter().enumerate() {
        let place: String = place(position, nest);
        let steps: String = if nest.steps.is_empty() { "as written".to_owned() } else { nest.steps.join(", ") };
        let lanes: &str = if nest.has_lanes { "vectors" } else { "scalars" };
        _ = writeln!(out, "{place}: nest on {lanes}: {steps}; cost {}", short(nest.cost));
        for rule in &nest.rules {
            let won =
                nest.trials.iter().find(|it| it.rule.as_ref() == Some(rule) && matches!(it.verdict, Verdict::Won));
            _ = writeln!(out, "  applied {}", won.map_or_else(|| rule.to_string(), Trial::to_string));
        }
        let others = nest.rivals.iter().map(|&(name, cost)| (name.to_owned(), cost));
        for (name, cost) in losers(nest).into_iter().map(|(trial, cost)| (trial.to_string(), cost)).chain(others) {
            _ = writeln!(out, "  rival {name}: cost {}", short(cost));
        }
        for (trial, step, reason) in refusals(nest, sites) {
            _ = writeln!(out, "  refused {} at {step}: {reason}", trial.name());
        }
        if nest.steps == ["lift"] {
            _ = writeln!(out, "  tests at the entry that the lifted terms hold; else the statements run");
        }
        for [holds, otherwise] in nest.tests.iter().map(|&kind| test(kind)) {
            _ = writeln!(out, "  tests that {holds}; else {otherwise}");
        }
        for scalar in &nest.scalars {
            let at: String = scalar.location.as_ref().map(|it| format!(" at line {}", line(it))).unwrap_or_default();
            _ = writeln!(out, "  the loop{at} stays scalar: {}", cause(scalar, sites));
        }
    }
    out
}
