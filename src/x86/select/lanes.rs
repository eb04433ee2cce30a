//! Moving between scalars and vectors: broadcasts, masks from counts, reductions, and work done lane by lane.

use iced_x86::Mnemonic::*;

use super::{Builder, FLAG, Form, INDEX, Label, TRUE, Word, int, table};
use crate::ir::{Prim, Scalar};
use crate::x86::machine::{Arg, Base, Cc, GENERAL, Mem, Op, Reg, VECTOR};

/// A set of lanes, as the low bits of a general register.
const BITS: Form = Form::scalar(Scalar::U32);
/// The scratch area has room for three operands and a result.
const RESULT_ROW: usize = 3;

impl Builder<'_> {
    /// A scalar in every lane.
    pub fn splat(&mut self, form: Form, word: Word) -> Word {
        let Word::Reg(reg) = word else { return word };
        self.hoisted(|this| {
            if form.ty.is_float() {
                return this.op(form.pick(Vbroadcastss, Vbroadcastsd), form, &[Arg::Any(reg)]);
            }
            let value: Word = if form.is_mask() { this.prim(Prim::Neg, BITS, &[word]) } else { word };
            let value: Reg = this.reg(BITS, value);
            let source: Arg = match this.avx512() {
                true if form.is_mask() => return this.op(Kmovw, form, &[Arg::Use(value)]),
                true => Arg::Any(value),
                false => Arg::Use(this.op_of(form.pick(Vmovd, Vmovq), (VECTOR, 16), &[Arg::Any(value)])),
            };
            this.op(form.pick(Vpbroadcastd, Vpbroadcastq), form, &[source])
        })
    }

    /// The integers `first + stride * k`, for `k` counting from `start` across the lanes.
    pub fn ramp(&mut self, form: Form, first: Word, stride: Word, start: u64) -> Word {
        self.hoisted(|this| {
            let (known, rest): (u64, Word) =
                if let Word::Const(known) = stride { (known, int(1)) } else { (1, stride) };
            let steps: Word = Word::Reg(this.listed(form, |lane| known.wrapping_mul(start + lane)));
            let [first, rest]: [Word; 2] = [first, rest].map(|word| this.splat(form, word));
            let steps: Word = this.prim(Prim::Mul, form, &[steps, rest]);
            this.prim(Prim::Add, form, &[first, steps])
        })
    }

    /// The mask of the first `count` lanes, where `count` is at most 255.
    pub fn first_lanes(&mut self, lanes: u8, count: Word) -> Word {
        let form: Form = Form { ty: Scalar::Bool, lanes };
        if matches!(count, Word::Const(count) if count >= lanes.into()) {
            return TRUE;
        }
        if self.avx512() {
            let sources: [Arg; 2] = [Arg::Any(self.reg(BITS, int(-1))), Arg::Use(self.reg(INDEX, count).low(4))];
            let bits: Reg = self.op_of(Bzhi, (GENERAL, 4), &sources);
            return self.op(Kmovw, form, &[Arg::Use(bits)]);
        }
        let counts: Form = form.of(if self.widest() == 8 { Scalar::I64 } else { Scalar::I32 });
        let count: Word = self.convert(INDEX, counts.ty, count);
        let (count, positions): (Word, Word) = (self.splat(counts, count), self.ramp(counts, int(0), int(1), 0));
        self.prim(Prim::Gt, counts, &[count, positions])
    }

    /// Sets the flags, and gives the condition that stands for a lane being set in one of `masks`.
    pub fn any(&mut self, lanes: u8, masks: &[Word]) -> Cc {
        let form: Form = Form { ty: Scalar::Bool, lanes };
        let union: Word = masks.iter().fold(int(0), |union, &mask| self.prim(Prim::Or, form, &[union, mask]));
        let union: Reg = self.reg(form, union);
        let test = if !self.avx512() {
            Vtestps
        } else if lanes == 8 {
            Kortestb
        } else {
            Kortestw
        };
        self.push(Op::Flags(test), &[Arg::Use(union); 2]);
        Cc::NotEqual
    }

    pub(super) fn mask_bits(&mut self, lanes: u8, mask: Word) -> Word {
        let Word::Reg(mask) = mask else { return int(if mask == TRUE { (1 << lanes) - 1 } else { 0 }) };
        let mnemonic = match (self.avx512(), self.widest()) {
            (true, 8) => Kmovb,
            (true, _) => Kmovw,
            (false, 8) => Vmovmskpd,
            (false, _) => Vmovmskps,
        };
        self.op(mnemonic, BITS, &[Arg::Use(mask)])
    }

    /// How many lanes are set, as an `i64`.
    pub fn count_lanes(&mut self, lanes: u8, mask: Word) -> Word {
        let bits: Word = self.mask_bits(lanes, mask);
        let bits: Reg = self.reg(BITS, bits);
        Word::Reg(self.op_of(Popcnt, (GENERAL, 4), &[Arg::Use(bits)]).low(8))
    }

    fn lowest(&mut self, bits: Word) -> Word {
        let bits: Reg = self.reg(BITS, bits);
        Word::Reg(self.op_of(Tzcnt, (GENERAL, 4), &[Arg::Use(bits)]).low(8))
    }

    /// The position of the first lane that is set, as an `i64`.
    pub fn first_set(&mut self, lanes: u8, mask: Word) -> Word {
        let bits: Word = self.mask_bits(lanes, mask);
        self.lowest(bits)
    }

    /// The lower and the upper half of a vector of 32 or 64 bytes.
    pub(super) fn halves(&mut self, form: Form, word: Word) -> [Word; 2] {
        let Word::Reg(whole) = word else { return [word; 2] };
        let mnemonic = if form.bytes() == 64 {
            Vextractf64x4
        } else if self.avx512() {
            Vextractf32x4
        } else {
            Vextractf128
        };
        let upper: Reg = self.op_of(mnemonic, (VECTOR, form.bytes() / 2), &[Arg::Use(whole), Arg::Imm(1)]);
        [whole.low(upper.bytes), upper].map(Word::Reg)
    }

    /// The vector of this form with these halves.
    pub(super) fn joined(&mut self, form: Form, halves: [Word; 2]) -> Word {
        let [lower, upper]: [Reg; 2] = halves.map(|half| self.reg(Form { lanes: form.lanes / 2, ..form }, half));
        let mnemonic = if form.bytes() == 64 {
            Vinsertf64x4
        } else if self.avx512() {
            Vinsertf32x4
        } else {
            Vinsertf128
        };
        self.op(mnemonic, form, &[Arg::Use(lower.low(form.bytes())), Arg::Use(upper), Arg::Imm(1)])
    }

    /// The same lanes in the opposite order.
    pub(super) fn reversed(&mut self, form: Form, word: Word) -> Word {
        let Word::Reg(reg) = word else { return word };
        if form.is_mask() && !self.avx512() {
            return self.reversed(form.of(if self.widest() == 8 { Scalar::I64 } else { Scalar::I32 }), word);
        }
        if form.is_mask() {
            let numbers: Word = self.convert(form, Scalar::I32, word);
            let numbers: Word = self.reversed(form.of(Scalar::I32), numbers);
            return self.convert(form.of(Scalar::I32), Scalar::Bool, numbers);
        }
        if form.bytes() == 16 {
            return self.op(Vpshufd, form, &[Arg::Any(reg), Arg::Imm(0x1B)]);
        }
        let words: Form = Form { ty: Scalar::I32, lanes: form.bytes() / 4 };
        let order: Reg = self.listed(words, |word| word ^ u64::from(words.lanes - form.width() / 4));
        self.op(Vpermps, form, &[Arg::Use(order), Arg::Any(reg)])
    }

    /// The lanes of `own` moved up by one, with the top lane of `before` below them.
    pub fn shifted(&mut self, form: Form, before: Word, own: Word) -> Word {
        let [mut before, own]: [Reg; 2] = [before, own].map(|word| self.reg(form, word));
        if self.avx512() {
            let words: u8 = (form.bytes() - form.width()) / 4;
            return self.op(Valignd, form, &[Arg::Use(own), Arg::Use(before), Arg::Imm(words.into())]);
        }
        // Bytes are shifted within each half, so each half is first given the one below it.
        if form.bytes() == 32 {
            before = self.op_of(Vperm2f128, (VECTOR, 32), &[Arg::Use(before), Arg::Use(own), Arg::Imm(0x21)]);
        }
        self.op(Vpalignr, form, &[Arg::Use(own), Arg::Use(before), Arg::Imm((16 - form.width()).into())])
    }

    /// All lanes combined by `prim`, as a scalar.
    pub fn reduce(&mut self, prim: Prim, mut form: Form, word: Word) -> Word {
        if form.is_mask() {
            let numbers: Word = self.convert(form, Scalar::I32, word);
            let number: Word = self.reduce(prim, form.of(Scalar::I32), numbers);
            return self.convert(FLAG.of(Scalar::I32), Scalar::Bool, number);
        }
        let mut word: Word = Word::Reg(self.reg(form, word));
        while form.bytes() > 16 {
            let halves: [Word; 2] = self.halves(form, word);
            form.lanes /= 2;
            word = self.prim(prim, form, &halves);
        }
        // These exchange the halves of 128 bits, and then those of 64.
        for &order in &[0x4E, 0xB1u8 as i8][..form.pick(2, 1)] {
            let source: Arg = Arg::Use(self.reg(form, word));
            let exchanged: Word = self.op(Vpshufd, form, &[source, Arg::Imm(order.into())]);
            word = self.prim(prim, form, &[word, exchanged]);
        }
        let first: Reg = self.reg(form, word).low(form.width());
        if form.ty.is_float() {
            Word::Reg(first)
        } else {
            self.op(form.pick(Vmovd, Vmovq), Form::scalar(form.ty), &[Arg::Use(first)])
        }
    }

    /// One of the vectors of the scratch area, or the given lane of it.
    fn scratch(&mut self, row: usize, form: Form, lane: Option<Word>) -> Mem {
        let start: i32 = self.scratch.unwrap_or_else(|| self.local(64 * (RESULT_ROW + 1), 64));
        self.scratch = Some(start);
        let whole: Mem = Mem::at(Base::Locals, start + 64 * row as i32, form.bytes());
        lane.map_or(whole, |lane| Mem { index: Some(self.reg(INDEX, lane)), scale: form.width(), ..whole })
    }

    /// Puts a vector in the scratch area, and gives the form that it has there.
    fn stash(&mut self, row: usize, form: Form, word: Word) -> Form {
        let held: Form = if form.ty.bytes() < 4 { form.of(Scalar::I32) } else { form };
        if matches!(word, Word::Reg(_)) {
            let word: Word = self.convert(form, held.ty, word);
            let args: [Arg; 2] = [Arg::Mem(self.scratch(row, held, None)), Arg::Use(self.reg(held, word))];
            self.push(Op::Effect(Vmovups), &args);
        }
        held
    }

    fn fetch(&mut self, row: usize, held: Form, word: Word, lane: Word) -> Word {
        if matches!(word, Word::Const(_)) {
            return word;
        }
        let place: Mem = self.scratch(row, held, Some(lane));
        self.load(held.ty, place)
    }

    /// The lane at a position that is known only at run time.
    pub fn extract(&mut self, form: Form, word: Word, lane: Word) -> Word {
        let held: Form = self.stash(0, form, word);
        self.fetch(0, held, word, lane)
    }

    /// The last resort: a loop that runs scalar code for each active lane. `each` takes the lane's position and its
    /// part of each of `inputs`. If it gives scalars, they make up the result.
    pub(super) fn by_lane(
        &mut self,
        inputs: &[(Form, Word)],
        result: Form,
        each: impl FnOnce(&mut Self, Word, &[Word]) -> Option<Word>,
    ) -> Word {
        let held: Vec<Form> =
            inputs.iter().enumerate().map(|(row, &(form, word))| self.stash(row, form, word)).collect();
        let bits: Word = self.mask_bits(result.lanes, self.active);
        let mut done: Label = Label::new(Vec::new());
        self.open_scope();
        let any: Word = self.prim(Prim::Ne, BITS, &[bits, int(0)]);
        self.jump_unless(any, &mut done, &[]);
        let bits: Word = self.enter_loop(vec![BITS], &[bits], 1, 0)[0];
        let lane: Word = self.lowest(bits);
        let parts: Vec<Word> = (0..inputs.len()).map(|row| self.fetch(row, held[row], inputs[row].1, lane)).collect();
        let part: Option<Word> = each(self, lane, &parts);
        if let Some(part) = part {
            let place: Mem = self.scratch(RESULT_ROW, result, Some(lane));
            self.store(if result.ty.bytes() < 4 { Scalar::I32 } else { result.ty }, place, part);
        }
        let args: [Arg; 2] = [Arg::Def, Arg::Use(self.reg(BITS, bits))];
        let rest: Reg = self.here(Op::Flags(Blsr), self.kind(BITS), &args);
        self.repeat_if(Cc::NotEqual, &[Word::Reg(rest)]);
        self.jump(&mut done, &[]);
        self.close_scope();
        self.land(done);
        part.map_or(int(0), |_| {
            let args: [Arg; 2] = [Arg::Def, Arg::Mem(self.scratch(RESULT_ROW, result, None))];
            Word::Reg(self.here(Op::Pure(table::vector_move(result.bytes())), self.kind(result), &args))
        })
    }

    pub(super) fn prim_by_lane(&mut self, prim: Prim, form: Form, args: &[Word]) -> Word {
        let inputs: Vec<(Form, Word)> = args.iter().map(|&arg| (form, arg)).collect();
        self.by_lane(&inputs, form, |this, _, parts| Some(this.prim(prim, Form::scalar(form.ty), parts)))
    }
}
