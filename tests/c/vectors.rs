//! What a user sees of each nest: that it has vectors, and else why not.

use serde_json::Value;

use crate::common::Folder;

fn with(source: &str) -> Folder {
    let folder = Folder::new();
    folder.file("p.c", source);
    folder
}

fn notes(folder: &Folder, flags: &str) -> String {
    String::from_utf8(folder.call(&format!("build p.c -o p.o --isa avx2 {flags}")).stderr).unwrap()
}

fn nests(body: &str, flags: &str) -> Vec<Value> {
    let source =
        format!("#include <stddef.h>\nvoid f(int n, int m, int k, float *a, float *b, float *c, int *at) {{ {body} }}");
    let folder = with(&source);
    folder.file("statements.cost", "(extend cycles) (define nest-lifting-margin -1)");
    let report = folder.json(&format!("build p.c -o p.o --isa avx2 --threads 1 {flags}"));
    report["nests"].as_array().unwrap().clone()
}

#[test]
fn each_idiom_takes_its_step() {
    let cases = [
        ("vectorize", "do *a++ += *b++; while (--n);"),
        ("vectorize", "for (size_t i = n; i-- > 0;) a[i + 1] = a[i] + b[i];"),
        (
            "vectorize",
            "for (unsigned y = 0; y < n; y++) for (unsigned x = 1; x < m; x++) a[y * k + x] = b[y * k + x - 1];",
        ),
        ("vectorize", "float last = 0; for (int i = 0; i < n; i++) { a[i] = b[i] - last; last = b[i]; }"),
        ("vectorize", "for (int i = 0; i < n; i += k) a[i] += b[i];"),
        ("vectorize", "for (int i = m - 1; i < 32000; i += k) a[i] += b[i];"),
        ("vectorize", "for (int r = 0; r < n; r++) for (int i = 0; i < m; i++) a[r * m + i] += b[at[r] * m + i];"),
        ("forward", "for (int i = 1; i < n; i++) { a[i] = b[i - 1] * 2; b[i] = c[i] - 1; }"),
        ("promote", "for (int i = 0; i < n; i++) *a += b[i];"),
        ("unswitch", "for (int i = 0; i < n; i++) a[i] = c ? c[i] : b[i];"),
        ("cut", "for (int i = 0; i < n; i++) a[i] = b[i < 1 ? 0 : i - 1] + b[i + 1 >= n ? n - 1 : i + 1];"),
        ("cut", "for (int i = 0; i < n; i++) a[i] += a[k];"),
        ("search", "for (int i = 0; i < n; i++) { if (b[i] < 0) break; a[i] = b[i]; }"),
        ("probe", "float top = 0; for (int i = 0; i < n; i++) if (b[i * k] > top) top = b[i * k], m = i; *at = m;"),
        ("probe", "int i, top = 0; for (i = 0; i < n; i++) if (at[i] > top) top = at[i], m = i; *a = top + m;"),
        ("sink", "for (int i = 0; i < n; i++) { if (a[i] > b[i]) a[i] = b[i]; if (a[i] < -1) a[i] = -1; }"),
        ("reroll", "for (int i = 0; i + 2 < n; i += 3) { a[i] -= b[i]; a[i + 1] -= b[i + 1]; a[i + 2] -= b[i + 2]; }"),
        ("peel", "int last = n - 1; for (int i = 0; i < n; i++) { a[i] = b[i] + b[last]; last = i; }"),
        ("reorder", "for (int j = 0; j < m; j++) for (int i = 0; i < n; i++) a[i * k + j] = b[i * k + j] * 2;"),
        ("jam", "for (int i = 0; i < n; i++) for (int j = 0; j < m; j++) a[j] += b[i * k + j] * c[i];"),
        (
            "stage",
            "for (int l = 0; l < k; l++) for (int i = 0; i < n; i++) for (int j = 0; j < m; j++) a[i * m + j] += b[i * k + l] * c[l * m + j];",
        ),
    ];
    for (step, body) in cases {
        let nest = &nests(body, "--cost statements.cost")[0];
        let steps = nest["steps"].as_array().unwrap();
        assert!(nest["vector"] == true && steps.contains(&step.into()), "{body}\n{nest}");
    }
}

#[test]
fn a_hard_loop_leaves_its_neighbours_their_rules() {
    let body = "for (int i = 0; i >= 0; i = at[i]) c[i] += 1;
        for (int i = 0; i < n; i++) for (int j = 0; j < m; j++) a[i] += b[i * m + j];
        for (int j = 0; j < m; j++) for (int i = 0; i < n; i++) c[j] += b[i * m + j];";
    let found = nests(body, "--assume n=4000 --assume m=4000 --without schedules");
    let summary: Vec<_> =
        found.iter().map(|it| (it["line"].as_u64().unwrap(), it["vector"] == true, it["steps"][0] == "lift")).collect();
    assert_eq!(summary, [(2, false, false), (3, true, true), (4, true, true)]);
    assert_eq!(nests(body, "--assume n=4000 --assume m=4000")[2]["schedules"][0], "fuse-rows");
}

