//! Infers the missing upper bounds of set notation from the selections by its bare index.

use super::value::{Ids, Value};
use super::{Checkpoint, Lowering};
use crate::front::sac::syntax::ast::{Access, Expr, Generator, Kind, Part, Slot, assignments};
use crate::ir::typing::Known;
use crate::ir::{Id, Prim};

/// What a cell holds that bears on its bounds.
#[derive(Default)]
struct Survey<'a> {
    /// Each array with the items of its index, of which one is the bare index.
    selections: Vec<(&'a Expr, &'a [Expr])>,
    /// The scalar indices, and the other variables, that differ from cell to cell.
    scalars: Vec<Slot>,
    others: Vec<Slot>,
}

impl<'a> Survey<'a> {
    fn of(part: &'a Part) -> Survey<'a> {
        let is_own = |slot: Slot| part.generator.names().any(|own| own == slot);
        let mut survey: Survey = Survey::default();
        survey.note(part);
        part.cell.walk(&mut |expr| {
            let (array, items): (&Expr, &[Expr]) = match &expr.kind {
                Kind::Access(array, Access::Select(items)) => (array, items),
                Kind::Call(callee, operands) if matches!(callee.name.as_str(), "sel" | "psi") => match &operands[..] {
                    [Expr { kind: Kind::Vector(items), .. }, array] => (array, items),
                    [_, array] => (array, &operands[..1]),
                    _ => return true,
                },
                Kind::With(with) => {
                    let shadows: bool = with.parts.iter().any(|inner| inner.generator.names().any(is_own));
                    with.parts.iter().filter(|_| !shadows).for_each(|inner| survey.note(inner));
                    return !shadows;
                }
                _ => return true,
            };
            if items.iter().any(|item| matches!(item.kind, Kind::Variable(slot) if is_own(slot))) {
                survey.selections.push((array, items));
            }
            true
        });
        survey
    }

    fn note(&mut self, part: &Part) {
        self.scalars.extend(part.generator.scalars.iter().flatten());
        self.others.extend(part.generator.vector);
        assignments(&part.block, &mut self.others);
    }
}

impl<'a> Lowering<'a> {
    /// For each axis of the index, the least extent that it selects from. `None` if not even the rank can be told.
    pub(super) fn infer_bounds(&mut self, part: &'a Part, rank: Option<usize>) -> Option<Vec<Option<Id>>> {
        let survey: Survey = Survey::of(part);
        let start: Checkpoint = self.checkpoint();
        // The arrays are evaluated with one stand-in for all scalar indices. An extent that mentions it is no bound.
        let end: Id = self.terms.number(i32::MAX.into());
        let stand_in: Id = self.terms.axis(end);
        let index: Value = Value::Scalar(self.terms.narrow(stand_in));
        self.scopes.push(Vec::new());
        survey.scalars.iter().for_each(|&slot| self.bind(slot, index.clone()));
        survey.others.iter().for_each(|&slot| self.bind(slot, None));
        let mut found: Vec<(usize, Id)> = Vec::new();
        let mut lengths: Vec<usize> = Vec::new();
        for &(array, items) in &survey.selections {
            self.note_selection(&part.generator, array, items, &mut found, &mut lengths);
        }
        self.restore(start);
        let mut ends: Vec<Option<Id>> = vec![None; rank.or(lengths.into_iter().min())?];
        for (axis, extent) in found {
            if let Some(end) = ends.get_mut(axis).filter(|_| !self.terms.mentions(extent, stand_in)) {
                *end = Some(end.map_or(extent, |end| self.terms.combine(Prim::Min, end, extent)));
            }
        }
        Some(ends)
    }

    /// The value of an expression, unless it needs something that differs from cell to cell.
    fn probe(&mut self, expr: &'a Expr) -> Option<Value> {
        let start: Checkpoint = self.checkpoint();
        self.value(expr).inspect_err(|_| self.restore(start)).ok()
    }

    /// Adds the extent that each axis of the index meets, and the length that this gives an index vector.
    fn note_selection(
        &mut self,
        index: &Generator,
        array: &'a Expr,
        items: &'a [Expr],
        found: &mut Vec<(usize, Id)>,
        lengths: &mut Vec<usize>,
    ) -> Option<()> {
        let array: Value = self.probe(array)?;
        let extents: Ids = self.extents(&array);
        let mut axis: usize = 0;
        for (k, item) in items.iter().enumerate() {
            let end: usize = extents.len().checked_sub(items.len() - k - 1)?;
            if let Some(own) = index.scalars.iter().flatten().position(|&slot| item.is_variable(slot)) {
                found.push((own, *extents.get(axis)?));
            }
            axis = match item.kind {
                Kind::Variable(slot) if index.vector == Some(slot) => {
                    let met: &[Id] = extents.get(axis..end)?;
                    found.extend(met.iter().copied().enumerate());
                    lengths.push(met.len());
                    end
                }
                Kind::Dots => end,
                Kind::Dot => axis + 1,
                _ => axis + self.probe(item).and_then(|value| Some(value.items()?.len())).unwrap_or(1),
            };
        }
        Some(())
    }
}
