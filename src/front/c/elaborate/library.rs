//! The functions of the C library that have a meaning here.

use std::rc::Rc;

use lang_c::ast::Expression;
use lang_c::span::{Node, Span};

use super::Elaborator;
use super::expression::known;
use super::types::CType;
use super::value::{Object, Pointer, Value, cast, index};
use crate::ir::plain::{Expr, Stmt};
use crate::ir::{Const, Prim, Scalar, Site};
use crate::source::Result;

/// The operator behind a function of `math.h` or `stdlib.h`, the type of its operands, and that of its result.
pub(super) fn operator(name: &str) -> Option<(Prim, Scalar, Scalar)> {
    let on = |name: &str, ty: Scalar| match name {
        "fabs" => Some((Prim::Abs, ty, ty)),
        "fmin" => Some((Prim::Min, ty, ty)),
        "fmax" => Some((Prim::Max, ty, ty)),
        "rint" => Some((Prim::Nearbyint, ty, ty)),
        "lrint" | "llrint" => Some((Prim::Nearbyint, ty, Scalar::I64)),
        "lround" | "llround" => Some((Prim::Round, ty, Scalar::I64)),
        "sqrt" | "floor" | "ceil" | "trunc" | "nearbyint" | "copysign" | "fma" => Some((Prim::named(name)?, ty, ty)),
        _ => Prim::named(name).filter(|prim| prim.is_libm()).map(|prim| (prim, ty, ty)),
    };
    match name {
        "abs" => Some((Prim::Abs, Scalar::I32, Scalar::I32)),
        "labs" | "llabs" => Some((Prim::Abs, Scalar::I64, Scalar::I64)),
        _ => on(name, Scalar::F64).or_else(|| on(name.strip_suffix('f')?, Scalar::F32)),
    }
}

/// `bytes / size`, of two sizes as `i64`s, without the division where `size` is plainly a factor.
pub(super) fn quotient(bytes: Expr, size: Expr) -> Expr {
    /// The constant has the type of the product around it. One of floats is rounded, and one of `unsigned` may wrap.
    fn divided(bytes: &Expr, size: i128) -> Option<Expr> {
        match bytes {
            Expr::Const(value) if matches!(value.ty, Scalar::I32 | Scalar::I64 | Scalar::U64) => {
                let whole: i128 = value.as_i64().into();
                (whole % size == 0).then(|| Expr::int(value.ty, whole / size))
            }
            Expr::Convert(to, x) if to.bytes() == 8 && to.is_int() => Some(divided(x, size)?.to(*to)),
            Expr::Prim(Prim::Mul, args, _) => [1, 0]
                .into_iter()
                .find_map(|k| Some(Expr::prim(Prim::Mul, [args[1 - k].clone(), divided(&args[k], size)?]))),
            _ => None,
        }
    }
    let plainly: Option<Expr> = match size.constant().map(Const::as_int) {
        Some(1) => return bytes,
        known => known.filter(|&size| size > 0).and_then(|size| divided(&bytes, size)),
    };
    // GNU C allows rows of no elements.
    let divisor: Expr = match size.constant().map(Const::as_int) {
        Some(1..) => size.to(Scalar::U64),
        _ => Expr::prim(Prim::Max, [size.to(Scalar::U64), Expr::int(Scalar::U64, 1)]),
    };
    plainly.unwrap_or_else(|| Expr::prim(Prim::Div, [bytes.to(Scalar::U64), divisor]).to(Scalar::I64))
}

/// Whether an integer is plainly a multiple of `size`, which is a power of two and so survives wrapping.
fn is_multiple(bytes: &Expr, size: i128) -> bool {
    match bytes {
        _ if size == 1 => true,
        Expr::Const(value) => value.ty.is_int() && value.as_int() % size == 0,
        Expr::Convert(to, x) => to.is_int() && is_multiple(x, size),
        Expr::Prim(Prim::Mul, args, _) => args.iter().any(|arg| is_multiple(arg, size)),
        Expr::Prim(Prim::Add | Prim::Sub, args, _) => args.iter().all(|arg| is_multiple(arg, size)),
        _ => false,
    }
}

fn is_empty_string(arguments: &[Node<Expression>]) -> bool {
    matches!(arguments, [Node { node: Expression::StringLiteral(parts), .. }] if parts.node.concat() == "\"\"")
}

