//! A filter-group-sum query and complex arithmetic on arrays of structs, beside hand-fused C.

mod support;

use criterion::{Criterion, criterion_group, criterion_main};
use saturate::{Blas, Call, Kernel, Math, Tensor};
use support::{Aligned, corpus_kernel, gcc, options};

type Query = unsafe extern "C" fn(i64, *const i32, *const i32, *const f64, i32, i32, *mut f64);
type Twist = unsafe extern "C" fn(i64, *const f64, *const f64, *const f64, *const f64, *mut f64, *mut f64);

const SIZES: [usize; 2] = [10_000, 2_000_000];
const REGIONS: i32 = 16;

fn query(criterion: &mut Criterion) {
    let peers: libloading::Library = gcc("collections.c", &[]);
    // SAFETY: this is the function's type in `collections.c`.
    let peer: libloading::Symbol<Query> = unsafe { peers.get("query") }.expect("the function is there");
    for (n, least) in SIZES.into_iter().flat_map(|n| [(n, 1), (n, 50)]) {
        let mut rng: fastrand::Rng = fastrand::Rng::with_seed(1);
        let [region, quantity]: [Vec<i32>; 2] = [REGIONS, 100].map(|end| (0..n).map(|_| rng.i32(0..end)).collect());
        let (mut price, mut revenue) = (Aligned::filled(n), Aligned::filled(REGIONS as usize));
        let sizes: [(&str, usize); 2] = [("n", n), ("regions", REGIONS as usize)];
        let kernel: Kernel = corpus_kernel("sac/query.sac", options(Math::Reorder, Blas::None), &sizes);
        let column = |values: &[i32]| Tensor::new(&[n], values).expect("there is enough memory");
        let columns = [("region", column(&region)), ("quantity", column(&quantity)), ("price", price.tensor(&[n]))];
        let args = columns.into_iter().chain([("regions", Tensor::scalar(REGIONS)), ("least", Tensor::scalar(least))]);
        let mut call: Call = kernel.prepare(args).expect("the arguments fit");
        let mut group = criterion.benchmark_group(format!("query of {n}, keeping {}%", 100 - least));
        group.bench_function("saturate", |bencher| bencher.iter(|| call.run().expect("the program ends")));
        // SAFETY: each array is as long as the function is told.
        let mut theirs = || unsafe {
            peer(n as i64, region.as_ptr(), quantity.as_ptr(), price.pointer(), REGIONS, least, revenue.pointer())
        };
        group.bench_function("gcc", |bencher| bencher.iter(&mut theirs));
    }
}

fn complex(criterion: &mut Criterion) {
    let peers: libloading::Library = gcc("collections.c", &[]);
    // SAFETY: this is the function's type in `collections.c`.
    let peer: libloading::Symbol<Twist> = unsafe { peers.get("twist") }.expect("the function is there");
    for n in SIZES {
        let mut arrays: [Aligned; 6] = [n; 6].map(Aligned::filled);
        let kernel: Kernel = corpus_kernel("sac/complex.sac", options(Math::Reorder, Blas::None), &[("n", n)]);
        let args = ["a.re", "a.im", "b.re", "b.im"].into_iter().zip(arrays.iter().map(|array| array.tensor(&[n])));
        let mut call: Call = kernel.prepare(args).expect("the arguments fit");
        let [ar, ai, br, bi, re, im] = arrays.each_mut().map(Aligned::pointer);
        let mut group = criterion.benchmark_group(format!("complex of {n}"));
        group.bench_function("saturate", |bencher| bencher.iter(|| call.run().expect("the program ends")));
        // SAFETY: each array has `n` elements.
        group.bench_function("gcc", |bencher| bencher.iter(|| unsafe { peer(n as i64, ar, ai, br, bi, re, im) }));
    }
}

criterion_group! { name = benches; config = support::criterion(); targets = query, complex }
criterion_main!(benches);
