use super::*;
use crate::ir::{Const, Function, Instance, Op, Program, Routine, Scalar, Tensor, interpret};
use crate::source::{Result, Source, sexp};

/// Reads a file, and checks that printing it is a fixed point.
fn program_with(text: &str, routines: &[&'static Routine]) -> Result<Program> {
    let printed: String = print(&read(&Source::new("t.core", text), routines)?);
    let again: Program = read(&Source::new("t.core", printed.as_str()), routines).unwrap();
    assert_eq!(print(&again), printed);
    Ok(again)
}

/// Runs statements over the vectors `a` and `b`, which are `[1, 2, 3]` and `[10, 20]`, and the integer `n`.
fn run(statements: &str, n: i64) -> std::result::Result<Vec<f64>, String> {
    let text = format!("(function f (input a (array f64 _)) (input b (array f64 _)) (input n i64) {statements})");
    let args =
        [Tensor::new(&[3], &[1.0, 2.0, 3.0]).unwrap(), Tensor::new(&[2], &[10.0, 20.0]).unwrap(), Tensor::scalar(n)];
    let results = interpret::run(&program_with(&text, &[]).unwrap(), &args, 1 << 24).map_err(|error| error.brief())?;
    Ok(results[0].values().map(Const::as_f64).collect())
}

fn meaning(text: &str) -> Function {
    let source = Source::new("t.rules", text);
    read_function(&source, "dot", &sexp::read(&source).unwrap().iter().collect::<Vec<_>>(), Scalar::F32).unwrap()
}

const DOT: &str = "(input x (array T n)) (input y (array T n)) (let i (iota 0 n 1))
                   (output r (fold + (T 0) i (* (get x i) (get y i))))";

#[test]
fn guards_pass_good_values_and_stop_bad_ones() {
    let cases: [(&str, i64, &[f64], i64, &str); 12] = [
        ("(output r (get a n))", 2, &[3.0], 3, "index 3 is out of range"),
        ("(output r (get a (checked n -5 9 1)))", 0, &[1.0], -1, "index -1 is out of range"),
        ("(let i (iota 1 6 2)) (output r (get (build i (f64 i)) n))", 3, &[3.0], 2, "index 2 is out of range"),
        ("(output r (scatter a (then (put 7.0 0) (put 8.0 n))) :into a)", 1, &[7.0, 8.0, 3.0], 3, "index 3"),
        ("(output r (scatter a (paste b (stack n 0))))", 2, &[20.0, 2.0, 10.0], 5, "index 5"),
        ("(let i (iota 0 n 1)) (output r (scatter a (paste b (build i i))))", 2, &[10.0, 20.0, 3.0], 1, "shape"),
        ("(output r (shaped a n))", 3, &[1.0, 2.0, 3.0], 4, "wrong shape"),
        ("(let i (iota n 3 1)) (output r (update a (build i 0.5)))", 2, &[1.0, 2.0, 0.5], -1, "start -1"),
        ("(let i (iota 1 n 1)) (output r (update a (build i 0.5)))", 2, &[1.0, 0.5, 3.0], 4, "at most 3"),
        ("(output r (join (build (iota 0 n 1) 1.0) (build (iota n 2 1) 2.0)))", 1, &[1.0, 2.0], 3, "at most 2"),
        ("(output r (build (iota 0 n 1) 1.0) :into b)", 2, &[1.0, 1.0], 3, "wrong shape"),
        ("(output r (stack b (if (< n 0) a b)))", 0, &[10.0, 20.0, 10.0, 20.0], -1, "wrong shape"),
    ];
    for (statements, good, want, bad, cause) in cases {
        assert_eq!(run(statements, good).as_deref(), Ok(want), "{statements}");
        assert!(run(statements, bad).unwrap_err().contains(cause), "{statements}");
    }
}

#[test]
fn positions_that_no_part_defines_are_zero_in_a_whole_array() {
    assert_eq!(run("(output r (build (iota 1 4 2) 5.0))", 0), Ok(vec![0.0, 5.0, 0.0, 5.0]));
    let triangle = "(let i (iota 0 2 1)) (output r (get (get (build i (build (iota i 2 1) 5.0)) 1) n))";
    assert_eq!((run(triangle, 0), run(triangle, 1)), (Ok(vec![0.0]), Ok(vec![5.0])));
}

#[test]
fn plainly_safe_forms_get_no_guard() {
    let text = "(function f (input a (array f64 _)) (let i (iota 0 (extent 0 a) 1))
        (output r (scatter a (each i (put (* (get a i) (get (table f64 (2) 1 2) 1)) i))) :into a)
        (output s (join (build (iota 0 2 1) 1.0) (build (iota 2 5 1) 2.0))))";
    let printed = print(&program_with(text, &[]).unwrap());
    assert!(["checked", "require", "update"].iter().all(|word| !printed.contains(word)), "{printed}");
    let dot = meaning(DOT);
    assert!(dot.dag.reachable(dot.roots()).into_iter().all(|id| dot.dag[id].op != Op::Checked));
}

