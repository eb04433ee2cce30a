//! What stands in for the runtime in an object: the exported function, a heap over libc, threads over OpenMP, and
//! the failures' messages.
//!
//! It is a [`Code`] of its own. It reaches the program's entry as an import, and defines the program's imports
//! `Allocate`, `Release` and `Fork`. A call keeps nothing of its own, so any number of threads may make one at once.

mod fork;
mod heap;
mod owner;
mod stub;

use iced_x86::Mnemonic::{self, Add, Cmp, Lea, Mov, Shr, Xor};
use iced_x86::Register::{EAX, EDI, RAX, RDX};
use rustc_hash::FxHashMap;

pub(crate) use self::fork::STATIC_OPENMP;
pub(crate) use self::owner::{CONSTRUCTOR, OWNER_BYTES};
use super::forms::Operand::{self, Imm, Reg};
use super::forms::Place;
use super::inst::linked;
use super::{Assembler, Label};
use crate::ir::boundary::Export;
use crate::ir::{Fault, Sites};
use crate::source::Result;
use crate::x86::machine::Cc;
use crate::x86::{Code, Import, Target};

/// The causes that the low byte of a status tells apart, from 1, with their names in the header.
pub(crate) const CAUSES: [(Fault, &str); 6] = [
    (Fault::Range, "RANGE"),
    (Fault::Require, "REQUIREMENT"),
    (Fault::Shape, "SHAPE"),
    (Fault::Zero, "ZERO"),
    (Fault::Depth, "DEPTH"),
    (Fault::Memory, "MEMORY"),
];

/// The rows of the table of statuses that follow those of the program's own failures.
#[derive(Clone, Copy)]
enum Refusal {
    Extent,
    Stack,
    Unknown,
}

const REFUSALS: [(Fault, &str); 3] = [
    (Fault::Shape, "an extent is out of range: it must be at least 0 and less than 2^40"),
    (Fault::Memory, "not enough memory for a stack"),
    (Fault::Require, "this function gives no such status"),
];

struct Glue<'a> {
    export: &'a Export,
    body: &'a Code,
    out: Assembler,
    imports: Vec<Import>,
    release: Label,
    message: Label,
}

/// The code around `body`, which is the program whose failures lie at `sites`.
pub(crate) fn glue(export: &Export, body: &Code, sites: &Sites) -> Result<Code> {
    let mut out: Assembler = Assembler::new(body.isa);
    let (release, message): (Label, Label) = (out.label(), out.label());
    let mut glue: Glue = Glue { export, body, out, imports: Vec::new(), release, message };
    glue.stub();
    glue.message();
    if glue.allocates() {
        glue.heap();
    }
    if body.imports.contains(&Import::Fork) {
        glue.fork();
        glue.constructor();
    }
    let code: Code = Code {
        text: Vec::new(),
        constants: statuses(body, sites),
        imports: glue.imports,
        relocations: Vec::new(),
        symbols: Vec::new(),
        tables: Vec::new(),
        failures: Vec::new(),
        ..*body
    };
    glue.out.finish(code)
}

/// A row for success and for each failure: the status that callers get, and the offset of its message. Then those.
fn statuses(body: &Code, sites: &Sites) -> Vec<u8> {
    let failures = body.failures.iter().map(|failure| (failure.fault, sites.summary(failure.fault, failure.site)));
    let failures = failures.chain(REFUSALS.map(|(fault, text)| (fault, text.to_owned())));
    let cause = |fault: Fault| CAUSES.iter().position(|cause| cause.0 == fault).map_or(0, |at| at as u32 + 1);
    let rows = failures.zip(1u32..).map(|((fault, text), row)| (row << 8 | cause(fault), text));
    let rows: Vec<(u32, String)> = std::iter::once((0, "done".to_owned())).chain(rows).collect();
    let (mut table, mut texts): (Vec<u8>, Vec<u8>) = Default::default();
    let mut offsets: FxHashMap<&str, u32> = FxHashMap::default();
    for (status, text) in &rows {
        let offset: u32 = *offsets.entry(text).or_insert_with(|| {
            let offset: usize = 8 * rows.len() + texts.len();
            texts.extend(text.bytes().chain([0]));
            offset as u32
        });
        table.extend([status.to_le_bytes(), offset.to_le_bytes()].concat());
    }
    [table, texts].concat()
}

/// A field of row `rax` in the table of statuses at `rdx`.
fn row_field(offset: i32) -> Operand {
    Operand::Mem(Place { base: RDX, index: RAX, scale: 8, offset, bytes: 4, target: None })
}

impl Glue<'_> {
    fn put(&mut self, mnemonic: Mnemonic, operands: &[Operand]) {
        self.out.put(mnemonic, operands);
    }

    fn allocates(&self) -> bool {
        self.export.hands_over_arrays()
            || self.body.imports.iter().any(|import| matches!(import, Import::Allocate | Import::Release))
    }

    fn row(&self, refusal: Refusal) -> Operand {
        Imm((1 + self.body.failures.len() + refusal as usize) as i64)
    }

    /// The word that holds the address of an import.
    fn import(&mut self, import: Import) -> Operand {
        let position: usize = self.imports.iter().position(|other| *other == import).unwrap_or_else(|| {
            self.imports.push(import);
            self.imports.len() - 1
        });
        linked(Target::Import(position as u32), 8)
    }

    /// Calls a function of the C library, or jumps to it.
    fn libc(&mut self, transfer: Mnemonic, name: &str) {
        let function: Operand = self.import(Import::System(name.to_owned()));
        self.put(transfer, &[function]);
    }

    /// `const char *message(int status)`
    fn message(&mut self) {
        self.out.symbol(self.export.message_symbol().unwrap_or_else(|| format!("{}.message", self.export.symbol)));
        self.out.bind(self.message);
        let (unknown, found): (Label, Label) = (self.out.label(), self.out.label());
        self.put(Lea, &[Reg(RDX), linked(Target::Constant(0), 0)]);
        self.put(Mov, &[Reg(EAX), Reg(EDI)]);
        self.put(Shr, &[Reg(EAX), Imm(8)]);
        self.put(Cmp, &[Reg(EAX), self.row(Refusal::Unknown)]);
        self.out.jump(Some(Cc::AboveOrEqual), unknown);
        self.put(Xor, &[Reg(EDI), row_field(0)]);
        self.out.jump(Some(Cc::Equal), found);
        self.out.bind(unknown);
        self.put(Mov, &[Reg(EAX), self.row(Refusal::Unknown)]);
        self.out.bind(found);
        self.put(Mov, &[Reg(EAX), row_field(4)]);
        self.put(Add, &[Reg(RAX), Reg(RDX)]);
        self.out.ret();
    }
}
