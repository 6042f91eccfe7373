//! One stripe's part of one database: a dict for each slot, and the deadlines of their keys.

use std::{
    iter,
    ops::{AddAssign, RangeInclusive},
};

use super::{
    deadlines::{Crowd, Deadlines, Spot},
    item::{CAPTURED, Contents, Item},
    layout::{DbIndex, Key, LocalSlot, STRIPE_SLOTS},
    usage::Usage,
};
use crate::{
    allocator::Pages,
    clock::Timestamp,
    dict::{Dict, HeapSize, Place, Vacancy},
    value::Handle,
};

static NO_KEYS: Dict<Handle> = Dict::EMPTY;
pub static NO_TABLE: Table = Table::EMPTY;

/// What most commands read comes first. A write that changes no size stores to none of it, and so
/// leaves it in the other cores' caches.
#[repr(C)]
pub struct Table {
    /// They take 1 MiB for a whole database, which no eviction can free, so that does not count as
    /// used memory.
    dicts: Option<Box<[Dict<Handle>; STRIPE_SLOTS]>>,
    len: usize,
    bytes: usize,
    /// A bit for each dict that has a key.
    used: u64,
    /// A bit for each dict in mid-rehash.
    rehashing: u64,
    /// As it counts in the keyspace's totals.
    pub published: Size,
    pub deadlines: Deadlines,
    /// What the running snapshot has yet to walk.
    pub pending: Option<Pending>,
    /// Where the build of the prefix index goes on.
    pub unindexed: Option<Spot>,
    /// Where eviction looks next.
    pub hand: Spot,
    rehashes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Size {
    pub keys: usize,
    pub expiring_keys: usize,
    pub bytes: usize,
}

/// What is left to walk of a table.
#[derive(Clone, Copy)]
pub struct Pending {
    /// The database that the table was at the snapshot's instant.
    pub db: DbIndex,
    pub from: Spot,
}

impl Pending {
    #[inline]
    pub fn covers(self, key: Key<'_>) -> bool {
        spot_of(key) >= self.from
    }
}

#[derive(Clone, Copy, Default)]
pub struct TableReport {
    pub keys: usize,
    pub expiring_keys: usize,
    pub deadline_sum: i128,
    pub bytes: usize,
    pub rehashing_dicts: usize,
    pub unbuilt_indexes: usize,
}

impl AddAssign for TableReport {
    fn add_assign(&mut self, other: Self) {
        self.keys += other.keys;
        self.expiring_keys += other.expiring_keys;
        self.deadline_sum += other.deadline_sum;
        self.bytes += other.bytes;
        self.rehashing_dicts += other.rehashing_dicts;
        self.unbuilt_indexes += other.unbuilt_indexes;
    }
}

impl HeapSize for Table {
    fn heap_size(&self) -> usize {
        self.bytes + self.deadlines.heap_size()
    }
}

impl Default for Table {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl Table {
    pub const START: Spot = (LocalSlot(0), 0);
    const EMPTY: Self = Self {
        dicts: None,
        len: 0,
        bytes: 0,
        used: 0,
        rehashing: 0,
        published: Size { keys: 0, expiring_keys: 0, bytes: 0 },
        deadlines: Deadlines::NONE,
        pending: None,
        unindexed: None,
        hand: Self::START,
        rehashes: 0,
    };

    #[inline]
    pub fn size(&self) -> Size {
        Size { keys: self.len, expiring_keys: self.deadlines.len(), bytes: self.heap_size() }
    }

    #[inline]
    pub fn has_chores(&self) -> bool {
        self.rehashing != 0 || self.unindexed.is_some()
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// How often one of its dicts has begun to resize.
    pub fn rehashes(&self) -> u64 {
        self.rehashes
    }

    pub fn report(&self) -> TableReport {
        TableReport {
            keys: self.len,
            expiring_keys: self.deadlines.len(),
            deadline_sum: self.deadlines.sum(),
            bytes: self.heap_size(),
            rehashing_dicts: self.rehashing.count_ones() as usize,
            unbuilt_indexes: self.unindexed.is_some().into(),
        }
    }

    #[inline]
    pub fn dict(&self, slot: LocalSlot) -> &Dict<Handle> {
        self.dicts.as_ref().map_or(&NO_KEYS, |dicts| &dicts[slot.0 % STRIPE_SLOTS])
    }

    pub fn find(&self, key: Key<'_>) -> Result<Place, Vacancy> {
        self.find_inline(key)
    }

    #[inline(always)]
    pub fn find_inline(&self, key: Key<'_>) -> Result<Place, Vacancy> {
        self.dict(key.slot()).find(key.position.hash(), key.name)
    }

    #[inline(always)]
    pub fn item(&self, slot: LocalSlot, place: Place) -> Item<'_> {
        Item(self.dict(slot).entry(place))
    }

