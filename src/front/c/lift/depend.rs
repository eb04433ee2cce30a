//! Puts reads and writes to the [dependence test](crate::affine::depend), and solves a write for its indices.

use super::Lifter;
use super::Poly;
use super::memory::Write;
use super::solve::{Context, Level};
use crate::affine::depend::{Distance, EARLIER, LATER, Question, Scope};
use crate::ir::typing::Known;
use crate::ir::{Id, Op, Prim};

/// The least stride that a constant must be to count as the length of a row.
const LEAST_ROW: i128 = 2;

/// How the indices of a write's own loops follow from a position that it writes.
pub(super) struct Inverse {
    /// Each index, its direction, and its value, in the order of the axes.
    pub indices: Vec<(Id, i128, Poly)>,
    /// The write is to that position only if these are 0.
    pub gaps: Vec<Poly>,
}

/// What is known of a write and another access.
struct Between<'a, 'b> {
    lifter: &'a mut Lifter<'b>,
    /// The indices that the write has values of its own for.
    own: &'a [Id],
    /// The loops and tests around each of the two.
    levels: &'a [Vec<Level>; 2],
    /// Whether only that counts which the schedule sees too: ranges, minima, maxima, and what the nest does not change.
    is_plain: bool,
}

impl Scope<Id> for Between<'_, '_> {
    fn is_shared(&self, atom: Id) -> bool {
        !self.own.iter().any(|&index| self.lifter.terms.mentions(atom, index))
    }

    fn atom_facts(&mut self, atom: Id) -> Vec<Poly> {
        let is_plain: bool = matches!(self.lifter.terms[atom].op, Op::Index(_) | Op::Prim(Prim::Min | Prim::Max));
        let is_hidden: bool = self.is_plain && !is_plain && self.lifter.has_inner_index(&[atom]);
        if is_hidden { Vec::new() } else { self.lifter.terms.atom_facts(atom) }
    }

    fn facts_at(&mut self, end: usize) -> Vec<Poly> {
        let mut facts: Vec<Poly> = self.lifter.context(&self.levels[end]).facts;
        facts.extend(self.lifter.demands.facts.iter().filter(|_| end == 0).cloned());
        facts
    }

    fn is_guarded(&self) -> bool {
        true
    }
}

