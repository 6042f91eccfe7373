//! What lies behind one lock.

use std::{mem, sync::Arc};

use smallvec::SmallVec;

use super::{
    by_database::ByDatabase,
    capture::{Capture, Piece},
    common::Common,
    event::Event,
    expiring,
    item::{Contents, Item, Items},
    layout::{DbIndex, Key, LocalSlot, ShardIndex, StripeIndex},
    report::{Counters, StripeReport},
    table::{NO_TABLE, Table},
    usage::Meter,
    waiters::Waiters,
    watchers::Watchers,
};
use crate::{
    clock::Timestamp,
    config::{Config, Events, EvictionPolicy},
    dict::{Place, Vacancy},
    position::{Position, Seed},
    slot::Slot,
    value::Handle,
};

/// Upkeep deletes at most this many keys, or takes this many other steps, in one call.
const UPKEEP_STEPS: usize = 32;
/// One step of the index's build adds about this many names.
const BUILD_STEP_NAMES: usize = 8;

/// All that a read or an overwrite stores to comes first, in the cache line of the lock.
#[repr(C)]
pub struct Stripe {
    pub(super) counters: Counters,
    unpublished: Unpublished,
    announced: Events,
    indexes_prefixes: bool,
    pub(super) expires_actively: bool,
    pub(super) index: StripeIndex,
    pub(super) tables: ByDatabase<Table>,
    pub(super) meter: Meter,
    common: Arc<Common>,
    pub(super) waiters: Waiters,
    watchers: ByDatabase<Watchers>,
    /// Over all databases, as published.
    keys: usize,
    expiring_keys: usize,
    shard: ShardIndex,
    /// Keys that the running unit has removed. They stay in the index until it ends, since a scan reads
    /// that without this lock, and must not miss a key that the unit makes again.
    removed: Vec<(DbIndex, Position, Box<[u8]>)>,
    capture: Capture,
    /// The database at which upkeep goes on, so that one busy database cannot starve the rest.
    upkeep_turn: DbIndex,
}

/// The tables that may have changed since the totals and the hints last heard of them.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Unpublished {
    None,
    One(u32),
    Many,
}

impl Stripe {
    pub(super) fn new(index: StripeIndex, shard: ShardIndex, common: Arc<Common>) -> Self {
        Self {
            counters: Counters::default(),
            unpublished: Unpublished::None,
            announced: Events::empty(),
            indexes_prefixes: false,
            expires_actively: true,
            index,
            tables: ByDatabase::default(),
            meter: Meter::new(common.uptime.clone()),
            common,
            waiters: Waiters::default(),
            watchers: ByDatabase::default(),
            keys: 0,
            expiring_keys: 0,
            shard,
            removed: Vec::new(),
            capture: Capture::default(),
            upkeep_turn: DbIndex::default(),
        }
    }

    pub(super) fn configure(&mut self, config: &Config) {
        self.unindex_removed();
        (self.meter.config, self.announced) = (config.memory, config.events);
        self.expires_actively = config.diagnostics.expires_actively;
        if mem::replace(&mut self.indexes_prefixes, config.indexes_prefixes)
            != config.indexes_prefixes
        {
            for (_, table) in self.tables.iter_mut() {
                table.unindexed =
                    (config.indexes_prefixes && table.len() > 0).then_some(Table::START);
            }
        }
        self.refresh_hints();
    }

    #[inline]
    pub(super) fn table(&self, db: DbIndex) -> &Table {
        self.tables.get(db).unwrap_or(&NO_TABLE)
    }

    pub(super) fn report(&self) -> StripeReport {
        let mut counters = self.counters;
        counters.rehashes += self.tables.iter().map(|(_, table)| table.rehashes()).sum::<u64>();
        let tables = self.tables.iter().map(|(db, table)| (db, table.report())).collect();
        StripeReport { tables, counters, awaited_keys: self.waiters.count_keys() }
    }

    pub fn count_in(&self, db: DbIndex, slot: Slot) -> usize {
        self.table(db).dict(LocalSlot::of(slot)).len()
    }

