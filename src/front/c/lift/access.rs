//! The positions of an access.
//!
//! A *firm* position is in range for all values of its indices, by proof or by the entry's test, and is used as it is.
//! Any other is `checked`, which keeps it from being read where C would not. An object leaves the check itself out.
//!
//! The first extent of a parameter promises nothing in C. So a bare pointer is known to have only the rows up to one
//! that the source certainly uses, and the entry tests that firm positions keep to those and others to the extent.

use super::Poly;
use super::hull::Bound;
use super::solve::{Context, Level};
use super::{Lifted, Lifter};
use crate::ir::plain::Place;
use crate::ir::{Id, Op, Prim, Site};

/// How far one access goes along an axis whose true extent only the caller knows.
#[derive(Clone, Copy)]
pub(super) struct Reach {
    pub array: usize,
    pub axis: usize,
    /// No position is this high, if that can be told.
    pub end: Option<Id>,
    pub is_firm: bool,
    /// The position before this is certainly used, so memory up to it exists.
    pub used: Option<Id>,
}

impl Lifter<'_> {
    pub(super) fn place(&mut self, place: &Place) -> Lifted<Vec<Id>> {
        let mut at: Vec<Id> = Vec::new();
        for position in &place.at {
            let position: Id = self.expr(position)?;
            at.push(self.widen(position));
        }
        if place.is_loose {
            self.keep_to_rows(place.array, &mut at);
        }
        Ok(self.positions(place.array, &at, place.site))
    }

    /// Carries what is past the end of a row over to the axis before.
    fn keep_to_rows(&mut self, array: usize, at: &mut [Id]) {
        for axis in (1..at.len()).rev() {
            let (extent, context): (Id, Context) = (self.memory[array].extents[axis], self.here());
            let (position, length) = (self.terms.poly(at[axis]), self.terms.poly(extent));
            let carry: Id = match self.cut(&position, &length, &context) {
                Some((rows, rest)) => {
                    at[axis] = self.terms.spell(&rest);
                    self.terms.spell(&rows)
                }
                None => {
                    // Division rounds toward zero, so it is done from the start of the array.
                    self.demands.divides_rows = true;
                    let (mut flat, extents) = (at[0], self.memory[array].extents.clone());
                    for (&position, &extent) in at[1..=axis].iter().zip(&extents[1..]) {
                        let start: Id = self.terms.apply(Prim::Mul, &[flat, extent]);
                        flat = self.terms.apply(Prim::Add, &[start, position]);
                    }
                    for axis in (1..=axis).rev() {
                        [at[axis], flat] =
                            [Prim::Rem, Prim::Div].map(|prim| self.terms.apply(prim, &[flat, extents[axis]]));
                    }
                    at[0] = flat;
                    return;
                }
            };
            let sum: Poly = self.terms.poly(at[axis - 1]).plus(&self.terms.poly(carry));
            at[axis - 1] = self.terms.spell(&sum);
        }
    }

    /// `(rows, rest)` such that `position` is `rows * length + rest`, with `0 <= rest < length` throughout `context`.
    pub(super) fn cut(&mut self, position: &Poly, length: &Poly, context: &Context) -> Option<(Poly, Poly)> {
        let (rows, rest) = position.divided(length);
        let ways: [(Poly, Poly); 3] = [0, 1, -1].map(|shift| (rows.offset(-shift), rest.plus(&length.scaled(shift))));
        let goals = |rest: &Poly| [rest.clone(), length.minus(rest).offset(-1)];
        let proved = ways.iter().find(|(_, rest)| goals(rest).iter().all(|goal| self.proves(&context.facts, goal)));
        let is_long: bool = length.as_number().is_none_or(|length| length >= 16);
        proved.or_else(|| ways[..2].iter().find(|(_, rest)| is_long && self.ensure(&goals(rest), context))).cloned()
    }

    /// The positions to use for an access here.
    pub(super) fn positions(&mut self, array: usize, at: &[Id], site: Site) -> Vec<Id> {
        let mut position = |(axis, &position): (usize, &Id)| {
            let position: Id =
                if self.terms[position].op == Op::Checked { self.terms[position].args[0] } else { position };
            if self.is_firm(array, axis, position) {
                position
            } else {
                let extent: Id = self.memory[array].extents[axis];
                self.terms.checked(position, extent, site)
            }
        };
        at.iter().enumerate().map(&mut position).collect()
    }

    fn is_firm(&mut self, array: usize, axis: usize, position: Id) -> bool {
        let (declared, is_open) = (self.memory[array].declared[axis], self.memory[array].is_open(axis));
        let is_promised: bool = self.memory[array].is_promised(axis);
        let was_firm: bool = self.demands.firm.iter().rev().take(256).any(|&known| known == (array, axis, position));
        if was_firm && is_promised {
            return true;
        }
        let value: Poly = self.terms.poly(position);
        let mut goals: Vec<Poly> = vec![value.clone()];
        goals.extend(declared.map(|extent| self.terms.poly(extent).minus(&value).offset(-1)));
        let is_proved: bool = was_firm || (!is_open && goals.iter().all(|goal| self.proves(&[], goal)));
        if is_proved && is_promised {
            self.demands.firm.push((array, axis, position));
            return true;
        }
        let in_declared: Vec<Poly> = goals.clone();
        goals.truncate(if is_open { 1 } else { 2 });
        let is_guarded: bool = self
            .nest
            .clone()
            .into_iter()
            .any(|level| matches!(level, Level::Guard(test) if !self.terms.is_early(test)));
        let (everywhere, here): (Context, Context) = (self.everywhere([position]), self.here());
        let mut end: Option<Id> = None;
        let is_firm: bool = (is_proved || !is_guarded) && {
            let bounds: Vec<Bound> = if is_promised { Vec::new() } else { self.early_bounds(&value, &everywhere) };
            end = self.reach(&bounds, &everywhere).or(declared.filter(|_| !is_open));
            end.is_some() && ((is_proved && !is_open) || self.ensure(&goals, &everywhere))
        };
        let bounds: Vec<Bound> = if is_promised && is_firm { Vec::new() } else { self.early_bounds(&value, &here) };
        if is_firm {
            self.demands.firm.push((array, axis, position));
        } else {
            end = self.reach(&bounds, &here);
            if end.is_none() && declared.is_some() && in_declared.iter().all(|goal| self.proves(&here.facts, goal)) {
                (end, goals) = (declared, Vec::new());
            }
            if end.is_none()
                && !is_promised
                && let Some((high, low)) = self.relaxed(&value, &here, 0).zip(self.relaxed(&value.scaled(-1), &here, 0))
            {
                let bounds: Vec<Bound> = self.early_bounds(&high, &here);
                (end, goals) = (self.reach(&bounds, &here), vec![low.scaled(-1)]);
                goals.extend(
                    declared.filter(|_| !is_open).map(|extent| self.terms.poly(extent).minus(&high).offset(-1)),
                );
            }
            for goal in goals.iter().filter(|_| end.is_some()) {
                let test: Id = self.condition(goal, &here).unwrap_or_else(|| self.terms.truth(false));
                self.demands.for_pointers.push(test);
            }
        }
        if !is_promised {
            self.demands.reaches.push(Reach { array, axis, end, is_firm, used: None });
            for Bound { value, given, reached } in bounds {
                let Some(reached) = reached else { continue };
                let used: Option<Id> =
                    self.reach(&[Bound { value, given: [given, reached].concat(), reached: None }], &here);
                self.demands.reaches.push(Reach { array, axis, end, is_firm, used });
            }
        }
        is_firm
    }
}
