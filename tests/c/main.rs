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
mod schedules;
mod spellings;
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

#[test]
fn random_spellings_give_gccs_results() {
    let functions: Vec<_> = seeds(48).map(spellings::function).collect();
    for (batch, math) in functions.chunks(24).zip([Math::Exact, Math::Fast].into_iter().cycle()) {
        against_gcc::check(batch, math);
    }
}

/// The test above would pass as well if no loop had vectors.
#[test]
fn most_random_spellings_get_vectors() {
    let folder = common::Folder::new();
    let has_vectors = |seed: &u64| {
        folder.file("p.c", &spellings::function(*seed).text());
        let report = folder.json("build p.c -o p.o --isa avx2 --math fast --threads 1");
        report["nests"].as_array().unwrap().iter().any(|nest| nest["vector"] == true)
    };
    let count = (1..=48).filter(has_vectors).count();
    assert!(count >= 30, "{count} of 48");
}
