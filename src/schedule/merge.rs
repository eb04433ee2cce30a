//! Merges sibling loops that run over one range and touch the same memory, and sibling branches on one test.
//!
//! The later statement moves up into the earlier one, and takes with it what it needs from between the two. Merging
//! lets [`share`] find common loads and values, which may make the inner loops and branches mergeable in turn.

use rustc_hash::{FxHashMap, FxHashSet};

use super::code::Code;
use super::emit::{Access, keep_in_step};
use super::loops::{Block, Expr, If, Loop, Procedure, Stmt, Var, Vector};
use super::memory::{Classes, Effects};
use super::share::share;
use crate::ir::Prim;

/// How many statements back a sibling is looked for.
const WINDOW: usize = 400;
/// How many levels of loops and branches are merged.
const ROUNDS: usize = 6;
/// The most arrays that a merged loop streams through, and the most accumulators of a merged vector loop.
const STREAM_LIMIT: usize = 12;
const ACCUMULATOR_LIMIT: usize = 12;
/// The most statements of a vector loop that gives up its vectors to join a scalar one.
const LIGHT_LIMIT: usize = 7;
/// How deep in loops and branches siblings are looked for.
const DEPTH_LIMIT: usize = 32;

struct Merger<'a> {
    classes: &'a Classes,
    /// What the procedure was written with, which knows the subscripts.
    code: &'a mut Code,
    /// By its index, the accesses that were written in a loop, or in one that has joined it.
    accesses: FxHashMap<Var, Vec<&'a Access>>,
    /// The classes of the slots, whose loads and stores are not among those.
    slots: FxHashSet<Var>,
    /// The index of each loop that was merged, and that of the loop it went into.
    renames: Vec<(Var, Var)>,
    has_merged: bool,
    /// How many loops are around the block in hand.
    level: usize,
}

pub(super) fn merge(procedure: &mut Procedure, code: &mut Code, accesses: &[Access]) {
    let classes: Classes = Classes::of(procedure);
    let (slots, renames) = (classes.of_slots(&procedure.body), Vec::new());
    let mut merger: Merger =
        Merger { classes: &classes, code, accesses: FxHashMap::default(), slots, renames, has_merged: false, level: 0 };
    for access in accesses {
        access.nest.iter().flatten().for_each(|&index| merger.accesses.entry(index).or_default().push(access));
    }
    for _ in 0..ROUNDS {
        merger.block(&mut procedure.body, 0);
        if !std::mem::take(&mut merger.has_merged) {
            break;
        }
        share(procedure, &classes, std::mem::take(&mut merger.renames));
        classes.drop_unread(procedure);
    }
}

