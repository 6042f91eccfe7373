//! A few entries, packed in hash order into one allocation.
//!
//! ```text
//! bytes:   | count: u32 | head 0 | head 1 | … | key 0, inline 0 | key 1, inline 1 | … | spare |
//! spills:  the long keys and the handles, in the order of their entries
//! ```
//!
//! No offset is stored, so none can overflow or need patching: a search adds up the lengths in the
//! heads that it passes, which lie in a cache line or two. The spare bytes fill the allocator's size
//! class, so that a change within the class does not ask the allocator, which would be a cache miss.

use std::{
    mem,
    ops::{Range, RangeInclusive},
};

use super::{
    Entry, Payload, Spill,
    entries::Entries,
    head::{HEAD_BYTES, Head, MAX_INLINE_KEY_BYTES, Offset, SPILLED_HANDLE, SPILLED_KEY, TAG_AT},
    prefetch::{prefetch, prefetch_address},
};
use crate::{
    allocator::{Pages, block_with, recycle},
    boxed::{allocated, copy_parts, edit, fitted},
};

const COUNT_BYTES: usize = size_of::<u32>();

const _: () = assert!(HEAD_BYTES == 8 && size_of::<Bucket<()>>() == 4 * size_of::<usize>());

#[derive(Clone)]
pub struct Bucket<T> {
    /// Empty while there is no entry.
    bytes: Box<[u8]>,
    spills: Box<[T]>,
}

impl<T> Default for Bucket<T> {
    fn default() -> Self {
        Self { bytes: Box::default(), spills: Box::default() }
    }
}

impl<T: Spill> Bucket<T> {
    pub fn len(&self) -> usize {
        self.bytes.first_chunk().map_or(0, |count| u32::from_le_bytes(*count) as usize)
    }

    /// The size of its two allocations, without what the spills point to.
    pub fn own_size(&self) -> usize {
        self.bytes.len() + allocated(size_of_val(&*self.spills))
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch(&self.bytes);
    }

    #[inline]
    pub fn touch(&self) {
        prefetch_address(self.bytes.as_ptr());
    }

    /// Tells whether [`Self::prefetch_record`] has more to fetch. To fetch all of a small bucket is cheaper
    /// than to come back for the one record.
    #[inline(always)]
    pub fn prefetch_for_lookup(&self) -> bool {
        const SMALL_BYTES: usize = 1024;
        const USUAL_HEADS_END: usize = COUNT_BYTES + 16 * HEAD_BYTES;
        let is_small = self.bytes.len() <= SMALL_BYTES;
        prefetch(if is_small { &self.bytes } else { &self.bytes[..USUAL_HEADS_END] });
        if !self.spills.is_empty() {
            prefetch(&self.spills);
        }
        !is_small || self.spills.len() > 1
    }

    /// That of the entry with this hash, or all that an insertion would move.
    #[inline]
    pub fn prefetch_record(&self, hash: u32) {
        /// A value may be about to be replaced, or to be sent from where it lies.
        const MAX_SPILL_BYTES: usize = 512;
        let (offset, (heads, records)) = (self.seek(hash), self.parts());
        match heads.get(offset.head).map(|&head| Head(head)).filter(|head| head.hash() == hash) {
            Some(head) => {
                prefetch(&records[offset.record..][..head.record_len()]);
                let spills = &self.spills[offset.spill..][..head.spill_count()];
                spills.iter().for_each(|spill| {
                    prefetch(&spill.bytes()[..spill.bytes().len().min(MAX_SPILL_BYTES)])
                });
            }
            None => prefetch(records),
        }
    }

    /// The offset of the first entry whose hash is at least `hash`.
    #[inline(always)]
    pub fn seek(&self, hash: u32) -> Offset {
        let (mut offset, heads) = (Offset::START, self.parts().0);
        while let Some(&head) = heads.get(offset.head).filter(|&&head| Head(head).hash() < hash) {
            offset.head += 1;
            offset.record += Head(head).record_len();
        }
        if !self.spills.is_empty() {
            offset.spill = heads[..offset.head].iter().map(|&head| Head(head).spill_count()).sum();
        }
        offset
    }

    pub fn nth(&self, index: usize) -> Offset {
        let mut offset = Offset::START;
        self.parts().0[..index].iter().for_each(|&head| offset.step_over(Head(head)));
        offset
    }

    /// The offset of `key`, or else the one at which it belongs.
    #[inline(always)]
    pub fn find(&self, hash: u32, key: &[u8]) -> Result<Offset, Offset> {
        let mut offset = self.seek(hash);
        let ties = self.parts().0[offset.head..].iter().map(|&head| Head(head));
        for head in ties.take_while(|head| head.hash() == hash) {
            if is_same(self.entry(offset).key, key) {
                return Ok(offset);
            }
            offset.step_over(head);
        }
        Err(offset)
    }

