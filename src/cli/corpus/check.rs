//! Checks one program of a corpus against the reference interpreter.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::header::Header;
use super::jobs::Job;
use super::sample::{STEP_BUDGET, Sample, Sampler};
use super::timing;
use crate::front::{self, Entry, Request};
use crate::ir::{Math, Tensor};
use crate::pipeline::{Compiler, Kernel, Options, Program, Results};
use crate::report::Status;
use crate::report::json::bits;
use crate::report::profile::Profile;
use crate::runtime::arguments::Given;
use crate::source::{Error, Result, Source};

/// What is reported of one program. Pairs are without rewriting and with it.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Row {
    pub file: String,
    pub entry: String,
    pub status: Status,
    pub reason: Option<String>,
    #[serde(with = "bits")]
    pub cost: Option<[f64; 2]>,
    pub run_ns: Option<[f64; 2]>,
    pub compile: Option<Duration>,
    /// The greatest difference from the reference under the chosen mode, against the output's largest magnitude.
    #[serde(with = "bits")]
    pub deviation: Option<f64>,
    pub profile: Profile,
    /// Floating-point operations, tests, loads and stores.
    pub operations: Option<[f64; 2]>,
}

/// A row that lacks only its times.
pub(super) struct Checked {
    row: Row,
    to_time: Option<([Kernel; 2], Vec<Tensor>)>,
}

/// A program, arguments for it, and what the reference gives for them.
pub(in crate::cli) struct Subject {
    pub program: Program,
    pub args: Vec<Tensor>,
    outputs: Vec<Tensor>,
}

/// What a check finds of a kernel.
pub(in crate::cli) enum Verdict {
    /// The exact build differs from the reference, as this says.
    Mismatch(String),
    /// The exact build is right, but other rounding changed how often a loop runs, or what an index is.
    Stops(String),
    /// The exact build is right, and the kernel has this deviation.
    Right(f64),
}

/// A compiler, and its like under `--math exact`.
pub(in crate::cli) struct Verifier {
    pub chosen: Compiler,
    exact: Compiler,
}

pub(super) struct Checker {
    pub verifier: Verifier,
    plain: Compiler,
    counts: bool,
    generic: bool,
}

impl Subject {
    /// That the program has no usable input is an error of the kind `Unsupported`.
    pub fn read(compiler: &Compiler, source: &Source, entry: &Entry, generic: bool) -> Result<Subject> {
        let (mut header, request): (Header, Request) = (Header::read(source)?, compiler.request(Some(&entry.selector)));
        let mut program: Program = header.program(compiler, source, &request)?;
        let precondition = front::precondition(source, &request).unwrap_or_default();
        let found = Sampler::new(&program.core, header, precondition, front::hints(source, &request))?.find()?;
        let Sample { args, outputs } = found.map_err(|reason| Error::input(reason).unsupported())?;
        program.expect(&args, generic);
        Ok(Subject { program, args, outputs })
    }
}

/// A program and arguments for it, of sizes that the reference need not be able to run. `given` come before the header's.
pub(in crate::cli) fn unchecked(
    compiler: &Compiler,
    source: &Source,
    entry: Option<&str>,
    given: Vec<(String, Given)>,
) -> Result<(Program, Vec<Tensor>)> {
    let (mut header, request): (Header, Request) = (Header::read(source)?, compiler.request(entry));
    // Arrays that the header states would not fit other sizes.
    if !given.is_empty() {
        header.args.retain(|(_, value)| value.shape().is_empty());
        header.shapes.clear();
    }
    header.args.extend(given);
    let mut program: Program = header.program(compiler, source, &request)?;
    let precondition = front::precondition(source, &request).unwrap_or_default();
    let args: Vec<Tensor> =
        Sampler::new(&program.core, header, precondition, front::hints(source, &request))?.valid(0)?;
    program.expect(&args, true);
    Ok((program, args))
}

impl Verifier {
    pub fn new(options: Options) -> Result<Verifier> {
        let exact: Compiler = Compiler::new(Options { math: Math::Exact, ..options.clone() })?;
        Ok(Verifier { exact, chosen: Compiler::new(options)? })
    }

    /// `kernel` is what the chosen compiler made of the subject.
    pub fn verify(&self, Subject { program, args, outputs }: &Subject, kernel: &Kernel) -> Result<Verdict> {
        let exact: Option<Kernel> =
            (self.chosen.options().math != Math::Exact).then(|| self.exact.compile(program)).transpose()?;
        let difference: Option<String> = match run(exact.as_ref().unwrap_or(kernel), args) {
            Ok(results) => results
                .iter()
                .zip(outputs)
                .find(|((_, got), want)| got != want)
                .map(|((name, got), want)| differs(name, got, want)),
            Err(error) => Some(format!("it stops where the reference does not: {}", error.brief())),
        };
        let greatest = |results: Results| {
            results.iter().zip(outputs).map(|((_, got), want)| deviation(got, want)).fold(0.0, f64::max)
        };
        Ok(match difference {
            Some(difference) => Verdict::Mismatch(difference),
            None => run(kernel, args).map(greatest).map_or_else(stops, Verdict::Right),
        })
    }
}

