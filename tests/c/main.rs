//! C files: their meaning against `gcc -O0`, what their loops become, and what is refused.
//!
//! `SATURATE_SEED` and `SATURATE_CASES` choose other random programs, and more of them.

mod against_gcc;
mod commands;
#[path = "../common/mod.rs"]
mod common;
mod declarations;
mod function;
mod idioms;
mod language;
mod nests;
mod programs;
mod vectors;

use saturate::Math;

fn seeds(default: u64) -> std::ops::Range<u64> {
    let setting = |name: &str| std::env::var(name).ok().and_then(|value| value.parse::<u64>().ok());
    let first: u64 = setting("SATURATE_SEED").unwrap_or(1);
    first..first + setting("SATURATE_CASES").unwrap_or(default)
}

#[test]
fn random_nests_give_gccs_bits() {
    let functions: Vec<_> = seeds(40).map(nests::function).collect();
    functions.chunks(40).for_each(|batch| against_gcc::check(batch, Math::Exact));
}

#[test]
fn random_declarations_give_gccs_bits() {
    let functions: Vec<_> = seeds(40).map(programs::function).collect();
    functions.chunks(40).for_each(|batch| against_gcc::check(batch, Math::Exact));
}
