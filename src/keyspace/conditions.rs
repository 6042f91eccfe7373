//! The states of the server in which some commands cannot run.

use std::sync::atomic::{AtomicU16, Ordering};

use crossbeam::utils::CachePadded;
use tokio::sync::{Notify, futures::Notified};

bitflags::bitflags! {
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Conditions: u16 {
        const LOADING = 1;
        const REPLICA = 1 << 1;
        /// A shutdown is under way, and writes wait to see how it ends.
        const STOPPING = 1 << 2;
        /// The link to the primary is down, and the settings forbid old data.
        const STALE = 1 << 3;
        const SAVE_FAILED = 1 << 4;
        const LOG_FAILED = 1 << 5;
        const TOO_FEW_REPLICAS = 1 << 6;
        /// A replica is about to take over, and writes wait to be sent there.
        const PAUSED = 1 << 7;
        /// By CLIENT PAUSE.
        const WRITES_PAUSED = 1 << 8;
        const ALL_PAUSED = 1 << 9;
        /// A script has held its locks for longer than `busy-reply-threshold`.
        const BUSY = 1 << 10;
        /// DEBUG is reading the data back from the files, and every command waits.
        const RELOADING = 1 << 11;
        /// A cluster's node has had no lease since it started, so others may have newer data.
        const UNPROVEN = 1 << 12;
        const CLUSTER_FILE_FAILED = 1 << 13;
    }
}

impl Conditions {
    /// Both at once: a shutdown has cut a load or a script short, so the data is not whole.
    pub const TORN: Self = Self::LOADING.union(Self::STOPPING);
    /// Every command waits these out.
    pub const HOLDING_ALL: Self = Self::ALL_PAUSED.union(Self::RELOADING);
    /// Whatever may add to the journal waits these out.
    pub const HOLDING_WRITES: Self =
        Self::HOLDING_ALL.union(Self::STOPPING).union(Self::PAUSED).union(Self::WRITES_PAUSED);
    /// Under these, nothing but a primary or a file changes the keys: none is evicted or deleted on
    /// expiry. They are raised with every stripe locked, so no write that began earlier is running.
    pub const PASSIVE: Self =
        Self::HOLDING_WRITES.union(Self::LOADING).union(Self::REPLICA).union(Self::UNPROVEN);
}

#[derive(Default)]
pub struct CurrentConditions(AtomicU16, CachePadded<Notify>);

impl CurrentConditions {
    #[inline]
    pub fn get(&self) -> Conditions {
        Conditions::from_bits_retain(self.0.load(Ordering::Acquire))
    }

    pub fn set(&self, conditions: Conditions, holds: bool) {
        // Every command reads this cache line, so it is written only for a change.
        if self.get().contains(conditions) == holds {
            return;
        }
        if holds {
            self.0.fetch_or(conditions.bits(), Ordering::AcqRel);
        } else {
            self.0.fetch_and(!conditions.bits(), Ordering::AcqRel);
        }
        self.1.notify_waiters();
    }

    /// Completes at the first change after this call.
    pub fn changed(&self) -> Notified<'_> {
        self.1.notified()
    }

    pub async fn wait_until(&self, test: impl Fn(Conditions) -> bool) {
        loop {
            let changed = self.changed();
            if test(self.get()) {
                return;
            }
            changed.await;
        }
    }
}
