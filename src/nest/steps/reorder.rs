//! Loop interchange, of nests that need not be perfect or rectangular.

use super::distribute::distribute;
use super::expand::{expand, passes_through, sunk};
use super::label::{Label, Outcome, Refusal, attempting, ensure, ensure_plain};
use crate::nest::depend::{Dependence, Touch, broken, may_meet, may_precede, touches};
use crate::nest::domain::Domain;
use crate::nest::{Block, Branch, Builder, Copier, Loop, Marks, Poly, Stmt};
use crate::schedule::loops::Var;

/// Moves the loops that have a label outside the loop in hand, as one loop. Statements beside them are distributed
/// off first, and the scalars that would cross are expanded.
///
/// ```text
/// for i in 0..n: for j in i..n: S                  for j in 0..n: for i in 0..j + 1: S
/// for t: for i in 0..n: A;  for i in 1..n: B       for i in 0..n: for t: A;  if i >= 1: B
/// ```
///
/// Legal if no dependence runs from an iteration of those loops to one with a lesser index.
pub(crate) fn hoist(b: &mut Builder, outer: Loop, label: Label) -> Outcome {
    let is_target = |it: &Loop| it.is(label);
    if outer.is(label) || !outer.inner_loops().any(is_target) {
        return Ok(b.add(outer));
    }
    ensure_plain(&outer)?;
    expand(b, outer, &is_target, &mut |b, outer| {
        let outer: Loop = sunk(b, outer);
        if is_whole(&outer, label) {
            return exchange(b, &outer, label);
        }
        let mut parts = distribute(b, &outer).ok_or(Refusal::Shape("the nest has too many statements"))?;
        parts.keep_together(|part| Some((is_whole(&part, label), part.inner_loops().any(is_target))));
        let mut each = |b: &mut Builder, part: Loop| match !part.chains(&is_target).is_empty() {
            true if is_whole(&part, label) => exchange(b, &part, label),
            true => {
                Err(parts.tie().map_or(Refusal::Shape("a value crosses from one statement to another"), Refusal::from))
            }
            false => Ok(b.add(part.unlabelled())),
        };
        attempting(&mut each, |step| parts.write(b, step))
    })
}

/// Whether all that a loop does, it does within the loops that have a label.
fn is_whole(outer: &Loop, label: Label) -> bool {
    let chains: Vec<Vec<&Loop>> = outer.chains(&|it| it.is(label));
    let stores = |it: &Loop| it.all().filter(|stmt| matches!(stmt, Stmt::Store(..))).count();
    let loops = chains.iter().map(|chain| chain[chain.len() - 1]);
    let is_threaded = |chain: &Vec<&Loop>| chain.windows(2).all(|pair| passes_through(pair[0], pair[1]));
    loops.map(stores).sum::<usize>() == stores(outer)
        && (outer.carried.is_empty() || (chains.len() == 1 && chains.iter().all(is_threaded)))
}

fn exchange(b: &mut Builder, outer: &Loop, label: Label) -> Outcome {
    let chains: Vec<Vec<&Loop>> = outer.chains(&|it| it.is(label));
    let targets: Vec<&Loop> = chains.iter().map(|chain| chain[chain.len() - 1]).collect();
    ensure(chains.iter().flatten().all(|it| it.test.is_none()), "a loop is not counted")?;
    check(b, outer, &targets)?;
    let domains: Vec<Domain> = chains.iter().map(|chain| Domain::of(b, chain)).collect();
    let mut hull: Option<[Poly; 2]> = None;
    for (domain, target) in domains.iter().zip(&targets) {
        let range = domain.onto(&[target.index]).range(b, target.index, [None, None], |_, it| it.clone());
        let [lo, hi]: [Poly; 2] = range.ok_or(Refusal::Shape("a bound is not linear in the indices"))?;
        hull = Some(hull.map_or([lo.clone(), hi.clone()], |[from, to]| [b.min(&from, &lo), b.max(&to, &hi)]));
    }
    let [lo, hi]: [Poly; 2] = hull.expect("there is a loop to move");
    let is_tiles: bool = targets.iter().all(|it| it.marks.is_tiles);
    let marks: Marks = Marks { is_tiles, ..targets[0].marks.clone() };
    let moved: Loop = b.counted([&lo, &hi], &outer.inits(), marks, |b, index, carried| {
        let mut slice: Slice = Slice { chains: &chains, domains: &domains, index, copier: Copier::default() };
        targets.iter().for_each(|target| slice.copier.bind(target.index, index));
        slice.repeat(b, outer, carried)
    });
    Ok(b.add(moved.by("reorder")))
}

