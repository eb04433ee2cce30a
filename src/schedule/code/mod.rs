//! Writes one procedure of the loop program.
//!
//! Equal expressions share a variable, and index arithmetic goes outside the loops that it does not depend on. An
//! expression over the index of a loop that is not open is only remembered, so that it can be taken apart later.

mod affine;
mod checks;
mod depend;
mod write;

pub(super) use super::loops::Range;
pub(super) use depend::Reference;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::loops::{Block, Expr, If, POINTER, Procedure, Stmt, Var};
use crate::ir::{Const, Op, Prim, Scalar, Type, convert};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Scope {
    /// Runs when this variable has this value, if that is worth knowing.
    Arm(Option<(Var, bool)>),
    /// Its statements always run, and go into the block around it once something has been put before them.
    Inline,
    /// A loop's body. `runs_out` says that no test ends it early.
    Loop { index: Var, runs_out: bool },
}

struct Open {
    scope: Scope,
    serial: u32,
    stmts: Vec<Stmt>,
    /// The depth of the innermost loop or inline block, or 0.
    fence: usize,
}

struct Variable {
    ty: Scalar,
    expr: Option<Expr>,
    /// The depth and the serial number of its block.
    block: Option<(usize, u32)>,
}

pub(super) struct Code {
    variables: Vec<Variable>,
    open: Vec<Open>,
    serials: u32,
    known: FxHashMap<(Expr, Scalar), Var>,
    ranges: FxHashMap<Var, Range>,
    /// The blocks in which each condition has been checked.
    checked: FxHashMap<Var, (usize, u32)>,
    never_negative: FxHashSet<Var>,
}

impl Code {
    pub fn new() -> Code {
        Code {
            variables: Vec::new(),
            open: vec![Open { scope: Scope::Arm(None), serial: 0, stmts: Vec::new(), fence: 0 }],
            serials: 0,
            known: FxHashMap::default(),
            ranges: FxHashMap::default(),
            checked: FxHashMap::default(),
            never_negative: FxHashSet::default(),
        }
    }

    /// Code around a procedure that has variables of these types, and these parameters.
    pub fn continuing(types: &[Scalar], params: &[Var]) -> Code {
        let mut code: Code = Code::new();
        code.variables = types.iter().map(|&ty| Variable { ty, expr: None, block: None }).collect();
        params.iter().for_each(|param| code.variables[param.0 as usize].block = Some((0, 0)));
        code
    }

    pub fn finish(mut self, name: String, params: Vec<Var>, yields: Vec<Var>) -> Procedure {
        self.procedure(name, params, yields)
    }

    /// The same, for a caller that still has questions about the variables.
    pub fn procedure(&mut self, name: String, params: Vec<Var>, yields: Vec<Var>) -> Procedure {
        let body: Block = self.split_off(yields);
        Procedure { name, types: self.variables.iter().map(|variable| variable.ty).collect(), params, body }
    }

    pub fn enter(&mut self, scope: Scope) {
        self.serials += 1;
        let fence: usize = if matches!(scope, Scope::Arm(_)) { self.open[self.depth()].fence } else { self.open.len() };
        self.open.push(Open { scope, serial: self.serials, stmts: Vec::new(), fence });
    }

    /// Enters the body of a loop, and gives its index.
    pub fn enter_loop(&mut self, range: Range, runs_out: bool) -> Var {
        let index: Var = self.ghost_index(range);
        self.enter(Scope::Loop { index, runs_out });
        self.variables[index.0 as usize].block = Some(self.here());
        index
    }

    /// The index of a loop that is never opened.
    pub fn ghost_index(&mut self, range: Range) -> Var {
        let index: Var = self.variable(Scalar::I64, None, None);
        self.ranges.insert(index, range);
        index
    }

    /// The range from 0 up to `extent`.
    pub fn below(&mut self, extent: Var) -> Range {
        Range { lo: self.number(0), hi: extent, step: 1 }
    }

    pub fn close(&mut self, yields: Vec<Var>) -> Block {
        Block { stmts: self.open.pop().expect("a block is open").stmts, yields }
    }

    /// Takes the statements that the open block has so far. Their variables stay in sight.
    pub fn split_off(&mut self, yields: Vec<Var>) -> Block {
        let depth: usize = self.depth();
        Block { stmts: std::mem::take(&mut self.open[depth].stmts), yields }
    }

    pub fn push(&mut self, stmt: Stmt) {
        let depth: usize = self.depth();
        self.open[depth].stmts.push(stmt);
    }

    fn depth(&self) -> usize {
        self.open.len() - 1
    }

    fn here(&self) -> (usize, u32) {
        (self.depth(), self.open[self.depth()].serial)
    }

