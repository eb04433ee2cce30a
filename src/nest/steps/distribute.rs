//! Loop distribution, through all the loops inside.
//!
//! ```text
//! for i: A; for j: B; C        for i: A;  for i: for j: B;  for i: for j: C
//! ```
//!
//! Legal if no dependence runs from `B` back to `A`: `a[i] = b[i - 1]; b[i] = c[i]` is distributed in the other order.
//! A *statement* here is a store or a value that the loop carries, with all that it is computed from. Statements that
//! share a carried value stay together. Any other value that they share is computed for each.

use rustc_hash::FxHashSet;

use crate::nest::copy::Step;
use crate::nest::depend::{ACCESS_LIMIT, Dependence, Touch, may_precede, touches};
use crate::nest::{Block, Builder, Copier, Loop, Stmt};
use crate::schedule::loops::Var;

/// A set of statements: first the carried values, then the stores in order.
type Statements = u64;

/// The smallest loops that one can be distributed into, in an order in which they may run.
pub(crate) struct Parts<'a> {
    whole: &'a Loop,
    groups: Vec<Statements>,
    /// For each statement, those that must not come before it.
    reach: Vec<Statements>,
    /// A dependence that keeps two statements together.
    tie: Option<Dependence>,
}

fn members(set: Statements) -> impl Iterator<Item = usize> {
    (0..Statements::BITS as usize).filter(move |at| set >> at & 1 == 1)
}

pub(crate) fn distribute<'a>(b: &Builder, whole: &'a Loop) -> Option<Parts<'a>> {
    let all: Vec<Touch> = touches(whole);
    let count: usize = whole.carried.len() + all.iter().filter(|it| it.writes).count();
    (whole.test.is_none() && !whole.has_others() && all.len() <= ACCESS_LIMIT / 2 && count < 64).then_some(())?;
    let needs: Vec<FxHashSet<Var>> = (0..count).map(|at| only(whole, 1 << at).uses()).collect();
    let users =
        |var: Var| (0..count).filter(|&at| needs[at].contains(&var)).fold(0, |set: Statements, at| set | 1 << at);
    let mut stores = whole.carried.len()..;
    let owner = |it: &Touch| if it.writes { stores.next().map_or(0, |at| 1 << at) } else { users(it.value) };
    let owners: Vec<Statements> = all.iter().map(owner).collect();

    // What each statement must come before, or be with.
    let mut reach: Vec<Statements> = (0..count).map(|at| 1 << at).collect();
    let link =
        |reach: &mut [Statements], from: Statements, to: Statements| members(from).for_each(|at| reach[at] |= to);
    let own = whole.carried.iter().zip(0..).map(|(it, at)| users(it.var) | 1 << at);
    let inner = whole.inner_loops().flat_map(|it| &it.carried).map(|it| users(it.var) | users(it.result));
    own.chain(inner).for_each(|tied| link(&mut reach, tied, tied));
    let mut backward: Vec<(usize, usize)> = Vec::new();
    for (from, to) in (0..all.len()).flat_map(|from| (0..all.len()).map(move |to| (from, to))) {
        let (x, y): (&Touch, &Touch) = (&all[from], &all[to]);
        let is_news: bool = members(owners[from]).any(|at| owners[to] & !reach[at] != 0);
        let conflict: bool = (x.writes || y.writes) && b.may_alias(x.access.array, y.access.array);
        if is_news && conflict && may_precede(b, x, y, from < to, None) {
            link(&mut reach, owners[from], owners[to]);
            backward.extend((from > to).then_some((from, to)));
        }
    }
    for via in 0..count {
        (0..count).for_each(|at| reach[at] |= if reach[at] >> via & 1 == 1 { reach[via] } else { 0 });
    }
    let before =
        |at: usize| (0..count).filter(|&it| reach[it] >> at & 1 == 1).fold(0, |set: Statements, it| set | 1 << it);
    let (mut groups, mut done): (Vec<Statements>, Statements) = (Vec::new(), 0);
    while let Some(at) = (0..count).find(|&at| done >> at & 1 == 0 && before(at) & !done & !reach[at] == 0) {
        groups.push(before(at) & reach[at]);
        done |= groups[groups.len() - 1];
    }
    let is_tie = |&(from, to): &(usize, usize)| groups.iter().any(|it| it & owners[from] != 0 && it & owners[to] != 0);
    let tie = backward.into_iter().find(is_tie).map(|(from, to)| Dependence::between(b, &all[from], &all[to]));
    Some(Parts { whole, groups, reach, tie })
}

/// A loop with only these statements.
fn only(whole: &Loop, kept: Statements) -> Loop {
    fn filter(block: &mut Block, kept: Statements, next: &mut usize) {
        block.stmts.retain_mut(|stmt| {
            stmt.blocks_mut().into_iter().for_each(|inner| filter(inner, kept, next));
            *next += usize::from(matches!(stmt, Stmt::Store(..)));
            !matches!(stmt, Stmt::Store(..)) || kept >> (*next - 1) & 1 == 1
        });
    }
    let mut part: Loop = whole.clone();
    filter(&mut part.body, kept, &mut whole.carried.len());
    let own = whole.carried.iter().zip(&whole.body.yields).zip(0..).filter(|(_, at)| kept >> at & 1 == 1);
    (part.carried, part.body.yields) = own.map(|((carried, next), _)| (*carried, *next)).unzip();
    part.pruned()
}

impl Parts<'_> {
    pub fn len(&self) -> usize {
        self.groups.len()
    }

    pub fn tie(&self) -> Option<Dependence> {
        self.tie.clone()
    }

    /// The loop with only this part. It is a pattern to look at or to copy.
    pub fn part(&self, at: usize) -> Loop {
        only(self.whole, self.groups[at])
    }

    /// Keeps together the parts that have the same key, unless that is `None` or another must come between them.
    pub fn keep_together<K: PartialEq>(&mut self, mut key: impl FnMut(Loop) -> Option<K>) {
        let after = |group: Statements| members(group).fold(0, |all: Statements, at| all | self.reach[at]);
        let mut done: Vec<(Option<K>, Statements)> = Vec::new();
        for (at, &group) in self.groups.iter().enumerate() {
            let own: Option<K> = key(self.part(at));
            let Some(first) = done.iter().rposition(|(other, _)| own.is_some() && *other == own) else {
                done.push((own, group));
                continue;
            };
            // Of the parts between the two, those that wait for the first stay behind both, and the others go before.
            let mut held: Statements = after(done[first].1);
            let mut waits =
                |&(_, other): &(Option<K>, Statements)| (other & held != 0).then(|| held |= after(other)).is_some();
            let behind: Vec<bool> = done[first + 1..].iter().map(&mut waits).collect();
            if done[first + 1..]
                .iter()
                .zip(&behind)
                .any(|((_, other), &is_behind)| is_behind && after(*other) & group != 0)
            {
                done.push((own, group));
                continue;
            }
            let (late, early): (Vec<_>, Vec<_>) =
                done.split_off(first + 1).into_iter().zip(behind).partition(|it| it.1);
            let joined: Statements = done.pop().map_or(0, |(_, earlier)| earlier) | group;
            done.extend(early.into_iter().map(|it| it.0).chain([(own, joined)]).chain(late.into_iter().map(|it| it.0)));
        }
        self.groups = done.into_iter().map(|(_, group)| group).collect();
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
