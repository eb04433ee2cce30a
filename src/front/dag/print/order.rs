//! Orders the dags so that every `Load` finds its cell as it is in the state that it reads.
//!
//! The order of the function is kept where it works. Two dags constrain each other only if they may touch one cell,
//! and only if no point lies between them after which no dag reads an earlier state.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use num_integer::gcd;
use rustc_hash::{FxHashMap, FxHashSet};

use super::expr::{Expr, Exprs, Kind, Ref};
use super::roots::Root;
use super::{Budget, inexpressible};
use crate::affine::{Interval, Poly};
use crate::ir::Prim;
use crate::source::Result;

const STEP_LIMIT: usize = 20_000_000;
/// The most terms that a [`Place`] keeps apart in its base.
const BASE_LIMIT: usize = 8;

/// A sum of multiples of values that no generator changes.
type Base = Poly<Ref>;

/// The cells that an address may name: `base + x` for each `x` in `span` that is `offset` modulo `stride`.
#[derive(Clone)]
struct Place {
    base: Base,
    span: Interval,
    offset: i128,
    /// Zero for a single cell.
    stride: i128,
}

impl Place {
    fn among(span: Interval) -> Place {
        Place { base: Base::default(), span, offset: 0, stride: 1 }
    }

    fn cell(base: Base, offset: i128) -> Place {
        Place { base, span: Interval::point(offset), offset, stride: 0 }
    }

    /// `self + factor * other`, unless that is too large to keep.
    fn plus(&self, factor: i128, other: &Place) -> Option<Place> {
        let sum: Place = Place {
            base: self.base.plus_scaled(factor, &other.base),
            span: self.span.plus(other.span.scaled(factor)),
            offset: self.offset + factor * other.offset,
            stride: gcd(self.stride, factor * other.stride),
        };
        let fits = |number: i128| i64::try_from(number).is_ok();
        (sum.base.is_small(BASE_LIMIT, 1) && fits(sum.offset) && fits(sum.stride)).then_some(sum)
    }

    fn may_meet(&self, other: &Place) -> bool {
        let aligned: bool = (self.offset - other.offset).checked_rem(gcd(self.stride, other.stride)).unwrap_or(0) == 0;
        self.base != other.base || (aligned && self.span.intersection(other.span).is_some())
    }
}

/// The place of each expression, were it an address.
fn places(exprs: &Exprs) -> Vec<Place> {
    let mut places: Vec<Place> = Vec::new();
    let zero: Place = Place::cell(Base::default(), 0);
    for (expr, Expr { kind, args, .. }) in exprs.all.iter().enumerate() {
        let scaled = |factor: Ref, other: Ref| zero.plus(exprs.whole(factor)?.into(), &places[other]);
        let linear: Option<Place> = match (kind, &args[..]) {
            (Kind::Number(_), _) => exprs.whole(expr).map(|whole| Place::cell(Base::default(), whole.into())),
            (Kind::Iota(_), &[bound]) => {
                let hi: i128 = exprs.whole(bound).map_or(Interval::ALL.hi, |bound| i128::from(bound.max(1)) - 1);
                Some(Place::among(Interval { lo: 0, hi }))
            }
            (Kind::Prim(Prim::Add), &[a, b]) => places[a].plus(1, &places[b]),
            (Kind::Prim(Prim::Sub), &[a, b]) => places[a].plus(-1, &places[b]),
            (Kind::Prim(Prim::Mul), &[a, b]) => scaled(a, b).or_else(|| scaled(b, a)),
            _ => None,
        };
        let invariant: bool = args.iter().all(|&arg| places[arg].stride == 0);
        let opaque = || if invariant { Place::cell(Base::atom(expr), 0) } else { Place::among(Interval::ALL) };
        places.push(linear.unwrap_or_else(opaque));
    }
    places
}

/// The stores of one base.
#[derive(Default)]
struct Stores {
    cells: BTreeMap<i128, Vec<usize>>,
    ranges: Vec<usize>,
}

pub(super) fn order<'r>(exprs: &Exprs, roots: &'r [Root]) -> Result<Vec<&'r Root>> {
    let mut graph: Graph = Graph { exprs, roots, places: places(exprs), edges: Vec::new(), budget: Budget(STEP_LIMIT) };
    // The first state that any dag from each position on reads, or that its writes are applied to.
    let mut oldest: Vec<usize> = vec![usize::MAX; roots.len() + 1];
    for (at, root) in roots.iter().enumerate().rev() {
        let own: usize = root.step - usize::from(root.address().is_some());
        oldest[at] = oldest[at + 1].min(exprs.reads(&root.operands).map_or(own, |[first, _]| first.min(own)));
    }
    let mut start: usize = 0;
    for end in 1..=roots.len() {
        if oldest[end] >= roots[end - 1].step {
            graph.constrain(start..end)?;
            start = end;
        }
    }
    let results: Vec<usize> = (0..roots.len()).filter(|&at| roots[at].address().is_none()).collect();
    graph.edges.extend(results.windows(2).map(|pair| [pair[0], pair[1]]));
    graph.sorted()
}

