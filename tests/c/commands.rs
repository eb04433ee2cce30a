//! The commands on C files: arguments, headers, what loops become, and refusals.

use std::process::Command;

use serde_json::{Value, json};

use crate::common::Folder;

fn with(text: &str) -> Folder {
    let folder = Folder::new();
    folder.file("p.c", text);
    folder
}

fn results(folder: &Folder, flags: &str) -> Value {
    folder.json(&format!("run p.c {flags}"))["results"].take()
}

/// The optimized terms, without the inputs and the precondition.
fn terms(text: &str, flags: &str) -> String {
    let program = with(text).text(&format!("opt p.c --blas none {flags}"));
    program
        .lines()
        .filter(|line| !line.contains("(input ") && !line.contains("(assume "))
        .collect::<Vec<_>>()
        .join("\n")
}

const BENCHMARK: &str = "#include <stdio.h>\n#include <stdlib.h>\n#include \"sizes.h\"\n\
    static void kernel(int n, REAL y1[ROWS + 0][4 + 0], REAL sums[ROWS + 0]) {\n  int i, j;\n#pragma scop\n\
      for (i = 0; i < n; i++) for (j = n - 1; j >= 0; j--) sums[i] += SCALE * y1[i][j];\n#pragma endscop\n}\n\
    int main(int argc, char **argv) { printf(\"%d\", argc); return 0; }\n";

#[test]
fn a_benchmark_is_read_as_it_is_written() {
    let folder = with(BENCHMARK);
    std::fs::create_dir(folder.path().join("include")).unwrap();
    folder.file("include/sizes.h", "#define ROWS 3\ntypedef float REAL;\n");
    let flags = "--entry kernel -I include -D SCALE=2 --arg n=2";
    let whole = results(&folder, &format!("{flags} --arg y1=[[1,2,9,9],[3,4,9,9],[9,9,9,9]]"));
    assert_eq!(whole, json!({ "sums": [6.0, 14.0, 0.0] }));
    assert_eq!(results(&folder, &format!("{flags} --arg y1=[[1,2],[3,4]]")), whole);
    folder.refuses("opt p.c", 2, &["p.c:3:", "sizes.h", "-I"]);
    folder.refuses("opt p.c -I include", 2, &["p.c:10:", "`argv`", "--entry kernel"]);
    folder.refuses("opt p.c -I include --entry kernel", 2, &["p.c:7:", "`SCALE` is not declared"]);
    folder.refuses("opt p.c -I include --entry kernle", 2, &["did you mean `kernel`"]);
}

#[test]
fn system_headers_are_only_noise() {
    let headers = [
        "assert",
        "complex",
        "immintrin",
        "inttypes",
        "limits",
        "math",
        "omp",
        "pthread",
        "stdbool",
        "sys/time",
        "tgmath",
    ];
    let includes: String = headers.iter().map(|name| format!("#include <{name}.h>\n")).collect();
    let folder = with(&format!(
        "{includes}double f(int64_t n, bool b) {{ assert(n); return (INT_MAX - n) * M_PI / M_PI + b * (sizeof sqrt(2.0f) < sizeof pow(2.0f, n)); }}"
    ));
    assert_eq!(results(&folder, "-D NDEBUG --arg n=2147483646 --arg b=true"), json!({ "result": 2.0 }));
    folder.refuses("opt p.c", 2, &["p.c:12:", "`assert`", "NDEBUG"]);
}

