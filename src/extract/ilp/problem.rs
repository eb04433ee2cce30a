//! One part of a net, with its classes numbered from 0, and the best selection that is known for it.
//!
//! Choices can be dropped. The best selection's never are, and if there is a cheaper selection, one that is optimal is
//! always left. No cost is negative: a selection costs `base` and an *excess*, which is the costs of its offers and the
//! forfeits of the classes that it leaves out.

use smallvec::SmallVec;

use crate::extract::net::{Cost, Groups, NONE, Net};
use crate::extract::parts::Parts;
use crate::extract::rows::{Marks, Rows};

/// How many cheaper offers of its class an offer is compared with.
const DOMINANCE_LIMIT: usize = 128;

/// A choice.
pub(super) struct Offer {
    /// Its number in the net.
    choice: u32,
    /// Its cost in the net.
    full_cost: Cost,
    pub class: u32,
    pub cost: Cost,
    /// Without the pinned classes that cannot need it in turn.
    pub needs: SmallVec<[u32; 4]>,
}

pub(super) struct Class {
    pub pinned: bool,
    /// What is lost if it is not live: the size of its most negative cost.
    pub forfeit: Cost,
    /// To need it may pay, since it or a class below it has a forfeit.
    pub may_pay: bool,
}

pub(super) struct Problem {
    pub classes: Vec<Class>,
    /// Those that were dropped too, so that numbers stay the same.
    pub offers: Vec<Offer>,
    /// The offers that are left.
    pub left: Vec<u32>,
    /// By class: its offers that are left.
    pub offered: Rows,
    /// By class: the offers that are left and need it.
    pub users: Rows,
    pub base: Cost,
    /// By class: its offer in the best selection, or `NONE` if it is not live there.
    pub best: Vec<u32>,
    /// The excess of the best selection.
    pub excess: Cost,
}

impl Problem {
    /// `members` are the classes of a part, in rising order, and `selection` is valid.
    pub fn new(net: &Net, parts: &Parts, members: &[u32], selection: &[u32]) -> Problem {
        let (mut classes, mut offers, mut picked, mut base) = (Vec::new(), Vec::new(), vec![NONE; members.len()], 0);
        for (&member, class) in members.iter().zip(0..) {
            let pinned: bool = parts.pinned[member as usize];
            let least: Cost = net.choices(member).map(|choice| net.cost[choice as usize]).min().unwrap_or(0);
            let floor: Cost = if pinned { least } else { least.min(0) };
            base += floor;
            classes.push(Class { pinned, forfeit: if pinned { 0 } else { -floor }, may_pay: false });
            for choice in net.choices(member) {
                if choice == selection[member as usize] {
                    picked[class as usize] = offers.len() as u32;
                }
                let matters = |need: &&u32| !parts.pinned[**need as usize] || net.same_group(member, **need);
                let number = |need: &u32| members.partition_point(|other| other < need) as u32;
                let needs: SmallVec<[u32; 4]> = net.needs[choice].iter().filter(matters).map(number).collect();
                let full_cost: Cost = net.cost[choice as usize];
                offers.push(Offer { choice, full_cost, class, cost: full_cost - floor, needs });
            }
        }
        let (left, offered, users) = ((0..offers.len() as u32).collect(), Rows::new(), Rows::new());
        let mut problem: Problem =
            Problem { classes, offers, left, offered, users, base, best: vec![], excess: Cost::MAX };
        problem.keep_if_best(&picked);
        problem.retain(|_| true);
        problem.mark_what_may_pay();
        problem
    }

    fn mark_what_may_pay(&mut self) {
        let mut todo: Vec<u32> = self.numbers().filter(|&class| self.classes[class as usize].forfeit > 0).collect();
        while let Some(number) = todo.pop() {
            let class: &mut Class = &mut self.classes[number as usize];
            if !class.pinned && !std::mem::replace(&mut class.may_pay, true) {
                todo.extend(self.users[number].iter().map(|&user| self.offers[user as usize].class));
            }
        }
    }

    /// The numbers of the classes.
    pub fn numbers(&self) -> std::ops::Range<u32> {
        0..self.classes.len() as u32
    }

    pub fn pinned(&self) -> impl Iterator<Item = u32> {
        self.numbers().filter(|&class| self.classes[class as usize].pinned)
    }

    /// How many offers are left.
    pub fn size(&self) -> usize {
        self.left.len()
    }

    pub fn is_best(&self, offer: u32) -> bool {
        self.best[self.offers[offer as usize].class as usize] == offer
    }

    /// Drops each offer that `keep` refuses, unless the best selection has it.
    pub fn retain(&mut self, keep: impl Fn(u32) -> bool) {
        self.left = self.left.iter().copied().filter(|&offer| keep(offer) || self.is_best(offer)).collect();
        let offers = self.left.iter().map(|&at| (&self.offers[at as usize], at));
        self.offered = Rows::grouped(self.classes.len(), offers.clone().map(|(offer, at)| (offer.class, at)));
        let uses = offers.flat_map(|(offer, at)| offer.needs.iter().map(move |&need| (need, at)));
        self.users = Rows::grouped(self.classes.len(), uses);
    }