impl Merger<'_> {
    fn block(&mut self, block: &mut Block, depth: usize) {
        let has_siblings: bool = block.stmts.iter().filter(|stmt| !stmt.blocks().is_empty()).nth(1).is_some();
        if has_siblings {
            let mut done: Vec<(Stmt, Option<Effects>)> = Vec::with_capacity(block.stmts.len());
            for stmt in std::mem::take(&mut block.stmts) {
                let left: Option<Stmt> = self.absorb(&mut done, stmt);
                done.extend(left.map(|stmt| (stmt, None)));
            }
            block.stmts = done.into_iter().map(|(stmt, _)| stmt).collect();
        }
        for stmt in block.stmts.iter_mut().filter(|_| depth < DEPTH_LIMIT) {
            let more: usize = usize::from(matches!(stmt, Stmt::Loop(_)));
            self.level += more;
            stmt.blocks_mut().into_iter().for_each(|inner| self.block(inner, depth + 1));
            self.level -= more;
        }
    }

    /// Merges `later` into one of `done`, or gives it back. Effects are found when they are first needed.
    fn absorb(&mut self, done: &mut Vec<(Stmt, Option<Effects>)>, later: Stmt) -> Option<Stmt> {
        let start: usize = if later.blocks().is_empty() { done.len() } else { done.len().saturating_sub(WINDOW) };
        let siblings: Vec<usize> =
            (start..done.len()).rev().filter(|&at| are_alike(&done[at].0, &later)).take(4).collect();
        let Some(&furthest) = siblings.last() else { return Some(later) };
        done[furthest..]
            .iter_mut()
            .for_each(|(stmt, effects)| _ = effects.get_or_insert_with(|| self.classes.effects(stmt)));
        let effects: Effects = self.classes.effects(&later);
        let Some((at, rises)) =
            siblings.into_iter().find_map(|at| Some((at, self.plan(&done[at..], &later, &effects)?)))
        else {
            return Some(later);
        };
        let mut tail = done.split_off(at).into_iter();
        let (mut earlier, _) = tail.next().expect("the sibling is there");
        let (risen, stayed): (Vec<_>, Vec<_>) = tail.zip(rises).partition(|(_, rises)| *rises);
        match (&mut earlier, later) {
            (Stmt::Loop(first), Stmt::Loop(second)) => self.join_loops(first, *second),
            (Stmt::If(first), Stmt::If(second)) => join_branches(first, *second),
            _ => unreachable!("siblings are alike"),
        }
        done.extend(risen.into_iter().map(|(entry, _)| entry).chain([(earlier, None)]));
        done.extend(stayed.into_iter().map(|(entry, _)| entry));
        self.has_merged = true;
        None
    }

    /// If `later` can and should join the first of `stmts`: which of the others must then come before both.
    fn plan(&mut self, stmts: &[(Stmt, Option<Effects>)], later: &Stmt, effects: &Effects) -> Option<Vec<bool>> {
        let ((earlier, Some(own)), between) = stmts.split_first()? else { return None };
        let waits = |effects: &Effects, held: &Effects, results: &FxHashSet<Var>| {
            effects.conflicts(held).next().is_some()
                || !effects.uses.is_disjoint(results)
                || (effects.calls && held.calls)
        };
        // What must stay behind the earlier one, and what that defines.
        let (mut held, mut results) = (Effects::default(), earlier.results().into_iter().collect::<FxHashSet<Var>>());
        let is_check: bool = own.guards && matches!(earlier, Stmt::If(_));
        let mut rises: Vec<bool> = Vec::new();
        for (stmt, other) in between {
            let other: &Effects = other.as_ref()?;
            let stays: bool = held.guards || is_check || waits(other, own, &results) || waits(other, &held, &results);
            if stays {
                held.add(other);
                results.extend(stmt.results());
            }
            rises.push(!stays);
        }
        let is_free: bool = !held.guards && !waits(effects, &held, &results);
        let pays: bool = match (earlier, later) {
            (Stmt::Loop(first), Stmt::Loop(second)) if is_free => {
                self.loops_go_together([first, second], [own, effects])
            }
            _ => true,
        };
        (is_free && pays).then_some(rises)
    }

    fn loops_go_together(&mut self, loops: [&Loop; 2], [first, second]: [&Effects; 2]) -> bool {
        let touched = |effects: &Effects| effects.reads.union(&effects.writes).copied().collect::<FxHashSet<Var>>();
        let (ours, theirs) = (touched(first), touched(second));
        let is_nest = |repeated: &Loop| repeated.body.stmts.iter().any(|stmt| self.classes.effects(stmt).has_loop);
        let accumulators: usize = loops.iter().map(|repeated| repeated.carried.len()).sum();
        // A loop that only checks is there for what comes after it.
        let only_checks: bool = first.guards && first.writes.is_empty() && loops[0].carried.is_empty();
        !only_checks
            && !first.calls
            && !second.calls
            && !ours.is_disjoint(&theirs)
            && ours.union(&theirs).count() <= STREAM_LIMIT
            && (loops.iter().all(|repeated| repeated.vector.is_none())
                || (accumulators <= ACCUMULATOR_LIMIT && is_nest(loops[0]) == is_nest(loops[1])))
            && first.conflicts(second).all(|class| self.meet_in_step(loops, class))
    }

    /// Whether the loops conflict over an element of a class only in the same iteration. After `a[i] = ...`, a loop that
    /// reads `a[i + 1]` would read too early, and one that reads `a[i - 1]` would tie the iterations together.
    fn meet_in_step(&mut self, loops: [&Loop; 2], class: Var) -> bool {
        let is_of_class = |pointer: Var| self.classes.class(pointer) == class;
        let [ours, theirs]: [Vec<&Access>; 2] = loops.map(|repeated| {
            let all = self.accesses.get(&repeated.index).into_iter().flatten();
            all.copied().filter(|access| is_of_class(access.pointer)).collect()
        });
        // A loop may free a buffer that it carries.
        let is_carried: bool = loops.iter().flat_map(|repeated| &repeated.carried).any(|it| is_of_class(it.var));
        let is_known: bool = !ours.is_empty() && !theirs.is_empty() && !self.slots.contains(&class);
        is_known && !is_carried && keep_in_step(self.code, [&ours, &theirs], self.level)
    }

    /// Loops that meet only in step stay independent together. An array keeps its buckets if the other loop leaves it alone.
    fn join_independence(&self, first: &mut Loop, second: &Loop) {
        let leaves_alone = |repeated: &Loop, other: &Loop| {
            let is_free: bool = repeated.independent || !repeated.buckets.is_empty();
            is_free
                && other.buckets.iter().map(|buckets| self.classes.class(buckets.pointer)).all(|class| {
                    let mut effects = repeated.body.stmts.iter().map(|stmt| self.classes.effects(stmt));
                    !effects.any(|effects| effects.reads.contains(&class) || effects.writes.contains(&class))
                })
        };
        match leaves_alone(first, second) && leaves_alone(second, first) {
            true => first.buckets.extend(second.buckets.iter().cloned()),
            false => first.buckets.clear(),
        }
        first.independent &= second.independent;
    }

    fn join_loops(&mut self, first: &mut Loop, second: Loop) {
        self.renames.push((second.index, first.index));
        let joining: Vec<&Access> = self.accesses.remove(&second.index).unwrap_or_default();
        self.accesses.entry(first.index).or_default().extend(joining);
        self.join_independence(first, &second);
        first.carried.extend(second.carried);
        first.body.stmts.extend(second.body.stmts);
        first.body.yields.extend(second.body.yields);
        first.vector = first.vector.zip(second.vector).map(|(a, b)| {
            let most: usize = (ACCUMULATOR_LIMIT / first.carried.len().max(1)).clamp(1, 8);
            Vector { unroll: a.unroll.min(b.unroll).min(1 << most.ilog2()) }
        });
    }
}

