//! What an object needs from the linker, and linking one into a shared library.

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use super::Object;
use crate::ir::Routine;
use crate::runtime::{Blas, Library};
use crate::source::{Error, Result};
use crate::x86::{Import, libmvec};

/// An object's references to OpenMP are weak, and a linker may drop a library that has no others.
const OPENMP: [&str; 2] = ["-Wl,--no-as-needed", "-lgomp"];

/// Where routines come from: the BLAS library, as it was named and as it was loaded, or a library of their own.
pub(crate) struct Libraries<'a> {
    pub blas: &'a Blas,
    pub loaded: &'a Library,
    pub routines: &'a [&'a Routine],
}

/// The system's library that has an import, unless that is the C library.
fn system_library(import: &Import) -> Option<&'static str> {
    match import {
        Import::Math(name, _) if libmvec::is_vector(name) => Some("-lmvec"),
        Import::Math(..) => Some("-lm"),
        _ => None,
    }
}

/// The flags for `cc` that provide these imports, each library before those that it needs.
pub(super) fn flags(imports: &[Import], &Libraries { blas, routines, .. }: &Libraries) -> Result<Vec<String>> {
    let mut flags: Vec<String> = Vec::new();
    let mut linked: Vec<&Path> = Vec::new();
    for symbol in imports.iter().filter(|import| matches!(import, Import::Routine(_))).map(Import::name) {
        let declared =
            routines.iter().filter(|routine| routine.instances.iter().any(|instance| instance.symbol == symbol));
        let path: &Path = match (declared.into_iter().find_map(|routine| routine.library.as_ref()), blas) {
            (Some((path, _)), _) | (None, Blas::Library(path)) => path,
            _ => {
                return Err(Error::input(format!("an object cannot carry the routine `{symbol}`"))
                    .help("name a library that has it with `--blas PATH`"));
            }
        };
        if !linked.contains(&path) {
            linked.push(path);
            flags.extend(library(path));
        }
    }
    let mut system: Vec<&str> = imports.iter().filter_map(system_library).collect();
    system.extend(system.contains(&"-lmvec").then_some("-lm"));
    flags.extend(["-lmvec", "-lm"].into_iter().filter(|flag| system.contains(flag)).map(str::to_owned));
    if imports.contains(&Import::Fork) {
        flags.extend(OPENMP.map(str::to_owned));
    }
    Ok(flags)
}

/// A file is found again at run time in its own folder, and a bare name wherever the loader looks.
fn library(path: &Path) -> Vec<String> {
    let Ok(file) = std::fs::canonicalize(path) else { return vec![format!("-l:{}", path.display())] };
    let folder: String = file.parent().unwrap_or(&file).display().to_string();
    let mut flags: Vec<String> = vec![file.display().to_string()];
    // `-Wl` splits at commas.
    match folder.contains(',') {
        true => flags.extend(["-Xlinker".to_owned(), format!("-rpath={folder}")]),
        false => flags.push(format!("-Wl,-rpath,{folder}")),
    }
    flags
}

/// The bytes of the shared library that the system's `cc` makes of an object.
pub(crate) fn shared_library(object: &Object) -> Result<Vec<u8>> {
    let unwritable = |cause: std::io::Error| Error::io("write to", &std::env::temp_dir().display().to_string(), &cause);
    let folder: tempfile::TempDir = tempfile::tempdir().map_err(unwritable)?;
    let [input, output]: [PathBuf; 2] = ["kernel.o", "kernel.so"].map(|name| folder.path().join(name));
    std::fs::write(&input, &object.bytes).map_err(unwritable)?;
    let mut command: Command = Command::new("cc");
    command.args(["-shared", "-Wl,-z,defs,-z,text", "-o"]).arg(&output).arg(&input).args(&object.link);
    if object.link.iter().any(|flag| flag == OPENMP[1]) {
        // OpenMP's threads outlive a call, and would crash if their code were unloaded.
        command.arg("-Wl,-z,nodelete");
    }
    let linked: Output = command.stdin(Stdio::null()).output().map_err(|cause| {
        Error::io("run", "`cc`, which links a shared library", &cause).help("an object (`.o`) needs no other tool")
    })?;
    if !linked.status.success() {
        let report: String = String::from_utf8_lossy(&linked.stderr).trim().to_owned();
        return Err(Error::input("`cc` could not link the shared library").help(report));
    }
    std::fs::read(&output).map_err(|cause| Error::io("read", "the library that `cc` linked", &cause))
}
