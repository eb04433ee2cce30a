//! Makes the array of a `genarray`, a `modarray` or set notation.
//!
//! It is one nest of `Build`s over the whole shape. The body tests the generators in order and ends in the fill.

use super::generator::Generator;
use super::require::Requirement;
use super::select::Places;
use super::value::{Ids, LIST_LIMIT, SHORT_LIMIT, Value};
use super::{Checkpoint, Lowering, OPTIONAL_STEPS};
use crate::front::sac::syntax::ast::Place;
use crate::ir::typing::Known;
use crate::ir::{Const, Id, Op, Prim, Scalar};
use crate::source::{Result, Span};

/// What the cells hold that no generator covers.
pub(super) enum Fill {
    Zero,
    Default(Value),
    /// The cells of this array.
    Old(Value),
}

/// One generator's cell, for indices over the whole frame.
struct Cell<'g, 'a> {
    generator: &'g Generator<'a>,
    test: Id,
    value: Value,
    requirements: Vec<Requirement>,
}

/// The most scalars of this type that are computed one by one instead of in a loop.
pub(super) fn unrolling_limit(elem: Scalar) -> usize {
    if elem.is_float() { SHORT_LIMIT } else { LIST_LIMIT }
}

impl<'a> Lowering<'a> {
    pub(super) fn tabulate(&mut self, frame: &[Id], generators: &[Generator<'a>], fill: &Fill) -> Result<Value> {
        if frame.is_empty() {
            let only: Option<Value> = match generators.first() {
                Some(generator) => Some(self.cell(generator, &[])?),
                None => self.fill_at(fill, &[])?,
            };
            return only.ok_or_else(|| self.error(NO_TYPE));
        }
        let is_plain: bool = generators.iter().all(|generator| generator.part.generator.layout.is_empty());
        let Some(length) = self.fixed_length(frame, LIST_LIMIT).filter(|_| is_plain) else {
            return self.build(frame, generators, fill);
        };
        let start: Checkpoint = self.checkpoint();
        if let Some(list) = self.unrolled(length, generators, fill, false)? {
            return Ok(list);
        }
        self.restore(start);
        match self.build(frame, generators, fill) {
            Err(error) if self.shared.needs_constant => {
                self.restore(start);
                let vector: Option<Value> = self.unrolled(length, generators, fill, true)?;
                self.shared.needs_constant = vector.is_none();
                vector.ok_or(error)
            }
            built => built,
        }
    }

    fn fill_at(&mut self, fill: &Fill, positions: &[Id]) -> Result<Option<Value>> {
        match fill {
            Fill::Zero => Ok(None),
            Fill::Default(value) => Ok(Some(value.clone())),
            Fill::Old(array) => self.slice(array, &positions.iter().copied().map(Some).collect::<Places>()).map(Some),
        }
    }

    /// Whether a scalar or a list, whose making began at these counts of terms and steps, can be made `times` times.
    pub(super) fn is_light(&mut self, value: &Value, (terms, steps): (usize, usize), times: usize) -> bool {
        times <= unrolling_limit(value.elem())
            && (self.shared.steps - steps) * times <= OPTIONAL_STEPS
            && value.items().is_some_and(|items| items.iter().all(|item| !self.terms.loops_since(item.term, terms)))
    }

    /// A vector cell by cell, if each belongs to a known generator and, unless `forced`, is a light scalar.
    fn unrolled(
        &mut self,
        length: usize,
        generators: &[Generator<'a>],
        fill: &Fill,
        forced: bool,
    ) -> Result<Option<Value>> {
        let mut cells: Vec<Option<Value>> = Vec::new();
        for at in 0..length {
            let (at, before) = ([self.terms.number(at as i64)], (self.terms.len(), self.shared.steps));
            let mut cell: Option<Value> = None;
            for generator in generators {
                let test: Id = self.covers(generator, &at);
                match self.terms.truth(test) {
                    None => return Ok(None),
                    Some(true) if cell.is_none() => cell = Some(self.cell(generator, &at)?),
                    Some(_) => {}
                }
            }
            let default: Option<Value> = self.fill_at(fill, &at)?;
            let differs =
                |(cell, default): (&Value, &Value)| (cell.base(), cell.rank()) != (default.base(), default.rank());
            if cell.as_ref().zip(default.as_ref()).is_some_and(differs) {
                return Ok(None);
            }
            let cell: Option<Value> = cell.or(default);
            if !forced && cell.as_ref().is_some_and(|cell| cell.rank() > 0 || !self.is_light(cell, before, length)) {
                return Ok(None);
            }
            cells.push(cell);
        }
        let Some(model) = cells.iter().flatten().next() else { return Ok(None) };
        let zero: Value = self.zeros_like(model, |_, extents| extents.into())?;
        let cells: Vec<Value> = cells.into_iter().map(|cell| cell.unwrap_or_else(|| zero.clone())).collect();
        self.vector(&cells).map(Some)
    }

    fn build(&mut self, frame: &[Id], generators: &[Generator<'a>], fill: &Fill) -> Result<Value> {
        let indices: Ids = frame.iter().map(|&extent| self.terms.axis(extent)).collect();
        let default: Option<Value> = self.fill_at(fill, &indices)?;
        let mut cells: Vec<Cell> = self.cells(generators, &indices, default.is_some())?;
        let model: Value =
            default.as_ref().or(cells.first().map(|cell| &cell.value)).ok_or_else(|| self.error(NO_TYPE))?.clone();
        let mut shapes: Vec<Ids> = model.leaves().into_iter().map(|leaf| self.extents(leaf)).collect();
        if default.is_none() {
            for shape in &mut shapes {
                *shape = self.common_shape(shape, &indices, cells[0].test)?;
            }
        }
        for (k, cell) in cells.iter_mut().enumerate() {
            self.fit_cell(cell, &model, &shapes)?;
            if k == 0 && !cell.requirements.is_empty() {
                let empty: Id = self.is_empty(cell.generator);
                cell.requirements = self.hoist(std::mem::take(&mut cell.requirements), &indices, empty)?;
            }
        }
        let order: Vec<usize> = self.axis_order(generators, frame.len(), model.rank())?;
        self.map_leaves(&model, |lowering, k, leaf| {
            let inner: Ids = shapes[k].iter().map(|&extent| lowering.terms.axis(extent)).collect();
            let mut body: Id = match &default {
                Some(default) => lowering.element(default.leaves()[k], &inner).term,
                None => lowering.terms.value(Const::int(leaf.elem(), 0)),
            };
            for cell in cells.iter().rev() {
                let element: Id = lowering.element(cell.value.leaves()[k], &inner).term;
                let element: Id = lowering.wrap(element, &cell.requirements);
                body = lowering.terms.choose(cell.test, element, body);
            }
            let arrange =
                |all: Vec<Id>| (0..all.len()).map(|axis| all[*order.get(axis).unwrap_or(&axis)]).collect::<Ids>();
            let array: Id = lowering.nest(Op::Build, &arrange([&indices[..], &inner].concat()), body)?;
            Ok(lowering.leaf(array, &arrange([frame, &shapes[k]].concat())))
        })
    }

    /// The cells that can be reached. Without a default there is always one, for the type.
    fn cells<'g>(
        &mut self,
        generators: &'g [Generator<'a>],
        at: &[Id],
        has_default: bool,
    ) -> Result<Vec<Cell<'g, 'a>>> {
        let mut cells: Vec<Cell> = Vec::new();
        for (k, generator) in generators.iter().enumerate() {
            let test: Id = self.covers(generator, at);
            let gives_type: bool = !has_default && cells.is_empty() && k + 1 == generators.len();
            if !gives_type && (self.terms.truth(test) == Some(false) || self.is_plainly_empty(generator)) {
                continue;
            }
            let (value, requirements) = self.guarded(test, true, |lowering| lowering.cell(generator, at))?;
            cells.push(Cell { generator, test, value, requirements });
            if self.terms.truth(test) == Some(true) {
                break;
            }
        }
        Ok(cells)
    }

    /// The shape that all cells must have, from one that may be written in terms of the indices.
    fn common_shape(&mut self, shape: &[Id], indices: &[Id], covered: Id) -> Result<Ids> {
        let zero: Id = self.terms.number(0);
        let mut common: Ids = shape.into();
        for extent in &mut common {
            if indices.iter().any(|&index| self.terms.mentions(*extent, index)) {
                let own: Id = self.terms.choose(covered, *extent, zero);
                let greatest: Id = self.nest(Op::Reduce(Prim::Max), indices, own)?;
                *extent = self.terms.combine(Prim::Max, greatest, zero);
            }
        }
        self.require_frame(&common).map(|()| common)
    }

    fn fit_cell(&mut self, cell: &mut Cell, model: &Value, shapes: &[Ids]) -> Result<()> {
        let span: Span = self.span;
        self.locate(cell.generator.part.cell.span);
        cell.value = self.coerce(&cell.value, model.base())?;
        let ((), requirements) = self.guarded(cell.test, true, |lowering| {
            cell.value.leaves().into_iter().zip(shapes).try_for_each(|(leaf, shape)| {
                let own: Ids = lowering.extents(leaf);
                lowering.require_same_extents(&own, shape, "the cells of an array")
            })
        })?;
        cell.requirements.extend(requirements);
        self.span = span;
        Ok(())
    }

    /// For each axis of the result its position among the frame's axes followed by the cell's, as the dots place them.
    fn axis_order(&self, generators: &[Generator], frame: usize, cell: usize) -> Result<Vec<usize>> {
        let layout: &[Place] = generators.last().map_or(&[], |last| &last.part.generator.layout);
        if generators.iter().any(|generator| generator.part.generator.layout != layout) {
            return Err(self.error("all partitions must have their dots in the same places"));
        }
        let dots: usize = layout.iter().filter(|&&place| place == Place::Dot).count();
        let too_many = || self.error(format!("the index has {dots} dots, but the shape of a cell has rank {cell}"));
        let spare: usize = cell.checked_sub(dots).ok_or_else(too_many)?;
        let (mut outer, mut inner) = (0..frame, frame..frame + cell);
        let mut order: Vec<usize> = Vec::new();
        for place in layout {
            match place {
                Place::Index => order.extend(outer.next()),
                Place::Dot => order.extend(inner.next()),
                Place::Dots => order.extend(inner.by_ref().take(spare)),
            }
        }
        Ok(order)
    }
}

const NO_TYPE: &str = "this with-loop has neither a generator nor a default";
