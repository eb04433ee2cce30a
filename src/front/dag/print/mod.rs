//! Prints a core program in the dag notation.
//!
//! [`translate`] turns terms into expressions, [`roots`] splits the outputs into dags, [`order`] finds an order in
//! which each `Load` sees the memory that its term reads, and [`write`] names what is shared.

mod expr;
mod order;
mod roots;
#[cfg(test)]
mod tests;
mod translate;
mod write;

use rustc_hash::FxHashSet;

use super::{MEMORY, continues_name, starts_name};
use crate::ir::{Function, Id, Program, Scalar, Type};
use crate::source::{Error, Result};
use roots::Root;
use translate::Translator;

/// The text of a program without library routines, or the reason why the notation cannot express it.
///
/// The text gives the same outputs wherever the program does not fail, except that a fused multiply-add becomes two
/// operations and that integers used as values are computed in binary64.
pub(crate) fn print(program: &Program) -> Result<String> {
    let function: &Function = program.entry();
    check_inputs(function)?;
    let memory: Option<Id> = function.outputs.iter().find(|output| output.name == MEMORY).map(|output| output.term);
    let states: Vec<Option<Id>> = roots::states(function, memory);
    let mut translator: Translator = Translator::new(function, &states);
    let roots: Vec<Root> = roots::roots(&mut translator, &states)?;
    Ok(write::write(function, &translator.exprs, &order::order(&translator.exprs, &roots)?))
}

fn inexpressible(what: impl std::fmt::Display) -> Error {
    Error::input(format!("the dag notation cannot express {what}"))
}

fn check_inputs(function: &Function) -> Result<()> {
    let mut names: FxHashSet<String> = FxHashSet::default();
    for param in &function.params {
        let name: &str = &param.name;
        match param.ty() {
            Type::Array(Scalar::F64, 1) if name == MEMORY => continue,
            Type::Scalar(Scalar::F64 | Scalar::I64) => {}
            ty => return Err(inexpressible(format_args!("the input `{name}`, which has type {ty}"))),
        }
        if !name.starts_with(starts_name) || !name.chars().all(continues_name) || !names.insert(name.to_lowercase()) {
            return Err(inexpressible(format_args!("the name of the input `{name}`")));
        }
    }
    Ok(())
}

/// A limit on work, which keeps printing linear in the program.
struct Budget(usize);

impl Budget {
    fn spend(&mut self, steps: usize) -> Result<()> {
        self.0 = self.0.checked_sub(steps).ok_or_else(|| inexpressible("this program within its limit of size"))?;
        Ok(())
    }
}
