//! Under `--math fast`, a division of AVX-512 vectors by an odd power of a square root needs no divider.
//!
//! Each root is remembered, and so is each product of it with itself or with its operand. A division by one of those
//! multiplies by a refined `vrsqrt14` instead, which often leaves the root unused.

use iced_x86::Mnemonic::{Vrsqrt14pd, Vrsqrt14ps};

use crate::ir::{Math, Prim};
use crate::x86::machine::{Arg, Reg};
use crate::x86::select::{Builder, Form, Word};

/// The highest power that is remembered. Each adds the error of the root once more.
const HALVES_LIMIT: u8 = 5;

/// `base` to the power of `halves / 2`.
#[derive(Clone, Copy)]
pub(in crate::x86::select) struct Power {
    base: Reg,
    halves: u8,
}

impl Builder<'_> {
    fn power(&self, word: Word) -> Option<Power> {
        let Word::Reg(base) = word else { return None };
        Some(self.powers.get(&base.vreg).copied().unwrap_or(Power { base, halves: 2 }))
    }

    /// Takes note of a root or a product.
    pub(in crate::x86::select) fn note_power(&mut self, result: Word, prim: Prim, form: Form, [a, b]: [Word; 2]) {
        if !(form.is_packed() && self.avx512() && self.unit.math == Math::Fast) {
            return;
        }
        let power: Power = match (prim, a, self.power(a), self.power(b)) {
            (Prim::Sqrt, Word::Reg(base), ..) => Power { base, halves: 1 },
            (Prim::Mul, _, Some(a), Some(b)) if a.base == b.base => Power { halves: a.halves + b.halves, ..a },
            _ => return,
        };
        if let (Word::Reg(result), true) = (result, power.halves <= HALVES_LIMIT) {
            self.powers.insert(result.vreg, power);
        }
    }

    /// `a / b`, if `b` is known to be an odd power of a root.
    pub(in crate::x86::select) fn over_root(&mut self, form: Form, a: Word, b: Word) -> Option<Word> {
        let Power { base, halves } = self.power(b).filter(|power| power.halves % 2 == 1)?;
        let factor: Word = self.hoisted(|this| {
            let inverse: Word = this.inverse_root(form, base);
            let square: Word = this.prim(Prim::Mul, form, &[inverse, inverse]);
            (0..halves / 2).fold(inverse, |product, _| this.prim(Prim::Mul, form, &[product, square]))
        });
        Some(if a == form.real(1.0) { factor } else { self.prim(Prim::Mul, form, &[a, factor]) })
    }

    /// For a guess `g` and `e = 1 - y g^2`, which is below 2^-13, `1 / sqrt(y)` is `g (1 + e/2 + 3e^2/8 + 5e^3/16 ...)`.
    fn inverse_root(&mut self, form: Form, y: Reg) -> Word {
        let guess: Word = self.op(form.pick(Vrsqrt14ps, Vrsqrt14pd), form, &[Arg::Any(y)]);
        let root: Word = self.prim(Prim::Mul, form, &[Word::Reg(y), guess]);
        let error: Word = self.prim(Prim::Fnma, form, &[root, guess, form.real(1.0)]);
        // For zero and infinity the error is NaN, but the guess is right, and any positive error leaves it so.
        let error: Word = self.prim(Prim::Lesser, form, &[error, form.real(1.0)]);
        let series: &[f64] = form.pick(&[0.5][..], &[0.3125, 0.375, 0.5][..]);
        let sum: Word = series[1..]
            .iter()
            .fold(form.real(series[0]), |sum, &next| self.prim(Prim::Fma, form, &[sum, error, form.real(next)]));
        let step: Word = self.prim(Prim::Mul, form, &[guess, error]);
        self.prim(Prim::Fma, form, &[step, sum, guess])
    }
}
