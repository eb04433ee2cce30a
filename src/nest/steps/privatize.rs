//! Array privatization: rows that share a temporary array each get one of their own.

use indexmap::IndexSet;

use super::buffer::{Layout, with_buffers};
use super::label::{Outcome, Refusal, ensure, ensure_plain};
use crate::ir::Scalar;
use crate::nest::depend::{Touch, touches};
use crate::nest::{Builder, Copier, Loop, Marks, Poly, Stmt};
use crate::schedule::loops::Var;

/// Takes `count` iterations at a time, each with its own copy of the arrays that every iteration fills before it reads
/// them. The copies are interleaved, so that the iterations of a group can be lanes. The groups keep the label.
///
/// ```text
/// for i: for j: t[j] = a[i][j];  for j: b[i][j] = t[m-1-j]
/// for g: for i in 4*g..4*g + 4: for j: p[j][i%4] = a[i][j];  for j: b[i][j] = p[m-1-j][i%4]
/// ```
///
/// Each iteration overwrites the same elements, and at least the last runs as it was. So the array ends up as it did.
pub(crate) fn privatize(b: &mut Builder, repeated: &Loop, count: i128) -> Outcome {
    ensure_plain(repeated)?;
    ensure(repeated.carried.is_empty(), "the loop carries a value from one iteration to the next")?;
    let all: Vec<Touch> = touches(repeated);
    let mut arrays: Vec<(Var, [Poly; 2])> = Vec::new();
    for array in all.iter().filter(|it| it.writes).map(|it| it.access.array).collect::<IndexSet<Var>>() {
        let own: Vec<&Touch> = all.iter().filter(|it| b.may_alias(it.access.array, array)).collect();
        if own.iter().all(|it| it.access.array == array && b.ty(it.value) == b.array(array).elem) {
            arrays.extend(filled(b, repeated, &own).map(|range| (array, range)));
        }
    }
    if arrays.is_empty() {
        return Err(Refusal::Shape("no array is filled anew by each iteration before it is read"));
    }
    let before_last: Poly = b.max(&repeated.trips().offset(-1), &Poly::default());
    let (groups, position): (Poly, Var) = (b.quotient_of(&before_last, count), b.fresh(Scalar::I64));
    let (marks, mut outcome) = (Marks { label: None, is_final: true, ..repeated.marks.clone() }, Ok(Vec::new()));
    let main: Loop = b.counted([&Poly::default(), &groups], &[], marks, |b, number, _| {
        let first: Poly = repeated.lo.plus(&Poly::atom(number).scaled(count));
        let rows: [Poly; 2] = [first.clone(), first.offset(count)];
        let layout =
            |(_, range): &(Var, [Poly; 2])| Layout::new(b, [(position, range.clone()), (repeated.index, rows.clone())]);
        let layouts: Vec<Layout> = arrays.iter().map(layout).collect();
        let buffers: Vec<(Scalar, &Layout)> = arrays.iter().map(|it| b.array(it.0).elem).zip(&layouts).collect();
        let mut group: Loop = Loop { lo: rows[0].clone(), hi: rows[1].clone(), ..repeated.clone() };
        outcome = with_buffers(b, &buffers, &group.clone(), |b, pointers| {
            group.for_each_mut(&mut |stmt| {
                if let Stmt::Load(_, access) | Stmt::Store(access, _) = stmt
                    && let Some(at) = arrays.iter().position(|it| it.0 == access.array)
                {
                    *access = layouts[at].access(pointers[at]).mapped(|poly| poly.at(position, &access.flat));
                }
            });
            let copy: Loop = Copier::default().whole(b, &group);
            Ok(b.add(copy))
        });
        Vec::new()
    });
    outcome?;
    b.add(main.by("privatize"));
    let rest: [Poly; 2] = [repeated.lo.plus(&groups.scaled(count)), repeated.hi.clone()];
    let mut rest: Loop =
        Copier::default().repeat(b, repeated, [&rest[0], &rest[1]], &[], &mut Builder::add).unlabelled();
    rest.marks.is_final = true;
    Ok(b.add(rest))
}

/// The positions that each iteration writes, if they are the same in all, and an iteration touches only what it has
/// written or is adding at the end. `own` are the accesses to one array.
fn filled(b: &mut Builder, repeated: &Loop, own: &[&Touch]) -> Option<[Poly; 2]> {
    let mut written: Option<[Poly; 2]> = None;
    for within in own.chunk_by(|x, y| x.top == y.top) {
        let is_among = |b: &Builder, x: &Touch, [lo, hi]: [&Poly; 2]| {
            b.proves(&x.access.flat.minus(lo)) && b.proves(&hi.minus(&x.access.flat).offset(-1))
        };
        let is_old = |b: &Builder, x: &Touch| written.as_ref().is_some_and(|[lo, hi]| is_among(b, x, [lo, hi]));
        if within.iter().all(|x| is_old(b, x)) {
            continue;
        }
        let at: usize = within.iter().position(|x| x.writes && !is_old(b, x))?;
        let (store, next): (&Touch, &Poly) = (within[at], &within[at].access.flat);
        let [start, end]: [Poly; 2] = match repeated.body.stmts[store.top].as_loop() {
            None => [next.clone(), next.offset(1)],
            Some(inner) if inner.test.is_none() && next.slope(inner.index)?.as_number() == Some(1) => {
                [&inner.lo, &inner.hi].map(|bound| next.at(inner.index, bound))
            }
            Some(_) => return None,
        };
        let [lo, hi]: [Poly; 2] = written.clone().unwrap_or([start.clone(), start.clone()]);
        let is_new = |other: usize, x: &Touch| is_among(b, x, [&lo, &next.offset(i128::from(other >= at))]);
        let is_certain: bool = store.guards.is_empty() && store.loops.len() <= 2;
        let adjoins: bool = b.is_invariant(&start)
            && b.is_invariant(&end)
            && b.proves(&start.minus(&lo))
            && b.proves(&hi.minus(&start));
        if !(is_certain && adjoins && within.iter().enumerate().all(|(other, x)| is_old(b, x) || is_new(other, x))) {
            return None;
        }
        written = Some([lo, b.max(&hi, &end)]);
    }
    written
}
