//! The flags that several commands share.

use std::path::PathBuf;
use std::time::Duration;

use crate::front::{Argument, Language, Request};
use crate::pipeline::{Compiler, Engine, Options, Program, argument};
use crate::runtime::arguments::{self, Given};
use crate::source::{Result, Source, Warning};
use crate::{Blas, Extractor, Isa, Math};

/// One program, and what is known of its inputs at compile time.
#[derive(clap::Args)]
pub(super) struct Input {
    /// The program: a .dag, .sac, .fpcore, .c or .core file, or - for standard input
    pub file: PathBuf,
    /// The program's language [default: by its extension]
    #[arg(long, value_enum, ignore_case = true)]
    lang: Option<Language>,
    /// A function's name, an FPCore's :name, or a position from 1 [default: main, else the last]
    #[arg(long, value_name = "X")]
    entry: Option<String>,
    /// An input that is known at compile time
    #[arg(long, value_name = "NAME=V", value_parser = assignment)]
    fix: Vec<(String, String)>,
    /// The type of an input of any rank, such as double[.,.], where no value gives it
    #[arg(long = "type", value_name = "NAME=T", value_parser = assignment)]
    types: Vec<(String, String)>,
    /// An estimate of a size, for costs only
    #[arg(long, value_name = "NAME=N", value_parser = estimate)]
    assume: Vec<(String, u64)>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Optimization")]
pub(super) struct Tuning {
    /// How freely floating-point arithmetic may be changed
    #[arg(long, value_enum, default_value_t)]
    math: Math,
    /// Add a rule file
    #[arg(long, value_name = "FILE")]
    rules: Vec<PathBuf>,
    /// Drop all the shipped rewrites
    #[arg(long)]
    no_default_rules: bool,
    /// Turn off a rule, or all the rules of a file
    #[arg(long, value_name = "RULE-OR-FILE")]
    without: Vec<String>,
    /// Apply this schedule rule wherever it matches and is legal, whatever it costs
    #[arg(long, value_name = "NAME")]
    schedule: Vec<String>,
    /// Skip rewriting
    #[arg(long)]
    no_opt: bool,
    /// The cost model: cycles (the default), latency, flops, memory, size, or a file
    #[arg(long, value_name = "NAME|FILE")]
    pub cost: Vec<String>,
    /// How the cheapest program is looked for [default: search]
    #[arg(long, value_enum)]
    pub extractor: Vec<Extractor>,
    /// The most nodes in each phase's e-graph
    #[arg(long, value_name = "N")]
    node_limit: Option<usize>,
    /// The most iterations of each phase
    #[arg(long, value_name = "N")]
    iter_limit: Option<usize>,
    /// The time for rewriting and extraction together
    #[arg(long, value_name = "SECONDS", value_parser = seconds, default_value = "60")]
    time_limit: Duration,
    /// What runs the program [default: native where the CPU has AVX2 and FMA]
    #[arg(long, value_enum, help_heading = "Machine")]
    engine: Option<Engine>,
    /// The instruction set [default: the best of this CPU]
    #[arg(long, value_enum, help_heading = "Machine")]
    isa: Option<Isa>,
    /// How many threads large loops and library routines use [default: all cores]
    #[arg(long, value_name = "N", help_heading = "Machine")]
    threads: Option<usize>,
    /// The BLAS library: auto, builtin, none, or the path of a CBLAS shared library
    #[arg(long, value_name = "WHICH", default_value = "auto", help_heading = "Machine")]
    blas: Blas,
    /// A folder to look for headers in
    #[arg(short = 'I', value_name = "FOLDER", help_heading = "C files")]
    include: Vec<PathBuf>,
    /// Define a macro
    #[arg(short = 'D', value_name = "NAME[=VALUE]", help_heading = "C files")]
    define: Vec<String>,
    /// An array parameter whose contents the caller ignores afterwards
    #[arg(long, value_name = "NAME", help_heading = "C files")]
    scratch: Vec<String>,
}

impl Input {
    /// `given` are the run-time inputs, whose types and ranks the program may need.
    pub fn read(&self, compiler: &Compiler, given: &[(String, Given)]) -> Result<Program> {
        let (source, fixed) = (Source::read_given(&self.file)?, values(&self.fix)?);
        let types: Vec<(&str, &str)> = self.types.iter().map(|(name, text)| (name.as_str(), text.as_str())).collect();
        let request: Request = Request {
            arguments: describe(given, &fixed),
            language: self.lang,
            ..compiler.request(self.entry.as_deref())
        };
        let mut program: Program = compiler.read_for(&source, request, &types)?;
        self.assume.iter().try_for_each(|(name, size)| program.assume(name, *size))?;
        fixed.into_iter().try_for_each(|(name, value)| program.fix_given(&name, value))?;
        Ok(program)
    }
}

impl Tuning {
    /// Of several cost models or extractors, the last counts.
    pub fn options(&self) -> Result<Options> {
        Ok(Options {
            math: self.math,
            optimize: !self.no_opt,
            default_rules: !self.no_default_rules,
            rules: self.rules.iter().map(Source::read_given).collect::<Result<_>>()?,
            cost: self.cost.last().cloned().unwrap_or(Options::default().cost),
            extractor: self.extractor.last().copied().unwrap_or_default(),
            node_limit: self.node_limit,
            iter_limit: self.iter_limit,
            time_limit: self.time_limit,
            engine: self.engine,
            isa: self.isa,
            threads: self.threads,
            without: self.without.clone(),
            schedules: self.schedule.clone(),
            blas: self.blas.clone(),
            includes: self.include.clone(),
            defines: self.define.clone(),
            scratch: self.scratch.clone(),
        })
    }
}

pub(super) fn values(assignments: &[(String, String)]) -> Result<Vec<(String, Given)>> {
    assignments.iter().map(|(name, text)| Ok((name.clone(), value(name, text)?))).collect()
}

/// Loads a compiler, and shows its warnings.
pub(super) fn compiler(options: Options) -> Result<Compiler> {
    Compiler::new(options)
        .inspect(|compiler| compiler.warnings().iter().for_each(|warning| super::note(&Warning(warning.clone()))))
}

/// Reads a value, and shows its warnings.
pub(super) fn value(name: &str, text: &str) -> Result<Given> {
    arguments::read(name, text).inspect(|given| given.warnings().iter().for_each(|warning| super::note(warning)))
}

pub(super) fn describe(given: &[(String, Given)], fixed: &[(String, Given)]) -> Vec<Argument> {
    let given = given.iter().map(|(name, value)| argument(name, value, false));
    given.chain(fixed.iter().map(|(name, value)| argument(name, value, true))).collect()
}

/// Splits `NAME=V`. An FPCore name may itself end in `=`.
pub(super) fn assignment(text: &str) -> std::result::Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    let signs: usize = value.len() - value.trim_start_matches('=').len();
    Ok((format!("{}{}", name.trim(), &value[..signs]), value[signs..].trim().to_owned()))
}

fn estimate(text: &str) -> std::result::Result<(String, u64), String> {
    let (name, value) = assignment(text)?;
    let size: Option<f64> = value.parse().ok().filter(|size: &f64| *size >= 0.0 && size.fract() == 0.0);
    Ok((name, size.ok_or("a size is a whole number, at least 0")? as u64))
}

pub(super) fn seconds(text: &str) -> std::result::Result<Duration, String> {
    let seconds: f64 =
        text.parse().ok().filter(|seconds: &f64| *seconds >= 0.0).ok_or("expected a number of seconds, at least 0")?;
    Ok(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
}
