//! Estimates the cycles that statements take for typical arguments, along the versions that are expected to run.
//!
//! This module finds the [`Figure`]s of each loop. The cost file's formulas turn those into cycles.
//!
//! | part | finds |
//! | --- | --- |
//! | `trips` | how often each loop is entered and repeated |
//! | `body` | the operations, registers and carried latency of one iteration |
//! | `memory` | footprints, and from those the traffic into each cache |

mod body;
mod memory;
mod trips;

use std::ops::Range;
use std::sync::Arc;

use super::{Block, Branch, Builder, If, Loop, Marks, Poly, Stmt};
use crate::schedule::loops::Var;
use body::Lanes;
pub(crate) use body::lanes;
use memory::{Memory, Region};
use trips::{Counts, Point};

/// The definitions of the cost file that are plain numbers, in cycles unless they say otherwise.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Prices {
    pub operation: f64,
    pub latency: f64,
    pub division: f64,
    pub math_call: f64,
    pub branch: f64,
    /// One lane of a vector that is loaded or stored by itself.
    pub lane: f64,
    pub allocation: f64,
    /// Lifted terms run only if they take at most this share of what the statements do.
    pub lifting_margin: f64,
    /// How many iterations of a search are probed at once.
    pub search_block: f64,
    /// The fewest iterations that are worth vectors in a loop that reads recent stores: if it reduces, if it changes
    /// an array that it reads, and if it does neither.
    pub short_sum_trips: f64,
    pub short_store_trips: f64,
    pub short_fill_trips: f64,
    /// The bytes that a nest may count on each cache to hold.
    pub caches: [f64; 3],
}

macro_rules! figures {
    ($($variant:ident $name:literal,)*) => {
        /// What a formula can read of a loop. `docs/prices.md` describes each.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Figure {
            $($variant,)*
        }

        pub(crate) const FIGURES: &[(&str, Figure)] = &[$(($name, Figure::$variant),)*];
    };
}

