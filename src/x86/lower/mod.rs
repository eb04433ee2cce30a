//! From the statements of a procedure to machine instructions.
//!
//! One walk serves scalar and vector code. Inside a vector loop a variable stands for its values in all the iterations
//! that run side by side: uniform, linear or varying. Outside, every variable is uniform. Whatever is uniform is
//! computed by scalar instructions, which run only while at least one lane is active.

mod control;
mod delay;
mod fields;
mod filter;
mod gather;
mod shapes;
mod stream;
mod value;
mod vector;

use rustc_hash::FxHashMap;

use self::shapes::Plan;
use self::stream::Streaming;
use self::value::Value;
use super::Import;
use super::machine::{Cc, Function, Mem, Placement};
use super::select::{Builder, Form, INDEX, Spread, Sum, TRUE, Unit, Word, int};
use crate::ir::{Fault, Prim, Scalar, Site};
use crate::schedule::loops::{Address, Block, Expr, Procedure, Stmt, Var};

/// How a procedure is called. The entry is compiled a second time if it is also a callee.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Entry,
    Callee,
}

pub(super) fn procedure(procedure: &Procedure, role: Role, unit: &mut Unit) -> Function {
    let mut lowerer: Lowerer<'_> = Lowerer {
        b: Builder::new(unit, role == Role::Entry),
        types: &procedure.types,
        values: vec![Value::Uniform(int(0)); procedure.types.len()],
        positions: FxHashMap::default(),
        plan: None,
        lanes: 1,
        masks: vec![TRUE],
        is_in_arm: false,
        streaming: Streaming::default(),
        has_streamed: None,
    };
    let params: Vec<Word> = lowerer.b.enter(&lowerer.forms(&procedure.params));
    lowerer.bind(&procedure.params, &params);
    lowerer.block(&procedure.body);
    lowerer.b.leave(&lowerer.scalars(&procedure.body.yields));
    lowerer.b.finish()
}

struct Lowerer<'a> {
    b: Builder<'a>,
    types: &'a [Scalar],
    values: Vec<Value>,
    /// The scalar in each lane, for the variables that are [computed so](gather).
    positions: FxHashMap<Var, Vec<Word>>,
    /// That of the vector loop around the current statement.
    plan: Option<Plan>,
    lanes: u8,
    /// The active lanes of each of the vectors that run at once.
    masks: Vec<Word>,
    /// Whether a branch has narrowed them.
    is_in_arm: bool,
    streaming: Streaming,
    /// Inside a nest that calls nothing, whether it needs a fence at its end.
    has_streamed: Option<bool>,
}

