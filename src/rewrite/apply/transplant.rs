//! Copies a term into the graph with its indices replaced: the one mechanism behind importing a dag and behind
//! substitution. Each loop on the way gets its index anew, from what that loop then depends on.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::Writer;
use super::live::dead_fields;
use super::once::{Read, sole_reads};
use crate::ir::typing::Known;
use crate::ir::{Args, Const, Dag, Extent, Id, Node, Op};
use crate::rewrite::graph::Query;

/// An index, and what takes its place.
#[derive(Clone, Copy, Debug)]
pub(super) struct Replacement {
    pub index: Id,
    pub by: Id,
    /// What takes the place of the value that the index's loop carries.
    pub carried: Option<Id>,
    /// Whether an array built over this very index may still be read. It may not when that array is being folded.
    pub keeps_array: bool,
}

impl Replacement {
    pub fn new(index: Id, by: Id) -> Replacement {
        Replacement { index, by, carried: None, keeps_array: false }
    }
}

/// The replacements in force, as a position in a list where each entry continues an earlier one.
type Scope = Option<usize>;

struct Copier<'w, 'r, 'd> {
    writer: &'w mut Writer<'r>,
    /// Where terms come from: a dag, or else the smallest members of the graph's own classes.
    dag: Option<&'d Dag>,
    scopes: Vec<(Replacement, Scope)>,
    /// The scope inside each loop that was entered.
    inside: FxHashMap<(Id, Scope), Scope>,
    done: FxHashMap<(Id, Scope), Id>,
    /// The reads of a dag that are folded as they are copied.
    folded: FxHashMap<Id, Read>,
    /// The fields of a dag's tuples that are made blank.
    dead: FxHashSet<(Id, usize)>,
    /// An index that the copy must do without.
    eliminated: Option<Id>,
    /// The scope of each folded array's body at some positions.
    opened: FxHashMap<(Id, Scope, Args), Scope>,
}

impl Writer<'_> {
    /// Adds the closed terms `roots` of a dag.
    pub fn import(&mut self, dag: &Dag, roots: impl Iterator<Item = Id>) -> Option<Vec<Id>> {
        let (roots, start) = (roots.collect::<Vec<Id>>(), std::time::Instant::now());
        let mut folded: FxHashMap<Id, Read> = FxHashMap::default();
        if let Some(&(position, rule)) = self.eager.iter().find(|(_, rule)| rule.folds_once()) {
            folded = sole_reads(dag, &roots);
            self.profile.record(position, folded.len(), folded.len(), 0, start);
            if let Some(journal) = &mut self.journal {
                let mut reads: Vec<(Id, Id)> = folded.iter().map(|(&element, read)| (element, read.body)).collect();
                reads.sort_unstable();
                reads.into_iter().for_each(|(element, body)| journal.imported(dag, rule, element, Some(body)));
            }
        }
        let mut dead: FxHashSet<(Id, usize)> = FxHashSet::default();
        if let Some(&(position, rule)) = self.eager.iter().find(|(_, rule)| rule.drops_dead_fields()) {
            dead = dead_fields(dag, &roots);
            dead.retain(|&(tuple, k)| dag.constant(dag[tuple].args[k]).is_none_or(Const::is_true));
            self.profile.record(position, dead.len(), dead.len(), 0, start);
            let fields: BTreeSet<Id> = dead.iter().map(|&(tuple, k)| dag[tuple].args[k]).collect();
            self.journal
                .iter_mut()
                .for_each(|journal| fields.iter().for_each(|&field| journal.imported(dag, rule, field, None)));
        }
        let mut copier: Copier = Copier { folded, dead, ..Copier::new(self, Some(dag)) };
        roots.into_iter().map(|root| copier.copy(root, None)).collect()
    }

    /// `position`, failing unless it is one of `array`.
    fn checked(&mut self, array: Id, position: Id) -> Option<Id> {
        let extent: Id = match self.graph.shape(array).map(|shape| shape[0]) {
            Some(Extent::Fixed(extent)) => self.number(extent)?,
            Some(Extent::Term(term)) => term,
            None => self.form(Op::Extent(0), &[array])?,
        };
        let args: [Id; 4] = [position, self.number(0)?, extent, self.number(1)?];
        self.form(Op::Checked, &args)
    }

    /// `term` with some classes that depend on `index` replaced by others.
    pub(super) fn supposing(&mut self, term: Id, index: Id, outcomes: &[(Id, Id)]) -> Option<Id> {
        let mut copier: Copier = Copier::new(self, None);
        let scope: Scope = copier.enter(Replacement::new(index, index), None);
        copier.done.extend(outcomes.iter().map(|&(class, outcome)| ((class, scope), outcome)));
        copier.copy(term, scope)
    }

    /// `term` in a loop over another index, if it uses its own only inside the classes that `items` replace.
    pub(super) fn eliminating(&mut self, term: Id, moved: Replacement, items: &[(Id, Id)]) -> Option<Id> {
        let mut copier: Copier = Copier { eliminated: Some(moved.index), ..Copier::new(self, None) };
        let scope: Scope = copier.enter(moved, None);
        copier.done.extend(items.iter().map(|&(class, item)| ((class, scope), item)));
        copier.copy(term, scope)
    }

    /// `term` with all of `replacements` made at once. Where two name one index, the later counts.
    pub(super) fn substitute(&mut self, term: Id, replacements: &[Replacement]) -> Option<Id> {
        let changes = |replacement: &Replacement| {
            (replacement.carried.is_some() || self.graph.find(replacement.by) != self.graph.find(replacement.index))
                && self.graph.mentions(term, replacement.index)
        };
        if !replacements.iter().any(changes) {
            return Some(term);
        }
        let mut copier: Copier = Copier::new(self, None);
        let scope: Scope = replacements.iter().fold(None, |outer, &replacement| copier.enter(replacement, outer));
        copier.copy(term, scope)
    }
}

