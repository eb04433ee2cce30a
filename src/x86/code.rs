//! Finished machine code, and what it needs from whoever runs or links it.
//!
//! The text is position independent. It reaches constants, and a table with the address of each import, through the
//! 32-bit relative fields that `relocations` lists.

use std::sync::Arc;

use super::Isa;
use crate::ir::{Const, Fault, Scalar, Site, Tensor};

/// The entry is `extern "C" fn(context: *mut u64) -> u32`. These are positions of words in the context.
///
/// A word holds a scalar in its low bytes. The entry gives 0, or 1 more than the position of a [`Failure`].
pub(crate) mod context {
    /// The first argument of `Import::Allocate` and `Import::Release`.
    pub const HEAP: usize = 0;
    /// How many calls may be in progress. The caller provides the stack for them.
    pub const CALLS: usize = 1;
    /// The entry's arguments, which stay as they are. The words from `Code::exchange` on follow them.
    pub const ARGUMENTS: usize = 2;
}

#[derive(Clone, Debug)]
pub(crate) struct Code {
    pub isa: Isa,
    /// Starts with the entry. It must be placed on a multiple of 64, and so must `constants`.
    pub text: Vec<u8>,
    pub constants: Vec<u8>,
    pub imports: Vec<Import>,
    pub relocations: Vec<Relocation>,
    /// The name and the start of each function.
    pub symbols: Vec<(String, usize)>,
    pub tables: Vec<Arc<Tensor>>,
    pub failures: Vec<Failure>,
    /// How many words the entry takes and gives.
    pub arity: (usize, usize),
    pub context_words: usize,
    /// The stack that the entry takes with a part, and the most that each call in progress adds. Imports need their own.
    pub entry_stack: usize,
    pub call_stack: usize,
    /// How many parts each fork has, or 0 if there is none.
    pub parts: usize,
}

/// Something outside the code whose address it needs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Import {
    /// `extern "C" fn(heap, count: i64, size: usize) -> *mut u8`, which gives null if there is not enough memory.
    Allocate,
    /// `extern "C" fn(heap, block: *mut u8)`, which ignores null.
    Release,
    /// `extern "C" fn(context, procedure, parts: usize, frame) -> u32`, which gives the status of the first part that
    /// fails, or 0. It calls `procedure(context, 0, part, frame)` for each part, with a context of the part's own.
    Fork,
    /// A function of libm or libmvec, with its address in this process.
    Math(String, usize),
    /// The symbol of a `Foreign` call.
    Routine(String),
    Table(u32),
    /// A function of the system's libraries, which only an object calls.
    System(String),
    /// The same, or a variable, but its address is null if its library was not linked.
    Weak(String),
    /// The only writable data of an object: the words that tell whether this process may use OpenMP's threads.
    Owner,
    /// The program's entry, as the glue of an object calls it.
    Entry,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Target {
    /// An offset into the constants.
    Constant(u32),
    /// The word that holds the address of the import at this position.
    Import(u32),
}

/// The four bytes at `at` take the address of `target`, plus `addend`, less their own address.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Relocation {
    pub at: usize,
    pub target: Target,
    pub addend: i32,
}

#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub fault: Fault,
    pub site: Site,
    pub shown: Vec<Shown>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Shown {
    Known(Const),
    /// In the next word of the exchange.
    Left(Scalar),
}

impl Import {
    pub fn name(&self) -> String {
        match self {
            Import::Allocate => "saturate.allocate".to_owned(),
            Import::Release => "saturate.release".to_owned(),
            Import::Fork => "saturate.fork".to_owned(),
            Import::Math(name, _) | Import::Routine(name) | Import::System(name) | Import::Weak(name) => name.clone(),
            Import::Table(position) => format!("table{position}"),
            Import::Owner => "saturate.owner".to_owned(),
            Import::Entry => "entry".to_owned(),
        }
    }

    /// Whether an object leaves it to the linker.
    pub fn is_outside(&self) -> bool {
        matches!(self, Import::Math(..) | Import::Routine(_) | Import::System(_) | Import::Weak(_))
    }
}

impl Failure {
    pub fn values(&self, exchange: &[u64]) -> Vec<Const> {
        let mut words = exchange.iter().copied();
        let value = |shown: &Shown| match *shown {
            Shown::Known(value) => value,
            Shown::Left(ty) => Const::from_bits(ty, words.next().unwrap_or_default()),
        };
        self.shown.iter().map(value).collect()
    }
}

impl Code {
    /// Where in the context the entry leaves its results, or the values that a failure shows. Calls pass there what
    /// does not fit in registers.
    pub fn exchange(&self) -> usize {
        context::ARGUMENTS + self.arity.0
    }

    /// The offset of `target` in the image.
    pub(super) fn locate(&self, target: Target) -> usize {
        let constants: usize = self.text.len().next_multiple_of(64);
        match target {
            Target::Constant(offset) => constants + offset as usize,
            Target::Import(position) => constants + self.constants.len().next_multiple_of(8) + 8 * position as usize,
        }
    }

    /// The text, the constants and the addresses of the imports, linked into one block that is never written.
    pub fn image(&self, addresses: &[usize]) -> Vec<u8> {
        let mut image: Vec<u8> = self.text.clone();
        for Relocation { at, target, addend } in self.relocations.iter().copied() {
            let distance: i32 = (self.locate(target) - at) as i32 + addend;
            image[at..at + 4].copy_from_slice(&distance.to_le_bytes());
        }
        image.resize(self.locate(Target::Constant(0)), 0);
        image.extend(&self.constants);
        image.resize(self.locate(Target::Import(0)), 0);
        image.extend(addresses.iter().flat_map(|&address| (address as u64).to_le_bytes()));
        image
    }
}
