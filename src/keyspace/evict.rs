//! Making room under `maxmemory`.
//!
//! Each shard puts up the coldest of a sample of its keys, and the coldest of those goes. All shards
//! are locked for a batch of evictions: otherwise one that holds only hot keys would lose some.

use fastrand::Rng;

use super::{Access, DbIndex, Item, Shard, ShardIndex, layout::LocalSlot, table::Table};
use crate::{
    config::{EvictionPolicy, Ranking},
    position::Position,
};

const MAX_BATCH_KEYS: usize = 64;
/// A batch goes this far below the limit, or a 256th of it, so that the next write needs no other.
const MAX_HEADROOM_BYTES: usize = 16 * 1024;
/// Redis remembers good candidates between samples. We compare more keys instead, which is cheap
/// because neighbours in a dict lie together and have nothing to do with each other.
const KEYS_PER_SAMPLE: usize = 3;
/// For each key with a deadline that is wanted, this many keys are looked at before the index is.
const LOOKS_PER_EXPIRING_KEY: usize = 8;

#[derive(PartialEq, Eq)]
pub enum Room {
    Enough,
    /// Another batch is needed.
    NotYet,
    /// Nothing may be evicted.
    None,
}

struct Candidate<Name> {
    coldness: i64,
    /// How many keys of its table may be evicted.
    population: usize,
    db: DbIndex,
    name: Name,
}

impl<Name> Candidate<Name> {
    /// The highest goes. Ties are the rule, with times in seconds, so they are drawn by lot, at odds
    /// in proportion to the population.
    fn rank(&self, rng: &mut Rng) -> (i64, i64) {
        const PRECISION: f64 = 1e15;
        (self.coldness, (rng.f64().ln() * PRECISION / self.population as f64) as i64)
    }
}

impl Access<'_> {
    /// Evicts a batch of keys if memory is over the limit. Every shard is locked.
    pub fn make_room(&mut self, rng: &mut Rng) -> Room {
        let (used, limit) = (self.used_memory(), self.shard(ShardIndex(0)).meter.config.limit);
        if !self.keyspace.is_over(limit) {
            return Room::Enough;
        }
        let mut excess = used - limit + MAX_HEADROOM_BYTES.min(limit / 256);
        let mut candidates: Vec<_> = self.shards.iter().map(|shard| shard.candidate(rng)).collect();
        let mut room_otherwise = Room::NotYet;
        for _ in 0..MAX_BATCH_KEYS {
            let rank = |&index: &usize| candidates[index].as_ref().map(|it| it.rank(rng));
            let index = (0..candidates.len()).max_by_key(rank).unwrap_or_default();
            let Some(Candidate { db, name, .. }) = candidates[index].take() else {
                room_otherwise = Room::None;
                break;
            };
            let key = self.layout().key(&name, &self.seed());
            let shard = self.shard_mut(key.shard);
            excess = excess.saturating_sub(shard.evict(db, key));
            if excess == 0 {
                break;
            }
            candidates[index] = shard.candidate(rng);
        }
        if self.used_memory() > limit { room_otherwise } else { Room::Enough }
    }
}

impl Shard {
    fn candidate(&self, rng: &mut Rng) -> Option<Candidate<Vec<u8>>> {
        let (policy, mut coldest) = (self.meter.config.policy, None);
        let (ranking, mut lots) = (policy.ranking()?, rng.fork());
        for (db, table) in self.tables.iter().enumerate().filter(|(_, table)| table.len() > 0) {
            let is_any = matches!(policy, EvictionPolicy::AnyKey(_));
            let population = if is_any { table.len() } else { table.deadlines().len() };
            self.sample(table, rng, |item| {
                let coldness = self.coldness(&item, ranking);
                let candidate =
                    Candidate { coldness, population, db: DbIndex(db), name: item.name() };
                let rank = candidate.rank(&mut lots);
                if coldest.as_ref().is_none_or(|(other, _)| rank > *other) {
                    coldest = Some((rank, candidate));
                }
            });
        }
        let (_, Candidate { coldness, population, db, name }) = coldest?;
        Some(Candidate { coldness, population, db, name: name.into() })
    }

    fn coldness(&self, item: &Item<'_>, ranking: Ranking) -> i64 {
        let idle = i64::from(self.meter.idle_seconds(item.usage()));
        match ranking {
            Ranking::Recency => idle,
            Ranking::Frequency => idle - (i64::from(self.meter.frequency(item.usage())) << 32),
            Ranking::Deadline => !item.deadline().unwrap_or_default().0,
            Ranking::Chance => 0,
        }
    }

    /// Shows some of the keys that the policy may evict: at least one, if there is any.
    fn sample<'a>(&self, table: &'a Table, rng: &mut Rng, mut show: impl FnMut(Item<'a>)) {
        let wanted = self.meter.config.samples * KEYS_PER_SAMPLE;
        let due = |(deadline, position): (_, Position)| {
            table.item_due(self.layout.local(position.slot()), deadline, position)
        };
        match self.meter.config.policy {
            EvictionPolicy::Never => {}
            EvictionPolicy::AnyKey(_) => neighbours(table, rng).take(wanted).for_each(show),
            EvictionPolicy::Expiring(Ranking::Deadline) => {
                table.deadlines().soonest().map(due).into_iter().for_each(show);
            }
            EvictionPolicy::Expiring(_) if table.deadlines().len() == 0 => {}
            EvictionPolicy::Expiring(_) => {
                let near = neighbours(table, rng).take(wanted * LOOKS_PER_EXPIRING_KEY);
                let found = near
                    .filter(|item| item.deadline().is_some())
                    .take(wanted)
                    .map(&mut show)
                    .count();
                table.deadlines().around(rng).take(wanted - found).map(due).for_each(show);
            }
        }
    }
}

/// The keys from a random one on, round to the start again. The table is not empty.
fn neighbours<'a>(table: &'a Table, rng: &mut Rng) -> impl Iterator<Item = Item<'a>> + use<'a> {
    let first = table.slot_holding(rng.usize(..table.len()));
    let next =
        |slot: &LocalSlot| table.next_used(LocalSlot(slot.0 + 1)).or(table.next_used(LocalSlot(0)));
    let mut from = rng.u32(..);
    let slots = std::iter::successors(Some(first), next);
    let entries = slots.flat_map(move |slot| table.dict(slot).iter_from(std::mem::take(&mut from)));
    entries.take(table.len()).map(Item)
}
