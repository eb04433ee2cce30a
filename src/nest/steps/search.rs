//! Loops that leave early. A vector loop first asks whether any iteration of a stretch would leave. If none would, the
//! stretch runs as a counted loop. The stretch in which one does runs as it was written.
//!
//! ```text
//! for i in 0..n: if a[i] < 0 break; S        while no a[i] < 0 for i in from..to: for i in from..to: S
//!                                            for i in from..n: if a[i] < 0 break; S
//! ```
//!
//! The question reads elements past the exit, which the caller need not have. So a stretch ends where the page of its
//! first element does. It is legal if no store of the loop can reach what the question reads.

use super::vectorize;
use crate::ir::{Const, Math, Prim, Scalar};
use crate::nest::copy::Step;
use crate::nest::depend::{Touch, may_meet, touches};
use crate::nest::normal::{going_on, substitute};
use crate::nest::{Block, Branch, Builder, Copier, ENDLESS, Expr, Hindrance, Loop, Marks, Poly, Stmt};
use crate::schedule::loops::{Carried, Var};

const PAGE_BYTES: i128 = 4096;
/// A stretch is as long as all before it together, within these bounds.
const STRETCH: [i128; 2] = [64, 1024];

pub(crate) fn search_ahead(b: &mut Builder, repeated: &Loop, then: Step) -> Option<Vec<Var>> {
    let known: Vec<(Var, bool)> = going_on(b, repeated);
    let flag = |(at, carried): (usize, &Carried)| Some((at, known.iter().find(|(var, _)| *var == carried.var)?.1));
    let flags: Vec<(usize, bool)> = repeated.carried.iter().enumerate().filter_map(flag).collect();
    let question: Loop = question(b, repeated, &flags)?;
    let lines: Vec<(Poly, i128, i128)> = lines(b, repeated, &question)?;
    let draft = b.draft(|b| {
        let starts: Vec<Var> = flags.iter().map(|&(at, holds)| is(b, repeated.carried[at].init, holds)).collect();
        let inits: Vec<Var> = [vec![b.number(&repeated.lo), b.all(&starts)], repeated.inits()].concat();
        let (index, vars): (Var, Vec<Var>) =
            b.enter_loop(&Poly::default(), &Poly::number(ENDLESS), inits.iter().copied());
        b.expect_like(vars[0], inits[0]);
        let from: Poly = Poly::atom(vars[0]);
        let tests: [Var; 2] = [vars[1], b.is_less(&from, &repeated.hi)];
        let goes_on: Var = b.all(&tests);
        let (test, to): (Block, Poly) = (b.split_off(vec![goes_on]), stretch(b, repeated, &lines, &from));
        let asking: Loop = Copier::default().repeat(b, &question, [&from, &to], &question.inits(), &mut Builder::add);
        let leaves: Var = vectorize(b, asking.by("search")).ok()?[0];
        b.expect(leaves, Const::bool(false));
        let stays: Var = b.not(leaves);
        let nexts: Vec<Var> = b.branch(stays, Branch::Guard, |b, stays| {
            if !stays {
                return [&[vars[0], b.truth(false)], &vars[2..]].concat();
            }
            let mut copier: Copier = Copier::default();
            known.iter().for_each(|&(var, holds)| copier.equate(var, b.truth(holds)));
            let results: Vec<Var> =
                copier.range(b, repeated, [from.clone(), to.clone()], &vars[2..], &mut |b, whole| {
                    substitute(b, whole, &mut |b, whole| {
                        if whole.carried.is_empty() && whole.body.stmts.is_empty() {
                            Vec::new()
                        } else {
                            then(b, whole)
                        }
                    })
                });
            [vec![b.number(&to), b.truth(true)], results].concat()
        });
        let marks: Marks = Marks { hindrance: Some(Hindrance::Remainder), ..repeated.marks.clone() };
        let stretches: Loop = b.close_loop(index, [&vars, &inits, &nexts], Some(test), marks);
        let done: Vec<Var> = b.add(stretches);
        // The loop as written takes one stretch at most, and is priced so.
        let end: Var = b.number(&repeated.hi);
        b.expect_like(done[0], end);
        let rest: [Poly; 2] = [b.poly(done[0]), repeated.hi.clone()];
        Some(
            Copier::default()
                .range(b, repeated, rest, &done[2..], &mut |b, rest| b.add(rest.hindered(Hindrance::Remainder))),
        )
    })?;
    Some(b.adopt(draft))
}

fn is(b: &mut Builder, flag: Var, holds: bool) -> Var {
    if holds { flag } else { b.not(flag) }
}

