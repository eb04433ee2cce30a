//! From machine code to files that other programs link: an ELF object or a shared library, and its C header.

mod drop_in;
mod elf;
mod header;
mod link;
mod names;
mod needs;
mod signature;

pub(crate) use drop_in::drop_in;
pub(crate) use header::{is_ours, prototype};
pub(crate) use link::{Libraries, shared_library};
pub(crate) use names::symbol;
pub(crate) use signature::{direct, with_status};

use crate::ir::boundary::Export;
use crate::ir::{Math, Sites};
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

/// Exports `code`, which was compiled under `math`.
pub(crate) fn object(
    export: &Export,
    mut code: Code,
    sites: &Sites,
    math: Math,
    libraries: &Libraries,
) -> Result<Object> {
    if export.words.len() != code.arity.0 {
        return Err(Error::internal("the exported function has another signature than the program"));
    }
    let link: Vec<String> = link::flags(&code.imports, libraries)?;
    for import in &mut code.imports {
        if let Import::Routine(symbol) = import {
            *symbol = libraries.loaded.link_name(symbol);
        }
    }
    let glue: Code = x86::glue(export, &code, sites)?;
    let globals: Vec<String> = export.global_symbols();
    let outside = code.imports.iter().chain(&glue.imports).filter(|import| import.is_outside());
    if let Some(name) = outside.map(Import::name).find(|name| globals.contains(name)) {
        return Err(Error::input(format!("the function cannot be named `{name}`, since it calls one of that name"))
            .help("give it another name with `--name`"));
    }
    let header: String = header::write(export, &needs::sentences(&code, math, &link));
    Ok(Object { bytes: elf::write(export, &code, &glue)?, header, link })
}
