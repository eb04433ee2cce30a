use super::{read, run};
use crate::front::parse_type;
use crate::ir::Scalar;
use crate::source::ErrorKind;

/// Each case is a program whose mistake is on line 2, its arguments, and words of the message.
fn check(cases: &[(&str, &str, &str)]) {
    let wrong = |&(text, arguments, words): &(&str, &str, &str)| match run(text, arguments) {
        Err(message) if message.contains("t.sac:2:") && message.contains(words) => None,
        Ok(got) | Err(got) => Some(format!("{text}\ngives\n{got}\nnot {words}\n")),
    };
    let failures: Vec<String> = cases.iter().filter_map(wrong).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

fn check_bodies(cases: &[(&str, &str)]) {
    let program = |(body, _): &(&str, &str)| format!("int[*] f(int[.] a, int[.] b, int n) {{\n{body} }}");
    let programs: Vec<String> = cases.iter().map(program).collect();
    let cases = programs.iter().zip(cases).map(|(text, (_, words))| (&**text, "a=[1,2,3] b=[1,2] n=3", *words));
    check(&cases.collect::<Vec<_>>());
}

#[test]
fn failures_at_run_time_show_their_values() {
    check_bodies(&[
        ("return a + b;", "the operands of `+` must have the same shape, not [3] and [2]"),
        ("return n > 0 ? a * b : a;", "[3] and [2]"),
        ("for (i = 0; i < n; i++) a = b + a; return a;", "[2] and [3]"),
        ("return { [i] -> sum(a - b) | [i] < [n] };", "[3] and [2]"),
        (
            "return { [i] -> take(i, a) | [i] < [n] };",
            "the cells of an array must have the same shape, not [0] and [2]",
        ),
        ("return [a, b];", "[3] and [2]"),
        ("return where(a > 0, b, 0);", "`where`"),
        ("return a[n];", "index 3 is out of range"),
        ("return [n][n];", "index 3 is out of range"),
        ("b[n] = 0; return b;", "index 3 is out of range"),
        ("return take([-n], b);", "`take` cannot take [-3] from the shape [2]"),
        ("return drop(n, b);", "cannot drop [3] from the shape [2]"),
        ("return [a] ++ [b];", "cannot join the shapes [1, 3] and [1, 2]"),
        ("return reshape([n, n], a);", "cannot turn the shape [3] into [3, 3]"),
        ("return tile([2], [2], a);", "from the shape [3]"),
        ("return rotate(n, 1, a);", "axis 3"),
        ("return iota(-n);", "negative"),
        ("return { [i] -> 0 | [i] < [1 - n] };", "the shape [-2] has a negative extent"),
        (
            "return with { ([0] <= iv <= [n]) : 0; } : modarray(a);",
            "[0] <= iv < [4] is out of the range of the shape [3]",
        ),
        ("return with { (. <= iv <= . step [n - 3]) : 0; } : modarray(a);", "step [0]"),
        ("return a / (n - 3);", "zero"),
    ]);
    check(&[
        (
            "int g(int[n] a, int[n] b) { return n; }\nint f(int[.] a) { return g(a, [1]); }",
            "a=[1,2]",
            "`a` has shape [2], `b` has shape [1]",
        ),
        (
            "int g(int k) | k > 0 { return k; }\nint f(int n) { return g(n); }",
            "n=0",
            "`k > 0` of `g` does not hold: `k` is 0",
        ),
        (
            "\nint[n] f(int[n] a) { return a ++ a; }",
            "a=[1]",
            "has shape [2], which does not fit its type `int[n]` of shape [1]",
        ),
        ("\nint down(int n) { return n == 0 ? 0 : 1 + down(n - 1) % 7; }", "n=2000000000", "depth"),
        ("#define AT(k) a[k]\nint f(int[.] a) { return AT(5); }", "a=[1]", "range"),
    ]);
}

#[test]
fn a_requirement_that_is_not_reached_does_not_fail() {
    let text = "int f(int[.] a, int[.] b, int n) {
        return sum({ [i] -> sum(a + b) | [i] < [n] }) + (n > 0 ? sum([1, 2] + [1, 2, 3]) : 7); }";
    assert_eq!(run(text, "a=[1] b=[1,2] n=0").as_deref(), Ok("7"));
}

