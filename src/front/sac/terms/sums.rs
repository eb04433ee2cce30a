//! `i64` arithmetic in a canonical linear form. It wraps, so reordering it changes no value.

use super::{Linear, Terms};
use crate::affine::{Domain, Interval};
use crate::ir::typing::Known;
use crate::ir::{Id, Prim};

/// The most atoms in one form. A longer sum is an atom itself, so that each operation takes constant time.
const ATOM_LIMIT: usize = 8;

impl Terms {
    pub(super) fn linear(&self, term: Id) -> Linear {
        match self.int(term) {
            Some(constant) => Linear::number(constant.into()),
            None => self.sums.get(&term).cloned().unwrap_or_else(|| Linear::atom(term)),
        }
    }

    /// The canonical term: what is added, then what is subtracted, then the constant.
    fn spell(&mut self, form: Linear) -> Id {
        let form: Linear = form.wrapped(64);
        let parts = form.variable_terms().iter().map(|(product, by)| (Some(product[0]), *by as i64));
        let (added, subtracted) = (parts.clone().filter(|(_, by)| *by > 0), parts.filter(|(_, by)| *by < 0));
        let (leads, constant): (bool, i64) = (added.clone().next().is_none(), form.constant() as i64);
        let mut sum: Option<Id> = leads.then(|| self.number(constant));
        let constant: Option<(Option<Id>, i64)> = (!leads && constant != 0).then_some((None, constant));
        for (atom, coefficient) in added.chain(subtracted).chain(constant) {
            let size: Id = self.number(coefficient.wrapping_abs());
            let part: Id = match atom {
                Some(atom) if coefficient.unsigned_abs() == 1 => atom,
                Some(atom) => self.prim(Prim::Mul, &[atom, size]),
                None => size,
            };
            let prim: Prim = if coefficient > 0 { Prim::Add } else { Prim::Sub };
            sum = Some(sum.map_or(part, |sum| self.prim(prim, &[sum, part])));
        }
        let term: Id = sum.expect("a form has an added atom or starts with its constant");
        if form.atoms().any(|atom| atom != term) {
            self.sums.insert(term, form);
        }
        term
    }

    fn sum(&mut self, prim: Prim, a: Id, b: Id) -> Id {
        let sign: i128 = if prim == Prim::Add { 1 } else { -1 };
        let form: Linear = self.linear(a).plus_scaled(sign, &self.linear(b)).wrapped(64);
        if form.variable_terms().len() <= ATOM_LIMIT {
            return self.spell(form);
        }
        let (term, interval) = (self.prim(prim, &[a, b]), self.limits(&form).wrapped(Interval::I64));
        self.restrict(term, interval);
        term
    }

    pub fn plus(&mut self, a: Id, b: Id) -> Id {
        self.sum(Prim::Add, a, b)
    }

    pub fn minus(&mut self, a: Id, b: Id) -> Id {
        self.sum(Prim::Sub, a, b)
    }

    pub fn offset(&mut self, term: Id, by: i64) -> Id {
        if by == 0 {
            return term;
        }
        let by: Id = self.number(by);
        self.plus(term, by)
    }

    pub fn scale(&mut self, term: Id, factor: i64) -> Id {
        self.spell(self.linear(term).scaled(factor.into()))
    }

    pub fn times(&mut self, a: Id, b: Id) -> Id {
        match (self.int(a), self.int(b)) {
            (Some(factor), _) => self.scale(b, factor),
            (_, Some(factor)) => self.scale(a, factor),
            _ => {
                let interval: Interval = self.interval(a).times(self.interval(b)).wrapped(Interval::I64);
                let term: Id = self.prim(Prim::Mul, &[a.min(b), a.max(b)]);
                self.restrict(term, interval);
                term
            }
        }
    }

    /// `term / divisor`, if the divisor is positive and divides every coefficient.
    pub(super) fn exact_quotient(&mut self, term: Id, divisor: i64) -> Option<Id> {
        let (quotient, rest) = self.unwrapped(term).filter(|_| divisor > 0)?.divided(&Linear::number(divisor.into()));
        rest.terms().is_empty().then(|| self.spell(quotient))
    }

    /// The value of a sum whose atoms all have one in `values`, with those atoms.
    pub fn evaluate(&self, term: Id, values: impl Fn(Id) -> Option<i64>) -> Option<(i64, Vec<(Id, i64)>)> {
        let form: Linear = self.linear(term);
        let used: Vec<(Id, i64)> = form.atoms().map(|atom| Some((atom, values(atom)?))).collect::<Option<_>>()?;
        let value: Interval = form.interval(|atom| Interval::point(values(atom).unwrap_or(0).into()));
        Some((value.as_point()?.try_into().ok()?, used))
    }
}