figures! {
    Entries "loop-entries",
    Passes "loop-passes",
    Leftovers "loop-leftovers",
    Lanes "loop-lanes",
    Unroll "loop-unroll",
    Vector "loop-vector",
    Innermost "loop-innermost",
    Arithmetic "loop-arithmetic",
    Integers "loop-integers",
    Loads "loop-loads",
    Stores "loop-stores",
    Stalls "loop-stalls",
    Latency "loop-latency",
    Carried "loop-carried",
    Registers "loop-registers",
    Streams "loop-streams",
    FromL2 "loop-l2-bytes",
    FromL3 "loop-l3-bytes",
    FromMemory "loop-memory-bytes",
    RunsL2 "loop-l2-runs",
    RunsL3 "loop-l3-runs",
    RunsMemory "loop-memory-runs",
    Sharers "loop-threads",
    Forks "loop-forks",
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Figures([f64; FIGURES.len()]);

impl std::ops::Index<Figure> for Figures {
    type Output = f64;

    fn index(&self, figure: Figure) -> &f64 {
        &self.0[figure as usize]
    }
}

impl std::ops::IndexMut<Figure> for Figures {
    fn index_mut(&mut self, figure: Figure) -> &mut f64 {
        &mut self.0[figure as usize]
    }
}

/// The cycles of a loop's own statements over a whole nest, by the cost file.
#[derive(Clone)]
pub(crate) struct Formulas(pub Arc<dyn Fn(&Figures) -> f64 + Send + Sync>);

impl Default for Formulas {
    fn default() -> Formulas {
        Formulas(Arc::new(|figures| figures[Figure::Passes]))
    }
}

impl std::fmt::Debug for Formulas {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("formulas")
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Estimate {
    pub cycles: f64,
    /// The bytes that it touches.
    pub footprint: f64,
    /// The innermost loops.
    pub loops: Vec<Innermost>,
}

#[derive(Clone, Debug)]
pub(crate) struct Innermost {
    pub marks: Marks,
    /// All its iterations, and their cycles.
    pub iterations: f64,
    pub cycles: f64,
    /// Whether it or a loop around it has vectors.
    pub has_lanes: bool,
    pub arrays: Vec<(Var, bool)>,
}

struct Pricer<'a> {
    b: &'a Builder,
    counts: Counts,
    memory: Memory<'a>,
    /// The vector loop around the statement in hand.
    lanes: Option<Lanes>,
    /// Among how many threads the loops around it are shared.
    sharers: f64,
    /// For each loop: its figures, and its iterations as the footprints take them to be and in truth.
    loops: Vec<(&'a Loop, Figures, [f64; 2])>,
    /// The positions of each loop that may be shared among threads and of those inside it.
    forks: Vec<Range<usize>>,
}

pub(crate) fn of_loop(b: &Builder, repeated: &Loop) -> Estimate {
    estimate(b, &[(repeated, 1.0)], 0.0)
}

pub(crate) fn of_block(b: &Builder, block: &Block) -> Estimate {
    let (mut loops, mut figures): (Vec<(&Loop, f64)>, Figures) = Default::default();
    body::add(b, block, None, 1.0, &mut figures, &mut |stmt, share| loops.extend(stmt.as_loop().map(|it| (it, share))));
    (figures[Figure::Passes], figures[Figure::Lanes], figures[Figure::Unroll], figures[Figure::Sharers]) =
        (1.0, 1.0, 1.0, 1.0);
    estimate(b, &loops, (b.target.formulas.0)(&figures))
}

fn estimate(b: &Builder, nests: &[(&Loop, f64)], mut cycles: f64) -> Estimate {
    let mut counts: Counts = Counts::default();
    nests.iter().for_each(|&(repeated, share)| counts.add(b, repeated, share, &mut Point::default(), trips::BUDGET));
    let mut pricer: Pricer =
        Pricer { b, counts, memory: Memory::new(b), lanes: None, sharers: 1.0, loops: Vec::new(), forks: Vec::new() };
    let regions: Vec<Region> = nests.iter().flat_map(|(repeated, _)| pricer.repeat(repeated, 1.0)).collect();
    let mut regions: Vec<Region> = memory::united(regions);
    let footprint: f64 = pricer.memory.charge(&mut regions, 1.0);
    let mut loops: Vec<Innermost> = Vec::new();
    for (at, (_, figures, [taken, iterations])) in pricer.loops.iter_mut().enumerate() {
        pricer.memory.traffic(at, *iterations / *taken, figures);
    }
    let price = |figures: &Figures| if figures[Figure::Entries] > 0.0 { (b.target.formulas.0)(figures) } else { 0.0 };
    let mut prices: Vec<f64> = pricer.loops.iter().map(|(_, figures, _)| price(figures)).collect();
    // A loop is shared only where that pays, which is tested at run time.
    for range in pricer.forks {
        let unshared = |&(_, mut figures, _): &(&Loop, Figures, [f64; 2])| {
            (figures[Figure::Sharers], figures[Figure::Forks]) = (1.0, 0.0);
            price(&figures)
        };
        let alone: Vec<f64> = pricer.loops[range.clone()].iter().map(unshared).collect();
        if alone.iter().sum::<f64>() < prices[range.clone()].iter().sum() {
            prices[range].copy_from_slice(&alone);
        }
    }
    for ((repeated, figures, [_, iterations]), own) in pricer.loops.into_iter().zip(prices) {
        cycles += own;
        if figures[Figure::Innermost] != 0.0 {
            let touched =
                repeated.all().filter_map(|stmt| Some((stmt.access()?.array, matches!(stmt, Stmt::Store(..)))));
            let (marks, has_lanes) = (repeated.marks.clone(), figures[Figure::Lanes] > 1.0);
            loops.push(Innermost { marks, iterations, cycles: own, has_lanes, arrays: touched.collect() });
        }
    }
    Estimate { cycles, footprint, loops }
}

/// The arm of a branch that the schedule added which is expected to run.
pub(crate) fn expected_arm<'a>(b: &Builder, branch: &'a If) -> &'a Block {
    let is_only_work: bool = branch.arms[1].stmts.is_empty() && b.is_guess(&Poly::atom(branch.cond));
    let is_tested: bool = matches!(branch.kind, Branch::Guard | Branch::Large) && !is_only_work;
    &branch.arms[usize::from(is_tested && !b.typical(branch.cond).is_true())]
}

