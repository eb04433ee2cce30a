//! Whether two accesses can be to one element.

use super::Lifter;
use super::Poly;
use super::hull::Bound;
use super::memory::Write;
use super::solve::{Context, Level};
use crate::ir::Id;
use crate::ir::typing::Known;

/// The least stride that a constant must be to count as the length of a row.
const LEAST_ROW: i128 = 2;

/// How the indices of a write's own loops follow from a position that it writes.
pub(super) struct Inverse {
    /// Each index, its direction, and its value, in the order of the axes.
    pub indices: Vec<(Id, i128, Poly)>,
    /// The write is to that position only if these are 0.
    pub gaps: Vec<Poly>,
}

impl Lifter<'_> {
    /// The positions of two accesses, axis by axis. A flat `i * n + j` counts as two axes.
    fn axes(&mut self, sides: [(&[Id], &[Level]); 2]) -> Vec<[Poly; 2]> {
        let mut axes: Vec<[Poly; 2]> = Vec::new();
        for (&a, &b) in sides[0].0.iter().zip(sides[1].0) {
            let (mut pair, start): ([Poly; 2], usize) = ([a, b].map(|position| self.terms.poly(position)), axes.len());
            while let Some(length) = self.row_length(&pair).filter(|_| axes.len() < start + 4) {
                let mut cut = |side: usize| {
                    let own: Context = self.everywhere([[a, b][side]]);
                    let known: Context = self.context(&[&self.nest[..], sides[side].1].concat());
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
        let own: Vec<Id> = write.nest[shared..].iter().filter_map(Level::index).collect();
        let copies: Vec<(Id, Id)> = self.terms.copies(&own);
        let places: Vec<Id> = write.at.iter().map(|&position| self.terms.substitute(position, &copies)).collect();
        let levels: Vec<Level> =
            write.nest.iter().map(|level| level.map(|term| self.terms.substitute(term, &copies))).collect();
        let gap = |this: &mut Self, (&a, &b): (&Id, &Id)| this.terms.poly(a).minus(&this.terms.poly(b));
        let mut gaps: Vec<Poly> = places.iter().zip(at).map(|pair| gap(self, pair)).collect();
        if gaps.iter().any(|gap| gap.as_number().is_some_and(|gap| gap != 0)) {
            return false;
        }
        let mut facts: Vec<Poly> = self.context(&[&self.nest[..], &levels, nest].concat()).facts;
        facts.extend(
            copies
                .first()
                .filter(|_| is_earlier)
                .map(|&(now, then)| Poly::atom(now).minus(&Poly::atom(then)).offset(-1)),
        );
        let can_meet = |this: &mut Self, gaps: &[Poly]| {
            !this.refutes(
                &gaps
                    .iter()
                    .flat_map(|gap| [gap.clone(), gap.scaled(-1)])
                    .chain(facts.iter().cloned())
                    .collect::<Vec<Poly>>(),
            )
        };
        if !can_meet(self, &gaps) {
            return false;
        }
        let start: super::Mark = self.demands.mark();
        gaps = self.axes([(&places, &levels), (at, nest)]).iter().map(|[a, b]| a.minus(b)).collect();
        let meets: bool = gaps.len() == at.len() || can_meet(self, &gaps);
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
        let nest: &[Level] = if write.at == at { &write.nest } else { &[] };
        for [written, wanted] in self.axes([(&write.at, &write.nest), (at, nest)]) {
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

    /// Whether the schedule can see that a read is not disturbed by making `write` in place: each iteration reads only
    /// where it writes itself, or the two keep to different ranges of an axis.
    pub(super) fn is_undisturbed(&mut self, write: &Write, at: &[Id]) -> bool {
        let own: Vec<Id> = write.indices();
        if !own.iter().any(|&index| at.iter().any(|&position| self.terms.mentions(position, index)))
            && !self.has_inner_index(at)
        {
            return true;
        }
        let same: Vec<Id> =
            write.at.iter().zip(at).filter(|&(&a, &b)| self.is_same_place(&[a], &[b])).map(|(&a, _)| a).collect();
        let shared: Write = Write { at: same, ..write.clone() };
        let moves = |this: &mut Self, index: Id| {
            shared.at.iter().any(|&position| this.terms.poly(position).atoms().any(|atom| atom == index))
        };
        if own.iter().all(|&index| moves(self, index))
            && !(0..shared.nest.len()).any(|level| self.repeats_at(&shared, level))
        {
            return true;
        }
        let facts: Vec<Poly> = self.here().facts;
        let ends = |this: &mut Self, position: Id, sign: i128| -> Vec<Bound> {
            let mut context: Context = this.everywhere([position]);
            context.indices.retain(|&index| !this.nest.contains(&Level::Loop(index)));
            let value: Poly = this.terms.poly(position).scaled(sign);
            this.highest(&value, &context)
        };
        write.at.iter().zip(at).flat_map(|(&a, &b)| [(a, b), (b, a)]).any(|(low, high)| {
            let (tops, bottoms) = (ends(self, low, 1), ends(self, high, -1));
            tops.iter().any(|top| {
                bottoms.iter().any(|bottom| {
                    let known: Vec<Poly> = [&facts[..], &top.given, &bottom.given].concat();
                    self.proves(&known, &top.value.plus(&bottom.value).scaled(-1).offset(-1))
                })
            })
        }) || self.is_other_row(write, at)
    }

    /// Whether a read is from the written column of a row that stays the same. The schedule tests at run time
    /// that the rows are equal or apart.
    fn is_other_row(&mut self, write: &Write, at: &[Id]) -> bool {
        let own: Vec<Id> = write.indices();
        let ([a], [b], [index]) = (&write.at[..], at, &own[..]) else { return false };
        let gap: Poly = self.terms.poly(*a).minus(&self.terms.poly(*b));
        !gap.atoms().any(|atom| self.terms.mentions(atom, *index))
            && !self.has_index_besides(at, *index)
            && !self.meets(write, (at, &[]), 0, true)
            && !self.meets(&Write { at: at.to_vec(), ..write.clone() }, (&write.at, &write.nest), 0, true)
    }

    fn has_inner_index(&self, at: &[Id]) -> bool {
        at.iter().flat_map(|&position| self.terms.free(position)).any(|&index| !self.nest.contains(&Level::Loop(index)))
    }

    fn has_index_besides(&self, at: &[Id], own: Id) -> bool {
        let mut indices = at.iter().flat_map(|&position| self.terms.free(position));
        indices.any(|&index| index != own && !self.nest.contains(&Level::Loop(index)))
    }

    /// Whether two iterations of the loop at this level of a write can be to one element.
    fn repeats_at(&mut self, write: &Write, level: usize) -> bool {
        write.nest[level].index().is_some() && self.meets(write, (&write.at, &write.nest), level, true)
    }

    /// Whether `second` can write an element before `first` does, though it stands after it.
    pub(super) fn overtakes(&mut self, second: &Write, first: &Write) -> bool {
        let common: usize = first.nest.iter().zip(&second.nest).take_while(|(a, b)| a == b).count();
        (0..common).any(|level| {
            second.nest[level].index().is_some() && self.meets(second, (&first.at, &first.nest), level, true)
        })
    }
}
