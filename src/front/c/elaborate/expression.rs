//! Expressions. Their side effects go to the output as statements; what is left is pure.

use lang_c::ast::{
    BinaryOperator, BinaryOperatorExpression, BlockItem, CastExpression, ConditionalExpression, Constant, Expression,
    Statement, UnaryOperator, UnaryOperatorExpression,
};
use lang_c::span::{Node, Span};

use super::types::CType;
use super::value::{Object, Pointer, Value, cast, common, promoted};
use super::{Elaborator, Meaning, literal};
use crate::ir::plain::{Expr, Stmt};
use crate::ir::{Const, Prim, Scalar, Site};
use crate::source::Result;

/// An operand this deep goes into a variable, so that no expression is much deeper.
const SPILL_DEPTH: usize = 64;

/// The `float` that does as well as a `double` constant in a comparison with a `float`, which so stays narrow and keeps
/// twice the lanes: `x < 0.1` is `x < c` for the least `c` that is at least 0.1.
fn as_float(prim: Prim, constant: &Expr, other: Scalar, is_left: bool) -> Option<(Expr, Scalar)> {
    let wide: f64 = constant.constant().filter(|it| it.ty == Scalar::F64 && other == Scalar::F32)?.as_f64();
    let near: f32 = wide as f32;
    let narrow: f32 = match prim {
        _ if prim.compares() && f64::from(near) == wide => near,
        Prim::Lt | Prim::Ge | Prim::Le | Prim::Gt => match matches!(prim, Prim::Lt | Prim::Ge) != is_left {
            true if f64::from(near) < wide => near.next_up(),
            false if f64::from(near) > wide => near.next_down(),
            _ => near,
        },
        _ => return None,
    };
    // The caller may have subnormals read as zero.
    (narrow.is_normal() || wide == 0.0).then(|| (Expr::Const(Const::float(Scalar::F32, narrow.into())), Scalar::F32))
}

/// The operation of `+=` and its kin.
pub(super) fn compound(operator: &BinaryOperator) -> Option<Prim> {
    Some(match operator {
        BinaryOperator::AssignPlus => Prim::Add,
        BinaryOperator::AssignMinus => Prim::Sub,
        BinaryOperator::AssignMultiply => Prim::Mul,
        BinaryOperator::AssignDivide => Prim::Div,
        BinaryOperator::AssignModulo => Prim::Rem,
        BinaryOperator::AssignShiftLeft => Prim::Shl,
        BinaryOperator::AssignShiftRight => Prim::Shr,
        BinaryOperator::AssignBitwiseAnd => Prim::And,
        BinaryOperator::AssignBitwiseOr => Prim::Or,
        BinaryOperator::AssignBitwiseXor => Prim::Xor,
        _ => return None,
    })
}

fn operation(operator: &BinaryOperator) -> Option<Prim> {
    Some(match operator {
        BinaryOperator::Plus | BinaryOperator::Index => Prim::Add,
        BinaryOperator::Minus => Prim::Sub,
        BinaryOperator::Multiply => Prim::Mul,
        BinaryOperator::Divide => Prim::Div,
        BinaryOperator::Modulo => Prim::Rem,
        BinaryOperator::ShiftLeft => Prim::Shl,
        BinaryOperator::ShiftRight => Prim::Shr,
        BinaryOperator::BitwiseAnd => Prim::And,
        BinaryOperator::BitwiseOr => Prim::Or,
        BinaryOperator::BitwiseXor => Prim::Xor,
        BinaryOperator::Less => Prim::Lt,
        BinaryOperator::LessOrEqual => Prim::Le,
        BinaryOperator::Greater => Prim::Gt,
        BinaryOperator::GreaterOrEqual => Prim::Ge,
        BinaryOperator::Equals => Prim::Eq,
        BinaryOperator::NotEquals => Prim::Ne,
        _ => return None,
    })
}

