//! Terms under a known test: the builders `given`, for the arms of a branch, and `unswitch`, which moves a test out of
//! a loop.
//!
//! Positions, ranges, shapes and the tests of requirements are left alone. They must be right whatever the branch,
//! since that is what lets a read be moved.

use rustc_hash::{FxHashMap, FxHashSet};

use super::Writer;
use crate::ir::typing::Known;
use crate::ir::{Args, Const, Id, Node, Op, Prim, Scalar, Type};
use crate::rewrite::graph::{Graph, Query, is_quiet, slope};

/// The most terms of an arm that are looked at.
const ARM_LIMIT: usize = 1_000;
/// The most conjuncts of a test that are taken as facts.
const FACT_LIMIT: usize = 32;

/// Whether a known test may change this operand.
fn is_open(op: Op, operand: usize) -> bool {
    match op {
        _ if op.binder().is_some() => op.binder() != Some(operand),
        Op::Require | Op::Scatter | Op::Update => operand == 1,
        Op::Put | Op::Bucket(_) => operand == 0,
        _ => matches!(
            op,
            Op::Prim(_)
                | Op::Convert(_)
                | Op::If
                | Op::Tuple
                | Op::Field(_)
                | Op::Then
                | Op::Join
                | Op::Stack
                | Op::Print(_)
        ),
    }
}

fn compares(node: &Node) -> bool {
    matches!(node.op, Op::Prim(prim) if prim.compares())
}

fn height(graph: &Graph, term: Id) -> u32 {
    graph[term].data.rank.1
}

/// The tests that are known, with their outcomes.
struct Knowledge {
    facts: Vec<(Id, bool)>,
    /// A term of less height than this holds no test that the facts decide.
    floor: u32,
    done: FxHashMap<Id, Id>,
}

impl Knowledge {
    fn new(graph: &Graph, test: Id, outcome: bool) -> Knowledge {
        let (mut facts, mut pending) = (Vec::new(), vec![(test, outcome)]);
        while let Some((test, outcome)) = pending.pop().filter(|_| facts.len() < FACT_LIMIT) {
            facts.push((graph.find(test), outcome));
            let Node { op, args, .. } = graph.best(test);
            let is = |k: usize, value: bool| graph.constant(args[k]) == Some(Const::bool(value));
            match (op, outcome) {
                (Op::Prim(Prim::Not), _) => pending.push((args[0], !outcome)),
                (Op::Prim(Prim::And), true) | (Op::Prim(Prim::Or), false) => {
                    pending.extend(args.iter().map(|&arg| (arg, outcome)))
                }
                (Op::If, _) if is(2, !outcome) => pending.extend([(args[0], true), (args[1], outcome)]),
                (Op::If, _) if is(1, !outcome) => pending.extend([(args[0], false), (args[2], outcome)]),
                _ => {}
            }
        }
        let lowest = |&(fact, _): &(Id, bool)| {
            let node: &Node = graph.best(fact);
            let compared = node.args.iter().filter(|&&arg| compares(node) && graph.constant(arg).is_none());
            compared.fold(height(graph, fact), |least, &arg| least.min(height(graph, arg)))
        };
        Knowledge { floor: facts.iter().map(lowest).min().unwrap_or(0), facts, done: FxHashMap::default() }
    }

    fn decide(&self, graph: &Graph, test: Id) -> Option<bool> {
        let same = self.facts.iter().find(|(fact, _)| *fact == test).map(|&(_, outcome)| outcome);
        same.or_else(|| implied(graph, &self.facts, graph.best(test)))
    }
}

/// The outcome of a comparison, where it is the same on all values that the known comparisons leave.
///
/// Two terms can be in four orders, and a term against constants matters only at and beside them, so trying a few
/// values is a proof.
fn implied(graph: &Graph, facts: &[(Id, bool)], asked: &Node) -> Option<bool> {
    let is_unknown = |term: &Id| graph.constant(*term).is_none();
    let unknowns: Vec<Id> =
        asked.args.iter().filter(|_| compares(asked)).map(|&arg| graph.find(arg)).filter(is_unknown).collect();
    let ty: Scalar = graph.ty(*unknowns.first()?).scalar()?;
    let is_about = |node: &Node| {
        let is_told = |arg: &Id| unknowns.contains(&graph.find(*arg)) || (unknowns.len() == 1 && !is_unknown(arg));
        compares(node) && graph.ty(node.args[0]) == Type::Scalar(ty) && node.args.iter().all(is_told)
    };
    let known: Vec<(&Node, bool)> =
        facts.iter().map(|&(fact, outcome)| (graph.best(fact), outcome)).filter(|fact| is_about(fact.0)).collect();
    let mentioned = known
        .iter()
        .map(|fact| fact.0)
        .chain([asked])
        .flat_map(|node| &node.args)
        .filter_map(|&arg| graph.constant(arg));
    let mut samples: Vec<Const> = mentioned.chain([Const::int(ty, 0)]).flat_map(neighbours).collect();
    samples.extend(ty.is_float().then(|| Const::float(ty, f64::NAN)));
    let holds = |node: &Node, values: [Const; 2]| {
        let value = |arg: Id| graph.constant(arg).unwrap_or(values[usize::from(graph.find(arg) != unknowns[0])]);
        let Op::Prim(prim) = node.op else { return false };
        prim.apply(&[value(node.args[0]), value(node.args[1])]).is_some_and(Const::is_true)
    };
    let seconds: &[Const] = if unknowns.len() == 1 { &samples[..1] } else { &samples };
    let pairs = samples.iter().flat_map(|&a| seconds.iter().map(move |&b| [a, b]));
    let mut outcomes = pairs
        .filter(|&pair| known.iter().all(|&(fact, outcome)| holds(fact, pair) == outcome))
        .map(|pair| holds(asked, pair));
    outcomes.next().filter(|&first| !known.is_empty() && outcomes.all(|other| other == first))
}

