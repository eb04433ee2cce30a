//! Gives a loop to the lanes of vectors.
//!
//! A vector loop runs each statement for a *window* of iterations before the next statement. That is legal if the
//! statements can be put in an order in which every dependence within a window runs forward:
//! `a[i] = b[i - 1]; b[i] = c[i]` needs its two statements exchanged, and `a[i] = a[i - 1]` has no such order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rustc_hash::FxHashMap;

use super::reduction::mark_reductions;
use super::reverse::descends;
use crate::ir::{Math, Prim, Scalar};
use crate::nest::depend::{ACCESS_LIMIT, Answer, Dependence, Touch, in_lanes, may_meet, pairs, touches};
use crate::nest::{Branch, Builder, Copier, Expr, Hindrance, Loop, Stmt, price};
use crate::schedule::loops::{INLINE_MATH, Var, Vector};

/// That one statement of a body must come before another, and what to report if it cannot.
type Edge = (usize, usize, Option<Hindrance>);

/// Adds an innermost loop with vectors, if that is legal and cheaper. Otherwise gives it back with the reason.
pub(crate) fn vectorize(b: &mut Builder, mut repeated: Loop) -> Result<Vec<Var>, Box<Loop>> {
    let (vector, tests): (Loop, Vec<Var>) = match plan(b, &mut repeated) {
        Ok(planned) => planned,
        Err(hindrance) => return Err(Box::new(repeated.hindered(hindrance))),
    };
    if price::of_loop(b, &vector).cycles >= price::of_loop(b, &repeated).cycles {
        return Err(Box::new(repeated.hindered(Hindrance::Price)));
    }
    let (cond, mut vector): (Var, Option<Loop>) = (b.all(&tests), Some(vector));
    Ok(b.branch(cond, Branch::Distance, |b, holds| {
        let version: Loop = vector.take_if(|_| holds).unwrap_or_else(|| Copier::default().whole(b, &repeated));
        b.add(version)
    }))
}

fn only_checks(repeated: &Loop) -> bool {
    repeated.all().all(|stmt| !matches!(stmt, Stmt::Other(_)) || stmt.is_check())
}

/// The vector loop, and the tests that it needs.
fn plan(b: &mut Builder, repeated: &mut Loop) -> Result<(Loop, Vec<Var>), Hindrance> {
    let reasons: Vec<Option<Hindrance>> = mark_reductions(b, repeated);
    let all: Vec<Touch> = touches(repeated);
    match () {
        () if repeated.test.is_some() => return Err(Hindrance::Uncounted),
        () if !only_checks(repeated) => return Err(Hindrance::Effects),
        () if b.target.vector_bytes == 0 || all.len() > ACCESS_LIMIT => return Err(Hindrance::Price),
        () => {}
    }
    let mut edges: Vec<Edge> = data_flow(b, repeated, &reasons)?;
    let moving = all.iter().filter(|touch| touch.writes && !b.is_invariant(&touch.access.flat));
    let lanes: usize = b.target.vector_bytes / moving.map(|touch| b.ty(touch.value).bytes()).fold(4, usize::max);
    let most: u8 =
        unroll(b, repeated, repeated.carried.len()).min(if reasons.iter().any(Option::is_some) { 2 } else { 8 });
    // The back end joins the stores to the fields of a record if no load is between them.
    let is_field = |stmt: &Stmt| matches!(stmt, Stmt::Store(at, _) if at.flat.slope(repeated.index).and_then(|it| it.as_number()) > Some(1));
    let is_late: Vec<bool> = repeated.body.stmts.iter().map(is_field).collect();
    let (fixed, mut first): (usize, Option<Hindrance>) = (edges.len(), None);
    for unroll in [most, 1].into_iter().take(1 + usize::from(most > 1)) {
        edges.truncate(fixed);
        let ordered = memory_order(b, repeated.index, &all, (lanes * usize::from(unroll)) as i64, &mut edges)
            .and_then(|tests| Ok((sorted(&is_late, &edges)?, tests)));
        match ordered {
            Ok((order, tests)) => {
                let mut vector: Loop = repeated.clone().by("vectorize");
                vector.body.stmts = order.into_iter().map(|at| repeated.body.stmts[at].clone()).collect();
                vector.marks.descends = descends(repeated);
                (vector.marks.vector, vector.marks.hindrance) = (Some(Vector { unroll }), None);
                return Ok((vector, tests));
            }
            Err(hindrance) => _ = first.get_or_insert(hindrance),
        }
    }
    Err(first.unwrap_or(Hindrance::Price))
}

