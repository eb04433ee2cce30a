//! What the functions of one program have in common: constants, imports, failures and the context.

use rustc_hash::FxHashMap;

use crate::ir::Math;
use crate::schedule::loops::{LoopProgram, Procedure};
use crate::x86::code::Failure;
use crate::x86::{Code, Import, Isa, context};

pub(in crate::x86) struct Unit {
    /// All of it but the text.
    pub code: Code,
    pub math: Math,
    constants: FxHashMap<Vec<u8>, u32>,
    imports: FxHashMap<Import, u32>,
    /// For each procedure, whether a call of it has been seen.
    called: Vec<bool>,
    /// The called procedures that have yet to be compiled.
    pending: Vec<usize>,
    /// The procedures that are forked.
    parts: Vec<usize>,
}

impl Unit {
    pub fn new(loops: &LoopProgram, isa: Isa) -> Unit {
        let entry: &Procedure = &loops.procedures[0];
        let code: Code = Code {
            isa,
            text: Vec::new(),
            constants: Vec::new(),
            imports: Vec::new(),
            relocations: Vec::new(),
            symbols: Vec::new(),
            tables: loops.tables.clone(),
            failures: Vec::new(),
            arity: (entry.params.len(), entry.body.yields.len()),
            context_words: context::ARGUMENTS + entry.params.len(),
            entry_stack: 0,
            call_stack: 0,
            parts: 0,
        };
        let (constants, imports, called) =
            (Default::default(), Default::default(), vec![false; loops.procedures.len()]);
        Unit { code, math: loops.math, constants, imports, called, pending: Vec::new(), parts: Vec::new() }
    }

    pub fn next_callee(&mut self) -> Option<usize> {
        self.pending.pop()
    }

    pub(super) fn call(&mut self, procedure: usize) {
        if !std::mem::replace(&mut self.called[procedure], true) {
            self.pending.push(procedure);
        }
    }

    pub(super) fn fork(&mut self, procedure: usize, parts: usize) {
        self.code.parts = parts;
        self.call(procedure);
        self.parts.push(procedure);
    }

    pub fn is_part(&self, procedure: usize) -> bool {
        self.parts.contains(&procedure)
    }

    /// The offset of a constant, which is a multiple of its size or of a cache line.
    pub(super) fn constant(&mut self, bytes: &[u8]) -> u32 {
        if let Some(&offset) = self.constants.get(bytes) {
            return offset;
        }
        let offset: usize = self.code.constants.len().next_multiple_of(bytes.len().clamp(8, 64));
        self.code.constants.resize(offset, 0);
        self.code.constants.extend(bytes);
        self.code.constants.resize(self.code.constants.len().next_multiple_of(8), 0);
        self.constants.insert(bytes.to_vec(), offset as u32);
        offset as u32
    }

    pub(super) fn import(&mut self, import: Import) -> u32 {
        *self.imports.entry(import).or_insert_with_key(|import| {
            self.code.imports.push(import.clone());
            self.code.imports.len() as u32 - 1
        })
    }

    /// The status that stands for a failure.
    pub(super) fn status(&mut self, failure: Failure) -> u32 {
        self.reserve(failure.shown.len());
        self.code.failures.push(failure);
        self.code.failures.len() as u32
    }

    /// Makes room for this many words in the exchange.
    pub(super) fn reserve(&mut self, words: usize) {
        self.code.context_words = self.code.context_words.max(self.code.exchange() + words);
    }
}
