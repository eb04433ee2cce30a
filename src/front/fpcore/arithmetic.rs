//! Operators on numbers, and rounding between precisions.

use super::expr::{Lowered, Lowering, Value, Whole};
use crate::ir::typing::Known;
use crate::ir::{Const, Dag, ELEMENT_LIMIT, Id, Op, Prim, Scalar, Type, convert};
use crate::source::Result;
use crate::source::sexp::Sexp;

/// Binary64 holds every integer up to this.
const EXACT: u64 = 1 << 53;

const TESTS: [&str; 5] = ["isfinite", "isinf", "isnan", "isnormal", "signbit"];

/// FPCore's name for an operator of the core language, if it has that operator.
fn spelling(prim: Prim) -> Option<&'static str> {
    use Prim::{Abs, Fms, Fnma, Greater, Lesser, Max, Min, Neg};
    match prim {
        Abs => Some("fabs"),
        Min => Some("fmin"),
        Max => Some("fmax"),
        Neg | Lesser | Greater | Fms | Fnma => None,
        _ => prim.result(Scalar::F64).map(|_| prim.name()),
    }
}

/// The operators that take numbers.
pub(super) fn operators<'a>() -> impl Iterator<Item = &'a str> {
    Prim::ALL.iter().filter_map(|&prim| spelling(prim)).chain(TESTS).map(|name| -> &'a str { name })
}

impl<'a> Lowering<'a, '_> {
    /// Applies one of the [`operators`].
    pub fn arithmetic(&mut self, head: &str, operands: &'a [Sexp]) -> Lowered<Value> {
        use Prim::{Add, Div, Mul, Sub};
        let prim: Option<Prim> = Prim::ALL.iter().copied().find(|&prim| spelling(prim) == Some(head));
        let variadic: bool = prim.is_some_and(|prim| prim.compares() || matches!(prim, Add | Sub | Mul | Div));
        let arity: usize = prim.map_or(1, Prim::arity);
        self.check_count(head, operands, if variadic { 1..=usize::MAX } else { arity..=arity })?;
        let args: Vec<Value> = operands.iter().map(|operand| self.number(operand)).collect::<Lowered<_>>()?;
        Ok(match (prim, &args[..]) {
            (None, _) => self.classify(head, args[0])?.into(),
            (Some(prim), _) if prim.compares() => self.compare_all(prim, &args)?.into(),
            (Some(Sub), [_]) => self.apply(Prim::Neg, &args)?,
            (Some(Div), &[only]) => {
                let one: Value = self.constant(Const::int(self.precision, 1));
                self.apply(Div, &[one, only])?
            }
            (Some(Add | Mul), &[only]) => self.round(only, self.precision)?,
            (Some(prim), [first, rest @ ..]) if variadic => {
                rest.iter().try_fold(*first, |left, &right| self.apply(prim, &[left, right]))?
            }
            (Some(prim), _) => self.apply(prim, &args)?,
        })
    }

    pub fn constant(&mut self, value: Const) -> Value {
        let (dag, real): (&mut Dag, f64) = (self.guard.dag(), value.as_f64());
        let is_whole: bool = value.ty.is_float() && real.fract() == 0.0 && real.abs() <= EXACT as f64;
        let whole: Option<Whole> = is_whole.then(|| Whole { term: dag.number(real as i64), reach: real.abs() as u64 });
        Value { term: dag.value(value), whole }
    }

    /// A loop index or an extent, as a number of the context's precision.
    pub fn count(&mut self, int: Id) -> Value {
        match self.guard.dag().int(int) {
            Some(known) if self.precision != Scalar::F32 || known < 1 << f32::MANTISSA_DIGITS => {
                self.constant(Const::int(self.precision, known.into()))
            }
            _ => {
                let whole: Whole = Whole { term: int, reach: ELEMENT_LIMIT as u64 };
                Value { term: self.guard.dag().convert(int, self.precision), whole: Some(whole) }
            }
        }
    }

    /// The value as an `i64`, if it is known to be a whole number.
    pub fn whole(&self, value: Value) -> Option<Whole> {
        let reach: u64 = self.guard.function.dag.int(value.term).map_or(u64::MAX, i64::unsigned_abs);
        value.whole.or((self.ty(value) == Type::INDEX).then_some(Whole { term: value.term, reach }))
    }

    /// An index or a size, which fails unless it is whole. `what` names it in the message.
    pub fn integer(&mut self, form: &'a Sexp, what: &str) -> Lowered<Id> {
        let value: Value = self.number(form)?;
        self.scoped(|this| {
            this.guard.span = form.span;
            match this.whole(value) {
                Some(whole) => Ok(whole.term),
                None => Ok(this.guard.whole_number(value.term, what)?),
            }
        })
    }

    /// A number, or each number in a tensor, rounded to a precision.
    pub fn round(&mut self, value: Value, to: Scalar) -> Result<Value> {
        let from: Scalar = self.elem(value);
        if from == to {
            return Ok(value);
        }
        if self.ty(value).rank() > 0 {
            let extent: Id = self.guard.extents(value.term)[0];
            let index: Id = self.guard.dag().index_below(extent);
            let array: Id = self.guard.dag().shaped(value.term);
            let cell: Id = self.guard.plain(Op::Get, &[array, index], "")?;
            let cell: Value = self.round(cell.into(), to)?;
            return Ok(self.guard.plain(Op::Build, &[index, cell.term], "")?.into());
        }
        let whole: Option<Whole> = self.whole(value);
        Ok(match (self.guard.dag().constant(value.term), whole) {
            (Some(known), _) if to.is_float() => self.constant(convert(known, to)),
            _ if to.is_float() => Value { term: self.guard.dag().convert(value.term, to), whole },
            (_, Some(Whole { term, reach: ..=EXACT })) => Value { term, whole },
            _ => {
                let nearest: Id = self.guard.dag().prim(Prim::Nearbyint, &[value.term]);
                self.guard.whole_number(nearest, "the integer")?.into()
            }
        })
    }

    fn terms_in(&mut self, args: &[Value], precision: Scalar) -> Result<Vec<Id>> {
        args.iter().map(|&arg| Ok(self.round(arg, precision)?.term)).collect()
    }

    /// One operation, rounded to the context's precision.
    fn apply(&mut self, prim: Prim, args: &[Value]) -> Result<Value> {
        let whole: Option<Whole> = self.apply_whole(prim, args)?;
        let fits_single = |&arg: &Value| match self.guard.function.dag.constant(arg.term) {
            Some(known) => convert(convert(known, Scalar::F32), known.ty) == known,
            None => self.elem(arg) == Scalar::F32,
        };
        let single: bool = self.precision == Scalar::F32 && args.iter().all(fits_single);
        let in_integers: bool = self.precision == Scalar::I64
            && args.iter().all(|&arg| self.elem(arg) == Scalar::I64)
            && matches!(prim, Prim::Add | Prim::Sub | Prim::Mul | Prim::Neg | Prim::Abs | Prim::Min | Prim::Max);
        let working: Scalar = if single || in_integers { self.precision } else { Scalar::F64 };
        let terms: Vec<Id> = self.terms_in(args, working)?;
        let result: Id = self.guard.plain(Op::Prim(prim), &terms, "")?;
        if (working, self.precision) == (Scalar::F64, Scalar::F32) {
            return Ok(Value { term: narrow_once(self.guard.dag(), prim, &terms, result), whole });
        }
        self.round(Value { term: result, whole }, self.precision)
    }

    fn apply_whole(&mut self, prim: Prim, args: &[Value]) -> Result<Option<Whole>> {
        let Some(wholes) = args.iter().map(|&arg| self.whole(arg)).collect::<Option<Vec<Whole>>>() else {
            return Ok(None);
        };
        let reaches = wholes.iter().map(|whole| whole.reach);
        let reach: u64 = match prim {
            Prim::Add | Prim::Sub => reaches.fold(0, u64::saturating_add),
            Prim::Mul => reaches.fold(1, u64::saturating_mul),
            Prim::Neg | Prim::Abs | Prim::Min | Prim::Max => reaches.fold(0, u64::max),
            _ => return Ok(None),
        };
        let terms: Vec<Id> = wholes.iter().map(|whole| whole.term).collect();
        let dag: &mut Dag = self.guard.dag();
        let Some(known) = terms.iter().map(|&term| dag.constant(term)).collect::<Option<Vec<Const>>>() else {
            return Ok(Some(Whole { term: self.guard.plain(Op::Prim(prim), &terms, "")?, reach }));
        };
        // Arithmetic on constants is a whole number only as long as it does not round.
        let limit: u64 = if self.precision == Scalar::F32 { 1 << f32::MANTISSA_DIGITS } else { EXACT };
        Ok(prim.apply(&known).filter(|_| reach <= limit).map(|value| Whole { term: dag.value(value), reach }))
    }

    /// A chain of comparisons, or for `!=` one of every pair.
    fn compare_all(&mut self, prim: Prim, args: &[Value]) -> Result<Id> {
        let mut all: Option<Id> = None;
        for right in 1..args.len() {
            for left in if prim == Prim::Ne { 0 } else { right - 1 }..right {
                self.spend()?;
                let next: Id = self.compare(prim, [args[left], args[right]])?;
                all = Some(all.map_or(next, |all| self.guard.dag().prim(Prim::And, &[all, next])));
            }
        }
        Ok(all.unwrap_or_else(|| self.guard.dag().value(Const::bool(true))))
    }

    fn compare(&mut self, prim: Prim, args: [Value; 2]) -> Result<Id> {
        let exact = |arg: Value| self.whole(arg).filter(|whole| whole.reach <= EXACT || whole.term == arg.term);
        let terms: Vec<Id> = match args.map(exact) {
            [Some(a), Some(b)] => vec![a.term, b.term],
            _ if self.elem(args[0]) == self.elem(args[1]) => args.map(|arg| arg.term).to_vec(),
            _ => self.terms_in(&args, Scalar::F64)?,
        };
        self.guard.plain(Op::Prim(prim), &terms, "")
    }

    /// Applies one of the [`TESTS`], in the precision of the operand.
    fn classify(&mut self, test: &str, value: Value) -> Result<Id> {
        let ty: Scalar = if self.elem(value) == Scalar::F32 { Scalar::F32 } else { Scalar::F64 };
        let x: Id = self.round(value, ty)?.term;
        let least_normal: f64 = if ty == Scalar::F32 { f32::MIN_POSITIVE.into() } else { f64::MIN_POSITIVE };
        let dag: &mut Dag = self.guard.dag();
        let [zero, one, least, infinity] =
            [0.0, 1.0, least_normal, f64::INFINITY].map(|v| dag.value(Const::float(ty, v)));
        let (size, sign) = (dag.prim(Prim::Abs, &[x]), dag.prim(Prim::Copysign, &[one, x]));
        let (finite, large) = (dag.prim(Prim::Lt, &[size, infinity]), dag.prim(Prim::Ge, &[size, least]));
        Ok(match test {
            "isfinite" => finite,
            "isinf" => dag.prim(Prim::Eq, &[size, infinity]),
            "isnan" => dag.prim(Prim::Ne, &[x, x]),
            "isnormal" => dag.prim(Prim::And, &[large, finite]),
            _ => dag.prim(Prim::Lt, &[sign, zero]),
        })
    }
}

