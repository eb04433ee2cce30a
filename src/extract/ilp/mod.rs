//! The `ilp` extractor: it starts from the result of `search`, and for each part either proves that result optimal or
//! finds a better one.
//!
//! A part goes through a presolve in exact arithmetic, which often ends in a proof. What is left goes to the solver,
//! whose answers are checked and priced exactly before they are taken. A part that is too large, or on which the
//! solver fails or runs out of time, keeps the best selection so far.

mod landmarks;
mod model;
mod problem;
mod solver;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::net::{Cost, Net};
use super::parts::Parts;
use super::{Effort, search};
use landmarks::Landmarks;
use model::Model;
use problem::Problem;
use solver::Answer;

/// The time for one graph when there is no deadline.
const DEFAULT_TIME: Duration = Duration::from_secs(10);
/// A deadline that is not to be spent is for many graphs. One of them takes at most this share of the time left.
const SHARE: u32 = 32;
/// The solver computes in floating point. Its verdict counts only if no two costs are closer than the gap that it
/// was to close, divided by this.
const RESOLUTION: Cost = 10_000_000;

/// The choice of every live class, and whether that is proven optimal. `starts` are valid selections.
pub(super) fn choose(net: &Net, parts: &Parts, starts: &[&[u32]], effort: &Effort) -> (Vec<u32>, bool) {
    let solved: AtomicBool = AtomicBool::new(false);
    let brief: Effort = Effort { deadline: effort.deadline, ..Effort::default() };
    let searched: Vec<u32> = search::choose(net, parts, starts, &brief, &solved);
    let now: Instant = Instant::now();
    let deadline: Instant = match effort.deadline {
        Some(deadline) if effort.spend_all => deadline,
        Some(deadline) => now + deadline.saturating_duration_since(now) / SHARE,
        None => now + DEFAULT_TIME,
    };
    let mut best: Vec<u32> = searched.clone();
    let (proven, annealed) = std::thread::scope(|scope| {
        // Given the same time, `search` would go on. It does so beside the solver, so that it is never ahead.
        let anneal = || search::choose(net, parts, starts, effort, &solved);
        let thread = effort.spend_all.then(|| std::thread::Builder::new().spawn_scoped(scope, anneal).ok()).flatten();
        let proven: bool = improve_parts(net, parts, &mut best, deadline);
        solved.store(proven, Ordering::Relaxed);
        (proven, thread.map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))))
    });
    if proven || (annealed.is_none() && best == searched) {
        return (best, proven);
    }
    // This takes the better of the two in each part, and mends choices too cheap for the solver to have seen.
    let both: [&[u32]; 2] = [&best, annealed.as_deref().unwrap_or(&searched)];
    (search::choose(net, parts, &both, &brief, &solved), false)
}

/// Improves each part of `best`, the smallest first, and says whether all are proven optimal.
pub(super) fn improve_parts(net: &Net, parts: &Parts, best: &mut [u32], deadline: Instant) -> bool {
    let has_rivals = |part: &u32| parts.members[*part].iter().any(|&class| net.choices(class).len() > 1);
    let mut open: Vec<u32> = (0..parts.members.len()).filter(has_rivals).collect();
    open.sort_by_key(|&part| std::cmp::Reverse(parts.members[part].len()));
    let mut proven: bool = true;
    while let Some(part) = open.pop() {
        let members: &[u32] = &parts.members[part];
        let mut problem: Problem = Problem::new(net, parts, members, best);
        if problem.base + problem.excess > parts.bounds[part as usize] {
            proven &= improve(&mut problem, if open.is_empty() { deadline } else { halfway(deadline) });
            problem.write_best(members, best);
        }
    }
    proven
}

fn halfway(deadline: Instant) -> Instant {
    let now: Instant = Instant::now();
    now + deadline.saturating_duration_since(now) / 2
}

/// Improves the best selection of a problem, and says whether it is proven optimal.
fn improve(problem: &mut Problem, deadline: Instant) -> bool {
    if Instant::now() >= deadline {
        return false;
    }
    problem.drop_dominated();
    // Sets of classes in which the solver has closed a cycle.
    let mut knots: Vec<Vec<u32>> = Vec::new();
    // A better selection narrows the gap, so the presolve drops more and the solver sees finer differences.
    while let Some(landmarks) = presolve(problem, halfway(deadline)) {
        let before: Cost = problem.excess;
        let gap: Cost = before - landmarks.bound;
        let finished: bool = solve(problem, &landmarks, &mut knots, deadline);
        if finished && problem.grain() >= gap / RESOLUTION {
            return true;
        }
        if !finished || problem.excess == before {
            return false;
        }
    }
    true
}

/// Drops the choices that no better selection can have. `None` if the best selection is optimal.
fn presolve(problem: &mut Problem, deadline: Instant) -> Option<Landmarks> {
    loop {
        let before: usize = problem.size();
        let landmarks: Landmarks = Landmarks::find(problem, deadline);
        if landmarks.bound >= problem.excess {
            return None;
        }
        landmarks.prune(problem);
        // With fewer choices, the bound may be higher.
        if problem.size() * 10 > before * 9 || Instant::now() >= deadline {
            return Some(landmarks);
        }
    }
}

/// Solves, with more cycle constraints each time, and says whether the solver found that nothing is left to gain.
fn solve(problem: &mut Problem, landmarks: &Landmarks, knots: &mut Vec<Vec<u32>>, deadline: Instant) -> bool {
    while Instant::now() < deadline && problem.size() <= solver::ROW_LIMIT {
        let model: Model = Model::new(problem, landmarks, knots);
        let Some(Answer { values, optimal }) = solver::solve(model.program, deadline) else { break };
        let picked: Vec<u32> = problem.picked(|offer| values[model.columns[offer as usize] as usize] > 0.5);
        let Some(cycles) = problem.cycles(&picked) else { break };
        if cycles.is_empty() {
            problem.keep_if_best(&picked);
            return optimal;
        }
        // Cycles or not, this is the least that any selection costs.
        if optimal && problem.excess_of(&picked) >= problem.excess {
            return true;
        }
        knots.extend(cycles);
    }
    false
}
