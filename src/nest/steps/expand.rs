//! Frees the statements of a nest from the scalars between them, so that they can be distributed and reordered.

use rustc_hash::{FxHashMap, FxHashSet};

use super::buffer::{Layout, with_buffers};
use super::label::{Attempt, Outcome, Refusal, ensure};
use super::reduction::operator;
use crate::ir::{Scalar, Type};
use crate::nest::depend::{SAME, Touch, may_meet, touches};
use crate::nest::{Access, Builder, Copier, Loop, Stmt};
use crate::schedule::loops::Var;

/// Whether a loop hands all that it carries to one inside it, and takes back the results.
pub(super) fn passes_through(outer: &Loop, inner: &Loop) -> bool {
    inner.inits().into_iter().eq(outer.carried.iter().map(|it| it.var)) && inner.results() == outer.body.yields
}

/// Whether all that a loop carries are reductions whose order is free.
pub(super) fn only_reduces(b: &Builder, repeated: &Loop) -> bool {
    let ty = |at: usize| Type::Scalar(b.ty(repeated.carried[at].var));
    (0..repeated.carried.len()).all(|at| operator(b, repeated, at).is_some_and(|it| it.reorders(ty(at), b.target.math)))
}

/// Scalar expansion. Takes `then` on the loop in hand once no loop from it down to one that is `such` carries anything,
/// but for a reduction over the whole nest. A value moves to the element that it ends up in, or else to a buffer.
///
/// ```text
/// for i: s = 0; for k: s += a[k][i];  c[i] = 2*s        for i: c[i] = 0; for k: c[i] += a[k][i];  c[i] = 2*c[i]
/// ```
pub(super) fn expand(b: &mut Builder, outer: Loop, such: &dyn Fn(&Loop) -> bool, then: Attempt) -> Outcome {
    ensure(only_reduces(b, &outer), "the loop carries a value from one iteration to the next")?;
    let carrier = |chain: &Vec<&Loop>| {
        let threaded: usize = chain.windows(2).take_while(|pair| passes_through(pair[0], pair[1])).count();
        (threaded + 1..chain.len()).find(|&at| !chain[at].carried.is_empty())
    };
    let chains: Vec<Vec<&Loop>> = outer.chains(such);
    let Some((chain, depth)) = chains.iter().find_map(|chain| Some((chain, carrier(chain)?))) else {
        return then(b, outer);
    };
    let (parent, inner): (&Loop, &Loop) = (chain[depth - 1], chain[depth]);
    let at: Option<usize> =
        parent.body.stmts.iter().position(|it| it.as_loop().is_some_and(|it| it.index == inner.index));
    let at: usize =
        at.filter(|_| inner.test.is_none()).ok_or(Refusal::Shape("a value is carried under a condition"))?;
    ensure(inner.carried.iter().all(|it| b.ty(it.var) != Scalar::Bool), "the loop carries a flag")?;
    let mut homes: Vec<Option<Access>> = Vec::new();
    for carried in &inner.carried {
        homes.push(element(b, parent, at, carried.result, &homes));
    }
    let range = |it: &&Loop| Some((it.index, [b.least(&it.lo)?, b.greatest(&it.hi)?]));
    let ranges = chain[..depth].iter().filter(|it| !it.marks.is_tiles && homes.contains(&None)).map(range);
    let ranges: Vec<_> = ranges.collect::<Option<_>>().ok_or(Refusal::Shape("a bound is not linear in the indices"))?;
    let layout: Layout = Layout::new(b, ranges);
    let homeless = inner.carried.iter().zip(&homes).filter(|(_, home)| home.is_none());
    let buffers: Vec<(Scalar, &Layout)> = homeless.map(|(it, _)| (b.ty(it.var), &layout)).collect();
    with_buffers(b, &buffers, &outer, |b, pointers| {
        let mut pointers = pointers.iter();
        let own = |home: Option<Access>| home.or_else(|| Some(layout.access(*pointers.next()?)));
        let homes: Vec<Access> = homes.into_iter().filter_map(own).collect();
        let mut template: Loop = outer.clone();
        template.for_each_loop(&mut |it| {
            if it.index == parent.index {
                it.body.stmts.splice(at..=at, in_memory(inner, &homes));
            }
        });
        let copy: Loop = Copier::default().whole(b, &template);
        expand(b, copy.by("expand"), such, then)
    })
}

/// A loop and what goes around it, where each carried value lives in an element.
fn in_memory(repeated: &Loop, homes: &[Access]) -> Vec<Stmt> {
    let mut plain: Loop = Loop { carried: Vec::new(), ..repeated.clone() };
    let (nexts, all): (Vec<Var>, _) = (std::mem::take(&mut plain.body.yields), || repeated.carried.iter().zip(homes));
    plain.body.stmts.splice(..0, all().map(|(it, home)| Stmt::Load(it.var, home.clone())));
    plain.body.stmts.extend(homes.iter().zip(nexts).map(|(home, next)| Stmt::Store(home.clone(), next)));
    let before = all().map(|(it, home)| Stmt::Store(home.clone(), it.init));
    before
        .chain([Stmt::Loop(Box::new(plain))])
        .chain(all().map(|(it, home)| Stmt::Load(it.result, home.clone())))
        .collect()
}

