//! Sizes past a stated limit are refused within a cap on memory.

use crate::common::Folder;

#[test]
fn files_and_streams_have_a_size_limit() {
    let folder = Folder::new();
    folder.file("p.dag", "X");
    std::fs::File::create(folder.path().join("huge")).unwrap().set_len(1 << 31).unwrap();
    for line in [
        "opt huge --lang c",
        "opt - --lang dag < /dev/zero",
        "opt p.dag --rules huge",
        "opt p.dag --cost huge",
        "run p.dag --arg X=huge",
        "extract huge",
    ] {
        folder.shell(&format!("ulimit -v 1000000; saturate {line}"), 2, &["more than the limit"]);
    }
}

#[test]
fn macros_cannot_grow_without_end() {
    let folder = Folder::new();
    let doublings: String = (0..60).map(|k| format!("#define M{k} M{0} M{0}\n", k + 1)).collect();
    folder.file("p.c", &format!("{doublings}#define M60 {}\nM0", "x".repeat(1_000)));
    folder.refuses("opt p.c", 2, &["limit of 16 MiB"]);
}

#[test]
fn running_out_of_memory_is_no_crash() {
    Folder::new().shell("ulimit -v 400000; saturate extract /dev/zero", 1, &["not enough memory"]);
}
