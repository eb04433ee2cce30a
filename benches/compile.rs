//! The time from source to machine code, and how it grows with the program.

use std::time::Duration;

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use saturate::{Compiler, Emit, Options, Source};

/// A long program: its name, its shorter length, and its text at a length.
type Growing = (&'static str, usize, fn(usize) -> String);

fn lines(count: usize, line: fn(usize) -> String) -> String {
    (0..count).map(line).collect()
}

fn dag(count: usize, line: fn(usize) -> String) -> String {
    format!("T0=X\n{}T{count}", lines(count, line))
}

const GROWING: [Growing; 8] = [
    ("arithmetic.dag", 1000, |n| dag(n, |k| format!("T{}=Add(Mul(T{k},0.5),{})\n", k + 1, k % 7))),
    ("stores.dag", 1000, |n| dag(n, |k| format!("T{0}=T0\nStore({0},Add(Mul(Load({k}),T0),1))\n", k + 1))),
    ("loops.dag", 100, |n| dag(n, |k| format!("T{}=Reduce(Add,Mul(Load(Add({k},Iota(N))),Sqrt(T{k})))\n", k + 1))),
    ("arithmetic.fpcore", 1000, |n| {
        format!("(FPCore (x) (let* ({}) x))", lines(n, |k| format!("[x (+ (* x 0.5) {})]\n", k % 7)))
    }),
    ("arithmetic.core", 1000, |n| {
        let terms: String = lines(n, |k| format!("(let t{} (+ (* t{k} 0.5) {}.0))\n", k + 1, k % 7));
        format!("(function f (input t0 f64) {terms} (output r t{n}))")
    }),
    ("arrays.sac", 100, |n| {
        format!("double[.] f(double[.] a) {{ {} return a; }}", lines(n, |k| format!("a = a * 0.99 + {k}.0;\n")))
    }),
    ("arithmetic.c", 1000, |n| {
        format!("double f(double x) {{ {} return x; }}", lines(n, |k| format!("x = x * 0.5 + {};\n", k % 7)))
    }),
    ("loops.c", 20, |n| {
        let repeat =
            |k: usize| format!("for (int i = 0; i < n; i++) {} * {k}.5;\n", ["a[i] += b[i]", "b[i] += a[i]"][k % 2]);
        format!("void f(int n, double *a, double *b) {{ {} }}", lines(n, repeat))
    }),
];

fn growth(criterion: &mut Criterion) {
    let compiler: Compiler = Compiler::new(Options::default()).expect("the options are valid");
    for (name, shortest, text) in GROWING {
        let mut group = criterion.benchmark_group(name);
        for length in [shortest, 10 * shortest] {
            let source: Source = Source::new(name, text(length));
            let build = || compiler.compile(&compiler.read(&source, None)?)?.emit(Emit::Asm);
            group.bench_function(BenchmarkId::from_parameter(length), |bencher| {
                bencher.iter(|| build().expect("the program compiles"))
            });
        }
    }
}

fn arrays(criterion: &mut Criterion) {
    let compiler: Compiler = Compiler::new(Options::default()).expect("the options are valid");
    let chain = |step: fn(usize) -> String| {
        format!("double[.] f(double[.] a) {{\n{}return a;\n}}", (0..500).map(step).collect::<String>())
    };
    let programs: [(&str, String); 3] = [
        ("relax", include_str!("../corpus/sac/relax.sac").to_owned()),
        ("500 elementwise", chain(|k| format!("a = a * 0.99 + {k}.0;\n"))),
        (
            "500 with views",
            chain(|k| ["a = drop(1, a);\n", "a = a * 0.5;\n", "a = reverse(a);\n", "a = abs(a);\n"][k % 4].to_owned()),
        ),
    ];
    for (name, text) in programs {
        let source: Source = Source::new("program.sac", text);
        let build = || compiler.compile(&compiler.read(&source, None)?)?.emit(Emit::Asm);
        criterion.bench_function(name, |bencher| bencher.iter(|| build().expect("the program compiles")));
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10).warm_up_time(Duration::from_millis(200)).measurement_time(Duration::from_secs(1));
    targets = growth, arrays
}
criterion_main!(benches);
