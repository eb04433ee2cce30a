//! Conversions between the scalar types, as `ir::convert` defines them, scalar and packed.

use iced_x86::Mnemonic::{Mov, Movsxd, Vpmovqd, Vpmovsxdq, Vpmovzxdq, Vshufps};

use super::{Builder, Form, Word, int, table};
use crate::ir::Scalar::{self, Bool, F32, F64, I32, I64, U32, U64};
use crate::ir::{Prim, convert};
use crate::x86::machine::{Arg, GENERAL, Reg};

impl Builder<'_> {
    pub fn convert(&mut self, from: Form, to: Scalar, word: Word) -> Word {
        let target: Form = from.of(to);
        let Word::Reg(reg) = word else {
            return Word::Const(from.known(word).map_or(0, |value| convert(value, to).bits));
        };
        if from.ty == to {
            word
        } else if to == Bool {
            self.prim(Prim::Ne, from, &[word, int(0)])
        } else if from.is_mask() {
            self.select(target, word, Word::Const(convert(crate::ir::Const::bool(true), to).bits), int(0))
        } else if from.ty.bytes() < 4 {
            self.convert(from.of(I32), to, word)
        } else if to.bytes() < 4 {
            let wide: Word = self.convert(from, I32, word);
            self.wrap(target, wide)
        } else if from.ty.is_int() && to.is_int() {
            self.resize(from, target, reg)
        } else if let Some(mnemonic) = table::conversion(from, to, self.isa) {
            let word: Word = self.zero_if_idle(from, word);
            let reg: Reg = self.reg(from, word);
            // A scalar conversion to a float takes its upper lanes from a register that is certain to be ready.
            match (from.is_packed() || to.is_int(), from.ty.is_float()) {
                (true, _) => self.op(mnemonic, target, &[Arg::Any(reg)]),
                (false, true) => self.op(mnemonic, target, &[Arg::Use(reg); 2]),
                (false, false) => {
                    let zero: Arg = Arg::Use(self.reg(target, int(0)));
                    self.op(mnemonic, target, &[zero, Arg::Any(reg)])
                }
            }
        } else {
            self.in_steps(from, to, word)
        }
    }

    /// From 32 bits to 8 or 16.
    pub(super) fn wrap(&mut self, form: Form, word: Word) -> Word {
        let (wide, unused): (Form, Word) = (form.of(I32), int((32 - form.ty.bits()).into()));
        if !form.is_packed() {
            let low: Reg = self.reg(wide, word).low(form.ty.bytes() as u8);
            self.op(table::extension(form), form, &[Arg::Any(low)])
        } else if form.ty.is_signed() {
            let raised: Word = self.prim(Prim::Shl, wide, &[word, unused]);
            self.prim(Prim::Shr, wide, &[raised, unused])
        } else {
            self.prim(Prim::And, wide, &[word, int(form.ty.limits().1 as i64)])
        }
    }

    /// Between integers of 32 and 64 bits.
    pub(super) fn resize(&mut self, from: Form, to: Form, reg: Reg) -> Word {
        let source: [Arg; 1] = [Arg::Any(reg)];
        match (from.width(), to.width(), from.is_packed()) {
            (4, 8, false) if from.ty.is_signed() => self.op(Movsxd, to, &source),
            (4, 8, false) => Word::Reg(self.op_of(Mov, (GENERAL, 4), &source).low(8)),
            (4, 8, true) => self.op(if from.ty.is_signed() { Vpmovsxdq } else { Vpmovzxdq }, to, &source),
            (8, 4, true) if self.avx512() => self.op(Vpmovqd, to, &[Arg::Use(reg)]),
            (8, 4, true) => {
                let [low, high]: [Reg; 2] = self.halves(from, Word::Reg(reg)).map(|half| self.reg(to, half));
                self.op(Vshufps, to, &[Arg::Use(low), Arg::Use(high), Arg::Imm(0x88u8 as i8 as i64)])
            }
            _ => Word::Reg(reg.low(to.bytes())),
        }
    }

    /// The conversions between integers and floats that no one instruction does.
    fn in_steps(&mut self, from: Form, to: Scalar, word: Word) -> Word {
        let has_room: bool = !from.is_packed() || self.widest() == 8;
        let via_i64: bool = has_room && table::conversion(from, I64, self.isa).is_some();
        match (from.ty, to, from.is_packed()) {
            (U32, _, false) => self.through(from, I64, to, word),
            (U32, _, true) => self.u32_to_float(from, to, word),
            (U64, _, false) => self.u64_to_float(from, to, word),
            (I64 | U64, F64, true) => self.long_to_f64(from, word),
            (F32 | F64, U32, _) if via_i64 => self.through(from, I64, to, word),
            (F32 | F64, U64, _) if via_i64 => self.float_to_u64(from, word),
            _ => self.by_lane(&[(from, word)], from.of(to), |this, _, lane| {
                Some(this.convert(Form::scalar(from.ty), to, lane[0]))
            }),
        }
    }

    fn through(&mut self, from: Form, middle: Scalar, to: Scalar, word: Word) -> Word {
        let word: Word = self.convert(from, middle, word);
        self.convert(from.of(middle), to, word)
    }

    /// Both halves convert exactly, and their sum is rounded once.
    fn u32_to_float(&mut self, from: Form, to: Scalar, word: Word) -> Word {
        let halves =
            [(Prim::Shr, 16), (Prim::And, 0xFFFF)].map(|(prim, with)| self.prim(prim, from, &[word, int(with)]));
        let [high, low]: [Word; 2] = halves.map(|half| self.convert(from.signed(), to, half));
        self.prim(Prim::Fma, from.of(to), &[high, from.of(to).real(65536.0), low])
    }

    /// A large value is halved, with its last bit kept so that it rounds the same way.
    fn u64_to_float(&mut self, from: Form, to: Scalar, word: Word) -> Word {
        let parts: [Word; 2] = [Prim::Shr, Prim::And].map(|prim| self.prim(prim, from, &[word, int(1)]));
        let halved: Word = self.prim(Prim::Or, from, &parts);
        let large: Word = self.prim(Prim::Lt, from.signed(), &[word, int(0)]);
        let fitting: Word = self.select(from, large, halved, word);
        let real: Word = self.convert(from.signed(), to, fitting);
        let doubled: Word = self.prim(Prim::Add, from.of(to), &[real, real]);
        self.select(from.of(to), large, doubled, real)
    }

    /// The halves become the significands of 2^84 and 2^52, which are then taken away again.
    fn long_to_f64(&mut self, from: Form, word: Word) -> Word {
        let (real, bias): (Form, u64) = (from.of(F64), if from.ty.is_signed() { 1 << 31 } else { 0 });
        let (upper, lower): (f64, f64) = (2f64.powi(84), 2f64.powi(52));
        let high: Word = self.prim(Prim::Shr, from.unsigned(), &[word, int(32)]);
        let high: Word = self.prim(Prim::Xor, from, &[high, Word::Const(upper.to_bits() | bias)]);
        let high: Word = self.prim(Prim::Sub, real, &[high, real.real(upper + (bias << 32) as f64 + lower)]);
        let low: Word = self.prim(Prim::And, from, &[word, int(0xFFFF_FFFF)]);
        let low: Word = self.prim(Prim::Or, from, &[low, real.real(lower)]);
        let sum: Word = self.prim(Prim::Add, real, &[high, low]);
        if !self.keeps_exceptions() {
            return sum;
        }
        // Rounding downward, halves that cancel give -0.
        let is_zero: Word = self.prim(Prim::Eq, from, &[word, int(0)]);
        self.select(real, is_zero, int(0), sum)
    }

    /// A large value loses 2^63 first. Only such values meet the subtraction, which is exact for them and raises nothing.
    fn float_to_u64(&mut self, from: Form, word: Word) -> Word {
        let (long, limit): (Form, Word) = (from.of(I64), from.real(2f64.powi(63)));
        let is_large: Word = self.prim(Prim::Ge, from, &[word, limit]);
        let raised: Word = self.select(from, is_large, word, limit);
        let excess: Word = self.prim(Prim::Sub, from, &[raised, limit]);
        let fitting: Word = self.select(from, is_large, excess, word);
        let small: Word = self.convert(from, I64, fitting);
        let large: Word = self.prim(Prim::Xor, long, &[small, int(i64::MIN)]);
        self.select(long, is_large, large, small)
    }
}
