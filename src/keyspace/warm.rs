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

type Positions = SmallVec<[Position; 32]>;

/// It holds one lock at a time, and passes over a stripe that is busy.
pub fn warm(keyspace: &Keyspace, db: DbIndex, keys: &[Option<Located>]) {
    if keyspace.used_memory() < MIN_USED_BYTES {
        return;
    }
    let (mut positions, trails) = (Positions::new(), &keyspace.trails);
    let mut last = None;
    for position in keys.iter().flatten().map(|key| key.position) {
        // A pipeline on one collection names it again and again.
        if last.replace(position) != Some(position) {
            positions.push(position);
        }
    }
    let at = |stage| move |stripe: &Stripe, position| warm_one(stripe, db, position, stage);
    if db != DbIndex::default() {
        return Stage::ALL.into_iter().for_each(|it| take_step(keyspace, &mut positions, at(it)));
    }
    positions.iter().for_each(|&position| trails.follow(position));
    take_step(keyspace, &mut positions, |stripe, position| {
        trails.note(position.slot(), stripe.table(db));
        warm_one(stripe, db, position, Stage::Entries)
    });
    take_step(keyspace, &mut positions, at(Stage::Record));
}

/// Keeps those for which `step` says that a further one is needed.
#[inline]
fn take_step(
    keyspace: &Keyspace,
    positions: &mut Positions,
    step: impl Fn(&Stripe, Position) -> bool,
) {
    positions.retain(|&mut position| {
        let step = |stripe: &Stripe| step(stripe, position);
        keyspace.locks.glance(StripeIndex::of(position.slot()), Duration::ZERO, step) == Some(true)
    });
}

#[inline(always)]
fn warm_one(stripe: &Stripe, db: DbIndex, position: Position, stage: Stage) -> bool {
    stripe.table(db).dict(LocalSlot::of(position.slot())).warm(position.hash(), stage)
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
        let mut located = SmallVec::<[_; AT_ONCE]>::new();
        for (name, _) in items.clone().take(AT_ONCE) {
            let key = Located::new(name, seed);
            key.inspect(|key| access.keyspace.trails.follow(key.position));
            located.push(key);
        }
        let with_stripe = |key: &Located| (access.stripe_of(key.position.slot()), key.position);
        let mut keys: SmallVec<[_; AT_ONCE]> = located.iter().flatten().map(with_stripe).collect();
        if db == DbIndex::default() {
            keys.iter()
                .for_each(|(stripe, at)| access.keyspace.trails.note(at.slot(), stripe.table(db)));
        }
        keys.retain(|&mut (stripe, position)| warm_one(stripe, db, position, Stage::Entries));
        keys.retain(|&mut (stripe, position)| warm_one(stripe, db, position, Stage::Record));
        drop(keys);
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
