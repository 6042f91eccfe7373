//! The keys that will expire, soonest first. Active expiry reads it, and so never has to sample.

use std::collections::{BTreeMap, BTreeSet, btree_map::Entry};

use crate::{clock::Timestamp, dict::HeapSize, position::Position};

/// A position stands in for the key's name, which would take far more room.
pub type Due = (Timestamp, Position);

#[repr(C)]
pub struct Deadlines {
    len: usize,
    /// No deadline is earlier. It is cheaper to keep than the soonest.
    floor: Timestamp,
    sorted: BTreeSet<Due>,
    /// How many further keys share both a deadline and a position.
    repeats: BTreeMap<Due, usize>,
    sum: i128,
}

impl HeapSize for Deadlines {
    fn heap_size(&self) -> usize {
        self.len * Self::BYTES_PER_KEY
    }
}

impl Deadlines {
    pub const NONE: Self = Self {
        len: 0,
        floor: Timestamp::NEVER,
        sorted: BTreeSet::new(),
        repeats: BTreeMap::new(),
        sum: 0,
    };
    /// Deadlines mostly arrive in order, which leaves the tree's nodes half full.
    const BYTES_PER_KEY: usize = 2 * size_of::<Due>();

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn sum(&self) -> i128 {
        self.sum
    }

    pub fn floor(&self) -> Timestamp {
        self.floor
    }

    /// Makes the floor the soonest deadline.
    pub fn raise_floor(&mut self) {
        self.floor = self.soonest().map_or(Timestamp::NEVER, |(deadline, _)| deadline);
    }

    pub fn soonest(&self) -> Option<Due> {
        self.sorted.first().copied()
    }

    /// Each of them, starting at a random time.
    pub fn around(&self, rng: &mut fastrand::Rng) -> impl Iterator<Item = Due> + use<'_> {
        let time = |due: Option<&Due>| due.map_or(0, |due| due.0.0);
        let start = rng.i64(time(self.sorted.first())..=time(self.sorted.last()));
        let start = (Timestamp(start), Position::FIRST);
        self.sorted.range(start..).chain(self.sorted.range(..start)).copied()
    }

    #[inline]
    pub fn change(&mut self, position: Position, from: Option<Timestamp>, to: Option<Timestamp>) {
        if from != to {
            from.inspect(|&deadline| self.remove((deadline, position)));
            to.inspect(|&deadline| self.insert((deadline, position)));
        }
    }

    fn insert(&mut self, due: Due) {
        if !self.sorted.insert(due) {
            *self.repeats.entry(due).or_default() += 1;
        }
        self.floor = self.floor.min(due.0);
        self.len += 1;
        self.sum += i128::from(due.0.0);
    }

    fn remove(&mut self, due: Due) {
        match self.repeats.entry(due) {
            Entry::Vacant(_) => _ = self.sorted.remove(&due),
            Entry::Occupied(last) if *last.get() == 1 => _ = last.remove(),
            Entry::Occupied(mut repeats) => *repeats.get_mut() -= 1,
        }
        self.len -= 1;
        self.sum -= i128::from(due.0.0);
    }
}
