//! Bounds on a polynomial over all iterations of the loop in hand, and tests that are made from them.

use super::{Builder, Definition, Scope};
use crate::ir::{Const, Prim, Scalar};
use crate::nest::{ENDLESS, Expr, Poly};
use crate::schedule::loops::Var;

/// The most candidates for one bound, and the most atoms that are eliminated to find them.
const CANDIDATE_LIMIT: usize = 64;
const FUEL: usize = 600;
/// A polynomial is *small* if each of its terms is below this. Sums of a few of them, in bytes, cannot overflow.
const SMALL: i128 = 1 << 52;

impl Builder {
    /// Invariant polynomials, the greatest of which is at least each of `polys` wherever `tests` hold. The tests that
    /// this takes are added: that strides have the sign that they typically have, and that nothing overflows.
    pub fn upper_bounds(&mut self, polys: Vec<Poly>, tests: &mut Vec<Var>) -> Option<Vec<Poly>> {
        let (mut pending, mut done, mut fuel): (Vec<Poly>, Vec<Poly>, usize) = (Vec::new(), Vec::new(), FUEL);
        polys.into_iter().for_each(|poly| keep_highest(&mut pending, poly));
        while let Some(poly) = pending.pop() {
            fuel = fuel.checked_sub(1).filter(|_| done.len() <= CANDIDATE_LIMIT)?;
            // An atom is made of earlier ones, so the last goes first.
            let Some(atom) = poly.atoms().filter(|&atom| !self.in_scope(atom)).max() else {
                keep_highest(&mut done, poly);
                continue;
            };
            let (slope, rest): (Poly, Poly) = poly.split(atom)?;
            let sides: &[bool] = match slope.as_number() {
                Some(1..) => &[true],
                Some(_) => &[false],
                None if !self.is_invariant(&slope) => &[true, false],
                None => {
                    let rises: bool = self.estimate(&slope) >= 0.0;
                    self.require(&slope.scaled(if rises { 1 } else { -1 }), tests)?;
                    if rises { &[true] } else { &[false] }
                }
            };
            for &is_upper in sides {
                for end in self.ends(atom, is_upper, tests)? {
                    keep_highest(&mut pending, slope.times(&end).plus(&rest));
                }
            }
        }
        done.iter().try_for_each(|bound| self.require_small(bound, tests))?;
        Some(done)
    }

    /// The same for the least.
    pub fn lower_bounds(&mut self, polys: Vec<Poly>, tests: &mut Vec<Var>) -> Option<Vec<Poly>> {
        let negated = |polys: Vec<Poly>| polys.iter().map(|poly| poly.scaled(-1)).collect::<Vec<Poly>>();
        self.upper_bounds(negated(polys), tests).map(negated)
    }

    /// The least and the greatest value of any of `polys`.
    pub fn hull(&mut self, polys: Vec<Poly>, tests: &mut Vec<Var>) -> Option<[Poly; 2]> {
        Some([self.extreme_of(polys.clone(), false, tests)?, self.extreme_of(polys, true, tests)?])
    }

    fn extreme_of(&mut self, polys: Vec<Poly>, is_upper: bool, tests: &mut Vec<Var>) -> Option<Poly> {
        let bounds: Vec<Poly> =
            if is_upper { self.upper_bounds(polys, tests) } else { self.lower_bounds(polys, tests) }?;
        bounds.into_iter().reduce(|a, b| self.combine(if is_upper { Prim::Max } else { Prim::Min }, &a, &b))
    }

