//! Loops that are split among threads: which are, and what they give on each engine.

use saturate::{Blas, Compiler, Emit, Engine, Isa, Kernel, Math, Options, Source, Tensor};

const EAGER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/eager-threads.cost");
const FOLLOWING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/following-threads.cost");
const SUM: &str = "(let i (iota 0 n 1)) (output r (reduce + i (get x i)))";

/// A function of the vectors `x` and `k`, with these statements.
fn compile(body: &str, math: Math, threads: usize, engine: Engine, cost: &str) -> Kernel {
    let mut options = Options::default();
    (options.math, options.threads, options.engine) = (math, Some(threads), Some(engine));
    (options.blas, options.cost) = (Blas::None, cost.to_owned());
    let compiler = Compiler::new(options).unwrap();
    let text = format!("(function f (input x (array f64 n)) (input k (array i64 n)) {body})");
    let program = compiler.read(&Source::new("f.core", text), None).unwrap_or_else(|error| panic!("{error}"));
    compiler.compile(&program).unwrap()
}

fn engines() -> impl Iterator<Item = Engine> {
    [Engine::Interp].into_iter().chain(Isa::best().map(|_| Engine::Native))
}

fn arguments(x: &[f64], k: &[i64]) -> [(&'static str, Tensor); 2] {
    [("x", Tensor::new(&[x.len()], x).unwrap()), ("k", Tensor::new(&[k.len()], k).unwrap())]
}

/// Whole numbers, and keys from 0 to 6.
fn sample(n: i64) -> [(&'static str, Tensor); 2] {
    let (x, k): (Vec<f64>, Vec<i64>) = (0..n).map(|i| ((i * 37 % 19 - 9) as f64, i * i % 7)).unzip();
    arguments(&x, &k)
}

fn forks(kernel: &Kernel) -> bool {
    kernel.emit(Emit::Loops).unwrap().contains("fork ")
}

fn buckets(operator: &str, start: &str, item: &str) -> String {
    format!(
        "(let i (iota 0 n 1)) (let c (iota 0 9 1))
         (output r (scatter (build c {start}) (each i (bucket {operator} {item} (get k i)))))"
    )
}

/// Asserts that a program forks, and gives the results and counts of one thread.
fn assert_splits(body: &str, math: Math) {
    let whole = compile(body, math, 1, Engine::Interp, EAGER);
    assert!(!forks(&whole));
    for (threads, engine) in [2, 3].into_iter().flat_map(|threads| engines().map(move |engine| (threads, engine))) {
        let split = compile(body, math, threads, engine, EAGER);
        assert!(forks(&split), "{body}");
        for n in [0, 1, 2, 3, 7, 70] {
            let what = format!("{body}\n{threads} threads, {engine:?}, n = {n}");
            assert_eq!(split.run(sample(n)).unwrap(), whole.run(sample(n)).unwrap(), "{what}");
        }
        assert_eq!(split.count(sample(9)).unwrap(), whole.count(sample(9)).unwrap());
    }
}

#[test]
fn builds_and_reductions_are_split() {
    assert_splits("(let i (iota 0 n 1)) (output r (build i (sqrt (abs (get x i)))))", Math::Exact);
    assert_splits(
        "(let i (iota 1 n 3)) (output r (reduce xor i (get k i))) (output s (reduce max i (get x i)))",
        Math::Exact,
    );
    assert_splits(SUM, Math::Reorder);
}

#[test]
fn a_triangle_is_dealt_out_whole() {
    let rows = "(let i (iota 0 n 1)) (let j (iota 0 i 1)) (let row (reduce + j (* (get x i) (get x j))))";
    assert_splits(&format!("{rows} (output r (build i row))"), Math::Exact);
    assert_splits(&format!("{rows} (output r (reduce max i row))"), Math::Reorder);
}

#[test]
fn each_part_has_its_own_temporaries() {
    let body = "(let i (iota 0 n 1)) (let j (iota 0 n 1)) (let t (iota 0 (get k i) 1)) (let l (iota 0 n 1))
        (let old (carried t (array f64 _)))
        (let row (loop (build j (* (get x i) (get x j))) t true (build l (+ 1.0 (get old (- (- n 1) l))))))
        (output r (build i (get row i)))";
    assert_splits(body, Math::Exact);
}

#[test]
fn buckets_keep_cells_that_get_nothing() {
    for (operator, start) in [("+", "-0.0"), ("min", "nan"), ("max", "nan")] {
        assert_splits(&buckets(operator, start, "(* 0.0 (get x i))"), Math::Reorder);
    }
    assert_splits(&buckets("+", "(f64 c)", "(get x i)"), Math::Fast);
    assert_splits(&buckets("*", "3u8", "(u8 (+ 1 (* 2 i)))"), Math::Exact);
    assert_splits(&buckets("or", "false", "(> (get x i) 7.0)"), Math::Exact);
}

#[test]
fn what_has_an_order_keeps_it() {
    let each = |writes: &str| format!("(let i (iota 0 n 1)) (output x (scatter x (each i {writes})) :into x)");
    let cases = [
        (SUM.to_owned(), Math::Exact),
        (each("(bucket + (f64 i) (get k i))"), Math::Exact),
        (each("(put (f64 i) (get k i))"), Math::Fast),
        (each("(then (bucket + 1.0 (get k i)) (bucket * 2.0 (get k (- (- n 1) i))))"), Math::Fast),
    ];
    for (body, math) in cases {
        assert!(!forks(&compile(&body, math, 2, Engine::Interp, EAGER)), "{body}");
    }
}

/// 2^60 absorbs each 1 that follows it in a part, so the sum tells whether the loop was split.
#[test]
fn only_a_long_loop_is_split_under_the_shipped_model() {
    let kernel = compile(SUM, Math::Reorder, 2, Engine::Interp, "cycles");
    for (n, is_split) in [(4_096, false), (1_000_000, true)] {
        let mut x = vec![1.0; n];
        x[0] = 2f64.powi(60);
        let sum = kernel.run(arguments(&x, &vec![0; n])).unwrap()["r"].to_vec::<f64>().unwrap()[0];
        assert_eq!(sum > x[0], is_split);
    }
}

/// Each step has a triangle, and a sum as above that is too short to be split for its own sake.
#[test]
fn a_short_loop_follows_a_long_one_beside_it() {
    let body = "(let t (iota 0 (% n 37) 1)) (let i (iota 0 n 1)) (let j (iota 0 i 1)) (let l (iota 0 (- n 1) 1))
        (let old (carried t (tuple f64 f64)))
        (let heavy (reduce max i (reduce + j (sin (* (get x j) (f64 (+ i t)))))))
        (let last (loop (tuple 0.0 0.0) t true (tuple (min 1.0 heavy) (reduce + l (max (get x l) (f64 t))))))
        (output heavy (field 0 last)) (output r (field 1 last))";
    let mut x = vec![32.0; 40];
    x[0] = 2f64.powi(60);
    let sum = |threads| {
        let kernel = compile(body, Math::Reorder, threads, Engine::Interp, FOLLOWING);
        kernel.run(arguments(&x, &vec![0; x.len()])).unwrap()["r"].to_vec::<f64>().unwrap()[0]
    };
    assert!(sum(1) == x[0] && sum(2) > x[0]);
    let alone = compile(SUM, Math::Reorder, 2, Engine::Interp, FOLLOWING);
    assert_eq!(alone.run(arguments(&x, &vec![0; x.len()])).unwrap()["r"], Tensor::scalar(x[0]));
}

#[test]
fn results_repeat() {
    let x: Vec<f64> = (1..5_000).map(|i| 1.0 / f64::from(i)).collect();
    for engine in engines() {
        let kernel = compile(SUM, Math::Fast, 3, engine, EAGER);
        let mut call = kernel.prepare(arguments(&x, &vec![0; x.len()])).unwrap();
        let mut run = || call.run().and_then(|()| call.results()).unwrap();
        let first = run();
        assert!((0..if engine == Engine::Native { 2_000 } else { 2 }).all(|_| run() == first));
    }
}

#[test]
fn a_failure_in_any_part_is_reported() {
    for engine in engines() {
        let kernel =
            compile("(let i (iota 0 n 1)) (output r (build i (get x (get k i))))", Math::Exact, 3, engine, EAGER);
        assert!(forks(&kernel));
        for at in [0, 15, 29] {
            let mut k = [0; 30];
            (k[29], k[at]) = (777, 4242);
            let message = kernel.run(arguments(&[1.0; 30], &k)).unwrap_err().to_string();
            assert!(message.contains("4242") && message.contains("f.core"), "{message}");
        }
    }
}