#[test]
fn run_infers_sizes_allocates_outputs_and_checks_positions() {
    let folder = with(
        "void f(int n, int m, double a[n][m + 1], int *k, double *y) {\n  for (int i = 0; i < n; i++)\n    y[2 * i] = a[i][k[i]] / (m / m);\n}",
    );
    for engine in ["", "--generic", "--engine interp", "--no-opt --engine interp"] {
        let given = format!("{engine} --arg a=[[1,2],[3,4]]");
        assert_eq!(results(&folder, &format!("{given} --arg k=[1,0]")), json!({ "y": [2.0, 0.0, 3.0] }));
        folder.refuses(&format!("run p.c {given} --arg k=[1,2]"), 1, &["p.c:3:16", "2 is out of range"]);
        folder.refuses(&format!("run p.c {given} --arg k=[1]"), 1, &["p.c:3:21", "1 is out of range"]);
        folder.refuses(&format!("run p.c {given} --arg k=[1,0] --arg y=[0,0]"), 1, &["p.c:3:5", "range"]);
        folder.refuses(&format!("run p.c {given} --arg k=[1,0] --arg m=0"), 1, &["p.c:3:", "zero"]);
    }
    folder.refuses("run p.c --arg k=[1]", 2, &["`a`"]);
    let square = with(
        "double f(long n, const double *a) { double t = 0; for (long i = 0; i < n; i++) t += a[i * n + i]; return t; }",
    );
    assert_eq!(results(&square, "--arg a=[1,2,3,4]"), json!({ "result": 5.0 }));
    assert_eq!(results(&square, "--fix a=[1,2,3,4] --arg n=1"), json!({ "result": 1.0 }));
    folder.refuses("opt p.c --fix y=[1]", 2, &["`y` cannot be fixed"]);
}

#[test]
fn every_order_and_tiling_of_a_product_is_one_term() {
    let product = |loops: &str| {
        terms(
            &format!(
                "void f(int n, double a[n][n], double b[n][n], double c[n][n]) {{ {loops} c[i][j] += a[i][k] * b[k][j]; }}"
            ),
            "--no-opt",
        )
    };
    let plain = |order: &str| order.chars().map(|v| format!("for (int {v} = 0; {v} < n; {v}++) ")).collect::<String>();
    let first = product(&plain("ijk"));
    assert!(first.contains("(fold +") && first.contains("(update") && !first.contains("(loop"), "{first}");
    ["ikj", "jik", "jki", "kij", "kji"]
        .into_iter()
        .for_each(|order| assert_eq!(product(&plain(order)), first, "{order}"));
    let tiles: String = "ijk".chars().map(|v| format!("for (int {v}0 = 0; {v}0 < n; {v}0 += 8) ")).collect();
    let inside: String =
        "ikj".chars().map(|v| format!("for (int {v} = {v}0; {v} < {v}0 + 8 && {v} < n; {v}++) ")).collect();
    assert_eq!(product(&(tiles + &inside)), first);
}

#[test]
fn loops_become_what_their_dependences_allow() {
    for (body, wanted, loops) in [
        ("for (i = n - 1; i >= 0; i--) { t = x[i] * 2; y[i] = t * t; } t = 0;", "(build", 0),
        ("for (i = 0; i < n; i++) if (x[i] > 0) t *= x[i];", "(fold *", 0),
        ("for (i = 0; i < n; i++) if (x[i] < t) t = x[i];", "(reduce min", 0),
        ("for (i = 0; i < n; i++) for (j = 0; j < n; j++) t -= x[i * n + j];", "(fold -", 0),
        ("for (i = 0; i < n; i++) y[k[i]] += x[i];", "(bucket +", 0),
        ("for (i = 0; i < n; i++) { if (x[i] < 0) continue; y[i] = 1; }", "(each", 0),
        ("for (i = 1; i < n; i++) { y[i] += x[i - 1]; x[i] = i; }", "(update", 0),
        ("for (i = 0; i < n; i++) for (j = 0; j < n; j++) *y++ = *x++;", "(each", 0),
        ("while (n--) y[n] = x[n];", "(update", 0),
        ("for (size_t u = 0; u < n; u += 2) y[u] = x[u];", "(each", 0),
        ("for (i = 1; i < n; i++) for (j = 0; j < n; j++) y[i * n + j] += y[(i - 1) * n + j];", "(update", 1),
        ("for (i = 0; i < n; i++) y[i] = t += x[i];", "(put", 1),
    ] {
        let text = format!(
            "#include <stddef.h>\ndouble f(int n, double t, int *k, double *x, double *y) {{ int i, j; {body} return t; }}"
        );
        let terms = terms(&text, "--no-opt");
        assert!(terms.contains(wanted) && terms.matches("(loop ").count() == loops, "{body}\n{terms}");
    }
}

