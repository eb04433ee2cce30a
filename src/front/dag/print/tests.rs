use super::*;
use crate::front::dag::tests::{program, run};
use crate::ir::text;
use crate::source::Source;

const CELLS: [f64; 12] = [2.0, 0.0, 5.0, -1.5, 4.0, 8.0, 0.5, 7.0, 3.0, -0.0, 6.0, 9.0];

/// Prints a program, and checks that the text computes what the program does.
fn printed(original: &Program) -> Result<String> {
    let text: String = print(original)?;
    let inputs = [("N", 3.0), ("X", 0.5), ("T1", 1.5)];
    let (want, got) = (run(original, &inputs, &CELLS).unwrap(), run(&program(&text), &inputs, &CELLS).unwrap());
    let same = |(a, b): (&crate::ir::Tensor, &crate::ir::Tensor)| {
        a.shape() == b.shape() && a.values().zip(b.values()).all(|(x, y)| x.same(y))
    };
    assert!(want.len() == got.len() && want.iter().zip(&got).all(same), "{text}{want:?}\n{got:?}");
    Ok(text)
}

/// A core program over `N`, `X` and `memory`, which `m` also names.
fn core(statements: &str) -> Program {
    let text =
        format!("(function f (input N i64) (input X f64) (input memory (array f64 _)) (let m memory) {statements})");
    text::read(&Source::new("t.core", text), &[]).unwrap_or_else(|error| panic!("{error}"))
}

fn stores(writes: &str) -> Result<String> {
    printed(&core(&format!(
        "(let i (iota 0 N 1)) (let j (iota 0 2 1)) (output memory (scatter m {writes}) :into memory)"
    )))
}

#[test]
fn dags_read_back() {
    for text in [
        "Sub(Iota(2),Iota(N))",
        "I=Iota(N)\nAdd(Reduce(Add,Iota(I)),I)",
        "K=Iota(4)\nAdd(Reduce(Add,K),Reduce(Max,Mul(K,Iota(N))))",
        "I=Iota(N)\nJ=Iota(I)\nStore(Add(Mul(I,N),J),Load(Add(Mul(J,N),I)))\nLoad(N)\nStore(0,T1)\nMul(Load(0),Load(0))",
        "Load(Add(Load(0),Iota(2)))",
        "Load(Div(Add(X,T1),1))",
        "K=Iota(3)\nJ=Iota(Reduce(Add,K))\nAdd(J,Reduce(Add,Mul(J,K)))",
    ] {
        printed(&program(text)).unwrap();
    }
}

#[test]
fn constants_are_short_and_exact() {
    let text = stores("(then (put 19.0 8) (put -0.0 1) (put inf 2) (put -inf 3) (put nan 4) (put 1e300 5))").unwrap();
    assert_eq!(
        text,
        "Store(8,19)\nStore(1,-0.0)\nStore(2,Div(1,0))\nStore(3,Div(-1,0))\nStore(4,Div(0,0))\nStore(5,1e300)\n"
    );
}

#[test]
fn results_keep_their_shapes() {
    for result in [
        "(build i (build j (f64 (- j i))))",
        "(build i (build j X))",
        "(build i (f64 (* i (- 1 N))))",
        "(build i (/ (f64 i) (reduce + i (f64 i))))",
        "(build i (reduce + j (reduce * (iota 1 8 3) (f64 (+ i j)))))",
        "(let k (iota 2 7 2)) (fold + 0.0 k (get m k))",
        "(fold max X i (fma X (f64 i) 1.0))",
        "(stack (build j (get m j)) (table f64 (2) nan -0.0) (stack -inf X))",
        "(let t (build i (sqrt (f64 i)))) (build j (- (get t j) (get t (+ j 1))))",
        "(table f64 (2 2) 1 2 3 4)",
    ] {
        let (lets, result) =
            result.split_at(if result.starts_with("(let") { result.find(")) (").unwrap() + 2 } else { 0 });
        let statements = format!("(let i (iota 0 N 1)) (let j (iota 0 2 1)) {lets} (output result {result})");
        printed(&core(&(statements + "(output memory m :into memory)"))).unwrap();
    }
}

#[test]
fn stores_keep_their_order_and_their_loops() {
    for writes in [
        "(each i (each j (put (f64 (- i j)) (+ j i))))",
        "(each (iota 0 0 1) (put 1.0 0))",
        "(each i (then (put X (* 2 i)) (put 2.0 (+ 1 (* 2 i)))))",
        "(paste (build i (get m i)) (build i (- N i)))",
        "(paste (stack X 2.0) (table i64 (2) 7 3))",
        "(then (put 1.0 N) (put 2.0 3))",
    ] {
        stores(writes).unwrap();
    }
}

#[test]
fn loads_come_before_the_stores_that_overwrite_them() {
    assert_eq!(stores("(then (put (get m 0) 1) (put (get m 1) 2))").unwrap(), "Store(2,Load(1))\nStore(1,Load(0))\n");
    let old_and_new = "(let s (scatter m (put X 0))) (let t (scatter s (put (+ (get m 2) (get s 0)) 2)))
        (output result0 (get m 0)) (output result1 (+ (get m 5) (get t 2))) (output memory t :into memory)";
    printed(&core(old_and_new)).unwrap();
    printed(&core("(let k (iota 1 N 1)) (output memory (update m (build k (get m (- k 1)))) :into memory)")).unwrap();
}

#[test]
fn known_memory_is_stored_first() {
    let cells = format!("(table f64 (12) {})", CELLS.map(|cell| format!("{:?}", cell + 1.0)).join(" "));
    let text = printed(&core(&format!("(let t {cells}) (output memory (scatter t (put (get t N) 0)))"))).unwrap();
    assert!(text.starts_with("Store(0,3)\n") && text.ends_with("Store(0,Load(N))\n"), "{text}");
}

#[test]
fn what_cannot_be_expressed_is_named() {
    for (writes, cause) in [
        ("(then (put (get m 0) 1) (put (get m 1) 0))", "every order"),
        ("(each i (then (put 1.0 (+ i 1)) (put 2.0 i)))", "one loop"),
        ("(put (if (< X 0.0) 1.0 2.0) 0)", "`if`"),
        ("(put (tan X) 0)", "`tan`"),
        ("(put 1.0 (i64 X))", "truncation"),
        ("(put 1.0 (/ N 2))", "`/` on integers"),
        ("(put (fold + X i X) 0)", "identity"),
    ] {
        assert!(stores(writes).unwrap_err().brief().contains(cause), "{writes}");
    }
}

#[test]
fn long_programs_print_in_linear_space() {
    let chain: String = (0..30_000).map(|k| format!("A{}=Min(A{k},A{k})\n", k + 1)).collect();
    let steps: String = (0..10_000).map(|k| format!("Store(Mul(N,{}),Add(Load(N),A30000))\n", k % 4)).collect();
    let text = format!("A0=X\n{chain}{steps}");
    assert!(printed(&program(&text)).unwrap().len() < 2 * text.len());
}
