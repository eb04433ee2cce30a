//! Runs sweeps over the rows of arrays in waves, so that a row is used again while it is in the cache.
//!
//! The sweeps follow each other, perhaps in a loop of time steps. A wave takes a few rows through each sweep of
//! several steps, and each sweep lags behind the one before by as many rows as their accesses can be apart. That lag is
//! computed at run time from the ranges of the addresses, so it holds for any shape of array and of stencil.

mod reach;
mod write;

use super::{Pass, all_inside, is_plain, is_straight};
use crate::ir::Prim;
use crate::schedule::code::Range;
use crate::schedule::loops::{Block, Expr, Loop, Stmt};
use crate::schedule::memory::Effects;
use reach::Reach;

/// The most sweeps of a step.
const SWEEP_LIMIT: usize = 12;

pub(super) fn skew(pass: &mut Pass, stmts: &[Stmt]) -> Option<usize> {
    let Stmt::Loop(first) = &stmts[0] else { return None };
    pass.tuning.wave_bytes.is_finite().then_some(())?;
    let is_time: bool = is_plain(first) && first.carried.is_empty() && !first.independent && first.vector.is_none();
    if is_time && let Some(reach) = pass.reach(first) {
        pass.waves(first, &reach, &stmts[..1]);
        return Some(1);
    }
    // Sweeps outside a loop are one time step. The values between them go first, since later code may need them.
    let is_rows = |stmt: &Stmt| matches!(stmt, Stmt::Loop(it) if is_sweep(it) && super::has_nest(&it.body, 1));
    let run: usize = stmts.iter().take_while(|stmt| is_rows(stmt) || matches!(stmt, Stmt::Let(..))).count();
    let count: usize = stmts[..run].iter().rposition(is_rows)? + 1;
    let (sweeps, values): (Vec<Stmt>, Vec<Stmt>) = stmts[..count].iter().cloned().partition(is_rows);
    let effects: Vec<Effects> = sweeps.iter().map(|sweep| pass.classes.effects(sweep)).collect();
    effects.windows(2).any(|pair| !pair[0].writes.is_disjoint(&pair[1].reads)).then_some(())?;
    values.into_iter().for_each(|value| pass.code.push(value));
    let once: Range = Range::new(pass.code.number(0), pass.code.number(1));
    let time: Loop = Loop::plain(pass.code.ghost_index(once), once, Block { stmts: sweeps, yields: Vec::new() });
    let reach: Reach = pass.reach(&time)?;
    pass.waves(&time, &reach, &time.body.stmts);
    Some(count)
}

/// Whether a loop can be cut anywhere, and is not better left to another pass.
fn is_sweep(repeated: &Loop) -> bool {
    let moves = |stmt: &Stmt| match stmt {
        Stmt::Loop(inner) => !inner.is_tuned && inner.test.is_none() && inner.spares.is_empty(),
        _ => is_straight(stmt) || matches!(stmt, Stmt::Store(..) | Stmt::If(_)),
    };
    is_plain(repeated) && repeated.carried.is_empty() && !repeated.is_tuned && all_inside(&repeated.body.stmts, moves)
}

fn sweeps(time: &Loop) -> impl Iterator<Item = &Loop> {
    time.body.stmts.iter().filter_map(|stmt| if let Stmt::Loop(sweep) = stmt { Some(&**sweep) } else { None })
}

impl Pass<'_> {
    /// Whether the body of a loop is sweeps, and values that do no harm if they are computed too early.
    fn has_sweeps(&self, time: &Loop) -> bool {
        let fits = |stmt: &Stmt| match stmt {
            Stmt::Loop(sweep) => is_sweep(sweep),
            Stmt::Let(var, Expr::Prim(Prim::Div | Prim::Rem, _)) => self.code.ty(*var).is_float(),
            _ => is_straight(stmt),
        };
        (1..=SWEEP_LIMIT).contains(&sweeps(time).count())
            && all_inside(&time.body.stmts, |_| true)
            && time.body.stmts.iter().all(fits)
    }
}
