use super::*;
use crate::front::Hint;
use crate::ir::{Const, Op, Scalar, Tensor, convert, interpret, text};
use crate::source::ErrorKind;

fn source(text: &str) -> Source {
    Source::new("t.fpcore", text)
}

fn program(text: &str) -> Program {
    read(&source(text), None).unwrap_or_else(|error| panic!("{error}"))
}

/// The result, which the program's printed form must give too.
fn run(text: &str, args: &[Tensor]) -> Result<Tensor> {
    let program = program(text);
    let result = interpret::run(&program, args, 1 << 26)?.remove(0);
    let printed = text::read(&Source::new("t.core", text::print(&program)), &[]).unwrap();
    assert_eq!(interpret::run(&printed, args, 1 << 26).unwrap()[0], result);
    Ok(result)
}

fn values(text: &str, args: &[Tensor]) -> Vec<f64> {
    run(text, args).unwrap_or_else(|error| panic!("{error}")).values().map(Const::as_f64).collect()
}

fn check(cases: &[(&str, &[f64])]) {
    for (body, want) in cases {
        let bits = |values: &[f64]| values.iter().map(|value| value.to_bits()).collect::<Vec<u64>>();
        let got = values(&format!("(FPCore () {body})"), &[]);
        assert_eq!(bits(&got), bits(want), "{body}: {got:?}");
    }
}

fn ops(text: &str) -> Vec<&'static str> {
    let program = program(text);
    let dag = &program.entry().dag;
    dag.reachable(program.entry().roots()).into_iter().map(|id| dag[id].op.name()).collect()
}

#[test]
fn literals_are_rounded_once() {
    check(&[
        (
            "(array -1.5e-3 .5 +3/8 0x1.8p-1 (digits -3 2 10) 1E2 0.25f0)",
            &[-1.5e-3, 0.5, 0.375, 0.75, -300.0, 100.0, 0.25],
        ),
        ("(array 1e99999999999999999999 -1e-999999999 0e999999999)", &[f64::INFINITY, -0.0, 0.0]),
        ("(array 2.4703282292062328e-324 2.4703282292062327e-324)", &[5e-324, 0.0]),
        ("(array 1.7976931348623158e308 1.7976931348623159e308)", &[f64::MAX, f64::INFINITY]),
        (":precision binary32 (array 16777217 16777217.0000000001 1e-60)", &[16777216.0, 16777218.0, 0.0]),
        (":precision (float 8 32) PI", &[std::f32::consts::PI.into()]),
        (":precision integer (array 2.5 3.5 -7/2 E)", &[2.0, 4.0, -4.0, 3.0]),
    ]);
}

#[test]
fn operators_take_any_number_of_operands() {
    check(&[
        ("(array (+ 1 2 3) (- 10 1 2) (- 0) (/ 4) (* 3) (fmin NAN 2))", &[6.0, 7.0, -0.0, 0.25, 3.0, 2.0]),
        ("(array (< 1 2 3) (< 1 3 2) (!= 1 2 1) (and) (or) (not (== 1 1 1)))", &[1.0, 0.0, 0.0, 1.0, 0.0, 0.0]),
        (
            "(array (isnan NAN) (isinf 1) (isfinite INFINITY) (isnormal 1e-310) (signbit (- 0)))",
            &[1.0, 0.0, 0.0, 0.0, 1.0],
        ),
        ("(array (> (* 1e15 1e15) 1e29) (< 0 (* 4294967296 4294967296)))", &[1.0, 1.0]),
        ("(let ([E 1] [x.re 2] [θ 3]) (let ([E x.re] [x.re E]) (let* ([θ E] [E θ]) (array E x.re))))", &[2.0, 1.0]),
        ("(array (# (/ 7 2)) (# (sqrt 10)) (# (* 2.4 2.4)))", &[4.0, 3.0, 4.0]),
        ("(and FALSE (< (ref (array 1) 5) 0))", &[0.0]),
    ]);
}

#[test]
fn binary32_operations_round_binary64_operands_once() {
    let (tie, tiny) = (1.0 + 2f64.powi(-24), 2f64.powi(-80));
    let (down, up) = (1.0, 1.0 + 2f64.powi(-23));
    let (above, below) = (1.0 + 2f64.powi(-52), 1.0 - 2f64.powi(-53));
    for (operation, a, b, want) in [
        ("(+ a b)", tie, tiny, up),
        ("(+ a b)", tie, 0.0, down),
        ("(- a b)", tie, tiny, down),
        ("(- b a)", tie, -tiny, -up),
        ("(* a b)", tie.next_down(), above, up),
        ("(/ a b)", -tie.next_down(), -below.next_down(), up),
        ("(sqrt a)", (tie * tie).next_up(), 0.0, up),
        ("(cast a)", tie, 0.0, down),
    ] {
        let text = format!("(FPCore (a b) (! :precision binary32 {operation}))");
        assert_eq!(
            run(&text, &[Tensor::scalar(a), Tensor::scalar(b)]).unwrap(),
            Tensor::scalar(want as f32),
            "{operation}"
        );
    }
}

