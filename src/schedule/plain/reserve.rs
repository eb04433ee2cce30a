//! Takes the temporaries of lifted terms before those write anything, so that the statements can run if one is refused.
//!
//! ```text
//! A; if c { t = allocate n; B; free t }        t = c ? try to allocate n : null;  if granted { A; if c { B } };  free t
//! ```
//!
//! An allocation can move there if the arguments decide its size, and one buffer can serve each time that it runs: no
//! loop around it carries the buffer on, or may run its iterations at the same time.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::ir::{Prim, Scalar, Site};
use crate::schedule::code::{Code, Scope};
use crate::schedule::loops::{Address, Block, Expr, LoopProgram, POINTER, Procedure, Stmt, Var};
use crate::schedule::memory::Classes;

/// An allocation that can be made at the entry.
struct Request {
    pointer: Var,
    elem: Scalar,
    count: Var,
    /// The branches around it that the arguments decide, each with the value under which it runs.
    guards: Vec<(Var, bool)>,
}

struct Survey<'a> {
    procedure: &'a Procedure,
    classes: Classes,
    /// What the arguments decide, and cannot fail wherever it is computed. A parameter has no expression.
    early: FxHashMap<Var, Option<Expr>>,
    requests: Vec<Request>,
    /// The classes of the allocations that must stay.
    staying: FxHashSet<Var>,
}

/// Whether every allocation of a program can move to its entry.
pub(super) fn can_reserve(program: &LoopProgram) -> bool {
    let surveys = program.procedures.iter().map(Survey::of).enumerate();
    surveys.into_iter().all(|(at, survey)| survey.staying.is_empty() && (at == 0 || survey.requests.is_empty()))
}

/// Writes the allocations of a procedure that can move, for where it is `wanted` on these arguments. Gives whether all
/// were granted, and their pointers, which the procedure now takes as further arguments and the caller frees.
pub(super) fn reserve(code: &mut Code, procedure: &mut Procedure, args: &[Var], wanted: Var) -> (Var, Vec<Var>) {
    let Survey { classes, early, mut requests, staying, .. } = Survey::of(procedure);
    requests.retain(|request| !staying.contains(&classes.class(request.pointer)));
    let mut values: FxHashMap<Var, Var> = procedure.params.iter().copied().zip(args.iter().copied()).collect();
    let (mut granted, mut pointers): (Vec<Var>, Vec<Var>) = (Vec::new(), Vec::new());
    for Request { elem, count, guards, .. } in &requests {
        let mut tests: Vec<Var> = vec![wanted];
        for &(cond, holds) in guards {
            let cond: Var = value(code, cond, procedure, &early, &mut values);
            tests.push(if holds { cond } else { code.prim(Prim::Not, &[cond]) });
        }
        let (is_needed, count): (Var, Var) = (code.all(&tests), value(code, *count, procedure, &early, &mut values));
        let (count, null): (Var, Var) = (code.with(Prim::Max, count, 0), code.null());
        code.enter(Scope::Arm(None));
        let pointer: Var = code.fresh(POINTER);
        code.push(Stmt::Alloc { pointer, elem: *elem, count, site: Site::default(), or_null: true });
        let then: Block = code.close(vec![pointer]);
        let pointer: Var = code.branch(is_needed, then, Block { stmts: Vec::new(), yields: vec![null] }, false)[0];
        let ways: [Var; 2] = [code.prim(Prim::Not, &[is_needed]), code.prim(Prim::Ne, &[pointer, null])];
        granted.push(code.any(&ways));
        pointers.push(pointer);
    }

    let mut params: FxHashMap<Var, Var> = FxHashMap::default();
    for request in &requests {
        let param: Var = Var(procedure.types.len() as u32);
        procedure.types.push(POINTER);
        procedure.params.push(param);
        params.insert(request.pointer, param);
    }
    let moved: FxHashSet<Var> = requests.iter().map(|request| classes.class(request.pointer)).collect();
    let mut pending: Vec<&mut Block> = vec![&mut procedure.body];
    while let Some(block) = pending.pop() {
        block.stmts.retain(|stmt| !matches!(*stmt, Stmt::Free(pointer) if moved.contains(&classes.class(pointer))));
        for stmt in &mut block.stmts {
            if let Stmt::Alloc { pointer, elem, .. } = *stmt
                && let Some(&base) = params.get(&pointer)
            {
                *stmt = Stmt::Let(pointer, Expr::Pointer(Address { base, index: None, offset: 0 }, elem));
            }
            pending.extend(stmt.blocks_mut());
        }
    }
    (code.all(&granted), pointers)
}

