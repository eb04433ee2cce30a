//! Each program in `corpus/` gives the results and the optimization that its header states.

mod common;

use std::path::Path;

use common::Folder;
use serde_json::Value;

const CORPUS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/corpus");

/// The values of the header lines with this key.
fn lines<'a>(text: &'a str, key: &str) -> Vec<&'a str> {
    let comments = text.lines().map_while(|line| ["#", ";", "//"].iter().find_map(|mark| line.strip_prefix(mark)));
    comments.filter_map(|comment| comment.trim().strip_prefix(key)?.strip_prefix(':')).map(str::trim).collect()
}

fn numbers(value: &Value) -> Vec<f64> {
    match value {
        Value::Array(items) => items.iter().flat_map(numbers).chain([items.len() as f64]).collect(),
        Value::Bool(truth) => vec![f64::from(*truth)],
        _ => vec![value.as_f64().unwrap()],
    }
}

/// A nested list of this shape.
fn filled(shape: &[usize], next: &mut usize) -> Value {
    *next += 1;
    shape
        .split_first()
        .map_or(Value::from(*next * 7 % 11), |(&extent, inner)| (0..extent).map(|_| filled(inner, next)).collect())
}

fn check(path: &Path) {
    let (folder, text) = (Folder::new(), std::fs::read_to_string(path).unwrap());
    let flags = |key: &str| lines(&text, key).iter().map(|value| format!(" --{key} {value}")).collect::<String>();
    let name = path.file_name().unwrap().to_str().unwrap();
    folder.file(name, &text);
    let run = format!("run {name} {}{}", lines(&text, "flags").join(" "), flags("fix"));
    assert!(!lines(&text, "example").is_empty() && !lines(&text, "expect").is_empty(), "{name} states too little");

    for example in lines(&text, "example") {
        let (inputs, outputs) = example.split_once("->").unwrap();
        let args: String = inputs.split_whitespace().map(|input| format!(" --arg {input}")).collect();
        for shapes in ["", "--generic"] {
            let results = &folder.json(&format!("{run}{args} {shapes}"))["results"];
            for (output, want) in outputs.split_whitespace().map(|output| output.split_once('=').unwrap()) {
                let (got, want) = (numbers(&results[output]), numbers(&serde_json::from_str(want).unwrap()));
                let is_close = got.len() == want.len()
                    && got.iter().zip(&want).all(|(a, b)| (a - b).abs() <= 1e-9 * b.abs().max(1.0));
                assert!(is_close, "{name}: {output} is {}", results[output]);
            }
        }
    }

    // Where the header gives no inputs, the work is counted on those of the first example.
    let mut args = flags("arg");
    for (input, shape) in lines(&text, "random").iter().map(|line| line.split_once('=').unwrap()) {
        args += &format!(" --arg {input}={}", filled(&serde_json::from_str::<Vec<usize>>(shape).unwrap(), &mut 0));
    }
    if args.is_empty() {
        args = lines(&text, "example")[0]
            .split("->")
            .next()
            .unwrap()
            .split_whitespace()
            .map(|input| format!(" --arg {input}"))
            .collect();
    }
    let counts =
        &folder.json(&format!("{run}{args} --count --threads 1 --isa avx2 --engine interp --out out"))["counts"];
    for expectation in lines(&text, "expect") {
        let [key, relation, bound] = expectation.split_whitespace().collect::<Vec<_>>()[..] else {
            panic!("{name}: {expectation}")
        };
        let count = key
            .split_once('.')
            .map_or_else(|| counts[key].as_u64().unwrap(), |(group, item)| counts[group][item].as_u64().unwrap_or(0));
        let bound: u64 = bound.parse().unwrap();
        assert!(
            if relation == "<=" { count <= bound } else { count == bound },
            "{name}: expected {expectation} in {counts}"
        );
    }
}

#[test]
fn headers_hold() {
    let files = walkdir::WalkDir::new(CORPUS)
        .sort_by_file_name()
        .into_iter()
        .map(Result::unwrap)
        .filter(|entry| entry.file_type().is_file());
    let outcomes: Vec<bool> = files.map(|entry| std::panic::catch_unwind(|| check(entry.path())).is_ok()).collect();
    assert!(outcomes.len() >= 20 && !outcomes.contains(&false));
}

#[test]
fn the_corpus_command_finds_every_program_right() {
    let folder = Folder::new();
    std::os::unix::fs::symlink(CORPUS, folder.path().join("corpus")).unwrap();
    for row in folder.json("corpus corpus")["programs"].as_array().unwrap() {
        assert!(row["status"] == "ok" && row["cost"]["after"].as_f64() <= row["cost"]["before"].as_f64(), "{row}");
        assert!(row["run_ns"]["after"].as_f64().unwrap() > 0.0, "{row}");
    }
}

#[test]
fn one_bad_program_does_not_stop_the_others() {
    let folder = Folder::new();
    folder.file("a.dag", "Reduce(Add,");
    folder.file(
        "b.fpcore",
        "(FPCore (x) (while TRUE ([x x (+ x 1)]) x))\n(FPCore (x) :precision binary80 x)\n(FPCore (x) (* x x))",
    );
    let report: Value = serde_json::from_slice(&folder.call("corpus . --json").stdout).unwrap();
    let statuses: Vec<&Value> = report["programs"].as_array().unwrap().iter().map(|row| &row["status"]).collect();
    assert_eq!(statuses, ["error", "skipped", "skipped", "ok"]);
    folder.refuses("corpus a.dag", 1, &["1 error"]);
    folder.refuses("corpus nowhere", 2, &["nowhere"]);
}

#[test]
fn a_wrong_rule_is_a_mismatch() {
    let folder = Folder::new();
    folder.file("p.fpcore", "(FPCore (x) (sin x))");
    folder.file("wrong.rules", "(rewrite small-angle (sin ?x) ?x)");
    folder.refuses("corpus p.fpcore --rules wrong.rules", 1, &["1 mismatch"]);
}
