//! Addresses.
//!
//! Each 64-bit sum, and each product with a constant, is remembered as a [`Sum`]. An address regroups those terms: the
//! ones that the innermost loop does not change make a base outside it, and the constant becomes the displacement.

use regalloc2::VReg;
use smallvec::SmallVec;

use super::{Builder, INDEX, Word, int};
use crate::ir::Prim;
use crate::x86::machine::{Base, Mem, Reg};

/// A value with more terms than this is one term itself.
const TERM_LIMIT: usize = 4;
/// Leaves room to add the offset of any lane.
const DISPLACEMENT_LIMIT: u64 = 1 << 30;

type Term = (VReg, i64);

/// Registers times factors, and a constant, in wrapping arithmetic.
#[derive(Clone, Debug, Default)]
pub(in crate::x86) struct Sum {
    terms: SmallVec<[Term; TERM_LIMIT]>,
    constant: i64,
}

impl Builder<'_> {
    /// `sum + word * factor`
    pub fn plus(&self, mut sum: Sum, word: Word, factor: i64) -> Sum {
        let (terms, constant): (&[Term], i64) = match word {
            Word::Const(bits) => (&[], bits as i64),
            Word::Reg(reg) => match self.sums.get(&reg.vreg) {
                Some(known) => (&known.terms, known.constant),
                None => (&[(reg.vreg, 1)], 0),
            },
        };
        sum.constant = sum.constant.wrapping_add(constant.wrapping_mul(factor));
        for &(vreg, times) in terms {
            match sum.terms.iter_mut().find(|term| term.0 == vreg) {
                Some(term) => term.1 = term.1.wrapping_add(times.wrapping_mul(factor)),
                None => sum.terms.push((vreg, times.wrapping_mul(factor))),
            }
        }
        sum.terms.retain(|term| term.1 != 0);
        sum
    }

    pub(super) fn note_sum(&mut self, result: Word, prim: Prim, a: Word, b: Word) {
        let sum: Sum = match (prim, b) {
            (Prim::Add, _) => self.plus(self.plus(Sum::default(), a, 1), b, 1),
            (Prim::Sub, _) => self.plus(self.plus(Sum::default(), a, 1), b, -1),
            (Prim::Mul, Word::Const(factor)) => self.plus(Sum::default(), a, factor as i64),
            (Prim::Shl, Word::Const(count)) => self.plus(Sum::default(), a, 1 << (count % 64)),
            _ => return,
        };
        if let (Word::Reg(result), true) = (result, sum.terms.len() <= TERM_LIMIT) {
            self.sums.insert(result.vreg, sum);
        }
    }

    fn total(&mut self, start: Word, terms: impl IntoIterator<Item = Term>) -> Word {
        terms.into_iter().fold(start, |total, (vreg, factor)| {
            let term: Word =
                self.prim(Prim::Mul, INDEX, &[Word::Reg(Reg { vreg, bytes: 8 }), int(factor.wrapping_abs())]);
            self.prim(if factor < 0 { Prim::Sub } else { Prim::Add }, INDEX, &[total, term])
        })
    }

    /// The value of `sum`.
    pub fn evaluate(&mut self, sum: &Sum) -> Word {
        let (base, offset): (VReg, i32) = self.base(sum);
        self.prim(Prim::Add, INDEX, &[Word::Reg(Reg { vreg: base, bytes: 8 }), int(offset.into())])
    }

    /// `sum` as a register and a displacement.
    pub(super) fn base(&mut self, sum: &Sum) -> (VReg, i32) {
        let mut terms: SmallVec<[Term; TERM_LIMIT]> = sum.terms.clone();
        // The outer terms come first, so that their partial sums leave the inner loops.
        terms.sort_by_key(|&(vreg, factor)| (self.level(vreg), factor < 0, vreg));
        let offset: i64 = if sum.constant.unsigned_abs() < DISPLACEMENT_LIMIT { sum.constant } else { 0 };
        let base: Word = self.total(int(sum.constant - offset), terms);
        (self.reg(INDEX, base).vreg, offset as i32)
    }

    /// The `bytes` bytes at `sum`.
    pub fn place(&mut self, sum: &Sum, bytes: u8) -> Mem {
        let (mut outer, mut inner): (SmallVec<[Term; TERM_LIMIT]>, SmallVec<[Term; TERM_LIMIT]>) =
            sum.terms.iter().copied().partition(|term| self.level(term.0) < self.nests.len());
        inner.sort_by_key(|&(vreg, factor)| (factor < 0, vreg));
        if let Some(pointer) = inner.iter().position(|term| term.1 == 1).filter(|_| outer.is_empty() || inner.len() > 1)
        {
            outer.push(inner.remove(pointer));
        }
        let (base, offset): (VReg, i32) = self.base(&Sum { terms: outer, constant: sum.constant });
        let shift: u32 = inner.iter().map(|term| term.1.trailing_zeros().min(3)).min().unwrap_or(0);
        let index: Option<Reg> = (!inner.is_empty()).then(|| {
            let index: Word = self.total(int(0), inner.iter().map(|&(vreg, factor)| (vreg, factor >> shift)));
            self.reg(INDEX, index)
        });
        Mem { base: Base::Reg(base), index, scale: 1 << shift, offset, bytes }
    }
}
