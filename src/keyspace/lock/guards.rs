//! The locks, and those of them that one thread holds.

use std::thread;

use crossbeam::utils::CachePadded;
use smallvec::SmallVec;

use super::{
    primitives::{Patience, Primitives, Threads},
    queues::Queues,
    set::{LockId, LockSet},
};
use crate::keyspace::layout::{STRIPES, StripeIndex};

pub struct Mutexes<T: 'static, P: Primitives> {
    pub stripes: Box<[CachePadded<P::Mutex<T>>; STRIPES]>,
    pub token: CachePadded<P::Mutex<()>>,
    pub queues: Queues,
}

impl<T, P: Primitives> Mutexes<T, P> {
    pub fn is_locked(&self, id: LockId) -> bool {
        match id {
            LockId::Token => P::is_locked::<()>(&self.token),
            LockId::Stripe(stripe) => P::is_locked::<T>(&self.stripes[stripe.get()]),
        }
    }

    #[inline]
    pub fn none(&self) -> Guards<'_, T, P> {
        Guards { mutexes: self, token: None, held: SmallVec::new() }
    }
}

pub struct Guards<'a, T: 'static, P: Primitives = Threads> {
    mutexes: &'a Mutexes<T, P>,
    token: Option<P::Guard<'a, ()>>,
    /// In ascending order.
    held: SmallVec<[(StripeIndex, P::Guard<'a, T>); 2]>,
}

impl<T, P: Primitives> Guards<'_, T, P> {
    /// The usual case: one stripe, which is free. Nothing is held yet.
    #[inline(always)]
    pub fn take_if_free(&mut self, stripe: StripeIndex) -> bool {
        let Mutexes { stripes, queues, .. } = self.mutexes;
        queues.is_empty(LockId::Stripe(stripe))
            && P::try_lock(&stripes[stripe.get()]).map(|it| self.held.push((stripe, it))).is_some()
    }

    /// Takes all the locks in order, or none. Nothing is held yet. An error names the one that was slow.
    pub(super) fn take_all(&mut self, locks: LockSet) -> Result<(), LockId> {
        let mut patience = Patience::Long;
        self.held.reserve_exact(locks.count_stripes());
        for id in locks.iter() {
            if self.take(id, self.held.len(), patience).is_none() {
                self.unlock();
                return Err(id);
            }
            patience = Patience::Brief;
        }
        Ok(())
    }

    pub fn stripes(&self) -> LockSet {
        self.held.iter().map(|(stripe, _)| *stripe).collect()
    }

    #[inline]
    pub fn has_token(&self) -> bool {
        self.token.is_some()
    }

    #[inline]
    pub fn has_all(&self) -> bool {
        self.held.len() == STRIPES
    }

    #[inline]
    pub fn covers(&self, locks: LockSet) -> bool {
        locks.iter().all(|id| self.place_for(id).is_none())
    }

    /// Takes more locks, in whatever order that makes, and tells whether it now has them all. It
    /// keeps those that it gets. Only the token's holder may try again and again.
    pub fn add(&mut self, locks: LockSet) -> bool {
        let patience = if self.has_token() { Patience::Long } else { Patience::Brief };
        locks
            .iter()
            .all(|id| self.place_for(id).is_none_or(|at| self.take(id, at, patience).is_some()))
    }

    #[inline]
    pub fn find(&self, stripe: StripeIndex) -> Option<&T> {
        Some(&*self.held[self.rank(stripe).ok()?].1)
    }

    #[inline]
    pub fn get(&self, stripe: StripeIndex) -> &T {
        self.find(stripe).expect(UNLOCKED)
    }

    #[inline]
    pub fn get_mut(&mut self, stripe: StripeIndex) -> &mut T {
        let rank = self.rank(stripe).expect(UNLOCKED);
        &mut self.held[rank].1
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.held.iter().map(|(_, guard)| &**guard)
    }

    #[inline]
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.held.iter_mut().map(|(_, guard)| &mut **guard)
    }

    /// If it holds just one stripe.
    #[inline]
    pub fn only_mut(&mut self) -> Option<&mut T> {
        if let [(_, only)] = &mut self.held[..] { Some(only) } else { None }
    }

    /// Hands each stripe straight to a thread that waits for it. Otherwise one that locks again at
    /// once, over and over, would mostly win.
    pub fn unlock_fairly(&mut self) {
        self.unlock_stripes(P::unlock_fairly::<T>);
    }

    #[inline(always)]
    fn unlock(&mut self) {
        self.unlock_stripes(|guard| drop(guard));
        if let Some(token) = self.token.take() {
            drop(token);
            self.mutexes.queues.wake(LockId::Token);
        }
    }

    #[inline(always)]
    fn unlock_stripes(&mut self, unlock: impl Fn(P::Guard<'_, T>)) {
        while let Some((stripe, guard)) = self.held.pop() {
            unlock(guard);
            self.mutexes.queues.wake(LockId::Stripe(stripe));
        }
    }

    /// Where its guard belongs, unless it is held.
    #[inline]
    fn place_for(&self, id: LockId) -> Option<usize> {
        match id {
            LockId::Token => self.token.is_none().then_some(0),
            LockId::Stripe(stripe) => self.rank(stripe).err(),
        }
    }

    #[inline(always)]
    fn take(&mut self, id: LockId, place: usize, patience: Patience) -> Option<()> {
        match id {
            LockId::Token => self.token = Some(P::wait_for(&self.mutexes.token, patience)?),
            LockId::Stripe(stripe) => {
                let guard = P::wait_for(&self.mutexes.stripes[stripe.get()], patience)?;
                if place == self.held.len() {
                    self.held.push((stripe, guard));
                } else {
                    self.held.insert(place, (stripe, guard));
                }
            }
        }
        Some(())
    }

    #[inline]
    fn rank(&self, stripe: StripeIndex) -> Result<usize, usize> {
        match &self.held[..] {
            [(first, _), ..] if *first == stripe => Ok(0),
            held if held.len() == STRIPES => Ok(stripe.get()),
            held => held.binary_search_by_key(&stripe, |(stripe, _)| *stripe),
        }
    }
}

const UNLOCKED: &str = "a command touches only the stripes that its row names";

impl<T, P: Primitives> Drop for Guards<'_, T, P> {
    #[inline(always)]
    fn drop(&mut self) {
        // Whoever panics may have left a value half changed, and nobody is to see that, even in a
        // program that embeds the server and lets panics unwind. A unit test is to fail like any other.
        if cfg!(all(panic = "unwind", not(test))) && !self.held.is_empty() && thread::panicking() {
            std::process::abort();
        }
        self.unlock();
    }
}
