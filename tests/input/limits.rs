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

/// So many values are live across so many branches that they are kept in the frame.
#[test]
fn hundreds_of_early_returns_work() {
    let folder = Folder::new();
    let exits: String = (0..200).map(|k| format!("if (x < {k}) return a[{}] + x; x -= 1;\n", k % 2)).collect();
    folder.file("p.c", &format!("double f(double x, double *a) {{ {exits} return x; }}"));
    assert_eq!(folder.text("run p.c --no-opt --arg x=201.5 --arg a=[1000,2000]"), "result = 2100.5\n");
}

/// Splitting gives each gather many places where it may first be needed, and these multiply along the chain.
#[test]
fn a_chain_of_arrays_that_can_fail_is_not_refused_for_being_optimized() {
    let link = "w = { [i,j] -> v[i,p[j]] | [i,j] < [m,n] };
        v = with {
            ([1,1] <= [i,j] < [m-1,n-1] step [2,3] width [1,2]) : (a[i,j] > 0.0 ? w[i,j-1] : 1.0);
            ([0,2] <= [i,j] < [2,n]) : (a[i,j] > 1.0 ? w[m-1-i,j] : 2.0);
        } : genarray([m,n], 3.0);
        v = v + rotate(0, 1, v);";
    let folder = Folder::new();
    folder.file("p.sac", &format!("double f(double[m,n] a, int[n] p) {{ v = a; {} return sum(v); }}", link.repeat(5)));
    let line = "run p.sac --generic --arg a=[[1,2,3,4],[5,6,7,0],[9,1,2,3]] --arg p=[3,0,1,1]";
    assert_eq!(folder.text(line), folder.text(&format!("{line} --no-opt --engine interp")));
}
