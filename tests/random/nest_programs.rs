//! C functions with the nests that are tiled, interchanged, jammed and run in waves, and near misses of them.
//!
//! Their values are whole numbers that round nowhere, so every mode must give the same results.

use fastrand::Rng;
use saturate::{Source, Tensor};

use crate::Case;

pub const KINDS: [fn(&mut Rng) -> Case; 7] =
    [contraction, columns, sweeps, elimination, triangle, copied_back, transposition];

fn pick(rng: &mut Rng, options: &[&str]) -> String {
    options[rng.usize(..options.len())].to_owned()
}

/// A function of the sizes `n`, `m` and `p`, each less than `s - 2`, and of square matrices and vectors of side `s`.
fn function(rng: &mut Rng, ty: &str, sizes: [usize; 3], body: &str) -> Case {
    let side = sizes.into_iter().max().unwrap() + 3;
    let text = format!(
        "typedef {ty} T;\nvoid f(int n, int m, int p, int s, T a[s][s], T b[s][s], T c[s][s], T x[s], T y[s]) {{\n{body}\n}}\n"
    );
    let mut array = |shape: &[usize]| {
        let values = (0..shape.iter().product()).map(|_| rng.i32(-3..4));
        match ty {
            "double" => Tensor::new(shape, &values.map(f64::from).collect::<Vec<_>>()),
            "float" => Tensor::new(shape, &values.map(|value| value as f32).collect::<Vec<_>>()),
            "unsigned" => Tensor::new(shape, &values.map(|value| value as u32).collect::<Vec<_>>()),
            _ => Tensor::new(shape, &values.map(i64::from).collect::<Vec<_>>()),
        }
        .unwrap()
    };
    let scalars = ["n", "m", "p", "s"].into_iter().zip(sizes.into_iter().chain([side]));
    let mut args: Vec<_> = scalars.map(|(name, size)| (name, Tensor::scalar(size as i32))).collect();
    args.extend(["a", "b", "c"].map(|name| (name, array(&[side, side]))));
    args.extend(["x", "y"].map(|name| (name, array(&[side]))));
    Case { source: Source::new("f.c", text), args }
}

fn size(rng: &mut Rng, most: usize) -> usize {
    if rng.u8(..8) == 0 { rng.usize(..4) } else { rng.usize(most / 4..=most) }
}

/// `sum` takes in the values `u` and `v`.
fn step(rng: &mut Rng, u: &str, v: &str) -> String {
    let forms = [
        "sum += u * v;",
        "sum += u * v;",
        "sum += u * v;",
        "sum += (u - v) * (u - v);",
        "if (u + v < sum) sum = u + v;",
        "sum = u - sum + v;",
        "sum += u * v; other += u - 2 * v;",
        "if (u > v) sum += 1;",
    ];
    format!("T u = {u}, v = {v}; {}", pick(rng, &forms))
}

fn contraction(rng: &mut Rng) -> Case {
    let (mut j, mut k) = (pick(rng, &["j = 0; j < m", "j = 0; j < m", "j = 2; j < m"]), "k = 0; k < p".to_owned());
    let mut sizes = [size(rng, 30), size(rng, 44), size(rng, 14)];
    match rng.u8(..6) {
        0 | 1 => j = pick(rng, &["j = 0; j <= i", "j = 0; j < i - 2", "j = i + 1; j < m", "j = 1; j < n - i"]),
        2 | 3 => {
            k = pick(rng, &["k = 0; k < i", "k = i; k < p", "k = 0; k <= j", "k = j + 1; k < p", "k = 1; k < n - i"])
        }
        4 if rng.u8(..3) == 0 => (sizes, k) = ([7, 140, 6], "k = 0; k < p".to_owned()),
        _ => {}
    }
    let u = pick(rng, &["a[i][k]", "a[i][k]", "a[k][i]", "a[i][k] - x[i]", "a[i + 1][k] * x[k]", "a[i][k] + b[i][j]"]);
    let v = pick(rng, &["b[k][j]", "b[k][j]", "b[j][k]", "a[j][k]", "b[k][j] + y[j]", "b[k + 1][j + 2]"]);
    let first = pick(rng, &["0", "0", "c[i][j]", "y[j]", "x[i]"]);
    let last =
        pick(rng, &["c[i][j] = sum + other", "c[i][j] += 2 * sum", "c[j][i] = sum", "if (sum > 1) c[i][j] = sum"]);
    let nest = format!(
        "for (int i = 0; i < n; i++) for (int {j}; j++) {{\n T sum = {first}, other = 0;\n for (int {k}; k++) {{ {} }}\n {last};\n}}",
        step(rng, &u, &v)
    );
    let ty = pick(rng, &["double", "double", "float", "unsigned", "long"]);
    function(rng, &ty, sizes, &nest)
}