#[test]
fn a_sequential_loop_copies_no_array() {
    for body in [
        "for (i = 0; i < n; i++) { double old = x[i]; x[i] = 1; y[i] += old; }",
        "for (i = 0; i < n; i++) { double old = y[i]; y[i] = 1; x[i] += old; }",
        "double old = x[t]; x[t] = 1; if (y[t] > 0) y[0] = old;",
        "for (i = 0; i < n; i++) x[i] = x[n - 1 - i] + y[i];",
    ] {
        let folder =
            with(&format!("void f(int n, double x[n], double y[n]) {{ for (int i, t = 0; t < n; t++) {{ {body} }} }}"));
        let counts = &folder.json(&format!("run p.c --count --arg y={}", json!(vec![1; 30])))["counts"];
        assert!(counts["temporary"] == 0 && counts["stores"].as_u64().unwrap() <= 2 * 30 * 30, "{body}: {counts}");
    }
}

#[test]
fn a_sweep_that_is_copied_back_is_computed_once() {
    let folder = with(
        "void f(int n, double a[n], double b[n]) { for (int t = 0; t < 10; t++) {\n\
         for (int i = 1; i < n - 1; i++) b[i] = a[i - 1] + a[i] + a[i + 1];\n\
         for (int i = 1; i < n - 1; i++) a[i] = b[i]; } }",
    );
    let counts = &folder.json(&format!("run p.c --count --arg a={}", json!(vec![1; 102])))["counts"];
    assert_eq!([&counts["temporary"], &counts["loads"], &counts["stores"]], [0, 4000, 2000], "{counts}");
}

#[test]
fn the_vector_axis_is_the_one_that_fills_its_lanes() {
    for body in [
        "for (int i = 0; i < n; i++) { double t = x[i]; x[i] = t - y[i]; y[i] = t + y[i]; }",
        "for (int i = 0; i < n; i++) for (int j = 0; j < 5; j++) for (int k = 0; k < 5; k++) y[i] += x[j * n + i + k];",
    ] {
        let folder = with(&format!("void f(int n, double *x, double *y) {{ {body} }}"));
        let loops = folder.text("opt p.c --emit loops --isa avx2 --threads 1");
        assert!(
            loops.lines().any(|line| line.contains("for i in") && line.contains("vector") && !line.contains(".0")),
            "{loops}"
        );
    }
}

#[test]
fn explain_names_what_keeps_a_loop_sequential() {
    let folder = with(
        "void f(int n, double t, double *x, double *y, int *k) {\n\
         for (int i = 0; i < n; i++) y[i] = 1;\n\
         for (int i = 1; i < n; i++) {\n  double v = x[i - 1];\n  x[i] = v * v;\n}\n\
         for (int i = 0; i < n; i++) y[i] = t = t * t;\n\
         while (*y < 9) y[*k]++;\n}",
    );
    let text = folder.text("explain p.c");
    let notes: Vec<&str> = text.lines().filter(|line| line.starts_with("p.c:") && !line.contains("nest on")).collect();
    let wanted = [
        ["p.c:3:", "`x` at line 4 may be what line 5 wrote"],
        ["p.c:7:", "`t` carries a value"],
        ["p.c:8:", "how often it runs"],
        ["p.c:1:", "how far `y` reaches"],
    ];
    assert_eq!(notes.len(), wanted.len(), "{text}");
    assert!(notes.iter().zip(wanted).all(|(note, parts)| parts.iter().all(|part| note.contains(part))), "{text}");
}

#[test]
fn scratch_arrays_need_not_be_written() {
    let folder = with(
        "void f(int n, double x[n], double t[n], double y[n]) { for (int i = 0; i < n; i++) t[i] = x[i] + 1; for (int i = 0; i < n; i++) y[i] = t[i] * 2; }",
    );
    let report = folder.json("run p.c --arg x=[1,2,3] --scratch t --count");
    assert_eq!((&report["results"], &report["counts"]["stores"]), (&json!({ "y": [4.0, 6.0, 8.0] }), &json!(3)));
    assert_eq!(results(&folder, "--arg x=[1]"), json!({ "t": [2.0], "y": [4.0] }));
    folder.refuses("opt p.c --scratch tt", 2, &["`tt`", "did you mean `t`"]);
}

