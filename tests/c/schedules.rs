//! Random steps on random nests. A step that would change a result is refused, so all must give gcc's bits.

use std::collections::BTreeMap;

use fastrand::Rng;
use saturate::Math;

use crate::against_gcc::{check, check_under};
use crate::common::Folder;
use crate::function::{Function, STYLES, Style};
use crate::seeds;

fn pick<'a>(rng: &mut Rng, all: &[&'a str]) -> &'a str {
    all[rng.usize(..all.len())]
}

/// A loop over `index`, whose range may move with `outer`.
fn header(rng: &mut Rng, index: &str, outer: &str) -> String {
    match rng.u8(..if outer.is_empty() { 5 } else { 10 }) {
        0 => format!("for (int {index} = n; {index} > 0; {index}--)"),
        1 => format!("for (int {index} = 2; {index} <= n; {index}++)"),
        5 => format!("for (int {index} = 1; {index} < {outer}; {index}++)"),
        6 => format!("for (int {index} = {outer} + 1; {index} <= n; {index}++)"),
        7 => format!("for (int {index} = 1; {index} <= n + 1 - {outer}; {index}++)"),
        _ => format!("for (int {index} = 1; {index} <= n; {index}++)"),
    }
}

fn element(rng: &mut Rng, matrix: &str, row: &str, column: &str) -> String {
    let [down, across] = [(); 2].map(|()| pick(rng, &["", "", "", "", " + 1", " - 1"]));
    let (row, column) = if rng.u8(..8) == 0 { (column, row) } else { (row, column) };
    format!("{matrix}({row}{down}, {column}{across})")
}

/// A body, and a pattern that matches it.
fn nest(rng: &mut Rng) -> (String, &'static str) {
    let (i, j) = (header(rng, "i", ""), header(rng, "j", "i"));
    let other = |rng: &mut Rng| pick(rng, &["A", "B", "B"]);
    match rng.u8(..6) {
        5 => {
            let first = pick(rng, &["x[0] = y[i];", "x[0] = y[i];", "", "if (y[i] > 0) x[0] = 1;"]);
            let earlier = pick(rng, &["x[j - 1]", "x[j - 1]", "x[0]", "x[j]", "1"]);
            let (fill, read) = (
                if rng.u8(..4) == 0 { header(rng, "j", "") } else { "for (int j = 1; j <= n; j++)".to_owned() },
                pick(rng, &["x[j]", "x[j - 1]", "x[n - j]", "x[j + 1]"]),
            );
            (
                format!("{i} {{ {first} {fill} x[j] = {earlier} / 2 + B(i, j); {j} A(i, j) += {read}; }}"),
                "(loops ?i ?j)",
            )
        }
        0 => {
            let (first, second) = (other(rng), other(rng));
            let (first, second) = (element(rng, first, "i", "j"), element(rng, second, "i", "j"));
            let before = pick(rng, &["", "", "x[i] *= 2;", "double f = A(i, 0) = A(i, 0) / 3 + x[i]; y[i] = f;"]);
            let after = pick(rng, &["", "", "y[i] += A(i, 1);", "x[i + 1] = x[i] + 1;"]);
            let more = pick(rng, &["", "", "y[j] += x[i];", "B(i, j) = A(i, j) - 1;", "if (x[j] > 0) B(i, j) = 2;"]);
            (
                format!("{i} {{ {before} {j} {{ A(i, j) = {first} * 0.5 + {second}; {more} }} {after} }}"),
                "(loops ?i ?j)",
            )
        }
        1 => {
            let (matrix, vector) = (element(rng, "A", "i", "j"), pick(rng, &["x[j]", "y[j]", "B(j, i)"]));
            let last = pick(rng, &["x[i] = sum", "x[i] = x[i] - sum / 9", "B(i, 0) = sum, y[i] = 1", "k[i] = sum > 0"]);
            (format!("{i} {{ double sum = y[i]; {j} sum += {matrix} * {vector}; {last}; }}"), "(loops ?i ?j)")
        }
        2 | 3 => {
            let outer = pick(rng, &["i", "j"]);
            let (l, left, right) = (header(rng, "l", outer), other(rng), other(rng));
            let product = format!("{} * ({} - y[l])", element(rng, left, "i", "l"), element(rng, right, "l", "j"));
            let body = match rng.u8(..3) {
                0 => format!("{l} A(i, j) -= {product} / 8;"),
                1 => format!("double sum = A(i, j); {l} sum -= {product} / 8; A(i, j) = sum / 2;"),
                _ => format!("double sum = 0; {l} sum += {product}; A(i, j) = A(i, j) * x[j] + sum / 16;"),
            };
            (format!("{i} {j} {{ {body} }}"), "(loops ?i ?j ?l)")
        }
        _ => {
            let (rows, columns) = (header(rng, "j", ""), header(rng, "l", ""));
            let [near, far] = [(); 2].map(|()| element(rng, "A", "j", "l"));
            let back = if rng.bool() { "B(j, l)".to_owned() } else { element(rng, "B", "j", "l") + " * 0.9" };
            let edge = pick(rng, &["", "", "", "for (int l = 0; l <= n; l++) A(0, l) = x[i];", "A(1, 1) += 1;"]);
            let sweeps = format!("{rows} {columns} B(j, l) = ({near} + {far}) / 2; {rows} {columns} A(j, l) = {back};");
            (format!("for (int i = 0; i < n; i++) {{ {edge} {sweeps} }}"), "(sweeps ?i ?j ?l)")
        }
    }
}

