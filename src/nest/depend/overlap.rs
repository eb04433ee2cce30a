//! The answers that only run time can give: where arrays lie, and how far apart two accesses are.

use indexmap::IndexMap;

use super::{ACCESS_LIMIT, Answer, Dependence, Touch, touches};
use crate::ir::Prim;
use crate::nest::{Builder, Loop, Poly};
use crate::schedule::loops::Var;

/// The most pairs of arrays that one test compares.
const PAIR_LIMIT: usize = 200;

/// The addresses of the first byte that some accesses to one array touch in the loop in hand, and of the one after
/// their last.
fn span(b: &mut Builder, all: &[&Touch], tests: &mut Vec<Var>) -> Option<[Poly; 2]> {
    let (array, flats) = (all[0].access.array, all.iter().map(|touch| touch.access.flat.clone()).collect());
    let [first, last]: [Poly; 2] = b.hull(flats, tests)?;
    Some([first, last.offset(1)].map(|at| Poly::atom(array).plus(&at.scaled(b.array(array).elem.bytes() as i128))))
}

fn are_disjoint(b: &mut Builder, [start_a, end_a]: &[Poly; 2], [start_b, end_b]: &[Poly; 2]) -> Var {
    let sides: [Var; 4] = [end_a, start_b, end_b, start_a].map(|side| b.number(side));
    let orders: [Var; 2] = [b.prim(Prim::Le, &sides[..2]), b.prim(Prim::Le, &sides[2..])];
    b.prim(Prim::Or, &orders)
}

/// Whether no array that the loop in hand writes overlaps another that it touches.
pub(crate) fn apart(b: &mut Builder, repeated: &Loop) -> Answer {
    let (all, mut arrays): (Vec<Touch>, IndexMap<Var, Vec<&Touch>>) = (touches(repeated), IndexMap::new());
    all.iter().for_each(|touch| arrays.entry(touch.access.array).or_default().push(touch));
    arrays.values_mut().for_each(|own| own.sort_by_key(|touch| !touch.writes));
    // The span of an array and the tests that it rests on, if it has one.
    type Span = Option<([Poly; 2], Vec<Var>)>;
    let mut spans: Vec<Option<Span>> = vec![None; arrays.len()];
    let (mut tests, mut count): (Vec<Var>, usize) = (Vec::new(), 0);
    for pair in (0..arrays.len()).flat_map(|later| (0..later).map(move |earlier| [earlier, later])) {
        let [x, y]: [&Touch; 2] = pair.map(|at| arrays[at][0]);
        if !(x.writes || y.writes) || !b.may_alias(x.access.array, y.access.array) {
            continue;
        }
        for at in pair {
            let mut own: Vec<Var> = Vec::new();
            spans[at].get_or_insert_with(|| span(b, &arrays[at], &mut own).map(|span| (span, own)));
        }
        count += 1;
        match pair.map(|at| spans[at].as_ref().and_then(Option::as_ref).filter(|_| count <= PAIR_LIMIT)) {
            [Some((ours, first)), Some((theirs, second))] => {
                tests.extend(first.iter().chain(second));
                tests.push(are_disjoint(b, ours, theirs));
            }
            _ if b.may_alias_by_type(x.access.array, y.access.array) => {
                return Answer::No(Dependence::between(b, x, y));
            }
            _ => {}
        }
    }
    if tests.is_empty() { Answer::Yes } else { Answer::When(tests) }
}

