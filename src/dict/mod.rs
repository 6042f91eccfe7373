//! A hash table that can be walked in hash order from any hash, and never stalls to resize.
//!
//! # Why a scan is exact
//!
//! [`Dict::iter_from`] yields the entries whose hash is at least a given one, in ascending order,
//! whatever the table's size. A scan stops between two different hashes and resumes from there. Its
//! calls therefore cover ranges of hashes that neither overlap nor leave a gap, and an entry's hash
//! never changes: an entry that stays is returned once, and no entry twice.
//!
//! Take 4-bit hashes, and a page that ended before `0110` in a table of eight buckets:
//!
//! ```text
//! eight buckets:   … | 010: 0100 0101 | 011: 0110 0111 | …      resume at the start of bucket 011
//! shrunk to four:  … | 01:  0100 0101        0110 0111 | …      resume inside bucket 01
//! ```
//!
//! Redis would return the merged bucket whole and so repeat `0100` and `0101`. Here a bucket is
//! sorted, and the walk skips what lies before the cursor.
//!
//! The dict does no hashing, and gives no meaning to a [`Payload`].

mod bucket;
mod buckets;
mod entries;
mod head;
mod iter;
mod prefetch;
#[cfg(test)]
mod tests;
mod warm;

use std::ops::RangeInclusive;

use bucket::Bucket;
use buckets::{Buckets, Change, Resize};
use head::Offset;
pub use iter::Iter;
pub use warm::{Stage, Trail};

use crate::{
    allocator::Pages,
    boxed::{allocated, copy_parts},
};

/// The most bytes that a payload can have inline.
pub const MAX_INLINE_BYTES: usize = u8::MAX as usize;

/// A table doubles above one of these averages of entries per bucket, chosen by its first hash.
///
/// The dicts of a keyspace grow at the same pace. With one limit, all their buckets would pass through
/// each of the allocator's size classes together, and leave its pages nearly empty behind them. These
/// are spread over one doubling, so that every class keeps its share. That saves up to 4 bytes a key.
const MAX_LOADS: [u8; 8] = [10, 11, 12, 13, 14, 16, 17, 19];
/// It halves below this average.
const MIN_LOAD: usize = 4;
/// Entries that arrive or leave in hash order pile up in a few buckets while the average looks low.
/// So a bucket above this many entries doubles the table too.
const OVERFULL_ENTRIES: usize = 48;
/// While a bucket is above this many entries the table does not halve, which could overfill it.
const CROWDED_ENTRIES: usize = OVERFULL_ENTRIES / 2;
/// Whatever the crowding, the table halves above this many buckets per entry.
const MAX_BUCKETS_PER_ENTRY: usize = 4;
/// One step of a rehash moves about this many entries, counting a bucket as one more.
const REHASH_STEP_ENTRIES: usize = 32;
/// How far ahead of a walk buckets are prefetched.
const PREFETCH_BUCKETS: usize = 2;
/// How far ahead their first lines are. Each lies in a page of its own, and finding that takes longest.
const TOUCHED_BUCKETS: usize = 8;
const STALE_PLACE: &str = "a place holds until the dict changes";

/// The memory that a value owns, in bytes. It takes constant time to tell.
pub trait HeapSize {
    fn heap_size(&self) -> usize;
}

impl HeapSize for Box<[u8]> {
    fn heap_size(&self) -> usize {
        allocated(self.len())
    }
}

/// What lies outside a bucket: a payload's handle, or a long key.
pub trait Spill: HeapSize {
    fn of_bytes(bytes: Box<[u8]>) -> Self;
    /// Those that it was made of, if it was.
    fn bytes(&self) -> &[u8];
    fn defragment(&mut self, pages: &mut Pages);
}

impl Spill for Box<[u8]> {
    fn of_bytes(bytes: Self) -> Self {
        bytes
    }

    fn bytes(&self) -> &[u8] {
        self
    }

    fn defragment(&mut self, pages: &mut Pages) {
        pages.visit(self);
    }
}

/// What is stored under a key.
pub struct Payload<'a, T> {
    pub tag: u8,
    /// At most [`MAX_INLINE_BYTES`] in all, kept right behind the key.
    pub inline: [&'a [u8]; 2],
    /// Anything larger.
    pub handle: Option<T>,
}

/// A key with its payload.
pub struct Entry<'a, T> {
    pub hash: u32,
    pub key: &'a [u8],
    pub tag: u8,
    pub inline: &'a [u8],
    pub handle: Option<&'a T>,
}

impl<T> Clone for Entry<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Entry<'_, T> {}

/// Where an entry lies. It holds until the dict next changes.
#[derive(Clone, Copy)]
pub struct Place {
    bucket: usize,
    offset: Offset,
}

