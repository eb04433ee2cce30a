//! The command line. Results go to standard output, and everything else to standard error.

mod batch;
mod build;
mod calibrate;
mod compare;
mod corpus;
mod examples;
mod explain;
mod extract;
mod flags;
mod opt;
mod rules;
mod run;
mod tune;

use std::io::{BufWriter, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use clap_complete::Shell;

use crate::pipeline::with_large_stack;
use crate::source::{Error, ErrorKind, Result};

/// Optimizes array and loop kernels by rules you can read and costs you can change.
#[derive(Parser)]
#[command(name = "saturate", version, args_override_self = true, after_help = examples::ALL)]
enum Command {
    /// Optimize, compile and run a program, and print its results
    #[command(after_help = examples::RUN)]
    Run(run::Run),
    /// Optimize a program and print it
    #[command(after_help = examples::OPT)]
    Opt(opt::Opt),
    /// Optimize a program and write it as an object or a shared library, with a C header
    #[command(after_help = examples::BUILD)]
    Build(build::Build),
    /// Optimize, check and time every program in some files and folders
    #[command(after_help = examples::CORPUS)]
    Corpus(corpus::Corpus),
    /// Time the code that each cost model and extractor picks for some programs
    #[command(after_help = examples::COMPARE)]
    Compare(compare::Compare),
    /// Measure this machine and its BLAS, and write a cost file
    #[command(after_help = examples::CALIBRATE)]
    Calibrate(calibrate::Calibrate),
    /// Time the best schedules of a program's loop nests, and write the fastest as rules
    #[command(after_help = examples::TUNE)]
    Tune(tune::Tune),
    /// Extract from e-graphs in the JSON format of egraph-serialize
    #[command(after_help = examples::EXTRACT)]
    Extract(extract::Extract),
    /// Tell which rules led to a program's result, and what each choice cost
    #[command(after_help = examples::EXPLAIN)]
    Explain(explain::Explain),
    /// List rules, or search for counterexamples to them
    #[command(subcommand, after_help = examples::RULES)]
    Rules(rules::Rules),
    /// Print a script that completes commands and flags in a shell
    #[command(after_help = examples::COMPLETIONS)]
    Completions { shell: Shell },
}

/// Whether a command's checks passed.
type Passed = bool;

/// Runs the `saturate` command on the arguments of this process.
pub fn main() -> ExitCode {
    let command: Command = Command::parse();
    // SAFETY: no handler is installed. A write past a quota on file size then fails as one to a full disk does.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
    let outcome: Result<Passed> = with_large_stack(|| match command {
        Command::Run(run) => run.execute(),
        Command::Opt(opt) => opt.execute(),
        Command::Build(build) => build.execute(),
        Command::Corpus(corpus) => corpus.execute(),
        Command::Compare(compare) => compare.execute(),
        Command::Calibrate(calibrate) => calibrate.execute(),
        Command::Tune(tune) => tune.execute(),
        Command::Explain(explain) => explain.execute(),
        Command::Rules(rules) => rules.execute(),
        Command::Extract(extract) => extract.execute(),
        Command::Completions { shell } => completions(shell),
    });
    ExitCode::from(outcome.map_or_else(|error| report(&error), |passed| u8::from(!passed)))
}

/// Shows an error, and gives its exit status.
fn report(error: &Error) -> u8 {
    note(error);
    if matches!(error.kind(), ErrorKind::Input | ErrorKind::Unsupported) { 2 } else { 1 }
}

fn completions(shell: Shell) -> Result<Passed> {
    let mut script: Vec<u8> = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "saturate", &mut script);
    print_with(|out| out.write_all(&script)).map(|()| true)
}

fn unwritable(cause: &std::io::Error) -> Error {
    Error::io("write to", "standard output", cause)
}

/// Writes a line to standard error. If that is closed, there is nobody to tell.
fn note(text: &dyn std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

fn print_with(write: impl FnOnce(&mut dyn Write) -> std::io::Result<()>) -> Result<()> {
    let mut out = BufWriter::new(std::io::stdout().lock());
    write(&mut out).and_then(|()| out.flush()).map_err(|cause| unwritable(&cause))
}

fn print(text: &str) -> Result<()> {
    print_with(|out| out.write_all(text.as_bytes()))
}

fn print_json(fields: serde_json::Value) -> Result<()> {
    print_with(|out| writeln!(out, "{}", crate::report::json::document(fields)))
}