    /// Polynomials in earlier atoms, the most extreme of which bounds an atom on one side.
    fn ends(&mut self, atom: Var, is_upper: bool, tests: &mut Vec<Var>) -> Option<Vec<Poly>> {
        let ty: Scalar = self.ty(atom);
        let pick = |low: Poly, high: Poly| Some(vec![if is_upper { high } else { low }]);
        match self.definition(atom).clone() {
            Definition::Index { hi, .. } if is_upper && hi.as_number() == Some(ENDLESS) => None,
            Definition::Index { lo, hi } => pick(lo, hi.offset(-1)),
            _ if ty.bytes() <= 2 => pick(Poly::number(ty.limits().0), Poly::number(ty.limits().1)),
            Definition::Merge([_, a, b]) | Definition::Expr(Expr::Select([_, a, b])) => {
                Some(vec![self.poly(a), self.poly(b)])
            }
            Definition::Expr(Expr::Prim(prim, args)) if args.len() == 2 => {
                let [a, b]: [Poly; 2] = [self.poly(args[0]), self.poly(self.divisor(args[1]))];
                match prim {
                    Prim::Min | Prim::Max if ty != Scalar::U64 => {
                        let mut both: Vec<Poly> = vec![a, self.poly(args[1])];
                        both.sort_by_key(|side| side.atoms().map(|atom| self.level(atom) + 1).max());
                        both.truncate(if is_upper == (prim == Prim::Min) { 1 } else { 2 });
                        Some(both)
                    }
                    Prim::And => {
                        let mask: Poly = [b, a].into_iter().find(|mask| self.is_invariant(mask))?;
                        self.require(&mask, tests).and_then(|()| pick(Poly::default(), mask))
                    }
                    Prim::Rem | Prim::Div | Prim::Shr if self.is_invariant(&b) => {
                        self.require(&b.offset(-1), tests)?;
                        if ty == Scalar::U64 || (prim == Prim::Rem && !is_upper) {
                            let least: Poly = self.extreme_of(vec![a.clone()], false, tests)?;
                            self.require(&least, tests)?;
                        }
                        if prim == Prim::Rem {
                            return pick(Poly::default(), b.offset(-1));
                        }
                        let end: Poly = self.extreme_of(vec![a], is_upper, tests)?;
                        let by: Poly = match prim {
                            Prim::Shr => Poly::number(b.as_number().filter(|&count| count < ty.bits().into())?),
                            _ => self.combine(Prim::Max, &b, &Poly::number(1)),
                        };
                        Some(vec![self.combine(prim, &end, &by)])
                    }
                    _ => None,
                }
            }
            _ => None,
        }
    }

    /// Adds the test that an invariant is at least 0, unless that is proved. Fails if it is not likely to hold.
    pub fn require(&mut self, goal: &Poly, tests: &mut Vec<Var>) -> Option<()> {
        self.is_likely(goal).then_some(())?;
        self.demand(goal, tests)
    }

    /// The same, however unlikely.
    pub fn demand(&mut self, goal: &Poly, tests: &mut Vec<Var>) -> Option<()> {
        let test: Var = self.nonnegative(goal);
        if !tests.contains(&test) && !self.proves(goal) {
            (self.truth_of(test) != Some(false)).then_some(())?;
            self.require_small(goal, tests)?;
            tests.push(test);
        }
        Some(())
    }

    /// Adds the tests that an invariant is small.
    pub fn require_small(&mut self, poly: &Poly, tests: &mut Vec<Var>) -> Option<()> {
        for (atoms, factor) in poly.terms() {
            let limit: i128 = Some(SMALL / factor.abs()).filter(|&limit| limit > 0)?;
            let (mut product, mut most): (Poly, f64) = (Poly::number(1), 1.0);
            for &atom in atoms {
                let next: Poly = product.times(&Poly::atom(atom));
                most *= self.magnitude(atom, 8);
                if most > 2f64.powi(62) && product.degree() > 0 {
                    // The product fits if its upper half only repeats its sign.
                    let sides: [Var; 2] = [self.number(&product), self.number(&Poly::atom(atom))];
                    let sign: [Var; 2] = [self.number(&next), self.value(Const::index(63))];
                    let halves: [Var; 2] = [self.prim(Prim::MulHigh, &sides), self.prim(Prim::Shr, &sign)];
                    tests.push(self.prim(Prim::Eq, &halves));
                }
                product = next;
            }
            if most > limit as f64 {
                let limit: i128 = 1 << limit.ilog2();
                let shifted: Var = self.affine(product.offset(limit), Scalar::U64, true);
                let span: Var = self.value(Const::int(Scalar::U64, 2 * limit));
                tests.push(self.prim(Prim::Lt, &[shifted, span]));
            }
        }
        Some(())
    }

