//! Running loop programs: the two engines, the memory that they use, and the values that go in and out.

pub(crate) mod arguments;
pub(crate) mod blas;
#[cfg(test)]
pub(crate) mod builder;
mod environment;
mod executable;
pub(crate) mod files;
mod heap;
mod host;
mod interpret;
mod native;
mod team;

pub use blas::Blas;
pub(crate) use blas::Library;
pub(crate) use executable::{Executable, Prepared};
pub use interpret::Counts;
