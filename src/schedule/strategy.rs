//! The versions of each nest.
//!
//! | version | runs where | has |
//! | --- | --- | --- |
//! | 1 | no written array overlaps another, and rows do not overlap | any [schedule](super::search), threads |
//! | 2 | otherwise, for each innermost loop whose accesses are far enough apart, or not apart at all | vectors |
//! | 3 | otherwise | scalars |
//!
//! If no test before a nest can tell whether its arrays overlap, the loops inside it are nests of their own.

use rustc_hash::FxHashSet;

use super::innermost::{ALL, Choices, innermost};
use super::loops::Var;
use super::search::{Rules, Search};
use super::trace::Nest;
use crate::ir::Scalar;
use crate::nest::depend::{Answer, apart, split_axes};
use crate::nest::normal::{is_manageable, outermost, rewritten};
use crate::nest::{Block, Branch, Builder, Copier, Draft, Loop, Marks, Poly, Stmt, price, steps};

/// The most loops of a sequence.
const SEQUENCE_LIMIT: usize = 5;

/// A copy of a closed block in normal form, with each nest scheduled and noted in `nests`.
pub(super) fn scheduled(b: &mut Builder, block: &Block, rules: &Rules, nests: &mut Vec<Nest>) -> Block {
    block.all().filter_map(Stmt::as_loop).for_each(|it| b.guess_apart(&it.trips()));
    // A scratch array that several statements read may hand something from one nest to another.
    let mut read: FxHashSet<Var> = FxHashSet::default();
    let loads = block.all().filter(|it| matches!(it, Stmt::Load(..))).filter_map(Stmt::access);
    let passed = block.all().filter(|it| matches!(it, Stmt::Other(_))).flat_map(Stmt::operands);
    loads.map(|it| it.array).filter(|&it| !read.insert(it)).chain(passed).for_each(|it| b.set_scratch(it, false));
    let mut block: Block = block.clone();
    group(b, &mut block);
    rewritten(b, &block, |b, repeated| match repeated.marks.is_sequence {
        true => sequence(b, &repeated, rules, nests),
        false => single(b, repeated, rules, nests),
    })
}

fn single(b: &mut Builder, repeated: Loop, rules: &Rules, nests: &mut Vec<Nest>) -> Vec<Var> {
    let (mut nest, mut search): (Nest, Search) = (Nest::as_written(b, &repeated), Search::new(rules));
    let draft: Draft = b.draft(|b| Some(versions(b, repeated, &mut search))).expect("every nest has a schedule");
    nest.scheduled_as(b, &draft.block, &search);
    nests.push(nest);
    b.adopt(draft)
}

/// Schedules nests one by one, or together where a rule makes that cheaper.
fn sequence(b: &mut Builder, once: &Loop, rules: &Rules, nests: &mut Vec<Nest>) -> Vec<Var> {
    let first: usize = nests.len();
    let mut each = |b: &mut Builder, it: Loop| single(b, it, rules, nests);
    let apiece: Option<Draft> = b.draft(|b| Some(Copier::default().iteration(b, once, &once.lo, &[], &mut each)));
    let apiece: Draft = apiece.expect("every nest has a schedule");
    let (limit, mut search): (f64, Search) = (price::of_block(b, &apiece.block).cycles, Search::new(rules));
    let together: Option<Draft> = b.draft(|b| {
        let (tests, mut is_better): (Vec<Var>, bool) = (separation(b, once)?, false);
        let results: Vec<Var> = when_apart(b, once, &tests, &mut Search::new(rules), |b, copy, _| {
            search.sequence(b, &copy, limit).inspect(|_| is_better = true).unwrap_or_default()
        });
        is_better.then_some(results)
    });
    Nest::joined(&mut nests[first..], b, together.as_ref().map(|it| &it.block), &search);
    b.adopt(together.unwrap_or(apiece))
}

