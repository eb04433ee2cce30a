//! Integer division and remainder, at 32 and 64 bits.
//!
//! A known divisor becomes a multiplication, after Granlund and Montgomery. Vectors of `i32` divide in `f64`, where
//! the truncated quotient is exact. That raises floating-point exceptions, so under `--math exact` they go lane by lane.

use iced_x86::Mnemonic;

use super::{Builder, Form, INDEX, Word, int};
use crate::ir::{Prim, Scalar};
use crate::x86::machine::{Arg, Op, RAX, RDX, Reg};

impl Builder<'_> {
    pub(super) fn divide(&mut self, prim: Prim, form: Form, a: Word, b: Word) -> Word {
        let divisor: Option<i128> = form.known(b).map(|divisor| divisor.as_int());
        let quotient: Word = match divisor {
            Some(0) => return int(0),
            Some(divisor) if divisor.unsigned_abs().is_power_of_two() => self.by_power_of_two(form, a, divisor),
            Some(divisor) if !form.is_packed() => self.by_reciprocal(form, a, divisor),
            _ if a == b => int(1),
            _ if !form.is_packed() => return self.by_instruction(prim, form, a, b),
            _ if form.ty == Scalar::I32 && !self.keeps_exceptions() => self.by_floats(form, a, b),
            _ => return self.prim_by_lane(prim, form, &[a, b]),
        };
        if prim == Prim::Div {
            return quotient;
        }
        let whole: Word = self.prim(Prim::Mul, form, &[quotient, b]);
        self.prim(Prim::Sub, form, &[a, whole])
    }

    fn by_instruction(&mut self, prim: Prim, form: Form, a: Word, b: Word) -> Word {
        let [a, b]: [Reg; 2] = [a, b].map(|word| self.reg(form, word));
        let [quotient, remainder]: [Reg; 2] = [(); 2].map(|()| self.fresh(self.kind(form)));
        let args: [Arg; 4] = [Arg::Late(b), Arg::In(a, RAX), Arg::Out(quotient, RAX), Arg::Out(remainder, RDX)];
        self.push(Op::Divide { signed: form.ty.is_signed() }, &args);
        Word::Reg(if prim == Prim::Div { quotient } else { remainder })
    }

    fn by_power_of_two(&mut self, form: Form, a: Word, divisor: i128) -> Word {
        let (shift, bits): (i64, i64) = (divisor.unsigned_abs().ilog2().into(), form.ty.bits().into());
        let mut dividend: Word = a;
        if form.ty.is_signed() && shift > 0 {
            let sign: Word = self.prim(Prim::Shr, form, &[a, int(bits - 1)]);
            let bias: Word = self.prim(Prim::Shr, form.unsigned(), &[sign, int(bits - shift)]);
            dividend = self.prim(Prim::Add, form, &[a, bias]);
        }
        let quotient: Word = self.prim(Prim::Shr, form, &[dividend, int(shift)]);
        self.prim(Prim::Mul, form, &[quotient, int(divisor.signum() as i64)])
    }

    /// The divisor is no power of two.
    fn by_reciprocal(&mut self, form: Form, a: Word, divisor: i128) -> Word {
        let magnitude: u128 = divisor.unsigned_abs();
        let shift: u32 = magnitude.ilog2();
        if form.ty == Scalar::U64 {
            let high: Word = self.high_product(
                Mnemonic::Mul,
                a,
                Word::Const(((((2 << shift) - magnitude) << 64) / magnitude + 1) as u64),
            );
            let rest: Word = self.prim(Prim::Sub, form, &[a, high]);
            let half: Word = self.prim(Prim::Shr, form, &[rest, int(1)]);
            let scaled: Word = self.prim(Prim::Add, form, &[half, high]);
            return self.prim(Prim::Shr, form, &[scaled, int(shift.into())]);
        }
        let a: Word = self.convert(form, Scalar::I64, a);
        let high: Word =
            self.high_product(Mnemonic::Imul, a, Word::Const(((1 << (64 + shift)) / magnitude + 1) as u64));
        let scaled: Word = self.prim(Prim::Add, INDEX, &[high, a]);
        let floor: Word = self.prim(Prim::Shr, INDEX, &[scaled, int(shift.into())]);
        let sign: Word = self.prim(Prim::Shr, INDEX, &[a, int(63)]);
        let quotient: Word = self.prim(Prim::Sub, INDEX, &if divisor > 0 { [floor, sign] } else { [sign, floor] });
        self.convert(INDEX, form.ty, quotient)
    }

    pub(super) fn multiply_high(&mut self, form: Form, a: Word, b: Word) -> Word {
        let wider: Scalar = match (form.ty.bytes(), form.ty.is_signed()) {
            (8, _) if form.is_packed() => return self.prim_by_lane(Prim::MulHigh, form, &[a, b]),
            (8, signed) => return self.high_product(if signed { Mnemonic::Imul } else { Mnemonic::Mul }, a, b),
            (4, true) => Scalar::I64,
            (4, false) => Scalar::U64,
            (_, true) => Scalar::I32,
            (_, false) => Scalar::U32,
        };
        if form.is_packed() && usize::from(form.lanes) * wider.bytes() > self.isa.vector_bytes() {
            let (half, a, b) = (Form { lanes: form.lanes / 2, ..form }, self.halves(form, a), self.halves(form, b));
            let products: [Word; 2] = [0, 1].map(|part| self.multiply_high(half, a[part], b[part]));
            return self.joined(form, products);
        }
        let (wide, factors): (Form, [Word; 2]) = (form.of(wider), [a, b].map(|word| self.convert(form, wider, word)));
        let product: Word = if form.is_packed() && form.ty.bytes() == 4 {
            let multiply: Mnemonic = if form.ty.is_signed() { Mnemonic::Vpmuldq } else { Mnemonic::Vpmuludq };
            self.binary(multiply, true, wide, factors[0], factors[1])
        } else {
            self.prim(Prim::Mul, wide, &factors)
        };
        let high: Word = self.prim(Prim::Shr, wide.unsigned(), &[product, int(form.ty.bits().into())]);
        self.convert(wide, form.ty, high)
    }

    /// The upper half of a product of 64-bit words.
    fn high_product(&mut self, multiply: Mnemonic, a: Word, factor: Word) -> Word {
        let [a, factor]: [Reg; 2] = [a, factor].map(|word| self.reg(INDEX, word));
        let [low, high]: [Reg; 2] = [(); 2].map(|()| self.fresh(self.kind(INDEX)));
        self.push(Op::Effect(multiply), &[Arg::Use(a), Arg::In(factor, RAX), Arg::Out(low, RAX), Arg::Out(high, RDX)]);
        Word::Reg(high)
    }

    fn by_floats(&mut self, form: Form, a: Word, b: Word) -> Word {
        let real: Form = form.of(Scalar::F64);
        if usize::from(form.lanes) * 8 > self.isa.vector_bytes() {
            let (half, a, b) = (Form { lanes: form.lanes / 2, ..form }, self.halves(form, a), self.halves(form, b));
            let quotients: [Word; 2] = [0, 1].map(|part| self.by_floats(half, a[part], b[part]));
            return self.joined(form, quotients);
        }
        let reals: [Word; 2] = [a, b].map(|word| self.convert(form, Scalar::F64, word));
        let quotient: Word = self.prim(Prim::Div, real, &reals);
        self.convert(real, Scalar::I32, quotient)
    }
}
