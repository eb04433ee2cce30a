//! `saturate opt`

use super::flags::{Input, Tuning};
use super::{Passed, note, print, print_json};
use crate::pipeline::{Compiler, Emit, Kernel};
use crate::report::{Depths, Report, json, table};
use crate::rewrite::Stop;
use crate::source::Result;

#[derive(clap::Args)]
pub(super) struct Opt {
    #[command(flatten)]
    input: Input,
    /// What to print
    #[arg(long, value_enum, default_value_t)]
    emit: Emit,
    /// Print one JSON object, with costs, phases, rules and times
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    tuning: Tuning,
}

impl Opt {
    pub fn execute(self) -> Result<Passed> {
        let compiler: Compiler = Compiler::new(self.tuning.options()?)?;
        let kernel: Kernel = compiler.compile(&self.input.read(&compiler, &[])?)?;
        let text: String = kernel.emit(self.emit)?;
        match self.json {
            true => print_json(json::optimization(text, &kernel.report()))?,
            false => print(&text).map(|()| note(&summary(&kernel.report())))?,
        }
        Ok(true)
    }
}

fn summary(report: &Report) -> String {
    let [before, after] = report.cost.map(table::short);
    let [wide, narrow] = report.depths.each_ref().map(|Depths(counts)| format!("{counts:?}"));
    let limits = report.phases.iter().filter(|phase| phase.stop != Stop::Saturated);
    let limits: String =
        limits.map(|phase| format!("\nphase `{}` stopped at its limit of {}", phase.name, phase.stop.name())).collect();
    format!("cost {before} -> {after}; operations by loop depth {wide} -> {narrow}{limits}")
}
