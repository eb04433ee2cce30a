//! The array language, a subset of SaC. `docs/sac.md` describes it.
//!
//! [`syntax`] reads a file, and [`lower`] interprets its entry abstractly, building core terms through [`terms`]. The
//! array [`library`] is SaC source.

mod library;
mod lower;
mod syntax;
mod terms;
#[cfg(test)]
mod tests;

use super::{Entry, Request};
use crate::ir::{Program, Scalar};
use crate::source::{Error, Result, Source, Span};
use syntax::ast::{Axis, Base, Definition, Pattern, Unit};

pub(super) fn read(source: &Source, request: &Request) -> Result<Program> {
    let unit: Unit = syntax::parse(source)?;
    let candidates: Vec<&Definition> = candidates(source, &unit, request.entry.as_deref())?;
    lower::lower(source, &unit, &candidates, request)
}

pub(super) fn default_entry(source: &Source) -> Result<Entry> {
    let name: String = candidates(source, &syntax::parse(source)?, None)?[0].name.clone();
    Ok(Entry { selector: name.clone(), label: name })
}

/// The definitions that `entry` can mean, in the order of the file. There is at least one.
fn candidates<'a>(source: &Source, unit: &'a Unit, entry: Option<&str>) -> Result<Vec<&'a Definition>> {
    let last: &Definition =
        unit.functions.last().ok_or_else(|| source.error(Span::default(), "this file holds no function"))?;
    let name: &str = entry.unwrap_or(if unit.overloads.contains_key("main") { "main" } else { &last.name });
    let named: Vec<&Definition> = match name.parse::<usize>() {
        Ok(position) => position.checked_sub(1).and_then(|at| unit.functions.get(at)).into_iter().collect(),
        Err(_) => unit.functions.iter().filter(|function| function.name == name).collect(),
    };
    if named.is_empty() {
        let error: Error = Error::input(format!("{} has no entry `{name}`", source.name()));
        return Err(error.suggest(name, unit.functions.iter().map(|function| &function.name)));
    }
    Ok(named)
}

/// The element type of a text such as `double[.,3]`, and each extent that it states.
pub(crate) fn parse_type(text: &str) -> Result<(Scalar, Vec<Option<usize>>)> {
    let source: Source = Source::new("<type>", text);
    let Pattern { base, axes, span } = syntax::parse_pattern(&source)?;
    let extent = |axis: &Axis| match *axis {
        Axis::Fixed(extent) => Some(Some(extent as usize)),
        Axis::One(_) => Some(None),
        Axis::Many { .. } => None,
    };
    match (base, axes.iter().map(extent).collect()) {
        (Base::Scalar(elem), Some(extents)) => Ok((elem, extents)),
        _ => Err(source.error(span, "expected an element type and a rank, such as `double[.,3]`")),
    }
}
