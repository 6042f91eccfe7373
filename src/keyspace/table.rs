//! One shard's part of one database: a dict for each slot in use, and the deadlines of their keys.

use std::ops::{AddAssign, RangeInclusive};

use super::{
    capture::Pending,
    deadlines::Deadlines,
    index::PrefixIndex,
    item::{CAPTURED, Contents, Item},
    layout::{Key, LocalSlot},
    usage::Usage,
};
use crate::{
    clock::Timestamp,
    dict::{Dict, HeapSize, Place, Vacancy},
    position::Position,
    value::Value,
};

/// Dicts are made this many at a time, one for each bit of a word. They take 1 MiB for a whole
/// database, which no eviction can free, so that does not count as used memory.
const GROUP_SLOTS: usize = u64::BITS as usize;

/// One step of the index's build adds about this many names.
const BUILD_STEP_NAMES: usize = 8;

static NO_KEYS: Dict<Value> = Dict::EMPTY;

#[derive(Default)]
pub struct Table {
    groups: Vec<Group>,
    len: usize,
    bytes: usize,
    rehashing_dicts: usize,
    rehashes: u64,
    deadlines: Deadlines,
    index: Option<Box<Indexing>>,
    /// What the running snapshot has yet to walk.
    pub pending: Option<Pending>,
    /// The size with which it counts in the keyspace's total.
    pub published_bytes: usize,
}

/// Every write keeps the index true, while the build adds the keys that were there before.
pub struct Indexing {
    names: PrefixIndex,
    /// The slot and the hash at which the build goes on.
    unbuilt: Option<(LocalSlot, u32)>,
}

impl HeapSize for Box<Indexing> {
    fn heap_size(&self) -> usize {
        self.names.heap_size()
    }
}

#[derive(Default)]
struct Group {
    dicts: Option<Box<[Dict<Value>; GROUP_SLOTS]>>,
    len: usize,
    /// A bit for each dict that has a key.
    used: u64,
    /// A bit for each dict in mid-rehash.
    rehashing: u64,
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
        self.bytes + self.deadlines.heap_size() + self.index.as_ref().map_or(0, HeapSize::heap_size)
    }
}

