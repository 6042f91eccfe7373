//! A stream's entries, and the record of those that it has had.

use std::{collections::BTreeMap, ops::RangeInclusive, sync::Arc};

use super::{Chunk, Entry, Id, tree_size};
use crate::{allocator::Pages, config::NodeLimit, dict::HeapSize};

/// What outlasts the entries themselves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// No entry is above it, and every new one must be.
    pub last_id: Id,
    /// The greatest id that was deleted by name. Trimming does not count.
    pub max_deleted_id: Id,
    /// How many entries were ever added. It is at least the length.
    pub added: i64,
}

/// Which entries a trim keeps.
#[derive(Clone, Copy)]
pub enum Keep {
    Newest(usize),
    From(Id),
}

#[derive(Clone, Copy)]
pub enum Precision {
    Exact,
    /// Only whole chunks go, with at most this many entries in all.
    WholeChunks(usize),
}

#[derive(Clone, Default)]
pub struct Entries {
    /// By their bases. None is empty. A copy shares them, until one of the two changes a chunk.
    chunks: BTreeMap<Id, Arc<Chunk>>,
    len: usize,
    chunk_bytes: usize,
    pub history: History,
}

impl HeapSize for Entries {
    fn heap_size(&self) -> usize {
        tree_size(&self.chunks) + self.chunk_bytes
    }
}

impl Entries {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn chunks(&self) -> impl ExactSizeIterator<Item = &Chunk> {
        self.chunks.values().map(|chunk| &**chunk)
    }

    pub fn first_id(&self) -> Option<Id> {
        self.chunks().next().map(Chunk::first_id)
    }

    /// Of the last entry that is still there.
    pub fn top_id(&self) -> Option<Id> {
        self.chunks.last_key_value().map(|(_, chunk)| chunk.last_id())
    }

    pub fn get(&self, id: Id) -> Option<Entry<'_>> {
        let (_, chunk) = self.chunks.range(..=id).next_back()?;
        chunk.iter().find(|entry| entry.id >= id).filter(|entry| entry.id == id)
    }

    pub fn range(&self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Entry<'_>> {
        let (start, end) = ids.into_inner();
        let chunks = self.chunks.range(self.base_for(start).unwrap_or(start)..);
        let chunks = chunks.skip_while(move |(_, chunk)| chunk.last_id() < start);
        let entries = chunks.flat_map(|(_, chunk)| chunk.iter());
        entries.skip_while(move |it| it.id < start).take_while(move |it| it.id <= end)
    }

    /// From the greatest id to the least.
    pub fn range_back(&self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Entry<'_>> {
        let (start, end) = ids.into_inner();
        let entries = self.chunks.range(..=end).rev().flat_map(|(_, chunk)| chunk.iter_back());
        entries.skip_while(move |it| it.id > end).take_while(move |it| it.id >= start)
    }

    /// `id` is above the history's last. `strings` are names and values in turn.
    pub fn push<'a>(
        &mut self,
        id: Id,
        strings: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        limit: NodeLimit,
    ) {
        let bytes = strings.clone().map(<[u8]>::len).sum();
        match self.chunks.last_key_value().filter(|(_, chunk)| chunk.has_room(bytes, limit)) {
            Some((&base, _)) => self.edit(base, |chunk| chunk.push(id, strings)),
            None => {
                let mut chunk = Chunk::new(strings.clone().step_by(2));
                chunk.push(id, strings);
                self.push_chunk(chunk);
            }
        }
        self.history.last_id = id;
        self.history.added = self.history.added.saturating_add(1);
    }

    /// It is not empty, and lies above every entry. The history is left to the caller.
    pub fn push_chunk(&mut self, chunk: Chunk) {
        self.len += chunk.len();
        self.chunk_bytes += chunk.heap_size();
        self.chunks.insert(chunk.base(), chunk.into());
    }

    /// Tells whether there was such an entry.
    pub fn remove(&mut self, id: Id) -> bool {
        let Some(base) = self.base_for(id) else { return false };
        let was_there = self.edit(base, |chunk| chunk.remove(id));
        if self.chunks[&base].len() == 0 {
            self.remove_chunk(base);
        }
        if was_there {
            self.history.max_deleted_id = self.history.max_deleted_id.max(id);
        }
        was_there
    }

    /// Removes the oldest entries, and returns how many.
    pub fn trim(&mut self, keep: Keep, precision: Precision) -> usize {
        let former_len = self.len;
        while let Some((&base, chunk)) = self.chunks.first_key_value() {
            let unwanted = match keep {
                Keep::Newest(count) => self.len.saturating_sub(count).min(chunk.len()),
                Keep::From(id) if chunk.last_id() < id => chunk.len(),
                Keep::From(id) => chunk.iter().take_while(|entry| entry.id < id).count(),
            };
            match precision {
                Precision::WholeChunks(max) if former_len - self.len + unwanted > max => break,
                _ if unwanted == chunk.len() => self.remove_chunk(base),
                Precision::Exact if unwanted > 0 => {
                    self.edit(base, |chunk| chunk.remove_first(unwanted));
                    break;
                }
                _ => break,
            }
        }
        former_len - self.len
    }

    /// Whether an entry from `id` on may have been deleted from among the others.
    pub fn has_gaps_from(&self, id: Id) -> bool {
        let deleted = self.history.max_deleted_id;
        id <= deleted && self.first_id().is_some_and(|first| first <= deleted)
    }

    /// How many entries were ever added up to `id`, where that follows without counting.
    pub fn added_up_to(&self, id: Id) -> Option<i64> {
        let History { last_id, max_deleted_id, added } = self.history;
        if added == 0 || id == last_id || (self.len == 0 && id < last_id) {
            return Some(added);
        }
        let first = self.first_id().filter(|&first| id <= first && max_deleted_id < first)?;
        Some(added - self.len as i64 + i64::from(id == first))
    }

    /// `from` and the result are the milliseconds of a chunk's base.
    pub fn defragment(&mut self, from: u64, pages: &mut Pages) -> Option<u64> {
        for (base, chunk) in self.chunks.range_mut(Id::new(from, 0)..) {
            if pages.is_step_over() {
                return Some(base.millis.max(from.checked_add(1)?));
            }
            pages.visit_shared(chunk, Chunk::defragment);
        }
        None
    }

    /// Of the only chunk that can hold `id`.
    fn base_for(&self, id: Id) -> Option<Id> {
        self.chunks.range(..=id).next_back().map(|(&base, _)| base)
    }

    fn edit<R>(&mut self, base: Id, change: impl FnOnce(&mut Chunk) -> R) -> R {
        let chunk = Arc::make_mut(self.chunks.get_mut(&base).expect("it is a chunk's base"));
        self.len -= chunk.len();
        self.chunk_bytes -= chunk.heap_size();
        let result = change(chunk);
        self.len += chunk.len();
        self.chunk_bytes += chunk.heap_size();
        result
    }

    fn remove_chunk(&mut self, base: Id) {
        let chunk = self.chunks.remove(&base).expect("it is a chunk's base");
        self.len -= chunk.len();
        self.chunk_bytes -= chunk.heap_size();
    }
}