    pub fn idle_seconds(&self, item: &Item<'_>) -> u32 {
        self.meter.idle_seconds(item.usage())
    }

    /// The keys of one slot from `from` on, in order of position, expired ones too.
    #[inline(always)]
    pub fn items_from(&self, db: DbIndex, from: Position) -> Items<'_> {
        let entries = self.table(db).dict(LocalSlot::of(from.slot())).iter_from(from.hash());
        Items { entries, slot: from.slot() }
    }

    /// See [`crate::dict::Dict::is_small_and_passes`].
    #[inline(always)]
    pub fn slot_passes(
        &self,
        db: DbIndex,
        slot: Slot,
        max_len: usize,
        passes: impl FnMut(u32, &[u8]) -> bool,
    ) -> bool {
        self.table(db).dict(LocalSlot::of(slot)).is_small_and_passes(max_len, passes)
    }

    /// This stripe's first slot after its slot `slot` that has a key. A walk is expected there soon.
    #[inline(always)]
    pub fn prepare_slot_after(&self, db: DbIndex, slot: Slot) -> Option<Slot> {
        Some(self.index.slot(self.table(db).prepare_slot_after(LocalSlot::of(slot))?))
    }

    /// See [`Capture::more`].
    pub fn capture_more(&mut self) -> Option<Vec<Piece>> {
        self.capture.more(&mut self.tables, &self.meter, &self.common.reclaimer)
    }

    pub(super) fn watched(&self, db: DbIndex) -> impl Iterator<Item = &[u8]> {
        self.watchers.get(db).into_iter().flat_map(Watchers::names)
    }

    pub(super) fn watchers(&mut self, db: DbIndex) -> &mut Watchers {
        self.watchers.get_mut(db)
    }

    #[inline]
    pub(super) fn announce(&self, event: &Event, db: DbIndex, key: &[u8]) {
        if self.announced.intersects(event.class) {
            event.publish(self.announced, &self.common.hub, db, key);
        }
    }

    /// For a change to the stored key at `place`.
    #[inline(always)]
    pub(super) fn table_to_change(
        &mut self,
        db: DbIndex,
        key: Key<'_>,
        place: Option<Place>,
    ) -> &mut Table {
        self.mark(db);
        let table = self.tables.get_mut(db);
        if let Some(place) = place {
            self.capture.preserve(table, key, place, &self.meter);
        }
        table
    }

    #[inline]
    pub(super) fn store(
        &mut self,
        db: DbIndex,
        key: Key<'_>,
        found: Result<Place, Vacancy>,
        contents: Contents<'_>,
    ) {
        self.store_quietly(db, key, found, contents);
        if found.is_err() && self.indexes_prefixes {
            self.common.edit_index(self.shard, db, |index| index.insert(key.name));
        }
        self.tell_of_change(db, key);
    }

    /// Those who watch the key or wait for it are not told.
    #[inline]
    pub(super) fn store_quietly(
        &mut self,
        db: DbIndex,
        key: Key<'_>,
        found: Result<Place, Vacancy>,
        contents: Contents<'_>,
    ) {
        let first_usage = self.meter.fresh();
        let former =
            self.table_to_change(db, key, found.ok()).store(key, found, contents, first_usage);
        self.free(former);
    }

    /// Returns the handle that the key had.
    pub(super) fn remove(&mut self, db: DbIndex, key: Key<'_>, place: Place) -> Option<Handle> {
        let table = self.table_to_change(db, key, Some(place));
        let former = table.remove(key, place);
        let keys = table.len();
        if let Some(branches) = table.deadlines.prune(keys) {
            self.common.reclaimer.free(branches);
        }
        if self.indexes_prefixes {
            self.removed.push((db, key.position, key.name.into()));
        }
        self.tell_of_change(db, key);
        former
    }

    /// Tells those who watch the key or wait for it.
    #[inline(always)]
    pub(super) fn tell_of_change(&mut self, db: DbIndex, key: Key<'_>) {
        self.watchers.get(db).inspect(|watchers| watchers.touch(key.name));
        self.waiters.note_change(db, key, self.tables.get(db).unwrap_or(&NO_TABLE));
    }

    #[inline]
    pub(super) fn free(&self, former: Option<Handle>) {
        if let Some(former) = former.filter(Handle::is_slow_to_free) {
            self.common.reclaimer.free(former);
        }
    }

    /// Deletes a key that no command asked to delete, and announces `event`.
    ///
    /// This goes into the journal ahead of the transaction that may be running. That is in order:
    /// the time stands still for a transaction, so it cannot have seen or made the key.
    fn discard(&mut self, db: DbIndex, key: Key<'_>, place: Place, event: &Event) {
        let former = self.remove(db, key, place);
        self.free(former);
        self.common.journal.record_deletion(db.0, key.name);
        self.announce(event, db, key.name);
    }

    pub(super) fn expire(&mut self, db: DbIndex, key: Key<'_>, place: Place) {
        self.discard(db, key, place, &Event::EXPIRED);
        self.counters.expired_keys += 1;
    }

    pub(super) fn evict(&mut self, db: DbIndex, key: Key<'_>) {
        let place = self.table(db).find(key).ok().expect("a victim is stored");
        self.discard(db, key, place, &Event::EVICTED);
        self.counters.evicted_keys += 1;
    }

    /// Returns how many keys it had.
    pub(super) fn flush(&mut self, db: DbIndex, seed: &Seed) -> usize {
        self.unindex_removed();
        self.touch_existing(db, db, seed);
        self.waiters.touch_eager(db);
        if self.tables.get(db).is_none() {
            return 0;
        }
        let table = mem::take(self.tables.get_mut(db));
        self.tables.get_mut(db).published = table.published;
        self.mark(db);
        self.counters.rehashes += table.rehashes();
        let keys = table.len();
        self.capture.dispose_of(table, &self.common.reclaimer);
        keys
    }

    pub(super) fn swap(&mut self, first: DbIndex, second: DbIndex, seed: &Seed) {
        self.unindex_removed();
        for (db, holder) in [(first, first), (first, second), (second, first), (second, second)] {
            self.touch_existing(db, holder, seed);
        }
        let published = [first, second].map(|db| (db, self.table(db).published));
        self.tables.swap(first, second);
        for (db, published) in published {
            self.waiters.touch_all(db);
            if self.tables.get(db).is_some() {
                self.tables.get_mut(db).published = published;
                self.mark(db);
            }
        }
    }

    /// Tells those who watch a key of `db` that `holder` has.
    fn touch_existing(&self, db: DbIndex, holder: DbIndex, seed: &Seed) {
        let Some(watchers) = self.watchers.get(db) else { return };
        let exists = |name: &&[u8]| {
            self.table(holder).find(Key { name, position: seed.position(name) }).is_ok()
        };
        watchers.names().filter(exists).for_each(|name| watchers.touch(name));
    }

    /// Does a bounded part of the deleting of keys that expired before `horizon`, of pending
    /// rehashes and of building indexes. Tells whether more may be left.
    pub(super) fn upkeep(&mut self, horizon: Timestamp) -> bool {
        let (first, mut steps) = (self.upkeep_turn, 0);
        loop {
            let db = self.upkeep_turn;
            self.upkeep_turn = self.tables.after(db);
            while self.expiry_step(db, horizon)
                || self.tables.get_mut(db).rehash_step()
                || self.index_step(db)
            {
                self.mark(db);
                steps += 1;
                if steps == UPKEEP_STEPS {
                    return true;
                }
            }
            if self.upkeep_turn == first {
                self.refresh_hints();
                return false;
            }
        }
    }

    /// Deletes a key that has expired, or looks for one. Tells whether there may have been any.
    fn expiry_step(&mut self, db: DbIndex, now: Timestamp) -> bool {
        let table = self.tables.get_mut(db);
        if table.deadlines.floor() >= now {
            return false;
        }
        let Some((deadline, spot)) = expiring::soonest(table, Timestamp(now.0 - 1)) else {
            return true;
        };
        let due = table.items_at(spot).find(|it| it.deadline() == Some(deadline));
        let name = SmallVec::<[u8; 64]>::from_slice(due.expect("it was just seen").name());
        let key = Key { name: &name, position: Position::new(self.index.slot(spot.0), spot.1) };
        table.find(key).map(|place| self.expire(db, key, place)).is_ok()
    }

    fn unindex_removed(&mut self) {
        for (db, position, name) in mem::take(&mut self.removed) {
            if self.table(db).find(Key { name: &name, position }).is_err() {
                self.common.edit_index(self.shard, db, |index| index.remove(&name));
            }
        }
    }

    /// Takes one step of the index's build, and tells whether there was one.
    fn index_step(&mut self, db: DbIndex) -> bool {
        let table = self.tables.get_mut(db);
        let Some(from) = table.unindexed else { return false };
        self.common.edit_index(self.shard, db, |index| {
            table.unindexed =
                table.visit(from, BUILD_STEP_NAMES, |_, item| index.insert(item.name()));
        });
        if table.unindexed.is_none() {
            self.common.indexes.note_table_built(self.shard, db);
        }
        true
    }

    #[inline]
    pub(super) fn mark(&mut self, db: DbIndex) {
        let one = Unpublished::One(db.0 as u32);
        let is_only = self.unpublished == Unpublished::None || self.unpublished == one;
        self.unpublished = if is_only { one } else { Unpublished::Many };
    }

    #[inline]
    pub(super) fn has_news(&self) -> bool {
        self.unpublished != Unpublished::None
    }

    /// Brings the hints up to date. `grown` hears of each database's growth in keys and in bytes.
    #[inline]
    pub(super) fn publish(&mut self, grown: &mut impl FnMut(DbIndex, isize, isize)) {
        if self.indexes_prefixes {
            self.unindex_removed();
        }
        match mem::replace(&mut self.unpublished, Unpublished::None) {
            Unpublished::None => {}
            Unpublished::One(db) => self.publish_table(DbIndex(db as usize), grown),
            Unpublished::Many => {
                let databases: Vec<DbIndex> = self.tables.iter().map(|(db, _)| db).collect();
                databases.into_iter().for_each(|db| self.publish_table(db, grown));
            }
        }
    }

    #[inline(always)]
    fn publish_table(&mut self, db: DbIndex, grown: &mut impl FnMut(DbIndex, isize, isize)) {
        let (table, hints) = (self.tables.get_mut(db), &self.common.hints);
        hints.set_floor(self.index, table.deadlines.floor().min(hints.floor(self.index)));
        if table.has_chores() || self.waiters.ready_since().is_some() {
            hints.set_chores(self.index, true);
        }
        let (now, then) = (table.size(), table.published);
        if now != then {
            table.published = now;
            self.keys = self.keys + now.keys - then.keys;
            self.expiring_keys = self.expiring_keys + now.expiring_keys - then.expiring_keys;
            hints.set_weight(self.index, self.weight());
            grown(
                db,
                now.keys as isize - then.keys as isize,
                now.bytes as isize - then.bytes as isize,
            );
        }
    }

    /// Publishing only lowers the floor and notes chores. This also does the opposite.
    pub(super) fn refresh_hints(&mut self) {
        let (mut floor, mut has_chores) = (Timestamp::NEVER, self.waiters.ready_since().is_some());
        for (_, table) in self.tables.iter() {
            floor = floor.min(table.deadlines.floor());
            has_chores |= table.has_chores();
        }
        self.common.hints.set_floor(self.index, floor);
        self.common.hints.set_chores(self.index, has_chores);
        self.common.hints.set_weight(self.index, self.weight());
    }

    /// How many of its keys may be evicted.
    #[inline]
    fn weight(&self) -> usize {
        match self.meter.config.policy {
            _ if self.meter.config.limit == 0 => 0,
            EvictionPolicy::Never => 0,
            EvictionPolicy::AnyKey(_) => self.keys,
            EvictionPolicy::Expiring(_) => self.expiring_keys,
        }
    }
}
