//! Native code on every instruction set of this machine, against the counting interpreter.

mod calls;
mod math;
mod operators;
mod quality;
mod random;
mod vectors;

use std::sync::Arc;

use super::{Isa, compile};
use crate::ir::{Const, Program, Scalar, Tensor};
use crate::runtime::Executable;
use crate::schedule::loops::LoopProgram;

type Built = (Program, Arc<LoopProgram>);
/// The outputs, or the message.
type Outcome = Result<Vec<Tensor>, String>;

fn isas() -> impl Iterator<Item = Isa> {
    Isa::ALL.into_iter().filter(|isa| isa.is_supported())
}

/// More integers and more floats than there are registers for.
#[rustfmt::skip]
extern "C" fn mix(
    a: i64, b: f64, c: i32, d: f32, e: u8, f: f64, g: i64, h: f64, i: i16, j: f64, k: i64, l: f32,
    m: i8, n: f64, o: f64, p: f32, q: u32, r: f64, s: i64,
) -> f64 {
    let all = [
        a as f64, b, c.into(), d.into(), e.into(), f, g as f64, h, i.into(), j, k as f64, l.into(),
        m.into(), n, o, p.into(), q.into(), r, s as f64,
    ];
    all.into_iter().filter(|x| x.abs() < 1e12).fold(0.0, |sum, x| sum * 1.5 + x)
}

const MIX: [Scalar; 19] = {
    use Scalar::*;
    [I64, F64, I32, F32, U8, F64, I64, F64, I16, F64, I64, F32, I8, F64, F64, F32, U32, F64, I64]
};

fn resolve(symbol: &str) -> Option<usize> {
    (symbol == "mix").then_some(mix as *const () as usize)
}

fn native(built: &Built, isa: Isa) -> Executable {
    Executable::native(&compile(&built.1, isa).unwrap_or_else(|error| panic!("{isa:?}: {error}")), &resolve).unwrap()
}

fn outcome(executable: &Executable, built: &Built, args: &[Tensor]) -> Outcome {
    executable.run(&built.0, args.to_vec()).map(|(outputs, _)| outputs).map_err(|error| error.brief())
}

/// How two outcomes differ, if they do.
fn difference(expected: &Outcome, actual: &Outcome) -> Option<String> {
    let (Ok(expected), Ok(actual)) = (expected, actual) else {
        return (expected != actual)
            .then(|| format!("{:?} against {:?}", expected.as_ref().err(), actual.as_ref().err()));
    };
    let output = (0..expected.len()).find(|&output| expected[output] != actual[output])?;
    let (expected, actual) = (&expected[output], &actual[output]);
    let at = (0..expected.len()).find(|&at| !expected.get(at).same(actual.get(at))).unwrap_or(0);
    Some(format!("output {output} of {} has {} at {at}, not {}", expected.elem(), actual.get(at), expected.get(at)))
}

/// Asserts that all engines agree on each list of arguments, and gives the outcomes.
fn agree(what: &str, built: &Built, cases: &[Vec<Tensor>]) -> Vec<Outcome> {
    let reference = Executable::interpreted(built.1.clone(), &resolve).unwrap();
    let expected: Vec<Outcome> = cases.iter().map(|args| outcome(&reference, built, args)).collect();
    assert!(
        !expected.iter().any(|outcome| outcome.as_ref().is_err_and(|message| message.contains("internal"))),
        "{what}"
    );
    for isa in isas() {
        let executable = native(built, isa);
        for (case, args) in cases.iter().enumerate() {
            if let Some(difference) = difference(&expected[case], &outcome(&executable, built, args)) {
                panic!("{what}, {isa:?}, case {case}: {difference}");
            }
        }
    }
    expected
}

fn vector(ty: Scalar, values: impl IntoIterator<Item = Const>) -> Tensor {
    let values: Vec<Const> = values.into_iter().collect();
    Tensor::collect(ty, &[values.len()], values).unwrap()
}

/// The values at which operations on a type are most likely to go wrong.
fn corners(ty: Scalar) -> Vec<Const> {
    let mut values: Vec<Const> = if ty.is_float() {
        let powers = [7, 8, 16, 24, 31, 32, 53, 63, 64].map(|power| 2f64.powi(power));
        let others = [0.0, 0.5, 1.0, 1.5, 2.5, 0.1, 3e9, 1e19, 4294967295.5, 1e-40, 1e-310, 1e300, f64::INFINITY];
        let signaling = if ty == Scalar::F32 { 0x7FA0_0000 } else { 0x7FF4 << 48 };
        let reals = powers.into_iter().chain(others).flat_map(|x| [x, -x]).chain([f64::NAN]);
        reals.map(|x| Const::float(ty, x)).chain([Const::from_bits(ty, signaling)]).collect()
    } else {
        let (least, greatest) = ty.limits();
        let small = [0, 1, 2, 3, 7, 8, 10, 31, 32, 33, 63, 64, 100, 255, 641, 65536, (1 << 24) + 1, 1 << 31, 1 << 32];
        let large = [(1 << 53) + 1, (1 << 62) + (1 << 38) + 1, (1 << 63) + 1025, (1 << 63) + (1 << 39) + 1];
        let limits = [least, least + 1, greatest, greatest - 1, greatest / 2, greatest / 2 + 1];
        small.into_iter().chain(large).flat_map(|x| [x, -x]).chain(limits).map(|x| Const::int(ty, x)).collect()
    };
    values.sort();
    values.dedup();
    values
}
