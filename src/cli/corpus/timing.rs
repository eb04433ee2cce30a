//! Times kernels side by side.

use std::time::{Duration, Instant};

use crate::ir::Tensor;
use crate::pipeline::{Call, Kernel};
use crate::source::Result;

/// How many rounds run on one copy of the arguments.
const ROUNDS: usize = 7;
/// A round repeats a quick kernel until it has taken this long.
const ROUND_TIME: Duration = Duration::from_micros(300);

/// The least time of one call of each kernel, in nanoseconds.
pub(in crate::cli) fn least(kernels: &[&Kernel], args: &[Tensor]) -> Result<Vec<f64>> {
    Ok(times(kernels, args, ROUNDS)?.iter().map(|times| times[0]).collect())
}

/// For each kernel, the nanoseconds of one call in each round, least first. A round takes the kernels in turn.
///
/// Where its arrays lie changes a kernel's time too, so every few rounds all get new ones, in another order.
pub(in crate::cli) fn times(kernels: &[&Kernel], args: &[Tensor], rounds: usize) -> Result<Vec<Vec<f64>>> {
    let mut times: Vec<Vec<f64>> = vec![Vec::new(); kernels.len()];
    for (turn, first) in (0..rounds).step_by(ROUNDS).enumerate() {
        let order = (0..kernels.len()).map(|at| (at + turn) % kernels.len());
        let mut calls: Vec<(usize, Call)> =
            order.map(|at| Ok((at, kernels[at].prepare_bound(args.to_vec())?))).collect::<Result<_>>()?;
        // The first call allocates, and touches each page for the first time.
        calls.iter_mut().try_for_each(|(_, call)| call.run())?;
        for _ in first..rounds.min(first + ROUNDS) {
            calls.iter_mut().try_for_each(|(at, call)| round(call, args).map(|time| times[*at].push(time)))?;
        }
    }
    times.iter_mut().for_each(|times| times.sort_by(f64::total_cmp));
    Ok(times)
}

/// A kernel that overwrites an argument gets it back before each call, since it might not end on its own output.
fn round(call: &mut Call, args: &[Tensor]) -> Result<f64> {
    let (mut spent, mut calls, mut batch) = (Duration::ZERO, 0u32, 1u32);
    let start: Instant = Instant::now();
    while calls == 0 || start.elapsed() < ROUND_TIME {
        let is_pure: bool = !call.restore(args);
        let begun: Instant = Instant::now();
        (0..batch).try_for_each(|_| call.run())?;
        (spent, calls) = (spent + begun.elapsed(), calls + batch);
        batch *= if is_pure { 2 } else { 1 };
    }
    Ok(spent.as_nanos() as f64 / f64::from(calls))
}
