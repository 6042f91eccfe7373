//! A long list, as a row of packs.
//!
//! Each push or pop rewrites a pack, and one at its back reads it whole. So the packs at the two ends are
//! kept small. Those between are large, and fill one of the allocator's size classes: a full pack at an end
//! hands its items on to its neighbour, and a large one that a pop reaches is halved until it is small.

use std::{collections::VecDeque, sync::Arc};

use crate::{
    allocator::Pages,
    boxed::allocated,
    config::CompactLimits,
    dict::HeapSize,
    value::{
        element::Element,
        pack::{Pack, PackRef},
    },
};

const MAX_END_ITEMS: usize = 32;
const MAX_PIECE_ITEMS: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

#[derive(Clone, Default)]
pub struct Pieces {
    /// None is empty. A copy of the list shares them, until one of the two changes a piece.
    packs: VecDeque<Arc<Pack>>,
    len: usize,
    item_bytes: usize,
    /// The same with the allocator's rounding.
    block_bytes: usize,
}

impl HeapSize for Pieces {
    fn heap_size(&self) -> usize {
        let shared_pack = allocated(size_of::<Pack>() + 2 * size_of::<usize>());
        allocated(self.packs.capacity() * size_of::<Arc<Pack>>())
            + self.packs.len() * shared_pack
            + self.block_bytes
    }
}

/// Whether `list-max-listpack-size` allows that much in one piece.
#[inline]
pub fn within_setting(items: usize, bytes: usize, limits: &CompactLimits) -> bool {
    match usize::try_from(limits.list_size) {
        Ok(max_items) => items <= max_items.max(1) && bytes <= 8 << 10,
        Err(_) => bytes <= 2 << (10 + limits.list_size.unsigned_abs().min(5)),
    }
}

fn fits_one_piece(items: usize, bytes: usize, limits: &CompactLimits) -> bool {
    items <= MAX_PIECE_ITEMS && within_setting(items, bytes, limits)
}

/// `pack` is not empty.
#[inline]
pub fn pop(pack: &mut Pack, end: End, taken: impl FnOnce(&[u8])) {
    let offset = if end == End::Front { 0 } else { pack.view().offset_of(pack.len() - 1) };
    taken(&pack.view().at(offset).text());
    pack.remove(offset, 1);
}

/// `count` is at most the length.
pub fn trim(pack: &mut Pack, end: End, count: usize) {
    let first = if end == End::Front { 0 } else { pack.len() - count };
    pack.remove(pack.view().offset_of(first), count);
}

pub fn remove_equal(pack: &mut Pack, element: Element<'_>, from: End, limit: usize) {
    let equal = pack.view().with_offsets().filter(|(_, other)| *other == element);
    let offsets: Vec<usize> = equal.map(|(offset, _)| offset).collect();
    let kept = if from == End::Front { offsets.len().saturating_sub(limit) } else { 0 };
    offsets.iter().rev().skip(kept).take(limit).for_each(|&offset| pack.remove(offset, 1));
}

impl Pieces {
    pub fn of(pack: Pack) -> Self {
        let mut pieces = Self::default();
        if !pack.is_empty() {
            pieces.add(0, pack);
        }
        pieces
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn item_bytes(&self) -> usize {
        self.item_bytes
    }

    #[inline]
    pub fn as_one_small_pack(&self) -> Option<PackRef<'_>> {
        const MAX_BYTES: usize = 2048;
        let is_small =
            self.packs.len() <= 1 && self.len <= MAX_END_ITEMS && self.item_bytes <= MAX_BYTES;
        is_small.then(|| self.packs.front().map(|pack| pack.view()).unwrap_or_default())
    }

    /// The items from `index` to the end of their pack, and the later packs.
    pub fn packs_from(
        &self,
        index: usize,
    ) -> Option<(PackRef<'_>, impl DoubleEndedIterator<Item = PackRef<'_>>)> {
        let (at, index) = (index < self.len).then(|| self.locate(index))?;
        Some((self.packs[at].view().skip(index), self.packs.range(at + 1..).map(|it| it.view())))
    }

    #[inline]
    pub fn push(&mut self, end: End, element: Element<'_>, limits: &CompactLimits) {
        let has_room = |pieces: &Self| {
            pieces.packs.get(pieces.nth_from(end, 0)).is_some_and(|pack| {
                pack.len() < MAX_END_ITEMS
                    && within_setting(pack.len() + 1, pack.end() + element.encoded_len(), limits)
            })
        };
        if !has_room(self) {
            self.hand_inwards(end, limits);
            self.add(if end == End::Front { 0 } else { self.packs.len() }, Pack::default());
        }
        self.edit(self.nth_from(end, 0), |pack| {
            pack.insert(if end == End::Front { 0 } else { pack.end() }, element);
        });
    }

    /// It is not empty.
    #[inline]
    pub fn pop(&mut self, end: End, taken: impl FnOnce(&[u8])) {
        self.shorten_end(end);
        self.edit(self.nth_from(end, 0), |pack| pop(pack, end, taken));
        self.drop_if_empty(end);
    }

    /// Removes `count` items, at most all, from one end.
    pub fn trim(&mut self, end: End, mut count: usize) {
        while count > 0 {
            if count < self.packs[self.nth_from(end, 0)].len() {
                self.shorten_end(end);
            }
            let at = self.nth_from(end, 0);
            if let Some(rest) = count.checked_sub(self.packs[at].len()) {
                self.remove(at);
                count = rest;
            } else {
                return self.edit(at, |pack| trim(pack, end, count));
            }
        }
    }

    /// `change` is given the pack of the item at `index`, and its offset there.
    pub fn edit_at(
        &mut self,
        index: usize,
        limits: &CompactLimits,
        change: impl FnOnce(&mut Pack, usize),
    ) {
        let (at, index) = self.locate(index);
        self.edit(at, |pack| change(pack, pack.view().offset_of(index)));
        self.split_while_too_large(at, limits);
    }

