//! The room in a connection's buffers that holds nothing, and when it is asked to give that back.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

/// A client keeps this much between requests, unless it has sent none for `IDLE`.
const KEPT_BYTES: usize = 64 * 1024;
const IDLE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Slack {
    bytes: AtomicUsize,
    is_claimed: AtomicBool,
}

impl Slack {
    #[inline]
    pub fn note(&self, bytes: usize) {
        self.bytes.store(bytes, Relaxed);
    }

    /// Asks for it back if it is too much, and tells whether it did. The connection is then to be rung.
    pub fn claim(&self, idle: Duration) -> bool {
        let is_due = self.bytes.load(Relaxed) > if idle < IDLE { KEPT_BYTES } else { 0 };
        self.is_claimed.store(is_due, Relaxed);
        is_due
    }

    /// Whether it has been asked for since the last call.
    #[inline]
    pub fn take_claim(&self) -> bool {
        self.is_claimed.load(Relaxed) && self.is_claimed.swap(false, Relaxed)
    }
}
