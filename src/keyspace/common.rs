//! What all stripes use.

use std::{io, sync::Arc};

use super::{
    hints::Hints,
    index::{Indexes, PrefixIndex},
    layout::{DbIndex, Layout, ShardIndex},
    reclaim::Reclaimer,
    totals::Totals,
    usage::Uptime,
};
use crate::{clock::Timestamp, dict::HeapSize, journal::Journal, pubsub::Hub};

pub struct Common {
    pub reclaimer: Reclaimer,
    pub journal: Arc<Journal>,
    pub hub: Hub,
    pub totals: Totals,
    pub hints: Hints,
    pub indexes: Indexes,
    pub uptime: Arc<Uptime>,
}

impl Common {
    pub fn new(layout: Layout, now: Timestamp) -> io::Result<Self> {
        Ok(Self {
            reclaimer: Reclaimer::start()?,
            journal: Arc::default(),
            hub: Hub::default(),
            totals: Totals::new(layout.databases().count(), size_of::<Self>()),
            hints: Hints::new(),
            indexes: Indexes::new(layout.shard_count()),
            uptime: Uptime::new(now).into(),
        })
    }

    pub fn edit_index(
        &self,
        shard: ShardIndex,
        db: DbIndex,
        change: impl FnOnce(&mut PrefixIndex),
    ) {
        self.totals.add_bytes(self.indexes.edit(shard, db, change));
    }

    pub fn free_indexes(&self, indexes: Vec<PrefixIndex>) {
        for index in indexes {
            self.totals.add_bytes(-(index.heap_size() as isize));
            self.reclaimer.free_part(index);
        }
    }
}