#[test]
fn build_names_a_hot_scalar_loop_with_its_cause() {
    let cases = [
        ("for (int i = 1; i < n; i++) a[i] += a[i - 1];", "", "computes `a` from"),
        ("for (int i = 0; i < n; i++) a[i] = b[at[i]];", "", "`b` at line 3 may read what `a` at line 3 wrote"),
        ("float s = 0; for (int i = 0; i < n; i++) s += b[i]; *a = s;", "--math exact", "order in which `s`"),
    ];
    for (body, flags, cause) in cases {
        let folder = with(&format!("void f(int n, float *a, float *b, int *at)\n{{\n{body} }}"));
        let said = notes(&folder, flags);
        assert!(said.starts_with("p.c:3:") && said.contains("stays scalar") && said.contains(cause), "{said}");
    }
    assert!(!notes(&with("void f(int n, float *a) { while (n--) *a++ *= 2; }"), "").contains("scalar"));
}

#[test]
fn build_prints_its_own_code_and_explain_the_versions() {
    let folder = with("void f(int n, float *a, float *b) { for (int i = 0; i < n; i++) a[i] += b[i]; }");
    let loops = folder.text("build p.c -o p.o --isa avx2 --threads 1 --emit loops");
    assert!(loops.matches("# vector").count() == 2 && !loops.contains("check"), "{loops}");
    assert!(folder.text("build p.c -o p.o --isa avx2 --emit asm").contains("vaddps"));
    let text = folder.text("explain p.c --isa avx2");
    assert!(
        text.contains("no written array overlaps another") && text.contains("further apart than its vectors"),
        "{text}"
    );
}

fn emitted(source: &str, form: &str) -> String {
    with(source).text(&format!("build p.c -o p.o --isa avx2 --math fast --threads 1 --emit {form}"))
}

#[test]
fn a_search_is_not_priced_out_by_its_lifted_terms() {
    let source = "int f(const float *x) { for (int i = 0; i < 9000; i++) if (x[i] > 1) return i; return -1; }";
    assert_eq!(with(source).json("build p.c -o p.o --isa avx2 --math fast")["nests"][0]["vector"], true);
}

#[test]
fn a_recurrence_waits_for_one_addition() {
    let source = "void f(int n, float *restrict a, float *restrict b, float *restrict c, float *restrict d) {
        for (int i = 1; i < n; i++) { a[i] += c[i] * d[i]; b[i] = b[i - 1] + a[i] + d[i]; } }";
    let folder = with(source);
    folder.file("statements.cost", "(extend cycles) (define nest-lifting-margin -1)");
    let steps = |math: &str| {
        folder.json(&format!("build p.c -o p.o --cost statements.cost --math {math}"))["nests"][0]["steps"].to_string()
    };
    assert!(steps("fast").contains("regroup") && !steps("reorder").contains("regroup"));
}

#[test]
fn a_short_sum_of_recent_stores_has_a_scalar_version() {
    let solve = |into: &str| {
        let source = format!(
            "void f(int n, const double *restrict a, double *restrict x, double *restrict y) {{
                for (int i = 0; i < n; i++) {{ double s = 0; for (int j = 0; j < i; j++) s += a[i * n + j] * x[j]; {into}[i] = s; }} }}"
        );
        emitted(&source, "loops").contains("< 28")
    };
    assert!(solve("x") && !solve("y"));
}

#[test]
fn positions_cost_a_loop_no_lanes() {
    let gather = "void f(int n, float *restrict a, float *restrict b, int *restrict at) { for (int i = 0; i < n; i++) a[i] += 3 * b[at[i]]; }";
    let code = emitted(gather, "asm");
    assert!(code.contains("vinsertps") && code.contains("ps ymm") && !code.contains("vgather"), "{code}");
    let filter = "int f(int n, float *restrict a, float *restrict b) { int c = 0; for (int i = 0; i < n; i++) if (b[i] > 0) a[c++] = b[i]; return c; }";
    assert!(emitted(filter, "asm").contains("vpermps"));
}

#[test]
fn a_double_constant_costs_a_comparison_of_floats_no_lanes() {
    let source = "void f(int n, float *a) { for (int i = 0; i < n; i++) a[i] = a[i] > 0.1 ? a[i] : 1; }";
    assert!(!emitted(source, "loops").contains("f64"));
}

#[test]
fn a_chain_of_tests_loads_each_array_once_and_fetches_ahead() {
    let source = "double f(int n, const int k[n], const double x[n], const double y[n]) { double sum = 0;
        for (int i = 0; i < n; i++) if (k[i] > 0 && x[i] > 1 && x[i] < 2 && k[i] < 9) sum += y[i]; return sum; }";
    let loops = emitted(source, "loops");
    assert_eq!(["k[i]", "x[i]", "y[i]"].map(|element| loops.matches(element).count()), [1; 3], "{loops}");
    assert!(emitted(source, "asm").contains("prefetch"));
}

#[test]
fn a_loop_without_end_has_a_schedule() {
    assert!(emitted("void f(int n, int *a) { if (n) for (;;) *a += 1; }", "loops").contains("for "));
}
