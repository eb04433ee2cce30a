//! Keeps the child of a `fork(2)` away from OpenMP.
//!
//! Such a child has libgomp's record of its parent's threads but not the threads, and would wait for them for ever.
//! So an object notes the process that loads it, and only that one opens parallel regions. A child takes over that
//! right if no thread can have been started before it was forked.

use iced_x86::Mnemonic::{Call, Cmp, Mov, Pop, Push, Test};
use iced_x86::Register::{EAX, RAX, RCX, RDX};

use super::Operand::{self, Imm, Reg};
use super::{Cc, Glue, Import, Label};

/// The function that must run when an object with forks is loaded.
pub(crate) const CONSTRUCTOR: &str = "saturate.loaded";
/// The size of `Import::Owner`, which starts as zeros.
pub(crate) const OWNER_BYTES: usize = 8;
/// Its fields: a process id, and whether this object has opened a region.
const PROCESS: i32 = 0;
const HAS_OPENED: i32 = 4;

/// A `char` of glibc 2.32 and later. It is 0 once the process, or one that it was forked from, has started a thread.
const IS_SINGLE_THREADED: &str = "__libc_single_threaded";

impl Glue<'_> {
    pub(super) fn constructor(&mut self) {
        self.out.symbol(CONSTRUCTOR.to_owned());
        // This aligns the stack.
        self.put(Push, &[Reg(RAX)]);
        self.identify();
        self.put(Mov, &[Operand::at(RCX, PROCESS, 4), Reg(EAX)]);
        self.put(Pop, &[Reg(RAX)]);
        self.out.ret();
    }

    /// Goes to `refused` unless this process may open a parallel region.
    pub(super) fn claim_threads(&mut self, refused: Label) {
        let granted: Label = self.out.label();
        self.identify();
        self.put(Cmp, &[Operand::at(RCX, PROCESS, 4), Reg(EAX)]);
        self.out.jump(Some(Cc::Equal), granted);
        self.put(Cmp, &[Operand::at(RCX, HAS_OPENED, 4), Imm(0)]);
        self.out.jump(Some(Cc::NotEqual), refused);
        let flag: Operand = self.import(Import::Weak(IS_SINGLE_THREADED.to_owned()));
        self.put(Mov, &[Reg(RDX), flag]);
        self.put(Test, &[Reg(RDX), Reg(RDX)]);
        self.out.jump(Some(Cc::Equal), refused);
        self.put(Cmp, &[Operand::at(RDX, 0, 1), Imm(0)]);
        self.out.jump(Some(Cc::Equal), refused);
        self.put(Mov, &[Operand::at(RCX, PROCESS, 4), Reg(EAX)]);
        self.out.bind(granted);
        self.put(Mov, &[Operand::at(RCX, HAS_OPENED, 4), Imm(1)]);
    }

    /// Puts the id of this process in `eax`, and the address of `Import::Owner` in `rcx`.
    fn identify(&mut self) {
        self.libc(Call, "getpid");
        let owner: Operand = self.import(Import::Owner);
        self.put(Mov, &[Reg(RCX), owner]);
    }
}
