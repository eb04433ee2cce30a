//! The front stage: a source text in any language becomes a core program.

pub(crate) mod c;
pub(crate) mod dag;
mod fpcore;
mod sac;
#[cfg(test)]
mod tests;

use std::path::Path;

use crate::ir::{self, Program, Routine, Scalar, Tensor};
use crate::source::input::STDIN;
use crate::source::{Error, Result, Source, one_of};
pub(crate) use sac::parse_type;

/// Which program of a file to read, and what it may call.
#[derive(Clone, Debug, Default)]
pub(crate) struct Request {
    /// A name, or a position from 1. The default is `main`, or else the last program.
    pub entry: Option<String>,
    /// In place of the one that the extension picks.
    pub language: Option<Language>,
    pub routines: Vec<&'static Routine>,
    /// These give the rank of a parameter that takes any, and pick among overloaded entries.
    pub arguments: Vec<Argument>,
    /// The rank of such a parameter when no argument gives it. Without one that is an error.
    pub default_rank: Option<usize>,
    pub c: c::Settings,
}

/// What is known of a parameter's value before the program is read.
///
/// The program is specialized on `shape` and `value` only where a rank depends on them, and then has that as a
/// precondition.
#[derive(Clone, Debug, Default)]
pub(crate) struct Argument {
    pub name: String,
    pub elem: Option<Scalar>,
    pub rank: usize,
    pub shape: Option<Vec<usize>>,
    pub value: Option<Tensor>,
}

/// One of the programs in a file.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Entry {
    /// What [`Request::entry`] takes.
    pub selector: String,
    pub label: String,
}

/// What a program says about the values of a scalar parameter, or of a named extent.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Hint {
    pub name: String,
    /// No value below `low` or above `high` meets the precondition. Either may be infinite.
    pub low: f64,
    pub high: f64,
    pub example: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[value(rename_all = "lower")]
pub(crate) enum Language {
    Dag,
    Sac,
    FpCore,
    Core,
    C,
}

const EXTENSIONS: [(&str, Language); 5] = [
    ("dag", Language::Dag),
    ("sac", Language::Sac),
    ("fpcore", Language::FpCore),
    ("c", Language::C),
    ("core", Language::Core),
];

impl Language {
    fn of_path(path: &Path) -> Option<Language> {
        let extension: &str = path.extension()?.to_str()?;
        EXTENSIONS.iter().find(|(known, _)| known.eq_ignore_ascii_case(extension)).map(|&(_, language)| language)
    }

    fn of(source: &Source) -> Result<Language> {
        Language::of_path(Path::new(source.name())).ok_or_else(|| {
            let known: String = one_of(EXTENSIONS.map(|(extension, _)| format!(".{extension}")));
            let cause: String = if source.name() == STDIN {
                "it has no extension".to_owned()
            } else {
                format!("its extension must be {known}")
            };
            Error::input(format!("cannot tell the language of {}: {cause}", source.name()))
                .help(format!("`--lang` takes {}", one_of(EXTENSIONS.map(|(extension, _)| extension))))
        })
    }
}

/// Whether the extension of `path` is that of a language.
pub(crate) fn is_program(path: &Path) -> bool {
    Language::of_path(path).is_some()
}

/// Whether [`entries`] can find more than one program in this file.
pub(crate) fn may_hold_several(path: &Path) -> bool {
    Language::of_path(path) == Some(Language::FpCore)
}

/// Reads the requested program, in the language that the source's extension names.
pub(crate) fn read(source: &Source, request: &Request) -> Result<Program> {
    let entry: Option<&str> = request.entry.as_deref();
    let language: Language = request.language.map_or_else(|| Language::of(source), Ok)?;
    if language != Language::C && !request.c.scratch.is_empty() {
        return Err(Error::input(
            "`--scratch` is for a .c file: in other languages, leave the array out of the results",
        ));
    }
    match language {
        Language::C => c::read(source, request),
        Language::Sac => sac::read(source, request),
        Language::FpCore => fpcore::read(source, entry),
        Language::Dag => only(source, dag::read(source)?, entry),
        Language::Core => only(source, ir::text::read(source, &request.routines)?, entry),
    }
}

/// The programs of a file, whether or not each can be read.
pub(crate) fn entries(source: &Source, settings: &c::Settings) -> Result<Vec<Entry>> {
    let labels: Vec<String> = match Language::of(source)? {
        Language::Sac => return Ok(vec![sac::default_entry(source)?]),
        Language::C => return Ok(vec![c::default_entry(source, settings)?]),
        Language::FpCore => fpcore::labels(source)?,
        Language::Dag | Language::Core => vec![stem(source).to_owned()],
    };
    Ok(labels.into_iter().zip(1..).map(|(label, position)| Entry { selector: format!("{position}"), label }).collect())
}

/// A program with the parameters of the requested one that tells whether they are valid, if the source states that.
pub(crate) fn precondition(source: &Source, request: &Request) -> Result<Option<Program>> {
    match Language::of(source)? {
        Language::FpCore => fpcore::precondition(source, request.entry.as_deref()),
        Language::Dag | Language::Sac | Language::Core | Language::C => Ok(None),
    }
}

/// A hint for each parameter or named extent about which the source says something that can be read.
pub(crate) fn hints(source: &Source, request: &Request) -> Vec<Hint> {
    match Language::of(source) {
        Ok(Language::FpCore) => fpcore::hints(source, request.entry.as_deref()).unwrap_or_default(),
        _ => Vec::new(),
    }
}

/// The one program of a file, if `entry` means it.
fn only(source: &Source, program: Program, entry: Option<&str>) -> Result<Program> {
    let name: &str = &program.entry().name;
    match entry {
        Some(entry) if ![name, "1"].contains(&entry) => {
            Err(Error::input(format!("{} has no entry `{entry}`: its only one is `{name}`", source.name())))
        }
        _ => Ok(program),
    }
}

/// The name of a program that has none of its own.
fn stem(source: &Source) -> &str {
    Path::new(source.name()).file_stem().and_then(|stem| stem.to_str()).filter(|&stem| stem != STDIN).unwrap_or("main")
}

/// The name of one of a program's `count` results.
fn result_name(position: usize, count: usize) -> String {
    if count == 1 { "result".to_owned() } else { format!("result{position}") }
}
