//! FPCore 2.0, which `docs/fpcore.md` describes.
//!
//! Only the requested core and those that it calls are lowered, so a mistake in one core does not stop the others.

mod arithmetic;
mod calls;
mod expr;
mod file;
mod hints;
mod loops;
mod number;
mod plan;
mod tensor;
#[cfg(test)]
mod tests;

use crate::ir::Program;
use crate::source::sexp::{self, Sexp};
use crate::source::{Result, Source};
use calls::Goal;
use file::File;

pub(super) use hints::hints;

pub(super) fn read(source: &Source, entry: Option<&str>) -> Result<Program> {
    let forms: Vec<Sexp> = sexp::read(source)?;
    let file: File = File::new(source, &forms)?;
    calls::lower(&file, file.select(entry)?, Goal::Body)
}

pub(super) fn precondition(source: &Source, entry: Option<&str>) -> Result<Option<Program>> {
    let forms: Vec<Sexp> = sexp::read(source)?;
    let file: File = File::new(source, &forms)?;
    let position: usize = file.select(entry)?;
    let stated: bool = file.core(position)?.properties.all(":pre").next().is_some();
    stated.then(|| calls::lower(&file, position, Goal::Precondition)).transpose()
}

pub(super) fn labels(source: &Source) -> Result<Vec<String>> {
    let forms: Vec<Sexp> = sexp::read(source)?;
    let file: File = File::new(source, &forms)?;
    let label = |position: usize| file.label(position).map_or_else(|| format!("core {}", position + 1), str::to_owned);
    Ok((0..forms.len()).map(label).collect())
}