#[test]
fn loops_update_together_or_in_order() {
    check(&[
        ("(while (< i 3) ([i 0 (+ i 1)] [s 0 (+ s i)]) s)", &[3.0]),
        ("(while* (< i 3) ([i 0 (+ i 1)] [s i (+ s i)]) s)", &[6.0]),
        ("(let ([x 5]) (while (< x 9) ([x x (* x 2)]) x))", &[10.0]),
        ("(for ([i 2] [j 3]) ([s 0 (+ (* s 10) (+ i j))]) s)", &[12123.0]),
        ("(for* ([i 4]) ([a 0 (+ a i)] [b 0 (+ b a)]) b)", &[10.0]),
        ("(for ([i 4]) ([a 0 (+ a i)] [b 1 (- b i)]) (array a b))", &[6.0, -5.0]),
        ("(for ([i -1]) ([a 7 0]) a)", &[7.0]),
        ("(for ([i 2]) ([v (array 1) (tensor ([k (+ (size v 0) 1)]) (+ k (ref v 0)))]) v)", &[1.0, 2.0, 3.0]),
    ]);
}

#[test]
fn a_variable_keeps_its_values_when_its_precision_changes() {
    check(&[
        ("(for ([i 1]) ([x (! :precision binary32 0) (+ x 0.1)]) x)", &[0.1]),
        ("(for ([i 0]) ([x 0.1 (! :precision binary32 (+ x 1))]) x)", &[0.1]),
        ("(for ([i 2]) ([a (# 0) b] [b (# 1) 0.1]) a)", &[0.1]),
        ("(if (< 1 2) (array 0.1) (! :precision binary32 (array 0.1)))", &[0.1]),
    ]);
}

#[test]
fn tensors_nest_and_scan() {
    check(&[
        ("(tensor ([i 2]) (array i (- 5 i)))", &[0.0, 5.0, 1.0, 4.0]),
        (
            "(let ([a (tensor ([i 2] [j 3]) j)]) (array (dim a) (size a 1) (size a (sqrt 0)) (ref (ref a 1) 2)))",
            &[2.0, 3.0, 2.0, 2.0],
        ),
        ("(tensor* ([i 2] [j 2]) ([s 0 (+ s 1)]) (* s s))", &[1.0, 4.0, 9.0, 16.0]),
        ("(tensor* ([i 2]) ([v (array 1 2) (array (ref v 1) (ref v 0))]) v)", &[2.0, 1.0, 1.0, 2.0]),
        ("(tensor ([i 2]) (tensor ([j (- (+ i 2) i)]) (+ i j)))", &[0.0, 1.0, 1.0, 2.0]),
        ("(array)", &[]),
    ]);
    for (body, cause) in [
        ("(tensor ([i 2]) (tensor ([j i]) 0))", "shape"),
        ("(array (array 1) (array 1 2))", "shape"),
        ("(ref (array 1 2) 2)", "index 2 is out of range"),
        ("(ref (array 1 2) 0.5)", "whole number"),
    ] {
        let message = run(&format!("(FPCore ()\n{body})"), &[]).unwrap_err().brief();
        assert!(message.starts_with("t.fpcore:2:") && message.contains(cause), "{message}");
    }
}

#[test]
fn a_sum_over_a_tensor_is_a_fold_with_integer_indices() {
    let text =
        "(FPCore ((a m n) (x n)) (tensor ([i m]) (for ([j n]) ([s 0 (+ (* (ref a i j) (ref x (- n j 1))) s)]) s)))";
    let args = [Tensor::new(&[2, 2], &[1.0, 2.0, 3.0, 4.0]).unwrap(), Tensor::new(&[2], &[1.0, 10.0]).unwrap()];
    assert_eq!(values(text, &args), [12.0, 34.0]);
    let ops = ops(text);
    assert!(ops.contains(&"fold") && ["loop", "f64", "i64", "require"].iter().all(|op| !ops.contains(op)), "{ops:?}");
}

#[test]
fn calls_are_inlined_unless_they_recurse() {
    let text = "(FPCore main (x) (+ (half x) (half x))) (FPCore half (x) :precision binary32 (/ x 2))";
    assert_eq!(values(text, &[Tensor::scalar(0.1)]), [f64::from(0.1f32)]);
    assert!(!ops(text).contains(&"call"));
    let parity = "(FPCore odd (n) (if (== n 0) FALSE (even (- n 1)))) (FPCore even (n) (or (== n 0) (odd (- n 1))))";
    assert_eq!(run(parity, &[Tensor::scalar(10.0)]).unwrap(), Tensor::scalar(true));
    let widening = "(FPCore f (n) (if (< n 1) (! :precision binary32 (array 1)) (array (+ 0.1 (ref (f (- n 1)) 0)))))";
    assert_eq!(values(widening, &[Tensor::scalar(2.0)]), [0.1 + (0.1 + 1.0)]);
    assert!(run("(FPCore f (n) (f n))", &[Tensor::scalar(0.0)]).unwrap_err().brief().contains("depth"));
    let sized = "(FPCore add ((a n) (b n)) (+ (ref a 0) (ref b 0))) (FPCore () (add (array 1) (array 1 2)))";
    assert!(run(sized, &[]).unwrap_err().brief().contains("shape"));
}

