//! `saturate run`

use std::io::Write;
use std::path::{Path, PathBuf};

use super::flags::{self, Input, Tuning, assignment};
use super::{Passed, note, print_with, report, unwritable};
use crate::ir::{Tensor, output};
use crate::pipeline::{Compiler, Kernel, Program, Results, bind};
use crate::report::{json, values};
use crate::runtime::arguments::Given;
use crate::runtime::{Counts, files};
use crate::source::{Error, Result};

#[derive(clap::Args)]
pub(super) struct Run {
    #[command(flatten)]
    input: Input,
    /// A run-time input: a number, a nested list, a .npy or .csv file, or - for standard input
    #[arg(long, value_name = "NAME=V", value_parser = assignment)]
    arg: Vec<(String, String)>,
    /// Do not specialize on the extents of array arguments
    #[arg(long)]
    generic: bool,
    /// Write each result as DIR/NAME.npy
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Also count the work that the optimized program does
    #[arg(long)]
    count: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    tuning: Tuning,
}

impl Run {
    pub fn execute(self) -> Result<Passed> {
        let compiler: Compiler = flags::compiler(self.tuning.options()?)?;
        let given: Vec<(String, Given)> = flags::values(&self.arg)?;
        let mut program: Program = self.input.read(&compiler, &given)?;
        let args: Vec<Tensor> = bind(program.core.entry(), given)?;
        program.expect(&args, self.generic);
        let kernel: Kernel = compiler.compile(&program)?;
        if let Some(folder) = &self.out {
            std::fs::create_dir_all(folder)
                .map_err(|cause| Error::io("create", &folder.display().to_string(), &cause))?;
        }
        let counts: Option<Counts> =
            self.count.then(|| kernel.count_bound(args.clone(), u64::MAX)).transpose()?.map(|(_, counts)| counts);
        let results: Results =
            if self.json { kernel.run_bound(args)? } else { output::streaming(give_up, || kernel.run_bound(args))? };
        let paths: Option<Vec<String>> = self.out.as_deref().map(|folder| save(&results, folder)).transpose()?;
        print_with(|out| match self.json {
            true => write_json(out, &results, paths.as_deref(), counts.as_ref()),
            false => write_text(out, &results, paths.as_deref()),
        })?;
        counts.filter(|_| !self.json).iter().for_each(|counts| note(&describe(counts)));
        Ok(true)
    }
}

/// A running program cannot be stopped, and one that prints without end would outlive its reader.
fn give_up(cause: &std::io::Error) -> ! {
    std::process::exit(report(&unwritable(cause)).into())
}

fn save(results: &Results, folder: &Path) -> Result<Vec<String>> {
    let write = |(name, value): (&str, &Tensor)| {
        let path: PathBuf = folder.join(format!("{}.npy", name.replace(['/', '\0'], "_")));
        files::write_npy(&path, value).map(|()| path.display().to_string())
    };
    results.iter().map(write).collect()
}

fn write_text(out: &mut dyn Write, results: &Results, paths: Option<&[String]>) -> std::io::Result<()> {
    for (k, (name, value)) in results.iter().enumerate() {
        write!(out, "{name} = ")?;
        match paths {
            Some(paths) => out.write_all(paths[k].as_bytes())?,
            None => values::write(out, value, false)?,
        }
        writeln!(out)?;
    }
    Ok(())
}

/// Results are written as they go, since a tree of JSON values would take many times their memory.
fn write_json(
    out: &mut dyn Write,
    results: &Results,
    paths: Option<&[String]>,
    counts: Option<&Counts>,
) -> std::io::Result<()> {
    write!(out, "{{\"schema\":{},\"results\":{{", json::SCHEMA)?;
    for (k, (name, value)) in results.iter().enumerate() {
        write!(out, "{}{}:", if k == 0 { "" } else { "," }, serde_json::json!(name))?;
        match paths {
            Some(paths) => write!(out, "{}", serde_json::json!(paths[k]))?,
            None => values::write(out, value, true)?,
        }
    }
    write!(out, "}}")?;
    if !results.printed().is_empty() {
        write!(out, ",\"printed\":{}", serde_json::json!(results.printed()))?;
    }
    writeln!(out, "{}}}", counts.map_or(String::new(), |counts| format!(",\"counts\":{}", json::counts(counts))))
}

fn describe(Counts { ops, tests, loads, stores, temporary, calls }: &Counts) -> String {
    let listed = |counts: &std::collections::BTreeMap<String, u64>| {
        let items: Vec<String> = counts.iter().map(|(name, count)| format!("{count} {name}")).collect();
        if items.is_empty() { "none".to_owned() } else { items.join(", ") }
    };
    format!(
        "ops: {}\ntests: {tests}\nloads: {loads}\nstores: {stores}\ntemporary: {temporary}\ncalls: {}",
        listed(ops),
        listed(calls)
    )
}
