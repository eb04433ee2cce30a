//! What the scheduler reads of a cost model.

use std::cell::RefCell;

use rustc_hash::FxHashMap;

use super::Options;
use crate::cover::{Model, Target};
use crate::nest::{self, price::Prices};
use crate::rewrite::rules::{Formula, RuleSet, Schedule};
use crate::schedule::search::Rules;
use crate::schedule::{Scanning, Threads};
use crate::source::{Error, Result};

/// The definition that prices a loop.
const LOOP_CYCLES: &str = "loop-cycles";

pub(super) struct Figures {
    pub nests: nest::Target,
    pub schedules: Rules,
    pub scanning: Scanning,
    pub threads: Threads,
    /// One for each definition of a user's that nothing reads.
    pub warnings: Vec<Error>,
}

impl Figures {
    pub fn of(model: &Model, rules: &RuleSet, options: &Options, target: &Target) -> Result<Figures> {
        let read: RefCell<Vec<&str>> = RefCell::new(vec![LOOP_CYCLES]);
        let defined = |name: &'static str| {
            read.borrow_mut().push(name);
            model.figure(name, target)
        };
        // Every model has these, since it starts with `loops.cost`.
        let figure = |name: &'static str| defined(name).unwrap_or_default();
        // A model that does not say when something pays goes without it.
        let threshold = |name: &'static str, never: f64| defined(name).filter(|_| options.optimize).unwrap_or(never);
        let prices: Prices = Prices {
            operation: figure("add-cycles"),
            latency: figure("add-latency"),
            division: figure("nest-division"),
            math_call: figure("nest-math-call"),
            branch: figure("nest-branch"),
            lane: figure("nest-lane"),
            allocation: figure("nest-allocation"),
            lifting_margin: figure("nest-lifting-margin"),
            search_block: threshold("search-block", 0.0),
            short_sum_trips: threshold("short-sum-trips", 0.0),
            short_store_trips: threshold("short-store-trips", 0.0),
            short_fill_trips: threshold("short-fill-trips", 0.0),
            caches: ["l1-bytes", "l2-bytes", "l3-bytes"].map(|name| figure(name) * figure("cache-share")),
        };
        let scanning: Scanning = Scanning {
            stream_bytes: threshold("stream-bytes", f64::INFINITY),
            stream_row_bytes: threshold("stream-row-bytes", f64::INFINITY),
            fetch_bytes: threshold("fetch-bytes", f64::INFINITY),
            fetch_step_bytes: threshold("fetch-step-bytes", f64::INFINITY),
        };
        let threads: Threads = Threads {
            count: target.threads,
            vector_bytes: target.vector_bytes,
            least_work: defined("thread-work").unwrap_or(f64::INFINITY),
            wake_work: figure("thread-wake-work"),
            follow_work: defined("thread-follow-work").unwrap_or(f64::INFINITY),
            cell_work: figure("thread-cell-work"),
            cell_limit: figure("thread-cell-limit"),
            grain: defined("thread-grain").unwrap_or(1.0),
        };
        let nests: nest::Target = nest::Target {
            math: target.math,
            vector_bytes: target.vector_bytes,
            signed_wraps: true,
            threads: if threads.least_work.is_finite() { target.threads } else { 1 },
            prices,
            formulas: model.formula(LOOP_CYCLES, target).unwrap_or_default(),
        };
        let is_on = |rule: &&Schedule| !rule.is_off && rule.math <= target.math && (options.optimize || rule.is_forced);
        let schedules: Rules = Rules {
            schedules: rules.schedules.iter().filter(is_on).cloned().collect(),
            names: names(model, rules, target)?,
            budget: figure("schedule-budget"),
            margin: figure("schedule-margin"),
            least_gain: figure("schedule-least-gain"),
        };
        let outside: Vec<&str> = read.take().into_iter().chain(schedules.names.keys().map(String::as_str)).collect();
        Ok(Figures { warnings: model.unread(&outside), nests, schedules, scanning, threads })
    }
}

/// The value of each name in the schedule rules.
fn names(model: &Model, rules: &RuleSet, target: &Target) -> Result<FxHashMap<String, f64>> {
    let own: [(&str, f64); 2] = [("width", target.vector_bytes as f64), ("threads", target.threads as f64)];
    let mut names: FxHashMap<String, f64> = own.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
    for formula in rules.schedules.iter().flat_map(Schedule::formulas).flat_map(Formula::parts) {
        if let Formula::Name(name, location) = formula
            && !names.contains_key(name)
        {
            let error = || {
                Error::input(format!("unknown name `{name}`: the cost model does not define it")).at(location.clone())
            };
            let value: Option<f64> = model.figure(name, target);
            names.insert(
                name.clone(),
                value.ok_or_else(|| error().suggest(name, model.names().chain(own.map(|it| it.0))))?,
            );
        }
    }
    Ok(names)
}
