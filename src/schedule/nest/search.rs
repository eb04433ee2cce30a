//! Lets a search pass over the blocks in which it finds nothing.
//!
//! A loop that keeps the greatest element and its index cannot run in lanes, but after a while few of its iterations
//! change what it carries. So a vector loop first asks whether any iteration of a block would, and only then does the
//! block run as it was written. Ties, NaN and the order of operations stay as they were.

use rustc_hash::{FxHashMap, FxHashSet};

use super::copy::Copier;
use super::{DEPTH_LIMIT, is_plain, settle};
use crate::ir::{Math, Prim, Scalar};
use crate::schedule::clean::clean;
use crate::schedule::code::{Code, Range, Scope};
use crate::schedule::loops::{Block, Carried, Expr, Loop, Procedure, Stmt, Var, Vector};

/// The most statements of a search.
const SIZE_LIMIT: usize = 64;

/// When an iteration may change something that is carried.
#[derive(Clone, Copy)]
enum Trigger {
    /// If a `bool` has this value.
    Is(Var, bool),
    /// If a comparison has this value.
    Compares(Prim, Var, Var, bool),
}

/// Rewrites each search to take `block` iterations at a time, rounded down to a power of 2, and tells whether there is one.
pub(in crate::schedule) fn probe(procedure: &mut Procedure, block: f64, math: Math) -> bool {
    // This also rids a filter of the pointers that it carries.
    settle::settle(procedure, &[]);
    if !(2.0..1e6).contains(&block) {
        return false;
    }
    let mut code: Code = Code::beside(procedure);
    let has_changed: bool = find(&mut code, &mut procedure.body, 1 << (block as i64).ilog2(), math, 0);
    if has_changed {
        code.join(procedure);
        clean(procedure);
    }
    has_changed
}

fn find(code: &mut Code, block: &mut Block, size: i64, math: Math, depth: usize) -> bool {
    let mut has_changed: bool = false;
    for mut stmt in std::mem::take(&mut block.stmts) {
        let is_scalar: bool = !matches!(&stmt, Stmt::Loop(repeated) if repeated.vector.is_some());
        if let (Stmt::Loop(repeated), true) = (&mut stmt, is_scalar)
            && let Some(triggers) = triggers(code, repeated, size, math)
        {
            code.enter(Scope::Arm(None));
            whole_blocks(code, repeated, &triggers, size);
            block.stmts.extend(code.close(Vec::new()).stmts);
            has_changed = true;
        } else if is_scalar && depth < DEPTH_LIMIT {
            stmt.blocks_mut().into_iter().for_each(|inner| has_changed |= find(code, inner, size, math, depth + 1));
        }
        block.stmts.push(stmt);
    }
    has_changed
}

/// Those of a loop that is a search: it only reads adjacent elements, and compares them with what it carries.
fn triggers(code: &Code, search: &Loop, size: i64, math: Math) -> Option<Vec<Trigger>> {
    let is_short: bool = code.distance(search.lo, search.hi).is_some_and(|count| count < 2 * size);
    (is_plain(search) && !is_short && !search.carried.is_empty() && search.body.stmts.len() <= SIZE_LIMIT)
        .then_some(())?;
    let mut exprs: FxHashMap<Var, &Expr> = FxHashMap::default();
    let mut moving: FxHashSet<Var> = [search.index].into_iter().collect();
    let mut held: FxHashSet<Var> = search.carried.iter().map(|carried| carried.var).collect();
    for stmt in &search.body.stmts {
        let [moves, holds]: [bool; 2] = [&moving, &held].map(|set| stmt.operands().iter().any(|it| set.contains(it)));
        // The probe sees what was carried into the block. Nothing that could fail may tell that from the truth.
        match stmt {
            Stmt::Let(var, Expr::Prim(Prim::Div | Prim::Rem, _)) if code.ty(*var).is_int() => return None,
            Stmt::Let(_, Expr::Prim(prim, _)) if prim.is_libm() => return None,
            _ if holds && math.keeps_exceptions() && code.raises(stmt) => return None,
            Stmt::Let(var, expr) => _ = exprs.insert(*var, expr),
            Stmt::Load(..) | Stmt::Check { .. } if !moves => {}
            Stmt::Load(_, address) if !holds && !moving.contains(&address.base) => {
                (address.index == Some(search.index)).then_some(())?;
            }
            _ => return None,
        }
        moving.extend(stmt.results().into_iter().filter(|_| moves));
        held.extend(stmt.results().into_iter().filter(|_| holds));
    }
    let trigger = |(&Carried { var, .. }, next): (&Carried, &Var)| match **exprs.get(next)? {
        Expr::Select { cond, a, b, .. } if held.contains(&cond) && moving.contains(&cond) => {
            (a == var || b == var).then_some(Trigger::Is(cond, b == var))
        }
        Expr::Prim(prim @ (Prim::Greater | Prim::Lesser | Prim::Max | Prim::Min), ref args) if args.contains(&var) => {
            let beats: Prim = if matches!(prim, Prim::Greater | Prim::Max) { Prim::Gt } else { Prim::Lt };
            let other: Var = if args[0] == var { args[1] } else { args[0] };
            let stays_on_ties: bool =
                code.ty(var).is_int() || (matches!(prim, Prim::Greater | Prim::Lesser) && args[1] == var);
            Some(match stays_on_ties {
                true => Trigger::Compares(beats, other, var, true),
                false => Trigger::Compares(beats, var, other, false),
            })
        }
        _ => None,
    };
    search.carried.iter().zip(&search.body.yields).map(trigger).collect()
}