/// An element that is stored from a result of the loop at `at`, and that nothing touches from that loop until then.
fn element(b: &Builder, parent: &Loop, at: usize, result: Var, taken: &[Option<Access>]) -> Option<Access> {
    let mut derived: FxHashSet<Var> = [result].into_iter().collect();
    for stmt in &parent.body.stmts[at + 1..] {
        if stmt.uses().any(|var| derived.contains(&var)) {
            derived.extend(stmt.results());
        }
    }
    let all: Vec<Touch> = touches(parent);
    let is_home = |(position, x): &(usize, &Touch)| {
        let is_known = |atom: Var| b.in_scope(atom) || b.is_index(atom);
        let is_in_way = |y: &Touch| y.top >= at && may_meet(b, y, x, &[SAME]);
        (x.writes && x.is_direct() && derived.contains(&x.value) && b.ty(x.value) == b.ty(result))
            && x.access.flat.atoms().chain([x.access.array]).all(is_known)
            && !taken.iter().flatten().any(|other| !b.are_distinct(other, x.access))
            && !all[..*position].iter().any(is_in_way)
    };
    all.iter().enumerate().find(is_home).map(|(_, x)| x.access.clone())
}

/// The loop in hand, where each loop inside loads and computes for itself what it took from memory around it. A value
/// that has been stored is loaded again. Legal for a load if no store can come between its old place and its new.
///
/// ```text
/// for i: f = a[i] / d; a[i] = f; for j: c[i][j] -= f        for i: a[i] = a[i] / d; for j: c[i][j] -= a[i]
/// ```
pub(super) fn sunk(b: &mut Builder, outer: Loop) -> Loop {
    let has_values = |it: &Loop| !it.is_innermost() && it.body.stmts.iter().any(|stmt| stmt.access().is_some());
    if outer.test.is_some() || !outer.inner_loops().chain([&outer]).any(has_values) {
        return outer;
    }
    let all: Vec<Touch> = touches(&outer);
    let prefix = |(at, stmt): (usize, &Stmt)| {
        let inner: &Loop = stmt.as_loop().filter(|it| it.test.is_none())?;
        let (done, stmts) = (inner.atoms().into_iter().map(|atom| (atom, false)).collect(), Vec::new());
        let mut sinker: Sinker = Sinker { b, outer: &outer, all: &all, at, done, stmts };
        inner.body.free().into_iter().for_each(|var| _ = sinker.sink(var));
        Some(sinker.stmts)
    };
    let prefixes: Vec<Option<Vec<Stmt>>> = outer.body.stmts.iter().enumerate().map(prefix).collect();
    b.counted([&outer.lo, &outer.hi], &outer.inits(), outer.marks.clone(), |b, index, carried| {
        let mut copier: Copier = Copier::default();
        copier.bind(outer.index, index);
        copier.bind_all(outer.carried.iter().map(|it| it.var), carried);
        for (stmt, prefix) in outer.body.stmts.iter().zip(prefixes) {
            let Some((inner, prefix)) = stmt.as_loop().zip(prefix) else {
                copier.stmt(b, stmt);
                continue;
            };
            let mut template: Loop = inner.clone();
            template.body.stmts.splice(..0, prefix);
            let copy: Loop = copier.clone().whole(b, &template);
            let copy: Loop = sunk(b, copy);
            copier.bind_all(inner.results(), &b.add(copy));
        }
        copier.values(&outer.body.yields)
    })
}

/// Finds the statements that define anew, in the loop at `at`, the values that it takes from the body around it.
struct Sinker<'a> {
    b: &'a Builder,
    outer: &'a Loop,
    all: &'a [Touch<'a>],
    at: usize,
    /// Whether each value that has been looked at moves.
    done: FxHashMap<Var, bool>,
    stmts: Vec<Stmt>,
}

impl Sinker<'_> {
    fn sink(&mut self, var: Var) -> bool {
        if let Some(&moves) = self.done.get(&var) {
            return moves;
        }
        let Sinker { b, outer, all, at, .. } = *self;
        let still_holds = |x: &&Touch| {
            let overwrites = |y: &Touch| y.writes && y.top > x.top && y.top <= at && may_meet(b, x, y, &[SAME]);
            x.value == var && x.is_direct() && x.top < at && !all.iter().any(overwrites)
        };
        let definition: Option<&Stmt> = outer.body.stmts[..at].iter().find(|it| it.results().contains(&var));
        let stmt: Option<Stmt> = match (definition, all.iter().find(still_holds)) {
            (Some(_), Some(x)) => Some(Stmt::Load(var, x.access.clone())),
            (Some(stmt @ Stmt::Let(..)), _) => {
                let moving: usize = stmt.operands().into_iter().filter(|&operand| self.sink(operand)).count();
                (moving > 0).then(|| stmt.clone())
            }
            _ => None,
        };
        self.done.insert(var, stmt.is_some());
        self.stmts.extend(stmt);
        self.done[&var]
    }
}
