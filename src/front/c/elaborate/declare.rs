//! Declarations: local variables and arrays, and the globals that never change.

use std::rc::Rc;
use std::sync::Arc;

use lang_c::ast::{
    Declaration, Designator, Expression, InitDeclarator, Initializer, InitializerListItem, StorageClassSpecifier,
};
use lang_c::span::{Node, Span};

use super::file::{Global, name_of};
use super::types::{CType, Specifiers};
use super::value::{Object, Pointer, Value, index};
use super::{Elaborator, Frame, Meaning, Scope};
use crate::ir::plain::{Array, Expr, Stmt};
use crate::ir::{Const, Prim, Scalar, Tensor};
use crate::source::Result;

/// The most arrays, with calls inlined.
const ARRAY_LIMIT: usize = 30_000;
/// The most elements of a constant array.
const TABLE_LIMIT: usize = 1 << 24;

/// Initial values, each with its row-major position.
type Cells = Vec<(usize, Expr)>;

impl<'a> Elaborator<'a> {
    pub(super) fn declaration(&mut self, declaration: &'a Declaration) -> Result<()> {
        let specifiers: Specifiers = self.specifiers(&declaration.specifiers)?;
        for item in &declaration.declarators {
            let Some(name) = name_of(&item.node.declarator.node) else { continue };
            let is_function = || super::call::parameters(&item.node.declarator.node).is_some();
            match specifiers.storage {
                Some(StorageClassSpecifier::Typedef) => {}
                Some(StorageClassSpecifier::Extern) => continue,
                _ if is_function() => continue,
                _ => {}
            }
            let meaning: Meaning =
                self.declarator(name, &specifiers, item, specifiers.storage == Some(StorageClassSpecifier::Static))?;
            self.scope().names.insert(name, meaning);
        }
        Ok(())
    }

    /// What a name of the file's own scope stands for, found on its first use.
    pub(super) fn global(&mut self, name: &'a str, span: Span) -> Result<Option<Meaning>> {
        // While it is being read, it is not declared.
        let Some(global) = self.file.globals.remove(name) else { return Ok(None) };
        self.frames.push(Frame { scopes: vec![Scope::default()], ..Frame::default() });
        self.depth += 1;
        self.grow(span)?;
        match global {
            Global::Enumerator(list) => self.enumerate(list)?,
            Global::Declared(declaration, item) => {
                let specifiers: Specifiers = self.specifiers(&declaration.specifiers)?;
                let is_settled: bool = match specifiers.storage {
                    Some(StorageClassSpecifier::Typedef) => true,
                    _ if super::call::parameters(&item.node.declarator.node).is_some() => {
                        return Err(self.unsupported(span, format!("a pointer to the function `{name}`")));
                    }
                    Some(StorageClassSpecifier::Static) if !specifiers.is_const => {
                        let rank: usize =
                            self.declared(specifiers.ty.clone(), &item.node.declarator.node)?.axes().1.len();
                        self.file.only_reads(name, rank)
                    }
                    Some(StorageClassSpecifier::Static) => true,
                    _ => specifiers.is_const && item.node.initializer.is_some(),
                };
                if !is_settled {
                    let error = self.unsupported(span, format!("the global `{name}`, which can change,"));
                    return Err(error.help("pass it as a parameter, or make it `const` with a value"));
                }
                let meaning: Meaning = self.declarator(name, &specifiers, item, true)?;
                self.scope().names.insert(name, meaning);
            }
        }
        self.depth -= 1;
        self.globals.extend(self.frames.pop().into_iter().flat_map(|frame| frame.scopes).flat_map(|scope| scope.names));
        Ok(self.globals.get(name).cloned())
    }

