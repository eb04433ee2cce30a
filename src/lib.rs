//! An optimizer for array and loop kernels in which every optimization is a rule you can read and every choice is a
//! cost you can change.
//!
//! A [`Compiler`] reads a [`Program`] and compiles it to a [`Kernel`], which runs on [`Tensor`]s:
//!
//! ```
//! use saturate::{Compiler, Options, Source, Tensor};
//!
//! let compiler = Compiler::new(Options::default())?;
//! let source = Source::new("squares.dag", "K=Iota(N)\nReduce(Add,Mul(K,K))");
//! let kernel = compiler.compile(&compiler.read(&source, None)?)?;
//! let results = kernel.run([("N", Tensor::scalar(4))])?;
//! assert_eq!(results["result"], Tensor::scalar(14.0));
//! # Ok::<(), saturate::Error>(())
//! ```
//!
//! The stages, each a module that knows only the core language and the stage before it:
//!
//! | stage | from | to |
//! | --- | --- | --- |
//! | `front` | a source file | core terms |
//! | `rewrite` | core terms, rule files | an e-graph |
//! | `cover` | an e-graph, a cost file | a graph of choices |
//! | `extract` | a graph of choices | one cover |
//! | `schedule` | a cover | a loop program |
//! | `x86` | a loop program | machine code |
//! | `export` | machine code | an object file and its header |
//!
//! `pipeline` runs them in that order.

#![warn(missing_docs)]

mod affine;
mod check;
mod cli;
mod cover;
mod export;
mod extract;
mod front;
#[cfg(test)]
mod fuzz;
mod ir;
mod nest;
mod pipeline;
mod report;
mod rewrite;
mod runtime;
mod schedule;
mod source;
mod x86;

#[doc(hidden)]
pub use cli::main;
pub use extract::Extractor;
pub use ir::{Element, Math, Scalar, Tensor};
pub use pipeline::{Call, Compiler, Emit, Engine, Kernel, Options, Program, Results};
pub use runtime::{Blas, Counts};
pub use source::{Error, ErrorKind, Source};
pub use x86::Isa;
