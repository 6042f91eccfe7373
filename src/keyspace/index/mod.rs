//! The prefix index: a tree of names for each shard and database.
//!
//! A scan must ask every tree, so there is one for each shard rather than each stripe. Each shard's
//! trees have a lock of their own, which is the last that anyone takes. Every write keeps them true,
//! while upkeep adds the keys that were there before.

mod leaf;
mod tree;

use std::mem;

use crossbeam::utils::CachePadded;
use parking_lot::Mutex;

pub use tree::PrefixIndex;

use super::{
    by_database::ByDatabase,
    layout::{DbIndex, ShardIndex},
};
use crate::dict::HeapSize;

/// `None` while the index is off.
type Trees = Option<ByDatabase<Tree>>;

pub struct Indexes(Box<[CachePadded<Mutex<Trees>>]>);

#[derive(Default)]
struct Tree {
    names: PrefixIndex,
    /// How many tables still have keys to add.
    unbuilt: usize,
}

impl Indexes {
    pub fn new(shards: usize) -> Self {
        Self((0..shards).map(|_| CachePadded::default()).collect())
    }

    /// If the tree is complete.
    pub fn read<R>(
        &self,
        shard: ShardIndex,
        db: DbIndex,
        look: impl FnOnce(&PrefixIndex) -> R,
    ) -> Option<R> {
        let mut trees = self.0[shard.0].lock();
        let tree = trees.as_mut()?.get_mut(db);
        (tree.unbuilt == 0).then(|| look(&tree.names))
    }

    /// Returns by how many bytes the tree has grown.
    pub fn edit(
        &self,
        shard: ShardIndex,
        db: DbIndex,
        change: impl FnOnce(&mut PrefixIndex),
    ) -> isize {
        let mut trees = self.0[shard.0].lock();
        let Some(Tree { names, .. }) = trees.as_mut().map(|it| it.get_mut(db)) else { return 0 };
        let before = names.heap_size();
        change(names);
        names.heap_size() as isize - before as isize
    }

    /// Each of `unbuilt` is a table that has keys to add.
    pub fn turn_on(&self, shard: ShardIndex, unbuilt: impl Iterator<Item = DbIndex>) {
        let mut trees = ByDatabase::<Tree>::default();
        unbuilt.for_each(|db| trees.get_mut(db).unbuilt += 1);
        *self.0[shard.0].lock() = Some(trees);
    }

    pub fn note_table_built(&self, shard: ShardIndex, db: DbIndex) {
        self.0[shard.0].lock().iter_mut().for_each(|trees| trees.get_mut(db).unbuilt -= 1);
    }

    /// Returns the trees that it no longer keeps.
    pub fn turn_off(&self) -> Vec<PrefixIndex> {
        let mut former = Vec::new();
        for mut trees in self.0.iter().filter_map(|trees| trees.lock().take()) {
            former.extend(trees.iter_mut().map(|(_, tree)| mem::take(&mut tree.names)));
        }
        former
    }

    /// The same for one database, which starts again with none.
    pub fn flush(&self, db: DbIndex) -> Vec<PrefixIndex> {
        let take = |trees: &mut Trees| {
            let trees = trees.as_mut().filter(|it| it.get(db).is_some())?;
            Some(mem::take(trees.get_mut(db)).names)
        };
        self.0.iter().filter_map(|trees| take(&mut trees.lock())).collect()
    }

    pub fn swap(&self, first: DbIndex, second: DbIndex) {
        self.0
            .iter()
            .for_each(|it| it.lock().iter_mut().for_each(|trees| trees.swap(first, second)));
    }

    pub fn bytes(&self) -> usize {
        let bytes = |trees: &Trees| -> usize {
            trees.iter().flat_map(ByDatabase::iter).map(|(_, it)| it.names.heap_size()).sum()
        };
        self.0.iter().map(|trees| bytes(&trees.lock())).sum()
    }
}
