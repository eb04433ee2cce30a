//! From machine code to files that other programs link: an ELF object or a shared library, and its C header.

mod drop_in;
mod elf;
mod header;
mod link;
mod names;
mod signature;

pub(crate) use drop_in::drop_in;
pub(crate) use header::{is_ours, prototype};
pub(crate) use link::shared_library;
pub(crate) use names::symbol;
pub(crate) use signature::{direct, with_status};

use crate::ir::boundary::Export;
use crate::ir::{Routine, Sites};
use crate::runtime::Blas;
use crate::source::{Error, Result};
use crate::x86::{self, Code, Import};

/// A program as a C function.
pub(crate) struct Object {
    /// A position-independent, relocatable ELF file.
    pub bytes: Vec<u8>,
    pub header: String,
    /// What a linker needs besides the C library.
    pub link: Vec<String>,
}

/// Exports `code`, whose routines are those of `blas`, or have a library of their own.
pub(crate) fn object(
    export: &Export,
    code: &Code,
    sites: &Sites,
    blas: &Blas,
    routines: &[&Routine],
) -> Result<Object> {
    if export.words.len() != code.arity.0 {
        return Err(Error::internal("the exported function has another signature than the program"));
    }
    let glue: Code = x86::glue(export, code, sites)?;
    let globals: Vec<String> = export.global_symbols();
    let outside = code.imports.iter().chain(&glue.imports).filter(|import| import.is_outside());
    if let Some(name) = outside.map(Import::name).find(|name| globals.contains(name)) {
        return Err(Error::input(format!("the function cannot be named `{name}`, since it calls one of that name"))
            .help("give it another name with `--name`"));
    }
    let link: Vec<String> = link::flags(&code.imports, blas, routines)?;
    Ok(Object { bytes: elf::write(export, code, &glue)?, header: header::write(export, code.isa, &link), link })
}
