//! Choice graphs from files in the JSON format of the `egraph-serialize` crate.
//!
//! A node's children are nodes that stand for their classes, the roots are classes, and a missing cost is 1. Keys that
//! extraction has no use for may hold anything.

use std::path::Path;

use egraph_serialize::{ClassId, Node, NodeId};
use indexmap::{IndexMap, IndexSet};
use serde_json::Value;
use serde_json::value::RawValue;

use super::{Choice, ChoiceGraph, Selection, Uncovered};
use crate::source::input::{self, DATA_LIMIT};
use crate::source::{Error, Result, Source, Span};

/// The key, in a class's data, that is `"true"` for one of [`ChoiceGraph::stores`].
pub(crate) const STORE_KEY: &str = "store";
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// The crate's own `EGraph` refuses class data that is not text.
#[derive(serde::Deserialize)]
#[serde(expecting = "an object with `nodes` and `root_eclasses`")]
struct File {
    nodes: IndexMap<NodeId, Node>,
    #[serde(default)]
    root_eclasses: Vec<ClassId>,
    #[serde(default)]
    class_data: Value,
}

/// A choice graph, and the names that its file has for classes and choices.
pub(crate) struct Serialized {
    pub graph: ChoiceGraph,
    classes: IndexSet<ClassId>,
    nodes: Vec<NodeId>,
    source: Source,
}

/// A step down into a JSON value.
enum Key<'a> {
    Name(&'a str),
    Place(usize),
}

impl Serialized {
    /// Reads a file, which may be compressed with gzip whatever its name is.
    pub fn read(path: &Path) -> Result<Serialized> {
        let (name, mut bytes): (String, Vec<u8>) = input::read(path, DATA_LIMIT)?;
        if bytes.starts_with(&GZIP_MAGIC) {
            bytes = input::read_all("decompress", &name, flate2::read::MultiGzDecoder::new(&bytes[..]), DATA_LIMIT)?;
        }
        Serialized::parse(Source::decode(name, &bytes)?)
    }

    fn parse(source: Source) -> Result<Serialized> {
        let file: File = serde_json::from_str(source.text()).map_err(|cause| malformed(&source, &cause))?;
        let mut classes: IndexSet<ClassId> = IndexSet::new();
        let owners: Vec<u32> =
            file.nodes.values().map(|node| classes.insert_full(node.eclass.clone()).0 as u32).collect();
        let mut graph: ChoiceGraph = ChoiceGraph { classes: vec![Vec::new(); classes.len()], ..ChoiceGraph::default() };
        for ((name, node), &class) in file.nodes.iter().zip(&owners) {
            let need = |(place, child): (usize, &NodeId)| {
                let missing = || missing_child(&source, name, place, child, &classes);
                file.nodes.get_index_of(child).map(|at| owners[at]).ok_or_else(missing)
            };
            let needs = node.children.iter().enumerate().map(need).collect::<Result<_>>()?;
            graph.classes[class as usize].push(graph.choices.len() as u32);
            graph.choices.push(Choice { class, cost: node.cost.into_inner(), needs });
        }
        if file.root_eclasses.is_empty() {
            let error: Error =
                source.error(locate(&source, &[Key::Name("root_eclasses")]), "this e-graph has no roots");
            return Err(error.help("list the classes to extract in `root_eclasses`"));
        }
        for (place, root) in file.root_eclasses.iter().enumerate() {
            let class: usize = classes.get_index_of(root).ok_or_else(|| missing_root(&source, &file, place))?;
            graph.roots.push(class as u32);
        }
        let is_store = |&class: &u32| file.class_data[classes[class as usize].as_ref()][STORE_KEY] == "true";
        graph.stores = (0..classes.len() as u32).filter(is_store).collect();
        Ok(Serialized { graph, classes, nodes: file.nodes.into_keys().collect(), source })
    }

    /// Each live class with its node.
    pub fn choices(&self, selection: &Selection) -> impl Iterator<Item = (&str, &str)> {
        let chosen = self.classes.iter().zip(&selection.chosen);
        chosen.filter_map(|(class, choice)| Some((class.as_ref(), self.nodes[(*choice)? as usize].as_ref())))
    }

    /// Every class here has a node, so only a cycle can keep a root from being covered.
    pub fn cycle(&self, Uncovered { class }: Uncovered) -> Error {
        let place: usize = self.graph.roots.iter().position(|&root| root == class).unwrap_or(0);
        let name: &ClassId = &self.classes[class as usize];
        let message: String = format!("the root `{name}` has no finite term: each of its nodes leads into a cycle");
        self.source.error(locate_root(&self.source, place), message)
    }
}

fn malformed(source: &Source, cause: &serde_json::Error) -> Error {
    let lines = source.text().split_inclusive('\n').take(cause.line().saturating_sub(1));
    let at: usize = (lines.map(str::len).sum::<usize>() + cause.column()).saturating_sub(1);
    let full: String = cause.to_string();
    let plain: &str = full.rsplit_once(" at line ").map_or(&full, |(plain, _)| plain);
    let message: String = match cause.classify() {
        serde_json::error::Category::Eof => "broken JSON: the file ends too soon".to_owned(),
        serde_json::error::Category::Data => format!("not an e-graph: {plain}"),
        _ => format!("broken JSON: {plain}"),
    };
    source.error(Span::new(at, at + 1), message)
}

fn missing_child(source: &Source, node: &NodeId, place: usize, child: &NodeId, classes: &IndexSet<ClassId>) -> Error {
    let path: [Key; 4] = [Key::Name("nodes"), Key::Name(node.as_ref()), Key::Name("children"), Key::Place(place)];
    let error: Error = source.error(locate(source, &path), format!("the child `{child}` of `{node}` is not a node"));
    match classes.contains(&ClassId::from(child.as_ref())) {
        true => error.help(format!("`{child}` is a class; name any one of its nodes")),
        false => error,
    }
}

fn missing_root(source: &Source, file: &File, place: usize) -> Error {
    let root: &ClassId = &file.root_eclasses[place];
    let error: Error =
        source.error(locate_root(source, place), format!("the root `{root}` is not the class of any node"));
    match file.nodes.get(&NodeId::from(root.as_ref())) {
        Some(node) => error.help(format!("`{root}` is a node; its class is `{}`", node.eclass)),
        None => error,
    }
}

fn locate_root(source: &Source, place: usize) -> Span {
    locate(source, &[Key::Name("root_eclasses"), Key::Place(place)])
}

/// Where the value at `path` is, or else the last one on the way to it.
fn locate(source: &Source, path: &[Key]) -> Span {
    let mut value: &str = source.text().trim_start();
    for key in path {
        let inner: Option<&RawValue> = match *key {
            Key::Name(name) => {
                serde_json::from_str(value).ok().and_then(|all: IndexMap<String, &RawValue>| all.get(name).copied())
            }
            Key::Place(place) => {
                serde_json::from_str(value).ok().and_then(|all: Vec<&RawValue>| all.get(place).copied())
            }
        };
        let Some(inner) = inner else { break };
        value = inner.get();
    }
    let start: usize = value.as_ptr().addr() - source.text().as_ptr().addr();
    Span::new(start, start + value.len())
}
