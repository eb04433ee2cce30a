//! One phase of equality saturation.

use std::hash::BuildHasher;
use std::time::Instant;

use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::apply::Writer;
use super::graph::{Graph, Query};
use super::matching::{self, Flow, Match};
use super::rules::Rule;
use super::rules::pattern::Pattern;
use super::{Stop, conditions};
use crate::ir::typing::Known;
use crate::ir::{Const, Id, Node, Op, Type};

/// How many new matches a rule may have in the first iteration, beyond one for each node. It doubles with every
/// iteration in which the rule uses it up, so that a rule that explodes leaves room for the others.
const MATCH_ALLOWANCE: usize = 250;

/// How many forms the matcher may try for one rule in one iteration, beyond so many for each node.
const PATIENCE: [u64; 2] = [2_000_000, 200];

/// Two different constants that rules made equal.
pub(super) struct Conflict {
    pub values: (Const, Const),
    /// The positions of the rules to blame.
    pub rules: Vec<usize>,
}

pub(super) struct Saturation<'w, 'r> {
    writer: &'w mut Writer<'r>,
    rules: Vec<(usize, &'r Rule, usize)>,
    /// The hashes of the matches that were applied.
    applied: FxHashSet<u64>,
    /// The rule that made each class a constant.
    made_constant: FxHashMap<Id, usize>,
    /// The rules that made any union.
    fired: Vec<usize>,
    pub iterations: usize,
    /// The rule whose search ran out of patience in the latest iteration.
    too_slow: Option<usize>,
}

struct Found {
    class: Id,
    /// The member that matched, if there is a journal.
    root: Option<Node>,
    hash: u64,
    found: Match,
}

impl<'w, 'r> Saturation<'w, 'r> {
    pub fn new(writer: &'w mut Writer<'r>, rules: impl Iterator<Item = (usize, &'r Rule)>) -> Self {
        let allowance: usize = MATCH_ALLOWANCE + writer.size();
        Saturation {
            writer,
            rules: rules.map(|(position, rule)| (position, rule, allowance)).collect(),
            applied: FxHashSet::default(),
            made_constant: FxHashMap::default(),
            fired: Vec::new(),
            iterations: 0,
            too_slow: None,
        }
    }

    pub fn changed(&self) -> bool {
        !self.fired.is_empty()
    }

    pub fn run(&mut self, iteration_limit: usize) -> Result<Stop, Conflict> {
        loop {
            self.writer.check_clock();
            if let Some(stop) = self.writer.stopped.or((self.iterations >= iteration_limit).then_some(Stop::Iterations))
            {
                return Ok(stop);
            }
            self.iterations += 1;
            let (matches, mut busy) = self.search();
            // A limit is laid at the door of the rule that was adding most.
            let mut most: usize = 0;
            for (at, found) in matches.into_iter().enumerate() {
                let size: usize = self.writer.size();
                let has_changed: bool = self.apply(at, found)?;
                busy |= has_changed;
                if has_changed && self.writer.size() - size >= most {
                    (most, self.writer.culprit) = (self.writer.size() - size, Some(self.rules[at].0));
                }
            }
            self.writer.culprit = self.too_slow.or(self.writer.culprit);
            self.writer.rebuild();
            if let Some(values) = self.writer.graph.analysis.conflict {
                return Err(Conflict { values, rules: self.fired.clone() });
            }
            if !busy && self.writer.stopped.is_none() {
                // A search that was cut short would be cut short again.
                return Ok(if self.too_slow.is_some() { Stop::Iterations } else { Stop::Saturated });
            }
        }
    }

    /// The new matches of each rule, and whether any rule has more than it was allowed.
    fn search(&mut self) -> (Vec<Vec<Found>>, bool) {
        let graph: &Graph = &self.writer.graph;
        let mut by_op: std::collections::BTreeMap<Op, Vec<(Id, usize)>> = std::collections::BTreeMap::new();
        for class in graph.classes() {
            for (at, node) in class.nodes.iter().enumerate().filter(|(_, node)| !node.args.is_empty()) {
                by_op.entry(node.op).or_default().push((class.id, at));
            }
        }
        let (mut all, mut held_back) = (Vec::new(), false);
        self.too_slow = None;
        for (position, rule, allowance) in &mut self.rules {
            let mut matches: Vec<Found> = Vec::new();
            let admitted = |op: Op| matches!(rule.left, Pattern::Form(head, _) if matching::admits(head, op));
            let mut candidates = by_op.iter().filter(|(op, _)| admitted(**op)).flat_map(|(_, nodes)| nodes).peekable();
            // Until the first union, the eager rules have seen every node as it now is.
            if candidates.peek().is_some()
                && (self.writer.has_unions || !rule.is_eager())
                && self.writer.stopped.is_none()
            {
                let (start, mut tried) = (Instant::now(), 0usize);
                graph.analysis.patience.set(Some(PATIENCE[0] + PATIENCE[1] * graph.nodes().len() as u64));
                let flow: Flow = candidates.try_for_each(|&(class, at)| {
                    matching::search(graph, &rule.left, rule.variables.len(), &graph[class].nodes[at], &mut |found| {
                        tried += 1;
                        rule.root.into_iter().for_each(|root| found.bound[root] = matching::Bound::Class(class));
                        if tried.is_multiple_of(1024)
                            && self.writer.deadline.is_some_and(|deadline| Instant::now() >= deadline)
                        {
                            return Flow::Break(());
                        }
                        let hash = |found: &Match| FxBuildHasher.hash_one((*position, class, &found.bound));
                        // Conditions can be slow to test, and most matches of a late iteration are old.
                        if self.writer.journal.is_none() && self.applied.contains(&hash(found)) {
                            return Flow::Continue(());
                        }
                        let node: &Node = &graph[class].nodes[at];
                        if let Some(failed) = conditions::failing(graph, &rule.conditions, found) {
                            self.writer
                                .journal
                                .iter_mut()
                                .for_each(|it| it.refused(graph, rule, Some(failed), node, found));
                            return Flow::Continue(());
                        }
                        let hash: u64 = hash(found);
                        if !self.applied.contains(&hash) {
                            let root: Option<Node> = self.writer.journal.is_some().then(|| node.clone());
                            matches.push(Found { class, root, hash, found: found.clone() });
                        }
                        if matches.len() < *allowance { Flow::Continue(()) } else { Flow::Break(()) }
                    })
                });
                let is_late: bool = self.writer.deadline.is_some_and(|deadline| Instant::now() >= deadline);
                if graph.analysis.patience.take() == Some(0) || is_late {
                    self.too_slow = Some(*position);
                    self.writer.stopped = is_late.then_some(Stop::Time);
                } else if flow.is_break() {
                    (*allowance, held_back) = (allowance.saturating_mul(2), true);
                }
                self.writer.profile.record(*position, matches.len(), 0, 0, start);
            }
            all.push(matches);
        }
        (all, held_back)
    }

    /// Applies the matches of one rule, and says whether anything changed.
    fn apply(&mut self, at: usize, matches: Vec<Found>) -> Result<bool, Conflict> {
        if matches.is_empty() {
            return Ok(false);
        }
        let (position, rule, _) = self.rules[at];
        let (start, size, mut unions) = (Instant::now(), self.writer.size(), 0);
        for (done, Found { class, root, hash, found }) in matches.into_iter().enumerate() {
            if done % 256 == 255 {
                self.writer.check_clock();
            }
            if self.writer.stopped.is_some() {
                break;
            }
            let (ty, free) = (self.writer.graph.ty(class), self.writer.graph.free(class));
            let mark = self.writer.journal.as_ref().map(|journal| journal.mark(&self.writer.graph));
            let result: Option<Id> = self.writer.replacement(rule, &found, ty, free);
            if let (Some(journal), Some((root, mark))) = (&mut self.writer.journal, root.zip(mark)) {
                let graph: &Graph = &self.writer.graph;
                match result {
                    Some(result) if graph.find(result) == graph.find(class) => journal.rewind(mark),
                    Some(result) => journal.applied(
                        graph,
                        rule,
                        matching::members(graph, &rule.left, &root, &found),
                        result,
                        mark,
                        false,
                    ),
                    None => {
                        journal.rewind(mark);
                        journal.refused(graph, rule, None, &root, &found);
                    }
                }
            }
            if let Some(result) = result {
                self.applied.insert(hash);
                unions += usize::from(self.unite(class, result, position)?);
            }
        }
        if unions > 0 && !self.fired.contains(&position) {
            self.fired.push(position);
        }
        let added: usize = self.writer.size() - size;
        self.writer.profile.record(position, 0, unions, added, start);
        Ok(unions > 0)
    }

    fn unite(&mut self, class: Id, result: Id, position: usize) -> Result<bool, Conflict> {
        let graph: &mut Graph = &mut self.writer.graph;
        // A loop must keep its index, even if it takes only one value.
        let loses_index = |index: Id, other: Id| graph.range(index).is_some() && !graph.mentions(other, index);
        // A position may be in range only where its loop runs. It loses its index as it is next copied, with a check.
        let is_position: bool = graph.ty(class) == Type::INDEX && graph[class].data.index_like;
        let frees_read: bool = is_position && graph.free(result).levels != graph.free(class).levels;
        if loses_index(class, result) || loses_index(result, class) || frees_read {
            return Ok(false);
        }
        match (graph.constant(class), graph.constant(result)) {
            (Some(a), Some(b)) if is_rounding(a, b) => return Ok(false),
            (Some(a), Some(b)) => {
                let rules: Vec<usize> = self.made_constant.get(&class).copied().into_iter().chain([position]).collect();
                return Err(Conflict { values: (a, b), rules });
            }
            (None, Some(_)) => drop(self.made_constant.insert(class, position)),
            _ => {}
        }
        let is_new: bool = graph.union(class, result);
        self.writer.has_unions |= is_new;
        Ok(is_new)
    }
}

/// Whether two constants are as close as the algebra of real numbers leaves two roundings of one value.
fn is_rounding(a: Const, b: Const) -> bool {
    let tolerance: f64 = if a.ty.bytes() == 4 { 1e-5 } else { 1e-12 };
    a.same(b) || (a.ty.is_float() && (a.as_f64() - b.as_f64()).abs() <= tolerance * a.as_f64().abs())
}
