//! With-loops and set notation: their operands, the ranges of their generators, and their cells.

use smallvec::SmallVec;

use super::Lowering;
use super::tabulate::Fill;
use super::value::{Ids, Value, Values};
use crate::front::sac::syntax::ast::{Bound, Expr, Kind, Operation, Part, With};
use crate::ir::typing::Known;
use crate::ir::{Id, Prim};
use crate::source::{Result, Span};

/// The positions from `lo` to below `hi` with `(at - lo) % step < width`.
#[derive(Clone, Copy)]
pub(super) struct Range {
    pub lo: Id,
    pub hi: Id,
    pub step: Id,
    pub width: Id,
}

/// A part of a with-loop whose bounds are evaluated.
pub(super) struct Generator<'a> {
    pub part: &'a Part,
    pub ranges: SmallVec<[Range; 3]>,
    /// The bounds are scalars, and so is the index.
    is_scalar: bool,
    /// Which of the cell's values is meant, and of how many.
    position: (usize, usize),
}

enum Limit {
    /// Left out, or a dot.
    Absent,
    All(Id),
    Each(Ids),
}

/// A part with its lower bound, upper bound, step and width.
struct Limits<'a> {
    part: &'a Part,
    limits: [Limit; 4],
    position: (usize, usize),
}

impl Limit {
    fn on(&self, axis: usize) -> Option<Id> {
        match self {
            Limit::Absent => None,
            Limit::All(term) => Some(*term),
            Limit::Each(terms) => Some(terms[axis]),
        }
    }
}

impl Limits<'_> {
    /// The number of axes by the index and by each vector.
    fn lengths(&self) -> impl Iterator<Item = usize> {
        let length = |limit: &Limit| if let Limit::Each(terms) = limit { Some(terms.len()) } else { None };
        self.part.generator.scalars.iter().map(Vec::len).chain(self.limits.iter().filter_map(length))
    }

    fn is_scalar(&self) -> bool {
        self.lengths().next().is_none() && matches!(self.limits[1], Limit::All(_))
    }

    fn rank(&self) -> Option<usize> {
        self.lengths().next().or(self.is_scalar().then_some(1))
    }
}

fn is_strict(bound: &Option<Bound>) -> Option<bool> {
    bound.as_ref().map(|bound| bound.strict)
}

impl<'a> Lowering<'a> {
    pub(super) fn with_loop(&mut self, with: &'a With) -> Result<Values> {
        let span: Span = self.span;
        let mut results: Values = Values::new();
        for (k, operation) in with.operations.iter().enumerate() {
            let parts = with.parts.iter().map(|part| self.limits(part, (k, with.operations.len())));
            let parts: Vec<Limits> = parts.collect::<Result<_>>()?;
            self.span = span;
            results.push(self.operation(operation, &parts)?);
        }
        Ok(results)
    }

    /// Evaluates an operand without moving the place that messages point at.
    fn operand(&mut self, expr: &'a Expr) -> Result<Value> {
        let span: Span = self.span;
        let value: Value = self.value(expr)?;
        self.span = span;
        Ok(value)
    }

