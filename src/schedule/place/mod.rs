//! Code motion: in which region each step of a cover runs, and in what order.
//!
//! A value goes outside every loop that it does not depend on, and inside the arm that alone needs it. One that can
//! fail goes there too only under a guard that says when it is needed (see [`guard`]). A step that acts is done by
//! the value that asks for it, its *anchor*.

mod guard;
mod risk;

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rustc_hash::FxHashMap;

use crate::cover::{Action, Cover, Goal, Step};
use crate::ir::{Math, Op};
use crate::source::{Error, Result};
pub(super) use guard::{Condition, Guards};
use risk::Risk;

/// The anchor of what a region does last: yielding its value, or acting for its owner.
pub(super) const END: usize = usize::MAX;
/// The deepest nesting of loops and branches.
const DEPTH_LIMIT: usize = 20_000;
/// How many regions a function may have, beyond a few for each step.
const REGION_LIMIT: usize = 200_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Top,
    /// The body of the loop that this step runs.
    Body(usize),
    /// What follows the test in a loop's body.
    AfterTest,
    /// The arm that is taken when this step has this value.
    Arm(usize, bool),
    /// Runs if this condition of [`Guards`] holds.
    Guarded(usize),
    /// Runs the first time that it is reached.
    Once,
}

#[derive(Debug)]
pub(super) struct Region {
    pub kind: Kind,
    parent: usize,
    depth: usize,
    /// How many loops are around it.
    loops: usize,
    /// The step of the parent that it is part of.
    anchor: usize,
    pub steps: Vec<Placed>,
    /// The steps that are computed at most once during each run of this region, where they are first needed.
    pub cells: Vec<usize>,
    /// Each `require` among the steps, in order, with the position after which its test can be made. Making it
    /// there reports a wrong shape before the index that it puts out of range.
    pub requirements: Vec<(usize, usize)>,
    /// Which anchor uses which value. A value from outside is listed only if it holds an array.
    uses: Vec<(usize, usize)>,
    /// The position, from 1, of the last step that uses each array.
    pub last_use: FxHashMap<usize, usize>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Placed {
    pub step: usize,
    /// The condition under which it is needed.
    pub guard: Option<usize>,
    pub way: Way,
}

/// How a placed step is computed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Way {
    Here,
    /// By this region, which is guarded or runs once.
    Inside(usize),
    /// Not yet: this region becomes the procedure that fills its cell.
    Declared(usize),
    /// By that procedure, unless it has run.
    Called,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Demand {
    region: usize,
    anchor: usize,
}

pub(super) struct Placement {
    pub regions: Vec<Region>,
    /// The regions of a loop or a branch, by its step and by the region and the anchor for which it runs.
    pub parts: FxHashMap<(usize, usize, usize), [usize; 2]>,
    pub guards: Guards,
}

struct Placer<'a> {
    cover: &'a Cover,
    risk: Risk,
    demands: Vec<Vec<Demand>>,
    placement: Placement,
}

/// Whether a step's value is at hand everywhere.
pub(super) fn floats(step: &Step) -> bool {
    matches!(step.action, Action::Op(Op::Const(_) | Op::Param(..) | Op::Iota)) && step.ty.rank() == 0
}

fn points_into_array(step: &Step) -> bool {
    step.ty.holds_array() || step.goal == Goal::View
}

/// The step whose array a view points into.
fn viewed(cover: &Cover, mut step: usize) -> usize {
    while let Step { goal: Goal::View, operands, .. } | Step { action: Action::Op(Op::Shaped), operands, .. } =
        &cover.steps[step]
        && let Some(&array) = operands.first().filter(|&&array| points_into_array(&cover.steps[array]))
    {
        step = array;
    }
    step
}

/// The test of a `loop` step, unless it always holds.
pub(super) fn loop_test(cover: &Cover, step: &Step) -> Option<usize> {
    let is_true = |test: usize| matches!(cover.steps[test].action, Action::Op(Op::Const(value)) if value.is_true());
    (step.action == Action::Op(Op::Loop)).then(|| step.operands[3]).filter(|&test| !is_true(test))
}

pub(super) fn place(cover: &Cover, math: Math) -> Result<Placement> {
    let placement: Placement =
        Placement { regions: Vec::new(), parts: FxHashMap::default(), guards: Guards::default() };
    let mut placer: Placer =
        Placer { cover, risk: Risk::new(cover, math), demands: vec![Vec::new(); cover.steps.len()], placement };
    placer.placement.regions.push(Region::new(Kind::Top, 0, 0, 0, END));
    cover.roots.iter().for_each(|&root| placer.demands[root].push(Demand { region: 0, anchor: END }));
    let mut order: Vec<usize> = (0..cover.steps.len()).filter(|&step| !floats(&cover.steps[step])).collect();
    order.sort_by_key(|&step| Reverse(placer.risk.rank(step)));
    for step in order {
        placer.place_step(step);
        let regions: &[Region] = &placer.placement.regions;
        if regions.len() > REGION_LIMIT + 4 * cover.steps.len()
            || regions.last().is_some_and(|region| region.depth > DEPTH_LIMIT)
        {
            let limits: String = format!("{REGION_LIMIT} loops and branches, nested {DEPTH_LIMIT} deep");
            return Err(Error::input(format!("this program is past the scheduler's limit of {limits}")));
        }
    }
    placer.placement.regions.iter_mut().for_each(|region| region.order(cover));
    Ok(placer.placement)
}

