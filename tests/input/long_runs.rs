//! Many programs in one run, and a world that fails around it.

use serde_json::Value;

use crate::common::Folder;

/// Rules that send `sin` to a function that crashes, and `cos` to one that never returns.
fn treacherous(folder: &Folder) {
    let routine = |op: &str, symbol: &str| {
        format!(
            "(routine my-{op} (input x T) (output r ({op} x)) (library \"libc.so.6\") (symbol f64 {symbol}) (call x))
             (rewrite use-my-{op} ({op} ?x) (my-{op} ?x))"
        )
    };
    folder.file("bad.rules", &(routine("sin", "abort") + &routine("cos", "pause")));
    folder.file(
        "bad.cost",
        "(extend cycles) (production my-sin reg (my-sin reg) :cost 0) (production my-cos reg (my-cos reg) :cost 0)",
    );
}

fn lines(text: &[u8]) -> Vec<Value> {
    String::from_utf8_lossy(text).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn a_crash_costs_only_its_own_row() {
    let folder = Folder::new();
    treacherous(&folder);
    for (name, text) in [("a.dag", "Add(X,1)"), ("b.dag", "Sin(X)"), ("c.dag", "Add(X,"), ("d.dag", "Add(X,2)")] {
        folder.file(name, text);
    }
    for command in ["corpus . --threads 1", "compare ."] {
        let output = folder.call(&format!("{command} --rules bad.rules --cost bad.cost --jsonl"));
        let mut rows = lines(&output.stdout);
        rows.sort_by_key(|row| row["file"].to_string());
        assert_eq!(rows.iter().map(|row| &row["status"]).collect::<Vec<_>>(), ["ok", "error", "error", "ok"]);
        assert_eq!(rows[1]["reason"], "its process crashed with signal 6");
        assert_eq!((output.status.code(), &rows[0]["schema"]), (Some(1), &1.into()));
    }
}

#[test]
fn what_never_returns_is_given_up() {
    let folder = Folder::new();
    treacherous(&folder);
    folder.file("a.dag", "Cos(X)");
    folder.shell("saturate corpus a.dag --rules bad.rules --cost bad.cost --timeout 0.3", 1, &["`--timeout`"]);
}

#[test]
fn shards_take_each_program_once() {
    let folder = Folder::new();
    folder.file("a.fpcore", "(FPCore a (x) x) (FPCore b (x) (- x))");
    folder.file("c.dag", "X");
    let entries = |shard: &str| {
        let rows = lines(folder.text(&format!("corpus . --jsonl --shard {shard}")).as_bytes());
        let mut entries: Vec<&str> = rows.iter().map(|row| row["entry"].as_str().unwrap()).collect();
        entries.sort_unstable();
        entries.concat()
    };
    assert_eq!(["1/2", "2/2", "4/4"].map(entries), ["ac", "b", ""]);
    folder.refuses("corpus . --shard 0/2", 2, &["from 1 to N"]);
}

#[test]
fn a_closed_pipe_and_a_full_disk_get_plain_messages() {
    let folder = Folder::new();
    folder.file("p.dag", "Iota(1000)");
    folder.file("yes.sac", "int main() { n = 0; while (n >= 0) { printf(\"%d\\n\", n); n = (n + 1) % 7; } return n; }");
    folder.shell("saturate run yes.sac | head -1", 0, &["standard output: broken pipe"]);
    for line in ["run p.dag >", "corpus p.dag --jsonl >", "completions bash >", "compare p.dag --cost size --csv"] {
        folder.shell(&format!("saturate {line} /dev/full"), 2, &["no space left on device"]);
    }
    folder.shell("ulimit -f 1; saturate run p.dag --out out", 2, &["out/result.npy: file too large"]);
    assert_eq!(std::fs::read_dir(folder.path().join("out")).unwrap().count(), 0);
}

#[test]
fn a_missing_or_wrong_library_is_named_before_any_work() {
    let folder = Folder::new();
    folder.file("p.dag", "X");
    folder.refuses("corpus p.dag --blas ./gone.so", 2, &["gone.so", "no such file"]);
    folder.refuses("corpus p.dag --blas p.dag", 2, &["not a shared library"]);
    folder.refuses("build p.dag -o p.o --blas libm.so.6", 2, &["no CBLAS routine"]);
}
