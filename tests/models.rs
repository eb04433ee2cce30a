//! Cost models: the shipped ones, what their expressions read, `calibrate` and `compare`.

mod common;

use std::process::Command;

use common::Folder;
use serde_json::Value;

const MODELS: [&str; 5] = ["cycles", "latency", "flops", "memory", "size"];
const CORPUS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/corpus");
const COPY: &str = "(function f (input a (array f64 n)) (let i (iota 0 n 1)) (output r (build i (neg (get a i)))))";
/// A name that would be markup in a page, a formula in a spreadsheet, and two fields of a row.
const NAME: &str = "=1+1,<b id=leak>&amp;</b></svg><script>document.title='ran'</script>";

fn cost(folder: &Folder, line: &str) -> f64 {
    folder.json(&format!("opt {line}"))["cost"]["after"].as_f64().unwrap()
}

fn rows(report: &Value) -> &[Value] {
    report["rows"].as_array().unwrap()
}

/// Three programs, and a model `slow.cost` that makes the one called [`NAME`] divide in a loop.
fn programs() -> Folder {
    let folder = Folder::new();
    folder.file("a.fpcore", "(FPCore (x) (+ x 1))");
    folder.file("b.dag", "# arg: N=500\nReduce(Add,Load(Iota(N)))");
    let quarters =
        format!("(FPCore ((v n)) :name \"{NAME}\" (tensor ([i n]) (/ (+ (/ (+ (/ (ref v i) 4) 1) 4) 1) 4)))");
    folder.file("c.fpcore", &format!("; random: v=[2000]\n{quarters}"));
    folder.file("slow.cost", "(extend cycles) (cost (mul fma) 1000)");
    folder
}

#[test]
fn expressions_read_the_place_of_a_production() {
    let folder = Folder::new();
    folder.file("p.core", COPY);
    folder.file("column.core", &COPY.replace("f64 n", "f32 n 7").replace("(get a i)", "(get (get a i) 0)"));
    let read = |production: &str, expression: &str, line: &str| {
        folder.file("m.cost", &format!("(extend grammar) (total cost) (cost _ 0) (cost {production} {expression})"));
        cost(&folder, &format!("{line} --cost m.cost --no-opt --isa avx2"))
    };
    assert_eq!(read("build", "trips", "p.core --assume n=300"), 300.0);
    assert_eq!(read("load", "stride", "column.core"), 7.0);
    let columns = "(function f (input a (array f64 n m)) (let j (iota 0 m 1)) (let i (iota 0 n 1))
        (output r (build j (reduce + i (get (get a i) j)))))";
    folder.file("sums.core", columns);
    assert_eq!(read("load", "(+ stride outer-stride)", "sums.core --assume m=40"), 41.0);
    assert_eq!(read("load", "(== outer-stride inf)", "p.core"), 1.0);
    folder.file("triangle.core", &columns.replace("(iota 0 n 1)", "(iota j n 1)"));
    assert_eq!(["sums.core", "triangle.core"].map(|file| read("reduce", "ragged", file)), [0.0, 1.0]);
    assert_eq!(read("reduce", "ragged) (define ragged 5) (cost build (* 2 ragged)", "triangle.core"), 11.0);
    for (k, j) in [("0 n", "0 n"), ("0 n", "0 (+ i 1)"), ("i n", "0 n")] {
        let product = format!(
            "(function f (input a (array f64 n n)) (let i (iota 0 n 1)) (let j (iota {j} 1)) (let k (iota {k} 1))
            (output r (scatter a (each i (each j (put (reduce + k (* (get (get a i) k) (get (get a j) k))) i j))))))"
        );
        folder.file("product.core", &product);
        assert_eq!(read("reduce", "tiled", "product.core"), 1.0, "{product}");
    }
    for (other, leader) in [("a[best]", 1.0), ("a[i - 1]", 0.0)] {
        let search = format!("for (int i = 1; i < n; i++) if (a[i] > {other}) best = i;");
        folder.file("s.c", &format!("int f(int n, double a[n]) {{ int best = 0; {search} return best; }}"));
        assert_eq!(read("(select branch)", "leader", "s.c"), leader, "{other}");
    }
    assert_eq!(read("neg", "(* float bytes)", "column.core"), 4.0);
    assert_eq!(read("neg", "(+ width lanes)", "p.core"), 36.0);
    for (level, n) in [(1.0, 4096), (2.0, 4097), (3.0, 1 << 20), (4.0, 1 << 30)] {
        assert_eq!(read("load", "(cache footprint)", &format!("p.core --assume n={n}")), level);
    }
    assert_eq!(read("load", "(cache footprint)) (define l1-bytes 100", "p.core --assume n=13"), 2.0);
}

