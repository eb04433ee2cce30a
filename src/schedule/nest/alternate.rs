//! Takes the copy out of a time loop that sweeps from one array into another and then copies the result back.
//!
//! If nothing else reads the second array, it starts as a copy of the first, and each pair of steps sweeps there and
//! back. A step that is left over runs as it was written.

use rustc_hash::FxHashMap;

use super::copy::{Access, Copier};
use super::{Argument, Pass, all_inside, around_loop, is_plain, is_straight, whole};
use crate::ir::{Prim, Scalar};
use crate::schedule::code::{Code, Range};
use crate::schedule::loops::{Block, Expr, Loop, Procedure, Stmt, Var, Vector};
use crate::schedule::memory::Classes;

/// Bounds of more bits than this keep the loop as it was.
const BOUND_BITS: u32 = 40;

/// The buffers whose size is known, by pointer.
#[derive(Default)]
pub(super) struct Buffers {
    /// The extents of the arguments, all of whose elements hold something.
    filled: FxHashMap<Var, Vec<Var>>,
    /// The extents of those that one statement alone reads, and whose contents nobody sees otherwise.
    free: FxHashMap<Var, Vec<Var>>,
}

/// A sweep writes `spare`, which is then copied to `home`.
struct Pair {
    home: Var,
    spare: Var,
    elem: Scalar,
}

impl Buffers {
    pub fn of(procedure: &Procedure, arguments: &[Argument]) -> Buffers {
        let (classes, mut buffers): (Classes, Buffers) = (Classes::of(procedure), Buffers::default());
        let mut readers: FxHashMap<Var, usize> = FxHashMap::default();
        let mut read = |var: Var| *readers.entry(classes.class(var)).or_default() += 1;
        let is_argument = |var: &Var| arguments.iter().any(|argument| argument.pointer == *var);
        procedure.body.yields.iter().filter(|var| !is_argument(var)).for_each(|&var| read(var));
        let mut pending: Vec<&Block> = vec![&procedure.body];
        while let Some(block) = pending.pop() {
            for stmt in &block.stmts {
                match *stmt {
                    Stmt::Load(_, address) => read(address.base),
                    Stmt::Call { .. } | Stmt::Foreign(_) => stmt.operands().into_iter().for_each(&mut read),
                    Stmt::Alloc { pointer, count, .. } => _ = buffers.free.insert(pointer, vec![count]),
                    _ => {}
                }
                pending.extend(stmt.blocks());
            }
        }
        for Argument { pointer, extents, is_scratch, .. } in arguments {
            buffers.filled.extend(extents.clone().map(|extents| (*pointer, extents)));
            buffers.free.extend(extents.clone().filter(|_| *is_scratch).map(|extents| (*pointer, extents)));
        }
        buffers.free.retain(|&pointer, _| readers.get(&classes.class(pointer)) == Some(&1));
        buffers
    }
}