fn neighbours(value: Const) -> [Const; 3] {
    let real: f64 = value.as_f64();
    match value.ty {
        Scalar::F64 => [real.next_down(), real, real.next_up()].map(Const::f64),
        Scalar::F32 => [(real as f32).next_down(), real as f32, (real as f32).next_up()].map(Const::f32),
        ty => [-1, 0, 1].map(|offset| Const::int(ty, value.as_int() + offset)),
    }
}

/// Whether splitting a range removes this test.
fn is_on_index(graph: &Graph, test: Id, depth: usize) -> bool {
    let node: &Node = graph.best(test);
    let is_even = |&side: &Id| {
        let (free, node) = (graph.free(side), graph.best(side));
        let side: Id = if node.op == Op::Prim(Prim::Rem) { node.args[0] } else { side };
        graph.ty(side) == Type::INDEX && (free.levels == 0 || slope(graph, side, free.deepest).is_some())
    };
    match node.op {
        Op::Prim(prim) if prim.compares() => graph.free(test).levels != 0 && node.args.iter().all(is_even),
        Op::Prim(_) => depth < 8 && node.args.iter().all(|&part| is_on_index(graph, part, depth + 1)),
        _ => false,
    }
}

impl Writer<'_> {
    /// `term` where `test` has this outcome.
    pub(super) fn given(&mut self, test: Id, outcome: bool, term: Id) -> Option<Id> {
        self.knowing(term, &mut Knowledge::new(&self.graph, test, outcome))
    }

    fn knowing(&mut self, term: Id, knowledge: &mut Knowledge) -> Option<Id> {
        let term: Id = self.graph.find(term);
        let is_left: bool = knowledge.done.len() >= ARM_LIMIT || height(&self.graph, term) < knowledge.floor;
        if let Some(&known) = knowledge.done.get(&term).or(is_left.then_some(&term)) {
            return Some(known);
        }
        knowledge.done.insert(term, term);
        let decided: Option<bool> =
            (self.graph.ty(term) == Type::BOOL).then(|| knowledge.decide(&self.graph, term)).flatten();
        let simpler: Id = match decided {
            Some(outcome) => self.value(Const::bool(outcome))?,
            None => {
                let node: Node = self.graph.best(term).clone();
                let changed: Node = self.operands_knowing(&node, knowledge)?;
                if changed.args.iter().zip(&node.args).all(|(&a, &b)| a == self.graph.find(b)) {
                    term
                } else {
                    self.add(changed)?
                }
            }
        };
        knowledge.done.insert(term, simpler);
        Some(simpler)
    }

    fn operands_knowing(&mut self, node: &Node, knowledge: &mut Knowledge) -> Option<Node> {
        // A loop may bind anew an index that a fact speaks of, since loops over one range share their index.
        let is_told = |&index: &Id| knowledge.facts.iter().any(|&(fact, _)| self.graph.mentions(fact, index));
        let end: usize = node.bound().filter(is_told).and(node.op.binder()).unwrap_or(usize::MAX);
        let operand = |(k, &arg): (usize, &Id)| {
            if k < end && is_open(node.op, k) { self.knowing(arg, knowledge) } else { Some(self.graph.find(arg)) }
        };
        node.args.iter().enumerate().map(operand).collect::<Option<Args>>().map(|args| node.with(args))
    }

    /// A branch between two versions of a loop, on a test in it that it does not change. Each of its tests doubles the
    /// code, so a loop with more than `limit` is left as it is.
    pub(super) fn unswitch(&mut self, whole: &Node, limit: usize) -> Option<Id> {
        let (graph, index) = (&self.graph, whole.bound()?);
        let level: u32 = graph.free(index).level();
        let mut pending: Vec<(Id, bool)> =
            whole.args[whole.op.binder()? + 1..].iter().map(|&part| (part, false)).collect();
        pending[0].1 = whole.op == Op::Collect;
        let (mut seen, mut tests) = (FxHashSet::default(), Vec::new());
        while let Some((id, is_test)) = pending.pop() {
            let node: &Node = graph.best(id);
            if !seen.insert((graph.find(id), is_test)) || seen.len() > ARM_LIMIT {
                continue;
            } else if graph.free(id).level() >= level {
                let is_logic: bool = is_test && graph.ty(node.args.last().copied().unwrap_or(id)) == Type::BOOL;
                let operands = node.args.iter().enumerate().rev().filter(|(k, _)| is_open(node.op, *k));
                pending.extend(operands.map(|(k, &arg)| (arg, is_logic || (node.op == Op::If && k == 0))));
            } else if is_test && graph.constant(id).is_none() && !graph[id].data.fails && !is_on_index(graph, id, 0) {
                tests.extend(is_quiet(graph, &[id], &[]).then_some(id));
            }
        }
        let test: Id = *tests.iter().min_by_key(|&&test| graph.free(test).level()).filter(|_| tests.len() <= limit)?;
        let mut version = |outcome: bool| {
            let mut knowledge: Knowledge = Knowledge::new(&self.graph, test, outcome);
            self.operands_knowing(whole, &mut knowledge).and_then(|node| self.add(node))
        };
        let args: [Id; 3] = [test, version(true)?, version(false)?];
        self.form(Op::If, &args)
    }
}
