//! What is known where the builder stands, as facts for the [prover](crate::affine): polynomials that are at least 0.

use super::{Builder, Definition, Scope};
use crate::affine;
use crate::ir::{Prim, Scalar};
use crate::nest::{ENDLESS, Expr, Poly};
use crate::schedule::loops::Var;

/// How many parts of one test are looked at, and how many of the branches around.
const TEST_FUEL: usize = 96;
const ARM_LIMIT: usize = 16;
/// How many minima and maxima of a goal are taken case by case.
const CASE_LIMIT: usize = 3;
/// Facts with a larger constant are of use only to goals that have one.
const LARGE: u128 = 1 << 30;

fn within(value: &Poly, low: i128, high: i128) -> Vec<Poly> {
    vec![value.offset(-low), value.scaled(-1).offset(high)]
}

impl Builder {
    /// Whether `goal >= 0` wherever the open block runs, and for all values of the indices in it.
    pub fn proves(&self, goal: &Poly) -> bool {
        match goal.as_number() {
            Some(number) => number >= 0,
            None => self.proves_by_cases(goal, &self.facts(), CASE_LIMIT),
        }
    }

    fn proves_by_cases(&self, goal: &Poly, facts: &[Poly], cases: usize) -> bool {
        let choices = |atom: Var| match self.expr(atom)? {
            Expr::Prim(Prim::Min | Prim::Max, args) if self.ty(atom) != Scalar::U64 => Some((atom, args)),
            _ => None,
        };
        self.refutes(vec![goal.scaled(-1).offset(-1)], facts)
            || goal.atoms().find_map(choices).filter(|_| cases > 0).is_some_and(|(atom, args)| {
                args.iter().all(|&arg| self.proves_by_cases(&goal.at(atom, &self.poly(arg)), facts, cases - 1))
            })
    }

    /// Whether `claims` cannot all hold, given `facts`.
    pub fn refutes(&self, mut claims: Vec<Poly>, facts: &[Poly]) -> bool {
        let is_large = |poly: &Poly| poly.constant().unsigned_abs() > LARGE;
        let wants_large: bool = claims.iter().any(is_large);
        claims.extend(facts.iter().filter(|fact| wants_large || !is_large(fact)).cloned());
        affine::is_infeasible(claims, |atom| {
            let mut facts: Vec<Poly> = self.atom_facts(atom);
            facts.retain(|fact| wants_large || !is_large(fact));
            facts
        })
    }

    /// The same without a look at the branches around, and so in terms that those can be stated in.
    pub(super) fn is_plainly_nonnegative(&self, poly: &Poly) -> bool {
        poly.as_number().map_or_else(|| self.refutes(vec![poly.scaled(-1).offset(-1)], &[]), |number| number >= 0)
    }

    /// What the branches and the versions around say.
    pub fn facts(&self) -> Vec<Poly> {
        let arm =
            |open: &super::Open| if let Scope::Arm(test, holds) = open.scope { Some((test, holds)) } else { None };
        let arms = self.open.iter().rev().take(4 * ARM_LIMIT).filter_map(arm).take(ARM_LIMIT);
        let assumed = self.assumed.iter().filter(|(depth, _)| *depth <= self.depth()).map(|&(_, test)| (test, true));
        arms.chain(assumed).flat_map(|(test, holds)| self.implied(test, holds)).collect()
    }

    /// The value of a test, if it is a constant or the branches around tell.
    pub(super) fn decided(&self, test: Var, depth: usize) -> Option<bool> {
        let is_taken =
            |holds: &bool| self.open.iter().rev().take(ARM_LIMIT).any(|it| it.scope == Scope::Arm(test, *holds));
        let of = |part: Var| self.decided(part, depth.checked_sub(1)?);
        self.truth_of(test).or_else(|| [true, false].into_iter().find(is_taken)).or_else(|| match self.expr(test)? {
            Expr::Prim(Prim::Not, args) => of(args[0]).map(|holds| !holds),
            Expr::Prim(prim @ (Prim::And | Prim::Or), args) => {
                let (parts, decides): ([Option<bool>; 2], bool) = ([of(args[0]), of(args[1])], *prim == Prim::Or);
                if parts.contains(&Some(decides)) { Some(decides) } else { parts[0].and(parts[1]) }
            }
            _ => None,
        })
    }

