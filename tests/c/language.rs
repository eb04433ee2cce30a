//! The corners of C's expressions, declarations and statements, each with the value that gcc gives.

use crate::common::Folder;

/// What stands before `long f(int n)`, its body, and its result for `n` = 5.
type Case<'a> = (&'a str, &'a str, i64);

const HEADERS: &str = "#include <math.h>\n#include <stdlib.h>\n#include <string.h>\n";

/// Checks the stated result through `run`, and an object against gcc for the arguments from `-1` to `last`.
fn check(cases: &[Case], last: i32) {
    let folder = Folder::new();
    let compare = format!("for (int n = -1; n <= {last}; n++) if (ours(n) != theirs(n)) return 1;");
    folder.file("main.c", &format!("long ours(int), theirs(int);\nint main(void) {{ {compare} }}"));
    for (before, body, result) in cases {
        let text = format!("{before}\nlong f(int n) {{\n{body}\n}}\n");
        eprintln!("{text}");
        folder.file("p.c", &format!("{HEADERS}{text}"));
        assert_eq!(folder.json("run p.c --entry f --arg n=5")["results"]["result"], *result);
        let build = "saturate build p.c --entry f --name ours -o p.o --math exact --threads 1";
        folder.shell(&format!("{build} && gcc -w -fopenmp -Df=theirs p.c main.c p.o -lm && ./a.out"), 0, &[]);
    }
}

#[test]
fn enums_have_gccs_types() {
    check(
        &[
            ("enum side { N, E };", "enum side s = N; return (s - n) % 4;", 3),
            ("enum side { N = -1, E };", "enum side s = E; return (s - n) % 4;", -1),
            ("enum side { N, E };", "return (N - n) % 4;", -1),
            ("enum e { A };", "enum e { B = -1 } x = n; { enum e y = x; return y - 6; }", -1),
            ("struct s { enum e { A = 4 } x; };", "enum e x = A; return x - n > 0;", 1),
            ("enum { A = 1 };", "struct s { enum { A = 3 } x; }; return A;", 3),
            ("enum { A = 1 };", "if ((enum { A = 2 })n) n += A; return n + A;", 8),
            ("enum e { X = 0x80000000, Y, Z = 1 };", "return (Y > n) + 2 * (Z - 2 < 0) + 10 * sizeof(enum e);", 43),
            ("enum e { P = -1, Q = 0x80000000 };", "return sizeof P + 10 * sizeof Q;", 84),
            ("enum __attribute__((packed)) e { A = 200 };", "enum e x = A + 20 * n; return x;", 44),
            ("typedef enum { A = -200 } __attribute__((__packed__)) e;", "return sizeof(e);", 2),
            ("typedef enum { A } e __attribute__((packed));", "return sizeof(e);", 4),
        ],
        5,
    );
}

#[test]
fn expressions_have_gccs_types() {
    check(
        &[
            ("", "__typeof__(n < 9) s = n < 9; s += 5; return s;", 6),
            ("", "return sizeof(1 < 2) + sizeof !n + sizeof(n && n) + sizeof(n, n < 2) + sizeof(isnan(1.0));", 20),
            ("_Bool g(int n) { return n; }", "_Bool b = n; return sizeof((_Bool)n) + sizeof b + sizeof g(n);", 3),
            ("", "__typeof__(({ n > 1; })) s = n; return s;", 5),
            ("", "int k = 0, a[2][n + 2]; long size = sizeof a[k++]; return size + sizeof(k++) + 100 * k;", 132),
            ("", "int a[9], m = n + 2; m++; return sizeof *(int(*)[m])a;", 32),
            ("", "int a[9], m = n + 2; m++; __typeof__((int(*)[m])a) p = 0; return sizeof *p;", 32),
            ("", "return ((double)1.00000000000000011102230246251565404237L == 1) + ((double)0x1.8p1L == 3);", 2),
            (
                "#include <float.h>",
                "return (DBL_MAX == 0x1.fffffffffffffp1023) + (DBL_TRUE_MIN == 0x1p-1074) + !(double)0.0L;",
                3,
            ),
            ("", "return -9223372036854775808 < n;", 1),
            ("", "return __builtin_isinf(-HUGE_VAL * n) + 10 * isinf(-HUGE_VAL * n);", -9),
        ],
        5,
    );
}

