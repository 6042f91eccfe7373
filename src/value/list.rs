//! Lists.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use either::Either;

use super::pack::Pack;
use crate::{boxed::allocated, config::CompactLimits, dict::HeapSize};

/// A piece is read from its front, so this bounds the work at its back.
const MAX_PIECE_ITEMS: usize = 48;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

#[derive(Clone)]
pub struct List {
    /// None is empty. A copy of the list shares them, until one of the two changes a piece.
    pieces: VecDeque<Arc<Pack>>,
    len: usize,
    bytes: usize,
}

impl Default for List {
    fn default() -> Self {
        Self { pieces: VecDeque::with_capacity(1), len: 0, bytes: 0 }
    }
}

impl HeapSize for List {
    fn heap_size(&self) -> usize {
        let shared_piece = allocated(size_of::<Pack>() + 2 * size_of::<usize>());
        // The pieces' blocks are larger than their bytes by about an eighth.
        self.pieces.capacity() * size_of::<Arc<Pack>>()
            + self.pieces.len() * shared_piece
            + self.bytes
            + self.bytes / 8
    }
}

/// Whether `list-max-listpack-size` allows that much in one piece.
fn within_setting(items: usize, bytes: usize, limits: &CompactLimits) -> bool {
    match usize::try_from(limits.list_size) {
        Ok(max_items) => items <= max_items.max(1) && bytes <= 8 << 10,
        Err(_) => bytes <= 2 << (10 + limits.list_size.unsigned_abs().min(5)),
    }
}

fn fits_one_piece(items: usize, bytes: usize, limits: &CompactLimits) -> bool {
    items <= MAX_PIECE_ITEMS && within_setting(items, bytes, limits)
}

impl List {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether Redis would keep it in one piece.
    pub fn is_small(&self, limits: &CompactLimits) -> bool {
        within_setting(self.len, self.bytes, limits)
    }

    /// All items, starting at one end.
    pub fn iter(&self, from: End) -> impl Iterator<Item = &[u8]> {
        match from {
            End::Front => Either::Left(self.pieces.iter().flat_map(|piece| piece.iter())),
            End::Back => {
                Either::Right(self.pieces.iter().rev().flat_map(|piece| piece.iter().reversed()))
            }
        }
    }

    /// `range` lies within the list.
    pub fn range(&self, range: Range<usize>) -> impl Iterator<Item = &[u8]> {
        let (piece, index) = self.locate(range.start);
        self.pieces.range(piece..).flat_map(|piece| piece.iter()).skip(index).take(range.len())
    }

    pub fn outermost(&self, end: End) -> Option<&[u8]> {
        if end == End::Front {
            self.pieces.front()?.iter().next()
        } else {
            self.pieces.back()?.iter().last()
        }
    }

    pub fn push(&mut self, end: End, item: &[u8], limits: &CompactLimits) {
        let has_room =
            |piece: &Arc<Pack>| fits_one_piece(piece.len() + 1, piece.end() + item.len(), limits);
        match end {
            End::Front => {
                if !self.pieces.front().is_some_and(has_room) {
                    self.pieces.push_front(Arc::default());
                }
                self.edit(0, |piece| piece.insert(0, item));
            }
            End::Back => {
                if !self.pieces.back().is_some_and(has_room) {
                    self.pieces.push_back(Arc::default());
                }
                self.edit(self.pieces.len() - 1, |piece| piece.push(item));
            }
        }
    }

    /// Removes up to `count` items from one end, and shows each to `taken` on its way out.
    pub fn pop(&mut self, end: End, count: usize, taken: impl FnMut(&[u8])) {
        let count = count.min(self.len);
        if count == 1 {
            self.outermost(end).into_iter().for_each(taken);
        } else {
            self.iter(end).take(count).for_each(taken);
        }
        self.trim(end, count);
    }

