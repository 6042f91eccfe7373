//! What the locks are made of. The model test puts a scheduler's own in their place.

use std::{ops::DerefMut, thread, time::Duration};

use parking_lot::{Mutex, MutexGuard};

pub trait Primitives: 'static {
    type Mutex<T: 'static>;
    type Guard<'a, T: 'static>: DerefMut<Target = T>;

    fn new<T>(value: T) -> Self::Mutex<T>;
    fn try_lock<T>(mutex: &Self::Mutex<T>) -> Option<Self::Guard<'_, T>>;
    fn try_lock_for<T>(mutex: &Self::Mutex<T>, patience: Duration) -> Option<Self::Guard<'_, T>>;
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
    fn try_lock_for<T: 'static>(mutex: &Mutex<T>, patience: Duration) -> Option<MutexGuard<'_, T>> {
        mutex.try_lock_for(patience)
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
