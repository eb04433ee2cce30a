//! Objects built from `nests.c`, beside gcc's and clang's, and generated products beside libraries.
//!
//! Arguments choose the tables: `large`, `small` and `products`. `THREADS` in the environment sets saturate's threads.
//! Contestants take turns, and each one's best time counts.

mod support;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use libloading::Library;
use support::Aligned;

type Entry = unsafe extern "C" fn(i32, *mut f64, *mut f64, *mut f64, *mut f64, *mut f64) -> f64;
type Gemm = unsafe extern "C" fn(i32, i32, i32, i32, i32, i32, f64, *mut f64, i32, *mut f64, i32, f64, *mut f64, i32);
type Contestant<'a> = Box<dyn Fn(usize, [*mut f64; 5]) -> f64 + 'a>;

const KERNELS: [(&str, usize); 13] = [
    ("product", 600),
    ("layer", 600),
    ("gram", 700),
    ("triangular_product", 700),
    ("min_plus", 500),
    ("cholesky", 900),
    ("both_margins", 3000),
    ("back_substitution", 4000),
    ("diffusion", 1000),
    ("gradient", 2500),
    ("log_sum_exp", 1500),
    ("sum_where", 2000),
    ("escape_time", 500),
];
const PEERS: [(&str, &[&str]); 3] =
    [("gcc", &[]), ("gcc", &["-ffast-math"]), ("clang", &["-ffast-math", "-fveclib=libmvec"])];
/// How long each contestant runs, and the least time that is measured at once.
const BUDGET: Duration = Duration::from_millis(400);
const TICK: f64 = 2e-6;
/// CBLAS's `CblasRowMajor` and `CblasNoTrans`.
const BY_ROWS: [i32; 2] = [101, 111];

struct Workshop {
    folder: tempfile::TempDir,
    source: PathBuf,
}

impl Workshop {
    fn load(&self, name: &str, commands: &mut [&mut Command]) -> Option<Library> {
        for command in commands {
            command.current_dir(self.folder.path()).output().ok().filter(|output| output.status.success())?;
        }
        // SAFETY: the library has no initializers.
        unsafe { Library::new(self.folder.path().join(name)) }.ok()
    }

    /// Linking with `-ffast-math` would turn on flush-to-zero for the whole process, so that is a step of its own.
    fn peer(&self, compiler: &str, flags: &[&str]) -> Option<Library> {
        let name: String = format!("{compiler}{}.so", flags.len());
        let mut programs = [String::new()].into_iter().chain((14..30).rev().map(|it| format!("-{it}")));
        programs.find_map(|version| {
            let [mut compile, mut link] = [(); 2].map(|()| Command::new(format!("{compiler}{version}")));
            compile.args(["-O3", "-march=native", "-fPIC", "-c", "-o", "peer.o"]).args(flags).arg(&self.source);
            self.load(&name, &mut [&mut compile, link.args(["-shared", "peer.o", "-lmvec", "-lm", "-o", &name])])
        })
    }

    fn ours(&self, kernel: &str, size: usize) -> Library {
        let (name, mut build) = (format!("{kernel}{size}.so"), Command::new(env!("CARGO_BIN_EXE_saturate")));
        let threads: String = std::env::var("THREADS").unwrap_or_else(|_| "1".to_owned());
        build.arg("build").arg(&self.source).args(["--entry", kernel, "--math", "fast", "--threads", &threads]);
        build.args([format!("-DSIDE={size}"), format!("--assume=n={size}"), format!("-o{name}")]);
        self.load(&name, &mut [&mut build]).expect("saturate builds the kernel")
    }
}

fn entry<'a>(library: &'a Library, kernel: &str) -> Contestant<'a> {
    // SAFETY: every function of `nests.c` has this signature, and keeps to arrays of the sizes that `race` makes.
    let function: Entry = *unsafe { library.get(kernel) }.expect("the kernel is there");
    Box::new(move |n, [a, b, c, x, y]| unsafe { function(n as i32, a, b, c, x, y) })
}

/// The best seconds of each contestant. They must agree on the results.
fn race(n: usize, contestants: &[Contestant]) -> Vec<f64> {
    let sizes: [usize; 5] = [n * n, n * n, n * n, n, n];
    let mut arrays: [Aligned; 5] = sizes.map(Aligned::filled);
    let pointers: [*mut f64; 5] = arrays.each_mut().map(Aligned::pointer);
    // SAFETY: each array has this size, and no contestant runs while a slice is in use.
    let slice = |k: usize| unsafe { std::slice::from_raw_parts_mut(pointers[k], sizes[k]) };
    // A heavy diagonal keeps the factorization and the substitution well conditioned.
    slice(0).iter_mut().step_by(n + 1).for_each(|element| *element += n as f64);
    let start: Vec<Vec<f64>> = (0..5).map(|k| slice(k).to_vec()).collect();
    let time = |contestant: &Contestant, calls: usize| {
        (0..5).for_each(|k| slice(k).copy_from_slice(&start[k]));
        let before: Instant = Instant::now();
        let result: f64 = (0..calls).map(|_| contestant(n, pointers)).sum();
        (before.elapsed().as_secs_f64() / calls as f64, result)
    };
    let check = |contestant: &Contestant| time(contestant, 1).1 + (0..5).flat_map(|k| slice(k).iter()).sum::<f64>();
    let sums: Vec<f64> = contestants.iter().map(check).collect();
    assert!(sums.iter().all(|sum| (sum - sums[0]).abs() <= 1e-6 * sums[0].abs()), "the results differ: {sums:?}");
    let mut best: Vec<f64> = vec![f64::INFINITY; contestants.len()];
    let (end, mut rounds): (Instant, u32) = (Instant::now() + BUDGET * contestants.len() as u32, 0);
    while rounds < 3 || Instant::now() < end {
        for (contestant, best) in contestants.iter().zip(&mut best) {
            *best = best.min(time(contestant, (TICK / *best) as usize + 1).0);
        }
        rounds += 1;
    }
    best
}

