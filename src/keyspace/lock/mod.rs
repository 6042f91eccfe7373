//! The stripes' locks and the script token, which an event loop can wait for.
//!
//! A lock is normally held for a microsecond, so a thread just blocks on it. When that takes too long,
//! it lets go of all that it has taken and *queues* for the slow lock: its task sleeps, and its loop
//! serves other clients. Newcomers stand back once while anyone is queued, so a client that sends one
//! slow command after another cannot starve the rest.
//!
//! # Why there is no deadlock
//!
//! A deadlock is a circle of threads that each hold a lock and wait without end for another. Only one
//! thread ever does that: the holder of the token, which [adds](Guards::add) stripes as its script
//! comes upon them. One thread makes no circle. Any other waits only briefly while it holds a lock.
//! Then it lets go and starts again, or, if it has begun its work, does without.
//!
//! A proved script may wait for a Lua state while it holds stripes. But that state's user is another
//! proved script, which waits for no stripe until it has given the state back.
//!
//! Queues add no circle. Whoever stands back holds no lock and no ticket, so nobody waits for them.
//! Whoever has a ticket waits only for a lock's holder, and the token's holder heeds no tickets.
//!
//! Starting again is rare, because locks are first taken in one order: the token, and then the stripes
//! in ascending order. `tests.rs` checks all this under a scheduler that tries many interleavings.

mod claim;
mod guards;
mod primitives;
mod queues;
mod set;
#[cfg(test)]
mod tests;

use std::time::Duration;

use claim::{Claim, MANY_LOOKS, queues_ahead};
pub use guards::Guards;
use guards::Mutexes;
use primitives::{Primitives, Threads};
use queues::Queues;
use set::LockId;
pub use set::LockSet;

use super::layout::StripeIndex;

/// Unlocking has no fence before it looks for queued tasks, so they also look for themselves.
const RECHECK_INTERVAL: Duration = Duration::from_millis(10);
/// A thread with no event loop pauses for this long between looks, and twice as long each time.
const FIRST_PAUSE: Duration = Duration::from_micros(25);

pub struct Locks<T: 'static, P: Primitives = Threads>(Mutexes<T, P>);

impl<T, P: Primitives> Locks<T, P> {
    pub fn new(value: impl Fn(StripeIndex) -> T) -> Self {
        let stripes: Box<[_]> = StripeIndex::all().map(|it| P::new(value(it)).into()).collect();
        let stripes = stripes.try_into().ok().expect("there is one for each stripe");
        Self(Mutexes { stripes, token: P::new(()).into(), queues: Queues::new() })
    }

    #[inline]
    pub fn none(&self) -> Guards<'_, T, P> {
        self.0.none()
    }

    /// If that takes no queueing. `guards` hold nothing yet.
    #[inline]
    pub fn take(&self, guards: &mut Guards<'_, T, P>, locks: LockSet) -> Result<(), Refusal> {
        if !self.0.queues.are_empty() && queues_ahead(&self.0, locks).next().is_some() {
            return Err(Refusal(None));
        }
        guards.take_all(locks).map_err(|slow| Refusal(Some(slow)))
    }

    #[inline]
    pub fn try_lock(&self, locks: LockSet) -> Result<Guards<'_, T, P>, Refusal> {
        let mut guards = self.none();
        self.take(&mut guards, locks).map(|()| guards)
    }

    /// Follows a refusal, and lets the event loop go on meanwhile.
    pub async fn queue(&self, locks: LockSet, Refusal(slow): Refusal) -> Guards<'_, T, P> {
        let mut claim = Claim::new(&self.0, locks, slow);
        loop {
            let id = match claim.attempt() {
                Ok(guards) => return guards,
                Err(id) => id,
            };
            let changed = self.0.queues.changed(id);
            if claim.obstacle() == Some(id) {
                let _ = tokio::time::timeout(RECHECK_INTERVAL, changed).await;
            }
        }
    }

    /// For a thread that serves no clients, and so may block.
    #[inline]
    pub fn lock_blocking(&self, locks: LockSet) -> Guards<'_, T, P> {
        self.try_lock(locks).unwrap_or_else(|refusal| self.queue_blocking(locks, refusal))
    }

    #[cold]
    fn queue_blocking(&self, locks: LockSet, Refusal(slow): Refusal) -> Guards<'_, T, P> {
        let mut claim = Claim::new(&self.0, locks, slow);
        loop {
            if let Ok(guards) = claim.attempt() {
                return guards;
            }
            // Whoever is ahead may be a task that needs this very thread.
            if claim.looks() >= MANY_LOOKS {
                claim.stop_standing_back();
            }
            P::sleep(FIRST_PAUSE * (1 << claim.looks().min(MANY_LOOKS)));
        }
    }
}

impl<T> Locks<T> {
    /// A look at one value, out of turn. With no patience, it gives up if the lock is taken.
    #[inline(always)]
    pub fn glance<R>(
        &self,
        stripe: StripeIndex,
        patience: Duration,
        look: impl FnOnce(&T) -> R,
    ) -> Option<R> {
        let mutex = &self.0.stripes[stripe.get()];
        let guard =
            if patience.is_zero() { mutex.try_lock() } else { mutex.try_lock_for(patience) }?;
        let seen = look(&guard);
        drop(guard);
        self.0.queues.wake(LockId::Stripe(stripe));
        Some(seen)
    }
}

/// Why locks could not be had without queueing: the lock that was slow, or else others were queued.
pub struct Refusal(Option<LockId>);
