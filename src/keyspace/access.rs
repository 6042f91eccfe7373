//! The keyspace as a command sees it: some stripes locked, a database selected, and time stopped.

use std::{cell::OnceCell, sync::atomic::Ordering};

use smallvec::SmallVec;

use super::{
    Keyspace,
    capture::Capture,
    conditions::Conditions,
    entry::KeyEntry,
    event::Event,
    index::PrefixIndex,
    item::Item,
    layout::{DbIndex, Key, Layout, ShardIndex, StripeIndex},
    located::Located,
    lock::{Guards, LockSet, Refusal},
    stripe::Stripe,
    table::TableReport,
};
use crate::{
    clock::Timestamp,
    config::Config,
    position::Seed,
    script::Functions,
    slot::Slot,
    value::{Collection, WrongType},
};

/// What becomes of a key that is found past its deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Expired {
    Deleted,
    /// It seems to be missing. A replica waits for its primary to delete it.
    Hidden,
    /// It is alive, as it was when the command that is being replayed first ran.
    Kept,
}

/// Touching a key of a stripe that is not locked is a bug, and panics.
pub struct Access<'a> {
    pub(super) keyspace: &'a Keyspace,
    pub(super) stripes: Guards<'a, Stripe>,
    db: DbIndex,
    now: OnceCell<Timestamp>,
    conditions: Conditions,
    expired: Expired,
    /// Those of this unit that the totals have yet to hear of.
    changes: u64,
    /// Whether looking a key up counts as a use of it.
    pub notes_use: bool,
    /// What a change to a key is announced as.
    pub event: &'static Event,
    /// A key that need not be hashed again.
    pub located: Option<Located>,
}

impl<'a> Access<'a> {
    #[inline]
    pub(super) fn new(keyspace: &'a Keyspace, stripes: Guards<'a, Stripe>) -> Self {
        let mut access = Self {
            keyspace,
            stripes,
            db: DbIndex::default(),
            now: OnceCell::new(),
            conditions: Conditions::empty(),
            expired: Expired::Deleted,
            changes: 0,
            notes_use: false,
            event: &Event::SILENT,
            located: None,
        };
        access.read_conditions();
        access
    }

    /// For one that holds nothing yet. Locking in place spares a request the copying of all this.
    #[inline(always)]
    pub fn take_if_free(&mut self, stripe: StripeIndex) -> bool {
        self.stripes.take_if_free(stripe).then(|| self.read_conditions()).is_some()
    }

    /// The same for any locks. It blocks for half a millisecond at most.
    pub fn take(&mut self, locks: LockSet) -> Result<(), Refusal> {
        self.keyspace.locks.take(&mut self.stripes, locks).map(|()| self.read_conditions())
    }

    #[inline]
    fn read_conditions(&mut self) {
        self.conditions = self.keyspace.conditions.get();
        let is_passive = self.conditions.intersects(Conditions::PASSIVE);
        self.expired = if is_passive { Expired::Hidden } else { Expired::Deleted };
    }

    /// For writes that come from a file or a primary. No key expires.
    pub fn for_replay(mut self) -> Self {
        self.expired = Expired::Kept;
        self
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

    /// Deletes every key, and takes another seed. Every stripe is locked.
    pub fn start_over(&mut self, seed: Seed) {
        self.layout().databases().for_each(|db| self.flush(db));
        self.keyspace.seed.replace(seed);
    }

    /// A hint, which needs no stripe locked.
    pub fn has_prefix_index(&self) -> bool {
        self.keyspace.has_prefix_index.load(Ordering::Relaxed)
    }

    /// Shows one shard's index of the selected database, if it is complete. Any one stripe is locked, which keeps a
    /// flush or a swap out. It has every key that lasts, and perhaps some that a running unit has removed.
    pub fn read_prefix_index<R>(
        &self,
        shard: ShardIndex,
        look: impl FnOnce(&PrefixIndex) -> R,
    ) -> Option<R> {
        self.keyspace.common.indexes.read(shard, self.db, look)
    }

    /// Every stripe is locked.
    pub fn configure(&mut self, config: &Config) {
        self.stripes.iter_mut().for_each(|stripe| stripe.configure(config));
        let (common, layout) = (&self.keyspace.common, self.layout());
        let had_index =
            self.keyspace.has_prefix_index.swap(config.indexes_prefixes, Ordering::Relaxed);
        if !config.indexes_prefixes {
            common.free_indexes(common.indexes.turn_off());
        } else if !had_index {
            for shard in layout.shards() {
                let tables = layout.stripes_of(shard).flat_map(|it| self.stripe(it).tables.iter());
                let unbuilt = tables.filter(|(_, table)| table.unindexed.is_some());
                common.indexes.turn_on(shard, unbuilt.map(|(db, _)| db));
            }
        }
    }

    pub fn locked_stripes(&self) -> LockSet {
        self.stripes.stripes()
    }

    #[inline]
    pub fn holds(&self, locks: LockSet) -> bool {
        self.stripes.covers(locks)
    }

    #[inline]
    pub fn has_token(&self) -> bool {
        self.stripes.has_token()
    }

    /// See [`Guards::add`]. Some lock is held, so the conditions that take every lock stay as they are.
    pub fn add_locks(&mut self, locks: LockSet) -> bool {
        let has_all = self.stripes.add(locks);
        if self.keyspace.conditions.get().contains(Conditions::TORN) {
            self.conditions |= Conditions::TORN;
        }
        has_all
    }

    /// Announces an event that no [`KeyEntry`] does.
    #[inline]
    pub fn notify(&self, event: &Event, name: &[u8]) {
        // Any stripe will do, since all have the same settings.
        self.stripes().next().inspect(|stripe| stripe.announce(event, self.db, name));
    }

    pub fn functions(&self) -> &'a Functions {
        &self.keyspace.functions
    }

