use super::{check, check_expressions};

#[test]
fn structure() {
    check_expressions(
        "double",
        &[
            ("take([1, -2], a)", "[[2,3]]"),
            ("take([0], a)", "empty[0,3]"),
            ("take(-n, v)", "[40,50]"),
            ("take([], a)", "[[1,2,3],[4,5,6]]"),
            ("drop([-1], a)", "[[1,2,3]]"),
            ("drop([1, n], a)", "[[6]]"),
            ("drop(-n, v)", "[10,20,30]"),
            ("take_apl([-3, 4], a)", "[[0,0,0,0],[1,2,3,0],[4,5,6,0]]"),
            ("drop_apl(9, v)", "empty[0]"),
            ("tile([1, n], [1, 1], a)", "[[5,6]]"),
            ("tile([1], [1], a)", "[[4,5,6]]"),
            ("a ++ reverse(a)", "[[1,2,3],[4,5,6],[4,5,6],[1,2,3]]"),
            ("a ++^ a", "[[1,2,3,1,2,3],[4,5,6,4,5,6]]"),
            ("cat(n - 1, a, take([2, 1], a))", "[[1,2,3,1],[4,5,6,4]]"),
            ("take(0, v) ++ [1d] ++ 2d", "[1,2]"),
            ("reverse(1, a)", "[[3,2,1],[6,5,4]]"),
            ("reverse(n - 1, a)", "[[3,2,1],[6,5,4]]"),
            ("transpose(a)", "[[1,4],[2,5],[3,6]]"),
            ("transpose([a])", "[[[1],[4]],[[2],[5]],[[3],[6]]]"),
            ("rotate(1, -16, a)", "[[2,3,1],[5,6,4]]"),
            ("rotate([1, 2], a)", "[[5,6,4],[2,3,1]]"),
            ("rotate([n], v)", "[40,50,10,20,30]"),
            ("rotate(0, -5 * n, v)", "[10,20,30,40,50]"),
            ("rotate(n - 1, -1, a)", "[[2,3,1],[5,6,4]]"),
            ("rotate(0, 3, take(n - 2, v))", "empty[0]"),
            ("rotate(0, -1, take(n - 1, v))", "[10]"),
            ("shift(0, n, 9.0, v)", "[9,9,10,20,30]"),
            ("shift([1, -1], a)", "[[0,0,0],[2,3,0]]"),
            ("shift([-7], 1d, v)", "[1,1,1,1,1]"),
            ("reshape([3, n], a)", "[[1,2],[3,4],[5,6]]"),
            ("reshape([6], transpose(a))", "[1,4,2,5,3,6]"),
            ("reshape([], take(1, v))", "10"),
            ("reshape([1, 1], 4d)", "[[4]]"),
            ("reshape([0, 7], take(0, v))", "empty[0,7]"),
            ("genarray([n], a[1])", "[[4,5,6],[4,5,6]]"),
            ("genarray([], 1d)", "1"),
            ("modarray(a, [0], a[1])", "[[4,5,6],[4,5,6]]"),
            ("modarray(v, n, 0d)", "[10,20,0,40,50]"),
            ("sel([1], a) + psi([0, 1], a)", "[6,7,8]"),
        ],
    );
}

#[test]
fn arithmetic_and_reductions() {
    check_expressions(
        "double",
        &[
            ("where(a > 2.0, a, 0.5) * 2.0", "[[1,1,6],[8,10,12]]"),
            ("where(a > 2.0 & !(a == 5d), 0d, -a)", "[[-1,-2,0],[0,-5,0]]"),
            ("tod(iota(3)) + a[1]", "[4,6,8]"),
            ("60d / v - max(v, 35d)", "[-29,-32,-33,-38.5,-48.8]"),
            ("maxval(a) - minval(a) + prod(a[0]) + sum(v)", "161"),
            ("sum(3d) + sum(take(0, v)) + prod(take(0, v))", "4"),
            ("maxval(take(0, v))", "-1.7976931348623157e308"),
            ("[min(0d / 0d, 1d), min(1d, 0d / 0d), fmin(1d, 0d / 0d)]", "[1,nan,1]"),
            ("Math::sqrt(pow(a[0], 2d)) + floor(pi()) + log(e())", "[5,6,7]"),
            ("[0x1p-2, 0x1.8p1, .5, 1e2, 2D, tod(1.5f), tod(0x10 + 010)]", "[0.25,3,0.5,100,2,1.5,24]"),
            ("_add_SxS_(_sel_VxA_([1], v), 1d) ScalarArith::+ +(1d, 2d)", "24"),
        ],
    );
    check_expressions(
        "int",
        &[
            ("[dim(a), dim(n)] ++ shape(a) ++ shape(n)", "[2,0,2,3]"),
            ("iota([n, 2])", "[[[0,0],[0,1]],[[1,0],[1,1]]]"),
            ("[mod(-7, n + 1), mod(7, -n), -7 % n, -7 / n, mod(-4, n)]", "[2,-1,-1,-3,0]"),
            ("toi(-a[0] * 0.9) + toi(tobool(a[0] - 1d))", "[0,0,-1]"),
            ("toi([all(a > 0d), any(a > 6d), all(take(0, v) > 0d), any(take(0, v) > 0d)])", "[1,0,1,0]"),
            ("[n << 3, n ^ 3, ~n, minint(), sign(-n)]", "[16,1,-3,-2147483648,-1]"),
            ("sum(shape(a) * [10, 1]) + maxval(iota(40))", "62"),
        ],
    );
}

#[test]
fn a_relaxation_from_rotations_takes_and_drops() {
    let relax = "double[.,.] relax(double[.,.] grid) {
        rows = shape(grid)[0];
        cols = shape(grid)[1];
        around = rotate(0, 1, grid) + rotate(0, -1, grid) + rotate(1, 1, grid) + rotate(1, -1, grid);
        band = drop([1, 0], take([rows - 1, cols], grid));
        core = take([rows - 2, cols - 2], drop([1, 1], around));
        framed = cat(1, take([rows - 2, 1], band), cat(1, core, drop([0, cols - 1], band)));
        return cat(0, take([1, cols], grid), cat(0, framed, drop([rows - 1, 0], grid)));
    }";
    check(&[
        (relax, "grid=[[1,2,3,4],[5,6,7,8],[9,10,11,12]]", "[[1,2,3,4],[5,24,28,8],[9,10,11,12]]"),
        (relax, "grid=[[1,2],[3,4]]", "[[1,2],[3,4]]"),
    ]);
    let core = super::terms::core(relax, "");
    assert!(!["abs", "%", "max", "require"].iter().any(|word| core.contains(&format!("({word} "))), "{core}");
}

#[test]
fn the_users_definitions_come_first() {
    check(&[
        (
            "double sum(double[.] v) { return Array::sum(v) + 1d; } double f() { return sum([1d]) + sum([[1d]]); }",
            "",
            "3",
        ),
        (
            "int[*] +(int[*] a, int[*] b) { return { iv -> a[iv] + b[iv] + 1 }; } int[.] f() { return [1] + [2]; }",
            "",
            "[4]",
        ),
        (
            "int max(int a, int b) { return a * b; } int f() { return with { ([2] <= [i] < [40] step [19]) : i; } : fold(max, 1) + maxval([1, 2]); }",
            "",
            "44",
        ),
    ]);
}