impl<'w, 'r, 'd> Copier<'w, 'r, 'd> {
    fn new(writer: &'w mut Writer<'r>, dag: Option<&'d Dag>) -> Self {
        Copier {
            writer,
            dag,
            scopes: Vec::new(),
            inside: FxHashMap::default(),
            done: FxHashMap::default(),
            folded: FxHashMap::default(),
            dead: FxHashSet::default(),
            eliminated: None,
            opened: FxHashMap::default(),
        }
    }

    fn enter(&mut self, mut replacement: Replacement, outer: Scope) -> Scope {
        replacement.index = self.canonical(replacement.index);
        self.scopes.push((replacement, outer));
        Some(self.scopes.len() - 1)
    }

    fn canonical(&self, id: Id) -> Id {
        if self.dag.is_some() { id } else { self.writer.graph.find(id) }
    }

    fn node(&self, id: Id) -> &Node {
        self.dag.map_or_else(|| self.writer.graph.best(id), |dag| &dag[id])
    }

    fn mentions(&self, id: Id, index: Id) -> bool {
        self.dag.map_or_else(|| self.writer.graph.mentions(id, index), |dag| dag.mentions(id, index))
    }

    /// The term with the least scope that gives it the same meaning.
    fn key(&self, id: Id, mut scope: Scope) -> (Id, Scope) {
        while let Some((replacement, outer)) = scope.map(|at| self.scopes[at])
            && !self.mentions(id, replacement.index)
        {
            scope = outer;
        }
        (self.canonical(id), scope)
    }

    fn replacement(&self, index: Id, scope: Scope) -> Option<Replacement> {
        let entries = std::iter::successors(scope, |&at| self.scopes[at].1).map(|at| self.scopes[at].0);
        entries.into_iter().find(|replacement| replacement.index == self.canonical(index))
    }

    fn copied(&self, key: (Id, Scope)) -> Option<Id> {
        if self.dag.is_none() && key.1.is_none() { Some(key.0) } else { self.done.get(&key).copied() }
    }

    fn copy(&mut self, root: Id, scope: Scope) -> Option<Id> {
        let root: (Id, Scope) = self.key(root, scope);
        let mut pending: Vec<(Id, Scope)> = vec![root];
        while let Some(&key) = pending.last() {
            let height: usize = pending.len();
            if self.copied(key).is_none()
                && let Some(copy) = self.step(key, &mut pending)?
            {
                self.done.insert(key, copy);
            }
            if pending.len() == height {
                pending.pop();
            }
        }
        self.copied(root)
    }

    /// The copies of some terms, or nothing after asking for those that are missing.
    fn all(&self, terms: impl DoubleEndedIterator<Item = (Id, Scope)>, pending: &mut Vec<(Id, Scope)>) -> Option<Args> {
        let keys: SmallVec<[(Id, Scope); 4]> = terms.map(|(id, scope)| self.key(id, scope)).collect();
        pending.extend(keys.iter().rev().filter(|&&key| self.copied(key).is_none()));
        keys.into_iter().map(|key| self.copied(key)).collect()
    }

    /// Copies one node if its operands are copied, and otherwise asks for them.
    fn step(&mut self, (id, scope): (Id, Scope), pending: &mut Vec<(Id, Scope)>) -> Option<Option<Id>> {
        if let Some(read) = self.folded.get(&id).cloned() {
            return Some(self.fold(scope, &read, pending));
        }
        let node: Node = self.stored(id, scope).unwrap_or_else(|| self.node(id)).clone();
        match node.op {
            Op::Iota if self.eliminated == Some(id) => return None,
            Op::Tuple if !self.dead.is_empty() => return self.live_fields(id, &node, scope, pending),
            Op::Index(_) | Op::Iota => return Some(Some(self.replacement(id, scope)?.by)),
            Op::Carried(_) => {
                if let Some(value) = self.replacement(node.args[0], scope)?.carried {
                    return Some(Some(value));
                }
            }
            _ => {}
        }
        let (mut binder, mut inside) = (usize::MAX, scope);
        if let Some(index) = node.bound() {
            if !self.inside.contains_key(&(id, scope)) {
                let bounds = self.node(index).range().map(|bound| (bound, scope));
                let Some(range) = self.all(bounds.into_iter(), pending) else { return Some(None) };
                let by: Id = self.writer.iota(self.outer(id, &node, scope)?, [range[0], range[1], range[2]])?;
                let entered: Scope = self.enter(Replacement::new(index, by), scope);
                self.inside.insert((id, scope), entered);
            }
            (binder, inside) = (node.op.binder()?, self.inside[&(id, scope)]);
        }
        let operands = node.args.iter().enumerate().map(|(k, &arg)| (arg, if k < binder { scope } else { inside }));
        match self.all(operands, pending) {
            Some(mut args) => {
                if node.op == Op::Get && self.forgets_range(node.args[1], scope, args[1]) {
                    args[1] = self.writer.checked(args[0], args[1])?;
                }
                self.writer.add(node.with(args)).map(Some)
            }
            None => Some(None),
        }
    }