fn are_alike(a: &Stmt, b: &Stmt) -> bool {
    match (a, b) {
        (Stmt::Loop(a), Stmt::Loop(b)) => {
            let key = |it: &Loop| (it.lo, it.hi, it.step, it.test.is_none());
            let gives_way = |it: &Loop| it.vector.is_none() || is_light(it);
            key(a) == key(b)
                && a.test.is_none()
                && (a.vector.is_some() == b.vector.is_some() || (gives_way(a) && gives_way(b)))
        }
        (Stmt::If(a), Stmt::If(b)) => a.cond == b.cond && a.counted && b.counted,
        _ => false,
    }
}

/// Whether a loop does so little that a scalar loop has time for it, which saves a pass over memory.
fn is_light(repeated: &Loop) -> bool {
    let weight = |stmt: &Stmt| match stmt {
        Stmt::Let(_, Expr::Prim(prim, _)) if prim.is_libm() || matches!(prim, Prim::Div | Prim::Sqrt) => {
            LIGHT_LIMIT + 1
        }
        Stmt::Let(..) | Stmt::Load(..) | Stmt::Store(..) => 1,
        _ => LIGHT_LIMIT + 1,
    };
    repeated.body.stmts.iter().map(weight).sum::<usize>() <= LIGHT_LIMIT
}

fn join_branches(first: &mut If, second: If) {
    first.results.extend(second.results);
    for (arm, more) in [(&mut first.then, second.then), (&mut first.otherwise, second.otherwise)] {
        arm.stmts.extend(more.stmts);
        arm.yields.extend(more.yields);
    }
}