#[test]
fn a_time_loop_alternates_and_writes_only_what_the_source_does() {
    let sweeps = "for (int t = 0; t < steps; t++) {\n\
        for (int i = 1; i < n - 1; i++) for (int j = 1; j < m - 1; j++) w[i][j] = u[i - 1][j] - u[i + 1][j + 1] + t;\n\
        for (int i = 1; i < n - 1; i++) for (int j = 1; j < m - 1; j++) u[i][j] = w[i][j]; }";
    let function =
        |name: &str| format!("void {name}(int steps, int n, int m, int u[n][m], int w[n][m]) {{ {sweeps} }}");
    let folder = with(&function("f"));
    // The status is 1 for a wrong result, else 2 if the corner of `w` was ever written.
    let main = "#include <string.h>\n#include \"p.h\"\nint main(void) { int status = 0;\n\
        for (int steps = -3; steps < 14; steps++) { int u[2][19][23], w[2][19][23] = {0};\n\
        for (int k = 0; k < 19 * 23; k++) u[0][k / 23][k % 23] = u[1][k / 23][k % 23] = 1 + k * k % 17;\n\
        f(steps, 19, 23, u[0], w[0]); g(steps, 19, 23, u[1], w[1]);\n\
        if (memcmp(u[0], u[1], sizeof u[0])) return 1;\n if (w[0][0][0]) status = 2; }\n return status; }";
    folder.file("main.c", &format!("{}\n{main}", function("g")));
    for flags in ["--scratch w", ""] {
        let report = folder.json(&format!("build p.c -o p.o {flags}"));
        assert_eq!(report["nests"][0]["schedules"][0], "double-buffering", "{flags}");
        let mut run = Command::new("sh");
        let outcome = run.args(["-c", "gcc main.c p.o -o main || exit 9; ./main"]).current_dir(folder.path()).status();
        assert_eq!(outcome.unwrap().code(), Some(0), "{flags}");
    }
}

#[test]
fn an_object_takes_the_place_of_the_original() {
    let signature = "long long f(char c, const double a[2][3], int n, int m, float v[n][m], const int *restrict bias, _Bool on, unsigned short u, double new)";
    let folder = with(&format!(
        "{signature} {{ for (int i = 0; i < n; i++) for (int j = 0; j < m; j++) v[i][j] = a[i][j] + (bias ? bias[j - 1] : new); return on ? c * 10000000000 + u : 0; }}"
    ));
    folder.text("build p.c -o p.o");
    let body = "int main(void) { const double a[2][3] = {{1, 2, 3}, {4, 5, 6}}; float v[2][2]; int b[] = {10, 20};\n\
        if (f(-2, a, 2, 2, v, 0, 1, 65535, 0.5) != -19999934465 || v[1][1] != 5.5) return 1;\n\
        return f(0, a, 2, 2, v, b + 1, 0, 0, 0) || v[1][0] != 14; }\n";
    folder.file("own.c", &format!("{signature};\n{body}"));
    folder.file("header.c", &format!("#include \"p.h\"\n{body}"));
    for compile in ["gcc own.c", "gcc -Wall -Werror -pedantic header.c", "g++ -Wall -Werror -x c++ header.c -x none"] {
        let script = format!("{compile} p.o -o main && ./main");
        assert!(
            Command::new("sh").args(["-c", &script]).current_dir(folder.path()).status().unwrap().success(),
            "{compile}"
        );
    }
    folder.text("build p.c -o q.o --fix m=2 --name g");
    let header = std::fs::read_to_string(folder.path().join("q.h")).unwrap();
    assert!(
        ["long long g(", "const double (*a)[3]", "int n"].iter().all(|part| header.contains(part))
            && !header.contains("int m"),
        "{header}"
    );
}

