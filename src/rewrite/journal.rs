//! What each rule did to one e-graph, kept only for someone who asks why a result came about.
//!
//! A step is part of a result's story if it made a chosen member, joined one to the class that uses it, or made
//! something that such a step matched. Each step is told once, however often its result is used.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::graph::{Graph, Query};
use super::matching::{self, Match};
use super::rules::Rule;
use crate::ir::text::Brief;
use crate::ir::{Dag, Id, Node, Op, Param};

/// How many characters of a term are shown.
const WIDTH: usize = 72;

/// One application of a rule.
#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub rule: String,
    pub before: String,
    pub after: String,
}

struct Event {
    step: Step,
    /// The members that the left side matched, its root first. An eager rule's root never entered the graph.
    matched: Vec<Node>,
    result: Id,
    /// The nodes that it added, and the eager steps on the way.
    nodes: Range<usize>,
    inner: Range<usize>,
    is_eager: bool,
}

/// The matches of one rule that went no further for one reason.
#[derive(Clone, Debug)]
pub(crate) struct Refusal {
    pub count: usize,
    pub example: String,
}

/// By rule, and by the condition that failed. Without a condition, the right side could not be made.
pub(crate) type Refusals = BTreeMap<(String, Option<String>), Refusal>;

/// How far a graph and its journal had come.
#[derive(Clone, Copy)]
pub(super) struct Mark {
    nodes: usize,
    events: usize,
}

#[derive(Default)]
pub(crate) struct Journal {
    params: Vec<Param>,
    events: Vec<Event>,
    /// The events of the latest phase.
    phase: Range<usize>,
    pub(super) refusals: Refusals,
}

impl Journal {
    pub(super) fn new(params: &[Param]) -> Journal {
        Journal { params: params.to_vec(), ..Journal::default() }
    }

    pub(super) fn mark(&self, graph: &Graph) -> Mark {
        Mark { nodes: graph.nodes().len(), events: self.events.len() }
    }

    pub(super) fn end_phase(&mut self) {
        self.phase = self.phase.end..self.events.len();
    }

    /// The term that `root` starts, through the members that a rule matched.
    fn spell(&self, graph: &Graph, root: Result<Id, &Node>, matched: &[Node]) -> String {
        let classes: Vec<Option<Id>> = matched.iter().map(|node| graph.lookup(node.clone())).collect();
        let node = |id: Id| {
            classes.iter().position(|&class| class == Some(graph.find(id))).map_or(graph.best(id), |at| &matched[at])
        };
        let brief: Brief = Brief { node: &node, index: &|id| graph.free(id).level(), params: &self.params };
        root.map_or_else(|node| brief.of_node(node, WIDTH), |id| brief.of(id, WIDTH))
    }

    /// A class, by its smallest member.
    pub fn term(&self, graph: &Graph, id: Id) -> String {
        self.spell(graph, Ok(id), &[])
    }

    /// Notes that `rule` took `root` to `result`, which it began to make at `start`.
    pub(super) fn applied(
        &mut self,
        graph: &Graph,
        rule: &Rule,
        matched: Vec<Node>,
        result: Id,
        start: Mark,
        is_eager: bool,
    ) {
        let (before, after) = (self.spell(graph, Err(&matched[0]), &matched[1..]), self.term(graph, result));
        let (nodes, inner) = (start.nodes..graph.nodes().len(), start.events..self.events.len());
        let step: Step = Step { rule: rule.name.clone(), before, after };
        self.events.push(Event { step, matched, result, nodes, inner, is_eager });
    }

    /// Notes a step that the importer made on a dag.
    pub(super) fn imported(&mut self, dag: &Dag, rule: &Rule, before: Id, after: Option<Id>) {
        let serial = |id: Id| if let Op::Index(serial) = dag[id].op { serial } else { 0 };
        let brief: Brief = Brief { node: &|id| &dag[id], index: &serial, params: &self.params };
        let step: Step = Step {
            rule: rule.name.clone(),
            before: brief.of(before, WIDTH),
            after: after.map_or("nothing".to_owned(), |after| brief.of(after, WIDTH)),
        };
        self.events.push(Event {
            step,
            matched: Vec::new(),
            result: Id::from(0),
            nodes: 0..0,
            inner: 0..0,
            is_eager: true,
        });
    }

    /// Forgets the steps that went into a result which was of no use.
    pub(super) fn rewind(&mut self, start: Mark) {
        self.events.truncate(start.events);
    }

