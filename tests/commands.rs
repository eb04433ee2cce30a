//! The commands, as a user meets them.

mod common;

use common::Folder;
use serde_json::json;

const PRODUCT: &str = include_str!("../corpus/dag/product.dag");

#[test]
fn results_print_as_text_json_and_npy() {
    let folder = Folder::new();
    folder.file("p.fpcore", "(FPCore ((v n)) (tensor ([i n]) (/ 1 (ref v i))))");
    assert_eq!(folder.text("run p.fpcore --arg v=[2,-0.0]"), "result = [0.5, -inf]\n");
    assert_eq!(
        folder.json("run p.fpcore --arg v=[2,0,nan]"),
        json!({"schema": 1, "results": {"result": [0.5, "inf", "nan"]}})
    );
    assert_eq!(folder.json("run p.fpcore --arg v=[2,4] --out out")["results"]["result"], "out/result.npy");
    assert_eq!(folder.json("run p.fpcore --arg v=out/result.npy")["results"]["result"], json!([2.0, 4.0]));
}

#[test]
fn unusable_input_is_named() {
    let folder = Folder::new();
    folder.file("p.dag", "Add(Load(Load(0)),Width)");
    folder.refuses("run p.dag", 2, &["`Width`"]);
    folder.refuses("run p.dag --arg Widht=1", 2, &["did you mean `Width`?"]);
    folder.refuses("run p.dag --arg Width=1", 2, &["`memory`"]);
    folder.refuses("run p.dag --arg Width=1 --arg Width=2", 2, &["twice"]);
    folder.refuses("run p.dag --arg Width=1 --arg memory=[7]", 1, &["p.dag:1:", "range"]);
    folder.refuses("opt p.dag --cost cycels", 2, &["did you mean `cycles`?"]);
    folder.refuses("opt p.dag --threads 0", 2, &["threads"]);
    folder.refuses("opt gone.dag", 2, &["gone.dag"]);
}

#[test]
fn a_check_that_left_its_loop_still_fails_and_only_then() {
    let folder = Folder::new();
    folder.file("p.dag", "Reduce(Add,Load(Add(X,Mul(Iota(N),S))))");
    let run = |args: &str| {
        format!(
            "run p.dag --arg memory=[1,2,3,4] {}",
            args.split(' ').map(|arg| format!("--arg {arg} ")).collect::<String>()
        )
    };
    assert_eq!(folder.json(&run("X=3 S=-1 N=4"))["results"]["result"], 10.0);
    assert_eq!(folder.json(&run("X=99 S=1 N=0"))["results"]["result"], 0.0);
    // The last stride wraps back to a valid address.
    for args in ["X=3 S=-1 N=5", "X=0 S=1 N=5", "X=0 S=4611686018427387904 N=5"] {
        folder.refuses(&run(args), 1, &["p.dag:1:", "range"]);
    }
}

#[test]
fn what_can_fail_runs_once_and_only_where_it_is_needed() {
    let folder = Folder::new();
    folder.file(
        "p.core",
        "(function f (input a (array f64 n)) (input at (array i64 m)) (input on (array bool p))
           (let i (iota 0 m 1)) (let j (iota 0 p 1))
           (let total (reduce + i (exp (get a (get at i)))))
           (output result (build j (if (get on j) total 0.0))))",
    );
    assert_eq!(
        folder.json("run p.core --generic --arg a=[0] --arg at=[5] --arg on=[false,false]")["results"]["result"],
        json!([0.0, 0.0])
    );
    let report = folder.json("run p.core --generic --count --arg a=[0] --arg at=[0,0] --arg on=[true,false,true]");
    assert_eq!((&report["results"]["result"], &report["counts"]["ops"]["exp"]), (&json!([2.0, 0.0, 2.0]), &json!(2)));
}

#[test]
fn a_read_that_loses_its_index_stays_out_of_an_empty_part() {
    let folder = Folder::new();
    folder.file("p.sac", "double[n] f(double[n] a) { return { [i] -> a[min(i, 16)] + 1.0 | [i] < [n] }; }");
    // The counting interpreter refuses any read outside an array.
    let report = folder.json("run p.sac --generic --assume n=1000 --count --arg a=[1,2,3]");
    assert_eq!((&report["results"]["result"], &report["counts"]["loads"]), (&json!([2.0, 3.0, 4.0]), &json!(3)));
}

#[test]
fn costs_choose_between_the_library_and_loops() {
    let folder = Folder::new();
    folder.file("p.dag", PRODUCT);
    folder.file("never.cost", "(extend cycles)\n(cost gemm inf)");
    let calls =
        |flags: &str| folder.json(&format!("run p.dag --count --out out {flags}"))["counts"]["calls"]["gemm"].clone();
    assert_eq!(calls("--arg N=64"), 1);
    for flags in ["--fix N=2", "--arg N=64 --cost never.cost", "--arg N=64 --math exact", "--arg N=64 --blas none"] {
        assert!(calls(flags).is_null(), "{flags}");
    }
    assert!(folder.text("opt p.dag --emit cover").lines().any(|line| line.split_whitespace().nth(2) == Some("gemm")));
    assert!(folder.text("opt p.dag --emit loops").contains("cblas_dgemm("));
    assert!(
        folder
            .text("opt p.dag --emit asm --blas none --isa avx512")
            .lines()
            .any(|line| line.contains("vfmadd") && line.contains("zmm"))
    );
}

