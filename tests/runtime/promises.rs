//! What C does not promise, and so an object may not count on: first extents, and that the caller's memory may be
//! written where the source writes nothing.

use crate::{Folder, TESTS, build, printed};

/// `page()` gives a page of zeros that one which faults follows, and `fixed()` one that cannot be written.
const PAGES: &str = "
    void *page(void) { char *p = mmap(0, 8192, 3, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0); mprotect(p + 4096, 4096, 0); return p; }
    void *fixed(void) { void *p = page(); mprotect(p, 4096, PROT_READ); return p; }
    int x[4000], y[4000];";

/// A function, and what its caller does before `x` and `y` are printed.
const CASES: [(&str, &str); 9] = [
    (
        "void f(int n, const int key[n], int count[16]) { for (int i = 0; i < n; i++) count[key[i]] += 1; }",
        "for (int i = 0; i < 4000; i++) x[i] = i % 100; f(4000, x, y);",
    ),
    (
        "void f(int n, int m, const int key[n], int count[m]) { for (int i = 0; i < n; i++) count[key[i]] += 1; }",
        "for (int i = 0; i < 4000; i++) x[i] = i % 100; f(4000, 16, x, y);",
    ),
    (
        "void f(int n, int m, const unsigned char key[n], int count[m]) { for (int i = 0; i < n; i++) count[key[i]]++; }",
        "for (int i = 0; i < 4000; i++) x[i] = i % 100; f(4000, 16, (void *)x, y);",
    ),
    (
        "void f(int n, int m, const int key[n], const int a[m], int b[n]) { for (int i = 0; i < n; i++) b[i] = a[key[i]] + 1; }",
        "for (int i = 0; i < 99; i++) x[i] = 7 + i; f(99, 2, x, y, y + 8);",
    ),
    (
        "void f(int n, const int a[n], const int c[n], int b[n]) { for (int i = 0; i < n; i++) b[i] = c[i] ? a[i] + 1 : 2; }",
        "for (int i = 0; i < 1024; i++) x[i] = 1; f(4000, page(), x, y);",
    ),
    (
        "void f(const int a[4000], const int c[4000], int b[4000]) { for (int i = 0; i < 4000; i++) b[i] = c[i] ? a[i] + 1 : 2; }",
        "for (int i = 0; i < 1024; i++) x[i] = 1; f(page(), x, y);",
    ),
    ("void f(int n, int v[n]) { for (int i = 0; i < n; i++) if (v[i] > 1) v[i] = 1; }", "f(1024, fixed());"),
    (
        "void f(int n, int a[n][n], int s[n]) { for (int i = 0; i < n; i++) { s[i] += 0 * i; for (int j = 0; j < n; j++) if (a[i][j]) s[i] += j; } }",
        "x[70] = 1; f(60, (void *)x, y);",
    ),
    (
        "void f(int n, int a[n][n], int s[n]) { for (int i = 0; i < n; i++) for (int j = 0; j < n; j++) if (a[i][j]) s[i] += j; }",
        "f(60, (void *)x, fixed());",
    ),
];

#[test]
fn lifted_terms_count_on_nothing_that_the_source_does_not_show() {
    let folder = Folder::new();
    let eager = std::fs::read_to_string(format!("{TESTS}/eager-threads.cost")).unwrap();
    folder.file("lifting.cost", &format!("{eager}(define nest-lifting-margin inf)"));
    for (function, call) in CASES {
        folder.file("k.c", function);
        let report = "for (int i = 0; i < 4000; i++) printf(\"%d %d \", x[i], y[i]);";
        let program = format!("{PAGES} void f(); int main(void) {{ {call} {report} }}");
        let object = build(&folder, "k.c -o k.o --threads 2 --cost lifting.cost");
        assert!(printed(&folder, &program, &object) == printed(&folder, &program, "k.c"), "{function}");
    }
}
