//! A short sequence of elements in one run of bytes.
//!
//! Elements are found by walking from the front, and are addressed by their offset in bytes.

use std::ops::Range;

use super::element::Element;
use crate::{
    allocator::Pages,
    boxed::{fitted, splice_bytes},
    dict::HeapSize,
};

#[derive(Clone, Default)]
pub struct Pack {
    bytes: Box<[u8]>,
    len: usize,
}

/// A pack wherever it lies, or the rest of one.
#[derive(Clone, Copy, Default)]
pub struct PackRef<'a> {
    bytes: &'a [u8],
    len: usize,
}

impl HeapSize for Pack {
    fn heap_size(&self) -> usize {
        self.bytes.heap_size()
    }
}

impl Pack {
    /// They come from [`Self::into_parts`].
    pub fn from_parts(bytes: Box<[u8]>, len: usize) -> Self {
        Self { bytes, len }
    }

    pub fn into_parts(self) -> (Box<[u8]>, usize) {
        (self.bytes, self.len)
    }

    #[inline]
    pub fn view(&self) -> PackRef<'_> {
        PackRef { bytes: &self.bytes, len: self.len }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The offset past the last element.
    pub fn end(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn iter(&self) -> Elements<'_> {
        self.view().iter()
    }

    pub fn push(&mut self, element: Element<'_>) {
        self.insert(self.end(), element);
    }

    #[inline]
    pub fn insert(&mut self, offset: usize, element: Element<'_>) {
        splice_bytes(&mut self.bytes, offset..offset, &[element.header().bytes(), element.bytes()]);
        self.len += 1;
    }

    pub fn insert_pair(&mut self, offset: usize, first: Element<'_>, second: Element<'_>) {
        let headers = (first.header(), second.header());
        let parts = [headers.0.bytes(), first.bytes(), headers.1.bytes(), second.bytes()];
        splice_bytes(&mut self.bytes, offset..offset, &parts);
        self.len += 2;
    }

    pub fn insert_all(&mut self, offset: usize, others: PackRef<'_>) {
        splice_bytes(&mut self.bytes, offset..offset, &[others.bytes]);
        self.len += others.len;
    }

    pub fn replace(&mut self, offset: usize, element: Element<'_>) {
        let span = self.span(offset, 1);
        splice_bytes(&mut self.bytes, span, &[element.header().bytes(), element.bytes()]);
    }

    pub fn remove(&mut self, offset: usize, count: usize) {
        let span = self.span(offset, count);
        splice_bytes(&mut self.bytes, span, &[]);
        self.len -= count;
    }

    /// Takes away the elements from `index` on.
    pub fn split_off(&mut self, index: usize) -> Self {
        let (kept, rest) = self.view().split_at(index);
        let (span, rest) = (kept.end()..self.end(), rest.to_pack());
        splice_bytes(&mut self.bytes, span, &[]);
        self.len = index;
        rest
    }

    pub fn defragment(&mut self, pages: &mut Pages) {
        pages.visit(&mut self.bytes);
    }

    /// The bytes of `count` elements from `offset` on.
    #[inline]
    fn span(&self, offset: usize, count: usize) -> Range<usize> {
        offset..self.end() - skip(&self.bytes[offset..], count).len()
    }
}

impl<'a> FromIterator<Element<'a>> for Pack {
    fn from_iter<I: IntoIterator<Item = Element<'a>>>(elements: I) -> Self {
        let (mut bytes, mut len) = (Vec::new(), 0);
        for element in elements {
            bytes.extend_from_slice(element.header().bytes());
            bytes.extend_from_slice(element.bytes());
            len += 1;
        }
        Self { bytes: fitted(bytes), len }
    }
}

impl<'a> PackRef<'a> {
    /// They are those of a [`Pack`].
    #[inline]
    pub fn from_parts(bytes: &'a [u8], len: usize) -> Self {
        Self { bytes, len }
    }

    pub fn to_pack(self) -> Pack {
        Pack { bytes: self.bytes.into(), len: self.len }
    }

    pub fn len(self) -> usize {
        self.len
    }

    /// The offset past the last element.
    pub fn end(self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn iter(self) -> Elements<'a> {
        Elements(self)
    }

    /// The elements two at a time.
    #[inline]
    pub fn pairs(self) -> impl Iterator<Item = (Element<'a>, Element<'a>)> + Clone {
        let mut elements = self.iter();
        std::iter::from_fn(move || Some((elements.next()?, elements.next()?)))
    }

    /// Each element with its offset.
    #[inline]
    pub fn with_offsets(self) -> impl Iterator<Item = (usize, Element<'a>)> {
        let mut elements = self.iter();
        std::iter::from_fn(move || Some((self.end() - elements.0.end(), elements.next()?)))
    }

    /// Of the element at `index`, or the end if there is none.
    #[inline]
    pub fn offset_of(self, index: usize) -> usize {
        self.end() - self.skip(index).end()
    }

    /// The offset of the first element that passes `test`.
    #[inline]
    pub fn find(self, mut test: impl FnMut(Element<'a>) -> bool) -> Option<usize> {
        self.with_offsets().find(|&(_, element)| test(element)).map(|(offset, _)| offset)
    }

    #[inline]
    pub fn at(self, offset: usize) -> Element<'a> {
        Element::split_first(&self.bytes[offset..]).0
    }

    /// All but the first `count`.
    #[inline]
    pub fn skip(self, count: usize) -> Self {
        match self.len.checked_sub(count) {
            Some(len @ 1..) => Self { bytes: skip(self.bytes, count), len },
            _ => Self::default(),
        }
    }

    /// `index` is at most the length.
    pub fn split_at(self, index: usize) -> (Self, Self) {
        let rest = self.skip(index);
        (Self { bytes: &self.bytes[..self.end() - rest.end()], len: index }, rest)
    }
}

#[inline]
fn skip(bytes: &[u8], count: usize) -> &[u8] {
    (0..count).fold(bytes, |rest, _| Element::split_first(rest).1)
}

#[derive(Clone)]
pub struct Elements<'a>(PackRef<'a>);

impl<'a> Iterator for Elements<'a> {
    type Item = Element<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        self.0.len = self.0.len.checked_sub(1)?;
        let element;
        (element, self.0.bytes) = Element::split_first(self.0.bytes);
        Some(element)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.0.len, Some(self.0.len))
    }
}

impl ExactSizeIterator for Elements<'_> {}

/// From the last item to the first.
pub fn reversed<T>(items: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
    items.collect::<Vec<_>>().into_iter().rev()
}
