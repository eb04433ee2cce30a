//! Calls, and the boundaries of a function.
//!
//! Imports follow System V. Procedures pass arguments and results alike in the registers of `INTERNAL` and in
//! `xmm0` to `xmm7`, and the rest in the exchange. The entry passes everything in the context.

use iced_x86::Mnemonic;
use regalloc2::PReg;

use super::{Builder, Form, INDEX, Word, int};
use crate::ir::{Fault, Prim, Scalar, Site};
use crate::x86::code::Target;
use crate::x86::machine::{Arg, Base, GENERAL, Mem, Op, RAX, Reg, VECTOR};
use crate::x86::{Import, context};

/// `rdi`, `rsi`, `rdx`, `rcx`, `r8` and `r9`.
const SYSTEM_V: &[usize] = &[7, 6, 2, 1, 8, 9];
/// `rdx`, `rcx`, and `r8` to `r11`.
const INTERNAL: &[usize] = &[2, 1, 8, 9, 10, 11];

/// Where a value crosses a boundary.
#[derive(Clone, Copy)]
enum Passage {
    Reg(PReg),
    /// The position of a word in memory.
    Word(usize),
}

/// Hands out the registers of each kind in order, and then words.
fn passages(forms: impl Iterator<Item = Form>, general: &[usize]) -> Vec<Passage> {
    let (mut general, mut vector, mut words) = (general.iter().copied(), 0..8, 0..);
    let passage = |form: Form| {
        let register: Option<PReg> = match form.ty.is_float() {
            true => vector.next().map(|number| PReg::new(number, VECTOR)),
            false => general.next().map(|number| PReg::new(number, GENERAL)),
        };
        register.map_or_else(|| Passage::Word(words.next().unwrap_or_default()), Passage::Reg)
    };
    forms.map(passage).collect()
}

