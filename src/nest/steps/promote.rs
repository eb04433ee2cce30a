//! Keeps elements in registers: those that a loop does not move from, and those that it stored a moment ago.

use rustc_hash::FxHashSet;

use crate::ir::Prim;
use crate::nest::copy::Step;
use crate::nest::depend::{ACCESS_LIMIT, Touch, may_meet, touches};
use crate::nest::{Access, Branch, Builder, Copier, Expr, Loop, Poly, Stmt};
use crate::schedule::loops::{Carried, Var};

/// The most elements that one loop carries, and the most iterations for which a stored one is kept.
const ELEMENT_LIMIT: usize = 16;
const DISTANCE_LIMIT: i64 = 6;

/// Whether a counted loop has an iteration. A plain size is assumed to be positive where a version can test that.
fn runs(b: &mut Builder, repeated: &Loop) -> Var {
    let spare: Poly = repeated.trips().offset(-1);
    let is_sure: bool = b.proves(&spare) || (b.is_apart() && is_size(b, &spare) && b.assume(&[spare]));
    if is_sure { b.truth(true) } else { b.is_less(&repeated.lo, &repeated.hi) }
}

/// Whether a polynomial is made of inputs alone. What is left of a division, as a remainder loop runs, is often nothing.
fn is_size(b: &Builder, poly: &Poly) -> bool {
    poly.atoms().all(|atom| match b.expr(atom) {
        Some(Expr::Prim(Prim::Max, args)) => args.iter().all(|&arg| is_size(b, &b.poly(arg))),
        expr => expr.is_none() && !b.is_index(atom),
    })
}

fn load_if(b: &mut Builder, runs: Var, access: &Access) -> Var {
    let load = |b: &mut Builder, runs: bool| {
        vec![if runs { b.load(access.clone()) } else { b.zero(b.array(access.array).elem) }]
    };
    b.recall(access).unwrap_or_else(|| b.branch(runs, Branch::Guard, load)[0])
}

fn is_fixed(b: &Builder, access: &Access) -> bool {
    b.in_scope(access.array) && access.subscripts().iter().chain([&access.flat]).all(|it| b.is_invariant(it))
}

/// Moves out the invariant loads that subscripts, bounds and the test are made of, so that those are invariant too.
///
/// ```text
/// while k < start[row + 1]: y[k] = 0; k++        end = start[row + 1]; while k < end: ...
/// ```
pub(crate) fn hoist_atoms(b: &mut Builder, mut repeated: Loop) -> Loop {
    loop {
        let atoms: FxHashSet<Var> = repeated.atoms();
        let stored =
            repeated.all().filter_map(|stmt| if let Stmt::Store(at, _) = stmt { Some(at.array) } else { None });
        let stored: FxHashSet<Var> = stored.collect();
        let is_hoisted = |stmt: &&Stmt| match stmt {
            Stmt::Load(var, at) if b.ty(*var).is_int() && (repeated.test.is_some() || atoms.contains(var)) => {
                is_fixed(b, at) && stored.iter().all(|&array| !b.may_alias_by_type(array, at.array))
            }
            _ => false,
        };
        let first = repeated.test.as_ref().unwrap_or(&repeated.body).stmts.iter();
        let loads: Vec<&Stmt> = first.take_while(|stmt| !stmt.all().any(Stmt::is_check)).filter(is_hoisted).collect();
        if loads.is_empty() {
            return repeated;
        }
        let (mut copier, runs): (Copier, Var) = (Copier::default(), runs(b, &repeated));
        for load in loads {
            copier.equate(load.results()[0], load_if(b, runs, load.access().expect("a load has an access")));
        }
        repeated = copier.whole(b, &repeated);
    }
}

