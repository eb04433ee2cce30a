//! Writes nests, and knows what holds at the place where it stands.
//!
//! A variable is *in scope* if an open block defines it. A loop that has been written and closed, and not yet added,
//! is *in hand*: the steps take such a loop and write what replaces it. So "in scope" also means "the same throughout
//! the loop in hand", and a test made of such variables can run just before it.

mod bounds;
mod control;
mod facts;
mod form;
mod memory;
mod sample;
mod value;

use std::cell::OnceCell;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Array, Block, Expr, Poly, Stmt, Target};
use crate::ir::{Const, Scalar};
use crate::schedule::loops::Var;
pub(crate) use control::Draft;
use form::Form;
use memory::Element;
use sample::Sample;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Scope {
    /// Runs when this variable has this value.
    Arm(Var, bool),
    Loop,
    /// A version whose test is not made yet, so that more may be [assumed](Builder::assume).
    Version,
    /// Statements that may or may not be used.
    Draft,
}

/// How a variable gets its value, as far as that is known.
#[derive(Clone, Debug)]
pub(crate) enum Definition {
    Opaque,
    Expr(Expr),
    Index {
        lo: Poly,
        hi: Poly,
    },
    /// The result of a branch: its condition, and what each arm yields.
    Merge([Var; 3]),
}

/// A block, by its depth and its serial number.
type Place = (usize, u32);

struct Variable {
    ty: Scalar,
    definition: Definition,
    place: Place,
    /// How many loops are around its definition. A loop is around its own index.
    level: u32,
    form: OnceCell<Form>,
    sample: Sample,
}

struct Open {
    scope: Scope,
    serial: u32,
    stmts: Vec<Stmt>,
    level: u32,
    /// Whether different arrays are known not to overlap.
    is_apart: bool,
}

pub(crate) struct Builder {
    pub target: Target,
    variables: Vec<Variable>,
    open: Vec<Open>,
    serials: u32,
    known: FxHashMap<(Expr, Scalar), Var>,
    arrays: FxHashMap<Var, Array>,
    scratch: FxHashSet<Var>,
    names: FxHashMap<Var, Arc<str>>,
    /// The elements whose values are in variables.
    elements: Vec<Element>,
    /// The tests of the open versions, each with the depth of its version.
    assumed: Vec<(usize, Var)>,
}

impl Builder {
    pub fn new(target: Target) -> Builder {
        Builder {
            target,
            variables: Vec::new(),
            open: vec![Open { scope: Scope::Draft, serial: 0, stmts: Vec::new(), level: 0, is_apart: false }],
            serials: 0,
            known: FxHashMap::default(),
            arrays: FxHashMap::default(),
            scratch: FxHashSet::default(),
            names: FxHashMap::default(),
            elements: Vec::new(),
            assumed: Vec::new(),
        }
    }

    fn enter(&mut self, scope: Scope) {
        self.serials += 1;
        let &Open { level, is_apart, .. } = self.innermost();
        let level: u32 = level + u32::from(scope == Scope::Loop);
        self.open.push(Open { scope, serial: self.serials, stmts: Vec::new(), level, is_apart });
    }

    pub fn close(&mut self, yields: Vec<Var>) -> Block {
        Block { stmts: self.open.pop().expect("a block is open").stmts, yields }
    }

    /// Gives up the blocks that were entered since the depth was this.
    pub fn unwind(&mut self, depth: usize) {
        self.open.truncate(depth + 1);
    }

    /// Closes the outermost block, and opens an empty one in which only the inputs are in scope.
    pub fn finish(&mut self, yields: Vec<Var>) -> Block {
        let block: Block = self.split_off(yields);
        for var in block.stmts.iter().flat_map(Stmt::results) {
            self.variables[var.0 as usize].place.1 = u32::MAX;
        }
        self.elements.clear();
        block
    }

    /// Takes the statements that the open block has so far. Their variables stay in scope.
    pub fn split_off(&mut self, yields: Vec<Var>) -> Block {
        let depth: usize = self.depth();
        Block { stmts: std::mem::take(&mut self.open[depth].stmts), yields }
    }

