//! The commonest math functions as straight AVX-512 code, right to within 4 ulp.
//!
//! Each reduces its argument with a table of eight entries, which one permutation reads, and then evaluates a
//! polynomial. None branches: `vscalef`, `vgetexp` and `vgetmant` deal with infinities, zeros and subnormals. A
//! function is one long chain, so all the vectors that run at once take each step together, and share its constant.

mod fits;
mod roots;

use std::f64::consts::LOG2_E;

use iced_x86::Mnemonic::{self, *};
use smallvec::{SmallVec, smallvec};

use self::fits::{DOUBLE, Fits, SINGLE};
pub(super) use self::roots::Power;
use super::{Builder, Form, Word};
use crate::ir::Prim::{self, Abs, Add, Copysign, Div, Fma, Fms, Fnma, Greater, Lesser, Mul, Sub};
use crate::ir::{Const, Math};
use crate::schedule::loops::INLINE_MATH;
use crate::x86::machine::{Arg, Reg, VECTOR};

/// A value in each of the vectors that run at once.
type Row = SmallVec<[Word; 8]>;

/// Beyond this, a power of 2 or of e is zero or infinite in either type.
const EXP_LIMIT: f64 = 1100.0;
/// Beyond this, `tanh` rounds to 1 in either type.
const TANH_LIMIT: f64 = 20.0;
/// Asks `vgetmant` for a number from 3/4 up to 3/2, and for NaN if the operand is below zero.
const AROUND_ONE: i64 = 0b1111;