/// Scalar promotion. Legal for an element that every iteration touches, and that no other access can touch.
///
/// ```text
/// for k: c[i] += a[k]        s = c[i]; for k carrying s: s += a[k];  c[i] = s
/// ```
pub(crate) fn promote(b: &mut Builder, repeated: &Loop, then: Step) -> Option<Vec<Var>> {
    let all: Vec<Touch> = Some(touches(repeated)).filter(|all| all.len() <= ACCESS_LIMIT)?;
    (repeated.test.is_none() && !repeated.has_others()).then_some(())?;
    let is_same = |x: &Touch, y: &Touch| (x.access.array, &x.access.flat) == (y.access.array, &y.access.flat);
    let is_alone = |x: &Touch| {
        let is_written: bool = all.iter().any(|y| y.writes && is_same(x, y));
        all.iter().all(|y| match is_same(x, y) {
            true => y.is_direct() || !is_written,
            false => !(is_written || y.writes) || !may_meet(b, x, y, &[]),
        })
    };
    let is_first =
        |&(at, x): &(usize, &Touch)| x.is_direct() && !all[..at].iter().any(|y| y.is_direct() && is_same(x, y));
    let elements = all.iter().enumerate().filter(|(_, x)| is_fixed(b, x.access)).filter(is_first).map(|(_, x)| x);
    let (mut stored, mut read): (Vec<&Touch>, Vec<&Touch>) =
        elements.filter(|x| is_alone(x)).partition(|x| all.iter().any(|y| y.writes && is_same(x, y)));
    stored.truncate(ELEMENT_LIMIT);
    read.truncate((ELEMENT_LIMIT / 2).saturating_sub(stored.len()));
    (stored.len() + read.len() > 0).then_some(())?;

    let (runs, mut template, mut copier): (Var, Loop, Copier) =
        (runs(b, repeated), repeated.clone(), Copier::default());
    for x in read {
        let value: Var = load_if(b, runs, x.access);
        all.iter().filter(|y| is_same(x, y)).for_each(|y| copier.equate(y.value, value));
    }
    for x in &stored {
        let init: Var = if x.writes { b.zero(b.ty(x.value)) } else { load_if(b, runs, x.access) };
        let var: Var = b.fresh_like(init);
        b.set_name(var, &b.name(x.access.array));
        let mut current: Var = var;
        for y in all.iter().filter(|y| is_same(x, y)) {
            let loaded: Var = if y.writes { b.fresh_like(var) } else { y.value };
            current = if y.writes { y.value } else { current };
            template.body.stmts[y.top] = Stmt::Let(loaded, Expr::Convert(current));
        }
        template.carried.push(Carried { var, init, result: var, reduction: None });
        template.body.yields.push(current);
    }
    let copy: Loop = copier.whole(b, &template);
    let mut results: Vec<Var> = then(b, if stored.is_empty() { copy } else { copy.by("promote") });
    let lasts: Vec<Var> = results.split_off(repeated.carried.len());
    b.branch(runs, Branch::Guard, |b, runs| {
        stored.iter().zip(&lasts).filter(|_| runs).for_each(|(x, &last)| b.store(x.access.clone(), last));
        Vec::new()
    });
    Some(results)
}

/// The same for a loop with others inside it, each of which then carries the elements too.
pub(crate) fn promote_through(b: &mut Builder, repeated: &Loop, then: Step) -> Option<Vec<Var>> {
    let all: Vec<Touch> = Some(touches(repeated)).filter(|all| all.len() <= ACCESS_LIMIT)?;
    let loops = || repeated.inner_loops().chain([repeated]);
    (!repeated.has_others() && loops().all(|it| it.test.is_none() && b.is_invariant(&it.trips()))).then_some(())?;
    let is_same = |x: &Access, y: &Access| (x.array, &x.flat) == (y.array, &y.flat);
    let is_alone = |x: &Touch| {
        all.iter().all(|y| if is_same(x.access, y.access) { y.guards.is_empty() } else { !may_meet(b, x, y, &[]) })
    };
    let mut stored: Vec<&Touch> = Vec::new();
    for x in all.iter().filter(|x| x.writes && x.loops.len() > 1 && is_fixed(b, x.access)) {
        let is_new: bool = !stored.iter().any(|y| is_same(x.access, y.access)) && stored.len() < ELEMENT_LIMIT;
        stored.extend((is_new && stored.first().is_none_or(|y| y.loops == x.loops) && is_alone(x)).then_some(x));
    }
    // The elements are touched if all the loops around their stores have an iteration, and then only.
    let path: &[Var] = &stored.first()?.loops;
    all.iter().all(|y| y.loops[..] == *path || !stored.iter().any(|x| is_same(x.access, y.access))).then_some(())?;
    let tests: Vec<Var> = loops().filter(|it| path.contains(&it.index)).map(|it| runs_at_all(b, it)).collect();
    let (runs, mut template): (Var, Loop) = (b.all(&tests), repeated.clone());
    for x in &stored {
        let init: Var = load_if(b, runs, x.access);
        carry(b, &mut template, path, x.access, init);
    }
    let copy: Loop = Copier::default().whole(b, &template);
    let mut results: Vec<Var> = then(b, copy.by("promote"));
    let lasts: Vec<Var> = results.split_off(repeated.carried.len());
    b.branch(runs, Branch::Guard, |b, runs| {
        stored.iter().zip(&lasts).filter(|_| runs).for_each(|(x, &last)| b.store(x.access.clone(), last));
        Vec::new()
    });
    Some(results)
}