    /// Copies a tuple of a dag, with blanks for its dead fields.
    fn live_fields(
        &mut self,
        id: Id,
        tuple: &Node,
        scope: Scope,
        pending: &mut Vec<(Id, Scope)>,
    ) -> Option<Option<Id>> {
        let live = tuple.args.iter().enumerate().filter(|(k, _)| !self.dead.contains(&(id, *k)));
        let Some(copies) = self.all(live.map(|(_, &field)| (field, scope)), pending) else { return Some(None) };
        let mut copies = copies.into_iter();
        let field = |(k, &field): (usize, &Id)| match self.dead.contains(&(id, k)) {
            true => self.writer.blank(self.dag?.ty(field)),
            false => copies.next(),
        };
        let fields: Args = tuple.args.iter().enumerate().map(field).collect::<Option<_>>()?;
        self.writer.add(tuple.with(fields)).map(Some)
    }

    /// Whether the copy of a position has lost an index or a check. The position may have been in range only because
    /// that index's loop runs, and without the index its read can leave the loop.
    fn forgets_range(&self, position: Id, scope: Scope, copy: Id) -> bool {
        let graph = &self.writer.graph;
        let free: SmallVec<[Id; 4]> = match self.dag {
            Some(dag) => dag.free(position).into(),
            None => graph.indices(graph.free(position)).collect(),
        };
        let is_lost = |image: Id| !graph.includes(graph.free(copy), graph.free(image)) || graph[image].data.fails;
        let mut images =
            free.into_iter().map(|index| self.replacement(index, scope).map_or(index, |replacement| replacement.by));
        graph.best(copy).op != Op::Checked && images.any(is_lost)
    }

    /// Copies an array's body at the positions of its one read.
    fn fold(&mut self, scope: Scope, read: &Read, pending: &mut Vec<(Id, Scope)>) -> Option<Id> {
        let positions: Args = self.all(read.positions.iter().map(|&(_, position)| (position, scope)), pending)?;
        let key: (Id, Scope, Args) = (read.array, self.key(read.array, scope).1, positions);
        if !self.opened.contains_key(&key) {
            let indices = read.positions.iter().zip(&key.2);
            let entered: Scope =
                indices.fold(key.1, |outer, (&(index, _), &by)| self.enter(Replacement::new(index, by), outer));
            self.opened.insert(key.clone(), entered);
        }
        self.all(std::iter::once((read.body, self.opened[&key])), pending).map(|body| body[0])
    }

    /// A member that reads the class from an array that the replacements leave alone. Copying that keeps both
    /// choices open, since the read can be folded again.
    fn stored(&self, id: Id, scope: Scope) -> Option<&Node> {
        let graph = &self.writer.graph;
        let class = (self.dag.is_none() && self.eliminated.is_none())
            .then(|| &graph[id])
            .filter(|class| class.nodes.len() > 1 && !class.data.index_like)?;
        let is_being_folded = |array: Id| {
            let binds = |index: Id| self.replacement(index, scope).is_some_and(|replacement| !replacement.keeps_array);
            graph[array]
                .nodes
                .iter()
                .any(|node| node.op == Op::Build && graph.find(node.args[1]) == class.id && binds(node.args[0]))
        };
        class.nodes.iter().filter(|node| node.op == Op::Get).find(|node| {
            let (array, around) = self.key(node.args[0], scope);
            graph[node.args[1]].data.rank < class.data.rank
                && graph[node.args[1]].data.index_like
                && !is_being_folded(array)
                && (around.is_none() || self.stored(array, around).is_some())
        })
    }

    /// The innermost index that the copy of a loop depends on.
    fn outer(&self, id: Id, node: &Node, scope: Scope) -> Option<Option<Id>> {
        let graph = &self.writer.graph;
        let free: SmallVec<[Id; 4]> = match self.dag {
            Some(dag) => dag.free(id).into(),
            None => graph.indices(graph.free_of(node)?).collect(),
        };
        let images = free.into_iter().flat_map(|index| match self.replacement(index, scope) {
            Some(Replacement { by, carried, .. }) => [Some(by), carried],
            None => [Some(index), None],
        });
        Some(self.writer.innermost(images.flatten().filter_map(|image| self.writer.deepest(image))))
    }
}
