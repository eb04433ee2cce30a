//! The time from source to machine code, and how it grows with the program.

use std::time::Duration;

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use saturate::{Compiler, Emit, Options, Source};

/// A statement of a long dag, from its number.
type Line = fn(usize) -> String;

const DAGS: [(&str, Line); 3] = [
    ("arithmetic", |k| format!("T{}=Add(Mul(T{k},0.5),{})\n", k + 1, k % 7)),
    ("stores", |k| format!("T{}=T0\nStore({},Add(Mul(Load({k}),T0),1))\n", k + 1, k + 1)),
    ("loops", |k| format!("T{}=Reduce(Add,Mul(Load(Add({k},Iota(N))),Sqrt(T{k})))\n", k + 1)),
];

fn growth(criterion: &mut Criterion) {
    let compiler: Compiler = Compiler::new(Options::default()).expect("the options are valid");
    for ((name, line), shortest) in DAGS.into_iter().zip([1000, 1000, 100]) {
        let mut group = criterion.benchmark_group(name);
        for length in [shortest, 10 * shortest] {
            let source: Source =
                Source::new("long.dag", format!("T0=X\n{}T{length}", (0..length).map(line).collect::<String>()));
            let build = || compiler.compile(&compiler.read(&source, None)?)?.emit(Emit::Asm);
            group.bench_function(BenchmarkId::from_parameter(length), |bencher| {
                bencher.iter(|| build().expect("the dag compiles"))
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
