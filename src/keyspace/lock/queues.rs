//! Who is waiting for which lock, with their thread left free.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use tokio::sync::{Notify, futures::Notified};

use super::set::LockId;

/// Every command reads a length, and only one that has to wait writes to it. So they lie apart from the
/// locks, and stay in every core's cache.
pub struct Queues {
    total: AtomicU32,
    lens: [AtomicU32; LockId::COUNT],
    /// Each signals that its lock was released or its queue got shorter.
    changes: Box<[Notify; LockId::COUNT]>,
}

impl Queues {
    pub fn new() -> Self {
        Self {
            total: AtomicU32::new(0),
            lens: [const { AtomicU32::new(0) }; _],
            changes: Box::new([const { Notify::const_new() }; _]),
        }
    }

    #[inline]
    pub fn are_empty(&self) -> bool {
        self.total.load(SeqCst) == 0
    }

    #[inline]
    pub fn is_empty(&self, id: LockId) -> bool {
        self.lens[id.index()].load(SeqCst) == 0
    }

    pub fn join(&self, id: LockId) -> Ticket<'_> {
        self.total.fetch_add(1, SeqCst);
        self.lens[id.index()].fetch_add(1, SeqCst);
        Ticket(self, id)
    }

    pub fn changed(&self, id: LockId) -> Notified<'_> {
        self.changes[id.index()].notified()
    }

    /// Follows an unlock.
    #[inline]
    pub fn wake(&self, id: LockId) {
        if !self.is_empty(id) {
            self.changes[id.index()].notify_waiters();
        }
    }
}

/// A place in a queue.
pub struct Ticket<'a>(&'a Queues, LockId);

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let Self(queues, id) = *self;
        queues.lens[id.index()].fetch_sub(1, SeqCst);
        queues.total.fetch_sub(1, SeqCst);
        queues.changes[id.index()].notify_waiters();
    }
}
