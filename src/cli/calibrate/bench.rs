//! Times small core programs, in cycles of this machine.
//!
//! They are compiled without rewriting, so what is timed is what was written, as the back end emits it. No counter of
//! cycles is open to every user, so the clock is measured by a chain of operations that take a cycle each.

use crate::cli::corpus::timing;
use crate::ir::Tensor;
use crate::pipeline::{Compiler, Kernel, Options};
use crate::source::{Result, Source};
use crate::x86::Isa;

const ROUNDS: usize = 21;
/// The turns of a loop that times a chain, and the operations in each.
const TURNS: usize = 2_000;
const LINKS: usize = 16;

/// A kernel and its arguments.
pub(super) struct Probe(Kernel, Vec<Tensor>);

pub(super) struct Bench {
    pub vector: Compiler,
    pub scalar: Compiler,
    /// Only this one has threads, since the figures of generated loops are those of one core.
    pub library: Compiler,
    /// The greatest rate of the clock that was seen.
    pub gigahertz: f64,
}

/// `step` applied so many times to `start`, which it calls `@`.
pub(super) fn nested(step: &str, start: &str, times: usize) -> String {
    (0..times).fold(start.to_owned(), |term, _| step.replace('@', &term))
}

/// Doubles from 0.25 to 0.75, on which every math function but `acosh` takes its usual path.
pub(super) fn doubles(shape: &[usize]) -> Result<Tensor> {
    let pattern: Vec<f64> = (0..512).map(|k| 0.25 + f64::from(k * 197 % 512) / 1024.0).collect();
    let count: usize = shape.iter().product();
    Tensor::new(shape, &pattern.repeat(count.div_ceil(pattern.len()))[..count])
}

/// The function with these statements, for exactly the shapes of `args`.
pub(super) fn probe(compiler: &Compiler, statements: &str, args: Vec<Tensor>) -> Result<Probe> {
    let mut program = compiler.read(&Source::new("probe.core", format!("(function probe {statements})")), None)?;
    program.expect(&args, false);
    Ok(Probe(compiler.compile(&program)?, args))
}

impl Probe {
    fn nanoseconds(&self, rounds: usize) -> Result<f64> {
        Ok(timing::times(&[&self.0], &self.1, rounds)?[0][0])
    }
}

impl Bench {
    pub fn new(options: Options) -> Result<Bench> {
        let options: Options = Options { optimize: false, ..options };
        let library: Compiler = Compiler::new(options.clone())?;
        let options: Options = Options { threads: Some(1), ..options };
        let scalar: Compiler = Compiler::new(Options { isa: Some(Isa::Scalar), ..options.clone() })?;
        let mut bench: Bench = Bench { vector: Compiler::new(options)?, scalar, library, gigahertz: 0.0 };
        for _ in 0..5 {
            // The exclusive or keeps a core from folding the additions as it renames them.
            let time: f64 = bench.chain("i64", "(+ (xor @ k) c)", Tensor::scalar(3i64))?;
            bench.gigahertz = bench.gigahertz.max(2.0 / time);
        }
        Ok(bench)
    }

    /// The nanoseconds of a `step` that waits for the last. It can use the constant `c`, and the `i64` `k`.
    pub fn chain(&self, ty: &str, step: &str, c: Tensor) -> Result<f64> {
        let next: String = nested(step, &format!("(carried k {ty})"), LINKS);
        let text: String = format!("(input c {ty}) (let k (iota 0 {TURNS} 1)) (output r (loop c k true {next}))");
        Ok(probe(&self.scalar, &text, vec![c])?.nanoseconds(ROUNDS)? / (TURNS * LINKS) as f64)
    }

    /// The cycles of a call of each probe: the least over rounds that take them in turn.
    pub fn cycles<const N: usize>(&self, probes: [Probe; N]) -> Result<[f64; N]> {
        let mut least: [f64; N] = [f64::INFINITY; N];
        for _ in 0..3 {
            for (probe, least) in probes.iter().zip(&mut least) {
                *least = least.min(probe.nanoseconds(ROUNDS / 3)? * self.gigahertz);
            }
        }
        Ok(least)
    }
}