/// Writes a loop over the whole blocks of a search, and leaves the search with the rest.
fn whole_blocks(code: &mut Code, search: &mut Loop, triggers: &[Trigger], size: i64) {
    // The difference of the bounds may wrap, which keeps its low bits.
    let end: Var = code.max(search.lo, search.hi);
    let count: Var = code.sub(end, search.lo);
    let left: Var = code.with(Prim::And, count, size - 1);
    let range: Range = Range { lo: search.lo, hi: code.sub(end, left), step: size };
    let start: Var = code.enter_loop(range, true);
    let state: Vec<Var> = search.carried.iter().map(|carried| code.fresh(code.ty(carried.var))).collect();
    let finds: Var = ask(code, search, triggers, &state, start, size);

    code.enter(Scope::Arm(None));
    let block: Range = Range::new(start, code.with(Prim::Add, start, size));
    let written: Loop = Copier::default().resume(code, search, block, &state);
    let found: Vec<Var> = written.carried.iter().map(|carried| carried.result).collect();
    code.push(Stmt::Loop(Box::new(written)));
    let then: Block = code.close(found);
    let next: Vec<Var> = code.branch(finds, then, Block { stmts: Vec::new(), yields: state.clone() }, false);

    let mut blocks: Loop = Loop::plain(start, range, code.close(next));
    for (carried, var) in search.carried.iter_mut().zip(state) {
        let result: Var = code.fresh(code.ty(var));
        blocks.carried.push(Carried { var, init: carried.init, result, reduction: None });
        carried.init = result;
    }
    search.lo = range.hi;
    code.push(Stmt::Loop(Box::new(blocks)));
}

/// Whether any of `size` iterations from `start` on could change `state`.
fn ask(code: &mut Code, search: &Loop, triggers: &[Trigger], state: &[Var], start: Var, size: i64) -> Var {
    let range: Range = Range::new(code.number(0), code.number(size));
    let lane: Var = code.enter_loop(range, true);
    let mut copier: Copier = Copier::at(search.index, code.add(start, lane));
    search.carried.iter().zip(state).for_each(|(carried, &value)| copier.bind(carried.var, value));
    copier.stmts(code, &search.body.stmts);
    let (var, mut tests): (Var, Vec<Var>) = (code.fresh(Scalar::Bool), Vec::new());
    for &trigger in triggers {
        let (test, is): (Var, bool) = match trigger {
            Trigger::Is(test, is) => (copier.value(test), is),
            Trigger::Compares(prim, a, b, is) => (code.compute(prim, &copier.values(&[a, b])), is),
        };
        let test: Var = if is { test } else { code.compute(Prim::Not, &[test]) };
        if !tests.contains(&test) {
            tests.push(test);
        }
    }
    let any: Var = tests.into_iter().fold(var, |any, test| code.compute(Prim::Or, &[any, test]));
    let body: Block = code.close(vec![any]);
    let (init, result): (Var, Var) = (code.truth(false), code.fresh(Scalar::Bool));
    let carried: Vec<Carried> = vec![Carried { var, init, result, reduction: Some(Prim::Or) }];
    let vector: Option<Vector> = Some(Vector { unroll: 2 });
    code.push(Stmt::Loop(Box::new(Loop { carried, vector, ..Loop::plain(lane, range, body) })));
    result
}
