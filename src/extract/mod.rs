//! Picks one choice for each class that is needed. This stage knows nothing of the core language.
//!
//! Whatever the costs, a selection covers every root and has no cycle. Nothing here recurses, and the result depends
//! only on the graph unless a deadline cuts the work short.

mod graph;
mod greedy;
mod ilp;
mod net;
mod parts;
mod rows;
mod search;
mod serialized;
mod settle;
#[cfg(test)]
mod tests;
mod tree;

use std::sync::atomic::AtomicBool;
use std::time::Instant;

pub(crate) use graph::{Choice, ChoiceGraph, derivable};
use net::{Cost, Net};
use parts::Parts;
pub(crate) use serialized::{STORE_KEY, Serialized};

/// How one program is picked from all those that the rules found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, clap::ValueEnum)]
#[non_exhaustive]
pub enum Extractor {
    /// The cheapest if a shared value were computed anew for each use
    Tree,
    /// Bottom up, counting a value once within each term
    Greedy,
    /// Local search on the true cost, from the results of the other two
    #[default]
    Search,
    /// Integer programming from the result of `search`, which can prove that a result is optimal
    Ilp,
}

/// How long an extractor may work, and what it must beat.
#[derive(Clone, Debug, Default)]
pub(crate) struct Effort {
    /// The search stops here. The passes that take linear time always finish.
    pub deadline: Option<Instant>,
    /// Search until the deadline, if there is one, rather than for a number of steps in proportion to the graph.
    pub spend_all: bool,
    /// A selection, by class, that the result's dag cost must not exceed. It is ignored if it is not valid.
    pub start: Option<Vec<Option<u32>>>,
}

/// What an extractor picked.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Selection {
    /// The choice of each live class: the roots, and all that their choices need.
    pub chosen: Vec<Option<u32>>,
    /// The cost with each live class counted once.
    pub dag_cost: f64,
    /// The cost with each class counted once for each use. It may overflow to infinity.
    pub tree_cost: f64,
    /// It is proven that no selection has a lower dag cost.
    pub optimal: bool,
}

/// A root with no finite derivation: each way to derive it meets a cycle or a class with no choice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Uncovered {
    pub class: u32,
}

pub(crate) fn extract(graph: &ChoiceGraph, extractor: Extractor, effort: &Effort) -> Result<Selection, Uncovered> {
    let net: Net = Net::new(graph)?;
    let parts: Parts = Parts::new(&net);
    let start: Option<Vec<u32>> = effort.start.as_deref().and_then(|start| net.import(start));
    let starts: Option<&[u32]> = start.as_deref();
    let (found, proven): (Vec<u32>, bool) = match extractor {
        Extractor::Tree => (tree::choose(&net), false),
        Extractor::Greedy => (greedy::choose(&net, &parts).chosen, false),
        Extractor::Search => (search::choose(&net, &parts, starts.as_slice(), effort, &AtomicBool::new(false)), false),
        Extractor::Ilp => ilp::choose(&net, &parts, starts.as_slice(), effort),
    };
    let priced = |chosen: Vec<u32>| {
        let live: Vec<u32> = net.live(&chosen).expect("extractors cover the roots without a cycle");
        let cost: Cost = live.iter().map(|&class| net.cost[chosen[class as usize] as usize]).sum();
        (cost, chosen, live)
    };
    let found = priced(found);
    let (cost, chosen, live) = start.map(priced).filter(|start| start.0 < found.0).unwrap_or(found);
    Ok(export(&net, &chosen, &live, net.faithful && (proven || cost <= parts.bounds.iter().sum())))
}

/// A selection in the numbers and the costs of the caller's graph. `live` has each class after all that it needs.
fn export(net: &Net, chosen: &[u32], live: &[u32], optimal: bool) -> Selection {
    let graph: &ChoiceGraph = net.graph;
    let mut exported: Vec<Option<u32>> = vec![None; graph.classes.len()];
    let mut tree: Vec<f64> = vec![0.0; graph.classes.len()];
    let mut costs: Vec<f64> = Vec::with_capacity(live.len());
    for &class in live {
        let source: u32 = net.source[chosen[class as usize] as usize];
        let Choice { class, cost, needs } = &graph.choices[source as usize];
        exported[*class as usize] = Some(source);
        tree[*class as usize] = needs.iter().fold(*cost, |sum, &need| sum + tree[need as usize]);
        costs.push(*cost);
    }
    let tree_cost: f64 = graph.roots.iter().fold(0.0, |sum, &root| sum + tree[root as usize]);
    // Overflows of both signs give NaN.
    let tree_cost: f64 = if tree_cost.is_nan() { f64::INFINITY } else { tree_cost };
    Selection { chosen: exported, dag_cost: compensated_sum(&costs), tree_cost, optimal }
}

/// Neumaier's sum, in which many small costs still count beside a large one.
fn compensated_sum(costs: &[f64]) -> f64 {
    let (sum, lost) = costs.iter().fold((0.0, 0.0), |(sum, lost): (f64, f64), &cost| {
        let (large, small) = if sum.abs() >= cost.abs() { (sum, cost) } else { (cost, sum) };
        (sum + cost, lost + ((large - (sum + cost)) + small))
    });
    if sum.is_finite() { sum + lost } else { sum }
}
