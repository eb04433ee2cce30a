//! The command line. Results go to standard output, and everything else to standard error.

mod build;
mod calibrate;
mod compare;
mod corpus;
mod explain;
mod extract;
mod flags;
mod opt;
mod rules;
mod run;

use std::io::{BufWriter, Write};
use std::process::ExitCode;

use clap::Parser;

use crate::pipeline::with_large_stack;
use crate::source::{Error, ErrorKind, Result};

/// Optimizes array and loop kernels by rules you can read and costs you can change.
#[derive(Parser)]
#[command(name = "saturate", version, args_override_self = true, after_help = EXAMPLES)]
enum Command {
    /// Optimize, compile and run a program, and print its results
    Run(run::Run),
    /// Optimize a program and print it
    Opt(opt::Opt),
    /// Optimize a program and write it as an object or a shared library, with a C header
    Build(build::Build),
    /// Optimize, check and time every program in some files and folders
    Corpus(corpus::Corpus),
    /// Time the code that each cost model and extractor picks for some programs
    Compare(compare::Compare),
    /// Measure this machine and its BLAS, and write a cost file
    Calibrate(calibrate::Calibrate),
    /// Extract from e-graphs in the JSON format of egraph-serialize
    Extract(extract::Extract),
    /// Tell which rules led to a program's result, and what each choice cost
    Explain(explain::Explain),
    /// List rules, or search for counterexamples to them
    #[command(subcommand)]
    Rules(rules::Rules),
}

const EXAMPLES: &str = "\
Examples:
  saturate run product.dag --arg N=64 --count
  saturate opt product.dag --fix N=2 --emit dag
  saturate build product.dag -o product.o
  saturate corpus corpus/
  saturate compare corpus/ --cost cycles --cost flops --html report.html
  saturate rules check mine.rules
  saturate explain product.dag --rule use-gemm
  saturate extract graph.json --extractor ilp

Exit status: 0 done; 1 the program failed as it ran, or a check failed; 2 unusable input or flags.";

/// Whether a command's checks passed.
type Passed = bool;

/// Runs the `saturate` command on the arguments of this process.
pub fn main() -> ExitCode {
    let command: Command = Command::parse();
    let outcome: Result<Passed> = with_large_stack(|| match command {
        Command::Run(run) => run.execute(),
        Command::Opt(opt) => opt.execute(),
        Command::Build(build) => build.execute(),
        Command::Corpus(corpus) => corpus.execute(),
        Command::Compare(compare) => compare.execute(),
        Command::Calibrate(calibrate) => calibrate.execute(),
        Command::Explain(explain) => explain.execute(),
        Command::Rules(rules) => rules.execute(),
        Command::Extract(extract) => extract.execute(),
    });
    ExitCode::from(match outcome {
        Ok(passed) => u8::from(!passed),
        Err(error) => {
            note(&error);
            if matches!(error.kind(), ErrorKind::Input | ErrorKind::Unsupported) { 2 } else { 1 }
        }
    })
}

/// Writes a line to standard error. If that is closed, there is nobody to tell.
fn note(text: &dyn std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

fn print_with(write: impl FnOnce(&mut dyn Write) -> std::io::Result<()>) -> Result<()> {
    let mut out = BufWriter::new(std::io::stdout().lock());
    write(&mut out).and_then(|()| out.flush()).map_err(|cause| Error::io("write to", "standard output", &cause))
}

fn print(text: &str) -> Result<()> {
    print_with(|out| out.write_all(text.as_bytes()))
}

fn print_json(fields: serde_json::Value) -> Result<()> {
    print_with(|out| writeln!(out, "{}", crate::report::json::document(fields)))
}
