//! The time until which this node may serve keys.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Instant,
};

pub struct OwnLease {
    /// In microseconds after `base`.
    end: AtomicU64,
    base: Instant,
}

impl OwnLease {
    pub fn none() -> Self {
        Self { end: AtomicU64::new(0), base: Instant::now() }
    }

    #[inline]
    pub fn holds_at(&self, now: Instant) -> bool {
        self.micros(now) < self.end.load(Ordering::Acquire)
    }

    pub fn extend_to(&self, end: Instant) {
        self.end.fetch_max(self.micros(end), Ordering::AcqRel);
    }

    pub fn end(&self) {
        self.end.store(0, Ordering::Release);
    }

    #[inline]
    fn micros(&self, moment: Instant) -> u64 {
        moment.saturating_duration_since(self.base).as_micros() as u64
    }
}
