//! Values and the objects that hold them: reading, writing, converting, and pointer arithmetic.

use std::rc::Rc;

use lang_c::span::Span;

use super::super::pointers::{NULL, NUMBER};
use super::Elaborator;
use super::types::CType;
use crate::ir::plain::{Expr, Place, Stmt};
use crate::ir::{Prim, Scalar};
use crate::source::Result;

#[derive(Clone, Debug)]
pub(super) enum Value {
    Void,
    /// A comparison gives a `bool`, which is promoted as C's `int` 0 or 1 would be.
    Number(Expr, Scalar),
    Pointer(Pointer),
}

#[derive(Clone, Debug)]
pub(super) struct Pointer {
    /// The number of the array that it points into.
    pub array: Expr,
    /// That array's elements. A null pointer has none.
    pub elem: Option<Scalar>,
    /// A position for each axis that `target` lacks, or if it is flat, one row-major position.
    pub at: Vec<Expr>,
    /// It always is unless `array` is a constant.
    pub is_flat: bool,
    /// Whether it is more than a chain of subscripts, so that C does not keep it to its row.
    pub is_loose: bool,
    pub target: CType,
}

/// What an expression designates.
#[derive(Clone, Debug)]
pub(super) enum Object {
    Variable(usize, Scalar),
    /// A pointer that changes: the variables for its array and its flat position, and its target.
    Cursor([usize; 2], CType),
    /// What a pointer points to.
    At(Pointer),
    /// The result of a test. Its type is `int`, and its value a `bool`.
    Truth(Expr),
    /// What cannot be assigned to, or never is.
    Value(Value),
}

pub(super) fn index(value: i128) -> Expr {
    Expr::int(Scalar::I64, value)
}

pub(super) fn cast(expr: Expr, from: Scalar, to: Scalar) -> Expr {
    match expr {
        _ if from == to => expr,
        Expr::Convert(_, truth) if to == Scalar::Bool && is_truth(&truth) => *truth,
        _ if to == Scalar::Bool => Expr::prim(Prim::Ne, [expr, Expr::int(from, 0)]),
        _ => expr.to(to),
    }
}

fn is_truth(expr: &Expr) -> bool {
    matches!(expr, Expr::Prim(prim, ..) if prim.compares())
}

pub(super) fn promoted(ty: Scalar) -> Scalar {
    if ty.bytes() < 4 { Scalar::I32 } else { ty }
}

/// The usual arithmetic conversions.
pub(super) fn common(a: Scalar, b: Scalar) -> Scalar {
    let rank = |ty: &Scalar| (ty.is_float(), ty.bytes(), !ty.is_signed());
    std::cmp::max_by_key(promoted(a), promoted(b), rank)
}

impl Pointer {
    /// The pointer to the whole of an array of this type.
    pub fn to_array(array: usize, ty: CType) -> Pointer {
        let number: Expr = Expr::int(NUMBER, array as i128);
        Pointer { array: number, elem: ty.elem(), at: Vec::new(), is_flat: false, is_loose: false, target: ty }
    }

    fn flat(array: Expr, at: Expr, target: CType) -> Pointer {
        Pointer { array, elem: target.elem(), at: vec![at], is_flat: true, is_loose: true, target }
    }

    /// The pointer to the first cell of the array that this one points to.
    pub fn first(mut self) -> Pointer {
        if let CType::Array(cell, _) = self.target {
            self.at.extend((!self.is_flat).then(|| index(0)));
            self.target = Rc::unwrap_or_clone(cell);
        }
        self
    }
}

impl Object {
    /// The result of an operator or a library function, none of which gives a `_Bool`.
    pub fn computed(value: Value) -> Object {
        match value {
            Value::Number(test, Scalar::Bool) => Object::Truth(test),
            other => Object::Value(other),
        }
    }

    pub fn ty(&self) -> CType {
        match self {
            Object::Variable(_, ty) | Object::Value(Value::Number(_, ty)) => CType::Number(*ty),
            Object::Cursor(_, target) | Object::Value(Value::Pointer(Pointer { target, .. })) => {
                CType::Pointer(Rc::new(target.clone()))
            }
            Object::Truth(_) => CType::Number(Scalar::I32),
            Object::At(pointer) => pointer.target.clone(),
            Object::Value(Value::Void) => CType::Void,
        }
    }
}

