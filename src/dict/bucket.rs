//! A few entries, packed in hash order into one allocation.
//!
//! ```text
//! bytes:   | count: u32 | head 0 | head 1 | … | key 0, inline 0 | key 1, inline 1 | …
//! head:    | hash: u32 | key length: u8 | inline length: u8 | tag: u8 | spill flags: u8 |
//! spills:  the long keys and the handles, in the order of their entries
//! ```
//!
//! No offset is stored, so none can overflow or need patching: a search adds up the lengths in the
//! heads that it passes, which lie in a cache line or two.

use std::{
    mem,
    ops::{Range, RangeInclusive},
};

use super::{Entry, Payload, Spill, prefetch::prefetch};
use crate::{
    allocator::Pages,
    boxed::{allocated, copy_parts, edit, splice_bytes},
};

const COUNT_BYTES: usize = size_of::<u32>();
const HEAD_BYTES: usize = size_of::<Head>();
const MAX_INLINE_KEY_BYTES: usize = u8::MAX as usize;
const TAG_AT: usize = 6;
const SPILLED_KEY: u8 = 1;
const SPILLED_HANDLE: u8 = 2;

const _: () = assert!(HEAD_BYTES == 8 && size_of::<Bucket<()>>() == 4 * size_of::<usize>());

#[derive(Clone, Copy)]
struct Head([u8; 8]);

impl Head {
    fn new<T>(hash: u32, inline_key: &[u8], key_flag: u8, payload: &Payload<'_, T>) -> Self {
        let [a, b, c, d] = hash.to_le_bytes();
        let inline_len = payload.inline[0].len() + payload.inline[1].len();
        let inline_len = inline_len.try_into().expect("inline bytes are at most 255");
        let flags = key_flag | if payload.handle.is_some() { SPILLED_HANDLE } else { 0 };
        Self([a, b, c, d, inline_key.len() as u8, inline_len, payload.tag, flags])
    }

    fn hash(self) -> u32 {
        u64::from_le_bytes(self.0) as u32
    }

    fn key_len(self) -> usize {
        self.0[4].into()
    }

    fn record_len(self) -> usize {
        self.key_len() + usize::from(self.0[5])
    }

    fn tag(self) -> u8 {
        self.0[TAG_AT]
    }

    fn flags(self) -> u8 {
        self.0[7]
    }

    fn spill_count(self) -> usize {
        usize::from(self.flags()).div_ceil(2)
    }
}

/// Where an entry's head, record and spills start.
#[derive(Clone, Copy)]
pub struct Offset {
    head: usize,
    record: usize,
    spill: usize,
}

impl Offset {
    pub const START: Self = Self { head: 0, record: 0, spill: 0 };

