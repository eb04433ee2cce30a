//! The heap of one call, over `malloc` and `free`.
//!
//! The heap is a word in the stub's frame that starts a list of the live blocks, so that a failure can release them
//! all. Before each block lie three words: what `malloc` gave, the next block, and the address of the word that points
//! to this one.

use iced_x86::Mnemonic::{And, Call, Cmp, Imul, Jmp, Lea, Mov, Pop, Push, Test, Xor};
use iced_x86::Register::{EAX, RAX, RCX, RDI, RDX, RSI};

use super::Operand::{self, Imm, Reg};
use super::{Cc, Glue, Import, Label};
use crate::ir::ELEMENT_LIMIT;

const ORIGIN: i32 = -24;
const NEXT: i32 = -16;
const LINK: i32 = -8;
/// Room for those words, and to start the block on a cache line.
const EXTRA: i32 = 24 + 63;

impl Glue<'_> {
    pub(super) fn heap(&mut self) {
        self.allocate();
        self.release();
        if let Some(symbol) = self.export.free_symbol() {
            self.free(symbol);
        }
    }

    fn allocate(&mut self) {
        self.out.symbol(Import::Allocate.name());
        let [linked, refused]: [Label; 2] = [(); 2].map(|()| self.out.label());
        self.put(Mov, &[Reg(RAX), Imm(ELEMENT_LIMIT)]);
        self.put(Cmp, &[Reg(RSI), Reg(RAX)]);
        self.out.jump(Some(Cc::AboveOrEqual), refused);
        self.put(Push, &[Reg(RDI)]);
        self.put(Imul, &[Reg(RSI), Reg(RDX)]);
        self.put(Lea, &[Reg(RDI), Operand::at(RSI, EXTRA, 0)]);
        self.libc(Call, "malloc");
        self.put(Pop, &[Reg(RDI)]);
        self.put(Test, &[Reg(RAX), Reg(RAX)]);
        self.out.jump(Some(Cc::Equal), refused);
        self.put(Mov, &[Reg(RDX), Reg(RAX)]);
        self.put(Lea, &[Reg(RAX), Operand::at(RAX, EXTRA, 0)]);
        self.put(And, &[Reg(RAX), Imm(-64)]);
        self.put(Mov, &[Operand::at(RAX, ORIGIN, 8), Reg(RDX)]);
        self.put(Mov, &[Reg(RCX), Operand::at(RDI, 0, 8)]);
        self.put(Mov, &[Operand::at(RAX, NEXT, 8), Reg(RCX)]);
        self.put(Mov, &[Operand::at(RAX, LINK, 8), Reg(RDI)]);
        self.put(Mov, &[Operand::at(RDI, 0, 8), Reg(RAX)]);
        self.put(Test, &[Reg(RCX), Reg(RCX)]);
        self.out.jump(Some(Cc::Equal), linked);
        self.put(Lea, &[Reg(RDX), Operand::at(RAX, NEXT, 0)]);
        self.put(Mov, &[Operand::at(RCX, LINK, 8), Reg(RDX)]);
        self.out.bind(linked);
        self.out.ret();
        self.out.bind(refused);
        self.put(Xor, &[Reg(EAX), Reg(EAX)]);
        self.out.ret();
    }

    /// Takes the block in `rsi` off its list. It changes only `rax` and `rcx`.
    pub(super) fn detach(&mut self) {
        let done: Label = self.out.label();
        self.put(Mov, &[Reg(RAX), Operand::at(RSI, NEXT, 8)]);
        self.put(Mov, &[Reg(RCX), Operand::at(RSI, LINK, 8)]);
        self.put(Mov, &[Operand::at(RCX, 0, 8), Reg(RAX)]);
        self.put(Test, &[Reg(RAX), Reg(RAX)]);
        self.out.jump(Some(Cc::Equal), done);
        self.put(Mov, &[Operand::at(RAX, LINK, 8), Reg(RCX)]);
        self.out.bind(done);
    }

    fn release(&mut self) {
        self.out.symbol(Import::Release.name());
        self.out.bind(self.release);
        let null: Label = self.out.label();
        self.put(Test, &[Reg(RSI), Reg(RSI)]);
        self.out.jump(Some(Cc::Equal), null);
        self.detach();
        self.put(Mov, &[Reg(RDI), Operand::at(RSI, ORIGIN, 8)]);
        self.libc(Jmp, "free");
        self.out.bind(null);
        self.out.ret();
    }

    /// `void free(void *array)`, for a block that is on no list.
    fn free(&mut self, symbol: String) {
        self.out.symbol(symbol);
        let null: Label = self.out.label();
        self.put(Test, &[Reg(RDI), Reg(RDI)]);
        self.out.jump(Some(Cc::Equal), null);
        self.put(Mov, &[Reg(RDI), Operand::at(RDI, ORIGIN, 8)]);
        self.libc(Jmp, "free");
        self.out.bind(null);
        self.out.ret();
    }

    /// Releases every block on the list that starts at `head`.
    pub(super) fn release_all(&mut self, head: Operand) {
        let (again, test): (Label, Label) = (self.out.label(), self.out.label());
        self.out.jump(None, test);
        self.out.bind(again);
        self.out.call(self.release);
        self.out.bind(test);
        self.put(Mov, &[Reg(RSI), head]);
        self.put(Test, &[Reg(RSI), Reg(RSI)]);
        self.out.jump(Some(Cc::NotEqual), again);
    }
}