/// The exact result of an operation on binary64 operands, rounded to binary32. `wide` is its binary64 result.
///
/// Rounding `wide` is wrong only if it lies halfway between two binary32 values and is not exact. The sign of the
/// operation's error then tells which of the two is nearer.
fn narrow_once(dag: &mut Dag, prim: Prim, args: &[Id], wide: Id) -> Id {
    let near: Id = dag.convert(wide, Scalar::F32);
    let Some(error) = rounding_error(dag, prim, args, wide) else { return near };
    let near_wide: Id = dag.convert(near, Scalar::F64);
    let gap: Id = dag.prim(Prim::Sub, &[wide, near_wide]);
    let mirrored: Id = dag.prim(Prim::Add, &[wide, gap]);
    let far: Id = dag.convert(mirrored, Scalar::F32);
    let far_wide: Id = dag.convert(far, Scalar::F64);
    let halfway: Id = dag.prim(Prim::Eq, &[far_wide, mirrored]);
    let (outward, zero) = (with_sign_of(dag, error, gap), dag.value(Const::f64(0.0)));
    let beyond: Id = dag.prim(Prim::Gt, &[outward, zero]);
    let wrong: Id = dag.prim(Prim::And, &[halfway, beyond]);
    dag.add(Op::If, &[wrong, far, near])
}

