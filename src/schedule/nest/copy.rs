//! Writes the statements of a nest again, for other values of its indices.
//!
//! Whatever is copied and not needed is left to [`clean`](crate::schedule::clean). A copy of a whole loop that is never
//! added to the code serves to ask how its addresses and bounds move.

use rustc_hash::FxHashMap;

use crate::ir::Scalar;
use crate::schedule::code::{Code, Range, Scope};
use crate::schedule::loops::{Address, Block, Carried, Expr, Loop, POINTER, Stmt, Var};

/// Element `flat` from the pointer `root`.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub root: Var,
    pub flat: Var,
    pub elem: Scalar,
}

/// A load or a store that was copied.
#[derive(Clone, Copy)]
pub(super) struct Access {
    /// The original's value and pointer.
    pub value: Var,
    pub base: Var,
    pub writes: bool,
    pub place: Place,
}

#[derive(Clone, Default)]
pub(super) struct Copier {
    /// The copy of each variable. Those from outside the nest stand for themselves.
    values: FxHashMap<Var, Var>,
    places: FxHashMap<Var, Place>,
    pub accesses: Vec<Access>,
}

impl Copier {
    /// A copier for which `var` has this value.
    pub fn at(var: Var, value: Var) -> Copier {
        Copier::default().with(var, value)
    }

    pub fn with(mut self, var: Var, value: Var) -> Copier {
        self.bind(var, value);
        self
    }

    pub fn bind(&mut self, var: Var, value: Var) {
        self.values.insert(var, value);
        self.places.remove(&var);
    }

    pub fn value(&self, var: Var) -> Var {
        self.values.get(&var).copied().unwrap_or(var)
    }

    pub fn values(&self, vars: &[Var]) -> Vec<Var> {
        vars.iter().map(|&var| self.value(var)).collect()
    }

    pub fn range(&self, repeated: &Loop) -> Range {
        Range { lo: self.value(repeated.lo), hi: self.value(repeated.hi), step: repeated.step }
    }

    pub fn stmts(&mut self, code: &mut Code, stmts: &[Stmt]) {
        stmts.iter().for_each(|stmt| self.stmt(code, stmt));
    }

    /// Copies those of some loads and values that define a variable for which `wanted` holds.
    pub fn some(&mut self, code: &mut Code, stmts: &[Stmt], wanted: impl Fn(Var) -> bool) {
        stmts.iter().filter(|stmt| wanted(stmt.results()[0])).for_each(|stmt| self.stmt(code, stmt));
    }

    pub fn stmt(&mut self, code: &mut Code, stmt: &Stmt) {
        match stmt {
            Stmt::Let(var, expr) => {
                let value: Var = self.expr(code, *var, expr);
                self.values.insert(*var, value);
            }
            Stmt::Load(var, address) => {
                let Place { root, flat, elem } = self.access(code, address, *var, false);
                self.bind(*var, code.get(root, flat, elem));
            }
            Stmt::Store(address, var) => {
                let Place { root, flat, .. } = self.access(code, address, *var, true);
                code.put(root, flat, self.value(*var));
            }
            &Stmt::Check { holds, fault, site, ref shown } => {
                code.push(Stmt::Check { holds: self.value(holds), fault, site, shown: self.values(shown) });
            }
            Stmt::If(branch) => {
                let [then, otherwise] = [&branch.then, &branch.otherwise].map(|arm| {
                    code.enter(Scope::Arm(None));
                    self.stmts(code, &arm.stmts);
                    code.close(self.values(&arm.yields))
                });
                let results: Vec<Var> = code.branch(self.value(branch.cond), then, otherwise, false);
                branch.results.iter().zip(results).for_each(|(&var, value)| self.bind(var, value));
            }
            Stmt::Loop(repeated) => {
                let copy: Loop = self.repeat(code, repeated, self.range(repeated));
                code.push(Stmt::Loop(Box::new(copy)));
            }
            _ => unreachable!("a nest that allocates or calls is not copied"),
        }
    }

    /// A copy of a loop over `range`, which the caller may add to the code. It is not split among threads.
    pub fn repeat(&mut self, code: &mut Code, repeated: &Loop, range: Range) -> Loop {
        let inits: Vec<Var> = repeated.carried.iter().map(|carried| self.value(carried.init)).collect();
        self.resume(code, repeated, range, &inits)
    }

    /// The same, starting from other values.
    pub fn resume(&mut self, code: &mut Code, repeated: &Loop, range: Range, inits: &[Var]) -> Loop {
        let index: Var = code.enter_loop(range, repeated.test.is_none());
        self.bind(repeated.index, index);
        repeated.carried.iter().for_each(|carried| self.bind(carried.var, code.fresh(code.ty(carried.var))));
        let test: Option<Block> = repeated.test.as_ref().map(|test| {
            self.stmts(code, &test.stmts);
            code.split_off(self.values(&test.yields))
        });
        self.stmts(code, &repeated.body.stmts);
        let body: Block = code.close(self.values(&repeated.body.yields));
        let carry = |(carried, &init): (&Carried, &Var)| self.carry(code, carried, init);
        let carried: Vec<Carried> = repeated.carried.iter().zip(inits).map(carry).collect();
        Loop { carried, test, vector: repeated.vector, is_tuned: true, ..Loop::plain(index, range, body) }
    }

    /// What the copy of a loop carries, once its body is closed.
    pub fn carry(&mut self, code: &mut Code, carried: &Carried, init: Var) -> Carried {
        let result: Var = code.fresh(code.ty(init));
        self.bind(carried.result, result);
        Carried { var: self.value(carried.var), init, result, reduction: carried.reduction }
    }

    fn expr(&mut self, code: &mut Code, var: Var, expr: &Expr) -> Var {
        match *expr {
            Expr::Const(_) | Expr::Table(_) => code.define(expr.clone(), code.ty(var), true),
            Expr::Prim(prim, ref args) => code.compute(prim, &self.values(args)),
            Expr::Convert(from) => code.cast(self.value(from), code.ty(var)),
            Expr::Select { cond, a, b, .. } => code.select(self.value(cond), self.value(a), self.value(b)),
            Expr::Pointer(ref address, elem) => {
                let place: Place = self.place(code, address, elem);
                self.places.insert(var, place);
                let address: Address = Address { base: place.root, index: Some(place.flat), offset: 0 };
                code.define(Expr::Pointer(address, elem), POINTER, true)
            }
        }
    }

    fn place(&self, code: &mut Code, address: &Address, elem: Scalar) -> Place {
        let start: Place = match self.places.get(&address.base) {
            Some(&place) if place.elem.bytes() == elem.bytes() => place,
            _ => Place { root: self.value(address.base), flat: code.number(0), elem },
        };
        let flat: Var = address.index.map_or(start.flat, |index| code.add(start.flat, self.value(index)));
        let offset: Var = code.number(address.offset.into());
        Place { root: start.root, flat: code.add(flat, offset), elem }
    }

    fn access(&mut self, code: &mut Code, address: &Address, value: Var, writes: bool) -> Place {
        let place: Place = self.place(code, address, code.ty(value));
        self.accesses.push(Access { value, base: address.base, writes, place });
        place
    }

    /// How many elements an access of a closed copy moves with the original's `index`.
    pub fn slope(&self, code: &mut Code, access: &Access, index: Var) -> Option<Var> {
        code.in_sight(access.place.root).then(|| code.slope(access.place.flat, self.value(index)))?
    }

    /// The same, if it is a constant.
    pub fn stride(&self, code: &mut Code, access: &Access, index: Var) -> Option<i64> {
        self.slope(code, access, index).and_then(|slope| code.int(slope))
    }
}
