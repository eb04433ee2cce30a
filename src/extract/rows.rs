//! Flat containers of small numbers, which cost no allocation for each class.

/// A list of lists.
pub(super) struct Rows {
    /// Where each row starts, and then where the open one does.
    starts: Vec<u32>,
    items: Vec<u32>,
}

impl Rows {
    pub fn new() -> Rows {
        Rows { starts: vec![0], items: Vec::new() }
    }

    /// `count` rows from (row, item) pairs. Each row keeps the order of its items.
    pub fn grouped(count: usize, pairs: impl Iterator<Item = (u32, u32)> + Clone) -> Rows {
        let mut starts: Vec<u32> = vec![0; count + 2];
        pairs.clone().for_each(|(row, _)| starts[row as usize + 2] += 1);
        (2..count + 2).for_each(|row| starts[row] += starts[row - 1]);
        let mut items: Vec<u32> = vec![0; starts[count + 1] as usize];
        pairs.for_each(|(row, item)| {
            let next: &mut u32 = &mut starts[row as usize + 1];
            items[*next as usize] = item;
            *next += 1;
        });
        starts.pop();
        Rows { starts, items }
    }

    pub fn push(&mut self, row: impl IntoIterator<Item = u32>) {
        self.items.extend(row);
        self.starts.push(self.items.len() as u32);
    }

    pub fn len(&self) -> u32 {
        self.starts.len() as u32 - 1
    }
}

impl std::ops::Index<u32> for Rows {
    type Output = [u32];

    fn index(&self, row: u32) -> &[u32] {
        &self.items[self.starts[row as usize] as usize..self.starts[row as usize + 1] as usize]
    }
}

/// A set of numbers below a bound that is emptied in constant time.
pub(super) struct Marks {
    stamps: Vec<u32>,
    now: u32,
}

impl Marks {
    pub fn new(bound: usize) -> Marks {
        Marks { stamps: vec![0; bound], now: 1 }
    }

    pub fn clear(&mut self) {
        if self.now == u32::MAX {
            self.stamps.fill(0);
            self.now = 0;
        }
        self.now += 1;
    }

    pub fn contains(&self, item: u32) -> bool {
        self.stamps[item as usize] == self.now
    }

    /// Whether the item is new.
    pub fn insert(&mut self, item: u32) -> bool {
        std::mem::replace(&mut self.stamps[item as usize], self.now) != self.now
    }

    pub fn remove(&mut self, item: u32) {
        self.stamps[item as usize] = 0;
    }
}