    fn step_over(&mut self, head: Head) {
        self.head += 1;
        self.record += head.record_len();
        self.spill += head.spill_count();
    }
}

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
        allocated(self.bytes.len()) + allocated(size_of_val(&*self.spills))
    }

    #[inline]
    pub fn prefetch(&self) {
        prefetch(&self.bytes);
    }

    #[inline]
    pub fn prefetch_heads(&self) {
        const USUAL_BYTES: usize = COUNT_BYTES + 16 * HEAD_BYTES;
        prefetch(&self.bytes[..self.bytes.len().min(USUAL_BYTES)]);
    }

    /// That of the entry with this hash, or all that an insertion would move.
    #[inline]
    pub fn prefetch_record(&self, hash: u32) {
        let (offset, (heads, records)) = (self.seek(hash), self.parts());
        match heads.get(offset.head).map(|&head| Head(head)).filter(|head| head.hash() == hash) {
            Some(head) => {
                prefetch(&records[offset.record..][..head.record_len()]);
                prefetch(&self.spills[offset.spill..][..head.spill_count()]);
            }
            None => prefetch(records),
        }
    }

    /// The offset of the first entry whose hash is at least `hash`.
    #[inline]
    pub fn seek(&self, hash: u32) -> Offset {
        let mut offset = Offset::START;
        let heads = self.parts().0.iter().map(|&head| Head(head));
        heads.take_while(|head| head.hash() < hash).for_each(|head| offset.step_over(head));
        offset
    }

    pub fn nth(&self, index: usize) -> Offset {
        let mut offset = Offset::START;
        self.parts().0[..index].iter().for_each(|&head| offset.step_over(Head(head)));
        offset
    }

    /// The offset of `key`, or else the one at which it belongs.
    #[inline]
    pub fn find(&self, hash: u32, key: &[u8]) -> Result<Offset, Offset> {
        let mut offset = self.seek(hash);
        let ties = self.parts().0[offset.head..].iter().map(|&head| Head(head));
        for head in ties.take_while(|head| head.hash() == hash) {
            if self.entry(offset).key == key {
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

    #[inline]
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

    #[inline]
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
        let end = self.bytes.len().max(COUNT_BYTES);
        edit(&mut self.bytes, end + added, |bytes| {
            bytes.resize(end + added, 0);
            bytes.copy_within(record_at..end, record_at + added);
            bytes.copy_within(head_at..record_at, head_at + HEAD_BYTES);
            bytes[head_at..][..HEAD_BYTES].copy_from_slice(&head.0);
            let [first, second] = payload.inline;
            copy_parts(&mut bytes[record_at + HEAD_BYTES..], &[inline_key, first, second]);
        });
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
        self.bytes[head_at..][..HEAD_BYTES].copy_from_slice(&new.0);
        splice_bytes(&mut self.bytes, inline, &payload.inline);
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
        edit(&mut self.bytes, 0, |bytes| {
            bytes.copy_within(head_at + HEAD_BYTES..record_at, head_at);
            bytes.drain(record_at - HEAD_BYTES..record_at + head.record_len());
        });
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
        let (heads, records) = self.parts();
        [
            Self::assemble(&[(&heads[..at.head], &records[..at.record])], low_spills),
            Self::assemble(&[(&heads[at.head..], &records[at.record..])], high_spills),
        ]
    }

    /// Every hash in `high` is above those in `self`.
    pub fn merge(mut self, mut high: Self) -> Self {
        let mut spills = mem::take(&mut self.spills).into_vec();
        spills.extend(mem::take(&mut high.spills));
        Self::assemble(&[self.parts(), high.parts()], spills)
    }

    fn assemble(parts: &[(&[[u8; HEAD_BYTES]], &[u8])], spills: Vec<T>) -> Self {
        let count: usize = parts.iter().map(|(heads, _)| heads.len()).sum();
        if count == 0 {
            return Self::default();
        }
        let record_bytes: usize = parts.iter().map(|(_, records)| records.len()).sum();
        let mut bytes = Vec::with_capacity(COUNT_BYTES + count * HEAD_BYTES + record_bytes);
        bytes.extend((count as u32).to_le_bytes());
        parts.iter().for_each(|(heads, _)| bytes.extend_from_slice(heads.as_flattened()));
        parts.iter().for_each(|(_, records)| bytes.extend_from_slice(records));
        Self { bytes: bytes.into(), spills: spills.into() }
    }

    /// The heads and the records.
    #[inline]
    fn parts(&self) -> (&[[u8; HEAD_BYTES]], &[u8]) {
        let body = self.bytes.get(COUNT_BYTES..).unwrap_or_default();
        let (heads, records) = body.split_at(self.len() * HEAD_BYTES);
        (heads.as_chunks().0, records)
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

impl<T: Spill> Entry<'_, T> {
    /// The memory that its spills point to.
    pub(super) fn spilled_size(key: &[u8], handle: Option<&T>) -> usize {
        let long_key = if key.len() > MAX_INLINE_KEY_BYTES { allocated(key.len()) } else { 0 };
        long_key + handle.map_or(0, T::heap_size)
    }

    /// The memory that the entry takes, outside its bucket and inside. That includes an average share of
    /// the bucket's rounding and of the table.
    pub fn size(&self) -> usize {
        const ROUNDING_DIVISOR: usize = 10;
        const TABLE_BYTES: usize = 3;
        let is_key_inline = self.key.len() <= MAX_INLINE_KEY_BYTES;
        let spills = usize::from(!is_key_inline) + usize::from(self.handle.is_some());
        let key = if is_key_inline { self.key.len() } else { 0 };
        let inside = HEAD_BYTES + key + self.inline.len() + spills * size_of::<T>();
        inside + inside / ROUNDING_DIVISOR + TABLE_BYTES + Self::spilled_size(self.key, self.handle)
    }
}

pub struct Entries<'a, T> {
    heads: std::slice::Iter<'a, [u8; HEAD_BYTES]>,
    records: &'a [u8],
    spills: std::slice::Iter<'a, T>,
}

impl<T> Entries<'_, T> {
    /// Passes over entries for as long as `passes` holds of their hashes and keys, and says how many.
    /// It also stops at a key that is not inline.
    #[inline(always)]
    pub fn pass_while(&mut self, mut passes: impl FnMut(u32, &[u8]) -> bool) -> usize {
        let (heads, mut count, mut bytes, mut spills) = (self.heads.as_slice(), 0, 0, 0);
        for head in heads.iter().map(|&head| Head(head)) {
            if head.flags() & SPILLED_KEY != 0
                || !passes(head.hash(), &self.records[bytes..][..head.key_len()])
            {
                break;
            }
            (count, bytes, spills) =
                (count + 1, bytes + head.record_len(), spills + head.spill_count());
        }
        self.heads = heads[count..].iter();
        self.records = &self.records[bytes..];
        self.spills = self.spills.as_slice()[spills..].iter();
        count
    }

    pub fn is_spent(&self) -> bool {
        self.heads.len() == 0
    }
}

impl<'a, T: Spill> Iterator for Entries<'a, T> {
    type Item = Entry<'a, T>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let head = Head(*self.heads.next()?);
        let record;
        (record, self.records) = self.records.split_at(head.record_len());
        let (key, inline) = record.split_at(head.key_len());
        let mut entry = Entry { hash: head.hash(), key, tag: head.tag(), inline, handle: None };
        if head.flags() != 0 {
            if head.flags() & SPILLED_KEY != 0 {
                entry.key = self.spills.next()?.bytes();
            }
            if head.flags() & SPILLED_HANDLE != 0 {
                entry.handle = self.spills.next();
            }
        }
        Some(entry)
    }
}
