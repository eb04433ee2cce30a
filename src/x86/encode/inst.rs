//! One machine instruction or move, with its registers, as one or a few real instructions.

use iced_x86::Mnemonic::{self, *};
use iced_x86::Register::{self, AL, AX, EAX, EDX, K0, RAX, RDI, RIP, RSI, RSP, XMM0, YMM0, ZMM0};
use regalloc2::{Allocation, PReg};
use smallvec::SmallVec;

use super::forms::Operand::{self, Imm, Reg};
use super::forms::Place;
use super::{Label, Stub, Writer};
use crate::x86::Isa;
use crate::x86::code::Target;
use crate::x86::machine::{Arg, Base, Cc, GENERAL, Inst, MASK, Mem, Op, VECTOR};

/// The name of the low `bytes` of a register.
fn name(register: PReg, bytes: u8) -> Register {
    let number: u32 = register.hw_enc() as u32;
    match (register.class(), bytes) {
        (GENERAL, _) => general(number, bytes),
        (VECTOR, 64) => ZMM0 + number,
        (VECTOR, 32) => YMM0 + number,
        (VECTOR, _) => XMM0 + number,
        (MASK, _) => K0 + number,
    }
}

/// The same for the general register of this number.
pub(super) fn general(number: u32, bytes: u8) -> Register {
    match bytes {
        // The names of `ah` to `bh` lie between those of `bl` and `spl`.
        1 => AL + if number < 4 { number } else { number + 4 },
        2 => AX + number,
        4 => EAX + number,
        _ => RAX + number,
    }
}

pub(super) fn linked(target: Target, bytes: u8) -> Operand {
    Operand::Mem(Place { base: RIP, index: Register::None, scale: 1, offset: 0, bytes, target: Some(target) })
}

/// The operands that an instruction names.
#[derive(Default)]
struct Named {
    operands: SmallVec<[Operand; 4]>,
    mask: Option<(Register, bool)>,
}