pub(super) fn alternate(pass: &mut Pass, stmts: &[Stmt], buffers: &Buffers) -> Option<usize> {
    let Stmt::Loop(time) = &stmts[0] else { return None };
    (pass.tuning.alternate_sweeps.is_finite() && is_plain(time) && time.carried.is_empty() && time.vector.is_none())
        .then_some(())?;
    let is_value = |stmt: &&Stmt| matches!(stmt, Stmt::Let(..));
    let rest: Vec<&Stmt> = time.body.stmts.iter().filter(|stmt| !is_value(stmt)).collect();
    let [Stmt::Loop(sweep), Stmt::Loop(back)] = rest[..] else { return None };
    let moves = |stmt: &Stmt| match stmt {
        Stmt::Loop(inner) => inner.buckets.is_empty() && inner.spares.is_empty(),
        _ => is_straight(stmt) || matches!(stmt, Stmt::Store(..) | Stmt::If(_)),
    };
    all_inside(&time.body.stmts, moves).then_some(())?;
    let values: Vec<Stmt> = time.body.stmts.iter().filter(is_value).cloned().collect();
    let (pairs, ranges): (Vec<Pair>, Vec<Range>) = pass.pairs(time, &values, [sweep, back], buffers)?;

    let code: &mut Code = &mut pass.code;
    let product = |code: &mut Code, factors: &[Var]| factors.iter().fold(code.number(1), |all, &it| code.mul(all, it));
    let all: Range = Range::new(time.lo, time.hi);
    let length = |&range: &Range| {
        let distance: Var = code.length(range);
        code.with(Prim::Max, distance, 0)
    };
    let lengths: Vec<Var> = [all].iter().chain(&ranges).map(length).collect();
    let (work, steps): (Var, Var) = (product(code, &lengths), lengths[0]);
    let (mut tests, mut sizes) = (vec![code.are_small(&[time.lo, time.hi], BOUND_BITS)], Vec::new());
    for pair in &pairs {
        let (size, room) = (product(code, &buffers.filled[&pair.home]), product(code, &buffers.free[&pair.spare]));
        let least: Var = code.with(Prim::Mul, size, whole(pass.tuning.alternate_sweeps));
        tests.extend([code.prim(Prim::Le, &[size, room]), code.prim(Prim::Ge, &[work, least])]);
        sizes.push(size);
    }
    let (pays, half, zero) = (code.all(&tests), code.with(Prim::Shr, steps, 1), code.number(0));
    let (rounds, two) = (code.select(pays, half, zero), code.number(2));
    for (pair, size) in pairs.iter().zip(sizes) {
        let count: Var = pass.code.select(pays, size, zero);
        let elements: Range = pass.code.below(count);
        let copy = |pass: &mut Pass, at: Var| {
            let value: Var = pass.code.get(pair.home, at, pair.elem);
            pass.code.put(pair.spare, at, value);
        };
        let vector: Option<Vector> = (pass.tuning.vector_bytes > 0).then_some(Vector { unroll: 4 });
        pass.each(elements, copy, |copies| (copies.vector, copies.independent) = (vector, true));
    }
    let round = |pass: &mut Pass, number: Var| {
        let first: Var = pass.code.advance(time.lo, number, two);
        let mut returning: Copier = Copier::at(time.index, pass.code.with(Prim::Add, first, 1));
        for pair in &pairs {
            returning = returning.with(pair.home, pair.spare).with(pair.spare, pair.home);
        }
        for mut copier in [Copier::at(time.index, first), returning] {
            copier.stmts(&mut pass.code, &values);
            let mut copy: Loop = copier.repeat(&mut pass.code, sweep, copier.range(sweep));
            keep_marks(&mut copy, sweep);
            pass.code.push(Stmt::Loop(Box::new(copy)));
        }
    };
    let numbers: Range = pass.code.below(rounds);
    pass.each(numbers, round, |rounds| rounds.is_tuned = false);
    let lo: Var = pass.code.advance(time.lo, rounds, two);
    pass.code.push(Stmt::Loop(Box::new(Loop { lo, ..Loop::clone(time) })));
    Some(1)
}

/// Leaves the copy of a nest as open to threads and to later passes as the original.
fn keep_marks(copy: &mut Loop, original: &Loop) {
    (copy.independent, copy.is_tuned) = (original.independent, original.is_tuned);
    let originals =
        original.body.stmts.iter().filter_map(|stmt| if let Stmt::Loop(it) = stmt { Some(it) } else { None });
    let copies = copy.body.stmts.iter_mut().filter_map(|stmt| if let Stmt::Loop(it) = stmt { Some(it) } else { None });
    copies.zip(originals).for_each(|(copy, original)| keep_marks(copy, original));
}

