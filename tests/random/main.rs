//! Seeded random programs: optimized code on every engine and instruction set against the reference interpreter.
//!
//! `SATURATE_SEED` and `SATURATE_CASES` choose other programs, and more of them.

mod control_programs;
mod core_programs;
mod dag_programs;
mod nest_programs;
mod sac_programs;
mod scan_programs;

use quickcheck::{Arbitrary, Gen, QuickCheck, TestResult};
use saturate::{Blas, Compiler, Emit, Engine, Error, Extractor, Isa, Math, Options, Results, Source, Tensor};

pub struct Case {
    pub source: Source,
    pub args: Vec<(&'static str, Tensor)>,
}

/// What a case is made from. It shrinks to smaller programs.
#[derive(Clone, Debug)]
struct Seed {
    seed: u64,
    size: u32,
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
    fn rng(&self) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.seed)
    }
}

fn check(property: fn(Seed) -> TestResult, cases: u64) {
    let setting = |name: &str| std::env::var(name).ok().and_then(|value| value.parse().ok());
    let cases = setting("SATURATE_CASES").unwrap_or(cases);
    let generator = Gen::from_size_and_seed(100, setting("SATURATE_SEED").unwrap_or(1));
    QuickCheck::new().rng(generator).tests(cases).min_tests_passed(cases).max_tests(cases * 20).quickcheck(property);
}

fn options(set: impl FnOnce(&mut Options)) -> Options {
    let mut options = Options::default();
    (options.math, options.blas, options.threads) = (Math::Exact, Blas::Builtin, Some(1));
    set(&mut options);
    options
}