/// Where a missing entry belongs. It holds until the dict next changes.
#[derive(Clone, Copy)]
pub struct Vacancy(Place);

impl Vacancy {
    /// Inserting here panics.
    pub const NOWHERE: Self = Self(Place { bucket: usize::MAX, offset: Offset::START });
}

#[derive(Clone)]
pub struct Dict<T> {
    buckets: Buckets<T>,
    totals: Totals,
}

#[derive(Clone)]
struct Totals {
    entries: usize,
    bytes: usize,
    crowded_buckets: usize,
}

impl Totals {
    fn observe<T: Spill>(&mut self, change: Change, bucket: &Bucket<T>) {
        let apply = |total: &mut usize, amount| match change {
            Change::Gone => *total -= amount,
            Change::Come => *total += amount,
        };
        apply(&mut self.entries, bucket.len());
        apply(&mut self.bytes, bucket.own_size());
        apply(&mut self.crowded_buckets, (bucket.len() > CROWDED_ENTRIES).into());
    }
}

impl<T> Default for Dict<T> {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl<T> Dict<T> {
    pub const EMPTY: Self = Self {
        buckets: Buckets::none(),
        totals: Totals { entries: 0, bytes: 0, crowded_buckets: 0 },
    };
}

impl<T> HeapSize for Dict<T> {
    fn heap_size(&self) -> usize {
        self.buckets.own_size() + self.totals.bytes
    }
}

impl<T: Spill> Dict<T> {
    pub fn len(&self) -> usize {
        self.totals.entries
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn is_rehashing(&self) -> bool {
        self.buckets.is_rehashing()
    }

    /// A number that changes whenever a rehash begins.
    pub fn size_class(&self) -> u32 {
        self.buckets.bits()
    }

    #[inline(always)]
    pub fn find(&self, hash: u32, key: &[u8]) -> Result<Place, Vacancy> {
        let bucket = self.buckets.index_of(hash);
        let found = match self.buckets.get(bucket) {
            Some(entries) => entries.find(hash, key),
            None => Err(Offset::START),
        };
        found
            .map(|offset| Place { bucket, offset })
            .map_err(|offset| Vacancy(Place { bucket, offset }))
    }

    #[inline(always)]
    pub fn entry(&self, place: Place) -> Entry<'_, T> {
        self.bucket(place).entry(place.offset)
    }

    /// The entries whose hash is at least `hash`, in ascending order of hash.
    #[inline(always)]
    pub fn iter_from(&self, hash: u32) -> Iter<'_, T> {
        let first = self.buckets.index_of(hash);
        let entries = self.buckets.get(first).map(|bucket| bucket.entries_from(bucket.seek(hash)));
        Iter { buckets: &self.buckets, index: first, entries }
    }

    /// For a dict of one bucket at most, which has `max_len` entries at most: whether all of them pass.
    /// It is much quicker to start than a walk.
    #[inline(always)]
    pub fn is_small_and_passes(
        &self,
        max_len: usize,
        passes: impl FnMut(u32, &[u8]) -> bool,
    ) -> bool {
        let all_pass =
            |only: &Bucket<T>| only.entries_from(Offset::START).pass_while(passes) == self.len();
        self.is_empty() || (self.len() <= max_len && self.buckets.only().is_some_and(all_pass))
    }

    /// Any entry, each about as likely as another.
    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Place> {
        if self.is_empty() {
            return None;
        }
        // Drawing again after a miss keeps the entries of a small bucket from being favoured.
        loop {
            let bucket = rng.usize(..self.buckets.len());
            let drawn = self.buckets.get(bucket)?;
            let index = rng.usize(..drawn.len().max(CROWDED_ENTRIES.min(self.len())));
            if index < drawn.len() {
                return Some(Place { bucket, offset: drawn.nth(index) });
            }
        }
    }

    pub fn insert(
        &mut self,
        Vacancy(place): Vacancy,
        hash: u32,
        key: &[u8],
        payload: Payload<'_, T>,
    ) {
        if self.is_empty() {
            self.buckets = Buckets::single(MAX_LOADS[hash as usize % MAX_LOADS.len()]);
        }
        self.totals.bytes += Entry::spilled_size(key, payload.handle.as_ref());
        self.edit(place, |bucket| bucket.insert(place.offset, hash, key, payload));
        let buckets = self.buckets.len();
        let overfull = self.bucket(place).len() > OVERFULL_ENTRIES && buckets <= self.len();
        let can_grow = !self.is_rehashing() && (buckets as u64) < Buckets::<T>::MAX_LEN;
        if can_grow && (overfull || self.len() > self.buckets.capacity()) {
            self.buckets.start_rehash(Resize::Double);
        }
        self.rehash_step();
    }

