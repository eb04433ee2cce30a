//! Programs of every kind, each under one random setting. It goes on past a fault, so it can run for hours.
//!
//! The programs are numbered. `SATURATE_SEED` is the first, so with `SATURATE_CASES=1` it shows one in full.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;
use saturate::{Blas, Extractor, Math, Source};

use crate::compare::{
    Case, EAGER_NESTS, EAGER_THREADS, FOLLOWING_THREADS, FREE_LIBRARY, Setting, fault, options, reference, targets,
    variable,
};
use crate::{
    control_programs, core_programs, dag_programs, fpcore_programs, function, nest_programs, nests, sac_programs,
    scan_programs,
};

/// So many programs in a row share a setting, since loading one takes longer than most programs do.
const RUN: u64 = 16;

/// A name, a share, and a maker that is told the size and whether the mode is exact.
type Kind = (&'static str, u32, fn(&mut Rng, u32, bool) -> Option<Case>);

/// The kinds that take longer have smaller shares. Those whose values round have no case unless the mode is exact.
const KINDS: [Kind; 9] = [
    ("core", 400, |rng, size, exact| Some(core_programs::case(rng, size, !exact))),
    ("fpcore", 600, |rng, size, exact| exact.then(|| fpcore_programs::case(rng, size))),
    ("dag", 200, |rng, size, _| Some(dag_programs::case(rng, size))),
    ("dag, linear algebra", 30, |rng, _, _| Some(dag_programs::linear_algebra(rng))),
    ("sac", 10, |rng, size, _| Some(sac_programs::case(rng, size))),
    ("sac, control", 15, |rng, size, _| Some(control_programs::case(rng, size))),
    ("c", 8, |rng, _, exact| exact.then(|| c_function(rng))),
    ("c, nests", 8, |rng, _, _| Some(rng.choice(nest_programs::KINDS)?(rng))),
    ("c, scans", 4, |rng, _, exact| {
        let (body, _) = rng.choice(scan_programs::KINDS)?;
        Some(scan_programs::case(rng, body, exact))
    }),
];

fn c_function(rng: &mut Rng) -> Case {
    let (made, n) = (nests::function(rng.u64(..)), rng.usize(..20));
    let args = function::arguments(&made, n, &function::inputs(made.side(n), rng.u64(..)));
    Case { source: Source::new("f.c", made.text()), args: args.into() }
}

fn setting(rng: &mut Rng) -> (Setting, bool) {
    let options = options(|options| {
        options.math = rng.choice([Math::Exact, Math::Exact, Math::Reorder, Math::Fast]).unwrap();
        let shipped = ["cycles", "cycles", "cycles", "latency", "flops", "memory", "size"];
        let eager = [FREE_LIBRARY, EAGER_THREADS, EAGER_THREADS, FOLLOWING_THREADS, EAGER_NESTS];
        options.cost = rng.choice([&shipped[..], &eager].concat()).unwrap().to_owned();
        options.extractor = match rng.u8(..64) {
            0 => Extractor::Ilp,
            1..=16 => Extractor::Tree,
            17..=32 => Extractor::Greedy,
            _ => Extractor::Search,
        };
        if options.extractor == Extractor::Ilp {
            options.time_limit = Duration::from_millis(60);
        }
        let (engine, isa) = rng.choice(targets()).unwrap();
        (options.engine, options.isa, options.threads) = (Some(engine), Some(isa), rng.choice([1, 1, 2, 3]));
        (options.blas, options.default_rules) = (rng.choice([Blas::Builtin, Blas::None]).unwrap(), rng.u8(..16) != 0);
    });
    let is_exact = options.math == Math::Exact;
    (Setting::new(options), is_exact)
}

fn case(rng: &mut Rng, is_exact: bool) -> (&'static str, Case) {
    loop {
        let (name, share, make) = rng.choice(KINDS).unwrap();
        let size = 1 + (0..3).map(|_| rng.u32(..6)).min().unwrap();
        if let Some(case) = (rng.u32(..1000) < share).then(|| make(rng, size, is_exact)).flatten() {
            return (name, case);
        }
    }
}

static CURRENT: AtomicU64 = AtomicU64::new(0);

extern "C" fn name_the_crash(_: libc::c_int) {
    eprintln!("a fault of memory, at program {}", CURRENT.load(Ordering::Relaxed));
    std::process::abort();
}

#[test]
fn any_program_under_any_setting() {
    let (first, count) = (variable("SATURATE_SEED").unwrap_or(0), variable("SATURATE_CASES").unwrap_or(500));
    if variable("SATURATE_SEED").is_some() {
        // SAFETY: the handler never returns.
        unsafe { libc::signal(libc::SIGSEGV, name_the_crash as *const () as usize) };
    }
    // For each kind: its programs, those on which the reference gave a result, and their time.
    let mut tally: BTreeMap<&str, (u64, u64, Duration)> = BTreeMap::new();
    let (mut faults, mut current) = (Vec::new(), None);
    for number in first..first + count {
        CURRENT.store(number, Ordering::Relaxed);
        current.take_if(|_| number % RUN == 0);
        let (setting, is_exact) = current.get_or_insert_with(|| setting(&mut Rng::with_seed(!(number / RUN))));
        let (mut rng, start) = (Rng::with_seed(Rng::with_seed(number).u64(..)), Instant::now());
        let (kind, case) = case(&mut rng, *is_exact);
        let fixed: Vec<bool> = case.args.iter().map(|_| rng.u8(..5) == 0).collect();
        let row = tally.entry(kind).or_default();
        let attempt = || {
            let want = reference(&case.source, &case);
            row.1 += u64::from(want.is_ok());
            fault(&case, &want, setting, &fixed)
        };
        let panicked = |_| Some(format!("a panic, with {fixed:?} fixed\n{}\n{:?}", case.source.text(), case.args));
        if let Some(fault) = catch_unwind(AssertUnwindSafe(attempt)).unwrap_or_else(panicked) {
            eprintln!("program {number} ({kind}) is wrong\n{}", if count == 1 { &fault } else { "" });
            faults.push(number);
        }
        (row.0, row.2) = (row.0 + 1, row.2 + start.elapsed());
    }
    for (kind, (programs, compared, time)) in tally {
        eprintln!("{kind}: {programs} programs, {compared} with results, {:.1} s", time.as_secs_f64());
    }
    assert_eq!(faults, [0u64; 0]);
}
