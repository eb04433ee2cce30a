//! Declarations of variables, arrays and types.

use std::rc::Rc;

use lang_c::ast::{Declaration, Expression, InitDeclarator, Initializer, StorageClassSpecifier};
use lang_c::span::{Node, Span};

use super::super::heap::Allocation;
use super::attributes::asm_label;
use super::file::{name_of, only_reads};
use super::library::quotient;
use super::types::{CType, Specifiers};
use super::value::{Object, Pointer, Value, index};
use super::{Elaborator, Meaning};
use crate::ir::plain::{Array, Expr, Stmt};
use crate::ir::{Prim, Scalar};
use crate::source::Result;

/// The most arrays, with calls inlined.
const ARRAY_LIMIT: usize = 30_000;

impl<'a> Elaborator<'a> {
    /// A declaration in a block.
    pub(super) fn declaration(&mut self, declaration: &'a Declaration) -> Result<()> {
        let specifiers: Specifiers = self.specifiers(&declaration.specifiers)?;
        for item in &declaration.declarators {
            let Some(name) = name_of(&item.node.declarator.node) else { continue };
            if let Some((_, span)) = asm_label(&item.node.declarator.node) {
                return Err(self.unsupported(span, format!("an `asm` label on `{name}`")));
            }
            let meaning: Meaning = self.local_name(name, specifiers.clone(), item)?;
            self.scope().names.insert(name, meaning);
        }
        Ok(())
    }

    fn local_name(&mut self, name: &'a str, base: Specifiers, item: &'a Node<InitDeclarator>) -> Result<Meaning> {
        let (declarator, span) = (&item.node.declarator, item.node.declarator.span);
        let is_static: bool = base.storage == Some(StorageClassSpecifier::Static);
        if base.storage != Some(StorageClassSpecifier::Typedef) && super::call::parameters(&declarator.node).is_some() {
            if self.file.function(name).is_none() {
                self.check_library_declaration(name, base.ty, declarator)?;
            }
            return Ok(Meaning::Outer);
        } else if base.storage == Some(StorageClassSpecifier::Extern) {
            return Ok(Meaning::Outer);
        } else if let Some(known) = self.statics.get(&span.start) {
            return Ok(known.clone());
        }
        let specifiers: Specifiers = Specifiers { ty: self.declared(base.ty, &declarator.node)?, ..base };
        // A pointer that the function returns may reach code that is not looked at.
        let (owner, rank): (&str, usize) = (self.frame().name, specifiers.ty.axes().1.len());
        if is_static
            && !specifiers.is_const
            && matches!(self.frame().result, Some(Object::Cursor(..)))
            && self.file.function(owner).is_some_and(|(_, function)| !only_reads(function, name, rank))
        {
            return Err(self.unsupported(span, format!("the `static` variable `{name}`, which can change,")));
        }
        let meaning: Meaning = self.define(name, specifiers, item.node.initializer.as_ref(), is_static, span)?;
        self.statics.extend(is_static.then(|| (span.start, meaning.clone())));
        Ok(meaning)
    }

    /// What a name stands for. `specifiers` has its whole type.
    pub(super) fn define(
        &mut self,
        name: &'a str,
        specifiers: Specifiers,
        initializer: Option<&'a Node<Initializer>>,
        is_static: bool,
        span: Span,
    ) -> Result<Meaning> {
        if specifiers.storage == Some(StorageClassSpecifier::Typedef) {
            return Ok(Meaning::Type(specifiers));
        }
        let Specifiers { ty, is_const, .. } = specifiers;
        match (ty.obstacle(), &ty) {
            (Some(obstacle), _) => return Err(self.unsupported(span, format!("the type of `{name}`, {obstacle},"))),
            (_, CType::Array(..)) if is_static || initializer.is_some() => {
                return self.initialized(name, ty, initializer, is_static, is_const, span).map(Meaning::Object);
            }
            (_, CType::Array(..)) => return self.local(name, ty, span).map(Object::At).map(Meaning::Object),
            _ => {}
        }
        // Its initial value may name it, as `malloc(n * sizeof *p)` does.
        if let Some(unset) = initializer.and_then(|_| self.variable(name, &ty, span).ok()) {
            self.scope().names.insert(name, Meaning::Object(unset));
        }
        let mut first: Option<&'a Node<Initializer>> = initializer;
        while let Some(Initializer::List(items)) = first.map(|first| &first.node) {
            first = items.first().map(|item| &*item.node.initializer);
        }
        let value: Option<Value> = match first.map(|first| &first.node) {
            Some(Initializer::Expression(value)) => Some(match self.allocation(name, &ty, value)? {
                Some(pointer) => Value::Pointer(pointer),
                None => self.value(value)?,
            }),
            _ if is_static || initializer.is_some() => Some(Value::Number(index(0), Scalar::I64)),
            _ => None,
        };
        if !is_static {
            return self.bind(name, &ty, value, span).map(Meaning::Object);
        }
        let uses = &self.frame().uses;
        let changes: bool = !is_const && (uses.assigned.contains(name) || uses.addressed.contains(name));
        match self.convert(value.unwrap_or(Value::Void), &ty, span)? {
            value @ Value::Number(Expr::Const(_), _) if !changes => Ok(Meaning::Object(Object::Value(value))),
            _ => Err(self
                .unsupported(span, format!("the global or `static` variable `{name}`, which is no constant number,"))),
        }
    }

