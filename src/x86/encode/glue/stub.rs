//! The exported function: from System V's registers and stack to the entry's context, and back.
//!
//! From `rbp` down, its frame holds `rbx`, `r12`, the heap, the places for results that came in registers, the team
//! if there are forks, and the context.
//! `ebx` keeps the entry's status, and `r12` the stack that was mapped for it.

use iced_x86::Mnemonic::{
    Add, Call, Cmp, Lea, Mov, Movsx, Movsxd, Movzx, Pop, Push, Shr, Sub, Test, Vmovsd, Vmovss, Xor,
};
use iced_x86::Register::{
    self, EAX, EBX, ECX, EDI, EDX, ESI, R8, R9, R9D, R12, RAX, RBP, RBX, RCX, RDI, RDX, RSI, RSP, SI, SIL, XMM0,
};

use super::super::inst::general;
use super::Operand::{self, Imm, Reg};
use super::{Cc, Glue, Import, Label, Refusal, Target, linked, row_field};
use crate::ir::boundary::{Delivery, Returns, Supply};
use crate::ir::{DEPTH_LIMIT, ELEMENT_LIMIT, Scalar};
use crate::x86::context;

const PAGE: i32 = 4096;
/// The largest frame that is put on the caller's stack, which may be that of a small thread.
const SMALL_FRAME: usize = 32 << 10;
/// The stack that is left for libraries, below the deepest call.
const HEADROOM: usize = 8 << 20;
/// Linux's `PROT_READ | PROT_WRITE`, and `MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK`.
const STACK_PROTECTION: i64 = 0x3;
const STACK_FLAGS: i64 = 0x2_4022;

const SAVED: i32 = -16;
const HEAP: i32 = SAVED - 8;

/// Offsets from `rbp`.
struct Layout {
    /// Where each argument can be kept, and the register that it came in, if any.
    homes: Vec<(i32, Option<Register>)>,
    context: i32,
}

impl Layout {
    fn word(&self, word: usize, bytes: u8) -> Operand {
        Operand::at(RBP, self.context + 8 * word as i32, bytes)
    }

    fn argument(&self, position: usize) -> Operand {
        Operand::at(RBP, self.homes[position].0, 8)
    }

    /// Where an argument is until the entry is called.
    fn arrival(&self, position: usize, ty: Scalar) -> Operand {
        match self.homes[position] {
            (_, Some(register)) if register >= XMM0 => Reg(register),
            (_, Some(register)) => Reg(general(register as u32 - RAX as u32, ty.bytes() as u8)),
            (offset, None) => Operand::at(RBP, offset, ty.bytes() as u8),
        }
    }
}

