//! Making room under `maxmemory`, with one lock held at a time.
//!
//! A round first samples keys, and then evicts the coldest few of the sample. Picture the keys that may
//! be evicted in one row, stripe after stripe. The sample is a few runs, evenly spaced along that row
//! from a random start. So every key is as likely to be looked at as any other, and a big `{tag}` gives
//! just its share of the sample: its keys go if they are the colder ones, and stay if not.

use std::{cmp::Reverse, collections::BinaryHeap, time::Duration};

use fastrand::Rng;
use smallvec::SmallVec;
use tokio::time::{Instant, timeout_at};

use super::{
    Keyspace,
    access::Access,
    conditions::Conditions,
    deadlines::Spot,
    expiring,
    item::Item,
    layout::{DbIndex, Key, STRIPES, StripeIndex},
    stripe::Stripe,
    table::Table,
    usage::Meter,
};
use crate::{
    clock::Timestamp,
    config::{EvictionPolicy, MemoryConfig, Ranking},
    position::Position,
};

const MAX_ROUND_VICTIMS: usize = 128;
/// A sample is large enough for this many, however few are needed.
const MIN_SAMPLED_VICTIMS: usize = 8;
const RUNS: u64 = 8;
/// After many deadlines have been put off, finding the very soonest would take a look at all of them. Past
/// this many leaves of their trees, a round of `volatile-ttl` makes do with the soonest of each leaf.
const EXACT_LOOKS: usize = 1024;
/// A stripe that a slow script holds for longer is passed over.
const PATIENCE: Duration = Duration::from_millis(20);
/// Eviction goes this far below the limit, or a 256th of it, so that the next writes need none.
const MAX_HEADROOM_BYTES: usize = 16 * 1024;
/// Redis remembers good candidates between samples. We compare more keys instead, which is cheap
/// because neighbours in a dict lie together and have nothing to do with each other.
const KEYS_PER_TWO_SAMPLES: usize = 3;
/// For each key with a deadline that is wanted, this many keys are looked at before the deadlines are.
const LOOKS_PER_EXPIRING_KEY: usize = 8;

#[derive(Debug, PartialEq, Eq)]
pub enum Room {
    Enough,
    /// Another round is needed.
    NotYet,
    /// The keys that could go are in stripes that others hold.
    Locked,
    /// Nothing may be evicted.
    None,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    /// The highest goes. Ties are the rule, with times in seconds, so they are drawn by lot.
    rank: (i64, u32),
    stripe: StripeIndex,
    db: DbIndex,
    spot: Spot,
}

/// The coldest of the keys that have been looked at.
struct Sample {
    /// The warmest of them is on top.
    coldest: BinaryHeap<Reverse<Candidate>>,
    room: usize,
}

impl Sample {
    #[inline(always)]
    fn offer(&mut self, candidate: Candidate) {
        if self.coldest.len() < self.room
            || self.coldest.peek().is_some_and(|it| it.0.rank < candidate.rank)
        {
            self.add(candidate);
        }
    }

    fn add(&mut self, candidate: Candidate) {
        if self.coldest.len() < self.room {
            self.coldest.push(Reverse(candidate));
        } else if let Some(mut warmest) = self.coldest.peek_mut() {
            warmest.0 = candidate;
        }
    }
}

/// Evicts a round of keys if memory is over the limit. No lock may be held.
pub async fn make_room(keyspace: &Keyspace, config: &MemoryConfig, rng: &mut Rng) -> Room {
    if !keyspace.is_over(config.limit) {
        return Room::Enough;
    }
    let weights = keyspace.common.hints.weights();
    let population: u64 = weights.iter().copied().map(u64::from).sum();
    let used = keyspace.used_memory();
    let excess = used.saturating_sub(config.limit) + MAX_HEADROOM_BYTES.min(config.limit / 256);
    let mut round = Round { keyspace, excess, has_advanced: false, deadline: None };
    if population == 0 {
        // The weights follow a change of the settings, before any of its locks is released.
        let may_lag = config.policy != EvictionPolicy::Never;
        if may_lag && round.lock(StripeIndex(rng.u8(..))).await.is_none() {
            return Room::Locked;
        }
        return match keyspace.exact_memory() {
            used if used <= config.limit => Room::Enough,
            _ if may_lag && keyspace.common.hints.weights() != weights => Room::NotYet,
            _ => Room::None,
        };
    }
    if config.policy == EvictionPolicy::Expiring(Ranking::Deadline) {
        round.evict_soonest().await;
    } else {
        let victims =
            excess.div_ceil((used / population as usize).max(1)).clamp(1, MAX_ROUND_VICTIMS);
        let looks = victims.max(MIN_SAMPLED_VICTIMS) * config.samples * KEYS_PER_TWO_SAMPLES / 2;
        let mut sample = Sample { coldest: BinaryHeap::with_capacity(victims), room: victims };
        for (index, count) in spread(&weights, population, looks as u64, rng) {
            if let Some(mut access) = round.lock(index).await {
                sample_stripe(access.stripe_mut(index), count, rng, &mut sample);
                round.has_advanced = sample.coldest.is_empty();
            }
        }
        round.evict_coldest(sample.coldest.into_iter().map(|it| it.0).collect()).await;
    }
    match round.has_advanced {
        _ if !keyspace.is_over(config.limit) => Room::Enough,
        true => Room::NotYet,
        false => Room::Locked,
    }
}