fn reference(source: &Source, case: &Case) -> Result<Results, Error> {
    let compiler =
        Compiler::new(options(|options| (options.engine, options.optimize) = (Some(Engine::Interp), false)))?;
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

/// Compiles a case under `base`, for the counting interpreter and for each instruction set. Where the reference
/// fails, the optimized program may do anything but crash.
fn compare(case: &Case, base: &Options, rng: &mut fastrand::Rng) -> TestResult {
    let want = reference(&case.source, case);
    let native = [Isa::Scalar, Isa::Avx2, Isa::Avx512]
        .into_iter()
        .filter(|isa| isa.is_supported())
        .map(|isa| (Engine::Native, isa));
    let fixed: Vec<bool> = case.args.iter().map(|_| rng.u8(..5) == 0).collect();
    for (engine, isa) in [(Engine::Interp, Isa::Avx2)].into_iter().chain(native) {
        let mut options = base.clone();
        (options.engine, options.isa) = (Some(engine), Some(isa));
        let compiler = Compiler::new(options).unwrap();
        let mut program = compiler.read(&case.source, None).unwrap();
        let mut args = Vec::new();
        for ((name, value), &fix) in case.args.iter().zip(&fixed) {
            let is_input = program.inputs().any(|input| input == *name);
            // An array that a C function writes cannot be fixed.
            if is_input && !(fix && program.fix(name, value.clone()).is_ok()) {
                args.push((*name, value.clone()));
            }
        }
        let kernel = compiler.compile(&program).unwrap_or_else(|error| panic!("{error}\n{}", case.source.text()));
        let got = kernel.run(args);
        let printed = (engine == Engine::Interp)
            .then(|| reference(&Source::new("printed.core", kernel.emit(Emit::Core).unwrap()), case));
        let is_right = |got: &Result<Results, Error>| match (got, &want) {
            (Ok(got), Ok(want)) => agree(got, want, base.math),
            (Err(error), _) => want.is_err() && !error.brief().contains("internal"),
            _ => true,
        };
        if let Some(wrong) = [&got].into_iter().chain(&printed).find(|got| !is_right(got)) {
            let stages = [Emit::Core, Emit::Loops].map(|form| kernel.emit(form).unwrap()).join("\n");
            let setting = format!("{engine:?} {isa:?} {:?} {} fixed {fixed:?}", base.math, base.cost);
            let show = |results: &Result<Results, Error>| format!("{:?}", results.as_ref().map_err(Error::brief));
            return TestResult::error(format!(
                "{setting}\n{}\n{:?}\n{stages}\ngot {}\nwant {}",
                case.source.text(),
                case.args,
                show(wrong),
                show(&want)
            ));
        }
    }
    if want.is_ok() { TestResult::passed() } else { TestResult::discard() }
}

/// Any cost model and extractor, and sometimes no rules.
fn varied(math: Math, rng: &mut fastrand::Rng) -> Options {
    options(|options| {
        options.math = math;
        options.cost = rng.choice(["cycles", "cycles", "flops", "size", FREE_LIBRARY]).unwrap().to_owned();
        options.extractor = rng.choice([Extractor::Search, Extractor::Search, Extractor::Tree]).unwrap();
        options.default_rules = rng.u8(..8) != 0;
    })
}

const FREE_LIBRARY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/free-library.cost");

#[test]
fn core_programs_keep_every_bit() {
    check(
        |seed| {
            let mut rng = seed.rng();
            compare(&core_programs::case(&mut rng, seed.size, false), &varied(Math::Exact, &mut rng), &mut rng)
        },
        400,
    );
}

/// Small whole numbers under `+ - *` round nowhere, so every mode must give the same values.
#[test]
fn core_programs_keep_whole_numbers_in_every_mode() {
    check(
        |seed| {
            let mut rng = seed.rng();
            let math = if rng.bool() { Math::Reorder } else { Math::Fast };
            compare(&core_programs::case(&mut rng, seed.size, true), &varied(math, &mut rng), &mut rng)
        },
        200,
    );
}

#[test]
fn array_operations_compose() {
    check(
        |seed| {
            let mut rng = seed.rng();
            let math = rng.choice([Math::Exact, Math::Reorder, Math::Fast]).unwrap();
            compare(&sac_programs::case(&mut rng, seed.size), &varied(math, &mut rng), &mut rng)
        },
        60,
    );
}

#[test]
fn whole_programs_keep_their_results_and_their_output() {
    check(
        |seed| {
            let mut rng = seed.rng();
            let math = rng.choice([Math::Exact, Math::Reorder, Math::Fast]).unwrap();
            compare(&control_programs::case(&mut rng, seed.size), &varied(math, &mut rng), &mut rng)
        },
        120,
    );
}

#[test]
fn dags_on_overlapping_memory() {
    check(
        |seed| {
            let mut rng = seed.rng();
            let math = rng.choice([Math::Exact, Math::Reorder, Math::Fast]).unwrap();
            compare(&dag_programs::case(&mut rng, seed.size), &varied(math, &mut rng), &mut rng)
        },
        200,
    );
}

const EAGER_THREADS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/eager-threads.cost");
const FOLLOWING_THREADS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/following-threads.cost");

/// The interpreter also reports any element that two parts of a fork would race for.
#[test]
fn threads_change_no_result() {
    check(
        |seed| {
            let mut rng = seed.rng();
            let math = rng.choice([Math::Exact, Math::Reorder, Math::Fast]).unwrap();
            let case = match rng.u8(..8) {
                0 => sac_programs::case(&mut rng, seed.size),
                1 => dag_programs::linear_algebra(&mut rng),
                2 | 3 => dag_programs::case(&mut rng, seed.size),
                _ => core_programs::case(&mut rng, seed.size, math != Math::Exact),
            };
            let mut options = varied(math, &mut rng);
            options.cost =
                rng.choice([EAGER_THREADS, EAGER_THREADS, EAGER_THREADS, FOLLOWING_THREADS]).unwrap().to_owned();
            options.threads = rng.choice([1, 2, 2, 3, 3]);
            compare(&case, &options, &mut rng)
        },
        300,
    );
}

const EAGER_NESTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/eager-nests.cost");

#[test]
fn reordered_nests_change_no_result() {
    check(
        |seed| {
            let mut rng = seed.rng();
            let options = options(|options| {
                options.math = rng.choice([Math::Exact, Math::Reorder, Math::Fast]).unwrap();
                options.cost = rng.choice([EAGER_NESTS, EAGER_NESTS, EAGER_NESTS, "cycles"]).unwrap().to_owned();
                (options.blas, options.threads) = (Blas::None, rng.choice([1, 1, 2, 3]));
            });
            let case = match rng.u8(..8) {
                0 => sac_programs::case(&mut rng, seed.size),
                1 => nest_programs::KINDS[0](&mut rng),
                _ => rng.choice(nest_programs::KINDS).unwrap()(&mut rng),
            };
            compare(&case, &options, &mut rng)
        },
        40,
    );
}

/// The test above would pass as well if no nest were reordered.
#[test]
fn most_random_nests_are_reordered() {
    for (kind, make) in nest_programs::KINDS.into_iter().enumerate() {
        let is_reordered = |seed: &u64| {
            let case = make(&mut fastrand::Rng::with_seed(*seed));
            let [eager, plain] = [EAGER_NESTS, UNTUNED].map(|cost| {
                let compiler = Compiler::new(options(|options| {
                    (options.math, options.blas) = (Math::Fast, Blas::None);
                    (options.cost, options.isa) = (cost.to_owned(), Some(Isa::Avx2));
                }))
                .unwrap();
                compiler.compile(&compiler.read(&case.source, None).unwrap()).unwrap().emit(Emit::Loops).unwrap()
            });
            eager.matches("for ").count() > plain.matches("for ").count()
        };
        let count = (0..12).filter(is_reordered).count();
        assert!(count >= 4, "{count} of kind {kind}");
    }
}

const UNTUNED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/untuned.cost");

#[test]
fn scans_change_no_result() {
    check(
        |seed| {
            let mut rng = seed.rng();
            let options = options(|options| {
                options.math = rng.choice([Math::Exact, Math::Exact, Math::Reorder, Math::Fast]).unwrap();
                options.cost = rng.choice([EAGER_THREADS, EAGER_THREADS, "cycles"]).unwrap().to_owned();
                options.threads = rng.choice([1, 1, 2]);
            });
            let (body, _) = rng.choice(scan_programs::KINDS).unwrap();
            compare(&scan_programs::case(&mut rng, body, options.math == Math::Exact), &options, &mut rng)
        },
        120,
    );
}

/// The test above would pass as well if all those loops ran as they are written.
#[test]
fn most_random_scans_run_in_lanes() {
    let compiler = Compiler::new(options(|options| {
        (options.cost, options.isa, options.engine) =
            (EAGER_THREADS.to_owned(), Some(Isa::Avx512), Some(Engine::Interp));
    }));
    let compiler = compiler.unwrap();
    for (body, sign) in scan_programs::KINDS {
        let shows = |seed: &u64| {
            let case = scan_programs::case(&mut fastrand::Rng::with_seed(*seed), body, true);
            let kernel = compiler.compile(&compiler.read(&case.source, None).unwrap()).unwrap();
            kernel.emit(Emit::Loops).unwrap().contains(sign)
        };
        let count = (0..12).filter(shows).count();
        assert!(count >= 4, "{count} show `{sign}`");
    }
}

#[test]
fn routines_take_any_strides() {
    check(
        |seed| {
            let mut rng = seed.rng();
            let options = options(|options| (options.math, options.cost) = (Math::Reorder, FREE_LIBRARY.to_owned()));
            compare(&dag_programs::linear_algebra(&mut rng), &options, &mut rng)
        },
        200,
    );
}

#[test]
fn residual_dags_mean_the_same() {
    check(
        |seed| {
            let mut rng = seed.rng();
            let case = dag_programs::case(&mut rng, seed.size);
            let Ok(want) = reference(&case.source, &case) else { return TestResult::discard() };
            let compiler = Compiler::new(options(|_| {})).unwrap();
            let mut program = compiler.read(&case.source, None).unwrap();
            for (name, value) in case.args.iter().filter(|(name, _)| *name != "memory" && rng.u8(..4) != 0) {
                if program.inputs().any(|input| input == *name) {
                    program.fix(name, value.clone()).unwrap();
                }
            }
            let residual = compiler
                .compile(&program)
                .unwrap()
                .emit(Emit::Dag)
                .unwrap_or_else(|error| panic!("{error}\n{}", case.source.text()));
            let got = reference(&Source::new("residual.dag", residual.clone()), &case);
            match got.as_ref().is_ok_and(|got| got.iter().all(|(name, value)| want.get(name) == Some(value))) {
                true => TestResult::passed(),
                false => TestResult::error(format!(
                    "{}\n{:?}\n{residual}\ngot {:?}\nwant {want:?}",
                    case.source.text(),
                    case.args,
                    got.map_err(|e| e.brief())
                )),
            }
        },
        150,
    );
}