impl Builder<'_> {
    /// The place of a word of the context. `pointer` keeps the context's address from one use to the next.
    fn context_word(&mut self, pointer: &mut Option<Reg>, word: usize) -> Mem {
        let saved: [Arg; 2] = [Arg::Def, Arg::Mem(Mem::at(Base::Context, 0, 8))];
        let pointer: Reg = *pointer.get_or_insert_with(|| self.here(Op::Pure(Mnemonic::Mov), (GENERAL, 8), &saved));
        Mem::at(Base::Reg(pointer.vreg), 8 * word as i32, 8)
    }

    /// Stores what goes in the exchange, and gives the operands for what goes in registers.
    fn send(&mut self, values: &[(Form, Word)], passages: &[Passage]) -> Vec<Arg> {
        let (mut pointer, mut args): (Option<Reg>, Vec<Arg>) = (None, Vec::new());
        for (&(form, word), &passage) in values.iter().zip(passages) {
            match passage {
                Passage::Reg(register) => args.push(Arg::In(self.reg(form, word), register)),
                Passage::Word(at) => {
                    self.unit.reserve(at + 1);
                    let place: Mem = self.context_word(&mut pointer, self.unit.code.exchange() + at);
                    self.store(form.ty, place, word);
                }
            }
        }
        args
    }

    /// Adds an instruction after which values are in the registers and the exchange, and gives those.
    fn receive(&mut self, op: Op, mut args: Vec<Arg>, forms: &[Form]) -> Vec<Word> {
        let passages: Vec<Passage> = passages(forms.iter().copied(), INTERNAL);
        let mut values: Vec<Word> = vec![int(0); forms.len()];
        for (position, &passage) in passages.iter().enumerate() {
            if let Passage::Reg(register) = passage {
                let reg: Reg = self.fresh(self.kind(forms[position]));
                args.push(Arg::Out(reg, register));
                values[position] = Word::Reg(reg);
            }
        }
        self.push(op, &args);
        let mut pointer: Option<Reg> = None;
        for (position, &passage) in passages.iter().enumerate() {
            if let Passage::Word(at) = passage {
                let place: Mem = self.context_word(&mut pointer, self.unit.code.exchange() + at);
                values[position] = self.load(forms[position].ty, place);
            }
        }
        values
    }

    /// Starts the function, and gives its parameters.
    pub fn enter(&mut self, forms: &[Form]) -> Vec<Word> {
        if !self.function.is_entry {
            return self.receive(Op::Enter, Vec::new(), forms);
        }
        let mut pointer: Option<Reg> = Some(self.fresh((GENERAL, 8)));
        self.push(Op::Enter, pointer.map(|pointer| Arg::Out(pointer, crate::x86::machine::RDI)).as_slice());
        let load = |(form, word): (&Form, usize)| {
            let place: Mem = self.context_word(&mut pointer, word);
            self.load(form.ty, place)
        };
        forms.iter().zip(context::ARGUMENTS..).map(load).collect()
    }

    pub fn leave(&mut self, results: &[(Form, Word)]) {
        let passages: Vec<Passage> = match self.function.is_entry {
            true => (0..results.len()).map(Passage::Word).collect(),
            false => passages(results.iter().map(|result| result.0), INTERNAL),
        };
        let args: Vec<Arg> = self.send(results, &passages);
        self.push(Op::Return, &args);
    }

    pub fn call_procedure(&mut self, procedure: u32, args: &[(Form, Word)], results: &[Form], site: Site) -> Vec<Word> {
        self.unit.call(procedure as usize);
        let (status, _) = self.failure(Fault::Depth, site, &[]);
        let args: Vec<Arg> = self.send(args, &passages(args.iter().map(|arg| arg.0), INTERNAL));
        self.receive(Op::CallProcedure { procedure, status }, args, results)
    }

    /// The import takes `parts` and `frame` in the registers in which each part then takes its number and `frame`.
    pub fn fork(&mut self, procedure: u32, parts: u32, frame: Word) {
        self.unit.fork(procedure as usize, parts as usize);
        let import: u32 = self.unit.import(Import::Fork);
        let args: Vec<Arg> =
            self.send(&[(INDEX, int(parts.into())), (INDEX, frame)], &passages([INDEX; 2].into_iter(), INTERNAL));
        self.push(Op::Fork { procedure, import }, &args);
    }

    /// Calls a C function. Without a `result`, what it gives means nothing.
    pub fn call_import(&mut self, import: Import, args: &[(Form, Word)], result: Option<Form>) -> Word {
        let mut operands: Vec<Arg> = Vec::new();
        for (&(form, word), passage) in args.iter().zip(passages(args.iter().map(|arg| arg.0), SYSTEM_V)) {
            match passage {
                Passage::Reg(register) => operands.push(Arg::In(self.reg(form, word), register)),
                Passage::Word(at) => {
                    self.function.outgoing = self.function.outgoing.max(8 * (at + 1));
                    let held: Scalar = if form.ty.bytes() < 4 { Scalar::I32 } else { form.ty };
                    self.store(held, Mem::at(Base::Outgoing, 8 * at as i32, 8), word);
                }
            }
        }
        let returned: Option<Reg> = result.map(|form| self.fresh(self.kind(form)));
        let register = |reg: Reg| if reg.vreg.class() == GENERAL { RAX } else { PReg::new(0, VECTOR) };
        operands.extend(returned.map(|reg| Arg::Out(reg, register(reg))));
        let import: u32 = self.unit.import(import);
        self.push(Op::CallImport { import, packed: result.is_some_and(Form::is_packed) }, &operands);
        let returned: Word = returned.map_or(int(0), Word::Reg);
        // C leaves the bits above a small result undefined.
        result.filter(|form| form.ty.bytes() < 4).map_or(returned, |form| self.wrap(form, returned))
    }

    fn heap(&mut self) -> (Form, Word) {
        let place: Mem = self.context_word(&mut None, context::HEAP);
        (INDEX, self.load(INDEX.ty, place))
    }

    /// Without a site to fail at, it gives 0 where the memory cannot be had.
    pub fn allocate(&mut self, elem: Scalar, count: Word, site: Option<Site>) -> Word {
        let args: [(Form, Word); 3] = [self.heap(), (INDEX, count), (INDEX, int(elem.bytes() as i64))];
        let block: Word = self.call_import(Import::Allocate, &args, Some(INDEX));
        if let Some(site) = site {
            let granted: Word = self.prim(Prim::Ne, INDEX, &[block, int(0)]);
            self.check(granted, Fault::Memory, site, &[]);
        }
        block
    }

    pub fn release(&mut self, block: Word) {
        let args: [(Form, Word); 2] = [self.heap(), (INDEX, block)];
        self.call_import(Import::Release, &args, None);
    }

    pub fn table(&mut self, position: u32) -> Word {
        let place: Mem = Mem::at(Base::Linked(Target::Import(self.unit.import(Import::Table(position)))), 0, 8);
        self.load(INDEX.ty, place)
    }

    /// Sets aside bytes of the frame, and gives their offset among the locals. A frame too large is refused later.
    pub(super) fn local(&mut self, bytes: usize, alignment: usize) -> i32 {
        let offset: usize = self.function.locals.next_multiple_of(alignment);
        self.function.locals = offset + bytes;
        offset as i32
    }

    /// The address of new room in the frame.
    pub fn slot(&mut self, words: u32) -> Word {
        let place: Mem = Mem::at(Base::Locals, self.local(8 * words as usize, if words < 8 { 8 } else { 64 }), 0);
        self.op(Mnemonic::Lea, INDEX, &[Arg::Mem(place)])
    }
}