fn large(workshop: &Workshop, peers: &[(String, Library)]) {
    let names: Vec<&str> = peers.iter().map(|(name, _)| name.as_str()).collect();
    println!("\n| ms | n | {} | saturate | fastest peer / saturate |", names.join(" | "));
    for (kernel, n) in KERNELS {
        let ours: Library = workshop.ours(kernel, n);
        let all: Vec<Contestant> = peers.iter().map(|it| &it.1).chain([&ours]).map(|it| entry(it, kernel)).collect();
        let times: Vec<f64> = race(n, &all);
        let fastest: f64 = times[..peers.len()].iter().copied().fold(f64::INFINITY, f64::min);
        let cells: Vec<String> = times.iter().map(|time| format!("{:.2}", time * 1e3)).collect();
        println!("| {kernel} | {n} | {} | {:.2} |", cells.join(" | "), fastest / times[peers.len()]);
    }
}

fn small(workshop: &Workshop, gcc: &Library) {
    println!("\n| saturate's time / gcc's | 8 | 16 | 32 | 64 |");
    for (kernel, assumed) in KERNELS {
        let ours: Library = workshop.ours(kernel, assumed);
        let times = [8, 16, 32, 64].map(|n| race(n, &[entry(&ours, kernel), entry(gcc, kernel)]));
        println!("| {kernel} | {} |", times.map(|times| format!("{:.2}", times[0] / times[1])).join(" | "));
    }
}

fn products(workshop: &Workshop) {
    // SAFETY: OpenBLAS may be loaded at any time, and these are the types in its header.
    let openblas: Option<Library> = unsafe { Library::new("libopenblas.so.0") }.ok();
    let dgemm: Option<Gemm> = openblas.as_ref().and_then(|library| unsafe {
        library.get::<unsafe extern "C" fn(i32)>("openblas_set_num_threads").ok()?(1);
        library.get("cblas_dgemm").ok().map(|symbol| *symbol)
    });
    println!("\n| GFLOP/s | saturate | the gemm crate |{}", if dgemm.is_some() { " OpenBLAS |" } else { "" });
    for n in [4, 5, 8, 12, 16, 24, 32, 1024] {
        let kernel: &str = if n <= 32 { "fixed_product" } else { "product" };
        let ours: Library = workshop.ours(kernel, n);
        let (side, row, [order, plain]): (i32, isize, [i32; 2]) = (n as i32, n as isize, BY_ROWS);
        // SAFETY, of both calls: the three matrices have `n` rows of `n` elements.
        let with_crate: Contestant = Box::new(move |n, [a, b, c, ..]| unsafe {
            let alone: gemm::Parallelism = gemm::Parallelism::None;
            gemm::gemm(n, n, n, c, 1, row, false, a, 1, row, b, 1, row, 0.0, 1.0, false, false, false, alone);
            0.0
        });
        let with_library = dgemm.map(|dgemm| -> Contestant {
            Box::new(move |_, [a, b, c, ..]| unsafe {
                dgemm(order, plain, plain, side, side, side, 1.0, a, side, b, side, 0.0, c, side);
                0.0
            })
        });
        let all: Vec<Contestant> = [entry(&ours, kernel), with_crate].into_iter().chain(with_library).collect();
        let rates = race(n, &all).into_iter().map(|time| format!("{:.1}", 2e-9 * (n as f64).powi(3) / time));
        println!("| {n} | {} |", rates.collect::<Vec<String>>().join(" | "));
    }
}

fn main() {
    let source: PathBuf = Path::new(env!("CARGO_MANIFEST_DIR")).join("benches/nests.c");
    let workshop: Workshop = Workshop { folder: tempfile::tempdir().expect("there is a temporary folder"), source };
    let build = |(compiler, flags): (&str, &[&str])| {
        let name: String = [compiler].iter().chain(flags.first()).copied().collect::<Vec<&str>>().join(" ");
        Some((name, workshop.peer(compiler, flags)?))
    };
    let peers: Vec<(String, Library)> = PEERS.into_iter().filter_map(build).collect();
    let words: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let wants = |table: &str| words.is_empty() || words.iter().any(|word| word == table);
    if wants("large") {
        large(&workshop, &peers);
    }
    if wants("small") {
        small(&workshop, &peers.first().expect("gcc is installed").1);
    }
    if wants("products") {
        products(&workshop);
    }
}
