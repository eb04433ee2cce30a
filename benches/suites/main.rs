//! Builds each C file of a suite with saturate, gcc and clang, checks them against `gcc -O0`, and times them in turns.
//!
//! ```sh
//! cargo bench --bench suites                                   # all four, on one core
//! cargo bench --bench suites -- kernels --only lu gemm --cores 2
//! ```

mod contestant;
mod data;
mod suite;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Parser;
use contestant::{Contestant, PEERS, Workshop};
use data::Arguments;
use indexmap::IndexMap;
use suite::{Kernel, SUITES};

/// No kernel counts for more in the mean, so that one algebraic win cannot hide losses.
const CAP: f64 = 4.0;
/// How long a contestant runs in each round, and the fewest calls that it makes.
const TURN: Duration = Duration::from_millis(300);
const LEAST_CALLS: usize = 3;

#[derive(Parser)]
struct Flags {
    /// The suites to run; all if none is named
    #[arg(value_parser = SUITES)]
    suites: Vec<String>,
    /// Only these kernels
    #[arg(long, num_args = 1.., value_name = "KERNEL")]
    only: Vec<String>,
    /// The threads of saturate's objects
    #[arg(long, default_value_t = 1)]
    cores: usize,
    /// How many turns each contestant gets
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

/// The least seconds of a call in one turn. The arrays are restored before each, outside the clock.
fn turn(contestant: &Contestant, arguments: &mut Arguments) -> f64 {
    let (end, mut times): (Instant, Vec<Duration>) = (Instant::now() + TURN, Vec::new());
    while times.len() < LEAST_CALLS || Instant::now() < end {
        arguments.restore();
        times.push(contestant.call(arguments));
    }
    times.iter().map(Duration::as_secs_f64).fold(f64::INFINITY, f64::min)
}

/// The seconds of each peer and last of saturate, for those that can be built and give the right results.
fn race(workshop: &Workshop, kernel: &Kernel, flags: &Flags) -> Vec<Option<f64>> {
    let reference: Contestant = workshop.reference(kernel);
    let peers = PEERS.iter().map(|peer| workshop.peer(kernel, peer));
    let mut contestants: Vec<Option<Contestant>> = peers.chain([workshop.saturate(kernel, flags.cores)]).collect();
    let [_, mut arguments]: [Arguments; 2] = [&kernel.small, &kernel.bench].map(|sizes| {
        let mut arguments: Arguments = Arguments::new(kernel, sizes);
        let wanted: Vec<Vec<f64>> = arguments.results_of(&reference);
        contestants.iter_mut().for_each(|slot| _ = slot.take_if(|it| !arguments.agrees(it, &wanted)));
        arguments
    });
    let mut best: Vec<Option<f64>> = vec![None; contestants.len()];
    for _ in 0..flags.rounds {
        for (contestant, best) in contestants.iter().zip(&mut best) {
            *best = contestant.as_ref().map(|it| turn(it, &mut arguments).min(best.unwrap_or(f64::INFINITY)));
        }
    }
    best
}

/// Milliseconds, to three digits.
fn cell(seconds: Option<f64>) -> String {
    let decimals = |ms: f64| (2.0 - ms.log10().floor()).max(0.0) as usize;
    seconds.map_or("-".to_owned(), |seconds| format!("{:.*}", decimals(seconds * 1e3), seconds * 1e3))
}

/// Prints the table of a suite, and tells whether saturate was right on every kernel.
fn table(suite: &str, kernels: &[Kernel], flags: &Flags) -> bool {
    let workshop: Workshop = Workshop::new();
    println!("\n| {suite}, ms | {} | saturate | fastest peer / saturate |", PEERS.map(|peer| peer.name).join(" | "));
    println!("| --- |{}", " ---: |".repeat(PEERS.len() + 2));
    let mut ratios: Vec<(f64, &str)> = Vec::new();
    let mut families: IndexMap<&str, Vec<f64>> = IndexMap::new();
    for kernel in kernels {
        let times: Vec<Option<f64>> = race(&workshop, kernel, flags);
        let fastest: f64 = times[..PEERS.len()].iter().flatten().copied().fold(f64::INFINITY, f64::min);
        let ours: Option<f64> = times[PEERS.len()];
        let verdict: String = ours.map_or("WRONG OR FAILED".to_owned(), |ours| format!("{:.2}", fastest / ours));
        println!("| {} | {} | {verdict} |", kernel.name, times.into_iter().map(cell).collect::<Vec<_>>().join(" | "));
        ratios.push((ours.map_or(0.0, |ours| fastest / ours), &kernel.name));
        kernel.family.iter().for_each(|family| families.entry(family).or_default().extend(ours));
    }
    let mean: f64 = (ratios.iter().map(|(ratio, _)| ratio.min(CAP).ln()).sum::<f64>() / ratios.len() as f64).exp();
    let (least, worst) = ratios.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).expect("there is a kernel");
    print!("\n{} core(s): {mean:.2} (geometric mean, capped at {CAP}); worst {worst} {least:.2}", flags.cores);
    for (family, mut times) in families.into_iter().filter(|(_, times)| times.len() > 1) {
        times.sort_by(f64::total_cmp);
        print!("; {family} spread {:.1}", times[times.len() - 1] / times[0]);
    }
    println!();
    least > 0.0
}

fn main() -> ExitCode {
    let flags: Flags = Flags::parse();
    let chosen =
        SUITES.into_iter().filter(|suite| flags.suites.is_empty() || flags.suites.iter().any(|it| it == suite));
    let mut suites: Vec<(&str, Vec<Kernel>)> = chosen.map(|suite| (suite, suite::read(suite))).collect();
    let is_known = |name: &&String| suites.iter().flat_map(|(_, all)| all).any(|kernel| kernel.name == **name);
    if let Some(name) = flags.only.iter().find(|name| !is_known(name)) {
        eprintln!("error: these suites have no kernel named `{name}`");
        return ExitCode::from(2);
    }
    let mut is_right: bool = true;
    for (suite, kernels) in &mut suites {
        kernels.retain(|kernel| flags.only.is_empty() || flags.only.contains(&kernel.name));
        is_right &= kernels.is_empty() || table(suite, kernels, &flags);
    }
    if is_right { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