pub(super) fn known(value: Const) -> Value {
    Value::Number(Expr::Const(value), value.ty)
}

impl<'a> Elaborator<'a> {
    pub(super) fn value(&mut self, expression: &'a Node<Expression>) -> Result<Value> {
        self.operand_depth += 1;
        let value: Value = self.object(expression).and_then(|object| self.load(object, expression.span))?;
        self.operand_depth -= 1;
        Ok(if self.operand_depth % SPILL_DEPTH == SPILL_DEPTH - 1 { self.kept("an operand", value) } else { value })
    }

    pub(super) fn test(&mut self, expression: &'a Node<Expression>) -> Result<Expr> {
        self.value(expression).and_then(|value| self.truth(value, expression.span))
    }

    pub(super) fn integer(&mut self, expression: &'a Node<Expression>) -> Result<i128> {
        self.typed_integer(expression).map(|(value, _)| value)
    }

    pub(super) fn typed_integer(&mut self, expression: &'a Node<Expression>) -> Result<(i128, Scalar)> {
        match self.value(expression)? {
            Value::Number(Expr::Const(value), ty) if !ty.is_float() => Ok((value.as_int(), promoted(ty))),
            _ => Err(self.error(expression.span, "this must be an integer constant")),
        }
    }

    pub(super) fn object(&mut self, expression: &'a Node<Expression>) -> Result<Object> {
        let span: Span = expression.span;
        self.grow(span)?;
        let value: Value = match &expression.node {
            Expression::Identifier(name) => return self.named(&name.node.name, span),
            Expression::UnaryOperator(unary) => return self.unary(&unary.node, span),
            Expression::BinaryOperator(binary) => return self.binary(&binary.node, span),
            Expression::Constant(constant) => {
                known(literal::constant(&constant.node).map_err(|what| self.unsupported(span, what))?)
            }
            Expression::Call(call) => return self.call(&call.node, span),
            Expression::Cast(cast) => self.cast(&cast.node, span)?,
            Expression::Conditional(choice) => self.conditional(&choice.node, span)?,
            Expression::Comma(parts) => {
                return parts.iter().try_fold(Object::Value(Value::Void), |_, part| self.operand(part));
            }
            Expression::SizeOfTy(of) => self.type_name(&of.node.0).and_then(|of| self.size_of(&of.ty, span))?,
            Expression::SizeOfVal(of) => self.type_of(&of.node.0, false).and_then(|ty| self.size_of(&ty, span))?,
            Expression::Statement(block) => self.scoped(|this| this.block_value(block))?,
            Expression::StringLiteral(_) => return Err(self.unsupported(span, "a string")),
            Expression::Member(_) | Expression::OffsetOf(_) => return Err(self.unsupported(span, "a `struct` member")),
            Expression::CompoundLiteral(_) => return Err(self.unsupported(span, "a compound literal")),
            Expression::GenericSelection(_) => return Err(self.unsupported(span, "`_Generic`")),
            Expression::AlignOf(_) => return Err(self.unsupported(span, "`_Alignof`")),
            Expression::VaArg(_) => return Err(self.unsupported(span, "`va_arg`")),
        };
        Ok(Object::Value(value))
    }

    /// The value of an expression, with its type.
    fn operand(&mut self, expression: &'a Node<Expression>) -> Result<Object> {
        match self.object(expression)? {
            test @ Object::Truth(_) => Ok(test),
            other => self.load(other, expression.span).map(Object::Value),
        }
    }

    fn named(&mut self, name: &'a str, span: Span) -> Result<Object> {
        match self.lookup(name, span)? {
            Some(Meaning::Object(object)) => Ok(object),
            Some(Meaning::Type(_)) => Err(self.error(span, format!("`{name}` is a type"))),
            Some(Meaning::Outer) | None if self.file.function(name).is_some() => {
                Err(self.unsupported(span, format!("a pointer to the function `{name}`")))
            }
            _ if self.local_meaning(name).is_some() => Err(self.changeable(name, span)),
            _ => {
                let mut known: Vec<&str> =
                    self.frame().scopes.iter().flat_map(|scope| scope.names.keys().copied()).collect();
                known.sort_unstable();
                Err(self.error(span, format!("`{name}` is not declared")).suggest(name, known))
            }
        }
    }

