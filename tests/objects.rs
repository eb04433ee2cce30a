//! `saturate build`, and the programs that link what it writes.

mod common;

use std::path::Path;
use std::process::{Command, Output};

use common::Folder;
use object::{Object, ObjectSection, ObjectSymbol};
use serde_json::{Value, json};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const MANUAL: &str = include_str!("../docs/objects.md");
const STRICT: &str = "-Wall -Wextra -Werror -pedantic";

/// Runs a shell script in the folder, with `saturate` on the path.
fn attempt(folder: &Folder, script: &str) -> Output {
    let binaries = Path::new(env!("CARGO_BIN_EXE_saturate")).parent().unwrap();
    let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
    Command::new("sh").args(["-ec", script]).env("PATH", path).current_dir(folder.path()).output().unwrap()
}

fn shell(folder: &Folder, script: &str) -> String {
    let output = attempt(folder, script);
    assert!(output.status.success(), "{script}\n{}\n{}", output.status, String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Builds `k.o` and links it into `./main`, whose `main` has this body. `live` counts the blocks from `malloc`.
fn link(folder: &Folder, build: &str, body: &str) -> Value {
    let report = folder.json(&format!("build {build} -o k.o"));
    let flags: Vec<&str> = report["link"].as_array().unwrap().iter().map(|flag| flag.as_str().unwrap()).collect();
    let counting = "#include <assert.h>\n#include <stdio.h>\n#include \"k.h\"\n\
        long live; void *__real_malloc(size_t); void __real_free(void *);\n\
        void *__wrap_malloc(size_t size) { void *p = size >> 36 ? NULL : __real_malloc(size); __sync_add_and_fetch(&live, !!p); return p; }\n\
        void __wrap_free(void *p) { __sync_sub_and_fetch(&live, 1); __real_free(p); }\n";
    folder.file("main.c", &format!("{counting}int main(void) {{ {body} assert(live == 0); return 0; }}\n"));
    let options = "-Wl,--fatal-warnings,-z,text,--wrap=malloc,--wrap=free";
    shell(folder, &format!("cc -O1 {STRICT} {options} main.c k.o {} -o main", flags.join(" ")));
    report
}

fn printed(folder: &Folder, build: &str, body: &str) -> String {
    link(folder, build, body);
    shell(folder, "./main")
}

/// Runs the commands under a heading of the manual, which also shows the file that they use.
fn run_example(heading: &str, file: &str, setup: &str) {
    let section = MANUAL.split_once(&format!("### {heading}\n")).unwrap().1;
    let blocks: Vec<&str> = section.split("```").skip(1).step_by(2).map(|b| b.split_once('\n').unwrap().1).collect();
    assert_eq!(blocks[1], std::fs::read_to_string(format!("{ROOT}/examples/objects/{file}")).unwrap());
    let folder = Folder::new();
    for name in ["corpus", "examples"] {
        std::os::unix::fs::symlink(Path::new(ROOT).join(name), folder.path().join(name)).unwrap();
    }
    assert_eq!(shell(&folder, &format!("{setup}\n{}", blocks[0])), "0.5\n0.5\n1\n0\n");
    let declared = MANUAL.split_once("Its header declares:\n\n```c\n").unwrap().1.split_once("```").unwrap().0;
    let header = std::fs::read_to_string(folder.path().join("softmax.h")).unwrap();
    assert!(declared.lines().all(|line| header.contains(line)), "{header}");
}

#[test]
fn the_c_example_runs() {
    run_example("C", "softmax.c", "");
}

#[test]
fn the_rust_example_runs() {
    run_example("Rust", "softmax.rs", "");
}

#[test]
fn the_python_example_runs() {
    // The system's Python may have NumPy where the first on the path does not.
    let has_numpy =
        |setup: &&str| attempt(&Folder::new(), &format!("{setup}\npython3 -c 'import numpy'")).status.success();
    match ["", "PATH=${PATH%%:*}:/usr/bin:$PATH"].into_iter().find(has_numpy) {
        Some(setup) => run_example("Python", "softmax.py", setup),
        None => eprintln!("skipped: python3 with NumPy is not installed"),
    }
}

#[test]
fn arguments_of_every_type_come_in_registers_and_on_the_stack() {
    let kinds = [
        ("i8", "int8_t", "-7"),
        ("f32", "float", "1.5f"),
        ("u8", "uint8_t", "200"),
        ("f64", "double", "-2.25"),
        ("i16", "int16_t", "-300"),
        ("u16", "uint16_t", "60000"),
        ("f32", "float", "-0.75f"),
        ("i32", "int32_t", "-70000"),
        ("u32", "uint32_t", "4000000000u"),
        ("f64", "double", "1e100"),
        ("i64", "int64_t", "-5000000000"),
        ("u64", "uint64_t", "18000000000000000000u"),
    ];
    let all = || kinds.iter().cycle().take(36).enumerate();
    let inputs: String = all().map(|(k, (ty, ..))| format!("(input x{k} {ty})")).collect();
    let outputs: String = all().map(|(k, (ty, ..))| format!("(output y{k} (- x{k} ({ty} {k})))")).collect();
    let folder = Folder::new();
    folder.file("p.core", &format!("(function f {inputs} (input b bool) {outputs} (output c (not b)))"));
    // Each result lies before a value that must stay as it is.
    let places: String = all().map(|(k, (_, ty, _))| format!("{ty} y{k}[2] = {{0, 9}};")).collect();
    let values: String = all().map(|(_, (.., value))| format!("{value}, ")).collect();
    let pointers: String = all().map(|(k, _)| format!("y{k}, ")).collect();
    let checks: String =
        all().map(|(k, (.., value))| format!("assert(y{k}[0] == {value} - {k} && y{k}[1] == 9);\n")).collect();
    let body = format!("{places} bool c = false; assert(f({values} false, {pointers} &c) == 0 && c); {checks}");
    printed(&folder, "p.core", &body);
}

#[test]
fn arrays_are_updated_in_place_or_handed_over() {
    let folder = Folder::new();
    folder.file(
        "p.core",
        "(function f (input a (array f64 n)) (input b (array i32 2 n)) (let i (iota 0 n 1))
           (output a (build i (* 2.0 (get a i))) :into a)
           (output sums (build i (+ (get (get b 0) i) (get (get b 1) i))))
           (output copy b))",
    );
    let body = "double a[] = {1, 2, 3}; const int32_t b[] = {1, 2, 3, 10, 20, 30};
        int32_t *sums, *copy; int64_t n[1], shape[2];
        assert(f(a, 3, b, &sums, n, &copy, shape) == 0 && live == 2 && (uintptr_t)sums % 64 == 0 && copy != b);
        printf(\"%g %d %d %ld %ld %ld\", a[2], sums[2], copy[4], n[0], shape[0], shape[1]);
        f_free(copy); f_free(sums); f_free(NULL);
        assert(f(a, 3, b, NULL, NULL, NULL, NULL) == 0 && a[2] == 12);
        assert(f(NULL, 0, NULL, &sums, n, NULL, NULL) == 0 && n[0] == 0); f_free(sums);
        assert(SATURATE_CAUSE(f(a, -1, b, &sums, n, NULL, NULL)) == SATURATE_SHAPE);";
    for flags in ["", "--no-opt", "--isa avx2", "--isa scalar"] {
        assert_eq!(printed(&folder, &format!("p.core {flags}"), body), "6 33 20 3 2 3", "{flags}");
    }
}

#[test]
fn a_failure_has_a_cause_and_a_position_and_leaks_nothing() {
    let folder = Folder::new();
    folder.file(
        "p.sac",
        "double[.], int main(int n, int m, int k, int d) {\n  a = genarray([n, m], 1.5);\n  b = a + 1.0;\n  \
         return (b[k], 7 / d);\n}\n",
    );
    let body = "double *r = NULL; int64_t shape[1]; int32_t q = 0; int status;
        assert(SATURATE_CAUSE(status = p(2, 3, 2, 1, &r, shape, &q)) == SATURATE_RANGE); puts(p_message(status));
        assert(SATURATE_CAUSE(status = p(2, 3, 1, 0, &r, shape, &q)) == SATURATE_ZERO); puts(p_message(status));
        assert(SATURATE_CAUSE(status = p(1 << 30, 1 << 30, 1, 1, &r, shape, &q)) == SATURATE_MEMORY);
        assert(SATURATE_CAUSE(status = p(1 << 18, 1 << 18, 1, 1, &r, shape, &q)) == SATURATE_MEMORY);
        puts(p_message(status)); puts(p_message(0)); puts(p_message(-1)); puts(p_message(1));
        assert(r == NULL && q == 0 && live == 0);
        assert(p(2, 3, 1, 2, &r, shape, &q) == 0 && r[2] == 2.5 && q == 3); p_free(r);";
    let text = printed(&folder, "p.sac --no-opt", body);
    let lines: Vec<&str> = text.lines().collect();
    assert!(lines[0].starts_with("p.sac:4:") && lines[0].ends_with("out of range"), "{text}");
    assert!(lines[1].starts_with("p.sac:4:") && lines[1].ends_with("division by zero"), "{text}");
    assert!(lines[2].contains("not enough memory") && lines[3] == "done", "{text}");
    assert!(lines[4..].iter().all(|line| line.contains("no such status")), "{text}");
}

#[test]
fn a_recursion_has_its_own_stack_and_a_limit() {
    let folder = Folder::new();
    folder.file("p.fpcore", "(FPCore depth (n) (if (<= n 0) 0 (+ (exp (- n n)) (depth (- n 1)))))");
    let body = "double r; assert(depth(99000, &r) == 0 && r == 99000);
        int status = depth(1e9, &r); assert(SATURATE_CAUSE(status) == SATURATE_DEPTH); puts(depth_message(status));";
    assert_eq!(link(&folder, "p.fpcore", body)["link"], json!(["-lm"]));
    assert!(shell(&folder, "ulimit -s 128; ./main").contains("recursion depth"));
}

#[test]
fn a_direct_function_returns_its_value_and_aborts_on_a_failure() {
    let folder = Folder::new();
    for (ty, format) in [("f32", "%g"), ("f64", "%g"), ("i8", "%d"), ("i64", "%ld")] {
        folder.file("p.core", &format!("(function f (input a i32) (input b i32) (output r ({ty} (/ a b))))"));
        assert_eq!(printed(&folder, "p.core --direct", &format!("printf(\"{format}\", f(-7, 2));")), "-3");
    }
    link(&folder, "p.core --direct", "f(1, 0);");
    let output = attempt(&folder, "ulimit -c 0; ./main");
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("division by zero\n"));

    let body = "double memory[] = {1, 2, 10, 20}; axpy(2, 3, memory, 4); printf(\"%g\", memory[3]);";
    assert_eq!(printed(&folder, &format!("{ROOT}/corpus/dag/axpy.dag --direct"), body), "26");
    folder.refuses(&format!("build {ROOT}/corpus/sac/softmax.sac -o k.o --direct"), 2, &["`result` is an array"]);
}

#[test]
fn a_fixed_input_leaves_the_header() {
    let folder = Folder::new();
    folder.file("p.sac", "double pick(double[n] table, int k, double gain) { return gain * table[k]; }");
    let body = "double r; assert(pick(2, &r) == 0 && r == 14 && pick(3, &r) != 0);";
    printed(&folder, "p.sac --fix table=[3,5,7] --fix gain=2", body);
}

#[test]
fn a_library_is_linked_only_if_it_is_named() {
    let folder = Folder::new();
    folder.file("p.sac", "double inner(double[n] a, double[n] b) { return sum(a * b); }");
    folder.file("free.cost", "(extend cycles) (cost dot 0)");
    // Its answer is wrong for three elements, which shows who computed it.
    let dot =
        "double cblas_ddot(int n, const double *x, int i, const double *y, int j) { return n == 3 ? 99 : *x * *y; }";
    folder.file("blas.c", dot);
    shell(&folder, "mkdir a,b; cc -shared -fPIC blas.c -Wl,-soname,libmine.so -o a,b/libmine.so");
    let body = "double a[] = {1, 2, 3}, r; assert(inner(a, 3, a, &r) == 0); printf(\"%g\", r);";
    assert_eq!(printed(&folder, "p.sac --cost free.cost --blas a,b/libmine.so", body), "99");
    folder.text("build p.sac --cost free.cost --blas a,b/libmine.so -o k.so");
    assert_eq!(shell(&folder, "cc main.c ./k.so -Wl,--wrap=malloc,--wrap=free -o shared; ./shared"), "99");
    assert_eq!(link(&folder, "p.sac --cost free.cost --threads 1", body)["link"], json!([]));
    assert_eq!(shell(&folder, "./main"), "14");
    folder.refuses("build p.sac -o k.o --blas builtin", 2, &["cannot carry", "--blas PATH"]);
}

#[test]
fn headers_compile_alone_and_objects_link_together() {
    let folder = Folder::new();
    folder.file("odd.fpcore", "(FPCore (new a-b a.b (I result)) :name \"3 */ odd\" (+ new (* a-b (+ a.b (ref I 0)))))");
    let corpus = ["dag/outer-exp.dag", "sac/life.sac", "fpcore/recursion.fpcore", "core/collatz.core"];
    let sources = corpus.map(|name| format!("{ROOT}/corpus/{name}"));
    for (k, source) in sources.iter().map(String::as_str).chain(["odd.fpcore"]).enumerate() {
        let symbol = folder.json(&format!("build {source} -o {k}.o"))["symbol"].as_str().unwrap().to_owned();
        let bytes = std::fs::read(folder.path().join(format!("{k}.o"))).unwrap();
        let file = object::read::elf::ElfFile64::<object::Endianness>::parse(&*bytes).unwrap();
        assert_eq!(file.section_by_name(".note.GNU-stack").unwrap().size(), 0);
        let sized = |name: &str| file.symbol_by_name(name).filter(|found| found.size() > 0).map(|s| s.is_global());
        assert_eq!((sized(&symbol), sized(&format!("{symbol}.body"))), (Some(true), Some(false)));
    }
    shell(&folder, &format!("for h in *.h; do cc -std=c99 {STRICT} -fsyntax-only -xc $h; done"));
    shell(&folder, "cc -shared -Wl,--fatal-warnings,-z,text,-z,defs *.o -lmvec -lm -o all.so");
    if attempt(&folder, "command -v c++").status.success() {
        let includes: String = (0..5).map(|k| format!("#include \"{k}.h\"\n#include \"{k}.h\"\n")).collect();
        folder.file("main.cc", &(includes + "int main() { double r; return factorial(4, &r) || r != 24; }\n"));
        shell(&folder, &format!("c++ {STRICT} main.cc *.o -lmvec -o main; ./main"));
    }
}

#[test]
fn output_is_whole_or_absent_and_a_users_header_survives() {
    let folder = Folder::new();
    let listing = || shell(&folder, "ls -A | xargs");
    folder.file("p.fpcore", "(FPCore (x) (exp x))");
    folder.file("bad.fpcore", "(FPCore (x) (exp y))");
    std::fs::create_dir(folder.path().join("d.o")).unwrap();
    let before = listing();
    folder.refuses("build bad.fpcore -o p.o", 2, &["bad.fpcore:1:"]);
    folder.refuses("build p.fpcore -o p.a", 2, &["`.o`", "`.so`"]);
    folder.refuses("build p.fpcore -o gone/p.o", 2, &["gone/p.o", "no such file"]);
    folder.refuses("build p.fpcore -o d.o", 2, &["d.o", "directory"]);
    folder.refuses("build p.fpcore -o p.o --name a-b", 2, &["identifier"]);
    folder.refuses("build p.fpcore -o p.o --name exp", 2, &["calls one of that name"]);
    folder.refuses("build p.fpcore -o p.o --engine interp", 2, &["machine code"]);
    let output = attempt(&folder, "PATH=${PATH%%:*}; saturate build p.fpcore -o p.so");
    assert!(output.status.code() == Some(2) && String::from_utf8_lossy(&output.stderr).contains("`cc`"));
    assert_eq!(listing(), before);

    for _ in 0..2 {
        assert_eq!(folder.json("build p.fpcore -o p.o")["header"], "p.h");
    }
    folder.file("p.h", "int mine;");
    assert_eq!(folder.json("build p.fpcore -o p.o")["header"], "p.saturate.h");
    assert_eq!(shell(&folder, "cat p.h"), "int mine;");
}

/// Each iteration allocates, and fails if its key is out of range. The keys are also counted in buckets.
const FORKS: &str = "(function f (input x (array f64 n)) (input k (array i64 n))
    (let i (iota 0 n 1)) (let j (iota 0 n 1)) (let t (iota 0 i 1)) (let l (iota 0 n 1)) (let c (iota 0 4 1))
    (let old (carried t (array f64 _)))
    (let row (loop (build j (get x j)) t true (build l (+ 1.0 (get old (- (- n 1) l))))))
    (output total (reduce + i (get row (get k i))))
    (output counts (scatter (build c 0) (each i (bucket + 1 (and (get k i) 3))))))";

