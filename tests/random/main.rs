//! Seeded random programs: optimized code on every engine and instruction set against the reference interpreter.
//!
//! `SATURATE_SEED` and `SATURATE_CASES` choose other programs, and more of them.

mod compare;
mod control_programs;
mod core_programs;
mod dag_programs;
mod fpcore_programs;
#[path = "../c/function.rs"]
#[allow(dead_code, reason = "the nests use only some of its styles")]
mod function;
mod guard;
mod hunt;
mod lazy;
mod nest_programs;
#[path = "../c/nests.rs"]
mod nests;
mod sac_programs;
mod scan_programs;

use compare::{
    Case, EAGER_NESTS, EAGER_THREADS, FOLLOWING_THREADS, FREE_LIBRARY, UNTUNED, check, compare, options, reference,
};
use quickcheck::TestResult;
use saturate::{Blas, Compiler, Emit, Engine, Extractor, Isa, Math, Options, Source};

/// Any cost model and extractor, and sometimes no rules.
fn varied(math: Math, rng: &mut fastrand::Rng) -> Options {
    options(|options| {
        options.math = math;
        options.cost = rng.choice(["cycles", "cycles", "flops", "size", FREE_LIBRARY]).unwrap().to_owned();
        options.extractor = rng.choice([Extractor::Search, Extractor::Search, Extractor::Tree]).unwrap();
        options.default_rules = rng.u8(..8) != 0;
    })
}

#[test]
fn core_programs_keep_every_bit() {
    check(
        |seed| {
            let mut rng = seed.rng();
            compare(&core_programs::case(&mut rng, seed.size, false), &varied(Math::Exact, &mut rng), &mut rng)
        },
        240,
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
        120,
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
        25,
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
        70,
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
        120,
    );
}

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
        90,
    );
}

#[test]
fn reordered_nests_change_no_result() {
    check(
        |seed| {
            let mut rng = seed.rng();
            let options = options(|options| {
                options.math = rng.choice([Math::Exact, Math::Reorder, Math::Fast]).unwrap();
                options.cost = rng.choice([EAGER_NESTS, EAGER_NESTS, EAGER_NESTS, "cycles"]).unwrap().to_owned();
                (options.blas, options.threads) = (Blas::None, rng.choice([1, 1, 2, 3]));
                options.schedules.extend(rng.bool().then(|| "double-buffering".to_owned()));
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

/// The tests above would pass as well if no row were fetched ahead.
#[test]
fn rows_that_are_reduced_are_fetched_ahead() {
    let compiler = Compiler::new(options(|options| {
        (options.math, options.blas) = (Math::Fast, Blas::None);
        (options.cost, options.isa) = (EAGER_NESTS.to_owned(), Some(Isa::Avx2));
    }))
    .unwrap();
    let fetches = |seed: &u64| {
        let case = nest_programs::KINDS[4](&mut fastrand::Rng::with_seed(*seed));
        let kernel = compiler.compile(&compiler.read(&case.source, None).unwrap()).unwrap();
        kernel.emit(Emit::Loops).unwrap().contains("fetches ahead")
    };
    assert!((0..12).filter(fetches).count() >= 6);
}

/// The tests above would pass as well if no nest were reordered.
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

#[test]
fn many_random_time_loops_alternate() {
    let forced = options(|options| {
        (options.cost, options.schedules) = (EAGER_NESTS.to_owned(), vec!["double-buffering".to_owned()]);
    });
    let compiler = Compiler::new(forced).unwrap();
    let alternates = |seed: &u64| {
        let case = nest_programs::KINDS[5](&mut fastrand::Rng::with_seed(*seed));
        let kernel = compiler.compile(&compiler.read(&case.source, None).unwrap()).unwrap();
        // That is the size of the second buffer, which no other step of these programs needs.
        kernel.emit(Emit::Loops).unwrap().contains("1073741824")
    };
    let count = (0..12).filter(alternates).count();
    assert!(count >= 4, "{count}");
}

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
        50,
    );
}

/// The test above would pass as well if all those loops ran as they are written.
#[test]
fn most_random_scans_run_in_lanes() {
    [Isa::Avx2, Isa::Avx512].into_iter().for_each(scans_run_in_lanes);
}

fn scans_run_in_lanes(isa: Isa) {
    let compiler = Compiler::new(options(|options| {
        (options.cost, options.isa, options.engine) = (EAGER_THREADS.to_owned(), Some(isa), Some(Engine::Interp));
    }));
    let compiler = compiler.unwrap();
    for (body, sign) in scan_programs::KINDS {
        let shows = |seed: &u64| {
            let case = scan_programs::case(&mut fastrand::Rng::with_seed(*seed), body, true);
            let kernel = compiler.compile(&compiler.read(&case.source, None).unwrap()).unwrap();
            kernel.emit(Emit::Loops).unwrap().contains(sign)
        };
        let count = (0..12).filter(shows).count();
        assert!(count >= 4, "{count} show `{sign}` under {isa:?}");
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
        120,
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
        100,
    );
}
