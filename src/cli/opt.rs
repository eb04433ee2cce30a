//! `saturate opt`

use super::flags::{Input, Tuning};
use super::{Passed, note, print, print_json};
use crate::pipeline::{Compiler, Emit, Kernel};
use crate::report::profile::Profile;
use crate::report::{Depths, Report, json, nests, table};
use crate::schedule::Caller;
use crate::source::Result;

#[derive(clap::Args)]
pub(super) struct Opt {
    #[command(flatten)]
    input: Input,
    /// What to print
    #[arg(long, value_enum, default_value_t)]
    emit: Emit,
    /// Also report what each rule did, and the rules that never fired
    #[arg(long)]
    profile: bool,
    /// Print one JSON object, with costs, phases, rules and times
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    tuning: Tuning,
}

impl Opt {
    pub fn execute(self) -> Result<Passed> {
        let compiler: Compiler = super::flags::compiler(self.tuning.options()?)?;
        let kernel: Kernel = compiler.compile(&self.input.read(&compiler, &[])?)?;
        let text: String = kernel.emit(self.emit)?;
        // The report tells of the schedule rules only once the nests have been through them.
        let scheduled = if self.json || self.profile { kernel.nests(Caller::Tensors) } else { Vec::new() };
        let (report, mut profile) = (kernel.report(), Profile::default());
        profile.add("", &report);
        if self.json {
            let mut fields = json::optimization(text, &report);
            fields["never_fired"] = profile.json(compiler.rules())["never_fired"].take();
            fields["nests"] = nests::json(&scheduled, kernel.sites());
            return print_json(fields).map(|()| true);
        }
        print(&text)?;
        note(&summary(&report));
        match self.profile {
            true => note(&profile.text(compiler.rules()).trim_end()),
            false => report.limits().for_each(|limit| note(&limit)),
        }
        Ok(true)
    }
}

fn summary(report: &Report) -> String {
    let [before, after] = report.cost.map(table::short);
    let depths: usize = report.depths.iter().map(|Depths(counts)| counts.len()).max().unwrap_or(0);
    let header: Vec<String> =
        ["operations at loop depth".to_owned()].into_iter().chain((0..depths).map(|depth| depth.to_string())).collect();
    let row = |(name, Depths(counts)): (&str, &Depths)| {
        [name.to_owned()]
            .into_iter()
            .chain((0..depths).map(|depth| counts.get(depth).unwrap_or(&0).to_string()))
            .collect()
    };
    let rows: Vec<Vec<String>> = ["before", "after"].into_iter().zip(&report.depths).map(row).collect();
    let header: Vec<&str> = header.iter().map(String::as_str).collect();
    format!("{}cost {before} -> {after}", table::render(&header, &format!("l{}", "r".repeat(depths)), &rows))
}