    /// GNU C's `({ ...; value; })`.
    fn block_value(&mut self, block: &'a Node<Statement>) -> Result<Value> {
        let Statement::Compound(items) = &block.node else { return self.statement(block).map(|()| Value::Void) };
        let Some((last, others)) = items.split_last() else { return Ok(Value::Void) };
        others.iter().try_for_each(|item| self.item(item))?;
        let BlockItem::Statement(Node { node: Statement::Expression(Some(value)), .. }) = &last.node else {
            return self.item(last).map(|()| Value::Void);
        };
        // A pointer goes through a variable, so that it is known not to outlive an array of the block.
        let operand: Object = self.operand(value)?;
        let (ty, value): (CType, Value) = (operand.ty(), self.load(operand, block.span)?);
        if ty == CType::Void {
            return Ok(value);
        }
        let result: Object = self.variable("a value", &ty, block.span)?;
        self.store(result.clone(), value, block.span)?;
        self.load(result, block.span)
    }

    fn cast(&mut self, cast: &'a CastExpression, span: Span) -> Result<Value> {
        let ty: CType = self.type_name(&cast.type_name)?.ty;
        // `float.h` spells the limits of `double` as `long double` constants that are cast at once.
        if let (Expression::Constant(constant), CType::Number(Scalar::F64)) = (&cast.expression.node, &ty)
            && let Constant::Float(number) = &constant.node
            && number.suffix.format == lang_c::ast::FloatFormat::LongDouble
        {
            return literal::long_double(number).map(known).map_err(|what| self.unsupported(span, what));
        }
        self.value(&cast.expression).and_then(|value| self.convert(value, &ty, span))
    }

    fn unary(&mut self, unary: &'a UnaryOperatorExpression, span: Span) -> Result<Object> {
        let operand: &'a Node<Expression> = &unary.operand;
        let value: Value = match unary.operator.node {
            UnaryOperator::Indirection => return self.value(operand).and_then(|value| self.pointed(value, span)),
            UnaryOperator::Address => match self.object(operand)? {
                Object::At(pointer) => Value::Pointer(Pointer { is_loose: true, ..pointer }),
                other if matches!(other.ty(), CType::Pointer(_)) => {
                    return Err(self.unsupported(span, "a pointer to a pointer"));
                }
                _ => return Err(self.unsupported(span, "the address of a global or of a value")),
            },
            UnaryOperator::Negate => return Ok(Object::Truth(Expr::prim(Prim::Not, [self.test(operand)?]))),
            UnaryOperator::Minus if literal::wide(&operand.node) == Some(1 << 63) => {
                known(Const::int(Scalar::I64, i64::MIN.into()))
            }
            UnaryOperator::Plus | UnaryOperator::Minus | UnaryOperator::Complement => {
                self.check_width(operand)?;
                let (x, from) = self.value(operand).and_then(|value| self.number(value, span))?;
                let (x, ty) = (cast(x, from, promoted(from)), promoted(from));
                match unary.operator.node {
                    UnaryOperator::Plus => Value::Number(x, ty),
                    UnaryOperator::Minus => Value::Number(Expr::prim(Prim::Neg, [x]), ty),
                    _ if ty.is_float() => return Err(self.error(span, "`~` takes an integer")),
                    _ => Value::Number(Expr::prim(Prim::Not, [x]), ty),
                }
            }
            ref step => {
                let rises: bool = matches!(step, UnaryOperator::PreIncrement | UnaryOperator::PostIncrement);
                let object: Object = self.object(operand)?;
                let old: Value = self.load(object.clone(), span)?;
                let is_after: bool = matches!(step, UnaryOperator::PostIncrement | UnaryOperator::PostDecrement);
                let before: Option<Value> = is_after.then(|| self.kept("a value", old.clone()));
                let one: Value = known(Const::int(Scalar::I32, 1));
                let new: Value = self.operate(if rises { Prim::Add } else { Prim::Sub }, old, one, span)?;
                let after: Value = self.assign(object, new, span)?;
                before.unwrap_or(after)
            }
        };
        Ok(Object::Value(value))
    }

