//! Unrolling, and unroll-and-jam.

use super::expand::only_reduces;
use super::label::{Outcome, ensure, ensure_plain};
use super::reduction::operator;
use super::separate::{cut, separate};
use crate::ir::Prim;
use crate::nest::depend::{Touch, broken, may_overtake, touches};
use crate::nest::{Block, Builder, Copier, Hindrance, Loop, Marks, Poly, Stmt};
use crate::schedule::loops::Var;

/// Writes a loop over the whole groups of `count` iterations, each by `group` from its first index and what is carried,
/// and then a loop over the rest. Only that one keeps the label.
fn in_groups(
    b: &mut Builder,
    repeated: &Loop,
    (step, count): (&'static str, i128),
    mut group: impl FnMut(&mut Builder, &Poly, &[Var]) -> Outcome,
) -> Outcome {
    let trips: Poly = b.max(&repeated.trips(), &Poly::default());
    let groups: Poly = b.quotient_of(&trips, count);
    let (marks, mut outcome) = (Marks { label: None, is_final: true, ..repeated.marks.clone() }, Ok(()));
    let main: Loop = b.counted([&Poly::default(), &groups], &repeated.inits(), marks, |b, number, carried| {
        let depth: usize = b.depth();
        group(b, &repeated.lo.plus(&Poly::atom(number).scaled(count)), carried).unwrap_or_else(|why| {
            b.unwind(depth);
            outcome = Err(why);
            carried.to_vec()
        })
    });
    outcome?;
    let carried: Vec<Var> = b.add(main.by(step));
    let rest: [Poly; 2] = [repeated.lo.plus(&groups.scaled(count)), repeated.hi.clone()];
    Ok(Copier::default().range(b, repeated, rest, &carried, &mut |b, mut rest| {
        rest.marks.is_final = true;
        b.add(if rest.is_innermost() { rest.hindered(Hindrance::Remainder) } else { rest })
    }))
}

/// Writes `count` iterations at a time, in their order. It is always legal.
///
/// ```text
/// for i in 0..n: S(i)        for g in 0..n/2: S(2*g); S(2*g + 1);  for i in n/2*2..n: S(i)
/// ```
pub(crate) fn unroll_by(b: &mut Builder, repeated: &Loop, count: i128) -> Outcome {
    ensure(repeated.test.is_none() && repeated.marks.vector.is_none(), "the loop is not counted, or has vectors")?;
    in_groups(b, repeated, ("unroll", count), |b, first, carried| {
        Ok((0..count).fold(carried.to_vec(), |carried, at| {
            Copier::default().iteration(b, repeated, &first.offset(at), &carried, &mut Builder::add)
        }))
    })
}

/// Unroll-and-jam: `count` iterations go through the loops inside together. Where the ranges of those differ from one
/// iteration to the next, they go together through what they have in common.
///
/// ```text
/// for i in 0..n: for j: y[j] += a[i][j]        for g in 0..n/2: for j: y[j] += a[2*g][j]; y[j] += a[2*g + 1][j]
/// ```
///
/// Legal if no dependence runs to a later `i` of the group and an earlier `j`.
pub(crate) fn jam(b: &mut Builder, outer: &Loop, count: i128) -> Outcome {
    if outer.is_innermost() || count == 1 {
        return unroll_by(b, outer, count);
    }
    ensure_plain(outer)?;
    in_groups(b, outer, ("jam", count), |b, first, carried| {
        let mut rows: Loop =
            Copier::default().repeat(b, outer, [first, &first.offset(count)], carried, &mut Builder::add);
        (rows.marks.label, rows.marks.is_final) = (None, true);
        if is_box(b, &rows) {
            return together(b, &rows, count);
        }
        let mut has_jammed: bool = false;
        let results: Vec<Var> = cut(b, rows, &mut |b, rows| {
            separate(b, rows, &mut |b, mut part| {
                if !part.is_innermost() && is_box(b, &part) {
                    has_jammed = true;
                    return together(b, &part, count);
                }
                part.for_each_loop(&mut |it| {
                    it.marks.is_final = true;
                    // What is left of a triangle has fewer iterations than there are rows.
                    let is_short: bool =
                        it.is_innermost() && it.trips().as_number().is_some_and(|trips| trips <= count);
                    it.marks.hindrance = is_short.then_some(Hindrance::Remainder);
                });
                Ok(b.add(part))
            })
        })?;
        ensure(has_jammed, "the iterations have no inner loop in common").map(|()| results)
    })
}

/// Whether the ranges of the loops inside a loop are the same in all its iterations.
fn is_box(b: &Builder, outer: &Loop) -> bool {
    outer
        .inner_loops()
        .all(|it| it.test.is_none() && !b.moves_with(&it.lo, outer.index) && !b.moves_with(&it.hi, outer.index))
}

/// Whether the rows go through a statement together. They take each run of the others one after another.
fn is_shared(b: &Builder, stmt: &Stmt, index: Var) -> bool {
    match stmt {
        Stmt::If(branch) => {
            !b.moves_with(&Poly::atom(branch.cond), index) && stmt.all().any(|it| it.as_loop().is_some())
        }
        _ => stmt.as_loop().is_some(),
    }
}

/// Adds, for each access in order, the number of the run that it is in.
fn number_runs(b: &Builder, block: &Block, index: Var, runs: &mut Vec<usize>, next: &mut usize) {
    for stmt in &block.stmts {
        if !is_shared(b, stmt, index) {
            runs.extend(stmt.all().filter_map(Stmt::access).map(|_| *next));
            continue;
        }
        for inner in stmt.blocks() {
            *next += 1;
            number_runs(b, inner, index, runs, next);
        }
        *next += 1;
    }
}

/// Writes all the iterations of a loop of `count` together.
fn together(b: &mut Builder, rows: &Loop, count: i128) -> Outcome {
    ensure(only_reduces(b, rows), "the loop carries a value from one iteration to the next")?;
    let (all, mut runs): (Vec<Touch>, Vec<usize>) = (touches(rows), Vec::new());
    number_runs(b, &rows.body, rows.index, &mut runs, &mut 0);
    let run = |touch: &Touch| all.iter().position(|it| std::ptr::eq(it, touch)).map(|at| runs[at]);
    broken(b, &all, |x, y, _| may_overtake(b, x, y, count as i64, run(y) < run(x))).map_or(Ok(()), Err)?;

    let prims: Vec<Prim> = (0..rows.carried.len()).filter_map(|at| operator(b, rows, at)).collect();
    let mut copiers: Vec<Copier> = vec![Copier::default(); count as usize];
    for (copier, row) in copiers.iter_mut().zip(0..) {
        copier.bind(rows.index, b.number(&rows.lo.offset(row)));
        // Each row but the first accumulates from nothing, or from the same start where that counts only once.
        for (carried, prim) in rows.carried.iter().zip(&prims) {
            let counts: bool = row > 0 && matches!(prim, Prim::Add | Prim::Mul | Prim::Xor);
            let neutral = prim.identity(b.ty(carried.var)).filter(|_| counts).map(|it| b.value(it));
            copier.bind(carried.var, neutral.unwrap_or(carried.init));
        }
    }
    let sums: Vec<Var> = interleave(b, &rows.body, rows.index, &mut copiers);
    let total = |(at, &prim): (usize, &Prim)| {
        sums.iter().copied().skip(at).step_by(prims.len()).reduce(|sum, more| b.prim(prim, &[sum, more]))
    };
    Ok(prims.iter().enumerate().filter_map(total).collect())
}

/// Copies a block for each row, and gives what it yields for each in turn.
fn interleave(b: &mut Builder, block: &Block, index: Var, rows: &mut [Copier]) -> Vec<Var> {
    let bind = |rows: &mut [Copier], vars: &[Var], values: &[Var]| {
        let each = rows.iter_mut().zip(values.chunks(vars.len().max(1)));
        each.for_each(|(row, values)| row.bind_all(vars.iter().copied(), values));
    };
    let mut rest: &[Stmt] = &block.stmts;
    while !rest.is_empty() {
        let length: usize = rest.iter().take_while(|stmt| !is_shared(b, stmt, index)).count();
        rows.iter_mut().for_each(|row| rest[..length].iter().for_each(|stmt| row.stmt(b, stmt)));
        let Some((shared, after)) = rest[length..].split_first() else { break };
        let results: Vec<Var> = match shared {
            Stmt::If(branch) => b.branch(rows[0].value(branch.cond), branch.kind, |b, holds| {
                interleave(b, &branch.arms[usize::from(!holds)], index, rows)
            }),
            Stmt::Loop(inner) => {
                let [lo, hi]: [Poly; 2] = [&inner.lo, &inner.hi].map(|bound| rows[0].poly(b, bound));
                let inits: Vec<Var> = rows.iter().flat_map(|row| row.values(&inner.inits())).collect();
                let joint: Loop = b.counted([&lo, &hi], &inits, inner.marks.clone(), |b, column, carried| {
                    rows.iter_mut().for_each(|row| row.bind(inner.index, column));
                    bind(rows, &inner.carried.iter().map(|it| it.var).collect::<Vec<Var>>(), carried);
                    interleave(b, &inner.body, index, rows)
                });
                b.add(joint)
            }
            _ => unreachable!("only loops and branches are shared"),
        };
        bind(rows, &shared.results(), &results);
        rest = after;
    }
    rows.iter().flat_map(|row| row.values(&block.yields)).collect()
}
