//! Tries a schedule rule on sample nests, and compares the results with those under no schedule rule.
//!
//! The dependence analysis refuses any step that would change a result, so this tests the steps rather than the rule.

use fastrand::Rng;

use super::{Checker, Counterexample, Finding, Verdict};
use crate::ir::{Param, Scalar, Tensor};
use crate::pipeline::{Compiler, Kernel, Options, Program, Results};
use crate::rewrite::rules::Schedule;
use crate::runtime::Blas;
use crate::schedule::Caller;
use crate::source::{Result, Source};

const NESTS: &str = include_str!("nests.c");
/// How many of the nests that a rule applies to are run, and at how many sizes.
const NEST_LIMIT: usize = 2;
const SIZES: usize = 50;

impl Checker {
    pub fn check_schedule(&self, rule: &Schedule) -> Result<Finding> {
        let others = self.rules().schedules.iter().filter(|it| it.name != rule.name).map(|it| it.name.to_string());
        let (name, given): (String, &Options) = (rule.name.to_string(), self.compiler.options());
        let alone: Options = Options { optimize: true, blas: Blas::None, without: others.collect(), ..given.clone() };
        let plain: Compiler = Compiler::new(Options {
            without: [&alone.without[..], std::slice::from_ref(&name)].concat(),
            ..alone.clone()
        })?;
        let forced: Compiler = Compiler::new(Options { schedules: vec![name], ..alone })?;
        let (source, mut finding) =
            (Source::new("nests.c", NESTS), Finding { verdict: Verdict::Untested, ..Finding::default() });
        for entry in NESTS.lines().filter_map(|line| line.strip_prefix("void ")?.split('(').next()) {
            let program: Program = forced.read(&source, Some(entry))?;
            let kernel: Kernel = forced.compile(&program)?;
            if !kernel.nests(Caller::Tensors).iter().any(|nest| nest.rules.contains(&rule.name)) {
                continue;
            }
            (finding.verdict, finding.types) = (Verdict::Holds, [Scalar::U32].into());
            let (reference, params): (Kernel, &[Param]) = (plain.compile(&program)?, &program.core.entry().params);
            // The greatest sizes have several tiles and a rest.
            let stride: f64 = if params.iter().any(|it| it.dims.len() > 2) { 0.5 } else { 1.5 };
            for size in (0..SIZES).map(|at| (at as f64 * stride) as usize) {
                let args: Vec<Tensor> = arguments(params, size)?;
                let (want, got): (Results, Results) = (reference.run_bound(args.clone())?, kernel.run_bound(args)?);
                finding.cases += 1;
                if let Some(example) = difference(entry, size, [&want, &got]) {
                    return Ok(Finding { verdict: Verdict::Fails, counterexample: Some(example), ..finding });
                }
            }
            if finding.cases >= NEST_LIMIT * SIZES {
                break;
            }
        }
        Ok(finding)
    }
}

fn arguments(params: &[Param], size: usize) -> Result<Vec<Tensor>> {
    let mut rng: Rng = Rng::with_seed(size as u64);
    let argument = |param: &Param| match param.dims.len() {
        0 => Ok(Tensor::scalar(size as i32)),
        rank => Tensor::new(&vec![size; rank], &(0..size.pow(rank as u32)).map(|_| rng.u32(..)).collect::<Vec<u32>>()),
    };
    params.iter().map(argument).collect()
}

/// The first element in which two results differ.
fn difference(entry: &str, size: usize, [want, got]: [&Results; 2]) -> Option<Counterexample> {
    want.iter().zip(got.iter()).find_map(|((name, want), (_, got))| {
        let at: usize = want.values().zip(got.values()).position(|(x, y)| x != y)?;
        let side = |how: &str, array: &Tensor| {
            [format!("element {at} of `{name}` in `{entry}`, {how}"), array.get(at).to_string()]
        };
        let inputs: Vec<[String; 3]> = vec![["n".to_owned(), "i32".to_owned(), size.to_string()]];
        Some(Counterexample {
            inputs,
            left: side("without the rule", want),
            right: side("with it", got),
            is_real: false,
        })
    })
}
