//! The one place that calls the solver: microlp, or HiGHS under the `highs` feature.
//!
//! Both take a time limit, but look at the clock only now and then. So a solver runs on a thread of its own, and the
//! caller waits no longer than the deadline. A solver that is late ends at its next look at the clock, and the limits
//! on size keep that soon.

use std::ops::RangeInclusive;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use good_lp::{
    Expression, ProblemVariables, Solution, SolutionStatus, SolverModel, Variable, WithMipGap, WithTimeLimit, variable,
};

#[cfg(feature = "highs")]
use good_lp::highs as backend;
#[cfg(not(feature = "highs"))]
use good_lp::microlp as backend;

/// The most rows, or offers, that the solver is given.
pub(super) const ROW_LIMIT: usize = if cfg!(feature = "highs") { 200_000 } else { 20_000 };
/// The most terms in all the rows.
const TERM_LIMIT: usize = 20 * ROW_LIMIT;
/// Given a solution to start from, HiGHS can call that one optimal when it is not.
const WARM_START: bool = !cfg!(feature = "highs");
/// The share of the time left that the solver is told it has, so that what it has found by then comes in time.
const TOLD: f64 = 0.9;

/// An integer program, to be minimized.
#[derive(Default)]
pub(super) struct Program {
    pub columns: Vec<Column>,
    pub rows: Vec<Row>,
}

pub(super) struct Column {
    pub cost: f64,
    /// Its value in a known solution.
    pub start: f64,
    pub range: RangeInclusive<f64>,
    pub whole: bool,
}

/// The sum of some columns, each times a factor, is at most `limit`, or is `limit` if `exact`.
pub(super) struct Row {
    pub terms: Vec<(u32, f64)>,
    pub limit: f64,
    pub exact: bool,
}

pub(super) struct Answer {
    /// By column.
    pub values: Vec<f64>,
    pub optimal: bool,
}

impl Program {
    pub fn add(&mut self, column: Column) -> u32 {
        self.columns.push(column);
        self.columns.len() as u32 - 1
    }
}

/// `None` if the program is too large, or the solver fails or has no answer in time.
pub(super) fn solve(program: Program, deadline: Instant) -> Option<Answer> {
    if program.rows.len() > ROW_LIMIT || program.rows.iter().map(|row| row.terms.len()).sum::<usize>() > TERM_LIMIT {
        return None;
    }
    let (sender, receiver) = mpsc::channel();
    std::thread::Builder::new().spawn(move || _ = sender.send(run(&program, deadline))).ok()?;
    receiver.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok()?
}

fn run(program: &Program, deadline: Instant) -> Option<Answer> {
    let mut declared: ProblemVariables = ProblemVariables::new();
    let declare = |column: &Column| {
        let definition = variable().bounds(column.range.clone());
        let definition = if WARM_START { definition.initial(column.start) } else { definition };
        declared.add(if column.whole { definition.integer() } else { definition })
    };
    let variables: Vec<Variable> = program.columns.iter().map(declare).collect();
    let objective: Expression = program.columns.iter().zip(&variables).map(|(column, &at)| column.cost * at).sum();
    let mut model = declared.minimise(objective).using(backend).with_mip_gap(0.0).ok()?;
    for Row { terms, limit, exact } in &program.rows {
        let mut sum: Expression = Expression::with_capacity(terms.len());
        terms.iter().for_each(|&(column, factor)| sum.add_mul(factor, variables[column as usize]));
        model.add_constraint(if *exact { sum.eq(*limit) } else { sum.leq(*limit) });
    }
    let time: Duration = deadline.checked_duration_since(Instant::now())?;
    let solution = WithTimeLimit::with_time_limit(model, TOLD * time.as_secs_f64()).solve().ok()?;
    let values: Vec<f64> = variables.iter().map(|&at| solution.value(at)).collect();
    // No gap is allowed, so one that is reported is within the absolute tolerance.
    Some(Answer { values, optimal: matches!(solution.status(), SolutionStatus::Optimal | SolutionStatus::GapLimit) })
}