impl Lifter<'_> {
    /// The positions of two accesses, each inside its levels, axis by axis. A flat `i * n + j` counts as two axes.
    fn axes(&mut self, sides: [(&[Id], &[Level]); 2]) -> Vec<[Poly; 2]> {
        let mut axes: Vec<[Poly; 2]> = Vec::new();
        for (&a, &b) in sides[0].0.iter().zip(sides[1].0) {
            let (mut pair, start): ([Poly; 2], usize) = ([a, b].map(|position| self.terms.poly(position)), axes.len());
            while let Some(length) = self.row_length(&pair).filter(|_| axes.len() < start + 4) {
                let mut cut = |side: usize| {
                    let own: Context = self.everywhere([[a, b][side]]);
                    let known: Context = self.context(sides[side].1);
                    let is_inside: bool = own.indices.iter().all(|index| known.indices.contains(index));
                    self.cut(&pair[side], &length, if is_inside { &known } else { &own })
                };
                let Some(((rows_a, rest_a), (rows_b, rest_b))) = cut(0).and_then(|first| Some((first, cut(1)?))) else {
                    break;
                };
                axes.insert(start, [rest_a, rest_b]);
                pair = [rows_a, rows_b];
            }
            axes.insert(start, pair);
        }
        axes
    }

    /// The least stride of an index that could step over whole rows.
    fn row_length(&mut self, positions: &[Poly; 2]) -> Option<Poly> {
        let mut lengths: Vec<Poly> = Vec::new();
        for position in positions {
            let slopes =
                position.atoms().filter(|&atom| self.terms.is_index(atom)).filter_map(|index| position.split(index));
            let slopes: Vec<Poly> =
                slopes.filter_map(|(slope, _)| Some(slope.scaled(slope.leading()?.1.signum()))).collect();
            let least: i128 = slopes.iter().filter_map(Poly::as_number).min().unwrap_or(0);
            let is_row = |slope: &Poly| slope.as_number().is_none_or(|stride| stride > least && stride >= LEAST_ROW);
            lengths.extend(slopes.into_iter().filter(is_row));
        }
        lengths.retain(|length| length.atoms().all(|atom| self.terms.free(atom).is_empty()));
        lengths
            .into_iter()
            .min_by_key(|length| (length.degree(), length.leading().map(|term| term.1), length.terms().len()))
    }

    /// Whether `write` can be to the element `at`, which is accessed inside `nest`.
    ///
    /// The write's first `shared` levels are taken at the same iteration as the other access. If `is_earlier`, the write
    /// comes from an earlier iteration of the next. Its other loops are at any iteration.
    pub(super) fn meets(
        &mut self,
        write: &Write,
        (at, nest): (&[Id], &[Level]),
        shared: usize,
        is_earlier: bool,
    ) -> bool {
        self.meets_at(write, (at, nest), shared, if is_earlier { &[LATER] } else { &[] }, false)
    }

    /// The same, at these distances from the write in the loops that are not shared.
    fn meets_at(
        &mut self,
        write: &Write,
        (at, nest): (&[Id], &[Level]),
        shared: usize,
        distances: &[Distance],
        is_plain: bool,
    ) -> bool {
        let own: Vec<Id> = write.nest[shared..].iter().filter_map(Level::index).collect();
        // A test on one of those indices around the statement in hand is about the other access's iteration.
        let is_common = |level: &&Level| !own.iter().any(|&index| self.terms.mentions(level.term(), index));
        let theirs = write.nest.iter().filter(|level| !is_plain || level.index().is_some());
        let levels: [Vec<Level>; 2] =
            [self.nest.iter().filter(is_common).chain(theirs).copied().collect(), [&self.nest[..], nest].concat()];
        let loops: [&[Id]; 2] = [&own, &own[..distances.len().min(own.len())]];
        let can_meet = |lifter: &mut Self, axes: &[[Poly; 2]]| {
            let [ours, theirs]: [Vec<Poly>; 2] = [0, 1].map(|end| axes.iter().map(|axis| axis[end].clone()).collect());
            let question: Question<Id> = Question { subscripts: [&ours, &theirs], loops, distances, behind: None };
            question.may_meet(&mut Between { lifter, own: &own, levels: &levels, is_plain })
        };
        let flat: Vec<[Poly; 2]> =
            write.at.iter().zip(at).map(|(&a, &b)| [a, b].map(|it| self.terms.poly(it))).collect();
        if !can_meet(self, &flat) {
            return false;
        }
        // More axes may take a test at the entry, which is kept only if it helps.
        let start: super::Mark = self.demands.mark();
        let axes: Vec<[Poly; 2]> = self.axes([(&write.at, &levels[0]), (at, &levels[1])]);
        let meets: bool = axes.len() == at.len() || can_meet(self, &axes);
        if meets {
            self.demands.rewind(start);
        }
        meets
    }

    pub(super) fn is_same_place(&mut self, a: &[Id], b: &[Id]) -> bool {
        a.iter().zip(b).all(|(&a, &b)| a == b || self.terms.poly(a) == self.terms.poly(b))
    }

    /// How a write reaches `at`, if each of its own loops moves along one axis in steps of 1.
    pub(super) fn invert(&mut self, write: &Write, at: &[Id]) -> Option<Inverse> {
        let (own, start): (Vec<Id>, super::Mark) = (write.indices(), self.demands.mark());
        let mut inverse: Inverse = Inverse { indices: Vec::new(), gaps: Vec::new() };
        let (here, inside): (Vec<Level>, Vec<Level>) = (self.nest.clone(), [&self.nest[..], &write.nest].concat());
        for [written, wanted] in self.axes([(&write.at, &inside), (at, if write.at == at { &inside } else { &here })]) {
            let moves =
                |poly: &Poly| poly.atoms().find(|&atom| own.iter().any(|&index| self.terms.mentions(atom, index)));
            let Some(index) = moves(&written) else {
                inverse.gaps.push(wanted.minus(&written));
                continue;
            };
            let is_solved: bool = inverse.indices.iter().any(|known| known.0 == index);
            let solution =
                written.split(index).filter(|(_, rest)| own.contains(&index) && moves(rest).is_none() && !is_solved);
            match solution.and_then(|(slope, rest)| Some((slope.as_number().filter(|sign| sign.abs() == 1)?, rest))) {
                Some((sign, rest)) => inverse.indices.push((index, sign, wanted.minus(&rest).scaled(sign))),
                None => inverse.gaps.push(Poly::number(1)),
            }
        }
        if inverse.indices.len() < own.len() || inverse.gaps.contains(&Poly::number(1)) {
            self.demands.rewind(start);
            return None;
        }
        Some(inverse)
    }

    /// Whether the schedule can see that a read is not disturbed by making `write` in place: it is made before the loops,
    /// or meets the write in no iteration but its own.
    pub(super) fn is_undisturbed(&mut self, write: &Write, at: &[Id]) -> bool {
        let mut levels = (0..write.nest.len()).filter(|&level| write.nest[level].index().is_some());
        !self.has_inner_index(at)
            || levels.all(|level| {
                [LATER, EARLIER].into_iter().all(|way| !self.meets_at(write, (at, &[]), level, &[way], true))
            })
    }

    fn has_inner_index(&self, at: &[Id]) -> bool {
        at.iter().flat_map(|&position| self.terms.free(position)).any(|&index| !self.nest.contains(&Level::Loop(index)))
    }

    /// Whether `second` can write an element before `first` does, though it stands after it.
    pub(super) fn overtakes(&mut self, second: &Write, first: &Write) -> bool {
        let common: usize = first.nest.iter().zip(&second.nest).take_while(|(a, b)| a == b).count();
        (0..common).any(|level| {
            second.nest[level].index().is_some() && self.meets(second, (&first.at, &first.nest), level, true)
        })
    }
}