fn check(b: &Builder, outer: &Loop, targets: &[&Loop]) -> Result<(), Dependence> {
    let position =
        |touch: &Touch| targets.iter().find(|it| touch.loops.contains(&it.index)).map(|it| Poly::atom(it.index));
    let breaks = |x: &Touch, y: &Touch, is_first: bool| match position(x).zip(position(y)) {
        Some((from, to)) => may_precede(b, x, y, is_first, Some([&from, &to])),
        // A load beside the loops is repeated for each of their iterations.
        None => may_meet(b, x, y, &[]),
    };
    broken(b, &touches(outer), breaks).map_or(Ok(()), Err)
}

/// Writes the iterations of a nest in which the moved loops have one index.
struct Slice<'a> {
    chains: &'a [Vec<&'a Loop>],
    domains: &'a [Domain],
    index: Var,
    copier: Copier,
}

impl Slice<'_> {
    fn block(&mut self, b: &mut Builder, block: &Block) -> Vec<Var> {
        for stmt in &block.stmts {
            let is_target = |it: &Loop| self.chains.iter().any(|chain| chain[chain.len() - 1].index == it.index);
            let results: Vec<Var> = match stmt {
                _ if !stmt.all().filter_map(Stmt::as_loop).any(is_target) => {
                    self.copier.stmt(b, stmt);
                    continue;
                }
                Stmt::Loop(inner) if is_target(inner) => self.iteration(b, inner),
                Stmt::Loop(inner) => self.repeat(b, inner, &self.copier.values(&inner.inits())),
                Stmt::If(branch) => b.branch(self.copier.value(branch.cond), branch.kind, |b, holds| {
                    self.block(b, &branch.arms[usize::from(!holds)])
                }),
                _ => unreachable!("only loops and branches have blocks"),
            };
            self.copier.bind_all(stmt.results(), &results);
        }
        self.copier.values(&block.yields)
    }

    /// Writes a loop that is passed, over the iterations in which the one loop inside it has the index.
    fn repeat(&mut self, b: &mut Builder, passed: &Loop, inits: &[Var]) -> Vec<Var> {
        let mut range: [Poly; 2] = [&passed.lo, &passed.hi].map(|bound| self.copier.poly(b, bound));
        let place = |(chain, domain): (&'_ Vec<&Loop>, _)| {
            let depth: usize = chain.iter().position(|it| it.index == passed.index)?;
            let kept: Vec<Var> = chain[..=depth].iter().chain(chain.last()).map(|it| it.index).collect();
            Some(Domain::onto(domain, &kept).about(kept[depth + 1]))
        };
        if let [domain] = &self.chains.iter().zip(self.domains).filter_map(place).collect::<Vec<Domain>>()[..] {
            let narrowed = domain.range(b, passed.index, range.clone().map(Some), |b, it| self.copier.poly(b, it));
            range = narrowed.unwrap_or(range);
        }
        let copy: Loop = b.counted([&range[0], &range[1]], inits, passed.marks.clone(), |b, index, carried| {
            self.copier.bind(passed.index, index);
            self.copier.bind_all(passed.carried.iter().map(|it| it.var), carried);
            self.block(b, &passed.body)
        });
        b.add(copy)
    }

    /// Writes the one iteration of a moved loop, if it has it. A tile that it has not is mostly empty anyway.
    fn iteration(&mut self, b: &mut Builder, target: &Loop) -> Vec<Var> {
        let (index, inits): (Poly, Vec<Var>) = (Poly::atom(self.index), self.copier.values(&target.inits()));
        let [lo, hi]: [Poly; 2] = [&target.lo, &target.hi].map(|bound| self.copier.poly(b, bound));
        let goals = [index.minus(&lo), hi.minus(&index).offset(-1)].into_iter();
        let mut open: Vec<Poly> = goals.filter(|goal| !b.proves(goal)).collect();
        if target.marks.is_tiles && !open.is_empty() {
            let tile = b.draft(|b| Some(self.copier.iteration(b, target, &index, &inits, &mut Builder::add)));
            open.retain(|goal| {
                !tile.as_ref().is_some_and(|tile| is_idle(b, &tile.block, vec![goal.scaled(-1).offset(-1)]))
            });
        }
        let tests: Vec<Var> = open.iter().map(|goal| b.nonnegative(goal)).collect();
        let has_it: Var = b.all(&tests);
        b.branch(has_it, Branch::Guard, |b, has_it| match has_it {
            true => self.copier.iteration(b, target, &index, &inits, &mut Builder::add),
            false => inits.clone(),
        })
    }
}

/// Whether a block touches no memory where `claims` hold, because its loops are then empty.
fn is_idle(b: &Builder, block: &Block, claims: Vec<Poly>) -> bool {
    block.stmts.iter().all(|stmt| match stmt {
        Stmt::Loop(inner) => {
            let claims: Vec<Poly> = [claims.clone(), b.atom_facts(inner.index)].concat();
            b.refutes(claims.clone(), &b.facts()) || is_idle(b, &inner.body, claims)
        }
        Stmt::If(branch) => branch.arms.iter().all(|arm| is_idle(b, arm, claims.clone())),
        _ => matches!(stmt, Stmt::Let(..)),
    })
}
