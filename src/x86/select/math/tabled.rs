//! `exp`, `log` and `erf` under AVX-512.
//!
//! Each reduces its argument with a table of eight entries, which one permutation reads. `vscalef`, `vgetexp` and
//! `vgetmant` deal with infinities, zeros and subnormals.

use std::f64::consts::LOG2_E;

use iced_x86::Mnemonic::{self, *};

use super::fits::Fits;
use super::{Row, Steps};
use crate::ir::Const;
use crate::ir::Prim::{Abs, Add, Copysign, Fma, Fms, Fnma, Greater, Lesser, Mul, Sub};
use crate::x86::machine::{Arg, Reg, VECTOR};
use crate::x86::select::{Form, Word};

/// Beyond this, a power of 2 or of e is zero or infinite in either type.
const EXP_LIMIT: f64 = 1100.0;
/// Asks `vgetmant` for a number from 3/4 up to 3/2, and for NaN if the operand is below zero.
const AROUND_ONE: i64 = 0b1111;

impl Steps<'_, '_> {
    /// `2^n * e^r`, where `n` is a whole number of eighths.
    pub(super) fn tabled_exp(&mut self, x: &[Word], is_binary: bool) -> Row {
        let x: Row = self.bounded(Lesser, EXP_LIMIT, x);
        let x: Row = self.bounded(Greater, -EXP_LIMIT, &x);
        let (n, position): (Row, Row) = self.rounded(&x, if is_binary { 1.0 } else { LOG2_E }, 8.0, 0);
        let r: Row = self.remainder(&x, &n, is_binary);
        let power: Row = self.look_up(self.fits.powers, &position);
        let (slope, step): (Row, Row) = (self.slope(self.fits.exp, &r), self.prim(Mul, &[&power, &r]));
        let fraction: Row = self.prim(Fma, &[&slope, &step, &power]);
        self.scaled(&fraction, &n)
    }

    /// For `x = 2^n * m`, the logarithm of `m` is that of `m * inverse`, which is near 1, less that of `inverse`.
    pub(super) fn tabled_log(&mut self, x: &[Word], is_binary: bool) -> Row {
        let m: Row = self.unary(self.form.pick(Vgetmantps, Vgetmantpd), x, Some(AROUND_ONE));
        let [whole, part]: [Row; 2] = [x, &m].map(|of| self.unary(self.form.pick(Vgetexpps, Vgetexppd), of, None));
        let (n, shift): (Row, Row) = (self.prim(Sub, &[&whole, &part]), self.shift(8.0, 0));
        let position: Row = self.prim(Add, &[&m, &shift]);
        let (inverse, one): (Row, Row) = (self.look_up(self.fits.inverses, &position), self.constant(1.0));
        let r: Row = self.prim(Fms, &[&m, &inverse, &one]);
        let (known, square): (Row, Row) = (self.look_up(self.fits.logs, &position), self.prim(Mul, &[&r, &r]));
        let curve: Row = self.polynomial(self.fits.log, &r);
        let near: Row = self.prim(Fma, &[&curve, &square, &r]);
        let of_m: Row = self.prim(Add, &[&known, &near]);
        self.plus_logs(&of_m, &n, is_binary)
    }

    /// Each lane looks up the polynomial of its own interval.
    pub(super) fn tabled_erf(&mut self, x: &[Word]) -> Row {
        let (fits, size): (&Fits, Row) = (self.fits, self.prim(Abs, &[x]));
        let size: Row = self.bounded(Lesser, fits.erf_limit, &size);
        let (k, position): (Row, Row) = self.rounded(&size, 1.0 / fits.erf_step, 1.0, 0);
        let step: Row = self.constant(fits.erf_step);
        let r: Row = self.prim(Fnma, &[&k, &step, &size]);
        let sum: Row =
            self.horner(fits.erf[0].len(), &r, |this, at| this.look_up(fits.erf.map(|fit| fit[at]), &position));
        self.prim(Copysign, &[&sum, x])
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
    pub(super) fn scaled(&mut self, x: &[Word], n: &[Word]) -> Row {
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
}
