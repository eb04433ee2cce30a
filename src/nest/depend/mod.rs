//! The dependences of a nest. Every question about the order of its accesses is asked here, and goes to the one
//! [dependence test](crate::affine::depend).
//!
//! | question | asked by |
//! | --- | --- |
//! | [`may_meet`]: can two accesses touch one element, so many iterations apart? | all of the below, and the steps |
//! | [`carried_by`]: may the iterations of a loop run in any order? | threads, tiles, outer vector loops |
//! | [`in_lanes`]: may so many iterations run side by side? | vector loops |
//! | [`apart`]: do different arrays overlap? | each nest, before anything else |
//!
//! The last two may answer with a test for run time.

mod axes;
mod order;
mod overlap;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use smallvec::SmallVec;

use super::{Access, Block, Builder, Loop, Poly, Stmt};
pub(crate) use crate::affine::depend::{Distance, EARLIER, LATER, SAME};
use crate::affine::depend::{Question, Scope};
use crate::ir::Site;
use crate::schedule::loops::Var;
pub(crate) use axes::split_axes;
pub(crate) use order::{broken, may_overtake, may_precede};
pub(crate) use overlap::{apart, in_lanes};

/// A nest with more loads and stores than this is taken to depend on itself.
pub(crate) const ACCESS_LIMIT: usize = 400;

/// Whether an order of iterations gives the results of the original.
#[derive(Debug)]
pub(crate) enum Answer {
    Yes,
    /// If all of these `bool` variables hold.
    When(Vec<Var>),
    No(Dependence),
}

/// An access that may touch what an earlier one did. At least one of them writes.
#[derive(Clone, Debug)]
pub(crate) struct Dependence {
    /// For the earlier and the later one: its array, its place in the source, and whether it writes.
    pub ends: [(Arc<str>, Site, bool); 2],
}

/// A load or a store, and where it is in a nest.
#[derive(Clone)]
pub(crate) struct Touch<'a> {
    pub access: &'a Access,
    pub writes: bool,
    /// What is loaded or stored.
    pub value: Var,
    /// The indices of the loops around it, from that of the nest inward.
    pub loops: SmallVec<[Var; 4]>,
    /// The conditions of the branches around it, with the values under which it runs.
    pub guards: SmallVec<[(Var, bool); 2]>,
    /// The position of the statement of the nest's body that it is or is in.
    pub top: usize,
}

impl Touch<'_> {
    /// Whether it runs exactly once in each iteration of the nest's loop.
    pub fn is_direct(&self) -> bool {
        self.loops.len() == 1 && self.guards.is_empty()
    }
}

impl Dependence {
    pub fn between(b: &Builder, earlier: &Touch, later: &Touch) -> Dependence {
        Dependence { ends: [earlier, later].map(|it| (b.name(it.access.array), it.access.site, it.writes)) }
    }
}

/// The loads and stores of a nest, in order.
pub(crate) fn touches(repeated: &Loop) -> Vec<Touch<'_>> {
    type Around = (SmallVec<[Var; 4]>, SmallVec<[(Var, bool); 2]>);
    fn add<'a>(block: &'a Block, top: Option<usize>, around: &Around, found: &mut Vec<Touch<'a>>) {
        for (at, stmt) in block.stmts.iter().enumerate() {
            let top: usize = top.unwrap_or(at);
            if let Stmt::Load(value, access) | Stmt::Store(access, value) = stmt {
                let ((loops, guards), writes) = (around.clone(), matches!(stmt, Stmt::Store(..)));
                found.push(Touch { access, writes, value: *value, loops, guards, top });
            }
            for (position, inner) in stmt.blocks().into_iter().enumerate() {
                let mut around: Around = around.clone();
                match stmt {
                    Stmt::If(branch) => around.1.push((branch.cond, position == 0)),
                    _ => around.0.extend(stmt.as_loop().map(|inner| inner.index)),
                }
                add(inner, Some(top), &around, found);
            }
        }
    }
    let (around, mut found): (Around, Vec<Touch>) = (([repeated.index][..].into(), SmallVec::new()), Vec::new());
    repeated.test.iter().for_each(|test| add(test, Some(0), &around, &mut found));
    add(&repeated.body, None, &around, &mut found);
    found
}

