//! Values. Equal expressions share a variable, constants are folded, and invariants are moved out of loops.

use smallvec::SmallVec;

use super::{Builder, Definition, Scope};
use crate::ir::{Const, Math, Prim, Scalar, convert};
use crate::nest::{Expr, Poly, Stmt};
use crate::schedule::loops::Var;

/// Out of how many blocks an expression may move.
const MOTION_LIMIT: usize = 64;

/// Where an expression may be computed although the program would not.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Mobility {
    Anywhere,
    /// Before a loop that may be empty, but not before a branch. It takes long.
    OutOfLoops,
    /// It could fault, or raise a floating-point exception where those are kept.
    Nowhere,
}

impl Builder {
    fn mobility(&self, expr: &Expr, ty: Scalar) -> Mobility {
        let is_float: bool = ty.is_float() || expr.operands().first().is_some_and(|&arg| self.ty(arg).is_float());
        match expr {
            Expr::Const(_) | Expr::Select(_) | Expr::Affine { .. } => Mobility::Anywhere,
            _ if is_float && self.target.math == Math::Exact => Mobility::Nowhere,
            Expr::Prim(prim, _) if prim.is_libm() => Mobility::OutOfLoops,
            Expr::Prim(Prim::Div | Prim::Rem, args) if !is_float && !self.is_nonzero(args[1]) => Mobility::Nowhere,
            _ => Mobility::Anywhere,
        }
    }

    /// Whether a statement is cheap, and harmless where the program would not run it.
    pub(super) fn is_speculable(&self, stmt: &Stmt) -> bool {
        let Stmt::Let(var, expr) = stmt else { return false };
        !matches!(expr, Expr::Prim(Prim::Div | Prim::Rem | Prim::Sqrt, _))
            && self.mobility(expr, self.ty(*var)) == Mobility::Anywhere
    }

    fn is_nonzero(&self, var: Var) -> bool {
        let is_positive = |var: &Var| self.constant(*var).is_some_and(|value| value.as_int() > 0);
        match self.expr(var) {
            Some(Expr::Const(value)) => value.as_int() != 0,
            Some(Expr::Prim(Prim::Max, args)) => args.iter().any(is_positive),
            _ => self.divisor(var) != var,
        }
    }

    /// `d`, if `var` is `d == 0 ? 1 : d`. That stands for a divisor which has left the place where it was not 0.
    pub(super) fn divisor(&self, var: Var) -> Var {
        let is = |var: Var, number: i128| self.constant(var).is_some_and(|value| value.as_int() == number);
        let Some(&Expr::Select([cond, one, d])) = self.expr(var) else { return var };
        match self.expr(cond) {
            Some(Expr::Prim(Prim::Eq, args)) if args[0] == d && is(args[1], 0) && is(one, 1) => d,
            _ => var,
        }
    }

    /// The depth of the outermost block in which an expression of these operands may be.
    fn home(&self, operands: &[Var], mobility: Mobility) -> usize {
        let needs: usize = operands.iter().map(|&operand| self.variable(operand).place.0).max().unwrap_or(0);
        let (mut home, mut is_in_arm): (usize, bool) = (self.depth(), false);
        for depth in (needs + 1..=self.depth()).rev().take(MOTION_LIMIT) {
            match (self.open[depth].scope, mobility) {
                (_, Mobility::Nowhere) | (Scope::Arm(..), Mobility::OutOfLoops) => break,
                (Scope::Arm(..), _) => is_in_arm = true,
                // An arm is left only for the sake of leaving a loop.
                (Scope::Version | Scope::Draft, _) if is_in_arm => {}
                _ => (home, is_in_arm) = (depth - 1, false),
            }
        }
        home
    }

    fn define(&mut self, expr: Expr, ty: Scalar) -> Var {
        let key: (Expr, Scalar) = (expr, ty);
        let operands: SmallVec<[Var; 4]> = key.0.operands();
        debug_assert!(operands.iter().all(|&operand| self.in_scope(operand)), "{key:?} is out of scope");
        let home: usize = if operands.is_empty() { 0 } else { self.home(&operands, self.mobility(&key.0, ty)) };
        if let Some(&var) = self.known.get(&key).filter(|&&var| self.in_scope(var)) {
            return var;
        }
        let var: Var = self.add_variable(ty, Definition::Expr(key.0.clone()), home);
        self.open[home].stmts.push(Stmt::Let(var, key.0.clone()));
        self.known.insert(key, var);
        var
    }

    /// Any expression, simplified.
    pub fn compute(&mut self, expr: Expr, ty: Scalar) -> Var {
        match expr {
            Expr::Const(value) => self.value(value),
            Expr::Prim(prim, args) => self.prim(prim, &args),
            Expr::Convert(from) => self.cast(from, ty),
            Expr::Select([cond, a, b]) => self.select(cond, a, b),
            Expr::Affine { value, is_exact } => self.affine(value, ty, is_exact),
        }
    }

