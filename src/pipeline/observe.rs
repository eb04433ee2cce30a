//! Shows the choices behind a kernel by compiling it again, so that a compilation that nobody watches keeps nothing.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use egraph_serialize::EGraph;
use serde_json::{Value, json};

use super::{Compiler, Program};
use crate::cover::Labels;
use crate::extract::Selection;
use crate::ir::Function;
use crate::report::Report;
use crate::rewrite::Rewriter;
use crate::source::Result;

/// One cover of one of the program's functions. Each is covered as written, and after each phase that adds to it.
pub(super) struct Covered<'a> {
    /// The function's place in the program, where the entry is 0.
    pub position: usize,
    /// The function as written.
    pub function: &'a Function,
    /// `None` before the first phase.
    pub phase: Option<&'a str>,
    /// The position of that phase among the report's.
    pub serial: Option<usize>,
    pub rewriter: &'a Rewriter<'a>,
    pub labels: &'a Labels<'a>,
    pub selection: &'a Selection,
}

impl Covered<'_> {
    fn title(&self) -> String {
        let stage: String = self.phase.map_or("as written".to_owned(), |phase| format!("after phase {phase}"));
        format!("{} {stage}", self.function.name)
    }
}

pub(super) type Observer<'a> = &'a (dyn Fn(&Covered) + Sync);

/// An observer, and the function that is being optimized.
pub(super) struct Watch<'a> {
    observer: Observer<'a>,
    position: usize,
    function: &'a Function,
    /// How many phases ran for the functions before it.
    earlier: usize,
}

impl<'a> Watch<'a> {
    pub fn new(observer: Observer<'a>, position: usize, function: &'a Function, report: &Report) -> Watch<'a> {
        Watch { observer, position, function, earlier: report.phases.len() }
    }

    pub fn show(&self, report: &Report, rewriter: &Rewriter, labels: &Labels, selection: &Selection) {
        let phase: Option<&str> = report.phases[self.earlier..].last().map(|phase| phase.name.as_str());
        let serial: Option<usize> = phase.map(|_| report.phases.len() - 1);
        (self.observer)(&Covered {
            position: self.position,
            function: self.function,
            phase,
            serial,
            rewriter,
            labels,
            selection,
        });
    }
}

impl Compiler {
    /// What `read` makes of the last cover of each function.
    pub(super) fn last_covers<T: Send>(
        &self,
        program: &Program,
        read: impl Fn(&Covered) -> T + Sync,
    ) -> Result<Vec<T>> {
        let last: Mutex<BTreeMap<usize, T>> = Mutex::default();
        let observer = |covered: &Covered| {
            last.lock().unwrap_or_else(PoisonError::into_inner).insert(covered.position, read(covered));
        };
        self.compile_observed(program, &|_| false, Some(&observer))?;
        Ok(last.into_inner().unwrap_or_else(PoisonError::into_inner).into_values().collect())
    }

    /// `--emit dot`.
    pub(super) fn picture(&self, program: &Program) -> Result<String> {
        let draw = |it: &Covered| it.labels.dot(it.function, it.selection, &format!("f{}", it.position), &it.title());
        let start: &str = "digraph saturate {\n  compound=true; labelloc=t; nodesep=0.2; ranksep=0.35; fontname=Helvetica;\n  \
            node [shape=box, style=rounded, fontname=Helvetica, fontsize=11, height=0.3]; edge [arrowsize=0.6];\n";
        Ok(format!("{start}{}}}\n", self.last_covers(program, draw)?.concat()))
    }

    /// `--emit egraph`. The functions lie side by side, so the cost of the whole is the program's.
    pub(super) fn egraph(&self, program: &Program) -> Result<String> {
        let export = |covered: &Covered| {
            let Covered { position, function, labels, selection, .. } = *covered;
            let prefix: String = if position == 0 { String::new() } else { format!("f{position}-") };
            (labels.export(function, selection, &prefix), covered.title())
        };
        let (graphs, stages): (Vec<EGraph>, Vec<String>) = self.last_covers(program, export)?.into_iter().unzip();
        let mut whole: EGraph = EGraph::default();
        for graph in graphs {
            whole.nodes.extend(graph.nodes);
            whole.root_eclasses.extend(graph.root_eclasses);
            whole.class_data.extend(graph.class_data);
        }
        let mut document: Value = json!(whole);
        // The crate keeps a class's data in a hash map, whose order differs from run to run.
        let classes = document["class_data"].as_object_mut().into_iter().flat_map(|all| all.values_mut());
        classes.for_each(Value::sort_all_objects);
        document["comment"] = json!(stages.join("; "));
        Ok(format!("{document:#}\n"))
    }
}
