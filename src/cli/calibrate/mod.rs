//! `saturate calibrate`: measures this machine, and writes the figures as a cost file that extends `cycles`.

mod bench;
mod measure;

use std::path::PathBuf;

use indicatif::ProgressBar;
use serde_json::{Map, Value, json};

use super::compare::word;
use super::{Passed, batch, note, print, print_json};
use crate::pipeline::{Engine, Options};
use crate::runtime::files::{check_place, write_whole};
use crate::source::{Error, Result};
use crate::{Blas, Isa};
use bench::Bench;
use measure::{Finding, Meter, Task};

#[derive(clap::Args)]
pub(super) struct Calibrate {
    /// The cost file to write [default: standard output]
    #[arg(short, long, alias = "out", value_name = "FILE")]
    output: Option<PathBuf>,
    /// The instruction set [default: the best of this CPU]
    #[arg(long, value_enum)]
    isa: Option<Isa>,
    /// The BLAS library: auto, builtin, none, or the path of a CBLAS shared library
    #[arg(long, value_name = "WHICH", default_value = "auto")]
    blas: Blas,
    /// How many threads the library may use
    #[arg(long, value_name = "N", default_value_t = 1)]
    threads: usize,
    /// Print one JSON object, with the figures and the file's text
    #[arg(long)]
    json: bool,
}

impl Calibrate {
    pub fn execute(self) -> Result<Passed> {
        self.output.iter().try_for_each(|path| check_place(path))?;
        let isa: Isa = self.isa.or(Isa::best()).filter(|isa| isa.is_supported()).ok_or_else(|| {
            Error::input("this CPU cannot run code for that instruction set, so there is nothing to measure")
        })?;
        let (engine, threads, blas) = (Some(Engine::Native), Some(self.threads), self.blas.clone());
        let bench: Bench = Bench::new(Options { isa: Some(isa), engine, threads, blas, ..Options::default() })?;
        let meter: Meter = Meter { bench: &bench, lanes: (isa.vector_bytes() / 8).max(1) };
        let tasks: Vec<Task> = Task::all(&bench.vector);
        let progress: ProgressBar = batch::progress(tasks.len());

        let (mut text, mut heading): (String, &str) = (self.preamble(isa, &bench), "");
        let mut figures: Map<String, Value> = Map::new();
        for task in tasks {
            progress.set_message(task.name());
            if std::mem::replace(&mut heading, task.heading()) != task.heading() {
                text += &format!("\n; {heading}\n");
            }
            for Finding { form, figures: found } in meter.measure(task)? {
                text += &(form + "\n");
                figures.extend(found.into_iter().map(|(name, value)| (name, json!(value))));
            }
            progress.inc(1);
        }
        progress.finish_and_clear();

        self.output.iter().try_for_each(|path| write_whole(path, |out| out.write_all(text.as_bytes())))?;
        match &self.output {
            _ if self.json => print_json(json!({ "gigahertz": bench.gigahertz, "figures": figures, "model": text }))?,
            Some(path) => note(&format!("wrote {0}; use it with `--cost {0}`", path.display())),
            None => print(&text)?,
        }
        Ok(true)
    }

    fn preamble(&self, isa: Isa, bench: &Bench) -> String {
        let blas: String = match &self.blas {
            Blas::Library(path) => path.display().to_string().replace(char::is_control, " "),
            other => format!("{other:?}").to_lowercase(),
        };
        format!(
            "; Measured by `saturate calibrate --isa {} --blas {blas} --threads {}`, at {:.2} GHz.\n(extend cycles)\n\n\
             ; How much of a vector is in use, from 0 for one element to about 1 for all.\n\
             (define fullness (/ (* (- lanes 1) bytes) {}))\n",
            word(&isa),
            self.threads,
            bench.gigahertz,
            isa.vector_bytes().max(16) - 8
        )
    }
}
