//! What each rule did, for one program or summed over many.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value, json};

use super::{Report, json, table};
use crate::rewrite::Activity;
use crate::rewrite::rules::RuleSet;

#[derive(Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Profile {
    /// With the number of programs in which each rule was applied.
    rules: BTreeMap<String, (Activity, usize)>,
    /// Each limit that was hit, with its program.
    limits: Vec<String>,
}

impl Profile {
    pub fn add(&mut self, program: &str, report: &Report) {
        for (name, &activity) in &report.rules {
            let (total, programs) = self.rules.entry(name.clone()).or_default();
            total.add(activity);
            *programs += usize::from(activity.applied > 0);
        }
        let prefix: String = if program.is_empty() { String::new() } else { format!("{program}: ") };
        self.limits.extend(report.limits().map(|limit| format!("{prefix}{limit}")));
    }

    pub fn absorb(&mut self, other: Profile) {
        for (name, (activity, count)) in other.rules {
            let (total, programs) = self.rules.entry(name).or_default();
            total.add(activity);
            *programs += count;
        }
        self.limits.extend(other.limits);
    }

    /// In the order of their files.
    fn idle<'a>(&self, set: &'a RuleSet) -> Vec<&'a str> {
        let fired: BTreeSet<&str> =
            self.rules.iter().filter(|(_, (_, programs))| *programs > 0).map(|(name, _)| name.as_str()).collect();
        let schedules = set.schedules.iter().filter(|rule| !rule.is_off).map(|rule| &*rule.name);
        set.by_name()
            .map(|directions| directions[0].name.as_str())
            .chain(schedules)
            .filter(|name| !fired.contains(name))
            .collect()
    }

    /// The rules that matched, slowest first.
    pub fn text(&self, set: &RuleSet) -> String {
        let mut rules: Vec<(&String, &(Activity, usize))> =
            self.rules.iter().filter(|(_, (it, _))| it.matches > 0).collect();
        rules.sort_by_key(|(_, (activity, _))| std::cmp::Reverse(activity.time));
        let row = |(name, &(Activity { matches, applied, nodes, time }, programs)): (&String, _)| {
            let counts = [matches, applied, nodes, programs].map(|count: usize| count.to_string());
            [name.clone()].into_iter().chain(counts).chain([table::duration(time.as_nanos() as f64)]).collect()
        };
        let rows: Vec<Vec<String>> = rules.into_iter().map(row).collect();
        let mut text: String =
            table::render(&["rule", "matches", "applied", "nodes", "programs", "time"], "lrrrrr", &rows);
        let idle: Vec<&str> = self.idle(set);
        text += &format!("\n{} rules never fired:\n", idle.len());
        text.extend(idle.chunks(6).map(|names| format!("  {}\n", names.join(" "))));
        text.extend(self.limits.iter().map(|limit| format!("{limit}\n")));
        text
    }

    pub fn json(&self, set: &RuleSet) -> Value {
        let rules = self.rules.iter().map(|(name, (Activity { matches, applied, nodes, time }, programs))| {
            (name.clone(), json!({ "matches": matches, "applied": applied, "nodes": nodes, "programs": programs, "ms": json::ms(*time) }))
        });
        json!({ "rules": rules.collect::<Map<String, Value>>(), "never_fired": self.idle(set), "limits": self.limits })
    }
}
