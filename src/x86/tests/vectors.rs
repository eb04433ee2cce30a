//! Tails, masks and reductions.

use super::*;
use crate::ir::{Fault, Math, Prim};
use crate::runtime::builder::{Builder, at};
use crate::schedule::loops::{Address, Expr, Stmt, Var};

#[test]
fn reductions_at_every_length() {
    let prims = [Prim::Add, Prim::Mul, Prim::Min, Prim::Max, Prim::And, Prim::Or, Prim::Xor];
    for (prim, ty) in prims.into_iter().flat_map(|prim| Scalar::ALL.map(|ty| (prim, ty))) {
        for unroll in [1, 4].into_iter().filter(|_| prim.result(ty).is_some()) {
            let mut b = Builder::new();
            let ((a, n), init) = (b.array(ty), b.param(ty));
            let result = b.repeat(n, unroll, &[(init, Some(prim))], |b, i, sum| {
                let x = b.load(ty, at(a, i));
                vec![b.prim(prim, &[sum[0], x])]
            });
            b.give(result[0]);
            let mut patterns = vec![[1, -1, 2, 1, -1, 1, 1].map(|x| Const::int(ty, x)), [Const::int(ty, 0); 7]];
            patterns.extend([-0.0, f64::NAN].map(|x| [Const::float(ty, x); 7]).into_iter().filter(|_| ty.is_float()));
            let case = |pattern: &[Const; 7], n| {
                vec![vector(ty, pattern.iter().copied().cycle().take(n)), Tensor::from_const(pattern[0])]
            };
            let cases: Vec<Vec<Tensor>> =
                patterns.iter().flat_map(|pattern| (0..132).map(move |n| case(pattern, n))).collect();
            agree(&format!("{prim:?} on {ty}"), &b.finish(), &cases);
        }
    }
}

#[cfg(unix)]
#[test]
fn nothing_is_touched_beyond_either_end() {
    unsafe extern "C" {
        fn mprotect(start: *mut u8, length: usize, protection: i32) -> i32;
    }
    const PAGE: usize = 4096;
    let mut pages = memmap2::MmapMut::map_anon(3 * PAGE).unwrap();
    for guard in [0, 2 * PAGE] {
        // SAFETY: the page is part of the mapping, and only the middle one is used from here on.
        assert_eq!(unsafe { mprotect(pages.as_mut_ptr().add(guard), PAGE, 0) }, 0);
    }
    let types = [Scalar::U8, Scalar::I16, Scalar::U32, Scalar::I64];
    for (ty, stride) in types.into_iter().flat_map(|ty| [1, -1, 2, 3, 4, 5, -2].map(|stride| (ty, stride))) {
        let mut b = Builder::new();
        let (base, n, step, one) =
            (b.param(Scalar::U64), b.param(Scalar::I64), b.int(stride), b.constant(Const::int(ty, 1)));
        b.repeat(n, 2, &[], |b, i, _| {
            let place = at(base, b.prim(Prim::Mul, &[i, step]));
            let x = b.load(ty, place);
            let next = b.prim(Prim::Add, &[x, one]);
            b.push(Stmt::Store(place, next));
            vec![]
        });
        let (built, size) = (b.finish(), ty.bytes() as i64);
        for executable in isas().map(|isa| native(&built, isa)) {
            for n in 0..70 {
                let last = if stride > 0 { 2 * PAGE as i64 - size } else { PAGE as i64 };
                let first = last - (n - 1) * stride * size;
                pages[PAGE..2 * PAGE].fill(0);
                let args = [Tensor::scalar(pages.as_mut_ptr() as u64 + first as u64), Tensor::scalar(n)];
                assert_eq!(outcome(&executable, &built, &args), Ok(vec![]));
                assert_eq!(pages[PAGE..2 * PAGE].iter().map(|&byte| i64::from(byte)).sum::<i64>(), n);
                assert!((0..n).all(|k| pages[(first + k * stride * size) as usize] == 1));
            }
        }
    }
}

#[test]
fn fields_of_records_at_every_length() {
    let kinds = [(Scalar::F32, false), (Scalar::I32, true), (Scalar::F64, true)];
    for ((ty, wide), fields) in kinds.into_iter().flat_map(|kind| [2, 3, 4].map(|fields| (kind, fields))) {
        // With a field left out, the others go one by one.
        for (unroll, used) in [(1, fields), (2, fields), (2, fields - 1)] {
            let mut b = Builder::new();
            let ((a, length), size, zero) = (b.array(ty), b.int(fields.into()), b.int(0));
            let n = b.prim(Prim::Div, &[length, size]);
            b.repeat(n, unroll, &[(zero, Some(Prim::Add))][..wide.into()], |b, i, sums| {
                let record = at(a, b.prim(Prim::Mul, &[i, size]));
                let old: Vec<Var> = (0..used).rev().map(|offset| b.load(ty, Address { offset, ..record })).collect();
                for (offset, x) in (0..).zip(old) {
                    let new = if offset == 2 { b.constant(Const::int(ty, 5)) } else { b.prim(Prim::Neg, &[x]) };
                    b.push(Stmt::Store(Address { offset, ..record }, new));
                }
                sums.to_vec()
            });
            b.give_array(ty, a, length, Some(0));
            let case = |n: i32| vec![vector(ty, (0..n * fields).map(|k| Const::int(ty, k.into())))];
            agree(&format!("{used} of {fields} fields of {ty}"), &b.finish(), &(0..50).map(case).collect::<Vec<_>>());
        }
    }
}