/// How many vectors to take at once: enough to hide latency, and few enough to stay in registers.
fn unroll(b: &Builder, repeated: &Loop, accumulators: usize) -> u8 {
    let is_work = |stmt: &&Stmt| !matches!(stmt, Stmt::Let(_, Expr::Affine { .. } | Expr::Const(_)));
    let functions: Vec<Prim> = repeated
        .all()
        .filter_map(|stmt| {
            if let Stmt::Let(_, Expr::Prim(prim, _)) = stmt { Some(*prim).filter(|it| it.is_libm()) } else { None }
        })
        .collect();
    let is_strided = |stmt: &Stmt| {
        stmt.access().is_some_and(|access| {
            let slope = access.flat.slope(repeated.index).map(|slope| slope.as_number());
            let is_gathered: bool = access.flat.atoms().any(|atom| !b.in_scope(atom) && !b.is_index(atom));
            is_gathered || !matches!(slope, Some(None | Some(-1..=1)))
        })
    };
    let registers: usize = if b.target.vector_bytes >= 64 { 32 } else { 16 };
    let by_size: usize = match repeated.all().filter(is_work).count() {
        _ if repeated.all().any(is_strided) => 1,
        _ if !functions.is_empty()
            && (b.target.math == Math::Exact || !functions.iter().all(|it| INLINE_MATH.contains(it))) =>
        {
            1
        }
        // A function in line is a long chain, and the copies take its steps together.
        0..=100 if !functions.is_empty() => 4,
        // Without masks of its own, a vector skips a store only if no lane of any copy makes it.
        _ if b.target.vector_bytes < 64
            && touches(repeated).iter().any(|it| it.writes && it.guards.iter().any(|guard| !b.in_scope(guard.0))) =>
        {
            1
        }
        0..=24 => 4.min(registers / most_live(b, &repeated.body.stmts)),
        25..=64 => 2.min(registers / most_live(b, &repeated.body.stmts)),
        _ => 1,
    };
    let by_registers: usize = registers / 2 / accumulators.max(1);
    let by_trips: usize = repeated
        .trips()
        .as_number()
        .map_or(usize::MAX, |trips| trips.clamp(0, 1 << 20) as usize * 4 / b.target.vector_bytes);
    1 << by_size.min(by_registers).min(by_trips).max(1).ilog2()
}

/// About how many registers one vector of iterations needs, beside its accumulators. A load that is used once, before
/// any store, becomes an operand and needs none.
fn most_live(b: &Builder, stmts: &[Stmt]) -> usize {
    // By variable: its last use, and how many it has.
    let mut uses: FxHashMap<Var, (usize, usize)> = FxHashMap::default();
    for (at, var) in stmts.iter().enumerate().flat_map(|(at, stmt)| stmt.uses().map(move |var| (at, var))) {
        let (last, count) = uses.entry(var).or_default();
        (*last, *count) = (at, *count + 1);
    }
    let (mut ends, mut most): (Vec<usize>, usize) = (Vec::new(), 0);
    for (at, stmt) in stmts.iter().enumerate() {
        ends.retain(|&end| end > at);
        for (var, &(last, count)) in stmt.results().into_iter().filter_map(|var| Some((var, uses.get(&var)?))) {
            let is_operand: bool = count == 1 && stmt.access().is_some() && stmts[at..last].iter().all(Stmt::is_pure);
            ends.extend((!is_operand && !matches!(b.expr(var), Some(Expr::Affine { .. }))).then_some(last));
        }
        // An arm of a branch has a mask besides.
        let arms = stmt.blocks().into_iter().filter(|_| stmt.as_loop().is_none());
        most = most.max(ends.len() + arms.map(|arm| 1 + most_live(b, &arm.stmts)).max().unwrap_or(0));
    }
    most + 1
}