/// Puts the neighbouring nests that go through one array into loops of one iteration.
fn group(b: &mut Builder, block: &mut Block) {
    let shared = |stmt: &Stmt| {
        let nest: &Loop = stmt.as_loop().filter(|it| !it.is_innermost())?;
        let is_table = |atoms: usize| atoms > 1;
        let tables = nest
            .all()
            .filter_map(Stmt::access)
            .filter(|it| is_table(it.flat.atoms().filter(|&atom| b.is_index(atom)).count()));
        Some(tables.map(|it| it.array).collect::<FxHashSet<Var>>())
    };
    let may_join = |stmt: &Stmt| match stmt {
        Stmt::Loop(it) => it.carried.is_empty() && it.test.is_none() && !it.has_others(),
        _ => matches!(stmt, Stmt::Let(..)),
    };
    let (mut spans, mut at): (Vec<(usize, usize)>, usize) = (Vec::new(), 0);
    while at < block.stmts.len() {
        let run = block.stmts[at..].iter().take_while(|it| may_join(it)).enumerate();
        let loops: Vec<(usize, &Stmt)> = run.filter(|(_, it)| it.as_loop().is_some()).take(SEQUENCE_LIMIT).collect();
        let mut nests = loops.into_iter().filter_map(|(offset, it)| Some((offset, shared(it)?)));
        let length: usize = match (nests.next(), nests.next()) {
            (Some((0, ours)), Some((last, theirs))) if !ours.is_disjoint(&theirs) => last + 1,
            _ => 1,
        };
        spans.extend((length > 1).then_some((at, length)));
        at += length;
    }
    for stmt in block.stmts.iter_mut().filter(|it| matches!(it, Stmt::If(_))) {
        stmt.blocks_mut().into_iter().for_each(|arm| group(b, arm));
    }
    for (at, length) in spans.into_iter().rev() {
        let (values, stmts): (Vec<Stmt>, Vec<Stmt>) =
            block.stmts.drain(at..at + length).partition(|it| it.as_loop().is_none());
        let (index, marks) = (b.fresh(Scalar::I64), Marks { is_sequence: true, ..Marks::default() });
        let (lo, hi, body) = (Poly::default(), Poly::number(1), Block { stmts, yields: Vec::new() });
        let once: Loop = Loop { index, lo, hi, carried: Vec::new(), test: None, body, marks };
        block.stmts.splice(at..at, values.into_iter().chain([Stmt::Loop(Box::new(once))]));
    }
}

/// Adds a copy of a loop, with `step` taken on the loops right inside it.
fn inside(b: &mut Builder, repeated: &Loop, mut step: impl FnMut(&mut Builder, Loop) -> Vec<Var>) -> Vec<Var> {
    let copy: Loop = Copier::default().whole_with(b, repeated, &mut step);
    b.add(copy)
}

/// The tests under which the arrays of a nest are apart, if any can tell.
fn separation(b: &mut Builder, repeated: &Loop) -> Option<Vec<Var>> {
    match is_manageable(repeated).then(|| apart(b, repeated))? {
        Answer::Yes => Some(Vec::new()),
        Answer::When(tests) => Some(tests),
        Answer::No(_) => None,
    }
}

fn versions(b: &mut Builder, repeated: Loop, search: &mut Search) -> Vec<Var> {
    if let Some(results) = steps::unroll_period(b, &repeated, &mut |b, part| versions(b, part, search)) {
        return results;
    }
    match separation(b, &repeated) {
        Some(tests) => when_apart(b, &repeated, &tests, search, |b, copy, search| search.nest(b, copy, ALL)),
        None if repeated.is_innermost() && is_manageable(&repeated) => innermost(b, repeated, ALL),
        None => match steps::coalesce(b, &repeated) {
            Some(flat) => versions(b, flat, search),
            None => inside(b, &repeated, |b, inner| versions(b, inner, search)),
        },
    }
}

/// Writes the first version by `schedule`, and the others.
fn when_apart(
    b: &mut Builder,
    repeated: &Loop,
    tests: &[Var],
    search: &mut Search,
    schedule: impl FnOnce(&mut Builder, Loop, &mut Search) -> Vec<Var>,
) -> Vec<Var> {
    let separate = |b: &mut Builder| {
        b.set_apart();
        let mut copy: Loop = Copier::default().whole(b, repeated);
        b.assume_by(|b, all| {
            all.extend(tests);
            split_axes(b, &mut copy, all);
            Some(())
        });
        schedule(b, copy, search)
    };
    b.version(Branch::Apart, separate, |b| {
        let mut copy: Loop = Copier::default().whole(b, repeated);
        copy.marks.is_sequence = false;
        overlapping(b, copy, true)
    })
}

/// Schedules a loop of a nest whose arrays may overlap. A loop that accumulates in memory tests its own.
fn overlapping(b: &mut Builder, repeated: Loop, is_whole: bool) -> Vec<Var> {
    let repeated: Loop = steps::coalesce(b, &repeated).unwrap_or(repeated);
    let accumulates = |stmt: &Stmt| matches!(stmt, Stmt::Store(access, _) if b.is_invariant(&access.flat));
    match outermost(&repeated.body).is_empty() {
        true if !is_whole && repeated.body.stmts.iter().any(accumulates) => {
            versions(b, repeated, &mut Search::new(&Rules::default()))
        }
        true => innermost(b, repeated, Choices { switches: 1, parts: false, ..ALL }),
        false => inside(b, &repeated, |b, inner| overlapping(b, inner, false)),
    }
}
