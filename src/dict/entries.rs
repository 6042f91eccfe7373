//! Reading a bucket's entries one after another, and telling their sizes.

use super::{
    Entry, Spill,
    head::{HEAD_BYTES, Head, MAX_INLINE_KEY_BYTES, SPILLED_HANDLE, SPILLED_KEY},
};
use crate::boxed::allocated;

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
    pub(super) heads: std::slice::Iter<'a, [u8; HEAD_BYTES]>,
    pub(super) records: &'a [u8],
    pub(super) spills: std::slice::Iter<'a, T>,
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
