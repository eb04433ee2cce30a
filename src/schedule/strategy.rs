//! Chooses the steps for each nest, and its versions.
//!
//! | version | runs where | has |
//! | --- | --- | --- |
//! | 1 | no written array overlaps another, and rows do not overlap | any order of loops, tiles, threads |
//! | 2 | otherwise, for each innermost loop whose accesses are far enough apart, or not apart at all | vectors |
//! | 3 | otherwise | scalars |
//!
//! If no test before a nest can tell whether its arrays overlap, the loops inside it are nests of their own.

use super::innermost::{self, cheapest, in_registers};
use super::loops::Var;
use super::trace::Nest;
use crate::nest::depend::{Answer, Touch, apart, split_axes, touches};
use crate::nest::normal::{is_manageable, outermost, rewritten};
use crate::nest::steps::{self, Parts};
use crate::nest::{Block, Branch, Builder, Copier, Draft, Loop, Stmt, price};

/// How many invariant tests may be moved out around one loop, and the most statements that this may make.
const SWITCH_LIMIT: u32 = 3;
const SWITCHED_SIZE: usize = 600;
/// Other orders are tried for nests of up to so many loops inside one another, and so many statements.
const ORDER_HEIGHT: usize = 3;
const ORDER_SIZE: usize = 200;
/// The most iterations of an inner loop that is written out, and the most statements that this may make.
const UNROLLED_TRIPS: i128 = 16;
const UNROLLED_SIZE: usize = 240;
/// How many iterations share an inner loop, and the most statements of each.
const JAMMED_ROWS: i128 = 4;
const JAMMED_SIZE: usize = 24;
/// The fewest typical iterations of each loop of a contraction.
const CONTRACTION_TRIPS: f64 = 6.0;

/// What may still be tried on a loop.
#[derive(Clone, Copy)]
struct Choices {
    switches: u32,
    edges: bool,
    crossings: u32,
    parts: bool,
    /// Whether it may move inward. One that has just moved outward may not.
    sinks: bool,
    /// The index of the loop around it, if that is independent.
    row: Option<Var>,
}

const ALL: Choices = Choices { switches: SWITCH_LIMIT, edges: true, crossings: 2, parts: true, sinks: true, row: None };

/// The part that a loop has in a contraction, `c[row][column] += f(a[row][step], b[step][column])`.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Step,
    Other,
}

/// A copy of a closed block in normal form, with each nest scheduled and noted in `nests`.
pub(super) fn scheduled(b: &mut Builder, block: &Block, nests: &mut Vec<Nest>) -> Block {
    rewritten(b, block, |b, repeated| {
        let mut nest: Nest = Nest::as_written(b, &repeated);
        let draft: Draft = b.draft(|b| Some(versions(b, repeated))).expect("every nest has a schedule");
        nest.scheduled_as(b, &draft.block);
        nests.push(nest);
        b.adopt(draft)
    })
}

/// Adds a copy of a loop, with `step` taken on the loops right inside it.
fn inside(b: &mut Builder, repeated: &Loop, mut step: impl FnMut(&mut Builder, Loop) -> Vec<Var>) -> Vec<Var> {
    let copy: Loop = Copier::default().whole_with(b, repeated, &mut step);
    b.add(copy)
}

fn versions(b: &mut Builder, repeated: Loop) -> Vec<Var> {
    let tests: Vec<Var> = match is_manageable(&repeated).then(|| apart(b, &repeated)) {
        Some(Answer::Yes) => Vec::new(),
        Some(Answer::When(tests)) => tests,
        Some(Answer::No(_)) if repeated.is_innermost() => return innermost(b, repeated, ALL),
        None | Some(Answer::No(_)) => return inside(b, &repeated, versions),
    };
    let separate = |b: &mut Builder| {
        b.set_apart();
        let mut copy: Loop = Copier::default().whole(b, &repeated);
        b.assume_by(|b, all| {
            all.extend(&tests);
            split_axes(b, &mut copy, all);
            Some(())
        });
        schedule(b, copy, ALL)
    };
    b.version(Branch::Apart, separate, |b| {
        let copy: Loop = Copier::default().whole(b, &repeated);
        overlapping(b, copy, true)
    })
}