    /// Counts a change to data that is not a key's.
    pub fn note_change(&mut self) {
        self.changes += 1;
    }

    /// Says that a shutdown leaves the data half changed. From now on it is not served, saved or
    /// recorded. Whoever gets one of these stripes next will see that.
    pub fn mark_torn(&mut self) {
        self.keyspace.conditions.set(Conditions::TORN, true);
        self.conditions |= Conditions::TORN;
    }

    /// Makes this the instant of a snapshot. Every stripe is locked.
    pub fn begin_capture(&mut self) {
        self.stripes.iter_mut().for_each(|stripe| Capture::begin(&mut stripe.tables));
    }

    /// Does a bounded part of a stripe's background work, and tells whether more may be left.
    pub fn upkeep(&mut self, stripe: StripeIndex) -> bool {
        let now = self.now();
        let deletes = self.expired == Expired::Deleted && self.stripe(stripe).expires_actively;
        let horizon = if deletes { now } else { Timestamp(i64::MIN) };
        self.stripe_mut(stripe).upkeep(horizon)
    }

    /// Deletes expired keys whatever the conditions, and tells whether more may be left.
    pub fn delete_some_expired(&mut self, stripe: StripeIndex) -> bool {
        let now = self.now();
        self.stripe_mut(stripe).upkeep(now)
    }

    /// A number that rises with each change that this unit's commands make.
    #[inline]
    pub fn own_changes(&self) -> u64 {
        self.changes
    }

    /// All that commands have made since the start. It is exact if every stripe is locked.
    pub fn changes(&self) -> u64 {
        self.keyspace.changes() + self.changes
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

    pub fn stripe(&self, stripe: StripeIndex) -> &Stripe {
        self.stripes.get(stripe)
    }

    pub fn stripe_mut(&mut self, stripe: StripeIndex) -> &mut Stripe {
        self.stripes.get_mut(stripe)
    }

    #[inline]
    pub fn stripe_of(&self, slot: Slot) -> &Stripe {
        self.stripe(StripeIndex::of(slot))
    }

    /// The locked stripes.
    fn stripes(&self) -> impl Iterator<Item = &Stripe> {
        self.stripes.iter()
    }

    /// Looks a key up, and deletes it if it has expired.
    #[inline]
    pub fn entry<'name>(&mut self, name: &'name [u8]) -> KeyEntry<'_, 'name> {
        self.entry_in(self.db, name)
    }

