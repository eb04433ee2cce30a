//! Packing: loop-invariant code motion into a buffer.

use rustc_hash::{FxHashMap, FxHashSet};

use super::buffer::{Layout, with_buffers};
use super::label::{Label, Outcome, Refusal, ensure};
use crate::ir::Scalar;
use crate::nest::depend::{Touch, may_meet, touches};
use crate::nest::domain::Domain;
use crate::nest::{Branch, Builder, Copier, Loop, Marks, Poly, Stmt};
use crate::schedule::loops::Var;

/// The loops of a chain that a value changes with, a bit for each, and [`MEMORY`].
type Needs = u64;
/// It is made from a load.
const MEMORY: Needs = 1 << 62;
/// It cannot be computed ahead.
const FIXED: Needs = 1 << 63;

/// Computes before the loop in hand what all its iterations read of memory alike, into buffers in which the
/// iterations of the loop `along` are adjacent.
///
/// ```text
/// for i: for j: for k: c[i][j] += a[i][k] * b[j][k]        for k: for j: p[k][j] = b[j][k]
///                                                          for i: for j: for k: c[i][j] += a[i][k] * p[k][j]
/// ```
///
/// Legal if no store of the loop can reach what is read. Only elements that the loop reads are read.
pub(crate) fn stage(b: &mut Builder, shared: &Loop, along: Label) -> Outcome {
    let chains: Vec<Vec<&Loop>> = shared.chains(&Loop::is_innermost);
    let is_through = |chain: &&Vec<&Loop>| chain[1..].iter().any(|it| it.is(along));
    let chain: &[&Loop] = chains
        .iter()
        .filter(is_through)
        .max_by_key(|it| it.len())
        .ok_or(Refusal::Shape("the second loop is not inside the first"))?;
    let is_direct =
        |pair: &[&Loop]| pair[0].body.stmts.iter().filter_map(Stmt::as_loop).any(|it| it.index == pair[1].index);
    ensure(
        chain.iter().all(|it| it.test.is_none()) && chain.windows(2).all(is_direct),
        "a loop runs under a condition",
    )?;
    ensure(!shared.has_others() && chain.len() < 32, "the nest checks, allocates or calls")?;
    let needs: FxHashMap<Var, Needs> = needs(b, chain);
    let last: usize = chain.iter().rposition(|it| it.is(along)).unwrap_or_default();
    let is_staged =
        |var: &Var| needs.get(var).is_some_and(|it| it & (FIXED | MEMORY | 1 << last) == MEMORY | 1 << last);
    let body: &Loop = chain[chain.len() - 1];
    let others = body.body.stmts.iter().filter(|stmt| !stmt.results().first().is_some_and(is_staged));
    let used: FxHashSet<Var> = others.flat_map(Stmt::uses).chain(body.body.yields.iter().copied()).collect();
    let own = body.body.stmts.iter().flat_map(Stmt::results);
    let values: Vec<Var> =
        own.filter(|var| is_staged(var) && used.contains(var) && b.ty(*var) != Scalar::Bool).collect();
    ensure(!values.is_empty(), "the iterations read nothing alike")?;

    let moves: Needs = values.iter().fold(0, |all, var| all | needs[var]);
    let order = (1..chain.len()).filter(|&at| at != last && moves >> at & 1 == 1).chain([last]);
    let kept: Vec<&Loop> = order.map(|at| chain[at]).collect();
    let indices: Vec<Var> = kept.iter().map(|it| it.index).collect();
    let domain: Domain = Domain::of(b, chain).onto(&indices);
    let range = |&index: &Var| Some((index, domain.onto(&[index]).range(b, index, [None, None], |_, it| it.clone())?));
    let is_exact: bool = domain.is_exact && indices.iter().all(|&index| domain.is_plain(index));
    let ranges: Option<Vec<(Var, [Poly; 2])>> = indices.iter().map(range).collect();
    let layout: Layout =
        Layout::new(b, ranges.filter(|_| is_exact).ok_or(Refusal::Shape("a bound is not linear in the indices"))?);
    let buffers: Vec<(Scalar, &Layout)> = values.iter().map(|&var| (b.ty(var), &layout)).collect();
    with_buffers(b, &buffers, shared, |b, pointers| {
        let stmts = chain.iter().flat_map(|it| &it.body.stmts);
        let is_free = |stmt: &&Stmt| {
            stmt.results().first().and_then(|it| needs.get(it)).is_some_and(|it| it & (FIXED | !(moves | MEMORY)) == 0)
        };
        let stores = values.iter().zip(pointers).map(|(&var, &pointer)| Stmt::Store(layout.access(pointer), var));
        let stmts: Vec<Stmt> = stmts.filter(is_free).cloned().chain(stores).collect();
        let open: Vec<Poly> = domain.conditions().into_iter().filter(|it| !b.proves(it)).collect();
        let tests: Vec<Var> = open.iter().map(|it| b.nonnegative(it)).collect();
        let is_needed: Var = b.all(&tests);
        b.branch(is_needed, Branch::Guard, |b, is_needed| {
            is_needed.then(|| fill(b, &domain, &kept, 0, &stmts, &mut Copier::default()));
            Vec::new()
        });
        let mut template: Loop = shared.clone();
        template.for_each_mut(&mut |stmt| {
            if let Some(at) = values.iter().position(|var| stmt.results()[..] == [*var]) {
                *stmt = Stmt::Load(values[at], layout.access(pointers[at]));
            }
        });
        let copy: Loop = Copier::default().whole(b, &template);
        Ok(b.add(copy.by("stage")))
    })
}

