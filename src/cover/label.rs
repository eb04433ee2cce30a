//! Labelling: every way in which the grammar derives the program from the e-graph, as an AND/OR graph.
//!
//! An OR-node is a class, a nonterminal and a loop. A value belongs to the innermost loop that it depends on, so it is
//! shared and hoisted; a `fill`, `writes` or `step` belongs to the loop that asks for it, since it acts there.

use std::time::Instant;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::estimate::Estimator;
use super::model::production::{Nonterminal, Production, goal};
use super::price::Place;
use super::{Action, Goal, Model, Target};
use crate::extract::{Choice, ChoiceGraph};
use crate::ir::typing::Known;
use crate::ir::{Extent, Id, Node, Op, Site};
use crate::rewrite::Stop;
use crate::rewrite::graph::{Graph, Query, fails};
use crate::rewrite::matching::{self, Bound, Flow, Match};
use crate::rewrite::rules::pattern::Pattern;

/// How many derivations there may be, beyond a few for each node.
const DERIVATION_LIMIT: usize = 100_000;
/// How many times that many end the labelling of a graph that rules have grown.
const OVERRUN_FACTOR: usize = 4;
/// The clock is read once in so many wants. Covers of fewer are thus never cut short.
const CLOCK_INTERVAL: usize = 1024;
/// The number of arrays times how many of them one loop may fuse in a row.
const FUSION_BUDGET: usize = 1_000;

/// The nonterminal `reg`.
pub(super) const REG: Nonterminal = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Want {
    pub class: Id,
    pub nonterminal: Nonterminal,
    /// The loop that it belongs to. Loop 0 is the function's body.
    pub home: usize,
    /// The update that it acts for, if several have the same elements. Each then pays for making them.
    pub writer: Option<Id>,
}

/// One choice: a production that matched, or a leaf.
pub(super) struct Derivation {
    pub production: Option<usize>,
    pub action: Action,
    /// What the pattern's forms and literals matched.
    pub forms: SmallVec<[(Op, Site); 3]>,
    /// The wants of the pattern's leaves.
    pub leaves: SmallVec<[u32; 4]>,
    /// The wants of a loop's bounds, or of the extents that an allocation needs.
    pub extras: SmallVec<[u32; 2]>,
    pub opens: Option<usize>,
    /// The share of the first arm, for a branch.
    pub share: Option<f64>,
    /// The production's price for one run.
    pub unit: f64,
    /// What it adds to the program's cost.
    pub price: f64,
}

/// One loop of one derivation.
pub(super) struct Instance {
    pub parent: usize,
    pub depth: usize,
    pub index: Option<Id>,
    pub op: Op,
    pub trips: f64,
    /// Whether its iterations can share a vector.
    pub parallel: bool,
    /// A loop that never runs: it only spells the strides of a view.
    pub phantom: bool,
    /// The want that it derives.
    pub owner: u32,
    pub runs: f64,
}

/// How far labelling goes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Reach {
    /// To the end, since there is no other cover to fall back on.
    Whole,
    /// Until there are too many derivations, or until the deadline if there is one. Wants are taken breadth first, and
    /// those that are left have no choice, so the result may cover the roots or not.
    Bounded(Option<Instant>),
}

pub(crate) struct Labels<'a> {
    pub(super) graph: &'a Graph,
    pub(super) model: &'a Model,
    pub(super) target: &'a Target,
    pub(super) estimator: Estimator<'a>,
    pub choices: ChoiceGraph,
    /// The limit that cut the labelling short, if one did.
    pub stop: Option<Stop>,
    pub(super) wants: Vec<Want>,
    pub(super) derivations: Vec<Derivation>,
    pub(super) instances: Vec<Instance>,
    /// The share of its loop's iterations in which each want is needed.
    pub(super) weights: Vec<f64>,
    /// Whether any price asked for a phase that is still to come.
    pub(super) looked_ahead: bool,
    /// How many arrays are fused on the first way to each want, and how many may be.
    fusions: Vec<u32>,
    fusion_limit: u32,
    /// How many updates write each class.
    writers: FxHashMap<Id, u32>,
    numbers: FxHashMap<Want, u32>,
    candidates: FxHashMap<(Nonterminal, Option<Op>), std::rc::Rc<[usize]>>,
}

