//! Lets a search for an extreme pass over the blocks in which it finds nothing.
//!
//! ```text
//! for i: if a[i] > top: top = a[i]; at = i        for each block: if any a[i] > top: the block as written
//! ```
//!
//! Such a loop cannot run in lanes, but after a while few of its iterations change what it carries. So a vector loop
//! first asks whether any iteration of a block would. Ties, NaN and the order of operations stay as they were.
//!
//! The question sees what was carried into the block, also in iterations after one that changes it. So it is legal if
//! nothing in it that could fault or raise an exception depends on what is carried.

use rustc_hash::FxHashSet;

use crate::ir::{Const, Op, Prim, Scalar, Type};
use crate::nest::{Block, Branch, Builder, Copier, Expr, Hindrance, Loop, Marks, Poly, Stmt};
use crate::schedule::loops::{Carried, Var, Vector};

/// The most statements of a search.
const SIZE_LIMIT: usize = 64;

/// Takes a search `search-block` iterations at a time, rounded down to a power of 2.
pub(crate) fn probe(b: &mut Builder, search: &Loop) -> Option<Vec<Var>> {
    let block: f64 = Some(b.target.prices.search_block).filter(|block| (2.0..1e6).contains(block))?;
    let shift: i128 = (block as u32).ilog2().into();
    let size: i128 = 1 << shift;
    let is_long: bool = search.trips().as_number().is_none_or(|trips| trips >= 2 * size);
    let question: Loop = (is_long && b.target.vector_bytes > 0).then(|| question(b, search))??;

    let count: Poly = b.max(&search.lo, &search.hi).minus(&search.lo);
    let count: Poly = b.combine(Prim::Shr, &count, &Poly::number(shift));
    let as_written = |b: &mut Builder, range: [Poly; 2], state: &[Var]| {
        Copier::default().range(b, search, range, state, &mut |b, part| b.add(part.hindered(Hindrance::Remainder)))
    };
    let marks: Marks = Marks { hindrance: Some(Hindrance::Remainder), ..search.marks.clone() };
    let blocks: Loop = b.counted([&Poly::default(), &count], &search.inits(), marks, |b, block, state| {
        let from: Poly = search.lo.plus(&Poly::atom(block).scaled(size));
        let (to, mut copier): (Poly, Copier) = (from.offset(size), Copier::default());
        copier.bind_all(search.carried.iter().map(|carried| carried.var), state);
        let asking: Loop = copier.repeat(b, &question, [&from, &to], &question.inits(), &mut Builder::add);
        let finds: Var = b.add(asking)[0];
        b.expect(finds, Const::bool(false));
        b.branch(finds, Branch::Guard, |b, finds| match finds {
            true => as_written(b, [from.clone(), to.clone()], state),
            false => state.to_vec(),
        })
    });
    let state: Vec<Var> = b.add(blocks);
    Some(as_written(b, [search.lo.plus(&count.scaled(size)), search.hi.clone()], &state))
}

/// A `bool` and the value that it has whenever `next` differs from `var`. What computes it is added to `stmts`.
fn trigger(b: &mut Builder, stmts: &mut Vec<Stmt>, var: Var, next: Var) -> Option<(Var, bool)> {
    let choice =
        |cond: Var, [then, otherwise]: [Var; 2]| (then == var || otherwise == var).then_some((cond, otherwise == var));
    match stmts.iter().find(|stmt| stmt.results().contains(&next))? {
        &Stmt::Let(_, Expr::Select([cond, then, otherwise])) => choice(cond, [then, otherwise]),
        Stmt::If(branch) => {
            let at: usize = branch.results.iter().position(|&result| result == next)?;
            choice(branch.cond, branch.arms.each_ref().map(|arm| arm.yields[at]))
        }
        &Stmt::Let(_, Expr::Prim(prim @ (Prim::Greater | Prim::Lesser | Prim::Max | Prim::Min), ref args)) => {
            let other: Var = args[1 - args.iter().position(|&arg| arg == var)?];
            let beats: Prim = if matches!(prim, Prim::Greater | Prim::Max) { Prim::Gt } else { Prim::Lt };
            let stays_on_ties: bool =
                b.ty(var).is_int() || (matches!(prim, Prim::Greater | Prim::Lesser) && args[1] == var);
            let sides: [Var; 2] = if stays_on_ties { [other, var] } else { [var, other] };
            let test: Var = b.fresh(Scalar::Bool);
            stmts.push(Stmt::Let(test, Expr::Prim(beats, sides[..].into())));
            Some((test, stays_on_ties))
        }
        _ => None,
    }
}