    pub fn value(&mut self, value: Const) -> Var {
        self.define(Expr::Const(value), value.ty)
    }

    pub fn zero(&mut self, ty: Scalar) -> Var {
        self.value(Const::int(ty, 0))
    }

    pub fn truth(&mut self, value: bool) -> Var {
        self.value(Const::bool(value))
    }

    pub fn affine(&mut self, value: Poly, ty: Scalar, is_exact: bool) -> Var {
        match (value.as_number(), value.as_atom()) {
            (Some(number), _) => self.value(Const::int(ty, number)),
            (_, Some(atom)) if self.ty(atom) == ty => atom,
            _ => self.define(Expr::Affine { value, is_exact: is_exact || ty.bytes() == 8 }, ty),
        }
    }

    /// A polynomial as an `i64`.
    pub fn number(&mut self, value: &Poly) -> Var {
        self.affine(value.clone(), Scalar::I64, true)
    }

    pub fn cast(&mut self, var: Var, to: Scalar) -> Var {
        match (self.constant(var), self.expr(var)) {
            _ if self.ty(var) == to => var,
            (Some(value), _) => self.value(convert(value, to)),
            (_, Some(&Expr::Convert(from))) if self.ty(from) == to && to.is_int() && self.holds_all(var, to) => from,
            (_, Some(Expr::Prim(prim @ (Prim::Min | Prim::Max), args)))
                if args.iter().all(|&arg| self.ty(self.unwidened(arg)) == to) =>
            {
                self.prim(*prim, &[self.unwidened(args[0]), self.unwidened(args[1])])
            }
            _ => self.define(Expr::Convert(var), to),
        }
    }

    /// The narrower integer that a variable was converted from without loss, or else itself.
    fn unwidened(&self, var: Var) -> Var {
        let Some(&Expr::Convert(from)) = self.expr(var) else { return var };
        let [inner, outer]: [Scalar; 2] = [self.ty(from), self.ty(var)];
        let is_kept = || outer.limits().0 <= inner.limits().0 && inner.limits().1 <= outer.limits().1;
        if inner.is_int() && outer.is_int() && is_kept() { from } else { var }
    }

    /// Whether a variable is an integer that is at least as wide as `ty`.
    fn holds_all(&self, var: Var, ty: Scalar) -> bool {
        self.ty(var).is_int() && self.ty(var).bytes() >= ty.bytes()
    }

    pub fn prim(&mut self, prim: Prim, args: &[Var]) -> Var {
        let (mut args, ty): (SmallVec<[Var; 3]>, Scalar) = (args.into(), self.ty(args[0]));
        let values: Option<SmallVec<[Const; 3]>> = args.iter().map(|&arg| self.constant(arg)).collect();
        let keeps_rounding: bool = ty.is_float() && self.target.math == Math::Exact && !prim.compares();
        if let Some(value) = values.filter(|_| !keeps_rounding).and_then(|values| prim.apply(&values)) {
            return self.value(value);
        }
        if !ty.is_float() {
            if prim.commutes() {
                args.sort_by_key(|&arg| (self.constant(arg).is_some(), arg));
            }
            if let Some(simpler) = self.identity(prim, args[0], args[args.len() - 1]) {
                return simpler;
            }
            let leaves_loop =
                |this: &Self| this.open[this.home(&args, Mobility::Anywhere)].level < this.innermost().level;
            if matches!(prim, Prim::Div | Prim::Rem) && !self.is_nonzero(args[1]) && leaves_loop(self) {
                let (zero, one) = (self.zero(ty), self.value(Const::int(ty, 1)));
                let is_zero: Var = self.prim(Prim::Eq, &[args[1], zero]);
                args[1] = self.select(is_zero, one, args[1]);
            }
        }
        self.define(Expr::Prim(prim, args), prim.result(ty).unwrap_or(ty))
    }

    /// What an operation on integers or truth values plainly is.
    fn identity(&mut self, prim: Prim, a: Var, b: Var) -> Option<Var> {
        let is_bool: bool = self.ty(a) == Scalar::Bool;
        Some(match (prim, self.constant(b).map(Const::as_int), self.expr(a)) {
            (Prim::Add | Prim::Sub | Prim::Or | Prim::Xor, Some(0), _) | (Prim::Mul | Prim::Div, Some(1), _) => a,
            (Prim::Mul | Prim::And, Some(0), _) => b,
            (Prim::And | Prim::Eq, Some(1), _) | (Prim::Ne, Some(0), _) if is_bool => a,
            (Prim::Or, Some(1), _) if is_bool => b,
            (Prim::Not, _, Some(Expr::Prim(Prim::Not, inner))) => inner[0],
            (Prim::Ne, Some(0), Some(&Expr::Convert(from))) if self.ty(from) == Scalar::Bool => from,
            (Prim::Min | Prim::Max | Prim::And | Prim::Or, ..) if a == b => a,
            _ if a == b && prim.compares() => self.truth(matches!(prim, Prim::Le | Prim::Ge | Prim::Eq)),
            _ => return None,
        })
    }

