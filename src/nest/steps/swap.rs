//! Double buffering: a change of storage that takes the copy out of a loop.

use super::buffer::{Layout, with_buffers};
use super::label::{Outcome, Refusal, ensure, ensure_plain};
use crate::ir::Scalar;
use crate::nest::depend::{Touch, touches};
use crate::nest::{Access, Block, Branch, Builder, Copier, Loop, Marks, Poly, Stmt};
use crate::schedule::loops::Var;

/// An array that is computed into `spare`, and then copied back.
#[derive(Clone, Copy)]
struct Pair {
    home: Var,
    spare: Var,
}

/// Has pairs of iterations compute into a buffer and back. The last iteration stays, so that the spare array ends
/// as before, unless that is scratch.
///
/// ```text
/// for t in 0..n: for i: v[i] = f(u);  for i: u[i] = v[i]        w = u;  for g in 0..(n - 1)/2: for i: w[i] = f(u);  for i: u[i] = f(w)
///                                                               for t in (n - 1)/2*2..n: ...
/// ```
///
/// Legal if the second nest copies just what the first stores, in every iteration the same elements, and the first
/// neither reads those nor writes what it reads.
pub(crate) fn double_buffer(b: &mut Builder, time: &Loop) -> Outcome {
    ensure_plain(time)?;
    let nests: Vec<&Stmt> = time.body.stmts.iter().filter(|stmt| !matches!(stmt, Stmt::Let(..))).collect();
    let ([Stmt::Loop(sweep), Stmt::Loop(back)], []) = (&nests[..], &time.carried[..]) else {
        return Err(Refusal::Shape("the loop is not two nests"));
    };
    let pairs: Vec<Pair> =
        pairs(b, sweep, back).ok_or(Refusal::Shape("the second nest is no copy of what the first stores"))?;
    let (all, mut layouts): (Vec<Touch>, Vec<(Layout, [Poly; 2])>) = (touches(time), Vec::new());
    let index: Var = time.index;
    for pair in &pairs {
        let own = all.iter().filter(|it| it.access.array == pair.home);
        let is_plain =
            |it: &Touch| it.guards.is_empty() && it.access.flat.atoms().all(|it| b.in_scope(it) || b.is_index(it));
        ensure(own.clone().all(is_plain), "which elements are read is not plain")?;
        let (flats, mut span): (Vec<Poly>, Option<[Poly; 2]>) = (own.map(|it| it.access.flat.clone()).collect(), None);
        let is_told: bool = b.assume_by(|b, tests| b.hull(flats.clone(), tests).map(|hull| span = Some(hull)));
        let [first, last] = span.filter(|_| is_told).ok_or(Refusal::Shape("a subscript has no bound"))?;
        let range: [Poly; 2] = [first, last.offset(1)];
        layouts.push((Layout::new(b, [(index, range.clone())]), range));
    }
    let is_seen: bool = pairs.iter().any(|pair| !b.is_scratch(pair.spare));
    let rounds: Poly = b.max(&time.trips().offset(-i128::from(is_seen)), &Poly::default());
    let rounds: Poly = b.quotient_of(&rounds, 2);
    // The span is that of the elements which exist only if every loop has an iteration.
    let counts: Vec<Poly> = time.inner_loops().map(Loop::trips).chain([rounds.clone()]).collect();
    let tests: Vec<Var> = counts.iter().map(|count| b.nonnegative(&count.offset(-1))).collect();
    let (runs, mut outcome): (Var, Result<(), Refusal>) = (b.all(&tests), Ok(()));
    let buffers: Vec<(Scalar, &Layout)> =
        pairs.iter().zip(&layouts).map(|(it, own)| (b.array(it.home).elem, &own.0)).collect();
    let paired: Loop = Loop { hi: time.lo.plus(&rounds.scaled(2)), ..time.clone() };
    let done: Vec<Var> = b.branch(runs, Branch::Guard, |b, runs| {
        if !runs {
            return vec![b.number(&time.lo)];
        }
        let starts: Vec<&Poly> = layouts.iter().map(|(_, range)| &range[0]).collect();
        let written = with_buffers(b, &buffers, &paired, |b, pointers| {
            for ((pair, (layout, [lo, hi])), &pointer) in pairs.iter().zip(&layouts).zip(pointers) {
                let marks: Marks = Marks { location: back.marks.location.clone(), ..Marks::default() };
                let copy: Loop = b.counted([lo, hi], &[], marks, |b, at, _| {
                    let to: Access = layout.access(pointer).mapped(|it| it.at(index, &Poly::atom(at)));
                    let value: Var = b.load(Access { array: pair.home, flat: Poly::atom(at), axes: Vec::new(), ..to });
                    b.store(to, value);
                    Vec::new()
                });
                b.add(copy);
            }
            let halves: [Loop; 2] =
                [false, true].map(|returns| redirected(time, back, &pairs, pointers, &starts, returns));
            let pairs: Loop = b.counted([&Poly::default(), &rounds], &[], time.marks.clone(), |b, round, _| {
                for (half, at) in halves.iter().zip(0..) {
                    let step: Poly = time.lo.plus(&Poly::atom(round).scaled(2)).offset(at);
                    Copier::default().iteration(b, half, &step, &[], &mut Builder::add);
                }
                Vec::new()
            });
            Ok(b.add(pairs.by("double-buffer")))
        });
        outcome = written.map(drop);
        vec![b.number(&paired.hi)]
    });
    outcome?;
    let rest: [Poly; 2] = [b.poly(done[0]), time.hi.clone()];
    Ok(Copier::default().range(b, time, rest, &[], &mut |b, mut rest| {
        rest.marks.is_final = true;
        b.add(rest.unlabelled())
    }))
}