/// A term with the sign of the exact result less `result`, for the operations that have one in closed form.
fn rounding_error(dag: &mut Dag, prim: Prim, args: &[Id], result: Id) -> Option<Id> {
    Some(match (prim, args) {
        (Prim::Add | Prim::Sub, &[a, b]) => {
            let b: Id = if prim == Prim::Sub { dag.prim(Prim::Neg, &[b]) } else { b };
            let b_part: Id = dag.prim(Prim::Sub, &[result, a]);
            let a_part: Id = dag.prim(Prim::Sub, &[result, b_part]);
            let lost: [Id; 2] = [dag.prim(Prim::Sub, &[a, a_part]), dag.prim(Prim::Sub, &[b, b_part])];
            dag.prim(Prim::Add, &lost)
        }
        (Prim::Mul, &[a, b]) => dag.prim(Prim::Fms, &[a, b, result]),
        (Prim::Div, &[a, b]) => {
            let remainder: Id = dag.prim(Prim::Fnma, &[result, b, a]);
            with_sign_of(dag, remainder, b)
        }
        (Prim::Sqrt, &[a]) => dag.prim(Prim::Fnma, &[result, result, a]),
        _ => return None,
    })
}

/// `x`, negated if `sign` is negative.
fn with_sign_of(dag: &mut Dag, x: Id, sign: Id) -> Id {
    let one: Id = dag.value(Const::f64(1.0));
    let unit: Id = dag.prim(Prim::Copysign, &[one, sign]);
    dag.prim(Prim::Mul, &[x, unit])
}