fn stops(error: Error) -> Verdict {
    Verdict::Stops(format!("not timed: under this math mode, {}", error.brief()))
}

impl Checker {
    pub fn new(options: Options, generic: bool, counts: bool) -> Result<Checker> {
        let plain: Compiler = Compiler::new(Options { optimize: false, ..options.clone() })?;
        Ok(Checker { verifier: Verifier::new(options)?, plain, counts, generic })
    }

    pub fn check(&self, job: &Job) -> Checked {
        let mut checked: Checked = Checked { row: Row::new(job), to_time: None };
        if let Err(error) =
            job.program(&self.plain.options().c()).and_then(|(source, entry)| self.fill(&source, entry, &mut checked))
        {
            checked.row.fail(&error);
        }
        checked
    }

    fn fill(&self, source: &Source, entry: Entry, Checked { row, to_time }: &mut Checked) -> Result<()> {
        row.entry = entry.label.clone();
        let subject: Subject = Subject::read(&self.verifier.chosen, source, &entry, self.generic)?;
        let (kernel, plain) = (self.verifier.chosen.compile(&subject.program)?, self.plain.compile(&subject.program)?);
        kernel.executable()?;
        row.profile.add(&row.file, &kernel.report());
        (row.cost, row.compile) = (Some(kernel.cost().into()), Some(kernel.report().time()));
        let verdict: Verdict = match self.verifier.verify(&subject, &kernel)? {
            right @ Verdict::Right(_) => run(&plain, &subject.args).map_or_else(stops, |_| right),
            other => other,
        };
        match verdict {
            Verdict::Mismatch(reason) => (row.status, row.reason) = (Status::Mismatch, Some(reason)),
            Verdict::Stops(reason) => (row.deviation, row.reason) = (Some(f64::INFINITY), Some(reason)),
            Verdict::Right(deviation) => {
                if self.counts {
                    row.operations = Some([operations(&plain, &subject.args)?, operations(&kernel, &subject.args)?]);
                }
                (row.deviation, *to_time) = (Some(deviation), Some(([plain, kernel], subject.args)));
            }
        }
        Ok(())
    }
}

/// Machine code cannot be stopped, so the counting interpreter first shows that the kernel ends.
fn run(kernel: &Kernel, args: &[Tensor]) -> Result<Results> {
    kernel.count_bound(args.to_vec(), 10 * STEP_BUDGET).and_then(|_| kernel.run_bound(args.to_vec()))
}

fn operations(kernel: &Kernel, args: &[Tensor]) -> Result<f64> {
    let (_, counts) = kernel.count_bound(args.to_vec(), u64::MAX)?;
    Ok((counts.ops.values().sum::<u64>() + counts.tests + counts.loads + counts.stores) as f64)
}

fn differs(name: &str, got: &Tensor, want: &Tensor) -> String {
    match got.values().zip(want.values()).enumerate().find(|(_, (got, want))| !got.same(*want)) {
        Some((at, (a, b))) if got.shape() == want.shape() => {
            format!("element {at} of `{name}` is {a}, and the reference gives {b}")
        }
        _ => format!("`{name}` has shape {:?}, and the reference gives {:?}", got.shape(), want.shape()),
    }
}

pub(in crate::cli) fn deviation(got: &Tensor, want: &Tensor) -> f64 {
    let scale: f64 = want
        .values()
        .map(|value| value.as_f64().abs())
        .filter(|size| size.is_finite())
        .fold(f64::MIN_POSITIVE, f64::max);
    let gaps = got
        .values()
        .zip(want.values())
        .filter(|(got, want)| !got.same(*want))
        .map(|(got, want)| (got.as_f64() - want.as_f64()).abs() / scale);
    gaps.fold(if got.shape() == want.shape() { 0.0 } else { f64::INFINITY }, |most, gap| {
        if gap.is_nan() { f64::INFINITY } else { most.max(gap) }
    })
}

impl Row {
    pub fn new(job: &Job) -> Row {
        Row { file: job.file(), entry: job.label(), ..Row::default() }
    }

    pub fn fail(&mut self, error: &Error) {
        self.status = Status::of(error);
        self.reason = Some(error.brief());
    }
}

impl Checked {
    pub fn timed(self) -> Row {
        let Checked { mut row, to_time } = self;
        match to_time.map(|(kernels, args)| timing::least(&kernels.each_ref(), &args)).transpose() {
            Ok(times) => row.run_ns = times.map(|times| [times[0], times[1]]),
            Err(error) => row.fail(&error),
        }
        row
    }
}