    pub(super) fn refused(&mut self, graph: &Graph, rule: &Rule, condition: Option<usize>, root: &Node, found: &Match) {
        let key: (String, Option<String>) = (rule.name.clone(), condition.map(|k| rule.spelled[k].clone()));
        if !self.refusals.contains_key(&key) {
            let example: String = self.spell(graph, Err(root), &matching::members(graph, &rule.left, root, found)[1..]);
            self.refusals.insert(key.clone(), Refusal { count: 0, example });
        }
        self.refusals.entry(key).and_modify(|refusal| refusal.count += 1);
    }

    /// The members that a rule's steps in the latest phase put first in their results.
    pub fn results_of(&self, graph: &Graph, rule: &str) -> Vec<Node> {
        let events =
            self.events[self.phase.clone()].iter().filter(|event| event.step.rule == rule && !event.matched.is_empty());
        events.map(|event| canonical(graph, graph.id_to_node(event.result))).collect()
    }

    /// The steps of the latest phase that led to these members, in the order in which they were made.
    pub fn story(&self, graph: &Graph, chosen: &[(Id, Node)]) -> Vec<Step> {
        let mut origins: FxHashMap<Node, usize> = FxHashMap::default();
        for (at, node) in graph.nodes().iter().enumerate() {
            origins.entry(canonical(graph, node)).or_insert(at);
        }
        let origin = |node: &Node| origins.get(&canonical(graph, node)).copied();
        let mut makers: Vec<Option<usize>> = vec![None; graph.nodes().len()];
        let mut joins: FxHashMap<usize, Vec<(usize, usize)>> = FxHashMap::default();
        let mut is_inner: Vec<bool> = vec![false; self.events.len()];
        for (at, event) in self.events.iter().enumerate().filter(|(_, event)| !event.is_eager) {
            makers[event.nodes.clone()].fill(Some(at));
            is_inner[event.inner.clone()].fill(true);
            if let Some((a, b)) = origin(&event.matched[0]).map(|root| (root, usize::from(event.result))) {
                [(a, b), (b, a)].into_iter().for_each(|(from, to)| joins.entry(from).or_default().push((to, at)));
            }
        }
        let mut pending: Vec<usize> = Vec::new();
        let mut members: FxHashMap<Id, Vec<usize>> = FxHashMap::default();
        chosen.iter().for_each(|(class, node)| members.entry(graph.find(*class)).or_default().extend(origin(node)));
        for at in chosen.iter().filter_map(|(_, node)| origin(node)) {
            pending.extend(makers[at]);
            for &operand in &graph.nodes()[at].args {
                let targets: &[usize] = members.get(&graph.find(operand)).map_or(&[], Vec::as_slice);
                pending.extend(path(&joins, usize::from(operand), targets));
            }
        }
        // No chosen member uses a root, so its way starts at the first node of its class.
        for (&class, targets) in &members {
            let first: Option<usize> = graph[class].nodes.iter().filter_map(origin).min();
            let is_root: bool = !graph[class].parents().any(|parent| members.contains_key(&graph.find(parent)));
            pending.extend(first.filter(|_| is_root).map(|first| path(&joins, first, targets)).unwrap_or_default());
        }
        let mut told: BTreeSet<usize> =
            self.phase.clone().filter(|&at| self.events[at].is_eager && !is_inner[at]).collect();
        while let Some(at) = pending.pop() {
            if told.insert(at) {
                told.extend(self.events[at].inner.clone());
                pending.extend(self.events[at].matched.iter().filter_map(|node| makers[origin(node)?]));
            }
        }
        told.into_iter().filter(|at| self.phase.contains(at)).map(|at| self.events[at].step.clone()).collect()
    }
}

fn canonical(graph: &Graph, node: &Node) -> Node {
    node.with(node.args.iter().map(|&arg| graph.find(arg)))
}

/// The unions on a shortest way from one node to any of some others. There is none if congruence joined them.
fn path(joins: &FxHashMap<usize, Vec<(usize, usize)>>, from: usize, targets: &[usize]) -> Vec<usize> {
    let mut reached: FxHashMap<usize, Option<(usize, usize)>> = FxHashMap::from_iter([(from, None)]);
    let mut queue: VecDeque<usize> = VecDeque::from([from]);
    while let Some(at) = queue.pop_front().filter(|_| !targets.is_empty()) {
        if targets.contains(&at) {
            return std::iter::successors(reached[&at], |(earlier, _)| reached[earlier])
                .map(|(_, event)| event)
                .collect();
        }
        for &(next, event) in joins.get(&at).into_iter().flatten() {
            reached.entry(next).or_insert_with(|| {
                queue.push_back(next);
                Some((at, event))
            });
        }
    }
    Vec::new()
}
