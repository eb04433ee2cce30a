//! Loop distribution.
//!
//! ```text
//! for i: A; B        for i: A;  for i: B
//! ```
//!
//! Legal if no dependence runs from `B` back to `A`: `a[i] = b[i - 1]; b[i] = c[i]` is distributed in the other order.
//! Statements that hand a value to one another stay together, unless it can be computed again from what no one writes.

use rustc_hash::FxHashMap;

use crate::nest::copy::Step;
use crate::nest::depend::{ACCESS_LIMIT, LATER, Touch, may_meet, pairs, touches};
use crate::nest::{Block, Builder, Copier, Loop, Stmt};
use crate::schedule::loops::Var;

/// A set of statements and carried values, by their numbers among those that cannot be repeated.
type Nodes = u64;

/// The smallest loops that one can be distributed into, in an order in which they may run.
pub(crate) struct Parts<'a> {
    whole: &'a Loop,
    /// The node of each statement, if it has one. The carried values are the first nodes.
    nodes: Vec<Nodes>,
    groups: Vec<Nodes>,
}

pub(crate) fn distribute<'a>(b: &Builder, whole: &'a Loop) -> Option<Parts<'a>> {
    let (all, stmts): (Vec<Touch>, &[Stmt]) = (touches(whole), &whole.body.stmts);
    (whole.test.is_none() && !whole.has_others() && all.len() <= ACCESS_LIMIT / 2).then_some(())?;
    let mut order: Vec<[usize; 2]> = Vec::new();
    for (x, y) in pairs(b, &all).filter(|(x, y)| x.top != y.top) {
        order.extend(may_meet(b, x, y, &[(0, i64::MAX)]).then_some([x.top, y.top]));
        order.extend(may_meet(b, y, x, &[LATER]).then_some([y.top, x.top]));
    }
    let is_repeatable = |at: usize| {
        stmts[at].is_pure()
            && !stmts[at].all().any(|it| it.as_loop().is_some())
            && !order.iter().any(|pair| pair.contains(&at))
    };
    let mut count: usize = whole.carried.len();
    let mut number = |at: usize| {
        if is_repeatable(at) {
            Some(0)
        } else {
            Nodes::checked_shl(1, {
                count += 1;
                count as u32 - 1
            })
        }
    };
    let nodes: Vec<Nodes> =
        (0..stmts.len()).map(&mut number).collect::<Option<_>>().filter(|_| whole.carried.len() < 32)?;

    // What each node must come before, or be with.
    let mut reach: Vec<Nodes> = (0..count).map(|node| 1 << node).collect();
    let mut link =
        |from: Nodes, to: Nodes| (0..count).filter(|node| from >> node & 1 == 1).for_each(|node| reach[node] |= to);
    let mut needs: FxHashMap<Var, Nodes> =
        whole.carried.iter().zip(0..).map(|(it, node)| (it.var, 1 << node)).collect();
    for (stmt, &node) in stmts.iter().zip(&nodes) {
        let needed: Nodes = stmt.uses().filter_map(|var| needs.get(&var)).fold(node, |all, nodes| all | nodes);
        link(if node == 0 { 0 } else { needed }, needed);
        needs.extend(stmt.results().into_iter().map(|var| (var, if node == 0 { needed } else { node })));
    }
    for (node, next) in whole.body.yields.iter().enumerate() {
        let tied: Nodes = needs.get(next).unwrap_or(&0) | 1 << node;
        link(tied, tied);
    }
    order.iter().for_each(|&[from, to]| link(nodes[from], nodes[to]));
    for via in 0..count {
        (0..count).for_each(|node| reach[node] |= if reach[node] >> via & 1 == 1 { reach[via] } else { 0 });
    }
    let (mut groups, mut done): (Vec<Nodes>, Nodes) = (Vec::new(), 0);
    let before = |node: usize| {
        (0..count).filter(|&other| reach[other] >> node & 1 == 1).fold(0, |all: Nodes, other| all | 1 << other)
    };
    while let Some(node) = (0..count).find(|&node| done >> node & 1 == 0 && before(node) & !done & !reach[node] == 0) {
        groups.push(before(node) & reach[node]);
        done |= groups[groups.len() - 1];
    }
    Some(Parts { whole, nodes, groups })
}

impl Parts<'_> {
    pub fn len(&self) -> usize {
        self.groups.len()
    }

    /// The loop with only this part. It is a pattern to look at or to copy.
    pub fn part(&self, at: usize) -> Loop {
        let has = |nodes: Nodes| nodes & !self.groups[at] == 0;
        let stmts =
            self.whole.body.stmts.iter().zip(&self.nodes).filter(|(_, node)| has(**node)).map(|(stmt, _)| stmt.clone());
        let own = self.whole.carried.iter().zip(&self.whole.body.yields).zip(0..).filter(|(_, node)| has(1 << node));
        let (carried, yields): (Vec<_>, Vec<Var>) = own.map(|((carried, next), _)| (*carried, *next)).unzip();
        let Loop { index, lo, hi, marks, .. } = self.whole;
        let body: Block = Block { stmts: stmts.collect(), yields };
        Loop { index: *index, lo: lo.clone(), hi: hi.clone(), carried, test: None, body, marks: marks.clone() }.pruned()
    }

    /// Keeps together the neighbouring parts that have the same key, unless that is `None`.
    pub fn keep_together<K: PartialEq>(&mut self, mut key: impl FnMut(Loop) -> Option<K>) {
        let mut keyed: Vec<(Option<K>, Nodes)> =
            (0..self.len()).map(|at| (key(self.part(at)), self.groups[at])).collect();
        keyed.dedup_by(|next, kept| {
            let joins: bool = next.0.is_some() && next.0 == kept.0;
            kept.1 |= if joins { next.1 } else { 0 };
            joins
        });
        self.groups = keyed.into_iter().map(|(_, group)| group).collect();
    }

    /// Takes `then` on each part, and gives the results of the whole.
    pub fn write(&self, b: &mut Builder, then: Step) -> Vec<Var> {
        let mut results: Copier = Copier::default();
        for part in (0..self.len()).map(|at| self.part(at)) {
            let copy: Loop = Copier::default().whole(b, &part);
            results.bind_all(part.results(), &then(b, if self.len() > 1 { copy.by("distribute") } else { copy }));
        }
        results.values(&self.whole.results())
    }
}