    /// Whether a polynomial is small whatever the arguments.
    pub fn is_small(&self, poly: &Poly) -> bool {
        self.magnitude_of(poly, 8) <= 4.0 * SMALL as f64
    }

    fn magnitude_of(&self, poly: &Poly, depth: usize) -> f64 {
        let size = |atoms: &[Var]| atoms.iter().map(|&atom| self.magnitude(atom, depth)).product::<f64>();
        poly.terms().iter().map(|(atoms, factor)| factor.unsigned_abs() as f64 * size(atoms)).sum()
    }

    /// A bound on the absolute value of an atom.
    fn magnitude(&self, atom: Var, depth: usize) -> f64 {
        let ty: Scalar = self.ty(atom);
        let of = |poly: &Poly| self.magnitude_of(poly, depth - 1);
        let by_type: f64 = 2f64.powi(ty.bits() as i32 - i32::from(ty.is_signed()));
        by_type.min(match self.definition(atom) {
            _ if depth == 0 || ty != Scalar::I64 => by_type,
            Definition::Index { lo, hi } => of(lo).max(of(hi)),
            Definition::Expr(Expr::Prim(Prim::Min | Prim::Max, args)) => {
                of(&self.poly(args[0])).max(of(&self.poly(args[1])))
            }
            Definition::Expr(Expr::Prim(Prim::Div | Prim::Rem | Prim::Shr, args)) => of(&self.poly(args[0])),
            _ => by_type,
        })
    }

    /// Whether all of `goals` may be taken to be at least 0 in all iterations. Unless that is proved, it becomes part
    /// of the test of the outermost open version that can tell.
    pub fn assume(&mut self, goals: &[Poly]) -> bool {
        let goals: Vec<Poly> = goals.iter().filter(|goal| !self.proves(goal)).cloned().collect();
        goals.is_empty()
            || self.assume_by(|this, tests| {
                this.lower_bounds(goals.clone(), tests)?.iter().try_for_each(|least| this.require(least, tests))
            })
    }

    /// The same for a goal that guessed sizes do not meet, where the alternative is no better than a failed test.
    pub fn assume_anyway(&mut self, goal: &Poly) -> bool {
        self.is_guess(goal)
            && self.assume_by(|this, tests| this.is_invariant(goal).then(|| this.demand(goal, tests))?)
    }

    /// The same for polynomials that are to be small.
    pub fn assume_small(&mut self, polys: &[Poly]) -> bool {
        let polys: Vec<Poly> = polys.iter().filter(|poly| !self.is_small(poly)).cloned().collect();
        polys.is_empty()
            || self.assume_by(|this, tests| {
                this.lower_bounds(polys.clone(), tests).and(this.upper_bounds(polys.clone(), tests)).map(drop)
            })
    }

    /// Has the outermost open version for which `work` succeeds make the tests that it lists.
    pub fn assume_by(&mut self, mut work: impl FnMut(&mut Builder, &mut Vec<Var>) -> Option<()>) -> bool {
        let versions: Vec<usize> =
            (0..=self.depth()).filter(|&depth| self.open[depth].scope == Scope::Version).collect();
        versions.into_iter().any(|depth| {
            let mut tests: Vec<Var> = Vec::new();
            let can_tell: bool = self.outside(depth, |this| work(this, &mut tests)).is_some();
            for test in tests.into_iter().filter(|_| can_tell) {
                self.assumed.extend((!self.assumed.contains(&(depth, test))).then_some((depth, test)));
            }
            can_tell
        })
    }
}

/// Adds a candidate for a maximum. Of those that differ by a constant, only the highest stays.
fn keep_highest(candidates: &mut Vec<Poly>, poly: Poly) {
    match candidates.iter_mut().find_map(|other| Some((poly.excess(other)?, other))) {
        Some((1.., other)) => *other = poly,
        Some(_) => {}
        None => candidates.push(poly),
    }
}
