//! The blocks that a run allocates.
//!
//! A released block goes to a pool, so that an allocation in a loop or in a repeated call touches no fresh page. The
//! pool is trimmed whenever the heap grows, so the heap never holds much more than was once live at one time.

use rustc_hash::FxHashMap;

use crate::ir::{Bytes, ELEMENT_LIMIT};

/// So many live blocks are found by a scan, which beats hashing.
const RECENT_LIMIT: usize = 16;
const POOL_LIMIT: usize = 64;
/// What the heap may hold beyond its peak of live bytes and a quarter.
const SLACK: usize = 8 << 20;

#[derive(Default)]
pub(super) struct Heap {
    recent: Vec<Bytes>,
    /// The other live blocks, by address.
    older: FxHashMap<usize, Bytes>,
    /// The block released last comes last.
    pool: Vec<Bytes>,
    peak: usize,
    /// The size of all blocks, live or pooled.
    held: usize,
}

impl Heap {
    /// The address of room for `count` elements of `size` bytes, or `None` if there is not enough memory.
    #[inline]
    pub fn allocate(&mut self, count: i64, size: usize) -> Option<usize> {
        let length: usize = (0..ELEMENT_LIMIT).contains(&count).then(|| count as usize * size)?;
        let fits = |block: &Bytes| (length..=length + length / 2 + 256).contains(&block.len());
        let mut block: Bytes = match self.pool.iter().rposition(fits) {
            Some(at) => self.pool.swap_remove(at),
            None => self.grow(length)?,
        };
        let address: usize = block.as_mut_ptr() as usize;
        if self.recent.len() < RECENT_LIMIT {
            self.recent.push(block);
        } else {
            self.older.insert(address, block);
        }
        Some(address)
    }

    #[cold]
    fn grow(&mut self, length: usize) -> Option<Bytes> {
        let pooled: usize = self.pool.iter().map(|block| block.len()).sum();
        let peak: usize = self.peak.max(self.held - pooled + length);
        while !self.pool.is_empty() && self.held + length > peak + peak / 4 + SLACK {
            self.held -= self.pool.remove(0).len();
        }
        let block: Bytes = Bytes::zeroed(length)?;
        self.peak = peak;
        self.held += block.len();
        Some(block)
    }

    /// Pools the live block at this address, if there is one.
    #[inline]
    pub fn release(&mut self, address: usize) {
        if let Some(block) = self.remove(address) {
            self.recycle(block);
        }
    }

    #[inline]
    pub fn release_all(&mut self) {
        while let Some(block) = self.recent.pop() {
            self.recycle(block);
        }
        if !self.older.is_empty() {
            std::mem::take(&mut self.older).into_values().for_each(|block| self.recycle(block));
        }
    }

    /// Hands over the live block at this address.
    pub fn take(&mut self, address: usize) -> Option<Bytes> {
        self.remove(address).inspect(|block| self.held -= block.len())
    }

    pub fn get(&self, address: usize) -> Option<&Bytes> {
        self.recent.iter().find(|block| block.as_ptr() as usize == address).or_else(|| self.older.get(&address))
    }

    #[inline]
    fn remove(&mut self, address: usize) -> Option<Bytes> {
        match self.recent.iter().rposition(|block| block.as_ptr() as usize == address) {
            Some(at) => Some(self.recent.swap_remove(at)),
            None => self.older.remove(&address),
        }
    }

    #[inline]
    fn recycle(&mut self, block: Bytes) {
        if self.pool.len() == POOL_LIMIT {
            self.held -= self.pool.remove(0).len();
        }
        self.pool.push(block);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_released_block_is_used_again() {
        let mut heap = Heap::default();
        let first = heap.allocate(1000, 8).unwrap();
        heap.release(first);
        assert_eq!(heap.allocate(999, 8), Some(first));
        assert_ne!(heap.allocate(999, 8), Some(first));
        assert_eq!(heap.allocate(ELEMENT_LIMIT, 1), None);
    }

    #[test]
    fn growing_arrays_do_not_pile_up() {
        let mut heap = Heap::default();
        for megabytes in 1..=16 {
            let block = heap.allocate(megabytes << 20, 1).unwrap();
            heap.release(block);
        }
        assert!(heap.held <= (20 << 20) + SLACK);
    }
}
