//! Integer variables as polynomials.
//!
//! `unsigned i; a[i + 1]` reads `a[0]` when `i` is 2^32 - 1, so that sum is `i + 1` only modulo 2^32, and stays an atom
//! until a proof or a test says that it does not wrap. A 64-bit value counts as the `i64` with the same bits.

use super::Builder;
use crate::ir::{Prim, Scalar};
use crate::nest::{Expr, Poly};
use crate::schedule::loops::Var;

/// A larger polynomial is an atom.
const TERM_LIMIT: usize = 24;
const DEGREE_LIMIT: usize = 6;

/// A variable equals `value` modulo 2 to the power of its width, and outright if the form `is_exact`.
#[derive(Clone, Debug)]
pub(crate) struct Form {
    pub value: Poly,
    pub is_exact: bool,
}

impl Builder {
    /// The value of an integer.
    pub fn poly(&self, var: Var) -> Poly {
        let form: &Form = self.form(var);
        if form.is_exact { form.value.clone() } else { Poly::atom(var) }
    }

    pub fn form(&self, var: Var) -> &Form {
        self.variable(var).form.get_or_init(|| {
            let is_small = |form: &Form| form.value.terms().len() <= TERM_LIMIT && form.value.degree() <= DEGREE_LIMIT;
            let form: Option<Form> = self.expr(var).and_then(|expr| self.form_of(expr, self.ty(var)));
            form.filter(is_small).unwrap_or_else(|| Form { value: Poly::atom(var), is_exact: true })
        })
    }

    fn form_of(&self, expr: &Expr, ty: Scalar) -> Option<Form> {
        let cannot_wrap: bool = ty.bytes() == 8 || (ty == Scalar::I32 && !self.target.signed_wraps);
        // An operand of exact arithmetic must be exact. Wrapping arithmetic can see through wrapping operands.
        let operand = |var: Var| if cannot_wrap { self.poly(var) } else { self.form(var).value.clone() };
        let (value, is_exact): (Poly, bool) = match *expr {
            _ if !ty.is_int() => return None,
            Expr::Const(value) => (Poly::number(value.as_int()), true),
            Expr::Affine { ref value, is_exact } => (value.clone(), is_exact),
            Expr::Convert(from) if self.ty(from).is_int() => {
                let (inner, outer) = (self.ty(from).limits(), ty.limits());
                match ty.bytes() == 8 || (outer.0 <= inner.0 && inner.1 <= outer.1) {
                    true => (self.poly(from), true),
                    false if ty.bytes() > self.ty(from).bytes() => (self.poly(from), false),
                    false => (self.form(from).value.clone(), false),
                }
            }
            Expr::Prim(prim @ (Prim::Add | Prim::Sub | Prim::Mul | Prim::Neg | Prim::Shl), ref args) => {
                let a: Poly = operand(args[0]);
                let value: Poly = match prim {
                    Prim::Add => a.plus(&operand(args[1])),
                    Prim::Sub => a.minus(&operand(args[1])),
                    Prim::Mul => a.times(&operand(args[1])),
                    Prim::Neg => a.scaled(-1),
                    _ => a.scaled(1 << self.constant(args[1]).map(|count| count.bits).filter(|&count| count < 16)?),
                };
                (value, cannot_wrap)
            }
            _ => return None,
        };
        Some(Form { value: value.wrapped(if is_exact { 64 } else { ty.bits() }), is_exact })
    }

    /// The operator and `left - right`, if `test` compares integers as `i64` would.
    pub fn comparison(&self, test: Var) -> Option<(Prim, Poly)> {
        let Expr::Prim(prim, args) = self.expr(test)? else { return None };
        (prim.compares() && self.ty(args[0]).is_int()).then_some(())?;
        let sides: [Poly; 2] = [self.poly(args[0]), self.poly(args[1])];
        let is_signed: bool = self.ty(args[0]) != Scalar::U64 || matches!(prim, Prim::Eq | Prim::Ne);
        (is_signed || sides.iter().all(|side| self.is_plainly_nonnegative(side)))
            .then(|| (*prim, sides[0].minus(&sides[1])))
    }
}
