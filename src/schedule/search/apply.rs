//! Takes the steps of one rule on one match.

use super::matching::Match;
use crate::nest::steps::{self, Label, Outcome, Refusal, at};
use crate::nest::{Block, Builder, Copier, Hindrance, Loop, Poly, Stmt};
use crate::rewrite::rules::{Action, Schedule, Step};
use crate::schedule::innermost::in_registers;
use crate::schedule::loops::{Var, Vector};

/// The greatest number that a step takes, and the most statements that one may make.
const NUMBER_LIMIT: f64 = 1e9;
const SIZE_LIMIT: usize = 6_000;

/// A closed block that does what the loop in hand does. `taken` are the steps with their numbers. A failure comes with
/// the position of its step among those.
pub(super) fn apply(
    b: &mut Builder,
    root: &Loop,
    rule: &Schedule,
    found: &Match,
    taken: &[(&Step, Vec<f64>)],
) -> Result<Block, (usize, Refusal)> {
    let mut labelled: Loop = root.clone();
    labelled.for_each_loop(&mut |it| {
        it.marks.label =
            found.loops.iter().position(|group| group.iter().any(|other| other.index == it.index)).map(Label);
        (it.marks.independent, it.marks.buckets) = (false, Vec::new());
        it.marks.rules.extend(it.marks.label.map(|_| rule.name.clone()));
    });
    // Steps add bounds to one another and multiply them by small numbers.
    let counted = root.inner_loops().chain([root]).filter(|it| it.test.is_none());
    let bounds: Vec<Poly> = counted.flat_map(|it| [it.lo.clone(), it.hi.clone()]).collect();
    if !b.assume_small(&bounds) {
        return Err((0, Refusal::Shape("a bound may be so large that it overflows")));
    }
    let mut block: Block = Block { yields: root.results(), stmts: vec![Stmt::Loop(Box::new(labelled))] };
    for (position, (step, numbers)) in taken.iter().enumerate() {
        block = take(b, block, step, numbers).map_err(|why| (position, why))?;
    }
    let mut pending: Vec<&mut Block> = vec![&mut block];
    while let Some(block) = pending.pop() {
        for stmt in &mut block.stmts {
            if let Stmt::Loop(it) = stmt {
                it.marks.is_final |= it.marks.label.take().is_some_and(|label| !rule.again.contains(&label.0));
                it.marks.is_sequence = false;
            }
            pending.extend(stmt.blocks_mut());
        }
    }
    Ok(block)
}

/// A whole number from `least` on.
fn whole(number: f64, least: f64) -> Result<i128, Refusal> {
    match (least..=f64::INFINITY).contains(&number) {
        true => Ok(number.min(NUMBER_LIMIT) as i128),
        false => Err(Refusal::Shape("its number is out of range")),
    }
}

/// Refuses to write a loop so many times if that makes too much code.
fn copies(repeated: &Loop, count: i128) -> Result<i128, Refusal> {
    match repeated.all().count().saturating_add(1).saturating_mul(count as usize) <= SIZE_LIMIT {
        true => Ok(count),
        false => Err(Refusal::Shape("it would make too much code")),
    }
}