impl<'a> Labels<'a> {
    /// Labels all that `roots` can use. Each is wanted as `goal`.
    pub fn new(
        graph: &'a Graph,
        roots: &[Id],
        root_goal: Goal,
        model: &'a Model,
        target: &'a Target,
        reach: Reach,
    ) -> Labels<'a> {
        let body: Instance = Instance {
            parent: 0,
            depth: 0,
            index: None,
            op: Op::Top,
            trips: 1.0,
            parallel: false,
            phantom: false,
            owner: 0,
            runs: 1.0,
        };
        let arrays: usize = graph.classes().filter(|class| class.data.best.op == Op::Build).count();
        let mut writers: FxHashMap<Id, u32> = FxHashMap::default();
        for node in graph.classes().flat_map(|class| &class.nodes).filter(|node| node.op == Op::Update) {
            *writers.entry(graph.find(node.args[1])).or_default() += 1;
        }
        let mut labels: Labels = Labels {
            graph,
            model,
            target,
            estimator: Estimator::new(graph, &target.estimates),
            choices: ChoiceGraph::default(),
            stop: None,
            wants: Vec::new(),
            derivations: Vec::new(),
            instances: vec![body],
            weights: Vec::new(),
            looked_ahead: false,
            fusions: Vec::new(),
            fusion_limit: (FUSION_BUDGET / arrays.max(1)).max(2) as u32,
            writers,
            numbers: FxHashMap::default(),
            candidates: FxHashMap::default(),
        };
        let nonterminal: Nonterminal = (0..).find(|&nonterminal| goal(nonterminal) == root_goal).unwrap_or(REG);
        labels.choices.roots =
            roots.iter().map(|&root| labels.want(root, nonterminal, 0).expect("a root has no free index")).collect();
        let mut next: usize = 0;
        while next < labels.wants.len() && labels.stop.is_none() {
            labels.fusions.resize(labels.wants.len(), 0);
            labels.expand(next as u32);
            let fused: u32 = labels.fusions[next];
            labels.fusions.resize(labels.wants.len(), fused);
            next += 1;
            labels.stop = labels.limit(reach, next);
        }
        labels.weigh();
        labels.total();
        labels
    }

    /// The limit that ends labelling once so many wants are `done`.
    fn limit(&self, reach: Reach, done: usize) -> Option<Stop> {
        match reach {
            _ if done == self.wants.len() => None,
            Reach::Bounded(_) if self.derivations.len() > OVERRUN_FACTOR * self.derivation_limit() => Some(Stop::Nodes),
            Reach::Bounded(Some(deadline)) if done.is_multiple_of(CLOCK_INTERVAL) && Instant::now() >= deadline => {
                Some(Stop::Time)
            }
            Reach::Bounded(_) | Reach::Whole => None,
        }
    }

    fn derivation_limit(&self) -> usize {
        DERIVATION_LIMIT + 8 * self.graph.nodes().len()
    }

    /// The loop, from `within` outward, that binds the innermost index of `class`.
    pub(super) fn home(&self, class: Id, within: usize) -> Option<usize> {
        let free = self.graph.free(class);
        if free.levels == 0 {
            return Some(0);
        }
        let index: Option<Id> = Some(self.graph.find(free.deepest));
        self.around(within).find(|instance| self.instances[*instance].index == index)
    }

    /// A loop and those around it, without the function's body.
    fn around(&self, within: usize) -> impl Iterator<Item = usize> + use<'_> {
        std::iter::successors(Some(within), |&at| Some(self.instances[at].parent)).take_while(|&at| at != 0)
    }

    fn want(&mut self, class: Id, nonterminal: Nonterminal, within: usize) -> Option<u32> {
        self.want_for(None, class, nonterminal, within)
    }

    fn want_for(&mut self, writer: Option<Id>, class: Id, nonterminal: Nonterminal, within: usize) -> Option<u32> {
        let (home, class): (usize, Id) = (self.home(class, within)?, self.graph.find(class));
        let (home, writer) = if goal(nonterminal).acts() { (within, writer) } else { (home, None) };
        let want: Want = Want { class, nonterminal, home, writer };
        Some(*self.numbers.entry(want).or_insert_with(|| {
            self.wants.push(want);
            self.choices.classes.push(Vec::new());
            self.wants.len() as u32 - 1
        }))
    }

    /// The productions of a nonterminal whose patterns can match this operator, or else those that are chains.
    fn candidates(&mut self, nonterminal: Nonterminal, op: Option<Op>) -> std::rc::Rc<[usize]> {
        let productions: &[Production] = &self.model.productions;
        let fits = |production: &Production| match (&production.pattern, op) {
            _ if production.nonterminal != nonterminal || production.math > self.target.math => false,
            _ if self.target.is_unfused && production.fuses() => false,
            (Pattern::Form(head, _), Some(op)) => matching::admits(*head, op),
            (pattern, op) => matches!(pattern, Pattern::Variable(_)) && op.is_none(),
        };
        self.candidates
            .entry((nonterminal, op))
            .or_insert_with(|| (0..productions.len()).filter(|&at| fits(&productions[at])).collect())
            .clone()
    }

    fn expand(&mut self, number: u32) {
        let (graph, model, want) = (self.graph, self.model, self.wants[number as usize]);
        // Each loop has its own copy of every class that it could compute, so a long chain of arrays that can be
        // fused needs a bound: past it, what can be read is read.
        let allowed: u32 = if self.derivations.len() > self.derivation_limit() { 0 } else { self.fusion_limit };
        let (is_stored, fused) = (self.is_stored(want), self.fusions[number as usize]);
        // A member that can fail is no stand-in for a class that cannot.
        let is_safe = |node: &&Node| graph[want.class].data.fails || !fails(graph, node);
        for node in graph[want.class]
            .nodes
            .iter()
            .filter(is_safe)
            .filter(|node| !is_stored || fused < allowed || node.op == Op::Get)
        {
            if is_leaf(node.op) {
                if want.nonterminal == REG {
                    let leaf: Derivation =
                        Derivation::new(None, Action::Op(node.op), smallvec::smallvec![(node.op, node.site)]);
                    return self.push(number, leaf);
                }
                continue;
            }
            for &at in self.candidates(want.nonterminal, Some(node.op)).iter() {
                let production: &Production = &model.productions[at];
                let mut matches: Vec<Match> = Vec::new();
                let _ = matching::search(graph, &production.pattern, production.variables, node, &mut |found| {
                    matches.push(found.clone());
                    // The two orders of one node's own operands are one derivation.
                    if found.forms.len() == 1 { Flow::Break(()) } else { Flow::Continue(()) }
                });
                matches.into_iter().for_each(|found| self.derive(number, at, Some(node), found).unwrap_or(()));
            }
            self.fusions.resize(self.wants.len(), if node.op == Op::Get { 0 } else { fused + u32::from(is_stored) });
        }
        for &at in self.candidates(want.nonterminal, None).iter() {
            self.derive(
                number,
                at,
                None,
                Match { bound: smallvec::smallvec![Bound::Class(want.class)], forms: SmallVec::new() },
            );
        }
    }

    /// Whether a scalar can be read from an array other than those being made around it.
    fn is_stored(&self, want: Want) -> bool {
        let graph: &Graph = self.graph;
        let nodes: &[Node] = &graph[want.class].nodes;
        let mut reads = nodes
            .iter()
            .filter(|node| node.op == Op::Get && nodes.len() > 1 && graph.ty(want.class).rank() == 0)
            .peekable();
        let is_being_made = |read: &Node| {
            self.around(want.home).any(|at| self.wants[self.instances[at].owner as usize].class == read.args[0])
        };
        reads.peek().is_some()
            && reads.all(|read| !is_being_made(read) && (graph[want.class].data.fails || !fails(graph, read)))
    }

    fn derive(&mut self, number: u32, at: usize, node: Option<&Node>, found: Match) -> Option<()> {
        let (want, production) = (self.wants[number as usize], &self.model.productions[at]);
        let action: Action = production.action.unwrap_or(node.map_or(Action::Pass, |node| Action::Op(node.op)));
        let mut leaves: SmallVec<[(Id, Nonterminal); 4]> = SmallVec::new();
        for &(variable, nonterminal) in &production.leaves {
            match &found.bound[variable] {
                Bound::Classes(classes) => leaves.extend(classes.iter().map(|&class| (class, nonterminal))),
                _ => leaves.push((found.class(variable)?, nonterminal)),
            }
        }
        let classes: SmallVec<[Id; 4]> = leaves.iter().map(|&(class, _)| class).collect();
        if !self.admits(want, action, node, &classes, production) {
            return None;
        }
        let place: Place = Place { want, action, node, operands: &classes };
        let mut derivation: Derivation = Derivation::new(Some(at), action, found.forms);
        derivation.unit = self.unit_price(production, &place)?;
        let (mut inside, mut outside_leaves) = (want.home, leaves.len());
        if let Some((node, index)) = node.and_then(|node| Some((node, node.bound()?))) {
            // A loop inside a loop for the same class is of no use, and could nest without end.
            if self.around(want.home).any(|at| self.wants[self.instances[at].owner as usize].class == want.class) {
                return None;
            }
            for bound in &self.graph.range(index)?[..2] {
                derivation.extras.push(self.want(*bound, REG, want.home)?);
            }
            (inside, outside_leaves) = (self.open(number, node, index), node.op.binder()?);
            derivation.opens = Some(inside);
        }
        if action == Action::Allocate {
            for extent in self.graph.shape(want.class)? {
                if let Extent::Term(term) = extent {
                    derivation.extras.push(self.want(term, REG, want.home)?);
                }
            }
        }
        for (k, (class, nonterminal)) in leaves.into_iter().enumerate() {
            let is_shared: bool = action == Action::Op(Op::Update)
                && self.writers.get(&self.graph.find(class)).is_some_and(|&count| count > 1);
            let writer: Option<Id> = if is_shared { Some(want.class) } else { want.writer };
            let within: usize = if k < outside_leaves { want.home } else { inside };
            derivation.leaves.push(self.want_for(writer, class, nonterminal, within)?);
        }
        derivation.share = (node.map(|node| node.op) == Some(Op::If)).then(|| self.estimator.share(classes[0]));
        self.push(number, derivation);
        Some(())
    }

    fn open(&mut self, owner: u32, node: &Node, index: Id) -> usize {
        let want: Want = self.wants[owner as usize];
        self.instances.push(Instance {
            parent: want.home,
            depth: self.instances[want.home].depth + 1,
            index: Some(self.graph.find(index)),
            op: node.op,
            trips: 0.0,
            parallel: self.is_parallel(node),
            phantom: matches!(goal(want.nonterminal), Goal::View | Goal::Places),
            owner,
            runs: 0.0,
        });
        let at: usize = self.instances.len() - 1;
        self.instances[at].trips = self.trips(node);
        at
    }

    fn push(&mut self, number: u32, derivation: Derivation) {
        if derivation.action == Action::Allocate {
            self.choices.stores.push(number);
        }
        self.choices.classes[number as usize].push(self.derivations.len() as u32);
        let needs = derivation.extras.iter().chain(&derivation.leaves).copied().collect();
        self.choices.choices.push(Choice { class: number, cost: 0.0, needs });
        self.derivations.push(derivation);
    }
}

impl Derivation {
    fn new(production: Option<usize>, action: Action, forms: SmallVec<[(Op, Site); 3]>) -> Derivation {
        Derivation {
            production,
            action,
            forms,
            leaves: SmallVec::new(),
            extras: SmallVec::new(),
            opens: None,
            share: None,
            unit: 0.0,
            price: 0.0,
        }
    }
}

/// Whether a term is in a register without any production.
fn is_leaf(op: Op) -> bool {
    matches!(op, Op::Const(_) | Op::Param(..) | Op::Table(..) | Op::Iota | Op::Carried(_))
}
