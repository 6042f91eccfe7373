//! The keys of every database, spread over stripes that each have their own lock.

mod access;
mod by_database;
mod capture;
#[cfg(test)]
mod capture_test;
mod common;
mod conditions;
mod deadlines;
mod defragment;
mod draw;
mod entry;
mod event;
mod evict;
mod expiring;
mod hints;
mod index;
mod item;
mod layout;
mod located;
mod lock;
pub mod queues;
mod reclaim;
mod report;
#[cfg(test)]
mod storage_test;
mod stripe;
mod survey;
mod table;
#[cfg(test)]
mod tests;
mod totals;
mod trails;
mod usage;
mod waiters;
mod warm;
mod watch;
mod watchers;

use std::{
    io,
    sync::{Arc, atomic::AtomicBool},
};

use crossbeam::utils::CachePadded;
use parking_lot::Mutex;

pub use access::Access;
pub use capture::Piece;
use common::Common;
pub use conditions::Conditions;
use conditions::CurrentConditions;
pub use defragment::{BlockWalk, Stride};
pub use draw::random_name;
pub use entry::{KeyEntry, Outcome};
pub use event::Event;
pub use evict::{Room, make_room};
pub use index::PrefixIndex;
pub use item::{Item, Items};
pub use layout::{DbIndex, Layout, ShardIndex, StripeIndex};
pub use located::Located;
use lock::Locks;
pub use lock::{LockSet, Refusal};
use report::StripeReport;
pub use stripe::Stripe;
pub use survey::Survey;
use trails::Trails;
pub use waiters::{Interest, Ticket};
pub use warm::{for_each_key, warm};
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
    /// They change only while every stripe is locked, or during a load.
    pub functions: CachePadded<Functions>,
    /// It changes only while every stripe is locked and empty.
    seed: ReplaceableSeed,
    has_prefix_index: AtomicBool,
    layout: Layout,
    clock: Arc<dyn Clock>,
    common: Arc<Common>,
    locks: Locks<Stripe>,
    trails: Trails,
    /// By stripe, as the last survey found it.
    last_seen: CachePadded<Mutex<Vec<StripeReport>>>,
}

impl Keyspace {
    pub fn new(layout: Layout, seed: Seed, clock: Arc<dyn Clock>) -> io::Result<Self> {
        let common = Arc::new(Common::new(layout, Timestamp::now(&*clock))?);
        Ok(Self {
            conditions: CurrentConditions::default(),
            functions: CachePadded::default(),
            seed: seed.into(),
            has_prefix_index: false.into(),
            layout,
            clock,
            locks: Locks::new(|index| Stripe::new(index, layout.shard_of(index), common.clone())),
            trails: Trails::new(),
            common,
            last_seen: Mutex::new(StripeIndex::all().map(|_| StripeReport::default()).collect())
                .into(),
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

    /// In bytes. It may lag by a few KiB for each thread that writes.
    #[inline]
    pub fn used_memory(&self) -> usize {
        self.common.totals.rough_bytes()
    }

    /// The same with no lag, at the cost of a look at every thread's count.
    pub fn exact_memory(&self) -> usize {
        self.common.totals.bytes()
    }

    /// How many changes commands have made since the start.
    pub fn changes(&self) -> u64 {
        self.common.totals.changes()
    }

    /// Begins a round of upkeep, and names the shard's stripes that may need some.
    pub fn stripes_to_keep_up(&self, shard: ShardIndex) -> impl Iterator<Item = StripeIndex> {
        let (now, hints) = (self.common.uptime.tick(|| self.now()), &self.common.hints);
        let stripes = self.layout.stripes_of(shard);
        stripes.filter(move |&stripe| hints.has_chores(stripe) || hints.floor(stripe) < now)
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

    /// Waits for `locks` without stalling the event loop for long. No other lock may be held.
    /// The result is not `Send`, so the compiler refuses a task that keeps it across an `await`.
    #[inline]
    pub async fn lock(&self, locks: LockSet) -> Access<'_> {
        let refusal = match self.try_lock(locks) {
            Ok(access) => return access,
            Err(refusal) => refusal,
        };
        Access::new(self, Box::pin(self.locks.queue(locks, refusal)).await)
    }

    /// The same, but it gives up once a script has run for too long.
    #[inline]
    pub async fn lock_unless_busy(&self, locks: LockSet) -> Option<Access<'_>> {
        let refusal = match self.try_lock(locks) {
            Ok(access) => return Some(access),
            Err(refusal) => refusal,
        };
        Box::pin(self.queue_unless_busy(locks, refusal)).await
    }

    /// Blocks for half a millisecond at most.
    #[inline]
    pub fn try_lock(&self, locks: LockSet) -> Result<Access<'_>, Refusal> {
        Ok(Access::new(self, self.locks.try_lock(locks)?))
    }

    pub async fn queue_unless_busy(&self, locks: LockSet, refusal: Refusal) -> Option<Access<'_>> {
        tokio::select! {
            biased;
            guards = self.locks.queue(locks, refusal) => Some(Access::new(self, guards)),
            () = self.conditions.wait_until(|it| it.contains(Conditions::BUSY)) => None,
        }
    }

    #[inline(always)]
    pub fn lock_if_free(&self, stripe: StripeIndex) -> Option<Access<'_>> {
        let mut access = self.lock_nothing();
        access.take_if_free(stripe).then_some(access)
    }

    #[inline(always)]
    pub fn lock_nothing(&self) -> Access<'_> {
        Access::new(self, self.locks.none())
    }

    pub async fn lock_all(&self) -> Access<'_> {
        self.lock(LockSet::ALL).await
    }

    /// For a thread that serves no clients.
    #[inline]
    pub fn lock_blocking(&self, locks: LockSet) -> Access<'_> {
        Access::new(self, self.locks.lock_blocking(locks))
    }

    pub fn lock_all_blocking(&self) -> Access<'_> {
        self.lock_blocking(LockSet::ALL)
    }

    /// Runs one step of a long job in the background, and then lets a waiting client go first.
    pub fn step<R>(&self, stripe: StripeIndex, work: impl FnOnce(&mut Access<'_>) -> R) -> R {
        let mut access = self.lock_blocking(stripe.into()).for_replay();
        let result = work(&mut access);
        access.publish();
        access.stripes.unlock_fairly();
        result
    }
}
