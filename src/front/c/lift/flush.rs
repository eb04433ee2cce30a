//! Turns the writes of a summary into array operations, one after the other, in an order in which each can be made in
//! place. What one has stored, the later ones read back.

use super::Poly;
use super::depend::Inverse;
use super::memory::Write;
use super::solve::Level;
use super::summary::Summary;
use super::terms::{COSTLY, DATA, HEAVY, Renaming};
use super::{Lifted, Lifter, Obstacle};
use crate::ir::typing::Known;
use crate::ir::{Id, Op};

/// More writes to one array than this stay in one loop: to part them, each would be compared with all the others.
const DISTRIBUTION_LIMIT: usize = 24;

/// What has been made of a summary so far.
struct Progress {
    /// By array: its value before the loop.
    before: Vec<(usize, Id)>,
    done: Vec<Write>,
}

impl Lifter<'_> {
    /// Makes the writes to the arrays that no loop around is noting, and gives the others.
    pub(super) fn flush(&mut self, summary: &mut Summary) -> Lifted<Vec<Write>> {
        summary.kinds.retain(|kind| self.frame_of(kind.0).is_none());
        let before: Vec<(usize, Id)> = summary.kinds.iter().map(|kind| (kind.0, self.memory[kind.0].value)).collect();
        let mut progress: Progress = Progress { before, done: Vec::new() };
        let unshared: Vec<Id> = summary.values.clone();
        while let Some(group) = self.next_group(summary) {
            let writes: Vec<Write> = group.iter().map(|&k| summary.writes[k].clone()).collect();
            group.iter().rev().for_each(|&k| drop(summary.writes.remove(k)));
            if let Some(array) = self.awaited(summary, &writes) {
                let name: &str = &self.plain.arrays[array].name;
                return Err(
                    self.obstacle(format!("`{name}` and another array depend on each other's earlier iterations"))
                );
            }
            self.check_in_place(summary, &writes)?;
            let mut map: Renaming =
                self.fill(summary, writes.iter().flat_map(Write::terms).collect(), &progress, true)?;
            let filled: Vec<Write> =
                writes.iter().map(|write| write.map(|term| self.terms.replace(term, &mut map))).collect();
            self.memory[writes[0].array].value = self.assemble(&filled);
            if let [only] = &writes[..] {
                let mut shared: Renaming = self.stored_values(only);
                self.rename(summary, &mut shared);
            }
            let mut late: Renaming = Renaming::default();
            for (array, hole) in self.holes(&summary.late, summary.oldest, summary.terms()) {
                let at: Vec<Id> = self.terms[hole].args.to_vec();
                late.extend((array == writes[0].array).then(|| (hole, self.terms.get(self.memory[array].value, &at))));
            }
            self.rename(summary, &mut late);
            progress.done.extend(writes);
        }
        // A value that reads nothing back is computed first.
        for (k, &unshared) in unshared.iter().enumerate() {
            let roots: Vec<Id> = vec![summary.values[k]];
            let mut map: Renaming = self.fill(summary, roots, &progress, summary.values[k] != unshared)?;
            summary.values[k] = self.terms.replace(summary.values[k], &mut map);
        }
        let mut map: Renaming = self.fill(summary, summary.terms().collect(), &progress, false)?;
        self.rename(summary, &mut map);
        Ok(std::mem::take(&mut summary.writes))
    }

    /// An array that has to be written before these writes can be.
    fn awaited(&self, summary: &Summary, writes: &[Write]) -> Option<usize> {
        let roots = writes.iter().flat_map(Write::terms).filter(|_| !summary.late.is_empty());
        self.holes(&summary.late, summary.oldest, roots).first().map(|hole| hole.0)
    }

    fn would_copy(&self, array: usize) -> Obstacle {
        let name: &str = &self.plain.arrays[array].name;
        self.obstacle(format!("it reads elements of `{name}` that it then overwrites, and must do so in order"))
    }

    /// A copy of a whole array pays only outside all sequential loops, and for much work on each element.
    fn may_copy(&mut self, terms: &[Id]) -> bool {
        self.sequential == 0 && terms.iter().any(|&term| self.terms.has(term, HEAVY))
    }

    fn check_in_place(&mut self, summary: &Summary, writes: &[Write]) -> Lifted<()> {
        let roots: Vec<Id> = writes.iter().flat_map(Write::terms).collect();
        for (array, hole) in self.holes(&summary.kinds, summary.oldest, roots.clone()) {
            let at: Vec<Id> = self.terms[hole].args.to_vec();
            if array == writes[0].array
                && !self.may_copy(&roots)
                && !writes.iter().all(|write| self.is_undisturbed(write, &at))
            {
                return Err(self.would_copy(array));
            }
        }
        Ok(())
    }

    /// A read for each hole under `roots`: from the array as it is now if `is_late` and that is the same.
    fn fill(&mut self, summary: &Summary, roots: Vec<Id>, progress: &Progress, is_late: bool) -> Lifted<Renaming> {
        let mut map: Renaming = Renaming::default();
        for (array, hole) in self.holes(&summary.kinds, summary.oldest, roots.clone()) {
            let at: Vec<Id> = self.terms[hole].args.to_vec();
            let is_lost: bool = is_late
                && progress.done.iter().any(|write| write.array == array && self.meets(write, (&at, &[]), 0, false));
            if is_lost && !self.may_copy(&roots) {
                return Err(self.would_copy(array));
            }
            let old: Option<Id> =
                progress.before.iter().find(|old| old.0 == array && (is_lost || !is_late)).map(|old| old.1);
            let at: Vec<Id> = self.hole_position(hole, &mut map);
            map.insert(hole, self.terms.get(old.unwrap_or(self.memory[array].value), &at));
        }
        Ok(map)
    }

    /// The positions of the writes to make next, which are to one array.
    fn next_group(&mut self, summary: &Summary) -> Option<Vec<usize>> {
        let writes: &[Write] = &summary.writes;
        let due: Vec<usize> = (0..writes.len()).filter(|&k| self.frame_of(writes[k].array).is_none()).collect();
        let of_array = |k: usize| {
            due.iter().copied().filter(|&other| writes[other].array == writes[k].array).collect::<Vec<usize>>()
        };
        for &k in due.iter().filter(|&&k| of_array(k)[0] == k) {
            let later: Vec<usize> = of_array(k)[1..].to_vec();
            // Loops in different values can share work if they stay side by side.
            let is_beside = |this: &mut Self, other: &Write| {
                other.nest == writes[k].nest
                    && other.value != writes[k].value
                    && this.terms.has(other.value, HEAVY)
                    && this.terms.has(writes[k].value, HEAVY)
            };
            let is_alone: bool = later.len() < DISTRIBUTION_LIMIT
                && !later
                    .iter()
                    .any(|&other| is_beside(self, &writes[other]) || self.overtakes(&writes[other], &writes[k]));
            for group in [vec![k], of_array(k)].into_iter().skip(usize::from(!is_alone)) {
                let members: Vec<Write> = group.iter().map(|&k| writes[k].clone()).collect();
                if self.awaited(summary, &members).is_none() && !self.hides(summary, &group) {
                    return Some(group);
                }
            }
        }
        due.first().map(|&k| of_array(k))
    }

    /// Whether making these writes would overwrite what another still has to read.
    fn hides(&mut self, summary: &Summary, group: &[usize]) -> bool {
        let mut shared: Renaming =
            if let [only] = group { self.stored_values(&summary.writes[*only]) } else { Renaming::default() };
        let others =
            summary.writes.iter().enumerate().filter(|(k, _)| !group.contains(k)).flat_map(|(_, write)| write.terms());
        let roots: Vec<Id> = others.map(|term| self.terms.replace(term, &mut shared)).collect();
        self.holes(&summary.kinds, summary.oldest, roots).into_iter().any(|(array, hole)| {
            let at: Vec<Id> = self.terms[hole].args.to_vec();
            group
                .iter()
                .any(|&k| summary.writes[k].array == array && self.meets(&summary.writes[k], (&at, &[]), 0, false))
        })
    }

    /// The terms that can be read from the array once this write has been made, each with that read.
    fn stored_values(&mut self, write: &Write) -> Renaming {
        let (mut map, own): (Renaming, Vec<Id>) = (Renaming::default(), write.indices());
        let is_computed: bool = self.terms.has(write.value, DATA | COSTLY) && !self.terms[write.value].args.is_empty();
        let is_whole: bool = write.combines.is_none() && !write.is_guarded() && !self.is_checked(&write.at);
        if !is_computed || !is_whole || self.invert(write, &write.at).is_none() {
            return map;
        }
        let read: Id = self.terms.get(self.memory[write.array].value, &write.at);
        let lies_within = |this: &Self, term: Id, bound: &[Id]| {
            own.iter().all(|index| bound.contains(index) || this.terms.mentions(term, *index))
        };
        let mut values: Vec<Id> = vec![write.value];
        // The value may be an element of a row of such values, or of a row of rows.
        for count in 0..=own.len() {
            let (value, bound): (Id, &[Id]) = (values[count], &own[own.len() - count..]);
            let is_table: bool = self.terms[value].op == Op::Build && self.has_ranges(value, bound);
            if lies_within(self, value, bound) && ((count == 0 && self.terms[value].op != Op::Get) || is_table) {
                map.extend(self.table(bound, read).map(|table| (value, table)));
            }
            match (self.terms[value].op, own.len().checked_sub(count + 1)) {
                (Op::Get, Some(next)) if self.terms[value].args[1] == own[next] => {
                    values.push(self.terms[value].args[0])
                }
                _ => break,
            }
        }
        map
    }

    /// Whether the axes of a nest of builds have the ranges of these indices.
    fn has_ranges(&self, table: Id, indices: &[Id]) -> bool {
        let inside = |table: Id, &index: &Id| {
            let node = &self.terms[table];
            (node.op == Op::Build && self.terms[node.args[0]].range() == self.terms[index].range())
                .then(|| node.args[1])
        };
        indices.iter().try_fold(table, inside).is_some()
    }

    /// The array after these writes. One that fills a box gets its loops in the order of the axes, running upward.
    fn assemble(&mut self, writes: &[Write]) -> Id {
        let [write] = writes else { return self.scatter(writes) };
        let inverse: Option<Inverse> = write.combines.is_none().then(|| self.invert(write, &write.at)).flatten();
        let loops: usize = write.nest.iter().take_while(|level| level.index().is_some()).count();
        let Some(Inverse { mut indices, .. }) = inverse.filter(|inverse| inverse.indices.len() == loops && loops > 0)
        else {
            return self.scatter(writes);
        };
        let depends = |k: usize, on: usize| self.terms.mentions(indices[k].0, indices[on].0);
        let is_square: bool = !(0..loops).any(|k| (0..loops).any(|on| on != k && depends(k, on)));
        if (0..loops).any(|k| (k + 1..loops).any(|on| depends(k, on))) {
            indices.sort_by_key(|known| write.nest.iter().position(|&level| level == Level::Loop(known.0)));
        }
        let is_box: bool = is_square
            && loops == write.at.len()
            && loops == write.nest.len()
            && !self.is_checked(&write.at)
            && write.at.iter().zip(&indices).all(|(&position, known)| {
                self.terms.poly(position).split(known.0).is_some_and(|(slope, _)| slope == Poly::number(known.1))
            });
        let (mut values, mut news): (Vec<(Id, Id)>, Vec<Id>) = (Vec::new(), Vec::new());
        for (axis, &(index, sign, _)) in indices.iter().enumerate() {
            let [lo, hi] = [0, 1].map(|k| {
                let bound: Id = self.terms.substitute(self.terms[index].range()[k], &values);
                self.terms.poly(bound)
            });
            // The new index is `sign * index + shift`.
            let shift: Poly = match is_box {
                true => self.terms.poly(write.at[axis]).minus(&Poly::atom(index).scaled(sign)),
                false if sign < 0 => lo.plus(&hi).offset(-1),
                false => Poly::default(),
            };
            let range: [Poly; 2] = if sign > 0 { [lo, hi] } else { [hi, lo].map(|bound| bound.scaled(-1).offset(1)) };
            let [lo, hi] = range.map(|bound| self.terms.spell(&bound.plus(&shift)));
            news.push(self.terms.index(lo, hi));
            values.push((index, self.terms.spell(&Poly::atom(news[axis]).minus(&shift).scaled(sign))));
        }
        let moved: Write = write.map(|term| self.terms.substitute(term, &values));
        if !is_box {
            let nest: Vec<Level> =
                news.into_iter().map(Level::Loop).chain(moved.nest[loops..].iter().copied()).collect();
            return self.scatter(&[Write { nest, ..moved }]);
        }
        let (part, memory) = (self.terms.build(&news, moved.value), &self.memory[write.array]);
        let mut ranges = news.iter().map(|&index| self.terms[index].range()).zip(&memory.extents);
        let is_whole: bool = ranges.all(|([lo, hi, _], &extent)| self.terms.int(lo) == Some(0) && hi == extent);
        if is_whole && memory.is_temporary && self.sequential == 0 {
            part
        } else {
            self.terms.add(Op::Update, &[memory.value, part])
        }
    }

    pub(super) fn scatter(&mut self, writes: &[Write]) -> Id {
        let all: Id = self.writes(writes, 0);
        self.terms.add(Op::Scatter, &[self.memory[writes[0].array].value, all])
    }

    /// The writes in order, from this level of their nests on. Neighbours stay in the loops that they share.
    fn writes(&mut self, writes: &[Write], level: usize) -> Id {
        let mut parts: Vec<Id> = Vec::new();
        for run in writes.chunk_by(|a, b| a.nest.len() > level && a.nest.get(level) == b.nest.get(level)) {
            let Write { nest, at, value, combines, site, .. } = &run[0];
            parts.push(match nest.get(level) {
                None => self.terms.add_at(combines.map_or(Op::Put, Op::Bucket), &[&[*value], &at[..]].concat(), *site),
                Some(around) => {
                    let inside: Id = self.writes(run, level + 1);
                    match *around {
                        Level::Loop(index) => self.terms.add(Op::Each, &[index, inside]),
                        Level::Guard(test) => self.terms.when(test, inside),
                    }
                }
            });
        }
        if let [only] = parts[..] { only } else { self.terms.add(Op::Then, &parts) }
    }
}
