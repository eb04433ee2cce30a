//! `i64` arithmetic in a canonical linear form. It wraps, so reordering it changes no value.

use smallvec::{SmallVec, smallvec};

use super::{Interval, Terms};
use crate::ir::typing::Known;
use crate::ir::{Id, Prim};

/// The most atoms in one form. A longer sum is an atom itself, so that each operation takes constant time.
const ATOM_LIMIT: usize = 8;

/// Terms that are no sums, in order, each with a coefficient other than zero.
pub(super) type Atoms = SmallVec<[(Id, i64); 2]>;

#[derive(Clone, Debug, Default)]
pub(super) struct Linear {
    pub atoms: Atoms,
    pub constant: i64,
}

impl Linear {
    /// `self + factor * other`, and whether a coefficient wrapped.
    pub fn plus(&self, factor: i64, other: &Linear) -> (Linear, bool) {
        let mut wrapped: bool = false;
        let mut combine = |own: i64, added: i64| {
            let exact: i128 = i128::from(own) + i128::from(factor) * i128::from(added);
            wrapped |= i64::try_from(exact).is_err();
            exact as i64
        };
        let mut sum: Linear = Linear { atoms: self.atoms.clone(), constant: combine(self.constant, other.constant) };
        for &(atom, coefficient) in &other.atoms {
            match sum.atoms.binary_search_by_key(&atom, |&(atom, _)| atom) {
                Ok(at) => sum.atoms[at].1 = combine(sum.atoms[at].1, coefficient),
                Err(at) => sum.atoms.insert(at, (atom, combine(0, coefficient))),
            }
        }
        sum.atoms.retain(|(_, coefficient)| *coefficient != 0);
        (sum, wrapped)
    }
}

impl Terms {
    pub(super) fn linear(&self, term: Id) -> Linear {
        match self.int(term) {
            Some(constant) => Linear { atoms: Atoms::new(), constant },
            None => self.sums.get(&term).cloned().unwrap_or(Linear { atoms: smallvec![(term, 1)], constant: 0 }),
        }
    }

    /// The canonical term: what is added, then what is subtracted, then the constant.
    fn spell(&mut self, form: Linear) -> Id {
        let added = form.atoms.iter().filter(|(_, coefficient)| *coefficient > 0);
        let subtracted = form.atoms.iter().filter(|(_, coefficient)| *coefficient < 0);
        let leads: bool = added.clone().next().is_none();
        let mut sum: Option<Id> = leads.then(|| self.number(form.constant));
        let constant: Option<(Option<Id>, i64)> = (!leads && form.constant != 0).then_some((None, form.constant));
        for (atom, coefficient) in added.chain(subtracted).map(|&(atom, by)| (Some(atom), by)).chain(constant) {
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
        if form.atoms.iter().any(|&(atom, _)| atom != term) {
            self.sums.insert(term, form);
        }
        term
    }

    fn sum(&mut self, prim: Prim, a: Id, b: Id) -> Id {
        let sign: i64 = if prim == Prim::Add { 1 } else { -1 };
        let (form, _) = self.linear(a).plus(sign, &self.linear(b));
        if form.atoms.len() <= ATOM_LIMIT {
            return self.spell(form);
        }
        let (term, interval) = (self.prim(prim, &[a, b]), self.limits(&form).or_any());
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
        let (form, _) = Linear::default().plus(factor, &self.linear(term));
        self.spell(form)
    }

    pub fn times(&mut self, a: Id, b: Id) -> Id {
        match (self.int(a), self.int(b)) {
            (Some(factor), _) => self.scale(b, factor),
            (_, Some(factor)) => self.scale(a, factor),
            _ => {
                let interval: Interval = self.interval(a).times(self.interval(b)).or_any();
                let term: Id = self.prim(Prim::Mul, &[a.min(b), a.max(b)]);
                self.restrict(term, interval);
                term
            }
        }
    }

    /// `term / divisor`, if the divisor is positive and divides every coefficient.
    pub(super) fn exact_quotient(&mut self, term: Id, divisor: i64) -> Option<Id> {
        let Linear { atoms, constant } = self.unwrapped(term).filter(|_| divisor > 0)?;
        let divide = |value: i64| (value % divisor == 0).then_some(value / divisor);
        let atoms: Atoms = atoms.iter().map(|&(atom, by)| Some((atom, divide(by)?))).collect::<Option<_>>()?;
        Some(self.spell(Linear { atoms, constant: divide(constant)? }))
    }

    /// The value of a sum whose atoms all have one in `values`, with those atoms.
    pub fn evaluate(&self, term: Id, values: impl Fn(Id) -> Option<i64>) -> Option<(i64, Vec<(Id, i64)>)> {
        let Linear { atoms, constant } = self.linear(term);
        let used: Vec<(Id, i64)> = atoms.iter().map(|&(atom, _)| Some((atom, values(atom)?))).collect::<Option<_>>()?;
        let add = |sum: i64, ((_, by), (_, value)): (&(Id, i64), &(Id, i64))| sum.checked_add(by.checked_mul(*value)?);
        Some((atoms.iter().zip(&used).try_fold(constant, add)?, used))
    }
}