/// The loop without its copy, computing from the home arrays into the buffers, or if it `returns` the other way.
fn redirected(time: &Loop, back: &Loop, pairs: &[Pair], buffers: &[Var], starts: &[&Poly], returns: bool) -> Loop {
    let is_kept = |stmt: &&Stmt| stmt.as_loop().is_none_or(|it| it.index != back.index);
    let body: Block = Block { stmts: time.body.stmts.iter().filter(is_kept).cloned().collect(), yields: Vec::new() };
    let mut half: Loop = Loop { body, ..time.clone() };
    half.for_each_mut(&mut |stmt| {
        let (Stmt::Load(_, access) | Stmt::Store(access, _)) = stmt else { return };
        let Some(at) = pairs.iter().position(|it| [it.home, it.spare].contains(&access.array)) else { return };
        match (access.array == pairs[at].spare) == returns {
            true => access.array = pairs[at].home,
            false => (access.array, access.flat) = (buffers[at], access.flat.minus(starts[at])),
        }
    });
    half
}

/// The arrays, if `back` copies all that `sweep` stores and does nothing else.
fn pairs(b: &Builder, sweep: &Loop, back: &Loop) -> Option<Vec<Pair>> {
    let (computed, copied): (Vec<Touch>, Vec<Touch>) = (touches(sweep), touches(back));
    let loops = || [sweep, back].into_iter().flat_map(|it| it.inner_loops().chain([it]));
    let range = |index: &Var| loops().find(|it| it.index == *index).map(|it| (&it.lo, &it.hi));
    loops().all(|it| b.is_invariant(&it.lo) && b.is_invariant(&it.hi) && it.test.is_none()).then_some(())?;
    let mut pairs: Vec<Pair> = Vec::new();
    for store in copied.iter().filter(|it| it.writes) {
        let load: &Touch = copied.iter().find(|it| !it.writes && it.value == store.value)?;
        let first: &Touch = computed.iter().find(|it| it.writes && it.access.array == load.access.array)?;
        let position = |atom: Var| first.loops.iter().position(|&index| index == atom);
        let is_alike: bool = first.loops.iter().map(range).eq(store.loops.iter().map(range))
            && first.access.flat.atoms().all(|atom| b.in_scope(atom) || position(atom).is_some())
            && first.access.flat.renamed(|atom| position(atom).map_or(atom, |at| store.loops[at])) == store.access.flat
            && load.access.flat == store.access.flat
            && first.access.axes.len() == store.access.axes.len();
        (is_alike && first.guards.is_empty() && store.guards.is_empty()).then_some(())?;
        pairs.push(Pair { home: store.access.array, spare: load.access.array });
    }
    let mut arrays: Vec<Var> = pairs.iter().flat_map(|it| [it.home, it.spare]).collect();
    arrays.sort_unstable();
    arrays.dedup();
    let reads_spare = |it: &Touch| !it.writes && pairs.iter().any(|pair| pair.spare == it.access.array);
    let is_exact: bool = computed.iter().filter(|it| it.writes).count() == pairs.len() && copied.len() == arrays.len();
    let are_apart: bool = arrays.len() == 2 * pairs.len() && b.is_apart() && !computed.iter().any(reads_spare);
    (is_exact && are_apart && !pairs.is_empty() && sweep.carried.is_empty()).then_some(pairs)
}