    pub fn remove_equal(
        &mut self,
        element: Element<'_>,
        from: End,
        limit: usize,
        limits: &CompactLimits,
    ) {
        let former_len = self.len;
        for step in 0..self.packs.len() {
            let (wanted, at) = (limit - (former_len - self.len), self.nth_from(from, step));
            if wanted == 0 {
                break;
            }
            if self.packs[at].iter().any(|other| other == element) {
                self.edit(at, |pack| remove_equal(pack, element, from, wanted));
            }
        }
        if self.len < former_len {
            self.merge_small_pieces(limits);
        }
    }

    /// `from` and the result count packs.
    pub fn defragment(&mut self, from: u64, pages: &mut Pages) -> Option<u64> {
        for (at, pack) in self.packs.iter_mut().enumerate().skip(from as usize) {
            if pages.is_step_over() {
                return Some(at as u64);
            }
            pages.visit_shared(pack, Pack::defragment);
        }
        None
    }

    /// The index of a pack, counted from one end. It is out of range if there is none.
    #[inline]
    fn nth_from(&self, end: End, step: usize) -> usize {
        if end == End::Front { step } else { self.packs.len().wrapping_sub(1 + step) }
    }

    /// The piece that holds an item, and the item's index there. It counts from the nearer end.
    fn locate(&self, index: usize) -> (usize, usize) {
        let (mut at, mut start) = (0, 0);
        if index < self.len / 2 {
            while start + self.packs[at].len() <= index {
                start += self.packs[at].len();
                at += 1;
            }
        } else {
            (at, start) = (self.packs.len(), self.len);
            while start > index {
                at -= 1;
                start -= self.packs[at].len();
            }
        }
        (at, index - start)
    }

    /// Moves what fits from the pack at an end to the next, unless that is the other end.
    fn hand_inwards(&mut self, end: End, limits: &CompactLimits) {
        if self.packs.len() < 3 {
            return;
        }
        let (outer, inner) = (self.nth_from(end, 0), self.nth_from(end, 1));
        let (source, target) = (self.packs[outer].clone(), &self.packs[inner]);
        let fits = |part: PackRef<'_>| {
            fits_one_piece(target.len() + part.len(), target.end() + part.end(), limits)
        };
        let mut parts = (1..=source.len().min(MAX_END_ITEMS)).rev().map(|count| match end {
            End::Front => source.view().skip(source.len() - count),
            End::Back => source.view().split_at(count).0,
        });
        let Some(part) = parts.find(|&part| fits(part)) else { return };
        self.edit(inner, |pack| {
            pack.insert_all(if end == End::Front { 0 } else { pack.end() }, part)
        });
        if part.len() == source.len() {
            self.remove(outer);
        } else {
            let inwards = if end == End::Front { End::Back } else { End::Front };
            self.edit(outer, |pack| trim(pack, inwards, part.len()));
        }
    }

    #[inline]
    fn shorten_end(&mut self, end: End) {
        while self.packs[self.nth_from(end, 0)].len() > MAX_END_ITEMS {
            self.halve(self.nth_from(end, 0));
        }
    }

    #[inline]
    fn drop_if_empty(&mut self, end: End) {
        if self.packs[self.nth_from(end, 0)].is_empty() {
            self.remove(self.nth_from(end, 0));
        }
    }

    fn split_while_too_large(&mut self, at: usize, limits: &CompactLimits) {
        let pack = &self.packs[at];
        if pack.len() > 1 && !fits_one_piece(pack.len(), pack.end(), limits) {
            self.halve(at);
            self.split_while_too_large(at + 1, limits);
            self.split_while_too_large(at, limits);
        }
    }

    fn halve(&mut self, at: usize) {
        let back = self.edit(at, |pack| pack.split_off(pack.len() / 2));
        self.add(at + 1, back);
    }

    fn merge_small_pieces(&mut self, limits: &CompactLimits) {
        let mut packs = Vec::from(std::mem::take(&mut self.packs));
        packs.retain(|pack| !pack.is_empty());
        packs.dedup_by(|next, kept| {
            let fits = fits_one_piece(kept.len() + next.len(), kept.end() + next.end(), limits);
            if fits {
                let (kept, former) = (Arc::make_mut(kept), next.heap_size());
                self.block_bytes -= kept.heap_size() + former;
                kept.insert_all(kept.end(), next.view());
                self.block_bytes += kept.heap_size();
            }
            fits
        });
        self.packs = packs.into();
        self.release_spare_room();
    }

    fn add(&mut self, at: usize, pack: Pack) {
        self.packs.insert(at, Arc::default());
        self.edit(at, |empty| *empty = pack);
    }

    fn remove(&mut self, at: usize) {
        let pack = self.packs.remove(at).expect("it is a pack's index");
        self.len -= pack.len();
        self.item_bytes -= pack.end();
        self.block_bytes -= pack.heap_size();
        self.release_spare_room();
    }

    #[inline]
    fn edit<R>(&mut self, at: usize, change: impl FnOnce(&mut Pack) -> R) -> R {
        let pack = Arc::make_mut(&mut self.packs[at]);
        let (len, end, size) = (pack.len(), pack.end(), pack.heap_size());
        let result = change(pack);
        self.len = self.len - len + pack.len();
        self.item_bytes = self.item_bytes - end + pack.end();
        self.block_bytes = self.block_bytes - size + pack.heap_size();
        result
    }

    fn release_spare_room(&mut self) {
        if self.packs.len() < self.packs.capacity() / 4 {
            self.packs.shrink_to(self.packs.len() * 2);
        }
    }
}