struct Graph<'e, 'r> {
    exprs: &'e Exprs,
    roots: &'r [Root],
    places: Vec<Place>,
    /// Pairs of dags of which the first must come first.
    edges: Vec<[usize; 2]>,
    budget: Budget,
}

impl<'r> Graph<'_, 'r> {
    /// Adds the edges among a run of dags.
    fn constrain(&mut self, run: std::ops::Range<usize>) -> Result<()> {
        if run.len() == 1 {
            return Ok(());
        }
        let mut stores: BTreeMap<Base, Stores> = BTreeMap::new();
        for at in run.clone() {
            let Root { outermost, .. } = self.roots[at];
            let Some(address) = self.roots[at].address() else { continue };
            for earlier in self.meeting(&stores, address)? {
                if outermost.is_some() && outermost == self.roots[earlier].outermost {
                    return Err(inexpressible("several stores in one loop that may write the same cell"));
                }
                self.edges.push([earlier, at]);
            }
            let place: &Place = &self.places[address];
            let group: &mut Stores = stores.entry(place.base.clone()).or_default();
            if place.stride == 0 { group.cells.entry(place.offset).or_default() } else { &mut group.ranges }.push(at);
        }
        for at in run {
            for (state, address) in self.loads(at)? {
                let others = self.meeting(&stores, address)?.into_iter().filter(|&store| store != at);
                self.edges.extend(
                    others.map(|store| if self.roots[store].step <= state { [store, at] } else { [at, store] }),
                );
            }
        }
        Ok(())
    }

    /// The stores that may write a cell that `address` names.
    fn meeting(&mut self, stores: &BTreeMap<Base, Stores>, address: Ref) -> Result<Vec<usize>> {
        let place: &Place = &self.places[address];
        let mut found: Vec<usize> = Vec::new();
        for (base, group) in stores {
            let near: Interval = if *base == place.base { place.span } else { Interval::ALL };
            found.extend(group.cells.range(near.lo..=near.hi).flat_map(|(_, stores)| stores).chain(&group.ranges));
        }
        self.budget.spend(found.len())?;
        found.retain(|&store| self.roots[store].address().is_some_and(|other| place.may_meet(&self.places[other])));
        Ok(found)
    }

    /// The state and the address of each load in a dag.
    fn loads(&mut self, at: usize) -> Result<Vec<(usize, Ref)>> {
        let mut loads: Vec<(usize, Ref)> = Vec::new();
        let mut seen: FxHashSet<Ref> = FxHashSet::default();
        let mut pending: Vec<Ref> = self.roots[at].operands.clone();
        while let Some(next) = pending.pop() {
            let expr: &Expr = &self.exprs.all[next];
            if expr.reads.is_some() && seen.insert(next) {
                self.budget.spend(1)?;
                pending.extend(&expr.args);
                if let Kind::Load(state) = expr.kind {
                    loads.push((state, expr.args[0]));
                }
            }
        }
        Ok(loads)
    }

    /// The dags in an order that the edges allow, the earliest one first wherever there is a choice.
    fn sorted(&self) -> Result<Vec<&'r Root>> {
        let mut waits_for: Vec<usize> = vec![0; self.roots.len()];
        let mut followers: FxHashMap<usize, Vec<usize>> = FxHashMap::default();
        for &[first, second] in &self.edges {
            waits_for[second] += 1;
            followers.entry(first).or_default().push(second);
        }
        let mut ready: BinaryHeap<Reverse<usize>> =
            (0..self.roots.len()).filter(|&at| waits_for[at] == 0).map(Reverse).collect();
        let mut sorted: Vec<&Root> = Vec::new();
        while let Some(Reverse(at)) = ready.pop() {
            sorted.push(&self.roots[at]);
            for follower in followers.remove(&at).unwrap_or_default() {
                waits_for[follower] -= 1;
                ready.extend((waits_for[follower] == 0).then_some(Reverse(follower)));
            }
        }
        if sorted.len() < self.roots.len() {
            return Err(inexpressible("these stores: in every order, one may overwrite a cell that another dag loads"));
        }
        Ok(sorted)
    }
}
