//! The stack frame of a function.
//!
//! From `rsp` up: the stack arguments of C calls, the context pointer, the allowance of calls, the `rsp` to restore,
//! spills, locals, and the saved registers. A function takes the context in `rdi` and, unless it is the entry, its
//! allowance in `rsi`. It gives its status in `eax`.

use iced_x86::Mnemonic::{Add, And, Lea, Mov, Pop, Push, Sub, Test, Vzeroupper};
use iced_x86::Register::{self, EAX, RAX, RDI, RSI, RSP};
use regalloc2::{Allocation, Edit, Output, PReg};

use super::forms::Operand::{self, Imm, Reg};
use super::{Assembler, Label};
use crate::source::{Error, Result};
use crate::x86::allocate::SLOT_BYTES;
use crate::x86::context;
use crate::x86::machine::{CALLEE_SAVED, Cc, Function, GENERAL, Op};

const PAGE: usize = 4096;
const SIZE_LIMIT: usize = 1 << 30;

pub(super) struct Frame {
    saved: Vec<Register>,
    /// What is subtracted from `rsp` after the registers are saved.
    size: usize,
    /// Whether `rsp` is then rounded down to a cache line, for the sake of spilled vectors.
    aligned: bool,
    /// Whether the upper halves of the vector registers get used, which slows SSE code until they are cleared.
    pub wide: bool,
    pub context: i32,
    pub spills: i32,
    pub locals: i32,
}

impl Frame {
    pub fn new(function: &Function, allocation: &Output) -> Result<Frame> {
        let moved = allocation.edits.iter().map(|(_, Edit::Move { to, .. })| to);
        let used: regalloc2::PRegSet = allocation.allocs.iter().chain(moved).filter_map(|at| at.as_reg()).collect();
        let saved = CALLEE_SAVED.into_iter().filter(|&number| used.contains(PReg::new(number, GENERAL)));
        let saved: Vec<Register> = saved.map(|number| RAX + number as u32).collect();
        let wide: bool = function.is_wide();
        let aligned: bool = wide && allocation.num_spillslots + function.locals > 0;
        let unit: usize = if aligned { 64 } else { 8 };
        let spills: usize = (function.outgoing + 24).next_multiple_of(unit);
        let locals: usize = (spills + allocation.num_spillslots * SLOT_BYTES).next_multiple_of(unit);
        let pushed: usize = 8 * (saved.len() + 1);
        let size: usize = (locals + function.locals + pushed).next_multiple_of(16) - pushed;
        if size > SIZE_LIMIT {
            return Err(Error::input(format!("a function's frame is past the limit of {SIZE_LIMIT} bytes")));
        }
        let (context, spills, locals) = (function.outgoing as i32, spills as i32, locals as i32);
        Ok(Frame { saved, size, aligned, wide, context, spills, locals })
    }

    /// The most stack that it takes, with the return address and what a failure pushes.
    pub fn extent(&self, shown: usize) -> usize {
        self.size + 8 * (self.saved.len() + 1 + shown) + if self.aligned { 64 } else { 0 }
    }

    pub fn context(&self) -> Operand {
        Operand::at(RSP, self.context, 8)
    }

    pub fn allowance(&self) -> Operand {
        Operand::at(RSP, self.context + 8, 8)
    }

    fn unaligned(&self) -> Operand {
        Operand::at(RSP, self.context + 16, 8)
    }

    /// The offset from `rsp` of an allocation on the stack.
    pub fn spill(&self, allocation: Allocation) -> i32 {
        self.spills + (allocation.index() * SLOT_BYTES) as i32
    }

    pub fn enter(&self, function: &Function, out: &mut Assembler) {
        self.saved.iter().for_each(|&register| out.put(Push, &[Reg(register)]));
        let pages: usize = self.size / PAGE;
        if pages > 0 {
            // Touching each page in turn lets the stack grow, and never steps over its guard.
            let again: Label = out.label();
            out.put(Mov, &[Reg(EAX), Imm(pages as i64)]);
            out.bind(again);
            out.put(Sub, &[Reg(RSP), Imm(PAGE as i64)]);
            out.put(Test, &[Operand::at(RSP, 0, 4), Reg(EAX)]);
            out.put(Sub, &[Reg(EAX), Imm(1)]);
            out.jump(Some(Cc::NotEqual), again);
        }
        out.put(Sub, &[Reg(RSP), Imm((self.size % PAGE) as i64)]);
        if self.aligned {
            out.put(Lea, &[Reg(RAX), Operand::at(RSP, self.size as i32, 0)]);
            out.put(And, &[Reg(RSP), Imm(-64)]);
            out.put(Mov, &[self.unaligned(), Reg(RAX)]);
        }
        out.put(Mov, &[self.context(), Reg(RDI)]);
        if function.blocks.iter().flat_map(|block| &block.insts).any(|inst| matches!(inst.op, Op::CallProcedure { .. }))
        {
            if function.is_entry {
                out.put(Mov, &[Reg(RSI), Operand::at(RDI, 8 * context::CALLS as i32, 8)]);
            }
            out.put(Mov, &[self.allowance(), Reg(RSI)]);
        }
    }

    pub fn leave(&self, out: &mut Assembler) {
        if self.wide {
            out.put(Vzeroupper, &[]);
        }
        if self.aligned {
            out.put(Mov, &[Reg(RSP), self.unaligned()]);
        } else {
            out.put(Add, &[Reg(RSP), Imm(self.size as i64)]);
        }
        self.saved.iter().rev().for_each(|&register| out.put(Pop, &[Reg(register)]));
        out.ret();
    }
}
