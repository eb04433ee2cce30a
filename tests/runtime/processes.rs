//! The threads of an object after `fork(2)`, and under a static link.

use crate::{Folder, build, printed, shell};

const TWICE: &str = "void twice(int n, double *x) { for (int i = 0; i < n; i++) x[i] *= 2; }";

/// `report` calls a kernel, and prints its result and the number of threads. `in_child` does so in a child.
const HELPERS: &str = "#include <glob.h>
    typedef void kernel(int, double *); kernel twice, other; double x[1000000];
    void report(kernel *f) {
        x[999999] = 1;
        f(1000000, x);
        glob_t all; glob(\"/proc/self/task/*\", 0, 0, &all);
        dprintf(1, \"%g:%d \", x[999999], (int)all.gl_pathc);
    }
    void in_child(kernel *f) {
        int status;
        if (!fork()) alarm(20), report(f), _exit(0);
        wait(&status);
        assert(status == 0);
    }";

#[test]
fn a_child_of_a_process_with_threads_runs_on_one() {
    let folder = Folder::new();
    folder.file("k.c", TWICE);
    let program =
        format!("{HELPERS} int main(void) {{ report(twice); in_child(twice); in_child(other); report(other); }}");
    for kind in ["o", "so"] {
        let inputs =
            ["twice", "other"].map(|name| build(&folder, &format!("k.c --threads 2 --name {name} -o ./{name}.{kind}")));
        assert_eq!(printed(&folder, &program, &inputs.join(" ")), "2:2 2:1 2:1 2:2 ");
    }
}

#[test]
fn a_child_of_a_process_without_threads_starts_its_own() {
    let folder = Folder::new();
    folder.file("k.c", TWICE);
    let program = "int main(void) { if (__GLIBC_MINOR__ < 32) printf(\"old\"); else in_child(twice); }";
    match &*printed(&folder, &format!("{HELPERS} {program}"), &build(&folder, "k.c --threads 2 -o k.o")) {
        "old" => eprintln!("skipped: this glibc does not tell whether a process has had threads"),
        report => assert_eq!(report, "2:2 "),
    }
}

#[test]
fn a_static_link_gets_threads_with_the_flags_in_the_header() {
    let folder = Folder::new();
    if !["libgomp.a", "libc.a"]
        .iter()
        .all(|name| shell(&folder, &format!("cc -print-file-name={name}")).starts_with('/'))
    {
        return eprintln!("skipped: libgomp.a or libc.a is not installed");
    }
    folder.file("k.c", TWICE);
    let inputs = build(&folder, "k.c --threads 2 -o k.o");
    let header = std::fs::read_to_string(folder.path().join("k.h")).unwrap();
    let (_, flags) = header.lines().find(|line| line.contains("static link")).unwrap().split_once(": ").unwrap();
    let program = format!("{HELPERS} int main(void) {{ report(twice); in_child(twice); }}");
    assert_eq!(printed(&folder, &program, &format!("-static {inputs}")), "2:1 2:1 ");
    assert_eq!(printed(&folder, &program, &format!("-static -pthread {flags} {inputs}")), "2:2 2:1 ");
}
