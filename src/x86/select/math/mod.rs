//! The commonest math functions as straight vector code, right to within 4 ulp.
//!
//! Each reduces its argument and then evaluates a polynomial, and none branches. A function is one long chain, so all
//! the vectors that run at once take each step together, and share its constant.

mod fits;
mod plain;
mod roots;
mod tabled;

use std::f64::consts::LOG2_E;

use smallvec::{SmallVec, smallvec};

use self::fits::{DOUBLE, Fits, SINGLE};
pub(super) use self::roots::Power;
use super::{Builder, Form, Word};
use crate::ir::Math;
use crate::ir::Prim::{self, Abs, Add, Copysign, Div, Fma, Fnma, Lesser, Mul, Sub};
use crate::schedule::loops::INLINE_MATH;

/// A value in each of the vectors that run at once.
type Row = SmallVec<[Word; 8]>;

/// Beyond this, `tanh` rounds to 1 in either type.
const TANH_LIMIT: f64 = 20.0;

impl Builder<'_> {
    /// Whether [`Builder::math`] takes `prim`.
    pub fn inlines(&self, prim: Prim) -> bool {
        INLINE_MATH.contains(&prim) && self.unit.math >= Math::Reorder
    }

    /// `prim` of each of some vectors.
    pub fn math(&mut self, prim: Prim, form: Form, vectors: &[Word]) -> Row {
        let has_tables: bool = self.avx512();
        let mut steps: Steps<'_, '_> =
            Steps { b: self, form, copies: vectors.len(), fits: form.pick(&SINGLE, &DOUBLE) };
        match prim {
            Prim::Exp | Prim::Exp2 if has_tables => steps.tabled_exp(vectors, prim == Prim::Exp2),
            Prim::Exp | Prim::Exp2 => steps.plain_exp(vectors, prim == Prim::Exp2),
            Prim::Log | Prim::Log2 if has_tables => steps.tabled_log(vectors, prim == Prim::Log2),
            Prim::Log | Prim::Log2 => steps.plain_log(vectors, prim == Prim::Log2),
            Prim::Erf if has_tables => steps.tabled_erf(vectors),
            Prim::Erf if form.width() == 4 => steps.single_erf(vectors),
            Prim::Erf => steps.double_erf(vectors),
            Prim::Tanh => steps.tanh(vectors),
            _ => unreachable!("{prim:?} is not computed in line"),
        }
    }
}

struct Steps<'a, 'b> {
    b: &'a mut Builder<'b>,
    form: Form,
    copies: usize,
    fits: &'static Fits,
}

impl Steps<'_, '_> {
    /// `g / (g + 2)` for `g = e^(2|x|) - 1`. A table would leave its rounding error in a small `g`, so there is none.
    fn tanh(&mut self, x: &[Word]) -> Row {
        let size: Row = self.prim(Abs, &[x]);
        let size: Row = self.bounded(Lesser, TANH_LIMIT, &size);
        let twice: Row = self.prim(Add, &[&size, &size]);
        let ((power, near), one): ((Row, Row), Row) = (self.split_exp(&twice), self.constant(1.0));
        let [above, below]: [Row; 2] = [Sub, Add].map(|prim| {
            let start: Row = self.prim(prim, &[&power, &one]);
            self.prim(Fma, &[&power, &near, &start])
        });
        let quotient: Row = self.prim(Div, &[&above, &below]);
        self.prim(Copysign, &[&quotient, x])
    }

    /// `2^n` and a small `g` such that `e^x` is `2^n * (1 + g)`. `2^n` must be a normal number.
    fn split_exp(&mut self, x: &[Word]) -> (Row, Row) {
        let (n, position): (Row, Row) = self.rounded(x, LOG2_E, 1.0, self.fits.bias);
        let r: Row = self.remainder(x, &n, false);
        let (curve, square): (Row, Row) = (self.polynomial(self.fits.expm1, &r), self.prim(Mul, &[&r, &r]));
        let near: Row = self.prim(Fma, &[&curve, &square, &r]);
        if !self.b.avx512() {
            return (self.power_at(&position), near);
        }
        let one: Row = self.constant(1.0);
        (self.scaled(&one, &n), near)
    }

    /// The lesser or the greater of `limit` and `x`. A NaN stays.
    fn bounded(&mut self, prim: Prim, limit: f64, x: &[Word]) -> Row {
        let limit: Row = self.constant(limit);
        self.prim(prim, &[&limit, x])
    }

    /// A sum with this number is rounded to a multiple of `1 / parts`, and has that multiple, plus `bias`, in its
    /// lowest bits.
    fn shift(&mut self, parts: f64, bias: u64) -> Row {
        self.constant(((3u64 << (self.fits.digits - 1)) + bias) as f64 / parts)
    }

    /// `x * factor` to the nearest multiple of `1 / parts`, and the sum with [`Steps::shift`] that has it as bits.
    fn rounded(&mut self, x: &[Word], factor: f64, parts: f64, bias: u64) -> (Row, Row) {
        let (factor, shift): (Row, Row) = (self.constant(factor), self.shift(parts, bias));
        let position: Row = self.prim(Fma, &[x, &factor, &shift]);
        (self.prim(Sub, &[&position, &shift]), position)
    }

    /// The `r` for which `2^n * e^r` is `2^x` or `e^x`. The first of its two steps is exact.
    fn remainder(&mut self, x: &[Word], n: &[Word], is_binary: bool) -> Row {
        if is_binary {
            let (rest, ln2): (Row, Row) = (self.prim(Sub, &[x, n]), self.constant(self.fits.ln2[0]));
            return self.prim(Mul, &[&rest, &ln2]);
        }
        self.fits.ln2.into_iter().fold(x.into(), |rest: Row, part| {
            let part: Row = self.constant(part);
            self.prim(Fnma, &[n, &part, &rest])
        })
    }

    /// The binary or the natural logarithm of `2^n * m`, from the natural one of `m`.
    fn plus_logs(&mut self, of_m: &[Word], n: &[Word], is_binary: bool) -> Row {
        let factor: Row = self.constant(if is_binary { LOG2_E } else { self.fits.ln2[0] });
        self.prim(Fma, &if is_binary { [of_m, &factor, n] } else { [n, &factor, of_m] })
    }

    /// `1 + r * curve(r)`
    fn slope(&mut self, curve: &[f64], r: &[Word]) -> Row {
        self.polynomial(&[&[1.0], curve].concat(), r)
    }

    fn polynomial(&mut self, coefficients: &[f64], r: &[Word]) -> Row {
        self.horner(coefficients.len(), r, |this, at| this.constant(coefficients[at]))
    }

    fn horner(&mut self, terms: usize, r: &[Word], coefficient: impl Fn(&mut Self, usize) -> Row) -> Row {
        (0..terms - 1).rfold(coefficient(self, terms - 1), |sum, at| {
            let next: Row = coefficient(self, at);
            self.prim(Fma, &[&sum, r, &next])
        })
    }

    fn constant(&mut self, value: f64) -> Row {
        smallvec![Word::Reg(self.b.reg(self.form, self.form.real(value))); self.copies]
    }

    fn prim(&mut self, prim: Prim, args: &[&[Word]]) -> Row {
        let one = |copy: usize| self.b.prim(prim, self.form, &args.iter().map(|arg| arg[copy]).collect::<Row>());
        (0..self.copies).map(one).collect()
    }
}