/// What each value needs that is defined right in a loop of the chain. A window that slides with the first loop is as
/// fixed as that one.
fn needs(b: &Builder, chain: &[&Loop]) -> FxHashMap<Var, Needs> {
    let (all, mut needs): (Vec<Touch>, FxHashMap<Var, Needs>) = (touches(chain[0]), FxHashMap::default());
    let of = |needs: &FxHashMap<Var, Needs>, vars: &mut dyn Iterator<Item = Var>| {
        vars.map(|var| needs.get(&var).copied().unwrap_or(if b.in_scope(var) { 0 } else { FIXED }))
            .fold(0, |all, it| all | it)
    };
    for (at, repeated) in chain.iter().enumerate() {
        let slides: Needs = of(&needs, &mut repeated.lo.atoms()) & of(&needs, &mut repeated.hi.atoms()) & FIXED;
        needs.insert(repeated.index, 1 << at | if at == 0 { FIXED } else { slides });
        for stmt in &repeated.body.stmts {
            let (Stmt::Let(var, _) | Stmt::Load(var, _)) = *stmt else { continue };
            let operands: Needs = of(&needs, &mut stmt.operands().into_iter());
            let is_written = |x: &Touch| all.iter().any(|y| y.writes && may_meet(b, x, y, &[]));
            let own: Needs = match all.iter().find(|it| it.value == var && !it.writes) {
                Some(load) if operands & FIXED == 0 && !is_written(load) => MEMORY,
                Some(_) => FIXED,
                None => 0,
            };
            needs.insert(var, operands | own);
        }
    }
    needs
}

/// Writes the loops from `depth` on over a domain, around copies of `stmts`.
fn fill(b: &mut Builder, domain: &Domain, kept: &[&Loop], depth: usize, stmts: &[Stmt], copier: &mut Copier) {
    let Some(original) = kept.get(depth) else { return stmts.iter().for_each(|stmt| copier.stmt(b, stmt)) };
    let outer: Vec<Var> = kept[..=depth].iter().map(|it| it.index).collect();
    let range = domain.onto(&outer).range(b, original.index, [None, None], |b, it| copier.poly(b, it));
    let [lo, hi]: [Poly; 2] = range.expect("each index has a range");
    let marks: Marks = Marks { location: original.marks.location.clone(), is_final: true, ..Marks::default() };
    let copy: Loop = b.counted([&lo, &hi], &[], marks, |b, index, _| {
        copier.bind(original.index, index);
        fill(b, domain, kept, depth + 1, stmts, copier);
        Vec::new()
    });
    b.add(copy);
}
