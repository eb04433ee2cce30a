//! The dependence analysis. Every question about the order of accesses is asked here.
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
mod overlap;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use smallvec::SmallVec;

use super::{Access, Block, Builder, Loop, Poly, Stmt};
use crate::affine::System;
use crate::ir::Site;
use crate::schedule::loops::Var;
pub(crate) use axes::split_axes;
pub(crate) use overlap::{apart, in_lanes};

/// A nest with more loads and stores than this is taken to depend on itself.
pub(crate) const ACCESS_LIMIT: usize = 400;
/// Set in the number of an atom that has the value of the second of two iterations.
const PRIMED: u32 = 1 << 31;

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

/// The least and the most iterations of one loop from one access to another.
pub(crate) type Distance = (i64, i64);
pub(crate) const SAME: Distance = (0, 0);
pub(crate) const LATER: Distance = (1, i64::MAX);
pub(crate) const EARLIER: Distance = (i64::MIN, -1);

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
    let is_shared = |atom: Var| b.in_scope(atom) || b.level(atom) < outer + same as u32;
    let excludes_zero = |&(least, most): &Distance| least > 0 || most < 0;
    // An array that a loop declares is another one in each iteration.
    let declaring: usize = (b.level(x.access.array) + 1).saturating_sub(outer) as usize;
    if !b.in_scope(x.access.array) && distances.iter().take(declaring).any(excludes_zero) {
        return false;
    }
    if x.guards.iter().any(|&(cond, holds)| is_shared(cond) && y.guards.contains(&(cond, !holds))) {
        return false;
    }
    let axes: Vec<(&Poly, &Poly)> = match x.access.axes.len() == y.access.axes.len() {
        true => x.access.subscripts().iter().zip(y.access.subscripts()).collect(),
        false => vec![(&x.access.flat, &y.access.flat)],
    };
    // Most subscripts differ by a constant and move with at most one loop, which needs no prover.
    let mut is_plain: bool = true;
    for &(ours, theirs) in &axes {
        let mut moving = ours.atoms().filter(|&atom| !is_shared(atom));
        let (atom, is_single): (Option<Var>, bool) = (moving.next(), moving.next().is_none());
        let position: Option<usize> = x.loops.iter().zip(&y.loops).position(|(&a, &b)| a == b && Some(a) == atom);
        let slope: Option<i128> = atom.and_then(|atom| ours.slope(atom)?.as_number());
        match (ours.excess(theirs).filter(|_| is_single), atom, position.zip(slope)) {
            (Some(0), None, _) => {}
            (Some(_), None, _) => return false,
            (Some(gap), _, Some((position, slope))) => {
                let (least, most): Distance = distances.get(position).copied().unwrap_or((i64::MIN, i64::MAX));
                if gap % slope != 0 || !(i128::from(least)..=i128::from(most)).contains(&(gap / slope)) {
                    return false;
                }
                is_plain &= gap == 0;
            }
            _ => is_plain = false,
        }
    }
    if is_plain && positions.is_none() && x.guards.is_empty() && y.guards.is_empty() && x.loops == y.loops {
        return true;
    }
    let mut system: System<Var> = System::default();
    let is_modest = |fact: &&Poly| fact.constant() < 1 << 30;
    let primed = |atom: Var| if is_shared(atom) { atom } else { Var(atom.0 | PRIMED) };
    let assume = |system: &mut System<Var>, facts: Vec<Poly>, is_primed: bool| {
        for fact in facts.iter().filter(is_modest) {
            let name = |&atom: &Var| if is_primed { primed(atom) } else { atom };
            system.constrain(fact.terms().iter().map(|(atoms, by)| (atoms.iter().map(name), *by)), Some(0), None);
        }
    };
    let mut gap = |ours: &Poly, theirs: &Poly, least: i128, most: Option<i128>| {
        let terms = [(ours, 1), (theirs, -1)].into_iter().flat_map(|(poly, sign): (&Poly, i128)| {
            let name = move |&atom: &Var| if sign < 0 { primed(atom) } else { atom };
            poly.terms().iter().map(move |(atoms, by)| (atoms.iter().map(name), sign * by))
        });
        system.constrain(terms, Some(least), most);
    };
    axes.into_iter().for_each(|(ours, theirs)| gap(ours, theirs, 0, Some(0)));
    positions.into_iter().for_each(|[ours, theirs]| system.assume(&ours.minus(&theirs.renamed(primed)).offset(-1)));
    for (&index, &(least, most)) in x.loops.iter().zip(distances).skip(same) {
        let [least, most] =
            [(least, i64::MIN), (most, i64::MAX)].map(|(end, open)| (end != open).then_some(end.into()));
        system.constrain([([primed(index)], 1), ([index], -1)], least, most);
    }
    assume(&mut system, b.facts(), false);
    for (touch, is_primed) in [(x, false), (y, true)] {
        touch.guards.iter().for_each(|&(cond, holds)| assume(&mut system, b.implied(cond, holds), is_primed));
        // Each access is reached only if the loops around it have an iteration.
        touch.loops.iter().for_each(|&index| system.mention(if is_primed { primed(index) } else { index }));
    }
    !system.is_infeasible(|system, atom| assume(system, b.atom_facts(Var(atom.0 & !PRIMED)), atom.0 & PRIMED != 0))
}
