//! Writing rules: loading, checking, explaining, profiling, pictures, limits and routines.

mod common;

use std::process::Command;

use common::Folder;
use serde_json::Value;

const PRODUCT: &str = "double[m,n] f(double[m,p] a, double[p,n] b) {
  return { [i,j] -> sum({ [k] -> a[i,k] * b[k,j] | [k] < [p] }) | [i,j] < [m,n] };
}";

#[test]
fn every_shipped_rule_holds() {
    let folder = Folder::new();
    let (checked, listed) = (folder.json("rules check"), folder.json("rules list"));
    let rules = checked["rules"].as_object().unwrap();
    assert!(rules.keys().eq(listed["rules"].as_object().unwrap().keys()));
    for (name, rule) in rules {
        assert!(rule["verdict"] == "holds" && rule["cases"].as_u64() >= Some(50), "{name}: {rule}");
    }
    assert!(rules["use-gemm"]["real_calls"].as_u64() > Some(20));
    assert_eq!(listed["rules"]["factor-out"]["math"], "fast");
}

#[test]
fn the_reference_has_every_condition_and_builder() {
    let read = |path: &str| std::fs::read_to_string(format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let (vocabulary, manual) = (read("src/rewrite/rules/vocabulary.rs"), read("docs/rules.md"));
    let rows = vocabulary.lines().filter(|line| line.ends_with("\",") && line.matches('"').count() == 4);
    let missing: Vec<&str> =
        rows.map(|row| row.split('"').nth(1).unwrap()).filter(|word| !manual.contains(&format!("`({word} "))).collect();
    assert_eq!(missing, [""; 0]);
}

#[test]
fn mistakes_in_rules_are_located() {
    let folder = Folder::new();
    for (rule, words) in [
        ("(< ?a ?b) (sqrt ?a)", &["1:23", "bool", "a float"][..]),
        ("(+ ?a ?b) (and (sqrt ?a) ?b)", &["1:23", "`and` needs"]),
        ("(get (reduce + ?i ?x) ?at) ?at", &["1:13", "array"]),
        ("(sqrt ?a) ?a :when ((int ?a))", &["1:33", "`int` needs"]),
        ("(reduce + ?i (* ?c ?x)) (* ?c (reduce + ?i ?x))", &["1:40", "escapes", "(invariant ?c ?i)"]),
        ("(reduce + ?i ?i) ?i", &["the index `?i` escapes"]),
    ] {
        folder.file("r.rules", &format!("(rewrite it {rule})"));
        folder.refuses("rules check r.rules", 2, words);
    }
    folder.refuses("rules list --without mul-on", 2, &["did you mean `mul-one`"]);
}

#[test]
fn what_leaves_a_loop_does_not_fail_more_often() {
    let folder = Folder::new();
    folder.file("p.sac", "int f(int[.] a, int d) { return sum({ [i] -> (100 / d) * a[i] }); }");
    folder.file(
        "r.rules",
        "(rewrite out (reduce + ?i (* ?c ?x)) (* ?c (reduce + ?i ?x)) :when ((invariant ?c ?i) (int ?c)))",
    );
    assert_eq!(folder.json("run p.sac --rules r.rules --generic --arg a=[] --arg d=0")["results"]["result"], 0);
}

#[test]
fn explain_tells_steps_and_losers() {
    let folder = Folder::new();
    folder.file("p.sac", PRODUCT);
    let told = folder.json("explain p.sac --blas builtin");
    let rules: Vec<&Value> = told["steps"].as_array().unwrap().iter().map(|step| &step["rule"]).collect();
    assert!(rules.contains(&&"use-gemm".into()) && !rules.contains(&&"use-dot".into()), "{rules:?}");
    let call = told["choices"].as_array().unwrap().iter().find(|choice| choice["call"] == "gemm").unwrap();
    assert!(call["lost"]["cost"].as_f64() > call["chosen"]["cost"].as_f64());

    folder.file("s.sac", "double[.] f(double[n] a) { e = exp(a); return drop([1], e) + drop([-1], e); }");
    let stored = &folder.json("explain s.sac")["choices"][0];
    assert!(stored["call"].is_null() && stored["lost"]["temporaries"] == 0 && stored["chosen"]["temporaries"] == 1);
}

#[test]
fn an_explanation_is_linear_in_a_shared_term() {
    let folder = Folder::new();
    let lets: String = (0..60).map(|k| format!("[x{} (* (* x{k} x{k}) 1)]", k + 1)).collect();
    folder.file("p.fpcore", &format!("(FPCore (x0) (let* ({lets}) x60))"));
    let (short, long) = (folder.text("explain p.fpcore"), folder.text("explain p.fpcore --steps"));
    assert!(short.contains("mul-one, 60 times") && short.len() < 1_000 && long.len() < 60 * 200, "{short}");
}

#[test]
fn explain_says_why_a_rule_did_nothing() {
    let folder = Folder::new();
    folder.file("p.sac", PRODUCT);
    for (flags, fate) in [
        ("--rule use-gemm", "chosen"),
        ("--rule use-dot", "not-chosen"),
        ("--rule log-of-exp", "wrong-mode"),
        ("--rule neg-neg", "no-match"),
        ("--rule int-factor-out", "condition-failed"),
        ("--rule use-gemm --without blas", "off"),
        ("--rule use-gemm --blas none", "no-routine"),
    ] {
        assert_eq!(folder.json(&format!("explain p.sac {flags}"))["fate"], fate, "{flags}");
    }
    assert!(folder.text("explain p.sac --rule int-factor-out").contains("`(int ?c)` failed"));
    folder.refuses("explain p.sac --rule use-gem", 2, &["did you mean"]);
}

#[test]
fn rules_are_profiled_and_turned_off() {
    let folder = Folder::new();
    folder.file("a.fpcore", "(FPCore (x) (* x 1))");
    folder.file("b.fpcore", "(FPCore (x y) (+ (* y 1) (* x 1)))");
    let profile = &folder.json("corpus .")["profile"];
    assert_eq!([&profile["rules"]["mul-one"]["applied"], &profile["rules"]["mul-one"]["programs"]], [3, 2]);
    assert!(profile["never_fired"].as_array().unwrap().contains(&"neg-neg".into()));
    for off in ["mul-one", "identities", "identities.rules", "rules/identities.rules"] {
        assert!(folder.text(&format!("opt a.fpcore --without {off}")).contains("(* x 1.0)"), "{off}");
    }
}

#[test]
fn a_saved_file_keeps_its_names() {
    let folder = Folder::new();
    folder.file("p.fpcore", "(FPCore (x) (sqrt (* x x)))");
    let rule = "(rewrite mul-by-shift (sqrt (* ?a ?a)) (abs ?a) :math fast)";
    let routine = "(routine ger (input x T) (output r (neg x)) (symbol f64 negate) (call x))";
    folder.file("r.rules", &format!("{rule}\n{routine}"));
    for model in ["cycles", "size"] {
        assert!(folder.text(&format!("opt p.fpcore --rules r.rules --math fast --cost {model}")).contains("(abs x)"));
    }
    let listed = folder.text("rules list --rules r.rules");
    assert_eq!(["mul-by-shift ", "use-ger", "use-syrk "].map(|name| listed.matches(name).count()), [1, 0, 1]);
    for twice in [rule, routine] {
        folder.file("r.rules", &format!("{twice}\n{twice}"));
        folder.refuses("opt p.fpcore --rules r.rules", 2, &["r.rules:2:", "already"]);
    }
}

#[test]
fn pictures_mark_the_cover_and_stay_small() {
    let folder = Folder::new();
    folder.file("p.core", "(function \"a\\\"b\" (input \"x\\\"]; y\" f64) (output r (* \"x\\\"]; y\" 2.0)))");
    let picture = folder.text("opt p.core --emit dot");
    assert!(
        picture.contains("[add]") && picture.contains("label=\"*\", color=gray50") && picture.contains("x\\\"]; y"),
        "{picture}"
    );
    let sum: String = (0..400).map(|k| format!("(+ (* x {k}.5) ")).collect();
    folder.file("big.fpcore", &format!("(FPCore (x) {sum}(sin x){})", ")".repeat(400)));
    assert!(folder.text("opt big.fpcore --emit dot --math fast").matches("[label=").count() < 300);
}

#[test]
fn a_slow_or_endless_rule_is_stopped_and_named() {
    let folder = Folder::new();
    let names: Vec<String> = (0..12).map(|k| format!("x{k}")).collect();
    let sum = names[1..].iter().fold("x0".to_owned(), |sum, name| format!("(+ {sum} {name})"));
    folder.file("p.fpcore", &format!("(FPCore ({}) {sum})", names.join(" ")));
    let args: String = names.iter().map(|name| format!(" --arg {name}=1")).collect();
    let deep = (0..24).fold("(sin ?x)".to_owned(), |inner, k| format!("(+ ?a{k} {inner})"));
    for (rules, culprit) in [
        ("(rewrite grow (+ ?a ?b) (+ (+ ?a 1) (- ?b 1)) :phase eager)".to_owned(), "grow"),
        (
            format!(
                "(rewrite pad (+ ?a ?b) (+ (+ ?a ?b) -0.0) :phase loops) (rewrite twice (+ ?a -0.0) (+ ?a (* 1 -0.0))) (rewrite slow {deep} ?x)"
            ),
            "slow",
        ),
        ("(rewrite wild (+ (+ ?a ?b) ?c) (+ ?a (+ ?b ?c)))".to_owned(), "wild"),
    ] {
        folder.file("r.rules", &rules);
        let flags = "p.fpcore --rules r.rules --no-default-rules --node-limit 3000";
        let phases = folder.json(&format!("opt {flags}"))["phases"].clone();
        let names = phases.as_array().unwrap().iter().any(|phase| phase["rule"] == culprit);
        assert!(names, "{culprit}: {phases}");
        assert_eq!(folder.json(&format!("run {flags}{args}"))["results"]["result"], 12.0);
    }
}

const ROUTINE: &str = "
(routine total
  (input x (array T n))
  (let i (iota 0 n 1))
  (output r (reduce + i (abs (get x i))))
  (library \"libmine.so\") (symbol f64 my_total) (call n x (stride x)) (math reorder)
  (cost 1))
(rewrite use-total (reduce + ?i (abs ?x)) (total (tabulate ?x ?i)) :math reorder :phase loops)";

#[test]
fn a_routine_of_ones_own_is_called_checked_and_linked() {
    let folder = Folder::new();
    let build = |term: &str| {
        let body =
            format!("double s = 0; for (int i = 0; i < n; i++) {{ double v = x[i * step]; s += {term}; }} return s;");
        folder.file("mine.c", &format!("double my_total(int n, const double *x, int step) {{ {body} }}"));
        let mut cc = Command::new("cc");
        assert!(
            cc.args(["-shared", "-fPIC", "mine.c", "-o", "libmine.so"])
                .current_dir(folder.path())
                .status()
                .unwrap()
                .success()
        );
    };
    folder.file("mine.rules", ROUTINE);
    folder.file("p.sac", "double f(double[n] a) { return sum(abs(a)); }");
    folder.refuses("opt p.sac --rules mine.rules", 2, &["mine.rules:6:", "libmine.so", "no such file"]);
    build("v < 0 ? -v : v");
    let run = folder.json(&format!("run p.sac --rules mine.rules --count --generic --arg a=[{}-2]", "1,".repeat(99)));
    assert_eq!((&run["results"]["result"], &run["counts"]["calls"]["total"]), (&101.0.into(), &1.into()));
    assert!(folder.json("rules check mine.rules")["rules"]["use-total"]["real_calls"].as_u64() > Some(0));
    assert!(folder.json("build p.sac --rules mine.rules -o p.so")["link"].to_string().contains("libmine.so"));
    folder.file("dear.cost", "(extend cycles) (cost total inf)");
    assert!(!folder.text("opt p.sac --rules mine.rules --cost dear.cost").contains("total"));
    build("v");
    let output = folder.call("rules check mine.rules");
    assert!(
        output.status.code() == Some(1) && String::from_utf8_lossy(&output.stdout).contains("its C function does not")
    );
}

#[test]
fn syrk_and_ger_reach_a_library() {
    if unsafe { libloading::Library::new("libopenblas.so.0") }.is_err() {
        return eprintln!("skipped: OpenBLAS is not installed");
    }
    let folder = Folder::new();
    folder.file("free.cost", "(extend cycles) (cost (syrk ger) 0) (cost (gemm gemv dot axpy) inf)");
    let rows: Vec<String> =
        (0..40).map(|i| format!("{:?}", (0..40).map(|j| (i * 7 + j * j) % 5).collect::<Vec<_>>())).collect();
    let matrix = format!("[{}]", rows.join(",")).replace(' ', "");
    for (routine, cell) in [
        ("syrk", "sum({ [k] -> a[i,k] * a[j,k] | [k] < [n] })"),
        ("syrk", "2.0 * sum({ [k] -> a[k,i] * a[k,j] | [k] < [n] })"),
        ("syrk", "j <= i ? sum({ [k] -> a[i,k] * a[j,k] | [k] < [n] }) + a[i,j] : a[i,j]"),
        ("ger", "1.0 + a[0,i] * a[1,j]"),
    ] {
        folder.file(
            "p.sac",
            &format!("double[n,n] f(double[n,n] a) {{ return {{ [i,j] -> {cell} | [i,j] < [n,n] }}; }}"),
        );
        let run =
            |flags: &str| folder.json(&format!("run p.sac --arg a={matrix} --count --cost free.cost --blas {flags}"));
        let (called, looped) = (run("libopenblas.so.0"), run("builtin"));
        assert!(called["results"] == looped["results"] && looped["counts"]["calls"][routine].is_null(), "{cell}");
        assert!(called["counts"]["calls"][routine] == 1 || routine == "ger", "{cell}: {}", called["counts"]);
    }
}

#[test]
fn only_a_loop_gets_a_body_that_reads_what_is_carried() {
    let folder = Folder::new();
    let program = "(function f (input n i64) (let i (iota 0 n 1)) (let c (carried i f64))
        (output r (loop 1.0 i true (+ c (* c c)))))";
    folder.file("f.core", program);
    for right in ["(fold + ?init ?i ?x)", "(+ ?init (reduce + ?i ?x))", "(+ ?init (subst ?x ?i 0))"] {
        let rule =
            format!("(rewrite it (loop ?init ?i true (+ ?sum ?x)) {right} :when ((carried ?sum ?i)) :phase eager)");
        folder.file("r.rules", &rule);
        assert_eq!(folder.text("run f.core --arg n=3 --rules r.rules").trim(), "r = 42.0", "{right}");
    }
}