#[test]
fn what_is_not_supported_is_refused_by_name_and_line() {
    for (before, statement, words) in [
        ("", "x[0] = rand();", "`rand`"),
        ("", "x[0] = sqrtt(2);", "`sqrtt`"),
        ("", "x[0] = sqrt(1, 2);", "2 arguments"),
        ("int count;", "x[0] = count;", "global `count`"),
        ("static int count; void g(void) { count++; }", "x[0] = count;", "global `count`"),
        ("static int t[2][2]; int *g(void) { return t[1]; }", "x[0] = t[0][0];", "global `t`"),
        ("static int t[2]; void g(void) { t[t[0]] += 1; }", "x[0] = t[0];", "global `t`"),
        ("static const int t[2] = {1, 2};", "*(int *)t = 1;", "constant"),
        ("", "static int calls; calls++;", "`calls`"),
        ("", "double **p = &x;", "pointer to a pointer"),
        ("", "*(long *)x = 1;", "another type"),
        ("", "x[0] = (long)x;", "pointer used as a number"),
        ("struct s { int a; };", "struct s v;", "`struct`"),
        ("", "long double v = 1;", "`long double`"),
        ("", "volatile int v = 1;", "`volatile`"),
        ("", "if (n) f(n - 1, x);", "recursive call of `f`"),
        ("", "x[0] = \"text\"[n];", "string"),
        ("", "asm(\"nop\");", "`asm`"),
        ("", "if (n) { double *p = malloc(8); }", "`malloc`"),
        ("", "memset(x, 0, n);", "inside an element"),
        ("", "double *p; *p = 1;", "no array"),
        ("", "goto nowhere;", "no label `nowhere`"),
        ("", "break;", "no loop"),
        ("", "switch (n) { case 1: case 1:; }", "case already"),
        ("", "x[0.5] = 1;", "integer"),
        ("", "x[0] %= 2;", "integers"),
        ("", "(n + 1) = 2;", "cannot be assigned"),
        ("", "n[0] = 1;", "neither an array nor a pointer"),
        ("", "int t[2] = {1, 2, 3};", "more values"),
        ("", "x[0] = nn;", "did you mean `n`"),
        ("", "x[0] = 1 +;", "not valid C"),
        ("", "x[0] = 1; /* never closed", "comment"),
    ] {
        let folder = with(&format!("{before}\nvoid f(int n, double *x) {{\n  {statement}\n}}\n"));
        folder.refuses("build p.c -o p.o", 2, &["p.c:3:", words]);
        assert!(!folder.path().join("p.o").exists());
    }
    with("").refuses("opt p.c", 2, &["defines no function"]);
}

#[test]
fn nesting_works_or_meets_a_stated_limit() {
    for (opener, closer) in [("(1 + ", ")"), ("- ", ""), ("x ? 1 : ", ""), ("", " + 1"), ("(int)", "")] {
        let nested = |depth: usize| {
            with(&format!("int f(int x) {{ return {}x{}; }}", opener.repeat(depth), closer.repeat(depth)))
        };
        assert!(results(&nested(300), "--arg x=0")["result"].is_i64());
        nested(100_000).refuses("opt p.c", 2, &["limit"]);
    }
    for opener in ["if (x) ", "if (x == 9) x++; else ", "do ", "a: "] {
        with(&format!("int f(int x) {{ {} x++; return x; }}", opener.repeat(100_000))).refuses(
            "opt p.c",
            2,
            &["limit"],
        );
    }
    let nest = "for (int i = 0; i < n; i++) ".repeat(24);
    with(&format!("void f(int n, double *p) {{ {nest} *p++ = 1; }}")).text("opt p.c --no-opt");
    let calls: String =
        (1..40).map(|k| format!("int f{k}(int x) {{ return f{0}(x) + f{0}(x + 1); }}\n", k - 1)).collect();
    with(&format!("int f0(int x) {{ return x; }}\n{calls}")).refuses("opt p.c", 2, &["limit"]);
}