impl<'a> Elaborator<'a> {
    pub(super) fn library(&mut self, spelled: &'a str, arguments: &'a [Node<Expression>], span: Span) -> Result<Value> {
        let name: &str = spelled.strip_prefix("__builtin_").unwrap_or(spelled);
        let arity: usize = match name {
            "tgmath" if name != spelled => return self.generic(arguments, span),
            "huge_val" | "inf" if name != spelled => return Ok(known(Const::f64(f64::INFINITY))),
            "huge_valf" | "inff" if name != spelled => return Ok(known(Const::f32(f32::INFINITY))),
            "nan" | "nanf" if !is_empty_string(arguments) => return Err(self.unsupported(span, "a NaN with a payload")),
            "nan" => return Ok(known(Const::f64(f64::NAN))),
            "nanf" => return Ok(known(Const::f32(f32::NAN))),
            "isinf_sign" if name != spelled => 1,
            "isnan" | "isinf" | "isfinite" | "signbit" | "free" => 1,
            "expect" if name != spelled => 2,
            "memset" | "memcpy" | "memmove" => 3,
            "malloc" | "calloc" => {
                let error = self.unsupported(span, format!("this call of `{name}`"));
                return Err(error.help("it can start a pointer that is declared in the entry's outermost block"));
            }
            "__assert_fail" => return Err(self.unsupported(span, "`assert`").help("`-D NDEBUG` leaves it out")),
            _ => match operator(name) {
                Some((prim, ..)) => prim.arity(),
                None => {
                    let error =
                        self.unsupported(span, format!("a call of `{spelled}`, which this file does not define,"));
                    return Err(error.suggest(name, self.file.functions.iter().map(|(name, _)| name)));
                }
            },
        };
        self.check_library_declarations(spelled, span)?;
        if arguments.len() != arity {
            return Err(self
                .error(span, format!("`{name}` has {arity} parameters, but is given {} arguments", arguments.len())));
        }
        let mut values: Vec<Value> = arguments.iter().map(|argument| self.value(argument)).collect::<Result<_>>()?;
        if let Some(operator) = operator(name) {
            return self.compute(operator, values, span);
        }
        match name {
            "expect" => self.convert(values.swap_remove(0), &CType::Number(Scalar::I64), span),
            "free" => self.release(values.swap_remove(0), span),
            _ if arity == 3 => self.memory(name, values, span),
            _ => self.classify(name, values.swap_remove(0), span),
        }
    }

    fn compute(&self, (prim, ty, result): (Prim, Scalar, Scalar), values: Vec<Value>, span: Span) -> Result<Value> {
        let args = values.into_iter().map(|value| self.number(value, span).map(|(x, from)| cast(x, from, ty)));
        let value: Expr = Expr::prim_at(prim, args.collect::<Result<_>>()?, Site::default());
        Ok(Value::Number(cast(value, ty, result), result))
    }

    /// A macro of `tgmath.h`, which lists the functions for `float`, `double` and other types before the arguments.
    fn generic(&mut self, arguments: &'a [Node<Expression>], span: Span) -> Result<Value> {
        let name = |k: usize| match &arguments.get(k)?.node {
            Expression::Identifier(name) => Some(name.node.name.as_str()),
            _ => None,
        };
        let pair = name(0).and_then(operator).zip(name(1).and_then(operator));
        let Some((single, double)) =
            pair.filter(|(single, double)| single.0 == double.0 && single.0.arity() + 2 <= arguments.len())
        else {
            return Err(self.unsupported(span, format!("a call of `{}`", name(1).unwrap_or("__builtin_tgmath"))));
        };
        let given: &'a [Node<Expression>] = &arguments[arguments.len() - single.0.arity()..];
        let values: Vec<Value> = given.iter().map(|argument| self.value(argument)).collect::<Result<_>>()?;
        let is_single: bool = values.iter().all(|value| matches!(value, Value::Number(_, Scalar::F32)));
        self.compute(if is_single { single } else { double }, values, span)
    }

    /// What `malloc` gave is released when the entry returns.
    fn release(&self, pointer: Value, span: Span) -> Result<Value> {
        let is_local = |number: Const| {
            usize::try_from(number.as_int())
                .is_ok_and(|array| !self.plain.inputs.contains(&crate::ir::plain::Input::Array(array)))
        };
        match pointer {
            Value::Pointer(pointer) if pointer.array.constant().is_some_and(is_local) => Ok(Value::Void),
            _ => Err(self.unsupported(span, "`free` of a parameter, or of a pointer that changes,")),
        }
    }

    fn classify(&mut self, name: &str, value: Value, span: Span) -> Result<Value> {
        let (x, from) = self.number(value, span)?;
        let x: Expr = self.keep("a value", cast(x, from, Scalar::F64), Scalar::F64);
        let real = |value: f64| Expr::Const(Const::f64(value));
        let is = |value: f64| Expr::prim(Prim::Eq, [x.clone(), real(value)]).to(Scalar::I32);
        let test: Expr = match name {
            "isnan" => Expr::prim(Prim::Ne, [x.clone(), x]),
            "isfinite" => Expr::prim(Prim::Lt, [Expr::prim(Prim::Abs, [x]), real(f64::INFINITY)]),
            "isinf" => Expr::prim(Prim::Eq, [Expr::prim(Prim::Abs, [x]), real(f64::INFINITY)]),
            "signbit" => Expr::prim(Prim::Lt, [Expr::prim(Prim::Copysign, [real(1.0), x]), real(0.0)]),
            _ => {
                return Ok(Value::Number(
                    Expr::prim(Prim::Sub, [is(f64::INFINITY), is(f64::NEG_INFINITY)]),
                    Scalar::I32,
                ));
            }
        };
        Ok(Value::Number(test, Scalar::Bool))
    }

