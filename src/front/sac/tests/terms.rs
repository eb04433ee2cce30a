//! The form of the terms, which the rules rely on.

use super::read;
use crate::ir;

pub(super) fn core(text: &str, arguments: &str) -> String {
    ir::text::print(&read(text, arguments).unwrap().0)
}

/// Each case is a program, and how often some forms occur in its core text.
fn check(cases: &[(&str, &[(&str, usize)])]) {
    for (text, counts) in cases {
        let core = core(text, "");
        for &(form, count) in *counts {
            assert_eq!(core.matches(&format!("({form} ")).count(), count, "{form} in {text}\n{core}");
        }
    }
}

#[test]
fn index_vectors_leave_nothing_behind() {
    check(&[
        (
            "float[*] f(float[.,.,.] a) { return { iv -> a[shape(a) - 1 - iv] | iv < shape(a) }; }",
            &[("build", 3), ("checked", 3), ("stack", 0), ("i32", 0), ("assume", 0)],
        ),
        (
            "double f(double[n] a) { return sum(a * a + 1.0); }",
            &[("build", 2), ("reduce", 1), ("checked", 0), ("+", 1)],
        ),
        (
            "int f(double[m,n] a) { return sum(take(1, shape(a)) ++ [n - 2 + 2]); }",
            &[("build", 0), ("reduce", 0), ("-", 0)],
        ),
        (
            "double[*] f(double[m,n] a) { for (d = 0; d < dim(a); d++) a = rotate(d, 1, a); return a; }",
            &[("loop", 0), ("build", 4), ("if", 2), ("%", 0)],
        ),
        (
            "int[*] f(int[m,n] a) { return with { ([-1,-1] <= ov <= [1,1]) : rotate(ov, a); } : fold(+, -a); }",
            &[("loop", 0), ("%", 0)],
        ),
    ]);
}

#[test]
fn loops_carry_only_what_changes_and_is_live() {
    check(&[
        (
            "double[.] f(double[.] a, double[.] b, int n) { for (t = 0; t < n; t++) { c = b + a; a = c; } return a; }",
            &[("loop", 1), ("tuple", 0), ("require", 1)],
        ),
        (
            "struct P { double x, y; }; double f(P p, int n) { for (t = 0; t < n; t++) p.x += p.y; return p.x; }",
            &[("loop", 1), ("tuple", 0)],
        ),
        (
            "int[.] f(int[.] a) { for (i = 0; i < shape(a)[0]; i++) a[i] *= 2; return a; }",
            &[("checked", 0), ("tuple", 0)],
        ),
        ("int f(int[n] a) { s = 0; for (i = 0; i < n; i++) s += a[i]; return s; }", &[("checked", 0), ("i32", 0)]),
    ]);
}

#[test]
fn requirements_on_parameters_are_preconditions() {
    check(&[
        (
            "double[*] f(double[.,.] a, double[.,.] b) { return a + b * a; }",
            &[("assume", 2), ("require", 0), ("and", 0)],
        ),
        ("double[*] f(double[.] a, int n) { return take(n, a); }", &[("assume", 2), ("require", 0)]),
        (
            "double[*] f(double[m,n] a, double[.] x) { return { [i] -> sum(a[i] * x) }; }",
            &[("assume (or", 1), ("require", 0)],
        ),
        ("double[*] f(double[.] a, double[.] b, bool c) { return c ? a + b : a; }", &[("assume", 0), ("require", 1)]),
    ]);
}

#[test]
fn terms_grow_in_step_with_the_program() {
    let size = |count: usize| {
        let steps: String =
            (0..count).map(|k| format!("a = a * 0.99 + {k}.0; if (n > {k}) n = n + toi(a[0]);")).collect();
        read(&format!("double[n] f(double[m] a, int k) {{ n = k; {steps} return a; }}"), "")
            .unwrap()
            .0
            .entry()
            .dag
            .len()
    };
    assert!(size(1000) < 21 * size(50));
}
