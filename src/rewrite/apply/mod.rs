//! Everything that adds to the e-graph.
//!
//! Every node comes in through [`Writer::add`], which checks its type, keeps index arithmetic in normal form and
//! applies the eager rules. `None` always means that a term cannot be made, so that its rule does not apply.

mod assume;
mod builders;
mod cells;
mod cuts;
mod factor;
mod filter;
mod given;
mod instantiate;
mod live;
mod once;
mod settle;
mod split;
mod table;
mod transplant;
mod unroll;

use std::time::Instant;

use rustc_hash::FxHashMap;

use super::conditions;
use super::graph::{Analysis, Form, Graph, Query, node_form};
use super::journal::Journal;
use super::matching::{self, Flow, Match};
use super::rules::Rule;
use super::rules::pattern::Pattern;
use super::{Profile, Stop};
use crate::affine::Product;
use crate::ir::typing::{self, Known};
use crate::ir::{Const, Id, LOOP_LIMIT, Node, Op, Prim, Type};

pub(super) use table::repeated_indices;
pub(super) use unroll::work;

/// How deeply eager rules may set off one another.
const EAGER_DEPTH: usize = 200;
/// How many eager rules one node may set off in all.
const EAGER_FUEL: usize = 200_000;
/// The same, once that limit or the depth has been reached.
const RUNAWAY_FUEL: usize = 64;

