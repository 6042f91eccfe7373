//! Locks that an event loop can wait for.
//!
//! A lock is normally held for a microsecond, so a thread just blocks on it. When that takes longer
//! than [`PATIENCE`], it lets go of all that it has taken and *queues* for the slow lock: its task
//! sleeps, and its loop serves other clients. Newcomers stand back once while anyone is queued, so
//! a client that sends one slow command after another cannot starve the rest.

use std::{
    ops::{Deref, DerefMut},
    sync::atomic::{AtomicUsize, Ordering},
    thread,
    time::Duration,
};

use crossbeam::utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;
use tokio::sync::Notify;

use super::layout::{ShardIndex, ShardSet};

/// How long an event loop may block on one lock.
const PATIENCE: Duration = Duration::from_micros(500);
/// Unlocking has no fence before it looks for queued tasks, so they also look for themselves.
const RECHECK_INTERVAL: Duration = Duration::from_millis(10);

/// A thread with no event loop stands back for queued tasks in pauses, up to this many.
const STAND_BACK_PAUSE: Duration = Duration::from_micros(50);
const STAND_BACK_PAUSES: usize = 100;

pub struct Locks<T>(Box<[CachePadded<Lock<T>>]>);

struct Lock<T> {
    value: Mutex<T>,
    queue: Queue,
}

#[derive(Default)]
struct Queue {
    len: AtomicUsize,
    /// Signals that the lock was released or the queue got shorter.
    changed: Notify,
}

impl Queue {
    #[inline]
    fn is_empty(&self) -> bool {
        self.len.load(Ordering::SeqCst) == 0
    }

    async fn wait_until(&self, condition: impl Fn() -> bool) {
        loop {
            let changed = self.changed.notified();
            if condition() {
                return;
            }
            let _ = tokio::time::timeout(RECHECK_INTERVAL, changed).await;
        }
    }
}

/// A place in a queue.
struct Ticket<'a>(&'a Queue);

impl<'a> Ticket<'a> {
    fn take(queue: &'a Queue) -> Self {
        queue.len.fetch_add(1, Ordering::SeqCst);
        Self(queue)
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.0.len.fetch_sub(1, Ordering::SeqCst);
        self.0.changed.notify_waiters();
    }
}

impl<T> Locks<T> {
    pub fn new(values: impl Iterator<Item = T>) -> Self {
        Self(
            values
                .map(|value| Lock { value: Mutex::new(value), queue: Queue::default() }.into())
                .collect(),
        )
    }

    #[inline]
    pub async fn lock(&self, shards: ShardSet) -> Guards<'_, T> {
        self.lock_unless(shards, std::future::pending).await.expect("it never gives up")
    }

    /// The usual case, with nothing to wait for.
    #[inline(always)]
    pub fn lock_at_once(&self, shards: ShardSet) -> Option<Guards<'_, T>> {
        let mut held = SmallVec::new();
        for shard in shards.iter() {
            let lock = Some(&self.0[shard.0]).filter(|lock| lock.queue.is_empty())?;
            held.push(Guard::new(lock.value.try_lock()?, &lock.queue));
        }
        Some(Guards { shards, held })
    }

    /// Gives up if it has to queue and the future that `give_up` makes completes first.
    #[inline]
    pub async fn lock_unless<F: Future<Output = ()>>(
        &self,
        shards: ShardSet,
        give_up: impl FnOnce() -> F,
    ) -> Option<Guards<'_, T>> {
        let slow = if self.has_queue(shards) {
            None
        } else {
            match self.try_lock(shards) {
                Ok(guards) => return Some(guards),
                Err(slow) => Some(slow),
            }
        };
        let queue = async {
            tokio::select! {
                biased;
                guards = self.queue_for(shards, slow) => Some(guards),
                () = give_up() => None,
            }
        };
        Box::pin(queue).await
    }

    /// Does nothing if it would have to wait.
    #[inline]
    pub fn with_if_free(&self, shard: ShardIndex, work: impl FnOnce(&T)) {
        let lock = &self.0[shard.0];
        if let Some(value) = lock.value.try_lock() {
            work(&Guard::new(value, &lock.queue));
        }
    }

    /// For a thread that serves no clients, and so may block.
    #[inline]
    pub fn lock_blocking(&self, shards: ShardSet) -> Guards<'_, T> {
        for _ in (0..STAND_BACK_PAUSES).take_while(|_| self.has_queue(shards)) {
            thread::sleep(STAND_BACK_PAUSE);
        }
        let lock = |shard: ShardIndex| {
            let lock = &self.0[shard.0];
            Guard::new(lock.value.lock(), &lock.queue)
        };
        Guards { shards, held: shards.iter().map(lock).collect() }
    }

    async fn queue_for(&self, shards: ShardSet, mut slow: Option<ShardIndex>) -> Guards<'_, T> {
        if slow.is_none() {
            for queue in shards.iter().map(|shard| &self.0[shard.0].queue) {
                queue.wait_until(|| queue.is_empty()).await;
            }
        }
        // Tickets are kept until every lock is held, so that those won so far stay free.
        let mut tickets = Vec::new();
        loop {
            if let Some(lock) = slow.map(|shard| &self.0[shard.0]) {
                tickets.push(Ticket::take(&lock.queue));
                lock.queue.wait_until(|| !lock.value.is_locked()).await;
            }
            match self.try_lock(shards) {
                Ok(guards) => return guards,
                Err(shard) => slow = Some(shard),
            }
        }
    }

    #[inline]
    fn has_queue(&self, shards: ShardSet) -> bool {
        shards.iter().any(|shard| !self.0[shard.0].queue.is_empty())
    }

    /// Takes all the locks in ascending order, or none. An error names the one that was slow.
    #[inline]
    fn try_lock(&self, shards: ShardSet) -> Result<Guards<'_, T>, ShardIndex> {
        let mut held = SmallVec::new();
        for shard in shards.iter() {
            let lock = &self.0[shard.0];
            let value = lock.value.try_lock_for(PATIENCE).ok_or(shard)?;
            held.push(Guard::new(value, &lock.queue));
        }
        Ok(Guards { shards, held })
    }
}

