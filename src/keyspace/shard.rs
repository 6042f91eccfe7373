//! What lies behind one lock.

use std::{
    mem,
    ops::AddAssign,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use crossbeam::utils::CachePadded;
use smallvec::SmallVec;

use super::{
    capture::Capture,
    event::Event,
    index::PrefixIndex,
    item::{Item, Items},
    layout::{DbIndex, Key, Layout, LocalSlot, ShardIndex},
    reclaim::Reclaimer,
    table::{Table, TableReport},
    usage::Meter,
    waiters::Waiters,
    watch::Watchers,
};
use crate::{
    clock::Timestamp,
    config::Events,
    dict::{HeapSize, Place},
    journal::Journal,
    position::{Position, Seed},
    pubsub::Hub,
    slot::Slot,
    value::Value,
};

/// Upkeep deletes at most this many keys, or takes this many rehash steps, in one call.
const UPKEEP_STEPS: usize = 32;

/// A table may grow or shrink by this much before the keyspace's total hears of it.
const UNPUBLISHED_BYTES: usize = 4096;

/// What all shards use.
#[derive(Clone)]
pub(super) struct Common {
    pub reclaimer: Reclaimer,
    pub journal: Arc<Journal>,
    pub hub: Arc<Hub>,
    pub used_bytes: Arc<CachePadded<AtomicUsize>>,
}

pub struct Shard {
    pub(super) layout: Layout,
    index: ShardIndex,
    /// By database.
    pub(super) tables: Box<[Table]>,
    watchers: Box<[Watchers]>,
    pub(super) counters: Counters,
    pub(super) meter: Meter,
    pub(super) capture: Capture,
    pub(super) waiters: Waiters,
    pub(super) announced: Events,
    pub(super) expires_actively: bool,
    indexes_prefixes: bool,
    pub(super) common: Common,
    /// The database at which upkeep goes on, so that one busy database cannot starve the rest.
    upkeep_turn: usize,
}

#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub hits: u64,
    pub misses: u64,
    /// Of keys, by commands.
    pub changes: u64,
    pub expired_keys: u64,
    pub evicted_keys: u64,
    pub rehashes: u64,
}

#[derive(Clone, Copy, Default)]
pub struct ShardReport {
    pub tables: TableReport,
    pub counters: Counters,
}

impl AddAssign for ShardReport {
    fn add_assign(&mut self, other: Self) {
        self.tables += other.tables;
        self.counters.hits += other.counters.hits;
        self.counters.misses += other.counters.misses;
        self.counters.changes += other.counters.changes;
        self.counters.expired_keys += other.counters.expired_keys;
        self.counters.evicted_keys += other.counters.evicted_keys;
        self.counters.rehashes += other.counters.rehashes;
    }
}

impl Shard {
    pub(super) fn new(layout: Layout, index: ShardIndex, common: Common, now: Timestamp) -> Self {
        Self {
            layout,
            index,
            tables: layout.databases().map(|_| Table::default()).collect(),
            watchers: layout.databases().map(|_| Watchers::default()).collect(),
            counters: Counters::default(),
            meter: Meter::new(now),
            capture: Capture::default(),
            waiters: Waiters::new(layout.databases().count()),
            announced: Events::empty(),
            expires_actively: true,
            indexes_prefixes: false,
            common,
            upkeep_turn: 0,
        }
    }

    pub fn report(&self) -> ShardReport {
        let mut report = ShardReport { counters: self.counters, ..ShardReport::default() };
        for table in &self.tables {
            report.tables += table.report();
            report.counters.rehashes += table.rehashes();
        }
        report
    }

    pub fn count_in(&self, db: DbIndex, slot: Slot) -> usize {
        self.tables[db.0].dict(self.layout.local(slot)).len()
    }

    /// If the database has a complete one, with the number of its keys in this shard.
    pub fn prefix_index(&self, db: DbIndex) -> Option<(&PrefixIndex, usize)> {
        self.tables[db.0].index().map(|index| (index, self.tables[db.0].len()))
    }

    pub(super) fn keep_indexes(&mut self, keeps: bool) {
        self.indexes_prefixes = keeps;
        let former = self.tables.iter_mut().filter_map(|table| table.keep_index(keeps));
        former.for_each(|index| self.common.reclaimer.free(index));
    }

    pub fn idle_seconds(&self, item: &Item<'_>) -> u32 {
        self.meter.idle_seconds(item.usage())
    }

