//! `saturate compare`: times the code that each pairing of a cost model and an extractor picks.
//!
//! As under `corpus`, a batch of programs is compiled and checked on all cores, and then timed while nothing else runs.

use std::path::PathBuf;

use clap::ValueEnum;
use indicatif::ProgressBar;
use rayon::prelude::*;

use super::corpus::check::{Status, Subject, Verdict, Verifier};
use super::corpus::{self, Job, timing};
use super::flags::Tuning;
use super::{Passed, note, print, print_json};
use crate::cover::Model;
use crate::ir::Tensor;
use crate::pipeline::{Emit, Engine, Kernel, Options};
use crate::report::comparison::{Compared, Comparison, Pairing, Pick, Timing};
use crate::runtime::files::{check_place, write_whole};
use crate::source::{Error, Result};
use crate::{Extractor, Isa};

/// How many programs for each thread are held in memory at once.
const BATCH: usize = 2;

#[derive(clap::Args)]
#[command(
    after_help = "Repeat --cost and --extractor to name the pairings. Without --cost, all shipped models take part."
)]
pub(super) struct Compare {
    /// Programs, and folders to search for them
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Write a page with charts and the covers that differ
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write a row for each program and pairing
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// How often each code is timed
    #[arg(long, value_name = "N", default_value_t = 35, value_parser = clap::value_parser!(u16).range(3..))]
    rounds: u16,
    /// Do not specialize on the extents of array arguments
    #[arg(long)]
    generic: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    tuning: Tuning,
}

/// A program that lacks only its timings.
struct Built {
    compared: Compared,
    /// Each distinct code.
    kernels: Vec<Kernel>,
    args: Vec<Tensor>,
}

impl Compare {
    pub fn execute(self) -> Result<Passed> {
        self.html.iter().chain(&self.csv).try_for_each(|path| check_place(path))?;
        let options: Options = self.tuning.options()?;
        let (pairings, verifiers): (Vec<Pairing>, Vec<Verifier>) = self.pairings(&options)?.into_iter().unzip();
        let (pool, jobs): (rayon::ThreadPool, Vec<Job>) =
            (corpus::pool(options.threads)?, corpus::jobs(&self.paths, &options.c())?);
        let (progress, rounds): (ProgressBar, usize) = (corpus::progress(jobs.len()), self.rounds.into());
        let mut programs: Vec<Compared> = Vec::new();
        for batch in jobs.chunks(BATCH * pool.current_num_threads()) {
            progress.set_message(batch[0].file.clone());
            let built: Vec<Built> =
                pool.install(|| batch.par_iter().map(|job| build(job, &verifiers, self.generic)).collect());
            programs.extend(built.into_iter().map(|built| built.timed(rounds)).inspect(|_| progress.inc(1)));
        }
        progress.finish_and_clear();
        let comparison: Comparison = Comparison { pairings, programs, rounds, setting: setting(&options) };
        self.report(&comparison)?;
        let has_failed = |pick: &Pick| [Status::Mismatch, Status::Error].map(Status::name).contains(&pick.status);
        Ok(!comparison.programs.iter().flat_map(|program| &program.picks).any(has_failed))
    }

    fn pairings(&self, options: &Options) -> Result<Vec<(Pairing, Verifier)>> {
        let models: Vec<String> = distinct(&self.tuning.cost, Model::shipped().map(str::to_owned));
        let extractors: Vec<Extractor> = distinct(&self.tuning.extractor, [Extractor::default()]);
        let pair = |cost: &String, extractor: Extractor| {
            let pairing: Pairing = Pairing { cost_model: cost.clone(), extractor: word(&extractor) };
            Ok((pairing, Verifier::new(Options { cost: cost.clone(), extractor, ..options.clone() })?))
        };
        models.iter().flat_map(|cost| extractors.iter().map(move |&extractor| pair(cost, extractor))).collect()
    }

    fn report(&self, comparison: &Comparison) -> Result<()> {
        if let Some(path) = &self.html {
            let page: String = comparison.page()?;
            write_whole(path, |out| out.write_all(page.as_bytes()))?;
        }
        self.csv.iter().try_for_each(|path| write_whole(path, |out| comparison.write_csv(out)))?;
        match self.json {
            true => print_json(comparison.json()),
            false => print(&comparison.tables()).map(|()| comparison.remarks().iter().for_each(|line| note(line))),
        }
    }
}