    fn declarator(
        &mut self,
        name: &'a str,
        specifiers: &Specifiers,
        item: &'a Node<InitDeclarator>,
        is_static: bool,
    ) -> Result<Meaning> {
        let (ty, span) = (self.declared(specifiers.ty.clone(), &item.node.declarator.node)?, item.node.declarator.span);
        if specifiers.storage == Some(StorageClassSpecifier::Typedef) {
            return Ok(Meaning::Type(ty));
        } else if let Some(obstacle) = ty.obstacle() {
            return Err(self.unsupported(span, format!("the type of `{name}`, {obstacle},")));
        }
        let initializer: Option<&'a Node<Initializer>> = item.node.initializer.as_ref();
        if matches!(ty, CType::Array(..)) {
            return self.array(name, ty, initializer, is_static, specifiers.is_const, span).map(Meaning::Object);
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
        let changes: bool = !specifiers.is_const && (uses.assigned.contains(name) || uses.addressed.contains(name));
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
        let (pointer, at) = (self.add_array(name, ty, span)?, self.out.len());
        self.scope().arrays.push(at);
        self.out.push(Stmt::Scope(self.plain.arrays.len() - 1, Vec::new()));
        Ok(pointer)
    }

    fn array(
        &mut self,
        name: &str,
        mut ty: CType,
        initializer: Option<&'a Node<Initializer>>,
        is_static: bool,
        is_const: bool,
        span: Span,
    ) -> Result<Object> {
        if initializer.is_none() && !is_static {
            return self.local(name, ty, span).map(Object::At);
        }
        let fixed = |extent: Option<Expr>| match extent {
            Some(extent) => {
                usize::try_from(extent.constant()?.as_int()).ok().filter(|extent| (1..=TABLE_LIMIT).contains(extent))
            }
            None => Some(TABLE_LIMIT),
        };
        let shape: Option<Vec<usize>> = ty.axes().1.into_iter().map(fixed).collect();
        let too_large = || {
            format!("`{name}` has initial values, so its size must be a constant from 1 to the limit of {TABLE_LIMIT}")
        };
        let mut shape: Vec<usize> = shape
            .filter(|shape| Tensor::count(&shape[1..]).is_some_and(|row| row <= TABLE_LIMIT))
            .ok_or_else(|| self.error(span, too_large()))?;
        let (elem, row, mut cells) =
            (ty.elem().unwrap_or(Scalar::I64), shape[1..].iter().product::<usize>(), Cells::new());
        match initializer.map(|initializer| &initializer.node) {
            Some(Initializer::List(items)) => self.cells(items, elem, &shape, 0, &mut cells)?,
            Some(_) => return Err(self.unsupported(span, "an array that starts as a string")),
            None => {}
        }
        if let CType::Array(_, extent @ None) = &mut ty {
            shape[0] = cells.iter().map(|(at, _)| at / row + 1).max().unwrap_or(1);
            *extent = Some(index(shape[0] as i128));
        }
        if shape[0] * row > TABLE_LIMIT {
            return Err(self.error(span, too_large()));
        }
        let known: Option<Vec<(usize, Const)>> =
            cells.iter().map(|(at, value)| Some((*at, value.constant()?))).collect();
        if let Some(known) = known.filter(|_| is_static || is_const) {
            let mut table: Tensor = Tensor::zeros(elem, &shape)?;
            known.into_iter().for_each(|(at, value)| table.set(at, value));
            let pointer: Pointer = self.add_array(name, ty, span)?;
            self.plain.arrays.last_mut().expect("it was just added").table = Some(Arc::new(table));
            return Ok(Object::At(pointer));
        } else if is_static {
            return Err(self.error(span, format!("the initial values of `{name}` must be constants")));
        }
        let pointer: Pointer = self.local(name, ty, span)?;
        if cells.len() < shape[0] * row || !cells.is_sorted_by(|a, b| a.0 < b.0) {
            self.fill(pointer.clone(), Expr::int(elem, 0), span)?;
        }
        for (at, value) in cells {
            let mut cell: Pointer = pointer.clone();
            for axis in 0..shape.len() {
                let position: usize = at / shape[axis + 1..].iter().product::<usize>() % shape[axis];
                cell = self.moved(cell.first(), Prim::Add, index(position as i128), span)?;
            }
            self.store(Object::At(cell), Value::Number(value, elem), span)?;
        }
        Ok(Object::At(pointer))
    }

    /// Reads a list in braces for the part of this shape that begins at `start`. Inner braces may be left out.
    fn cells(
        &mut self,
        items: &'a [Node<InitializerListItem>],
        elem: Scalar,
        shape: &[usize],
        start: usize,
        cells: &mut Cells,
    ) -> Result<()> {
        let size = |axis: usize| shape[axis.min(shape.len())..].iter().product::<usize>();
        let mut next: usize = 0;
        for item in items {
            let designation: &'a [Node<Designator>] = &item.node.designation;
            for (axis, designator) in designation.iter().enumerate() {
                let Designator::Index(position) = &designator.node else {
                    return Err(self.unsupported(designator.span, "a designator other than one position"));
                };
                let position: Option<usize> = usize::try_from(self.integer(position)?).ok();
                let position: usize = position
                    .filter(|position| shape.get(axis).is_some_and(|extent| position < extent))
                    .ok_or_else(|| self.error(designator.span, "this position is out of range"))?;
                next = if axis == 0 { 0 } else { next } + position * size(axis + 1);
            }
            if next >= size(0) {
                return Err(self.error(item.span, "there are more values than the array holds"));
            }
            match &item.node.initializer.node {
                Initializer::Expression(value) => {
                    let value: Value =
                        self.value(value).and_then(|value| self.convert(value, &CType::Number(elem), item.span))?;
                    let value: Value = self.kept("a value", value);
                    cells.push((start + next, self.number(value, item.span)?.0));
                    next += 1;
                }
                Initializer::List(inner) => {
                    let axis: usize =
                        (designation.len().max(1)..).find(|&axis| next.is_multiple_of(size(axis))).unwrap_or(0);
                    self.cells(inner, elem, &shape[axis.min(shape.len())..], start + next, cells)?;
                    next += size(axis);
                }
            }
        }
        Ok(())
    }

    /// The array that `malloc` or `calloc` gives, where it can live to the end of the entry.
    fn allocation(&mut self, name: &str, ty: &CType, mut value: &'a Node<Expression>) -> Result<Option<Pointer>> {
        while let Expression::Cast(cast) = &value.node {
            value = &cast.node.expression;
        }
        let (Expression::Call(call), CType::Pointer(target)) = (&value.node, ty) else { return Ok(None) };
        let Expression::Identifier(callee) = &call.node.callee.node else { return Ok(None) };
        let (callee, span): (&str, Span) = (&callee.node.name, value.span);
        let is_outermost: bool =
            self.frames.len() == 1 && self.frame().scopes.len() == 2 && !self.frame().uses.has_labels;
        let is_known: bool = matches!((callee, call.node.arguments.len()), ("malloc", 1) | ("calloc", 2));
        if !is_known || !is_outermost || self.file.function(callee).is_some() {
            return Ok(None);
        }
        let mut bytes: Expr = index(1);
        for argument in &call.node.arguments {
            bytes = Expr::prim(Prim::Mul, [self.value(argument).and_then(|size| self.position(size, span))?, bytes]);
        }
        let cell: Expr = self.size_of(target, span).and_then(|size| self.position(size, span))?;
        let count: Expr = self.keep("an extent", super::library::quotient(bytes, cell), Scalar::I64);
        let pointer: Pointer = self.local(name, CType::Array(target.clone(), Some(count)), span)?;
        if let Some(elem) = target.elem().filter(|_| callee == "calloc") {
            self.fill(pointer.clone(), Expr::int(elem, 0), span)?;
        }
        Ok(Some(pointer.first()))
    }
}