/// A counted loop that only finds whether any iteration would be the last, or come after it.
fn question(b: &mut Builder, repeated: &Loop, flags: &[(usize, bool)]) -> Option<Loop> {
    let test: &Block = repeated.test.as_ref().filter(|_| !repeated.has_others() && b.target.vector_bytes > 0)?;
    let (init, var): (Var, Var) = (b.truth(false), b.fresh(Scalar::Bool));
    let set = |&(at, holds): &(usize, bool)| Stmt::Let(repeated.carried[at].var, Expr::Const(Const::bool(holds)));
    let mut stmts: Vec<Stmt> =
        flags.iter().map(set).chain(test.stmts.iter().chain(&repeated.body.stmts).cloned()).collect();
    let mut any: Var = var;
    for (stays, holds) in
        flags.iter().map(|&(at, holds)| (repeated.body.yields[at], holds)).chain([(test.yields[0], true)])
    {
        let [leaves, next]: [Var; 2] = [b.fresh(Scalar::Bool), b.fresh(Scalar::Bool)];
        stmts.push(Stmt::Let(
            leaves,
            if holds { Expr::Prim(Prim::Not, [stays][..].into()) } else { Expr::Convert(stays) },
        ));
        stmts.push(Stmt::Let(next, Expr::Prim(Prim::Or, [any, leaves][..].into())));
        any = next;
    }
    let carried: Vec<Carried> = vec![Carried { var, init, result: b.fresh(Scalar::Bool), reduction: None }];
    let mut question: Loop = Loop { carried, test: None, body: Block { stmts, yields: vec![any] }, ..repeated.clone() };
    let keep_values = |block: &mut Block| block.stmts.retain(|stmt| !matches!(stmt, Stmt::Store(..)));
    keep_values(&mut question.body);
    question.for_each_mut(&mut |stmt| stmt.blocks_mut().into_iter().for_each(keep_values));
    let question: Loop = question.pruned();
    let is_harmless = |stmt: &Stmt| match stmt {
        Stmt::Let(var, Expr::Prim(Prim::Div | Prim::Rem, args)) if b.ty(*var).is_int() => b.constant(args[1]).is_some(),
        Stmt::Let(_, expr) => b.target.math > Math::Exact || expr.operands().iter().all(|&it| !b.ty(it).is_float()),
        _ => true,
    };
    let used = question.uses();
    let is_flag = |at: usize| flags.iter().any(|flag| flag.0 == at);
    let is_stateless: bool = repeated.carried.iter().enumerate().all(|(at, it)| is_flag(at) || !used.contains(&it.var));
    (is_stateless && question.all().all(is_harmless)).then_some(question)
}

/// For each load of the question: its address, how many bytes that moves in an iteration, and its size.
fn lines(b: &Builder, repeated: &Loop, question: &Loop) -> Option<Vec<(Poly, i128, i128)>> {
    let (all, asked): (Vec<Touch>, Vec<Touch>) = (touches(repeated), touches(question));
    let test: &Block = repeated.test.as_ref()?;
    // An iteration that is reached makes the loads of its test. It makes those of its body if the test is only flags.
    let is_made = |load: &Touch| {
        let is_flag = |&(var, holds): &(Var, bool)| {
            b.consequences(var, holds).len() > 1 || repeated.carried.iter().any(|it| it.var == var)
        };
        let is_flags: bool =
            b.consequences(test.yields[0], true).iter().all(is_flag) && test.all().all(|it| it.access().is_none());
        load.is_direct() && (is_flags || test.stmts.iter().any(|stmt| stmt.results()[..] == [load.value]))
    };
    let line = |load: &Touch| {
        let at: usize = all.iter().position(|it| it.value == load.value && !it.writes).filter(|_| is_made(load))?;
        let reaches = |(other, store): (usize, &Touch)| {
            store.writes && may_meet(b, store, load, &[(i64::from(other > at), i64::MAX)])
        };
        let address: Poly = (!all.iter().enumerate().any(reaches)).then(|| b.address(load.access))?;
        let slope: i128 = b.linear(&address, repeated.index)?.0.as_number().filter(|slope| slope.abs() <= 64)?;
        Some((address, slope, b.ty(load.value).bytes() as i128))
    };
    asked.iter().map(line).collect::<Option<Vec<_>>>().filter(|lines| lines.iter().any(|line| line.1 != 0))
}

/// The end of the stretch that starts at `from`.
fn stretch(b: &mut Builder, repeated: &Loop, lines: &[(Poly, i128, i128)], from: &Poly) -> Poly {
    let grown: Poly = b.combine(Prim::Max, &from.minus(&repeated.lo), &Poly::number(STRETCH[0]));
    let mut length: Poly = b.combine(Prim::Min, &grown, &Poly::number(STRETCH[1]));
    for (address, slope, size) in lines.iter().filter(|line| line.1 != 0) {
        let offset: Poly = b.combine(Prim::And, &address.at(repeated.index, from), &Poly::number(PAGE_BYTES - 1));
        let room: Poly = if *slope > 0 { offset.scaled(-1).offset(PAGE_BYTES - size) } else { offset };
        let room: Poly = b.combine(Prim::Max, &room, &Poly::default());
        let more: Poly = b.combine(Prim::Div, &room, &Poly::number(slope.abs()));
        length = b.combine(Prim::Min, &length, &more.offset(1));
    }
    b.combine(Prim::Min, &from.plus(&length), &repeated.hi)
}