    /// gcc computes in 128 bits with a decimal constant that is too large for `long` and has no `u`.
    fn check_width(&self, operand: &Node<Expression>) -> Result<()> {
        match literal::wide(&operand.node) {
            Some(_) => {
                let error = self.unsupported(operand.span, "arithmetic on this constant, whose type has 128 bits,");
                Err(error.help("end it with `u`"))
            }
            None => Ok(()),
        }
    }

    fn pointed(&self, value: Value, span: Span) -> Result<Object> {
        match value {
            Value::Pointer(pointer) => Ok(Object::At(pointer)),
            _ => Err(self.error(span, "this is neither an array nor a pointer")),
        }
    }

    /// Stores a value, and gives that of the assignment.
    fn assign(&mut self, object: Object, mut value: Value, span: Span) -> Result<Value> {
        if let Object::At(Pointer { target: ty @ CType::Number(_), .. }) = &object {
            value = self.convert(value, ty, span)?;
            value = self.kept("a value", value);
            return self.store(object, value.clone(), span).map(|()| value);
        }
        self.store(object.clone(), value, span)?;
        let value: Value = self.load(object, span)?;
        Ok(self.kept("a value", value))
    }

    fn binary(&mut self, binary: &'a BinaryOperatorExpression, span: Span) -> Result<Object> {
        let operator: &BinaryOperator = &binary.operator.node;
        if let Some(prim) = operation(operator) {
            let (a, b) = (self.value(&binary.lhs)?, self.value(&binary.rhs)?);
            [&binary.lhs, &binary.rhs].into_iter().try_for_each(|operand| self.check_width(operand))?;
            let value: Value = self.operate(prim, a, b, span)?;
            return if *operator == BinaryOperator::Index {
                self.pointed(value, span)
            } else {
                Ok(Object::computed(value))
            };
        }
        if matches!(operator, BinaryOperator::LogicalAnd | BinaryOperator::LogicalOr) {
            let first: Expr = self.test(&binary.lhs)?;
            let (effects, second) = self.apart(|this| this.test(&binary.rhs))?;
            let decided: Value = known(Const::bool(*operator == BinaryOperator::LogicalOr));
            let mut arms: [(Vec<Stmt>, Value); 2] =
                [(effects, Value::Number(second, Scalar::Bool)), (Vec::new(), decided)];
            arms.rotate_left(usize::from(*operator == BinaryOperator::LogicalOr));
            return self.choose(first, arms, &CType::Number(Scalar::Bool), span).map(Object::computed);
        }
        let (object, mut value) = (self.object(&binary.lhs)?, self.value(&binary.rhs)?);
        if let Some(prim) = compound(operator) {
            // The low 64 bits of the other operators are the same in either width.
            if matches!(prim, Prim::Div | Prim::Rem) {
                self.check_width(&binary.rhs)?;
            }
            let old: Value = self.load(object.clone(), binary.lhs.span)?;
            value = self.operate(prim, old, value, span)?;
        }
        self.assign(object, value, binary.lhs.span).map(Object::Value)
    }