    pub fn entry_in<'name>(&mut self, db: DbIndex, name: &'name [u8]) -> KeyEntry<'_, 'name> {
        self.look_up(db, name)
    }

    /// Inline, so that a read works out the entry's place only once, and keeps it in registers.
    #[inline(always)]
    fn look_up<'name>(&mut self, db: DbIndex, name: &'name [u8]) -> KeyEntry<'_, 'name> {
        let seed = self.seed();
        let known = self.located.as_ref().and_then(|it| it.position_of(name, &seed));
        let key = Key { name, position: known.unwrap_or_else(|| seed.position(name)) };
        let now = || *self.now.get_or_init(|| Timestamp::now(&*self.keyspace.clock));
        let mut entry =
            KeyEntry::find_inline(self.stripes.get_mut(key.stripe()), db, key, &mut self.changes)
                .announcing(self.event);
        let Some(item) = entry.item() else { return entry };
        let usage = item.usage();
        if item.is_expired(now) {
            match self.expired {
                Expired::Deleted => return entry.expire(),
                Expired::Hidden => return entry.hide(),
                Expired::Kept => {}
            }
        }
        if self.notes_use {
            entry.note_use(usage);
        }
        entry
    }

    /// Deletes a key even if it has expired and is hidden.
    pub fn delete_regardless(&mut self, name: &[u8]) {
        let key = Key { name, position: self.seed().position(name) };
        KeyEntry::find(self.stripes.get_mut(key.stripe()), self.db, key, &mut self.changes)
            .remove();
    }

    /// Reads a key, and leaves no trace.
    pub fn peek(&self, name: &[u8]) -> Option<Item<'_>> {
        self.peek_regardless(name)
            .filter(|item| self.is_replay() || !item.is_expired(|| self.now()))
    }

    /// The same, even if it has expired.
    pub fn peek_regardless(&self, name: &[u8]) -> Option<Item<'_>> {
        let key = Key { name, position: self.seed().position(name) };
        let table = self.stripes.get(key.stripe()).table(self.db);
        Some(table.item(key.slot(), table.find(key).ok()?))
    }

    /// Reads a key, which counts as a hit or a miss.
    pub fn get(&mut self, name: &[u8]) -> Option<Item<'_>> {
        self.look_up(self.db, name).counted().into_item()
    }

    pub fn read<C: Collection>(&mut self, name: &[u8]) -> Result<Option<C::Ref<'_>>, WrongType> {
        self.get(name).map(|item| item.value().as_collection::<C>()).transpose()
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

    /// Totals over the locked stripes. They include keys that have expired but are not deleted yet.
    pub fn report(&self, db: DbIndex) -> TableReport {
        let mut total = TableReport::default();
        self.stripes().for_each(|stripe| total += stripe.table(db).report());
        total
    }

    /// In all databases of the locked stripes.
    pub fn key_count(&self) -> usize {
        self.stripes().flat_map(|it| it.tables.iter()).map(|(_, table)| table.len()).sum()
    }

    /// In the selected database. With every stripe locked, it counts this unit's own changes too.
    pub fn database_size(&self) -> usize {
        if self.stripes.has_all() {
            self.report(self.db).keys
        } else {
            self.keyspace.common.totals.keys(self.db)
        }
    }

    /// The same for each database that has a key.
    pub fn database_sizes(&self) -> Vec<(DbIndex, usize)> {
        let mut sizes = self.keyspace.common.totals.keys_by_database();
        for (db, table) in self.stripes().flat_map(|stripe| stripe.tables.iter()) {
            sizes[db.0] += table.len() as isize - table.published.keys as isize;
        }
        let sizes = self.layout().databases().zip(sizes);
        sizes.filter(|(_, keys)| *keys > 0).map(|(db, keys)| (db, keys as usize)).collect()
    }

    /// With all that has been written so far.
    pub fn used_memory(&self) -> usize {
        let tables = self.stripes().flat_map(|stripe| stripe.tables.iter());
        let own =
            tables.map(|(_, it)| it.size().bytes as isize - it.published.bytes as isize).sum();
        self.keyspace.exact_memory().saturating_add_signed(own)
    }

    /// Empties a database. Every stripe is locked.
    pub fn flush(&mut self, db: DbIndex) {
        let (seed, common) = (self.seed(), &self.keyspace.common);
        self.changes += self.stripes.iter_mut().map(|it| it.flush(db, &seed) as u64).sum::<u64>();
        common.free_indexes(common.indexes.flush(db));
    }

    /// Every stripe is locked. Those who watch or wait for keys stay in their database.
    pub fn swap(&mut self, first: DbIndex, second: DbIndex) {
        // A key that has expired must not seem to a watcher to have come, and then gone.
        let watched: Vec<Vec<u8>> = self
            .stripes()
            .flat_map(|stripe| stripe.watched(first).chain(stripe.watched(second)))
            .map(Vec::from)
            .collect();
        for (name, db) in watched.iter().flat_map(|name| [(name, first), (name, second)]) {
            self.entry_in(db, name);
        }
        self.stripes
            .iter_mut()
            .for_each(|stripe| stripe.swap(first, second, &self.keyspace.seed()));
        self.keyspace.common.indexes.swap(first, second);
        self.changes += 1;
    }

    #[inline(always)]
    pub fn has_ready_keys(&self) -> bool {
        self.stripes().any(|stripe| stripe.waiters.ready_since().is_some())
    }

    /// Tells the totals of this unit's changes, each database's in one step.
    #[inline(never)]
    pub(super) fn publish(&mut self) {
        let totals = &self.keyspace.common.totals;
        totals.add_changes(std::mem::take(&mut self.changes));
        if let Some(stripe) = self.stripes.only_mut() {
            return stripe.publish(&mut |db, keys, bytes| {
                totals.add_bytes(bytes);
                if keys != 0 {
                    totals.add_keys(db, keys);
                }
            });
        }
        let (mut bytes, mut keys) = (0, SmallVec::<[(DbIndex, isize); 2]>::new());
        let mut grown = |db, more_keys, more_bytes| {
            bytes += more_bytes;
            match keys.iter_mut().find(|(other, _)| *other == db) {
                Some((_, sum)) => *sum += more_keys,
                None => keys.push((db, more_keys)),
            }
        };
        self.stripes.iter_mut().for_each(|stripe| stripe.publish(&mut grown));
        totals.add_bytes(bytes);
        keys.iter().filter(|it| it.1 != 0).for_each(|&(db, growth)| totals.add_keys(db, growth));
    }
}

impl Drop for Access<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.changes > 0 || self.stripes().any(Stripe::has_news) {
            self.publish();
        }
    }
}
