//! Finds the variables that move evenly through a loop, and from its test how often it runs.

use std::collections::BTreeSet;

use super::super::live::assigned;
use super::Poly;
use super::solve::Context;
use super::terms::DATA;
use super::{Lifted, Lifter, Mark};
use crate::ir::plain::{Expr, Loop, Stmt};
use crate::ir::typing::Known;
use crate::ir::{Const, Id, Prim, Scalar};

/// A variable that is `base + step * index`, modulo its width.
#[derive(Clone)]
pub(super) struct Induction {
    pub variable: usize,
    base: Poly,
    pub step: Poly,
    /// Whether it never wraps.
    is_exact: bool,
}

pub(super) struct Counting<'a> {
    /// The range of the index.
    pub lo: Id,
    pub hi: Id,
    pub inductions: Vec<Induction>,
    /// What else must hold for the loop to go on, in order.
    pub tests: Vec<&'a Expr>,
}

fn conjuncts<'a>(test: &'a Expr, found: &mut Vec<&'a Expr>) {
    match test {
        Expr::If(parts) if parts[2] == Expr::truth(false) => parts[..2].iter().for_each(|part| conjuncts(part, found)),
        _ => found.push(test),
    }
}

/// The statements that run in every iteration which another follows.
fn unconditional<'a>(body: &'a [Stmt], tests: &[&Expr], is_last: bool, found: &mut Vec<&'a Stmt>) {
    for (at, stmt) in body.iter().enumerate() {
        let is_last: bool = is_last && at + 1 == body.len();
        match stmt {
            Stmt::Scope(_, inner) => unconditional(inner, tests, is_last, found),
            // So ends a loop with a `break`: where this is skipped, the loop's test fails next.
            Stmt::If(branch) if is_last && branch.arms[1].is_empty() && tests.first() == Some(&&branch.test) => {
                unconditional(&branch.arms[0], tests, true, found);
            }
            _ => found.push(stmt),
        }
    }
}

/// What `value` adds to the variable, the sign of that, and whether a conversion could wrap the sum.
fn increment(value: &Expr, variable: usize, ty: Scalar) -> Option<(&Expr, i128, bool)> {
    fn bare(expr: &Expr, ty: Scalar) -> &Expr {
        match expr {
            Expr::Convert(to, x) if to.is_int() && to.bytes() >= ty.bytes() => bare(x, ty),
            _ => expr,
        }
    }
    let Expr::Prim(prim @ (Prim::Add | Prim::Sub), args, _) = bare(value, ty) else { return None };
    let own: usize = args.iter().position(|arg| *bare(arg, ty) == Expr::Variable(variable))?;
    let sign: i128 = if *prim == Prim::Add { 1 } else { -1 };
    (sign > 0 || own == 0).then_some((&args[1 - own], sign, matches!(value, Expr::Convert(..))))
}

fn can_fail(expr: &Expr) -> bool {
    expr.any(&mut |part| match part {
        Expr::Prim(Prim::Div | Prim::Rem, args, _) => !args[1].constant().is_some_and(Const::is_true),
        _ => matches!(part, Expr::Load(_)),
    })
}

fn reads(expr: &Expr, is_it: impl Fn(usize) -> bool) -> bool {
    expr.any(&mut |part| matches!(part, Expr::Variable(variable) if is_it(*variable)))
}

