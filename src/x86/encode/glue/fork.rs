//! The threads of an object, over the system's OpenMP runtime.
//!
//! The first fork of a call opens a parallel region, which lasts until the call returns. A fork posts each part at a
//! seat, where any member of the team may take it, and the caller takes all that are left. So a fork meets no barrier
//! and never waits for a thread that has not begun, and the results are the same for a team of any size. If the runtime
//! was not linked, the caller is the only member.
//!
//! A part runs under the caller's MXCSR, whichever thread takes it, and the exception flags that it raises go back.
//!
//! The team's memory follows the context: a cache line that says whether the region is open, and one for each seat.

use iced_x86::Mnemonic::{
    Add, And, Call, Cmovg, Cmp, Lea, Mov, Or, Pause, Pop, Push, Shl, Sub, Test, Vldmxcsr, Vstmxcsr, Xchg, Xor,
};
use iced_x86::Register::{
    self, EAX, EBP, EDI, EDX, ESI, R12, R12D, R13, R13D, R14, R14D, RAX, RBP, RBX, RCX, RDI, RDX, RSI, RSP,
};

use super::Operand::{self, Imm, Reg};
use super::{Cc, Glue, Import, Label};
use crate::x86::context;

const MOST_THREADS: &str = "omp_get_max_threads";
const START: &str = "GOMP_parallel_start";
const END: &str = "GOMP_parallel_end";
const TEAM_SIZE: &str = "omp_get_num_threads";
const THREAD_NUMBER: &str = "omp_get_thread_num";
/// A static link takes nothing from an archive for a weak reference. Asking for these brings in all five.
pub(crate) const STATIC_OPENMP: [&str; 2] = [START, MOST_THREADS];

const LINE: i32 = 64;
const IS_OPEN: i32 = 0;
/// The fields of the first seat. Whoever exchanges the 1 in `IS_POSTED` for 0 runs the part, and then sets its status.
const IS_POSTED: i32 = LINE;
const STATUS: i32 = LINE + 4;
const PROCEDURE: i32 = LINE + 8;
const FRAME: i32 = LINE + 16;
/// The caller's MXCSR, and once the part has run, the same with the flags that it has raised.
const MXCSR: i32 = LINE + 24;
const PENDING: i64 = -1;

/// After so many looks a thread that waits offers its core to others, and after so many a helper sleeps between looks.
const SPINS: i64 = 256;
const YIELDS: i64 = 4096;
const NAP_MICROSECONDS: i64 = 50;

/// With the return address, they keep the stack aligned.
const SAVED: [Register; 5] = [RBP, RBX, R12, R13, R14];