    /// Adds a statement as it is, which brings its results into scope.
    pub fn push(&mut self, stmt: Stmt) {
        let (place, level): (Place, u32) = (self.here(), self.innermost().level);
        for result in stmt.results() {
            let variable: &mut Variable = &mut self.variables[result.0 as usize];
            (variable.place, variable.level) = (place, level);
        }
        if let Stmt::Let(var, expr) = &stmt {
            self.known.insert((expr.clone(), self.ty(*var)), *var);
        } else if !matches!(stmt, Stmt::Load(..)) && !stmt.is_check() {
            self.elements.clear();
        }
        self.open[place.0].stmts.push(stmt);
    }

    /// Does something just outside the open block at `depth`.
    pub fn outside<T>(&mut self, depth: usize, work: impl FnOnce(&mut Builder) -> T) -> T {
        let inner: Vec<Open> = self.open.split_off(depth);
        let value: T = work(self);
        self.open.extend(inner);
        value
    }

    fn innermost(&self) -> &Open {
        &self.open[self.depth()]
    }

    pub fn depth(&self) -> usize {
        self.open.len() - 1
    }

    fn here(&self) -> Place {
        (self.depth(), self.innermost().serial)
    }

    fn is_open(&self, (depth, serial): Place) -> bool {
        self.open.get(depth).is_some_and(|open| open.serial == serial)
    }

    fn variable(&self, var: Var) -> &Variable {
        &self.variables[var.0 as usize]
    }

    fn add_variable(&mut self, ty: Scalar, definition: Definition, depth: usize) -> Var {
        let (sample, Open { serial, level, .. }) = (self.sample_of(ty, &definition), &self.open[depth]);
        let (place, level, form) = ((depth, *serial), *level, OnceCell::new());
        self.variables.push(Variable { ty, definition, place, level, form, sample });
        Var(self.variables.len() as u32 - 1)
    }

    /// A variable that the caller defines in the open block.
    pub fn fresh(&mut self, ty: Scalar) -> Var {
        self.add_variable(ty, Definition::Opaque, self.depth())
    }

    /// The same, with the type, the name and the array of another.
    pub fn fresh_like(&mut self, other: Var) -> Var {
        let var: Var = self.fresh(self.ty(other));
        self.names.extend(self.names.get(&other).map(|name| (var, name.clone())));
        self.arrays.extend(self.arrays.get(&other).map(|array| (var, array.clone())));
        var
    }

    pub fn set_name(&mut self, var: Var, name: &str) {
        self.names.insert(var, name.into());
    }

    pub fn name(&self, var: Var) -> Arc<str> {
        let of_array: Option<&Arc<str>> = self.arrays.get(&var).map(|array| &array.name);
        self.names.get(&var).or(of_array).cloned().unwrap_or_else(|| "a value".into())
    }

    pub fn ty(&self, var: Var) -> Scalar {
        self.variable(var).ty
    }

    pub fn definition(&self, var: Var) -> &Definition {
        &self.variable(var).definition
    }

    pub fn expr(&self, var: Var) -> Option<&Expr> {
        if let Definition::Expr(expr) = self.definition(var) { Some(expr) } else { None }
    }

    pub fn constant(&self, var: Var) -> Option<Const> {
        if let Expr::Const(value) = self.expr(var)? { Some(*value) } else { None }
    }

    /// The value of a `bool`, if it is known.
    pub fn truth_of(&self, var: Var) -> Option<bool> {
        self.constant(var).map(Const::is_true)
    }

    pub fn is_index(&self, var: Var) -> bool {
        matches!(self.definition(var), Definition::Index { .. })
    }

    /// Whether the loop of an index may have a second iteration.
    pub fn repeats(&self, index: Var) -> bool {
        !matches!(self.definition(index), Definition::Index { lo, hi } if hi.excess(lo).is_some_and(|trips| trips < 2))
    }

    pub fn level(&self, var: Var) -> u32 {
        self.variable(var).level
    }

    pub fn in_scope(&self, var: Var) -> bool {
        self.is_open(self.variable(var).place)
    }

    /// Whether all of its atoms are in scope.
    pub fn is_invariant(&self, poly: &Poly) -> bool {
        poly.atoms().all(|atom| self.in_scope(atom))
    }

    /// `(slope, start)` such that `poly` is `slope * index + start`, if both are invariant.
    pub fn linear(&self, poly: &Poly, index: Var) -> Option<(Poly, Poly)> {
        poly.split(index).filter(|(slope, start)| self.is_invariant(slope) && self.is_invariant(start))
    }
}