impl<'a> Pricer<'a> {
    /// Finds the figures of a loop and of those in it, and gives what it touches. Footprints take it to be entered so often.
    fn repeat(&mut self, repeated: &'a Loop, entered: f64) -> Vec<Region> {
        let (b, count, at) = (self.b, self.counts.of(repeated), self.loops.len());
        let vector = repeated.marks.vector.filter(|_| self.lanes.is_none());
        vector.into_iter().for_each(|vector| self.lanes = Some(Lanes::of(b, repeated, vector.unroll)));
        let (lanes, unroll): (f64, f64) = self.lanes.as_ref().map_or((1.0, 1.0), |it| (it.count, it.unroll));
        let trips: f64 = self.memory.enter(repeated, vector.map(|_| lanes * unroll));
        let (mut figures, sharers): (Figures, f64) = (Figures::default(), self.sharers);
        let is_shared: bool = repeated.marks.independent || !repeated.marks.buckets.is_empty();
        if is_shared
            && sharers == 1.0
            && b.target.threads > 1
            && count.entries > 0.0
            && self.lanes.is_none() | vector.is_some()
        {
            let average: f64 = (count.iterations / count.entries).max(1.0);
            self.sharers = (average / (average / b.target.threads as f64).ceil()).max(1.0 + f64::EPSILON);
        }
        // Inside a vector loop, a loop is entered once for all its lanes.
        let together: f64 = self.lanes.as_ref().filter(|_| vector.is_none()).map_or(1.0, |it| it.together);
        (figures[Figure::Entries], figures[Figure::Passes]) = (count.entries / together, count.iterations / together);
        if let Some(own) = self.lanes.as_mut().filter(|_| vector.is_some()) {
            let (passes, leftovers): (f64, f64) = count.in_vectors(lanes, unroll);
            (figures[Figure::Passes], figures[Figure::Leftovers], figures[Figure::Vector]) = (passes, leftovers, 1.0);
            // A vector that is left over has the latency of all the copies together.
            own.together = count.iterations.max(1.0) / (passes + leftovers * (1.0 / unroll).max(0.5)).max(1.0);
        }
        (figures[Figure::Lanes], figures[Figure::Unroll], figures[Figure::Sharers]) = (lanes, unroll, self.sharers);
        figures[Figure::Forks] = if self.sharers > sharers { count.entries } else { 0.0 };
        let mut inside: Vec<&'a Stmt> = Vec::new();
        for block in repeated.blocks() {
            body::add(b, block, self.lanes.as_ref(), 1.0, &mut figures, &mut |stmt, _| inside.push(stmt));
        }
        body::finish(b, repeated, self.lanes.as_ref(), &mut figures);
        let taken: f64 = entered * trips;
        let share: f64 = self.memory.together();
        self.loops.push((repeated, figures, [taken * share, count.iterations]));
        let mut regions: Vec<Region> = Vec::new();
        for stmt in inside {
            match stmt {
                Stmt::Loop(inner) if self.counts.of(inner).iterations > 0.0 => {
                    regions.extend(self.repeat(inner, taken))
                }
                Stmt::Loop(inner) => _ = self.repeat(inner, taken),
                _ => regions.extend(self.memory.region(stmt, at)),
            }
        }
        let mut regions: Vec<Region> = memory::united(regions);
        self.memory.charge(&mut regions, taken);
        self.lanes.take_if(|_| vector.is_some());
        self.sharers = sharers;
        let mut regions: Vec<Region> = self.memory.leave(regions);
        self.memory.charge(&mut regions, entered);
        self.forks.extend((figures[Figure::Forks] > 0.0).then_some(at..self.loops.len()));
        regions
    }
}
