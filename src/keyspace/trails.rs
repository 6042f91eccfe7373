//! Where the dicts of database 0 were last seen to lie, so that the first steps of a lookup can be fetched
//! with no lock and at the same time. These addresses are never read from, so they may be out of date.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::{
    layout::{LocalSlot, STRIPES, StripeIndex},
    table::Table,
};
use crate::{
    dict::{Dict, Trail},
    position::Position,
    slot::Slot,
    value::Handle,
};

pub struct Trails {
    /// By stripe: the address of its first dict.
    dicts: [AtomicUsize; STRIPES],
    /// By slot.
    buckets: Box<[AtomicU64]>,
}

impl Trails {
    pub fn new() -> Self {
        let buckets = (0..Slot::COUNT).map(|_| AtomicU64::new(0)).collect();
        Self { dicts: [const { AtomicUsize::new(0) }; _], buckets }
    }

    #[inline]
    pub fn follow(&self, position: Position) {
        let slot = position.slot();
        let first = self.dicts[StripeIndex::of(slot).get()].load(Relaxed);
        let dict = first + LocalSlot::of(slot).0 * size_of::<Dict<Handle>>();
        Trail(self.buckets[slot.index()].load(Relaxed)).follow::<Handle>(dict, position.hash());
    }

    /// It writes only what has changed, so that the lines stay in every core's cache.
    #[inline]
    pub fn note(&self, slot: Slot, table: &Table) {
        let (cell, Trail(trail)) =
            (&self.buckets[slot.index()], table.dict(LocalSlot::of(slot)).trail());
        if cell.load(Relaxed) != trail {
            cell.store(trail, Relaxed);
            let first = std::ptr::from_ref(table.dict(LocalSlot(0))).addr();
            self.dicts[StripeIndex::of(slot).get()].store(first, Relaxed);
        }
    }
}