#[test]
fn inlining_does_not_blow_up() {
    let tower = |height: usize, body: fn(usize) -> String| {
        let cores: String = (0..height).map(|k| format!("(FPCore f{} (x) {})", k + 1, body(k))).collect();
        format!("(FPCore f0 (x) (+ x 1)) {cores}")
    };
    let composed = |k| format!("(f{k} (f{k} x))");
    assert_eq!(values(&tower(13, composed), &[Tensor::scalar(0.0)]), [8192.0]);
    assert!(program(&tower(60, composed)).functions.iter().map(|function| function.dag.len()).sum::<usize>() < 10_000);
    assert_eq!(values(&tower(60, |k| format!("(+ (f{k} x) (f{k} x))")), &[Tensor::scalar(0.0)]), [2f64.powi(60)]);
}

#[test]
fn one_bad_core_leaves_the_others_readable() {
    let source =
        source("(FPCore () :name \"long\" :precision binary80 1) (FPCore) (FPCore two () 2) (FPCore () :name \"3\" 4)");
    assert_eq!(labels(&source).unwrap(), ["long", "core 2", "two", "3"]);
    let error = read(&source, Some("long")).unwrap_err();
    assert!(error.kind() == ErrorKind::Unsupported && error.brief().contains("binary80"));
    assert_eq!(read(&source, Some("2")).unwrap_err().kind(), ErrorKind::Input);
    assert!(read(&source, Some("tow")).unwrap_err().to_string().contains("did you mean `two`"));
    for (entry, want) in [(Some("two"), 2.0), (Some("3"), 2.0), (None, 4.0)] {
        let program = read(&source, entry).unwrap();
        assert_eq!(program.entry().dag[program.entry().outputs[0].term].op, Op::Const(Const::f64(want)));
    }
}

#[test]
fn preconditions_give_a_test_and_hints() {
    let text = "(FPCore (a b c (! :precision integer n) free) :example ([c (/ 1 4)])
        :pre (let ([top (* 2 3)]) (and (< 0 a b top) (<= (fabs c) 1/2))) :pre (>= n 3) a)";
    let hint = |name: &str, low, high, example| Hint { name: name.into(), low, high, example };
    let want = [
        hint("a", 0.0, 6.0, None),
        hint("b", 0.0, 6.0, None),
        hint("c", -0.5, 0.5, Some(0.25)),
        hint("n", 3.0, f64::INFINITY, None),
    ];
    assert_eq!(hints(&source(text), None).unwrap(), want);
    let test = precondition(&source(text), None).unwrap().unwrap();
    for (n, holds) in [(3.0, true), (2.0, false)] {
        let mut args = [1.0, 2.0, 0.0, 0.0, 0.0].map(Tensor::scalar);
        args[3] = Tensor::from_const(convert(Const::f64(n), Scalar::I64));
        assert_eq!(interpret::run(&test, &args, 1000).unwrap(), [Tensor::scalar(holds)]);
    }
    assert!(precondition(&source("(FPCore () 1)"), None).unwrap().is_none());
}

#[test]
fn mistakes_are_located() {
    for (body, column, cause) in [
        ("(sqr 1)", 2, "did you mean `sqrt`"),
        ("(+ 1 widht)", 6, "did you mean `width`"),
        ("(sin 1 2)", 1, "takes 1 operand, not 2"),
        ("(+ 1 TRUE)", 6, "found a boolean"),
        ("(if 1 2 3)", 5, "expected a boolean"),
        ("(if TRUE 2 (array 3))", 1, "rank 1"),
        ("(let ([x]) x)", 7, "[NAME VALUE]"),
        ("(while TRUE x)", 1, "CONDITION"),
        ("(ref width 0)", 12, "too many indices"),
        ("(size (array 1) 1)", 17, "out of range"),
        ("1/0", 1, "number"),
        ("(# 1e30)", 4, "range"),
        ("(! :round toZero 1)", 11, "toZero"),
        ("1 2", 3, "one expression"),
    ] {
        let message = read(&source(&format!("(FPCore (width)\n{body})")), None).unwrap_err().to_string();
        assert!(message.contains(&format!("t.fpcore:2:{column}\n")) && message.contains(cause), "{message}");
    }
}
