//! The transformations of a nest. Each takes the loop in hand, asks the dependence analysis, and knows no algorithm.
//!
//! A step that writes more than a loop takes `then`, which it calls on each loop that it makes, and gives the results
//! of the original. One that does not apply writes nothing and gives `None`, or if rules can name it, a [`Refusal`].

mod buckets;
mod buffer;
mod coalesce;
mod cut;
mod distribute;
mod expand;
mod jam;
mod label;
mod period;
mod privatize;
mod probe;
mod promote;
mod reduction;
mod regroup;
mod reorder;
mod reroll;
mod reverse;
mod search;
mod separate;
mod short;
mod sink;
mod split;
mod stage;
mod swap;
mod unswitch;
mod vectorize;

pub(crate) use buckets::mark_buckets;
pub(crate) use coalesce::coalesce;
pub(crate) use cut::{cut_at_crossing, cut_edges};
pub(crate) use distribute::{Parts, distribute};
pub(crate) use jam::{jam, unroll_by};
pub(crate) use label::{Label, Outcome, Refusal, at, attempting};
pub(crate) use period::unroll_period;
pub(crate) use privatize::privatize;
pub(crate) use probe::probe;
pub(crate) use promote::{forward_stores, hoist_atoms, promote, promote_through};
pub(crate) use reduction::{last_match, mark_independent, operator};
pub(crate) use regroup::regroup;
pub(crate) use reorder::hoist;
pub(crate) use reroll::{reroll, unroll};
pub(crate) use reverse::reverse;
pub(crate) use search::search_ahead;
pub(crate) use separate::{cut, separate};
pub(crate) use short::{has_short_loops, short_versions};
pub(crate) use sink::sink_stores;
pub(crate) use split::{align, skew, split};
pub(crate) use stage::stage;
pub(crate) use swap::double_buffer;
pub(crate) use unswitch::unswitch;
pub(crate) use vectorize::vectorize;
