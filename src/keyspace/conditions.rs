//! The states of the server in which some commands cannot run.

use std::sync::atomic::{AtomicU8, Ordering};

bitflags::bitflags! {
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Conditions: u8 {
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
    }
}

impl Conditions {
    /// Under these, nothing but a primary or a file changes the keys: none is evicted or deleted on
    /// expiry. They are raised with every shard locked, so no write that began earlier is running.
    pub const PASSIVE: Self =
        Self::LOADING.union(Self::REPLICA).union(Self::STOPPING).union(Self::PAUSED);
}

#[derive(Default)]
pub struct CurrentConditions(AtomicU8);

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
    }
}
