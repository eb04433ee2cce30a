//! Calls, the stack, the heap and failures.

use super::*;
use crate::ir::{DEPTH_LIMIT, Fault, Prim, Site};
use crate::runtime::builder::{Builder, at};
use crate::schedule::loops::{Address, Expr, Loop, Stmt, Var};

/// Recurses `n` deep with a slot of this many words, and rotates more values than registers can pass.
fn recursion(words: u32) -> Built {
    let mut b = Builder::new();
    let n = b.param(Scalar::I64);
    let values: Vec<Var> = [Scalar::I32, Scalar::F64].repeat(10).into_iter().map(|ty| b.param(ty)).collect();
    let slot = b.define(Scalar::U64, |var| Stmt::Slot(var, words));
    let last = Address { base: slot, index: None, offset: words as i32 - 1 };
    b.push(Stmt::Store(last, n));
    let (zero, one) = (b.int(0), b.int(1));
    let more = b.prim(Prim::Gt, &[n, zero]);
    let then = b.block(|b| {
        let args = [&[b.prim(Prim::Sub, &[n, one])], &values[2..], &values[..2]].concat();
        let mut results: Vec<Var> = values.iter().map(|&var| b.var(b.ty(var))).collect();
        b.push(Stmt::Call { procedure: 0, args, results: results.clone(), site: Site(0) });
        let kept = b.load(Scalar::I64, last);
        let kept = b.expr(Scalar::I32, Expr::Convert(kept));
        results[18] = b.prim(Prim::Add, &[results[18], kept]);
        results[1] = b.prim(Prim::Sub, &[results[1], values[1]]);
        results
    });
    let otherwise = b.block(|_| values.clone());
    b.branch(more, then, otherwise).into_iter().for_each(|var| b.give(var));
    b.finish()
}

fn depth(n: usize) -> Vec<Tensor> {
    let values = (0..10).flat_map(|k: i32| [Tensor::scalar(k), Tensor::scalar(f64::from(k) + 0.5)]);
    [Tensor::scalar(n as i64)].into_iter().chain(values).collect()
}

#[test]
fn recursion_stops_at_the_limit() {
    let outcomes = agree("recursion", &recursion(1), &[0, 7, DEPTH_LIMIT, DEPTH_LIMIT + 1].map(depth));
    assert!(outcomes[2].is_ok());
    assert!(outcomes[3].as_ref().unwrap_err().contains("depth"));
}

#[test]
fn large_frames_need_nothing_of_the_callers_stack() {
    let run = || assert!(agree("large frames", &recursion(400_000), &[depth(5)])[0].is_ok());
    std::thread::Builder::new().stack_size(1 << 20).spawn(run).unwrap().join().unwrap();
}

#[test]
fn allocation_fails_as_an_error_and_results_are_recycled() {
    let mut b = Builder::new();
    let n = b.param(Scalar::I64);
    let (table, result) = (b.expr(Scalar::U64, Expr::Table(0)), b.alloc(Scalar::F32, n));
    b.repeat(n, 0, &[], |b, i, _| {
        let (scratch, x) = (b.alloc(Scalar::F32, n), b.load(Scalar::F32, at(table, i)));
        b.push(Stmt::Store(at(result, i), x));
        b.push(Stmt::Free(scratch));
        vec![]
    });
    b.give_array(Scalar::F32, result, n, None);
    let (mut built, table) = (b.finish(), Tensor::new(&[3], &[1f32, 2.0, 4.0]).unwrap());
    Arc::make_mut(&mut built.1).tables.push(Arc::new(table.clone()));
    let outcomes = agree("allocation", &built, &[0i64, 3, 1 << 41].map(|n| vec![Tensor::scalar(n)]));
    assert!(outcomes[2].as_ref().unwrap_err().contains("memory"));
    for executable in isas().map(|isa| native(&built, isa)) {
        let mut prepared = executable.prepare(&built.0, vec![Tensor::scalar(3i64)]);
        (0..3).for_each(|_| prepared.call().unwrap());
        assert_eq!(prepared.outputs().unwrap(), std::slice::from_ref(&table));
    }
}

#[test]
fn a_failure_shows_its_values() {
    let mut b = Builder::new();
    let (small, real, limit) = (b.param(Scalar::I8), b.param(Scalar::F32), b.constant(Const::int(Scalar::I8, 5)));
    let holds = b.prim(Prim::Gt, &[small, limit]);
    b.check(holds, Fault::Range, &[small, limit, real]);
    let outcomes = agree("check", &b.finish(), &[vec![Tensor::scalar(-3i8), Tensor::scalar(1.5f32)]]);
    assert_eq!(outcomes, [Err("index -3 is out of range: it must be at least 5 and less than 1.5".to_owned())]);
}

#[test]
fn loops_end_at_the_ends_of_the_integers() {
    for (step, vector) in [1, 3, i64::MAX].into_iter().flat_map(|step| [(step, None), (step, Some(2))]) {
        let mut b = Builder::new();
        let (lo, hi, zero) = (b.param(Scalar::I64), b.param(Scalar::I64), b.int(0));
        let vector = vector.map(|unroll| crate::schedule::loops::Vector { unroll });
        let repeat = Loop { step, vector, ..b.open(lo, hi, &[(zero, Some(Prim::Add))]) };
        let sum = b.close(repeat, |b, i, sum| vec![b.prim(Prim::Add, &[sum[0], i])]);
        b.give(sum[0]);
        let mut bounds = vec![(i64::MAX - 40, i64::MAX), (i64::MIN, i64::MIN + 41), (i64::MAX, i64::MIN), (5, 5)];
        bounds.extend((step == i64::MAX).then_some((i64::MIN, i64::MAX)));
        let cases: Vec<Vec<Tensor>> =
            bounds.iter().map(|&(lo, hi)| vec![Tensor::scalar(lo), Tensor::scalar(hi)]).collect();
        agree(&format!("step {step}"), &b.finish(), &cases);
    }
}