fn take(b: &mut Builder, mut block: Block, step: &Step, numbers: &[f64]) -> Result<Block, Refusal> {
    let labels: Vec<Label> = step.loops.iter().copied().map(Label).collect();
    let (first, own): (Label, &[Label]) = (labels[0], &labels[..1]);
    let has = |label: &Label| block.all().filter_map(Stmt::as_loop).any(|it| it.is(*label));
    if !labels[..if step.action == Action::Split { 1 } else { labels.len() }].iter().all(has) {
        return Err(Refusal::Shape("an earlier step has replaced its loop"));
    }
    let around = |b: &mut Builder, outer: Loop, step: &dyn Fn(&mut Builder, &Loop) -> Outcome| match outer
        .inner_loops()
        .any(|it| it.is(first))
    {
        true => step(b, &outer),
        false => Err(Refusal::Shape("the first loop is not inside the second")),
    };
    match step.action {
        Action::Split => steps::split(b, &block, first, whole(numbers[0], 1.0)?, [labels[1], labels[2]]),
        Action::Reorder => {
            (0..labels.len() - 1).try_fold(block, |block, next| hoist(b, block, labels[next], &labels[next..]))
        }
        Action::Hoist => (0..labels.len()).try_fold(block, |block, next| outermost(b, block, &labels[..=next])),
        Action::Skew => {
            let factor: i128 = whole(numbers[0], -1e3)?.min(1_000);
            at(b, &block, &labels[1..], &mut |b, outer| around(b, outer, &|b, it| steps::skew(b, it, first, factor)))
        }
        Action::Align => {
            at(b, &block, &labels[1..], &mut |b, outer| around(b, outer, &|b, it| steps::align(b, it, first)))
        }
        Action::Cut => at(b, &block, own, &mut |b, it| steps::cut(b, it, &mut |b, it| Ok(b.add(it)))),
        Action::Distribute => at(b, &block, own, &mut |b, it| steps::separate(b, it, &mut |b, it| Ok(b.add(it)))),
        Action::Fuse => {
            block.stmts.iter_mut().for_each(|stmt| {
                if let Stmt::Loop(root) = stmt {
                    root.for_each_loop(&mut |it| {
                        it.marks.label = it.marks.label.map(|it| if it == labels[1] { first } else { it })
                    });
                }
            });
            let aligned: Block = at(b, &block, &[], &mut |b, root| steps::align(b, &root, first))?;
            let fused: Block = at(b, &aligned, &[], &mut |b, root| steps::hoist(b, root, first))?;
            (1..whole(numbers.first().copied().unwrap_or(1.0), 1.0)?.min(8))
                .try_fold(fused, |fused, _| fuse_inner(b, fused, first))
        }
        Action::Unroll if numbers.is_empty() => at(b, &block, own, &mut written_out),
        Action::Unroll => {
            at(b, &block, own, &mut |b, it| steps::unroll_by(b, &it, copies(&it, whole(numbers[0], 1.0)?)?))
        }
        Action::Jam => numbers.iter().try_fold(block, |block, &count| {
            at(b, &block, own, &mut |b, it| steps::jam(b, &it, copies(&it, whole(count, 1.0)?)?))
        }),
        Action::Stage => at(b, &block, own, &mut |b, it| steps::stage(b, &it, labels[1])),
        Action::Privatize => at(b, &block, own, &mut |b, it| steps::privatize(b, &it, whole(numbers[0], 1.0)?)),
        Action::DoubleBuffer => at(b, &block, own, &mut |b, it| steps::double_buffer(b, &it)),
        Action::Vectorize => {
            let vectors: Option<i128> = numbers.first().map(|&it| whole(it, 1.0)).transpose()?;
            at(b, &block, own, &mut |b, it| vectorize(b, it, vectors.map(|it| 1 << it.min(8).ilog2())))
        }
        Action::Parallel => at(b, &block, own, &mut |b, mut it| {
            steps::mark_independent(b, &mut it);
            it.marks.takes_threads = true;
            it.marks.hindrance.clone().map_or_else(|| Ok(b.add(it.by("parallel"))), |why| Err(refusal(why)))
        }),
    }
}

/// Fuses the next loops within a loop that was fused.
fn fuse_inner(b: &mut Builder, block: Block, label: Label) -> Result<Block, Refusal> {
    const INNER: Label = Label(usize::MAX);
    fn descend(b: &mut Builder, mut repeated: Loop) -> Outcome {
        if !repeated.marks.is_sequence {
            let copy: Loop = steps::attempting(&mut descend, |step| Copier::default().whole_with(b, &repeated, step))?;
            return Ok(b.add(copy));
        }
        let inner: Vec<Var> = crate::nest::normal::outermost(&repeated.body).into_iter().map(|it| it.index).collect();
        repeated.for_each_loop(&mut |it| it.marks.label = inner.contains(&it.index).then_some(INNER));
        let fused: Block = b.sketch(|b| steps::hoist(b, repeated, INNER))?;
        Ok(Copier::default().block_with(b, &fused, &mut |b, it| b.add(it.unlabelled())))
    }
    at(b, &block, &[label], &mut descend)
}

