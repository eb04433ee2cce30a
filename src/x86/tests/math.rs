//! The math functions that are computed in line, against the C library.

use super::*;
use crate::ir::{Math, Prim};
use crate::runtime::builder::{Builder, at};
use crate::schedule::loops::{Stmt, Var};

/// The types, and whether the loop also holds 64-bit data.
const KINDS: [(Scalar, bool); 3] = [(Scalar::F32, false), (Scalar::F32, true), (Scalar::F64, true)];

/// A loop that replaces each element of an array.
fn map((ty, wide): (Scalar, bool), unroll: u8, math: Math, body: impl Fn(&mut Builder, Var) -> Var) -> Built {
    let mut b = Builder::new();
    let ((a, n), zero) = (b.array(ty), b.int(0));
    b.repeat(n, unroll, &[(zero, Some(Prim::Add))][..wide.into()], |b, i, sums| {
        let x = b.load(ty, at(a, i));
        let y = body(b, x);
        b.push(Stmt::Store(at(a, i), y));
        sums.to_vec()
    });
    b.give_array(ty, a, n, Some(0));
    let mut built = b.finish();
    Arc::make_mut(&mut built.1).math = math;
    built
}

/// Corners, numbers of every magnitude, and many where the functions bend, overflow or change tables.
fn arguments(ty: Scalar) -> Vec<Const> {
    let mut rng = fastrand::Rng::with_seed(8);
    let count: usize = std::env::var("SATURATE_CASES").ok().and_then(|cases| cases.parse().ok()).unwrap_or(0);
    let mut values = corners(ty);
    values.extend((-9000..9000).map(|k| Const::float(ty, f64::from(k) / 8.0)));
    for _ in 0..count.max(10_000) {
        values.push(Const::from_bits(ty, rng.u64(..) >> (64 - ty.bits())));
        values.push(Const::from_bits(ty, rng.u64(..) >> rng.u32(64 - ty.bits()..64)));
        let spans = [(0.0, 0.1), (0.0, 0.6), (1.0, 0.001), (1.0, 0.5), (0.0, 7.0), (0.0, 160.0), (0.0, 1100.0)];
        values.extend(spans.map(|(middle, reach)| Const::float(ty, middle + reach * (2.0 * rng.f64() - 1.0))));
    }
    values
}

/// Asserts that each result is near the exact one, and the same where that is NaN, infinite or zero.
fn assert_near(what: &str, built: &Built, inputs: &[Const], ulps: u64, exact: impl Fn(Const) -> Const) {
    for isa in isas() {
        let outputs = outcome(&native(built, isa), built, &[vector(inputs[0].ty, inputs.to_vec())]).unwrap();
        for (&x, y) in inputs.iter().zip(outputs[0].values()) {
            let exact = exact(x);
            // What is about to underflow may round either way.
            let is_special = !exact.as_f64().is_finite() || (exact.as_f64() == 0.0 && x.as_f64().abs() <= 1.0);
            let is_near = !is_special && y.as_f64().is_finite() && y.bits.abs_diff(exact.bits) <= ulps;
            assert!(y.same(exact) || is_near, "{what} of {x} is {exact}, not {y}, under {isa:?}");
        }
    }
}

#[test]
fn functions_are_within_four_ulp_everywhere() {
    for (kind, unroll) in KINDS.into_iter().zip([4, 1, 2]) {
        let inputs = arguments(kind.0);
        for prim in [Prim::Exp, Prim::Exp2, Prim::Log, Prim::Log2, Prim::Erf, Prim::Tanh] {
            let built = map(kind, unroll, Math::Reorder, |b, x| b.prim(prim, &[x]));
            assert_near(prim.name(), &built, &inputs, 4, |x| prim.apply(&[x]).unwrap());
            for isa in [Isa::Avx2, Isa::Avx512] {
                assert!(!compile(&built.1, isa).unwrap().listing().contains("call"));
            }
        }
    }
}

#[test]
fn round_numbers_have_exact_results() {
    let cases: [(Prim, &[f64]); 6] = [
        (Prim::Exp, &[0.0, -0.0, -2000.0, f64::NEG_INFINITY]),
        (Prim::Exp2, &[0.0, 1.0, 10.0, -140.0, 127.0]),
        (Prim::Log, &[1.0]),
        (Prim::Log2, &[0.125, 1.0, 2.0, 1024.0]),
        (Prim::Erf, &[6.0, -7.0, 1e30, f64::INFINITY]),
        (Prim::Tanh, &[20.0, -50.0, 1e30, f64::INFINITY]),
    ];
    for (kind, (prim, inputs)) in KINDS.into_iter().flat_map(|kind| cases.map(|case| (kind, case))) {
        let inputs: Vec<Const> = inputs.iter().map(|&x| Const::float(kind.0, x)).collect();
        let built = map(kind, 1, Math::Reorder, |b, x| b.prim(prim, &[x]));
        assert_near(prim.name(), &built, &inputs, 0, |x| prim.apply(&[x]).unwrap());
    }
}

#[test]
fn fast_divisions_by_roots_need_no_divider() {
    for (kind, factors) in KINDS.into_iter().flat_map(|kind| [0, 1, 2].map(|factors| (kind, factors))) {
        let three = Const::float(kind.0, 3.0);
        let quotient = |b: &mut Builder, x: Var| {
            let root = b.prim(Prim::Sqrt, &[x]);
            let operands = [b.constant(three), (0..factors).fold(root, |power, _| b.prim(Prim::Mul, &[power, x]))];
            b.prim(Prim::Div, &operands)
        };
        let exact = |x: Const| {
            let root = Prim::Sqrt.apply(&[x]).unwrap();
            let power = (0..factors).fold(root, |power, _| Prim::Mul.apply(&[power, x]).unwrap());
            Prim::Div.apply(&[three, power]).unwrap()
        };
        let is_scaled = |x: &Const| factors == 0 || (1e-9..1e9).contains(&x.as_f64());
        let inputs: Vec<Const> = arguments(kind.0).into_iter().filter(is_scaled).collect();
        let [fast, careful] = [Math::Fast, Math::Reorder].map(|math| map(kind, 2, math, quotient));
        assert_near("a power", &fast, &inputs, 4 + 5 * factors, exact);
        assert_near("a power", &careful, &inputs[..100], 0, exact);
        assert!(!compile(&fast.1, Isa::Avx512).unwrap().listing().contains("vdiv"));
    }
}