pub(super) struct Writer<'r> {
    pub graph: Graph,
    /// The eager rules, with their positions in the rule set.
    eager: Vec<(usize, &'r Rule)>,
    eager_by_op: FxHashMap<Op, std::rc::Rc<[(usize, &'r Rule)]>>,
    /// What nodes that never entered the graph were replaced by.
    replaced: FxHashMap<Node, Id>,
    /// The classes below this number were made before all facts were known, so more rules may apply to them now.
    outdated: usize,
    ledger: cells::Ledger,
    depth: usize,
    fuel: usize,
    pub profile: Profile,
    /// Past either of these, no node is added.
    pub node_limit: usize,
    pub deadline: Option<Instant>,
    pub stopped: Option<Stop>,
    pub has_unions: bool,
    /// Whether a loop or a branch has lost a field, so that another import may find more dead ones.
    pub has_settled: bool,
    /// The position of the rule that was at work when a limit was reached.
    pub culprit: Option<usize>,
    /// Whether eager rules have set one another off without end. They are then held short.
    pub is_runaway: bool,
    pub journal: Option<Journal>,
}

impl<'r> Writer<'r> {
    pub fn new(analysis: Analysis, eager: Vec<(usize, &'r Rule)>, rules: usize) -> Writer<'r> {
        Writer {
            graph: Graph::new(analysis),
            eager,
            eager_by_op: FxHashMap::default(),
            replaced: FxHashMap::default(),
            outdated: 0,
            ledger: cells::Ledger::default(),
            depth: 0,
            fuel: EAGER_FUEL,
            profile: Profile::new(rules),
            node_limit: usize::MAX,
            deadline: None,
            stopped: None,
            has_unions: false,
            has_settled: false,
            culprit: None,
            is_runaway: false,
            journal: None,
        }
    }

    /// Applies these eager rules from now on, also to the nodes that are there.
    pub fn set_eager(&mut self, eager: Vec<(usize, &'r Rule)>) {
        (self.eager, self.outdated) = (eager, self.size());
        self.eager_by_op.clear();
    }

    /// Stops applying the eager rules that `keep` rejects.
    pub fn retain_eager(&mut self, keep: impl Fn(&Rule) -> bool) {
        self.eager.retain(|(_, rule)| keep(rule));
        self.eager_by_op.clear();
        self.replaced.retain(|node, _| node.op != Op::Get);
    }

    pub fn size(&self) -> usize {
        self.graph.nodes().len()
    }

    /// Restores the graph's invariants after unions, and forgets what they may have outdated.
    pub fn rebuild(&mut self) {
        self.graph.rebuild();
        super::graph::prune(&mut self.graph);
        self.graph.analysis.forms.get_mut().clear();
        self.ledger = cells::Ledger::default();
    }

    pub fn add(&mut self, mut node: Node) -> Option<Id> {
        self.canonicalize(&mut node);
        let is_current = |id: &Id| usize::from(*id) >= self.outdated;
        if let Some(id) = self.replaced.get(&node).copied().or_else(|| self.graph.lookup(&mut node).filter(is_current))
        {
            return Some(self.graph.find(id));
        }
        let ty: Type = typing::check(&node, &self.graph).ok()?;
        self.graph.free_of(&node)?;
        match self.normalized(&node, ty).or_else(|| self.simplified(&node, ty)) {
            Some(id) => {
                self.replaced.insert(node, id);
                Some(id)
            }
            None => self.insert(node),
        }
    }

    pub fn form(&mut self, op: Op, args: &[Id]) -> Option<Id> {
        self.add(Node::new(op, args))
    }

    pub fn prim(&mut self, prim: Prim, args: &[Id]) -> Option<Id> {
        self.form(Op::Prim(prim), args)
    }

    pub fn value(&mut self, value: Const) -> Option<Id> {
        self.insert(Node::new(Op::Const(value), &[]))
    }

    pub fn number(&mut self, value: i64) -> Option<Id> {
        self.value(Const::index(value))
    }

    /// The index over `range` of a loop that depends on `outer` and on nothing deeper.
    pub fn iota(&mut self, outer: Option<Id>, [lo, hi, step]: [Id; 3]) -> Option<Id> {
        let outer: Id = match outer {
            Some(outer) if self.graph.free(outer).level() as usize >= LOOP_LIMIT => return None,
            Some(outer) => outer,
            None => self.insert(Node::new(Op::Top, &[]))?,
        };
        let node: Node = Node::new(Op::Iota, &[outer, lo, hi, step]);
        let bounds = self.graph.free_of(&node)?;
        let on_chain = |index: Id| self.graph.ancestor(outer, self.graph.free(index).level()) == self.graph.find(index);
        (bounds.levels == 0 || on_chain(bounds.deepest)).then(|| self.add(node))?
    }

    /// The innermost index of a term, if it has any.
    pub fn deepest(&self, id: Id) -> Option<Id> {
        let free = self.graph.free(id);
        (free.levels != 0).then_some(free.deepest)
    }

    /// The innermost of some indices.
    pub fn innermost(&self, indices: impl IntoIterator<Item = Id>) -> Option<Id> {
        indices.into_iter().max_by_key(|&index| self.graph.free(index).level())
    }

    fn canonicalize(&self, node: &mut Node) {
        node.args.iter_mut().for_each(|arg| *arg = self.graph.find(*arg));
        if node.op.commutes() {
            node.args.sort_by_key(|&arg| (self.graph.constant(arg).is_some(), arg));
        }
    }

    /// Adds a well-typed node as it is.
    fn insert(&mut self, mut node: Node) -> Option<Id> {
        self.canonicalize(&mut node);
        if self.size() >= self.node_limit {
            self.stopped.get_or_insert(Stop::Nodes);
        } else if self.size().is_multiple_of(256) {
            self.check_clock();
        }
        if self.stopped.is_some() { self.graph.lookup(node) } else { Some(self.graph.add(node)) }
    }

    pub fn check_clock(&mut self) {
        if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            self.stopped.get_or_insert(Stop::Time);
        }
    }

    fn normalized(&mut self, node: &Node, ty: Type) -> Option<Id> {
        let is_index_like: bool = ty == Type::INDEX && node.args.iter().all(|&arg| self.graph[arg].data.index_like);
        let form: Form = is_index_like.then(|| node_form(&self.graph, node))??;
        self.spell(&form)
    }

    /// The term for a form. What changes least often comes first, so that it leaves the inner loops, and the
    /// constant comes last, where it can become part of an address.
    pub fn spell(&mut self, form: &Form) -> Option<Id> {
        let level = |atom: Id| self.graph.free(atom).level();
        let narrow = |(product, factor): &(Product<Id>, i128)| Some((product.clone(), i64::try_from(*factor).ok()?));
        let mut terms: Vec<(Product<Id>, i64)> = form.terms().iter().map(narrow).collect::<Option<_>>()?;
        terms.iter_mut().for_each(|(product, _)| product.sort_by_key(|&atom| level(atom)));
        terms.sort_by_key(|(product, factor)| (product.last().map_or(u32::MAX, |&atom| level(atom)), *factor < 0));
        if terms.first().is_some_and(|(_, factor)| *factor < 0) && form.constant() > 0 {
            terms.rotate_right(1);
        }
        let mut sum: Option<Id> = None;
        for (product, factor) in terms {
            let subtracts: bool = sum.is_some() && factor < 0 && factor != i64::MIN;
            let term: Id = self.spell_product(&product, if subtracts { -factor } else { factor })?;
            sum = Some(match sum {
                Some(sum) => {
                    self.insert(Node::new(Op::Prim(if subtracts { Prim::Sub } else { Prim::Add }), &[sum, term]))?
                }
                None => term,
            });
        }
        sum.or_else(|| self.number(0))
    }

    fn spell_product(&mut self, atoms: &[Id], factor: i64) -> Option<Id> {
        let Some((&first, rest)) = atoms.split_first() else { return self.number(factor) };
        let mut product: Id = match factor {
            1 => first,
            -1 => self.insert(Node::new(Op::Prim(Prim::Neg), &[first]))?,
            _ => {
                self.number(factor).and_then(|factor| self.insert(Node::new(Op::Prim(Prim::Mul), &[first, factor])))?
            }
        };
        for &atom in rest {
            product = self.insert(Node::new(Op::Prim(Prim::Mul), &[product, atom]))?;
        }
        Some(product)
    }

    /// What the first eager rule that applies makes of `node`.
    fn simplified(&mut self, node: &Node, ty: Type) -> Option<Id> {
        if self.depth == 0 {
            self.fuel = if self.is_runaway { RUNAWAY_FUEL } else { EAGER_FUEL };
        }
        if node.args.is_empty() || self.depth >= EAGER_DEPTH || self.fuel == 0 {
            return None;
        }
        let applies = |(_, rule): &&(usize, &Rule)| matches!(rule.left, Pattern::Form(head, _) if matching::admits(head, node.op) && !rule.drops_dead_fields());
        let rules = self
            .eager_by_op
            .entry(node.op)
            .or_insert_with(|| self.eager.iter().filter(applies).copied().collect())
            .clone();
        for &(position, rule) in rules.iter() {
            let mut matches: Vec<Match> = Vec::new();
            let _ = matching::search(&self.graph, &rule.left, rule.variables.len(), node, &mut |found| {
                let Some(failed) = conditions::failing(&self.graph, &rule.conditions, found) else {
                    matches.push(found.clone());
                    return Flow::Break(());
                };
                self.journal
                    .iter_mut()
                    .for_each(|journal| journal.refused(&self.graph, rule, Some(failed), node, found));
                Flow::Continue(())
            });
            let Some(found) = matches.pop() else { continue };
            let (start, size) = (Instant::now(), self.size());
            (self.depth, self.fuel) = (self.depth + 1, self.fuel.saturating_sub(1));
            if (self.fuel == 0 || self.depth == EAGER_DEPTH) && !rule.shipped {
                (self.is_runaway, self.culprit) = (true, Some(position));
            }
            let mark = self.journal.as_ref().map(|journal| journal.mark(&self.graph));
            let result: Option<Id> = self.graph.free_of(node).and_then(|free| self.replacement(rule, &found, ty, free));
            self.depth -= 1;
            if let Some((journal, mark)) = self.journal.as_mut().zip(mark) {
                let matched: Vec<Node> = matching::members(&self.graph, &rule.left, node, &found);
                match result {
                    Some(result) => journal.applied(&self.graph, rule, matched, result, mark, true),
                    None => journal.refused(&self.graph, rule, None, node, &found),
                }
            }
            let added: usize = self.size() - size;
            self.profile.record(position, 1, usize::from(result.is_some()), added, start);
            if result.is_some() {
                return result;
            }
        }
        None
    }
}