    /// The first slot from `from` on that has a key.
    #[inline]
    pub fn next_used(&self, from: LocalSlot) -> Option<LocalSlot> {
        let later = self.used.checked_shr(from.0 as u32).filter(|&later| later != 0)?;
        Some(LocalSlot(from.0 + later.trailing_zeros() as usize))
    }

    /// The first slot after `slot` that has a key. A walk is expected there soon.
    #[inline(always)]
    pub fn prepare_slot_after(&self, slot: LocalSlot) -> Option<LocalSlot> {
        /// With fewer, a whole database fits in the cache.
        const MIN_KEYS: usize = 16;
        let after = |slot: LocalSlot| self.next_used(LocalSlot(slot.0 + 1));
        let next = after(slot)?;
        if self.len >= MIN_KEYS {
            self.dict(next).prefetch_buckets_from(0);
            after(next).inspect(|&later| self.dict(later).prefetch_table());
        }
        Some(next)
    }

    /// Shows about `count` keys from `from` on, and returns where the others begin, if there are any.
    #[inline]
    pub fn visit<'a>(
        &'a self,
        from: Spot,
        mut count: usize,
        mut show: impl FnMut(LocalSlot, Item<'a>),
    ) -> Option<Spot> {
        let (mut next, mut last_hash) = (Some(from), None);
        self.dict(from.0).prefetch_buckets_from(from.1);
        while let Some((slot, hash)) = next.filter(|_| count > 0) {
            next = self.prepare_slot_after(slot).map(|slot| (slot, 0));
            for entry in self.dict(slot).iter_from(hash) {
                if last_hash.replace(entry.hash) != Some(entry.hash) && count == 0 {
                    return Some((slot, entry.hash));
                }
                count = count.saturating_sub(1);
                show(slot, Item(entry));
            }
        }
        next
    }

    #[inline(always)]
    pub fn inline_mut(&mut self, slot: LocalSlot, place: Place) -> (&mut u8, &mut [u8]) {
        self.used_dict(slot).inline_mut(place)
    }

    pub fn clear_tag_bits(&mut self, slot: LocalSlot, hashes: RangeInclusive<u32>, bits: u8) {
        self.used_dict(slot).clear_tag_bits(hashes, bits);
    }

    /// The slot that holds the key of that rank, which is below the table's length.
    pub fn slot_holding(&self, mut rank: usize) -> LocalSlot {
        let mut passes = |len: usize| rank.checked_sub(len).inspect(|rest| rank = *rest).is_some();
        let slots = (0..STRIPE_SLOTS).map(LocalSlot);
        LocalSlot(slots.take_while(|&slot| passes(self.dict(slot).len())).count())
    }

    /// Returns the handle that the key had. `first_usage` is for a key that is new.
    #[inline]
    pub fn store(
        &mut self,
        key: Key<'_>,
        found: Result<Place, Vacancy>,
        contents: Contents<'_>,
        first_usage: Usage,
    ) -> Option<Handle> {
        let former = found.map(|place| self.item(key.slot(), place));
        let (deadline, usage) =
            former.map_or((None, first_usage), |it| (it.deadline(), it.usage()));
        self.note_deadline(key, deadline, contents.deadline);
        let is_ahead = self.pending.is_some_and(|pending| pending.covers(key));
        contents.with_payload(usage, if is_ahead { CAPTURED } else { 0 }, |payload| {
            if found.is_ok_and(|place| self.used_dict(key.slot()).overwrite(place, &payload)) {
                return None;
            }
            self.edit(key.slot(), |dict| match found {
                Ok(place) => dict.replace(place, payload),
                Err(vacancy) => {
                    dict.insert(vacancy, key.position.hash(), key.name, payload);
                    None
                }
            })
        })
    }

