//! `maxmemory-clients`: the memory that all clients may take together.
//!
//! Each client has an [`Account`]. While there is a limit, whoever changes an account brings the one
//! total up to date, and whoever takes that over the limit evicts the largest clients. Buffers count
//! by their capacity, so an ordinary request changes no account and touches nothing that is shared.
//!
//! An eviction may come in the middle of any reply. So the locks here are taken under stripes, the
//! hub and a client's status, and none of those is taken here.

use std::{
    collections::{BTreeMap, BinaryHeap},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use crossbeam::{atomic::AtomicCell, utils::CachePadded};
use parking_lot::Mutex;

use super::mailbox::Mailbox;
use crate::resp::Meter;

/// How long after an eviction others hold back for the memory to be freed. The evicted client may be
/// waiting for a lock, or running a script.
const MAX_DRAIN: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Budget {
    /// In bytes, or 0 for none.
    limit: AtomicUsize,
    /// What the clients that stay are charged.
    total: CachePadded<AtomicUsize>,
    /// What evicted clients have yet to free.
    leaving: AtomicUsize,
    last_eviction: AtomicCell<Option<Instant>>,
    evicted: AtomicU64,
    /// By id. It is held throughout an eviction, so that two threads do not evict for one excess.
    accounts: CachePadded<Mutex<BTreeMap<u64, Arc<Account>>>>,
}

/// The memory of one client.
#[derive(Default)]
pub struct Account {
    /// The server's own clients have none.
    budget: OnceLock<Arc<Budget>>,
    mailbox: Arc<Mailbox>,
    /// What its connection has last measured, and what its replies have grown by since.
    own_bytes: AtomicUsize,
    subscription_bytes: AtomicUsize,
    /// Its part of the total, or once it is evicted, of what is leaving. It changes under `standing`.
    charged: AtomicUsize,
    standing: Mutex<Standing>,
    /// By CLIENT NO-EVICT.
    is_spared: AtomicBool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Standing {
    #[default]
    Staying,
    Evicted,
    Gone,
}

/// An account counts until this is dropped, which is when its buffers have been.
pub struct Membership {
    budget: Arc<Budget>,
    id: u64,
}

impl Budget {
    pub fn enrol(self: &Arc<Self>, id: u64, account: &Arc<Account>) -> Membership {
        account.budget.get_or_init(|| self.clone());
        self.accounts.lock().insert(id, account.clone());
        Membership { budget: self.clone(), id }
    }

    /// Evicts at once those who no longer fit.
    pub fn set_limit(&self, bytes: usize) {
        if self.limit.swap(bytes, Relaxed) != bytes {
            self.accounts.lock().values().for_each(|account| account.charge(self));
            self.enforce();
        }
    }

    /// The memory of all clients but replicas, whether or not there is a limit.
    pub fn used_bytes(&self) -> usize {
        self.accounts.lock().values().map(|account| account.bytes()).sum()
    }

    pub fn count_evicted(&self) -> u64 {
        self.evicted.load(Relaxed)
    }

    /// Whether the clients will fit only once the evicted ones have gone. Those need a turn on their
    /// loops for that, so no other should begin on a request meanwhile.
    #[inline]
    pub fn is_draining(&self) -> bool {
        let leaving = self.leaving.load(Relaxed);
        leaving > 0
            && self.is_exceeded_with(leaving)
            && self.last_eviction.load().is_some_and(|time| time.elapsed() < MAX_DRAIN)
    }

    fn is_exceeded_with(&self, more_bytes: usize) -> bool {
        let limit = self.limit.load(Relaxed);
        limit > 0 && self.total.load(Relaxed) + more_bytes > limit
    }

    fn enforce(&self) {
        if !self.is_exceeded_with(0) {
            return;
        }
        let accounts = self.accounts.lock();
        // One that is closing anyway goes before all others.
        let mut candidates: BinaryHeap<_> = (accounts.iter())
            .filter(|(_, it)| !it.is_spared())
            .map(|(id, it)| (it.mailbox.is_closed(), it.charged.load(Relaxed), id))
            .collect();
        while self.is_exceeded_with(0)
            && let Some((.., id)) = candidates.pop()
        {
            self.evict(&accounts[id]);
        }
    }

    fn evict(&self, account: &Account) {
        let mut standing = account.standing.lock();
        if *standing != Standing::Staying {
            return;
        }
        let (bytes, was_closing) = (account.charged.load(Relaxed), account.mailbox.is_closed());
        self.total.fetch_sub(bytes, Relaxed);
        if was_closing {
            *standing = Standing::Gone;
            return account.charged.store(0, Relaxed);
        }
        *standing = Standing::Evicted;
        self.last_eviction.store(Some(Instant::now()));
        self.leaving.fetch_add(bytes, Relaxed);
        self.evicted.fetch_add(1, Relaxed);
        account.mailbox.close();
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        let Some(account) = self.budget.accounts.lock().remove(&self.id) else { return };
        let mut standing = account.standing.lock();
        let is_evicted = std::mem::replace(&mut *standing, Standing::Gone) == Standing::Evicted;
        let sum = if is_evicted { &self.budget.leaving } else { &*self.budget.total };
        sum.fetch_sub(account.charged.swap(0, Relaxed), Relaxed);
        account.own_bytes.store(0, Relaxed);
    }
}

impl Account {
    pub(super) fn new(mailbox: Arc<Mailbox>) -> Self {
        Self { mailbox, ..Self::default() }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.own_bytes.load(Relaxed) + self.subscription_bytes.load(Relaxed) + self.mailbox.bytes()
    }

    /// If it has been evicted: what it took then.
    pub fn evicted_bytes(&self) -> Option<usize> {
        (*self.standing.lock() == Standing::Evicted).then(|| self.charged.load(Relaxed))
    }

    pub fn is_spared(&self) -> bool {
        self.is_spared.load(Relaxed)
    }

    pub fn spare(&self, is_spared: bool) {
        self.is_spared.store(is_spared, Relaxed);
        self.enforce();
    }

    /// Takes a new measure of all that its connection holds.
    #[inline]
    pub fn measure(&self, own_bytes: usize) {
        self.own_bytes.store(own_bytes, Relaxed);
        if self.recount() {
            self.enforce();
        }
    }

    /// It is charged with the next measure.
    pub fn add_subscription(&self, bytes: usize) {
        self.subscription_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn remove_subscription(&self, bytes: usize) {
        self.subscription_bytes.fetch_sub(bytes, Relaxed);
    }

    /// Brings the total up to date. If that has raised it, [`Self::enforce`] is due.
    #[inline]
    #[must_use]
    pub(super) fn recount(&self) -> bool {
        let Some(budget) = self.budget.get().filter(|it| it.limit.load(Relaxed) > 0) else {
            return false;
        };
        let (bytes, charged) = (self.bytes(), self.charged.load(Relaxed));
        if bytes != charged {
            self.charge(budget);
        }
        bytes > charged
    }

    /// Evicts the largest clients, of which this may be one, until the rest fit.
    pub(super) fn enforce(&self) {
        self.budget.get().into_iter().for_each(|budget| budget.enforce());
    }

    fn charge(&self, budget: &Budget) {
        let standing = self.standing.lock();
        if *standing == Standing::Staying {
            let bytes = self.bytes();
            budget.total.fetch_add(bytes.wrapping_sub(self.charged.swap(bytes, Relaxed)), Relaxed);
        }
    }
}

impl Meter for Account {
    fn admits(&self, bytes: usize) -> bool {
        self.own_bytes.fetch_add(bytes, Relaxed);
        if self.recount() {
            self.enforce();
        }
        !self.mailbox.is_closed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn enrol<const N: usize>(budget: &Arc<Budget>) -> [(Arc<Account>, Membership); N] {
        std::array::from_fn(|id| {
            let account = Arc::default();
            let membership = budget.enrol(id as u64, &account);
            (account, membership)
        })
    }

    #[test]
    fn the_largest_go_until_the_rest_fit() {
        let budget = Arc::default();
        let clients = enrol::<5>(&budget);
        clients.iter().zip([30, 50, 10, 40, 20]).for_each(|((it, _), bytes)| it.measure(bytes));
        clients[1].0.spare(true);
        budget.set_limit(80);
        let evicted = clients.each_ref().map(|(it, _)| it.evicted_bytes());
        assert_eq!(evicted, [Some(30), None, None, Some(40), None]);

        // One that has been killed makes room as well, and is no eviction.
        clients[2].0.mailbox.close();
        assert!(clients[4].0.admits(10));
        assert!(!clients[4].0.admits(1));
        assert_eq!(budget.count_evicted(), 3);
    }

    #[test]
    fn the_sums_survive_races_with_evictions() {
        let budget = Arc::<Budget>::default();
        std::thread::scope(|scope| {
            for thread in 0..4 {
                let (budget, mut rng) = (&budget, fastrand::Rng::with_seed(thread));
                scope.spawn(move || {
                    for _ in 0..2000 {
                        let account = Arc::default();
                        let _membership = budget.enrol(thread, &account);
                        account.measure(rng.usize(..100));
                        budget.set_limit(rng.usize(..3) * 100);
                        account.admits(rng.usize(..100));
                        account.measure(rng.usize(..100));
                    }
                });
            }
        });
        assert!(budget.count_evicted() > 0);
        assert_eq!([budget.total.load(Relaxed), budget.leaving.load(Relaxed)], [0, 0]);
    }
}
