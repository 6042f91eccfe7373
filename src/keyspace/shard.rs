//! What lies behind one lock.

use std::{mem, ops::AddAssign};

use smallvec::SmallVec;

use super::{
    item::Item,
    layout::{DbIndex, Key, Layout, LocalSlot, ShardIndex},
    reclaim::Reclaimer,
    table::{Table, TableReport},
    watch::Watchers,
};
use crate::{
    clock::Timestamp,
    dict::Place,
    position::{Position, Seed},
    slot::Slot,
    value::Value,
};

/// Upkeep deletes at most this many keys, or takes this many rehash steps, in one call.
const UPKEEP_STEPS: usize = 32;

pub struct Shard {
    layout: Layout,
    index: ShardIndex,
    /// By database.
    pub(super) tables: Box<[Table]>,
    watchers: Box<[Watchers]>,
    pub(super) counters: Counters,
    reclaimer: Reclaimer,
    /// The database at which upkeep goes on, so that one busy database cannot starve the rest.
    upkeep_turn: usize,
}

#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub hits: u64,
    pub misses: u64,
    pub expired_keys: u64,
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
        self.counters.expired_keys += other.counters.expired_keys;
        self.counters.rehashes += other.counters.rehashes;
    }
}

impl Shard {
    pub(super) fn new(layout: Layout, index: ShardIndex, reclaimer: Reclaimer) -> Self {
        Self {
            layout,
            index,
            tables: layout.databases().map(|_| Table::default()).collect(),
            watchers: layout.databases().map(|_| Watchers::default()).collect(),
            counters: Counters::default(),
            reclaimer,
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

    /// The keys of one slot from `from` on, in order of position, expired ones too.
    #[inline]
    pub fn items_from(
        &self,
        db: DbIndex,
        from: Position,
    ) -> impl Iterator<Item = (Position, Item<'_>)> {
        let entries = self.tables[db.0].dict(self.layout.local(from.slot())).iter_from(from.hash());
        entries.map(move |entry| (Position::new(from.slot(), entry.hash), Item(entry)))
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

    /// Does a bounded part of the deleting of expired keys and of pending rehashes. Tells whether
    /// more may be left.
    pub fn upkeep(&mut self, now: Timestamp) -> bool {
        let mut steps = 0;
        for _ in 0..self.tables.len() {
            let db = DbIndex(self.upkeep_turn);
            self.upkeep_turn = (self.upkeep_turn + 1) % self.tables.len();
            while self.expire_soonest(db, now) || self.tables[db.0].rehash_step() {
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
        let table = mem::take(&mut self.tables[db.0]);
        let watchers = &self.watchers[db.0];
        let existed = |name: &&[u8]| table.find(self.layout.key(name, seed)).is_ok();
        watchers.names().filter(existed).for_each(|name| watchers.touch(name));
        self.counters.rehashes += table.rehashes();
        self.reclaimer.free(table);
    }

    pub(super) fn watchers(&mut self, db: DbIndex) -> &mut Watchers {
        &mut self.watchers[db.0]
    }

    /// Follows every change to a key. `former` is the handle that the change displaced.
    #[inline]
    pub(super) fn changed(&mut self, db: DbIndex, key: Key<'_>, former: Option<Value>) {
        self.watchers[db.0].touch(key.name);
        if let Some(former) = former {
            self.reclaimer.free(former);
        }
    }

    pub(super) fn expire(&mut self, db: DbIndex, key: Key<'_>, place: Place) {
        let former = self.tables[db.0].remove(key, place);
        self.changed(db, key, former);
        self.counters.expired_keys += 1;
    }

    /// Tells whether a key had expired.
    fn expire_soonest(&mut self, db: DbIndex, now: Timestamp) -> bool {
        let table = &self.tables[db.0];
        let Some((deadline, position)) = table.soonest_deadline().filter(|due| due.0 < now) else {
            return false;
        };
        let name = table.name_due(self.layout.local(position.slot()), deadline, position);
        let name = SmallVec::<[u8; 64]>::from_slice(name);
        let key = self.layout.key_at(&name, position);
        table.find(key).map(|place| self.expire(db, key, place)).is_ok()
    }
}