#[test]
fn assumptions_are_checked_first_and_in_order() {
    let statements = r#"(let m (- (extent 0 a) n)) (assume (<= 0 n) "negative") (assume (< 0 m) "{} is left" m)
        (output r (get a n))"#;
    assert_eq!(run(statements, 1), Ok(vec![2.0]));
    assert!(run(statements, -1).unwrap_err().ends_with("negative"));
    assert!(run(statements, 4).unwrap_err().ends_with("-1 is left"));
}

#[test]
fn loops_carry_tuples() {
    let fibonacci = "(let i (iota 0 n 1)) (let c (carried i (tuple i64 i64)))
        (output r (field 0 (loop (tuple 0 1) i true (tuple (field 1 c) (+ (field 0 c) (field 1 c))))))";
    assert_eq!(run(fibonacci, 10), Ok(vec![55.0]));
}

#[test]
fn calls_recurse_and_check_shapes() {
    let callees = "(function first (input v (array f64 2)) (output r (get v 0)))
        (function down (input k i64) (output r (if (< k 1) 0.0 (+ 1.0 (call down (- k 1)))) :type f64)";
    assert_eq!(run(&format!("(output r (+ (call first b) (call down n)))) {callees}"), 4), Ok(vec![14.0]));
    assert!(run(&format!("(output r (call first a))) {callees}"), 0).unwrap_err().contains("wrong shape"));
}

#[test]
fn routines_check_their_shapes() {
    let dot: &'static Routine = Box::leak(Box::new(Routine {
        library: None,
        price: None,
        name: "dot".into(),
        family: "dot".into(),
        instances: vec![Instance { symbol: "cblas_sdot".into(), meaning: meaning(DOT) }],
        result: vec![],
        accumulates: None,
        math: crate::Math::Exact,
        nonzero: vec![],
        arguments: vec![],
    }));
    let text = "(function f (input x (array f32 _)) (output r (dot x (table f32 (2) 3 4))))";
    let program = program_with(text, &[dot]).unwrap();
    let on = |x: &[f32]| interpret::run(&program, &[Tensor::new(&[x.len()], x).unwrap()], 1000);
    assert_eq!(on(&[1.0, 2.0]).unwrap(), [Tensor::scalar(11f32)]);
    assert!(on(&[1.0]).unwrap_err().brief().contains("wrong shape"));
}

#[test]
fn literals_and_names_read_back() {
    for word in
        ["1", "-1.0", "-0.0", "1e300", "inf", "-inf", "nan", "-nan", "3i32", "255u8", "1.5f32", "inff32", "true"]
    {
        assert_eq!(words::parse_literal(word, None).map(literal).as_deref(), Some(word));
    }
    let text = r#"(function "a b" (input "inf" f64) (input t1 f64) (let s (+ "inf" t1)) (output "(r)" (* s s)))"#;
    let program = program_with(text, &[]).unwrap();
    let results = interpret::run(&program, &[Tensor::scalar(1.0), Tensor::scalar(2.0)], 100).unwrap();
    assert_eq!((program.entry().outputs[0].name.as_str(), &results[0]), ("(r)", &Tensor::scalar(9.0)));
}

#[test]
fn a_long_chain_needs_no_deep_stack() {
    let lets: String = (0..30_000).map(|k| format!("(let x{} (+ x{k} 1))", k + 1)).collect();
    assert_eq!(run(&format!("(let x0 n) {lets} (output r x30000)"), 5), Ok(vec![30_005.0]));
}

#[test]
fn mistakes_are_located() {
    let doubling: String = (0..20).map(|k| format!("(let t{} (tuple t{k} t{k}))", k + 1)).collect();
    for (statements, cause) in [
        ("(output r (sqr 1.0))", "did you mean `sqrt`"),
        ("(output r (+ 1 1.0))", "i64, f64"),
        ("(output r 300u8)", "range"),
        ("(output r x)", "`x` is not defined"),
        ("(let x 1) (let x 2)", "defined twice"),
        ("(let i (iota 0 3 1)) (output r i)", "`i` escapes"),
        ("(let i (iota 0 3 1)) (let j (iota 0 i 1)) (output r (reduce + j (reduce + i j)))", "escapes"),
        ("(let i (iota 0 3 1)) (output r (reduce + i (carried i i64)))", "does not carry"),
        ("(let i (iota 0 3 1)) (output r (loop 0 i true (i64 (carried i f64))))", "does not carry"),
        ("(output r (reduce + (iota 0 3 0) 1))", "step"),
        ("(output r (table f64 (2 2) 1))", "shape"),
        ("(output r (call f))", ":type"),
        ("(input x f64) (output r x :into x)", "array input"),
        (&format!("(let t0 1) {doubling}"), "limit"),
    ] {
        let message = program_with(&format!("(function f\n{statements})"), &[]).unwrap_err().to_string();
        assert!(message.contains("t.core:2:") && message.contains(cause), "{message}");
    }
}
