//! Operators on integers and `bool`, scalar and packed.

use iced_x86::Mnemonic;

use super::{Builder, Form, TRUE, Word, immediate, int, table};
use crate::ir::{Const, Prim, Scalar};
use crate::x86::machine::{Arg, MASK, Op};

impl Builder<'_> {
    /// Not all of `args` are constants.
    pub(super) fn integer(&mut self, prim: Prim, form: Form, args: &[Word]) -> Word {
        if prim == Prim::MulHigh {
            return self.multiply_high(form, args[0], args[1]);
        }
        if form.ty.is_int() && form.ty.bytes() < 4 {
            return self.small(prim, form, args);
        }
        let (a, b): (Word, Word) = (args[0], args[args.len() - 1]);
        let (a, b): (Word, Word) = if prim.commutes() && matches!(a, Word::Const(_)) { (b, a) } else { (a, b) };
        if let Some(simpler) = form.known(b).and_then(|b| self.by_constant(prim, form, a, b)) {
            return simpler;
        }
        match prim {
            Prim::Neg => self.prim(Prim::Sub, form, &[int(0), a]),
            Prim::Not if form.ty == Scalar::Bool => self.negation(form, a),
            Prim::Not => self.prim(Prim::Xor, form, &[a, int(-1)]),
            Prim::Abs if !form.ty.is_signed() => a,
            Prim::Ne if form.ty == Scalar::Bool => self.prim(Prim::Xor, form, &[a, b]),
            Prim::Eq if form.ty == Scalar::Bool => {
                let differ: Word = self.prim(Prim::Xor, form, &[a, b]);
                self.prim(Prim::Not, form, &[differ])
            }
            Prim::Div | Prim::Rem => self.divide(prim, form, a, b),
            Prim::Add | Prim::Sub | Prim::Mul | Prim::Shl if form.signed() == super::INDEX => {
                let result: Word = self.hoisted(|this| this.direct(prim, form, a, b));
                self.note_sum(result, prim, a, b);
                result
            }
            Prim::And if form == super::FLAG => {
                let result: Word = self.direct(prim, form, a, b);
                self.note_conjunction(result, a, b);
                result
            }
            _ if prim.compares() => self.compare(prim, form, a, b),
            _ => self.direct(prim, form, a, b),
        }
    }

    /// Integers of 8 and 16 bits are computed in 32.
    fn small(&mut self, prim: Prim, form: Form, args: &[Word]) -> Word {
        let (wide, mut args): (Form, Vec<Word>) = (form.of(Scalar::I32), args.to_vec());
        if matches!(prim, Prim::Shl | Prim::Shr) {
            args[1] = self.prim(Prim::And, wide, &[args[1], int(i64::from(form.ty.bits()) - 1)]);
        }
        let result: Word = self.prim(prim, wide, &args);
        let in_range: bool =
            matches!(prim, Prim::And | Prim::Or | Prim::Xor | Prim::Min | Prim::Max | Prim::Shr | Prim::Rem);
        if in_range || prim.compares() { result } else { self.convert(wide, form.ty, result) }
    }

    /// The identities that address arithmetic and masks run into all the time.
    fn by_constant(&mut self, prim: Prim, form: Form, a: Word, b: Const) -> Option<Word> {
        let ones: bool = b == Const::int(form.ty, -1);
        Some(match prim {
            Prim::Add | Prim::Sub | Prim::Or | Prim::Xor if b.bits == 0 => a,
            Prim::Shl | Prim::Shr if b.bits.is_multiple_of(form.ty.bits().into()) => a,
            Prim::Mul | Prim::And if b.bits == 0 => int(0),
            Prim::And if ones => a,
            Prim::Or if ones => Word::Const(b.bits),
            Prim::Sub => self.prim(Prim::Add, form, &[a, Word::Const(b.bits.wrapping_neg())]),
            Prim::Mul if ones => self.prim(Prim::Neg, form, &[a]),
            Prim::Mul if b.bits.is_power_of_two() => self.prim(Prim::Shl, form, &[a, int(b.bits.ilog2().into())]),
            _ => return None,
        })
    }

    fn negation(&mut self, form: Form, a: Word) -> Word {
        if self.kind(form).0 == MASK {
            let a: Arg = Arg::Use(self.reg(form, a));
            return self.op(Mnemonic::Knotw, form, &[a]);
        }
        let result: Word = self.direct(Prim::Xor, form, a, TRUE);
        self.note_negation(result, a);
        result
    }

    /// One instruction if the table has it.
    fn direct(&mut self, prim: Prim, form: Form, a: Word, b: Word) -> Word {
        let Some(mnemonic) = table::integer(prim, form, self.isa) else { return self.composed(prim, form, a, b) };
        if matches!(prim, Prim::Shl | Prim::Shr) {
            return self.shift(mnemonic, form, a, b);
        }
        if prim == Prim::Abs {
            let a: Arg = Arg::Any(self.reg(form, a));
            return self.op(mnemonic, form, &[a]);
        }
        if self.kind(form).0 == MASK {
            let sources: [Arg; 2] = [a, b].map(|word| Arg::Use(self.reg(form, word)));
            return self.op(mnemonic, form, &sources);
        }
        if form.is_packed() {
            return self.binary(mnemonic, prim.commutes(), form, a, b);
        }
        let first = self.reg(form, a);
        if let (Prim::Mul, Some(factor)) = (prim, immediate(form, b)) {
            return self.op(mnemonic, form, &[Arg::Any(first), Arg::Imm(factor)]);
        }
        let args: [Arg; 2] = [Arg::Tied(first), self.source(form, b)];
        let op: Op = if prim.commutes() { Op::Commutes(mnemonic) } else { Op::Pure(mnemonic) };
        Word::Reg(self.emit(op, self.kind(form), &args))
    }

    fn shift(&mut self, mnemonic: Mnemonic, form: Form, a: Word, count: Word) -> Word {
        let (a, most) = (self.reg(form, a), i64::from(form.ty.bits()) - 1);
        match count {
            Word::Const(count) => {
                let (mnemonic, count) = (table::shift_by_immediate(mnemonic), Arg::Imm(count as i64 & most));
                if form.is_packed() {
                    self.op(mnemonic, form, &[Arg::Use(a), count])
                } else {
                    Word::Reg(self.emit(Op::Pure(mnemonic), self.kind(form), &[Arg::Tied(a), count]))
                }
            }
            Word::Reg(_) if form.is_packed() => {
                let count: Word = self.hoisted(|this| this.prim(Prim::And, form, &[count, int(most)]));
                self.binary(mnemonic, false, form, Word::Reg(a), count)
            }
            Word::Reg(count) => self.op(mnemonic, form, &[Arg::Any(a), Arg::Use(count)]),
        }
    }

    /// The gaps in the table.
    fn composed(&mut self, prim: Prim, form: Form, a: Word, b: Word) -> Word {
        match prim {
            Prim::Abs => {
                let negated: Word = self.prim(Prim::Neg, form, &[a]);
                self.prim(Prim::Max, form, &[negated, a])
            }
            Prim::Min | Prim::Max => {
                let takes_a: Word = self.prim(if prim == Prim::Min { Prim::Lt } else { Prim::Gt }, form, &[a, b]);
                self.select(form, takes_a, a, b)
            }
            Prim::Shr => {
                let [shifted, sign] = [a, int(i64::MIN)].map(|word| self.prim(prim, form.unsigned(), &[word, b]));
                let flipped: Word = self.prim(Prim::Xor, form, &[shifted, sign]);
                self.prim(Prim::Sub, form, &[flipped, sign])
            }
            Prim::Mul => {
                let [high_a, high_b] = [a, b].map(|word| self.prim(Prim::Shr, form.unsigned(), &[word, int(32)]));
                let [low, left, right] = [(a, b), (high_a, b), (a, high_b)].map(|(a, b)| match (a, b) {
                    (_, Word::Const(0)) => int(0),
                    _ => self.binary(Mnemonic::Vpmuludq, true, form, a, b),
                });
                let cross: Word = self.prim(Prim::Add, form, &[left, right]);
                let cross: Word = self.prim(Prim::Shl, form, &[cross, int(32)]);
                self.prim(Prim::Add, form, &[low, cross])
            }
            _ => unreachable!("{prim:?} does not take {}", form.ty),
        }
    }
}