#[test]
fn mistakes_about_caches_and_missing_operators_are_named() {
    let folder = Folder::new();
    folder.file("p.core", COPY);
    for (form, word) in [
        ("(cost load (cache))", "0 operands"),
        ("(cost load (cahce footprint))", "`cache`"),
        ("(define l2-bytes (cache 1))", "cycle"),
    ] {
        folder.file("m.cost", &format!("(extend cycles)\n{form}"));
        folder.refuses("opt p.core --cost m.cost", 2, &["m.cost:2:", word]);
    }
    folder.file("m.cost", "(cost _ 1)");
    folder.refuses("opt p.core --cost m.cost", 2, &["m.cost:1:", "extend"]);
    folder.file("m.cost", "(production add reg (+ reg reg))");
    folder.file("p.fpcore", "(FPCore (x y) (+ x (sqrt y)))");
    folder.refuses("opt p.fpcore --cost m.cost", 2, &["cannot cover", "`sqrt`"]);
}

#[test]
fn latency_prices_waiting_and_memory_prices_traffic() {
    let folder = Folder::new();
    folder.file("p.core", COPY);
    let each = |model: &str, n: u32| cost(&folder, &format!("p.core --cost {model} --assume n={n}")) / f64::from(n);
    assert!(each("latency", 2000) > 2.0 * each("cycles", 2000));
    for model in ["cycles", "latency", "memory"] {
        assert!(each(model, 1 << 26) > 3.0 * each(model, 2000), "{model}");
    }
    // A load, a store and the new array's lines, of 8 bytes each.
    assert!((each("memory", 4000) - 24.0).abs() < 0.1);
    folder.file("p.fpcore", "(FPCore (x) (exp (sin x)))");
    assert!(cost(&folder, "p.fpcore --cost memory") < 0.1);
}

#[test]
fn a_product_in_loops_is_not_transposed_first() {
    let line = format!("opt {CORPUS}/sac/gram.sac --blas none --isa avx2 --emit cover");
    let arrays = |n: u32| Folder::new().text(&format!("{line} --type a=double[{n},{n}]")).matches("(allocate").count();
    assert_eq!([80, 2000].map(arrays), [1, 1]);
}

#[test]
fn the_manuals_model_keeps_the_first_pass_of_the_blur() {
    let folder = Folder::new();
    folder.file("dear.cost", include_str!("../examples/dear-loads.cost"));
    let line = format!("opt {CORPUS}/sac/blur.sac --type image=double[40,50] --math fast --isa avx512 --emit loops");
    let arrays = |model: &str| folder.text(&format!("{line} --cost {model}")).matches("allocate").count();
    assert_eq!(["cycles", "dear.cost"].map(arrays), [1, 2]);
}

#[test]
fn every_model_is_right_on_the_corpus() {
    let report = Folder::new().json(&format!("compare {CORPUS} --rounds 3"));
    for row in rows(&report) {
        assert!(row["status"] == "ok" && row["measured_ns"].as_f64() > Some(0.0), "{row}");
    }
    let summaries = report["summary"].as_array().unwrap();
    assert!(summaries.iter().map(|summary| &summary["cost_model"]).eq(&MODELS));
    assert!(summaries[0]["rank_correlation"].as_f64() > Some(0.5), "{}", summaries[0]);
}

#[test]
fn identical_code_is_timed_once_and_slower_code_is_found() {
    let folder = programs();
    let flags = "--cost cycles --cost slow.cost --cost cycles --extractor tree --extractor search";
    let report = folder.json(&format!("compare . {flags} --csv rows.csv"));
    let (same, differing) = rows(&report).split_at(8);
    for rows in same.chunks(4) {
        assert!(rows.iter().all(|row| row["code"] == 0 && row["slowdown"] == 1.0 && row["within_noise"] == true));
        assert!(rows.iter().all(|row| row["measured_ns"] == rows[0]["measured_ns"]));
    }
    assert!(differing.iter().map(|row| &row["code"]).eq(&[0, 0, 1, 1]), "{differing:?}");
    let (summary, slowdown) = (&report["summary"][3], differing[3]["slowdown"].as_f64().unwrap());
    assert!(slowdown > 1.2 && summary["worst"]["program"] == differing[3]["program"], "{summary}");
    assert!((summary["slowdown"].as_f64().unwrap() - slowdown.cbrt()).abs() < 1e-9);

    let mut reader = csv::Reader::from_path(folder.path().join("rows.csv")).unwrap();
    assert!(reader.headers().unwrap().iter().eq(same[0].as_object().unwrap().keys()));
    let records: Vec<csv::StringRecord> = reader.records().map(Result::unwrap).collect();
    assert_eq!((records.len(), &records[11][2]), (12, &*format!("'{NAME}")));
    let table = folder.text(&format!("compare . {flags}"));
    assert!(table.contains("slow.cost/tree") && table.contains("rank correlation"), "{table}");
}

