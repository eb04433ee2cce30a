//! The transformations of a nest. Each takes the loop in hand, asks the dependence analysis, and knows no algorithm.
//!
//! A step that writes more than a loop takes `then`, which it calls on each loop that it makes, and gives the results
//! of the original. One that does not apply writes nothing and gives `None`.

mod coalesce;
mod cut;
mod distribute;
mod interchange;
mod probe;
mod promote;
mod reduction;
mod regroup;
mod reroll;
mod search;
mod short;
mod sink;
mod unswitch;
mod vectorize;

pub(crate) use coalesce::coalesce;
pub(crate) use cut::{cut_at_crossing, cut_edges};
pub(crate) use distribute::{Parts, distribute};
pub(crate) use interchange::{interchange, jam, reverse};
pub(crate) use probe::probe;
pub(crate) use promote::{forward_stores, hoist_atoms, promote};
pub(crate) use reduction::{last_match, mark_independent, operator};
pub(crate) use regroup::regroup;
pub(crate) use reroll::{reroll, unroll};
pub(crate) use search::search_ahead;
pub(crate) use short::{has_short_loops, short_versions};
pub(crate) use sink::sink_stores;
pub(crate) use unswitch::unswitch;
pub(crate) use vectorize::{vectorize, vectorize_outer};
