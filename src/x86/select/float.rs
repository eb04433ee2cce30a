//! Operators on floating-point numbers, scalar and packed.

use iced_x86::Mnemonic::{self, Vandps, Vorps, Vxorps};

use super::{Builder, Form, TRUE, Word, table};
use crate::ir::{Math, Prim};
use crate::x86::machine::{Arg, Op, Reg};
use crate::x86::{Import, libmvec};

impl Builder<'_> {
    pub(super) fn float(&mut self, prim: Prim, form: Form, args: &[Word]) -> Word {
        let (a, b): (Word, Word) = (args[0], args[args.len() - 1]);
        let sign: u64 = 1 << (form.ty.bits() - 1);
        if prim == Prim::Div
            && let Some(quotient) = self.over_root(form, a, b)
        {
            return quotient;
        }
        match prim {
            // `vmin` and `vmax` signal on a quiet NaN, and a comparison does not.
            Prim::Lesser | Prim::Greater if self.keeps_exceptions() => {
                let wins: Reg = self.float_mask(if prim == Prim::Lesser { Prim::Lt } else { Prim::Gt }, form, a, b);
                self.blend(form, wins, a, b)
            }
            Prim::Add | Prim::Sub | Prim::Mul | Prim::Div | Prim::Lesser | Prim::Greater => {
                self.binary(table::float(prim, form, self.isa), prim.commutes(), form, a, b)
            }
            Prim::Fma | Prim::Fms | Prim::Fnma => {
                let sources: [Arg; 3] = [0, 1, 2].map(|at| Arg::Use(self.reg(form, args[at])));
                Word::Reg(self.emit(Op::Fused(table::fused(prim, form)), self.kind(form), &sources))
            }
            Prim::Neg => self.bitwise(Vxorps, form, a, Word::Const(sign)),
            Prim::Abs => self.bitwise(Vandps, form, a, Word::Const(sign - 1)),
            Prim::Copysign => {
                let magnitude: Word = self.prim(Prim::Abs, form, &[a]);
                let sign: Word = self.bitwise(Vandps, form, b, Word::Const(sign));
                self.bitwise(Vorps, form, sign, magnitude)
            }
            Prim::Min | Prim::Max => self.extreme(prim, form, a, b),
            Prim::Sqrt => self.unary(prim, form, a, None),
            // The 8 keeps the rounding quiet, and a 4 takes its direction from the caller's rounding mode.
            Prim::Nearbyint => self.unary(prim, form, a, Some(12)),
            Prim::Floor => self.unary(prim, form, a, Some(9)),
            Prim::Ceil => self.unary(prim, form, a, Some(10)),
            Prim::Trunc => self.unary(prim, form, a, Some(11)),
            _ if prim.compares() => self.compare(prim, form, a, b),
            _ => self.libm(prim, form, args),
        }
    }

    /// A scalar instruction takes its upper lanes from `a` too, so that it waits for no other register.
    fn unary(&mut self, prim: Prim, form: Form, a: Word, mode: Option<i64>) -> Word {
        let a: Reg = self.reg(form, a);
        let mut sources: Vec<Arg> = if form.is_packed() { vec![Arg::Any(a)] } else { vec![Arg::Use(a); 2] };
        sources.extend(mode.map(Arg::Imm));
        self.op(table::float(prim, form, self.isa), form, &sources)
    }

    /// There are no scalar bitwise instructions, so a scalar in memory cannot be an operand.
    fn bitwise(&mut self, mnemonic: Mnemonic, form: Form, a: Word, b: Word) -> Word {
        if form.is_packed() {
            return self.binary(mnemonic, true, form, a, b);
        }
        let first: Arg = Arg::Use(self.reg(form, a));
        let second: Arg = match b {
            Word::Reg(b) => Arg::Use(b),
            Word::Const(_) => Arg::Any(self.reg(Form { lanes: 16 / form.width(), ..form }, b)),
        };
        self.op(mnemonic, form, &[first, second])
    }

    /// `min` or `max`. The plain instructions give their second operand for a NaN, and for zeros of either sign.
    fn extreme(&mut self, prim: Prim, form: Form, a: Word, b: Word) -> Word {
        let (a, b): (Word, Word) = if matches!(a, Word::Const(_)) { (b, a) } else { (a, b) };
        let (plain, losing_zero) = if prim == Prim::Min { (Prim::Lesser, 0.0) } else { (Prim::Greater, -0.0) };
        let safe: bool = form.known(b).is_some_and(|value| !value.as_f64().is_nan() && b != form.real(losing_zero));
        if safe || self.unit.math == Math::Fast {
            return self.prim(plain, form, &[a, b]);
        }
        if self.avx512() {
            // `vrange` ignores only a quiet NaN, and a product makes every NaN quiet.
            let [a, b]: [Word; 2] = [a, b].map(|word| self.prim(Prim::Mul, form, &[word, form.real(1.0)]));
            let mode: Arg = Arg::Imm(if prim == Prim::Min { 4 } else { 5 });
            let sources: [Arg; 3] = [Arg::Use(self.reg(form, a)), Arg::Any(self.reg(form, b)), mode];
            return self.op(table::float(prim, form, self.isa), form, &sources);
        }
        let b: Word = Word::Reg(self.reg(form, b));
        let a_on_ties: Word = self.prim(plain, form, &[b, a]);
        let a_is_nan: Reg = self.float_mask(Prim::Ne, form, a, a);
        let chosen: Word = self.blend(form, a_is_nan, b, a_on_ties);
        // Equal operands differ at most in the sign of zero, which is the `or` of both for `min`, else the `and`.
        let (test, inner, outer) =
            if prim == Prim::Min { (Prim::Eq, Vandps, Vorps) } else { (Prim::Ne, Vorps, Vandps) };
        let tie: Word = Word::Reg(self.float_mask(test, form, a, b));
        let correction: Word = self.bitwise(inner, form, tie, b);
        self.bitwise(outer, form, chosen, correction)
    }

    fn libm(&mut self, prim: Prim, form: Form, args: &[Word]) -> Word {
        let import: Option<Import> = match form.is_packed() {
            false => prim.libm(form.ty).map(|(name, address)| Import::Math(name.to_owned(), address)),
            true if self.unit.math >= Math::Reorder => libmvec::find(prim, form.ty, form.lanes.into()),
            true => None,
        };
        let Some(import) = import else { return self.prim_by_lane(prim, form, args) };
        // What idle lanes happen to hold could send the function down its slow path.
        let (active, harmless) = (if form.is_packed() { self.active } else { TRUE }, form.real(0.5));
        let args: Vec<(Form, Word)> =
            args.iter().map(|&arg| (form, self.select(form, active, arg, harmless))).collect();
        self.call_import(import, &args, Some(form))
    }
}
