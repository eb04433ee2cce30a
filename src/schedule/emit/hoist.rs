//! Loop-invariant code motion out of loops that have a test, for what may raise a floating-point exception.
//!
//! Placement leaves such an operation behind the test, since no step of a cover says whether the loop is entered. The
//! test at the first values does: `while (t < e) s += a * b` becomes `if (t < e) p = a * b; while (t < e) s += p`.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::ir::{Const, Prim, Scalar};
use crate::schedule::loops::{Block, Expr, If, Loop, Procedure, Stmt, Var};

pub(super) fn hoist(procedure: &mut Procedure) {
    let mut pending: Vec<&mut Block> = vec![&mut procedure.body];
    while let Some(block) = pending.pop() {
        for mut stmt in std::mem::take(&mut block.stmts) {
            if let Stmt::Loop(repeated) = &mut stmt {
                block.stmts.extend(preheader(repeated, &mut procedure.types).into_iter().flatten());
            }
            block.stmts.push(stmt);
        }
        pending.extend(block.stmts.iter_mut().flat_map(Stmt::blocks_mut));
    }
}

/// Takes the invariants out of a loop whose test only computes, and gives the statements that define them before it.
fn preheader(repeated: &mut Loop, types: &mut Vec<Scalar>) -> Option<Vec<Stmt>> {
    let test: &Block = repeated.test.as_ref().filter(|test| test.stmts.iter().all(|it| matches!(it, Stmt::Let(..))))?;
    let mut first: FxHashMap<Var, Var> = repeated.carried.iter().map(|it| (it.var, it.init)).collect();
    first.insert(repeated.index, repeated.lo);
    let mut inside: FxHashSet<Var> = first.keys().copied().chain(test.stmts.iter().flat_map(Stmt::results)).collect();
    let is_invariant = |stmt: &mut Stmt| {
        let moves: bool = matches!(stmt, Stmt::Let(_, Expr::Prim(..) | Expr::Convert(_)))
            && stmt.operands().iter().all(|var| !inside.contains(var))
            && stmt.operands().iter().chain(&stmt.results()).any(|var| types[var.0 as usize].is_float());
        inside.extend(stmt.results().into_iter().filter(|_| !moves));
        moves
    };
    let moved: Vec<Stmt> = repeated.body.stmts.extract_if(.., is_invariant).collect();
    let results: Vec<Var> = moved.iter().flat_map(Stmt::results).collect();
    results.first()?;

    let mut fresh = |like: Option<Var>| {
        types.push(like.map_or(Scalar::Bool, |var| types[var.0 as usize]));
        (Var(types.len() as u32 - 1), types[types.len() - 1])
    };
    first.extend(test.stmts.iter().chain(&moved).flat_map(Stmt::results).map(|var| (var, fresh(Some(var)).0)));
    let (mut test, mut work): (Block, Block) = (test.clone(), Block { stmts: moved, yields: results.clone() });
    [&mut test, &mut work].into_iter().for_each(|block| block.rename(&|var| *first.get(&var).unwrap_or(&var)));
    let zeros: Vec<(Var, Scalar)> = results.iter().map(|&var| fresh(Some(var))).collect();
    let guarded = |cond: Var, then: Block, results: Vec<Var>| {
        let otherwise: Block = Block { stmts: Vec::new(), yields: zeros.iter().map(|zero| zero.0).collect() };
        Stmt::If(Box::new(If { cond, then, otherwise, results, counted: false }))
    };
    let (runs, values): (Var, Vec<Var>) = (fresh(None).0, results.iter().map(|&var| fresh(Some(var)).0).collect());
    test.stmts.push(guarded(test.yields[0], work, values.clone()));
    test.yields = values;
    let bounds: Stmt = Stmt::Let(runs, Expr::Prim(Prim::Lt, [repeated.lo, repeated.hi][..].into()));
    let constants = zeros.iter().map(|&(var, ty)| Stmt::Let(var, Expr::Const(Const::int(ty, 0))));
    Some(constants.chain([bounds, guarded(runs, test, results)]).collect())
}
