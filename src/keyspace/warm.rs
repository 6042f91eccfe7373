//! Fetching several keys into the cache at once.
//!
//! A lookup follows four pointers, and in a large table each is a miss. One after another, those are
//! most of the cost of a GET. Taking one step for every key before the next lets the misses overlap.
//! It is only ever a hint: nothing is kept from one step to the next but each key's position.

use smallvec::SmallVec;

use super::{Access, DbIndex, Keyspace, Shard, ShardIndex, ShardSet};
use crate::{
    dict::Stage,
    position::{Position, Seed},
    slot::Slot,
};

/// Hashing a longer one in vain would cost more than a miss.
const MAX_NAME_BYTES: usize = 128;
/// With less data than this, the lookups hit the cache anyway.
const MIN_USED_BYTES: usize = 1 << 20;

/// The position of an argument that may be a key, worked out ahead of its request.
///
/// It knows its argument by address. So it must be dropped before that memory changes.
#[derive(Clone, Copy)]
pub struct Located {
    address: usize,
    len: usize,
    seed: Seed,
    position: Position,
}

impl Located {
    #[inline]
    pub fn new(name: &[u8], seed: Seed) -> Option<Self> {
        (name.len() <= MAX_NAME_BYTES).then(|| Self {
            address: name.as_ptr().addr(),
            len: name.len(),
            seed,
            position: seed.position(name),
        })
    }

    /// If it stands for `name`.
    #[inline]
    pub fn slot_of(&self, name: &[u8]) -> Option<Slot> {
        (name.as_ptr().addr() == self.address && name.len() == self.len)
            .then(|| self.position.slot())
    }

    #[inline]
    pub(super) fn position_of(&self, name: &[u8], seed: &Seed) -> Option<Position> {
        self.slot_of(name).filter(|_| self.seed == *seed).map(|_| self.position)
    }
}

impl Keyspace {
    /// It holds one lock at a time, and passes over a shard that is busy.
    pub fn warm(&self, db: DbIndex, keys: &[Option<Located>]) {
        if keys.len() < 2 || self.used_memory() < MIN_USED_BYTES {
            return;
        }
        let positions = || keys.iter().flatten().map(|key| key.position);
        let shards: ShardSet = positions().map(|it| self.layout.shard_of(it.slot())).collect();
        for stage in Stage::ALL {
            for index in shards.iter() {
                self.locks.with_if_free(index, |shard| shard.warm(db, index, positions(), stage));
            }
        }
    }
}

impl Shard {
    /// Passes over the positions that are not its own.
    #[inline]
    fn warm(
        &self,
        db: DbIndex,
        own: ShardIndex,
        positions: impl Iterator<Item = Position>,
        stage: Stage,
    ) {
        let (layout, table) = (self.layout, &self.tables[db.0]);
        for position in positions.filter(|it| layout.shard_of(it.slot()) == own) {
            table.dict(layout.local(position.slot())).warm(position.hash(), stage);
        }
    }
}

impl Access<'_> {
    /// Runs `work` on each item in turn, having fetched their keys a few at a time.
    #[inline]
    pub fn for_each_key<'name, T, E>(
        &mut self,
        mut items: impl Iterator<Item = (&'name [u8], T)> + Clone,
        mut work: impl FnMut(&mut Self, &'name [u8], T) -> Result<(), E>,
    ) -> Result<(), E> {
        const AT_ONCE: usize = 16;
        let (seed, db, layout) = (self.seed(), self.selected(), self.layout());
        loop {
            let located = items.clone().take(AT_ONCE).map(|(name, _)| Located::new(name, seed));
            let located: SmallVec<[_; AT_ONCE]> = located.collect();
            for stage in Stage::ALL.into_iter().filter(|_| located.len() > 1) {
                for position in located.iter().flatten().map(|key| key.position) {
                    let table = &self.shard(layout.shard_of(position.slot())).tables[db.0];
                    table.dict(layout.local(position.slot())).warm(position.hash(), stage);
                }
            }
            for (&key, (name, item)) in located.iter().zip(&mut items) {
                self.located = key;
                let result = work(self, name, item);
                self.located = None;
                result?;
            }
            if located.len() < AT_ONCE {
                return Ok(());
            }
        }
    }
}
