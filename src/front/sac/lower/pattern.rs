//! Matches values against type patterns. Element types and ranks decide now; extents become requirements.

use smallvec::SmallVec;

use super::Lowering;
use super::value::{Ids, LIST_LIMIT, Value};
use crate::front::sac::syntax::ast::{Axis, Base, Definition, Pattern, Slot};
use crate::ir::typing::Known;
use crate::ir::{Id, Prim, Scalar};
use crate::source::Result;

#[derive(Clone)]
pub(super) enum Binding {
    Int(Id),
    Vector(Ids),
    Base(Base),
}

/// How values fit their patterns.
#[derive(Clone, Default)]
pub(super) struct Fit {
    pub names: SmallVec<[(Slot, Binding); 2]>,
    /// Extents with the number that a pattern states for them, and with an earlier use of their name.
    pub fixed: Vec<(Id, Id)>,
    pub repeated: Vec<(Id, Id)>,
}

#[derive(PartialEq)]
enum Match {
    Yes,
    No,
    /// It has two groups of axes, and another parameter must tell the size of one.
    Later,
}

impl Fit {
    pub fn get(&self, slot: Slot) -> Option<&Binding> {
        self.names.iter().find(|(other, _)| *other == slot).map(|(_, binding)| binding)
    }

    /// Binds a name, or notes what its second use demands. False if that cannot hold.
    fn unify(&mut self, slot: Option<Slot>, new: Binding) -> bool {
        let Some(slot) = slot else { return true };
        let pairs: Vec<(Id, Id)> = match (self.get(slot), new) {
            (None, new) => {
                self.names.push((slot, new));
                return true;
            }
            (Some(Binding::Base(old)), Binding::Base(new)) => return *old == new,
            (Some(Binding::Int(old)), Binding::Int(new)) => vec![(*old, new)],
            (Some(Binding::Vector(old)), Binding::Vector(new)) if old.len() == new.len() => {
                old.iter().copied().zip(new).collect()
            }
            _ => return false,
        };
        self.repeated.extend(pairs.into_iter().filter(|(a, b)| a != b).map(|(a, b)| (a.min(b), a.max(b))));
        true
    }
}

fn admits(pattern: &Pattern, value: &Value) -> bool {
    let (least, only) = pattern.rank();
    let rank_fits: bool = if only { value.rank() == least } else { value.rank() >= least };
    rank_fits && (pattern.base == value.base() || matches!(pattern.base, Base::Generic(_)))
}

