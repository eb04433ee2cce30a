//! Deals jobs to worker processes: a round of them is prepared on all cores, and then each is finished while nothing
//! else runs. A job that ends its worker, or takes too long, is reported, and the others go on.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::worker::{Worker, first_ready};
use crate::source::{Error, Result};

/// How many prepared jobs a round holds in memory for each worker.
const ROUND_JOBS: usize = 8;
/// A round that is this old takes no more jobs, so that rows keep coming.
const ROUND_TIME: Duration = Duration::from_secs(2);

/// Jobs, by their numbers from 0.
pub(in crate::cli) trait Work {
    type Prepared;
    type Row: Serialize + DeserializeOwned;

    /// Runs in a worker, beside other jobs.
    fn prepare(&self, job: usize) -> Self::Prepared;
    /// Runs in the same worker, alone.
    fn finish(&self, prepared: Self::Prepared) -> Self::Row;
    /// The row of a job that gave none.
    fn lost(&self, job: usize, error: &Error) -> Self::Row;
}

pub(in crate::cli) struct Crew<'a, W: Work> {
    work: &'a W,
    /// The time for each of a job's two parts.
    timeout: Duration,
    seats: Vec<Seat>,
    waiting: BTreeSet<usize>,
    /// The seat of each job that is prepared.
    prepared: BTreeMap<usize, usize>,
    rows: BTreeMap<usize, W::Row>,
}

#[derive(Default)]
struct Seat {
    worker: Option<Worker>,
    /// The job that it is at, and since when.
    busy: Option<(usize, Instant)>,
}

impl<'a, W: Work> Crew<'a, W> {
    pub fn new(work: &'a W, jobs: usize, workers: usize, timeout: Duration) -> Crew<'a, W> {
        let seats: Vec<Seat> = (0..workers.min(jobs)).map(|_| Seat::default()).collect();
        Crew { work, timeout, seats, waiting: (0..jobs).collect(), prepared: BTreeMap::new(), rows: BTreeMap::new() }
    }

    /// The rows in the order of their jobs. `tell` sees each as it finishes.
    pub fn run(mut self, mut tell: impl FnMut(&mut W::Row) -> Result<()>) -> Result<Vec<W::Row>> {
        while !self.waiting.is_empty() {
            let start: Instant = Instant::now();
            loop {
                let has_room: bool =
                    self.prepared.len() < ROUND_JOBS * self.seats.len() && start.elapsed() < ROUND_TIME;
                let idle: Option<usize> = self.seats.iter().position(|seat| seat.busy.is_none()).filter(|_| has_room);
                if let Some((seat, job)) = idle.and_then(|seat| Some((seat, self.waiting.pop_first()?))) {
                    self.ask(seat, job)?;
                } else if !self.listen(&mut tell)? {
                    break;
                }
            }
            while let Some((&job, &seat)) = self.prepared.first_key_value() {
                self.ask(seat, job)?;
                while self.listen(&mut tell)? {}
            }
        }
        Ok(self.rows.into_values().collect())
    }

    /// A worker prepares a job when first asked for it, and finishes it when asked again.
    fn ask(&mut self, seat: usize, job: usize) -> Result<()> {
        let (work, mut held): (&W, BTreeMap<usize, W::Prepared>) = (self.work, BTreeMap::new());
        let answer = |job: usize| {
            let row: Option<W::Row> = held.remove(&job).map(|prepared| work.finish(prepared));
            held.extend(row.is_none().then(|| (job, work.prepare(job))));
            serde_json::to_string(&row).unwrap_or_default()
        };
        let Seat { worker, busy } = &mut self.seats[seat];
        let started = worker.take().map_or_else(|| Worker::start(answer), Ok);
        worker.insert(started.map_err(|cause| Error::io("start", "a process", &cause))?).ask(job);
        *busy = Some((job, Instant::now()));
        Ok(())
    }

    /// Waits for news of a job, and says whether any was under way.
    fn listen(&mut self, tell: &mut impl FnMut(&mut W::Row) -> Result<()>) -> Result<bool> {
        let under_way = |(at, seat): (usize, &Seat)| seat.busy.map(|(job, since)| (since, at, job));
        let busy: Vec<(Instant, usize, usize)> = self.seats.iter().enumerate().filter_map(under_way).collect();
        let Some(&oldest) = busy.iter().min() else { return Ok(false) };
        let workers = busy.iter().filter_map(|&(_, seat, _)| self.seats[seat].worker.as_ref());
        let ready: Option<usize> = first_ready(workers, self.timeout.saturating_sub(oldest.0.elapsed()));
        let (since, seat, job) = ready.map_or(oldest, |at| busy[at]);
        let answer: Result<Option<W::Row>> = match self.seats[seat].worker.as_mut().filter(|_| ready.is_some()) {
            Some(worker) => match worker.answer() {
                Ok(line) => serde_json::from_str(&line).map_err(Error::internal),
                Err(ending) => Err(Error::failed(format!("its process {ending}"))),
            },
            None if since.elapsed() < self.timeout => return Ok(true),
            None => Err(Error::failed(format!("it is past the limit of {:?} that `--timeout` sets", self.timeout))),
        };
        self.seats[seat].busy = None;
        self.prepared.remove(&job);
        let row: Option<W::Row> = answer.unwrap_or_else(|error| {
            self.seats[seat].worker = None;
            self.waiting.extend(self.prepared.extract_if(.., |_, other| *other == seat).map(|(job, _)| job));
            Some(self.work.lost(job, &error))
        });
        match row {
            Some(row) => tell(self.rows.entry(job).or_insert(row))?,
            None => _ = self.prepared.insert(job, seat),
        }
        Ok(true)
    }
}
