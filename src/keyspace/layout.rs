//! How slots are dealt to shards.

use crate::{
    config::MAX_SHARDS,
    position::{Position, Seed},
    slot::Slot,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DbIndex(pub(super) usize);

impl DbIndex {
    pub fn get(self) -> usize {
        self.0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShardIndex(pub(super) usize);

impl ShardIndex {
    pub fn get(self) -> usize {
        self.0
    }
}

/// A slot's rank among those of its shard.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LocalSlot(pub usize);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ShardSet(u128);

const _: () = assert!(MAX_SHARDS <= u128::BITS as usize);

impl ShardSet {
    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn covers(self, other: Self) -> bool {
        self.union(other) == self
    }

    /// Itself, or one shard if it is empty: enough to keep out whoever needs them all.
    pub fn at_least_one(self) -> Self {
        Self(self.0.max(1))
    }

    /// In ascending order, which is the order of locking.
    #[inline]
    pub fn iter(mut self) -> impl Iterator<Item = ShardIndex> {
        std::iter::from_fn(move || {
            let lowest = ShardIndex(self.0.trailing_zeros() as usize);
            self.0 &= self.0.checked_sub(1)?;
            Some(lowest)
        })
    }

    /// How many members come before `shard`, if it is one.
    #[inline]
    pub(super) fn rank(self, shard: ShardIndex) -> Option<usize> {
        let bit = 1 << shard.0;
        if self.0 == bit {
            return Some(0);
        }
        (self.0 & bit != 0).then(|| (self.0 & (bit - 1)).count_ones() as usize)
    }
}

impl From<ShardIndex> for ShardSet {
    fn from(shard: ShardIndex) -> Self {
        Self(1 << shard.0)
    }
}

impl FromIterator<ShardIndex> for ShardSet {
    fn from_iter<I: IntoIterator<Item = ShardIndex>>(shards: I) -> Self {
        shards.into_iter().map(Self::from).fold(Self::default(), Self::union)
    }
}

/// A name, and all that follows from it.
#[derive(Clone, Copy)]
pub(super) struct Key<'a> {
    pub name: &'a [u8],
    pub position: Position,
    pub shard: ShardIndex,
    pub slot: LocalSlot,
}

/// Slot `s` belongs to shard `s mod shards`.
#[derive(Clone, Copy)]
pub struct Layout {
    shards: u16,
    /// Multiplying a slot by this, and dropping the low half, divides it by `shards`.
    reciprocal: u64,
    databases: usize,
}

impl Layout {
    pub fn new(shards: usize, databases: usize) -> Self {
        assert!((1..=MAX_SHARDS).contains(&shards) && databases > 0);
        Self {
            shards: shards as u16,
            reciprocal: (1u64 << u32::BITS).div_ceil(shards as u64),
            databases,
        }
    }

    pub fn shard_count(self) -> usize {
        self.shards.into()
    }

    pub fn all_shards(self) -> ShardSet {
        ShardSet(u128::MAX >> (u128::BITS - u32::from(self.shards)))
    }

    pub fn database(self, index: i64) -> Option<DbIndex> {
        usize::try_from(index).ok().filter(|&index| index < self.databases).map(DbIndex)
    }

    pub fn databases(self) -> impl Iterator<Item = DbIndex> {
        (0..self.databases).map(DbIndex)
    }

    #[inline]
    pub fn shard_of_key(self, name: &[u8]) -> ShardIndex {
        if self.shards == 1 { ShardIndex(0) } else { self.shard_of(Slot::of(name)) }
    }

    #[inline]
    pub fn shard_of(self, slot: Slot) -> ShardIndex {
        ShardIndex(slot.index() - self.local(slot).0 * self.shard_count())
    }

    #[inline]
    pub(super) fn local(self, slot: Slot) -> LocalSlot {
        LocalSlot(((slot.index() as u64 * self.reciprocal) >> u32::BITS) as usize)
    }

    pub(super) fn slot(self, shard: ShardIndex, local: LocalSlot) -> Option<Slot> {
        Slot::new(local.0 * self.shard_count() + shard.0)
    }

    #[inline]
    pub(super) fn key<'a>(self, name: &'a [u8], seed: &Seed) -> Key<'a> {
        self.key_at(name, seed.position(name))
    }

    #[inline]
    pub(super) fn key_at(self, name: &[u8], position: Position) -> Key<'_> {
        Key {
            name,
            position,
            shard: self.shard_of(position.slot()),
            slot: self.local(position.slot()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_dealt_in_turn() {
        for (shards, slot) in
            (1..=MAX_SHARDS).flat_map(|it| (0..).map_while(Slot::new).map(move |slot| (it, slot)))
        {
            let (layout, index) = (Layout::new(shards, 1), slot.index());
            assert_eq!(
                (layout.shard_of(slot).0, layout.local(slot).0),
                (index % shards, index / shards)
            );
        }
    }
}
