//! The C front end. `docs/c.md` describes it for users.
//!
//! | step | gives |
//! | --- | --- |
//! | `cpp`, `preprocess`, `annotations` | a syntax tree, its attributes and pragmas, and the way back to the files |
//! | `elaborate` | typed statements, with calls inlined and pointers as an array and a position |
//! | `pointers` | one known array for every access |
//! | `jumps` | only branches and loops |
//! | `heap` | the allocations whose failure the source tests for |
//! | `live` | no dead assignment, and what each branch and loop hands on |
//! | `lift` | core terms, and the test under which they are right |
//! | `regions` | the same for parts of a function, where its whole has no such test |

mod annotations;
mod cpp;
mod elaborate;
mod heap;
mod jumps;
mod lift;
mod live;
mod pointers;
mod preprocess;
mod regions;

use std::path::PathBuf;

use super::{Entry, Request};
use crate::ir::{Math, Program};
use crate::source::{Location, Result, Source};
use elaborate::Elaborated;

pub(crate) use regions::regions;

/// What only a C file needs to be told.
#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    pub includes: Vec<PathBuf>,
    /// `NAME` or `NAME=VALUE`.
    pub defines: Vec<String>,
    /// The arrays whose contents the caller ignores afterwards.
    pub scratch: Vec<String>,
    /// Says whether an accumulation over several loops or statements may become one sum.
    pub math: Math,
}

pub(super) fn read(source: &Source, request: &Request) -> Result<Program> {
    let (text, unit) = preprocess::parse(source, &request.c)?;
    let Elaborated { mut plain, sites, location, allocations } =
        elaborate::entry(&text, &unit, request.entry.as_deref())?;
    let compares_arrays: bool = pointers::resolve(&mut plain, &sites)?;
    jumps::remove(&mut plain, &location);
    let notes: Vec<(Location, String)> = heap::analyze(&mut plain, allocations, request.c.math);
    live::analyze(&mut plain);
    let mut program: Program = lift::lift(plain, sites, request, location, compares_arrays)?;
    program.notes.extend(notes);
    Ok(program)
}

pub(super) fn default_entry(source: &Source, settings: &Settings) -> Result<Entry> {
    let (text, unit) = preprocess::parse(source, settings)?;
    let name: String = elaborate::default_name(&text, &unit)?;
    Ok(Entry { selector: name.clone(), label: name })
}
