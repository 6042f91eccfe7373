//! A short sequence of byte strings in one allocation.
//!
//! Each item is its length, in LEB128, and then its bytes. Items are found by walking from the
//! front, and are addressed by their offset in bytes.

use std::ops::Range;

use smallvec::SmallVec;

use crate::{boxed::splice_bytes, dict::HeapSize};

#[derive(Clone, Default)]
pub struct Pack {
    bytes: Box<[u8]>,
    len: usize,
}

impl HeapSize for Pack {
    fn heap_size(&self) -> usize {
        self.bytes.heap_size()
    }
}

impl Pack {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The offset past the last item.
    pub fn end(&self) -> usize {
        self.bytes.len()
    }

    pub fn iter(&self) -> Items<'_> {
        Items { rest: &self.bytes, left: self.len }
    }

    /// Each item with its offset.
    pub fn with_offsets(&self) -> impl Iterator<Item = (usize, &[u8])> {
        let mut items = self.iter();
        std::iter::from_fn(move || Some((self.end() - items.rest.len(), items.next()?)))
    }

    /// Of the item at `index`, or the end if there is none.
    pub fn offset_of(&self, index: usize) -> usize {
        if index >= self.len { self.end() } else { self.span(0, index).end }
    }

    /// The offset of the first item that passes `test`.
    pub fn find(&self, mut test: impl FnMut(&[u8]) -> bool) -> Option<usize> {
        self.with_offsets().find(|(_, item)| test(item)).map(|(offset, _)| offset)
    }

    pub fn item_at(&self, offset: usize) -> &[u8] {
        split_item(&self.bytes[offset..]).0
    }

    pub fn push(&mut self, item: &[u8]) {
        self.insert(self.end(), item);
    }

    pub fn insert(&mut self, offset: usize, item: &[u8]) {
        splice_bytes(&mut self.bytes, offset..offset, &[&encode_len(item.len()), item]);
        self.len += 1;
    }

    pub fn replace(&mut self, offset: usize, item: &[u8]) {
        let span = self.span(offset, 1);
        splice_bytes(&mut self.bytes, span, &[&encode_len(item.len()), item]);
    }

    pub fn remove(&mut self, offset: usize, count: usize) {
        let span = self.span(offset, count);
        splice_bytes(&mut self.bytes, span, &[]);
        self.len -= count;
    }

    /// Takes away the items from `index` on.
    pub fn split_off(&mut self, index: usize) -> Self {
        let span = self.offset_of(index)..self.end();
        let rest = Self { bytes: self.bytes[span.clone()].into(), len: self.len - index };
        splice_bytes(&mut self.bytes, span, &[]);
        self.len = index;
        rest
    }

    pub fn append(&mut self, other: &Self) {
        let end = self.end();
        splice_bytes(&mut self.bytes, end..end, &[&other.bytes]);
        self.len += other.len;
    }

    /// The bytes of `count` items from `offset` on.
    fn span(&self, offset: usize, count: usize) -> Range<usize> {
        let rest = (0..count).fold(&self.bytes[offset..], |rest, _| split_item(rest).1);
        offset..self.end() - rest.len()
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for Pack {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let (mut bytes, mut len) = (Vec::new(), 0);
        for item in items {
            bytes.extend_from_slice(&encode_len(item.as_ref().len()));
            bytes.extend_from_slice(item.as_ref());
            len += 1;
        }
        Self { bytes: bytes[..].into(), len }
    }
}

#[derive(Clone)]
pub struct Items<'a> {
    rest: &'a [u8],
    left: usize,
}

impl<'a> Iterator for Items<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        let item;
        (item, self.rest) = split_item(self.rest);
        Some(item)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Items<'_> {}

impl<'a> Items<'a> {
    /// From the last item to the first.
    pub fn reversed(self) -> impl Iterator<Item = &'a [u8]> {
        self.collect::<Vec<_>>().into_iter().rev()
    }
}

const MORE: u8 = 0x80;

fn encode_len(mut len: usize) -> SmallVec<[u8; 10]> {
    let mut bytes = SmallVec::new();
    while len >= MORE.into() {
        bytes.push(len as u8 | MORE);
        len >>= 7;
    }
    bytes.push(len as u8);
    bytes
}

/// The first item, and what follows it.
#[inline]
fn split_item(bytes: &[u8]) -> (&[u8], &[u8]) {
    let (mut len, mut at) = (0, 0);
    while bytes[at] >= MORE {
        len |= usize::from(bytes[at] - MORE) << (7 * at);
        at += 1;
    }
    bytes[at + 1..].split_at(len | usize::from(bytes[at]) << (7 * at))
}