    /// Gives an entry another payload, and returns its former handle.
    pub fn replace(&mut self, place: Place, payload: Payload<'_, T>) -> Option<T> {
        self.totals.bytes += payload.handle.as_ref().map_or(0, T::heap_size);
        let former = self.edit(place, |bucket| bucket.replace(place.offset, payload));
        self.totals.bytes -= former.as_ref().map_or(0, T::heap_size);
        former
    }

    /// The same for a payload of the same size with no handle, which changes nothing but the entry's own
    /// bytes. Tells whether it was one.
    #[inline(always)]
    pub fn overwrite(&mut self, place: Place, payload: &Payload<'_, T>) -> bool {
        let Entry { inline, handle, .. } = self.entry(place);
        let fits = handle.is_none()
            && payload.handle.is_none()
            && inline.len() == payload.inline[0].len() + payload.inline[1].len();
        if fits {
            let (tag, inline) = self.inline_mut(place);
            *tag = payload.tag;
            copy_parts(inline, &payload.inline);
        }
        fits
    }

    /// Changes an entry's handle, if it has one. `place` still holds afterwards.
    pub fn update_handle<R>(
        &mut self,
        place: Place,
        change: impl FnOnce(&mut T) -> R,
    ) -> Option<R> {
        let handle = self.buckets.get_mut(place.bucket)?.handle_mut(place.offset)?;
        self.totals.bytes -= handle.heap_size();
        let result = change(handle);
        self.totals.bytes += handle.heap_size();
        Some(result)
    }

    /// The entry's tag and inline bytes. `place` still holds afterwards.
    #[inline(always)]
    pub fn inline_mut(&mut self, place: Place) -> (&mut u8, &mut [u8]) {
        self.buckets.get_mut(place.bucket).expect(STALE_PLACE).inline_mut(place.offset)
    }

    /// Clears `bits` in the tags of the entries with these hashes.
    pub fn clear_tag_bits(&mut self, hashes: RangeInclusive<u32>, bits: u8) {
        for index in self.buckets.index_of(*hashes.start())..=self.buckets.index_of(*hashes.end()) {
            if let Some(bucket) = self.buckets.get_mut(index) {
                bucket.clear_tag_bits(&hashes, bits);
            }
        }
    }

    /// Returns the entry's handle.
    pub fn remove(&mut self, place: Place) -> Option<T> {
        let entry = self.entry(place);
        self.totals.bytes -= Entry::spilled_size(entry.key, entry.handle);
        let handle = self.edit(place, |bucket| bucket.remove(place.offset));
        if self.is_empty() {
            *self = Self::default();
        }
        self.shrink_if_sparse();
        self.rehash_step();
        handle
    }

    /// Shows the buckets from that of `hash` on to `pages` until its step is over, and returns the hash at
    /// which to go on.
    pub fn defragment(&mut self, hash: u32, pages: &mut Pages) -> Option<u32> {
        if hash == 0 {
            self.buckets.defragment_table(pages);
        }
        let first = self.buckets.index_of(hash);
        for index in first.. {
            let bucket = self.buckets.get_mut(index)?;
            if index > first
                && pages.is_step_over()
                && let Some(entry) = bucket.entries_from(Offset::START).next()
            {
                return Some(entry.hash);
            }
            bucket.defragment(pages);
        }
        None
    }

    /// Moves a bounded number of entries, if a rehash is under way.
    pub fn rehash_step(&mut self) {
        let mut work = 0;
        while self.is_rehashing() && work < REHASH_STEP_ENTRIES {
            work +=
                1 + self.buckets.rehash_next(|change, bucket| self.totals.observe(change, bucket));
            self.shrink_if_sparse();
        }
    }

    fn shrink_if_sparse(&mut self) {
        let buckets = self.buckets.len();
        if self.is_rehashing() || buckets <= 1 {
            return;
        }
        let evenly_sparse = self.len() < buckets * MIN_LOAD && self.totals.crowded_buckets == 0;
        if evenly_sparse || buckets > self.len() * MAX_BUCKETS_PER_ENTRY {
            self.buckets.start_rehash(Resize::Halve);
        }
    }

    #[inline]
    fn bucket(&self, place: Place) -> &Bucket<T> {
        self.buckets.get(place.bucket).expect(STALE_PLACE)
    }

    fn edit<R>(&mut self, place: Place, change: impl FnOnce(&mut Bucket<T>) -> R) -> R {
        let bucket = self.buckets.get_mut(place.bucket).expect(STALE_PLACE);
        self.totals.observe(Change::Gone, bucket);
        let result = change(bucket);
        self.totals.observe(Change::Come, bucket);
        result
    }
}