    /// The indices of the open loops, outermost first.
    pub fn nest(&self) -> SmallVec<[Var; 4]> {
        let around = |&depth: &usize| (depth > 0).then(|| self.open[depth - 1].fence);
        let fences = std::iter::successors(Some(self.open[self.depth()].fence), around);
        let index =
            |depth: usize| if let Scope::Loop { index, .. } = self.open[depth].scope { Some(index) } else { None };
        let mut nest: SmallVec<[Var; 4]> = fences.filter_map(index).collect();
        nest.reverse();
        nest
    }

    /// What is known of the branches around the open block, up to the nearest inline block.
    pub fn arms(&self) -> SmallVec<[(Var, bool); 2]> {
        let inside = self.open.iter().rev().take(16).take_while(|open| open.scope != Scope::Inline);
        inside.filter_map(|open| if let Scope::Arm(taken) = open.scope { taken } else { None }).collect()
    }

    fn variable(&mut self, ty: Scalar, expr: Option<Expr>, block: Option<(usize, u32)>) -> Var {
        self.variables.push(Variable { ty, expr, block });
        Var(self.variables.len() as u32 - 1)
    }

    /// A variable that the caller defines in the open block.
    pub fn fresh(&mut self, ty: Scalar) -> Var {
        self.variable(ty, None, Some(self.here()))
    }

    /// An `i64` that the caller defines, and knows to be an extent.
    pub fn fresh_extent(&mut self) -> Var {
        let extent: Var = self.fresh(Scalar::I64);
        self.never_negative.insert(extent);
        extent
    }

    pub fn ty(&self, var: Var) -> Scalar {
        self.variables[var.0 as usize].ty
    }

    pub fn expr(&self, var: Var) -> Option<&Expr> {
        self.variables[var.0 as usize].expr.as_ref()
    }

    /// Whether a statement, apart from those inside it, can raise a floating-point exception.
    pub fn raises(&self, stmt: &Stmt) -> bool {
        match *stmt {
            Stmt::Let(_, Expr::Prim(prim, ref args)) => prim.raises(self.ty(args[0])),
            Stmt::Let(var, Expr::Convert(from)) => {
                Op::Convert(self.ty(var)).raises([Type::Scalar(self.ty(from))].into_iter())
            }
            _ => false,
        }
    }

    fn is_open(&self, (depth, serial): (usize, u32)) -> bool {
        self.open.get(depth).is_some_and(|open| open.serial == serial)
    }

    /// The depth of the open block that defines a variable.
    fn depth_of(&self, var: Var) -> Option<usize> {
        self.variables[var.0 as usize].block.filter(|&block| self.is_open(block)).map(|(depth, _)| depth)
    }

    /// Whether `other` is defined in the open block, and `var` there or further out.
    pub fn is_as_early(&self, var: Var, other: Var) -> bool {
        self.in_sight(var) && self.depth_of(other) == Some(self.depth())
    }

    pub fn in_sight(&self, var: Var) -> bool {
        self.depth_of(var).is_some()
    }

    pub fn constant(&self, var: Var) -> Option<Const> {
        match self.expr(var)? {
            Expr::Const(value) => Some(*value),
            _ => None,
        }
    }

    pub fn int(&self, var: Var) -> Option<i64> {
        self.constant(var).filter(|value| !value.ty.is_float()).map(Const::as_i64)
    }

    /// The variable for `expr`. If it `moves`, it goes as far out as the loops that its operands depend on.
    pub fn define(&mut self, expr: Expr, ty: Scalar, moves: bool) -> Var {
        let needs: Option<usize> =
            expr.operands().into_iter().try_fold(0, |depth, operand| Some(self.depth_of(operand)?.max(depth)));
        let key: (Expr, Scalar) = (expr, ty);
        if let Some(&var) = self.known.get(&key).filter(|&&var| self.in_sight(var) || needs.is_none()) {
            return var;
        }
        let block: Option<(usize, u32)> = needs.map(|needs| {
            let mut depth: usize = if matches!(key.0, Expr::Const(_)) { 0 } else { self.depth() };
            while moves && self.open[depth].fence > needs {
                depth = self.open[depth].fence - 1;
            }
            (depth, self.open[depth].serial)
        });
        let var: Var = self.variable(ty, Some(key.0.clone()), block);
        if let Some((depth, _)) = block {
            self.open[depth].stmts.push(Stmt::Let(var, key.0.clone()));
        }
        self.known.insert(key, var);
        var
    }

    pub fn value(&mut self, value: Const) -> Var {
        self.define(Expr::Const(value), value.ty, true)
    }

    pub fn number(&mut self, value: i64) -> Var {
        self.value(Const::index(value))
    }

    pub fn truth(&mut self, value: bool) -> Var {
        self.value(Const::bool(value))
    }

    pub fn null(&mut self) -> Var {
        self.value(Const::int(POINTER, 0))
    }

