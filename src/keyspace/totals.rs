//! Counts over the whole keyspace, which take no lock to read.
//!
//! A unit adds what it has changed to its thread's lane, before it lets go of its stripes. So a sum
//! has every write that has been answered, and all or none of what a transaction did to one database. Of
//! writes that end while it is taken, it may have a later one and lack an earlier one.

use std::sync::{
    OnceLock,
    atomic::{AtomicIsize, AtomicU64, Ordering::Relaxed},
};

use crossbeam::utils::CachePadded;

use super::layout::DbIndex;
use crate::lanes::Lanes;

/// A lane may grow or shrink by this much before the shared total hears of it.
const LANE_BYTES: usize = 4096;
/// Keeps the counts of two lanes out of one cache line.
const SPARE_COUNTS: usize = 16;

pub struct Totals {
    bytes: CachePadded<AtomicIsize>,
    lanes: Lanes<Lane>,
    databases: usize,
}

#[derive(Default)]
struct Lane {
    bytes: AtomicIsize,
    changes: AtomicU64,
    /// By database.
    keys: OnceLock<Box<[AtomicIsize]>>,
}

impl Totals {
    pub fn new(databases: usize, bytes: usize) -> Self {
        Self { bytes: AtomicIsize::new(bytes as isize).into(), lanes: Lanes::default(), databases }
    }

    #[inline]
    pub fn add_bytes(&self, growth: isize) {
        if growth != 0 {
            let lane = self.lanes.own();
            if (lane.bytes.fetch_add(growth, Relaxed) + growth).unsigned_abs() >= LANE_BYTES {
                self.settle(lane);
            }
        }
    }

    #[inline]
    pub fn add_keys(&self, db: DbIndex, growth: isize) {
        let new = || (0..self.databases + SPARE_COUNTS).map(|_| AtomicIsize::new(0)).collect();
        self.lanes.own().keys.get_or_init(new)[db.0].fetch_add(growth, Relaxed);
    }

    #[inline]
    pub fn add_changes(&self, count: u64) {
        self.lanes.own().changes.fetch_add(count, Relaxed);
    }

    /// It may lag by a few KiB for each thread.
    #[inline]
    pub fn rough_bytes(&self) -> usize {
        self.bytes.load(Relaxed).max(0) as usize
    }

    pub fn bytes(&self) -> usize {
        self.lanes
            .iter()
            .filter(|lane| lane.bytes.load(Relaxed) != 0)
            .for_each(|it| self.settle(it));
        self.rough_bytes()
    }

    pub fn keys(&self, db: DbIndex) -> usize {
        let counts = self.lanes.iter().filter_map(|lane| lane.keys.get());
        // It may meet a deletion and have missed the insertion.
        counts.map(|keys| keys[db.0].load(Relaxed)).sum::<isize>().max(0) as usize
    }

    pub fn keys_by_database(&self) -> Vec<isize> {
        let mut sums = vec![0; self.databases];
        for keys in self.lanes.iter().filter_map(|lane| lane.keys.get()) {
            sums.iter_mut().zip(keys).for_each(|(sum, keys)| *sum += keys.load(Relaxed));
        }
        sums
    }

    /// Of keys and functions, by commands.
    pub fn changes(&self) -> u64 {
        self.lanes.iter().map(|lane| lane.changes.load(Relaxed)).sum()
    }

    fn settle(&self, lane: &Lane) {
        self.bytes.fetch_add(lane.bytes.swap(0, Relaxed), Relaxed);
    }
}
