//! What became of each loop nest, in words and as JSON.

use std::fmt::Write;

use serde_json::{Value, json};

use super::json::number;
use super::table::short;
use crate::ir::{Site, Sites};
use crate::nest::depend::Dependence;
use crate::nest::{Branch, Hindrance};
use crate::schedule::trace::{Nest, ScalarLoop};
use crate::source::Location;

/// A loop is *hot* if it typically runs so many iterations, and takes this share of all the time.
const HOT_ITERATIONS: f64 = 64.0;
const HOT_SHARE: f64 = 0.05;

fn line(location: &Location) -> usize {
    location.line_and_column().0
}

fn dependence(Dependence { ends }: &Dependence, sites: &Sites) -> String {
    let at = |site: Site| sites.location(site).map(|it| format!(" at line {}", line(it))).unwrap_or_default();
    let [(first, from, wrote), (second, to, writes)] = ends;
    let [earlier, later] = [if *wrote { "wrote" } else { "read" }, if *writes { "write" } else { "read" }];
    let advice: &str = if first == second { "" } else { "; `restrict` would say that it does not" };
    format!("`{second}`{} may {later} what `{first}`{} {earlier} in an earlier iteration{advice}", at(*to), at(*from))
}

fn cause(scalar: &ScalarLoop, sites: &Sites) -> String {
    match &scalar.hindrance {
        Some(Hindrance::Dependence(found)) => dependence(found, sites),
        Some(Hindrance::Recurrence(name)) => {
            format!("each iteration computes `{name}` from what the one before left there")
        }
        Some(Hindrance::Order(name)) => format!("`--math exact` keeps the order in which `{name}` is accumulated"),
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
        _ => [
            "an innermost loop's accesses are further apart than its vectors are long, or not apart at all",
            "it runs on scalars",
        ],
    }
}

pub(crate) fn json(nests: &[Nest], sites: &Sites) -> Value {
    let one = |nest: &Nest| {
        let refusal = |it: &ScalarLoop| json!({ "schedule": "vectorize", "step": "vectorize", "reason": cause(it, sites), "line": it.location.as_ref().map(line) });
        json!({
            "line": nest.locations.first().map(line),
            "schedules": nest.steps,
            "cost": number(nest.cost),
            "vector": nest.has_lanes,
            "rivals": nest.rivals.iter().map(|&(name, cost)| json!({ "schedule": name, "cost": number(cost) })).collect::<Value>(),
            "refused": nest.scalars.iter().map(refusal).collect::<Value>(),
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

/// Each nest of the source with its steps, its rivals and its versions.
pub(crate) fn text(nests: &[Nest], sites: &Sites) -> String {
    let mut out: String = String::new();
    for (nest, location) in nests.iter().filter_map(|nest| Some((nest, nest.locations.first()?))) {
        let steps: String = if nest.steps.is_empty() { "as written".to_owned() } else { nest.steps.join(", ") };
        let rivals: Vec<String> = nest.rivals.iter().map(|&(name, cost)| format!("{name} {}", short(cost))).collect();
        let lanes: &str = if nest.has_lanes { "vectors" } else { "scalars" };
        _ = writeln!(
            out,
            "{location}: nest on {lanes}: {steps}; cost {} (against {})",
            short(nest.cost),
            rivals.join(", ")
        );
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
