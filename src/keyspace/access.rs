//! The keyspace as a command sees it: some shards locked, a database selected, and time stopped.

use std::{cell::OnceCell, sync::atomic::Ordering};

use super::{
    Conditions, DbIndex, Event, Item, KeyEntry, Keyspace, Layout, Located, Shard, ShardIndex,
    ShardReport, ShardSet, TableReport, lock::Guards,
};
use crate::{
    clock::Timestamp,
    config::Config,
    position::Seed,
    script::Functions,
    value::{Collection, WrongType},
};

/// RANDOMKEY gives up after drawing this many keys that have expired and may not be deleted.
const MAX_HIDDEN_DRAWS: usize = 1000;

/// What becomes of a key that is found past its deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Expired {
    Deleted,
    /// It seems to be missing. A replica waits for its primary to delete it.
    Hidden,
    /// It is alive, as it was when the command that is being replayed first ran.
    Kept,
}

/// Touching a key of a shard that is not locked is a bug, and panics.
pub struct Access<'a> {
    pub(super) keyspace: &'a Keyspace,
    pub(super) shards: Guards<'a, Shard>,
    db: DbIndex,
    now: OnceCell<Timestamp>,
    conditions: Conditions,
    expired: Expired,
    /// Whether looking a key up counts as a use of it.
    pub notes_use: bool,
    /// What a change to a key is announced as.
    pub event: &'static Event,
    /// A key that need not be hashed again.
    pub located: Option<Located>,
}

impl<'a> Access<'a> {
    #[inline]
    pub(super) fn new(keyspace: &'a Keyspace, shards: Guards<'a, Shard>) -> Self {
        let conditions = keyspace.conditions.get();
        let is_passive = conditions.intersects(Conditions::PASSIVE);
        Self {
            keyspace,
            shards,
            db: DbIndex::default(),
            now: OnceCell::new(),
            conditions,
            expired: if is_passive { Expired::Hidden } else { Expired::Deleted },
            notes_use: false,
            event: &Event::SILENT,
            located: None,
        }
    }

    /// For writes that come from a file or a primary. No key expires.
    pub fn for_replay(self) -> Self {
        Self { expired: Expired::Kept, ..self }
    }

    pub fn is_replay(&self) -> bool {
        self.expired == Expired::Kept
    }

    /// As they were once the locks were held.
    #[inline]
    pub fn conditions(&self) -> Conditions {
        self.conditions
    }

    /// Whether giving a key this deadline is to delete it.
    pub fn has_passed(&self, deadline: Timestamp) -> bool {
        !self.is_replay() && deadline <= self.now()
    }

    pub fn layout(&self) -> Layout {
        self.keyspace.layout
    }

    #[inline]
    pub fn seed(&self) -> Seed {
        self.keyspace.seed()
    }

    /// Deletes every key, and takes another seed. Every shard is locked.
    pub fn start_over(&mut self, seed: Seed) {
        self.layout().databases().for_each(|db| self.flush(db));
        self.keyspace.seed.replace(seed);
    }

    /// A hint, which needs no shard locked.
    pub fn has_prefix_index(&self) -> bool {
        self.keyspace.has_prefix_index.load(Ordering::Relaxed)
    }

    pub fn configure(&mut self, config: &Config) {
        self.keyspace.has_prefix_index.store(config.indexes_prefixes, Ordering::Relaxed);
        for shard in self.shards.iter_mut() {
            (shard.meter.config, shard.announced) = (config.memory, config.events);
            shard.expires_actively = config.diagnostics.expires_actively;
            shard.keep_indexes(config.indexes_prefixes);
        }
    }

    pub fn locked_shards(&self) -> ShardSet {
        self.shards.shards()
    }

    /// Announces an event that no [`KeyEntry`] does.
    #[inline]
    pub fn notify(&self, event: &Event, name: &[u8]) {
        // Any shard will do, since all have the same settings.
        self.shards().next().inspect(|shard| shard.announce(event, self.db, name));
    }

