//! The keys of every database, spread over shards that each have their own lock.

mod access;
mod deadlines;
mod entry;
mod item;
mod layout;
mod lock;
mod reclaim;
mod shard;
mod table;
#[cfg(test)]
mod tests;
mod watch;

use std::{io, sync::Arc};

pub use access::Access;
pub use entry::{KeyEntry, Outcome};
pub use item::Item;
pub use layout::{DbIndex, Layout, ShardIndex, ShardSet};
use lock::Locks;
use reclaim::Reclaimer;
pub use shard::{Shard, ShardReport};
pub use table::TableReport;
pub use watch::Watch;

use crate::{clock::Clock, position::Seed};

pub struct Keyspace {
    seed: Seed,
    layout: Layout,
    clock: Arc<dyn Clock>,
    locks: Locks<Shard>,
}

impl Keyspace {
    pub fn new(layout: Layout, seed: Seed, clock: Arc<dyn Clock>) -> io::Result<Self> {
        let reclaimer = Reclaimer::start()?;
        let shards =
            layout.all_shards().iter().map(|index| Shard::new(layout, index, reclaimer.clone()));
        Ok(Self { seed, layout, clock, locks: Locks::new(shards) })
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// Waits for `shards` without stalling the event loop for long. No other lock may be held.
    /// The result is not `Send`, so the compiler refuses a task that keeps it across an `await`.
    #[inline]
    pub async fn lock(&self, shards: ShardSet) -> Access<'_> {
        Access::new(self, self.locks.lock(shards).await)
    }
}
