//! Times kernels side by side.

use std::time::{Duration, Instant};

use crate::ir::Tensor;
use crate::pipeline::{Call, Kernel};
use crate::source::Result;

const ROUNDS: usize = 7;
/// A round repeats a quick kernel until it has taken this long.
const ROUND_TIME: Duration = Duration::from_micros(300);

/// The least time of one call of each kernel, in nanoseconds, over rounds that take the kernels in turn.
pub(super) fn compare(kernels: &[Kernel], args: &[Tensor]) -> Result<Vec<f64>> {
    let mut calls: Vec<Call> =
        kernels.iter().map(|kernel| kernel.prepare_bound(args.to_vec())).collect::<Result<_>>()?;
    let mut least: Vec<f64> = vec![f64::INFINITY; calls.len()];
    for _ in 0..ROUNDS {
        for (call, least) in calls.iter_mut().zip(&mut least) {
            *least = least.min(round(call, args)?);
        }
    }
    Ok(least)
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
