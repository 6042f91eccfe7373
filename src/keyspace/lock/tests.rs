//! The protocol under shuttle's schedulers, and its queues on an event loop.

use std::{
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Waker},
};

use shuttle::{
    Runner,
    scheduler::{PctScheduler, RandomScheduler},
    sync::{Mutex, MutexGuard},
    thread,
};

use super::{primitives::Patience, *};

/// A long wait never ends here, so nothing can rest on its timeout. A brief one ends at once, unless
/// the model `HOLDS_ON`, which breaks the protocol.
struct Model<const HOLDS_ON: bool>;

impl<const HOLDS_ON: bool> Primitives for Model<HOLDS_ON> {
    type Mutex<T: 'static> = Mutex<T>;
    type Guard<'a, T: 'static> = MutexGuard<'a, T>;

    fn new<T>(value: T) -> Mutex<T> {
        Mutex::new(value)
    }

    fn try_lock<T: 'static>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
        mutex.try_lock().ok()
    }

    fn wait_for<T: 'static>(mutex: &Mutex<T>, patience: Patience) -> Option<MutexGuard<'_, T>> {
        if patience == Patience::Long || HOLDS_ON {
            mutex.lock().ok()
        } else {
            mutex.try_lock().ok()
        }
    }

    fn is_locked<T: 'static>(mutex: &Mutex<T>) -> bool {
        mutex.try_lock().is_err()
    }

    fn unlock_fairly<T: 'static>(_: MutexGuard<'_, T>) {}

    fn sleep(_: Duration) {
        thread::yield_now();
    }
}

fn set(stripes: &[u8]) -> LockSet {
    stripes.iter().map(|&index| StripeIndex(index)).collect()
}

/// Each thread moves a unit from its first stripe to its last.
fn transfers<P: Primitives>()
where
    Locks<i32, P>: Send + Sync,
{
    enum Way {
        Declared(LockSet),
        /// A script that comes upon its keys.
        Roaming,
        /// A push that serves a blocked client if it can reach the other stripe.
        Reaching,
    }
    let locks = Arc::new(Locks::<i32, P>::new(|_| 0));
    let plans = [
        (Way::Roaming, [2, 1, 0]),
        (Way::Roaming, [0, 2, 1]),
        (Way::Declared(LockSet::NONE), [0, 1, 2]),
        (Way::Declared(LockSet::NONE), [1, 1, 2]),
        (Way::Declared(LockSet::TOKEN), [2, 1, 0]),
        (Way::Reaching, [1, 1, 0]),
    ];
    let threads = plans.map(|(way, stripes)| {
        let locks = locks.clone();
        thread::spawn(move || {
            let mut guards = locks.lock_blocking(match way {
                Way::Declared(more) => more.union(set(&stripes)),
                Way::Roaming => LockSet::TOKEN,
                Way::Reaching => set(&stripes[..1]),
            });
            if stripes.iter().all(|&index| guards.add(set(&[index]))) {
                *guards.get_mut(StripeIndex(stripes[0])) -= 1;
                *guards.get_mut(StripeIndex(stripes[2])) += 1;
            } else {
                assert!(matches!(way, Way::Reaching));
            }
        })
    });
    assert_eq!(locks.lock_blocking(set(&[0, 1, 2])).iter().sum::<i32>(), 0);
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    assert!(locks.0.queues.are_empty());
}

fn explore(scenario: fn()) {
    let mut config = shuttle::Config::new();
    (config.stack_size, config.failure_persistence) = (1 << 20, shuttle::FailurePersistence::None);
    Runner::new(RandomScheduler::new_from_seed(1, 1500), config.clone()).run(scenario);
    Runner::new(PctScheduler::new_from_seed(1, 3, 1500), config).run(scenario);
}

#[test]
fn no_interleaving_deadlocks_or_spins_for_ever() {
    explore(transfers::<Model<false>>);
}

#[test]
#[should_panic(expected = "deadlock")]
fn holding_on_while_waiting_would_deadlock() {
    explore(transfers::<Model<true>>);
}

fn is_pending(future: Pin<&mut impl Future>) -> bool {
    future.poll(&mut Context::from_waker(Waker::noop())).is_pending()
}

async fn lock(locks: &Locks<i32>, wanted: LockSet) -> Guards<'_, i32> {
    match locks.try_lock(wanted) {
        Ok(guards) => guards,
        Err(refusal) => locks.queue(wanted, refusal).await,
    }
}

#[tokio::test]
async fn a_waiter_holds_nothing_and_goes_before_newcomers() {
    let locks = Locks::new(|_| 0);
    let slow = lock(&locks, set(&[1])).await;

    let mut waiter = pin!(lock(&locks, set(&[0, 1])));
    assert!(is_pending(waiter.as_mut()));
    assert!(!is_pending(pin!(lock(&locks, set(&[0]).union(LockSet::TOKEN)))));

    drop(slow);
    let mut newcomer = pin!(lock(&locks, set(&[1])));
    assert!(is_pending(newcomer.as_mut()));
    assert!(is_pending(pin!(lock(&locks, LockSet::TOKEN))), "a script could take any stripe");
    *waiter.await.get_mut(StripeIndex(1)) = 7;
    assert_eq!(*newcomer.await.get(StripeIndex(1)), 7);
}

#[tokio::test]
async fn a_cancelled_waiter_leaves_the_queue() {
    let locks = Locks::new(|_| 0);
    let slow = lock(&locks, set(&[0])).await;
    assert!(is_pending(pin!(lock(&locks, set(&[0])))));
    drop(slow);
    assert!(!is_pending(pin!(lock(&locks, set(&[0])))));
}

#[test]
fn a_wide_claim_holds_newcomers_off_but_not_behind_something_slow() {
    let locks = Locks::<i32>::new(|_| 0);
    let _slow = locks.lock_blocking(set(&[9]));
    let mut claim = Claim::new(&locks.0, LockSet::ALL, Some(LockId::Stripe(StripeIndex(3))));
    assert!(claim.attempt().is_err());
    assert!(locks.try_lock(set(&[5])).is_err());
    (0..MANY_LOOKS).for_each(|_| assert!(claim.attempt().is_err()));
    assert!(locks.try_lock(set(&[5])).is_ok());
}
