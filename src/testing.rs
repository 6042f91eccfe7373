//! What the unit tests share.

use std::sync::{
    Arc,
    atomic::{AtomicI64, Ordering},
};

use proptest::test_runner::{Config, RngSeed};

use crate::{
    clock::Clock,
    keyspace::{Access, Keyspace, Layout, LockSet},
    position::Seed,
};

/// Stands still until a test moves it.
#[derive(Default)]
pub struct ManualClock(AtomicI64);

impl ManualClock {
    pub fn advance(&self, millis: i64) {
        self.0.fetch_add(millis, Ordering::Relaxed);
    }
}

impl Clock for ManualClock {
    fn unix_millis(&self) -> i64 {
        self.0.load(Ordering::Relaxed)
    }
}

pub fn keyspace(shards: usize, seed: Seed, clock: &Arc<ManualClock>) -> Keyspace {
    Keyspace::new(Layout::new(shards, 2), seed, clock.clone()).unwrap()
}

/// Takes locks that nobody else holds.
pub fn lock(keyspace: &Keyspace, locks: LockSet) -> Access<'_> {
    keyspace.try_lock(locks).ok().expect("the locks are free")
}

pub fn lock_all(keyspace: &Keyspace) -> Access<'_> {
    lock(keyspace, LockSet::ALL)
}

/// Makes a property test try the same inputs on every run.
pub fn seeded_cases(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