/// Schedules a loop of a nest whose arrays may overlap. A loop that accumulates in memory tests its own.
fn overlapping(b: &mut Builder, repeated: Loop, is_whole: bool) -> Vec<Var> {
    let accumulates = |stmt: &Stmt| matches!(stmt, Stmt::Store(access, _) if b.is_invariant(&access.flat));
    match repeated.is_innermost() {
        true if !is_whole && repeated.body.stmts.iter().any(accumulates) => versions(b, repeated),
        true => innermost(b, repeated, Choices { switches: 1, parts: false, ..ALL }),
        false => inside(b, &repeated, |b, inner| overlapping(b, inner, false)),
    }
}

fn size(repeated: &Loop) -> usize {
    repeated.all().count()
}

fn height(repeated: &Loop) -> usize {
    1 + outermost(&repeated.body).into_iter().map(height).max().unwrap_or(0)
}

fn unswitched(
    b: &mut Builder,
    repeated: &Loop,
    choices: Choices,
    then: fn(&mut Builder, Loop, Choices) -> Vec<Var>,
) -> Option<Vec<Var>> {
    let switches: u32 =
        choices.switches.checked_sub(1).filter(|left| size(repeated) << (SWITCH_LIMIT - left) <= SWITCHED_SIZE)?;
    steps::unswitch(b, repeated, &mut |b, copy| then(b, copy, Choices { switches, ..choices }))
}

fn innermost(b: &mut Builder, repeated: Loop, Choices { switches, edges, crossings, parts, .. }: Choices) -> Vec<Var> {
    innermost::innermost(b, repeated, innermost::Choices { switches, edges, crossings, parts })
}

/// Schedules a loop whose arrays are apart.
fn schedule(b: &mut Builder, mut repeated: Loop, choices: Choices) -> Vec<Var> {
    if repeated.is_innermost() {
        return innermost(b, repeated, choices);
    }
    if let Some(results) = unswitched(b, &repeated, choices, schedule) {
        return results;
    }
    let is_small: bool = height(&repeated) <= ORDER_HEIGHT && size(&repeated) <= ORDER_SIZE;
    let role: Option<Role> = is_small.then(|| role(b, &repeated, choices.row)).flatten();
    // The steps of a contraction go innermost, with nothing else beside them. Register tiles are made of that.
    if let Some(role) = role.filter(|_| choices.sinks)
        && let Some(draft) = b.draft(|b| parted(b, &repeated, choices, role == Role::Step))
    {
        return b.adopt(draft);
    }
    steps::mark_independent(b, &mut repeated);
    let kept: Option<Draft> = b.draft(|b| {
        let row =
            |b: &Builder| b.innermost_index().filter(|_| repeated.marks.independent && repeated.carried.is_empty());
        Some(inside(b, &repeated, |b, inner| schedule(b, inner, Choices { sinks: true, row: row(b), ..choices })))
    });
    let is_streaming = |kept: &Draft| {
        price::of_block(b, &kept.block).loops.iter().all(|it| it.is_streaming || it.marks.is_remainder())
    };
    if !is_small || (role.is_some() && height(&repeated) > 2) {
        return cheapest(b, [kept]);
    }
    if kept.as_ref().is_some_and(is_streaming) {
        let jammed: Option<Draft> = b.draft(|b| role.is_none().then(|| jammed(b, &repeated, choices))?);
        return cheapest(b, [kept, jammed]);
    }
    let sunk: Option<Draft> =
        b.draft(|b| (choices.sinks && role.is_none()).then(|| parted(b, &repeated, choices, true))?);
    let drafts: [Option<Draft>; 4] =
        [kept, sunk, b.draft(|b| across(b, &repeated)), b.draft(|b| unrolled(b, &repeated, choices))];
    cheapest(b, drafts)
}

/// Distributes a loop around those inside it, and exchanges it with each if it `sinks`.
fn parted(b: &mut Builder, repeated: &Loop, choices: Choices, sinks: bool) -> Option<Vec<Var>> {
    let mut parts: Parts = steps::distribute(b, repeated)?;
    parts.keep_together(|part| part.is_innermost().then_some(()));
    let (mut changes, choices): (bool, Choices) = (parts.len() > 1, Choices { sinks: false, ..choices });
    let results: Vec<Var> = parts.write(b, &mut |b, part| {
        let exchanged: Option<Loop> = sinks.then(|| steps::interchange(b, &part)).flatten();
        changes |= exchanged.is_some();
        schedule(b, exchanged.unwrap_or(part), choices)
    });
    changes.then_some(results)
}