    pub(super) fn operate(&mut self, prim: Prim, a: Value, b: Value, span: Span) -> Result<Value> {
        let ((a, from_a), (b, from_b)) = match (prim, a, b) {
            (Prim::Add | Prim::Sub, Value::Pointer(pointer), count @ Value::Number(..))
            | (Prim::Add, count @ Value::Number(..), Value::Pointer(pointer)) => {
                return self.moved(pointer, prim, self.position(count, span)?, span).map(Value::Pointer);
            }
            (_, Value::Pointer(a), Value::Pointer(b)) if prim == Prim::Sub || prim.compares() => {
                return self.relate(prim, &a, &b, span);
            }
            (Prim::Eq | Prim::Ne, pointer @ Value::Pointer(_), null)
            | (Prim::Eq | Prim::Ne, null, pointer @ Value::Pointer(_)) => {
                let null: Value = self.convert(null, &Object::Value(pointer.clone()).ty(), span)?;
                return self.operate(prim, pointer, null, span);
            }
            (_, a, b) => (self.number(a, span)?, self.number(b, span)?),
        };
        let (b, from_b) = as_float(prim, &b, from_a, false).unwrap_or((b, from_b));
        let (a, from_a) = as_float(prim, &a, from_b, true).unwrap_or((a, from_a));
        let shifts: bool = matches!(prim, Prim::Shl | Prim::Shr);
        let ty: Scalar = if shifts { promoted(from_a) } else { common(from_a, from_b) };
        let Some(result) = prim.result(ty).filter(|_| !(shifts && from_b.is_float())) else {
            return Err(self.error(span, "this operator takes integers"));
        };
        let can_fail: bool =
            matches!(prim, Prim::Div | Prim::Rem) && ty.is_int() && !b.constant().is_some_and(Const::is_true);
        let site: Site = if can_fail { self.site(span) } else { Site::default() };
        Ok(Value::Number(Expr::prim_at(prim, vec![cast(a, from_a, ty), cast(b, from_b, ty)], site), result))
    }

    fn conditional(&mut self, choice: &'a ConditionalExpression, span: Span) -> Result<Value> {
        let test: Expr = self.test(&choice.condition)?;
        let then: (Vec<Stmt>, Value) = self.apart(|this| this.value(&choice.then_expression))?;
        let otherwise: (Vec<Stmt>, Value) = self.apart(|this| this.value(&choice.else_expression))?;
        let ty: CType = match (&then.1, &otherwise.1) {
            (Value::Void, _) | (_, Value::Void) => CType::Void,
            (Value::Number(_, a), Value::Number(_, b)) => CType::Number(common(*a, *b)),
            (pointer @ Value::Pointer(Pointer { elem: Some(_), .. }), _)
            | (_, pointer @ Value::Pointer(_))
            | (pointer, _) => Object::Value(pointer.clone()).ty(),
        };
        self.choose(test, [then, otherwise], &ty, span)
    }

    /// One of two values, each after its own statements.
    pub(super) fn choose(
        &mut self,
        test: Expr,
        arms: [(Vec<Stmt>, Value); 2],
        ty: &CType,
        span: Span,
    ) -> Result<Value> {
        let [(then, a), (otherwise, b)] = arms;
        if then.is_empty() && otherwise.is_empty() && matches!(ty, CType::Number(_)) {
            let [a, b] = [a, b].map(|value| self.convert(value, ty, span).and_then(|value| self.number(value, span)));
            let ((a, ty), (b, _)) = (a?, b?);
            return Ok(Value::Number(Expr::choose(test, a, b), ty));
        }
        let result: Option<Object> = (*ty != CType::Void).then(|| self.variable("a choice", ty, span)).transpose()?;
        let mut finish = |mut stmts: Vec<Stmt>, value: Value| {
            let (last, ()) =
                self.apart(|this| result.clone().map_or(Ok(()), |result| this.store(result, value, span)))?;
            stmts.extend(last);
            Ok(stmts)
        };
        let branch: Stmt = Stmt::branch(test, finish(then, a)?, finish(otherwise, b)?);
        self.out.push(branch);
        result.map_or(Ok(Value::Void), |result| self.load(result, span))
    }
}