fn rule(rng: &mut Rng, pattern: &str) -> String {
    let mut loops: Vec<String> = pattern.trim_end_matches(')').split(' ').skip(1).map(str::to_owned).collect();
    let mut steps = Vec::new();
    for _ in 0..rng.usize(1..=3) {
        let outer = rng.usize(..loops.len() - 1);
        let (a, b) = (loops[outer].clone(), loops[rng.usize(outer + 1..loops.len())].clone());
        let any = rng.choice(&loops).unwrap().clone();
        steps.push(match rng.u8(..13) {
            0 | 1 => {
                let (tiles, at) = (format!("?t{}", loops.len()), loops.iter().position(|it| *it == any).unwrap());
                loops.insert(at, tiles.clone());
                let hoisted = if rng.bool() { format!(" (hoist {tiles})") } else { String::new() };
                format!("(split {any} {} {tiles} {any}){hoisted}", pick(rng, &["2", "3", "4", "8"]))
            }
            2 => format!("(reorder {b} {a})"),
            3 => format!("(hoist {b})"),
            4 => format!("(skew {b} {a} {})", pick(rng, &["-1", "1", "1", "2"])),
            5 => format!("(align {b} {a}) (reorder {b} {a})"),
            6 => format!("(cut {a}) (distribute {a})"),
            7 => format!("(distribute {any})"),
            8 => format!("(stage {a} {b})"),
            9 => format!("(jam {a} {})", pick(rng, &["2", "3", "4 2"])),
            10 => format!("(unroll {any} 3)"),
            11 if pattern.contains("sweeps") => "(double-buffer ?i)".to_owned(),
            _ => format!("(parallel {any})"),
        });
    }
    steps.extend(rng.bool().then(|| format!("(vectorize {} 2)", rng.choice(&loops).unwrap())));
    let again = if rng.u8(..4) == 0 { ":again (?j)" } else { "" };
    format!("(schedule mine {pattern} :steps ({}) {again} :always true)", steps.join(" "))
}

fn case(seed: u64) -> (Function, String) {
    let mut rng = Rng::with_seed(seed);
    let (body, pattern) = nest(&mut rng);
    let mut rule = rule(&mut rng, pattern);
    if body.contains("x[j] = ") {
        let then = pick(&mut rng, &["", "(vectorize ?i)", "(jam ?i 2)"]);
        rule = format!("(schedule mine {pattern} :steps ((privatize ?i 3) {then}) :always true)");
    }
    (Function { style: rng.choice(STYLES).unwrap(), helpers: String::new(), body }, rule)
}

#[test]
fn random_steps_give_gccs_bits() {
    let all: Vec<u64> = seeds(120).collect();
    for batch in all.chunks(40) {
        let (functions, rules): (Vec<Function>, Vec<String>) = batch.iter().copied().map(case).unzip();
        check_under(&functions, Math::Exact, &rules);
    }
}

/// The test above would pass as well if every step were refused, or none.
#[test]
fn each_step_is_often_taken_and_some_are_refused() {
    let (folder, mut taken, mut refused) = (Folder::new(), BTreeMap::new(), 0);
    for (function, rule) in (1..=120).map(case) {
        folder.file("p.c", &function.text());
        folder.file("p.rules", &rule);
        let report = folder.json("build p.c -o p.o --rules p.rules --without schedules --isa avx2 --threads 2");
        let nest = &report["nests"][0];
        refused += usize::from(nest["refused"].as_array().unwrap().iter().any(|it| it["schedule"] == "mine"));
        for step in nest["steps"].as_array().unwrap().iter().filter(|_| nest["schedules"][0] == "mine") {
            *taken.entry(step.as_str().unwrap().to_owned()).or_insert(0) += 1;
        }
    }
    let steps = [
        "split",
        "reorder",
        "skew",
        "cut",
        "distribute",
        "expand",
        "jam",
        "unroll",
        "vectorize",
        "parallel",
        "privatize",
    ];
    assert!(steps.iter().all(|step| taken.contains_key(*step)) && refused >= 20, "{taken:?}, {refused} refused");
}

