//! Compares optimized code with the reference interpreter.

use std::sync::LazyLock;

use quickcheck::{Arbitrary, Gen, QuickCheck, TestResult};
use saturate::{Blas, Compiler, Emit, Engine, Error, Isa, Math, Options, Results, Source, Tensor};

pub const FREE_LIBRARY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/free-library.cost");
pub const EAGER_THREADS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/eager-threads.cost");
pub const FOLLOWING_THREADS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/following-threads.cost");
pub const EAGER_NESTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/eager-nests.cost");
pub const UNTUNED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/untuned.cost");

pub struct Case {
    pub source: Source,
    pub args: Vec<(&'static str, Tensor)>,
}

/// What a case is made from. It shrinks to smaller programs.
#[derive(Clone, Debug)]
pub struct Seed {
    seed: u64,
    pub size: u32,
}

impl Arbitrary for Seed {
    fn arbitrary(g: &mut Gen) -> Seed {
        Seed { seed: u64::arbitrary(g) ^ u64::arbitrary(g).rotate_left(17), size: 2 + u32::from(u8::arbitrary(g)) % 5 }
    }

    fn shrink(&self) -> Box<dyn Iterator<Item = Seed>> {
        let Seed { seed, size } = *self;
        Box::new((1..size).flat_map(move |size| (0..30).map(move |k| Seed { seed: seed.wrapping_add(k), size })))
    }
}

impl Seed {
    pub fn rng(&self) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.seed)
    }
}

pub fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().and_then(|value| value.parse().ok())
}

pub fn check(property: fn(Seed) -> TestResult, cases: u64) {
    let cases = variable("SATURATE_CASES").unwrap_or(cases);
    let generator = Gen::from_size_and_seed(100, variable("SATURATE_SEED").unwrap_or(1));
    QuickCheck::new().rng(generator).tests(cases).min_tests_passed(cases).max_tests(cases * 20).quickcheck(property);
}

pub fn options(set: impl FnOnce(&mut Options)) -> Options {
    let mut options = Options::default();
    (options.math, options.blas, options.threads) = (Math::Exact, Blas::Builtin, Some(1));
    set(&mut options);
    options
}

pub struct Setting {
    compiler: Compiler,
    options: Options,
}

impl Setting {
    pub fn new(options: Options) -> Setting {
        Setting { compiler: Compiler::new(options.clone()).unwrap(), options }
    }
}

pub fn reference(source: &Source, case: &Case) -> Result<Results, Error> {
    static PLAIN: LazyLock<Setting> = LazyLock::new(|| {
        Setting::new(options(|options| (options.engine, options.optimize) = (Some(Engine::Interp), false)))
    });
    let compiler = &PLAIN.compiler;
    let program = compiler.read(source, None).unwrap_or_else(|error| panic!("{error}\n{}", source.text()));
    let inputs: Vec<String> = program.inputs().map(str::to_owned).collect();
    compiler
        .compile(&program)?
        .run(case.args.iter().filter(|(name, _)| inputs.iter().any(|input| input == name)).cloned())
}

/// Equal values, where a zero's sign may differ unless the mode is exact.
fn agree(got: &Results, want: &Results, math: Math) -> bool {
    let values = |tensor: &Tensor| {
        tensor.to_vec::<f64>().or(tensor.to_vec::<f32>().map(|values| values.into_iter().map(f64::from).collect()))
    };
    let close = |a: &Tensor, b: &Tensor| {
        math != Math::Exact && a.shape() == b.shape() && values(a).is_some() && values(a) == values(b)
    };
    got.printed() == want.printed()
        && got.iter().count() == want.iter().count()
        && got.iter().zip(want.iter()).all(|((_, a), (_, b))| a == b || close(a, b))
}

/// Compiles a case with the `fixed` arguments as constants, and says what is wrong with its results. Where the
/// reference fails, the optimized program may do anything but crash.
pub fn fault(case: &Case, want: &Result<Results, Error>, setting: &Setting, fixed: &[bool]) -> Option<String> {
    let Setting { compiler, options } = setting;
    let mut program = compiler.read(&case.source, None).unwrap();
    let mut args = Vec::new();
    for ((name, value), &fix) in case.args.iter().zip(fixed) {
        let is_input = program.inputs().any(|input| input == *name);
        // An array that a C function writes cannot be fixed.
        if is_input && !(fix && program.fix(name, value.clone()).is_ok()) {
            args.push((*name, value.clone()));
        }
    }
    let kernel = compiler.compile(&program).unwrap_or_else(|error| panic!("{error}\n{}", case.source.text()));
    // Code that this machine cannot run must still be encoded, and pass the check of its registers.
    if options.isa.is_some_and(|isa| !isa.is_supported()) {
        kernel.emit(Emit::Asm).unwrap_or_else(|error| panic!("{error}\n{}", case.source.text()));
    }
    let got = kernel.run(args);
    let printed = (options.engine == Some(Engine::Interp))
        .then(|| reference(&Source::new("printed.core", kernel.emit(Emit::Core).unwrap()), case));
    // The terms of a C function refuse the arguments for which its sequential version runs.
    let is_c = case.source.name().ends_with(".c");
    let printed =
        printed.filter(|got| !(is_c && got.as_ref().is_err_and(|error| error.brief().contains("is declared"))));
    let is_right = |got: &Result<Results, Error>| match (got, want) {
        (Ok(got), Ok(want)) => agree(got, want, options.math),
        (Err(error), _) => want.is_err() && !error.brief().contains("internal"),
        _ => true,
    };
    let wrong = [&got].into_iter().chain(&printed).find(|got| !is_right(got))?;
    let stages = [Emit::Core, Emit::Loops].map(|form| kernel.emit(form).unwrap()).join("\n");
    let show = |results: &Result<Results, Error>| format!("{:?}", results.as_ref().map_err(Error::brief));
    let (text, got, want) = (case.source.text(), show(wrong), show(want));
    Some(format!("{options:?}\nfixed {fixed:?}\n{text}\n{:?}\n{stages}\ngot {got}\nwant {want}", case.args))
}

/// Each instruction set of this machine, and the interpreter, which takes the loops meant for AVX-512 if nothing else can.
pub fn targets() -> Vec<(Engine, Isa)> {
    let native = [Isa::Scalar, Isa::Avx2, Isa::Avx512].into_iter().filter(|isa| isa.is_supported());
    let interpreted = if Isa::Avx512.is_supported() { Isa::Avx2 } else { Isa::Avx512 };
    [(Engine::Interp, interpreted)].into_iter().chain(native.map(|isa| (Engine::Native, isa))).collect()
}

/// Tries a case under `base` on every target.
pub fn compare(case: &Case, base: &Options, rng: &mut fastrand::Rng) -> TestResult {
    let want = reference(&case.source, case);
    let fixed: Vec<bool> = case.args.iter().map(|_| rng.u8(..5) == 0).collect();
    for (engine, isa) in targets() {
        let mut options = base.clone();
        (options.engine, options.isa) = (Some(engine), Some(isa));
        if let Some(fault) = fault(case, &want, &Setting::new(options), &fixed) {
            return TestResult::error(fault);
        }
    }
    if want.is_ok() { TestResult::passed() } else { TestResult::discard() }
}
