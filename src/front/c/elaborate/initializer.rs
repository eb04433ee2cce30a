//! Arrays with initial values.

use std::collections::BTreeMap;
use std::sync::Arc;

use lang_c::ast::{Designator, Expression, Initializer, InitializerListItem};
use lang_c::span::{Node, Span};

use super::file::mentions;
use super::types::CType;
use super::value::{Object, Pointer, Value, index};
use super::{Elaborator, Meaning};
use crate::ir::plain::{Array, Expr};
use crate::ir::{Const, Prim, Scalar, Tensor};
use crate::source::Result;

/// The most elements of a constant array.
const TABLE_LIMIT: usize = 1 << 24;

/// Where the values of a list go.
#[derive(Default)]
struct Layout<'a> {
    /// By row-major position. A value that a later one overrides is gone, and is never evaluated.
    cells: BTreeMap<usize, &'a Node<Expression>>,
    /// The position after the highest that is initialized, if only by `{}`.
    end: usize,
}

impl<'a> Elaborator<'a> {
    /// Declares an array that is `static` or has an initializer. One that only ever holds constants is a table.
    pub(super) fn initialized(
        &mut self,
        name: &'a str,
        mut ty: CType,
        initializer: Option<&'a Node<Initializer>>,
        is_static: bool,
        is_const: bool,
        span: Span,
    ) -> Result<Object> {
        let too_large = |this: &Self| {
            let limits: String = format!("a constant from 1 to the limit of {TABLE_LIMIT}");
            this.error(span, format!("`{name}` has initial values, so its size must be {limits}"))
        };
        let fixed = |extent: Option<Expr>| match extent {
            Some(extent) => {
                usize::try_from(extent.constant()?.as_int()).ok().filter(|extent| (1..=TABLE_LIMIT).contains(extent))
            }
            None => Some(TABLE_LIMIT),
        };
        let shape: Option<Vec<usize>> = ty.axes().1.into_iter().map(fixed).collect();
        let mut shape: Vec<usize> = shape
            .filter(|shape| Tensor::count(&shape[1..]).is_some_and(|row| row <= TABLE_LIMIT))
            .ok_or_else(|| too_large(self))?;
        // Its name is in scope from the end of its declarator on.
        let (array, unfinished): (usize, Pointer) = (self.plain.arrays.len(), self.add_array(name, ty.clone(), span)?);
        self.scope().names.insert(name, Meaning::Object(Object::At(unfinished)));
        let (row, mut layout): (usize, Layout) = (shape[1..].iter().product(), Layout::default());
        match initializer.map(|initializer| &initializer.node) {
            Some(Initializer::List(items)) => self.lay_out(items, &shape, 0, &mut layout)?,
            Some(_) => return Err(self.unsupported(span, "an array that starts as a string")),
            None => layout.end = 1,
        }
        if let CType::Array(_, extent @ None) = &mut ty {
            shape[0] = layout.end.div_ceil(row);
            *extent = Some(index(shape[0] as i128));
            self.plain.arrays[array].extents[0].clone_from(extent);
        }
        if !(1..=TABLE_LIMIT).contains(&(shape[0] * row)) {
            return Err(too_large(self));
        }
        let (elem, pointer): (Scalar, Pointer) = (self.plain.arrays[array].elem, Pointer::to_array(array, ty));
        let is_full: bool = layout.cells.len() == shape[0] * row;

        // A value may read the elements before it.
        if !is_static && initializer.is_some_and(|initializer| mentions(initializer, name)) {
            self.open_cleared(array, &pointer, is_full, span)?;
            for (at, value) in layout.cells {
                self.value(value).and_then(|computed| self.store_cell(&pointer, &shape, at, computed, value.span))?;
            }
            return Ok(Object::At(pointer));
        }
        let mut cells: Vec<(usize, Expr)> = Vec::new();
        for (at, value) in layout.cells {
            let converted: Value = self.value(value).and_then(|x| self.convert(x, &CType::Number(elem), value.span))?;
            let kept: Value = self.kept("a value", converted);
            cells.push((at, self.number(kept, value.span)?.0));
        }
        let known: Option<Vec<(usize, Const)>> =
            cells.iter().map(|(at, value)| Some((*at, value.constant()?))).collect();
        if let Some(known) = known.filter(|_| is_static || is_const) {
            let mut table: Tensor = Tensor::zeros(elem, &shape)?;
            known.into_iter().for_each(|(at, value)| table.set(at, value));
            let about: &mut Array = &mut self.plain.arrays[array];
            (about.table, about.is_const) = (Some(Arc::new(table)), is_const);
            return Ok(Object::At(pointer));
        } else if is_static {
            return Err(self.error(span, format!("the initial values of `{name}` must be constants")));
        }
        self.open_cleared(array, &pointer, is_full, span)?;
        for (at, value) in cells {
            self.store_cell(&pointer, &shape, at, Value::Number(value, elem), span)?;
        }
        Ok(Object::At(pointer))
    }

    /// Starts an array's life, with zeros unless every element will get a value.
    fn open_cleared(&mut self, array: usize, pointer: &Pointer, is_full: bool, span: Span) -> Result<()> {
        self.open(array);
        if is_full { Ok(()) } else { self.fill(pointer.clone(), Expr::int(self.plain.arrays[array].elem, 0), span) }
    }

    fn store_cell(&mut self, array: &Pointer, shape: &[usize], at: usize, value: Value, span: Span) -> Result<()> {
        let mut cell: Pointer = array.clone();
        for axis in 0..shape.len() {
            let position: usize = at / shape[axis + 1..].iter().product::<usize>() % shape[axis];
            cell = self.moved(cell.first(), Prim::Add, index(position as i128), span)?;
        }
        self.store(Object::At(cell), value, span)
    }

    /// Reads a list in braces for the part of this shape that begins at `start`. Inner braces may be left out.
    fn lay_out(
        &mut self,
        items: &'a [Node<InitializerListItem>],
        shape: &[usize],
        start: usize,
        layout: &mut Layout<'a>,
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
                    layout.cells.insert(start + next, value);
                    next += 1;
                }
                Initializer::List(inner) => {
                    let axis: usize =
                        (designation.len().max(1)..).find(|&axis| next.is_multiple_of(size(axis))).unwrap_or(0);
                    // A list initializes all of its part, whatever came before.
                    layout.cells.extract_if(start + next..start + next + size(axis), |_, _| true).for_each(drop);
                    self.lay_out(inner, &shape[axis.min(shape.len())..], start + next, layout)?;
                    next += size(axis);
                }
            }
            layout.end = layout.end.max(start + next);
        }
        Ok(())
    }
}