    #[inline(always)]
    pub fn entry(&self, offset: Offset) -> Entry<'_, T> {
        self.entries_from(offset).next().expect("an entry lies at the offset")
    }

    #[inline(always)]
    pub fn entries_from(&self, offset: Offset) -> Entries<'_, T> {
        let (heads, records) = self.parts();
        Entries {
            heads: heads[offset.head..].iter(),
            records: &records[offset.record..],
            spills: self.spills[offset.spill..].iter(),
        }
    }

    pub fn handle_mut(&mut self, offset: Offset) -> Option<&mut T> {
        let head = self.head(offset);
        (head.flags() & SPILLED_HANDLE != 0)
            .then(|| &mut self.spills[offset.spill + head.spill_count() - 1])
    }

    #[inline(always)]
    pub fn inline_mut(&mut self, offset: Offset) -> (&mut u8, &mut [u8]) {
        let head = self.head(offset);
        let (head_at, record_at) = self.byte_offsets(offset);
        let (heads, record) = self.bytes.split_at_mut(record_at);
        (&mut heads[head_at + TAG_AT], &mut record[head.key_len()..head.record_len()])
    }

    pub fn clear_tag_bits(&mut self, hashes: &RangeInclusive<u32>, bits: u8) {
        let count = self.len();
        let heads = self.bytes.get_mut(COUNT_BYTES..).unwrap_or_default().as_chunks_mut().0;
        for head in heads[..count].iter_mut().filter(|head| hashes.contains(&Head(**head).hash())) {
            head[TAG_AT] &= !bits;
        }
    }

    pub fn insert(&mut self, offset: Offset, hash: u32, key: &[u8], payload: Payload<'_, T>) {
        let (inline_key, key_flag) =
            if key.len() > MAX_INLINE_KEY_BYTES { (&[][..], SPILLED_KEY) } else { (key, 0) };
        let head = Head::new(hash, inline_key, key_flag, &payload);
        let count = self.len();
        let (head_at, record_at) = self.byte_offsets(offset);
        let added = HEAD_BYTES + head.record_len();
        let end = self.end_from(offset);
        self.make_room(end + added);
        self.bytes.copy_within(record_at..end, record_at + added);
        self.bytes.copy_within(head_at..record_at, head_at + HEAD_BYTES);
        self.bytes[head_at..][..HEAD_BYTES].copy_from_slice(&head.0);
        let [first, second] = payload.inline;
        copy_parts(&mut self.bytes[record_at + HEAD_BYTES..], &[inline_key, first, second]);
        self.set_len(count + 1);
        let long_key = (key_flag != 0).then(|| T::of_bytes(key.into()));
        self.splice_spills(offset.spill..offset.spill, long_key, payload.handle);
    }

    /// Gives an entry another payload, and returns its former handle.
    pub fn replace(&mut self, offset: Offset, payload: Payload<'_, T>) -> Option<T> {
        let old = self.head(offset);
        let (head_at, record_at) = self.byte_offsets(offset);
        let inline = record_at + old.key_len()..record_at + old.record_len();
        let key_flag = old.flags() & SPILLED_KEY;
        let new = Head::new(old.hash(), &self.bytes[record_at..inline.start], key_flag, &payload);
        if new.record_len() != old.record_len() {
            let (end, rest_at) = (self.end_from(offset), record_at + new.record_len());
            let new_end = rest_at + (end - inline.end);
            self.make_room(new_end);
            self.bytes.copy_within(inline.end..end, rest_at);
            self.trim(new_end);
        }
        self.bytes[head_at..][..HEAD_BYTES].copy_from_slice(&new.0);
        copy_parts(&mut self.bytes[inline.start..], &payload.inline);
        let at = offset.spill + usize::from(key_flag);
        match payload.handle {
            Some(handle) if old.flags() == new.flags() => {
                Some(mem::replace(&mut self.spills[at], handle))
            }
            handle => self.splice_spills(at..offset.spill + old.spill_count(), None, handle),
        }
    }

    /// Returns the entry's handle.
    pub fn remove(&mut self, offset: Offset) -> Option<T> {
        let head = self.head(offset);
        let count = self.len();
        let (head_at, record_at) = self.byte_offsets(offset);
        let end = self.end_from(offset);
        self.bytes.copy_within(head_at + HEAD_BYTES..record_at, head_at);
        self.bytes.copy_within(record_at + head.record_len()..end, record_at - HEAD_BYTES);
        self.trim(end - HEAD_BYTES - head.record_len());
        self.set_len(count - 1);
        let last = self.splice_spills(offset.spill..offset.spill + head.spill_count(), None, None);
        last.filter(|_| head.flags() & SPILLED_HANDLE != 0)
    }

    pub fn defragment(&mut self, pages: &mut Pages) {
        pages.visit(&mut self.bytes);
        pages.visit(&mut self.spills);
        self.spills.iter_mut().for_each(|spill| spill.defragment(pages));
    }

    /// Parts the entries whose hash is below `boundary` from the rest.
    pub fn split(mut self, boundary: u32) -> [Self; 2] {
        let at = self.seek(boundary);
        let mut low_spills = mem::take(&mut self.spills).into_vec();
        let high_spills = low_spills.split_off(at.spill);
        let (heads, records) = self.exact_parts();
        [
            Self::assemble(&[(&heads[..at.head], &records[..at.record])], low_spills),
            Self::assemble(&[(&heads[at.head..], &records[at.record..])], high_spills),
        ]
    }

    /// Every hash in `high` is above those in `self`.
    pub fn merge(mut self, mut high: Self) -> Self {
        let mut spills = mem::take(&mut self.spills).into_vec();
        spills.extend(mem::take(&mut high.spills));
        Self::assemble(&[self.exact_parts(), high.exact_parts()], spills)
    }

    fn assemble(parts: &[(&[[u8; HEAD_BYTES]], &[u8])], spills: Vec<T>) -> Self {
        let count: usize = parts.iter().map(|(heads, _)| heads.len()).sum();
        if count == 0 {
            return Self::default();
        }
        let record_bytes: usize = parts.iter().map(|(_, records)| records.len()).sum();
        let size = allocated(COUNT_BYTES + count * HEAD_BYTES + record_bytes);
        let mut bytes = Vec::with_capacity(size);
        bytes.extend((count as u32).to_le_bytes());
        parts.iter().for_each(|(heads, _)| bytes.extend_from_slice(heads.as_flattened()));
        parts.iter().for_each(|(_, records)| bytes.extend_from_slice(records));
        bytes.resize(size, 0);
        Self { bytes: bytes.into(), spills: fitted(spills) }
    }

    /// The heads, and the records with the spare bytes.
    #[inline]
    fn parts(&self) -> (&[[u8; HEAD_BYTES]], &[u8]) {
        let body = self.bytes.get(COUNT_BYTES..).unwrap_or_default();
        let (heads, records) = body.split_at(self.len() * HEAD_BYTES);
        (heads.as_chunks().0, records)
    }

    fn exact_parts(&self) -> (&[[u8; HEAD_BYTES]], &[u8]) {
        let (heads, records) = self.parts();
        (heads, &records[..self.end_from(Offset::START) - self.byte_offsets(Offset::START).1])
    }

    /// Where the spare bytes begin.
    #[inline]
    fn end_from(&self, offset: Offset) -> usize {
        let later = self.parts().0[offset.head..].iter().map(|&head| Head(head).record_len());
        self.byte_offsets(offset).1 + later.sum::<usize>()
    }

    #[inline]
    fn make_room(&mut self, end: usize) {
        if end > self.bytes.len() {
            self.move_to(allocated(end));
        }
    }

    #[inline]
    fn trim(&mut self, end: usize) {
        if allocated(end) < self.bytes.len() {
            self.move_to(allocated(end));
        }
    }

    fn move_to(&mut self, size: usize) {
        let moved = block_with(&self.bytes[..size.min(self.bytes.len())], size);
        recycle(mem::replace(&mut self.bytes, moved));
    }

    fn head(&self, offset: Offset) -> Head {
        Head(self.parts().0[offset.head])
    }

    fn byte_offsets(&self, offset: Offset) -> (usize, usize) {
        (
            COUNT_BYTES + offset.head * HEAD_BYTES,
            COUNT_BYTES + self.len() * HEAD_BYTES + offset.record,
        )
    }

    fn set_len(&mut self, count: usize) {
        if count == 0 {
            self.bytes = Box::default();
        } else {
            self.bytes[..COUNT_BYTES].copy_from_slice(&(count as u32).to_le_bytes());
        }
    }

    /// Returns the last that lay in `range`.
    fn splice_spills(
        &mut self,
        range: Range<usize>,
        key: Option<T>,
        handle: Option<T>,
    ) -> Option<T> {
        let added = usize::from(key.is_some()) + usize::from(handle.is_some());
        if range.is_empty() && added == 0 {
            return None;
        }
        let len = self.spills.len() - range.len() + added;
        let new = key.into_iter().chain(handle);
        edit(&mut self.spills, len, |spills| spills.splice(range, new).next_back())
    }
}

/// A name of the usual length is compared sooner than `memcmp` is called.
#[inline(always)]
fn is_same(left: &[u8], right: &[u8]) -> bool {
    fn ends<const N: usize>(bytes: &[u8]) -> (Option<&[u8; N]>, Option<&[u8; N]>) {
        (bytes.first_chunk(), bytes.last_chunk())
    }
    match left.len() {
        len if len != right.len() => false,
        8..16 => ends::<8>(left) == ends::<8>(right),
        16..=32 => ends::<16>(left) == ends::<16>(right),
        _ => left == right,
    }
}
