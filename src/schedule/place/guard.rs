//! Places a step that can fail, without running it where the program would not.
//!
//! Where the bounds and the tests on the way to its uses can be computed at the target, the step runs there under
//! their condition. Otherwise it stays further in; if it is heavy, a cell at the target then keeps it from running twice.
//! Its code is repeated at each place, and so is that of the steps under it. Along a chain of loops or branches the
//! places multiply, so a step that has many becomes a procedure.

use rustc_hash::{FxHashMap, FxHashSet};

use super::risk::always_runs;
use super::{Demand, Kind, Placed, Placer, Way};
use crate::cover::{Action, Goal, Step};
use crate::ir::Op;

/// The most places at which the code of a heavy step or a branch is repeated.
const SITE_LIMIT: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::schedule) enum Condition {
    /// A step's value is less than another's.
    Below(usize, usize),
    Is(usize, bool),
    Both(usize, usize),
    Either(usize, usize),
}

/// Hash-consed conditions.
#[derive(Default)]
pub(in crate::schedule) struct Guards {
    pub conditions: Vec<Condition>,
    numbers: FxHashMap<Condition, usize>,
}

/// When a step is needed, once some region runs.
#[derive(Clone, Copy, PartialEq)]
enum Need {
    Always,
    When(usize),
}

impl Guards {
    fn add(&mut self, condition: Condition) -> usize {
        match condition {
            Condition::Both(a, b) | Condition::Either(a, b) if a == b => a,
            _ => *self.numbers.entry(condition).or_insert_with(|| {
                self.conditions.push(condition);
                self.conditions.len() - 1
            }),
        }
    }

    /// A condition and those that it is made of, parts first.
    pub fn parts(&self, guard: usize) -> Vec<usize> {
        let (mut seen, mut pending) = (FxHashSet::default(), vec![guard]);
        while let Some(at) = pending.pop() {
            if let (true, Condition::Both(a, b) | Condition::Either(a, b)) = (seen.insert(at), self.conditions[at]) {
                pending.extend([a, b]);
            }
        }
        let mut parts: Vec<usize> = seen.into_iter().collect();
        parts.sort_unstable();
        parts
    }

    /// The steps whose values a condition reads.
    pub(super) fn steps(&self, guard: usize) -> Vec<usize> {
        let read = |at: usize| match self.conditions[at] {
            Condition::Below(a, b) => vec![a, b],
            Condition::Is(test, _) => vec![test],
            _ => Vec::new(),
        };
        self.parts(guard).into_iter().flat_map(read).collect()
    }
}

/// The regions between a target and the demands.
#[derive(Default)]
struct Paths {
    children: FxHashMap<usize, Vec<usize>>,
    demands: FxHashMap<usize, Vec<Demand>>,
    /// The regions whose need cannot be told at the loop depth where it was asked.
    untold: FxHashSet<(usize, usize)>,
}

impl Paths {
    fn children(&self, region: usize) -> Vec<usize> {
        self.children.get(&region).cloned().unwrap_or_default()
    }

    fn demands_under(&self, region: usize) -> Vec<Demand> {
        let (mut found, mut pending) = (Vec::new(), vec![region]);
        while let Some(at) = pending.pop() {
            found.extend(self.demands.get(&at).into_iter().flatten());
            pending.extend(self.children(at));
        }
        found
    }
}