impl Lifter<'_> {
    pub(super) fn count<'l>(&mut self, repeated: &'l Loop) -> Lifted<Counting<'l>> {
        let (mut tests, changed): (Vec<&Expr>, BTreeSet<usize>) = (Vec::new(), assigned(&repeated.body));
        conjuncts(&repeated.test, &mut tests);
        let mut inductions: Vec<Induction> = self.inductions(repeated, &tests, &changed)?;
        let written: Vec<usize> = Stmt::written(&repeated.body);
        let (mut limits, mut others): (Vec<(Poly, i128)>, Vec<&Expr>) = (Vec::new(), Vec::new());
        let mut is_reached: bool = true;
        for test in tests {
            let is_even = |variable: usize| inductions.iter().any(|induction| induction.variable == variable);
            let is_steady: bool = !reads(test, |variable| changed.contains(&variable) && !is_even(variable))
                && (is_reached || !can_fail(test))
                && !test.any(&mut |part| match part {
                    Expr::Load(place) => written.contains(&place.array) || reads(part, is_even),
                    Expr::Prim(Prim::Div | Prim::Rem, ..) => reads(part, is_even),
                    _ => false,
                });
            let start: Mark = self.demands.mark();
            match if is_steady { self.limit(test, &mut inductions)? } else { None } {
                Some(limit) => {
                    limits.push(limit);
                    is_reached = false;
                }
                None => {
                    self.demands.rewind(start);
                    others.push(test);
                    is_reached =
                        is_reached && !can_fail(test) && self.expr(test).map(|first| self.terms.is(first, true))?;
                }
            }
        }
        // An index that is the counter itself reads best, and is what the rules know.
        let is_counter = |induction: &&Induction| {
            induction.step == Poly::number(1) && reads(&repeated.test, |v| v == induction.variable)
        };
        let first: Poly = match inductions.iter().find(is_counter) {
            Some(counter) if !limits.is_empty() && limits.iter().all(|limit| limit.1 == 1) => counter.base.clone(),
            _ => Poly::default(),
        };
        let mut ends: Vec<Id> = Vec::new();
        for (room, stride) in &limits {
            let trips: Poly = self.trips(room, *stride);
            ends.push(self.terms.spell(&trips.plus(&first)));
        }
        inductions
            .iter_mut()
            .for_each(|induction| induction.base = induction.base.minus(&induction.step.times(&first)));
        let (lo, hi) = (self.terms.spell(&first), self.terms.combine(Prim::Min, ends, Const::index(i64::MAX)));
        others.retain(|test| **test != Expr::truth(true) || limits.is_empty());
        Ok(Counting { lo, hi, inductions, tests: others })
    }

    fn inductions(&mut self, repeated: &Loop, tests: &[&Expr], changed: &BTreeSet<usize>) -> Lifted<Vec<Induction>> {
        let mut stmts: Vec<&Stmt> = Vec::new();
        unconditional(&repeated.body, tests, true, &mut stmts);
        let nested: BTreeSet<usize> =
            stmts.iter().flat_map(|stmt| stmt.blocks()).flat_map(|block| assigned(block)).collect();
        let mut found: Vec<Induction> = Vec::new();
        'variables: for &variable in repeated.carried.iter().filter(|variable| !nested.contains(variable)) {
            let ty: Scalar = self.plain.variables[variable].ty;
            let (mut step, mut is_exact) = (Poly::default(), ty.is_signed() && ty.bytes() >= 4);
            for stmt in &stmts {
                let Stmt::Assign(target, value) = stmt else { continue };
                if *target != variable {
                    continue;
                }
                let is_steady =
                    |(by, ..): &(&Expr, i128, bool)| !can_fail(by) && !reads(by, |other| changed.contains(&other));
                let Some((by, sign, wraps)) = increment(value, variable, ty).filter(is_steady) else {
                    continue 'variables;
                };
                let by: Id = self.expr(by)?;
                if !ty.is_int() || !self.terms.scalar(by).is_int() {
                    continue 'variables;
                }
                let by: Id = self.widen(by);
                (step, is_exact) = (step.plus(&self.terms.poly(by).scaled(sign)), is_exact && !wraps);
            }
            let base: Id = self.widen(self.variables[variable]);
            found.push(Induction { variable, base: self.terms.poly(base), step, is_exact });
        }
        Ok(found)
    }

    /// A variable as an induction, if an iteration that finds it as `hole` leaves it the same amount further on.
    pub(super) fn induction(&mut self, variable: usize, [hole, next]: [Id; 2], index: Id) -> Option<Induction> {
        let (ty, start): (Scalar, Mark) = (self.plain.variables[variable].ty, self.demands.mark());
        (ty.is_int() && ty.bytes() >= 4 && self.terms.uses(next, hole)).then_some(())?;
        let [before, after] = [hole, next].map(|value| self.congruent(value));
        let step: Poly = self.terms.poly(after).minus(&self.terms.poly(before));
        let is_even: bool = start == self.demands.mark()
            && step.atoms().all(|atom| !self.terms.mentions(atom, index) && !self.terms.has(atom, DATA));
        self.demands.rewind(start);
        is_even.then_some(Induction { variable, base: Poly::default(), step, is_exact: false })
    }

    /// Adds an induction of which only the step is known.
    pub(super) fn adopt(&mut self, counting: &mut Counting, found: Induction) {
        let first: Id = self.widen(self.variables[found.variable]);
        let base: Poly = self.terms.poly(first).minus(&found.step.times(&self.terms.poly(counting.lo)));
        counting.inductions.push(Induction { base, ..found });
    }

    /// Gives each of these variables its value at `index`.
    pub(super) fn advance(&mut self, inductions: &[Induction], index: Id) {
        for Induction { variable, base, step, is_exact } in inductions {
            let value: Poly = base.plus(&step.times(&self.terms.poly(index)));
            let (value, ty) = (self.terms.spell(&value), self.plain.variables[*variable].ty);
            self.variables[*variable] = if *is_exact { self.narrowed(value, ty) } else { self.terms.cast(value, ty) };
        }
    }

    /// How many times `room` stays positive as `stride` is taken from it, or something that is not positive.
    fn trips(&mut self, room: &Poly, stride: i128) -> Poly {
        if stride == 1 {
            return room.clone();
        }
        let args: [Id; 2] = [self.terms.spell(&room.offset(stride - 1)), self.terms.number(stride as i64)];
        let trips: Id = self.terms.apply(Prim::Div, &args);
        self.terms.poly(trips)
    }

    /// `(room, stride)`, if `test` holds as long as `room - stride * iteration` is positive.
    fn limit(&mut self, test: &Expr, inductions: &mut [Induction]) -> Lifted<Option<(Poly, i128)>> {
        let Expr::Prim(prim @ (Prim::Lt | Prim::Le | Prim::Gt | Prim::Ge | Prim::Ne), args, _) = test else {
            return Ok(None);
        };
        let tested: Vec<usize> =
            (0..inductions.len()).filter(|&k| reads(test, |v| v == inductions[k].variable)).collect();
        let variables: Vec<usize> = inductions.iter().map(|induction| induction.variable).collect();
        let (before, end): (Vec<Id>, Id) = (self.state(&variables, &[]), self.terms.number(i64::MAX));
        let iteration: Id = self.terms.index_below(end);
        // The counters are taken not to wrap, which is then seen to at both ends.
        let mut ranged: Vec<(Id, Scalar)> = Vec::new();
        for Induction { variable, base, step, is_exact } in tested.iter().map(|&k| &inductions[k]) {
            let ty: Scalar = self.plain.variables[*variable].ty;
            let value: Id = self.terms.spell(&base.plus(&step.times(&Poly::atom(iteration))));
            self.variables[*variable] = self.narrowed(value, ty);
            ranged.extend((!is_exact).then_some((value, ty)));
        }
        let sides: Lifted<Vec<Id>> = args.iter().map(|arg| self.expr(arg)).collect();
        self.set_state(&variables, &[], &before);
        let mut sides: Vec<Id> = sides?;
        let ty: Scalar = self.terms.scalar(sides[0]);
        if !ty.is_int() {
            return Ok(None);
        }
        sides.iter_mut().for_each(|side| *side = self.congruent(*side));
        ranged.extend(sides.iter().filter(|_| !ty.is_signed()).map(|&side| (side, ty)));
        let gap: Poly = self.terms.poly(sides[1]).minus(&self.terms.poly(sides[0]));
        let Some((slope, gap)) = self.linear(&gap, iteration).and_then(|(slope, gap)| Some((slope.as_number()?, gap)))
        else {
            return Ok(None);
        };
        let sign: i128 = if matches!(prim, Prim::Lt | Prim::Le) || (*prim == Prim::Ne && slope < 0) { 1 } else { -1 };
        let (room, stride) = (gap.scaled(sign).offset(i128::from(matches!(prim, Prim::Le | Prim::Ge))), -slope * sign);
        if stride <= 0 || (*prim == Prim::Ne && stride != 1) || room.constant().abs() > 1 << 62 {
            return Ok(None);
        }
        let (context, trips): (Context, Poly) = (self.here(), self.trips(&room, stride));
        let mut goals: Vec<Poly> = if *prim == Prim::Ne { vec![room.clone()] } else { Vec::new() };
        for (value, ty) in ranged {
            for fact in self.fitting(value, ty) {
                let Some((slope, start)) = self.linear(&fact, iteration) else { return Ok(None) };
                goals.extend(slope.as_number().is_none_or(|slope| slope < 0).then(|| start.plus(&slope.times(&trips))));
                goals.push(start);
            }
        }
        if !self.ensure(&goals, &context) {
            return Ok(None);
        }
        self.bound_inputs(&room);
        tested.into_iter().for_each(|k| inductions[k].is_exact = true);
        Ok(Some((room, stride)))
    }
}