/// Each value comes before its uses, and each check before all that follows it. A carried value that is no reduction
/// must be a *delay*: the lanes get it by shifting the vector of its next value, which so comes before its uses too.
fn data_flow(b: &Builder, repeated: &Loop, reasons: &[Option<Hindrance>]) -> Result<Vec<Edge>, Hindrance> {
    let stmts: &[Stmt] = &repeated.body.stmts;
    let results = stmts.iter().enumerate().flat_map(|(at, stmt)| stmt.results().into_iter().map(move |var| (var, at)));
    let mut sources: FxHashMap<Var, (usize, Option<&Hindrance>)> = results.map(|(var, at)| (var, (at, None))).collect();
    for (at, reason) in reasons.iter().enumerate().filter_map(|(at, reason)| Some((at, reason.as_ref()?))) {
        let position = |var: &Var| repeated.carried.iter().position(|carried| carried.var == *var);
        let mut chain =
            std::iter::successors(Some(repeated.body.yields[at]), |var| Some(repeated.body.yields[position(var)?]));
        let origin: Option<Var> = chain.by_ref().take(reasons.len() + 1).find(|var| position(var).is_none());
        let origin: Var = origin.filter(|&var| b.ty(var) != Scalar::Bool).ok_or_else(|| reason.clone())?;
        sources.extend(sources.get(&origin).map(|&(source, _)| (repeated.carried[at].var, (source, Some(reason)))));
    }
    let (mut edges, mut check): (Vec<Edge>, Option<usize>) = (Vec::new(), None);
    for (at, stmt) in stmts.iter().enumerate() {
        edges.extend(stmt.uses().filter_map(|var| sources.get(&var)).map(|&(source, why)| (source, at, why.cloned())));
        edges.extend(check.map(|check| (check, at, None)));
        check = stmt.all().any(Stmt::is_check).then_some(at).or(check);
    }
    Ok(edges)
}

/// Adds the order that dependences within a window impose, and gives the tests that rule out the others.
fn memory_order(
    b: &mut Builder,
    index: Var,
    all: &[Touch],
    window: i64,
    edges: &mut Vec<Edge>,
) -> Result<Vec<Var>, Hindrance> {
    let [mut backward, mut open]: [Vec<(&Touch, &Touch)>; 2] = Default::default();
    for (x, y) in pairs(b, all) {
        if x.top != y.top && may_meet(b, x, y, &[(0, window - 1)]) {
            edges.push((x.top, y.top, None));
        }
        if may_meet(b, y, x, &[(1, window - 1)]) {
            let slope: Option<i128> = x.access.flat.slope(index).and_then(|slope| slope.as_number());
            let is_certain: bool =
                x.access.array == y.access.array && x.access.flat.excess(&y.access.flat).and(slope).is_some();
            if is_certain { &mut backward } else { &mut open }.push((x, y));
        }
    }
    let edge = |b: &Builder, (x, y): &(&Touch, &Touch)| {
        (y.top, x.top, Some(Hindrance::Dependence(Dependence::between(b, y, x))))
    };
    edges.extend(backward.iter().map(|pair| edge(b, pair)));
    match in_lanes(b, index, &open, window) {
        Answer::No(dependence) => Err(Hindrance::Dependence(dependence)),
        answer => {
            edges.extend(open.iter().filter(|(x, y)| x.top != y.top).map(|(x, y)| (x.top, y.top, None)));
            Ok(if let Answer::When(tests) = answer { tests } else { Vec::new() })
        }
    }
}

/// The order of statements that is closest to the original, but for those that are to come late, or a reason on a cycle.
fn sorted(is_late: &[bool], edges: &[Edge]) -> Result<Vec<usize>, Hindrance> {
    let (count, rank) = (is_late.len(), |at: usize| Reverse((is_late[at], at)));
    let (mut waits, mut after): (Vec<usize>, Vec<Vec<usize>>) = (vec![0; count], vec![Vec::new(); count]);
    for &(from, to, _) in edges {
        waits[to] += 1;
        after[from].push(to);
    }
    let mut ready: BinaryHeap<Reverse<(bool, usize)>> = (0..count).filter(|&at| waits[at] == 0).map(rank).collect();
    let mut order: Vec<usize> = Vec::new();
    while let Some(Reverse((_, at))) = ready.pop() {
        order.push(at);
        for &next in &after[at] {
            waits[next] -= 1;
            ready.extend((waits[next] == 0).then_some(rank(next)));
        }
    }
    let stuck = |(from, to, why): &Edge| why.clone().filter(|_| waits[*from] > 0 && waits[*to] > 0 && from >= to);
    if order.len() == count { Ok(order) } else { Err(edges.iter().find_map(stuck).unwrap_or(Hindrance::Price)) }
}
