//! What declarations, attributes and pragmas ask of the object and its header, and those that are refused.

use crate::common::Folder;

fn with(text: &str) -> Folder {
    let folder = Folder::new();
    folder.file("p.c", text);
    folder
}

#[test]
fn what_would_change_the_meaning_is_refused_by_name_and_line() {
    // The cause is in line 1, before the function, or in line 3, where its body starts.
    for (before, body, line, words) in [
        ("__attribute__((ms_abi))", "", 1, "`ms_abi`"),
        ("void f(int, int *) __attribute__((constructor));", "", 1, "`constructor`"),
        ("__attribute__((optimize(\"O2\", \"wrapv\")))", "", 1, "`wrapv`"),
        ("#pragma GCC optimize(\"single-precision-constant\")", "", 1, "single-precision-constant"),
        ("typedef int byte __attribute__((mode(QI)));", "byte b = n; *x = b;", 1, "`mode`"),
        ("enum e { A } __attribute__((mode(QI)));", "*x = sizeof(enum e);", 1, "`mode`"),
        ("__attribute__((weak)) int g(void) { return 1; }", "*x = g();", 1, "`weak`"),
        ("__attribute__((weak)) const int k = 1;", "*x = k;", 1, "`weak`"),
        ("#pragma weak k\nconst int k = 1;", "*x = k;", 1, "#pragma weak"),
        ("void g(int *);", "int k __attribute__((cleanup(g))) = n;", 3, "`cleanup`"),
        ("", "*x = sizeof(int __attribute__((vector_size(16))));", 3, "`vector_size`"),
        ("", "register int k asm(\"rsp\"); *x = k;", 3, "`asm` label"),
        ("double sin(double) __asm__(\"cos\");", "*x = sin(n);", 1, "`asm` label"),
        ("double (*exp)(double);", "*x = exp(n);", 1, "no function"),
        ("int round(int);", "*x = round(n);", 1, "another type"),
        ("", "int round(int); *x = round(n);", 3, "another type"),
        ("double inf(void);", "*x = inf() > n;", 3, "`inf`"),
        ("", "*x = __builtin_nan(\"1\") > n;", 3, "payload"),
        ("", "*(volatile int *)x = n;", 3, "`volatile`"),
        ("", "*x = n * 18446744073709551557 >> 64;", 3, "128 bits"),
        ("", "static _Thread_local int calls; *x = calls++;", 3, "`calls`"),
        ("", "extern int n2; *x = n2;", 3, "global `n2`"),
        ("static int k = 1; int *const knob = &k;", "*x = k;", 3, "global `k`"),
        ("static int k = 1; extern int other __attribute__((alias(\"k\")));", "*x = k;", 3, "global `k`"),
        ("static int k = 1; void g(void) { asm(\"\" : \"+m\"(k)); }", "*x = k;", 3, "global `k`"),
        ("", "static int t[1]; int *p = n ? t : x; *p = 1; *x = t[0];", 3, "`static` array `t`"),
        ("int *g(void) { static int t[1]; return t; }", "*x = *g();", 1, "`static` variable `t`"),
        ("", "#pragma omp for\nfor (int i = 0; i < n; i++) x[i]++;", 3, "#pragma omp for"),
        ("", "_Pragma(\"omp atomic\") *x += n;", 3, "#pragma omp atomic"),
        ("", "#pragma omp barrier", 3, "#pragma omp barrier"),
        ("", "#pragma omp cancel for", 3, "#pragma omp cancel"),
        ("", "#pragma omp parallel num_threads(2) reduction(+ : n)\nn++; *x = n;", 3, "each thread"),
        ("", "int i;\n#pragma omp parallel for\nfor (i = 0; i < n; i++) x[i] = 0;\n*x = i;", 6, "private"),
    ] {
        let folder = with(&format!("{before}\nvoid f(int n, int *x) {{\n{body}\n}}\n"));
        eprintln!("{before} {body}");
        folder.refuses("build p.c -o p.o", 2, &[&format!("p.c:{line}:"), words]);
    }
}

