//! `saturate explain`

use serde_json::json;

use super::flags::{self, Input, Tuning, assignment};
use super::{Passed, print, print_json};
use crate::pipeline::{Compiler, Program, bind};
use crate::report::explanation::Explanation;
use crate::report::nests;
use crate::rewrite::rules::{Rule, Schedule};
use crate::runtime::arguments::Given;
use crate::source::Result;

#[derive(clap::Args)]
pub(super) struct Explain {
    #[command(flatten)]
    input: Input,
    /// Say what became of this rule: why it did not fire, or why its result lost
    #[arg(long, value_name = "NAME")]
    rule: Option<String>,
    /// List every step, and not each rule once
    #[arg(long)]
    steps: bool,
    /// A run-time input, to explain what `run` would do with it
    #[arg(long, value_name = "NAME=V", value_parser = assignment)]
    arg: Vec<(String, String)>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    tuning: Tuning,
}

impl Explain {
    pub fn execute(self) -> Result<Passed> {
        let compiler: Compiler = flags::compiler(self.tuning.options()?)?;
        let schedule: Option<&Schedule> =
            compiler.rules().schedules.iter().find(|it| Some(&*it.name) == self.rule.as_deref());
        let rewrite: Option<&str> = self.rule.as_deref().filter(|_| schedule.is_none());
        let rule: Option<&Rule> = rewrite.map(|name| compiler.rules().rule(name)).transpose()?;
        let given: Vec<(String, Given)> = flags::values(&self.arg)?;
        let mut program: Program = self.input.read(&compiler, &given)?;
        if !given.is_empty() {
            let args = bind(program.core.entry(), given)?;
            program.expect(&args, false);
        }
        let explanation: Explanation = compiler.explain(&program, rewrite)?;
        let of_schedule = schedule.map(|it| {
            let tried = || nests::fate(&explanation.nests, &explanation.sites, &it.name);
            (&*it.name, &it.location, compiler.schedule_obstacle(it).map_or_else(tried, |obstacle| obstacle.fate()))
        });
        let of_rewrite = rule.map(|it| (&*it.name, &it.location, explanation.fate(it, compiler.obstacle(it))));
        match (of_schedule.or(of_rewrite), self.json) {
            (Some((name, _, (fate, reason))), true) => {
                print_json(json!({ "rule": name, "fate": fate, "reason": reason }))?
            }
            (Some((name, location, (_, reason))), false) => print(&format!("`{name}` ({location}) {reason}\n"))?,
            (None, true) => print_json(explanation.json())?,
            (None, false) => print(&explanation.text(self.steps))?,
        }
        Ok(true)
    }
}