impl Lowerer<'_> {
    fn block(&mut self, block: &Block) {
        self.stmts(&block.stmts);
    }

    fn stmts(&mut self, stmts: &[Stmt]) {
        let (mut at, mut loaded): (usize, Vec<usize>) = (0, Vec::new());
        while let Some(stmt) = stmts.get(at) {
            if let Some(early) = loaded.iter().position(|&position| position == at) {
                loaded.swap_remove(early);
                at += 1;
            } else if self.position_by_lane(stmt) {
                at += 1;
            } else if let Some(positions) = self.load_fields(&stmts[at..]) {
                loaded.extend(positions.into_iter().map(|position| at + position));
            } else if let Some(taken) = self.store_fields(&stmts[at..]) {
                at += taken;
            } else {
                self.stmt(stmt);
                at += 1;
            }
        }
    }

    fn stmt(&mut self, stmt: &Stmt) {
        match stmt {
            Stmt::Let(var, expr) => self.values[var.0 as usize] = self.expr(self.ty(*var), expr),
            Stmt::Load(var, address) => self.values[var.0 as usize] = self.load(self.ty(*var), address),
            Stmt::Store(address, var) => self.store(address, *var),
            Stmt::Alloc { pointer, elem, count, site, or_null } => {
                let block: Word = self.b.allocate(*elem, self.scalar(*count), (!or_null).then_some(*site));
                self.bind(&[*pointer], &[block]);
            }
            Stmt::Free(pointer) => self.b.release(self.scalar(*pointer)),
            Stmt::Slot(var, words) => self.values[var.0 as usize] = Value::Uniform(self.b.slot(*words)),
            Stmt::Check { holds, fault, site, shown } => self.check(*holds, *fault, *site, shown),
            Stmt::If(branch) => self.branch(branch),
            Stmt::Loop(repeat) => self.repeat(repeat),
            Stmt::Call { procedure, args, results, site } => {
                let words: Vec<Word> =
                    self.b.call_procedure(*procedure, &self.scalars(args), &self.forms(results), *site);
                self.bind(results, &words);
            }
            Stmt::Fork { procedure, parts, frame } => self.b.fork(*procedure, *parts, self.scalar(*frame)),
            Stmt::Foreign(call) => {
                let (routine, result) = (Import::Routine(call.symbol.clone()), call.result.map(|var| self.ty(var)));
                let word: Word = self.b.call_import(routine, &self.scalars(&call.args), result.map(Form::scalar));
                self.bind(call.result.as_slice(), &[word]);
            }
        }
    }

    fn expr(&mut self, ty: Scalar, expr: &Expr) -> Value {
        match *expr {
            Expr::Const(value) => Value::Uniform(Word::Const(value.bits)),
            Expr::Prim(prim, ref args) => {
                let values: smallvec::SmallVec<[Value; 3]> = args.iter().map(|&arg| self.value(arg)).collect();
                self.prim(prim, self.ty(args[0]), &values)
            }
            Expr::Convert(from) => self.convert(self.ty(from), ty, &self.value(from)),
            Expr::Select { cond, a, b, .. } => self.select(ty, &self.value(cond), &self.value(a), &self.value(b)),
            Expr::Pointer(address, elem) => self.pointer(&address, elem),
            Expr::Table(position) => Value::Uniform(self.b.table(position)),
        }
    }

    fn index(&self, address: &Address) -> Value {
        address.index.map_or(Value::Uniform(int(0)), |index| self.value(index))
    }

    fn pointer(&mut self, address: &Address, elem: Scalar) -> Value {
        let size: i64 = elem.bytes() as i64;
        let scaled: Value = self.prim(Prim::Mul, INDEX.ty, &[self.index(address), Value::Uniform(int(size))]);
        let sum: Value = self.prim(Prim::Add, INDEX.ty, &[self.value(address.base), scaled]);
        self.prim(Prim::Add, INDEX.ty, &[sum, Value::Uniform(int(i64::from(address.offset) * size))])
    }

    /// The address for a base and an index that are scalars.
    fn sum(&self, address: &Address, elem: Scalar, base: Word, index: Word) -> Sum {
        let size: i64 = elem.bytes() as i64;
        let terms: [(Word, i64); 3] = [(base, 1), (index, size), (int(address.offset.into()), size)];
        terms.into_iter().fold(Sum::default(), |sum, (word, factor)| self.b.plus(sum, word, factor))
    }

    /// The place, if it is the same in every lane.
    fn place(&mut self, address: &Address, elem: Scalar) -> Option<Mem> {
        let sum: Sum = self.sum(address, elem, self.value(address.base).uniform()?, self.index(address).uniform()?);
        Some(self.b.place(&sum, elem.bytes() as u8))
    }

    /// Where the lanes of each vector are.
    fn spreads(&mut self, address: &Address, elem: Scalar) -> Vec<Spread> {
        let (base, index, size) = (self.value(address.base), self.index(address), elem.bytes() as u8);
        if let (Some((base, base_stride)), Some((index, index_stride))) = (base.line(), index.line()) {
            let first: Sum = self.sum(address, elem, base, index);
            let stride: Word = self.b.prim(Prim::Mul, INDEX, &[index_stride, int(size.into())]);
            let stride: Word = self.b.prim(Prim::Add, INDEX, &[base_stride, stride]);
            let starts = (0..self.masks.len() as i64).map(|copy| copy * i64::from(self.lanes));
            return starts
                .map(|start| Spread::Strided { first: self.b.plus(first.clone(), stride, start), stride })
                .collect();
        }
        let (base, index, scale): (Sum, Value, u8) = match base.uniform() {
            Some(base) => (self.sum(address, elem, base, int(0)), index, size),
            None => (Sum::default(), self.pointer(address, elem), 1),
        };
        let copies = 0..self.masks.len();
        let spread =
            |copy: usize| Spread::Indexed { base: base.clone(), index: self.part(INDEX.ty, &index, copy), scale };
        copies.map(spread).collect()
    }

    fn load(&mut self, ty: Scalar, address: &Address) -> Value {
        if let Some(places) = self.places_by_lane(address, ty) {
            return self.each_copy(|this, copy| this.b.load_each(this.packed(ty), &places[copy]));
        }
        if let Some(place) = self.place(address, ty) {
            return Value::Uniform(self.b.load(ty, place));
        }
        let spreads: Vec<Spread> = self.spreads(address, ty);
        self.fetch_past_mask(&spreads, ty);
        self.each_copy(|this, copy| this.b.load_lanes(this.packed(ty), &spreads[copy]))
    }

    fn store(&mut self, address: &Address, var: Var) {
        let (ty, value): (Scalar, Value) = (self.ty(var), self.value(var));
        if let Some(places) = self.places_by_lane(address, ty) {
            for (copy, places) in places.iter().enumerate() {
                let word: Word = self.part(ty, &value, copy);
                self.b.store_each(self.packed(ty), places, word);
            }
            return;
        }
        if let Some(word) = value.uniform()
            && let Some(place) = self.place(address, ty)
        {
            return self.b.store(ty, place, word);
        }
        let spreads: Vec<Spread> = self.spreads(address, ty);
        self.each_copy(|this, copy| {
            let word: Word = this.part(ty, &value, copy);
            match &spreads[copy] {
                Spread::Strided { first, .. } if this.b.active == TRUE && this.streaming.stores.contains(address) => {
                    this.b.stream(this.packed(ty), first, word);
                    this.has_streamed = Some(true);
                }
                spread => this.b.store_lanes(this.packed(ty), spread, word),
            }
            word
        });
    }

    fn check(&mut self, holds: Var, fault: Fault, site: Site, shown: &[Var]) {
        let scalar = |&var: &Var| Some((self.ty(var), self.value(var).uniform()?));
        if let (Some(holds), Some(shown)) =
            (self.value(holds).uniform(), shown.iter().map(scalar).collect::<Option<Vec<_>>>())
        {
            return self.b.check(holds, fault, site, &shown);
        }
        let fails: Value = self.prim(Prim::Not, Scalar::Bool, &[self.value(holds)]);
        for (copy, failing) in self.within(&fails).into_iter().enumerate() {
            let cc: Cc = self.b.any(self.lanes, &[failing]);
            let fork: usize = self.b.branch(cc, Placement::Aside);
            let lane: Word = self.b.first_set(self.lanes, failing);
            let shown: Vec<(Scalar, Word)> =
                shown.iter().map(|&var| (self.ty(var), self.in_lane(var, copy, lane))).collect();
            self.b.fail(fault, site, &shown);
            self.b.otherwise(fork);
        }
    }
}