impl Pass<'_> {
    /// The arrays and the ranges, if the second nest copies back all that the first writes, and does nothing else.
    fn pairs(
        &mut self,
        time: &Loop,
        values: &[Stmt],
        nests: [&Loop; 2],
        buffers: &Buffers,
    ) -> Option<(Vec<Pair>, Vec<Range>)> {
        let code: &mut Code = &mut self.code;
        let step: Var = code.enter_loop(Range::new(time.lo, time.hi), true);
        let (mut probes, mut ranges) = ([(); 2].map(|()| Copier::at(time.index, step)), Vec::new());
        probes.iter_mut().for_each(|probe| probe.stmts(code, values));
        let bodies: Option<[&[Stmt]; 2]> = together(code, &mut probes, nests, &mut ranges);
        code.close(Vec::new());
        let ([sweep, back], [computing, copying]): ([&[Stmt]; 2], [Copier; 2]) = (bodies?, probes);
        let is_store = |stmt: &&Stmt| matches!(stmt, Stmt::Store(..));
        let only_moves = |stmt: &Stmt| match stmt {
            Stmt::Let(var, expr) => matches!(expr, Expr::Pointer(..)) || code.ty(*var) == Scalar::I64,
            _ => matches!(stmt, Stmt::Load(..) | Stmt::Store(..)),
        };
        let is_fixed = |range: &Range| code.in_sight(range.lo) && code.in_sight(range.hi);
        let stores = |probe: &Copier| probe.accesses.iter().filter(|it| it.writes).copied().collect::<Vec<Access>>();
        let (made, copied): (Vec<Access>, Vec<Access>) = (stores(&computing), stores(&copying));
        // Each store of the sweep is then under no test and in no further loop.
        let counts: [usize; 3] =
            [made.len(), sweep.iter().filter(is_store).count(), copying.accesses.len() - copied.len()];
        (ranges.iter().all(is_fixed) && back.iter().all(only_moves) && counts == [copied.len(); 3]).then_some(())?;

        let mut pairs: Vec<Pair> = Vec::new();
        for store in &copied {
            let load: &Access = copying.accesses.iter().find(|load| !load.writes && load.value == store.value)?;
            let first: &Access = made.iter().find(|made| made.place.root == load.place.root)?;
            let is_alike = |it: &&Access| {
                code.distance(it.place.flat, store.place.flat) == Some(0) && it.place.elem == store.place.elem
            };
            [load, first].iter().all(is_alike).then_some(())?;
            (buffers.filled.contains_key(&store.place.root) && buffers.free.contains_key(&load.place.root))
                .then_some(())?;
            pairs.push(Pair { home: store.place.root, spare: load.place.root, elem: store.place.elem });
        }
        // The arrays are all different, and the sweep reaches each only through the pointer that is exchanged.
        let roots: Vec<Var> = pairs.iter().flat_map(|pair| [pair.home, pair.spare]).collect();
        let is_direct = |pointer: Var, root: Var| {
            let mut alike = roots.iter().filter(|&&other| self.classes.class(other) == self.classes.class(pointer));
            alike.next().is_none_or(|&first| first == root) && alike.next().is_none()
        };
        let fits: bool = roots.iter().all(|&root| is_direct(root, root))
            && computing.accesses.iter().all(|it| is_direct(it.base, it.place.root));
        (fits && !pairs.is_empty()).then_some((pairs, ranges))
    }
}

/// Copies two nests over the same ranges as one, and gives their bodies at the depth where the second has no more loops.
fn together<'a>(
    code: &mut Code,
    probes: &mut [Copier; 2],
    nests: [&'a Loop; 2],
    ranges: &mut Vec<Range>,
) -> Option<[&'a [Stmt]; 2]> {
    let [range, other]: [Range; 2] = [0, 1].map(|at| probes[at].range(nests[at]));
    let is_same: bool =
        [[range.lo, other.lo], [range.hi, other.hi]].iter().all(|&[a, b]| code.distance(a, b) == Some(0));
    (is_same && nests.iter().all(|nest| is_plain(nest) && nest.carried.is_empty())).then_some(())?;
    ranges.push(range);
    let index: Var = code.enter_loop(range, true);
    probes.iter_mut().zip(nests).for_each(|(probe, nest)| probe.bind(nest.index, index));
    let bodies: Option<[&[Stmt]; 2]> = match nests.map(|nest| around_loop(&nest.body)) {
        [Some((before, sweep, [])), Some((early, back, []))] if early.iter().all(|it| matches!(it, Stmt::Let(..))) => {
            probes.iter_mut().zip([before, early]).for_each(|(probe, stmts)| probe.stmts(code, stmts));
            together(code, probes, [sweep, back], ranges)
        }
        [_, Some(_)] => None,
        _ => {
            probes.iter_mut().zip(nests).for_each(|(probe, nest)| probe.stmts(code, &nest.body.stmts));
            Some(nests.map(|nest| &nest.body.stmts[..]))
        }
    };
    code.close(Vec::new());
    bodies
}
