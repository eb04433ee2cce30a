//! `exp`, `log` and `erf` under AVX2.
//!
//! A table must be read lane by lane, which pays only for `erf` of doubles. Exponents are made and taken apart as
//! integers.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI, LOG2_E};

use smallvec::smallvec;

use super::fits::{DOUBLE, ERF_PARTS, ERF_SERIES, SINGLE_ERFC};
use super::{Row, Steps};
use crate::ir::Prim::{
    self, Abs, Add, And, Copysign, Div, Eq, Fma, Fms, Fnma, Greater, Lesser, Lt, Mul, Or, Shl, Shr, Sub,
};
use crate::ir::{Const, Scalar};
use crate::x86::machine::{Mem, Reg};
use crate::x86::select::{Form, Word};

impl Steps<'_, '_> {
    /// `2^n * e^r`. The power comes as two halves, each of them a normal number, so only the last product rounds.
    pub(super) fn plain_exp(&mut self, x: &[Word], is_binary: bool) -> Row {
        let limit: f64 = self.form.pick(160.0, 1100.0);
        let x: Row = self.bounded(Lesser, limit, x);
        let x: Row = self.bounded(Greater, -limit, &x);
        let factor: f64 = if is_binary { 1.0 } else { LOG2_E };
        let (n, position): (Row, Row) = self.rounded(&x, factor, 1.0, 2 * self.fits.bias);
        let r: Row = self.remainder(&x, &n, is_binary);
        let fraction: Row = self.slope(&[&[1.0], self.fits.expm1].concat(), &r);
        let scaled = |(&fraction, &position): (&Word, &Word)| {
            // One vector at a time, since the halves take two more registers.
            let mut one: Steps<'_, '_> = Steps { b: self.b, copies: 1, ..*self };
            let half: Row = one.with_bits(Shr, &[position], 1);
            let other: Row = one.on_bits(Sub, &[position], &half);
            [half, other].iter().fold(fraction, |product, part| {
                let power: Row = one.power_at(part);
                one.prim(Mul, &[&[product], &power])[0]
            })
        };
        fraction.iter().zip(&position).map(scaled).collect()
    }

    /// For `x = 2^n * m`, the logarithm of `m` is `2 atanh(s)`, where `s` is `(m - 1) / (m + 1)`.
    pub(super) fn plain_log(&mut self, x: &[Word], is_binary: bool) -> Row {
        let split = |&x: &Word| Steps { b: self.b, copies: 1, ..*self }.split_log(&[x]);
        let (n, s): (Row, Row) = x.iter().map(split).unzip();
        let square: Row = self.prim(Mul, &[&s, &s]);
        let sum: Row = self.polynomial(self.fits.atanh, &square);
        let (cube, twice): (Row, Row) = (self.prim(Mul, &[&s, &square]), self.prim(Add, &[&s, &s]));
        let of_m: Row = self.prim(Fma, &[&sum, &cube, &twice]);
        self.plus_logs(&of_m, &n, is_binary)
    }

    /// `n` and `s` of one vector, for an `m` around 1. Where the logarithm is not finite, `n` is that logarithm.
    fn split_log(&mut self, x: &[Word]) -> (Word, Word) {
        let (digits, bias): (u64, u64) = (self.fits.digits, self.fits.bias);
        let least: f64 = Const::from_bits(self.form.ty, 1 << digits).as_f64();
        let big: f64 = (1u64 << digits) as f64;
        let boost: Row = self.constant(big);
        let boosted: Row = self.prim(Mul, &[x, &boost]);
        let is_tiny: Reg = self.b.float_mask(Lt, self.form, x[0], self.form.real(least));
        let normal: Word = self.b.blend(self.form, is_tiny, boosted[0], x[0]);
        // With this offset, the exponent steps up at the square root of 2.
        let [low, one_bits, big_bits] = [FRAC_1_SQRT_2, 1.0, big].map(|value| Const::float(self.form.ty, value).bits);
        let moved: Row = self.with_bits(Add, &[normal], one_bits - low);
        let fraction: Row = self.with_bits(And, &moved, (1 << digits) - 1);
        let (m, one): (Row, Row) = (self.with_bits(Add, &fraction, low), self.constant(1.0));
        let [above, below]: [Row; 2] = [Sub, Add].map(|prim| self.prim(prim, &[&m, &one]));
        let s: Row = self.prim(Div, &[&above, &below]);

        let exponent: Row = self.with_bits(Shr, &moved, digits);
        let exponent: Row = self.with_bits(Or, &exponent, big_bits);
        let [usual, raised]: [Word; 2] = [bias, bias + digits].map(|offset| self.form.real(big + offset as f64));
        let offset: Word = self.b.blend(self.form, is_tiny, raised, usual);
        let n: Word = self.prim(Sub, &[&exponent, &[offset]])[0];
        // The mask of the negative lanes is a NaN.
        let [is_finite, is_zero, is_negative]: [Reg; 3] = [(Lt, f64::INFINITY), (Eq, 0.0), (Lt, 0.0)]
            .map(|(test, limit)| self.b.float_mask(test, self.form, x[0], self.form.real(limit)));
        let n: Word = self.b.blend(self.form, is_finite, n, x[0]);
        let n: Word = self.b.blend(self.form, is_zero, self.form.real(f64::NEG_INFINITY), n);
        (self.on_bits(Or, &[n], &[Word::Reg(is_negative)])[0], s[0])
    }

