//! Loop rerolling, and its opposite.

use num_integer::Integer;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::nest::{Access, Block, Builder, Copier, Expr, Loop, Poly, Stmt};
use crate::schedule::loops::Var;

/// The most copies of a body that are rolled up, and the most statements of them all.
const COPY_LIMIT: i128 = 32;
const SIZE_LIMIT: usize = 600;

/// Compares the copies of a body with the first.
struct Copies<'a> {
    b: &'a Builder,
    repeated: &'a Loop,
    count: i128,
    positions: FxHashMap<Var, usize>,
    /// For each carried value, what it is before each copy and after the last.
    states: Vec<Vec<Var>>,
    matched: FxHashSet<(Var, Var, i128)>,
    /// For each access: its copy, the position of the first copy's, and its own.
    accesses: Vec<(i128, usize, usize)>,
}

/// Rolls up a body that its author has unrolled. Legal if the accesses that change places touch different elements.
///
/// ```text
/// for i in 0..n: a[2*i] += b[2*i]; a[2*i + 1] += b[2*i + 1]        for i in 0..2*n: a[i] += b[i]
/// ```
pub(crate) fn reroll(b: &mut Builder, repeated: &Loop) -> Option<Loop> {
    let stmts: &[Stmt] = &repeated.body.stmts;
    let is_flat = |stmt: &Stmt| matches!(stmt, Stmt::Let(..) | Stmt::Load(..) | Stmt::Store(..));
    (repeated.test.is_none() && stmts.len() <= SIZE_LIMIT && stmts.iter().all(is_flat)).then_some(())?;
    let slopes =
        stmts.iter().filter_map(Stmt::access).flat_map(|access| access.subscripts().iter().chain([&access.flat]));
    let slopes: Vec<Poly> = slopes.map(|it| it.slope(repeated.index)).collect::<Option<_>>()?;
    let common: i128 = slopes.iter().flat_map(Poly::terms).fold(0, |common: i128, (_, factor)| common.gcd(factor));
    let positions: FxHashMap<Var, usize> =
        stmts.iter().enumerate().flat_map(|(at, it)| it.results().pop().map(|var| (var, at))).collect();
    let mut counts = (2..=common.min(COPY_LIMIT)).rev().filter(|count| common % count == 0);
    let (count, body): (i128, Block) = counts.find_map(|count| {
        let (positions, states, matched, accesses) = (positions.clone(), Vec::new(), FxHashSet::default(), Vec::new());
        Some((count, Copies { b, repeated, count, positions, states, matched, accesses }.first()?))
    })?;
    let mut template: Loop = Loop { body, ..repeated.clone() }.pruned();
    let slower = |poly: &Poly| {
        poly.minus(&part(poly, repeated.index, count).times(&Poly::atom(repeated.index)).scaled(count - 1))
    };
    template.for_each_mut(&mut |stmt| {
        if let Stmt::Load(_, access) | Stmt::Store(access, _) = stmt {
            *access = access.mapped(slower);
        }
    });
    let range: [Poly; 2] = [repeated.lo.scaled(count), repeated.hi.scaled(count)];
    Some(
        Copier::default()
            .repeat(b, &template, [&range[0], &range[1]], &repeated.inits(), &mut Builder::add)
            .by("reroll"),
    )
}

/// How much a polynomial grows from one copy to the next.
fn part(poly: &Poly, index: Var, count: i128) -> Poly {
    let slope: Poly = poly.slope(index).unwrap_or_default();
    Poly::sum(slope.terms().iter().map(|(atoms, factor)| (atoms.clone(), factor / count)))
}

