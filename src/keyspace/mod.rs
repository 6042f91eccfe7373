//! The keys of every database, spread over shards that each have their own lock.

mod access;
mod capture;
#[cfg(test)]
mod capture_test;
mod conditions;
mod deadlines;
mod entry;
mod event;
mod evict;
mod index;
mod item;
mod layout;
mod lock;
mod reclaim;
mod shard;
mod table;
#[cfg(test)]
mod tests;
mod usage;
mod waiters;
mod warm;
mod watch;

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

pub use access::Access;
pub use capture::Piece;
pub use conditions::Conditions;
use conditions::CurrentConditions;
pub use entry::{KeyEntry, Outcome};
pub use event::Event;
pub use evict::Room;
pub use item::{Item, Items};
pub use layout::{DbIndex, Layout, ShardIndex, ShardSet};
use lock::Locks;
use reclaim::Reclaimer;
use shard::Common;
pub use shard::{Shard, ShardReport};
pub use table::TableReport;
pub use waiters::{Interest, Ticket};
pub use warm::Located;
pub use watch::Watch;

use crate::{
    clock::{Clock, Timestamp},
    journal::Journal,
    position::{ReplaceableSeed, Seed},
    pubsub::Hub,
    script::Functions,
};

pub struct Keyspace {
    pub conditions: CurrentConditions,
    /// They change only while every shard is locked, or during a load.
    pub functions: Functions,
    /// It changes only while every shard is locked and empty.
    seed: ReplaceableSeed,
    /// Whether the shards have been told to keep prefix indexes.
    has_prefix_index: AtomicBool,
    layout: Layout,
    clock: Arc<dyn Clock>,
    common: Common,
    locks: Locks<Shard>,
}

impl Keyspace {
    pub fn new(layout: Layout, seed: Seed, clock: Arc<dyn Clock>) -> io::Result<Self> {
        let common = Common {
            reclaimer: Reclaimer::start()?,
            journal: Arc::default(),
            hub: Arc::default(),
            used_bytes: Arc::default(),
        };
        let own_bytes = size_of::<Shard>() + layout.databases().count() * size_of::<table::Table>();
        common.used_bytes.store(layout.shard_count() * own_bytes, Ordering::Relaxed);
        let now = Timestamp::now(&*clock);
        let shards =
            layout.all_shards().iter().map(|index| Shard::new(layout, index, common.clone(), now));
        let locks = Locks::new(shards);
        Ok(Self {
            conditions: CurrentConditions::default(),
            functions: Functions::default(),
            seed: seed.into(),
            has_prefix_index: false.into(),
            layout,
            clock,
            common,
            locks,
        })
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    #[inline]
    pub fn seed(&self) -> Seed {
        self.seed.get()
    }

    pub fn now(&self) -> Timestamp {
        Timestamp::now(&*self.clock)
    }

    #[inline]
    pub fn journal(&self) -> &Arc<Journal> {
        &self.common.journal
    }

    pub fn hub(&self) -> &Hub {
        &self.common.hub
    }

    /// In bytes. It may lag by a few KiB for each table, until the next round of upkeep.
    #[inline]
    pub fn used_memory(&self) -> usize {
        self.common.used_bytes.load(Ordering::Relaxed)
    }

    /// The large values that wait to be freed.
    pub fn count_garbage(&self) -> usize {
        self.common.reclaimer.len()
    }

    /// Blocks until those are freed, and calls `heartbeat` every second.
    pub fn wait_for_garbage(&self, heartbeat: &dyn Fn()) {
        self.common.reclaimer.wait(heartbeat);
    }

    /// Whether keys are due to be evicted. A `limit` of 0 is none.
    #[inline]
    pub fn is_over(&self, limit: usize) -> bool {
        limit > 0
            && self.used_memory() > limit
            && !self.conditions.get().intersects(Conditions::PASSIVE)
    }

    /// Waits for `shards` without stalling the event loop for long. No other lock may be held.
    /// The result is not `Send`, so the compiler refuses a task that keeps it across an `await`.
    #[inline]
    pub async fn lock(&self, shards: ShardSet) -> Access<'_> {
        Access::new(self, self.locks.lock(shards).await)
    }

    /// If they are all free.
    #[inline(always)]
    pub fn lock_at_once(&self, shards: ShardSet) -> Option<Access<'_>> {
        Some(Access::new(self, self.locks.lock_at_once(shards)?))
    }

    /// Gives up once a script has held the shards for too long.
    #[inline]
    pub async fn lock_unless_busy(&self, shards: ShardSet) -> Option<Access<'_>> {
        let busy = || self.conditions.wait_until(|it| it.contains(Conditions::BUSY));
        Some(Access::new(self, self.locks.lock_unless(shards, busy).await?))
    }

    pub async fn lock_all(&self) -> Access<'_> {
        self.lock(self.layout.all_shards()).await
    }

    /// For a thread that serves no clients.
    #[inline]
    pub fn lock_blocking(&self, shards: ShardSet) -> Access<'_> {
        Access::new(self, self.locks.lock_blocking(shards))
    }

    pub fn lock_all_blocking(&self) -> Access<'_> {
        self.lock_blocking(self.layout.all_shards())
    }

    /// Runs one step of a long job in the background, and then lets a waiting client go first.
    pub fn step<R>(&self, shard: ShardIndex, work: impl FnOnce(&mut Access<'_>) -> R) -> R {
        let mut access = self.lock_blocking(shard.into()).for_replay();
        let result = work(&mut access);
        access.shards.unlock_fairly();
        result
    }
}