/// Buffers that take turns, in loops of any length and at any depth.
#[test]
fn rotated_pointers_give_gccs_bits() {
    let turns = [
        "{ double *old = p; p = q; q = old; }",
        "{ double *old = p; p = q; q = r; r = old; }",
        "if (t & 1) { double *old = p; p = q; q = old; }",
        "side ^= 1;",
        "{ double *old = p; p = q; q = r; r = old; side = 1 - side; }",
    ];
    let repeats = ["", "for (int u = 0; u < 2; u++)", "for (int u = 0; u < 3; u++)", "for (int u = 0; u < 5; u++)"];
    let function = |(turn, repeat): (&str, &str)| {
        let sweep = "for (int j = 1; j <= n; j++) q[j] = p[j - 1] / 2 + r[j] + A(side, j);";
        let start = "double *p = x, *q = y, *r = b; int side = 0;";
        let body = format!("{start} for (int t = 0; t < n; t++) {repeat} {{ {sweep} {turn} }} p[0] += 1 + side;");
        Function { style: Style::Flat, helpers: String::new(), body }
    };
    let all: Vec<Function> = turns.iter().flat_map(|&turn| repeats.map(|it| (turn, it))).map(function).collect();
    check(&all, Math::Exact);
}

/// Solves run forward or backward, and a product in place reads the rows that come later.
#[test]
fn blocked_triangles_may_add_in_another_order() {
    let nests = [
        "for (int i = n - 1; i >= 0; i--) for (int l = i + 1; l < n; l++)",
        "for (int i = 0; i < n; i++) for (int l = 0; l < i; l++)",
        "for (int i = 0; i < n; i++) for (int l = i + 1; l < n; l++)",
        "for (int i = n - 1; i >= 0; i--) for (int l = 0; l < i; l++)",
    ];
    let rule = "(schedule mine (loops ?t) :when ((== (height ?t) 3)) :steps ((split ?t 4 ?all ?t) (cut ?t) (distribute ?t)) :always true)";
    let function = |nest| {
        let body = format!("{nest} for (int j = 0; j < n; j++) B(i, j) -= A(i, l) / 64 * B(l, j);");
        Function { style: Style::Variable, helpers: String::new(), body }
    };
    let (all, folder) = (nests.map(function), Folder::new());
    check_under(&all, Math::Fast, &[rule; 4].map(str::to_owned));
    folder.file("p.rules", rule);
    for function in all {
        folder.file("p.c", &function.text());
        let report = folder.json("build p.c -o p.o --rules p.rules --without schedules --math fast");
        assert_eq!(report["nests"][0]["schedules"][0], "mine", "{}", function.body);
    }
}

#[test]
fn rows_on_the_heap_may_be_empty() {
    let body = "int w = n / 100; double (*rows)[w] = malloc(sizeof(double) * n * w);
        for (int i = 0; i < n; i++) for (int j = 0; j < w; j++) rows[i][j] = A(i, j);
        for (int i = 0; i < n; i++) for (int j = 0; j < w; j++) A(i, j) = rows[n - 1 - i][j];
        free(rows);";
    check(
        &[Function { style: Style::Flat, helpers: "#include <stdlib.h>".to_owned(), body: body.to_owned() }],
        Math::Exact,
    );
}

const ELIMINATION: &str = "void f(int n, double a[n][n]) {
    for (int k = 0; k < n; k++)
        for (int i = k + 1; i < n; i++)
            for (int j = k + 1; j < n; j++) a[i][j] -= a[i][k] * a[k][j] / 1000;
}";

#[test]
fn a_forced_rule_leaves_its_loops_open_to_others() {
    let folder = Folder::new();
    folder.file("p.c", ELIMINATION);
    let rules = |flags: &str| {
        folder.json(&format!("explain p.c --isa avx2 --threads 1 {flags}"))["nests"][0]["schedules"].clone()
    };
    let priced = rules("");
    assert!(priced[0] == "block-triangle" && priced.as_array().unwrap().len() > 1, "{priced}");
    assert_eq!(rules("--schedule block-triangle"), priced);
    let fate = |rule: &str| folder.json(&format!("explain p.c --isa avx2 --rule {rule}"))["fate"].clone();
    assert_eq!([fate("block-triangle"), fate("double-buffering")], ["chosen", "no-match"]);
}

#[test]
fn build_says_why_a_forced_rule_was_refused() {
    let folder = Folder::new();
    folder.file("p.c", ELIMINATION);
    folder.file("p.rules", "(schedule mine (loops ?k) :when ((== (height ?k) 3)) :steps ((parallel ?k)))");
    let said = String::from_utf8(folder.call("build p.c -o p.o --rules p.rules --schedule mine").stderr).unwrap();
    assert!(said.contains("`mine` matched, but a step was refused") && said.contains("`a` at line 4"), "{said}");
}

#[test]
fn tuning_writes_a_rule_that_applies() {
    let folder = Folder::new();
    folder.file("p.c", ELIMINATION);
    let report = folder.json("tune p.c --arg n=80 --isa avx2 --threads 1 -o tuned.rules");
    let verdicts: Vec<&str> =
        report["candidates"].as_array().unwrap().iter().map(|it| it["verdict"].as_str().unwrap()).collect();
    assert!(verdicts.len() > 1 && verdicts.contains(&"fastest") && !verdicts.contains(&"wrong"), "{report}");
    let nests = &folder.json("opt p.c --assume n=80 --blas none --isa avx2 --threads 1 --rules tuned.rules")["nests"];
    assert!(nests[0]["schedules"].to_string().contains("tuned-"), "{nests}");
}