    /// A local variable or a parameter that starts with this value.
    pub(super) fn bind(&mut self, name: &str, ty: &CType, value: Option<Value>, span: Span) -> Result<Object> {
        let uses = &self.frame().uses;
        let (is_assigned, is_addressed) = (uses.assigned.contains(name), uses.addressed.contains(name));
        let object: Object = match (ty, value.clone()) {
            (CType::Number(_), _) if is_addressed => {
                Object::At(self.local(name, CType::Array(Rc::new(ty.clone()), Some(index(1))), span)?.first())
            }
            (_, Some(value)) if !is_assigned => {
                let value: Value = self.convert(value, ty, span)?;
                return Ok(Object::Value(self.kept(name, value)));
            }
            _ => self.variable(name, ty, span)?,
        };
        match value {
            Some(value) => self.store(object.clone(), value, span)?,
            // Without this, a value would seem to be carried from one iteration of the loop around to the next.
            None if !matches!(object, Object::At(_)) => {
                self.store(object.clone(), Value::Number(index(0), Scalar::I64), span)?
            }
            None => {}
        }
        Ok(object)
    }

    /// Adds an array of this type to the function, and gives the pointer to it.
    pub(super) fn add_array(&mut self, name: &str, ty: CType, span: Span) -> Result<Pointer> {
        let elem: Scalar =
            ty.elem().ok_or_else(|| self.unsupported(span, format!("`{name}`, a pointer to `void`,")))?;
        if self.plain.arrays.len() >= ARRAY_LIMIT {
            return Err(
                self.error(span, format!("with its calls inlined, this is past the limit of {ARRAY_LIMIT} arrays"))
            );
        }
        let (name, extents) = (name.to_owned(), ty.axes().1);
        self.plain.arrays.push(Array { name, elem, extents, table: None, is_const: false, is_restrict: false });
        Ok(Pointer::to_array(self.plain.arrays.len() - 1, ty))
    }

    /// An array that lives to the end of the open scope.
    pub(super) fn local(&mut self, name: &str, ty: CType, span: Span) -> Result<Pointer> {
        if ty.count().is_none() {
            return Err(self.error(span, format!("the size of `{name}` is not stated")));
        }
        let pointer: Pointer = self.add_array(name, ty, span)?;
        self.open(self.plain.arrays.len() - 1);
        Ok(pointer)
    }

    /// Starts the life of an array. One of a fixed size keeps its elements when a `goto` goes back past its declaration.
    pub(super) fn open(&mut self, array: usize) {
        let is_fixed: bool =
            self.plain.arrays[array].extents.iter().flatten().all(|extent| extent.constant().is_some());
        if is_fixed && self.frame().uses.has_labels {
            return self.scope().early_arrays.push(array);
        }
        let at: usize = self.out.len();
        self.scope().arrays.push(at);
        self.out.push(Stmt::Scope(array, Vec::new()));
    }

    /// The array that `malloc` or `calloc` gives, where it can live to the end of the entry.
    fn allocation(&mut self, name: &str, ty: &CType, mut value: &'a Node<Expression>) -> Result<Option<Pointer>> {
        while let Expression::Cast(cast) = &value.node {
            value = &cast.node.expression;
        }
        let (Expression::Call(call), CType::Pointer(target)) = (&value.node, ty) else { return Ok(None) };
        let Expression::Identifier(callee) = &call.node.callee.node else { return Ok(None) };
        let (callee, span): (&'a str, Span) = (&callee.node.name, value.span);
        let is_outermost: bool =
            self.frames.len() == 1 && self.frame().scopes.len() == 2 && !self.frame().uses.has_labels;
        let is_known: bool = matches!((callee, call.node.arguments.len()), ("malloc", 1) | ("calloc", 2));
        if !is_known || !is_outermost || self.file.function(callee).is_some() {
            return Ok(None);
        }
        self.check_library_declarations(callee, span)?;
        let mut factors: Vec<Expr> = Vec::new();
        for argument in &call.node.arguments {
            let size: Value = self.value(argument)?;
            let size: Value = match size {
                Value::Number(_, ty) if ty.is_float() => self.convert(size, &CType::Number(Scalar::U64), span)?,
                _ => size,
            };
            factors.push(self.position(size, span)?);
        }
        let cell: Expr = self.size_of(target, span).and_then(|size| self.position(size, span))?;
        let count: Expr = self.keep("an extent", cells(factors, cell), Scalar::I64);
        let pointer: Pointer = self.local(name, CType::Array(target.clone(), Some(count)), span)?;
        let (array, is_zeroed): (usize, bool) = (self.plain.arrays.len() - 1, callee == "calloc");
        self.allocations.push(Allocation { array, is_zeroed, location: self.text.locate(span) });
        if let Some(elem) = target.elem().filter(|_| is_zeroed) {
            let is_granted: Expr = self.truth(Value::Pointer(pointer.clone()), span)?;
            let (zeroing, ()) = self.apart(|this| this.fill(pointer.clone(), Expr::int(elem, 0), span))?;
            self.out.push(Stmt::branch(is_granted, zeroing, Vec::new()));
        }
        Ok(Some(pointer.first()))
    }
}

/// How many cells of `size` bytes fit in the product of `factors`. It is negative where the product would wrap.
fn cells(factors: Vec<Expr>, size: Expr) -> Expr {
    let bytes: Expr = factors.iter().fold(index(1), |bytes, factor| Expr::prim(Prim::Mul, [factor.clone(), bytes]));
    match &factors[..] {
        [a, b] if a.constant().is_some() == b.constant().is_some() => {
            let [a, b]: [Expr; 2] = [a, b].map(|factor| factor.clone().to(Scalar::U64));
            let divisor: Expr = Expr::prim(Prim::Max, [b, Expr::int(Scalar::U64, 1)]);
            let most: Expr = Expr::prim(Prim::Div, [Expr::int(Scalar::U64, i64::MAX.into()), divisor]);
            let fits: Expr = Expr::prim(Prim::Le, [a, most]);
            Expr::choose(fits, quotient(bytes, size), index(-1))
        }
        _ => quotient(bytes, size),
    }
}
