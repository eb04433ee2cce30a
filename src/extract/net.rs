//! The working form of a choice graph.
//!
//! Only what some selection could use is left: every class is reached from a root, and every choice can be derived.
//! Classes are numbered bottom up by *group* (strongly connected component), so a cycle lies within one run of
//! numbers. Costs are integers, so that sums are exact and a gain of 1 shows beside a cost of 1e15.

use std::ops::Range;

use super::rows::{Marks, Rows};
use super::{Choice, ChoiceGraph, Uncovered, derivable};

/// A cost in fixed point. One choice costs at most `2^COST_BITS`, which leaves room for any sum over a graph.
pub(super) type Cost = i128;
const COST_BITS: i32 = 90;
/// Costs whose ratio is below `2^SPAN_BITS` are told apart.
const SPAN_BITS: i32 = 70;

/// No class, or no choice.
pub(super) const NONE: u32 = u32::MAX;

pub(super) struct Net<'a> {
    pub graph: &'a ChoiceGraph,
    /// The number here of each class of `graph`, or `NONE`.
    pub number: Vec<u32>,
    pub roots: Vec<u32>,
    /// By class: its first choice. One more entry ends the last class.
    first: Vec<u32>,
    /// By class: the lowest class of its group.
    pub group: Vec<u32>,
    /// By class: the choices that need it, in rising order.
    pub users: Rows,
    /// By choice: its number in `graph`.
    pub source: Vec<u32>,
    /// By choice: its class.
    pub owner: Vec<u32>,
    pub cost: Vec<Cost>,
    /// By choice: the classes that it needs, each once, and never its own.
    pub needs: Rows,
    /// The costs are close enough to those of `graph` for a proof about them to count.
    pub faithful: bool,
}

