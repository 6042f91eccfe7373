//! WATCH: telling a client whether certain keys have changed.

use std::sync::atomic::Ordering;

use super::{
    access::Access,
    layout::{DbIndex, StripeIndex},
    lock::LockSet,
    watchers::Alarm,
};

/// About what a watched key takes here and in its stripe, besides the two copies of its name.
const KEY_BYTES: usize = 128;

/// The keys that one client watches. It must be cleared before it is dropped.
#[derive(Default)]
pub struct Watch {
    keys: Vec<(DbIndex, Box<[u8]>)>,
    /// Roughly the memory that they take.
    pub bytes: usize,
    locks: LockSet,
    alarm: Alarm,
}

impl Watch {
    /// What [`Self::is_intact`] and [`Self::clear`] need locked.
    pub fn locks(&self) -> LockSet {
        self.locks
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn add(&mut self, access: &mut Access<'_>, name: &[u8]) {
        let db = access.selected();
        let stripe = StripeIndex::of_key(name);
        // A key that had already expired must not count as changed when it is deleted.
        access.entry(name);
        if access.stripe_mut(stripe).watchers(db).add(name, &self.alarm) {
            self.keys.push((db, name.into()));
            self.bytes += KEY_BYTES + 2 * name.len();
            self.locks = self.locks.union(stripe.into());
        }
    }

    /// Whether no watched key has changed or expired.
    pub fn is_intact(&self, access: &mut Access<'_>) -> bool {
        for (db, name) in &self.keys {
            access.entry_in(*db, name);
        }
        !self.alarm.load(Ordering::Relaxed)
    }

    pub fn clear(&mut self, access: &mut Access<'_>) {
        for (db, name) in std::mem::take(&mut self.keys) {
            let stripe = StripeIndex::of_key(&name);
            access.stripe_mut(stripe).watchers(db).remove(&name, &self.alarm);
        }
        (self.locks, self.bytes) = (LockSet::default(), 0);
        self.alarm.store(false, Ordering::Relaxed);
    }
}