impl Elaborator<'_> {
    /// A new variable that can be assigned to.
    pub(super) fn variable(&mut self, name: &str, ty: &CType, span: Span) -> Result<Object> {
        match ty {
            CType::Number(ty) => Ok(Object::Variable(self.plain.variable(name, *ty), *ty)),
            CType::Pointer(target) if target.count().is_some() => {
                Ok(Object::Cursor([NUMBER, Scalar::I64].map(|ty| self.plain.variable(name, ty)), (**target).clone()))
            }
            _ => Err(self.unsupported(span, ty.obstacle().unwrap_or("a `void *` that changes"))),
        }
    }

    fn place(&mut self, pointer: Pointer, span: Span) -> Result<(Place, Scalar)> {
        let CType::Number(elem) = pointer.target else {
            return Err(self.error(span, "this does not designate a number"));
        };
        let Pointer { array, mut at, is_loose, .. } = pointer;
        let (array, via): (usize, Option<usize>) = match array {
            Expr::Const(number) if number.as_int() == NULL => return Err(self.error(span, "this pointer is null")),
            Expr::Const(number) => (number.as_int() as usize, None),
            Expr::Variable(variable) => (0, Some(variable)),
            chosen => {
                let variable: usize = self.plain.variable("a pointer", NUMBER);
                self.out.push(Stmt::Assign(variable, chosen));
                (0, Some(variable))
            }
        };
        if via.is_none() {
            at.splice(..0, vec![index(0); self.plain.arrays[array].extents.len() - at.len()]);
        }
        Ok((Place { array, via, at, is_loose, site: self.site(span) }, elem))
    }

    pub(super) fn load(&mut self, object: Object, span: Span) -> Result<Value> {
        if let Object::Variable(variable, _) | Object::Cursor([_, variable], _) = object {
            self.check_shared(variable, span)?;
        }
        Ok(match object {
            Object::Truth(test) => Value::Number(test, Scalar::Bool),
            Object::Variable(variable, ty) => Value::Number(Expr::Variable(variable), ty),
            Object::Cursor([array, at], target) => {
                Value::Pointer(Pointer::flat(Expr::Variable(array), Expr::Variable(at), target))
            }
            Object::At(pointer) if matches!(pointer.target, CType::Array(..)) => Value::Pointer(pointer.first()),
            Object::At(pointer) => {
                let (place, elem) = self.place(pointer, span)?;
                Value::Number(Expr::Load(Box::new(place)), elem)
            }
            Object::Value(value) => value,
        })
    }

    /// Assigns a value, converting it as C does.
    pub(super) fn store(&mut self, object: Object, value: Value, span: Span) -> Result<()> {
        if let Object::Variable(variable, _) | Object::Cursor([_, variable], _) = &object {
            self.privatized.remove(variable);
        }
        match (self.convert(value, &object.ty(), span), object) {
            (_, Object::Value(_) | Object::At(Pointer { target: CType::Array(..), .. })) => {
                return Err(self.error(span, "this cannot be assigned to"));
            }
            (Ok(Value::Number(value, _)), Object::Variable(variable, _)) => {
                self.out.push(Stmt::Assign(variable, value))
            }
            (Ok(Value::Number(value, _)), Object::At(pointer)) => {
                let (place, _) = self.place(pointer, span)?;
                self.out.push(Stmt::Store(place, value));
            }
            (Ok(Value::Pointer(pointer)), Object::Cursor([array, at], _)) => {
                let (number, position) = (pointer.array.clone(), self.flat_position(&pointer));
                // Either may be computed from the old value of both.
                let number: Expr =
                    if matches!(number, Expr::If(_)) { self.keep("a pointer", number, NUMBER) } else { number };
                self.out.push(Stmt::Assign(at, position));
                self.out.extend((number != Expr::Variable(array)).then_some(Stmt::Assign(array, number)));
            }
            (value, _) => return value.and(Err(self.error(span, "this cannot be assigned to"))),
        }
        Ok(())
    }

    /// The same value in a form that later statements do not change.
    pub(super) fn kept(&mut self, name: &str, value: Value) -> Value {
        match value {
            Value::Void => Value::Void,
            Value::Number(expr, ty) => Value::Number(self.keep(name, expr, ty), ty),
            Value::Pointer(pointer) => Value::Pointer(Pointer {
                array: self.keep(name, pointer.array, NUMBER),
                at: pointer.at.into_iter().map(|position| self.keep(name, position, Scalar::I64)).collect(),
                is_loose: pointer.is_loose || matches!(pointer.target, CType::Number(_) | CType::Void),
                ..pointer
            }),
        }
    }

    pub(super) fn number(&self, value: Value, span: Span) -> Result<(Expr, Scalar)> {
        match value {
            Value::Number(expr, ty) => Ok((expr, ty)),
            Value::Pointer(_) => Err(self.unsupported(span, "a pointer used as a number")),
            Value::Void => Err(self.error(span, "this has no value")),
        }
    }

    /// An integer as an `i64`.
    pub(super) fn position(&self, value: Value, span: Span) -> Result<Expr> {
        match self.number(value, span)? {
            (_, ty) if ty.is_float() => Err(self.error(span, "this must be an integer")),
            (expr, ty) => Ok(cast(expr, ty, Scalar::I64)),
        }
    }

    pub(super) fn truth(&self, value: Value, span: Span) -> Result<Expr> {
        match value {
            Value::Pointer(pointer) => Ok(Expr::prim(Prim::Ne, [Expr::Address(Box::new(pointer.array)), index(0)])),
            _ => self.number(value, span).map(|(expr, ty)| cast(expr, ty, Scalar::Bool)),
        }
    }

    pub(super) fn convert(&mut self, value: Value, to: &CType, span: Span) -> Result<Value> {
        if let Some(obstacle) = to.obstacle().filter(|_| *to != CType::Void) {
            return Err(self.unsupported(span, obstacle));
        }
        match (value, to) {
            (_, CType::Void) => Ok(Value::Void),
            (value, CType::Number(Scalar::Bool)) => Ok(Value::Number(self.truth(value, span)?, Scalar::Bool)),
            (value, &CType::Number(to)) => self.number(value, span).map(|(x, ty)| Value::Number(cast(x, ty, to), to)),
            (Value::Pointer(pointer), CType::Pointer(target)) if pointer.target == **target => {
                Ok(Value::Pointer(pointer))
            }
            (Value::Pointer(pointer), CType::Pointer(target)) => {
                if pointer.elem.zip(target.elem()).is_some_and(|(from, to)| from != to) {
                    return Err(self.unsupported(span, "a pointer to elements of another type than its array's"));
                }
                let flat: Pointer =
                    Pointer::flat(pointer.array.clone(), self.flat_position(&pointer), (**target).clone());
                Ok(Value::Pointer(Pointer { elem: pointer.elem, ..flat }))
            }
            (Value::Number(Expr::Const(zero), ty), CType::Pointer(target)) if ty.is_int() && !zero.is_true() => {
                Ok(Value::Pointer(Pointer {
                    elem: None,
                    ..Pointer::flat(Expr::int(NUMBER, NULL), index(0), (**target).clone())
                }))
            }
            (Value::Number(..), CType::Pointer(_)) => Err(self.unsupported(span, "a number used as a pointer")),
            _ => Err(self.error(span, "this does not have the type that is needed here")),
        }
    }

    /// How many elements from the start of its array a pointer is.
    pub(super) fn flat_position(&self, pointer: &Pointer) -> Expr {
        let Some(array) = pointer.array.constant().filter(|_| !pointer.is_flat) else { return pointer.at[0].clone() };
        let extents: &[Option<Expr>] = &self.plain.arrays[array.as_int() as usize].extents;
        let position = |axis: usize| pointer.at.get(axis).cloned().unwrap_or(index(0));
        extents.iter().enumerate().skip(1).fold(position(0), |flat, (axis, extent)| match (flat, extent) {
            (flat, Some(extent)) if flat != index(0) => {
                Expr::prim(Prim::Add, [Expr::prim(Prim::Mul, [flat, extent.clone()]), position(axis)])
            }
            _ => position(axis),
        })
    }

    fn stride(&self, pointer: &Pointer, span: Span) -> Result<Expr> {
        pointer
            .target
            .count()
            .ok_or_else(|| self.unsupported(span, "arithmetic on a pointer to something of no known size"))
    }

    /// `pointer + count` or `pointer - count`.
    pub(super) fn moved(&self, mut pointer: Pointer, prim: Prim, count: Expr, span: Span) -> Result<Pointer> {
        if pointer.at.is_empty() {
            pointer = Pointer::flat(pointer.array, index(0), pointer.target);
        }
        let distance: Expr =
            if pointer.is_flat { Expr::prim(Prim::Mul, [count, self.stride(&pointer, span)?]) } else { count };
        let last: Option<Expr> = pointer.at.pop().map(|last| Expr::prim(prim, [last, distance]));
        pointer.at.extend(last);
        Ok(pointer)
    }

    /// The difference of two pointers, or a comparison of them.
    pub(super) fn relate(&self, prim: Prim, a: &Pointer, b: &Pointer, span: Span) -> Result<Value> {
        let address = |pointer: &Pointer| Expr::Address(Box::new(pointer.array.clone()));
        let gap: Expr = Expr::prim(Prim::Sub, [address(a), address(b)]);
        let bytes = |pointer: &Pointer| index(pointer.elem.map_or(1, Scalar::bytes) as i128);
        let (from, to) = (self.flat_position(a), self.flat_position(b));
        if a.elem != b.elem && prim != Prim::Sub {
            let [from, to] = [(from, a), (to, b)].map(|(at, pointer)| Expr::prim(Prim::Mul, [at, bytes(pointer)]));
            return Ok(Value::Number(Expr::prim(prim, [Expr::prim(Prim::Add, [from, gap]), to]), Scalar::Bool));
        }
        let from: Expr = Expr::prim(Prim::Add, [from, Expr::prim(Prim::Div, [gap, bytes(a)])]);
        let related: Expr = Expr::prim(prim, [from, to]);
        Ok(match prim {
            Prim::Sub if matches!(a.target, CType::Number(_)) => Value::Number(related, Scalar::I64),
            Prim::Sub => Value::Number(Expr::prim(Prim::Div, [related, self.stride(a, span)?]), Scalar::I64),
            _ => Value::Number(related, Scalar::Bool),
        })
    }
}