    pub fn update_handle<R>(
        &mut self,
        slot: LocalSlot,
        place: Place,
        change: impl FnOnce(&mut Handle) -> R,
    ) -> Option<R> {
        self.edit(slot, |dict| dict.update_handle(place, change))
    }

    /// Returns the handle that the key had.
    pub fn remove(&mut self, key: Key<'_>, place: Place) -> Option<Handle> {
        self.note_deadline(key, self.item(key.slot(), place).deadline(), None);
        self.edit(key.slot(), |dict| dict.remove(place))
    }

    /// There is nearly always one at most.
    #[inline]
    pub fn items_at(&self, (slot, hash): Spot) -> impl Iterator<Item = Item<'_>> {
        self.dict(slot).iter_from(hash).take_while(move |entry| entry.hash == hash).map(Item)
    }

    /// In order.
    #[inline]
    pub fn items_within(
        &self,
        spots: RangeInclusive<Spot>,
    ) -> impl Iterator<Item = (Spot, Item<'_>)> {
        let (first, last) = spots.into_inner();
        let slots = iter::successors(Some(first.0), |slot| self.next_used(LocalSlot(slot.0 + 1)));
        let items = slots.take_while(move |&slot| slot <= last.0).flat_map(move |slot| {
            let entries = self.dict(slot).iter_from(if slot == first.0 { first.1 } else { 0 });
            entries.map(move |entry| ((slot, entry.hash), Item(entry)))
        });
        items.take_while(move |(spot, _)| *spot <= last)
    }

    /// Shows one slot's blocks to `pages` from `from` on, and returns where to go on.
    pub fn defragment(&mut self, (slot, hash): Spot, pages: &mut Pages) -> Option<Spot> {
        let rest = self.dicts.as_mut()?[slot.0].defragment(hash, pages);
        rest.map(|hash| (slot, hash)).or_else(|| Some((self.next_used(LocalSlot(slot.0 + 1))?, 0)))
    }

    /// Takes one step of some rehash, and tells whether there was one.
    pub fn rehash_step(&mut self) -> bool {
        let slot =
            (self.rehashing != 0).then(|| LocalSlot(self.rehashing.trailing_zeros() as usize));
        slot.map(|slot| self.edit(slot, Dict::rehash_step)).is_some()
    }

    #[inline]
    fn note_deadline(&mut self, key: Key<'_>, from: Option<Timestamp>, to: Option<Timestamp>) {
        let in_slot = || self.dicts.as_ref().map_or(0, |dicts| dicts[key.slot().0].len());
        let crowd = || Crowd { in_table: self.len, in_slot: in_slot() };
        self.deadlines.change(spot_of(key), (from, to), crowd);
    }

    #[inline]
    fn used_dict(&mut self, slot: LocalSlot) -> &mut Dict<Handle> {
        &mut self.dicts.as_mut().expect("the slot has a key")[slot.0 % STRIPE_SLOTS]
    }

    /// Every change to the size of a dict goes through here, which keeps the totals and the marks true.
    #[inline]
    fn edit<R>(&mut self, slot: LocalSlot, change: impl FnOnce(&mut Dict<Handle>) -> R) -> R {
        let bit = slot.0 % STRIPE_SLOTS;
        let dict = &mut self.dicts.get_or_insert_with(new_dicts)[bit];
        let shape =
            |it: &Dict<Handle>| (it.len(), it.heap_size(), it.size_class(), it.is_rehashing());
        let before @ (len, bytes, size_class, _) = shape(dict);
        let result = change(dict);
        if shape(dict) != before {
            if size_class != dict.size_class() {
                self.rehashes += 1;
            }
            self.len = self.len - len + dict.len();
            self.bytes = self.bytes - bytes + dict.heap_size();
            self.used = self.used & !(1 << bit) | u64::from(!dict.is_empty()) << bit;
            self.rehashing = self.rehashing & !(1 << bit) | u64::from(dict.is_rehashing()) << bit;
        }
        result
    }
}

#[inline]
fn spot_of(key: Key<'_>) -> Spot {
    (key.slot(), key.position.hash())
}

#[cold]
fn new_dicts() -> Box<[Dict<Handle>; STRIPE_SLOTS]> {
    Box::new([Dict::EMPTY; STRIPE_SLOTS])
}
