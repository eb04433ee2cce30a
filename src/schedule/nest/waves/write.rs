//! The loops of the waves.
//!
//! ```text
//! for each round of several time steps
//!   for each of two phases                     only with threads
//!     for each band of rows                    threads share these
//!       for each wave
//!         for each step of the round           each sweep, over the wave's rows less its lag
//! ```
//!
//! In the first phase each band gives up, at both ends, the rows that its neighbours have not yet made ready. The
//! second fills those gaps. With pivots, the first phase finishes the round's pivots and the second shares the rest.

use super::super::copy::Copier;
use super::super::{Pass, whole};
use super::reach::Reach;
use super::sweeps;
use crate::ir::Prim;
use crate::schedule::code::{Code, Range};
use crate::schedule::loops::{Loop, Stmt, Var};

/// The most time steps of a round.
const ROUND_LIMIT: i64 = 64;

#[derive(Clone, Copy)]
struct Round {
    steps: Range,
    rows: Range,
    /// The rows of a wave, the lag of one sweep, and that of all the round's.
    height: Var,
    lag: Var,
    lags: Var,
}

/// The rows that the first sweep of a round takes. Each later one gives up `shrink` more at both ends.
#[derive(Clone, Copy)]
struct Band {
    rows: Range,
    shrink: Var,
}

impl Pass<'_> {
    pub(super) fn waves(&mut self, time: &Loop, reach: &Reach, original: &[Stmt]) {
        let is_shared: bool = sweeps(time).all(|sweep| sweep.independent) && (reach.has_pivot || !reach.drifts);
        let bands: i64 = if is_shared { self.threads as i64 } else { 1 };
        let code: &mut Code = &mut self.code;
        let (all, count): (Range, i64) = (Range::new(time.lo, time.hi), sweeps(time).count() as i64);
        let (rows, steps) = (reach.rows(code, all), code.length(all));
        let (span, step_lag) = (code.length(rows), code.with(Prim::Mul, reach.lag, count));
        let [budget, step_bytes] =
            [self.tuning.wave_bytes, self.tuning.wave_step_bytes].map(|it| code.number(whole(it)));
        let cached: Var = code.quotient(budget, reach.row_bytes);
        let height: Var = code.quotient(step_bytes, reach.row_bytes);
        let height: Var = code.with(Prim::Max, height, 1);
        // Each step of a round keeps its lag and its pivot in the cache.
        let kept: Var = code.with(Prim::Add, step_lag, reach.has_pivot.into());
        let mut round: Var = code.quotient(cached, kept);
        let mut tests: Vec<Var> = vec![reach.holds, code.with(Prim::Gt, steps, i64::from(count == 1))];
        let fits: Var = code.with(Prim::Mul, cached, bands);
        tests.push(code.prim(Prim::Gt, &[span, fits]));
        if bands > 1 && reach.has_pivot {
            tests.push(code.with(Prim::Eq, reach.lag, 0));
        } else if bands > 1 {
            // The gaps at the two ends of a band must not meet.
            let width: Var = code.with(Prim::Div, span, 2 * bands);
            let width: Var = code.sub(width, reach.lag);
            let most: Var = code.quotient(width, step_lag);
            tests.push(code.with(Prim::Gt, most, 0));
            round = code.min(round, most);
        }
        let round: Var = code.with(Prim::Min, round, ROUND_LIMIT);
        let round: Var = code.with(Prim::Max, round, 1);
        let rounds: Var = code.pieces(steps, round);
        let (round, pays, numbers) = (code.pieces(steps, rounds), code.all(&tests), code.below(rounds));
        let each_round = |pass: &mut Self, number: Var| {
            let code: &mut Code = &mut pass.code;
            let first: Var = code.advance(time.lo, number, round);
            let steps: Range = code.part(all, first, round);
            let (rows, lags) = (reach.rows(code, steps), code.mul(round, step_lag));
            pass.round(time, reach, Round { steps, rows, height, lag: reach.lag, lags }, bands);
        };
        self.version(pays, original, |pass| pass.each(numbers, each_round, |_| ()));
    }

    fn round(&mut self, time: &Loop, reach: &Reach, round: Round, bands: i64) {
        let code: &mut Code = &mut self.code;
        let (zero, span) = (code.number(0), code.length(round.rows));
        if bands == 1 {
            return self.band(time, round, None, span);
        }
        let (two, count) = (code.number(2), code.number(bands));
        let (phases, numbers) = (code.below(two), code.below(count));
        let each_phase = |pass: &mut Self, phase: Var| {
            let code: &mut Code = &mut pass.code;
            let is_first: Var = code.prim(Prim::Eq, &[phase, zero]);
            // The bands start at `start`, `width` apart, and end by `end`. None of them covers more than `most` rows.
            let (start, width, end, most, shrink): (Var, Var, Var, Var, Var) = if reach.has_pivot {
                let last: Var = code.with(Prim::Sub, round.steps.hi, 1);
                let after: Var = reach.after_pivots(code, last);
                let (head, rest) = (code.sub(after, round.rows.lo), code.sub(round.rows.hi, after));
                let share: Var = code.pieces(rest, count);
                let width: Var = code.select(is_first, head, share);
                let (start, end) =
                    (code.select(is_first, round.rows.lo, after), code.select(is_first, after, round.rows.hi));
                (start, width, end, width, zero)
            } else {
                let (width, grow) = (code.pieces(span, count), code.sub(zero, round.lag));
                let (wide, gap) = (code.add(width, round.lags), code.add(round.lags, round.lags));
                (
                    round.rows.lo,
                    width,
                    code.advance(round.rows.lo, count, width),
                    code.select(is_first, wide, gap),
                    code.select(is_first, round.lag, grow),
                )
            };
            let each_band = |pass: &mut Self, number: Var| {
                let code: &mut Code = &mut pass.code;
                let lo: Var = code.advance(start, number, width);
                let mut rows: Range = code.part(Range::new(start, end), lo, width);
                if !reach.has_pivot {
                    // The outer ends have no neighbour, so they start far enough out to lose nothing.
                    let [is_top, is_bottom] = [0, bands - 1].map(|it| code.with(Prim::Eq, number, it));
                    let (above, below) = (code.sub(start, round.lags), code.add(end, round.lags));
                    rows.lo = code.select(is_top, above, rows.lo);
                    rows.hi = code.select(is_bottom, below, rows.hi);
                    rows.hi = code.select(is_first, rows.hi, rows.lo);
                }
                pass.band(time, round, Some(Band { rows, shrink }), most);
            };
            pass.each(numbers, each_band, |bands| bands.independent = true);
        };
        self.each(phases, each_phase, |_| ());
    }

    /// The waves over a band, or over all rows. `most` bounds how many rows that is.
    fn band(&mut self, time: &Loop, round: Round, band: Option<Band>, most: Var) {
        let code: &mut Code = &mut self.code;
        // A sweep is as far ahead of its first row as it lags, so no wave is needed before the band's start.
        let start: Var = band.map_or(round.rows.lo, |band| code.max(band.rows.lo, round.rows.lo));
        let length: Var = code.add(most, round.lags);
        let count: Var = code.pieces(length, round.height);
        let numbers: Range = code.below(count);
        let each_wave = |pass: &mut Self, number: Var| {
            let front: Var = pass.code.advance(start, number, round.height);
            pass.each(round.steps, |pass, step| self::step(&mut pass.code, time, round, band, [step, front]), |_| ());
        };
        self.each(numbers, each_wave, |_| ());
    }
}