impl Table {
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
            rehashing_dicts: self.rehashing_dicts,
            unbuilt_indexes: (self.index.is_some() && self.index().is_none()).into(),
        }
    }

    #[inline]
    pub fn dict(&self, slot: LocalSlot) -> &Dict<Value> {
        let dicts = self.groups.get(slot.0 / GROUP_SLOTS).and_then(|group| group.dicts.as_ref());
        dicts.map_or(&NO_KEYS, |dicts| &dicts[slot.0 % GROUP_SLOTS])
    }

    #[inline]
    pub fn find(&self, key: Key<'_>) -> Result<Place, Vacancy> {
        self.dict(key.slot).find(key.position.hash(), key.name)
    }

    #[inline]
    pub fn item(&self, slot: LocalSlot, place: Place) -> Item<'_> {
        Item(self.dict(slot).entry(place))
    }

    /// The first slot from `from` on that has a key.
    #[inline]
    pub fn next_used(&self, from: LocalSlot) -> Option<LocalSlot> {
        self.next_marked(from, |group| group.used)
    }

    /// If it has one that is complete.
    pub fn index(&self) -> Option<&PrefixIndex> {
        self.index.as_ref().filter(|index| index.unbuilt.is_none()).map(|index| &index.names)
    }

    /// Returns the index that it no longer keeps.
    pub fn keep_index(&mut self, keeps: bool) -> Option<Box<Indexing>> {
        if keeps && self.index.is_none() {
            let unbuilt = self.next_used(LocalSlot(0)).map(|slot| (slot, 0));
            self.index = Some(Box::new(Indexing { names: PrefixIndex::default(), unbuilt }));
        }
        self.index.take_if(|_| !keeps)
    }

    /// Takes one step of the index's build, and tells whether there was one.
    pub fn index_step(&mut self) -> bool {
        let Some(mut index) = self.index.take_if(|index| index.unbuilt.is_some()) else {
            return false;
        };
        let (slot, mut hash) = index.unbuilt.expect("the build is under way");
        index.unbuilt = self.next_used(LocalSlot(slot.0 + 1)).map(|slot| (slot, 0));
        for (added, entry) in self.dict(slot).iter_from(hash).enumerate() {
            if added >= BUILD_STEP_NAMES && entry.hash != hash {
                index.unbuilt = Some((slot, entry.hash));
                break;
            }
            index.names.insert(entry.key);
            hash = entry.hash;
        }
        self.index = Some(index);
        true
    }

    pub fn deadlines(&self) -> &Deadlines {
        &self.deadlines
    }

    #[inline]
    pub fn inline_mut(&mut self, slot: LocalSlot, place: Place) -> (&mut u8, &mut [u8]) {
        self.used_dict(slot).inline_mut(place)
    }

    pub fn clear_tag_bits(&mut self, slot: LocalSlot, hashes: RangeInclusive<u32>, bits: u8) {
        self.used_dict(slot).clear_tag_bits(hashes, bits);
    }

    /// The slot that holds the key of that rank, which is below the table's length.
    pub fn slot_holding(&self, mut rank: usize) -> LocalSlot {
        let mut passes = |len: usize| rank.checked_sub(len).inspect(|rest| rank = *rest).is_some();
        let first = self.groups.iter().take_while(|group| passes(group.len)).count() * GROUP_SLOTS;
        let slots = (first..first + GROUP_SLOTS).map(LocalSlot);
        LocalSlot(first + slots.take_while(|&slot| passes(self.dict(slot).len())).count())
    }

    /// Returns the handle that the key had. `first_usage` is for a key that is new.
    #[inline]
    pub fn store(
        &mut self,
        key: Key<'_>,
        found: Result<Place, Vacancy>,
        contents: Contents<'_>,
        first_usage: Usage,
    ) -> Option<Value> {
        let former = found.map(|place| self.item(key.slot, place));
        let (deadline, usage) =
            former.map_or((None, first_usage), |it| (it.deadline(), it.usage()));
        self.deadlines.change(key.position, deadline, contents.deadline);
        if let (Some(index), Err(_)) = (&mut self.index, found) {
            index.names.insert(key.name);
        }
        let is_ahead = self.pending.is_some_and(|pending| pending.covers(key));
        contents.with_payload(usage, if is_ahead { CAPTURED } else { 0 }, |payload| {
            self.edit(key.slot, |dict| match found {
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
        change: impl FnOnce(&mut Value) -> R,
    ) -> Option<R> {
        self.edit(slot, |dict| dict.update_handle(place, change))
    }

    /// Returns the handle that the key had.
    pub fn remove(&mut self, key: Key<'_>, place: Place) -> Option<Value> {
        self.deadlines.change(key.position, self.item(key.slot, place).deadline(), None);
        if let Some(index) = &mut self.index {
            index.names.remove(key.name);
        }
        self.edit(key.slot, |dict| dict.remove(place))
    }

    /// A key that has this deadline and position.
    pub fn item_due(&self, slot: LocalSlot, deadline: Timestamp, position: Position) -> Item<'_> {
        let mut items = self.dict(slot).iter_from(position.hash()).map(Item);
        items.find(|item| item.deadline() == Some(deadline)).expect("a deadline has its key")
    }

    /// Takes one step of some rehash, and tells whether there was one.
    pub fn rehash_step(&mut self) -> bool {
        self.rehashing_dicts > 0
            && self
                .next_marked(LocalSlot(0), |group| group.rehashing)
                .map(|slot| self.edit(slot, Dict::rehash_step))
                .is_some()
    }

    #[inline]
    fn next_marked(&self, from: LocalSlot, marks: impl Fn(&Group) -> u64) -> Option<LocalSlot> {
        let mut index = from.0 / GROUP_SLOTS;
        let mut word = marks(self.groups.get(index)?) & u64::MAX << (from.0 % GROUP_SLOTS);
        while word == 0 {
            index += 1;
            word = marks(self.groups.get(index)?);
        }
        Some(LocalSlot(index * GROUP_SLOTS + word.trailing_zeros() as usize))
    }

    #[inline]
    fn used_dict(&mut self, slot: LocalSlot) -> &mut Dict<Value> {
        let dicts = self.groups[slot.0 / GROUP_SLOTS].dicts.as_mut();
        &mut dicts.expect("the slot has a key")[slot.0 % GROUP_SLOTS]
    }

    /// Every change to the size of a dict goes through here, which keeps the totals and the marks true.
    #[inline]
    fn edit<R>(&mut self, slot: LocalSlot, change: impl FnOnce(&mut Dict<Value>) -> R) -> R {
        let (index, bit) = (slot.0 / GROUP_SLOTS, slot.0 % GROUP_SLOTS);
        if index >= self.groups.len() {
            self.groups.resize_with(index + 1, Group::default);
        }
        let group = &mut self.groups[index];
        let dict =
            &mut group.dicts.get_or_insert_with(|| Box::new([Dict::EMPTY; GROUP_SLOTS]))[bit];

        let (len, bytes, was_rehashing) = (dict.len(), dict.heap_size(), dict.is_rehashing());
        let size_class = dict.size_class();
        let result = change(dict);
        self.rehashes += u64::from(size_class != dict.size_class());
        self.len = self.len - len + dict.len();
        self.bytes = self.bytes - bytes + dict.heap_size();
        self.rehashing_dicts =
            self.rehashing_dicts - usize::from(was_rehashing) + usize::from(dict.is_rehashing());
        group.len = group.len - len + dict.len();
        group.used = group.used & !(1 << bit) | u64::from(!dict.is_empty()) << bit;
        group.rehashing = group.rehashing & !(1 << bit) | u64::from(dict.is_rehashing()) << bit;
        result
    }
}