#[test]
fn a_failure_is_one_row_of_a_comparison() {
    let folder = Folder::new();
    folder.file("a.dag", "Reduce(Add,");
    folder.file("b.fpcore", "(FPCore (x) (sin x))\n(FPCore (x) :precision binary80 x)\n(FPCore (x) (cos x))");
    folder.file("m.cost", "(extend cycles) (cost sin inf)");
    folder.file("wrong.rules", "(rewrite flat (cos ?x) ?x)");
    let line = "compare . --cost cycles --cost m.cost --rules wrong.rules --html page.html";
    let report: Value = serde_json::from_slice(&folder.call(&format!("{line} --json")).stdout).unwrap();
    let statuses = ["error", "error", "ok", "error", "skipped", "skipped", "mismatch", "mismatch"];
    assert!(rows(&report).iter().map(|row| &row["status"]).eq(&statuses), "{report}");
    folder.refuses(line, 1, &["a.dag:1:", "(m.cost): error", "`sin`", "mismatch"]);
    assert!(std::fs::read_to_string(folder.path().join("page.html")).unwrap().contains("Not timed"));
    folder.refuses("compare a.dag --html page.html", 1, &["(all): error"]);
    folder.refuses("compare b.fpcore --cost latnecy", 2, &["did you mean `latency`?"]);
    folder.refuses("compare b.fpcore --html gone/page.html", 2, &["gone/page.html", "no such file"]);
    folder.refuses("compare b.fpcore --rounds 0", 2, &["--rounds"]);
}

#[test]
fn the_page_loads_in_a_browser_and_names_stay_text() {
    let folder = programs();
    folder.text("compare . --cost cycles --cost slow.cost --html page.html");
    let page = std::fs::read_to_string(folder.path().join("page.html")).unwrap();
    assert!(["<b id", "<script", "src=", "href=", "url("].iter().all(|markup| !page.contains(markup)));

    let mut browser = Command::new("timeout");
    browser.args(["120", "chromium", "--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]);
    browser.args(["--user-data-dir=profile", "--enable-logging=stderr", "--dump-dom", "page.html"]);
    let output = browser.current_dir(folder.path()).env("HOME", folder.path()).output().unwrap();
    if output.status.code() == Some(127) {
        return eprintln!("skipped: chromium is not installed");
    }
    let (tree, log) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && !log.contains("CONSOLE"), "{log}");
    assert!(tree.contains("<title>Cost models compared</title>") && !tree.contains("<b "), "{tree}");
    assert!(tree.contains(&*html_escape::encode_text(NAME)));
    let count = |tag: &str| tree.matches(&format!("<{tag}")).count();
    assert_eq!(["svg", "circle", "details", "pre"].map(count), [3, 6, 1, 2]);
    assert!(count("mark") > 0);
}

#[test]
fn calibration_writes_an_ordinary_cost_file() {
    if saturate::Isa::best().is_none() {
        return Folder::new().refuses("calibrate", 2, &["CPU"]);
    }
    let folder = Folder::new();
    folder.refuses("calibrate -o gone/m.cost", 2, &["gone/m.cost"]);
    let report = folder.json("calibrate -o m.cost --blas builtin");
    assert_eq!(report["model"], std::fs::read_to_string(folder.path().join("m.cost")).unwrap());
    let figure = |name: &str| report["figures"][name].as_f64().unwrap();
    assert!(figure("exp-scalar") > figure("add-scalar") && figure("l1-rate") > figure("memory-rate"), "{report}");
    assert!(figure("gemm-overhead") > 1.0 && figure("l1-bytes") < figure("l2-bytes"), "{report}");
    // A figure that `cycles` does not read would change nothing.
    let cycles = include_str!("../rules/costs/cycles.cost");
    for line in report["model"].as_str().unwrap().lines().filter_map(|line| line.strip_prefix("(define ")) {
        let name = line.split(' ').next().unwrap();
        assert!(name == "fullness" || name.ends_with("-bytes") || cycles.matches(name).count() > 1, "{name}");
    }
    folder.file("p.fpcore", "(FPCore (x) (exp x))");
    assert_eq!(cost(&folder, "p.fpcore --cost m.cost"), figure("exp-scalar"));
}
