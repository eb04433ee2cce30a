//! `saturate extract`, and the e-graphs that `opt --emit egraph` writes.

mod common;

use std::io::Write;
use std::time::{Duration, Instant};

use common::Folder;
use egraph_serialize::EGraph;
use serde_json::{Map, Value, json};

const EXTRACTORS: [&str; 4] = ["tree", "greedy", "search", "ilp"];

/// A node is a name, a cost and children. Its class is the first letter of its name.
fn graph(roots: &[&str], nodes: &[(&str, f64, &[&str])]) -> String {
    let node = |&(name, cost, children): &(&str, f64, &[&str])| {
        (name.to_owned(), json!({"op": name, "eclass": name[..1], "cost": cost, "children": children}))
    };
    format!("{:#}", json!({"root_eclasses": roots, "nodes": nodes.iter().map(node).collect::<Map<_, _>>()}))
}

/// Two roots that cost 6 each alone, or 10 together.
fn sharing() -> String {
    let nodes: [(&str, f64, &[&str]); 5] =
        [("a1", 6.0, &[]), ("a2", 1.0, &["s1"]), ("b1", 6.0, &[]), ("b2", 1.0, &["s1"]), ("s1", 8.0, &[])];
    graph(&["a", "b"], &nodes)
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_file_gives_costs_and_choices() {
    let folder = Folder::new();
    folder.file("g.json", &sharing());
    assert_eq!(folder.json("extract g.json --extractor tree")["dag_cost"], 12.0);
    let mut report = folder.json("extract g.json --extractor ilp --time-limit inf");
    assert!(report["ms"].take().is_number());
    let expected = json!({
        "schema": 1, "nodes": 5, "classes": 3, "dag_cost": 10.0, "tree_cost": 18.0, "optimal": true, "ms": null,
        "choices": {"a": "a2", "b": "b2", "s": "s1"},
    });
    assert_eq!(report, expected);
    let table = folder.text("extract g.json");
    assert_eq!(
        table.lines().nth(1).unwrap().split_whitespace().collect::<Vec<_>>()[..5],
        ["g.json", "5", "3", "10", "18"]
    );
}

#[test]
fn the_oddities_of_real_files_are_read() {
    let folder = Folder::new();
    let text = r#"{"comment": [1], "class_data": {"a": {"type": null, "size": 3}}, "root_eclasses": ["a", "a"], "nodes": {
        "loop": {"op": "id", "eclass": "a", "cost": -9, "children": ["loop"]},
        "pair": {"op": "+", "eclass": "a", "children": ["dear", "dear"], "note": {}},
        "dear": {"op": "x", "eclass": "b", "cost": 7},
        "gain": {"op": "y", "eclass": "b", "cost": -0.25, "subsumed": false}}}"#;
    std::fs::write(folder.path().join("packed"), gzip(&format!("\u{feff}{text}"))).unwrap();
    for extractor in EXTRACTORS {
        let report = folder.json(&format!("extract packed --extractor {extractor}"));
        assert_eq!((&report["dag_cost"], &report["choices"]), (&json!(0.75), &json!({"a": "pair", "b": "gain"})));
    }
}

