//! The keyspace as a command sees it: some shards locked, a database selected, and time stopped.

use std::cell::OnceCell;

use super::{
    DbIndex, Item, KeyEntry, Keyspace, Layout, Shard, ShardIndex, ShardReport, TableReport,
    lock::Guards,
};
use crate::{
    clock::Timestamp,
    position::Seed,
    value::{Collection, WrongType},
};

/// Touching a key of a shard that is not locked is a bug, and panics.
pub struct Access<'a> {
    keyspace: &'a Keyspace,
    shards: Guards<'a, Shard>,
    db: DbIndex,
    now: OnceCell<Timestamp>,
}

impl<'a> Access<'a> {
    #[inline]
    pub(super) fn new(keyspace: &'a Keyspace, shards: Guards<'a, Shard>) -> Self {
        Self { keyspace, shards, db: DbIndex::default(), now: OnceCell::new() }
    }

    pub fn layout(&self) -> Layout {
        self.keyspace.layout
    }

    pub fn seed(&self) -> Seed {
        self.keyspace.seed
    }

    pub fn select(&mut self, db: DbIndex) {
        self.db = db;
    }

    pub fn selected(&self) -> DbIndex {
        self.db
    }

    /// The clock is read once, and only if needed: no key expires in the middle of a transaction.
    #[inline]
    pub fn now(&self) -> Timestamp {
        *self.now.get_or_init(|| Timestamp::now(&*self.keyspace.clock))
    }

    pub fn shard(&self, shard: ShardIndex) -> &Shard {
        self.shards.get(shard)
    }

    pub fn shard_mut(&mut self, shard: ShardIndex) -> &mut Shard {
        self.shards.get_mut(shard)
    }

    /// The locked shards.
    fn shards(&self) -> impl Iterator<Item = &Shard> {
        self.shards.iter()
    }

    /// Looks a key up, and deletes it if it has expired.
    #[inline]
    pub fn entry<'name>(&mut self, name: &'name [u8]) -> KeyEntry<'_, 'name> {
        self.entry_in(self.db, name)
    }

    #[inline]
    pub fn entry_in<'name>(&mut self, db: DbIndex, name: &'name [u8]) -> KeyEntry<'_, 'name> {
        let key = self.keyspace.layout.key(name, &self.keyspace.seed);
        let now = || *self.now.get_or_init(|| Timestamp::now(&*self.keyspace.clock));
        KeyEntry::find(self.shards.get_mut(key.shard), db, key, now)
    }

    /// Reads a key, which counts as a hit or a miss.
    #[inline]
    pub fn get(&mut self, name: &[u8]) -> Option<Item<'_>> {
        self.entry(name).counted().into_item()
    }

    pub fn read<C: Collection>(&mut self, name: &[u8]) -> Result<Option<&C>, WrongType> {
        self.get(name).map(|item| item.value().as_collection()).transpose()
    }

    /// Reads several keys at once.
    pub fn get_all<'name>(
        &mut self,
        names: impl Iterator<Item = &'name [u8]> + Clone,
    ) -> Vec<Option<Item<'_>>> {
        for name in names.clone() {
            self.entry(name).counted();
        }
        let get = |name| {
            let key = self.keyspace.layout.key(name, &self.keyspace.seed);
            let table = &self.shards.get(key.shard).tables[self.db.0];
            table.find(key).ok().map(|place| table.item(key.slot, place))
        };
        names.map(get).collect()
    }

    /// Totals over the locked shards. They include keys that have expired but are not deleted yet.
    pub fn report(&self, db: DbIndex) -> TableReport {
        let mut total = TableReport::default();
        self.shards().for_each(|shard| total += shard.tables[db.0].report());
        total
    }

    /// The same over all databases, with the shards' counters.
    pub fn total_report(&self) -> ShardReport {
        let mut total = ShardReport::default();
        self.shards().for_each(|shard| total += shard.report());
        total
    }

    /// Empties a database in the locked shards.
    pub fn flush(&mut self, db: DbIndex) {
        self.shards.iter_mut().for_each(|shard| shard.flush(db, &self.keyspace.seed));
    }

    /// Any live key of the locked shards, each about as likely as another.
    pub fn random_name(&mut self, rng: &mut fastrand::Rng) -> Option<Vec<u8>> {
        loop {
            let total = self.report(self.db).keys;
            let mut rank = (total > 0).then(|| rng.usize(..total))?;
            let holder = self.shards().find(|shard| {
                rank.checked_sub(shard.tables[self.db.0].len())
                    .inspect(|rest| rank = *rest)
                    .is_none()
            })?;
            let name = holder.random_name(self.db, rank, rng)?.to_vec();
            if self.entry(&name).exists() {
                return Some(name);
            }
        }
    }
}