impl Copies<'_> {
    /// The body of the first copy, if the others are like it.
    fn first(mut self) -> Option<Block> {
        let stmts: &[Stmt] = &self.repeated.body.stmts;
        for (carried, &next) in self.repeated.carried.iter().zip(&self.repeated.body.yields) {
            let user = |var: &Var| stmts.iter().find(|it| it.operands().contains(var) && *var != next)?.results().pop();
            let chain: Vec<Var> = std::iter::successors(Some(carried.var), user).collect();
            let each: usize = Some((chain.len() - 1) / self.count as usize).filter(|&each| each > 0)?;
            (chain.last() == Some(&next) && each * self.count as usize + 1 == chain.len()).then_some(())?;
            self.states.push(chain.into_iter().step_by(each).collect());
        }
        let mut left: Vec<usize> = (0..stmts.len()).filter(|&at| matches!(stmts[at], Stmt::Store(..))).collect();
        let (mut firsts, copies): (Vec<usize>, _) = (Vec::new(), 0..self.count);
        let access = |at: usize| stmts[at].access().expect("a store has an access");
        while !left.is_empty() {
            let copy_of = |first: usize, copy: i128| {
                left.iter().copied().find(|&at| self.is_copy(access(first), access(at), copy))
            };
            let family: Vec<usize> =
                left.iter().find_map(|&first| copies.clone().map(|copy| copy_of(first, copy)).collect())?;
            (family[0] != family[1]).then_some(())?;
            for (&at, copy) in family.iter().zip(0..) {
                self.accesses.push((copy, family[0], at));
                self.compare(*stmts[family[0]].operands().last()?, *stmts[at].operands().last()?, copy)?;
            }
            left.retain(|at| !family.contains(at));
            firsts.push(family[0]);
        }
        for (state, copy) in self.states.clone().iter().flat_map(|state| copies.clone().map(move |copy| (state, copy)))
        {
            self.compare(state[1], state[copy as usize + 1], copy)?;
        }
        let are_in_order = |x: &(i128, usize, usize), y: &(i128, usize, usize)| {
            let writes: bool = [x.2, y.2].iter().any(|&at| matches!(stmts[at], Stmt::Store(..)));
            !writes || x >= y || x.2 <= y.2 || self.b.are_distinct(access(x.2), access(y.2))
        };
        self.accesses.iter().all(|x| self.accesses.iter().all(|y| are_in_order(x, y))).then_some(())?;
        let kept =
            stmts.iter().enumerate().filter(|(at, stmt)| !matches!(stmt, Stmt::Store(..)) || firsts.contains(at));
        Some(Block {
            stmts: kept.map(|(_, stmt)| stmt.clone()).collect(),
            yields: self.states.iter().map(|state| state[1]).collect(),
        })
    }

    fn is_copy(&self, first: &Access, other: &Access, copy: i128) -> bool {
        let moved = |poly: &Poly| poly.plus(&part(poly, self.repeated.index, self.count).scaled(copy));
        let Access { array, flat, axes, .. } = first.mapped(moved);
        (array, &flat, &axes) == (other.array, &other.flat, &other.axes)
            && self.b.linear(&flat, self.repeated.index).is_some()
    }

    /// Whether `other` is in this copy what `first` is in the first.
    fn compare(&mut self, first: Var, other: Var, copy: i128) -> Option<()> {
        if let Some(state) = self.states.iter().find(|state| state[0] == first) {
            return (state[copy as usize] == other).then_some(());
        }
        if self.b.in_scope(first) || !self.matched.insert((first, other, copy)) {
            return (first == other || !self.b.in_scope(first)).then_some(());
        }
        let positions: [usize; 2] = [*self.positions.get(&first)?, *self.positions.get(&other)?];
        (self.b.ty(first) == self.b.ty(other)).then_some(())?;
        match positions.map(|at| &self.repeated.body.stmts[at]) {
            [Stmt::Load(_, ours), Stmt::Load(_, theirs)] => {
                self.is_copy(ours, theirs, copy).then(|| self.accesses.push((copy, positions[0], positions[1])))
            }
            [Stmt::Let(_, ours), Stmt::Let(_, theirs)] => {
                let (mut operands, others) = (ours.operands(), theirs.operands());
                match (ours, theirs) {
                    (Expr::Prim(prim, _), Expr::Prim(same, _)) if prim == same => {
                        // The builder sorts the operands of integers by age, which differs from copy to copy.
                        let is_older = |args: &[Var]| {
                            self.b.in_scope(args[0]) || self.states.iter().flatten().any(|it| *it == args[0])
                        };
                        if prim.commutes() && is_older(&operands) != is_older(&others) {
                            operands.reverse();
                        }
                    }
                    (Expr::Convert(_), Expr::Convert(_)) | (Expr::Select(_), Expr::Select(_)) => {}
                    _ => return None,
                }
                operands.into_iter().zip(others).try_for_each(|(ours, theirs)| self.compare(ours, theirs, copy))
            }
            _ => None,
        }
    }
}

/// Writes out all iterations of a loop whose count is a constant, and gives its results.
pub(crate) fn unroll(b: &mut Builder, repeated: &Loop, then: crate::nest::copy::Step) -> Option<Vec<Var>> {
    let trips: i128 = repeated.trips().as_number().filter(|_| repeated.test.is_none())?;
    Some((0..trips).fold(repeated.inits(), |carried, at| {
        Copier::default().iteration(b, repeated, &repeated.lo.offset(at), &carried, then)
    }))
}