impl Lowering<'_> {
    /// How the arguments fit the definition, unless they plainly do not.
    pub(super) fn fit(&mut self, definition: &Definition, arguments: &[Value]) -> Option<Fit> {
        let params = || definition.params.iter().zip(arguments);
        if definition.params.len() != arguments.len() || !params().all(|((_, pattern), value)| admits(pattern, value)) {
            return None;
        }
        let mut fit: Fit = Fit::default();
        for name in definition.params.iter().chain(&definition.results).flat_map(|(_, pattern)| pattern.names()) {
            if let Some((_, value)) = params().find(|((slot, _), _)| *slot == name) {
                let binding: Binding = self.binding_of(value)?;
                fit.unify(Some(name), binding);
            }
        }
        let mut pending: SmallVec<[(&Pattern, &Value); 4]> =
            params().map(|((_, pattern), value)| (pattern, value)).collect();
        while !pending.is_empty() {
            let count: usize = pending.len();
            for (pattern, value) in std::mem::take(&mut pending) {
                match self.match_pattern(pattern, value, &mut fit) {
                    Match::Yes => {}
                    Match::No => return None,
                    Match::Later => pending.push((pattern, value)),
                }
            }
            if pending.len() == count {
                return None;
            }
        }
        let is_possible = |&(a, b): &(Id, Id)| self.terms.decide(Prim::Eq, a, b) != Some(false);
        fit.fixed.iter().all(is_possible).then_some(fit)
    }

    /// What a parameter stands for in the patterns that use its name.
    fn binding_of(&mut self, value: &Value) -> Option<Binding> {
        match value {
            Value::Scalar(num) if num.ty == Scalar::I32 => Some(Binding::Int(self.terms.exact(*num))),
            _ if value.rank() == 1 => self.integers(value, "a shape").ok().map(Binding::Vector),
            _ => None,
        }
    }

    /// The number of axes that an item of a pattern stands for, if the names that are bound tell it.
    fn axis_count(&mut self, axis: &Axis, fit: &Fit, relies: bool) -> Option<usize> {
        let &Axis::Many { least, exact: false, count, shape } = axis else {
            return Some(if let Axis::Many { least, .. } = *axis { least } else { 1 });
        };
        let count: i64 = match [shape, count].into_iter().flatten().find_map(|slot| fit.get(slot))? {
            Binding::Vector(extents) => extents.len() as i64,
            Binding::Int(count) if relies => self.rely_on(*count)?,
            Binding::Int(count) => self.terms.int(*count)?,
            Binding::Base(_) => return None,
        };
        Some(count.clamp(least as i64, LIST_LIMIT as i64 + 1) as usize)
    }

    fn match_pattern(&mut self, pattern: &Pattern, value: &Value, fit: &mut Fit) -> Match {
        let is_open = |axis: &&Axis| matches!(axis, Axis::Many { exact: false, .. });
        let relies: bool = pattern.axes.iter().filter(is_open).count() > 1;
        let counts: SmallVec<[Option<usize>; 4]> =
            pattern.axes.iter().map(|axis| self.axis_count(axis, fit, relies)).collect();
        let open: usize = counts.iter().filter(|count| count.is_none()).count();
        let spare: usize = match value.rank().checked_sub(counts.iter().flatten().sum()) {
            _ if open > 1 => return Match::Later,
            Some(spare) if open == 1 || spare == 0 => spare,
            _ => return Match::No,
        };
        let extents: Ids = self.extents(value);
        let mut rest: &[Id] = &extents;
        let mut fits: bool = match pattern.base {
            Base::Generic(name) => fit.unify(Some(name), Binding::Base(value.base())),
            base => base == value.base(),
        };
        for (axis, count) in pattern.axes.iter().zip(counts) {
            let own: &[Id] = rest.split_off(..count.unwrap_or(spare)).expect("the counts add up to the rank");
            match *axis {
                Axis::Fixed(extent) => fit.fixed.push((own[0], self.terms.number(extent))),
                Axis::One(name) => fits &= fit.unify(name, Binding::Int(own[0])),
                Axis::Many { least, count, shape, .. } => {
                    let rank: Id = self.terms.number(own.len() as i64);
                    fits &= own.len() >= least && fit.unify(count, Binding::Int(rank));
                    fits &= shape.is_none() || fit.unify(shape, Binding::Vector(own.into()));
                }
            }
        }
        if fits { Match::Yes } else { Match::No }
    }

    /// For each axis the extent that the pattern states, if the names that are bound tell its rank.
    pub(super) fn stated(&mut self, pattern: &Pattern, fit: &Fit) -> Option<Vec<Option<Id>>> {
        let mut extents: Vec<Option<Id>> = Vec::new();
        for axis in &pattern.axes {
            let name: Option<Slot> = match *axis {
                Axis::Fixed(_) => None,
                Axis::One(name) | Axis::Many { shape: name, .. } => name,
            };
            match (axis, name.and_then(|name| fit.get(name))) {
                (Axis::Fixed(extent), _) => extents.push(Some(self.terms.number(*extent))),
                (Axis::One(_), Some(Binding::Int(extent))) => extents.push(Some(*extent)),
                (Axis::Many { .. }, Some(Binding::Vector(shape))) => extents.extend(shape.iter().copied().map(Some)),
                _ => extents.extend(std::iter::repeat_n(None, self.axis_count(axis, fit, false)?)),
            }
        }
        Some(extents)
    }

    /// Requires what the fit has noted, and forgets it.
    fn require_fit(&mut self, fit: &mut Fit, values: &[Value], template: impl FnOnce(&Self) -> String) -> Result<()> {
        let test: Id = self.all_pairs(Prim::Eq, fit.fixed.drain(..).chain(fit.repeated.drain(..)));
        if self.terms.truth(test) == Some(true) {
            return Ok(());
        }
        let shown: Vec<Value> = self.shown(values);
        self.require(test, &template(self), &shown)
    }

    /// Scalars as they are, and the shapes of all else.
    pub(super) fn shown(&mut self, values: &[Value]) -> Vec<Value> {
        let shown = |value: &Value| {
            let extents: Ids = self.extents(value);
            if value.scalar().is_some() { value.clone() } else { self.int_vector(&extents) }
        };
        values.iter().map(shown).collect()
    }

    /// The words for [`Lowering::shown`] of a definition's arguments.
    pub(super) fn argument_words(definition: &Definition, arguments: &[Value]) -> String {
        let words = definition.params.iter().zip(arguments).map(|(&(slot, _), value)| {
            format!("{} {} {{}}", definition.describe(slot), if value.scalar().is_some() { "is" } else { "has shape" })
        });
        words.collect::<Vec<String>>().join(", ")
    }

    pub(super) fn require_arguments(
        &mut self,
        definition: &Definition,
        arguments: &[Value],
        fit: &mut Fit,
    ) -> Result<()> {
        self.require_fit(fit, arguments, |lowering| {
            let words: String = Lowering::argument_words(definition, arguments);
            format!("the arguments do not fit `{}`: {words}", lowering.signature(definition))
        })
    }

    /// The result as a value of its type, which may bind more names.
    pub(super) fn require_result(
        &mut self,
        definition: &Definition,
        pattern: &Pattern,
        result: &Value,
        fit: &mut Fit,
    ) -> Result<Value> {
        let result: Value = self.coerce(result, pattern.base)?;
        let stated: Option<Ids> = self.stated(pattern, fit).and_then(|extents| extents.into_iter().collect());
        let template = |lowering: &Self| {
            let (name, ty) = (&definition.name, lowering.spell(pattern, definition));
            let wanted: &str = if stated.is_some() { " of shape {}" } else { "" };
            format!("the result of `{name}` has shape {{}}, which does not fit its type `{ty}`{wanted}")
        };
        let own: Ids = self.extents(&result);
        let fits: bool = self.match_pattern(pattern, &result, fit) != Match::No;
        let test: Id = self.all_pairs(Prim::Eq, fit.fixed.drain(..).chain(fit.repeated.drain(..)));
        if !fits || self.terms.truth(test) != Some(true) {
            let shown: [Value; 2] = [self.int_vector(&own), self.int_vector(stated.as_deref().unwrap_or_default())];
            if !fits {
                let message: String = self.message(&template(self), &shown);
                return Err(self.error(message));
            }
            self.require(test, &template(self), &shown)?;
        }
        Ok(self.with_fixed_length(result, stated.as_deref().unwrap_or_default()))
    }

    /// The value, as a list if it is a vector whose length is required to be a small constant but is not written so.
    pub(super) fn with_fixed_length(&mut self, value: Value, required: &[Id]) -> Value {
        match (&value, self.fixed_length(required, LIST_LIMIT)) {
            (Value::Array(array), Some(length)) if value.rank() == 1 && array.extents[..] != *required => {
                value.with_items(self.first_items(&value, length))
            }
            _ => value,
        }
    }

    /// A pattern as its definition writes it.
    pub(super) fn spell(&self, pattern: &Pattern, definition: &Definition) -> String {
        let name = |slot: Option<Slot>| slot.map_or(".", |slot| &definition.variables[slot]);
        let axis = |axis: &Axis| match *axis {
            Axis::Fixed(extent) => extent.to_string(),
            Axis::One(slot) => name(slot).to_owned(),
            Axis::Many { least, exact: true, shape, .. } => format!("{least}:{}", name(shape)),
            Axis::Many { least: 0, count: None, shape: None, .. } => "*".to_owned(),
            Axis::Many { least: 1, count: None, shape: None, .. } => "+".to_owned(),
            Axis::Many { least: 0, count, shape, .. } => format!("{}:{}", name(count), name(shape)),
            Axis::Many { least, count, shape, .. } => format!("{}>{}:{}", name(count), least - 1, name(shape)),
        };
        let (base, axes): (&str, Vec<String>) = (self.base_name(pattern.base), pattern.axes.iter().map(axis).collect());
        if axes.is_empty() { base.to_owned() } else { format!("{base}[{}]", axes.join(",")) }
    }

    pub(super) fn signature(&self, definition: &Definition) -> String {
        let param = |(slot, pattern): &(Slot, Pattern)| {
            format!("{} {}", self.spell(pattern, definition), definition.variables[*slot])
        };
        format!("{}({})", definition.name, definition.params.iter().map(param).collect::<Vec<String>>().join(", "))
    }
}