impl Placer<'_> {
    pub(super) fn place_risky(&mut self, step: usize, target: usize, demands: &[Demand]) {
        let mut paths: Paths = Paths::default();
        let mut reached: FxHashSet<usize> = FxHashSet::default();
        for demand in demands {
            paths.demands.entry(demand.region).or_default().push(*demand);
            for region in self.outward(demand.region).take_while(|&region| region != target && reached.insert(region)) {
                paths.children.entry(self.region(region).parent).or_default().push(region);
            }
        }
        let (mut sites, mut pending) = (Vec::new(), vec![target]);
        while let Some(region) = pending.pop() {
            match self.need(step, region, self.region(region).loops, &mut paths) {
                // A view is no value that a branch could yield, and costs nothing to make again.
                Some(need) if need == Need::Always || self.cover.steps[step].goal == Goal::Value => {
                    sites.push((region, need))
                }
                _ => pending.extend(paths.children(region)),
            }
        }
        let repeats: bool = sites.len() > 1 || self.region(sites[0].0).loops > self.region(target).loops;
        let Step { action, goal, .. } = self.cover.steps[step];
        let has_regions: bool = self.risk.is_heavy(step) || (action == Action::Op(Op::If) && goal == Goal::Value);
        let is_called: bool = has_regions && sites.len() > SITE_LIMIT;
        let once: bool = is_called || (repeats && self.risk.is_heavy(step));
        if once {
            self.placement.regions[target].cells.push(step);
        }
        if is_called {
            let around = |&(site, _): &(usize, Need)| Demand {
                region: self.region(site).parent,
                anchor: self.region(site).anchor,
            };
            let callers: Vec<Demand> = sites.iter().map(around).collect();
            self.put_inside(step, target, None, Kind::Once, Way::Declared, &callers);
        }
        for (region, need) in sites {
            let guard: Option<usize> = if let Need::When(guard) = need { Some(guard) } else { None };
            match is_called {
                true => self.enter(region, Placed { step, guard, way: Way::Called }, &paths.demands_under(region)),
                false => self.put(step, region, guard, once, &paths.demands_under(region)),
            }
        }
    }

    /// When `step` is needed in `region`, in terms of what can be computed inside `loops` loops.
    fn need(&mut self, step: usize, region: usize, loops: usize, paths: &mut Paths) -> Option<Need> {
        if paths.demands.contains_key(&region) {
            return Some(Need::Always);
        }
        if paths.untold.contains(&(region, loops)) {
            return None;
        }
        let inner: Vec<(usize, Option<Need>)> =
            paths.children(region).into_iter().map(|child| (child, self.need(step, child, loops, paths))).collect();
        // The arms of one branch are opened one after the other.
        let both_arms = |&(child, need): &(usize, Option<Need>)| {
            matches!(self.region(child).kind, Kind::Arm(_, true))
                && need == Some(Need::Always)
                && inner.contains(&(child + 1, need))
        };
        if inner.iter().any(both_arms) {
            return Some(Need::Always);
        }
        let ways: Vec<Option<Need>> =
            inner.into_iter().map(|(child, need)| self.way(step, child, need?, loops)).collect();
        if ways.contains(&Some(Need::Always)) {
            return Some(Need::Always);
        }
        let guards: Option<Vec<usize>> =
            ways.into_iter().map(|way| if let Some(Need::When(guard)) = way { Some(guard) } else { None }).collect();
        let need: Option<usize> = guards
            .and_then(|guards| guards.into_iter().reduce(|a, b| self.placement.guards.add(Condition::Either(a, b))));
        if need.is_none() {
            paths.untold.insert((region, loops));
        }
        need.map(Need::When)
    }

    /// When `step` is needed by way of `child`, in which it has this need.
    fn way(&mut self, step: usize, child: usize, need: Need, loops: usize) -> Option<Need> {
        let entered: usize = match self.region(child).kind {
            Kind::Body(owner) if always_runs(self.cover, &self.cover.steps[owner]) => return Some(need),
            Kind::Body(owner) => {
                let bounds: &[usize] = &self.cover.steps[owner].operands;
                self.placement.guards.add(Condition::Below(bounds[0], bounds[1]))
            }
            Kind::Arm(test, taken) => self.placement.guards.add(Condition::Is(test, taken)),
            Kind::Guarded(guard) => guard,
            Kind::Top | Kind::AfterTest | Kind::Once => return None,
        };
        let is_at_hand = |read: usize| {
            self.loops_of(read, child) <= loops
                && !self.risk.is_risky(read)
                && self.risk.rank(read) < self.risk.rank(step)
        };
        self.placement.guards.steps(entered).into_iter().all(is_at_hand).then(|| match need {
            Need::Always => Need::When(entered),
            Need::When(further) => Need::When(self.placement.guards.add(Condition::Both(entered, further))),
        })
    }

    /// How many loops are around the home of a step that is used in `region`.
    fn loops_of(&self, step: usize, region: usize) -> usize {
        let home: Option<usize> = Some(self.cover.steps[step].home).filter(|&home| home != 0);
        let is_home =
            |&at: &usize| matches!(self.region(at).kind, Kind::Body(owner) if self.cover.steps[owner].opens == home);
        home.and_then(|_| self.outward(region).find(is_home)).map_or(0, |at| self.region(at).loops)
    }
}
