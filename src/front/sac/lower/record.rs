//! Structs and `typedef`s. Neither reaches the core: a value of one is its leaves.

use std::rc::Rc;

use super::Lowering;
use super::value::{Ids, Record, Value};
use crate::front::sac::syntax::ast::{Axis, Base, Expr, Pattern, TypeDef};
use crate::front::sac::terms::Num;
use crate::ir::{Const, Id};
use crate::source::{Error, Result, Span};

/// The extent of each axis of a type of one rank, where it states one.
pub(super) fn fixed_extents(pattern: &Pattern) -> impl Iterator<Item = Option<i64>> {
    pattern.axes.iter().flat_map(|axis| match *axis {
        Axis::Fixed(extent) => std::iter::repeat_n(Some(extent), 1),
        Axis::One(_) => std::iter::repeat_n(None, 1),
        Axis::Many { least, .. } => std::iter::repeat_n(None, least),
    })
}

impl<'a> Lowering<'a> {
    pub(super) fn record(&self, ty: usize, fields: Vec<Value>) -> Value {
        Value::Record(Rc::new(Record { ty, own_axes: self.user.types[ty].fields[0].1.rank().0, fields }))
    }

    /// What a value of a `typedef` is made of.
    pub(super) fn underlying(&self, value: &Value) -> Option<Value> {
        match value {
            Value::Record(record) if !self.user.types[record.ty].is_struct => Some(record.fields[0].clone()),
            _ => None,
        }
    }

    fn field_position(&self, ty: usize, name: &str) -> Result<usize> {
        let TypeDef { name: owner, fields, .. } = &self.user.types[ty];
        fields.iter().position(|(other, _)| other == name).ok_or_else(|| {
            self.error(format!("`{owner}` has no field `{name}`")).suggest(name, fields.iter().map(|(name, _)| name))
        })
    }

    /// The struct that `value` is, and the position of one of its fields.
    pub(super) fn field(&self, value: &Value, name: &str) -> Result<(Rc<Record>, usize)> {
        match (value, self.underlying(value)) {
            (_, Some(inner)) => self.field(&inner, name),
            (Value::Record(record), _) => Ok((record.clone(), self.field_position(record.ty, name)?)),
            _ => Err(self.error(format!("{} is no struct, so it has no field `{name}`", self.describe(value)))),
        }
    }

    /// `P{...}`. Fields that are left out are zeros.
    pub(super) fn construct(&mut self, ty: usize, written: &'a [(Option<String>, Expr)]) -> Result<Value> {
        let (span, definition): (Span, &TypeDef) = (self.span, &self.user.types[ty]);
        let mut given: Vec<Option<Value>> = vec![None; definition.fields.len()];
        let mut position: usize = 0;
        for (name, expr) in written {
            let value: Value = self.value(expr)?;
            self.locate(expr.span);
            position = name.as_ref().map_or(Ok(position), |name| self.field_position(ty, name))?;
            if given.get(position).is_none_or(Option::is_some) {
                return Err(self.error(format!("`{}` has no field left for this value", definition.name)));
            }
            given[position] = Some(self.fit_field(&value, &[], &definition.fields[position].1)?);
            position += 1;
        }
        self.span = span;
        let fields = given.into_iter().zip(&definition.fields);
        let fields = fields.map(|(value, (_, pattern))| value.map_or_else(|| self.blank(&[], pattern), Ok));
        let fields: Vec<Value> = fields.collect::<Result<_>>()?;
        Ok(self.record(ty, fields))
    }

    /// `value` as a field of this type in records of the shape `outer`.
    pub(super) fn fit_field(&mut self, value: &Value, outer: &[Id], pattern: &Pattern) -> Result<Value> {
        let value: Value = self.coerce(value, pattern.base)?;
        let own: Ids = self.extents(&value);
        let mut wanted: Ids = outer.into();
        for extent in fixed_extents(pattern) {
            let free: Option<Id> = own.get(wanted.len()).copied().filter(|_| extent.is_none());
            wanted.push(free.unwrap_or_else(|| self.terms.number(extent.unwrap_or(0))));
        }
        self.require_same_extents(&own, &wanted, "a value and its type")?;
        Ok(self.with_fixed_length(value, &wanted))
    }

    /// Zeros of a type, after the axes `outer`. An extent that the type leaves open is 0.
    pub(super) fn blank(&mut self, outer: &[Id], pattern: &Pattern) -> Result<Value> {
        let own = fixed_extents(pattern).map(|extent| self.terms.number(extent.unwrap_or(0)));
        let extents: Ids = outer.iter().copied().chain(own).collect();
        match pattern.base {
            Base::Scalar(elem) => {
                let zero: Num = self.terms.literal(Const::int(elem, 0));
                self.filled(&extents, zero)
            }
            Base::Defined(ty) => {
                let fields = self.user.types[ty].fields.iter().map(|(_, field)| self.blank(&extents, field));
                let fields: Vec<Value> = fields.collect::<Result<_>>()?;
                Ok(self.record(ty, fields))
            }
            Base::Generic(_) => Err(self.error("this needs a definite element type")),
        }
    }

    /// Zeros of the value's element type, with the extents that `shape` makes of each leaf's.
    pub(super) fn zeros_like(&mut self, value: &Value, shape: impl Fn(&mut Self, &[Id]) -> Ids) -> Result<Value> {
        self.map_leaves(value, |lowering, _, leaf| {
            let (own, zero) = (lowering.extents(leaf), lowering.terms.literal(Const::int(leaf.elem(), 0)));
            let extents: Ids = shape(lowering, &own);
            lowering.filled(&extents, zero)
        })
    }

    /// The value with this element type. Only `typedef`s are taken off and put on: no number changes its type.
    pub(super) fn coerce(&mut self, value: &Value, base: Base) -> Result<Value> {
        if value.base() == base || matches!(base, Base::Generic(_)) {
            return Ok(value.clone());
        }
        if let Base::Defined(ty) = base
            && let TypeDef { is_struct: false, fields, .. } = &self.user.types[ty]
        {
            let inner: Value = self.coerce(value, fields[0].1.base)?;
            let extents: Ids = self.extents(&inner);
            let outer: &[Id] = &extents[..extents.len().saturating_sub(fields[0].1.rank().0)];
            let field: Value = self.fit_field(&inner, outer, &fields[0].1)?;
            return Ok(self.record(ty, vec![field]));
        }
        match self.underlying(value) {
            Some(inner) => self.coerce(&inner, base),
            None => {
                let (wanted, given) = (self.base_name(base), self.describe(value));
                let error: Error = self.error(format!("expected elements of type {wanted}, but this is {given}"));
                let are_scalars: bool = matches!((base, value.base()), (Base::Scalar(_), Base::Scalar(_)));
                Err(if are_scalars { error.help(CONVERSIONS) } else { error })
            }
        }
    }
}

pub(super) const CONVERSIONS: &str =
    "no number changes its type by itself or by a cast: use `tod`, `tof`, `toi` or `tol`";