/// Has several iterations of a loop share the loop inside it, if they accumulate into the same elements there.
fn jammed(b: &mut Builder, repeated: &Loop, choices: Choices) -> Option<Vec<Var>> {
    let accumulates = |it: &Touch| it.writes && it.loops.len() == 2 && !it.access.flat.has(repeated.index);
    (height(repeated) == 2 && size(repeated) <= JAMMED_SIZE && touches(repeated).iter().any(accumulates))
        .then_some(())?;
    let mut parts: Parts = steps::distribute(b, repeated)?;
    parts.keep_together(|part| part.is_innermost().then_some(()));
    let mut has_jammed: bool = false;
    let results: Vec<Var> = parts.write(b, &mut |b, mut part| {
        steps::mark_independent(b, &mut part);
        let jammed: Option<Vec<Var>> = steps::jam(b, &part, JAMMED_ROWS, &mut |b, inner| schedule(b, inner, choices));
        has_jammed |= jammed.is_some();
        jammed.unwrap_or_else(|| {
            if part.is_innermost() {
                innermost(b, part, choices)
            } else {
                inside(b, &part, |b, it| schedule(b, it, choices))
            }
        })
    });
    has_jammed.then_some(results)
}

/// Gives the lanes to a loop that has others inside it.
fn across(b: &mut Builder, repeated: &Loop) -> Option<Vec<Var>> {
    fn scalar(b: &mut Builder, inner: Loop) -> Vec<Var> {
        if inner.is_innermost() { in_registers(b, inner, &mut Builder::add) } else { inside(b, &inner, scalar) }
    }
    // Its independence is known already, from accesses that were not yet moved.
    let copy: Loop = repeated.marks.independent.then(|| Copier::default().whole_with(b, repeated, &mut scalar))?;
    steps::vectorize_outer(b, copy).map(|vector| b.add(vector))
}

/// Writes out the short loops inside a loop, which so becomes innermost.
fn unrolled(b: &mut Builder, repeated: &Loop, choices: Choices) -> Option<Vec<Var>> {
    fn length(block: &Block) -> Option<usize> {
        let copies = |it: &Loop| it.trips().as_number().filter(|&trips| trips <= UNROLLED_TRIPS && it.test.is_none());
        let own = |stmt: &Stmt| {
            Some(
                stmt.blocks().into_iter().map(length).sum::<Option<usize>>()?
                    * stmt.as_loop().map_or(Some(1), copies)?.max(0) as usize
                    + 1,
            )
        };
        block.stmts.iter().map(own).sum()
    }
    fn whole(b: &mut Builder, inner: Loop) -> Vec<Var> {
        steps::unroll(b, &inner, &mut whole).unwrap_or_else(|| b.add(inner))
    }
    length(&repeated.body).filter(|&length| length <= UNROLLED_SIZE)?;
    let copy: Loop = Some(Copier::default().whole_with(b, repeated, &mut whole)).filter(Loop::is_innermost)?;
    Some(innermost(b, copy.by("unroll"), choices))
}

/// The part that a loop has in a contraction of itself and the two loops inside it, or of `row`, itself and one inside.
fn role(b: &Builder, repeated: &Loop, row: Option<Var>) -> Option<Role> {
    let all: Vec<Touch> = touches(repeated);
    let is_long = |it: &Loop| b.trips(&it.lo, &it.hi) >= CONTRACTION_TRIPS;
    repeated.inner_loops().filter(|it| it.is_innermost() && is_long(it) && is_long(repeated)).find_map(|last| {
        let chain: &[Var] = &all.iter().find(|touch| touch.loops.last() == Some(&last.index))?.loops;
        let indices: [Var; 3] =
            row.filter(|_| chain.len() == 2).iter().chain(chain).copied().collect::<Vec<Var>>().try_into().ok()?;
        // Whether there is an access that moves with all indices but one.
        let lacks = |writes: bool, missing: usize| {
            let moves = |touch: &&Touch| (0..3).all(|at| touch.access.flat.has(indices[at]) == (at != missing));
            all.iter().filter(moves).any(|touch| touch.writes == writes && chain.starts_with(&touch.loops))
        };
        let step: usize =
            (0..3).find(|&at| lacks(true, at) && (0..3).all(|other| other == at || lacks(false, other)))?;
        Some(if indices[step] == repeated.index { Role::Step } else { Role::Other })
    })
}
