//! C files: their meaning against `gcc -O0`, what their loops become, and what is refused.
//!
//! `SATURATE_SEED` and `SATURATE_CASES` choose other random programs, and more of them.

mod against_gcc;
mod commands;
#[path = "../common/mod.rs"]
mod common;
mod function;
mod idioms;
mod nests;

use saturate::Math;

#[test]
fn random_nests_give_gccs_bits() {
    let setting = |name: &str| std::env::var(name).ok().and_then(|value| value.parse::<u64>().ok());
    let (first, count) = (setting("SATURATE_SEED").unwrap_or(1), setting("SATURATE_CASES").unwrap_or(40));
    let functions: Vec<_> = (first..first + count).map(nests::function).collect();
    functions.chunks(40).for_each(|batch| against_gcc::check(batch, Math::Exact));
}