/// One time step of the wave whose first sweep starts at row `front`.
fn step(code: &mut Code, time: &Loop, round: Round, band: Option<Band>, [step, front]: [Var; 2]) {
    let (mut copier, earlier): (Copier, Var) = (Copier::at(time.index, step), code.sub(step, round.steps.lo));
    let mut stage: Var = code.with(Prim::Mul, earlier, sweeps(time).count() as i64);
    for stmt in &time.body.stmts {
        let Stmt::Loop(sweep) = stmt else {
            copier.stmt(code, stmt);
            continue;
        };
        let (own, behind): (Range, Var) = (copier.range(sweep), code.mul(stage, round.lag));
        let lo: Var = code.sub(front, behind);
        let mut rows: Range = Range::new(code.max(lo, own.lo), code.part(own, lo, round.height).hi);
        if let Some(band) = band {
            let lost: Var = code.mul(stage, band.shrink);
            let (lo, hi) = (code.add(band.rows.lo, lost), code.sub(band.rows.hi, lost));
            rows = Range::new(code.max(rows.lo, lo), code.min(rows.hi, hi));
        }
        let copy: Loop = copier.repeat(code, sweep, rows);
        code.push(Stmt::Loop(Box::new(copy)));
        stage = code.with(Prim::Add, stage, 1);
    }
}