    /// A Taylor series around the nearest point `p` of a table. It is a polynomial in `t = p d` and `u = d^2`, for the
    /// distance `d`, times the slope there.
    pub(super) fn double_erf(&mut self, x: &[Word]) -> Row {
        let point = |k: u32| f64::from(k) / ERF_PARTS;
        let erf = |p: f64| Prim::Erf.apply(&[Const::float(Scalar::F64, p)]).map_or(1.0, Const::as_f64);
        let entry = |p: f64| [erf(p), FRAC_2_SQRT_PI * (-p * p).exp()];
        let entries = (0..=(DOUBLE.erf_limit * ERF_PARTS) as u32).map(point).flat_map(entry);
        let table: Mem = self.b.lookup_table(&entries.flat_map(f64::to_le_bytes).collect::<Vec<u8>>());
        x.iter().map(|&x| Steps { b: self.b, copies: 1, ..*self }.erf_by_table(table, &[x])).collect()
    }

    fn erf_by_table(&mut self, table: Mem, x: &[Word]) -> Word {
        let (size, limit): (Row, Row) = (self.prim(Abs, &[x]), self.constant(DOUBLE.erf_limit));
        // A NaN reads the last entry, and stays in the distance.
        let [inside, size]: [Row; 2] = [[&size, &limit], [&limit, &size]].map(|[a, b]| self.prim(Lesser, &[a, b]));
        let shift: Row = self.shift(ERF_PARTS, 0);
        let position: Row = self.prim(Add, &[&inside, &shift]);
        let offsets: Row = self.with_bits(Shl, &position, 4);
        let [value, slope]: [Word; 2] = self.b.load_pairs(table, offsets[0]);
        let p: Row = self.prim(Sub, &[&position, &shift]);
        let d: Row = self.prim(Sub, &[&size, &p]);
        let [t, u]: [Row; 2] = [&p, &d].map(|factor| self.prim(Mul, &[factor, &d]));
        let [far, middle, near]: [Row; 3] = ERF_SERIES.map(|terms| self.polynomial(terms, &t));
        let inner: Row = self.prim(Fma, &[&far, &u, &middle]);
        let sum: Row = self.prim(Fma, &[&inner, &u, &near]);
        let step: Row = self.prim(Mul, &[&[slope], &d]);
        let sum: Row = self.prim(Fma, &[&step, &sum, &[value]]);
        self.prim(Copysign, &[&sum, x])[0]
    }

    /// `1 - e^(-|x| q(|x|))`. One polynomial serves all of `f32`, since it may be coarse where the power is small.
    pub(super) fn single_erf(&mut self, x: &[Word]) -> Row {
        let size: Row = self.prim(Abs, &[x]);
        let size: Row = self.bounded(Lesser, self.fits.erf_limit, &size);
        // The first term is `1 + c`, and only the small `c` is rounded.
        let negated: Vec<f64> = SINGLE_ERFC.iter().map(|term| -term).collect();
        let rest: Row = self.polynomial(&negated, &size);
        let exponent: Row = self.prim(Fms, &[&rest, &size, &size]);
        let ((power, near), one): ((Row, Row), Row) = (self.split_exp(&exponent), self.constant(1.0));
        let start: Row = self.prim(Sub, &[&one, &power]);
        let sum: Row = self.prim(Fnma, &[&power, &near, &start]);
        self.prim(Copysign, &[&sum, x])
    }

    /// The power of 2 whose biased exponent is in the lowest bits of each lane.
    pub(super) fn power_at(&mut self, position: &[Word]) -> Row {
        self.with_bits(Shl, position, self.fits.digits)
    }

    fn with_bits(&mut self, prim: Prim, x: &[Word], bits: u64) -> Row {
        let constant: Row = smallvec![Word::Const(bits); self.copies];
        self.on_bits(prim, x, &constant)
    }

    /// An operator on the lanes as unsigned integers.
    fn on_bits(&mut self, prim: Prim, a: &[Word], b: &[Word]) -> Row {
        let form: Form = self.form.unsigned();
        a.iter().zip(b).map(|(&a, &b)| self.b.prim(prim, form, &[a, b])).collect()
    }
}
