//! Runs functions of one signature as objects, through `run`'s engines and as `gcc -O0` compiles them, and compares.

use std::process::Command;

use saturate::{Blas, Compiler, Engine, Math, Options, Source, Tensor};

use crate::common::Folder;
use crate::function::{Function, Outcome, arguments, inputs};

const PAGE: usize = 4096;

/// Memory for five arrays, each of which can end just before a page that faults.
struct Pages(*mut u8);

impl Pages {
    const EACH: usize = 4 * PAGE;

    fn new() -> Pages {
        let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: a new mapping, and pages inside it.
        unsafe {
            let pages = Pages(libc::mmap(std::ptr::null_mut(), 5 * Pages::EACH, access, kind, -1, 0).cast());
            (0..5).for_each(|array| assert_eq!(libc::mprotect(pages.end(array).cast(), PAGE, libc::PROT_NONE), 0));
            pages
        }
    }

    fn end(&self, array: usize) -> *mut u8 {
        self.0.wrapping_add((array + 1) * Pages::EACH - PAGE)
    }

    fn last<T>(&self, array: usize, count: usize) -> &'static mut [T] {
        // SAFETY: the mapping is never released, and the callers use one slice of it at a time.
        unsafe { std::slice::from_raw_parts_mut(self.end(array).cast::<T>().sub(count), count) }
    }
}

type Entry = unsafe extern "C" fn(i32, i32, *mut f64, *mut f64, *mut f64, *mut f64, *mut i32) -> f64;

#[link(name = "m")]
unsafe extern "C" {
    safe fn feclearexcept(flags: i32) -> i32;
    safe fn fetestexcept(flags: i32) -> i32;
}

/// What `work` gives, and the floating-point exceptions that it raises.
fn with_exceptions(work: impl FnOnce() -> Outcome) -> (Outcome, i32) {
    const ALL: i32 = 0x3D;
    feclearexcept(ALL);
    (work(), fetestexcept(ALL))
}

/// Calls `entry`. Each of `places` puts an array of `double` that far into the first one instead of in its own pages.
fn call(entry: Entry, pages: &Pages, n: usize, before: &Outcome, places: [Option<usize>; 3]) -> Outcome {
    let (side, overlaps) = (before[3].len(), places.iter().any(Option::is_some));
    let count = |array: usize| before[array + 1].len() - if array == 0 && !overlaps { 8 } else { 0 };
    (0..4).for_each(|array| pages.last(array, count(array)).copy_from_slice(&before[array + 1][..count(array)]));
    pages.last(4, side).iter_mut().zip(&before[5]).for_each(|(to, from): (&mut i32, _)| *to = *from as i32);
    let own = |array: usize| pages.last::<f64>(array, count(array)).as_mut_ptr();
    let [b, x, y] = [1, 2, 3].map(|array| places[array - 1].map_or(own(array), |offset| own(0).wrapping_add(offset)));
    // SAFETY: the function keeps to arrays of these sizes.
    let result = unsafe { entry(n as i32, side as i32, own(0), b, x, y, pages.last(4, side).as_mut_ptr()) };
    let mut after: Outcome = vec![vec![result]];
    after.extend((0..4).map(|array| pages.last::<f64>(array, count(array)).to_vec()));
    after.push(pages.last::<i32>(4, side).iter().map(|&position| f64::from(position)).collect());
    after
}

fn run(kernel: &saturate::Kernel, function: &Function, n: usize, before: &Outcome) -> Outcome {
    let args = arguments(function, n, before);
    let results = kernel.run(args.clone()).unwrap_or_else(|error| panic!("n = {n}: {error}\n{}", function.text()));
    let reals = |tensor: &Tensor| {
        tensor.to_vec::<f64>().unwrap_or_else(|| tensor.to_vec::<i32>().unwrap().into_iter().map(f64::from).collect())
    };
    let arrays = args[2..].iter().map(|(name, unchanged)| reals(results.get(name).unwrap_or(unchanged)));
    std::iter::once(reals(&results["result"])).chain(arrays).collect()
}

fn assert_same(got: &Outcome, want: &Outcome, math: Math, what: impl Fn() -> String) {
    for ((got, want), name) in got.iter().zip(want).zip(["the result", "a", "b", "x", "y", "k"]) {
        let agrees = |(a, b): (&f64, &f64)| {
            a.to_bits() == b.to_bits()
                || (a.is_nan() && b.is_nan())
                || (math > Math::Exact && (a - b).abs() <= 1e-9 * b.abs().max(1.0))
        };
        assert_eq!(got.len(), want.len());
        if let Some(at) = got.iter().zip(want).position(|pair| !agrees(pair)) {
            panic!("element {at} of {name} is {}, and gcc gives {}: {}", got[at], want[at], what());
        }
    }
}

