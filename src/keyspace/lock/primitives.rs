//! What the locks are made of. The model test puts a scheduler's own in their place.

use std::{
    hint,
    ops::DerefMut,
    thread,
    time::{Duration, Instant},
};

use parking_lot::{Mutex, MutexGuard};

const LONG: Duration = Duration::from_micros(500);
const BRIEF: Duration = Duration::from_micros(50);

/// How long a thread blocks on a lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    /// While it holds none, or holds the token and has begun its work.
    Long,
    /// Otherwise.
    Brief,
}

pub trait Primitives: 'static {
    type Mutex<T: 'static>;
    type Guard<'a, T: 'static>: DerefMut<Target = T>;

    fn new<T>(value: T) -> Self::Mutex<T>;
    fn try_lock<T>(mutex: &Self::Mutex<T>) -> Option<Self::Guard<'_, T>>;
    fn wait_for<T>(mutex: &Self::Mutex<T>, patience: Patience) -> Option<Self::Guard<'_, T>>;
    fn is_locked<T>(mutex: &Self::Mutex<T>) -> bool;
    /// Hands the lock straight to a thread that waits for it.
    fn unlock_fairly<T>(guard: Self::Guard<'_, T>);
    fn sleep(duration: Duration);
}

pub struct Threads;

impl Primitives for Threads {
    type Mutex<T: 'static> = Mutex<T>;
    type Guard<'a, T: 'static> = MutexGuard<'a, T>;

    fn new<T>(value: T) -> Mutex<T> {
        Mutex::new(value)
    }

    #[inline]
    fn try_lock<T: 'static>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
        mutex.try_lock()
    }

    #[inline]
    fn wait_for<T: 'static>(mutex: &Mutex<T>, patience: Patience) -> Option<MutexGuard<'_, T>> {
        match patience {
            Patience::Long => mutex.try_lock_for(LONG),
            Patience::Brief => mutex.try_lock().or_else(|| spin_for(mutex)),
        }
    }

    fn is_locked<T: 'static>(mutex: &Mutex<T>) -> bool {
        mutex.is_locked()
    }

    fn unlock_fairly<T: 'static>(guard: MutexGuard<'_, T>) {
        MutexGuard::unlock_fair(guard);
    }

    fn sleep(duration: Duration) {
        thread::sleep(duration);
    }
}

/// `try_lock_for` would yield the processor, for milliseconds if that is short, with other locks held.
#[cold]
fn spin_for<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    let started = Instant::now();
    while started.elapsed() < BRIEF {
        hint::spin_loop();
        if let Some(guard) = (!mutex.is_locked()).then(|| mutex.try_lock()).flatten() {
            return Some(guard);
        }
    }
    None
}