impl Glue<'_> {
    /// The room that the team needs after the context.
    pub(super) fn team_bytes(&self) -> i32 {
        if self.body.parts == 0 { 0 } else { LINE * (self.body.parts as i32 + 2) }
    }

    /// Puts in `rbx` the address of the team that follows the context at `offset` from `base`.
    fn find_team(&mut self, base: Register, offset: i32) {
        self.put(Lea, &[Reg(RBX), Operand::at(base, offset + 8 * self.body.context_words as i32 + LINE - 1, 0)]);
        self.put(And, &[Reg(RBX), Imm((-LINE).into())]);
    }

    /// Makes the call of `entry` with the context at this offset from `rbp`, and leaves no region open. Changes `rbx`.
    pub(super) fn call_with_team(&mut self, entry: Operand, context: i32) {
        self.find_team(RBP, context);
        self.put(Mov, &[Operand::at(RBX, IS_OPEN, 4), Imm(0)]);
        self.put(Call, &[entry]);
        self.put(Push, &[Reg(RAX)]);
        self.put(Push, &[Reg(RAX)]);
        self.close_region();
        self.put(Pop, &[Reg(RAX)]);
        self.put(Pop, &[Reg(RAX)]);
    }

    /// Defines `Import::Fork`. It keeps the team in `rbx`, a seat in `r12`, the status in `r13d`, and in the end the
    /// union of the parts' MXCSR in `r14d`.
    pub(super) fn fork(&mut self) {
        self.out.symbol(Import::Fork.name());
        let [helper, serve, post, wait, look, done]: [Label; 6] = [(); 6].map(|()| self.out.label());
        self.save();
        self.find_team(RDI, 0);
        self.put(Mov, &[Reg(R12), Reg(RBX)]);
        self.put(Lea, &[Reg(R14), Operand::at(RBX, LINE * self.body.parts as i32, 0)]);
        self.out.bind(post);
        self.put(Mov, &[Operand::at(R12, PROCEDURE, 8), Reg(RSI)]);
        self.put(Mov, &[Operand::at(R12, FRAME, 8), Reg(RCX)]);
        self.put(Vstmxcsr, &[Operand::at(R12, MXCSR, 4)]);
        self.put(Mov, &[Operand::at(R12, STATUS, 4), Imm(PENDING)]);
        self.put(Mov, &[Operand::at(R12, IS_POSTED, 4), Imm(1)]);
        self.put(Add, &[Reg(R12), Imm(LINE.into())]);
        self.put(Cmp, &[Reg(R12), Reg(R14)]);
        self.out.jump(Some(Cc::Below), post);
        self.open_region(helper);
        self.put(Mov, &[Reg(RDI), Reg(RBX)]);
        self.put(Xor, &[Reg(ESI), Reg(ESI)]);
        self.put(Mov, &[Reg(EDX), Imm(1)]);
        self.out.call(serve);

        // From the last seat to the first, so that the first failure stays.
        self.put(Xor, &[Reg(R13D), Reg(R13D)]);
        self.put(Xor, &[Reg(R14D), Reg(R14D)]);
        self.put(Xor, &[Reg(EBP), Reg(EBP)]);
        self.out.jump(None, done);
        self.out.bind(wait);
        self.idle(look, false);
        self.out.bind(done);
        self.put(Sub, &[Reg(R12), Imm(LINE.into())]);
        self.out.bind(look);
        self.put(Mov, &[Reg(EAX), Operand::at(R12, STATUS, 4)]);
        self.put(Cmp, &[Reg(EAX), Imm(PENDING)]);
        self.out.jump(Some(Cc::Equal), wait);
        self.put(Test, &[Reg(EAX), Reg(EAX)]);
        self.put(Cmovg, &[Reg(R13D), Reg(EAX)]);
        self.put(Or, &[Reg(R14D), Operand::at(R12, MXCSR, 4)]);
        self.put(Cmp, &[Reg(R12), Reg(RBX)]);
        self.out.jump(Some(Cc::Above), done);
        self.put(Mov, &[Operand::at(RBX, MXCSR, 4), Reg(R14D)]);
        self.put(Vldmxcsr, &[Operand::at(RBX, MXCSR, 4)]);
        // A library's own threads need the cores, and inside a region OpenMP would give it none.
        if self.body.imports.iter().any(|import| matches!(import, Import::Routine(_))) {
            self.close_region();
        }
        self.put(Mov, &[Reg(EAX), Reg(R13D)]);
        self.restore();
        self.helper(helper, serve);
        self.serve(serve);
    }

    fn open_region(&mut self, helper: Label) {
        let done: Label = self.out.label();
        self.put(Cmp, &[Operand::at(RBX, IS_OPEN, 4), Imm(0)]);
        self.out.jump(Some(Cc::NotEqual), done);
        // A static link may have any of them without the others.
        for name in [MOST_THREADS, START, END, TEAM_SIZE, THREAD_NUMBER] {
            let address: Operand = self.import(Import::Weak(name.to_owned()));
            self.put(Mov, &[Reg(RAX), address]);
            self.put(Test, &[Reg(RAX), Reg(RAX)]);
            self.out.jump(Some(Cc::Equal), done);
        }
        self.claim_threads(done);
        self.put(Mov, &[Operand::at(RBX, IS_OPEN, 4), Imm(1)]);
        self.openmp(MOST_THREADS);
        self.put(Mov, &[Reg(EDX), Imm(self.body.parts as i64)]);
        self.put(Cmp, &[Reg(EDX), Reg(EAX)]);
        self.put(Cmovg, &[Reg(EDX), Reg(EAX)]);
        self.out.address(RDI, helper);
        self.put(Mov, &[Reg(RSI), Reg(RBX)]);
        self.openmp(START);
        self.out.bind(done);
    }

    fn close_region(&mut self) {
        let done: Label = self.out.label();
        self.put(Cmp, &[Operand::at(RBX, IS_OPEN, 4), Imm(0)]);
        self.out.jump(Some(Cc::Equal), done);
        self.put(Mov, &[Operand::at(RBX, IS_OPEN, 4), Imm(0)]);
        self.openmp(END);
        self.out.bind(done);
    }

    /// `void helper(void *team)`, which serves its own seats until the region closes.
    fn helper(&mut self, label: Label, serve: Label) {
        self.out.symbol("saturate.helper".to_owned());
        self.out.bind(label);
        let [busy, look, closed]: [Label; 3] = [(); 3].map(|()| self.out.label());
        self.save();
        self.put(Mov, &[Reg(RBX), Reg(RDI)]);
        for (name, register) in [(THREAD_NUMBER, R12D), (TEAM_SIZE, R13D)] {
            self.openmp(name);
            self.put(Mov, &[Reg(register), Reg(EAX)]);
        }
        self.out.bind(busy);
        self.put(Xor, &[Reg(EBP), Reg(EBP)]);
        self.out.bind(look);
        self.put(Cmp, &[Operand::at(RBX, IS_OPEN, 4), Imm(0)]);
        self.out.jump(Some(Cc::Equal), closed);
        [(RDI, RBX), (RSI, R12), (RDX, R13)].into_iter().for_each(|(to, from)| self.put(Mov, &[Reg(to), Reg(from)]));
        self.out.call(serve);
        self.put(Test, &[Reg(EAX), Reg(EAX)]);
        self.out.jump(Some(Cc::NotEqual), busy);
        self.idle(look, true);
        self.out.bind(closed);
        self.restore();
    }

    /// `bool serve(void *team, size_t first, size_t stride)` runs the parts that it can take, and says whether there
    /// were any. Its frame has their context and then their heap. It keeps the part in `r12`, and its seat in `rbp`.
    fn serve(&mut self, label: Label) {
        self.out.symbol("saturate.serve".to_owned());
        self.out.bind(label);
        let [again, next, test]: [Label; 3] = [(); 3].map(|()| self.out.label());
        let heap: i32 = 8 * self.body.context_words as i32;
        let (status, size): (Operand, i32) = (Operand::at(RSP, heap + 8, 4), (heap + 16 + 15) & -16);
        let own_mxcsr: Operand = Operand::at(RSP, heap + 12, 4);
        self.save();
        self.grow_stack(size);
        [(RBX, RDI), (R12, RSI), (R13, RDX)].into_iter().for_each(|(to, from)| self.put(Mov, &[Reg(to), Reg(from)]));
        self.put(Xor, &[Reg(R14D), Reg(R14D)]);
        self.put(Mov, &[Operand::at(RSP, heap, 8), Imm(0)]);
        self.put(Lea, &[Reg(RAX), Operand::at(RSP, heap, 0)]);
        self.put(Mov, &[Operand::at(RSP, 8 * context::HEAP as i32, 8), Reg(RAX)]);
        self.out.jump(None, test);
        self.out.bind(again);
        self.put(Mov, &[Reg(RBP), Reg(R12)]);
        self.put(Shl, &[Reg(RBP), Imm(LINE.ilog2().into())]);
        self.put(Add, &[Reg(RBP), Reg(RBX)]);
        self.put(Cmp, &[Operand::at(RBP, IS_POSTED, 4), Imm(0)]);
        self.out.jump(Some(Cc::Equal), next);
        self.put(Xor, &[Reg(ESI), Reg(ESI)]);
        self.put(Xchg, &[Operand::at(RBP, IS_POSTED, 4), Reg(ESI)]);
        self.put(Test, &[Reg(ESI), Reg(ESI)]);
        self.out.jump(Some(Cc::Equal), next);
        self.put(Mov, &[Reg(R14D), Reg(ESI)]);
        self.put(Mov, &[Reg(RDI), Reg(RSP)]);
        self.put(Xor, &[Reg(ESI), Reg(ESI)]);
        self.put(Mov, &[Reg(RDX), Reg(R12)]);
        self.put(Mov, &[Reg(RCX), Operand::at(RBP, FRAME, 8)]);
        self.put(Vstmxcsr, &[own_mxcsr]);
        self.put(Vldmxcsr, &[Operand::at(RBP, MXCSR, 4)]);
        self.put(Call, &[Operand::at(RBP, PROCEDURE, 8)]);
        self.put(Vstmxcsr, &[Operand::at(RBP, MXCSR, 4)]);
        self.put(Vldmxcsr, &[own_mxcsr]);
        if self.allocates() {
            self.put(Mov, &[status, Reg(EAX)]);
            self.release_all(Operand::at(RSP, heap, 8));
            self.put(Mov, &[Reg(EAX), status]);
        }
        self.put(Mov, &[Operand::at(RBP, STATUS, 4), Reg(EAX)]);
        self.out.bind(next);
        self.put(Add, &[Reg(R12), Reg(R13)]);
        self.out.bind(test);
        self.put(Cmp, &[Reg(R12), Imm(self.body.parts as i64)]);
        self.out.jump(Some(Cc::Below), again);
        self.put(Mov, &[Reg(EAX), Reg(R14D)]);
        self.put(Add, &[Reg(RSP), Imm(size.into())]);
        self.restore();
    }

    /// Waits a little, the longer the more looks `rbp` has counted, and goes on at `look`.
    fn idle(&mut self, look: Label, may_sleep: bool) {
        self.put(Pause, &[]);
        self.put(Add, &[Reg(RBP), Imm(1)]);
        self.put(Cmp, &[Reg(RBP), Imm(SPINS)]);
        self.out.jump(Some(Cc::Below), look);
        self.libc(Call, "sched_yield");
        if may_sleep {
            self.put(Cmp, &[Reg(RBP), Imm(YIELDS)]);
            self.out.jump(Some(Cc::Below), look);
            self.put(Mov, &[Reg(EDI), Imm(NAP_MICROSECONDS)]);
            self.libc(Call, "usleep");
        }
        self.out.jump(None, look);
    }

    fn openmp(&mut self, name: &str) {
        let function: Operand = self.import(Import::Weak(name.to_owned()));
        self.put(Call, &[function]);
    }

    fn save(&mut self) {
        SAVED.into_iter().for_each(|register| self.put(Push, &[Reg(register)]));
    }

    fn restore(&mut self) {
        SAVED.into_iter().rev().for_each(|register| self.put(Pop, &[Reg(register)]));
        self.out.ret();
    }
}
