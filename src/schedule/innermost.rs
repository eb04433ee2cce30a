//! What a vectorizer does to an innermost loop, whatever the schedule of the nest around it.

use super::loops::Var;
use crate::nest::normal::{outermost, rewritten};
use crate::nest::steps::{self, Parts};
use crate::nest::{Block, Builder, Draft, Hindrance, Loop, price};

/// How many invariant tests may be moved out around one loop, and the most statements that this may make.
const SWITCH_LIMIT: u32 = 3;
const SWITCHED_SIZE: usize = 600;
/// The most statements of a loop that is cut or distributed.
const PARTED_SIZE: usize = 200;

/// What may still be tried on a loop.
#[derive(Clone, Copy)]
pub(super) struct Choices {
    pub switches: u32,
    pub edges: bool,
    pub crossings: u32,
    pub parts: bool,
}

pub(super) const ALL: Choices = Choices { switches: SWITCH_LIMIT, edges: true, crossings: 2, parts: true };

fn size(repeated: &Loop) -> usize {
    repeated.all().count()
}

pub(super) fn unswitched(
    b: &mut Builder,
    repeated: &Loop,
    choices: Choices,
    then: fn(&mut Builder, Loop, Choices) -> Vec<Var>,
) -> Option<Vec<Var>> {
    let switches: u32 =
        choices.switches.checked_sub(1).filter(|left| size(repeated) << (SWITCH_LIMIT - left) <= SWITCHED_SIZE)?;
    steps::unswitch(b, repeated, &mut |b, copy| then(b, copy, Choices { switches, ..choices }))
}

/// Adds the cheapest draft. The first wins ties.
pub(super) fn cheapest(b: &mut Builder, drafts: impl IntoIterator<Item = Option<Draft>>) -> Vec<Var> {
    let priced = drafts.into_iter().flatten().map(|draft| (price::of_block(b, &draft.block).cycles, draft));
    let best: Option<(f64, Draft)> = priced.reduce(|best, other| if other.0 < best.0 { other } else { best });
    b.adopt(best.expect("one draft is the loop as it is").1)
}

/// Takes `then` on a loop that keeps in registers what it can.
pub(super) fn in_registers(
    b: &mut Builder,
    repeated: Loop,
    then: &mut dyn FnMut(&mut Builder, Loop) -> Vec<Var>,
) -> Vec<Var> {
    let mut forward = |b: &mut Builder, it: Loop| steps::forward_stores(b, &it, then).unwrap_or_else(|| then(b, it));
    steps::promote(b, &repeated, &mut forward).unwrap_or_else(|| forward(b, repeated))
}

pub(super) fn innermost(b: &mut Builder, repeated: Loop, choices: Choices) -> Vec<Var> {
    if let Some(results) = unswitched(b, &repeated, choices, innermost) {
        return results;
    }
    if repeated.test.is_some() {
        let ahead: Option<Vec<Var>> = steps::search_ahead(b, &repeated, &mut |b, part| innermost(b, part, choices));
        return ahead.unwrap_or_else(|| b.add(repeated.hindered(Hindrance::Uncounted)));
    }
    let mut interior = |b: &mut Builder, part: Loop| innermost(b, part, Choices { edges: false, ..choices });
    if let Some(results) = choices.edges.then(|| steps::cut_edges(b, &repeated, &mut interior)).flatten() {
        return results;
    }
    let rolled: Loop = steps::reroll(b, &repeated).unwrap_or(repeated);
    let mut is_dependent: bool = false;
    let whole: Option<Draft> = b.draft(|b| {
        Some(in_registers(b, rolled.clone(), &mut |b, it| {
            lanes(b, it).unwrap_or_else(|scalar| {
                is_dependent = matches!(
                    scalar.marks.hindrance,
                    Some(Hindrance::Dependence(_) | Hindrance::Recurrence(_) | Hindrance::Order(_))
                );
                if is_dependent { recurrence(b, *scalar) } else { b.add(*scalar) }
            })
        }))
    });
    if !is_dependent || size(&rolled) > PARTED_SIZE {
        return cheapest(b, [whole]);
    }
    let cut: Option<Draft> = b.draft(|b| {
        let crossings: u32 = choices.crossings.checked_sub(1)?;
        steps::cut_at_crossing(b, &rolled, &mut |b, part| innermost(b, part, Choices { crossings, ..choices }))
    });
    let parted: Option<Draft> = b.draft(|b| {
        let mut parts: Parts = choices.parts.then(|| steps::distribute(b, &rolled))??;
        parts.keep_together(|mut part| {
            steps::mark_independent(b, &mut part);
            Some(part.marks.independent)
        });
        (parts.len() > 1)
            .then(|| parts.write(b, &mut |b, part| innermost(b, part, Choices { parts: false, ..choices })))
    });
    cheapest(b, [whole, cut, parted])
}

/// A closed block whose nests have their schedules, with scalar versions for the vector loops that are better off so
/// when short. That depends on the loops around them, and so comes last.
pub(super) fn with_short_versions(b: &mut Builder, block: Block) -> Block {
    let has_any: bool = outermost(&block).into_iter().any(|nest| steps::has_short_loops(b, nest));
    if has_any { rewritten(b, &block, steps::short_versions) } else { block }
}

/// Adds a loop whose iterations wait for one another.
fn recurrence(b: &mut Builder, repeated: Loop) -> Vec<Var> {
    steps::probe(b, &repeated).unwrap_or_else(|| {
        let shorter: Loop = steps::regroup(b, &repeated).unwrap_or(repeated);
        b.add(shorter)
    })
}

/// Adds an innermost loop with vectors, or gives it back.
fn lanes(b: &mut Builder, mut repeated: Loop) -> Result<Vec<Var>, Box<Loop>> {
    let numbered = |b: &mut Builder| {
        let mut has_lanes: bool = true;
        let results: Vec<Var> = steps::last_match(b, &repeated, &mut |b, it| {
            lanes(b, it).unwrap_or_else(|scalar| {
                has_lanes = false;
                b.add(*scalar)
            })
        })?;
        has_lanes.then_some(results)
    };
    if let Some(draft) = b.draft(numbered) {
        return Ok(b.adopt(draft));
    }
    if b.is_apart() {
        steps::mark_independent(b, &mut repeated);
    }
    let forward: Loop = steps::reverse(b, &repeated).unwrap_or(repeated);
    let sunk = |b: &mut Builder| {
        let joined: Loop = (b.target.vector_bytes < 64).then(|| steps::sink_stores(b, &forward))??;
        steps::vectorize(b, joined).ok()
    };
    match b.draft(sunk) {
        Some(draft) => Ok(b.adopt(draft)),
        None => steps::vectorize(b, forward),
    }
}