/// Computes an early variable of a procedure in `code`.
fn value(
    code: &mut Code,
    var: Var,
    procedure: &Procedure,
    early: &FxHashMap<Var, Option<Expr>>,
    values: &mut FxHashMap<Var, Var>,
) -> Var {
    if let Some(&known) = values.get(&var) {
        return known;
    }
    let mut stmt: Stmt = Stmt::Let(var, early[&var].clone().expect("a parameter has its value"));
    stmt.operands_mut().into_iter().for_each(|it| *it = value(code, *it, procedure, early, values));
    let Stmt::Let(_, expr) = stmt else { unreachable!("it was made above") };
    let own: Var = code.define(expr, procedure.types[var.0 as usize], false);
    values.insert(var, own);
    own
}

impl<'a> Survey<'a> {
    fn of(procedure: &'a Procedure) -> Survey<'a> {
        let early = procedure.params.iter().map(|&param| (param, None)).collect();
        let (classes, requests, staying) = (Classes::of(procedure), Vec::new(), FxHashSet::default());
        let mut survey: Survey = Survey { procedure, classes, early, requests, staying };
        survey.block(&procedure.body, &[], Some(&[]));
        survey
    }

    fn is_early(&self, var: Var, expr: &Expr) -> bool {
        let is_integer = |var: &Var| !self.procedure.types[var.0 as usize].is_float();
        let is_harmless: bool = match expr {
            Expr::Prim(Prim::Div | Prim::Rem, args) => {
                matches!(self.early.get(&args[1]), Some(Some(Expr::Const(by))) if by.as_int() > 0)
            }
            _ => true,
        };
        is_harmless
            && is_integer(&var)
            && expr.operands().iter().all(|it| is_integer(it) && self.early.contains_key(it))
    }

    /// `carried` are the classes that the loops around carry, unless one of them may run in any order.
    fn block(&mut self, block: &Block, guards: &[(Var, bool)], carried: Option<&[Var]>) {
        for stmt in &block.stmts {
            match *stmt {
                Stmt::Let(var, ref expr) if self.is_early(var, expr) => _ = self.early.insert(var, Some(expr.clone())),
                Stmt::Alloc { pointer, elem, count, or_null, .. } => {
                    let class: Var = self.classes.class(pointer);
                    if !or_null && self.early.contains_key(&count) && carried.is_some_and(|it| !it.contains(&class)) {
                        self.requests.push(Request { pointer, elem, count, guards: guards.to_vec() });
                    } else {
                        self.staying.insert(class);
                    }
                }
                Stmt::If(ref branch) => {
                    for (arm, holds) in [(&branch.then, true), (&branch.otherwise, false)] {
                        let own = self.early.contains_key(&branch.cond).then_some((branch.cond, holds));
                        self.block(arm, &[guards, own.as_slice()].concat(), carried);
                    }
                }
                Stmt::Loop(ref repeated) => {
                    let is_ordered: bool = !repeated.independent && repeated.buckets.is_empty();
                    let own = repeated.carried.iter().map(|it| self.classes.class(it.var));
                    let carried: Option<Vec<Var>> =
                        carried.filter(|_| is_ordered).map(|outer| outer.iter().copied().chain(own).collect());
                    stmt.blocks().into_iter().for_each(|inner| self.block(inner, guards, carried.as_deref()));
                }
                _ => {}
            }
        }
    }
}
