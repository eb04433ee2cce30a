//! A comparison as tables for a terminal, as JSON and as CSV.

use std::io::{self, Write};

use serde_json::{Value, json};

use super::{Compared, Comparison, Pairing, Pick, Standing, Summary};
use crate::report::{Status, json, table};

pub(super) const SUMMARY_HEADER: [&str; 6] =
    ["pairing", "programs", "slowdown", "behind on", "rank correlation", "worst program"];
pub(super) const LEGEND: &str = "= the fastest code, timed once; ~ within the noise of the fastest";

impl Standing {
    /// The slowdown, marked as [`LEGEND`] says.
    pub(super) fn marked(&self) -> String {
        match (self.is_fastest, self.within_noise) {
            (true, _) => "=".to_owned(),
            (false, true) => format!("~{:.2}", self.slowdown),
            (false, false) => format!("{:.2}", self.slowdown),
        }
    }
}

impl Compared {
    /// The title, the fastest time, and each pairing's slowdown or else its status.
    pub(super) fn cells(&self) -> Vec<String> {
        let fastest: Option<f64> = self.timings.iter().map(|timing| timing.ns).reduce(f64::min);
        let cell = |(at, pick): (usize, &Pick)| match self.standing(at) {
            Some(standing) => standing.marked(),
            None if pick.status == Status::Ok => "untimed".to_owned(),
            None => pick.status.name().to_owned(),
        };
        let first: [String; 2] = [self.title.clone(), fastest.map(table::duration).unwrap_or_default()];
        first.into_iter().chain(self.picks.iter().enumerate().map(cell)).collect()
    }

    /// A JSON object for each pairing.
    pub fn rows(&self, pairings: &[Pairing]) -> Vec<Value> {
        let row = |(at, (Pairing { cost_model, extractor }, pick)): (usize, (&Pairing, &Pick))| {
            let standing: Option<Standing> = self.standing(at);
            json!({
                "program": self.title, "file": self.file, "entry": self.entry,
                "cost_model": cost_model, "extractor": extractor, "status": pick.status.name(), "reason": pick.reason,
                "predicted": pick.predicted.map(json::number), "measured_ns": standing.map(|it| it.timing.ns),
                "noise": standing.map(|it| it.timing.noise), "slowdown": standing.map(|it| it.slowdown),
                "within_noise": standing.map(|it| it.within_noise), "code": pick.code,
                "deviation": pick.deviation.map(json::number), "compile_ms": pick.compile.map(json::ms),
            })
        };
        pairings.iter().zip(&self.picks).enumerate().map(row).collect()
    }
}

impl Comparison {
    pub(super) fn program_header(&self) -> Vec<String> {
        let labels = (0..self.pairings.len()).map(|at| self.label(at));
        ["program", "fastest"].map(str::to_owned).into_iter().chain(labels).collect()
    }

    pub(super) fn summary_cells(&self, pairing: usize) -> Vec<String> {
        let Summary { programs, slowdown, worst, behind, correlation } = self.summary(pairing);
        vec![
            self.label(pairing),
            programs.to_string(),
            slowdown.map_or("-".to_owned(), |slowdown| format!("{slowdown:.3}")),
            behind.to_string(),
            correlation.map_or("-".to_owned(), |rho| format!("{rho:.2}")),
            worst.map_or("-".to_owned(), |(title, standing)| format!("{title} ({})", standing.marked())),
        ]
    }

    /// Why picks were not timed, a line each.
    pub fn remarks(&self) -> Vec<String> {
        let mut lines: Vec<String> = Vec::new();
        for program in &self.programs {
            for (status, reason, pairings) in program.reasons() {
                let line: String = format!("{} ({}): {status}: {reason}", program.title, self.labels(&pairings));
                lines.push(line.replace(char::is_control, " "));
            }
        }
        lines
    }

    pub fn tables(&self) -> String {
        let header: Vec<String> = self.program_header();
        let header: Vec<&str> = header.iter().map(String::as_str).collect();
        let programs: Vec<Vec<String>> = self.programs.iter().map(Compared::cells).collect();
        let summaries: Vec<Vec<String>> = (0..self.pairings.len()).map(|at| self.summary_cells(at)).collect();
        format!(
            "{}{LEGEND}\n\n{}",
            table::render(&header, &format!("l{}", "r".repeat(header.len())), &programs),
            table::render(&SUMMARY_HEADER, "lrrrrl", &summaries)
        )
    }

    fn rows(&self) -> Vec<Value> {
        self.programs.iter().flat_map(|program| program.rows(&self.pairings)).collect()
    }

    pub fn json(&self) -> Value {
        let summary = |(at, Pairing { cost_model, extractor }): (usize, &Pairing)| {
            let Summary { programs, slowdown, worst, behind, correlation } = self.summary(at);
            json!({
                "cost_model": cost_model, "extractor": extractor, "programs": programs, "slowdown": slowdown,
                "behind": behind, "rank_correlation": correlation,
                "worst": worst.map(|(title, standing)| json!({ "program": title, "slowdown": standing.slowdown })),
            })
        };
        let summaries: Vec<Value> = self.pairings.iter().enumerate().map(summary).collect();
        json!({ "rows": self.rows(), "summary": summaries, "rounds": self.rounds })
    }

    /// The rows of the JSON, under their keys.
    pub fn write_csv(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut writer = csv::Writer::from_writer(out);
        for (position, row) in self.rows().iter().filter_map(Value::as_object).enumerate() {
            if position == 0 {
                writer.write_record(row.keys())?;
            }
            writer.write_record(row.values().map(field))?;
        }
        writer.flush()
    }
}

/// A spreadsheet runs a field that starts like a formula, unless an apostrophe comes first.
fn field(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) if text.trim_start().starts_with(['=', '+', '-', '@']) => format!("'{text}"),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}