fn columns(rng: &mut Rng) -> Case {
    let before = [
        "",
        "for (int i = 0; i < n; i++) { T sum = 0; for (int j = 0; j < m; j++) sum += a[i][j] * b[0][j]; x[i] = sum; }",
        "for (int i = 0; i < n; i++) for (int j = 0; j < m; j++) a[i][j] += x[i] * y[j];",
        "for (int i = 0; i < n; i++) for (int j = 0; j < m; j++) a[i + 1][j] -= y[j];",
        "for (int i = 0; i < n; i++) for (int j = 1; j < m; j++) a[i][j] = b[i][j];",
    ];
    let v = pick(rng, &["x[i]", "x[i]", "x[i + 1]", "b[i][j]", "1", "b[0][j]"]);
    let (first, last) = (pick(rng, &["0", "y[j]"]), pick(rng, &["y[j] = sum + other", "y[j] += sum", "c[j][0] = sum"]));
    let body = format!(
        "{}\nfor (int j = {}; j < m; j++) {{\n T sum = {first}, other = 0;\n for (int i = 0; i < n; i++) {{ {} }}\n {last};\n}}",
        pick(rng, &before),
        pick(rng, &["0", "0", "0", "2"]),
        step(rng, "a[i][j]", &v)
    );
    let sizes = [size(rng, 14), if rng.u8(..30) == 0 { 270 } else { size(rng, 40) }, 0];
    let ty = pick(rng, &["double", "double", "unsigned", "long"]);
    function(rng, &ty, sizes, &body)
}

fn sweeps(rng: &mut Rng) -> Case {
    let is_flat = rng.u8(..5) == 0;
    let mut sweep = || {
        let arrays: &[&str] = if is_flat { &["x", "y"] } else { &["a", "b", "c"] };
        let target = pick(rng, arrays);
        let mut read = || {
            let array = pick(rng, arrays);
            let near: &[&str] =
                if array == target && rng.u8(..6) != 0 { &[""] } else { &["", "", " - 1", " + 1", " + 2"] };
            let column = if is_flat { String::new() } else { format!("[j{}]", pick(rng, near)) };
            format!("{array}[i{}]{column}", pick(rng, near))
        };
        let value = format!("{} + {} - {} + t", read(), read(), read());
        let rows = pick(rng, &["i = 1; i < n", "i = 1; i < n", "i = 1; i < n", "i = 3; i < n - 1", "i = t + 1; i < n"]);
        match is_flat {
            true => format!("for (int {rows}; i++) {target}[i] = {value};"),
            false => format!("for (int {rows}; i++) for (int j = 1; j < m; j++) {target}[i][j] = {value};"),
        }
    };
    let all = [sweep(), sweep(), sweep()];
    let time = pick(rng, &["for (int t = 0; t < p; t++)", "for (int t = 0; t < p; t++)", "int t = 1;"]);
    let body = format!("{time} {{\n{}\n}}", all[..rng.usize(1..=3)].join("\n"));
    let sizes = [size(rng, if is_flat { 300 } else { 40 }), size(rng, 10), size(rng, 7)];
    let ty = pick(rng, &["unsigned", "unsigned", "long"]);
    function(rng, &ty, sizes, &body)
}

/// A time loop that sweeps into local arrays and copies them back.
fn copied_back(rng: &mut Rng) -> Case {
    let is_flat = rng.u8(..4) == 0;
    let ([u, v], shape, at) = if is_flat { (["x", "y"], "[s]", "[i]") } else { (["a", "b"], "[s][s]", "[i][j]") };
    let mut read = || {
        let array = pick(rng, &[u, u, v]);
        let row = format!("[{}]", pick(rng, &["i", "i - 1", "i + 1", "i + 2", "2"]));
        if is_flat { array + &row } else { format!("{array}{row}[{}]", pick(rng, &["j", "j - 1", "j + 1", "i"])) }
    };
    let values = [format!("{} + {} - {} + t", read(), read(), read()), format!("{} > 0 ? {} : 1", read(), read())];
    let nest = |rows: &str, body: &str| match is_flat {
        true => format!("for (int {rows}; i++) {{ {body} }}"),
        false => format!("for (int {rows}; i++) for (int j = 1; j < m; j++) {{ {body} }}"),
    };
    let (mut sweep, mut back) = (format!("w{at} = {};", values[0]), format!("{u}{at} = w{at};"));
    if rng.u8(..3) == 0 {
        (sweep, back) = (format!("{sweep} z{at} = {};", values[1]), format!("{back} {v}{at} = z{at};"));
    }
    let (mut rows, mut during, mut after) = (["i = 1; i < n"; 2], String::new(), "");
    match rng.u8(..14) {
        0 => rows[1] = "i = 2; i < n",
        1 => rows = ["i = t + 1; i < n"; 2],
        2 => back += &format!(" {u}{at} += 1;"),
        3 => during = format!("{u}{} += 1;", if is_flat { "[0]" } else { "[0][1]" }),
        4 => after = if is_flat { "c[0][0] = w[0] + w[1];" } else { "c[0][0] = w[0][1] + w[1][1];" },
        _ => {}
    }
    let body = format!(
        "T w{shape}, z{shape};\nfor (int i = 0; i < s; i++) for (int j = 0; j < s; j++) w{at} = z{at} = 5;\n\
         for (int t = {}; t < p; t++) {{\n{}\n{}\n{during}\n}}\n{after}",
        pick(rng, &["0", "0", "1", "4"]),
        nest(rows[0], &sweep),
        nest(rows[1], &back)
    );
    let sizes = [size(rng, if is_flat { 100 } else { 30 }), size(rng, 10), size(rng, 7)];
    let ty = pick(rng, &["unsigned", "unsigned", "long"]);
    function(rng, &ty, sizes, &body)
}

