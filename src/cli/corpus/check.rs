//! Checks one program of a corpus against the reference interpreter.

use std::time::Duration;

use super::header::Header;
use super::sample::{STEP_BUDGET, Sample, Sampler};
use super::{Job, timing};
use crate::front::{self, Entry, Request};
use crate::ir::{Math, Tensor};
use crate::pipeline::{Compiler, Kernel, Options, Program, Results};
use crate::source::{Error, ErrorKind, Result, Source};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Status {
    #[default]
    Ok,
    Skipped,
    Mismatch,
    Error,
}

impl Status {
    pub fn name(self) -> &'static str {
        ["ok", "skipped", "mismatch", "error"][self as usize]
    }
}

/// What is reported of one program. Pairs are without rewriting and with it.
#[derive(Default)]
pub(super) struct Row {
    pub file: String,
    pub entry: String,
    pub status: Status,
    pub reason: Option<String>,
    pub cost: Option<[f64; 2]>,
    pub run_ns: Option<[f64; 2]>,
    pub compile: Option<Duration>,
    /// The greatest difference from the reference under the chosen mode, against the output's largest magnitude.
    pub deviation: Option<f64>,
}

/// A row that lacks only its times.
pub(super) struct Checked {
    row: Row,
    to_time: Option<([Kernel; 2], Vec<Tensor>)>,
}

pub(super) struct Checker {
    chosen: Compiler,
    exact: Compiler,
    plain: Compiler,
    generic: bool,
}

impl Checker {
    pub fn new(options: Options, generic: bool) -> Result<Checker> {
        Ok(Checker {
            exact: Compiler::new(Options { math: Math::Exact, ..options.clone() })?,
            plain: Compiler::new(Options { optimize: false, ..options.clone() })?,
            chosen: Compiler::new(options)?,
            generic,
        })
    }

    pub fn check(&self, job: &Job) -> Checked {
        let mut checked: Checked = Checked { row: Row { file: job.file.clone(), ..Row::default() }, to_time: None };
        if let Err(error) = job.program.clone().and_then(|(source, entry)| self.fill(&source, entry, &mut checked)) {
            checked.row.fail(&error);
        }
        checked
    }

    fn fill(&self, source: &Source, entry: Entry, Checked { row, to_time }: &mut Checked) -> Result<()> {
        row.entry = entry.label;
        let (mut header, request): (Header, Request) =
            (Header::read(source)?, self.chosen.request(Some(&entry.selector)));
        let typed: Request = Request { arguments: header.arguments(), default_rank: Some(2), ..request.clone() };
        let mut program: Program = self.chosen.read_for(source, typed, &[])?;
        std::mem::take(&mut header.fixed).into_iter().try_for_each(|(name, value)| program.fix_given(&name, value))?;
        let precondition = front::precondition(source, &request).unwrap_or_default();
        let Sample { args, outputs } =
            match Sampler::new(&program.core, header, precondition, front::hints(source, &request))?.find()? {
                Ok(sample) => sample,
                Err(reason) => {
                    (row.status, row.reason) = (Status::Skipped, Some(reason));
                    return Ok(());
                }
            };
        program.expect(&args, self.generic);
        let (kernel, plain) = (self.chosen.compile(&program)?, self.plain.compile(&program)?);
        kernel.executable()?;
        (row.cost, row.compile) = (Some(kernel.cost().into()), Some(kernel.report().time()));

        let exact: Option<Kernel> =
            (self.chosen.options().math != Math::Exact).then(|| self.exact.compile(&program)).transpose()?;
        let difference: Option<String> = match run(exact.as_ref().unwrap_or(&kernel), &args) {
            Ok(results) => results
                .iter()
                .zip(&outputs)
                .find(|((_, got), want)| got != want)
                .map(|((name, got), want)| differs(name, got, want)),
            Err(error) => Some(format!("it stops where the reference does not: {}", error.brief())),
        };
        if difference.is_some() {
            (row.status, row.reason) = (Status::Mismatch, difference);
            return Ok(());
        }
        // Other rounding can change how often a loop runs, or what an index is.
        match run(&plain, &args).and_then(|_| run(&kernel, &args)) {
            Ok(results) => {
                row.deviation =
                    Some(results.iter().zip(&outputs).map(|((_, got), want)| deviation(got, want)).fold(0.0, f64::max));
                *to_time = Some(([plain, kernel], args));
            }
            Err(error) => {
                (row.deviation, row.reason) =
                    (Some(f64::INFINITY), Some(format!("not timed: under this math mode, {}", error.brief())))
            }
        }
        Ok(())
    }
}

/// Machine code cannot be stopped, so the counting interpreter first shows that the kernel ends.
fn run(kernel: &Kernel, args: &[Tensor]) -> Result<Results> {
    kernel.count_bound(args.to_vec(), 10 * STEP_BUDGET).and_then(|_| kernel.run_bound(args.to_vec()))
}

fn differs(name: &str, got: &Tensor, want: &Tensor) -> String {
    match got.values().zip(want.values()).enumerate().find(|(_, (got, want))| !got.same(*want)) {
        Some((at, (a, b))) if got.shape() == want.shape() => {
            format!("element {at} of `{name}` is {a}, and the reference gives {b}")
        }
        _ => format!("`{name}` has shape {:?}, and the reference gives {:?}", got.shape(), want.shape()),
    }
}

fn deviation(got: &Tensor, want: &Tensor) -> f64 {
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
    fn fail(&mut self, error: &Error) {
        self.status = if error.kind() == ErrorKind::Unsupported { Status::Skipped } else { Status::Error };
        self.reason = Some(error.brief());
    }
}

impl Checked {
    pub fn timed(self) -> Row {
        let Checked { mut row, to_time } = self;
        match to_time.map(|(kernels, args)| timing::compare(&kernels, &args)).transpose() {
            Ok(times) => row.run_ns = times.map(|times| [times[0], times[1]]),
            Err(error) => row.fail(&error),
        }
        row
    }
}
