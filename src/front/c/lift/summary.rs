//! Ends the summary of a loop: tests its dependences, and turns what it accumulates into folds.

use super::Poly;
use super::loops::Plan;
use super::memory::{Frame, Write};
use super::solve::Level;
use super::terms::{COSTLY, DATA, FAILS, HEAVY, Renaming};
use super::{Lifted, Lifter, Obstacle, Remedy};
use crate::ir::typing::Known;
use crate::ir::{Id, Node, Op, Prim};

/// The most pairs of a read and a write that are tested in one loop.
const PAIR_LIMIT: usize = 4_096;

/// What a loop does, in terms of the arrays as they are before it.
pub(super) struct Summary {
    pub writes: Vec<Write>,
    /// The last value of each variable that it carries.
    pub values: Vec<Id>,
    /// Each array that it writes, and the operator of its holes.
    pub kinds: Vec<(usize, Op)>,
    /// The same for holes that stand for an element as it is after the loop.
    pub late: Vec<(usize, Op)>,
    /// No hole is older than this term.
    pub oldest: Id,
}

impl Summary {
    pub fn terms(&self) -> impl Iterator<Item = Id> {
        self.writes.iter().flat_map(Write::terms).chain(self.values.iter().copied())
    }
}

impl Lifter<'_> {
    /// An obstacle to the loop whose summary is being ended.
    pub(super) fn obstacle(&self, reason: String) -> Obstacle {
        Obstacle { frame: self.frames.len(), reason, remedy: None }
    }

    pub(super) fn summarize(&mut self, plan: &Plan, index: Id) -> Lifted<()> {
        if !plan.counting.tests.is_empty() && !plan.written.is_empty() {
            return Err(self.obstacle("how often it runs is not known before it starts".to_owned()));
        }
        let first: Vec<Id> = self.state(&plan.carried, &[]);
        let mut carried: Vec<Id> = Vec::new();
        for &variable in &plan.carried {
            let hole: Op = self.terms.fresh_hole(self.plain.variables[variable].ty);
            carried.push(self.terms.add(hole, &[index]));
        }
        self.set_state(&plan.carried, &[], &carried);
        let holes = plan.written.iter().map(|&array| (array, self.terms.fresh_hole(self.plain.arrays[array].elem)));
        self.frames.push(Frame { holes: holes.collect(), writes: Vec::new(), floor: 0 });
        let test: Id = self.iteration(plan, index)?;
        let Frame { holes: kinds, mut writes, .. } = self.frames.pop().expect("it was pushed above");
        writes.iter_mut().for_each(|write| write.nest.insert(0, Level::Loop(index)));
        let mut summary: Summary =
            Summary { writes, values: self.state(&plan.carried, &[]), kinds, late: Vec::new(), oldest: index };

        for k in (0..carried.len()).filter(|_| plan.counting.tests.is_empty()) {
            if let Some(found) = self.induction(plan.carried[k], [carried[k], summary.values[k]], index) {
                return Err(Obstacle {
                    remedy: Some(Remedy::Induction(found)),
                    ..self.obstacle(self.carries(plan.carried[k]))
                });
            }
        }
        let stored: Vec<Id> = self.terms.since(index, summary.writes.iter().flat_map(Write::terms));
        if let Some(k) = carried.iter().position(|hole| stored.binary_search(hole).is_ok()) {
            return Err(self.obstacle(self.carries(plan.carried[k])));
        }
        let is_nested: bool = plan.written.iter().any(|&array| self.frame_of(array).is_some());
        self.separate(&mut summary, index)?;
        if is_nested {
            self.share_rows(&mut summary, index);
        }
        let stays: Option<usize> = self.conclude(&first, &carried, &mut summary.values, index, test);
        let reason: Option<String> = match stays {
            _ if !plan.counting.tests.is_empty() => Some("how often it runs is not known before it starts".to_owned()),
            stays => stays.map(|k| self.carries(plan.carried[k])),
        };
        self.notes.remove(&plan.key());
        self.notes.extend(reason.map(|reason| (plan.key(), (plan.source.location.clone(), reason))));

        let outer: Vec<(usize, Op)> =
            summary.kinds.iter().copied().filter(|kind| self.frame_of(kind.0).is_some()).collect();
        let mut map: Renaming = Renaming::default();
        for (array, hole) in self.holes(&outer, index, summary.terms()) {
            let at: Vec<Id> = self.hole_position(hole, &mut map);
            map.insert(hole, self.read(array, &at, self.terms[hole].site)?);
        }
        self.rename(&mut summary, &mut map);
        let handed: Vec<Write> = self.flush(&mut summary)?;
        handed.into_iter().for_each(|write| self.write(write));
        self.set_state(&plan.carried, &[], &summary.values);
        Ok(())
    }

    pub(super) fn rename(&mut self, summary: &mut Summary, map: &mut Renaming) {
        summary.writes.iter_mut().for_each(|write| *write = write.map(|term| self.terms.replace(term, map)));
        summary.values.iter_mut().for_each(|value| *value = self.terms.replace(*value, map));
    }

    fn carries(&self, variable: usize) -> String {
        format!("`{}` carries a value from one iteration to the next", self.plain.variables[variable].name)
    }

    /// Lets the accumulators read a costly value from the row that it is written to.
    fn share_rows(&mut self, summary: &mut Summary, index: Id) {
        for k in 0..summary.writes.len() {
            let write: Write = summary.writes[k].clone();
            if write.nest == [Level::Loop(index)]
                && self.terms.mentions(write.value, index)
                && self.terms.has(write.value, COSTLY)
                && summary.values.iter().any(|&value| value != write.value && self.terms.uses(value, write.value))
                && self.terms.since(index, [write.value]).iter().all(|&part| !self.is_own_hole(summary, part))
                && let Some(read) = self.tabulated(&write)
            {
                self.rename(summary, &mut [(write.value, read)].into_iter().collect());
            }
        }
    }

    /// Whether a term stands for an element of an array that this loop's writes are made to now.
    fn is_own_hole(&self, summary: &Summary, term: Id) -> bool {
        summary.kinds.iter().any(|kind| kind.1 == self.terms[term].op && self.frame_of(kind.0).is_none())
    }

    /// Sees to it that no iteration reads what an earlier one wrote, by taking accumulations out of the loop.
    fn separate(&mut self, summary: &mut Summary, index: Id) -> Lifted<()> {
        let holes: Vec<(usize, Id)> = self.holes(&summary.kinds, index, summary.terms());
        if summary.writes.len() * (holes.len() + summary.writes.len()) > PAIR_LIMIT {
            return Err(self.obstacle("it has too many reads and writes to compare".to_owned()));
        }
        let (mut changes, mut late): (Vec<(usize, Write)>, Renaming) = (Vec::new(), Renaming::default());
        for (k, write) in summary.writes.iter().enumerate() {
            let mut flows: Vec<Id> = Vec::new();
            for &(_, hole) in holes.iter().filter(|hole| hole.0 == write.array) {
                let at: Vec<Id> = self.terms[hole].args.to_vec();
                flows.extend(self.meets(write, (&at, &[]), 0, true).then_some(hole));
            }
            match (self.accumulated(summary, k, &flows, index), flows.first()) {
                (Some(changed), _) => changes.push((k, changed)),
                (None, None) if summary.writes.len() == 1 => {
                    changes.extend(self.untiled(write).map(|whole| (k, whole)))
                }
                (None, None) => {}
                (None, Some(_)) => {
                    let mut obstacle: Obstacle = self.dependence(write, &flows, index);
                    obstacle.remedy.take_if(|_| summary.writes.len() > 1);
                    if !self.can_distribute(summary, k, &flows) {
                        return Err(obstacle);
                    } else if summary.kinds.iter().any(|kind| self.frame_of(kind.0).is_some()) {
                        return Err(Obstacle { remedy: Some(Remedy::Distribute), ..obstacle });
                    }
                    let after: Op = self.terms.fresh_hole(self.plain.arrays[write.array].elem);
                    summary.late.push((write.array, after));
                    for hole in flows {
                        let Node { args, site, .. } = self.terms[hole].clone();
                        late.insert(hole, self.terms.add_at(after, &args, site));
                    }
                }
            }
        }
        changes.into_iter().for_each(|(k, write)| summary.writes[k] = write);
        self.rename(summary, &mut late);
        Ok(())
    }

    /// Whether other statements could make these reads after all iterations of a write, which is its array's only one.
    fn can_distribute(&mut self, summary: &Summary, k: usize, flows: &[Id]) -> bool {
        let write: &Write = &summary.writes[k];
        let own: Vec<Id> = self.terms.since(summary.oldest, write.terms());
        summary.writes.iter().filter(|other| other.array == write.array).count() == 1
            && flows.iter().all(|&hole| {
                let at: Vec<Id> = self.terms[hole].args.to_vec();
                let inner = self
                    .terms
                    .free(hole)
                    .iter()
                    .filter(|&&index| index > summary.oldest)
                    .map(|&index| Level::Loop(index));
                let read: Write =
                    Write { nest: write.nest[..1].iter().copied().chain(inner).collect(), at, ..write.clone() };
                own.binary_search(&hole).is_err()
                    && !read.at.iter().any(|&position| self.terms.has(position, DATA))
                    && !self.meets(write, (&read.at, &[]), 1, false)
                    && !self.meets(&read, (&write.at, &write.nest), 0, true)
            })
    }

    fn dependence(&mut self, write: &Write, flows: &[Id], index: Id) -> Obstacle {
        let positions: Vec<Vec<Id>> = flows.iter().map(|&hole| self.terms[hole].args.to_vec()).collect();
        let other: usize = positions.iter().position(|at| !self.is_same_place(at, &write.at)).unwrap_or(0);
        let (name, read, written) =
            (&self.plain.arrays[write.array].name, self.line(self.terms[flows[other]].site), self.line(write.site));
        let reason: String =
            format!("`{name}` at line {read} may be what line {written} wrote in an earlier iteration");
        let is_fixed: bool = flows.len() == 1
            && write.indices() == [index]
            && self.terms.free(flows[0]).iter().all(|&other| self.nest.contains(&Level::Loop(other)))
            && !self.is_checked(&positions[0]);
        let inverse = is_fixed.then(|| self.invert(write, &positions[0])).flatten();
        let at: Option<Poly> = inverse.map(|mut inverse| inverse.indices.swap_remove(0).2);
        let at: Option<Id> = at.map(|at| self.terms.spell(&at)).filter(|&at| !self.terms.has(at, DATA));
        Obstacle { remedy: at.map(Remedy::Split), ..self.obstacle(reason) }
    }

    /// A write that does all of the loop's work on its elements at once, if `flows` are at most reads of those elements
    /// for their own new values.
    fn accumulated(&mut self, summary: &Summary, k: usize, flows: &[Id], index: Id) -> Option<Write> {
        let write: &Write = &summary.writes[k];
        let (guards, nest): (Vec<Level>, Vec<Level>) = write.nest[1..]
            .iter()
            .partition(|level| level.index().is_none() && self.terms.mentions(level.term(), index));
        let mut cell: Write = Write { nest, ..write.clone() };
        let moves: bool = cell
            .nest
            .iter()
            .map(|level| level.term())
            .chain(cell.at.clone())
            .any(|term| self.terms.mentions(term, index));
        if write.combines.is_some() || (flows.is_empty() && (moves || !guards.is_empty())) {
            return None;
        }
        let others = summary.writes.iter().enumerate().filter(|(other, _)| *other != k).map(|(_, other)| other);
        let elsewhere = others.clone().flat_map(Write::terms).chain(summary.values.iter().copied());
        let elsewhere: Vec<Id> =
            self.terms.since(index, elsewhere.chain(write.terms().filter(|&term| term != write.value)));
        for &hole in flows {
            let at: Vec<Id> = self.terms[hole].args.to_vec();
            (self.is_same_place(&at, &write.at) && elsewhere.binary_search(&hole).is_err()).then_some(())?;
        }
        for other in others.filter(|other| other.array == write.array) {
            (!self.meets(write, (&other.at, &other.nest), 0, false)).then_some(())?;
        }
        let ty = self.plain.arrays[write.array].elem;
        let own: Op = self.terms.fresh_hole(ty);
        let own: Id = self.terms.add(own, &[index]);
        let mut next: Id = self.terms.replace(write.value, &mut flows.iter().map(|&hole| (hole, own)).collect());
        if moves {
            return self.bucket(write, own, next);
        }
        let invents_store: bool = !guards.is_empty() && (self.is_checked(&cell.at) || !self.may_write_back(&cell));
        if invents_store || self.invert(&cell, &write.at).is_none() {
            return None;
        }
        next = guards.iter().rfold(next, |next, guard| self.terms.choose(guard.term(), next, own));
        next = self.hoisted(next, index, own, &cell)?;
        let hole: Op = summary.kinds.iter().find(|kind| kind.0 == write.array)?.1;
        let init: Id = self.terms.add_at(hole, &cell.at, write.site);
        cell.value = self.recurrence(init, own, next, index).0;
        if self.is_checked(&cell.at) {
            let [lo, hi, _] = self.terms[index].range();
            cell.nest.insert(0, Level::Guard(self.terms.apply(Prim::Lt, &[lo, hi])));
        }
        Some(cell)
    }

    /// `h[k[i]] += v`.
    fn bucket(&mut self, write: &Write, own: Id, next: Id) -> Option<Write> {
        let is_scattered = |this: &mut Self, position: Id| {
            this.terms.poly(position).atoms().any(|atom| {
                !this.terms.is_index(atom) && write.indices().iter().any(|&index| this.terms.mentions(atom, index))
            })
        };
        write.at.iter().any(|&position| is_scattered(self, position)).then_some(())?;
        let (prim, value) = self.combination(next, own)?;
        Some(Write { value, combines: Some(prim), ..write.clone() })
    }

    /// The loop over `index` is about to move inside the loops of `cell`, which would repeat whatever does not depend on
    /// them. The costly parts of that are read from an array instead.
    fn hoisted(&mut self, next: Id, index: Id, own: Id, cell: &Write) -> Option<Id> {
        let (inner, mut map): (Vec<Id>, Renaming) = (cell.indices(), Renaming::default());
        let mut pending: Vec<Id> = if inner.is_empty() { Vec::new() } else { vec![next] };
        let mut seen: rustc_hash::FxHashSet<Id> = rustc_hash::FxHashSet::default();
        while let Some(part) = pending.pop() {
            if !seen.insert(part) || !self.terms.mentions(part, index) || self.terms.is_index(part) {
                continue;
            }
            let is_outer: bool =
                self.terms.free(part).iter().all(|&other| other == index || self.nest.contains(&Level::Loop(other)));
            if !is_outer || self.terms.uses(part, own) {
                pending.extend(&self.terms[part].args);
            } else if self.terms.ty(part).scalar().is_none() {
                // A row that each iteration makes would be made again for every element.
                (!matches!(
                    self.terms[part].op,
                    Op::Build | Op::Update | Op::Scatter | Op::Loop | Op::If | Op::Field(_) | Op::Shaped
                ))
                .then_some(())?;
                pending.extend(&self.terms[part].args);
            } else if self.terms.has(part, HEAVY) {
                (!self.terms.has(part, FAILS)).then_some(())?;
                let table: Id = self.table(&[index], part)?;
                map.insert(part, self.terms.get(table, &[index]));
            } else {
                pending.extend(&self.terms[part].args);
            }
        }
        Some(self.terms.replace(next, &mut map))
    }
}
