//! Comparisons, and the choices that depend on them.
//!
//! A scalar comparison gives 0 or 1 in a register, and is remembered. A branch or a select in the same loop then
//! compares again and uses the flags, which leaves the first comparison unused.

use iced_x86::Mnemonic::*;

use super::{Builder, FLAG, Form, Kind, Word, int, table};
use crate::ir::{Prim, Scalar};
use crate::x86::machine::{Arg, Cc, GENERAL, MASK, Op, Reg, VECTOR};

/// How many conjunctions one check is split at.
const SPLIT_LIMIT: usize = 64;

#[derive(Clone, Copy)]
pub(super) enum Condition {
    Compares(Comparison),
    Both(Word, Word),
}

#[derive(Clone, Copy)]
pub(super) struct Comparison {
    prim: Prim,
    form: Form,
    a: Word,
    b: Word,
    negated: bool,
}

impl Comparison {
    /// Whether one condition of the flags tells the answer. An equality of floats needs two, because of NaN.
    fn fits_flags(&self) -> bool {
        !(self.form.ty.is_float() && self.prim.commutes())
    }
}

/// The comparison that gives the same answer with its operands exchanged.
fn mirrored(prim: Prim) -> Prim {
    match prim {
        Prim::Lt => Prim::Gt,
        Prim::Le => Prim::Ge,
        Prim::Gt => Prim::Lt,
        Prim::Ge => Prim::Le,
        _ => prim,
    }
}