    /// A loop of `count` iterations, whose body `work` makes from the counter.
    fn counted(&mut self, count: Expr, span: Span, work: impl FnOnce(&mut Self, Expr) -> Result<()>) -> Result<()> {
        let counter: usize = self.plain.variable("a counter", Scalar::I64);
        let (mut body, ()) = self.apart(|this| work(this, Expr::Variable(counter)))?;
        body.push(Stmt::Assign(counter, Expr::prim(Prim::Add, [Expr::Variable(counter), index(1)])));
        let test: Expr = Expr::prim(Prim::Lt, [Expr::Variable(counter), count]);
        self.out.extend([Stmt::Assign(counter, index(0)), Stmt::repeat(test, body, self.text.locate(span))]);
        Ok(())
    }

    /// Stores `value` in every number of what `pointer` points to.
    pub(super) fn fill(&mut self, pointer: Pointer, value: Expr, span: Span) -> Result<()> {
        match pointer.target.clone() {
            CType::Array(_, Some(extent)) => self.counted(extent, span, |this, at| {
                this.moved(pointer.first(), Prim::Add, at, span).and_then(|cell| this.fill(cell, value, span))
            }),
            ty => self.store(Object::At(pointer), Value::Number(value, ty.elem().unwrap_or(Scalar::I64)), span),
        }
    }

    /// `memset`, `memcpy` and `memmove`, on whole elements.
    fn memory(&mut self, name: &str, values: Vec<Value>, span: Span) -> Result<Value> {
        let mut values = values.into_iter();
        let [target, source, bytes] = [(); 3].map(|()| values.next().unwrap_or(Value::Void));
        let Value::Pointer(Pointer { elem: Some(elem), .. }) = target else {
            return Err(self.error(span, format!("`{name}` needs an array to write to")));
        };
        let bytes: Expr = self.position(bytes, span)?;
        if !is_multiple(&bytes, elem.bytes() as i128) {
            let error = self.unsupported(span, format!("`{name}` of a size that may end inside an element"));
            return Err(error.help("write the size as a count times `sizeof`"));
        }
        let count: Expr = quotient(bytes, index(elem.bytes() as i128));
        let (count, cell) = (self.keep("a count", count, Scalar::I64), Rc::new(CType::Number(elem)));
        let mut elements = |value: Value| {
            self.convert(value, &CType::Pointer(cell.clone()), span).map(|pointer| self.kept("a pointer", pointer))
        };
        let target: Value = elements(target)?;
        let source: Value = if name == "memset" { self.byte_pattern(source, elem, span)? } else { elements(source)? };
        let copy = |this: &mut Self, from: &Value, to: &Value| {
            this.counted(count.clone(), span, |this, at| {
                let element = |this: &Self, value: &Value| match value {
                    Value::Pointer(pointer) => this.moved(pointer.clone(), Prim::Add, at.clone(), span).map(Object::At),
                    _ => Ok(Object::Value(value.clone())),
                };
                let value: Value = this.load(element(this, from)?, span)?;
                this.store(element(this, to)?, value, span)
            })
        };
        match name {
            "memmove" => self.scoped(|this| {
                let between: Value =
                    Value::Pointer(this.local(name, CType::Array(cell, Some(count.clone())), span)?.first());
                copy(this, &source, &between).and_then(|()| copy(this, &between, &target))
            })?,
            _ => copy(self, &source, &target)?,
        }
        self.convert(target, &CType::Pointer(Rc::new(CType::Void)), span)
    }

    /// The element whose every byte is `byte`.
    fn byte_pattern(&mut self, byte: Value, elem: Scalar, span: Span) -> Result<Value> {
        let (byte, from) = self.number(byte, span)?;
        let bits: Expr = Expr::prim(
            Prim::Mul,
            [cast(byte, from, Scalar::U8).to(Scalar::U64), Expr::int(Scalar::U64, 0x0101_0101_0101_0101)],
        );
        match bits.constant() {
            Some(bits) => Ok(known(Const::from_bits(elem, bits.bits))),
            None if elem.is_float() => {
                Err(self.unsupported(span, "`memset` of floating-point numbers to a byte that varies"))
            }
            None => Ok(Value::Number(self.keep("a value", cast(bits, Scalar::U64, elem), elem), elem)),
        }
    }
}