const EAGER_THREADS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/eager-threads.cost");

/// Under any mode but `Exact`, the functions must be well conditioned.
pub fn check(functions: &[Function], math: Math) {
    check_under(functions, math, &vec![String::new(); functions.len()]);
}

/// The same, with a rule file for each.
pub fn check_under(functions: &[Function], math: Math, rules: &[String]) {
    let (folder, pages) = (Folder::new(), Pages::new());
    let (mut all, mut objects, mut flags) = (String::new(), Vec::new(), Vec::new());
    for (k, function) in functions.iter().enumerate() {
        folder.file(&format!("f{k}.c"), &function.text());
        folder.file(&format!("f{k}.rules"), &rules[k]);
        let isa = if k % 2 == 0 { "" } else { "--isa avx2" };
        let mode = format!("{math:?}").to_lowercase();
        let threads = format!("--threads {} --cost {EAGER_THREADS} --rules f{k}.rules", 1 + k % 3);
        let built = folder.call(&format!("build f{k}.c --name ours{k} -o f{k}.o --math {mode} {threads} --json {isa}"));
        assert!(built.status.success(), "{}\n{}{}", String::from_utf8_lossy(&built.stderr), function.text(), rules[k]);
        let report: serde_json::Value = serde_json::from_slice(&built.stdout).unwrap();
        flags.extend(report["link"].as_array().unwrap().iter().map(|flag| flag.as_str().unwrap().to_owned()));
        all += &format!(
            "#define f theirs{k}\n#define g helper{k}\n#define h table{k}\n#include \"f{k}.c\"\n#undef f\n#undef g\n#undef h\n"
        );
        objects.push(format!("f{k}.o"));
    }
    folder.file("all.c", &all);
    let mut gcc = Command::new("gcc");
    gcc.args(["-O0", "-ffp-contract=off", "-w", "-shared", "-fPIC", "-o", "all.so", "all.c"]).args(objects).args(flags);
    gcc.arg("-Wl,-z,nodelete");
    assert!(gcc.arg("-lm").current_dir(folder.path()).status().unwrap().success());
    // SAFETY: the library has no initializers, and its functions have the signature of `Entry`.
    let library = unsafe { libloading::Library::new(folder.path().join("all.so")).unwrap() };
    let entry = |name: String| unsafe { *library.get::<Entry>(name.as_str()).unwrap() };

    let mut options = Options::default();
    (options.math, options.blas, options.threads, options.engine) =
        (math, Blas::Builtin, Some(2), Some(Engine::Interp));
    options.cost = EAGER_THREADS.to_owned();
    for (k, function) in functions.iter().enumerate() {
        // A fault ends the process, and this then says where.
        if std::env::var_os("SATURATE_SEED").is_some() {
            eprintln!("{}{}", function.text(), rules[k]);
        }
        options.rules = vec![Source::new("f.rules", rules[k].clone())];
        let compiler = Compiler::new(options.clone()).unwrap();
        let (ours, theirs) = (entry(format!("ours{k}")), entry(format!("theirs{k}")));
        let kernel = compiler.compile(&compiler.read(&Source::new("f.c", function.text()), None).unwrap()).unwrap();
        for n in [0, 1, 2, 5, 11, 19] {
            let before = inputs(function.side(n), (k + 1000 * n) as u64);
            let mut rng = fastrand::Rng::with_seed((k + 1000 * n) as u64);
            let apart = call(theirs, &pages, n, &before, [None; 3]);
            assert_same(&run(&kernel, function, n, &before), &apart, math, || {
                format!("run, n = {n}\n{}", function.text())
            });
            for places in [
                [None; 3],
                [Some(0), None, None],
                [Some(1), None, Some(7)],
                [None, Some(5), Some(3)],
                [None, Some(2), Some(2)],
                [rng.bool().then(|| rng.usize(..=8)), Some(rng.usize(..=20)), Some(rng.usize(..=20))],
            ] {
                let [(got, raised), (want, allowed)] =
                    [ours, theirs].map(|entry| with_exceptions(|| call(entry, &pages, n, &before, places)));
                let what = || format!("object, n = {n}, {places:?}\n{}", function.text());
                assert_same(&got, &want, math, what);
                assert!(math > Math::Exact || raised & !allowed == 0, "raises {raised}, not {allowed}: {}", what());
            }
        }
    }
}