#[test]
fn mistakes_are_located() {
    let folder = Folder::new();
    let refuses = |nodes: &str, roots: &str, words: &[&str]| {
        folder.file("g.json", &format!("{{\"nodes\": {{\n{nodes}\n}},\n\"root_eclasses\": [{roots}]}}"));
        folder.refuses("extract g.json", 2, words);
    };
    let node = |more: &str| format!(r#""n": {{"op": "é", "eclass": "c"{more}}}"#);
    refuses(&node(" 1"), r#""c""#, &["g.json:2:32", "broken JSON"]);
    refuses(&node(r#", "cost": "1""#), r#""c""#, &["g.json:2:", "not an e-graph", "expected f64"]);
    refuses(&node(r#", "cost": 1e999"#), r#""c""#, &["g.json:2:", "out of range"]);
    refuses(r#""n": {"op": "x"}"#, r#""c""#, &["g.json:2:", "missing field `eclass`"]);
    refuses(&node(r#", "children": ["n", "c"]"#), r#""c""#, &["g.json:2:51", "child `c` of `n`", "is a class"]);
    refuses(&node(""), r#""c", "n""#, &["g.json:4:24", "root `n`", "its class is `c`"]);
    refuses(&node(""), "", &["g.json:4:18", "no roots"]);
    refuses(&node(r#", "children": ["n"]"#), r#""c""#, &["g.json:4:19", "root `c`", "cycle"]);
    folder.refuses("extract absent.json", 2, &["cannot read absent.json"]);
    for (bytes, words) in [(&b""[..], "ends too soon"), (b"3", "`nodes`"), (&gzip(&sharing())[..40], "decompress")] {
        std::fs::write(folder.path().join("g.json"), bytes).unwrap();
        folder.refuses("extract g.json", 2, &["g.json", words]);
    }
}

#[test]
fn a_mistake_in_one_long_line_gives_a_short_message() {
    let folder = Folder::new();
    folder.file("g.json", &format!(r#"{{"comment": [{0}], oops: [{0}]}}"#, ["0"; 200_000].join(",")));
    let message = folder.call("extract g.json").stderr;
    assert!((50..2000).contains(&message.len()), "{} bytes", message.len());
}

#[test]
fn one_bad_file_in_a_folder_does_not_stop_the_others() {
    let folder = Folder::new();
    std::fs::create_dir_all(folder.path().join("all/more")).unwrap();
    folder.refuses("extract all", 2, &["no .json"]);
    folder.file("all/a.json", "{");
    folder.file("all/b.json", &sharing());
    folder.file("all/notes.txt", "not an e-graph");
    std::fs::write(folder.path().join("all/more/c.json.gz"), gzip(&graph(&["a"], &[("a1", 3.0, &[])]))).unwrap();
    let output = folder.call("extract all --json");
    assert_eq!(output.status.code(), Some(1));
    let rows = serde_json::from_slice::<Value>(&output.stdout).unwrap()["files"].take();
    let column = |key: &str| rows.as_array().unwrap().iter().map(|row| row[key].clone()).collect::<Value>();
    assert_eq!(column("file"), json!(["all/a.json", "all/b.json", "all/more/c.json.gz"]));
    assert_eq!(column("dag_cost"), json!([null, 10.0, 3.0]));
    assert!(rows[0]["error"].as_str().unwrap().starts_with("all/a.json:1:1: broken JSON"));
    folder.refuses("extract all absent.json", 1, &["2 extracted", "2 failed"]);
    assert_eq!(folder.text("extract all/b.json all/more").lines().count(), 3);
}

/// Random clauses of two literals, each worth 1 if either is chosen. No solver proves this optimum quickly.
fn clauses(variables: usize, count: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut satisfied: Vec<Vec<String>> = vec![Vec::new(); 2 * variables];
    let mut nodes = Map::new();
    for name in (0..count).map(|clause| format!("c{clause}")) {
        (0..2).for_each(|_| satisfied[rng.usize(..2 * variables)].push(name.clone()));
        nodes.insert(name.clone(), json!({"op": "clause", "eclass": name, "cost": -1}));
    }
    for (literal, children) in satisfied.iter().enumerate() {
        let class = format!("v{}", literal / 2);
        nodes.insert(format!("l{literal}"), json!({"op": "set", "eclass": class, "cost": 0, "children": children}));
    }
    json!({"nodes": nodes, "root_eclasses": (0..variables).map(|k| format!("v{k}")).collect::<Value>()}).to_string()
}

#[test]
fn the_time_limit_is_spent_and_kept() {
    let folder = Folder::new();
    folder.file("g.json", &clauses(150, 3000));
    let brief = folder.json("extract g.json")["dag_cost"].as_f64().unwrap();
    for extractor in ["search", "ilp"] {
        let start = Instant::now();
        let report = folder.json(&format!("extract g.json --extractor {extractor} --time-limit 1"));
        assert!((Duration::from_secs(1)..Duration::from_secs(8)).contains(&start.elapsed()));
        assert!(report["dag_cost"].as_f64().unwrap() <= brief && report["optimal"] == false);
        assert!(folder.json(&format!("extract g.json --extractor {extractor} --time-limit 0"))["dag_cost"].is_number());
    }
}

#[test]
fn an_exported_egraph_gives_the_cost_of_its_program() {
    let folder = Folder::new();
    folder.file("scalar.fpcore", "(FPCore (x y) (+ (* x y) (* x 2)))");
    folder.file("recursion.fpcore", include_str!("../corpus/fpcore/recursion.fpcore"));
    folder.file("product.dag", include_str!("../corpus/dag/product.dag"));
    folder.file("variance.dag", include_str!("../corpus/dag/variance.dag"));
    for program in
        ["scalar.fpcore --math fast", "scalar.fpcore --no-opt", "recursion.fpcore", "product.dag", "variance.dag"]
    {
        let report = folder.json(&format!("opt {program} --emit egraph"));
        let (text, cost) = (report["program"].as_str().unwrap(), report["cost"]["after"].as_f64().unwrap());
        assert_eq!(text, folder.text(&format!("opt {program} --emit egraph")));
        folder.file("g.json", text);
        let extracted = folder.json("extract g.json")["dag_cost"].as_f64().unwrap();

        let egraph: EGraph = serde_json::from_str(text).unwrap();
        assert_eq!(egraph.classes().len(), egraph.class_data.len());
        assert!(egraph.class_data.values().all(|data| data.typ.is_some() && data.extra.contains_key("nonterminal")));
        let chosen = egraph.class_data.values().filter_map(|data| data.extra.get("chosen"));
        let marked: f64 =
            chosen.map(|node| egraph.nodes[&egraph_serialize::NodeId::from(node)].cost.into_inner()).sum();
        assert!([extracted, marked].iter().all(|found| (found - cost).abs() <= 1e-9 * cost), "{program}");
    }
}

#[test]
fn exported_nodes_name_productions_and_leaves() {
    let folder = Folder::new();
    folder.file("p.fpcore", "(FPCore (x y) (+ (* x y) 0.5))");
    let egraph: EGraph = serde_json::from_str(&folder.text("opt p.fpcore --emit egraph")).unwrap();
    for op in ["x", "y", "0.5", "add", "mul", "fma"] {
        assert!(egraph.nodes.values().any(|node| node.op == op), "{op}");
    }
    let root = &egraph.class_data[&egraph.root_eclasses[0]];
    assert_eq!((root.typ.as_deref(), root.extra["nonterminal"].as_str()), (Some("f64"), "reg"));
}

#[test]
fn ilp_compiles_programs_at_no_more_cost_than_search() {
    let folder = Folder::new();
    folder.file("p.dag", include_str!("../corpus/dag/product.dag"));
    let cost = |extractor: &str| {
        let report = folder.json(&format!("opt p.dag --assume N=100000 --blas none --extractor {extractor}"));
        report["cost"]["after"].as_f64().unwrap()
    };
    assert!(cost("ilp") <= cost("search"));
    assert_eq!(folder.text("run p.dag --arg N=2 --extractor ilp"), folder.text("run p.dag --arg N=2"));
}