impl Placer<'_> {
    fn region(&self, at: usize) -> &Region {
        &self.placement.regions[at]
    }

    fn open(&mut self, kind: Kind, Demand { region: parent, anchor }: Demand) -> Demand {
        let (depth, loops) =
            (self.region(parent).depth + 1, self.region(parent).loops + usize::from(matches!(kind, Kind::Body(_))));
        self.placement.regions.push(Region::new(kind, parent, depth, loops, anchor));
        Demand { region: self.placement.regions.len() - 1, anchor: END }
    }

    /// `region` and those around it.
    fn outward(&self, region: usize) -> impl Iterator<Item = usize> + use<'_> {
        std::iter::successors(Some(region), |&at| (at != 0).then(|| self.region(at).parent))
    }

    fn place_step(&mut self, step: usize) {
        let mut demands: Vec<Demand> = std::mem::take(&mut self.demands[step]);
        demands.sort_unstable();
        demands.dedup();
        if self.cover.steps[step].goal.acts() {
            return demands.into_iter().for_each(|demand| self.demand_operands(step, demand));
        }
        // A loop that was placed more than once has a copy of the step in each of its bodies.
        let home: usize = self.cover.steps[step].home;
        let is_home = |&at: &usize| matches!(self.region(at).kind, Kind::Body(owner) if self.cover.steps[owner].opens == Some(home));
        let home_of =
            |demand: &Demand| if home == 0 { 0 } else { self.outward(demand.region).find(is_home).unwrap_or(0) };
        let mut homed: Vec<(usize, Demand)> = demands.iter().map(|demand| (home_of(demand), *demand)).collect();
        homed.sort_unstable();
        for group in homed.chunk_by(|a, b| a.0 == b.0) {
            let demands: Vec<Demand> = group.iter().map(|&(_, demand)| demand).collect();
            let target: usize = self.target(step, group[0].0, &demands);
            if self.risk.is_risky(step) && demands.iter().all(|demand| demand.region != target) {
                self.place_risky(step, target, &demands);
            } else {
                self.put(step, target, None, false, &demands);
            }
        }
    }

    /// The innermost region around all demands that is in no more loops than the step's home.
    fn target(&self, step: usize, home: usize, demands: &[Demand]) -> usize {
        let mut common: usize = demands[0].region;
        for demand in &demands[1..] {
            let mut other: usize = demand.region;
            while other != common && common != home {
                let deeper: &mut usize =
                    if self.region(other).depth > self.region(common).depth { &mut other } else { &mut common };
                *deeper = self.region(*deeper).parent;
            }
        }
        if matches!(self.cover.steps[step].action, Action::Op(Op::Carried(_) | Op::Param(..))) {
            return home;
        }
        let is_once = |at: usize| self.risk.is_risky(step) && self.region(at).kind == Kind::Once;
        self.outward(common).find(|&at| self.region(at).loops == self.region(home).loops || is_once(at)).unwrap_or(home)
    }

    /// Computes `step` in `region`, for these demands.
    fn put(&mut self, step: usize, region: usize, guard: Option<usize>, once: bool, demands: &[Demand]) {
        let kind: Option<Kind> = if once { Some(Kind::Once) } else { guard.map(Kind::Guarded) };
        match kind {
            Some(kind) => self.put_inside(step, region, guard, kind, Way::Inside, demands),
            None => {
                self.enter(region, Placed { step, guard, way: Way::Here }, demands);
                self.demand_operands(step, Demand { region, anchor: step });
            }
        }
    }

    /// The same, by way of a region of its own.
    fn put_inside(
        &mut self,
        step: usize,
        region: usize,
        guard: Option<usize>,
        kind: Kind,
        way: fn(usize) -> Way,
        demands: &[Demand],
    ) {
        let inside: Demand = self.open(kind, Demand { region, anchor: step });
        self.enter(region, Placed { step, guard, way: way(inside.region) }, demands);
        self.put(step, inside.region, None, false, &[inside]);
    }

    /// Adds a step to a region, before the demands and after what its guard reads.
    fn enter(&mut self, region: usize, placed: Placed, demands: &[Demand]) {
        let Placed { step, guard, .. } = placed;
        let holds_array: bool = points_into_array(&self.cover.steps[step]);
        for &Demand { region: mut at, mut anchor } in demands {
            while at != region {
                if holds_array {
                    self.placement.regions[at].uses.push((anchor, step));
                }
                (at, anchor) = (self.region(at).parent, self.region(at).anchor);
            }
            self.placement.regions[at].uses.push((anchor, step));
        }
        let here: Demand = Demand { region, anchor: step };
        for test in guard.map(|guard| self.placement.guards.steps(guard)).unwrap_or_default() {
            self.demands[test].push(here);
        }
        self.placement.regions[region].steps.push(placed);
    }

    fn demand_operands(&mut self, at: usize, here: Demand) {
        let step: &Step = &self.cover.steps[at];
        let mut places: Vec<Demand> = vec![here; step.operands.len()];
        let last: usize = places.len().saturating_sub(1);
        let parts: [Demand; 2] = if step.opens.is_some() {
            let body: Demand = self.open(Kind::Body(at), here);
            places[last] = loop_test(self.cover, step).map_or(body, |_| self.open(Kind::AfterTest, body));
            if step.action == Action::Op(Op::Loop) {
                places[3] = body;
            } else if step.action == Action::Op(Op::Collect) {
                // Arms come in pairs, though the second is empty.
                places[2] = body;
                [places[3], _] = [true, false].map(|taken| self.open(Kind::Arm(step.operands[2], taken), body));
            }
            [body, places[last]]
        } else if step.action == Action::Op(Op::If) {
            let arms: [Demand; 2] = [true, false].map(|taken| self.open(Kind::Arm(step.operands[0], taken), here));
            places[1..].copy_from_slice(&arms);
            arms
        } else {
            [here; 2]
        };
        if parts[0] != here {
            self.placement.parts.insert((at, here.region, here.anchor), parts.map(|part| part.region));
        }
        step.operands.iter().zip(places).for_each(|(&operand, place)| self.demands[operand].push(place));
    }
}

