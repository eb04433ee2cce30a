//! Finds how often a loop runs, from a comparison in its test that is linear in its inductions.

use super::induction::Inductions;
use crate::ir::{Prim, Scalar};
use crate::nest::{Builder, ENDLESS, Expr, Loop, Poly};
use crate::schedule::loops::Var;

/// How many narrow operations between a counter and its test are looked through.
const DEPTH_LIMIT: usize = 8;

/// The range of a loop, within which `test` is `holds`.
pub(super) struct Count {
    pub lo: Poly,
    pub hi: Poly,
    pub test: Var,
    pub holds: bool,
}

/// The two sides of a comparison, in terms of the number of earlier iterations.
struct Sides<'a> {
    inductions: &'a Inductions,
    earlier: Var,
    /// The values that were taken not to wrap, with their types.
    unwrapped: Vec<(Poly, Scalar)>,
    counters: Vec<Var>,
}

/// Marks as exact the inductions that the count shows not to wrap.
pub(super) fn count(b: &mut Builder, repeated: &Loop, inductions: &mut Inductions) -> Option<Count> {
    let test = repeated.test.as_ref().filter(|_| repeated.hi.as_number() == Some(ENDLESS))?;
    // Leaving out the last test must not leave out a check.
    let has_checks: bool = test.all().any(|stmt| !stmt.is_pure());
    b.consequences(test.yields[0], true).into_iter().filter(|_| !has_checks).find_map(|(test, holds)| {
        let carried: Option<usize> = repeated.carried.iter().position(|carried| carried.var == test);
        let (compared, continues): (Var, bool) = match carried.map(|at| repeated.body.yields[at]) {
            Some(next) => match b.expr(next) {
                Some(Expr::Prim(Prim::Not, args)) => (args[0], !holds),
                _ => (next, holds),
            },
            None => (test, holds),
        };
        let mut sides: Sides =
            Sides { inductions, earlier: repeated.index, unwrapped: Vec::new(), counters: Vec::new() };
        let mut trips: Poly = Poly::default();
        let assumptions =
            b.draft(|b| sides.passes(b, compared, continues).map(|passes| trips = passes).map(|()| Vec::new()))?;
        b.adopt(assumptions);
        // A test at the end of the body comes after one iteration more.
        if let Some(at) = carried {
            let (more, init): (Poly, Var) = (b.max(&trips, &Poly::default()).offset(1), repeated.carried[at].init);
            let [some, none]: [Var; 2] = [b.number(&more), b.zero(Scalar::I64)];
            let chosen: Var = if holds { b.select(init, some, none) } else { b.select(init, none, some) };
            trips = b.poly(chosen);
        }
        let counters: Vec<Var> = sides.counters;
        inductions.iter_mut().for_each(|(var, it)| it.is_exact |= counters.contains(var));
        // The index is the counter itself where it can be, so that a triangle stays one.
        let own = counters.first().map(|var| &inductions[var]).filter(|it| matches!(it.step.as_number(), Some(1 | -1)));
        let lo: Poly = own.map(|it| it.start.times(&it.step)).unwrap_or_default();
        Some(Count { hi: lo.plus(&trips), lo, test, holds })
    })
}

impl Sides<'_> {
    /// A variable as if nothing wrapped.
    fn ideal(&mut self, b: &Builder, var: Var, depth: usize) -> Option<Poly> {
        if b.in_scope(var) {
            return Some(b.poly(var));
        }
        let (value, is_exact): (Poly, bool) = match self.inductions.get(&var) {
            Some(it) => {
                self.counters.push(var);
                (it.start.plus(&it.step.times(&Poly::atom(self.earlier))), it.is_exact)
            }
            None => {
                let (form, mut is_linear) = (b.form(var), depth > 0 && !b.form(var).value.has(var));
                let value: Poly = form.value.substituted(|atom| {
                    let value: Option<Poly> = is_linear.then(|| self.ideal(b, atom, depth - 1)).flatten();
                    is_linear &= value.is_some();
                    value
                });
                is_linear.then_some((value, form.is_exact))?
            }
        };
        self.unwrapped.extend((!is_exact).then(|| (value.clone(), b.ty(var))));
        Some(value)
    }

    /// How many times in a row a comparison has the value `holds`. It is not positive if it fails at once.
    fn passes(&mut self, b: &mut Builder, test: Var, holds: bool) -> Option<Poly> {
        let Expr::Prim(prim, args) = b.expr(test)?.clone() else { return None };
        let ty: Scalar = Some(b.ty(args[0])).filter(|ty| prim.compares() && ty.is_int())?;
        let sides: [Poly; 2] = [self.ideal(b, args[0], DEPTH_LIMIT)?, self.ideal(b, args[1], DEPTH_LIMIT)?];
        let (slope, start): (Poly, Poly) = b.linear(&sides[0].minus(&sides[1]), self.earlier)?;
        (slope != Poly::default()).then_some(())?;
        // The loop goes on while `room - fall * t >= 0`.
        let (sign, strict, must_hit): (i128, i128, bool) = match (prim, holds) {
            (Prim::Lt, true) | (Prim::Ge, false) => (-1, 1, false),
            (Prim::Le, true) | (Prim::Gt, false) => (-1, 0, false),
            (Prim::Gt, true) | (Prim::Le, false) => (1, 1, false),
            (Prim::Ge, true) | (Prim::Lt, false) => (1, 0, false),
            (Prim::Ne, true) | (Prim::Eq, false) => (if b.estimate(&slope) > 0.0 { -1 } else { 1 }, 1, true),
            _ => return None,
        };
        let (distance, fall): (Poly, Poly) = (start.scaled(sign), slope.scaled(-sign));
        let mut goals: Vec<Poly> = vec![fall.offset(-1)];
        let (reach, divisor): (Poly, Poly) = match fall.as_number() {
            Some(..=0) => return None,
            Some(_) => (distance.plus(&fall).offset(-strict), fall.clone()),
            None => (distance.plus(&fall).offset(-strict), b.combine(Prim::Max, &fall, &Poly::number(1))),
        };
        let passes: Poly = b.combine(Prim::Div, &reach, &divisor);
        if must_hit {
            goals.push(distance.clone());
            goals.extend((fall.as_number() != Some(1)).then(|| b.combine(Prim::Rem, &distance, &divisor).scaled(-1)));
        }
        let ends = |value: &Poly| [value.at(self.earlier, &Poly::default()), value.at(self.earlier, &passes)];
        for (value, ty) in &self.unwrapped {
            b.linear(value, self.earlier)?;
            goals.extend(
                ends(value).iter().flat_map(|end| [end.offset(-ty.limits().0), end.scaled(-1).offset(ty.limits().1)]),
            );
        }
        if ty == Scalar::U64 && !must_hit {
            goals.extend(sides.iter().flat_map(ends));
        }
        let starts = self.counters.iter().map(|var| self.inductions[var].start.clone());
        let firsts = sides.iter().map(|side| side.at(self.earlier, &Poly::default())).chain(starts).chain([fall]);
        (ty.bytes() < 8 || b.assume_small(&firsts.collect::<Vec<Poly>>())).then_some(())?;
        goals.iter().all(|goal| b.assume(std::slice::from_ref(goal)) || b.assume_anyway(goal)).then_some(passes)
    }
}