#[test]
fn mistakes_are_found_before_running() {
    check_bodies(&[
        ("return [1, 2] + [1, 2, 3];", "not [2] and [3]"),
        ("return a + [a];", "not [?] and [1, ?]"),
        ("return a * 2.0;", "`*` is not defined for the types and shapes (int[.], double)"),
        ("return n + true;", "(int, bool)"),
        ("return (int) 1.5;", "`toi`"),
        ("return 1.5;", "expected elements of type int"),
        ("return a[0, 0];", "rank 1"),
        ("return a[1.0];", "an index must be an int"),
        ("return take([1, 1], a);", "fewer axes"),
        ("total = 1; return totl;", "did you mean `total`"),
        ("if (n > 0) x = 1; return x;", "`x` is not defined on every path"),
        ("return transpos(a);", "did you mean `transpose`"),
        ("return _wide(a);", "unknown function"),
        ("if (n) n = 1; return n;", "a test must be a bool"),
        ("if (n > 0) n = 1d; return 0 * toi(n);", "`n` is double in one arm"),
        ("for (i = 0; i < n; i++) a = [a]; return a;", "`a` is int[.] before this loop and int[1,.] after"),
        ("return genarray(take(a[0], a), 0);", "not known at compile time"),
        ("return { [i] -> a[i + 1] };", "no upper bound"),
        ("return with { (. <= iv <= .) : 1; } : fold(+, 0);", "no upper bound"),
        ("return with { ([0] <= [i, j] < [1]) : 1; } : fold(+, 0);", "axes"),
        ("return with { ([0] <= iv < [1]) : 1d; } : modarray(a);", "expected elements of type int"),
        ("x, y = n; return x;", "2, not 1"),
        ("return a.x;", "no struct"),
        ("return 2147483648;", "range"),
        ("return (n;", "expected `,` or `)`"),
        ("n = 1 return n;", "expected `;`"),
        ("return n @ 1;", "`@`"),
        ("/* return n;", "closing"),
    ]);
    check(&[
        ("\nint f(int[*] a) { return 1; }", "", "--type NAME=T"),
        ("\nint f(int[+] a) { return 1; }", "a=1", "at least 1"),
        ("\nint f(int a) { a = 1; }", "", "must end in a `return`"),
        ("\ndoubel f() { return 1; }", "", "did you mean `double`"),
        ("\nstruct A { struct B b; }; struct B { struct A a; };", "", "cycle"),
        ("struct P { int left; };\nint f() { return P{}.lfet; }", "", "did you mean `left`"),
        ("int g(int[3] a) { return 1; }\nint f() { return g([1, 2]); }", "", "g(int[3] a)"),
        ("\n#if 1\nint f() { return 1; }", "", "no `#endif`"),
        ("\n#error stop here", "", "stop here"),
        ("#define F(a) a\nint f() { return F(1, 2); }", "", "takes 1 arguments, not 2"),
    ]);
}

#[test]
fn what_is_outside_the_subset_is_refused_by_name() {
    for (text, name) in [
        ("module M; int f() { return 1; }", "module"),
        ("use Mine: all;", "Mine"),
        ("class C;", "class"),
        ("#include \"x.h\"", "#include"),
        ("int f() { return with { ([0] <= iv < [1]) : 1; } : propagate(x); }", "propagate"),
        ("int f() { return with { ([0] <= iv < [1]) : 1; } : foldfix(+, 0, 1); }", "foldfix"),
        ("int f() { s = \"text\"; return 1; }", "string"),
        ("int f() { return atoi(argv(1)); }", "atoi"),
        (
            "int g(int i) { printf(\"a\"); return i; } int[.] f(int n) { return { [i] -> g(i) | [i] < [n] }; }",
            "printing",
        ),
        ("int f(int n) { while (n > 0) { return 1; } return 0; }", "return"),
        ("int f(int n) { while (n > 0) { break; } return 0; }", "break"),
    ] {
        let error = read(text, "").unwrap_err();
        assert!(error.kind() == ErrorKind::Unsupported && error.brief().contains(name), "{error}");
    }
}

#[test]
fn excess_meets_a_stated_limit() {
    let nested = |open: &str, close: &str, depth: usize| {
        format!("int f(int x) {{ return {}x{}; }}", open.repeat(depth), close.repeat(depth))
    };
    assert_eq!(run(&nested("(1 + ", ")", 4000), "x=0").as_deref(), Ok("4000"));
    assert_eq!(run(&nested("x * x - ", "", 12_000), "x=0").as_deref(), Ok("0"));
    let each = |count: usize, line: &dyn Fn(usize) -> String| (0..count).map(line).collect::<String>();
    for text in [
        nested("(1 + ", ")", 5_001),
        nested("- ", "", 5_001),
        nested("[", "]", 17),
        nested("", "[[]]", 5_001),
        format!("#define F(a) a\n{}", nested("F(", ")", 5_001)),
        format!("int f(int x) {{ {} x = 1; return x; }}", "if (x > 0) ".repeat(5_001)),
        format!("int f(int x) {{ {} x--; return x; }}", "while (x > 0) ".repeat(61)),
        each(40, &|k| format!("#define M{k} M{0} M{0}\n", k + 1)) + "M0",
        each(30, &|k| format!("struct S{k} {{ struct S{0} a, b; }};", k + 1)) + "struct S30 { int x; };",
        each(40, &|k| format!("int g{k}(int x) {{ return g{0}(g{0}(x)); }}", k + 1))
            + &format!("int g40(int x) {{ {} return x; }} int main() {{ return g0(1); }}", "x = x;".repeat(200)),
        "int[*] f(int[*] x) { return f([x]); }".to_owned(),
    ] {
        let message = read(&text, "x=1").unwrap_err().brief();
        assert!(message.contains("limit"), "{message}");
    }
}

#[test]
fn types_of_the_command_line() {
    assert_eq!(parse_type("double[.,3]").unwrap(), (Scalar::F64, vec![None, Some(3)]));
    assert_eq!(parse_type("int").unwrap(), (Scalar::I32, vec![]));
    assert!(["double[*]", "real", "int[.] x", ""].iter().all(|text| parse_type(text).is_err()));
}