#[test]
fn what_is_masked_off_cannot_fault() {
    let mut b = Builder::new();
    let ((a, n), zero) = (b.array(Scalar::I64), b.param(Scalar::I64));
    let sum = b.repeat(n, 2, &[(zero, Some(Prim::Add))], |b, i, sum| {
        let x = b.load(Scalar::I64, at(a, i));
        let (never, nonzero) = (b.prim(Prim::Lt, &[x, zero]), b.prim(Prim::Ne, &[x, zero]));
        let null = b.expr(Scalar::U64, Expr::Convert(zero));
        let faults: [&dyn Fn(&mut Builder) -> Var; 4] = [
            &|b| b.load(Scalar::I64, Address { base: null, index: None, offset: 0 }),
            &|b| b.load(Scalar::I64, at(null, i)),
            &|b| b.load(Scalar::I64, at(null, x)),
            &|b| b.prim(Prim::Div, &[n, zero]),
        ];
        let mut total = sum[0];
        let quotient: &dyn Fn(&mut Builder) -> Var = &|b| b.prim(Prim::Div, &[n, x]);
        for (cond, term) in faults.into_iter().map(|fault| (never, fault)).chain([(nonzero, quotient)]) {
            let (then, otherwise) = (b.block(|b| vec![term(b)]), b.block(|_| vec![zero]));
            let term = b.branch(cond, then, otherwise)[0];
            total = b.prim(Prim::Add, &[total, term]);
        }
        vec![total]
    });
    b.give(sum[0]);
    let args = vec![vector(Scalar::I64, (0..37).map(|k| Const::index(k % 3))), Tensor::scalar(0i64)];
    assert!(agree("masked faults", &b.finish(), &[args])[0].is_ok());
}

#[test]
fn a_failing_lane_shows_its_own_values() {
    let mut b = Builder::new();
    let ((a, n), zero) = (b.array(Scalar::F32), b.constant(Const::f32(0.0)));
    b.repeat(n, 2, &[], |b, i, _| {
        let x = b.load(Scalar::F32, at(a, i));
        let holds = b.prim(Prim::Gt, &[x, zero]);
        b.check(holds, Fault::Range, &[x, i, n]);
        vec![]
    });
    let case = |bad: i32| vec![vector(Scalar::F32, (0..53).map(|k| Const::f32(if k == bad { -k } else { 1 } as f32)))];
    let outcomes = agree("failing lanes", &b.finish(), &(0..54).map(case).collect::<Vec<_>>());
    assert!(outcomes[..53].iter().all(Result::is_err) && outcomes[53].is_ok());
}

#[test]
fn vector_math_is_within_four_ulp() {
    let libm = Prim::ALL.iter().filter(|prim| prim.is_libm());
    for (&prim, (ty, wide)) in
        libm.flat_map(|prim| [(Scalar::F32, false), (Scalar::F32, true), (Scalar::F64, true)].map(|kind| (prim, kind)))
    {
        let mut b = Builder::new();
        let ((a, n), zero) = (b.array(ty), b.int(0));
        b.repeat(n, 2, &[(zero, Some(Prim::Add))][..wide.into()], |b, i, sums| {
            let x = b.load(ty, at(a, i));
            let y = b.prim(prim, &vec![x; prim.arity()]);
            b.push(Stmt::Store(at(a, i), y));
            sums.to_vec()
        });
        b.give_array(ty, a, n, Some(0));
        let (mut built, inputs) = (b.finish(), (1..44).map(|k| Const::float(ty, f64::from(k) / 16.0)));
        Arc::make_mut(&mut built.1).math = Math::Reorder;
        for isa in isas() {
            let outputs = outcome(&native(&built, isa), &built, &[vector(ty, inputs.clone())]).unwrap();
            for (x, y) in inputs.clone().zip(outputs[0].values()) {
                let exact = prim.apply(&vec![x; prim.arity()]).unwrap();
                assert!(y.same(exact) || y.bits.abs_diff(exact.bits) <= 4, "{prim:?} of {x} is {exact}, not {y}");
            }
        }
    }
}
