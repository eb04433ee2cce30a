//! Composed array programs at 2000 x 2000, beside hand-fused C and beside themselves without rewriting.

mod support;

use criterion::{Criterion, criterion_group, criterion_main};
use saturate::{Blas, Call, Kernel, Math, Options, Tensor};
use support::{Aligned, corpus_kernel, gcc, options};

type Sweep = unsafe extern "C" fn(i64, i64, *const f64, *mut f64);

const N: usize = 2000;

fn arrays(criterion: &mut Criterion) {
    let peers: libloading::Library = gcc("arrays.c", &[]);
    for (name, input) in [("relax", "grid"), ("blur", "image"), ("life", "board"), ("softmax", "x")] {
        let (mut from, mut to) = (Aligned::filled(N * N), Aligned::filled(N * N));
        let mut argument: Tensor = from.tensor(&[N, N]);
        if name == "life" {
            let cells: Vec<i32> = (0..N * N).map(|k| i32::from(k * 37 % 101 < 40)).collect();
            // SAFETY: the memory has room for as many doubles.
            unsafe { from.pointer().cast::<i32>().copy_from(cells.as_ptr(), cells.len()) };
            argument = Tensor::new(&[N, N], &cells).expect("there is enough memory");
        }
        let mut group = criterion.benchmark_group(name);
        for (label, default_rules) in [("saturate", true), ("unfolded", false)] {
            let mut options: Options = options(Math::Reorder, Blas::None);
            options.default_rules = default_rules;
            let kernel: Kernel = corpus_kernel(&format!("sac/{name}.sac"), options, &[(input, N)]);
            let mut call: Call = kernel.prepare([(input, argument.clone())]).expect("the argument fits");
            group.bench_function(label, |bencher| bencher.iter(|| call.run().expect("the program ends")));
        }
        // SAFETY: each of these functions in `arrays.c` takes two extents and two pointers.
        let peer: libloading::Symbol<Sweep> = unsafe { peers.get(name) }.expect("arrays.c has this function");
        // SAFETY: both arrays are large enough.
        group.bench_function("gcc", |bencher| {
            bencher.iter(|| unsafe { peer(N as i64, N as i64, from.pointer(), to.pointer()) })
        });
    }
}

criterion_group! { name = benches; config = support::criterion(); targets = arrays }
criterion_main!(benches);
