//! What upkeep and eviction know of each stripe without its lock.
//!
//! A hint is written under the stripe's lock, and only when it is well out of date. So these lines stay
//! in every core's cache.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, Ordering::Relaxed};

use super::layout::{STRIPES, StripeIndex};
use crate::clock::Timestamp;

/// A weight may be wrong by one part in this many.
const WEIGHT_PRECISION: u32 = 16;

pub struct Hints {
    weights: [AtomicU32; STRIPES],
    floors: [AtomicI64; STRIPES],
    chores: [AtomicBool; STRIPES],
}

impl Hints {
    pub fn new() -> Self {
        Self {
            weights: [const { AtomicU32::new(0) }; _],
            floors: [const { AtomicI64::new(Timestamp::NEVER.0) }; _],
            chores: [const { AtomicBool::new(false) }; _],
        }
    }

    /// About how many of each stripe's keys may be evicted. It is 0 only if none may.
    pub fn weights(&self) -> [u32; STRIPES] {
        std::array::from_fn(|stripe| self.weights[stripe].load(Relaxed))
    }

    #[inline]
    pub fn set_weight(&self, stripe: StripeIndex, keys: usize) {
        let (cell, keys) = (&self.weights[stripe.get()], keys.try_into().unwrap_or(u32::MAX));
        if cell.load(Relaxed).abs_diff(keys) > keys / WEIGHT_PRECISION {
            cell.store(keys, Relaxed);
        }
    }

    /// No deadline in the stripe is earlier.
    #[inline]
    pub fn floor(&self, stripe: StripeIndex) -> Timestamp {
        Timestamp(self.floors[stripe.get()].load(Relaxed))
    }

    #[inline]
    pub fn set_floor(&self, stripe: StripeIndex, floor: Timestamp) {
        if self.floor(stripe) != floor {
            self.floors[stripe.get()].store(floor.0, Relaxed);
        }
    }

    /// Whether it may have a rehash or an index to finish, or blocked clients to serve.
    #[inline]
    pub fn has_chores(&self, stripe: StripeIndex) -> bool {
        self.chores[stripe.get()].load(Relaxed)
    }

    #[inline]
    pub fn set_chores(&self, stripe: StripeIndex, has_chores: bool) {
        if self.has_chores(stripe) != has_chores {
            self.chores[stripe.get()].store(has_chores, Relaxed);
        }
    }
}