    /// An operation of the program, where it was placed. Only its index arithmetic is simplified and moved.
    pub fn compute(&mut self, prim: Prim, args: &[Var]) -> Var {
        let ty: Scalar = self.ty(args[0]);
        match prim {
            Prim::Add | Prim::Sub | Prim::Mul | Prim::Neg | Prim::Min | Prim::Max if ty == Scalar::I64 => {
                self.prim(prim, args)
            }
            Prim::Shl if ty == Scalar::I64 && self.int(args[1]).is_some() => {
                let factor: i64 = 1i64.wrapping_shl(self.int(args[1]).unwrap_or(0) as u32);
                self.with(Prim::Mul, args[0], factor)
            }
            _ => self.define(Expr::Prim(prim, args.into()), prim.result(ty).unwrap_or(ty), false),
        }
    }

    /// An operation that the schedule itself needs, on integers or truth values.
    pub fn prim(&mut self, prim: Prim, args: &[Var]) -> Var {
        let mut args: SmallVec<[Var; 3]> = args.into();
        if prim.commutes() {
            args.sort_by_key(|&arg| (self.constant(arg).is_some(), arg));
        }
        let values: Option<SmallVec<[Const; 3]>> = args.iter().map(|&arg| self.constant(arg)).collect();
        if let Some(value) = values.and_then(|values| prim.apply(&values)) {
            return self.value(value);
        }
        let (a, b, ty) = (args[0], args[args.len() - 1], self.ty(args[0]));
        match (prim, self.int(b)) {
            _ if ty.is_float() => {}
            (Prim::Add | Prim::Sub | Prim::Or, Some(0)) | (Prim::Mul | Prim::Div, Some(1)) => return a,
            (Prim::Mul | Prim::And, Some(0)) => return b,
            (Prim::And | Prim::Or, Some(1)) if ty == Scalar::Bool => return if prim == Prim::And { a } else { b },
            (Prim::Max, Some(0)) if self.never_negative.contains(&a) => return a,
            (Prim::Min | Prim::Max | Prim::And | Prim::Or, _) if a == b => return a,
            (Prim::Sub, _) if a == b => return self.value(Const::int(ty, 0)),
            _ if a == b && prim.compares() => return self.truth(matches!(prim, Prim::Le | Prim::Ge | Prim::Eq)),
            _ => {}
        }
        let is_clamped: bool = prim == Prim::Max && self.int(b).is_some_and(|least| least >= 0);
        let var: Var = self.define(Expr::Prim(prim, args), prim.result(ty).unwrap_or(ty), true);
        if is_clamped {
            self.never_negative.insert(var);
        }
        var
    }

    /// `prim` of a variable and an `i64` constant.
    pub fn with(&mut self, prim: Prim, a: Var, b: i64) -> Var {
        let b: Var = self.number(b);
        self.prim(prim, &[a, b])
    }

    /// Whether all of `tests` hold.
    pub fn all(&mut self, tests: &[Var]) -> Var {
        let start: Var = self.truth(true);
        tests.iter().fold(start, |all, &test| self.prim(Prim::And, &[all, test]))
    }

    pub fn any(&mut self, tests: &[Var]) -> Var {
        let start: Var = self.truth(false);
        tests.iter().fold(start, |any, &test| self.prim(Prim::Or, &[any, test]))
    }

    pub fn cast(&mut self, var: Var, to: Scalar) -> Var {
        match self.constant(var) {
            Some(value) => self.value(convert(value, to)),
            None => self.define(Expr::Convert(var), to, true),
        }
    }

    pub fn select(&mut self, cond: Var, a: Var, b: Var) -> Var {
        match self.constant(cond) {
            Some(known) => [b, a][usize::from(known.is_true())],
            None if a == b => a,
            None => self.define(Expr::Select { cond, a, b, counted: false }, self.ty(a), true),
        }
    }

    /// Adds a branch between two closed blocks, and gives its results.
    pub fn branch(&mut self, cond: Var, mut then: Block, mut otherwise: Block, counted: bool) -> Vec<Var> {
        let pairs: Vec<(Var, Var)> =
            std::mem::take(&mut then.yields).into_iter().zip(std::mem::take(&mut otherwise.yields)).collect();
        let mut results: Vec<Var> = Vec::new();
        let mut merge = |(a, b): (Var, Var)| {
            if a != b {
                then.yields.push(a);
                otherwise.yields.push(b);
                results.push(self.fresh(self.ty(a)));
            }
            results.last().copied().filter(|_| a != b).unwrap_or(a)
        };
        let merged: Vec<Var> = pairs.into_iter().map(&mut merge).collect();
        self.push(Stmt::If(Box::new(If { cond, then, otherwise, results, counted })));
        merged
    }
}