impl<'a> Net<'a> {
    pub fn new(graph: &'a ChoiceGraph) -> Result<Net<'a>, Uncovered> {
        let derivable: Vec<bool> = derivable(graph);
        if let Some(&class) = graph.roots.iter().find(|&&root| !derivable[root as usize]) {
            return Err(Uncovered { class });
        }
        let usable =
            |choice: &Choice| choice.needs.iter().all(|&need| need != choice.class && derivable[need as usize]);
        let usable: Vec<bool> = graph.choices.iter().map(usable).collect();
        let offered = |class: u32| graph.classes[class as usize].iter().copied().filter(|&at| usable[at as usize]);
        let mut edges: Rows = Rows::new();
        for class in 0..graph.classes.len() as u32 {
            edges.push(offered(class).flat_map(|at| graph.choices[at as usize].needs.iter().copied()));
        }
        let Groups { order, number, group } = Groups::find(&edges, &graph.roots);

        let (mut first, mut source, mut owner, mut needs) = (vec![0], Vec::new(), Vec::new(), Rows::new());
        let mut seen: Marks = Marks::new(order.len());
        for (&original, class) in order.iter().zip(0..) {
            for at in offered(original) {
                seen.clear();
                let listed = graph.choices[at as usize].needs.iter().map(|&need| number[need as usize]);
                needs.push(listed.filter(|&need| seen.insert(need)));
                source.push(at);
                owner.push(class);
            }
            first.push(source.len() as u32);
        }
        let uses = (0..needs.len()).flat_map(|choice| needs[choice].iter().map(move |&need| (need, choice)));
        let users: Rows = Rows::grouped(order.len(), uses);
        let (cost, faithful) = fixed_point(source.iter().map(|&at| graph.choices[at as usize].cost).collect());
        let roots: Vec<u32> = graph.roots.iter().map(|&root| number[root as usize]).collect();
        Ok(Net { graph, number, roots, first, group, users, source, owner, cost, needs, faithful })
    }

    /// The number of classes.
    pub fn len(&self) -> usize {
        self.group.len()
    }

    pub fn classes(&self) -> Range<u32> {
        0..self.len() as u32
    }

    pub fn choices(&self, class: u32) -> Range<u32> {
        self.first[class as usize]..self.first[class as usize + 1]
    }

    /// Whether each of the two classes can need the other.
    pub fn same_group(&self, a: u32, b: u32) -> bool {
        self.group[a as usize] == self.group[b as usize]
    }

    /// The classes of each group, bottom up.
    pub fn groups(&self) -> impl Iterator<Item = Range<u32>> {
        self.group.chunk_by(|a, b| a == b).map(|run| run[0]..run[0] + run.len() as u32)
    }

    /// A selection on `graph` in the numbers used here, if it is valid.
    pub fn import(&self, selection: &[Option<u32>]) -> Option<Vec<u32>> {
        let mut chosen: Vec<u32> = vec![NONE; self.len()];
        for (&class, &source) in self.number.iter().zip(selection).filter(|(class, _)| **class != NONE) {
            let found: Option<u32> = self.choices(class).find(|&at| Some(self.source[at as usize]) == source);
            chosen[class as usize] = found.unwrap_or(NONE);
        }
        self.live(&chosen).map(|_| chosen)
    }

    /// The live classes, each after those that it needs. `None` if one has no choice or lies on a cycle.
    pub fn live(&self, chosen: &[u32]) -> Option<Vec<u32>> {
        let (mut entered, mut done) = (vec![false; self.len()], vec![false; self.len()]);
        let mut order: Vec<u32> = Vec::new();
        let mut todo: Vec<(u32, bool)> = self.roots.iter().map(|&root| (root, false)).collect();
        while let Some((class, leaving)) = todo.pop() {
            let at: usize = class as usize;
            if leaving {
                done[at] = true;
                order.push(class);
            } else if !done[at] {
                if std::mem::replace(&mut entered[at], true) || chosen[at] == NONE {
                    return None;
                }
                todo.push((class, true));
                todo.extend(self.needs[chosen[at]].iter().map(|&need| (need, false)));
            }
        }
        Some(order)
    }
}

/// The costs as integers, and whether they all fit one scale.
///
/// If they do not, the scale is set by the median, so that a cost like 1e300 for "never" does not flatten the rest.
fn fixed_point(costs: Vec<f64>) -> (Vec<Cost>, bool) {
    let mut sizes: Vec<f64> = costs.iter().map(|cost| cost.abs()).filter(|&size| size > 0.0).collect();
    let (least, most) = sizes.iter().fold((f64::MAX, 0.0), |(least, most), &size| (size.min(least), size.max(most)));
    let faithful: bool = most / least <= 2f64.powi(SPAN_BITS);
    let ceiling: f64 = if faithful {
        most
    } else {
        let middle: usize = (sizes.len() - 1) / 2;
        most.min(*sizes.select_nth_unstable_by(middle, f64::total_cmp).1 * 2f64.powi(SPAN_BITS - 10))
    };
    // The whole factor may be past the range of `f64`; its halves are not.
    let shift: i32 = COST_BITS - ceiling.max(f64::MIN_POSITIVE).log2().ceil() as i32;
    let (half, rest) = (2f64.powi(shift / 2), 2f64.powi(shift - shift / 2));
    (costs.iter().map(|cost| (cost.clamp(-ceiling, ceiling) * half * rest) as Cost).collect(), faithful)
}

/// The strongly connected components of what the roots reach, bottom up.
pub(super) struct Groups {
    /// The classes in their new order.
    pub order: Vec<u32>,
    /// The position of each class in `order`, or `NONE`.
    pub number: Vec<u32>,
    /// By position: the first position of its component.
    pub group: Vec<u32>,
}

impl Groups {
    /// Tarjan's algorithm, on a stack of its own.
    pub fn find(edges: &Rows, roots: &[u32]) -> Groups {
        let count: usize = edges.len() as usize;
        let mut found: Groups = Groups { order: Vec::new(), number: vec![NONE; count], group: Vec::new() };
        // `low` is the lowest place on `open` that a class is known to reach.
        let mut low: Vec<u32> = vec![NONE; count];
        let mut open: Vec<u32> = Vec::new();
        let mut path: Vec<(u32, u32, std::slice::Iter<u32>)> = Vec::new();
        let mut roots = roots.iter();
        loop {
            let next: Option<&u32> = path.last_mut().map_or_else(|| roots.next(), |(_, _, rest)| rest.next());
            let reached: u32 = match next {
                Some(&class) if low[class as usize] == NONE => {
                    low[class as usize] = open.len() as u32;
                    path.push((class, open.len() as u32, edges[class].iter()));
                    open.push(class);
                    continue;
                }
                Some(&class) => class,
                None => {
                    let Some((class, place, _)) = path.pop() else { return found };
                    if low[class as usize] == place {
                        found.close(open.drain(place as usize..).rev());
                    }
                    class
                }
            };
            if let Some(&(user, ..)) = path.last().filter(|_| found.number[reached as usize] == NONE) {
                low[user as usize] = low[user as usize].min(low[reached as usize]);
            }
        }
    }

    fn close(&mut self, members: impl Iterator<Item = u32>) {
        let first: u32 = self.order.len() as u32;
        for class in members {
            self.number[class as usize] = self.order.len() as u32;
            self.order.push(class);
            self.group.push(first);
        }
    }
}