/// Moves a loop outside the outermost of `labels`.
fn hoist(b: &mut Builder, block: Block, label: Label, labels: &[Label]) -> Result<Block, Refusal> {
    let is_in_way = |it: &Loop| {
        !it.is(label) && labels.iter().any(|&other| it.is(other)) && it.inner_loops().any(|it| it.is(label))
    };
    let moves: bool = block.all().filter_map(Stmt::as_loop).any(is_in_way);
    match moves {
        true => at(b, &block, labels, &mut |b, outer| steps::hoist(b, outer, label)),
        false => Ok(block),
    }
}

/// Moves the last of `labels` outside all loops but the others.
fn outermost(b: &mut Builder, block: Block, labels: &[Label]) -> Result<Block, Refusal> {
    let (&label, placed) = labels.split_last().expect("there is a loop to move");
    let is_in_way = |it: &Loop| !labels.iter().any(|&other| it.is(other)) && it.inner_loops().any(|it| it.is(label));
    if !block.all().filter_map(Stmt::as_loop).any(is_in_way) {
        return Ok(block);
    }
    let mut step = |b: &mut Builder, outer: Loop| steps::hoist(b, outer, label);
    b.sketch(|b| steps::attempting(&mut step, |step| Copier::passing(placed).block_with(b, &block, step)))
}

/// Writes out a loop and all in it.
fn written_out(b: &mut Builder, repeated: Loop) -> Outcome {
    let trips: i128 = repeated.trips().as_number().ok_or(Refusal::Shape("the number of iterations is no constant"))?;
    copies(&repeated, trips.clamp(0, SIZE_LIMIT as i128))?;
    let results: Option<Vec<Var>> = steps::attempting(&mut written_out, |step| steps::unroll(b, &repeated, step))?;
    results.ok_or(Refusal::Shape("the loop is not counted"))
}

fn refusal(hindrance: Hindrance) -> Refusal {
    match hindrance {
        Hindrance::Dependence(dependence) => Refusal::Dependence(dependence),
        Hindrance::Recurrence(_) => Refusal::Shape("the loop carries a value from one iteration to the next"),
        Hindrance::Order(_) => Refusal::Shape("`--math exact` keeps the order of a sum"),
        Hindrance::Uncounted => Refusal::Shape("the loop is not counted"),
        _ => Refusal::Shape("the nest allocates or calls"),
    }
}

/// Gives a loop the lanes, so many vectors at a time. The loops inside keep in registers what they can.
fn vectorize(b: &mut Builder, mut repeated: Loop, unroll: Option<u8>) -> Outcome {
    fn scalar(b: &mut Builder, inner: Loop) -> Vec<Var> {
        fn inside(b: &mut Builder, inner: Loop) -> Vec<Var> {
            let copy: Loop = Copier::default().whole_with(b, &inner, &mut scalar);
            b.add(copy)
        }
        match inner.is_innermost() {
            true => in_registers(b, inner, &mut Builder::add),
            false => steps::promote_through(b, &inner, &mut inside).unwrap_or_else(|| inside(b, inner)),
        }
    }
    let is_taken = |it: &Loop| it.marks.vector.is_some() || it.marks.takes_threads;
    if b.target.vector_bytes == 0 || repeated.inner_loops().any(is_taken) || repeated.marks.vector.is_some() {
        return Err(Refusal::Shape("there are no lanes to give it"));
    }
    if repeated.all().any(|stmt| matches!(stmt, Stmt::Other(_)) && !stmt.is_check()) {
        return Err(refusal(Hindrance::Effects));
    }
    steps::mark_independent(b, &mut repeated);
    match repeated.marks.hindrance.clone() {
        Some(why) if repeated.is_innermost() => steps::vectorize(b, repeated).map_err(|_| refusal(why)),
        Some(why) => Err(refusal(why)),
        None => {
            let mut copy: Loop = Copier::default().whole_with(b, &repeated, &mut scalar);
            copy.marks.vector = Some(Vector { unroll: unroll.unwrap_or(1) });
            let forward: Loop = steps::reverse(b, &copy).unwrap_or(copy);
            Ok(b.add(forward.by("vectorize")))
        }
    }
}
