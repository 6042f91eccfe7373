//! What the unit tests share.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering},
    },
    task::{Context, Poll, Waker},
};

use proptest::test_runner::{Config, RngSeed};

use crate::{
    clock::Clock,
    keyspace::{Access, Keyspace, Layout, ShardSet},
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

/// Locks shards that nobody else holds.
pub fn lock(keyspace: &Keyspace, shards: ShardSet) -> Access<'_> {
    match pin!(keyspace.lock(shards)).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(access) => access,
        Poll::Pending => panic!("a shard is locked already"),
    }
}

pub fn lock_all(keyspace: &Keyspace) -> Access<'_> {
    lock(keyspace, keyspace.layout().all_shards())
}

/// Makes a property test try the same inputs on every run.
pub fn seeded_cases(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
