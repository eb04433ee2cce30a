//! What a compiler can be told.

use std::path::PathBuf;
use std::time::Duration;

use crate::extract::Extractor;
use crate::front::c::Settings;
use crate::ir::Math;
use crate::runtime::Blas;
use crate::source::Source;
use crate::x86::Isa;

/// What runs a compiled program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Engine {
    /// Machine code
    Native,
    /// An interpreter, which runs on any CPU
    Interp,
}

/// The settings of a [`Compiler`](super::Compiler). Start from the default and set fields.
///
/// ```
/// let mut options = saturate::Options::default();
/// options.math = saturate::Math::Exact;
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// How freely floating-point arithmetic may be changed.
    pub math: Math,
    /// Whether to rewrite at all.
    pub optimize: bool,
    /// Whether the shipped rewrites run.
    pub default_rules: bool,
    /// Rule files to add.
    pub rules: Vec<Source>,
    /// The names of rules and of rule files that are turned off.
    pub without: Vec<String>,
    /// The schedule rules that apply wherever they are legal, whatever they cost.
    pub schedules: Vec<String>,
    /// The name of a shipped cost model, or the path of a cost file.
    pub cost: String,
    /// How the cheapest program is looked for.
    pub extractor: Extractor,
    /// The most nodes in a phase's e-graph, in place of what the phase declares.
    pub node_limit: Option<usize>,
    /// The most iterations of a phase, in place of what it declares.
    pub iter_limit: Option<usize>,
    /// The time for rewriting and extraction together. It is a backstop: what it cuts short can differ between runs.
    pub time_limit: Duration,
    /// `None` is native code where this CPU has AVX2 and FMA.
    pub engine: Option<Engine>,
    /// `None` is the best of this CPU.
    pub isa: Option<Isa>,
    /// How many threads generated loops and a library may use. `None` is one for each core.
    pub threads: Option<usize>,
    /// Which library provides BLAS routines.
    pub blas: Blas,
    /// The folders in which the C preprocessor looks for headers.
    pub includes: Vec<PathBuf>,
    /// The macros that the C preprocessor starts with, as `NAME` or `NAME=VALUE`.
    pub defines: Vec<String>,
    /// The array parameters of a C function whose contents its caller ignores afterwards.
    pub scratch: Vec<String>,
}

impl Options {
    pub(crate) fn c(&self) -> Settings {
        let (includes, defines, scratch) = (self.includes.clone(), self.defines.clone(), self.scratch.clone());
        Settings { includes, defines, scratch, math: self.math }
    }
}

impl Default for Options {
    fn default() -> Options {
        Options {
            math: Math::default(),
            optimize: true,
            default_rules: true,
            rules: Vec::new(),
            without: Vec::new(),
            schedules: Vec::new(),
            cost: "cycles".to_owned(),
            extractor: Extractor::default(),
            node_limit: None,
            iter_limit: None,
            time_limit: Duration::from_secs(60),
            engine: None,
            isa: None,
            threads: None,
            blas: Blas::default(),
            includes: Vec::new(),
            defines: Vec::new(),
            scratch: Vec::new(),
        }
    }
}
