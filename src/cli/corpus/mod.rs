//! `saturate corpus`: optimizes, checks and times many programs.
//!
//! A batch of programs is compiled and checked on all cores. Then each is timed while nothing else runs.

pub(super) mod check;
mod header;
mod sample;
pub(super) mod timing;

use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressStyle};
use rayon::prelude::*;
use serde_json::{Value, json};

use super::flags::Tuning;
use super::{Passed, note, print, print_json};
use crate::front::c::Settings;
use crate::front::{self, Entry};
use crate::pipeline::{STACK_BYTES, declare_large_stack};
use crate::report::profile::Profile;
use crate::report::{json, table};
use crate::source::{Error, Result, Source};
use check::{Checked, Checker, Row, Status};

/// How many programs for each thread are held in memory at once.
const BATCH: usize = 8;

#[derive(clap::Args)]
pub(super) struct Corpus {
    /// Programs, and folders to search for them
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Do not specialize on the extents of array arguments
    #[arg(long)]
    generic: bool,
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
    tuning: Tuning,
}

/// One program of one file.
pub(super) struct Job {
    pub file: String,
    pub program: Result<(Source, Entry)>,
}

impl Corpus {
    pub fn execute(self) -> Result<Passed> {
        let options = self.tuning.options()?;
        let pool: rayon::ThreadPool = pool(options.threads)?;
        let settings: Settings = options.c();
        let checker: Checker = Checker::new(options, self.generic, self.count)?;
        let jobs: Vec<Job> = jobs(&self.paths, &settings)?;
        let progress: ProgressBar = progress(jobs.len());
        let (mut rows, mut profile): (Vec<Row>, Profile) = Default::default();
        for batch in jobs.chunks(BATCH * pool.current_num_threads()) {
            progress.set_message(batch[0].file.clone());
            let checked: Vec<Checked> = pool.install(|| batch.par_iter().map(|job| checker.check(job)).collect());
            for mut row in checked.into_iter().map(Checked::timed) {
                row.report.take().into_iter().for_each(|report| profile.add(&row.file, &report));
                rows.push(row);
                progress.inc(1);
            }
        }
        progress.finish_and_clear();
        match self.json {
            true => print_json(
                json!({ "programs": rows.iter().map(as_json).collect::<Vec<Value>>(), "profile": profile.json(checker.verifier.chosen.rules()) }),
            )?,
            false if self.profile => {
                print(&format!("{}\n{}", as_table(&rows), profile.text(checker.verifier.chosen.rules())))
                    .map(|()| note(&summary(&rows)))?
            }
            false => print(&as_table(&rows)).map(|()| note(&summary(&rows)))?,
        }
        Ok(rows.iter().all(|row| matches!(row.status, Status::Ok | Status::Skipped)))
    }
}

/// Threads that can compile. The default is one for each core.
pub(super) fn pool(threads: Option<usize>) -> Result<rayon::ThreadPool> {
    let builder = rayon::ThreadPoolBuilder::new().num_threads(threads.unwrap_or(0)).stack_size(STACK_BYTES);
    let pool = builder.start_handler(|_| declare_large_stack()).build();
    pool.map_err(|cause| Error::failed(format!("cannot start threads: {cause}")))
}

/// A bar on standard error, if that is a terminal.
pub(super) fn progress(steps: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {wide_msg}").expect("the template is valid");
    ProgressBar::new(steps as u64).with_style(style)
}

/// What tables call a program.
pub(super) fn title(file: &str, entry: &str) -> String {
    let is_only: bool = Path::new(file).file_stem().is_some_and(|stem| *stem == *entry) || entry.is_empty();
    if is_only { file.to_owned() } else { format!("{file}: {entry}") }
}

pub(super) fn jobs(paths: &[PathBuf], settings: &Settings) -> Result<Vec<Job>> {
    let mut jobs: Vec<Job> = Vec::new();
    for path in paths {
        std::fs::metadata(path).map_err(|cause| Error::io("read", &path.display().to_string(), &cause))?;
        let is_visible =
            |entry: &walkdir::DirEntry| entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b".");
        for found in
            walkdir::WalkDir::new(path).follow_links(true).sort_by_file_name().into_iter().filter_entry(is_visible)
        {
            match found {
                Ok(entry) if entry.file_type().is_dir() || (entry.depth() > 0 && !front::is_program(entry.path())) => {}
                Ok(entry) => jobs.extend(jobs_in(entry.path(), settings)),
                Err(cause) => {
                    let file: String = cause.path().unwrap_or(path).display().to_string();
                    jobs.push(Job { file, program: Err(Error::input(cause.to_string())) });
                }
            }
        }
    }
    if jobs.is_empty() { Err(Error::input("there is no program in these files and folders")) } else { Ok(jobs) }
}

fn jobs_in(path: &Path, settings: &Settings) -> Vec<Job> {
    let job = |program: Result<(Source, Entry)>| Job { file: path.display().to_string(), program };
    match Source::read(path).and_then(|source| Ok((front::entries(&source, settings)?, source))) {
        Ok((entries, source)) => entries.into_iter().map(|entry| job(Ok((source.clone(), entry)))).collect(),
        Err(error) => vec![job(Err(error))],
    }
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
