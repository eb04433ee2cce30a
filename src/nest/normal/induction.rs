//! Induction variables: a carried integer that grows by an invariant becomes a polynomial in the index.
//!
//! ```text
//! for i in 0..n carrying k = 3: a[k] = 0; k += 2        for i in 0..n: a[2*i + 3] = 0;  k = 3 + 2*max(n, 0)
//! ```

use rustc_hash::{FxHashMap, FxHashSet};

use super::count::{Count, count};
use crate::ir::{Math, Prim, Scalar};
use crate::nest::builder::Definition;
use crate::nest::copy::Step;
use crate::nest::steps::operator;
use crate::nest::{Branch, Builder, Copier, Expr, Loop, Poly, Stmt};
use crate::schedule::loops::{Carried, Var};

/// How many selects are looked through.
const DEPTH_LIMIT: usize = 16;

/// A variable is `start + step * t` in the iteration with `t` others before it.
#[derive(Clone, Debug)]
pub(super) struct Induction {
    pub start: Poly,
    pub step: Poly,
    /// Whether that holds outright, and not only modulo its width.
    pub is_exact: bool,
}

pub(super) type Inductions = FxHashMap<Var, Induction>;

/// Takes `then` on the loop without its inductions, and counted if its test allows.
pub(crate) fn substitute(b: &mut Builder, repeated: Loop, then: Step) -> Vec<Var> {
    let mut inductions: Inductions = find(b, &repeated);
    let native: Inductions = inductions.clone();
    let counted: Option<Count> = count(b, &repeated, &mut inductions);
    let (used, mut copier): (FxHashSet<Var>, Copier) = (repeated.uses(), Copier::default());
    let is_unchanged =
        |(carried, next): (&Carried, &Var)| (*next == carried.var || *next == carried.init).then_some(*carried);
    let unchanged: Vec<Carried> = repeated.carried.iter().zip(&repeated.body.yields).filter_map(is_unchanged).collect();
    let ramps: Vec<(Var, Var)> = ramps(b, &repeated);
    if counted.is_none() && unchanged.is_empty() && ramps.is_empty() && !inductions.keys().any(|var| used.contains(var))
    {
        return finish(b, repeated, &Inductions::default(), then);
    }
    let (originals, mut template): (Vec<Var>, Loop) = (repeated.carried.iter().map(|it| it.var).collect(), repeated);
    if let Some(Count { lo, hi, test, holds }) = counted {
        (template.lo, template.hi) = (lo, hi);
        copier.equate(test, b.truth(holds));
    }
    let (earlier, mut closed): (Poly, Vec<Stmt>) = (Poly::atom(template.index).minus(&template.lo), Vec::new());
    for carried in &mut template.carried {
        let expr: Expr = match inductions.get(&carried.var) {
            _ if unchanged.iter().any(|it| it.var == carried.var) => Expr::Convert(carried.init),
            Some(it) => Expr::Affine { value: it.start.plus(&it.step.times(&earlier)), is_exact: it.is_exact },
            None => {
                let Some(&(_, step)) = ramps.iter().find(|ramp| ramp.0 == carried.var) else { continue };
                let [count, times, grown]: [Var; 3] = [Scalar::I32, b.ty(step), b.ty(step)].map(|ty| b.fresh(ty));
                closed.extend([
                    Stmt::Let(count, Expr::Affine { value: earlier.clone(), is_exact: true }),
                    Stmt::Let(times, Expr::Convert(count)),
                    Stmt::Let(grown, Expr::Prim(Prim::Mul, [times, step][..].into())),
                ]);
                Expr::Prim(Prim::Add, [carried.init, grown][..].into())
            }
        };
        closed.push(Stmt::Let(carried.var, expr));
        carried.var = b.fresh_like(carried.var);
    }
    template.test.as_mut().unwrap_or(&mut template.body).stmts.splice(..0, closed);
    let copy: Loop = copier.whole(b, &template);
    let renamed = copy.carried.iter().zip(originals).filter_map(|(it, var)| Some((it.var, native.get(&var)?.clone())));
    let inductions: Inductions = renamed.collect();
    finish(b, copy, &inductions, then)
}