    pub fn functions(&self) -> &'a Functions {
        &self.keyspace.functions
    }

    /// Counts a change to data that is not a key's. Some shard is locked.
    pub fn note_change(&mut self) {
        self.shards.iter_mut().take(1).for_each(|shard| shard.counters.changes += 1);
    }

    /// Says that a shutdown leaves the data half changed. From now on it is not served, saved or
    /// recorded. Every shard is locked.
    pub fn mark_torn(&mut self) {
        self.keyspace.conditions.set(Conditions::TORN, true);
        self.conditions |= Conditions::TORN;
    }

    /// Makes this the instant of a snapshot. Every shard is locked.
    pub fn begin_capture(&mut self) {
        self.shards.iter_mut().for_each(Shard::begin_capture);
    }

    /// Does a bounded part of a shard's background work, and tells whether more may be left.
    pub fn upkeep(&mut self, shard: ShardIndex) -> bool {
        let now = self.now();
        let deletes = self.expired == Expired::Deleted && self.shard(shard).expires_actively;
        let horizon = if deletes { now } else { Timestamp(i64::MIN) };
        let shard = self.shard_mut(shard);
        shard.meter.tick(now);
        shard.upkeep(horizon)
    }

    /// Deletes expired keys whatever the conditions, and tells whether more may be left.
    pub fn delete_some_expired(&mut self, shard: ShardIndex) -> bool {
        let now = self.now();
        self.shard_mut(shard).upkeep(now)
    }

    /// A number that rises with each change that a command makes to a key of the locked shards.
    #[inline]
    pub fn changes(&self) -> u64 {
        self.shards().map(|shard| shard.counters.changes).sum()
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

    /// Lets the time move on, between two atomic units.
    pub fn release_time(&mut self) {
        self.now.take();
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
        let seed = self.seed();
        let known = self.located.as_ref().and_then(|it| it.position_of(name, &seed));
        let key = self.keyspace.layout.key_at(name, known.unwrap_or_else(|| seed.position(name)));
        let now = || *self.now.get_or_init(|| Timestamp::now(&*self.keyspace.clock));
        let mut entry =
            KeyEntry::find(self.shards.get_mut(key.shard), db, key).announcing(self.event);
        if entry.item().is_some_and(|item| item.is_expired(now)) {
            match self.expired {
                Expired::Deleted => return entry.expire(),
                Expired::Hidden => return entry.hide(),
                Expired::Kept => {}
            }
        }
        if self.notes_use {
            entry.note_use();
        }
        entry
    }

    /// Deletes a key even if it has expired and is hidden.
    pub fn delete_regardless(&mut self, name: &[u8]) {
        let key = self.keyspace.layout.key(name, &self.seed());
        KeyEntry::find(self.shards.get_mut(key.shard), self.db, key).remove();
    }

    /// Reads a key, and leaves no trace.
    pub fn peek(&self, name: &[u8]) -> Option<Item<'_>> {
        self.peek_regardless(name)
            .filter(|item| self.is_replay() || !item.is_expired(|| self.now()))
    }

    /// The same, even if it has expired.
    pub fn peek_regardless(&self, name: &[u8]) -> Option<Item<'_>> {
        let key = self.keyspace.layout.key(name, &self.seed());
        let table = &self.shards.get(key.shard).tables[self.db.0];
        Some(table.item(key.slot, table.find(key).ok()?))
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
        names.map(|name| self.peek(name)).collect()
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

    /// In all databases of the locked shards.
    pub fn key_count(&self) -> usize {
        self.total_report().tables.keys
    }

    /// Exactly, if every shard is locked.
    pub fn used_memory(&mut self) -> usize {
        self.shards.iter_mut().for_each(Shard::publish_all_growth);
        self.keyspace.used_memory()
    }

    /// Empties a database in the locked shards.
    pub fn flush(&mut self, db: DbIndex) {
        self.shards.iter_mut().for_each(|shard| shard.flush(db, &self.keyspace.seed()));
    }

    /// Every shard is locked. Those who watch or wait for keys stay in their database.
    pub fn swap(&mut self, first: DbIndex, second: DbIndex) {
        // A key that has expired must not seem to a watcher to have come, and then gone.
        let watched: Vec<Vec<u8>> = self
            .shards()
            .flat_map(|shard| shard.watched(first).chain(shard.watched(second)))
            .map(Vec::from)
            .collect();
        for (name, db) in watched.iter().flat_map(|name| [(name, first), (name, second)]) {
            self.entry_in(db, name);
        }
        self.shards.iter_mut().for_each(|shard| shard.swap(first, second, &self.keyspace.seed()));
    }

    /// Any live key of the locked shards, each about as likely as another.
    pub fn random_name(&mut self, rng: &mut fastrand::Rng) -> Option<Vec<u8>> {
        for _ in 0..if self.expired == Expired::Hidden { MAX_HIDDEN_DRAWS } else { usize::MAX } {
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
        None
    }
}
