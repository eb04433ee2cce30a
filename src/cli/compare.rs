//! `saturate compare`: times the code that each pairing of a cost model and an extractor picks.

use std::path::PathBuf;

use clap::ValueEnum;
use indicatif::ProgressBar;
use rayon::prelude::*;

use super::batch::{self, Crew, Work};
use super::corpus::check::{Subject, Verdict, Verifier};
use super::corpus::jobs::{Job, Programs};
use super::corpus::{self, timing};
use super::flags::Tuning;
use super::{Passed, note, print, print_json};
use crate::cover::Model;
use crate::ir::Tensor;
use crate::pipeline::{Compiler, Emit, Engine, Kernel, Options};
use crate::report::Status;
use crate::report::comparison::{Compared, Comparison, Pairing, Pick, Timing};
use crate::runtime::files::{check_place, write_whole};
use crate::source::{Error, Result};
use crate::{Extractor, Isa};

#[derive(clap::Args)]
pub(super) struct Compare {
    /// Write a page with charts and the covers that differ
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write a row for each program and pairing
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// How often each code is timed
    #[arg(long, value_name = "N", default_value_t = 35, value_parser = clap::value_parser!(u16).range(3..))]
    rounds: u16,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    programs: Programs,
    #[command(flatten)]
    tuning: Tuning,
}

struct Trials {
    verifiers: Vec<Verifier>,
    jobs: Vec<Job>,
    generic: bool,
    rounds: usize,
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
        let Programs { generic, timeout, batch, .. } = &self.programs;
        let (rounds, workers): (usize, usize) = (self.rounds.into(), verifiers[0].chosen.threads());
        let trials: Trials = Trials { verifiers, jobs: self.programs.jobs()?, generic: *generic, rounds };
        let progress: ProgressBar = batch::progress(trials.jobs.len());
        let programs: Vec<Compared> = Crew::new(&trials, trials.jobs.len(), workers, *timeout).run(|program| {
            progress.set_message(program.file.clone());
            progress.inc(1);
            batch.stream(&progress, || program.rows(&pairings))
        })?;
        progress.finish_and_clear();
        let comparison: Comparison = Comparison { pairings, programs, rounds, setting: setting(&options) };
        self.report(&comparison)?;
        Ok(comparison.programs.iter().flat_map(|program| &program.picks).all(|pick| pick.status.has_passed()))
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
            false if self.programs.batch.jsonl => Ok(()),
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
    Pick { status: Status::of(error), reason: Some(error.brief()), ..Pick::default() }
}

impl Work for Trials {
    type Prepared = Built;
    type Row = Compared;

    fn prepare(&self, job: usize) -> Built {
        let job: &Job = &self.jobs[job];
        let mut built: Built = Built::new(job.file(), job.label());
        if let Err(error) = self.build(job, &mut built) {
            built.compared.picks = vec![failure(&error); self.verifiers.len()];
        }
        built
    }

    fn finish(&self, built: Built) -> Compared {
        built.timed(self.rounds)
    }

    fn lost(&self, job: usize, error: &Error) -> Compared {
        let Built { compared, .. } = Built::new(self.jobs[job].file(), self.jobs[job].label());
        Compared { picks: vec![failure(error); self.verifiers.len()], ..compared }
    }
}

impl Trials {
    fn build(&self, job: &Job, built: &mut Built) -> Result<()> {
        let first: &Compiler = &self.verifiers[0].chosen;
        let (source, entry) = job.program(&first.options().c())?;
        *built = Built::new(job.file(), entry.label.clone());
        let subject: Subject = Subject::read(first, &source, &entry, self.generic)?;
        // With fewer programs than cores, the pairings share those that are left.
        let pool: rayon::ThreadPool = batch::pool(Some(first.threads().div_ceil(self.jobs.len())))?;
        let picks: Vec<_> =
            pool.install(|| self.verifiers.par_iter().map(|verifier| pick(&subject, verifier)).collect());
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
        Ok(())
    }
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
    Ok((Pick { status, reason, predicted, compile, deviation, code: None, cover }, code))
}

impl Built {
    fn new(file: String, entry: String) -> Built {
        let title: String = corpus::title(&file, &entry);
        let compared: Compared = Compared { title, file, entry, picks: Vec::new(), timings: Vec::new() };
        Built { compared, kernels: Vec::new(), args: Vec::new() }
    }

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