impl Writer<'_> {
    fn operand(&self, allocation: Allocation, bytes: u8) -> Operand {
        match allocation.as_reg() {
            Some(register) => Reg(name(register, bytes)),
            None => Operand::at(RSP, self.frame.spill(allocation), bytes),
        }
    }

    fn place(&self, mem: Mem, mut next: impl FnMut(u8) -> Register) -> Operand {
        let (base, start): (Register, i32) = match mem.base {
            Base::Reg(_) => (next(8), 0),
            Base::Outgoing => (RSP, 0),
            Base::Context => (RSP, self.frame.context),
            Base::Locals => (RSP, self.frame.locals),
            Base::Linked(target) => return linked(target, mem.bytes),
        };
        let index: Register = mem.index.map_or(Register::None, |index| next(index.bytes));
        Operand::Mem(Place {
            base,
            index,
            scale: mem.scale,
            offset: start + mem.offset,
            bytes: mem.bytes,
            target: None,
        })
    }

    fn named(&self, inst: &Inst, allocations: &[Allocation]) -> Named {
        let mut allocations = allocations.iter().copied();
        let mut next = || allocations.next().expect("every operand has an allocation");
        let register = |at: Allocation, bytes: u8| at.as_reg().map_or(Register::None, |at| name(at, bytes));
        let (mut named, mut def): (Named, Option<Operand>) = (Named::default(), None);
        let def_bytes: u8 = inst.def.map_or(0, |def| def.bytes);
        for &arg in &inst.args {
            match arg {
                Arg::Def => named.operands.push(*def.get_or_insert_with(|| self.operand(next(), def_bytes))),
                Arg::Tied(_) => named.operands.push(self.operand([next(), next()][1], def_bytes)),
                Arg::Use(reg) | Arg::Any(reg) | Arg::Late(reg) | Arg::Early(reg) => {
                    named.operands.push(self.operand(next(), reg.bytes));
                }
                Arg::Imm(value) => named.operands.push(Imm(value)),
                Arg::Mem(mem) => named.operands.push(self.place(mem, |bytes| register(next(), bytes))),
                Arg::Mask { zero, .. } => named.mask = Some((register(next(), 0), zero)),
                Arg::In(..) | Arg::Out(..) => _ = next(),
            }
        }
        named
    }

    pub(super) fn copy(&mut self, from: Allocation, to: Allocation, wide: bool) {
        let register: PReg = from.as_reg().or(to.as_reg()).expect("the allocator moves through a register");
        let (mnemonic, bytes): (Mnemonic, u8) = match register.class() {
            GENERAL => (Mov, 8),
            MASK => (Kmovw, 2),
            VECTOR if wide => (Vmovaps, self.out.isa.vector_bytes() as u8),
            VECTOR if from.is_reg() && to.is_reg() => (Vmovaps, 16),
            VECTOR => (Vmovsd, 8),
        };
        self.out.put(mnemonic, &[self.operand(to, bytes), self.operand(from, bytes)]);
    }

    pub(super) fn inst(&mut self, inst: &Inst, allocations: &[Allocation], wide: bool) {
        let Named { operands, mask } = self.named(inst, allocations);
        match inst.op {
            Op::Flags(Cmp) if matches!(operands[..], [Reg(_), Imm(0)]) => self.out.put(Test, &[operands[0]; 2]),
            Op::Pure(mnemonic) | Op::Flags(mnemonic) | Op::Conditional(mnemonic) | Op::Effect(mnemonic) => {
                if cfg!(debug_assertions) {
                    self.ensure_memory_form(mnemonic, inst, &operands, mask.is_some());
                }
                self.out.put_masked(mnemonic, &operands, mask);
            }
            Op::Commutes(_) | Op::Fused(_) => unreachable!("`tidy` has chosen the operands"),
            Op::Divide { signed } => self.divide(signed, operands[0]),
            Op::Gather(mnemonic) | Op::Scatter(mnemonic) => self.indexed(mnemonic, inst.op, &operands),
            Op::Copy if allocations[0] != allocations[1] => self.copy(allocations[1], allocations[0], wide),
            Op::Copy | Op::Enter => {}
            Op::CallImport { import, packed } => {
                if self.frame.wide && !packed {
                    self.out.put(Vzeroupper, &[]);
                }
                self.out.put(Call, &[linked(Target::Import(import), 8)]);
            }
            Op::CallProcedure { procedure, status } => self.call(self.procedures[procedure as usize], status),
            Op::Fork { procedure, import } => self.fork(self.procedures[procedure as usize], import),
            Op::Fail { when, status } => self.fail(when, status, allocations),
            Op::Return => {
                self.out.put(Xor, &[Reg(EAX), Reg(EAX)]);
                self.out.bind(self.exit);
                self.frame.leave(self.out);
            }
        }
    }

    /// Makes sure that an `Arg::Any` could be encoded if it had been spilled, which few programs bring about.
    fn ensure_memory_form(&mut self, mnemonic: Mnemonic, inst: &Inst, operands: &[Operand], masked: bool) {
        let named = inst.args.iter().filter(|arg| !matches!(arg, Arg::Mask { .. } | Arg::In(..) | Arg::Out(..)));
        let spill = |(arg, &operand)| if let &Arg::Any(reg) = arg { Operand::at(RSP, 0, reg.bytes) } else { operand };
        self.out.form(mnemonic, &named.zip(operands).map(spill).collect::<Vec<Operand>>(), masked);
    }

    fn divide(&mut self, signed: bool, divisor: Operand) {
        if !signed {
            self.out.put(Xor, &[Reg(EDX), Reg(EDX)]);
            return self.out.put(Div, &[divisor]);
        }
        let (dividend, extend) =
            if matches!(divisor, Reg(register) if register < RAX) { (EAX, Cdq) } else { (RAX, Cqo) };
        let (ordinary, done): (Label, Label) = (self.out.label(), self.out.label());
        self.out.put(Cmp, &[divisor, Imm(-1)]);
        self.out.jump(Some(Cc::NotEqual), ordinary);
        self.out.put(Neg, &[Reg(dividend)]);
        self.out.put(Xor, &[Reg(EDX), Reg(EDX)]);
        self.out.jump(None, done);
        self.out.bind(ordinary);
        self.out.put(extend, &[]);
        self.out.put(Idiv, &[divisor]);
        self.out.bind(done);
    }

    /// A gather or a scatter, which clears its mask as it goes.
    fn indexed(&mut self, mnemonic: Mnemonic, op: Op, operands: &[Operand]) {
        let &[values, places, Reg(scratch), mask] = operands else { unreachable!("{op:?} has four operands") };
        let avx512: bool = self.out.isa == Isa::Avx512;
        self.out.put(if avx512 { Kmovw } else { Vmovaps }, &[Reg(scratch), mask]);
        if matches!(op, Op::Scatter(_)) {
            return self.out.put_masked(mnemonic, &[places, values], Some((scratch, false)));
        }
        self.out.put(Vxorps, &[values; 3]);
        if avx512 {
            self.out.put_masked(mnemonic, &[values, places], Some((scratch, false)));
        } else {
            self.out.put(mnemonic, &[values, places, Reg(scratch)]);
        }
    }

    fn call(&mut self, procedure: Label, status: u32) {
        self.out.put(Mov, &[Reg(RDI), self.frame.context()]);
        self.out.put(Mov, &[Reg(RSI), self.frame.allowance()]);
        self.out.put(Sub, &[Reg(RSI), Imm(1)]);
        self.fail(Some(Cc::Below), status, &[]);
        if self.frame.wide {
            self.out.put(Vzeroupper, &[]);
        }
        self.out.call(procedure);
        self.out.put(Test, &[Reg(EAX), Reg(EAX)]);
        self.out.jump(Some(Cc::NotEqual), self.exit);
    }

    fn fork(&mut self, procedure: Label, import: u32) {
        self.out.put(Mov, &[Reg(RDI), self.frame.context()]);
        self.out.address(RSI, procedure);
        if self.frame.wide {
            self.out.put(Vzeroupper, &[]);
        }
        self.out.put(Call, &[linked(Target::Import(import), 8)]);
        self.out.put(Test, &[Reg(EAX), Reg(EAX)]);
        self.out.jump(Some(Cc::NotEqual), self.exit);
    }

    fn fail(&mut self, when: Option<Cc>, status: u32, shown: &[Allocation]) {
        let label: Label = self.out.label();
        self.out.jump(when, label);
        self.stubs.push(Stub { label, status, shown: shown.to_vec() });
    }

    /// The values go by way of the stack, because any register may hold one.
    pub(super) fn stub(&mut self, stub: &Stub) {
        self.out.bind(stub.label);
        for (pushed, &value) in (0i32..).step_by(8).zip(&stub.shown) {
            match value.as_reg() {
                Some(register) if register.class() == GENERAL => self.out.put(Push, &[Reg(name(register, 8))]),
                Some(register) => {
                    self.out.put(Push, &[Reg(RAX)]);
                    self.out.put(Vmovsd, &[Operand::at(RSP, 0, 8), Reg(name(register, 8))]);
                }
                None => self.out.put(Push, &[Operand::at(RSP, pushed + self.frame.spill(value), 8)]),
            }
        }
        let count: i32 = stub.shown.len() as i32;
        if count > 0 {
            self.out.put(Mov, &[Reg(RAX), Operand::at(RSP, 8 * count + self.frame.context, 8)]);
        }
        (0..count).rev().for_each(|word| self.out.put(Pop, &[Operand::at(RAX, self.function.exchange + 8 * word, 8)]));
        self.out.put(Mov, &[Reg(EAX), Imm(stub.status.into())]);
        self.out.jump(None, self.exit);
    }
}
