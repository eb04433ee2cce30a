//! `fold`: a nest of `Reduce`s where the function is one of the core's on scalars, and of `Loop`s otherwise.

use smallvec::smallvec;

use super::generator::{Generator, Range};
use super::require::Requirement;
use super::value::{Ids, Value, Values};
use super::{Checkpoint, Lowering};
use crate::affine::Interval;
use crate::front::sac::syntax::ast::Callee;
use crate::front::sac::terms::Num;
use crate::ir::typing::Known;
use crate::ir::{Id, Op, Prim, Scalar, Site};
use crate::source::Result;

/// The most positions of a fold that is unrolled because a rank needs it.
const POINT_LIMIT: i64 = 256;

impl<'a> Lowering<'a> {
    pub(super) fn fold(
        &mut self,
        function: &Callee,
        neutral: Option<Value>,
        generators: &[Generator<'a>],
    ) -> Result<Value> {
        let mut total: Option<Value> = neutral;
        for generator in generators {
            if total.is_none() || !self.is_plainly_empty(generator) {
                total = self.fold_generator(function, total, generator)?;
            }
        }
        total.ok_or_else(|| self.error(NO_NEUTRAL))
    }

    fn fold_generator(
        &mut self,
        function: &Callee,
        total: Option<Value>,
        generator: &Generator<'a>,
    ) -> Result<Option<Value>> {
        let (start, steps): (Checkpoint, usize) = (self.checkpoint(), self.shared.steps);
        let points: Option<Vec<Ids>> = self.points(generator);
        if let Some(points) = points.as_ref().filter(|_| generator.ranges.len() <= 1) {
            let forced: bool = generator.ranges.is_empty();
            if let Some(total) = self.fold_points(function, total.clone(), generator, points, forced)? {
                return Ok(Some(total));
            }
            self.restore(start);
        }
        let (indices, test) = self.fold_indices(generator);
        let rolled: Result<Value> = self.fold_rolled(function, total.clone(), generator, &indices, test);
        let unrolls: bool = match rolled {
            // A few whole arrays, such as the rotations of a stencil, can fuse only if no loop carries their sum.
            Ok(Value::Array(_)) => self.is_small(&indices, self.shared.steps - steps),
            Ok(_) => self.runs_over_axes(&indices, self.shared.steps - steps),
            Err(_) => self.shared.needs_constant,
        };
        let Some(points) = points.filter(|_| unrolls) else { return rolled.map(Some) };
        self.restore(start);
        self.fold_points(function, total, generator, &points, true)
    }

    /// All positions of the generator, if they are known and few.
    fn points(&mut self, generator: &Generator) -> Option<Vec<Ids>> {
        let mut points: Vec<Ids> = vec![Ids::new()];
        for range in &generator.ranges {
            let [lo, hi, step, width] = [range.lo, range.hi, range.step, range.width].map(|term| self.terms.int(term));
            let (lo, hi, step, width): (i64, i64, i64, i64) = (lo?, hi?, step.filter(|&step| step > 0)?, width?);
            hi.checked_sub(lo)?.checked_mul(points.len().max(1) as i64).filter(|&count| count <= POINT_LIMIT)?;
            let kept: Vec<Id> =
                (lo..hi).filter(|at| (at - lo) % step < width).map(|at| self.terms.number(at)).collect();
            let longer =
                |point: &Ids| kept.iter().map(|&at| point.iter().copied().chain([at]).collect()).collect::<Vec<Ids>>();
            points = points.iter().flat_map(longer).collect();
        }
        Some(points)
    }

    /// Combines the cells one by one. Unless `forced`, gives up on any step that is not light.
    fn fold_points(
        &mut self,
        function: &Callee,
        mut total: Option<Value>,
        generator: &Generator<'a>,
        points: &[Ids],
        forced: bool,
    ) -> Result<Option<Value>> {
        for point in points {
            let before: (usize, usize) = (self.terms.len(), self.shared.steps);
            if !forced && total.as_ref().is_some_and(|total| !self.is_light(total, before, points.len())) {
                return Ok(None);
            }
            let cell: Value = self.cell(generator, point)?;
            let next: Value = self.accumulate(function, total, cell)?;
            if !forced && !self.is_light(&next, before, points.len()) {
                return Ok(None);
            }
            total = Some(next);
        }
        Ok(total)
    }

    /// The operator by which `function` reduces scalars of this type.
    fn reducer(&self, function: &Callee, ty: Scalar) -> Option<Prim> {
        let prim: Prim = match function.name.as_str() {
            "+" => Prim::Add,
            "*" => Prim::Mul,
            "min" | "fmin" => Prim::Min,
            "max" | "fmax" => Prim::Max,
            "&" | "&&" => Prim::And,
            "|" | "||" => Prim::Or,
            "^" => Prim::Xor,
            _ => return None,
        };
        Some(prim).filter(|prim| prim.identity(ty).is_some() && !self.is_redefined(function, ty))
    }

    fn accumulate(&mut self, function: &Callee, total: Option<Value>, cell: Value) -> Result<Value> {
        let Some(total) = total else { return Ok(cell) };
        if let (Some(a), Some(b)) = (total.scalar(), cell.scalar())
            && let Some(prim) = self.reducer(function, a.ty).filter(|_| a.ty == b.ty)
        {
            let is_identity: bool = self.terms.constant(a.term) == prim.identity(a.ty);
            return Ok(if is_identity {
                cell
            } else {
                Value::Scalar(self.terms.operate(prim, &[a, b], Site::default()))
            });
        }
        self.operate(function, &[total, cell])
    }

    /// An index for each axis, and the test for what their strides cannot express.
    fn fold_indices(&mut self, generator: &Generator) -> (Ids, Id) {
        let mut test: Id = self.terms.boolean(true);
        let index = |&range: &Range| {
            let stride: Option<i64> =
                self.terms.int(range.step).filter(|&step| step > 0 && self.terms.int(range.width) == Some(1));
            let index: Id = self.terms.index(range.lo, range.hi, stride.unwrap_or(1), Interval::I32);
            if stride.is_none() {
                let kept: Id = self.is_on_step(range, index);
                test = self.terms.both(test, kept);
            }
            index
        };
        (generator.ranges.iter().map(index).collect(), test)
    }

    fn fold_rolled(
        &mut self,
        function: &Callee,
        mut total: Option<Value>,
        generator: &Generator<'a>,
        indices: &[Id],
        test: Id,
    ) -> Result<Value> {
        let may_reduce = |total: &Value| total.scalar().is_some_and(|num| self.reducer(function, num.ty).is_some());
        if total.as_ref().is_none_or(may_reduce) {
            let (cell, requirements) = self.guarded(test, true, |lowering| lowering.cell(generator, indices))?;
            if let Some(Num { ty, term, .. }) = cell.scalar()
                && let Some(prim) = self.reducer(function, ty)
            {
                let empty: Id = self.is_empty(generator);
                let requirements: Vec<Requirement> = self.hoist(requirements, indices, empty)?;
                let identity: Id = self.terms.value(prim.identity(ty).expect("the operator reduces"));
                let body: Id = self.wrap(term, &requirements);
                let body: Id = self.terms.choose(test, body, identity);
                let reduced: Id = self.nest(Op::Reduce(prim), indices, body)?;
                let reduced: Value = self.leaf(reduced, &[]);
                return self.accumulate(function, total, reduced);
            }
            // A scalar neutral element for cells that are arrays stands for an array of it.
            let shape: Ids = self.extents(&cell);
            let varies: bool = shape.iter().any(|&extent| indices.iter().any(|&at| self.terms.mentions(extent, at)));
            if let Some(neutral) = total.as_ref().and_then(Value::scalar).filter(|_| !varies) {
                self.require_natural(&shape)?;
                total = Some(self.filled(&shape, neutral)?);
            }
        }
        let total: Value = total.ok_or_else(|| self.error(NO_NEUTRAL))?;
        self.fold_loops(function, total, generator, (indices, test), 0)
    }

    /// The loops from this axis inward.
    fn fold_loops(
        &mut self,
        function: &Callee,
        total: Value,
        generator: &Generator<'a>,
        (indices, test): (&[Id], Id),
        axis: usize,
    ) -> Result<Value> {
        let Some(&index) = indices.get(axis) else {
            let next: Values = self.choose(test, |lowering, kept| {
                let cell: Option<Value> = kept.then(|| lowering.cell(generator, indices)).transpose()?;
                let next = |cell: Value| lowering.accumulate(function, Some(total.clone()), cell);
                Ok(smallvec![cell.map_or_else(|| Ok(total.clone()), next)?])
            })?;
            return self.only(next);
        };
        let name = |_| "the value of the fold".to_owned();
        let mut last: Vec<Value> = self.iterate(index, &[total], &name, &mut |lowering, mut current| {
            let next: Value = lowering.fold_loops(function, current.remove(0), generator, (indices, test), axis + 1)?;
            Ok((lowering.terms.boolean(true), vec![next]))
        })?;
        Ok(last.remove(0))
    }
}

const NO_NEUTRAL: &str = "this fold needs a neutral element";