/// The floats that grow by an invariant and are used along the way, with that invariant. Only the algebra of real
/// numbers gives them a closed form.
fn ramps(b: &Builder, repeated: &Loop) -> Vec<(Var, Var)> {
    let ramp = |(at, (carried, &next)): (usize, (&Carried, &Var))| {
        let Expr::Prim(Prim::Add, args) = b.expr(next).filter(|_| b.ty(next).is_float())? else { return None };
        let step: Var = args.iter().copied().find(|&arg| b.in_scope(arg)).filter(|_| args.contains(&carried.var))?;
        let is_short = || b.proves(&repeated.trips().scaled(-1).offset(i32::MAX.into()));
        (operator(b, repeated, at).is_none() && is_short()).then_some((carried.var, step))
    };
    let all = repeated.carried.iter().zip(&repeated.body.yields).enumerate();
    all.filter(|_| b.target.math == Math::Fast && repeated.test.is_none()).filter_map(ramp).collect()
}

/// What holds in an iteration that is not the last to run.
pub(crate) fn going_on(b: &Builder, repeated: &Loop) -> Vec<(Var, bool)> {
    let tested: Vec<(Var, bool)> = repeated.test.iter().flat_map(|test| b.consequences(test.yields[0], true)).collect();
    let next = |&(flag, holds): &(Var, bool)| {
        let at: usize = repeated.carried.iter().position(|carried| carried.var == flag)?;
        Some(b.consequences(repeated.body.yields[at], holds))
    };
    tested.iter().filter_map(next).flatten().chain(tested.iter().copied()).collect()
}

fn find(b: &Builder, repeated: &Loop) -> Inductions {
    let known: Vec<(Var, bool)> = going_on(b, repeated);
    let induction = |(carried, &next): (&Carried, &Var)| {
        let (value, is_exact): (Poly, bool) = b.ty(next).is_int().then(|| resolved(b, next, &known, DEPTH_LIMIT))?;
        let step: Poly = Some(value.minus(&Poly::atom(carried.var))).filter(|step| b.is_invariant(step))?;
        Some((carried.var, Induction { start: b.poly(carried.init), step, is_exact }))
    };
    repeated.carried.iter().zip(&repeated.body.yields).filter_map(induction).collect()
}

/// The form of a variable, through the branches that `known` decides.
fn resolved(b: &Builder, var: Var, known: &[(Var, bool)], depth: usize) -> (Poly, bool) {
    let mut is_exact: bool = b.form(var).is_exact;
    let value: Poly = b.form(var).value.substituted(|atom| {
        let (Definition::Merge([cond, x, y]) | Definition::Expr(Expr::Select([cond, x, y]))) = *b.definition(atom)
        else {
            return None;
        };
        let taken: Var = if truth(b, cond, known, depth).filter(|_| depth > 0 && !b.in_scope(atom))? { x } else { y };
        let (value, stays): (Poly, bool) = resolved(b, taken, known, depth - 1);
        (stays || b.ty(atom).bytes() >= b.ty(var).bytes()).then_some(())?;
        is_exact &= stays;
        Some(value)
    });
    (value, is_exact)
}

fn truth(b: &Builder, test: Var, known: &[(Var, bool)], depth: usize) -> Option<bool> {
    let of = |part: Var| truth(b, part, known, depth.checked_sub(2)?);
    known.iter().find(|(var, _)| *var == test).map(|&(_, holds)| holds).or_else(|| match b.expr(test)? {
        Expr::Prim(Prim::Not, args) => of(args[0]).map(|holds| !holds),
        Expr::Prim(Prim::And, args) => Some(of(args[0])? & of(args[1])?),
        Expr::Prim(Prim::Or, args) => Some(of(args[0])? | of(args[1])?),
        _ => None,
    })
}

