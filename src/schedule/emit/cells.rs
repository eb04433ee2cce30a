//! Values that are computed at most once, where they are first needed.
//!
//! The code that fills a cell stands at each such place, or else in a procedure that each of them calls. What that
//! procedure reads is pinned: it is neither freed nor written over while the cell exists.

use super::outline::outline;
use super::{Emitter, Value};
use crate::ir::{Prim, Scalar};
use crate::schedule::code::Scope;
use crate::schedule::loops::{Address, Block, POINTER, Procedure, Stmt, Var};

/// Where such a value is kept: a word that says whether it was computed, and then its variables.
pub(super) struct Cell {
    slot: Var,
    types: Vec<Scalar>,
    /// The call that fills it, if it has a procedure.
    call: Option<Stmt>,
}

impl Emitter<'_, '_> {
    pub(super) fn open_cell(&mut self, at: usize) {
        let mut vars: Vec<Var> = vec![self.code().truth(false)];
        vars.extend(self.shared.zeros(self.cover.steps[at].ty));
        let cell: Cell = Cell {
            slot: self.code().fresh(POINTER),
            types: vars.iter().map(|&var| self.shared.code.ty(var)).collect(),
            call: None,
        };
        self.code().push(Stmt::Slot(cell.slot, vars.len() as u32));
        self.cells.insert(at, cell);
        self.write_cell(at, &vars);
    }

    /// The cell owns the arrays in it.
    pub(super) fn close_cell(&mut self, at: usize) {
        self.read_cell(at).1.buffers().into_iter().for_each(|buffer| self.shared.free(buffer));
    }

    fn word(cell: &Cell, k: usize) -> Address {
        Address { base: cell.slot, index: None, offset: (k * 8 / cell.types[k].bytes()) as i32 }
    }

    fn write_cell(&mut self, at: usize, vars: &[Var]) {
        let stores = vars.iter().enumerate().map(|(k, &var)| Stmt::Store(Self::word(&self.cells[&at], k), var));
        stores.for_each(|store| self.shared.code.push(store));
        self.shared.barriers += 1;
    }

    /// Whether the cell is full, and its value.
    fn read_cell(&mut self, at: usize) -> (Var, Value) {
        let cell: &Cell = &self.cells[&at];
        let vars: Vec<Var> = cell.types.iter().map(|&ty| self.shared.code.fresh(ty)).collect();
        vars.iter().enumerate().for_each(|(k, &var)| self.shared.code.push(Stmt::Load(var, Self::word(cell, k))));
        (vars[0], self.shared.gather(self.cover.steps[at].ty, &mut vars[1..].iter().copied()))
    }

    /// Computes a step in the region `inside`, and keeps its value.
    pub(super) fn fill_cell(&mut self, at: usize, inside: usize) {
        let value: Value = self.region(inside, Vec::new(), |emitter| emitter.take_step(at));
        let mut vars: Vec<Var> = vec![self.code().truth(true)];
        vars.extend(self.shared.flatten(&value));
        self.write_cell(at, &vars);
    }

    /// Writes the procedure that fills a cell. Nothing is computed yet.
    pub(super) fn declare(&mut self, at: usize, inside: usize) {
        let used = self.placement.regions[inside].last_use.keys().filter_map(|&step| self.values[step].as_ref());
        self.pinned.extend(used.flat_map(Value::buffers));
        let start: usize = self.shared.accesses.len();
        self.code().enter(Scope::Arm(None));
        self.fill_cell(at, inside);
        let body: Block = self.code().close(Vec::new());
        for access in &mut self.shared.accesses[start..] {
            (access.nest, access.arms) = Default::default();
        }
        let mut outlined = self.shared.setting.outlined.borrow_mut();
        let name: String = format!("{}.value{}", self.shared.name, outlined.len() + 1);
        let (filler, args): (Procedure, Vec<Var>) = outline(&self.shared.code, name, body);
        let procedure: u32 = (self.shared.setting.functions + outlined.len()) as u32;
        outlined.push(filler);
        let call: Stmt = Stmt::Call { procedure, args, results: Vec::new(), site: self.cover.steps[at].site };
        self.cells.get_mut(&at).expect("a cell is opened with its region").call = Some(call);
    }

    /// [`Emitter::force`] for a cell that has a procedure.
    pub(super) fn call_for(&mut self, at: usize, guard: Option<usize>) -> Value {
        let (needed, call): (Var, Option<Stmt>) = (self.condition(guard), self.cells[&at].call.clone());
        self.shared.barriers += 1;
        self.force(at, needed, |emitter| emitter.code().push(call.expect("the procedure was declared")))
    }

    /// The value in a cell, after `fill` has run if the cell is empty and `needed`.
    pub(super) fn force(&mut self, at: usize, needed: Var, fill: impl FnOnce(&mut Self)) -> Value {
        let (is_full, _) = self.read_cell(at);
        let is_empty: Var = self.code().prim(Prim::Not, &[is_full]);
        let is_due: Var = self.code().all(&[needed, is_empty]);
        self.code().enter(Scope::Arm(None));
        fill(self);
        let then: Block = self.code().close(Vec::new());
        self.code().branch(is_due, then, Block::default(), false);
        self.read_cell(at).1
    }
}