/// The pairs of a nest's accesses, in order, that could depend on each other. A store is also paired with itself.
pub(crate) fn pairs<'a>(b: &Builder, all: &'a [Touch<'a>]) -> impl Iterator<Item = (&'a Touch<'a>, &'a Touch<'a>)> {
    let later = move |(at, x): (usize, &'a Touch<'a>)| all[at..].iter().map(move |y| (x, y));
    let conflict = |(x, y): &(&Touch, &Touch)| (x.writes || y.writes) && b.may_alias(x.access.array, y.access.array);
    all.iter().enumerate().flat_map(later).filter(conflict)
}

/// A dependence from one iteration of the loop in hand to another, if there may be one.
pub(crate) fn carried_by(b: &Builder, repeated: &Loop) -> Option<Dependence> {
    let all: Vec<Touch> = touches(repeated);
    pairs(b, &all).find_map(|(x, y)| {
        let runs = |&(from, to): &(&Touch, &Touch)| all.len() > ACCESS_LIMIT || may_meet(b, from, to, &[LATER]);
        [(y, x), (x, y)].into_iter().find(runs).map(|(from, to)| Dependence::between(b, from, to))
    })
}

/// Whether `y` may touch an element that `x` touches, at these distances in the outermost loops that both are in.
/// It is false only where that is proved.
pub(crate) fn may_meet(b: &Builder, x: &Touch, y: &Touch, distances: &[Distance]) -> bool {
    may_meet_behind(b, x, y, distances, None)
}

/// The same, and with `positions` only where the second of those, taken at `y`, is less than the first at `x`.
pub(crate) fn may_meet_behind(
    b: &Builder,
    x: &Touch,
    y: &Touch,
    distances: &[Distance],
    positions: Option<[&Poly; 2]>,
) -> bool {
    if x.access.array != y.access.array {
        return b.may_alias(x.access.array, y.access.array);
    }
    // What the loops with a distance of 0 define has one value for both.
    let (outer, same): (u32, usize) = (b.level(x.loops[0]), distances.iter().take_while(|&&it| it == SAME).count());
    let mut scope: Between = Between { b, ends: [x, y], level: outer + same as u32 };
    let excludes_zero = |&(least, most): &Distance| least > 0 || most < 0;
    // An array that a loop declares is another one in each iteration.
    let declaring: usize = (b.level(x.access.array) + 1).saturating_sub(outer) as usize;
    if !b.in_scope(x.access.array) && distances.iter().take(declaring).any(excludes_zero) {
        return false;
    }
    if x.guards.iter().any(|&(cond, holds)| scope.is_shared(cond) && y.guards.contains(&(cond, !holds))) {
        return false;
    }
    let subscripts: [&[Poly]; 2] = match x.access.axes.len() == y.access.axes.len() {
        true => [x, y].map(|touch| touch.access.subscripts()),
        false => [x, y].map(|touch| std::slice::from_ref(&touch.access.flat)),
    };
    Question { subscripts, loops: [&x.loops, &y.loops], distances, behind: positions }.may_meet(&mut scope)
}

/// What the builder knows of two accesses in one iteration of the loops below `level`.
struct Between<'a> {
    b: &'a Builder,
    ends: [&'a Touch<'a>; 2],
    level: u32,
}

/// The limits of a type tell no subscripts apart.
fn modest(mut facts: Vec<Poly>) -> Vec<Poly> {
    facts.retain(|fact| fact.constant() < 1 << 30);
    facts
}

impl Scope<Var> for Between<'_> {
    fn is_shared(&self, atom: Var) -> bool {
        self.b.level(atom) < self.level || self.b.in_scope(atom)
    }

    fn atom_facts(&mut self, atom: Var) -> Vec<Poly> {
        modest(self.b.atom_facts(atom))
    }

    fn facts_at(&mut self, end: usize) -> Vec<Poly> {
        let mut facts: Vec<Poly> = if end == 0 { self.b.facts() } else { Vec::new() };
        facts.extend(self.ends[end].guards.iter().flat_map(|&(cond, holds)| self.b.implied(cond, holds)));
        modest(facts)
    }

    fn is_guarded(&self) -> bool {
        self.ends.iter().any(|touch| !touch.guards.is_empty())
    }
}
