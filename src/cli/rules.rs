//! `saturate rules`

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use rayon::prelude::*;
use serde_json::{Map, Value, json};

use super::batch::{pool, progress};
use super::{Passed, examples, note, print, print_json};
use crate::check::{Checker, Counterexample, Finding, Verdict};
use crate::ir::Math;
use crate::pipeline::Options;
use crate::report::{json, table};
use crate::rewrite::rules::{Rule, RuleSet, Schedule};
use crate::runtime::Blas;
use crate::source::{Location, Result, Source};

#[derive(clap::Subcommand)]
pub(super) enum Rules {
    /// List the rules, with the file, the mode and the phases of each
    #[command(after_help = examples::RULES_LIST)]
    List(List),
    /// Search for inputs on which rules are wrong. This is testing, not proof
    #[command(after_help = examples::RULES_CHECK)]
    Check(Check),
}

#[derive(clap::Args)]
pub(super) struct Files {
    /// Rule files
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The same, as other commands take it
    #[arg(long, value_name = "FILE")]
    rules: Vec<PathBuf>,
    /// Leave out the shipped rewrites
    #[arg(long)]
    no_default_rules: bool,
    /// Leave out a rule, or all the rules of a file
    #[arg(long, value_name = "RULE-OR-FILE")]
    without: Vec<String>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub(super) struct List {
    #[command(flatten)]
    files: Files,
}

#[derive(clap::Args)]
pub(super) struct Check {
    #[command(flatten)]
    files: Files,
    /// Check only this rule, or the rules of this file
    #[arg(long, value_name = "RULE-OR-FILE")]
    only: Vec<String>,
    /// The BLAS library that templates are checked against
    #[arg(long, value_name = "WHICH", default_value = "auto")]
    blas: Blas,
}

impl Rules {
    pub fn execute(self) -> Result<Passed> {
        match self {
            Rules::List(list) => list.execute(),
            Rules::Check(check) => check.execute(),
        }
    }
}

impl Files {
    fn options(&self) -> Result<Options> {
        let rules: Vec<Source> = self.files.iter().chain(&self.rules).map(Source::read_given).collect::<Result<_>>()?;
        Ok(Options {
            rules,
            default_rules: !self.no_default_rules,
            without: self.without.clone(),
            ..Options::default()
        })
    }
}

fn phases(rule: &Rule, set: &RuleSet) -> Vec<String> {
    let saturating = set.phases.iter().skip(1).map(|phase| phase.name.clone());
    if rule.phases.is_empty() { saturating.collect() } else { rule.phases.clone() }
}

fn about(directions: &[Rule], set: &RuleSet) -> Map<String, Value> {
    let rule: &Rule = &directions[0];
    let fields = [
        ("file", json!(rule.location.source.name())),
        ("line", json!(rule.location.line_and_column().0)),
        ("math", json!(rule.math.name())),
        ("phases", json!(phases(rule, set))),
        ("conditions", json!(rule.spelled)),
        ("both_ways", json!(directions.len() > 1)),
    ];
    fields.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
}

fn about_schedule(rule: &Schedule) -> Value {
    json!({
        "file": rule.location.source.name(),
        "line": rule.location.line_and_column().0,
        "math": rule.math.name(),
        "phases": ["schedule"],
        "conditions": Vec::from_iter(rule.text_of(":when")),
        "both_ways": false,
        "steps": rule.steps.iter().map(|step| step.text.as_str()).collect::<Value>(),
    })
}

impl List {
    fn execute(self) -> Result<Passed> {
        let options: Options = self.files.options()?;
        let set: RuleSet = RuleSet::load(options.default_rules, &options.rules, &options.without)?;
        let schedules = || set.schedules.iter().filter(|rule| !rule.is_off);
        if self.files.json {
            let rewrites = set.by_name().map(|rule| (rule[0].name.clone(), about(rule, &set).into()));
            let rules: Map<String, Value> =
                rewrites.chain(schedules().map(|it| (it.name.to_string(), about_schedule(it)))).collect();
            return print_json(json!({ "rules": rules })).map(|()| true);
        }
        let row = |rule: &Rule| {
            let place: String = format!("{}:{}", rule.location.source.name(), rule.location.line_and_column().0);
            vec![rule.name.clone(), place, rule.math.name().to_owned(), phases(rule, &set).join(" ")]
        };
        let schedule = |rule: &Schedule| {
            let place: String = format!("{}:{}", rule.location.source.name(), rule.location.line_and_column().0);
            vec![rule.name.to_string(), place, rule.math.name().to_owned(), "schedule".to_owned()]
        };
        let rows: Vec<Vec<String>> =
            set.by_name().map(|directions| row(&directions[0])).chain(schedules().map(schedule)).collect();
        print(&table::render(&["rule", "file", "math", "phases"], "llll", &rows)).map(|()| true)
    }
}

/// The one or two rewrites of a name, or a schedule.
enum Checked<'a> {
    Rewrite(&'a [Rule]),
    Schedule(&'a Schedule),
}

impl Checked<'_> {
    fn heading(&self) -> (&str, &Location, Math) {
        match self {
            Checked::Rewrite(directions) => (&directions[0].name, &directions[0].location, directions[0].math),
            Checked::Schedule(rule) => (&rule.name, &rule.location, rule.math),
        }
    }
}

impl Check {
    fn execute(self) -> Result<Passed> {
        let options: Options = Options { blas: self.blas, ..self.files.options()? };
        let wants_shipped: bool = options.rules.is_empty();
        let checker: Checker = Checker::new(options)?;
        let set: &RuleSet = checker.rules();
        let mut only: BTreeSet<String> = BTreeSet::new();
        for word in &self.only {
            only.extend(set.named(word)?);
        }
        let is_wanted =
            |name: &str, shipped: bool| if only.is_empty() { shipped == wants_shipped } else { only.contains(name) };
        let rewrites = set.by_name().filter(|directions| is_wanted(&directions[0].name, directions[0].shipped));
        let schedules = set.schedules.iter().filter(|rule| !rule.is_off && is_wanted(&rule.name, rule.shipped));
        let rules: Vec<Checked> = rewrites.map(Checked::Rewrite).chain(schedules.map(Checked::Schedule)).collect();
        let (pool, progress): (rayon::ThreadPool, ProgressBar) = (pool(None)?, progress(rules.len()));
        let check = |rule: &Checked| {
            let start: Instant = Instant::now();
            let finding: Finding = match rule {
                Checked::Rewrite(directions) => checker.check(directions),
                Checked::Schedule(rule) => checker.check_schedule(rule)?,
            };
            progress.inc(1);
            Ok((finding, start.elapsed()))
        };
        let findings: Vec<(Finding, Duration)> =
            pool.install(|| rules.par_iter().with_max_len(1).map(check).collect::<Result<_>>())?;
        progress.finish_and_clear();
        if self.files.json {
            let entry = |(rule, found): (&Checked, _)| {
                let fields: Map<String, Value> = match rule {
                    Checked::Rewrite(directions) => about(directions, set),
                    Checked::Schedule(rule) => about_schedule(rule).as_object().cloned().unwrap_or_default(),
                };
                (rule.heading().0.to_owned(), as_json(fields, found))
            };
            print_json(json!({ "rules": rules.iter().zip(&findings).map(entry).collect::<Map<String, Value>>() }))?;
        } else {
            print(&as_text(&rules, &findings))?;
            let count = |verdict: Verdict| findings.iter().filter(|(finding, _)| finding.verdict == verdict).count();
            let [holds, fails, untested] = [Verdict::Holds, Verdict::Fails, Verdict::Untested].map(count);
            note(&format!(
                "{holds} hold, {fails} fail, {untested} untested. This is testing, not proof: `holds` means that no counterexample was found."
            ));
        }
        Ok(findings.iter().all(|(finding, _)| finding.verdict != Verdict::Fails))
    }
}

fn as_json(mut fields: Map<String, Value>, (finding, time): &(Finding, Duration)) -> Value {
    let example = finding.counterexample.as_ref().map(|Counterexample { inputs, left, right, .. }| {
        let inputs = inputs.iter().map(|[name, ty, value]| (name.clone(), json!({ "type": ty, "value": value })));
        let [left, right] = [left, right].map(|[term, value]| json!({ "term": term, "value": value }));
        json!({ "inputs": inputs.collect::<Map<String, Value>>(), "left": left, "right": right })
    });
    let found: Value = json!({
        "verdict": finding.verdict.name(), "cases": finding.cases, "real_calls": finding.real_cases,
        "types": finding.types.iter().map(|ty| ty.name()).collect::<Vec<&str>>(), "counterexample": example,
        "holds_with": finding.advice, "missing_routines": finding.missing, "ms": json::ms(*time),
    });
    fields.extend(found.as_object().cloned().unwrap_or_default());
    fields.into()
}

fn as_text(rules: &[Checked], findings: &[(Finding, Duration)]) -> String {
    let (mut rows, mut details) = (Vec::new(), String::new());
    for (rule, (finding, _)) in rules.iter().zip(findings) {
        let (name, location, math): (&str, &Location, Math) = rule.heading();
        let types: Vec<&str> = finding.types.iter().map(|ty| ty.name()).collect();
        let remark: String = match (finding.verdict, finding.real_cases, &finding.missing[..]) {
            (Verdict::Untested, ..) if matches!(rule, Checked::Schedule(_)) => {
                "it applies to none of the sample nests".to_owned()
            }
            (Verdict::Untested, ..) => "no term and input met its conditions and gave a right side".to_owned(),
            (_, _, [routine, ..]) => {
                format!("{}; no library has `{routine}`, so only its meaning was tested", types.join(" "))
            }
            (_, 0, _) => types.join(" "),
            (_, calls, _) => format!("{}; {calls} cases with real calls", types.join(" ")),
        };
        rows.push(vec![name.to_owned(), finding.verdict.name().to_owned(), finding.cases.to_string(), remark]);
        let Some(Counterexample { inputs, left, right, is_real }) = &finding.counterexample else { continue };
        details += &format!("\n{location}: `{name}` fails under `--math {}`\n", math.name());
        details.extend(inputs.iter().map(|[name, ty, value]| format!("  with   {name} = {value} ({ty})\n")));
        details +=
            &format!("  left   {}\n  gives  {}\n  right  {}\n  gives  {}\n", left[0], left[1], right[0], right[1]);
        if *is_real {
            details += "  The routine's meaning agrees with the left side, but its C function does not.\n";
        }
        details += &match &finding.advice[..] {
            [] => "  No looser mode and no single condition was found under which it holds.\n".to_owned(),
            advice => format!("  It holds with `{}`.\n", advice.join("`, or with `")),
        };
    }
    table::render(&["rule", "verdict", "cases", "types"], "llrl", &rows) + &details
}