#[test]
fn names_mean_what_all_their_declarations_say() {
    check(
        &[
            ("const int k = 7;", "int k = n; { extern const int k; return k; }", 7),
            ("int g(int n) { return 2 * n; }", "int g = n; { int g(int); return g(n); }", 10),
            ("extern const int t[4]; const int t[] = {1, 2};", "return sizeof t + t[3];", 16),
            ("static int t[] = {1, 2}; static int t[];", "return sizeof t;", 8),
            ("static int k; extern int k; static int k = 3;", "return k * n;", 15),
            ("typedef const int fixed; fixed k = 3;", "return k * n;", 15),
            ("const int t[9];", "int t[2] = {sizeof t, n}; return t[0];", 8),
            ("", "int t[3] = {n, t[0] + 1}; return t[1] + t[2];", 6),
            ("", "const int t[2][2] = {{1, 2}, {3, 4}, [0] = {5}}; return t[0][n & 1];", 0),
            ("", "int t[2][2] = {{1, 2}, {3, 4}, [0] = 5}; return t[0][n & 1];", 2),
            ("", "int k = 0, t[2] = {[0] = k++, [0] = n}; return t[0] + 10 * k;", 5),
            ("", "int t[][2] = {{1}, [3] = {}}; return sizeof t;", 32),
            ("const int *g(void) { static const int t[1] = {4}; return t; }", "return g() == g();", 1),
            ("int g(int *p) { return p[1]; }", "static int t[] = {3, 4}; return g(t);", 4),
            (
                "",
                "int k = 0, s = 0; again: if (k) goto use; int t[1] = {n}; use: s += t[0]; if (++k < 3) goto again; return s;",
                15,
            ),
            (
                "",
                "int k = 0, s = 0; again:; int a = k; if (k) goto use; int b = a; use: s += b; if (++k < 3) goto again; return s;",
                0,
            ),
        ],
        5,
    );
}

#[test]
fn sizes_in_bytes_keep_their_value() {
    let prefix = "for (int i = 0; i < m; i++) w[i] = i; for (int i = 1; i < m; i++) w[i] += w[i - 1]; return w[m - 1];";
    let sized = |call: &str| format!("int m = 200 * n + 400, *w = {call}; {prefix}");
    check(
        &[
            ("", &sized("malloc((size_t)(1.5 * m * sizeof(int)))"), 979300),
            ("", &sized("malloc(4.5 * m)"), 979300),
            ("", &sized("calloc(m, m / 50)"), 979300),
            ("", "int t[9] = {1, 2, 3, 4}; memset(t, 0, (int)(0.5 * (n + 1)) * sizeof *t); return t[2] + t[3];", 4),
            ("", "int t[9] = {1, 2, 3, 4}; memset(t, 0, (n + 1) / 2 * 4u); return t[2] + t[3];", 4),
        ],
        5,
    );
}

#[test]
fn an_allocation_can_fail() {
    let using = |start: &str| {
        format!(
            "{start}; if (!w) return -1; for (int i = 0; i < 9; i++) w[i] = i * n; int r = w[n & 7]; free(w); return r;"
        )
    };
    check(
        &[
            ("", &using("char *w = malloc(n == 5 ? 1L << 50 : 9)"), -1),
            ("", &using("long size = 36; if (n < 2) size = -1; int *w = malloc(size)"), 25),
            ("", &using("int *w = malloc(10 * n * sizeof *w + (n ? 0 : 99))"), 25),
            ("", &using("long m = n > 2 ? 1L << 32 : 8; int *w = calloc(m, m)"), -1),
            ("", &using("long sizes[2] = {9, 1L << 50}; int *w = calloc(sizes[n & 1], sizeof *w)"), -1),
            ("", "int *v = malloc(8), *w = malloc(1L << 50), *p = n & 1 ? w : v; return p == NULL;", 1),
        ],
        5,
    );
    // Here the size is within every limit of saturate's own, and it is the system that refuses.
    let folder = Folder::new();
    let body = "for (long i = 0; i < n; i++) w[i] = i; for (long i = 1; i < n; i++) w[i] += w[i - 1]; return w[n - 1];";
    folder
        .file("p.c", &format!("{HEADERS}long f(long n) {{ long *w = malloc(n * 8); if (w == 0) return -1; {body} }}"));
    folder.file("main.c", "long f(long); int main(void) { return f(1L << 28) != -1 || f(100) != 4950; }");
    folder.shell("saturate build p.c -o p.o --threads 1 && gcc main.c p.o && ulimit -v 500000 && ./a.out", 0, &[]);
}