    fn operation(&mut self, operation: &'a Operation, parts: &[Limits<'a>]) -> Result<Value> {
        let rank: Option<usize> = parts.iter().find_map(Limits::rank);
        match operation {
            Operation::Genarray { shape, default } => {
                let shape: Value = self.operand(shape)?;
                let frame: Ids = self.integers(&shape, "a shape")?;
                let default: Option<Value> = default.as_ref().map(|default| self.operand(default)).transpose()?;
                self.require_frame(&frame)?;
                let generators: Vec<Generator> = self.generators_within(parts, &frame)?;
                self.tabulate(&frame, &generators, &default.map_or(Fill::Zero, Fill::Default))
            }
            Operation::Modarray(array) => {
                let array: Value = self.operand(array)?;
                let mut frame: Ids = self.extents(&array);
                frame.truncate(rank.unwrap_or(usize::MAX));
                let generators: Vec<Generator> = self.generators_within(parts, &frame)?;
                if generators.is_empty() { Ok(array) } else { self.tabulate(&frame, &generators, &Fill::Old(array)) }
            }
            Operation::Fold { function, neutral } => {
                let neutral: Option<Value> = neutral.as_ref().map(|neutral| self.operand(neutral)).transpose()?;
                let generators = parts.iter().map(|part| self.generator(part, &vec![None; rank.unwrap_or(1)]));
                let generators: Vec<Generator> = generators.collect::<Result<_>>()?;
                self.fold(function, neutral, &generators)
            }
            Operation::Set => self.set(parts, rank),
        }
    }

    /// The library states its own requirements.
    pub(super) fn require_frame(&mut self, frame: &[Id]) -> Result<()> {
        if self.in_library() { Ok(()) } else { self.require_natural(frame) }
    }

    fn set(&mut self, parts: &[Limits<'a>], mut rank: Option<usize>) -> Result<Value> {
        let mut frame: Ids = Ids::new();
        let mut generators: Vec<Generator> = Vec::new();
        for limits in parts.iter().rev() {
            let is_open: bool = matches!(limits.limits[1], Limit::Absent);
            let inferred: Option<Vec<Option<Id>>> = is_open.then(|| self.infer_bounds(limits.part, rank)).flatten();
            let mut ends: Vec<Option<Id>> = inferred.unwrap_or_else(|| vec![None; rank.unwrap_or(1)]);
            if generators.is_empty() {
                rank = Some(ends.len());
                let generator: Generator = self.generator(limits, &ends)?;
                frame = generator.ranges.iter().zip(&ends).map(|(range, end)| end.unwrap_or(range.hi)).collect();
                self.require_frame(&frame)?;
                generators.push(generator);
            } else {
                for (end, &extent) in ends.iter_mut().zip(&frame) {
                    *end = Some(end.map_or(extent, |end| self.terms.combine(Prim::Min, end, extent)));
                }
                generators.push(self.generator(limits, &ends)?);
            }
        }
        generators.reverse();
        generators.iter().try_for_each(|generator| self.require_within(generator, &frame))?;
        self.tabulate(&frame, &generators, &Fill::Zero)
    }

    fn limits(&mut self, part: &'a Part, position: (usize, usize)) -> Result<Limits<'a>> {
        let mut limits: [Limit; 4] = [Limit::Absent, Limit::Absent, Limit::Absent, Limit::Absent];
        for (limit, expr) in limits.iter_mut().zip(part.generator.limits()) {
            let Some(expr) = expr.filter(|expr| !matches!(expr.kind, Kind::Dot)) else { continue };
            let value: Value = self.value(expr)?;
            let terms: Ids = self.integers(&value, "a bound")?;
            *limit = if value.rank() == 0 { Limit::All(terms[0]) } else { Limit::Each(terms) };
        }
        Ok(Limits { part, limits, position })
    }

    fn generators_within(&mut self, parts: &[Limits<'a>], frame: &[Id]) -> Result<Vec<Generator<'a>>> {
        let ends: Vec<Option<Id>> = frame.iter().copied().map(Some).collect();
        let within = |limits: &Limits<'a>| {
            let generator: Generator = self.generator(limits, &ends)?;
            self.require_within(&generator, frame).map(|()| generator)
        };
        parts.iter().map(within).collect()
    }

    /// `ends` has, for each axis, the extent that an absent upper bound stands for.
    fn generator(&mut self, limits: &Limits<'a>, ends: &[Option<Id>]) -> Result<Generator<'a>> {
        let Limits { part, limits: [lower, upper, step, width], position } = limits;
        let span: Span = self.span;
        self.locate(part.generator.span);
        self.check_rank(ends.len())?;
        if let Some(length) = limits.lengths().find(|&length| length != ends.len()) {
            let rank: usize = ends.len();
            return Err(self.error(format!("this generator has a vector of {length} axes for a shape of {rank}")));
        }
        let (zero, one): (Id, Id) = (self.terms.number(0), self.terms.number(1));
        let (above, below) = (is_strict(&part.generator.lower), is_strict(&part.generator.upper));
        let mut ranges: SmallVec<[Range; 3]> = SmallVec::new();
        for (axis, end) in ends.iter().enumerate() {
            let hi: Id = match (upper.on(axis), *end) {
                (Some(bound), _) => self.terms.offset(bound, i64::from(below == Some(false))),
                (None, Some(extent)) => self.terms.offset(extent, -i64::from(below == Some(true))),
                (None, None) => {
                    let help: &str = "write one, as in `iv < shape(a)`: only an array's shape or a selection by the \
                                      bare index in set notation implies it";
                    return Err(self.error("this generator has no upper bound").help(help));
                }
            };
            let lo: Id = self.terms.offset(lower.on(axis).unwrap_or(zero), i64::from(above == Some(true)));
            ranges.push(Range { lo, hi, step: step.on(axis).unwrap_or(one), width: width.on(axis).unwrap_or(one) });
        }
        let steps: Ids = ranges.iter().map(|range| range.step).collect();
        let positive: Id = self.all_pairs(Prim::Lt, steps.iter().map(|&step| (zero, step)));
        self.require_showing(positive, "the step {} is out of range: it must be at least 1", &[&steps])?;
        self.span = span;
        Ok(Generator { part, ranges, is_scalar: limits.is_scalar() && ends.len() == 1, position: *position })
    }

    fn require_within(&mut self, generator: &Generator, frame: &[Id]) -> Result<()> {
        if self.in_library() || self.is_plainly_empty(generator) {
            return Ok(());
        }
        let (los, his): (Ids, Ids) = generator.ranges.iter().map(|range| (range.lo, range.hi)).unzip();
        let zero: Id = self.terms.number(0);
        let pairs = los.iter().map(|&lo| (zero, lo)).chain(his.iter().copied().zip(frame.iter().copied()));
        let test: Id = self.all_pairs(Prim::Le, pairs);
        let span: Span = std::mem::replace(&mut self.span, generator.part.generator.span);
        self.require_showing(
            test,
            "the generator {} <= iv < {} is out of the range of the shape {}",
            &[&los, &his, frame],
        )?;
        self.span = span;
        Ok(())
    }

    pub(super) fn is_plainly_empty(&self, generator: &Generator) -> bool {
        generator.ranges.iter().any(|range| self.terms.decide(Prim::Le, range.hi, range.lo) == Some(true))
    }

    /// Whether the generator has no position.
    pub(super) fn is_empty(&mut self, generator: &Generator) -> Id {
        let (start, zero): (Id, Id) = (self.terms.boolean(false), self.terms.number(0));
        let pairs = generator.ranges.iter().flat_map(|range| [(range.hi, range.lo), (range.width, zero)]);
        pairs.fold(start, |any, (a, b)| {
            let test: Id = self.terms.compare(Prim::Le, a, b);
            self.terms.either(any, test)
        })
    }

    /// Whether step and width keep a position that lies between the bounds.
    pub(super) fn is_on_step(&mut self, range: Range, at: Id) -> Id {
        if self.terms.decide(Prim::Le, range.step, range.width) == Some(true) {
            return self.terms.boolean(true);
        }
        let (distance, zero): (Id, Id) = (self.terms.minus(at, range.lo), self.terms.number(0));
        let phase: Id = self.terms.combine(Prim::Rem, distance, range.step);
        match self.terms.int(range.width) {
            Some(1) => self.terms.compare(Prim::Eq, phase, zero),
            _ => self.terms.compare(Prim::Lt, phase, range.width),
        }
    }

    /// Whether the generator has this position.
    pub(super) fn covers(&mut self, generator: &Generator, positions: &[Id]) -> Id {
        let mut all: Id = self.terms.boolean(true);
        for (&range, &at) in generator.ranges.iter().zip(positions) {
            let own: Option<[Id; 3]> = self.terms.range(at);
            if own == Some([range.lo, range.hi, range.step]) && range.width == range.step {
                continue;
            }
            let above: Id = self.terms.compare(Prim::Le, range.lo, at);
            let is_whole: bool = own.is_some_and(|[_, extent, _]| extent == range.hi);
            let below: Id =
                if is_whole { self.terms.boolean(true) } else { self.terms.compare(Prim::Lt, at, range.hi) };
            for test in [above, below, self.is_on_step(range, at)] {
                all = self.terms.both(all, test);
            }
        }
        all
    }

    /// The generator's cell at this position.
    pub(super) fn cell(&mut self, generator: &Generator<'a>, positions: &[Id]) -> Result<Value> {
        let (span, Part { generator: index, block, cell }) = (self.span, generator.part);
        let mut values: Values = self.locally(|lowering| {
            let vector: Value = lowering.int_vector(positions);
            let items = vector.items().unwrap_or_default().iter().map(|&item| Value::Scalar(item));
            let scalars = index.scalars.iter().flatten().chain(index.vector.iter().filter(|_| generator.is_scalar));
            scalars.zip(items).for_each(|(&slot, item)| lowering.bind(slot, item));
            if let Some(slot) = index.vector.filter(|_| !generator.is_scalar) {
                lowering.bind(slot, vector);
            }
            lowering.block(block)?;
            lowering.values(cell)
        })?;
        let (position, count) = generator.position;
        if values.len() != count {
            self.locate(cell.span);
            return Err(self.error(format!("this cell gives {} values for {count} operations", values.len())));
        }
        self.span = span;
        Ok(values.swap_remove(position))
    }
}