impl Builder<'_> {
    pub(super) fn compare(&mut self, prim: Prim, form: Form, a: Word, b: Word) -> Word {
        let (prim, a, b) = if matches!(a, Word::Const(_)) { (mirrored(prim), b, a) } else { (prim, a, b) };
        if form.is_packed() {
            let mask: Reg = if form.ty.is_float() {
                self.float_mask(prim, form, a, b)
            } else {
                self.integer_mask(prim, form, a, b)
            };
            return self.widen_mask(form, mask);
        }
        let comparison: Comparison = Comparison { prim, form, a, b, negated: false };
        let result: Word = if comparison.fits_flags() {
            let cc: Cc = self.set_flags(comparison);
            let byte: Reg = self.here(Op::Conditional(table::conditional(cc).0), (GENERAL, 1), &[Arg::Def]);
            self.op(Movzx, FLAG, &[Arg::Use(byte)])
        } else {
            let mask: Reg = self.float_mask(prim, form, a, b);
            let bits: Word = self.op(if self.avx512() { Kmovw } else { Vmovd }, FLAG, &[Arg::Use(mask)]);
            self.prim(Prim::And, FLAG.of(Scalar::I32), &[bits, int(1)])
        };
        self.note(result, Condition::Compares(comparison));
        result
    }

    fn note(&mut self, word: Word, condition: Condition) {
        if let Word::Reg(reg) = word {
            self.conditions.insert(reg.vreg, condition);
        }
    }

    pub(super) fn note_conjunction(&mut self, result: Word, a: Word, b: Word) {
        self.note(result, Condition::Both(a, b));
    }

    pub(super) fn note_negation(&mut self, result: Word, a: Word) {
        if let Some(Condition::Compares(comparison)) = self.condition(a) {
            self.note(result, Condition::Compares(Comparison { negated: !comparison.negated, ..comparison }));
        }
    }

    /// What is known of a `bool`. One from outside the current loop is better kept than its operands.
    fn condition(&self, word: Word) -> Option<Condition> {
        let Word::Reg(reg) = word else { return None };
        self.conditions.get(&reg.vreg).copied().filter(|_| self.level(reg.vreg) >= self.nests.len())
    }

    /// Conditions that all hold just when `word` does.
    pub(super) fn conjuncts(&self, word: Word) -> Vec<Word> {
        let (mut pending, mut parts): (Vec<Word>, Vec<Word>) = (vec![word], Vec::new());
        while let Some(word) = pending.pop() {
            match self.condition(word) {
                Some(Condition::Both(a, b)) if pending.len() + parts.len() < SPLIT_LIMIT => pending.extend([b, a]),
                _ => parts.push(word),
            }
        }
        parts
    }

    /// The tests of a branch. In a loop a conjunction stays whole, since each of its parts could be mispredicted.
    pub fn separate_tests(&self, word: Word) -> Vec<Word> {
        if self.nests.is_empty() { self.conjuncts(word) } else { vec![word] }
    }

    /// Sets the flags, and gives the condition that stands for a scalar `bool`.
    pub fn test(&mut self, word: Word) -> Cc {
        match self.condition(word) {
            Some(Condition::Compares(comparison)) if comparison.fits_flags() => self.set_flags(comparison),
            _ => {
                let flag: Reg = self.reg(FLAG, word);
                self.push(Op::Flags(Cmp), &[Arg::Any(flag), Arg::Imm(0)]);
                Cc::NotEqual
            }
        }
    }

    fn set_flags(&mut self, Comparison { prim, form, a, b, negated }: Comparison) -> Cc {
        // An unordered pair of floats counts as below, so the test must be for above.
        let flipped: bool = form.ty.is_float() && matches!(prim, Prim::Lt | Prim::Le);
        let (prim, a, b) = if flipped { (mirrored(prim), b, a) } else { (prim, a, b) };
        let a: Reg = self.reg(form, a);
        if form.ty.is_float() {
            let b: Reg = self.reg(form, b);
            self.push(Op::Flags(form.pick(Vucomiss, Vucomisd)), &[Arg::Use(a), Arg::Any(b)]);
        } else {
            let b: Arg = self.source(form, b);
            self.push(Op::Flags(Cmp), &[if matches!(b, Arg::Imm(_)) { Arg::Any(a) } else { Arg::Use(a) }, b]);
        }
        let (signed, unsigned, ..) = table::comparison(prim);
        let cc: Cc = if form.ty.is_signed() { signed } else { unsigned };
        if negated { !cc } else { cc }
    }

    /// The register for a mask that fits operands of this form.
    fn mask_kind(&self, form: Form) -> Kind {
        if self.avx512() { (MASK, 2) } else { (VECTOR, form.bytes()) }
    }

    pub(super) fn float_mask(&mut self, prim: Prim, form: Form, a: Word, b: Word) -> Reg {
        let predicate: Arg = Arg::Imm(table::comparison(prim).2);
        let sources: [Arg; 3] = [Arg::Use(self.reg(form, a)), Arg::Any(self.reg(form, b)), predicate];
        self.op_of(table::float(prim, form, self.isa), self.mask_kind(form), &sources)
    }

    fn integer_mask(&mut self, prim: Prim, form: Form, a: Word, b: Word) -> Reg {
        if self.avx512() {
            let mnemonic = if form.ty.is_signed() { form.pick(Vpcmpd, Vpcmpq) } else { form.pick(Vpcmpud, Vpcmpuq) };
            let predicate: Arg = Arg::Imm(table::comparison(prim).3);
            let sources: [Arg; 3] = [Arg::Use(self.reg(form, a)), Arg::Any(self.reg(form, b)), predicate];
            return self.op_of(mnemonic, (MASK, 2), &sources);
        }
        // AVX2 has only `==` and the signed `>`.
        let bias: Word =
            Word::Const(if form.ty.is_signed() || prim.commutes() { 0 } else { 1 << (form.ty.bits() - 1) });
        let [a, b]: [Word; 2] = [a, b].map(|word| self.prim(Prim::Xor, form, &[word, bias]));
        let mask: Word = match prim {
            Prim::Eq | Prim::Ne => self.binary(form.pick(Vpcmpeqd, Vpcmpeqq), true, form, a, b),
            Prim::Gt | Prim::Le => self.binary(form.pick(Vpcmpgtd, Vpcmpgtq), false, form, a, b),
            _ => self.binary(form.pick(Vpcmpgtd, Vpcmpgtq), false, form, b, a),
        };
        let inverted: bool = matches!(prim, Prim::Ne | Prim::Le | Prim::Ge);
        let mask: Word = if inverted { self.prim(Prim::Not, form, &[mask]) } else { mask };
        self.reg(form, mask)
    }

    /// From a mask that fits operands of this form to a vector of `bool`.
    fn widen_mask(&mut self, form: Form, mask: Reg) -> Word {
        if self.avx512() || form.width() == self.widest() {
            return Word::Reg(mask);
        }
        let wide: Reg = self.op_of(Vpmovsxdq, self.kind(form.of(Scalar::Bool)), &[Arg::Use(mask)]);
        self.narrow_masks.insert(wide.vreg, mask);
        Word::Reg(wide)
    }

    /// From a vector of `bool` to a mask that fits operands of this form.
    pub(super) fn fit_mask(&mut self, form: Form, word: Word) -> Reg {
        let mask: Reg = self.reg(form.of(Scalar::Bool), word);
        if self.avx512() || form.width() == self.widest() {
            return mask;
        }
        self.narrow_masks.get(&mask.vreg).copied().unwrap_or_else(|| {
            let narrow: Word = self.hoisted(|this| this.resize(form.of(Scalar::I64), form.of(Scalar::I32), mask));
            self.reg(form, narrow)
        })
    }

    /// `cond ? a : b`, where `cond` has as many lanes as `form`.
    pub fn select(&mut self, form: Form, cond: Word, a: Word, b: Word) -> Word {
        if let Some(known) = FLAG.known(cond) {
            return if known.is_true() { a } else { b };
        }
        if a == b {
            return a;
        }
        if form.is_mask() {
            let differ: Word = self.prim(Prim::Xor, form, &[a, b]);
            let change: Word = self.prim(Prim::And, form, &[differ, cond]);
            return self.prim(Prim::Xor, form, &[b, change]);
        }
        if form.is_packed() {
            let mask: Reg = self.fit_mask(form, cond);
            return self.blend(form, mask, a, b);
        }
        if form.ty.is_float() {
            return self.select_float(form, cond, a, b);
        }
        let args: [Arg; 2] = [Arg::Tied(self.reg(form, b)), Arg::Any(self.reg(form, a))];
        let cc: Cc = self.test(cond);
        Word::Reg(self.here(Op::Conditional(table::conditional(cc).1), self.kind(form), &args))
    }

    fn select_float(&mut self, form: Form, cond: Word, a: Word, b: Word) -> Word {
        if let Some(Condition::Compares(test)) = self.condition(cond)
            && test.form == form
        {
            let mask: Reg = self.float_mask(test.prim, form, test.a, test.b);
            return if test.negated { self.blend(form, mask, b, a) } else { self.blend(form, mask, a, b) };
        }
        let mask: Reg = if self.avx512() {
            let flag: Reg = self.reg(FLAG, cond);
            self.op_of(Kmovw, (MASK, 2), &[Arg::Use(flag)])
        } else {
            let flag: Word = self.convert(FLAG, form.signed().ty, cond);
            let ones: Word = self.prim(Prim::Neg, form.signed(), &[flag]);
            let ones: Reg = self.reg(form.signed(), ones);
            self.op_of(form.pick(Vmovd, Vmovq), self.kind(form), &[Arg::Use(ones)])
        };
        self.blend(form, mask, a, b)
    }

    /// `a` in the lanes of a mask that fits the form, and `b` in the others.
    pub(super) fn blend(&mut self, form: Form, mask: Reg, a: Word, b: Word) -> Word {
        let mut source = |word: Word| {
            let reg: Reg = self.reg(form, word);
            if form.is_packed() { Arg::Any(reg) } else { Arg::Use(reg) }
        };
        let (chosen, other): (Arg, Arg) = (source(a), source(b));
        let (Arg::Any(first) | Arg::Use(first)) = other else { unreachable!("a source is a register") };
        if self.avx512() {
            let mask: Arg = Arg::Mask { reg: mask, zero: false };
            self.op(form.pick(Vblendmps, Vblendmpd), form, &[mask, Arg::Use(first), chosen])
        } else if b == int(0) {
            self.op(Vandps, form, &[Arg::Use(mask), chosen])
        } else if a == int(0) {
            self.op(Vandnps, form, &[Arg::Use(mask), other])
        } else {
            self.op(form.pick(Vblendvps, Vblendvpd), form, &[Arg::Use(first), chosen, Arg::Use(mask)])
        }
    }
}
