use super::{check, check_expressions};

#[test]
fn generators() {
    check_expressions(
        "double",
        &[
            ("with { (. < iv < .) : 0.0; } : modarray(v)", "[10,0,0,0,50]"),
            ("with { (. <= iv < .) : 0.0; } : modarray(a)", "[[0,0,3],[4,5,6]]"),
            ("with { ([1] <= iv < [3]) : 1.0; ([2] <= iv < [5]) : 2.0; } : genarray([6], 7.0)", "[7,1,1,2,2,7]"),
            ("with { ([1] <= [i] < [9] step [4] width [2]) : tod(i); } : genarray([9], 0.0)", "[0,1,2,0,0,5,6,0,0]"),
            ("with { ([0] < iv=[i] <= [4] step [n]) : v[iv] + tod(i); } : genarray([5])", "[0,21,0,43,0]"),
            ("with { (. <= iv <= . step [1, 2]) : -a[iv]; } : modarray(a)", "[[-1,2,-3],[-4,5,-6]]"),
            ("with { ([1] <= iv < [2]) : a[0] * 2d; } : modarray(a)", "[[1,2,3],[2,4,6]]"),
            ("with { ([1] <= iv < [2]) : [1d, v[0]]; } : genarray([3], [8d, 9d])", "[[8,9],[1,10],[8,9]]"),
            ("with {} : genarray([n], 3d)", "[3,3]"),
            ("with { (0 <= i < n) : v[i + 1]; } : genarray([3], 1d)", "[20,30,1]"),
            ("with { (. <= iv <= .) : 5d; } : genarray([], 1d)", "5"),
            (
                "with { ([0] <= [i] < [3]) { s = 0d; for (k = 0; k <= i; k++) s += v[k]; } : s; } : genarray([3])",
                "[10,30,60]",
            ),
            ("with ([1] <= iv <= [2]) genarray([4], a[0, iv[0]])", "[0,2,3,0]"),
            ("with ([1] <= p <= [2]) { x = v[p - [1]]; } modarray(v, p, x)", "[10,10,20,40,50]"),
            ("with ([1] <= p <= [2]) fold(+, 1d, v[p])", "51"),
            ("with (iv) ([0] <= iv < [1]) : 1d; ([2] <= iv < [3]) : 2d; genarray([3], 0d)", "[1,0,2]"),
        ],
    );
}

#[test]
fn folds() {
    check_expressions(
        "double",
        &[
            ("with { ([0,0] <= [i,j] < shape(a)) { d = a[i,j]; } : d * d; } : fold(+, 1.0)", "92"),
            ("with { ([0] <= iv < [3]) : v[iv]; ([2] <= iv < shape(v)) : v[iv]; } : fold(ScalarArith::+, 0d)", "180"),
            ("with { ([0] <= iv < shape(v) step [2]) : v[iv]; } : fold(+, 0d)", "90"),
            ("with { ([0] <= iv < shape(v) step [n + 1] width [2]) : v[iv]; } : fold(+, 0d)", "120"),
            ("with { ([0] <= [i] < [n]) : a[i]; } : fold(max, [2d, 9d, 0d])", "[4,9,6]"),
            ("with { ([0] <= [i] < [n]) : v; } : fold(+, 1d)", "[21,41,61,81,101]"),
            ("with { ([0] <= [i] <= [n]) : take(i, v); } : fold(++, [:double])", "[10,10,20]"),
            ("with { ([0] <= [d] < [dim(a)]) : rotate(d, 1, a); } : fold(+, 0d * a)", "[[7,6,8],[7,6,8]]"),
            ("with { ([0] <= [d] < [2]) : sum(a[genarray([d], 0)]); } : fold(+, 0d)", "27"),
            ("with { ([0,0] <= iv < shape(a)) : a[iv]; } : fold(hypot, 3d)", "10"),
            ("with { ([3] <= iv < [n]) : v[iv]; } : fold(*, 7d)", "7"),
        ],
    );
    check(&[(
        "int[.], int f(int n) { a, s = with { ([0] <= [i] < [n]) : (i, i * i); } : (genarray([n], 0), fold(+, 0)); return (a, s); }",
        "n=4",
        "[0,1,2,3] 14",
    )]);
}