    /// Drops each offer for which its class has another that costs no more and needs no more. The needs that the other
    /// does without must not be ones that may pay.
    pub fn drop_dominated(&mut self) {
        let mut keep: Vec<bool> = vec![false; self.offers.len()];
        let mut needed: Marks = Marks::new(self.classes.len());
        let paying = |offer: &Offer| offer.needs.iter().filter(|&&need| self.classes[need as usize].may_pay).count();
        for class in self.numbers() {
            let mut order: Vec<(&Offer, u32)> =
                self.offered[class].iter().map(|&at| (&self.offers[at as usize], at)).collect();
            order.sort_by_key(|&(offer, at)| (offer.cost, offer.needs.len(), !self.is_best(at)));
            let mut kept: Vec<(&Offer, usize)> = Vec::new();
            for (offer, at) in order {
                needed.clear();
                offer.needs.iter().for_each(|&need| _ = needed.insert(need));
                let count: usize = paying(offer);
                let dominates = |&(other, others): &(&Offer, usize)| {
                    others == count && other.needs.iter().all(|&need| needed.contains(need))
                };
                if !kept.iter().take(DOMINANCE_LIMIT).any(dominates) {
                    keep[at as usize] = true;
                    kept.push((offer, count));
                }
            }
        }
        self.retain(|offer| keep[offer as usize]);
    }

    /// The least difference between two costs that are left, or between one and 0. Two costs that differ only in the
    /// last bits of an `f64` count as one.
    pub fn grain(&self) -> Cost {
        let mut sizes: Vec<Cost> = self.left.iter().map(|&at| self.offers[at as usize].full_cost.abs()).collect();
        sizes.push(0);
        sizes.sort_unstable();
        let steps = sizes.windows(2).filter(|pair| pair[1] - pair[0] > pair[1] >> 51);
        steps.map(|pair| pair[1] - pair[0]).min().unwrap_or(Cost::MAX)
    }

    /// By class: an offer that is left and `is_picked`, or `NONE`.
    pub fn picked(&self, is_picked: impl Fn(u32) -> bool) -> Vec<u32> {
        let pick = |class: u32| self.offered[class].iter().copied().find(|&offer| is_picked(offer)).unwrap_or(NONE);
        self.numbers().map(pick).collect()
    }

    /// The groups of what `picked` reaches from `roots`.
    fn groups(&self, picked: &[u32], roots: &[u32]) -> Groups {
        let mut edges: Rows = Rows::new();
        for &offer in picked {
            edges.push(self.offers.get(offer as usize).into_iter().flat_map(|offer| offer.needs.iter().copied()));
        }
        Groups::find(&edges, roots)
    }

    /// The sets of classes that need each other under `picked`. One that no root reaches counts if it may pay.
    /// `None` if a class that is needed has no offer.
    pub fn cycles(&self, picked: &[u32]) -> Option<Vec<Vec<u32>>> {
        let pays = |&class: &u32| self.classes[class as usize].may_pay && picked[class as usize] != NONE;
        let roots: Vec<u32> = self.pinned().chain(self.numbers().filter(pays)).collect();
        let Groups { order, group, .. } = self.groups(picked, &roots);
        let cycles = group.chunk_by(|a, b| a == b).filter(|run| run.len() > 1);
        let cycles = cycles.map(|run| order[run[0] as usize..][..run.len()].to_vec());
        order.iter().all(|&class| picked[class as usize] != NONE).then(|| cycles.collect())
    }

    /// The excess if the classes that have an offer in `picked` are the live ones.
    pub fn excess_of(&self, picked: &[u32]) -> Cost {
        let costs = self.classes.iter().zip(picked);
        costs.map(|(class, &offer)| self.offers.get(offer as usize).map_or(class.forfeit, |offer| offer.cost)).sum()
    }

    /// `picked` covers the pinned classes without a cycle.
    pub fn keep_if_best(&mut self, picked: &[u32]) {
        let reached: Vec<u32> = self.groups(picked, &self.pinned().collect::<Vec<u32>>()).number;
        let live: Vec<u32> =
            picked.iter().zip(reached).map(|(&offer, at)| if at == NONE { NONE } else { offer }).collect();
        let excess: Cost = self.excess_of(&live);
        if excess < self.excess {
            (self.best, self.excess) = (live, excess);
        }
    }

    /// Puts the best selection into one for the whole net.
    pub fn write_best(&self, members: &[u32], selection: &mut [u32]) {
        for (&member, &offer) in members.iter().zip(&self.best).filter(|(_, offer)| **offer != NONE) {
            selection[member as usize] = self.offers[offer as usize].choice;
        }
    }
}
