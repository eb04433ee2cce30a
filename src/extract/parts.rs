//! Splits extraction into independent problems, and bounds the cost of each from below.
//!
//! A class is *pinned* if it can be taken as live at no loss: every selection needs it, or it costs nothing. Needing a
//! pinned class is free, so such needs tie no decisions together unless they may close a cycle. A *part* is a set of
//! classes that the other needs connect. A selection's cost is the sum over the parts, and parts of different valid
//! selections can be mixed.

use super::net::{Cost, NONE, Net};
use super::rows::{Marks, Rows};

/// How many of the classes that it surely needs a class passes on to its users.
const SURE_LIMIT: usize = 8;

pub(super) struct Parts {
    /// By class.
    pub pinned: Vec<bool>,
    /// By choice: its needs that are not pinned.
    pub wants: Rows,
    /// By part: its classes, bottom up.
    pub members: Rows,
    /// By part: a cost that its live classes cannot go below.
    pub bounds: Vec<Cost>,
}

impl Parts {
    pub fn new(net: &Net) -> Parts {
        let pinned: Vec<bool> = pinned(net);
        let mut wants: Rows = Rows::new();
        for choice in 0..net.needs.len() {
            wants.push(net.needs[choice].iter().copied().filter(|&need| !pinned[need as usize]));
        }
        let members: Rows = connect(net, &wants);
        let floors: Vec<Cost> = floors(net, &pinned, &wants);
        let bound = |part: u32| members[part].iter().map(|&class| floors[class as usize]).sum::<Cost>();
        let bounds: Vec<Cost> = (0..members.len()).map(bound).collect();
        Parts { pinned, wants, members, bounds }
    }
}

fn pinned(net: &Net) -> Vec<bool> {
    let sure: Rows = surely_needed(net);
    let mut pinned: Vec<bool> = vec![false; net.len()];
    let mut todo: Vec<u32> = net.roots.clone();
    while let Some(class) = todo.pop() {
        if !std::mem::replace(&mut pinned[class as usize], true) {
            todo.extend(&sure[class]);
        }
    }
    for class in net.groups().filter(|group| group.len() == 1).map(|group| group.start) {
        let costless =
            |choice: u32| net.cost[choice as usize] == 0 && net.needs[choice].iter().all(|&need| pinned[need as usize]);
        let costless: bool = net.choices(class).all(costless);
        pinned[class as usize] |= costless;
    }
    pinned
}

/// For each class, some of the classes that are live whenever it is, nearest first.
///
/// Looking past the direct needs finds the operands that a fused choice and its unfused rival have in common.
fn surely_needed(net: &Net) -> Rows {
    let mut sure: Rows = Rows::new();
    let mut seen: Marks = Marks::new(net.len());
    let mut common: Vec<u32> = Vec::new();
    for class in net.classes() {
        // A class that comes later lies on a cycle with this one, and nothing is known of it yet.
        let below = |need: u32| if need < class { &sure[need][..sure[need].len().min(SURE_LIMIT)] } else { &[] };
        let mut choices = net.choices(class);
        let first: &[u32] = &net.needs[choices.next().expect("every class of a net has a choice")];
        seen.clear();
        common.clear();
        common.extend(first.iter().filter(|&&need| seen.insert(need)));
        for place in 0..SURE_LIMIT {
            if choices.is_empty() && common.len() >= SURE_LIMIT {
                break;
            }
            common.extend(first.iter().filter_map(|&need| below(need).get(place)).filter(|&&far| seen.insert(far)));
        }
        for choice in choices {
            if common.is_empty() {
                break;
            }
            seen.clear();
            for &need in &net.needs[choice] {
                seen.insert(need);
                below(need).iter().for_each(|&far| _ = seen.insert(far));
            }
            common.retain(|&need| seen.contains(need));
        }
        sure.push(common.iter().copied().take(SURE_LIMIT.max(first.len())));
    }
    sure
}

/// The leader of a class's set in a union-find.
pub(super) fn leader(links: &mut [u32], mut class: u32) -> u32 {
    while links[class as usize] != class {
        links[class as usize] = links[links[class as usize] as usize];
        class = links[class as usize];
    }
    class
}

/// The classes of each part, by union-find. A set's leader is its lowest class.
fn connect(net: &Net, wants: &Rows) -> Rows {
    let mut links: Vec<u32> = net.group.clone();
    for (&class, choice) in net.owner.iter().zip(0..) {
        for &need in &wants[choice] {
            let (a, b) = (leader(&mut links, class), leader(&mut links, need));
            links[a.max(b) as usize] = a.min(b);
        }
    }
    let mut part: Vec<u32> = vec![NONE; net.len()];
    let mut count: u32 = 0;
    for class in net.classes() {
        let lowest: u32 = leader(&mut links, class);
        part[class as usize] = if lowest == class { count } else { part[lowest as usize] };
        count += u32::from(lowest == class);
    }
    Rows::grouped(count as usize, part.iter().copied().zip(net.classes()))
}

/// What each class adds to its part's lower bound.
///
/// The least cost of a class that is not pinned is split evenly among the classes that may need it. No selection
/// collects more than all the shares, so the least costs of the pinned classes add up to a bound, which is exact where
/// nothing is shared. A negative cost is taken as gained whether or not its class is live.
fn floors(net: &Net, pinned: &[bool], wants: &Rows) -> Vec<Cost> {
    let mut shares: Vec<Cost> = vec![0; net.len()];
    let floor = |class: u32| {
        let own = |choice: u32| net.cost[choice as usize];
        let whole = |choice: u32| own(choice) + wants[choice].iter().map(|&need| shares[need as usize]).sum::<Cost>();
        let least: Cost = net.choices(class).map(whole).min().unwrap_or(0);
        if pinned[class as usize] {
            return least;
        }
        let gain: Cost = net.choices(class).map(own).fold(0, Cost::min);
        let users: usize = net.users[class].chunk_by(|&a, &b| net.owner[a as usize] == net.owner[b as usize]).count();
        // Rounding up errs by far less than any cost, and keeps a bound that is met from being missed by a hair.
        shares[class as usize] = ((least - gain) as u128).div_ceil(users as u128) as Cost;
        gain
    };
    net.classes().map(floor).collect()
}