#[test]
fn parts_give_the_same_on_any_team_and_leak_nothing() {
    let folder = Folder::new();
    folder.file("f.core", FORKS);
    let body = "double x[40], total; int64_t k[40], *counts, shape[1];
        for (int i = 0; i < 40; i++) x[i] = i, k[i] = i % 3;
        assert(f(x, 40, k, &total, &counts, shape) == 0);
        printf(\"%g %d %d %d\", total, (int)counts[0], (int)counts[2], (int)counts[3]);
        f_free(counts);
        for (int i = 0; i < 40; i++) {
            k[i] = 40;
            assert(SATURATE_CAUSE(f(x, 40, k, &total, &counts, shape)) == SATURATE_RANGE && live == 0);
            k[i] = 0;
        }";
    let build =
        |threads: usize| format!("f.core --math reorder --cost {ROOT}/tests/eager-threads.cost --threads {threads}");
    assert_eq!(link(&folder, &build(1), body)["link"], json!([]));
    let alone = shell(&folder, "./main");
    assert!(alone.ends_with(" 14 13 0"), "{alone}");
    assert_eq!(link(&folder, &build(3), body)["link"], json!(["-Wl,--no-as-needed", "-lgomp"]));
    for team in 1..=4 {
        assert_eq!(shell(&folder, &format!("OMP_WAIT_POLICY=passive OMP_NUM_THREADS={team} ./main")), alone);
    }
    assert_eq!(shell(&folder, "cc main.c k.o -Wl,--wrap=malloc,--wrap=free -o bare; ./bare"), alone);
}

#[test]
fn only_a_large_call_starts_threads_and_they_outlive_unloading() {
    let folder = Folder::new();
    folder.file("p.c", "void twice(int n, double x[n]) { for (int i = 0; i < n; i++) x[i] *= 2; }");
    folder.text("build p.c -o p.so --threads 3");
    let main = "#include <dlfcn.h>\n#include <glob.h>\n#include <stdio.h>
        static double x[1000000];
        static int threads(void) { glob_t all; glob(\"/proc/self/task/*\", 0, 0, &all); return all.gl_pathc; }
        int main(void) {
            void *library = dlopen(\"./p.so\", RTLD_NOW);
            void (*twice)(int, double *) = dlsym(library, \"twice\");
            x[0] = x[999999] = 1;
            twice(64, x);
            int before = threads();
            twice(1000000, x);
            dlclose(library);
            printf(\"%d %d %g %g %d\", before, threads(), x[0], x[999999], !!dlopen(\"libgomp.so.1\", RTLD_NOW | RTLD_NOLOAD));
        }";
    folder.file("main.c", main);
    assert_eq!(shell(&folder, "cc main.c -ldl -o main; OMP_NUM_THREADS=8 ./main"), "1 3 4 2 1");
}