    /// Removes `count` items, at most all, from one end.
    pub fn trim(&mut self, end: End, mut count: usize) {
        while count > 0 {
            let at = if end == End::Front { 0 } else { self.pieces.len() - 1 };
            let removed = count.min(self.pieces[at].len());
            self.edit(at, |piece| {
                let first = if end == End::Front { 0 } else { piece.len() - removed };
                piece.remove(piece.offset_of(first), removed);
            });
            if self.pieces[at].is_empty() {
                self.pieces.remove(at);
            }
            count -= removed;
        }
        self.release_spare_room();
    }

    /// `index` lies within the list.
    pub fn set(&mut self, index: usize, item: &[u8], limits: &CompactLimits) {
        let (at, index) = self.locate(index);
        self.edit(at, |piece| piece.replace(piece.offset_of(index), item));
        self.split_while_too_large(at, limits);
    }

    /// Puts `item` at `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, item: &[u8], limits: &CompactLimits) {
        if index == self.len {
            return self.push(End::Back, item, limits);
        }
        let (at, index) = self.locate(index);
        self.edit(at, |piece| piece.insert(piece.offset_of(index), item));
        self.split_while_too_large(at, limits);
    }

    /// Removes up to `limit` items equal to `item`, starting at one end, and returns how many.
    pub fn remove_equal(
        &mut self,
        item: &[u8],
        from: End,
        limit: usize,
        limits: &CompactLimits,
    ) -> usize {
        let former_len = self.len;
        let piece_count = self.pieces.len();
        for step in 0..piece_count {
            let wanted = limit - (former_len - self.len);
            if wanted == 0 {
                break;
            }
            let at = if from == End::Front { step } else { piece_count - 1 - step };
            let equal = self.pieces[at].with_offsets().filter(|(_, other)| *other == item);
            let offsets: Vec<usize> = equal.map(|(offset, _)| offset).collect();
            let kept = if from == End::Front { offsets.len().saturating_sub(wanted) } else { 0 };
            for &offset in offsets.iter().rev().skip(kept).take(wanted) {
                self.edit(at, |piece| piece.remove(offset, 1));
            }
        }
        if self.len < former_len {
            self.merge_small_pieces(limits);
        }
        former_len - self.len
    }

    /// The piece that holds an item, and the item's index there. It counts from the nearer end.
    fn locate(&self, index: usize) -> (usize, usize) {
        let (mut at, mut start) = (0, 0);
        if index < self.len / 2 {
            while start + self.pieces[at].len() <= index {
                start += self.pieces[at].len();
                at += 1;
            }
        } else {
            (at, start) = (self.pieces.len(), self.len);
            while start > index {
                at -= 1;
                start -= self.pieces[at].len();
            }
        }
        (at, index - start)
    }

    fn edit(&mut self, at: usize, change: impl FnOnce(&mut Pack)) {
        let piece = Arc::make_mut(&mut self.pieces[at]);
        self.len -= piece.len();
        self.bytes -= piece.end();
        change(piece);
        self.len += piece.len();
        self.bytes += piece.end();
    }

    fn split_while_too_large(&mut self, at: usize, limits: &CompactLimits) {
        let piece = Arc::make_mut(&mut self.pieces[at]);
        if piece.len() > 1 && !fits_one_piece(piece.len(), piece.end(), limits) {
            let back = piece.split_off(piece.len() / 2);
            self.pieces.insert(at + 1, back.into());
            self.split_while_too_large(at + 1, limits);
            self.split_while_too_large(at, limits);
        }
    }

    fn merge_small_pieces(&mut self, limits: &CompactLimits) {
        let mut pieces = Vec::from(std::mem::take(&mut self.pieces));
        pieces.retain(|piece| !piece.is_empty());
        pieces.dedup_by(|next, kept| {
            let fits = fits_one_piece(kept.len() + next.len(), kept.end() + next.end(), limits);
            if fits {
                Arc::make_mut(kept).append(next);
            }
            fits
        });
        self.pieces = pieces.into();
        self.release_spare_room();
    }

    fn release_spare_room(&mut self) {
        if self.pieces.len() < self.pieces.capacity() / 4 {
            self.pieces.shrink_to(self.pieces.len() * 2);
        }
    }
}