    /// The keys of one slot from `from` on, in order of position, expired ones too.
    #[inline]
    pub fn items_from(&self, db: DbIndex, from: Position) -> Items<'_> {
        let entries = self.tables[db.0].dict(self.layout.local(from.slot())).iter_from(from.hash());
        Items { entries, slot: from.slot() }
    }

    /// This shard's first slot after its slot `slot` that has a key. A walk is expected there soon.
    pub fn prepare_slot_after(&self, db: DbIndex, slot: Slot) -> Option<Slot> {
        let table = &self.tables[db.0];
        let after = |slot: LocalSlot| table.next_used(LocalSlot(slot.0 + 1));
        let next = after(self.layout.local(slot))?;
        table.dict(next).prefetch_first_buckets();
        after(next).inspect(|&later| table.dict(later).prefetch_table());
        self.layout.slot(self.index, next)
    }

    /// Does a bounded part of the deleting of keys that expired before `horizon`, of pending
    /// rehashes and of building indexes. Tells whether more may be left.
    pub(super) fn upkeep(&mut self, horizon: Timestamp) -> bool {
        let mut steps = 0;
        for _ in 0..self.tables.len() {
            let db = DbIndex(self.upkeep_turn);
            self.upkeep_turn = (self.upkeep_turn + 1) % self.tables.len();
            self.publish_growth(db, 1);
            while self.expire_soonest(db, horizon)
                || self.tables[db.0].rehash_step()
                || self.tables[db.0].index_step()
            {
                steps += 1;
                if steps == UPKEEP_STEPS {
                    return true;
                }
            }
        }
        false
    }

    pub(super) fn random_name(
        &self,
        db: DbIndex,
        rank: usize,
        rng: &mut fastrand::Rng,
    ) -> Option<&[u8]> {
        let table = &self.tables[db.0];
        let dict = table.dict(table.slot_holding(rank));
        dict.random(rng).map(|place| dict.entry(place).key)
    }

    pub(super) fn flush(&mut self, db: DbIndex, seed: &Seed) {
        self.touch_existing(db, db, seed);
        self.waiters.touch_eager(db);
        let table = mem::take(&mut self.tables[db.0]);
        self.tables[db.0].keep_index(self.indexes_prefixes);
        self.counters.rehashes += table.rehashes();
        self.counters.changes += table.len() as u64;
        self.common.used_bytes.fetch_sub(table.published_bytes, Ordering::Relaxed);
        self.dispose_of(table);
    }

    pub(super) fn swap(&mut self, first: DbIndex, second: DbIndex, seed: &Seed) {
        for (db, holder) in [(first, first), (first, second), (second, first), (second, second)] {
            self.touch_existing(db, holder, seed);
        }
        [first, second].into_iter().for_each(|db| self.waiters.touch_all(db));
        self.tables.swap(first.0, second.0);
        self.counters.changes += 1;
    }

    /// Tells those who watch a key of `db` that `holder` has.
    fn touch_existing(&self, db: DbIndex, holder: DbIndex, seed: &Seed) {
        let (watchers, table) = (&self.watchers[db.0], &self.tables[holder.0]);
        let exists = |name: &&[u8]| table.find(self.layout.key(name, seed)).is_ok();
        watchers.names().filter(exists).for_each(|name| watchers.touch(name));
    }

    /// Frees a table that is no database any more, once the running snapshot is done with it.
    pub(super) fn dispose_of(&mut self, table: Table) {
        match table.pending {
            Some(_) => self.capture.flushed.push(table),
            None => self.common.reclaimer.free(table),
        }
    }

    pub(super) fn watched(&self, db: DbIndex) -> impl Iterator<Item = &[u8]> {
        self.watchers[db.0].names()
    }

    pub(super) fn watchers(&mut self, db: DbIndex) -> &mut Watchers {
        &mut self.watchers[db.0]
    }

    /// Follows a command's change to a key. `former` is the handle that the change displaced.
    #[inline]
    pub(super) fn changed(&mut self, db: DbIndex, key: Key<'_>, former: Option<Value>) {
        self.counters.changes += 1;
        self.tidy_after_change(db, key, former);
    }

    /// Follows a change that concerns nobody who watches or waits.
    pub(super) fn amended(&mut self, db: DbIndex) {
        self.counters.changes += 1;
        self.publish_growth(db, UNPUBLISHED_BYTES);
    }

    pub(super) fn expire(&mut self, db: DbIndex, key: Key<'_>, place: Place) {
        self.discard(db, key, place);
        self.counters.expired_keys += 1;
        self.announce(&Event::EXPIRED, db, key.name);
    }

    /// Returns the number of bytes freed.
    pub(super) fn evict(&mut self, db: DbIndex, key: Key<'_>) -> usize {
        let place = self.tables[db.0].find(key).ok().expect("a candidate is stored");
        let size = self.tables[db.0].item(key.slot, place).size();
        self.discard(db, key, place);
        self.counters.evicted_keys += 1;
        self.announce(&Event::EVICTED, db, key.name);
        size
    }

    pub(super) fn publish_all_growth(&mut self) {
        self.layout.databases().for_each(|db| self.publish_growth(db, 1));
    }

    /// Deletes a key that no command asked to delete.
    ///
    /// This goes into the journal ahead of the transaction that may be running. That is in order:
    /// the time stands still for a transaction, so it cannot have seen or made the key.
    fn discard(&mut self, db: DbIndex, key: Key<'_>, place: Place) {
        self.preserve(db, key, place);
        let former = self.tables[db.0].remove(key, place);
        self.tidy_after_change(db, key, former);
        self.common.journal.record_deletion(db.0, key.name);
    }

    #[inline]
    fn tidy_after_change(&mut self, db: DbIndex, key: Key<'_>, former: Option<Value>) {
        self.watchers[db.0].touch(key.name);
        self.waiters.note_change(db, key, &self.tables[db.0]);
        self.publish_growth(db, UNPUBLISHED_BYTES);
        if let Some(former) = former {
            self.common.reclaimer.free(former);
        }
    }

    #[inline]
    fn publish_growth(&mut self, db: DbIndex, min_bytes: usize) {
        let table = &mut self.tables[db.0];
        let bytes = table.heap_size();
        if bytes.abs_diff(table.published_bytes) >= min_bytes {
            let growth = bytes.wrapping_sub(mem::replace(&mut table.published_bytes, bytes));
            self.common.used_bytes.fetch_add(growth, Ordering::Relaxed);
        }
    }

    /// Tells whether a key had expired.
    fn expire_soonest(&mut self, db: DbIndex, now: Timestamp) -> bool {
        let table = &self.tables[db.0];
        let Some((deadline, position)) = table.deadlines().soonest().filter(|due| due.0 < now)
        else {
            return false;
        };
        let name = table.item_due(self.layout.local(position.slot()), deadline, position).name();
        let name = SmallVec::<[u8; 64]>::from_slice(name);
        let key = self.layout.key_at(&name, position);
        table.find(key).map(|place| self.expire(db, key, place)).is_ok()
    }
}