    /// What it says that a test has this value.
    pub fn implied(&self, test: Var, holds: bool) -> Vec<Poly> {
        let mut facts: Vec<Poly> = Vec::new();
        for (test, holds) in self.consequences(test, holds) {
            let Some((prim, gap)) = self.comparison(test).filter(|(_, gap)| self.cannot_overflow(gap)) else {
                continue;
            };
            match (prim, holds) {
                (Prim::Ge, true) | (Prim::Lt, false) => facts.push(gap),
                (Prim::Gt, true) | (Prim::Le, false) => facts.push(gap.offset(-1)),
                (Prim::Le, true) | (Prim::Gt, false) => facts.push(gap.scaled(-1)),
                (Prim::Lt, true) | (Prim::Ge, false) => facts.push(gap.scaled(-1).offset(-1)),
                (Prim::Eq, true) | (Prim::Ne, false) => facts.extend(within(&gap, 0, 0)),
                _ if self.is_plainly_nonnegative(&gap) => facts.push(gap.offset(-1)),
                _ => {}
            }
        }
        facts
    }

    /// Whether a difference was computed without wrapping, as far as facts are to rely on it.
    fn cannot_overflow(&self, gap: &Poly) -> bool {
        gap.constant().unsigned_abs() < 1 << 60
            && gap.terms().iter().all(|(atoms, by)| atoms.is_empty() || by.abs() < 1 << 24)
    }

    /// The truth values that follow from one, itself included.
    pub fn consequences(&self, test: Var, holds: bool) -> Vec<(Var, bool)> {
        let (mut known, mut at): (Vec<(Var, bool)>, usize) = (vec![(test, holds)], 0);
        while let Some(&(test, holds)) = known.get(at).filter(|_| at < TEST_FUEL) {
            at += 1;
            match self.definition(test) {
                Definition::Expr(Expr::Prim(Prim::Not, args)) => known.push((args[0], !holds)),
                Definition::Expr(Expr::Prim(prim @ (Prim::And | Prim::Or), args)) if holds == (*prim == Prim::And) => {
                    known.extend(args.iter().map(|&arg| (arg, holds)));
                }
                &Definition::Merge([cond, a, b]) if self.truth_of(b) == Some(!holds) => {
                    known.extend([(cond, true), (a, holds)]);
                }
                &Definition::Merge([cond, a, b]) if self.truth_of(a) == Some(!holds) => {
                    known.extend([(cond, false), (b, holds)]);
                }
                _ => {}
            }
        }
        known
    }

    /// What an atom's definition and type say of it.
    pub fn atom_facts(&self, atom: Var) -> Vec<Poly> {
        let (this, ty): (Poly, Scalar) = (Poly::atom(atom), self.ty(atom));
        let mut facts: Vec<Poly> = match ty.bytes() {
            8 => Vec::new(),
            _ => within(&this, ty.limits().0, ty.limits().1),
        };
        match self.definition(atom) {
            Definition::Index { lo, hi } => {
                facts.push(this.minus(lo));
                facts.extend((hi.as_number() != Some(ENDLESS)).then(|| hi.minus(&this).offset(-1)));
                // In `i < (n + 3) / 4` with `i >= 0` the quotient is positive, and so it was rounded down.
                if let Some((dividend, by)) = hi.as_atom().and_then(|count| self.quotient(count))
                    && lo.as_number() == Some(0)
                {
                    facts.push(dividend.minus(&this.offset(1).scaled(by)));
                }
            }
            Definition::Expr(Expr::Prim(prim, args)) if args.len() == 2 && ty != Scalar::U64 => {
                let [a, b]: [Poly; 2] = [self.poly(args[0]), self.poly(self.divisor(args[1]))];
                let slack = |by: i128| if self.is_plainly_nonnegative(&a) { 0 } else { 1 - by };
                match (prim, b.as_number().filter(|by| (1..1 << 32).contains(by))) {
                    (Prim::Min, _) => facts.extend([a.minus(&this), self.poly(args[1]).minus(&this)]),
                    (Prim::Max, _) => facts.extend([this.minus(&a), this.minus(&self.poly(args[1]))]),
                    (Prim::Div, Some(by)) => facts.extend(within(&a.minus(&this.scaled(by)), slack(by), by - 1)),
                    (Prim::Rem, Some(by)) => facts.extend(within(&this, slack(by), by - 1)),
                    (Prim::Shr, Some(by @ ..31)) => {
                        facts.extend(within(&a.minus(&this.scaled(1 << by)), 0, (1 << by) - 1))
                    }
                    (Prim::And, Some(mask)) => facts.extend(within(&this, 0, mask)),
                    _ => {}
                }
            }
            _ => {}
        }
        facts
    }

    /// The dividend and the divisor of a signed division by a positive constant.
    fn quotient(&self, var: Var) -> Option<(Poly, i128)> {
        let Expr::Prim(Prim::Div, args) = self.expr(var).filter(|_| self.ty(var).is_signed())? else { return None };
        Some((self.poly(args[0]), self.constant(args[1])?.as_int())).filter(|(_, by)| (1..1 << 32).contains(by))
    }
}
