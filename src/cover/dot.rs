//! The e-graph as a Graphviz picture: a box for each class, in which the members of the cover are filled.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;

use rustc_hash::FxHashSet;

use super::label::Labels;
use crate::extract::Selection;
use crate::ir::typing::Known;
use crate::ir::{Function, Id, Node, Op, text};
use crate::rewrite::graph::Query;

/// A graph of at most this many nodes is drawn whole.
const WHOLE_LIMIT: usize = 80;
/// Of a larger one, this many classes of the cover are drawn, from the results down.
const CLASS_LIMIT: usize = 150;
/// The most alternatives beside the cover: in one class, and in all.
const ALTERNATIVE_LIMITS: [usize; 2] = [2, 60];

/// A string in dot's quotes.
fn quoted(text: &str) -> String {
    let escaped: String = text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;").replace('\n', "\\n");
    format!("\"{}\"", escaped.replace(char::is_control, " "))
}

/// The operands that are drawn. An index is told by its name, and has no arrow to the loop around it or to a step of 1.
fn drawn(labels: &Labels, node: &Node) -> Vec<Id> {
    let args: &[Id] = match node.op {
        Op::Iota if labels.graph.int(node.args[3]) == Some(1) => &node.args[1..3],
        Op::Iota => &node.args[1..],
        _ => &node.args,
    };
    args.iter().map(|&arg| labels.graph.find(arg)).collect()
}

impl Labels<'_> {
    /// One cluster, whose ids start with `prefix`.
    pub fn dot(&self, function: &Function, selection: &Selection, prefix: &str, title: &str) -> String {
        let graph = self.graph;
        let mut chosen: BTreeMap<(Id, Node), Vec<&str>> = BTreeMap::new();
        for (class, member, production) in self.members(selection) {
            let names: &mut Vec<&str> = chosen.entry((class, member)).or_default();
            names.extend(production.filter(|name| !names.contains(name)));
        }
        let roots: Vec<Id> = self.choices.roots.iter().map(|&root| self.wants[root as usize].class).collect();
        let shown: Vec<(Id, Vec<&Node>)> =
            self.shown(&roots, &|class, node| chosen.contains_key(&(class, node.clone())));
        let classes: FxHashSet<Id> = shown.iter().map(|(class, _)| *class).collect();
        let count: usize = shown.iter().map(|(_, nodes)| nodes.len()).sum();
        let label: String = format!("{title}: {count} of {} nodes", graph.total_number_of_nodes());
        let (mut out, mut edges) =
            (format!("  subgraph cluster_{prefix} {{\n    label={}; color=white;\n", quoted(&label)), String::new());
        for (class, nodes) in &shown {
            let hidden: usize = graph[*class].nodes.len().saturating_sub(nodes.len());
            let about: String =
                format!("{}{}", graph.ty(*class), if hidden > 0 { format!(" +{hidden}") } else { String::new() });
            _ = writeln!(
                out,
                "    subgraph cluster_{prefix}c{class} {{ label={}; style=dashed; color=gray60; fontsize=9;",
                quoted(&about)
            );
            for (k, &node) in nodes.iter().enumerate() {
                let (name, productions) = (format!("{prefix}c{class}n{k}"), chosen.get(&(*class, node.clone())));
                let mut words: String = match node.op {
                    Op::Iota => format!("i{}", graph.free(*class).level()),
                    op => text::operator(op, &function.params),
                };
                let operands: Vec<Id> = drawn(self, node);
                words += if operands.iter().all(|operand| classes.contains(operand)) { "" } else { " ..." };
                words.extend(productions.into_iter().flatten().map(|production| format!("\n[{production}]")));
                let (style, line) = match productions {
                    Some(_) => ("style=\"rounded,filled\", fillcolor=gold", "penwidth=1.5"),
                    None => ("color=gray50, fontcolor=gray30", "color=gray70"),
                };
                _ = writeln!(out, "      {name} [label={}, {style}];", quoted(&words));
                for operand in operands.iter().filter(|operand| classes.contains(operand)) {
                    let head: String =
                        if operand == class { String::new() } else { format!("lhead=cluster_{prefix}c{operand}, ") };
                    _ = writeln!(edges, "    {name} -> {prefix}c{operand}n0 [{head}{line}];");
                }
            }
            out += "    }\n";
        }
        for (k, (output, root)) in
            function.outputs.iter().zip(roots).enumerate().filter(|(_, (_, root))| classes.contains(root))
        {
            _ = writeln!(out, "    {prefix}r{k} [label={}, shape=plaintext];", quoted(&output.name));
            _ = writeln!(edges, "    {prefix}r{k} -> {prefix}c{root}n0 [lhead=cluster_{prefix}c{root}];");
        }
        out + &edges + "  }\n"
    }

    /// The classes to draw, nearest to the roots first, each with its chosen members before its alternatives.
    fn shown(&self, roots: &[Id], is_chosen: &dyn Fn(Id, &Node) -> bool) -> Vec<(Id, Vec<&Node>)> {
        let graph = self.graph;
        let is_whole: bool = graph.total_number_of_nodes() <= WHOLE_LIMIT;
        let (mut seen, mut queue) = (FxHashSet::default(), VecDeque::from(roots.to_vec()));
        let mut shown: Vec<(Id, Vec<&Node>)> = Vec::new();
        while let Some(class) = queue.pop_front().filter(|_| shown.len() < CLASS_LIMIT) {
            if seen.insert(class) {
                let mut nodes: Vec<&Node> =
                    graph[class].nodes.iter().filter(|node| is_whole || is_chosen(class, node)).collect();
                nodes.sort_by_key(|node| !is_chosen(class, node));
                nodes.extend(nodes.is_empty().then(|| graph.best(class)));
                queue.extend(nodes.iter().flat_map(|node| drawn(self, node)));
                shown.push((class, nodes));
            }
        }
        let [each, mut left] = ALTERNATIVE_LIMITS;
        for (class, nodes) in shown.iter_mut().filter(|_| !is_whole) {
            let mut others: Vec<&Node> = graph[*class].nodes.iter().filter(|node| !nodes.contains(node)).collect();
            others.sort_by_key(|node| drawn(self, node).iter().filter(|operand| !seen.contains(operand)).count());
            others.truncate(each.min(left));
            left -= others.len();
            nodes.extend(others);
        }
        shown
    }
}