#[test]
fn a_loaded_library_gives_the_same_product() {
    if unsafe { libloading::Library::new("libopenblas.so.0") }.is_err() {
        return eprintln!("skipped: OpenBLAS is not installed");
    }
    let folder = Folder::new();
    folder.file("p.dag", &format!("Cell=Iota(Mul(2,Mul(N,N)))\nStore(Cell,Sub(Cell,N))\n{PRODUCT}"));
    let loaded = folder.json("run p.dag --arg N=40 --count --blas libopenblas.so.0");
    assert_eq!(loaded["counts"]["calls"]["gemm"], 1);
    assert_eq!(loaded["results"], folder.json("run p.dag --arg N=40 --blas none")["results"]);
}

#[test]
fn a_residual_keeps_stores_that_happen_at_once() {
    let folder = Folder::new();
    folder.file("p.dag", "I=Iota(N)\nStore(I,Load(Sub(Sub(N,1),I)))");
    folder.file("residual.dag", &folder.text("opt p.dag --fix N=2 --emit dag"));
    assert_eq!(folder.json("run residual.dag --arg memory=[1,2]")["results"]["memory"], json!([2.0, 1.0]));
}

#[test]
fn unrolling_is_bounded() {
    let folder = Folder::new();
    folder.file("p.dag", "Reduce(Add,Sqrt(Mul(Iota(N),0)))");
    assert_eq!(folder.text("opt p.dag --fix N=100 --emit dag").trim(), "0");
    assert!(folder.text("opt p.dag --fix N=1000000000000 --emit dag").contains("Reduce"));
}

#[test]
fn mistakes_in_rule_and_cost_files_are_located() {
    let folder = Folder::new();
    folder.file("p.fpcore", "(FPCore (x) (sin x))");
    for (rule, word) in [
        ("(rewrite r (+ ?a ?b) ?c)", "`?c`"),
        ("(rewrite r (sqr ?a) ?a)", "`sqrt`"),
        ("(rewrite r (sqrt ?a ?b) ?a)", "1 operand"),
        ("(rewrite r (* ?a 1) ?a :when ((itn ?a)))", "`int`"),
        ("(rewrite mul-one (* ?a 1) ?a)", "already"),
        ("(rewrite r (* ?a 1) ?a :phase lops)", "`loops`"),
        ("(rewrite r (* ?a 1) ?a :math quick)", "`fast`"),
    ] {
        folder.file("r.rules", &format!("; first\n{rule}"));
        folder.refuses("opt p.fpcore --rules r.rules", 2, &["r.rules:2:", word]);
    }
    for (form, word) in [
        ("(cost fmaa 1)", "`fma`"),
        ("(cost add (* 2 lane))", "`lanes`"),
        ("(production p reg (+ (* reg reg) reg))", ":emit"),
        ("(production p reg (get reg reg))", "`view`"),
        ("(production p reg (+ reg rge))", "`reg`"),
        ("(define bandwidth (* 2 access))", "cycle"),
    ] {
        folder.file("m.cost", &format!("(extend cycles)\n{form}"));
        folder.refuses("opt p.fpcore --cost m.cost", 2, &["m.cost:2:", word]);
    }
    folder.file("m.cost", "(extend cycles)\n(cost sin inf)");
    folder.refuses("opt p.fpcore --cost m.cost", 2, &["`sin`"]);
    folder.file("r.rules", "(rewrite one (sin ?x) 1)\n(rewrite two (sin ?x) 2)");
    folder.refuses("opt p.fpcore --rules r.rules", 1, &["`one`", "`two`"]);
}

#[test]
fn a_users_rule_runs_in_its_mode_and_is_reported() {
    let folder = Folder::new();
    folder.file("p.fpcore", "(FPCore (x) (* (tan x) (cos x)))");
    folder.file("r.rules", "(rewrite tan-cos (* (cos ?x) (tan ?x)) (sin ?x) :math fast)");
    assert!(folder.json("opt p.fpcore --rules r.rules")["rules"]["tan-cos"].is_null());
    let report = folder.json("opt p.fpcore --rules r.rules --math fast");
    assert!(
        report["rules"]["tan-cos"]["applied"] == 1 && report["program"].as_str().unwrap().contains("(sin x)"),
        "{report}"
    );
}

#[test]
fn limits_end_a_phase_and_are_reported() {
    let folder = Folder::new();
    let sum = (1..20).fold("X0".to_owned(), |sum, k| format!("Add({sum},X{k})"));
    folder.file("p.dag", &sum);
    for (flags, stop) in [("--node-limit 100", "nodes"), ("--iter-limit 1", "iterations"), ("--time-limit 0", "time")] {
        let report = folder.json(&format!("opt p.dag --math fast {flags}"));
        assert!(report["phases"].as_array().unwrap().iter().any(|phase| phase["stop"] == stop), "{report}");
    }
    assert_eq!(folder.text("opt p.dag --math fast --emit asm"), folder.text("opt p.dag --math fast --emit asm"));
}