pub struct Guards<'a, T> {
    shards: ShardSet,
    held: SmallVec<[Guard<'a, T>; 2]>,
}

impl<T> Guards<'_, T> {
    pub fn shards(&self) -> ShardSet {
        self.shards
    }

    #[inline]
    pub fn get(&self, shard: ShardIndex) -> &T {
        &self.held[self.rank(shard)]
    }

    #[inline]
    pub fn get_mut(&mut self, shard: ShardIndex) -> &mut T {
        let rank = self.rank(shard);
        &mut self.held[rank]
    }

    /// Hands each lock straight to a thread that waits for it. Otherwise one that locks again at
    /// once, over and over, would mostly win.
    pub fn unlock_fairly(self) {
        self.held.into_iter().for_each(|guard| MutexGuard::unlock_fair(guard.value));
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.held.iter().map(Deref::deref)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.held.iter_mut().map(DerefMut::deref_mut)
    }

    #[inline]
    fn rank(&self, shard: ShardIndex) -> usize {
        self.shards.rank(shard).expect("a command touches only the shards that its row names")
    }
}

/// Its fields drop in order.
struct Guard<'a, T> {
    _before_unlock: AbortOnPanic,
    value: MutexGuard<'a, T>,
    _after_unlock: WakeQueue<'a>,
}

/// Whoever panics may have left the value half changed, and nobody is to see that. This holds even in
/// a program that embeds the server and lets panics unwind.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    #[inline]
    fn drop(&mut self) {
        // A unit test that fails under a lock is to be reported like any other.
        if cfg!(all(panic = "unwind", not(test))) && thread::panicking() {
            std::process::abort();
        }
    }
}

impl<'a, T> Guard<'a, T> {
    #[inline]
    fn new(value: MutexGuard<'a, T>, queue: &'a Queue) -> Self {
        Self { _before_unlock: AbortOnPanic, value, _after_unlock: WakeQueue(queue) }
    }
}

struct WakeQueue<'a>(&'a Queue);

impl Drop for WakeQueue<'_> {
    #[inline]
    fn drop(&mut self) {
        if !self.0.is_empty() {
            self.0.changed.notify_waiters();
        }
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

#[cfg(test)]
mod tests {
    use std::{
        pin::{Pin, pin},
        task::{Context, Waker},
    };

    use super::*;

    fn is_pending(future: Pin<&mut impl Future>) -> bool {
        future.poll(&mut Context::from_waker(Waker::noop())).is_pending()
    }

    #[tokio::test]
    async fn a_waiter_holds_nothing_and_goes_before_newcomers() {
        let locks = Locks::new([0, 0].into_iter());
        let [first, second] = [0, 1].map(|index| ShardSet::from(ShardIndex(index)));
        let slow = locks.lock(second).await;

        let mut waiter = pin!(locks.lock(first.union(second)));
        assert!(is_pending(waiter.as_mut()));
        assert!(!is_pending(pin!(locks.lock(first))));

        drop(slow);
        let mut newcomer = pin!(locks.lock(second));
        assert!(is_pending(newcomer.as_mut()));
        *waiter.await.get_mut(ShardIndex(1)) = 7;
        assert_eq!(*newcomer.await.get(ShardIndex(1)), 7);
    }

    #[tokio::test]
    async fn a_cancelled_waiter_leaves_the_queue() {
        let locks = Locks::new([0].into_iter());
        let only = ShardSet::from(ShardIndex(0));
        let slow = locks.lock(only).await;
        assert!(is_pending(pin!(locks.lock(only))));
        drop(slow);
        assert!(!is_pending(pin!(locks.lock(only))));
    }
}
