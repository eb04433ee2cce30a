//! The threads that run the parts of a fork in memory.
//!
//! Waking a thread of rayon's takes longer than many a loop. So a helper that has been woken keeps watching its seat
//! for a while, and the next fork only has to write there. The caller takes back any job that no helper has begun,
//! so it never waits for a thread to start, and a busy pool costs only speed.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rayon::{ThreadPool, ThreadPoolBuilder};

/// How long a helper waits for another job before it goes back to the pool.
const PATIENCE: Duration = Duration::from_micros(300);
/// How often a waiting thread looks before it offers its core to others.
const SPINS: u32 = 256;
/// A helper's stack, which holds one part's frame and the math functions that it calls.
const STACK_BYTES: usize = 16 << 20;

/// The states of a seat.
const IDLE: u8 = 0;
const POSTED: u8 = 1;
const TAKEN: u8 = 2;
const CLOSED: u8 = 3;

/// Takes the number of a member of the team, and how many there are.
type Job<'a> = &'a (dyn Fn(usize, usize) + Sync);

/// Where the caller meets one helper. It has cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
struct Seat {
    state: AtomicU8,
    /// Points to a [`Job`] from when one is posted until the seat is idle again.
    job: AtomicPtr<()>,
    is_attended: AtomicBool,
}

/// The calling thread, and a seat for each helper.
pub(super) struct Team(Vec<Arc<Seat>>);

/// A thread for each core but the caller's. There is none if the system refuses threads.
fn pool() -> Option<&'static ThreadPool> {
    static POOL: OnceLock<Option<ThreadPool>> = OnceLock::new();
    let start = || {
        let helpers: usize = std::thread::available_parallelism().map_or(1, usize::from) - 1;
        (helpers > 0).then(|| ThreadPoolBuilder::new().num_threads(helpers).stack_size(STACK_BYTES).build().ok())?
    };
    POOL.get_or_init(start).as_ref()
}

impl Team {
    /// A team of at most this many members, the caller included.
    pub fn new(members: usize) -> Team {
        let helpers: usize = pool().map_or(0, ThreadPool::current_num_threads).min(members.saturating_sub(1));
        Team((0..helpers).map(|_| Arc::default()).collect())
    }

    /// Runs `job` once for each member, and returns when all are done. The job must not unwind.
    pub fn run(&mut self, job: Job<'_>) {
        let members: usize = 1 + self.0.len();
        for (seat, member) in self.0.iter().zip(1..) {
            seat.job.store(std::ptr::from_ref(&job).cast_mut().cast(), Relaxed);
            seat.state.store(POSTED, Release);
            if !seat.is_attended.load(Relaxed)
                && let Some(pool) = pool()
            {
                seat.is_attended.store(true, Relaxed);
                let seat: Arc<Seat> = seat.clone();
                pool.spawn(move || seat.attend(member, members));
            }
        }
        job(0, members);
        self.0.iter().zip(1..).for_each(|(seat, member)| _ = seat.serve(member, members));
        for seat in &self.0 {
            while !spin_until(|| seat.state.load(Acquire) == IDLE) {
                std::thread::yield_now();
            }
        }
    }
}

impl Drop for Team {
    fn drop(&mut self) {
        self.0.iter().for_each(|seat| seat.state.store(CLOSED, Relaxed));
    }
}

impl Seat {
    /// Does the job that is posted, if there is one and no other thread is quicker.
    fn serve(&self, member: usize, members: usize) -> bool {
        let is_ours: bool =
            self.state.load(Relaxed) == POSTED && self.state.compare_exchange(POSTED, TAKEN, Acquire, Relaxed).is_ok();
        if is_ours {
            // SAFETY: `Team::run` posted a pointer to its job, and does not return until this seat is idle.
            let job: Job<'_> = unsafe { *self.job.load(Relaxed).cast::<Job<'_>>() };
            job(member, members);
            self.state.store(IDLE, Release);
        }
        is_ours
    }

    fn attend(&self, member: usize, members: usize) {
        let mut idle_since: Option<Instant> = None;
        while self.state.load(Relaxed) != CLOSED {
            if spin_until(|| self.serve(member, members)) {
                idle_since = None;
            } else if idle_since.get_or_insert_with(Instant::now).elapsed() < PATIENCE {
                std::thread::yield_now();
            } else {
                break;
            }
        }
        self.is_attended.store(false, Relaxed);
    }
}

fn spin_until(holds: impl Fn() -> bool) -> bool {
    (0..SPINS).inspect(|_| std::hint::spin_loop()).any(|_| holds())
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;

    use super::*;

    #[test]
    fn every_member_runs_once_while_teams_compete_for_the_pool() {
        let compete = || {
            let (mut team, parts) = (Team::new(3), [(); 3].map(|()| AtomicUsize::new(0)));
            for round in 1..=2_000 {
                team.run(&|member, members| {
                    parts.iter().skip(member).step_by(members).for_each(|runs| _ = runs.fetch_add(1, Relaxed));
                });
                assert!(parts.iter().all(|runs| runs.load(Relaxed) == round));
            }
        };
        std::thread::scope(|scope| (0..3).for_each(|_| _ = scope.spawn(compete)));
    }
}
