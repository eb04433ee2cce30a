//! The bottom-up pass behind `tree` and `greedy`: Knuth's generalization of Dijkstra's algorithm, a group at a time.
//!
//! A class is settled on a choice only after all that the choice needs, so no cycle forms whatever the prices are.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::net::{NONE, Net};

/// What a choice costs, given the choices that its needs were settled on.
pub(super) trait Pricing {
    type Price: Copy + Ord;

    /// A quick price that should not be above the true one. Every need of `choice` is settled.
    fn floor(&self, choice: u32) -> Self::Price;

    /// The true price. It is asked for only while the choice can still win.
    fn refine(&mut self, _choice: u32, floor: Self::Price) -> Self::Price {
        floor
    }

    fn settle(&mut self, class: u32, choice: u32, price: Self::Price);
}

/// A choice whose needs are settled: its price, whether that is only a floor, and its number.
type Offer<Price> = Reverse<(Price, bool, u32)>;

/// The choice of every class.
pub(super) fn settle<P: Pricing>(net: &Net, pricing: &mut P) -> Vec<u32> {
    let mut pass: Pass<P> = Pass {
        net,
        pricing,
        chosen: vec![NONE; net.len()],
        waiting: vec![0; net.cost.len()],
        offers: BinaryHeap::new(),
    };
    for group in net.groups() {
        if group.len() == 1 { pass.lone_class(group.start) } else { pass.cyclic_group(group) }
    }
    pass.chosen
}

struct Pass<'a, P: Pricing> {
    net: &'a Net<'a>,
    pricing: &'a mut P,
    chosen: Vec<u32>,
    /// By choice: how many of its needs are not settled.
    waiting: Vec<u32>,
    offers: BinaryHeap<Offer<P::Price>>,
}

impl<P: Pricing> Pass<'_, P> {
    fn lone_class(&mut self, class: u32) {
        let mut best: Option<(P::Price, u32)> = None;
        for choice in self.net.choices(class) {
            let floor: P::Price = self.pricing.floor(choice);
            if best.is_none_or(|(price, _)| floor < price) {
                let offer: (P::Price, u32) = (self.pricing.refine(choice, floor), choice);
                best = Some(best.map_or(offer, |best| best.min(offer)));
            }
        }
        let (price, choice) = best.expect("every class of a net can be derived");
        self.chosen[class as usize] = choice;
        self.pricing.settle(class, choice, price);
    }

    fn cyclic_group(&mut self, group: Range<u32>) {
        let net: &Net = self.net;
        for choice in group.clone().flat_map(|class| net.choices(class)) {
            self.waiting[choice as usize] = net.needs[choice].iter().filter(|need| group.contains(need)).count() as u32;
            self.offer_if_ready(choice);
        }
        while let Some(Reverse((price, is_floor, choice))) = self.offers.pop() {
            let class: u32 = net.owner[choice as usize];
            if self.chosen[class as usize] != NONE {
                continue;
            }
            let refined: P::Price = if is_floor { self.pricing.refine(choice, price) } else { price };
            if refined > price {
                self.offers.push(Reverse((refined, false, choice)));
                continue;
            }
            self.chosen[class as usize] = choice;
            self.pricing.settle(class, choice, refined);
            for &user in net.users[class].iter().take_while(|&&user| net.owner[user as usize] < group.end) {
                self.waiting[user as usize] -= 1;
                self.offer_if_ready(user);
            }
        }
    }

    fn offer_if_ready(&mut self, choice: u32) {
        if self.waiting[choice as usize] == 0 && self.chosen[self.net.owner[choice as usize] as usize] == NONE {
            self.offers.push(Reverse((self.pricing.floor(choice), true, choice)));
        }
    }
}
