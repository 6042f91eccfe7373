//! A value for each thread, so that threads which count or collect things share no cache line.

use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam::utils::CachePadded;

/// Threads take the lanes in turn. Past this many, two share one, so a lane must be safe to share.
const LANES: usize = 64;

pub struct Lanes<T>(Box<[CachePadded<T>; LANES]>);

impl<T> Lanes<T> {
    pub fn new(mut lane: impl FnMut() -> T) -> Self {
        Self(Box::new(std::array::from_fn(|_| lane().into())))
    }

    /// The calling thread's.
    #[inline]
    pub fn own(&self) -> &T {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static THREAD: usize = THREADS.fetch_add(1, Ordering::Relaxed));
        &self.0[THREAD.with(|thread| thread % LANES)]
    }

    /// Always in the same order.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|lane| &**lane)
    }
}

impl<T: Default> Default for Lanes<T> {
    fn default() -> Self {
        Self::new(T::default)
    }
}
