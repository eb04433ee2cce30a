//! Whether a new order of iterations keeps every dependence.

use super::{ACCESS_LIMIT, Dependence, Distance, EARLIER, LATER, SAME, Touch, may_meet, may_meet_behind, pairs};
use crate::nest::{Builder, Poly};

/// The distances that say: the first `level` loops are in the same iteration, and the next is at this distance.
fn at_level(level: usize, distance: Distance) -> Vec<Distance> {
    std::iter::repeat_n(SAME, level).chain([distance]).collect()
}

/// How many loops are around both.
fn common(x: &Touch, y: &Touch) -> usize {
    x.loops.iter().zip(&y.loops).take_while(|(a, b)| a == b).count()
}

/// Whether a dependence may run from `x` to `y`, and with `positions` from a greater position to a lesser one.
/// `is_first` says that `x` stands before `y`.
pub(crate) fn may_precede(b: &Builder, x: &Touch, y: &Touch, is_first: bool, positions: Option<[&Poly; 2]>) -> bool {
    let depth: usize = common(x, y);
    let meets = |distances: &[Distance]| may_meet_behind(b, x, y, distances, positions);
    let within = |level: usize| match level == depth {
        true => is_first && meets(&vec![SAME; depth]),
        false => b.repeats(x.loops[level]) && meets(&at_level(level, LATER)),
    };
    meets(&[(0, i64::MAX)]) && (0..=depth).any(within)
}

/// A dependence for which `breaks` holds, given its source, its sink and whether the source stands first.
pub(crate) fn broken(b: &Builder, all: &[Touch], breaks: impl Fn(&Touch, &Touch, bool) -> bool) -> Option<Dependence> {
    pairs(b, all).find_map(|(x, y)| {
        let is_one: bool = std::ptr::eq(x, y);
        let mut directions = [(x, y, !is_one), (y, x, false)].into_iter().take(2 - usize::from(is_one));
        let found = directions.find(|&(from, to, is_first)| all.len() > ACCESS_LIMIT || breaks(from, to, is_first));
        found.map(|(from, to, _)| Dependence::between(b, from, to))
    })
}

/// Whether `y` may touch what `x` did in one of the `count - 1` iterations before, and at an earlier point of the loops
/// inside. `is_ahead` says that within one iteration of all those, `y` would run first.
pub(crate) fn may_overtake(b: &Builder, x: &Touch, y: &Touch, count: i64, is_ahead: bool) -> bool {
    let (depth, rows): (usize, Distance) = (common(x, y), (1, count - 1));
    let within = |level: usize| {
        let mut distances: Vec<Distance> = if level == depth { vec![SAME; depth] } else { at_level(level, EARLIER) };
        distances[0] = rows;
        (level < depth || is_ahead) && may_meet(b, x, y, &distances)
    };
    may_meet(b, x, y, &[rows]) && (1..=depth).any(within)
}
