//! Long chains of arrays that can fail and are needed only under tests, so that their code becomes procedures.
//!
//! The reference interpreter runs the same schedule, so the results are worked out here.

use fastrand::Rng;
use saturate::{Compiler, Emit, Results, Source, Tensor};

use crate::compare::{check, options, targets};

/// A statement, and what it does to `a`. Every key is a position.
type Link = (&'static str, fn(&[i64], &[usize]) -> Vec<i64>);

fn each(a: &[i64], element: impl Fn(usize) -> i64) -> Vec<i64> {
    (0..a.len()).map(element).collect()
}

fn gathered(a: &[i64], p: &[usize]) -> Vec<i64> {
    each(a, |i| if p[i] > 0 { a[p[i]] } else { 1 })
}

fn total(a: &[i64], p: &[usize]) -> i64 {
    each(a, |i| if p[i] > 1 { a[i] } else { 2 }).iter().sum()
}

const GATHERED: &str = "{ [i] -> p[i] > 0 ? a[p[i]] : 1 | [i] < [n] }";
const TOTAL: &str = "sum({ [i] -> p[i] > 1 ? a[i] : 2 | [i] < [n] })";

const LINKS: [Link; 6] = [
    ("a = (GATHERED + TOTAL) % 97;", |a, p| each(a, |i| (gathered(a, p)[i] + total(a, p)) % 97)),
    ("a = { [i] -> a[i] > 40 ? a[p[i]] : a[i] + 9 | [i] < [n] };", |a, p| {
        each(a, |i| if a[i] > 40 { a[p[i]] } else { a[i] + 9 })
    }),
    ("b = GATHERED; b[0] = TOTAL % 89; a = b;", |a, p| {
        each(a, |i| if i == 0 { total(a, p) % 89 } else { gathered(a, p)[i] })
    }),
    ("b = GATHERED; if (TOTAL % 2 == 0) b[p[0]] = 5; a = b;", |a, p| {
        each(a, |i| if i == p[0] && total(a, p) % 2 == 0 { 5 } else { gathered(a, p)[i] })
    }),
    // A later write must not reach a procedure that reads `w`.
    ("b = w; w[0] = w[0] + 1; a = (GATHERED + TOTAL + b[p[0] * 0] - w[0] + 1) % 97;", |a, p| {
        each(a, |i| (gathered(a, p)[i] + total(a, p)) % 97)
    }),
    ("a = (GATHERED + p[p[0]] + TOTAL) % 83;", |a, p| {
        each(a, |i| (gathered(a, p)[i] + p[p[0]] as i64 + total(a, p)) % 83)
    }),
];

/// What may stand around a chain, and whether it runs again on `a` after so many rounds.
type Frame = (&'static str, fn(&[i64], usize) -> bool);

const FRAMES: [Frame; 3] = [
    ("CHAIN", |_, round| round < 1),
    ("for (t = 0; t < 3; t++) { CHAIN }", |_, round| round < 3),
    ("for (t = 0; t < 4 && a[0] % 3 != 0; t++) { CHAIN }", |a, round| round < 4 && a[0] % 3 != 0),
];

fn source(frame: &str, links: &[Link]) -> Source {
    let chain: Vec<&str> = links.iter().map(|link| link.0).collect();
    let body = frame.replace("CHAIN", &chain.join("\n")).replace("GATHERED", GATHERED).replace("TOTAL", TOTAL);
    Source::new("chain.sac", format!("int[n] f(int[n] a, int[n] p) {{\nw = a + p;\n{body}\nreturn a;\n}}\n"))
}

fn vector(values: impl IntoIterator<Item = i64>) -> Tensor {
    let values: Vec<i32> = values.into_iter().map(|value| value as i32).collect();
    Tensor::new(&[values.len()], &values).unwrap()
}

fn first(results: &Results) -> Tensor {
    results.iter().next().unwrap().1.clone()
}

#[test]
fn chains_give_their_values() {
    check(
        |seed| {
            let mut rng: Rng = seed.rng();
            let links: Vec<Link> = (0..rng.usize(5..10)).map(|_| rng.choice(LINKS).unwrap()).collect();
            let ((frame, goes_on), n) = (rng.choice(FRAMES).unwrap(), rng.usize(1..12));
            let (source, reach) = (source(frame, &links), rng.choice([1, 2, n, n, n]).unwrap().min(n));
            let (a, p): (Vec<i64>, Vec<usize>) = (0..n).map(|_| (rng.i64(0..97), rng.usize(..reach))).unzip();
            let (mut want, mut round) = (a.clone(), 0);
            while goes_on(&want, round) {
                (want, round) = (links.iter().fold(want, |a, link| link.1(&a, &p)), round + 1);
            }
            let ((engine, isa), optimize, threads) = (rng.choice(targets()).unwrap(), rng.bool(), rng.usize(1..3));
            let options = options(|it| {
                (it.engine, it.isa, it.optimize, it.threads) = (Some(engine), Some(isa), optimize, Some(threads));
            });
            let compiler = Compiler::new(options).unwrap();
            let kernel = compiler.compile(&compiler.read(&source, None).unwrap()).unwrap();
            let got = kernel.run([("a", vector(a)), ("p", vector(p.iter().map(|&key| key as i64)))]);
            assert_eq!(first(&got.unwrap()), vector(want), "{}", source.text());
            quickcheck::TestResult::passed()
        },
        16,
    );
}

#[test]
fn code_grows_in_step_with_a_chain() {
    let compiler = Compiler::new(options(|_| ())).unwrap();
    for link in &LINKS[..2] {
        let kernel = compiler.compile(&compiler.read(&source("CHAIN", &[*link; 18]), None).unwrap()).unwrap();
        let loops = kernel.emit(Emit::Loops).unwrap();
        assert!(loops.lines().count() < 18 * 400, "{}: {} lines", link.0, loops.lines().count());
    }
}

#[test]
fn a_procedure_that_is_not_needed_cannot_fail() {
    let frame = "a = { [i] -> a[p[i] - 7] | [i] < [n] };\nCHAIN";
    let compiler = Compiler::new(options(|options| options.optimize = false)).unwrap();
    let kernel = compiler.compile(&compiler.read(&source(frame, &[LINKS[0]; 8]), None).unwrap()).unwrap();
    assert!(kernel.emit(Emit::Loops).unwrap().contains("f.value1"));
    let run = |keys: [i64; 3]| kernel.run([("a", vector([1, 2, 3])), ("p", vector(keys))]);
    assert_eq!(first(&run([0, 0, 0]).unwrap()), vector([7, 7, 7]));
    assert!(run([0, 2, 0]).unwrap_err().brief().contains("range"));
}