/// Each value that was given, once, or else the defaults.
fn distinct<T: Clone + PartialEq>(given: &[T], defaults: impl IntoIterator<Item = T>) -> Vec<T> {
    let firsts = given.iter().enumerate().filter(|(at, value)| !given[..*at].contains(value));
    if given.is_empty() { defaults.into_iter().collect() } else { firsts.map(|(_, value)| value.clone()).collect() }
}

/// How the command line spells a value.
pub(super) fn word(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

fn setting(options: &Options) -> String {
    let isa: Option<Isa> = options.isa.or(Isa::best()).filter(|_| options.engine != Some(Engine::Interp));
    let engine: String = isa.map_or("Interpreted".to_owned(), |isa| format!("Code for {}", word(&isa)));
    format!("{engine} under --math {}, by saturate {}", word(&options.math), env!("CARGO_PKG_VERSION"))
}

fn failure(error: &Error) -> Pick {
    Pick { status: Status::of(error).name(), reason: Some(error.brief()), ..Pick::default() }
}

fn build(job: &Job, verifiers: &[Verifier], generic: bool) -> Built {
    let entry: String = job.program.as_ref().map(|(_, entry)| entry.label.clone()).unwrap_or_default();
    let (title, file): (String, String) = (corpus::title(&job.file, &entry), job.file.clone());
    let compared: Compared = Compared { title, file, entry, picks: Vec::new(), timings: Vec::new() };
    let mut built: Built = Built { compared, kernels: Vec::new(), args: Vec::new() };
    let read = |(source, entry)| Subject::read(&verifiers[0].chosen, &source, &entry, generic);
    match job.program.clone().and_then(read) {
        Ok(subject) => {
            let picks: Vec<_> = verifiers.par_iter().map(|verifier| pick(&subject, verifier)).collect();
            let mut identities: Vec<String> = Vec::new();
            for found in picks {
                let (mut pick, code) = found.unwrap_or_else(|error| (failure(&error), None));
                pick.code = code.map(|(identity, kernel)| {
                    identities.iter().position(|other| *other == identity).unwrap_or_else(|| {
                        identities.push(identity);
                        built.kernels.push(kernel);
                        identities.len() - 1
                    })
                });
                built.compared.picks.push(pick);
            }
            built.args = subject.args;
        }
        Err(error) => built.compared.picks = vec![failure(&error); verifiers.len()],
    }
    built
}

/// What one pairing picks, and if that may be timed, its identity and its kernel.
fn pick(subject: &Subject, verifier: &Verifier) -> Result<(Pick, Option<(String, Kernel)>)> {
    let kernel: Kernel = verifier.chosen.compile(&subject.program)?;
    kernel.executable()?;
    let (status, reason, deviation) = match verifier.verify(subject, &kernel)? {
        Verdict::Mismatch(reason) => (Status::Mismatch, Some(reason), None),
        Verdict::Stops(reason) => (Status::Ok, Some(reason), Some(f64::INFINITY)),
        Verdict::Right(deviation) => (Status::Ok, None, Some(deviation)),
    };
    let (predicted, compile, cover) = (Some(kernel.cost().1), Some(kernel.report().time()), kernel.emit(Emit::Cover)?);
    let code: Option<(String, Kernel)> = if reason.is_none() { Some((kernel.identity()?, kernel)) } else { None };
    Ok((Pick { status: status.name(), reason, predicted, compile, deviation, code: None, cover }, code))
}

impl Built {
    fn timed(self, rounds: usize) -> Compared {
        let Built { mut compared, kernels, args } = self;
        match timing::times(&kernels.iter().collect::<Vec<&Kernel>>(), &args, rounds) {
            Ok(times) => compared.timings = times.iter().map(|times| Timing::of(times)).collect(),
            Err(error) => {
                compared.picks.iter_mut().filter(|pick| pick.code.is_some()).for_each(|pick| *pick = failure(&error));
            }
        }
        compared
    }
}
