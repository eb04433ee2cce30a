//! Reads and writes. Inside a loop that is being summarized, a write is only noted, and a read takes its value from the
//! notes of the same iteration or else is a hole.

use super::Poly;
use super::depend::Inverse;
use super::solve::Level;
use super::terms::{COSTLY, HEAVY, Renaming};
use super::{Lifted, Lifter, Obstacle};
use crate::ir::typing::Known;
use crate::ir::{Id, Node, Op, Prim, Site};

/// The most writes that one iteration may note.
const WRITE_LIMIT: usize = 64;

/// A store, with the loops and tests around it that have ended.
#[derive(Clone, Debug)]
pub(super) struct Write {
    pub array: usize,
    /// Outermost first.
    pub nest: Vec<Level>,
    pub at: Vec<Id>,
    pub value: Id,
    /// The operator that combines the value into the element, if it does not replace it.
    pub combines: Option<Prim>,
    pub site: Site,
}

/// A loop that is being summarized.
pub(super) struct Frame {
    /// Each array that it writes, and the operator of the holes for its elements as an iteration finds them.
    pub holes: Vec<(usize, Op)>,
    pub writes: Vec<Write>,
    /// How many of them come before the arm in hand.
    pub floor: usize,
}

impl Write {
    pub fn indices(&self) -> Vec<Id> {
        self.nest.iter().filter_map(Level::index).collect()
    }

    pub fn terms(&self) -> impl Iterator<Item = Id> {
        self.nest.iter().map(|level| level.term()).chain(self.at.iter().copied()).chain([self.value])
    }

    pub fn map(&self, mut change: impl FnMut(Id) -> Id) -> Write {
        let nest: Vec<Level> = self.nest.iter().map(|level| level.map(&mut change)).collect();
        Write {
            nest,
            at: self.at.iter().map(|&position| change(position)).collect(),
            value: change(self.value),
            ..self.clone()
        }
    }

    pub fn is_guarded(&self) -> bool {
        self.nest.iter().any(|level| level.index().is_none())
    }
}

