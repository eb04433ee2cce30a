//! The threads of an object, over the system's OpenMP runtime.
//!
//! A fork describes its job in its own frame, and starts a team. Each member takes every part whose number is its own
//! modulo the team's size, so the results are the same however many threads the runtime grants. If the runtime was
//! not linked, the caller is the only member.

use iced_x86::Mnemonic::{Add, Call, Cmovg, Cmp, Lea, Mov, Pop, Push, Sub, Test, Xor};
use iced_x86::Register::{self, EAX, EBX, ECX, EDX, ESI, R12, R12D, R13, RAX, RBP, RBX, RCX, RDI, RSI, RSP};

use super::Operand::{self, Imm, Reg};
use super::{Cc, Glue, Import, Label, Place};
use crate::schedule::loops::PART_LIMIT;
use crate::x86::context;

const MOST_THREADS: &str = "omp_get_max_threads";
const PARALLEL: &str = "GOMP_parallel";
const TEAM_SIZE: &str = "omp_get_num_threads";
const THREAD_NUMBER: &str = "omp_get_thread_num";

/// The fields of a job. The last has a 32-bit status for each part.
const PROCEDURE: i32 = 0;
const FRAME: i32 = 8;
const PARTS: i32 = 16;
const HAS_TEAM: i32 = 20;
const STATUSES: i32 = 24;
/// With the return address, it keeps the stack aligned.
const JOB_BYTES: i64 = STATUSES as i64 + 4 * PART_LIMIT as i64;

/// What a member saves below `rbp`, and the offset of the word after those, which starts its heap.
const SAVED: [Register; 3] = [RBX, R12, R13];
const HEAP: i32 = -32;

fn status(job: Register, part: Register) -> Operand {
    Operand::Mem(Place { base: job, index: part, scale: 4, offset: STATUSES, bytes: 4, target: None })
}

impl Glue<'_> {
    pub(super) fn fork(&mut self) {
        self.out.symbol(Import::Fork.name());
        let [member, alone, joined, again, done]: [Label; 5] = [(); 5].map(|()| self.out.label());
        self.put(Sub, &[Reg(RSP), Imm(JOB_BYTES)]);
        for (field, register) in [(PROCEDURE, RSI), (FRAME, RCX)] {
            self.put(Mov, &[Operand::at(RSP, field, 8), Reg(register)]);
        }
        self.put(Mov, &[Operand::at(RSP, PARTS, 4), Reg(EDX)]);
        self.put(Mov, &[Operand::at(RSP, HAS_TEAM, 4), Imm(0)]);
        // A static link may have any of them without the others.
        for name in [MOST_THREADS, PARALLEL, TEAM_SIZE, THREAD_NUMBER] {
            let address: Operand = self.import(Import::Weak(name.to_owned()));
            self.put(Mov, &[Reg(RAX), address]);
            self.put(Test, &[Reg(RAX), Reg(RAX)]);
            self.out.jump(Some(Cc::Equal), alone);
        }
        self.put(Mov, &[Operand::at(RSP, HAS_TEAM, 4), Imm(1)]);
        self.openmp(MOST_THREADS);
        self.put(Mov, &[Reg(EDX), Operand::at(RSP, PARTS, 4)]);
        self.put(Cmp, &[Reg(EDX), Reg(EAX)]);
        self.put(Cmovg, &[Reg(EDX), Reg(EAX)]);
        self.out.address(RDI, member);
        self.put(Mov, &[Reg(RSI), Reg(RSP)]);
        self.put(Xor, &[Reg(ECX), Reg(ECX)]);
        self.openmp(PARALLEL);
        self.out.bind(joined);
        self.put(Xor, &[Reg(ECX), Reg(ECX)]);
        self.out.bind(again);
        self.put(Mov, &[Reg(EAX), status(RSP, RCX)]);
        self.put(Test, &[Reg(EAX), Reg(EAX)]);
        self.out.jump(Some(Cc::NotEqual), done);
        self.put(Add, &[Reg(ECX), Imm(1)]);
        self.put(Cmp, &[Reg(ECX), Operand::at(RSP, PARTS, 4)]);
        self.out.jump(Some(Cc::Below), again);
        self.out.bind(done);
        self.put(Add, &[Reg(RSP), Imm(JOB_BYTES)]);
        self.out.ret();
        self.out.bind(alone);
        self.put(Mov, &[Reg(RDI), Reg(RSP)]);
        self.out.call(member);
        self.out.jump(None, joined);
        self.member(member);
    }

    fn openmp(&mut self, name: &str) {
        let function: Operand = self.import(Import::Weak(name.to_owned()));
        self.put(Call, &[function]);
    }

    /// `void member(void *job)`, with a context and a heap in its frame. `r13` keeps the job, `ebx` the part, and
    /// `r12d` the size of the team.
    fn member(&mut self, label: Label) {
        self.out.symbol("saturate.member".to_owned());
        self.out.bind(label);
        let [again, test]: [Label; 2] = [(); 2].map(|()| self.out.label());
        self.put(Push, &[Reg(RBP)]);
        self.put(Mov, &[Reg(RBP), Reg(RSP)]);
        SAVED.into_iter().for_each(|register| self.put(Push, &[Reg(register)]));
        self.grow_stack(8 + (8 * self.body.context_words).next_multiple_of(16) as i32);
        self.put(Mov, &[Reg(R13), Reg(RDI)]);
        self.put(Mov, &[Operand::at(RBP, HEAP, 8), Imm(0)]);
        self.put(Lea, &[Reg(RAX), Operand::at(RBP, HEAP, 0)]);
        self.put(Mov, &[Operand::at(RSP, 8 * context::HEAP as i32, 8), Reg(RAX)]);
        self.put(Xor, &[Reg(EBX), Reg(EBX)]);
        self.put(Mov, &[Reg(R12D), Imm(1)]);
        self.put(Cmp, &[Operand::at(R13, HAS_TEAM, 4), Imm(0)]);
        self.out.jump(Some(Cc::Equal), test);
        self.openmp(TEAM_SIZE);
        self.put(Mov, &[Reg(R12D), Reg(EAX)]);
        self.openmp(THREAD_NUMBER);
        self.put(Mov, &[Reg(EBX), Reg(EAX)]);
        self.out.jump(None, test);
        self.out.bind(again);
        self.put(Mov, &[Reg(RDI), Reg(RSP)]);
        self.put(Xor, &[Reg(ESI), Reg(ESI)]);
        self.put(Mov, &[Reg(EDX), Reg(EBX)]);
        self.put(Mov, &[Reg(RCX), Operand::at(R13, FRAME, 8)]);
        self.put(Call, &[Operand::at(R13, PROCEDURE, 8)]);
        self.put(Mov, &[status(R13, RBX), Reg(EAX)]);
        self.put(Add, &[Reg(EBX), Reg(R12D)]);
        self.out.bind(test);
        self.put(Cmp, &[Reg(EBX), Operand::at(R13, PARTS, 4)]);
        self.out.jump(Some(Cc::Below), again);
        if self.allocates() {
            self.release_all(Operand::at(RBP, HEAP, 8));
        }
        self.put(Lea, &[Reg(RSP), Operand::at(RBP, HEAP + 8, 0)]);
        SAVED.into_iter().rev().chain([RBP]).for_each(|register| self.put(Pop, &[Reg(register)]));
        self.out.ret();
    }
}
