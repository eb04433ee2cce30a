//! Evaluates expressions, operands from left to right.

use std::rc::Rc;

use smallvec::smallvec;

use super::Lowering;
use super::select::Written;
use super::value::{Value, Values};
use crate::front::sac::syntax::ast::{Access, Callee, Expr, Kind};
use crate::front::sac::terms::Num;
use crate::ir::{Const, Id, Scalar};
use crate::source::Result;

impl<'a> Lowering<'a> {
    /// An expression that may give any number of values.
    pub(super) fn values(&mut self, expr: &'a Expr) -> Result<Values> {
        self.step(|lowering| {
            lowering.locate(expr.span);
            match &expr.kind {
                Kind::Tuple(items) => lowering.all_values(items),
                Kind::Call(callee, operands) => lowering.written_call(callee, operands, expr.span),
                Kind::Choice(operands) => {
                    let test: Id = lowering.condition(&operands[0])?;
                    lowering.locate(expr.span);
                    lowering.choose(test, |lowering, holds| lowering.values(&operands[if holds { 1 } else { 2 }]))
                }
                Kind::With(with) => lowering.silently(|lowering| lowering.with_loop(with)),
                _ => lowering.single(expr).map(|value| smallvec![value]),
            }
        })
    }

    pub(super) fn value(&mut self, expr: &'a Expr) -> Result<Value> {
        let values: Values = self.values(expr)?;
        self.locate(expr.span);
        self.only(values)
    }

    pub(super) fn only(&self, mut values: Values) -> Result<Value> {
        match values.len() {
            1 => Ok(values.remove(0)),
            count => Err(self.error(format!("expected one value, but this gives {count}"))),
        }
    }

    pub(super) fn all_values(&mut self, exprs: &'a [Expr]) -> Result<Values> {
        exprs.iter().map(|expr| self.value(expr)).collect()
    }

    pub(super) fn condition(&mut self, expr: &'a Expr) -> Result<Id> {
        match self.value(expr)? {
            Value::Scalar(Num { ty: Scalar::Bool, term, .. }) => Ok(term),
            other => Err(self.error(format!("a test must be a bool, not {}", self.describe(&other)))),
        }
    }

    /// The forms that always give one value.
    fn single(&mut self, expr: &'a Expr) -> Result<Value> {
        match &expr.kind {
            Kind::Const(value) => Ok(self.constant(*value)),
            Kind::One => Ok(self.constant(Const::int(Scalar::I32, 1))),
            Kind::Variable(slot) => self.variable(*slot),
            Kind::Text(_) => Err(self.error("a string as a value is not supported").unsupported()),
            Kind::Vector(items) if items.is_empty() => Ok(Value::List(Scalar::I32, Rc::new([]))),
            Kind::Vector(items) => {
                let items: Values = self.all_values(items)?;
                self.locate(expr.span);
                self.vector(&items)
            }
            Kind::Empty(pattern) => {
                let zero: Id = self.terms.number(0);
                self.blank(&[zero], pattern)
            }
            Kind::Chain(first, links) => {
                let first: Value = self.value(first)?;
                links.iter().try_fold(first, |left, (operator, right)| self.link(left, operator, right))
            }
            Kind::Access(whole, access) => {
                let whole: Value = self.value(whole)?;
                self.locate(expr.span);
                self.access(&whole, access)
            }
            Kind::Cast(pattern, operand) => {
                let operand: Value = self.value(operand)?;
                self.locate(expr.span);
                self.coerce(&operand, pattern.base)
            }
            Kind::Record(ty, fields) => self.construct(*ty, fields),
            _ => Err(self.error("a dot can only be an item of an index or a bound of a generator")),
        }
    }

    fn access(&mut self, whole: &Value, access: &'a Access) -> Result<Value> {
        match access {
            Access::Field(name) => self.field(whole, name).map(|(record, position)| record.fields[position].clone()),
            Access::Select(items) => {
                let written: Written = self.written_index(items)?;
                self.select(whole, written)
            }
        }
    }

    fn link(&mut self, left: Value, operator: &Callee, right: &'a Expr) -> Result<Value> {
        if let ("&&" | "||", Value::Scalar(Num { ty: Scalar::Bool, term, .. })) = (operator.name.as_str(), &left) {
            return self.short_circuit(*term, operator.name == "&&", right);
        }
        let right: Value = self.value(right)?;
        self.locate(operator.span);
        self.operate(operator, &[left, right])
    }

    /// A call that must give one value.
    pub(super) fn operate(&mut self, callee: &Callee, arguments: &[Value]) -> Result<Value> {
        let results: Values = self.call(callee, arguments)?;
        self.only(results)
    }

    /// `left && right` or `left || right`. It is a plain `and` or `or` where evaluating `right` is harmless.
    fn short_circuit(&mut self, left: Id, goes_on_if: bool, right: &'a Expr) -> Result<Value> {
        let term: Id = match self.terms.truth(left) {
            Some(outcome) if outcome == goes_on_if => self.condition(right)?,
            Some(_) => left,
            None => {
                let evaluate = |lowering: &mut Self| Ok((lowering.condition(right)?, lowering.token));
                let ((right, token), requirements) = self.guarded(left, goes_on_if, evaluate)?;
                if let Some((after, before)) = token.zip(self.token) {
                    let [first, second] = if goes_on_if { [after, before] } else { [before, after] };
                    self.token = Some(self.terms.choose(left, first, second));
                }
                let (right, settled) = (self.wrap(right, &requirements), self.terms.boolean(!goes_on_if));
                match (self.terms.is_cheap(right) && !self.terms.raises(right), goes_on_if) {
                    (true, true) => self.terms.both(left, right),
                    (true, false) => self.terms.either(left, right),
                    (false, true) => self.terms.choose(left, right, settled),
                    (false, false) => self.terms.choose(left, settled, right),
                }
            }
        };
        Ok(Value::Scalar(self.terms.num(term)))
    }
}
