//! `saturate build`

use std::path::{Path, PathBuf};

use serde_json::json;

use super::flags::{Input, Tuning};
use super::{Passed, note, print, print_json};
use crate::export::{self, Object};
use crate::ir::Function;
use crate::ir::boundary::Export;
use crate::pipeline::{Compiler, Emit, Engine, Kernel, Options, Program};
use crate::report::nests;
use crate::runtime::Blas;
use crate::runtime::files::write_whole;
use crate::schedule::Caller;
use crate::source::{Error, Result};

#[derive(clap::Args)]
pub(super) struct Build {
    #[command(flatten)]
    input: Input,
    /// The object (.o) or shared library (.so) to write; its header goes beside it
    #[arg(short, long, value_name = "OUT")]
    output: PathBuf,
    /// The name of the C function [default: the entry's, or for main the file's]
    #[arg(long, value_name = "SYMBOL")]
    name: Option<String>,
    /// Return the scalar result itself and no status, so that a failure aborts
    #[arg(long)]
    direct: bool,
    /// Also print the object's own loops or machine code
    #[arg(long, value_enum)]
    emit: Option<Form>,
    /// Print one JSON object, with the flags for the linker and what became of each nest
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    tuning: Tuning,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Form {
    /// The scheduled loops
    Loops,
    /// The machine code
    Asm,
}

impl From<Form> for Emit {
    fn from(form: Form) -> Emit {
        match form {
            Form::Loops => Emit::Loops,
            Form::Asm => Emit::Asm,
        }
    }
}

impl Build {
    pub fn execute(self) -> Result<Passed> {
        let (is_shared, header): (bool, PathBuf) = (is_shared(&self.output)?, header_path(&self.output)?);
        let compiler: Compiler = super::flags::compiler(self.options()?)?;
        let program: Program = self.input.read(&compiler, &[])?;
        let mut export: Export = self.export(&program)?;
        // A library of one hidden function would be of no use.
        if is_shared {
            export.linkage.visibility = Default::default();
        }
        let kernel: Kernel = compiler.compile(&program)?;
        let object: Object = kernel.object(&export)?;
        let text: Option<String> = self.emit.map(|form| kernel.emit_object(form.into())).transpose()?;
        let library: Option<Vec<u8>> = is_shared.then(|| export::shared_library(&object)).transpose()?;
        write_both((&self.output, library.as_ref().unwrap_or(&object.bytes)), (&header, object.header.as_bytes()))?;

        let [output, header] = [&self.output, &header].map(|path| path.display().to_string());
        if self.json {
            let mut fields =
                json!({ "output": output, "header": header, "symbol": export.label(), "link": object.link });
            fields["nests"] = nests::json(&kernel.nests(Caller::Pointers), kernel.sites());
            text.into_iter().for_each(|text| fields["program"] = text.into());
            print_json(fields)?;
        } else {
            text.iter().try_for_each(|text| print(text))?;
            if compiler.has_vectors() && program.core.entry().origin.is_some() {
                nests::hot_scalar_loops(&kernel.nests(Caller::Pointers), kernel.sites())
                    .iter()
                    .for_each(|line| note(line));
            }
            nests::unapplied(&kernel.nests(Caller::Pointers), kernel.sites(), &compiler.rules().schedules)
                .iter()
                .for_each(|line| note(line));
            note(&format!("wrote {output} and {header}\n{}", export::prototype(&export)));
            if !is_shared && !object.link.is_empty() {
                note(&format!("link with {}", object.link.join(" ")));
            }
        }
        Ok(true)
    }

    fn options(&self) -> Result<Options> {
        let mut options: Options = self.tuning.options()?;
        if options.engine == Some(Engine::Interp) {
            return Err(Error::input("an object holds machine code, so `build` cannot use `--engine interp`"));
        }
        match options.blas {
            Blas::Auto => options.blas = Blas::None,
            Blas::Builtin => {
                return Err(Error::input("an object cannot carry the `builtin` routines")
                    .help("`--blas PATH` links a CBLAS library, and `--blas none` generates loops"));
            }
            Blas::None | Blas::Library(_) => {}
        }
        Ok(options)
    }

    fn export(&self, program: &Program) -> Result<Export> {
        let (entry, stem): (&Function, _) = (program.core.entry(), self.input.file.file_stem().unwrap_or_default());
        if let Some(origin) = &entry.origin {
            let name: Option<&str> = self.name.as_deref().or(Some(entry.name.as_str()).filter(|&name| name != "main"));
            return Ok(export::drop_in(origin, export::symbol(name, &entry.name, &stem.to_string_lossy())?));
        }
        let symbol: String = export::symbol(self.name.as_deref(), &entry.name, &stem.to_string_lossy())?;
        if self.direct { export::direct(entry, symbol) } else { export::with_status(entry, symbol) }
    }
}

fn is_shared(output: &Path) -> Result<bool> {
    match output.extension().and_then(|extension| extension.to_str()) {
        Some("o") => Ok(false),
        Some("so") => Ok(true),
        _ => Err(Error::input(format!("cannot tell what to write to {}", output.display()))
            .help("end the name with `.o` for an object, or `.so` for a shared library")),
    }
}

/// A C source often has a header of its own under the same name, which must survive.
fn header_path(output: &Path) -> Result<PathBuf> {
    let paths: [PathBuf; 2] = ["h", "saturate.h"].map(|extension| output.with_extension(extension));
    let is_free = |path: &&PathBuf| {
        std::fs::metadata(path).ok().is_none_or(|found| found.is_file() && found.len() == 0) || export::is_ours(path)
    };
    paths.iter().find(is_free).cloned().ok_or_else(|| {
        let [first, second] = paths.each_ref().map(|path| path.display());
        Error::input(format!("the header has no place: {first} and {second} exist, and saturate wrote neither"))
    })
}

/// The second file is written once all of the first is on disk, and before that takes its name.
fn write_both(first: (&Path, &[u8]), second: (&Path, &[u8])) -> Result<()> {
    let mut inner: Result<()> = Ok(());
    let outer: Result<()> = write_whole(first.0, |out| {
        out.write_all(first.1).and_then(|()| out.flush())?;
        inner = write_whole(second.0, |out| out.write_all(second.1));
        inner.clone().map_err(std::io::Error::other)
    });
    inner.and(outer)
}
