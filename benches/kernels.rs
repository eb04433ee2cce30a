//! Generated loops beside gcc's, and a recognized product beside a direct call of the same library.

mod support;

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use saturate::{Blas, Call, Kernel, Math, Tensor};
use support::{Aligned, corpus_kernel, gcc, options};

type Loop = unsafe extern "C" fn(i64, *const f64, *mut f64) -> f64;

/// Two vectors fit in 16 KB, or take 512 MB.
const SIZES: [(&str, usize); 2] = [("L1", 1024), ("memory", 1 << 25)];

fn streams(criterion: &mut Criterion) {
    let peers: libloading::Library = gcc("peers.c", &["-ffast-math"]);
    for name in ["dot", "axpy", "sum", "polynomial"] {
        for (place, n) in SIZES {
            let mut memory: Aligned = Aligned::filled(2 * n);
            let kernel: Kernel =
                corpus_kernel(&format!("dag/{name}.dag"), options(Math::Fast, Blas::None), &[("N", n)]);
            let mut args: Vec<(&str, Tensor)> =
                vec![("N", Tensor::scalar(n as i64)), ("memory", memory.tensor(&[2 * n]))];
            args.extend((name == "axpy").then(|| ("A", Tensor::scalar(0.5))));
            let mut call: Call = kernel.prepare(args).expect("the arguments fit");
            // SAFETY: each of these functions in `peers.c` has this signature.
            let peer: libloading::Symbol<Loop> = unsafe { peers.get(name) }.expect("peers.c has this function");

            let mut group = criterion.benchmark_group(format!("{name}/{place}"));
            group.bench_function("saturate", |bencher| bencher.iter(|| call.run()));
            let x: *mut f64 = memory.pointer();
            // SAFETY: the memory holds both vectors.
            group.bench_function("gcc", |bencher| bencher.iter(|| unsafe { peer(black_box(n as i64), x, x.add(n)) }));
        }
    }
}

fn product(criterion: &mut Criterion) {
    const N: usize = 512;
    let mut memory: Aligned = Aligned::filled(3 * N * N);
    let kernel: Kernel = corpus_kernel("dag/product.dag", options(Math::Reorder, Blas::Builtin), &[("N", N)]);
    let mut call: Call = kernel
        .prepare([("N", Tensor::scalar(N as i64)), ("memory", memory.tensor(&[3 * N * N]))])
        .expect("the arguments fit");
    let mut group = criterion.benchmark_group("product/512");
    group.bench_function("saturate", |bencher| bencher.iter(|| call.run()));
    let (a, row, alone) = (memory.pointer(), N as isize, gemm::Parallelism::None);
    // SAFETY: the memory holds the three matrices, one after the other.
    let direct = || unsafe {
        gemm::gemm(
            N,
            N,
            N,
            a.add(2 * N * N),
            1,
            row,
            false,
            a,
            1,
            row,
            a.add(N * N),
            1,
            row,
            0.0,
            1.0,
            false,
            false,
            false,
            alone,
        )
    };
    group.bench_function("direct", |bencher| bencher.iter(direct));
}

criterion_group! { name = benches; config = support::criterion(); targets = streams, product }
criterion_main!(benches);
