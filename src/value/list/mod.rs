//! Lists.

mod pieces;

use std::{mem, ops::Range};

use either::Either;

pub use pieces::End;
use pieces::{Pieces, remove_equal, within_setting};

use super::{
    element::Element,
    pack::{Pack, PackRef, reversed},
    text::Text,
};
use crate::{allocator::Pages, boxed::allocated, config::CompactLimits, dict::HeapSize};

/// A pack is read from its front, so this bounds the work at its back.
const MAX_PACKED_ITEMS: usize = 256;

#[derive(Clone)]
pub enum List {
    Packed(Pack),
    Pieces(Box<Pieces>),
}

#[derive(Clone, Copy)]
pub enum ListRef<'a> {
    Packed(PackRef<'a>),
    Pieces(&'a Pieces),
}

impl Default for List {
    fn default() -> Self {
        Self::Packed(Pack::default())
    }
}

impl Default for ListRef<'_> {
    fn default() -> Self {
        Self::Packed(PackRef::default())
    }
}

impl HeapSize for List {
    fn heap_size(&self) -> usize {
        match self {
            Self::Packed(pack) => pack.heap_size(),
            Self::Pieces(pieces) => allocated(size_of::<Pieces>()) + pieces.heap_size(),
        }
    }
}

impl List {
    #[inline]
    pub fn view(&self) -> ListRef<'_> {
        match self {
            Self::Packed(pack) => ListRef::Packed(pack.view()),
            Self::Pieces(pieces) => ListRef::Pieces(pieces),
        }
    }

    pub fn len(&self) -> usize {
        self.view().len()
    }

    pub fn push(&mut self, end: End, item: &[u8], limits: &CompactLimits) {
        let element = Element::of(item);
        self.make_room(1, element, limits);
        match self {
            Self::Packed(pack) if end == End::Front => pack.insert(0, element),
            Self::Packed(pack) => pack.push(element),
            Self::Pieces(pieces) => pieces.push(end, element, limits),
        }
    }

    /// Removes up to `count` items from one end, and shows each to `taken` on its way out.
    pub fn pop(&mut self, end: End, count: usize, mut taken: impl FnMut(&[u8])) {
        match self {
            Self::Packed(pack) if count == 1 && !pack.is_empty() => pieces::pop(pack, end, taken),
            Self::Pieces(pieces) if count == 1 && pieces.len() > 1 => {
                pieces.pop(end, taken);
                self.pack_if_small();
            }
            _ => {
                self.view().iter(end).take(count).for_each(|item| taken(&item));
                self.trim(end, count.min(self.len()));
            }
        }
    }

    /// Removes `count` items, at most all, from one end.
    pub fn trim(&mut self, end: End, count: usize) {
        match self {
            Self::Packed(pack) => pieces::trim(pack, end, count),
            Self::Pieces(pieces) => pieces.trim(end, count),
        }
        self.pack_if_small();
    }

    /// `index` lies within the list.
    pub fn set(&mut self, index: usize, item: &[u8], limits: &CompactLimits) {
        let element = Element::of(item);
        self.make_room(0, element, limits);
        self.edit_at(index, limits, |pack, offset| pack.replace(offset, element));
    }

    /// Puts `item` at `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, item: &[u8], limits: &CompactLimits) {
        if index == self.len() {
            return self.push(End::Back, item, limits);
        }
        let element = Element::of(item);
        self.make_room(1, element, limits);
        self.edit_at(index, limits, |pack, offset| pack.insert(offset, element));
    }

    /// Removes up to `limit` items equal to `item`, starting at one end, and returns how many.
    pub fn remove_equal(
        &mut self,
        item: &[u8],
        from: End,
        limit: usize,
        limits: &CompactLimits,
    ) -> usize {
        let (element, former_len) = (Element::of(item), self.len());
        match self {
            Self::Packed(pack) => remove_equal(pack, element, from, limit),
            Self::Pieces(pieces) => pieces.remove_equal(element, from, limit, limits),
        }
        self.pack_if_small();
        former_len - self.len()
    }

    /// See [`super::Value::defragment`].
    pub fn defragment(&mut self, from: u64, pages: &mut Pages) -> Option<u64> {
        if let Self::Pieces(pieces) = self { pieces.defragment(from, pages) } else { None }
    }

    fn edit_at(
        &mut self,
        index: usize,
        limits: &CompactLimits,
        change: impl FnOnce(&mut Pack, usize),
    ) {
        match self {
            Self::Packed(pack) => change(pack, pack.view().offset_of(index)),
            Self::Pieces(pieces) => pieces.edit_at(index, limits, change),
        }
    }

    #[inline]
    fn make_room(&mut self, more_items: usize, element: Element<'_>, limits: &CompactLimits) {
        if let Self::Packed(pack) = self
            && let (items, bytes) = (pack.len() + more_items, pack.end() + element.encoded_len())
            && (items > MAX_PACKED_ITEMS || !within_setting(items, bytes, limits))
        {
            *self = Self::Pieces(Box::new(Pieces::of(mem::take(pack))));
        }
    }

    #[inline]
    fn pack_if_small(&mut self) {
        if let Self::Pieces(pieces) = self
            && let Some(pack) = pieces.as_one_small_pack()
        {
            *self = Self::Packed(pack.to_pack());
        }
    }
}

impl<'a> ListRef<'a> {
    pub fn to_list(self) -> List {
        match self {
            Self::Packed(pack) => List::Packed(pack.to_pack()),
            Self::Pieces(pieces) => List::Pieces(Box::new(pieces.clone())),
        }
    }

    pub fn len(self) -> usize {
        match self {
            Self::Packed(pack) => pack.len(),
            Self::Pieces(pieces) => pieces.len(),
        }
    }

    /// Whether Redis would keep it in one piece.
    pub fn is_small(self, limits: &CompactLimits) -> bool {
        match self {
            Self::Packed(pack) => within_setting(pack.len(), pack.end(), limits),
            Self::Pieces(pieces) => within_setting(pieces.len(), pieces.item_bytes(), limits),
        }
    }

    /// All items, starting at one end.
    pub fn iter(self, from: End) -> impl Iterator<Item = Text<'a>> {
        let packs = self.packs_from(0);
        let elements = match from {
            End::Front => Either::Left(packs.flat_map(PackRef::iter)),
            End::Back => Either::Right(packs.rev().flat_map(|pack| reversed(pack.iter()))),
        };
        elements.map(Element::text)
    }

    /// `range` lies within the list.
    #[inline]
    pub fn range(self, range: Range<usize>) -> impl Iterator<Item = Text<'a>> {
        self.packs_from(range.start).flat_map(PackRef::iter).take(range.len()).map(Element::text)
    }

    pub fn outermost(self, end: End) -> Option<Text<'a>> {
        let last = self.len().checked_sub(1)?;
        self.range(if end == End::Front { 0..1 } else { last..last + 1 }).next()
    }

    /// The first starts with the item at `index`.
    #[inline]
    fn packs_from(self, index: usize) -> impl DoubleEndedIterator<Item = PackRef<'a>> {
        let (first, later) = match self {
            Self::Packed(pack) => (pack.skip(index), None),
            Self::Pieces(pieces) => pieces
                .packs_from(index)
                .map(|(first, later)| (first, Some(later)))
                .unwrap_or_default(),
        };
        std::iter::once(first).chain(later.into_iter().flatten())
    }
}