/// [`runs`] for a loop whose bounds may move together.
fn runs_at_all(b: &mut Builder, repeated: &Loop) -> Var {
    let (lo, hi, test, body) = (Poly::default(), repeated.trips(), None, Default::default());
    runs(b, &Loop { index: repeated.index, lo, hi, carried: Vec::new(), test, body, marks: Default::default() })
}

/// Has the loops of `path` carry an element in place of its loads and stores, and gives its value after them.
fn carry(b: &mut Builder, repeated: &mut Loop, path: &[Var], element: &Access, init: Var) -> Var {
    let [var, result]: [Var; 2] = [(); 2].map(|()| b.fresh_like(init));
    let mut current: Var = var;
    for stmt in &mut repeated.body.stmts {
        let is_it: bool = stmt.access().is_some_and(|it| (it.array, &it.flat) == (element.array, &element.flat));
        match stmt {
            Stmt::Loop(inner) if path.contains(&inner.index) => current = carry(b, inner, path, element, current),
            Stmt::Load(loaded, _) if is_it => *stmt = Stmt::Let(*loaded, Expr::Convert(current)),
            Stmt::Store(_, value) if is_it => {
                current = *value;
                *stmt = Stmt::Let(b.fresh_like(var), Expr::Convert(current));
            }
            _ => {}
        }
    }
    repeated.carried.push(Carried { var, init, result, reduction: None });
    repeated.body.yields.push(current);
    result
}

/// Predictive commoning. Legal if no other store can come between the two.
///
/// ```text
/// for i: a[i] = a[i - 1] * 2        p = a[lo - 1]; for i carrying p: p = p * 2; a[i] = p
/// ```
pub(crate) fn forward_stores(b: &mut Builder, repeated: &Loop, then: Step) -> Option<Vec<Var>> {
    let all: Vec<Touch> = Some(touches(repeated)).filter(|all| all.len() <= ACCESS_LIMIT / 4)?;
    (repeated.test.is_none() && !repeated.has_others()).then_some(())?;
    let source = |load: usize| {
        let y: &Touch = Some(&all[load]).filter(|y| !y.writes && y.is_direct() && b.in_scope(y.access.array))?;
        let (slope, _): (Poly, Poly) = b.linear(&y.access.flat, repeated.index).filter(|it| it.0 != Poly::default())?;
        // A vector loop can wait for an element that was stored a whole vector ago.
        let lanes: i64 = (b.target.vector_bytes.max(32) / b.ty(y.value).bytes().max(4)) as i64;
        // The first values are loaded ahead, which is safe between two elements of one row that exist.
        let most: i64 =
            if matches!(slope.as_number(), Some(1 | -1)) { DISTANCE_LIMIT.min(lanes - 1).max(1) } else { 1 };
        let is_behind = |&(distance, store): &(i64, usize)| {
            let x: &Touch = &all[store];
            x.writes
                && x.is_direct()
                && x.access.array == y.access.array
                && x.access.flat.minus(&y.access.flat) == slope.scaled(distance.into())
        };
        let (distance, store) =
            (1..=most).flat_map(|it| (0..all.len()).rev().map(move |at| (it, at))).find(is_behind)?;
        let comes_between = |(at, z): (usize, &Touch)| {
            let range: (i64, i64) = (i64::from(at > load), distance - i64::from(at <= store));
            z.writes && range.0 <= range.1 && may_meet(b, z, y, &[range])
        };
        (!all.iter().enumerate().any(comes_between)).then_some((y, all[store].value, distance))
    };
    let found: Vec<(&Touch, Var, i64)> = (0..all.len()).filter_map(source).take(ELEMENT_LIMIT / 2).collect();
    found.first()?;
    let (runs, mut template): (Var, Loop) = (runs(b, repeated), repeated.clone());
    // By the stored value and by distance: the variable that carries it.
    let mut delays: Vec<((Var, i64, Poly), Var)> = Vec::new();
    for (y, stored, distance) in found {
        let mut current: Var = stored;
        for age in 1..=distance {
            let first: Access =
                y.access.mapped(|it| it.at(repeated.index, &repeated.lo.offset((distance - age).into())));
            let key: (Var, i64, Poly) = (stored, age, b.address(&first));
            current = delays.iter().find(|(other, _)| *other == key).map(|&(_, var)| var).unwrap_or_else(|| {
                let init: Var = load_if(b, runs, &first);
                let var: Var = b.fresh_like(init);
                b.set_name(var, &b.name(first.array));
                template.carried.push(Carried { var, init, result: var, reduction: None });
                template.body.yields.push(current);
                delays.push((key, var));
                var
            });
        }
        template.body.stmts[y.top] = Stmt::Let(y.value, Expr::Convert(current));
    }
    let copy: Loop = Copier::default().whole(b, &template);
    Some(then(b, copy.by("forward"))[..repeated.carried.len()].to_vec())
}