struct Round<'a> {
    keyspace: &'a Keyspace,
    /// The bytes that are still to be freed.
    excess: usize,
    /// It has evicted a key, or has narrowed down where to find one.
    has_advanced: bool,
    /// Once a stripe has been given up, the round does not wait as long for each further one.
    deadline: Option<Instant>,
}

impl<'a> Round<'a> {
    /// It takes its turn at a busy stripe, which would otherwise shield its keys.
    async fn lock(&mut self, index: StripeIndex) -> Option<Access<'a>> {
        let is_active = |it: &Access<'_>| !it.conditions().intersects(Conditions::PASSIVE);
        if let Some(access) = self.keyspace.lock_if_free(index) {
            return Some(access).filter(is_active);
        }
        let deadline = *self.deadline.get_or_insert_with(|| Instant::now() + PATIENCE);
        let locked = timeout_at(deadline, self.keyspace.lock(index.into())).await;
        if locked.is_ok() {
            self.deadline = None;
        }
        locked.ok().filter(is_active)
    }

    async fn evict_coldest(&mut self, mut sample: Vec<Candidate>) {
        sample.sort_unstable_by_key(|it| (it.stripe, Reverse(it.rank)));
        for run in sample.chunk_by(|a, b| a.stripe == b.stripe) {
            let Some(mut access) = self.lock(run[0].stripe).await else { continue };
            let stripe = access.stripe_mut(run[0].stripe);
            for &Candidate { rank, db, spot, .. } in run {
                // It may have been used since it was seen.
                self.evict(stripe, db, spot, |meter, item| {
                    coldness(meter, item).is_some_and(|now| now >= rank.0)
                });
                if self.excess == 0 {
                    return;
                }
            }
        }
    }

    /// The stripes' floors tell which to ask. One that proves too low is raised, and tried in its turn.
    async fn evict_soonest(&mut self) {
        let hints = &self.keyspace.common.hints;
        let floors = StripeIndex::all().map(|index| Reverse((hints.floor(index), index)));
        let (mut floors, mut victims, mut looks) = (BinaryHeap::from_iter(floors), 0, 0);
        while let Some(Reverse((floor, index))) =
            floors.pop().filter(|it| it.0.0 < Timestamp::NEVER)
            && self.excess > 0
            && victims < MAX_ROUND_VICTIMS
            && looks < 2 * EXACT_LOOKS
        {
            let Some(mut access) = self.lock(index).await else { continue };
            let stripe = access.stripe_mut(index);
            let limit = if looks < EXACT_LOOKS { floor } else { Timestamp::NEVER };
            let lowest = stripe.tables.iter_mut().min_by_key(|(_, table)| table.deadlines.floor());
            if let Some((db, table)) = lowest.filter(|(_, table)| table.deadlines.len() > 0) {
                if let Some((deadline, spot)) = expiring::soonest(table, limit) {
                    self.evict(stripe, db, spot, |meter, item| {
                        coldness(meter, item).is_some() && item.deadline() == Some(deadline)
                    });
                    victims += 1;
                }
                stripe.mark(db);
            }
            stripe.refresh_hints();
            floors.push(Reverse((hints.floor(index), index)));
            (looks, self.has_advanced) = (looks + 1, true);
        }
    }

    fn evict(
        &mut self,
        stripe: &mut Stripe,
        db: DbIndex,
        spot: Spot,
        is_victim: impl Fn(&Meter, &Item<'_>) -> bool,
    ) {
        let victim = stripe.table(db).items_at(spot).find(|it| is_victim(&stripe.meter, it));
        let Some(item) = victim else { return };
        (self.excess, self.has_advanced) = (self.excess.saturating_sub(item.size()), true);
        let name = SmallVec::<[u8; 64]>::from_slice(item.name());
        stripe.evict(
            db,
            Key { name: &name, position: Position::new(stripe.index.slot(spot.0), spot.1) },
        );
    }
}

