//! `saturate corpus`: optimizes, checks and times many programs.

pub(super) mod check;
mod header;
pub(super) mod jobs;
mod sample;
pub(super) mod timing;

use std::path::Path;

use indicatif::ProgressBar;
use serde_json::{Value, json};

use super::batch::{self, Crew, Work};
use super::flags::Tuning;
use super::{Passed, note, print, print_json};
use crate::pipeline::Compiler;
use crate::report::profile::Profile;
use crate::report::{Status, json, table};
use crate::source::{Error, Result};
use check::{Checked, Checker, Row};
use jobs::{Job, Programs};

#[derive(clap::Args)]
pub(super) struct Corpus {
    /// Also count the operations that each program executes
    #[arg(long)]
    count: bool,
    /// Also report what each rule did over all programs, and the rules that never fired
    #[arg(long)]
    profile: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    programs: Programs,
    #[command(flatten)]
    tuning: Tuning,
}

struct Checks {
    checker: Checker,
    jobs: Vec<Job>,
}

impl Corpus {
    pub fn execute(self) -> Result<Passed> {
        let Programs { generic, timeout, batch, .. } = &self.programs;
        let checker: Checker = Checker::new(self.tuning.options()?, *generic, self.count)?;
        let checks: Checks = Checks { checker, jobs: self.programs.jobs()? };
        let compiler: &Compiler = &checks.checker.verifier.chosen;
        let (progress, mut profile): (ProgressBar, Profile) = (batch::progress(checks.jobs.len()), Profile::default());
        let rows: Vec<Row> = Crew::new(&checks, checks.jobs.len(), compiler.threads(), *timeout).run(|row| {
            profile.absorb(std::mem::take(&mut row.profile));
            progress.set_message(row.file.clone());
            progress.inc(1);
            batch.stream(&progress, || vec![as_json(row)])
        })?;
        progress.finish_and_clear();
        let profile_text =
            || if self.profile { format!("\n{}", profile.text(compiler.rules())) } else { String::new() };
        if self.json {
            let programs: Vec<Value> = rows.iter().map(as_json).collect();
            print_json(json!({ "programs": programs, "profile": profile.json(compiler.rules()) }))?;
        } else if batch.jsonl {
            note(&(summary(&rows) + profile_text().trim_end()));
        } else {
            print(&(as_table(&rows) + &profile_text()))?;
            note(&summary(&rows));
        }
        Ok(rows.iter().all(|row| row.status.has_passed()))
    }
}

impl Work for Checks {
    type Prepared = Checked;
    type Row = Row;

    fn prepare(&self, job: usize) -> Checked {
        self.checker.check(&self.jobs[job])
    }

    fn finish(&self, checked: Checked) -> Row {
        checked.timed()
    }

    fn lost(&self, job: usize, error: &Error) -> Row {
        let mut row: Row = Row::new(&self.jobs[job]);
        row.fail(error);
        row
    }
}

/// What tables call a program.
pub(super) fn title(file: &str, entry: &str) -> String {
    let is_only: bool = Path::new(file).file_stem().is_some_and(|stem| *stem == *entry) || entry.is_empty();
    if is_only { file.to_owned() } else { format!("{file}: {entry}") }
}

fn as_json(row: &Row) -> Value {
    let pair = |pair: Option<[f64; 2]>| pair.map(|pair| json::change(pair.map(json::number)));
    json!({
        "file": row.file, "entry": row.entry, "status": row.status.name(), "reason": row.reason,
        "cost": pair(row.cost), "run_ns": pair(row.run_ns), "compile_ms": row.compile.map(json::ms),
        "operations": pair(row.operations), "deviation": row.deviation.map(json::number),
    })
}

fn as_table(rows: &[Row]) -> String {
    let counts: bool = rows.iter().any(|row| row.operations.is_some());
    let cells = |row: &Row| {
        let mut cells: Vec<String> = vec![title(&row.file, &row.entry), row.status.name().to_owned()];
        cells.extend(
            if counts { row.operations } else { row.cost }.map(|cost| cost.map(table::short)).unwrap_or_default(),
        );
        cells.extend(row.run_ns.map(|times| times.map(table::duration)).unwrap_or_default());
        cells.push(row.compile.map(|time| table::duration(time.as_nanos() as f64)).unwrap_or_default());
        cells.push(row.reason.clone().unwrap_or_default());
        cells
    };
    let header = [
        "program",
        "status",
        if counts { "operations before" } else { "cost before" },
        "after",
        "time before",
        "after",
        "compile",
        "",
    ];
    table::render(&header, "llrrrrrl", &rows.iter().map(cells).collect::<Vec<_>>())
}

fn summary(rows: &[Row]) -> String {
    let count =
        |status: Status| format!("{} {}", rows.iter().filter(|row| row.status == status).count(), status.name());
    let gains: Vec<f64> =
        rows.iter().filter_map(|row| row.run_ns).map(|[before, after]| (before / after).ln()).collect();
    let counts: String = [Status::Ok, Status::Skipped, Status::Mismatch, Status::Error].map(count).join(", ");
    match gains.len() {
        0 => counts,
        timed => format!("{counts}; speed-up {:.2} (geometric mean)", (gains.iter().sum::<f64>() / timed as f64).exp()),
    }
}