#[test]
fn the_symbol_is_the_one_that_the_source_asks_for() {
    for (before, words) in [
        ("", "GLOBAL DEFAULT f"),
        ("__attribute__((visibility(\"hidden\")))", "GLOBAL HIDDEN f"),
        ("int f(int) __attribute__((weak, visibility(\"protected\")));", "WEAK PROTECTED f"),
        ("#pragma GCC visibility push(hidden)", "GLOBAL HIDDEN f"),
        ("#pragma GCC visibility push(hidden)\nint f(int);\n#pragma GCC visibility pop", "GLOBAL HIDDEN f"),
        ("#pragma GCC visibility push(hidden)\n#pragma GCC visibility pop\n#pragma weak f", "WEAK DEFAULT f"),
        ("int f(int) __asm__(\"f_\" \"v2\");", "GLOBAL DEFAULT f_v2"),
        ("#pragma redefine_extname f other\nint f(int);", "GLOBAL DEFAULT other"),
    ] {
        let folder = with(&format!("{before}\nint f(int n) {{ return n + 1; }}\n"));
        folder.file("main.c", "#include \"p.h\"\nint main(void) { return f(1) - 2; }");
        let symbols = |object: &str| format!("readelf -sW {object} | awk '$4 == \"FUNC\" {{ print $5, $6, $8 }}'");
        folder.shell(&format!("gcc -c p.c -o theirs.o && {}", symbols("theirs.o")), 0, &[words]);
        folder.shell(
            &format!("saturate build p.c -o p.o && gcc main.c p.o && ./a.out && {}", symbols("p.o")),
            0,
            &[words],
        );
    }
}

#[test]
fn the_header_agrees_with_the_original_prototype() {
    for text in [
        "typedef char letter; typedef long long wide; wide f(letter *s, signed char c, unsigned long long u) { return *s; }",
        "typedef const double *view; typedef double *out; void f(view a, const out b) { *b = *a; }",
        "typedef const float row[3]; void f(row *a, float *const b) { *b = a[1][2]; }",
        "enum a { A }; enum b { B = -1 }; enum __attribute__((packed)) c { C }; enum a f(enum b *b, enum c *c) { return *b + *c; }",
        "void f(int n, int m, const float a[n][3][m], __typeof__(long long) (*b)[m]) { b[0][0] = a[0][0][0]; }",
    ] {
        let folder = with(text);
        folder.file("both.c", "#include \"p.h\"\n#include \"p.c\"\n#include \"p.h\"\n");
        folder.shell("saturate build p.c -o p.o && gcc -Werror -fsyntax-only both.c", 0, &[]);
    }
}

#[test]
fn the_source_can_forbid_fusing() {
    let loops = |before: &str, inside: &str| {
        let product = "for (int i = 0; i < n; i++) for (int j = 0; j < n; j++) for (int k = 0; k < n; k++) c[i][j] += a[i][k] * a[k][j];";
        let folder = with(&format!(
            "{before}\ndouble f(int n, double a[n][n], double c[n][n]) {{\n{inside}\n{product} return a[0][0] * a[0][1] - 1; }}"
        ));
        let text = folder.text("opt p.c --emit asm --isa avx2 --blas builtin");
        text.contains("vfm") || text.contains("gemm")
    };
    assert!(loops("", ""));
    assert!(loops("#pragma STDC FP_CONTRACT OFF\n#pragma STDC FP_CONTRACT ON", ""));
    assert!(loops("void g(void) {\n#pragma STDC FP_CONTRACT OFF\n}", ""));
    assert!(!loops("#pragma STDC FP_CONTRACT OFF", ""));
    assert!(!loops("", "#pragma STDC FP_CONTRACT OFF"));
    assert!(!loops("__attribute__((optimize(\"-ffp-contract=off\")))", ""));
}

#[test]
fn may_alias_lets_arrays_of_two_types_overlap() {
    let folder = with(
        "typedef int __attribute__((may_alias)) word;\n\
         void f(int n, const word *bits, const word *k, float *y) {\n\
         for (int i = 0; i < n; i++) y[i + 1] = bits[k[i]] ? 1 : 2; }",
    );
    folder.file(
        "main.c",
        "void f(int, void *, int *, float *);\n\
         int main(void) { float y[99] = {0}; int k[98]; for (int i = 0; i < 98; i++) k[i] = i; f(98, y, k, y);\n\
         for (int i = 2; i < 99; i++) if (y[i] != 1) return 1; }",
    );
    folder.shell("saturate build p.c -o p.o --threads 1 && gcc main.c p.o && ./a.out", 0, &[]);
}