    pub fn not(&mut self, test: Var) -> Var {
        self.prim(Prim::Not, &[test])
    }

    /// Whether all of `tests` hold.
    pub fn all(&mut self, tests: &[Var]) -> Var {
        let mut tests: Vec<Var> = tests.to_vec();
        tests.sort_unstable_by_key(|&test| (self.level(test), test));
        tests.dedup();
        let start: Var = self.truth(true);
        tests.into_iter().fold(start, |all, test| self.prim(Prim::And, &[all, test]))
    }

    /// Whether a polynomial is at least 0.
    pub fn nonnegative(&mut self, poly: &Poly) -> Var {
        let sides: [Var; 2] = [poly.variable_part(), Poly::number(-poly.constant())].map(|side| self.number(&side));
        self.prim(Prim::Ge, &sides)
    }

    /// Whether `a < b`.
    pub fn is_less(&mut self, a: &Poly, b: &Poly) -> Var {
        match b.excess(a) {
            Some(gap) => self.truth(gap > 0),
            None => {
                let sides: [Var; 2] = [self.number(a), self.number(b)];
                self.prim(Prim::Lt, &sides)
            }
        }
    }

    /// An operation on two polynomials, which is an atom unless they are constants.
    pub fn combine(&mut self, prim: Prim, a: &Poly, b: &Poly) -> Poly {
        let sides: [Var; 2] = [self.number(a), self.number(b)];
        let combined: Var = self.prim(prim, &sides);
        self.poly(combined)
    }

    pub fn min(&mut self, a: &Poly, b: &Poly) -> Poly {
        self.is_at_most(a, b).map_or_else(|| self.combine(Prim::Min, a, b), |holds| if holds { a } else { b }.clone())
    }

    pub fn max(&mut self, a: &Poly, b: &Poly) -> Poly {
        self.is_at_most(a, b).map_or_else(|| self.combine(Prim::Max, a, b), |holds| if holds { b } else { a }.clone())
    }

    /// True if `a <= b` is proved, and false if `b <= a` is.
    fn is_at_most(&self, a: &Poly, b: &Poly) -> Option<bool> {
        let by_proof =
            || self.proves(&b.minus(a)).then_some(true).or_else(|| self.proves(&a.minus(b)).then_some(false));
        b.excess(a).map(|gap| gap >= 0).or_else(by_proof)
    }

    pub fn select(&mut self, cond: Var, a: Var, b: Var) -> Var {
        if let Some(holds) = self.decided(cond, 1).or((a == b).then_some(true)) {
            return if holds { a } else { b };
        }
        if let Some(Expr::Prim(Prim::Not, inner)) = self.expr(cond) {
            return self.select(inner[0], b, a);
        }
        let ty: Scalar = self.ty(a);
        let known = |var: Var, if_cond: bool| (var == cond).then_some(if_cond).or(self.truth_of(var));
        match (known(a, true), known(b, false)) {
            _ if ty != Scalar::Bool => {}
            (Some(true), _) => return self.prim(Prim::Or, &[cond, b]),
            (_, Some(false)) => return self.prim(Prim::And, &[cond, a]),
            (Some(false), _) | (_, Some(true)) => {
                let (fails, is_and) = (self.not(cond), self.truth_of(a) == Some(false));
                return if is_and { self.prim(Prim::And, &[fails, b]) } else { self.prim(Prim::Or, &[fails, a]) };
            }
            _ => {}
        }
        match self.extreme(cond, a, b) {
            Some(prim) => self.prim(prim, &[a, b]),
            None => self.define(Expr::Select([cond, a, b]), ty),
        }
    }

    /// The operator that `cond ? a : b` is, if `cond` compares the two.
    fn extreme(&self, cond: Var, a: Var, b: Var) -> Option<Prim> {
        let Expr::Prim(prim @ (Prim::Lt | Prim::Le | Prim::Gt | Prim::Ge), args) = self.expr(cond)? else {
            return None;
        };
        let narrow: [Var; 2] = [self.unwidened(args[0]), self.unwidened(args[1])];
        let is_swapped: bool = [[a, b], [b, a]].iter().position(|pair| pair[..] == args[..] || *pair == narrow)? == 1;
        let is_least: bool = matches!(prim, Prim::Lt | Prim::Le) != is_swapped;
        match self.ty(a).is_float() {
            false => Some(if is_least { Prim::Min } else { Prim::Max }),
            true if matches!(prim, Prim::Le | Prim::Ge) && self.target.math < Math::Fast => None,
            true => Some(if is_least { Prim::Lesser } else { Prim::Greater }),
        }
    }
}
