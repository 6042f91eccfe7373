//! Streams.

mod chunk;
mod entries;
mod group;
mod id;
mod id_map;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, sync::Arc};

pub use chunk::{Chunk, Entry, MAX_CHUNK_BYTES};
pub use entries::{Entries, History, Keep, Precision};
pub use group::{Consumer, Delivery, Group, Progress};
pub use id::Id;
use id_map::IdMap;

use crate::{boxed::allocated, dict::HeapSize};

/// A copy shares nearly all its memory with the original.
#[derive(Clone, Default)]
pub struct Stream {
    pub entries: Entries,
    groups: BTreeMap<Box<[u8]>, Arc<Group>>,
    group_bytes: usize,
}

impl HeapSize for Stream {
    fn heap_size(&self) -> usize {
        self.entries.heap_size() + tree_size(&self.groups) + self.group_bytes
    }
}

impl Stream {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// In the order of their names.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = (&[u8], &Group)> {
        self.groups.iter().map(|(name, group)| (&**name, &**group))
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.groups.get(name).map(|group| &**group)
    }

    /// Tells whether the name was free. If not, nothing changes.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        let is_new = !self.groups.contains_key(name);
        if is_new {
            self.group_bytes += group_size(name, &group);
            self.groups.insert(name.into(), group.into());
        }
        is_new
    }

    /// Tells whether there was such a group.
    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        let removed = self.groups.remove(name);
        removed.map(|group| self.group_bytes -= group_size(name, &group)).is_some()
    }

    /// `None` if there is no such group.
    pub fn edit_group<R>(
        &mut self,
        name: &[u8],
        change: impl FnOnce(&mut Group, &Entries) -> R,
    ) -> Option<R> {
        let group = Arc::make_mut(self.groups.get_mut(name)?);
        self.group_bytes -= group.heap_size();
        let result = change(group, &self.entries);
        self.group_bytes += group.heap_size();
        Some(result)
    }
}

fn group_size(name: &[u8], group: &Group) -> usize {
    let shared_group = allocated(size_of::<Group>() + 2 * size_of::<usize>());
    allocated(name.len()) + shared_group + group.heap_size()
}

/// About what a map's own nodes take. Each has room for 11 items, and is left with 6 when it splits.
fn tree_size<K, V>(map: &BTreeMap<K, V>) -> usize {
    let nodes = if map.len() <= 11 { map.len().min(1) } else { map.len() / 6 + 1 };
    nodes * allocated(11 * size_of::<(K, V)>() + 2 * size_of::<usize>())
}
