//! Where the keys under a pattern's prefix stand, taken from the prefix index.
//!
//! The walk then visits those positions and no others, and tests the keys there as it always does.
//! So the index decides only what is skipped, which is never a key that is there throughout.

use std::{cmp::Reverse, collections::BinaryHeap, ops::RangeInclusive};

use super::page::Page;
use crate::{
    glob::Glob,
    keyspace::{Access, PrefixIndex, ShardIndex},
    position::Position,
};

/// Listing a name costs about as much as walking past this many keys.
const LISTING_COST: usize = 8;
/// A shard's names are always worth listing up to the first of these, and never past the second.
const FEW_NAMES: usize = 128;
const TOO_MANY_NAMES: usize = 1 << 18;
const SLICE_NAMES: usize = 256;

pub struct Shortlist {
    /// The shards that are still to be asked, from the last one back.
    shards: Vec<ShardIndex>,
    /// The name at which to go on in that one, once it has begun.
    next_name: Option<Vec<u8>>,
    /// A shard's part of a page.
    count: usize,
    positions: BinaryHeap<Reverse<Position>>,
}

impl Shortlist {
    pub fn new(shards: Vec<ShardIndex>, count: usize) -> Self {
        let count = count.div_ceil(shards.len().max(1));
        Self { shards, next_name: None, count, positions: BinaryHeap::new() }
    }

    pub fn is_complete(&self) -> bool {
        self.shards.is_empty()
    }

    /// Lists some names. `None` means that there is no index, or that a walk would be quicker: to fill
    /// a page from m names among n keys, that passes count × n / m of them.
    pub fn gather(
        mut self,
        access: &Access<'_>,
        range: &RangeInclusive<Position>,
        pattern: &Glob,
        page: &mut Page,
    ) -> Option<Self> {
        let keys = access.database_size().div_ceil(access.layout().shard_count());
        let limit =
            (self.count.saturating_mul(keys) / LISTING_COST).isqrt().min(keys / LISTING_COST);
        let (shard, seed, mut listed) = (*self.shards.last()?, access.seed(), 0);
        let list = |index: &PrefixIndex| {
            let first = match self.next_name.take() {
                None if index
                    .has_more_than(limit.clamp(FEW_NAMES, TOO_MANY_NAMES), pattern.prefix()) =>
                {
                    return None;
                }
                None => pattern.prefix().to_vec(),
                Some(name) => name,
            };
            index.visit_from(&first, |name| {
                if !name.starts_with(pattern.prefix()) {
                    return false;
                }
                if listed == SLICE_NAMES {
                    self.next_name = Some(name.into());
                    return false;
                }
                listed += 1;
                let position = pattern.matches(name).then(|| seed.position(name));
                self.positions.extend(position.filter(|it| range.contains(it)).map(Reverse));
                true
            });
            Some(())
        };
        access.read_prefix_index(shard, list)??;
        page.charge((listed + 1) * LISTING_COST);
        if self.next_name.is_none() {
            self.shards.pop();
        }
        Some(self)
    }

    /// The first position that is not before `from`. Those that are before it are forgotten.
    pub fn first_from(&mut self, from: Position) -> Option<Position> {
        while self.positions.peek().is_some_and(|first| first.0 < from) {
            self.positions.pop();
        }
        self.positions.peek().map(|first| first.0)
    }

    /// Forgets the first position, and returns the next.
    pub fn advance(&mut self) -> Option<Position> {
        let Reverse(first) = self.positions.pop()?;
        while self.positions.peek() == Some(&Reverse(first)) {
            self.positions.pop();
        }
        self.positions.peek().map(|next| next.0)
    }
}