/// How many keys to look at in which stripes. `population` is the sum of the weights.
fn spread(
    weights: &[u32; STRIPES],
    population: u64,
    looks: u64,
    rng: &mut Rng,
) -> SmallVec<[(StripeIndex, usize); 16]> {
    let period = population.div_ceil(RUNS);
    let (run, offset) = (looks.div_ceil(RUNS).min(period), rng.u64(..period));
    // Where in its period the row has got to. Each period starts with a run.
    let mut at = offset;
    let mut shares = SmallVec::new();
    for (index, &weight) in StripeIndex::all().zip(weights) {
        let (mut end, mut count) = (at + u64::from(weight), 0);
        while end >= period {
            (end, count) = (end - period, count + run);
        }
        let count = count + end.min(run) - at.min(run);
        if count > 0 {
            shares.push((index, count as usize));
        }
        at = end;
    }
    shares
}

/// Adds about `count` of the keys that the policy may evict. If it adds none, it has come nearer to them.
fn sample_stripe(stripe: &mut Stripe, count: usize, rng: &mut Rng, sample: &mut Sample) {
    let (meter, index) = (&stripe.meter, stripe.index);
    let takes_any = matches!(meter.config.policy, EvictionPolicy::AnyKey(_));
    let population = |table: &Table| if takes_any { table.len() } else { table.deadlines.len() };
    let total: usize = stripe.tables.iter().map(|(_, table)| population(table)).sum();
    let mut with_new_floors = SmallVec::<[DbIndex; 2]>::new();
    // Each database gets its share, with the fractions drawn by lot.
    let mut carried = rng.usize(..total.max(1));
    for (db, table) in stripe.tables.iter_mut().filter(|(_, table)| population(table) > 0) {
        carried += count * population(table);
        let wanted = (carried / total).min(population(table));
        carried %= total;
        let salt = rng.u32(..) | 1;
        let mut offer = |spot: Spot, item: &Item<'_>| {
            let candidate =
                |it| Candidate { rank: (it, spot.1.wrapping_mul(salt)), stripe: index, db, spot };
            coldness(meter, item).map(|it| sample.offer(candidate(it))).is_some()
        };
        let looks = (wanted * table.len() / population(table)).min(wanted * LOOKS_PER_EXPIRING_KEY);
        let (mut left, mut missing) = (looks, wanted);
        // The hand goes round the table, so each key is looked at once before any is twice.
        while left > 0 {
            let rest = table.visit(table.hand, left, |slot, item| {
                missing = missing.saturating_sub(offer((slot, item.0.hash), &item).into());
                left = left.saturating_sub(1);
            });
            table.hand = rest.unwrap_or(Table::START);
        }
        if missing > 0 {
            expiring::sample(table, missing, rng, |spot, item| _ = offer(spot, item));
            with_new_floors.push(db);
        }
    }
    with_new_floors.into_iter().for_each(|db| stripe.mark(db));
}

/// `None` if the policy spares the key.
#[inline(always)]
fn coldness(meter: &Meter, item: &Item<'_>) -> Option<i64> {
    let ranking = match meter.config.policy {
        EvictionPolicy::Never => return None,
        EvictionPolicy::AnyKey(ranking) => ranking,
        EvictionPolicy::Expiring(ranking) => item.deadline().map(|_| ranking)?,
    };
    let idle = i64::from(meter.idle_seconds(item.usage()));
    Some(match ranking {
        // Of keys last used in the same second, one that has never been used again goes first.
        Ranking::Recency => 2 * idle - i64::from(item.usage().is_repeated()),
        Ranking::Frequency => idle - (i64::from(meter.frequency(item.usage())) << 32),
        Ranking::Deadline => !item.deadline().unwrap_or(Timestamp::NEVER).0,
        Ranking::Chance => 0,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_stripe_gives_its_share_of_a_sample() {
        let (mut weights, mut rng) = ([400; STRIPES], Rng::with_seed(1));
        (weights[7], weights[9]) = (400 * 254, 0);
        let mut counts = [0; STRIPES];
        for _ in 0..20_000 {
            let shares = spread(&weights, 2 * 400 * 254, 480, &mut rng);
            assert!(shares.contains(&(StripeIndex(7), 240)));
            shares.iter().for_each(|(index, count)| counts[index.get()] += count);
        }
        let fair = 20_000 * 240 / 254;
        let unfair = (0..STRIPES).filter(|&it| counts[it].abs_diff(fair) > fair / 4);
        assert_eq!(unfair.collect::<Vec<_>>(), [7, 9]);
    }
}
