//! `saturate extract`: runs an extractor on e-graphs that any project has written.
//!
//! Files are taken one after another, so each has the machine to itself for its time.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use serde_json::{Map, Value, json};

use super::batch::{self, Batch};
use super::flags::seconds;
use super::{Passed, note, print, print_json};
use crate::extract::{Effort, Extractor, Selection, Serialized, extract};
use crate::report::{json, table};
use crate::source::{Error, Result};

#[derive(clap::Args)]
pub(super) struct Extract {
    /// E-graphs, plain or compressed with gzip, and folders to search for .json and .json.gz files; - is standard input
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// How the cheapest term is looked for
    #[arg(long, value_enum, default_value_t)]
    extractor: Extractor,
    /// The time for each file; `search` and `ilp` spend it all unless they prove a result optimal
    /// [default: steps in proportion to the graph for `search`, and 10 s more for `ilp`]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    time_limit: Option<Duration>,
    /// Print one JSON object, with the node chosen for each class
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    batch: Batch,
}

/// What came of one file.
struct Row {
    file: PathBuf,
    outcome: Result<Extracted>,
}

struct Extracted {
    nodes: usize,
    classes: usize,
    selection: Selection,
    time: Duration,
    /// Node ids by class id, if they are to be printed.
    choices: Map<String, Value>,
}

/// Stands in for a limit that the clock cannot hold.
const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

impl Extract {
    pub fn execute(self) -> Result<Passed> {
        match &self.paths[..] {
            [file] if !file.is_dir() && !self.batch.is_asked_for() => self.one(file),
            paths => self.many(self.batch.share(files(paths)?)),
        }
    }

    fn one(&self, file: &Path) -> Result<Passed> {
        let mut extracted: Extracted = self.extract(file)?;
        match self.json {
            true => print_json(Value::Object(extracted.take_json()))?,
            false => print(&as_table(&[Row { file: file.to_owned(), outcome: Ok(extracted) }]))?,
        }
        Ok(true)
    }

    fn many(&self, files: Vec<(PathBuf, Result<()>)>) -> Result<Passed> {
        let progress: ProgressBar = batch::progress(files.len());
        let mut rows: Vec<Row> = Vec::new();
        for (file, found) in files {
            progress.set_message(file.display().to_string());
            // A located error holds the text of its file, which is too much to keep for each of many.
            let outcome = found.and_then(|()| self.extract(&file)).map_err(|error| Error::input(error.brief()));
            let mut row: Row = Row { file, outcome };
            self.batch.stream(&progress, || vec![row.take_json()])?;
            rows.push(row);
            progress.inc(1);
        }
        progress.finish_and_clear();
        let (passed, summary) = (rows.iter().all(|row| row.outcome.is_ok()), summary(&rows));
        match self.json {
            true => print_json(json!({ "files": rows.iter_mut().map(Row::take_json).collect::<Vec<Value>>() }))?,
            false if self.batch.jsonl => note(&summary),
            false => print(&as_table(&rows)).map(|()| note(&summary))?,
        }
        Ok(passed)
    }

    fn extract(&self, file: &Path) -> Result<Extracted> {
        let egraph: Serialized = Serialized::read(file)?;
        let start: Instant = Instant::now();
        let deadline: Option<Instant> = self.time_limit.map(|limit| start + limit.min(CENTURY));
        let effort: Effort = Effort { deadline, spend_all: deadline.is_some(), ..Effort::default() };
        let selection: Selection =
            extract(&egraph.graph, self.extractor, &effort).map_err(|root| egraph.cycle(root))?;
        let time: Duration = start.elapsed();
        let choices = egraph.choices(&selection).filter(|_| self.json || self.batch.jsonl);
        let choices: Map<String, Value> = choices.map(|(class, node)| (class.to_owned(), json!(node))).collect();
        Ok(Extracted {
            nodes: egraph.graph.choices.len(),
            classes: egraph.graph.classes.len(),
            selection,
            time,
            choices,
        })
    }
}

/// The paths that are not folders and the e-graphs in those that are, each with what went wrong in finding it.
fn files(paths: &[PathBuf]) -> Result<Vec<(PathBuf, Result<()>)>> {
    let is_egraph = |path: &Path| {
        let name: Vec<u8> = path.as_os_str().as_encoded_bytes().to_ascii_lowercase();
        name.ends_with(b".json") || name.ends_with(b".json.gz")
    };
    let files: Vec<(PathBuf, Result<()>)> = batch::files(paths, is_egraph);
    if files.is_empty() { Err(Error::input("there is no .json or .json.gz file in these folders")) } else { Ok(files) }
}

impl Extracted {
    /// The choices move into the object.
    fn take_json(&mut self) -> Map<String, Value> {
        let fields: [(&str, Value); 7] = [
            ("nodes", json!(self.nodes)),
            ("classes", json!(self.classes)),
            ("dag_cost", json::number(self.selection.dag_cost)),
            ("tree_cost", json::number(self.selection.tree_cost)),
            ("optimal", json!(self.selection.optimal)),
            ("ms", json::ms(self.time)),
            ("choices", Value::Object(std::mem::take(&mut self.choices))),
        ];
        fields.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
    }
}

impl Row {
    fn take_json(&mut self) -> Value {
        let mut fields: Map<String, Value> = Map::from_iter([("file".to_owned(), json!(self.file.to_string_lossy()))]);
        match &mut self.outcome {
            Ok(extracted) => fields.extend(extracted.take_json()),
            Err(error) => _ = fields.insert("error".to_owned(), json!(error.brief())),
        }
        Value::Object(fields)
    }
}

fn as_table(rows: &[Row]) -> String {
    let cells = |row: &Row| {
        let rest: [String; 6] = match &row.outcome {
            Ok(Extracted { nodes, classes, selection, time, .. }) => [
                nodes.to_string(),
                classes.to_string(),
                cost(selection.dag_cost),
                cost(selection.tree_cost),
                table::duration(time.as_nanos() as f64),
                if selection.optimal { "optimal" } else { "" }.to_owned(),
            ],
            Err(error) => ["", "", "", "", "", &format!("error: {}", error.brief())].map(str::to_owned),
        };
        std::iter::once(row.file.display().to_string()).chain(rest).collect::<Vec<String>>()
    };
    let header = ["file", "nodes", "classes", "dag cost", "tree cost", "time", ""];
    table::render(&header, "lrrrrrl", &rows.iter().map(cells).collect::<Vec<_>>())
}

/// Nine significant digits: extractors often differ only in the later ones.
fn cost(value: f64) -> String {
    let rounded: f64 = format!("{value:.8e}").parse().unwrap_or(value);
    if rounded == 0.0 || (1e-4..1e9).contains(&rounded.abs()) { rounded.to_string() } else { format!("{rounded:e}") }
}

fn summary(rows: &[Row]) -> String {
    let done = || rows.iter().filter_map(|row| row.outcome.as_ref().ok());
    let optimal: usize = done().filter(|extracted| extracted.selection.optimal).count();
    format!("{} extracted, {optimal} proven optimal, {} failed", done().count(), rows.len() - done().count())
}
