//! `saturate extract`: runs an extractor on e-graphs that any project has written.
//!
//! Files are taken one after another, so each has the machine to itself for its time.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Map, Value, json};
use walkdir::{DirEntry, WalkDir};

use super::flags::seconds;
use super::{Passed, note, print, print_json};
use crate::extract::{Effort, Extractor, Selection, Serialized, extract};
use crate::report::{json, table};
use crate::source::{Error, Result};

#[derive(clap::Args)]
pub(super) struct Extract {
    /// E-graphs, plain or compressed with gzip, and folders to search for .json and .json.gz files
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
            [file] if !file.is_dir() => self.one(file),
            paths => self.many(files(paths)?),
        }
    }

    fn one(&self, file: &Path) -> Result<Passed> {
        let extracted: Extracted = self.extract(file)?;
        match self.json {
            true => print_json(Value::Object(extracted.into_json()))?,
            false => print(&as_table(&[Row { file: file.to_owned(), outcome: Ok(extracted) }]))?,
        }
        Ok(true)
    }

    fn many(&self, files: Vec<(PathBuf, Result<()>)>) -> Result<Passed> {
        let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {wide_msg}").expect("the template is valid");
        let progress: ProgressBar = ProgressBar::new(files.len() as u64).with_style(style);
        let mut rows: Vec<Row> = Vec::new();
        for (file, found) in files {
            progress.set_message(file.display().to_string());
            // A located error holds the text of its file, which is too much to keep for each of many.
            let outcome = found.and_then(|()| self.extract(&file)).map_err(|error| Error::input(error.brief()));
            rows.push(Row { file, outcome });
            progress.inc(1);
        }
        progress.finish_and_clear();
        let (passed, summary) = (rows.iter().all(|row| row.outcome.is_ok()), summary(&rows));
        match self.json {
            true => print_json(json!({ "files": rows.into_iter().map(Row::into_json).collect::<Vec<Value>>() }))?,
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
        let choices = egraph.choices(&selection).filter(|_| self.json);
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
    let is_visible = |entry: &DirEntry| entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b".");
    let is_egraph = |entry: &DirEntry| {
        let name: Vec<u8> = entry.file_name().as_encoded_bytes().to_ascii_lowercase();
        entry.file_type().is_file() && (name.ends_with(b".json") || name.ends_with(b".json.gz"))
    };
    let mut files: Vec<(PathBuf, Result<()>)> = Vec::new();
    for path in paths {
        if !path.is_dir() {
            files.push((path.clone(), Ok(())));
            continue;
        }
        for found in WalkDir::new(path).follow_links(true).sort_by_file_name().into_iter().filter_entry(is_visible) {
            match found {
                Ok(entry) => files.extend(is_egraph(&entry).then(|| (entry.into_path(), Ok(())))),
                Err(cause) => {
                    files.push((cause.path().unwrap_or(path).to_owned(), Err(Error::input(cause.to_string()))))
                }
            }
        }
    }
    if files.is_empty() { Err(Error::input("there is no .json or .json.gz file in these folders")) } else { Ok(files) }
}

impl Extracted {
    fn into_json(self) -> Map<String, Value> {
        let fields: [(&str, Value); 7] = [
            ("nodes", json!(self.nodes)),
            ("classes", json!(self.classes)),
            ("dag_cost", json::number(self.selection.dag_cost)),
            ("tree_cost", json::number(self.selection.tree_cost)),
            ("optimal", json!(self.selection.optimal)),
            ("ms", json::ms(self.time)),
            ("choices", Value::Object(self.choices)),
        ];
        fields.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
    }
}

impl Row {
    fn into_json(self) -> Value {
        let mut fields: Map<String, Value> = Map::from_iter([("file".to_owned(), json!(self.file.to_string_lossy()))]);
        match self.outcome {
            Ok(extracted) => fields.extend(extracted.into_json()),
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