impl Glue<'_> {
    pub(super) fn stub(&mut self) {
        self.out.symbol(self.export.label().to_owned());
        let layout: Layout = self.layout();
        let [bad_extent, no_stack, failed, leave]: [Label; 4] = [(); 4].map(|()| self.out.label());
        self.enter(&layout);
        for &position in &self.export.extents {
            self.extend(layout.arrival(position, self.export.params[position].ty), self.export.params[position].ty);
            self.put(Shr, &[Reg(RAX), Imm(ELEMENT_LIMIT.trailing_zeros().into())]);
            self.out.jump(Some(Cc::NotEqual), bad_extent);
        }
        self.fill_context(&layout);
        self.run(&layout, no_stack);
        self.put(Test, &[Reg(EBX), Reg(EBX)]);
        self.out.jump(Some(Cc::NotEqual), failed);
        self.export.deliveries.iter().for_each(|delivery| self.deliver(&layout, delivery));
        self.clean_up();
        self.give(&layout);
        self.out.bind(leave);
        self.put(Lea, &[Reg(RSP), Operand::at(RBP, SAVED, 0)]);
        [R12, RBX, RBP].into_iter().for_each(|register| self.put(Pop, &[Reg(register)]));
        self.out.ret();

        for (label, refusal) in [(bad_extent, Refusal::Extent), (no_stack, Refusal::Stack)] {
            self.out.bind(label);
            self.put(Mov, &[Reg(EBX), self.row(refusal)]);
            self.out.jump(None, failed);
        }
        self.out.bind(failed);
        self.clean_up();
        self.put(Mov, &[Reg(EAX), Reg(EBX)]);
        self.put(Lea, &[Reg(RDX), linked(Target::Constant(0), 0)]);
        self.put(Mov, &[Reg(EAX), row_field(0)]);
        if self.export.returns == Returns::Status { self.out.jump(None, leave) } else { self.abort() }
    }

    fn layout(&self) -> Layout {
        let (mut general, mut vector) = ([RDI, RSI, RDX, RCX, R8, R9].into_iter(), (0..8u32).map(|k| XMM0 + k));
        let (mut below, mut above): (i32, i32) = (HEAP, 8);
        let mut homes: Vec<(i32, Option<Register>)> = Vec::new();
        for param in &self.export.params {
            let register: Option<Register> = if param.ty.is_float() { vector.next() } else { general.next() };
            let (offset, step): (&mut i32, i32) = if register.is_some() { (&mut below, -8) } else { (&mut above, 8) };
            *offset += step;
            homes.push((*offset, register));
        }
        Layout { homes, context: (below - 8 * self.body.context_words as i32 - self.team_bytes()) & -16 }
    }

    fn enter(&mut self, layout: &Layout) {
        self.put(Push, &[Reg(RBP)]);
        self.put(Mov, &[Reg(RBP), Reg(RSP)]);
        [RBX, R12].into_iter().for_each(|register| self.put(Push, &[Reg(register)]));
        self.grow_stack(SAVED - layout.context);
        for (position, &(_, register)) in layout.homes.iter().enumerate() {
            let is_needed: bool = self.export.deliveries.iter().any(|delivery| delivery.argument == position);
            if let Some(register) = register.filter(|_| is_needed) {
                self.put(Mov, &[layout.argument(position), Reg(register)]);
            }
        }
        if self.allocates() {
            self.put(Mov, &[Operand::at(RBP, HEAP, 8), Imm(0)]);
            self.put(Lea, &[Reg(RAX), Operand::at(RBP, HEAP, 0)]);
            self.put(Mov, &[layout.word(context::HEAP, 8), Reg(RAX)]);
        }
    }

    /// Touching each page in turn never steps over the stack's guard.
    pub(super) fn grow_stack(&mut self, size: i32) {
        for _ in 0..size / PAGE {
            self.put(Sub, &[Reg(RSP), Imm(PAGE.into())]);
            self.put(Test, &[Operand::at(RSP, 0, 4), Reg(EAX)]);
        }
        self.put(Sub, &[Reg(RSP), Imm((size % PAGE).into())]);
    }

    /// Puts a value into all of `rax`. C leaves the bits above a small argument undefined.
    fn extend(&mut self, value: Operand, ty: Scalar) {
        let (mnemonic, register) = match (ty.bytes(), ty.is_signed()) {
            (8, _) => (Mov, RAX),
            (4, true) => (Movsxd, RAX),
            (4, false) => (Mov, EAX),
            (_, true) => (Movsx, RAX),
            (_, false) => (Movzx, EAX),
        };
        self.put(mnemonic, &[Reg(register), value]);
    }

    fn fill_context(&mut self, layout: &Layout) {
        for (&supply, word) in self.export.words.iter().zip(context::ARGUMENTS..) {
            let register: Register = match supply {
                Supply::Argument(position) => self.whole_argument(layout, position),
                Supply::Constant(value) => {
                    self.put(Mov, &[Reg(RAX), Imm(value)]);
                    RAX
                }
            };
            self.put(if register >= XMM0 { Vmovsd } else { Mov }, &[layout.word(word, 8), Reg(register)]);
        }
    }

    /// A register whose low word has an argument. The entry reads no more of a float than it fills.
    fn whole_argument(&mut self, layout: &Layout, position: usize) -> Register {
        let ty: Scalar = self.export.params[position].ty;
        match layout.arrival(position, ty) {
            Reg(register) if ty.is_float() || ty.bytes() == 8 => register,
            value => {
                self.extend(value, ty);
                RAX
            }
        }
    }

    /// Calls the entry, on a stack of its own if it recurses or has a large frame.
    fn run(&mut self, layout: &Layout, no_stack: Label) {
        let is_small: bool = self.body.call_stack == 0 && self.body.entry_stack <= SMALL_FRAME;
        let size: usize = self.body.entry_stack + DEPTH_LIMIT * self.body.call_stack + HEADROOM;
        let size: Operand = Imm(size.next_multiple_of(PAGE as usize) as i64);
        if !is_small {
            self.put(Mov, &[layout.word(context::CALLS, 8), Imm(DEPTH_LIMIT as i64)]);
            self.put(Xor, &[Reg(EDI), Reg(EDI)]);
            self.put(Mov, &[Reg(RSI), size]);
            self.put(Mov, &[Reg(EDX), Imm(STACK_PROTECTION)]);
            self.put(Mov, &[Reg(ECX), Imm(STACK_FLAGS)]);
            self.put(Mov, &[Reg(R8), Imm(-1)]);
            self.put(Xor, &[Reg(R9D), Reg(R9D)]);
            self.libc(Call, "mmap");
            self.put(Cmp, &[Reg(RAX), Imm(-1)]);
            self.out.jump(Some(Cc::Equal), no_stack);
            self.put(Mov, &[Reg(R12), Reg(RAX)]);
            self.put(Mov, &[Reg(RCX), size]);
            self.put(Add, &[Reg(RAX), Reg(RCX)]);
            self.put(Mov, &[Reg(RSP), Reg(RAX)]);
        }
        let entry: Operand = self.import(Import::Entry);
        self.put(Lea, &[Reg(RDI), layout.word(0, 0)]);
        if self.body.parts > 0 {
            self.call_with_team(entry, layout.context)
        } else {
            self.put(Call, &[entry])
        }
        self.put(Mov, &[Reg(EBX), Reg(EAX)]);
        if !is_small {
            self.put(Lea, &[Reg(RSP), layout.word(0, 0)]);
            self.put(Mov, &[Reg(RDI), Reg(R12)]);
            self.put(Mov, &[Reg(RSI), size]);
            self.libc(Call, "munmap");
        }
    }

    fn deliver(&mut self, layout: &Layout, delivery: &Delivery) {
        let (bytes, unwanted): (u8, Label) = (delivery.ty.bytes() as u8, self.out.label());
        let value: Register = [SIL, SI, ESI, RSI][bytes.trailing_zeros() as usize];
        self.put(Mov, &[Reg(RDI), layout.argument(delivery.argument)]);
        self.put(Test, &[Reg(RDI), Reg(RDI)]);
        self.out.jump(Some(Cc::Equal), unwanted);
        self.put(Mov, &[Reg(value), layout.word(self.body.exchange() + delivery.word, bytes)]);
        self.put(Mov, &[Operand::at(RDI, delivery.index as i32 * i32::from(bytes), bytes), Reg(value)]);
        if delivery.is_block {
            self.detach();
        }
        self.out.bind(unwanted);
    }

    fn clean_up(&mut self) {
        if self.allocates() {
            self.release_all(Operand::at(RBP, HEAP, 8));
        }
    }

    fn give(&mut self, layout: &Layout) {
        let result = |word: usize| self.body.exchange() + word;
        match self.export.returns {
            Returns::Status => self.put(Xor, &[Reg(EAX), Reg(EAX)]),
            Returns::Nothing => {}
            Returns::Word(word, Scalar::F32, _) => self.put(Vmovss, &[Reg(XMM0), layout.word(result(word), 4)]),
            Returns::Word(word, Scalar::F64, _) => self.put(Vmovsd, &[Reg(XMM0), layout.word(result(word), 8)]),
            Returns::Word(word, ty, _) => self.extend(layout.word(result(word), ty.bytes() as u8), ty),
        }
    }

    /// Writes the message of the status in `eax` to standard error, and aborts.
    fn abort(&mut self) {
        self.put(Mov, &[Reg(EDI), Reg(EAX)]);
        self.out.call(self.message);
        self.put(Mov, &[Reg(RDX), Reg(RAX)]);
        self.put(Mov, &[Operand::at(RSP, 0, 4), Imm(i32::from_le_bytes(*b"%s\n\0").into())]);
        self.put(Mov, &[Reg(RSI), Reg(RSP)]);
        self.put(Mov, &[Reg(EDI), Imm(2)]);
        self.put(Xor, &[Reg(EAX), Reg(EAX)]);
        self.libc(Call, "dprintf");
        self.libc(Call, "abort");
    }
}
