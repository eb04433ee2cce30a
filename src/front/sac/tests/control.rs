use super::{check, read};

#[test]
fn loops_and_branches() {
    let program = |body: &str| format!("int[*] f(int[.] a, int n) {{ s = 0; {body} }}");
    let cases = [
        ("for (i = 0; i < n; i++) s += a[i]; return [s, i];", "[6,3]"),
        ("for (i = n; i >= 0; i -= 2) s = 10 * s + a[i]; return [s, i];", "[42,-1]"),
        ("for (int i = 1, j = 5; n >= i; i = i + 2, j--) s += j; return [s, i, j];", "[9,5,3]"),
        ("for (i = 7; i < n; ++i) s += a[i]; return [s, i];", "[0,7]"),
        ("for (i = 1; i < 30; i += n) s++; return [s, i];", "[10,31]"),
        ("for (i = 0; i < n; i++) { n--; } return [n, i];", "[1,2]"),
        ("for (i = 0; i < shape(a)[0]; i++) a = drop(1, a); return a ++ [i];", "[3,4,2]"),
        ("for (i = 0; a[0] > i; i++) a[0] = n; return i;", "3"),
        ("i = 0; while (i < n) { i++; s += a[i]; } return s;", "9"),
        ("while (s < 4 && a[s] != n) s++; return s;", "2"),
        ("do { last = a; a = a * 2; } while (a[0] < 8); return last;", "[4,8,12,16]"),
        ("do { s++; n = n / 10; } while (n > 5); return s;", "1"),
        ("for (i = 1; i <= n; i++) a[i] += a[i - 1]; return a;", "[1,3,6,10]"),
        ("v = []; for (i = 0; i < n; i++) if (i != 1) v = v ++ [a[i]]; return v;", "[1,3]"),
        ("while (shape(a)[0] > 1) a = drop(1, a) + drop(-1, a); return a;", "[20]"),
        ("p = [0, 1]; for (i = 0; i < n; i++) p = [p[1], sum(p)]; return p;", "[2,3]"),
        ("h = genarray([3], 0); for (i = 0; i < 4; i++) h[a[i] % 3] += 1; return h;", "[1,2,1]"),
        ("for (i = 0; i < 2; i++) a = [a]; return a;", "[[[1,2,3,4]]]"),
        ("a = [[a]]; while (dim(a) > 0) a = a[0]; return a;", "1"),
        ("b = [a, a * 2]; for (d = 0; d < dim(b); d++) b = reverse(d, b); return b;", "[[8,6,4,2],[4,3,2,1]]"),
        ("if (n > 2) { s = 1; a = take(1, a); } else if (n > 1) s = 2; else { t = 1d; } return a + s;", "[2]"),
        ("if (n > 5) return 1; if (n > 4) { return 2; } s = 3; if (n > 0) s++; else return 0; return s;", "4"),
        ("for (i = 0; i < n - 3; i++) s += 1 / (n - 3) + a[9]; return s;", "0"),
        ("return n < 0 && a[-n] > 0 || n > 0 ? 1 : a[9];", "1"),
    ];
    let programs: Vec<String> = cases.iter().map(|(body, _)| program(body)).collect();
    check(&programs.iter().zip(cases).map(|(text, (_, want))| (&**text, "a=[1,2,3,4] n=3", want)).collect::<Vec<_>>());
}

#[test]
fn ints_wrap_at_32_bits() {
    for (body, x, want) in [
        ("x / 4", "-7", "-1"),
        ("x % 4", "-7", "-3"),
        ("x / -1", "-2147483648", "-2147483648"),
        ("x / (-2147483647 - 1)", "-2147483648", "1"),
        ("(x * 2) / 2", "1073741824", "-1073741824"),
        ("x + 1 > x ? 1 : 0", "2147483647", "0"),
        ("abs(x) < 0 ? max(x - 1, 0) : 1", "-2147483648", "2147483647"),
        ("(x > 0 ? x + 1 : 0) < 0 ? 1 : 0", "2147483647", "1"),
        ("toi(tol(x + 1) / 2l)", "2147483647", "-1073741824"),
        ("(x << 20) << 20", "1", "0"),
        ("toi(tol(x) * 4294967296l)", "1", "0"),
        ("65536 * 65536 == 0 ? x : 0", "5", "5"),
    ] {
        check(&[(&format!("int f(int x) {{ return {body}; }}"), &format!("x={x}"), want)]);
    }
}