#[test]
fn set_notation_and_selection() {
    check_expressions(
        "double",
        &[
            ("{ [i,j] -> a[j,i] }", "[[1,4],[2,5],[3,6]]"),
            ("{ iv -> a[shape(a) - 1 - iv] | iv < shape(a) }", "[[6,5,4],[3,2,1]]"),
            ("{ iv -> -a[iv] }", "[[-1,-2,-3],[-4,-5,-6]]"),
            ("{ [i] -> v[i] + a[0][i] }", "[11,22,33]"),
            ("{ [i,j] -> a[i][j] + v[j] }", "[[11,22,33],[14,25,36]]"),
            ("{ [i] -> { [j] -> a[j,i] } }", "[[1,4],[2,5],[3,6]]"),
            ("{ [i] -> sum({ [i] -> v[i] }) + a[i,0] }", "[151,154]"),
            ("{ [i,j] -> sum(a[i,.] * a[j,.]) }", "[[14,32],[32,77]]"),
            ("{ [j] -> sum(a[...,j]) }", "[5,7,9]"),
            ("{ [i] -> 1d | [1] <= [i] < [4] step [2]; [i] -> v[i] | [i] < [4] }", "[10,1,30,1]"),
            ("{ [i] -> v[i] | [2] <= [i] <= [3] }", "[0,0,30,40]"),
            ("{ [i] -> a[0] | [1] <= [i]; iv -> a[iv] }", "[[1,2,3],[1,2,3]]"),
            ("{ iv -> 0d | [0,1] <= iv < [1,3]; iv -> a[iv] }", "[[1,0,0],[4,5,6]]"),
            ("{ [i] -> a[0,i]; [i] -> 9d | [i] < [4] }", "[1,2,3,9]"),
            ("{ [.,i] -> a[i] }", "[[1,4],[2,5],[3,6]]"),
            ("{ [...,i] -> a * v[i] | [i] < [1] }", "[[[10],[20],[30]],[[40],[50],[60]]]"),
            ("{ [.,i,.] -> a + tod(i) | [i] < [n] }", "[[[1,2,3],[2,3,4]],[[4,5,6],[5,6,7]]]"),
            ("{ i -> v[i + 1] | i < n }", "[20,30]"),
            ("{ [i] -> (i == 0 | i == 2) ? 1d : 0d | [i] < [3] }", "[1,0,1]"),
            ("{ [i] -> take([i], v) ++ drop([i], v) | [i] < [n] }[1]", "[10,20,30,40,50]"),
            ("{ [i] -> i == 0 ? a[1] : take(n + 1, v) | [i] < [n] }", "[[4,5,6],[10,20,30]]"),
            ("{ [k] -> sum(a[genarray([k], 0)]) | [k] < [3] }", "[21,6,1]"),
            ("[a[1,2], a[[1,2]], a[1][2], a[[1] ++ [n]], a[[]][1,2]]", "[6,6,6,6,6]"),
            ("[a[[.,1]], a[...,n]]", "[[2,5],[3,6]]"),
            ("[[1d, 2d], [3d, 4d]][n - 1]", "[3,4]"),
        ],
    );
}

#[test]
fn indexed_assignment_has_value_semantics() {
    let program = |body: &str| format!("int[*] f(int[.,.] a, int n) {{ {body} return a; }}");
    let cases = [
        ("top = a[0]; a[0] = a[1]; a[1] = top;", "[[3,4],[1,2]]"),
        ("b = a; b[0,0] = 9; a[1][n] += b[[0,0]];", "[[1,2],[3,13]]"),
        ("a[.,n] = [7, 8]; a[0,0]++;", "[[2,7],[3,8]]"),
        ("v = [0, 0, 0]; v[n] = 5; v[2] = 6; a = v;", "[0,5,6]"),
    ];
    cases.iter().for_each(|(body, want)| check(&[(&program(body), "a=[[1,2],[3,4]] n=1", want)]));
}

#[test]
fn type_patterns() {
    let matmul = "double[m,n] matmul(double[m,k] a, double[k,n] b) {
        return { [i,j] -> sum({ [l] -> a[i,l] * b[l,j] | [l] < [k] }) | [i,j] < [m,n] }; }";
    let cell = "int[.] f(int[o:outer,i:inner] a, int[o] at) { return outer ++ [0] ++ inner ++ [o, i]; }";
    check(&[
        (matmul, "a=[[1,2]] b=[[3],[4]]", "[[11]]"),
        (cell, "a=[[[1,2,3]],[[4,5,6]]] at=[0]", "[2,0,1,3,1,2]"),
        ("int[.] f(int[n,d:shp] a) | n > 0, d < 2 { return [n, d] ++ shp; }", "a=[[1,2,3]]", "[1,1,3]"),
        ("int[2:shp] f(int[2:shp] a, int[d>0:shp] b) { return a + b + d; }", "a=[[1]] b=[[2]]", "[[5]]"),
        ("int[n] f(int n, int[n] a) { return a * n; }", "n=2 a=[1,2]", "[2,4]"),
        ("int[m] f(int[n] a) | m < n { return drop(1, a); }", "a=[1,2]", "[2]"),
        ("int[] f(int[.] shp) { return genarray(shp + 1, 7); }", "shp=[0,1]", "[[7,7]]"),
        ("int[*] f(int d) { return genarray(genarray([d], 1), 7); }", "d=3", "[[[7]]]"),
        ("<a>[*] id(<a>[*] x) { return x; } int f() { return id(1) + toi(id(2d)); }", "", "3"),
    ]);
}

#[test]
fn the_most_specific_definition_wins() {
    let text = "int g(int[*] a) { return 0; } int g(int[+] a) { return 1; } int g(int[.] a) { return 2; }
        int g(int[2] a) { return 3; } int g(double a) { return 4; }
        int[.] f(int[.] v) { return [g(1), g([[1]]), g([1]), g([1, 2]), g(1d), g(v)]; }";
    let entry = "int f(int[.] a) { return 1; } int f(int[2] a) { return 2; } int f(int[.,.] a) { return 3; }";
    check(&[
        (text, "v=[1,2]", "[0,1,2,3,4,3]"),
        (text, "v=[1]", "[0,1,2,3,4,2]"),
        (entry, "a=[1]", "1"),
        (entry, "a=[1,1]", "2"),
        (entry, "a=[[1]]", "3"),
    ]);
}