/// Takes `then` on a loop without what it carries only for a last value that can be computed.
fn finish(b: &mut Builder, mut repeated: Loop, inductions: &Inductions, then: Step) -> Vec<Var> {
    if let Some(at) = lagging(b, &repeated) {
        return peel(b, &repeated, at, then);
    }
    let (used, mut lasts): (FxHashSet<Var>, Vec<Option<Var>>) = (repeated.uses(), Vec::new());
    for (carried, &next) in repeated.carried.iter().zip(&repeated.body.yields) {
        let ty: Scalar = b.ty(next);
        lasts.push(match inductions.get(&carried.var) {
            _ if next == carried.init => Some(next),
            _ if repeated.test.is_some() || used.contains(&carried.var) => None,
            Some(induction) => {
                let trips: Poly = b.max(&repeated.trips(), &Poly::default());
                Some(b.affine(induction.start.plus(&induction.step.times(&trips)), ty, induction.is_exact))
            }
            None => last_value(b, &repeated, next).map(|last| {
                let runs: Var = b.is_less(&repeated.lo, &repeated.hi);
                b.select(runs, last, carried.init)
            }),
        });
    }
    let is_dropped = |at: usize| lasts[at].is_some() && !used.contains(&repeated.carried[at].var);
    let kept: Vec<usize> = (0..lasts.len()).filter(|&at| !is_dropped(at)).collect();
    repeated.body.yields = kept.iter().map(|&at| repeated.body.yields[at]).collect();
    repeated.carried = kept.iter().map(|&at| repeated.carried[at]).collect();
    kept.into_iter().zip(then(b, repeated.pruned())).for_each(|(at, result)| lasts[at] = Some(result));
    lasts.into_iter().flatten().collect()
}

/// What a variable is in the last iteration, if only the index changes it.
fn last_value(b: &mut Builder, repeated: &Loop, var: Var) -> Option<Var> {
    if b.in_scope(var) {
        return Some(var);
    }
    let form = b.ty(var).is_int().then(|| b.form(var).clone())?;
    b.linear(&form.value, repeated.index)?;
    Some(b.affine(form.value.at(repeated.index, &repeated.hi.offset(-1)), b.ty(var), form.is_exact))
}

/// The position of a carried subscript that is a polynomial in the index from the second iteration on.
fn lagging(b: &Builder, repeated: &Loop) -> Option<usize> {
    (repeated.test.is_none() && !repeated.carried.is_empty() && repeated.is_innermost()).then_some(())?;
    let atoms: FxHashSet<Var> = repeated.atoms();
    repeated
        .carried
        .iter()
        .zip(&repeated.body.yields)
        .position(|(carried, &next)| atoms.contains(&carried.var) && b.linear(&b.poly(next), repeated.index).is_some())
}

/// Peels the first iteration, after which the variable at `at` has a closed form.
fn peel(b: &mut Builder, repeated: &Loop, at: usize, then: Step) -> Vec<Var> {
    let runs: Var = b.is_less(&repeated.lo, &repeated.hi);
    b.branch(runs, Branch::Guard, |b, runs| {
        if !runs {
            return repeated.inits();
        }
        let inits: Vec<Var> =
            Copier::default().iteration(b, repeated, &repeated.lo, &repeated.inits(), &mut Builder::add);
        let (mut template, var): (Loop, Var) = (repeated.clone(), repeated.carried[at].var);
        let value: Poly = b.poly(repeated.body.yields[at]).at(repeated.index, &Poly::atom(repeated.index).offset(-1));
        template.body.stmts.insert(0, Stmt::Let(var, Expr::Affine { value, is_exact: true }));
        template.carried[at].var = b.fresh_like(var);
        let rest: Loop =
            Copier::default().repeat(b, &template, [&repeated.lo.offset(1), &repeated.hi], &inits, &mut Builder::add);
        finish(b, rest.by("peel"), &Inductions::default(), then)
    })
}
