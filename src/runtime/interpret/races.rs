//! Checks that no part of a fork writes what another reads or writes.

use std::ops::Range;

use rustc_hash::FxHashMap;

/// Who has touched an element so far.
#[derive(Clone, Copy, PartialEq)]
enum Use {
    ReadBy(u32),
    ReadBySeveral,
    WrittenBy(u32),
}

pub(super) struct Races {
    /// The part that is running.
    pub part: u32,
    /// The memory that could be written when the fork began, in order. Any other is constant, or one part's own.
    shared: Vec<Range<usize>>,
    uses: FxHashMap<usize, Use>,
}

impl Races {
    pub fn new(shared: Vec<Range<usize>>) -> Races {
        Races { part: 0, shared, uses: FxHashMap::default() }
    }

    /// Notes an access, and says whether it is free of races.
    pub fn allows(&mut self, address: usize, writes: bool) -> bool {
        let region: usize = self.shared.partition_point(|region| region.end <= address);
        if !self.shared.get(region).is_some_and(|region| region.contains(&address)) {
            return true;
        }
        let (read, written) = (Use::ReadBy(self.part), Use::WrittenBy(self.part));
        let known: &mut Use = self.uses.entry(address).or_insert(read);
        *known = match *known {
            own if own == written || (own == read && writes) => written,
            own if own == read => read,
            Use::ReadBy(_) | Use::ReadBySeveral if !writes => Use::ReadBySeveral,
            _ => return false,
        };
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_parts_may_share_only_reads() {
        for (first, second) in [(false, false), (false, true), (true, false), (true, true)] {
            let mut races = Races::new(vec![64..128, 256..512]);
            assert!(races.allows(64, first) && races.allows(64, first) && races.allows(128, true));
            races.part = 1;
            assert!(races.allows(72, true) && races.allows(128, true));
            assert_eq!(races.allows(64, second), !first && !second);
        }
    }
}
