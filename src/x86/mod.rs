//! From a loop program to x86-64 machine code.

mod isa;

pub use isa::Isa;