/// A vector loop that finds whether any iteration would change what the search carries, which it takes from outside.
fn question(b: &mut Builder, search: &Loop) -> Option<Loop> {
    let is_quiet = |stmt: &Stmt| stmt.is_pure() || (stmt.is_check() && stmt.uses().all(|var| b.in_scope(var)));
    let is_small: bool = search.all().nth(SIZE_LIMIT).is_none();
    (search.test.is_none() && !search.carried.is_empty() && is_small && search.body.stmts.iter().all(is_quiet))
        .then_some(())?;
    let (mut stmts, var): (Vec<Stmt>, Var) = (search.body.stmts.clone(), b.fresh(Scalar::Bool));
    let (mut triggers, mut any): (Vec<(Var, bool)>, Var) = (Vec::new(), var);
    for (carried, &next) in search.carried.iter().zip(&search.body.yields) {
        let (test, holds): (Var, bool) = trigger(b, &mut stmts, carried.var, next)?;
        let [changes, either]: [Var; 2] = [b.fresh(Scalar::Bool), b.fresh(Scalar::Bool)];
        stmts.extend([
            Stmt::Let(changes, if holds { Expr::Convert(test) } else { Expr::Prim(Prim::Not, [test][..].into()) }),
            Stmt::Let(either, Expr::Prim(Prim::Or, [any, changes][..].into())),
        ]);
        any = either;
        triggers.push((test, holds));
    }
    let found: Carried =
        Carried { var, init: b.truth(false), result: b.fresh(Scalar::Bool), reduction: Some(Prim::Or) };
    let marks: Marks =
        Marks { vector: Some(Vector { unroll: 2 }), hindrance: None, independent: false, ..search.marks.clone() };
    let body: Block = Block { stmts, yields: vec![any] };
    let question: Loop = Loop { carried: vec![found], body, marks, ..search.clone() }.pruned().by("probe");

    let mut held: FxHashSet<Var> = search.carried.iter().map(|carried| carried.var).collect();
    for stmt in &question.body.stmts {
        if stmt.uses().any(|var| held.contains(&var)) {
            stmt.all().all(|inner| is_harmless(b, inner)).then_some(())?;
            held.extend(stmt.results());
        }
    }
    // Only a test against what is carried grows rare, and only elements along a line are cheap to load.
    let is_on_line = |stmt: &Stmt| {
        let slope = |flat: &Poly| b.linear(flat, search.index).map(|(slope, _)| slope.as_number());
        stmt.access().is_none_or(|access| matches!(slope(&access.flat), Some(None | Some(-1..=1))))
    };
    let is_cheap = |stmt: &Stmt| !matches!(stmt, Stmt::Let(_, Expr::Prim(prim, _)) if prim.is_libm());
    let pays: bool = triggers.iter().all(|(test, _)| held.contains(test))
        && question.all().all(|stmt| is_on_line(stmt) && is_cheap(stmt));
    pays.then_some(question)
}

/// Whether a statement, apart from those inside it, may run on values that the program never gives it.
fn is_harmless(b: &Builder, stmt: &Stmt) -> bool {
    let keeps_exceptions: bool = b.target.math.keeps_exceptions();
    match *stmt {
        Stmt::Let(var, Expr::Prim(Prim::Div | Prim::Rem, _)) if b.ty(var).is_int() => false,
        Stmt::Let(_, Expr::Prim(prim, ref args)) => !(keeps_exceptions && prim.raises(b.ty(args[0]))),
        Stmt::Let(var, Expr::Convert(from)) => {
            !(keeps_exceptions && Op::Convert(b.ty(var)).raises([Type::Scalar(b.ty(from))].into_iter()))
        }
        Stmt::Let(..) | Stmt::If(_) => true,
        _ => false,
    }
}