impl Builder<'_> {
    /// Whether [`Builder::math`] takes `prim`.
    pub fn inlines(&self, prim: Prim) -> bool {
        INLINE_MATH.contains(&prim) && self.avx512() && self.unit.math >= Math::Reorder
    }

    /// `prim` of each of some vectors.
    pub fn math(&mut self, prim: Prim, form: Form, vectors: &[Word]) -> Row {
        let mut steps: Steps<'_, '_> =
            Steps { b: self, form, copies: vectors.len(), fits: form.pick(&SINGLE, &DOUBLE) };
        match prim {
            Prim::Exp | Prim::Exp2 => steps.exp(vectors, prim == Prim::Exp2),
            Prim::Log | Prim::Log2 => steps.log(vectors, prim == Prim::Log2),
            Prim::Erf => steps.erf(vectors),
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
    /// `2^n * e^r`, where `n` is a whole number of eighths.
    fn exp(&mut self, x: &[Word], is_binary: bool) -> Row {
        let x: Row = self.bounded(Lesser, EXP_LIMIT, x);
        let x: Row = self.bounded(Greater, -EXP_LIMIT, &x);
        let (n, position): (Row, Row) = self.rounded(&x, if is_binary { 1.0 } else { LOG2_E }, 8.0);
        let r: Row = if is_binary {
            let (rest, ln2): (Row, Row) = (self.prim(Sub, &[&x, &n]), self.constant(self.fits.ln2[0]));
            self.prim(Mul, &[&rest, &ln2])
        } else {
            self.less_logs(&x, &n)
        };
        let power: Row = self.look_up(self.fits.powers, &position);
        let (slope, step): (Row, Row) = (self.slope(self.fits.exp, &r), self.prim(Mul, &[&power, &r]));
        let fraction: Row = self.prim(Fma, &[&slope, &step, &power]);
        self.scaled(&fraction, &n)
    }

    /// For `x = 2^n * m`, the logarithm of `m` is that of `m * inverse`, which is near 1, less that of `inverse`.
    fn log(&mut self, x: &[Word], is_binary: bool) -> Row {
        let m: Row = self.unary(self.form.pick(Vgetmantps, Vgetmantpd), x, Some(AROUND_ONE));
        let [whole, part]: [Row; 2] = [x, &m].map(|of| self.unary(self.form.pick(Vgetexpps, Vgetexppd), of, None));
        let (n, shift): (Row, Row) = (self.prim(Sub, &[&whole, &part]), self.shift(8.0));
        let position: Row = self.prim(Add, &[&m, &shift]);
        let (inverse, one): (Row, Row) = (self.look_up(self.fits.inverses, &position), self.constant(1.0));
        let r: Row = self.prim(Fms, &[&m, &inverse, &one]);
        let (known, square): (Row, Row) = (self.look_up(self.fits.logs, &position), self.prim(Mul, &[&r, &r]));
        let curve: Row = self.polynomial(self.fits.log, &r);
        let near: Row = self.prim(Fma, &[&curve, &square, &r]);
        let of_m: Row = self.prim(Add, &[&known, &near]);
        let factor: Row = self.constant(if is_binary { LOG2_E } else { self.fits.ln2[0] });
        self.prim(Fma, &if is_binary { [&of_m, &factor, &n] } else { [&n, &factor, &of_m] }.map(|row| &row[..]))
    }

    /// Each lane looks up the polynomial of its own interval.
    fn erf(&mut self, x: &[Word]) -> Row {
        let (fits, size): (&Fits, Row) = (self.fits, self.prim(Abs, &[x]));
        let size: Row = self.bounded(Lesser, fits.erf_limit, &size);
        let (k, position): (Row, Row) = self.rounded(&size, 1.0 / fits.erf_step, 1.0);
        let step: Row = self.constant(fits.erf_step);
        let r: Row = self.prim(Fnma, &[&k, &step, &size]);
        let sum: Row =
            self.horner(fits.erf[0].len(), &r, |this, at| this.look_up(fits.erf.map(|fit| fit[at]), &position));
        self.prim(Copysign, &[&sum, x])
    }

    /// `g / (g + 2)` for `g = e^(2|x|) - 1`. A table would leave its rounding error in a small `g`, so there is none.
    fn tanh(&mut self, x: &[Word]) -> Row {
        let size: Row = self.prim(Abs, &[x]);
        let size: Row = self.bounded(Lesser, TANH_LIMIT, &size);
        let twice: Row = self.prim(Add, &[&size, &size]);
        let (n, _): (Row, Row) = self.rounded(&twice, LOG2_E, 1.0);
        let r: Row = self.less_logs(&twice, &n);
        let (curve, square): (Row, Row) = (self.polynomial(self.fits.expm1, &r), self.prim(Mul, &[&r, &r]));
        let (near, one): (Row, Row) = (self.prim(Fma, &[&curve, &square, &r]), self.constant(1.0));
        let power: Row = self.scaled(&one, &n);
        let [above, below]: [Row; 2] = [Sub, Add].map(|prim| {
            let start: Row = self.prim(prim, &[&power, &one]);
            self.prim(Fma, &[&power, &near, &start])
        });
        let quotient: Row = self.prim(Div, &[&above, &below]);
        self.prim(Copysign, &[&quotient, x])
    }

    /// The lesser or the greater of `limit` and `x`. A NaN stays.
    fn bounded(&mut self, prim: Prim, limit: f64, x: &[Word]) -> Row {
        let limit: Row = self.constant(limit);
        self.prim(prim, &[&limit, x])
    }

    /// A sum with this number is rounded to a multiple of `1 / parts`, and has that multiple in its lowest bits.
    fn shift(&mut self, parts: f64) -> Row {
        self.constant(1.5 * 2f64.powi(self.form.pick(23, 52)) / parts)
    }

    /// `x * factor` to the nearest multiple of `1 / parts`, and that multiple as a position in a table.
    fn rounded(&mut self, x: &[Word], factor: f64, parts: f64) -> (Row, Row) {
        let (factor, shift): (Row, Row) = (self.constant(factor), self.shift(parts));
        let position: Row = self.prim(Fma, &[x, &factor, &shift]);
        (self.prim(Sub, &[&position, &shift]), position)
    }

    /// `x - n * ln 2`. The first of the two steps is exact.
    fn less_logs(&mut self, x: &[Word], n: &[Word]) -> Row {
        self.fits.ln2.into_iter().fold(x.into(), |rest: Row, part| {
            let part: Row = self.constant(part);
            self.prim(Fnma, &[n, &part, &rest])
        })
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

    /// The entry that the lowest three bits of each lane select.
    fn look_up(&mut self, entries: [f64; 8], position: &[Word]) -> Row {
        let form: Form = self.form;
        let table: Reg = self.b.listed(form, |lane| Const::float(form.ty, entries[lane as usize % 8]).bits);
        let entry = |&position: &Word| {
            let position: Reg = self.b.reg(form, position);
            self.b.op(form.pick(Vpermps, Vpermpd), form, &[Arg::Use(position), Arg::Any(table)])
        };
        position.iter().map(entry).collect()
    }

    /// `x * 2^floor(n)`
    fn scaled(&mut self, x: &[Word], n: &[Word]) -> Row {
        let mnemonic: Mnemonic = self.form.pick(Vscalefps, Vscalefpd);
        x.iter().zip(n).map(|(&x, &n)| self.b.binary(mnemonic, false, self.form, x, n)).collect()
    }

    fn unary(&mut self, mnemonic: Mnemonic, x: &[Word], mode: Option<i64>) -> Row {
        let one = |&x: &Word| {
            let sources: Vec<Arg> =
                [Arg::Any(self.b.reg(self.form, x))].into_iter().chain(mode.map(Arg::Imm)).collect();
            Word::Reg(self.b.op_of(mnemonic, (VECTOR, self.form.bytes()), &sources))
        };
        x.iter().map(one).collect()
    }

    fn constant(&mut self, value: f64) -> Row {
        smallvec![Word::Reg(self.b.reg(self.form, self.form.real(value))); self.copies]
    }

    fn prim(&mut self, prim: Prim, args: &[&[Word]]) -> Row {
        let one = |copy: usize| self.b.prim(prim, self.form, &args.iter().map(|arg| arg[copy]).collect::<Row>());
        (0..self.copies).map(one).collect()
    }
}
