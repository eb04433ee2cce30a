//! `enum` types and their constants, with the integer types that gcc gives them.

use lang_c::ast::EnumType;
use lang_c::span::Span;

use super::attributes::Role;
use super::types::CType;
use super::value::{Object, Value};
use super::{Elaborator, Meaning};
use crate::ir::Scalar::{self, I8, I16, I32, I64, U8, U16, U32, U64};
use crate::ir::plain::Expr;
use crate::source::Result;

fn holds(ty: Scalar, value: i128) -> bool {
    (ty.limits().0..=ty.limits().1).contains(&value)
}

impl<'a> Elaborator<'a> {
    /// The type that `enum tag` or `enum tag { ... }` stands for.
    pub(super) fn enum_type(&mut self, list: &'a EnumType, span: Span) -> Result<CType> {
        let tag: Option<&str> = list.identifier.as_ref().map(|tag| tag.node.name.as_str());
        let Some(tag) = tag.filter(|_| list.enumerators.is_empty()) else {
            return self.enumerate(list, span).map(CType::Number);
        };
        let local: Option<Scalar> = self.frame().scopes.iter().rev().find_map(|scope| scope.tags.get(tag)).copied();
        if let Some(ty) = local.or_else(|| self.tags.get(tag).copied()) {
            return Ok(CType::Number(ty));
        }
        match self.file.tags.remove(tag) {
            Some((list, span)) => self.in_file_scope(span, |this| this.enumerate(list, span)).map(CType::Number),
            None => Ok(CType::Other("an `enum` that is not defined")),
        }
    }

    /// Names an `enum` and its constants in the open scope, and gives its type: the first of `unsigned`, `int` and the
    /// wider ones that holds all its constants. A packed one starts from one byte.
    pub(super) fn enumerate(&mut self, list: &'a EnumType, span: Span) -> Result<Scalar> {
        // Its own attributes follow the keyword or the closing brace.
        let (first, end) = (list.enumerators.first().map_or(span.end, |first| first.span.start), span.end);
        let own: [Span; 2] = [Span::span(span.start + 1, first), Span::span(end, end)];
        own.into_iter().try_for_each(|span| self.attributes(span, Role::Other))?;
        let is_packed: bool =
            own.iter().flat_map(|&span| self.text.attributes_around(span)).any(|own| own.name == "packed");

        let (mut next, mut constants): ((i128, Scalar), Vec<(&str, i128)>) = ((0, I32), Vec::new());
        for item in &list.enumerators {
            let (value, ty) = item.node.expression.as_ref().map_or(Ok(next), |value| self.typed_integer(value))?;
            if !holds(ty, value) {
                return Err(self.error(item.span, "this constant is past the range of the type of the one before it"));
            }
            let ty: Scalar = self.name_constant(&item.node.identifier.node.name, value, ty);
            constants.push((&item.node.identifier.node.name, value));
            next = (value + 1, ty);
        }
        let mut types = [U8, I8, U16, I16, U32, I32, U64, I64].into_iter().filter(|ty| is_packed || ty.bytes() >= 4);
        let ty: Scalar = types
            .find(|&ty| constants.iter().all(|&(_, value)| holds(ty, value)))
            .ok_or_else(|| self.unsupported(span, "an `enum` whose constants fit no integer type"))?;
        for (name, value) in constants {
            self.name_constant(name, value, ty);
        }
        self.scope().tags.extend(list.identifier.as_ref().map(|tag| (tag.node.name.as_str(), ty)));
        Ok(ty)
    }

    /// A constant is an `int` if it can be, and else has the type `wider`.
    fn name_constant(&mut self, name: &'a str, value: i128, wider: Scalar) -> Scalar {
        let ty: Scalar = if holds(I32, value) { I32 } else { wider };
        self.scope().names.insert(name, Meaning::Object(Object::Value(Value::Number(Expr::int(ty, value), ty))));
        ty
    }
}