impl Region {
    fn new(kind: Kind, parent: usize, depth: usize, loops: usize, anchor: usize) -> Region {
        Region {
            kind,
            parent,
            depth,
            loops,
            anchor,
            steps: Vec::new(),
            cells: Vec::new(),
            requirements: Vec::new(),
            uses: Vec::new(),
            last_use: FxHashMap::default(),
        }
    }

    /// Orders the steps depth first, which keeps few values alive, except that a step that could overwrite an array
    /// waits for that array's other readers, and a tuple is taken apart at once.
    fn order(&mut self, cover: &Cover) {
        let slots: FxHashMap<usize, usize> =
            self.steps.iter().enumerate().map(|(slot, placed)| (placed.step, slot)).collect();
        let mut waits: Vec<usize> = vec![0; self.steps.len()];
        let mut users: Vec<Vec<usize>> = vec![Vec::new(); self.steps.len()];
        for (anchor, value) in &self.uses {
            if let (Some(&user), Some(&used)) = (slots.get(anchor), slots.get(value)) {
                waits[user] += 1;
                users[used].push(user);
            }
        }
        let key = |slot: usize| {
            let step: &Step = &cover.steps[self.steps[slot].step];
            let urgency: u8 = match step.action {
                Action::Op(Op::Field(_) | Op::Carried(_)) => 0,
                Action::Op(Op::Update | Op::Scatter | Op::Loop | Op::If) if step.ty.holds_array() => 2,
                _ => 1,
            };
            Reverse((urgency, self.steps[slot].step, slot))
        };
        let mut ready: BinaryHeap<_> = (0..waits.len()).filter(|&slot| waits[slot] == 0).map(key).collect();
        let mut ordered: Vec<Placed> = Vec::with_capacity(waits.len());
        let mut positions: FxHashMap<usize, usize> = FxHashMap::default();
        // The steps that use each array, or a view of it.
        let mut readers: FxHashMap<usize, Vec<usize>> = FxHashMap::default();
        for &(anchor, value) in self
            .uses
            .iter()
            .filter(|(anchor, value)| slots.contains_key(anchor) && points_into_array(&cover.steps[*value]))
        {
            readers.entry(viewed(cover, value)).or_default().push(anchor);
        }
        while let Some(Reverse((urgency, step, slot))) = ready.pop() {
            let Step { action, operands, .. } = &cover.steps[step];
            let is_read_later = || {
                let others = readers.get(&viewed(cover, operands[0])).into_iter().flatten();
                others.rev().take(64).any(|&other| other != step && !positions.contains_key(&other))
            };
            if urgency == 2 && matches!(action, Action::Op(Op::Update | Op::Scatter)) && is_read_later() {
                ready.push(Reverse((3, step, slot)));
                continue;
            }
            ordered.push(self.steps[slot]);
            positions.insert(step, ordered.len());
            for &user in &users[slot] {
                waits[user] -= 1;
                ready.extend((waits[user] == 0).then(|| key(user)));
            }
        }
        for (anchor, value) in
            std::mem::take(&mut self.uses).into_iter().filter(|&(_, value)| points_into_array(&cover.steps[value]))
        {
            let last: &mut usize = self.last_use.entry(value).or_default();
            *last = positions.get(&anchor).copied().unwrap_or(END).max(*last);
        }
        for placed in ordered
            .iter()
            .filter(|placed| placed.way == Way::Here && cover.steps[placed.step].action == Action::Op(Op::Require))
        {
            let operands: &[usize] = &cover.steps[placed.step].operands;
            let ready = operands[..1].iter().chain(&operands[2..]).filter_map(|operand| positions.get(operand)).max();
            self.requirements.push((ready.copied().unwrap_or(0), placed.step));
        }
        self.requirements.sort_unstable();
        self.steps = ordered;
    }
}