fn transposition(rng: &mut Rng) -> Case {
    let bodies = [
        "c[i][j] = a[j][i];",
        "c[i][j] += a[j][i] * x[i] - b[i][j];",
        "c[i][j] = a[j + 1][i] + b[j][n - i] + j;",
        "if (a[j][i] > 0) c[i][j] = y[j];",
        "c[j][i] = a[i][j] + b[i][j + 1];",
        "c[i][j] = c[j][i] + 1;",
    ];
    let columns = pick(rng, &["j = 0; j < m", "j = 0; j < m", "j = 3; j < m", "j = i; j < m"]);
    let body = format!("for (int i = 1; i < n; i++) for (int {columns}; j++) {}", pick(rng, &bodies));
    let sizes = [size(rng, 70), size(rng, 90), 0];
    let ty = pick(rng, &["double", "float", "long", "long"]);
    function(rng, &ty, sizes, &body)
}

fn elimination(rng: &mut Rng) -> Case {
    let cross = [
        "",
        "",
        "a[k][k] += 1; for (int j = k + 1; j < m; j++) a[k][j] *= a[k][k];",
        "for (int i = 0; i < n; i++) a[i][k] += x[i]; y[k] = a[k][k];",
        "for (int i = k; i < n; i++) b[i][k] = b[i][k - 1] + a[i][k];",
    ];
    let rows = pick(rng, &["k + 1", "k + 1", "k + 1", "k + 2", "k"]);
    let scaled = "a[i][k] + a[k][k]; a[i][k] = factor";
    let factor = pick(rng, &[scaled, scaled, "a[i][k]", "a[i][k] * a[k][k]", "b[i][k]", "a[i - 1][k]", "a[k + 1][k]"]);
    let columns =
        pick(rng, &["k + 1; j < m", "k + 1; j < m", "k + 1; j < m", "k + 1; j <= i", "k + 3; j < m", "0; j < m"]);
    let pivot = pick(rng, &["a[k][j]", "a[k][j]", "a[k][j]", "a[j][k]", "b[k][j]", "a[k + 1][j]"]);
    let body = format!(
        "for (int k = 1; k < n; k++) {{\n {}\n for (int i = {rows}; i < n; i++) {{\n  T factor = {factor};\n  \
         for (int j = {columns}; j++) a[i][j] -= factor * {pivot};\n }}\n}}",
        pick(rng, &cross)
    );
    let sizes = [size(rng, 26), size(rng, 26), 0];
    function(rng, "unsigned", sizes, &body)
}

fn triangle(rng: &mut Rng) -> Case {
    let rows = pick(rng, &["i = 0; i < n; i++", "i = 0; i < n; i++", "i = n - 1; i >= 0; i--", "i = 2; i < n; i++"]);
    let columns = pick(rng, &["0; j < i", "0; j < i", "1; j <= i + 1", "i + 1; j < n", "i; j < m", "0; j < n - i"]);
    let v = pick(rng, &["x[j]", "x[j]", "x[j]", "y[j]", "x[j + 2]", "x[s - j - 1]", "a[p][j]", "a[j][i]"]);
    let first = pick(rng, &["0", "y[i]", "x[i]", "x[i + 1]", "x[3]", "a[p][i]"]);
    let last =
        pick(rng, &["x[i] = y[i] - sum", "x[i] = sum", "x[i + 1] += sum", "a[p][i] = sum", "if (sum & 1) x[i] = 1"]);
    let body = format!(
        "for (int {rows}) {{\n T sum = {first};\n for (int j = {columns}; j++) sum += a[i][j] * {v};\n {last};\n}}"
    );
    let sizes = [size(rng, 30), size(rng, 30), size(rng, 30)];
    function(rng, "unsigned", sizes, &body)
}