/// Whether in the innermost loop in hand, `x` never touches what `y` touched from 1 to `window - 1` iterations before.
/// That is all that may go wrong if `window` iterations run `x` together, and then `y`.
pub(crate) fn in_lanes(b: &mut Builder, index: Var, pairs: &[(&Touch, &Touch)], window: i64) -> Answer {
    // By the distance without its constant, the two slopes and the two arrays: the least and the greatest constant.
    type Key = (Poly, [Poly; 2], [Var; 2]);
    type Group<'a> = ([i128; 2], Vec<[&'a Touch<'a>; 2]>);
    let (mut alike, mut tests): (IndexMap<Key, Group>, Vec<Var>) = Default::default();
    for &(x, y) in pairs {
        let arrays: [Var; 2] = [x.access.array, y.access.array];
        let key: Key = match b.linear(&b.address(x.access), index).zip(b.linear(&b.address(y.access), index)) {
            Some(((ours, from), (theirs, to))) => (from.minus(&to), [ours, theirs], arrays),
            // Such a pair is compared by its spans alone.
            None => (Poly::default(), [Poly::atom(index), Poly::default()], arrays),
        };
        let constant: i128 = key.0.constant();
        let (range, members) =
            alike.entry((key.0.variable_part(), key.1, key.2)).or_insert(([constant; 2], Vec::new()));
        *range = [range[0].min(constant), range[1].max(constant)];
        members.push([x, y]);
    }
    let is_too_much: bool = alike.len() > ACCESS_LIMIT / 8;
    for ((distance, slopes, arrays), ([least, most], members)) in alike {
        let sizes: [i128; 2] = arrays.map(|array| b.array(array).elem.bytes() as i128);
        let ([x, y], mut own): ([&Touch; 2], Vec<Var>) = (members[0], Vec::new());
        let mut ways: Vec<Var> = Vec::new();
        let could_agree: bool = !slopes[0].has(index) && slopes[0].excess(&slopes[1]).is_none_or(|gap| gap == 0);
        if could_agree && b.require_small(&slopes[0], &mut own).is_some() {
            let steps: [Poly; 2] = [slopes[0].clone(), slopes[0].scaled(i128::from(window) - 1)];
            let side = |b: &mut Builder, goal: &dyn Fn(&Poly) -> Poly| {
                let ends: [Var; 2] =
                    steps.each_ref().map(|step| goal(&distance.plus(step))).map(|goal| b.nonnegative(&goal));
                match slopes[0].as_number() {
                    Some(_) if goal(&steps[0]).constant() <= goal(&steps[1]).constant() => ends[0],
                    Some(_) => ends[1],
                    None => b.all(&ends),
                }
            };
            let above: Var = side(b, &|gap| gap.offset(least - sizes[1]));
            let below: Var = side(b, &|gap| gap.offset(most + sizes[0]).scaled(-1));
            let both: [Var; 2] = slopes.each_ref().map(|slope| b.number(slope));
            own.extend([b.prim(Prim::Or, &[above, below]), b.prim(Prim::Eq, &both)]);
            ways.push(b.all(&std::mem::take(&mut own)));
        }
        // Two accesses that pass each other in one array are better cut apart than tested.
        let cross: bool =
            arrays[0] == arrays[1] && slopes[0].excess(&slopes[1]).is_some_and(|gap| gap.abs() <= 2 * sizes[0]);
        if slopes[0] != slopes[1] && !cross {
            let [ours, theirs] =
                [0, 1].map(|side| span(b, &members.iter().map(|pair| pair[side]).collect::<Vec<_>>(), &mut own));
            if let Some((ours, theirs)) = ours.zip(theirs) {
                own.push(are_disjoint(b, &ours, &theirs));
                ways.extend(
                    Some(b.all(&own)).filter(|&test| x.access.array != y.access.array || b.typical(test).is_true()),
                );
            }
        }
        ways.retain(|&way| b.truth_of(way) != Some(false) && !is_too_much);
        match ways.into_iter().reduce(|one, other| b.prim(Prim::Or, &[one, other])) {
            Some(test) => tests.push(test),
            None if b.may_alias_by_type(x.access.array, y.access.array) => {
                return Answer::No(Dependence::between(b, y, x));
            }
            None => {}
        }
    }
    tests.retain(|&test| b.truth_of(test).is_none());
    if tests.is_empty() { Answer::Yes } else { Answer::When(tests) }
}