impl Lifter<'_> {
    /// The innermost loop in whose summary this array is written.
    pub(super) fn frame_of(&self, array: usize) -> Option<usize> {
        self.frames.iter().rposition(|frame| frame.holes.iter().any(|hole| hole.0 == array))
    }

    pub(super) fn line(&self, site: Site) -> usize {
        self.sites.location(site).map_or(0, |location| location.line_and_column().0)
    }

    pub(super) fn is_checked(&self, at: &[Id]) -> bool {
        at.iter().any(|&position| self.terms[position].op == Op::Checked)
    }

    pub(super) fn read(&mut self, array: usize, at: &[Id], site: Site) -> Lifted<Id> {
        let Some(frame) = self.frame_of(array) else { return Ok(self.element(self.memory[array].value, at)) };
        let refusal = |this: &Self, reason: String| Obstacle {
            frame,
            reason: format!("`{}` {reason}", this.plain.arrays[array].name),
            remedy: None,
        };
        if self.frames[frame].writes.len() > WRITE_LIMIT {
            return Err(refusal(self, format!("is read after more than {WRITE_LIMIT} stores")));
        }
        // The values of later writes, each with the test under which it is the one.
        let (mut choices, mut value): (Vec<(Id, Id)>, Option<Id>) = (Vec::new(), None);
        for k in (0..self.frames[frame].writes.len()).rev() {
            let write: Write = self.frames[frame].writes[k].clone();
            if write.array != array || !self.meets(&write, (at, &[]), 0, false) {
                continue;
            }
            let Some((test, found)) = self.written(frame, k, at) else {
                let (read, written) = (self.line(site), self.line(write.site));
                return Err(refusal(
                    self,
                    format!("at line {read} may or may not be what line {written} has just written"),
                ));
            };
            if self.terms.is(test, true) {
                value = Some(found);
                break;
            }
            choices.push((test, found));
        }
        let hole: Op = self.frames[frame].holes.iter().find(|hole| hole.0 == array).expect("the frame has it").1;
        let oldest: Id = value.unwrap_or_else(|| self.terms.add_at(hole, at, site));
        Ok(choices.into_iter().rfold(oldest, |older, (test, value)| self.terms.choose(test, value, older)))
    }

    /// An element of an array, without the read if it has just been put there.
    fn element(&mut self, array: Id, at: &[Id]) -> Id {
        let Node { op, args, .. } = &self.terms[array];
        let last: Option<Node> = (*op == Op::Scatter).then(|| self.terms[args[1]].clone());
        let put: Option<Node> = last.filter(|put| put.op == Op::Put && self.is_same_place(&put.args[1..], at));
        put.map_or_else(|| self.terms.get(array, at), |put| put.args[0])
    }

    /// The `put` that makes `after` of `before`, if one does.
    pub(super) fn only_put(&self, after: Id, before: Id) -> Option<Node> {
        let Node { op: Op::Scatter, args, .. } = &self.terms[after] else { return None };
        Some(self.terms[args[1]].clone()).filter(|put| put.op == Op::Put && args[0] == before)
    }

    /// One store for a branch whose arms each make one to the same element of an array, which was `before` it.
    pub(super) fn either_put(&mut self, array: usize, test: Id, [before, then, otherwise]: [Id; 3]) -> Option<Id> {
        let (a, b) = (self.only_put(then, before)?, self.only_put(otherwise, before)?);
        self.is_same_place(&a.args[1..], &b.args[1..]).then_some(())?;
        let (at, value) = (self.positions(array, &a.args[1..], a.site), self.terms.choose(test, a.args[0], b.args[0]));
        let put: Id = self.terms.add_at(Op::Put, &[&[value], &at[..]].concat(), a.site);
        Some(self.terms.add(Op::Scatter, &[before, put]))
    }

    /// The test under which a noted write is to `at`, and the value that it then writes.
    fn written(&mut self, frame: usize, k: usize, at: &[Id]) -> Option<(Id, Id)> {
        let mut write: Write = self.frames[frame].writes[k].clone();
        let mut tests: Vec<Id> =
            write.nest.iter().filter(|level| level.index().is_none()).map(|level| level.term()).collect();
        if write.combines.is_some() {
            return None;
        } else if write.indices().is_empty() {
            for (&a, &b) in write.at.iter().zip(at) {
                tests.extend((!self.is_same_place(&[a], &[b])).then(|| self.terms.apply(Prim::Eq, &[a, b])));
            }
        } else {
            let values: Vec<(Id, Id)> = self.iteration_at(&write, at)?;
            if self.terms.has(write.value, COSTLY) {
                match self.tabulated(&write) {
                    Some(read) => (write.value, self.frames[frame].writes[k].value) = (read, read),
                    None if self.terms.has(write.value, HEAVY) => return None,
                    None => {}
                }
            }
            write.value = self.terms.substitute(write.value, &values);
            tests.iter_mut().for_each(|test| *test = self.terms.substitute(*test, &values));
        }
        let (yes, no) = (self.terms.truth(true), self.terms.truth(false));
        Some((tests.into_iter().rfold(yes, |rest, first| self.terms.choose(first, rest, no)), write.value))
    }

    /// The values of a write's indices at which it is to `at`, if there certainly are such.
    fn iteration_at(&mut self, write: &Write, at: &[Id]) -> Option<Vec<(Id, Id)>> {
        let Inverse { indices, .. } =
            self.invert(write, at).filter(|inverse| inverse.gaps.iter().all(|gap| *gap == Poly::default()))?;
        let mut values: Vec<(Id, Id)> = Vec::new();
        for index in write.indices() {
            let value: &Poly = &indices.iter().find(|known| known.0 == index)?.2;
            let [lo, hi, one] = self.terms[index].range().map(|bound| self.terms.substitute(bound, &values));
            let (goals, mut term): (Vec<Poly>, Id) = (self.terms.between(value, lo, hi), self.terms.spell(value));
            let everywhere: Vec<Poly> = self.everywhere([term]).facts;
            if !goals.iter().all(|goal| self.proves(&everywhere, goal)) {
                let here: Vec<Poly> = self.here().facts;
                goals.iter().all(|goal| self.proves(&here, goal)).then_some(())?;
                term = self.terms.add_at(Op::Checked, &[term, lo, hi, one], write.site);
            }
            values.push((index, term));
        }
        Some(values)
    }

    /// The array that a write's value is read from, if that has an axis for each of its loops.
    pub(super) fn table_of(&self, write: &Write) -> Option<Id> {
        let peel = |read: Id, &index: &Id| {
            (self.terms[read].op == Op::Get && self.terms[read].args[1] == index).then(|| self.terms[read].args[0])
        };
        write.indices().iter().try_rfold(write.value, peel).filter(|&table| self.terms[table].op == Op::Build)
    }

    /// The value of a write as an element of an array of all its values, so that others can read it too.
    pub(super) fn tabulated(&mut self, write: &Write) -> Option<Id> {
        if self.table_of(write).is_some() {
            return Some(write.value);
        }
        let own: Vec<Id> = write.indices();
        let table: Id = self.table(&own, write.value).filter(|_| !write.is_guarded())?;
        Some(self.terms.get(table, &own))
    }

    /// `value` for all values of `indices`, if their ranges are those of an array.
    pub(super) fn table(&mut self, indices: &[Id], value: Id) -> Option<Id> {
        for &index in indices {
            let lo: Id = self.terms[index].range()[0];
            let lo: Poly = self.terms.poly(lo);
            let is_slanted: bool = indices.iter().any(|&other| other != index && self.terms.mentions(index, other));
            (!is_slanted && self.proves(&[], &lo)).then_some(())?;
        }
        let copies: Vec<(Id, Id)> = self.terms.copies(indices);
        let body: Id = self.terms.substitute(value, &copies);
        Some(self.terms.build(&copies.iter().map(|pair| pair.1).collect::<Vec<Id>>(), body))
    }

    pub(super) fn write(&mut self, write: Write) {
        let Some(frame) = self.frame_of(write.array) else {
            self.memory[write.array].value = self.scatter(std::slice::from_ref(&write));
            return;
        };
        let Frame { floor, ref writes, .. } = self.frames[frame];
        if write.combines.is_none() && !write.is_guarded() {
            for k in (floor.max(writes.len().saturating_sub(WRITE_LIMIT))..writes.len()).rev() {
                let older: Write = self.frames[frame].writes[k].clone();
                if older.array == write.array && self.covers(&write, &older) {
                    self.frames[frame].writes.remove(k);
                }
            }
        }
        self.frames[frame].writes.push(write);
    }

    /// Whether `write` is to every element that `older` is.
    fn covers(&mut self, write: &Write, older: &Write) -> bool {
        if write.nest.is_empty() {
            return self.is_same_place(&write.at, &older.at);
        }
        self.nest.extend(&older.nest);
        let covers: bool = self.iteration_at(write, &older.at).is_some();
        self.nest.truncate(self.nest.len() - older.nest.len());
        covers
    }

    /// Whether elements may get their old values stored where the source stores nothing. Those of the caller may be
    /// read-only, or another thread's, unless this iteration has stored to them already.
    pub(super) fn may_write_back(&mut self, write: &Write) -> bool {
        let noted = self.frames.iter().flat_map(|frame| frame.writes.iter().rev().take(WRITE_LIMIT));
        let certain: Vec<Write> = noted.filter(|it| it.array == write.array && !it.is_guarded()).cloned().collect();
        self.memory[write.array].is_temporary || certain.iter().any(|earlier| self.covers(earlier, write))
    }

    /// The writes that `work` notes, apart from the others.
    pub(super) fn apart(&mut self, work: impl FnOnce(&mut Self) -> Lifted<()>) -> Lifted<Vec<Write>> {
        let floor: Option<usize> =
            self.frames.last_mut().map(|frame| std::mem::replace(&mut frame.floor, frame.writes.len()));
        work(self)?;
        let Some((frame, floor)) = self.frames.last_mut().zip(floor) else { return Ok(Vec::new()) };
        Ok(frame.writes.split_off(std::mem::replace(&mut frame.floor, floor)))
    }

    /// Notes the writes of a branch's two arms.
    pub(super) fn merge(&mut self, test: Id, [then, otherwise]: [Vec<Write>; 2]) -> Lifted<()> {
        let is_single = |write: &Write| write.nest.is_empty() && write.combines.is_none();
        let mut is_pair = |(a, b): (&Write, &Write)| {
            a.array == b.array && is_single(a) && is_single(b) && self.is_same_place(&a.at, &b.at)
        };
        if then.len() == otherwise.len() && then.iter().zip(&otherwise).all(&mut is_pair) {
            for (a, b) in then.into_iter().zip(otherwise) {
                let (at, value) = (self.positions(a.array, &a.at, a.site), self.terms.choose(test, a.value, b.value));
                self.write(Write { at, value, ..a });
            }
            return Ok(());
        }
        let other: Id = self.terms.apply(Prim::Not, &[test]);
        for (test, mut write) in
            then.into_iter().map(|write| (test, write)).chain(otherwise.into_iter().map(|write| (other, write)))
        {
            // Such an element may as well be written either way, if its old value is at hand.
            if is_single(&write) && !self.is_checked(&write.at) && self.may_write_back(&write) {
                let old: Option<Id> = self.read(write.array, &write.at, write.site).ok();
                let is_known = |&old: &Id| {
                    !matches!(self.terms[old].op, Op::Call(..))
                        || self.terms.uses(write.value, old)
                        || self.terms.uses(test, old)
                };
                if let Some(old) = old.filter(is_known) {
                    let value: Id = self.terms.choose(test, write.value, old);
                    self.write(Write { value, ..write });
                    continue;
                }
            }
            write.nest.insert(0, Level::Guard(test));
            self.write(write);
        }
        Ok(())
    }

    /// The holes of a frame under `roots`, each with its array. Those in another's position come before it.
    pub(super) fn holes(
        &self,
        kinds: &[(usize, Op)],
        oldest: Id,
        roots: impl IntoIterator<Item = Id>,
    ) -> Vec<(usize, Id)> {
        let array_of = |id: Id| kinds.iter().find(|kind| kind.1 == self.terms[id].op).map(|kind| (kind.0, id));
        self.terms.since(oldest, roots).into_iter().filter_map(array_of).collect()
    }

    /// The position of a hole, after the replacements so far.
    pub(super) fn hole_position(&mut self, hole: Id, map: &mut Renaming) -> Vec<Id> {
        self.terms[hole].args.clone().into_iter().map(|position| self.terms.replace(position, map)).collect()
    }
}