#[test]
fn a_long_switch_picks_its_case() {
    let cases = |step: i32, each: fn(i32) -> String| -> String {
        (0..24).map(|k| format!("case {}: {}\n", k * step, each(k))).collect()
    };
    let mixed = |k: i32| match k % 6 {
        0 => String::new(),
        1 => format!("s += {k};"),
        2 => format!("{{ int t[2] = {{n, {k}}}; s += t[n & 1]; break; }}"),
        3 => format!("if (n & 4) break; s -= {k};"),
        4 => format!("return {k};"),
        _ => "s *= 2; break;".to_owned(),
    };
    check(
        &[
            ("", &format!("switch (n) {{ {} }} return -1;", cases(1, |k| format!("return {};", k * 7 % 13))), 9),
            ("", &format!("int s = 1; switch (n) {{ {} }} return s;", cases(1, mixed)), 2),
            ("", &format!("int s = 1; switch (n * 100) {{ default: s = 9; {} }} return s;", cases(100, mixed)), 2),
            (
                "",
                &format!(
                    "int s = 0; for (int i = 0; i < n; i++) switch (i - 1u) {{ {} case 30 ... 33: s++; }} return s;",
                    cases(1, |k| format!("s += {k}; continue;"))
                ),
                6,
            ),
            (
                "",
                &format!(
                    "int s = 1; switch (n) {{ case 30: goto in; case 31: in: s = 4; {} }} return s;",
                    cases(1, |k| format!("s += {k};"))
                ),
                267,
            ),
            (
                "",
                &format!(
                    "int s = 1; switch (n) {{ case 31: in: s = 4; {} break; case 30: goto in; }} return s;",
                    cases(1, |k| format!("s += {k};"))
                ),
                267,
            ),
        ],
        35,
    );
}

#[test]
fn harmless_attributes_and_pragmas_change_nothing() {
    let sum = "for (i = 0; i < n; i++) { t = i * i; s += t; }";
    let under = |pragmas: &str| format!("int i, t, s = 0;\n{pragmas}\n{sum}\nfor (i = 0; i < 2; i++) s++; return s;");
    check(
        &[
            ("__attribute__((ms_abi, always_inline)) static inline int g(int n) { return n; }", "return g(n);", 5),
            (
                "typedef int v4 __attribute__((vector_size(16)));\n__attribute__((hot, no_such_thing(1)))",
                "return n;",
                5,
            ),
            ("static const int a __attribute__((mode(QI))) = 1, b __attribute__((aligned(64))) = 2;", "return b;", 2),
            (
                "#pragma GCC optimize(\"O3,unroll-loops\")\n#pragma pack(1)",
                "switch (n) { case 5: n++; __attribute__((fallthrough)); default: n++; } return n;",
                7,
            ),
            ("#pragma GCC push_options\n#pragma GCC optimize \"wrapv\"\n#pragma GCC pop_options", "return n;", 5),
            ("", &under("#pragma omp parallel for private(t) reduction(+ : s) num_threads(2)"), 32),
            ("", &under("#pragma omp parallel num_threads(2)\n#pragma omp for private(t) reduction(+ : s)"), 32),
            ("", &under("#pragma omp simd reduction(+ : s)"), 32),
            ("", &under("#pragma acc kernels\n#pragma unroll"), 32),
            (
                "void g(int n, int *s) {\n#pragma omp for\nfor (int i = 0; i < n; i++) {\n#pragma omp atomic\n*s += i; } }",
                "int s = 0;\n#pragma omp parallel num_threads(2)\ng(n, &s); return s;",
                10,
            ),
        ],
        5,
    );
}
