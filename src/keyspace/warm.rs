//! Fetching several keys into the cache at once.
//!
//! A lookup follows four pointers, and in a large table each is a miss. One after another, those are
//! most of the cost of a GET. Taking one step for every key before the next lets the misses overlap.
//! It is only ever a hint: nothing is kept from one step to the next but each key's position.

use std::time::Duration;

use smallvec::SmallVec;

use super::{
    Keyspace,
    access::Access,
    layout::{DbIndex, LocalSlot, StripeIndex},
    located::Located,
    stripe::Stripe,
};
use crate::{dict::Stage, position::Position};

/// With less data than this, the lookups hit the cache anyway.
const MIN_USED_BYTES: usize = 1 << 20;

/// It holds one lock at a time, and passes over a stripe that is busy.
pub fn warm(keyspace: &Keyspace, db: DbIndex, keys: &[Option<Located>]) {
    if keys.len() < 2 || keyspace.used_memory() < MIN_USED_BYTES {
        return;
    }
    let positions: SmallVec<[Position; 32]> =
        keys.iter().flatten().map(|key| key.position).collect();
    let stripe_of = |position: &Position| StripeIndex::of(position.slot());
    let runs: SmallVec<[_; 32]> = positions.chunk_by(|a, b| stripe_of(a) == stripe_of(b)).collect();
    // Written out, so that each pass is compiled for its stage.
    let [first, second, third, fourth] = Stage::ALL;
    warm_runs(keyspace, db, &runs, first);
    warm_runs(keyspace, db, &runs, second);
    warm_runs(keyspace, db, &runs, third);
    warm_runs(keyspace, db, &runs, fourth);
}

/// The keys of a run lie in one stripe.
#[inline(always)]
fn warm_runs(keyspace: &Keyspace, db: DbIndex, runs: &[&[Position]], stage: Stage) {
    for run in runs {
        keyspace.locks.glance(
            StripeIndex::of(run[0].slot()),
            Duration::ZERO,
            #[inline(always)]
            |stripe| {
                for &position in *run {
                    warm_one(stripe, db, position, stage);
                }
            },
        );
    }
}

#[inline(always)]
fn warm_one(stripe: &Stripe, db: DbIndex, position: Position, stage: Stage) {
    stripe.table(db).dict(LocalSlot::of(position.slot())).warm(position.hash(), stage);
}

/// Runs `work` on each item in turn, having fetched their keys a few at a time.
#[inline]
pub fn for_each_key<'a, 'name, T, E>(
    access: &mut Access<'a>,
    mut items: impl Iterator<Item = (&'name [u8], T)> + Clone,
    mut work: impl FnMut(&mut Access<'a>, &'name [u8], T) -> Result<(), E>,
) -> Result<(), E> {
    const AT_ONCE: usize = 16;
    let (seed, db) = (access.seed(), access.selected());
    loop {
        let located = items.clone().take(AT_ONCE).map(|(name, _)| Located::new(name, seed));
        let located: SmallVec<[_; AT_ONCE]> = located.collect();
        if located.len() > 1 {
            let with_stripe = |key: &Located| (access.stripe_of(key.position.slot()), key.position);
            let keys: SmallVec<[_; AT_ONCE]> = located.iter().flatten().map(with_stripe).collect();
            for stage in Stage::ALL {
                keys.iter().for_each(|&(stripe, position)| warm_one(stripe, db, position, stage));
            }
        }
        for (&key, (name, item)) in located.iter().zip(&mut items) {
            access.located = key;
            let result = work(access, name, item);
            access.located = None;
            result?;
        }
        if located.len() < AT_ONCE {
            return Ok(());
        }
    }
}
