//! Under `--math exact`, keeps inactive lanes from raising floating-point exceptions.
//!
//! Before an instruction runs under a mask, its operands get a quiet NaN in the inactive lanes. Arithmetic passes that
//! on without raising anything, so a chain of operations pays only for the values that enter it. A conversion signals
//! on any NaN, so it gets zeros instead.

use smallvec::SmallVec;

use super::{Builder, Form, TRUE, Word};
use crate::ir::Prim;

impl Builder<'_> {
    /// Whether the code must raise no floating-point exception that the source does not.
    pub fn keeps_exceptions(&self) -> bool {
        self.unit.math.keeps_exceptions()
    }

    fn has_idle_lanes(&self, form: Form) -> bool {
        form.is_packed() && self.active != TRUE && self.keeps_exceptions()
    }

    /// [`Builder::float`], raising exceptions in the active lanes only.
    pub(super) fn masked_float(&mut self, prim: Prim, form: Form, args: &[Word]) -> Word {
        // libm is called lane by lane, and the others only move bits.
        if !self.has_idle_lanes(form) || prim.is_libm() || matches!(prim, Prim::Neg | Prim::Abs | Prim::Copysign) {
            return self.float(prim, form, args);
        }
        let args: SmallVec<[Word; 3]> = args.iter().map(|&arg| self.nan_if_idle(form, arg)).collect();
        let result: Word = self.float(prim, form, &args);
        // What only picks an operand may pick a constant.
        if prim.raises(form.ty) {
            self.note_idle_nans(result);
        }
        result
    }

    /// `word`, with zero in the inactive lanes if they must raise nothing.
    pub(super) fn zero_if_idle(&mut self, form: Form, word: Word) -> Word {
        if self.has_idle_lanes(form) && !is_number(form, word) {
            self.fill_idle(form, word, Word::Const(0))
        } else {
            word
        }
    }

    /// A constant stays, since the operation has another operand that is no constant.
    fn nan_if_idle(&mut self, form: Form, word: Word) -> Word {
        let is_done: bool = matches!(word, Word::Reg(reg) if self.idle_nans.get(&reg.vreg) == Some(&self.active));
        if is_done || is_number(form, word) {
            return word;
        }
        let filled: Word = self.fill_idle(form, word, form.real(f64::NAN));
        self.note_idle_nans(filled);
        filled
    }

    fn fill_idle(&mut self, form: Form, word: Word, filler: Word) -> Word {
        self.hoisted(|this| this.select(form, this.active, word, filler))
    }

    fn note_idle_nans(&mut self, word: Word) {
        if let Word::Reg(reg) = word {
            self.idle_nans.insert(reg.vreg, self.active);
        }
    }
}

/// Whether `word` is a constant other than NaN.
fn is_number(form: Form, word: Word) -> bool {
    form.known(word).is_some_and(|value| !(form.ty.is_float() && value.as_f64().is_nan()))
}