#[test]
fn recursion() {
    let fib = "int fib(int n) { return n < 2 ? n : fib(n - 1) + fib(n - 2); }";
    let sort = "int[.] sort(int[n] a) {
        if (n <= 1) return a;
        low = sort(take(n / 2, a)); high = sort(drop(n / 2, a)); i = 0; j = 0;
        for (k = 0; k < n; k++) {
            if (j == n - n / 2 || (i < n / 2 && low[i] < high[j])) { a[k] = low[i]; i++; } else { a[k] = high[j]; j++; }
        }
        return a; }";
    let by_shape = "int total(int[0] a) { return 0; } int total(int[.] a) { return a[0] + total(drop(1, a)); }
        int f(int[.] a) { return total(a) + total([100, 200]); }";
    let walk =
        "int[*] mark(int[*] a, int[.] at) { if (at[0] < shape(a)[0]) { a[at] = 1; a = mark(a, at + 1); } return a; }
        int[*] f(int[.,.] a) { return mark(a, [0, 0]); }";
    let open = "int[*] g(int[.] a, int n) { return n == 0 ? sum(a) : g(a * 2, n - 1); }";
    let parity = "bool odd(int n) { return n != 0 && even(n - 1); } bool even(int n) { return n == 0 || odd(n - 1); }";
    check(&[
        (fib, "n=15", "610"),
        (&format!("{fib} int main() {{ return fib(22) + fib(3); }}"), "", "17713"),
        (sort, "a=[5,3,9,1,4]", "[1,3,4,5,9]"),
        (by_shape, "a=[1,2,3]", "306"),
        (walk, "a=[[0,0],[0,0]]", "[[1,0],[0,1]]"),
        (open, "a=[1,2] n=2", "12"),
        (parity, "n=7", "false"),
        (
            "noinline int, int[2] g(int n) { return (n, [n, 1]); } int[*] f(int n) { q, s = g(n); return genarray(s, q); }",
            "n=2",
            "[[2],[2]]",
        ),
    ]);
    let count = |text: &str| read(text, "a=[[1]]").unwrap().0.functions.len();
    assert_eq!(count("int depth(int[*] a) { return dim(a) == 0 ? a : 1 + depth(a[0]); }"), 1);
    assert_eq!(
        count("int p(int x, int n) { return n == 0 ? 1 : x * p(x, n - 1); } int f(int x) { return p(x, 5); }"),
        1
    );
    assert_eq!(count("noinline int g(int x) { return x; } int f(int x) { return g(x) + g(1); }"), 2);
}

#[test]
fn structs_and_typedefs() {
    let types = "struct Body { struct P at; double[2] v; int tag; }; struct P { double x, y; };
        typedef double[2] complex; typedef int meter;
        complex *(complex a, complex b) { p = (double[2]) a; q = (:double[2]) b;
            return (complex) [p[0] * q[0] - p[1] * q[1], p[0] * q[1] + p[1] * q[0]]; }
        struct P (+)(struct P a, struct P b) { return P{a.x + b.x, a.y + b.y}; }";
    let cases = [
        ("struct P f(int n) { p = P{.y = 2d}; if (n > 0) p.x += 1d; return p; }", "n=1", "1 2"),
        ("Body f() { struct Body b; b.at.y = 1d; b.v[1] = 2d; return b; }", "", "0 1 [0,2] 0"),
        (
            "struct P[.] f(struct P[.] ps) { ps.x += ps.y; ps[1].y = 0d; return reverse(ps); }",
            "ps.x=[1,2] ps.y=[3,4]",
            "[6,4] [0,3]",
        ),
        ("struct P f(struct P[*] ps) { return sum(ps + P{1d, 0d}); }", "ps.x=[[1,2]] ps.y=[[3,4]]", "5 7"),
        (
            "double[*] f(int n) { bs = { [i] -> Body{P{tod(i), 0d}, [1d, 2d], i} | [i] < [n] };
                for (t = 0; t < n; t++) { bs[t].v[1] *= bs[t].at.x; bs[0] = bs[t]; } return bs.v; }",
            "n=3",
            "[[1,4],[1,2],[1,4]]",
        ),
        ("double[.] f() { ps = [P{1d, 2d}, P{}] ++ genarray([1], P{3d}); return shift(1, ps).x; }", "", "[0,1,0]"),
        ("complex[n] f(complex[n] z) { return { [i] -> z[i] * z[i] }; }", "z=[[0,1],[1,1]]", "[[-1,0],[0,2]]"),
        ("int[.] f(complex[.] z) { return shape(z * z) ++ shape((double[*]) z); }", "z=[[0,1]]", "[1,1,2]"),
        ("meter f(meter a) { return a + (meter) 2; }", "a=1", "3"),
        ("struct P g(struct P p, int n) { return n == 0 ? p : g(p + p, n - 1); }", "p.x=1 p.y=2 n=3", "8 16"),
    ];
    cases.iter().for_each(|(text, arguments, want)| check(&[(&format!("{types} {text}"), arguments, want)]));
    let (program, _) = read(&format!("{types} int, Body f(Body b) {{ return (1, b); }}"), "").unwrap();
    let outputs: Vec<&str> = program.entry().outputs.iter().map(|output| &*output.name).collect();
    assert_eq!(outputs, ["result0", "result1.at.x", "result1.at.y", "result1.v", "result1.tag"]);
    assert_eq!(program.entry().params[1].name, "b.at.y");
}

#[test]
fn the_preprocessor() {
    let text = "use Array: all except {+}; import Math: {sqrt}; // a comment \\\n that goes on
        #ifndef N
        #  define N (1 + 2) /* two
                               lines */
        #endif
        #define TWICE(x) ((x) + \\\n (x))
        #define GLUE(a, b) a ## b
        #define LIST(...) [__VA_ARGS__]
        #define n n + 1
        #if defined(N) && N > 3 || UNKNOWN
        don't read this
        #elif !defined M
        #define M 10
        #else
        #error no
        #endif
        #undef n
        #pragma anything
        specialize int[.] f(int[3] a);
        inline int[.] f(int[N] a) { GLUE(b, 1) = TWICE(TWICE(a)); return b1 ++ LIST(M, N) ++ TWICE([1, 2]); }";
    check(&[
        (text, "a=[1,2,3]", "[4,8,12,10,3,2,4]"),
        ("int x() { return 1; }\n#define x x()+1\nint f() { return x; }", "", "2"),
    ]);
}
