//! The queues of clients that are blocked on keys.
//!
//! A change to a key that has a queue makes the key *ready*. No command runs on a shard that has a
//! ready key, so those in the queue are served before any newcomer. Keys are served in the order in
//! which they became ready, whatever their shards.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    ops::Bound::{Excluded, Unbounded},
    sync::atomic::{AtomicU64, Ordering},
};

use super::{Access, DbIndex, layout::Key, table::Table};
use crate::value::Type;

/// A place in the queues. The lower is served first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    /// From 1.
    pub order: u64,
    pub client: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Interest {
    /// In the key while it has this type.
    Holding(Type),
    /// In any change, its deletion too.
    Anything,
}

#[derive(Default)]
struct Queue {
    tickets: BTreeMap<Ticket, Interest>,
    /// How many are interested in anything.
    eager: usize,
    is_ready: bool,
}

impl Queue {
    /// The first after `after` who is interested in a key that holds this type, or is missing.
    fn next(&self, held: Option<Type>, after: Ticket) -> Option<Ticket> {
        if held.is_none() && self.eager == 0 {
            return None;
        }
        let mut later = self.tickets.range((Excluded(after), Unbounded));
        later
            .find(|(_, it)| **it == Interest::Anything || Some(**it) == held.map(Interest::Holding))
            .map(|(&ticket, _)| ticket)
    }
}

pub struct ReadyKey {
    pub db: DbIndex,
    pub name: Box<[u8]>,
    /// Higher than that of any key that became ready before it.
    order: u64,
}

/// Of one shard.
pub(super) struct Waiters {
    /// By database.
    queues: Box<[HashMap<Box<[u8]>, Queue>]>,
    len: usize,
    ready: VecDeque<ReadyKey>,
}

impl Waiters {
    pub fn new(databases: usize) -> Self {
        Self {
            queues: (0..databases).map(|_| HashMap::new()).collect(),
            len: 0,
            ready: VecDeque::new(),
        }
    }

    /// Follows a change to a key of `table`.
    #[inline]
    pub fn note_change(&mut self, db: DbIndex, key: Key<'_>, table: &Table) {
        if self.len > 0 {
            self.touch_if_useful(db, key, table);
        }
    }

    /// A change that can serve nobody must not put the key ahead of others that are pushed to first.
    fn touch_if_useful(&mut self, db: DbIndex, key: Key<'_>, table: &Table) {
        let Some(queue) = self.queues[db.0].get(key.name).filter(|it| !it.is_ready) else { return };
        let held = table.find(key).ok().map(|place| table.item(key.slot, place).value().type_of());
        if queue.next(held, Ticket::default()).is_some() {
            self.touch(db, key.name);
        }
    }

    fn touch(&mut self, db: DbIndex, name: &[u8]) {
        // Only the order of its values matters, so all the servers in a process can share it.
        static MADE_READY: AtomicU64 = AtomicU64::new(0);
        if let Some(queue) = self.queues[db.0].get_mut(name)
            && !std::mem::replace(&mut queue.is_ready, true)
        {
            let order = MADE_READY.fetch_add(1, Ordering::Relaxed);
            self.ready.push_back(ReadyKey { db, name: name.into(), order });
        }
    }

    /// Follows the emptying of a database, which serves only those interested in anything.
    pub fn touch_eager(&mut self, db: DbIndex) {
        self.touch_where(db, |queue| queue.eager > 0);
    }

    pub fn touch_all(&mut self, db: DbIndex) {
        self.touch_where(db, |_| true);
    }

    fn touch_where(&mut self, db: DbIndex, test: impl Fn(&Queue) -> bool) {
        let chosen = self.queues[db.0].iter().filter(|(_, queue)| test(queue));
        let names: Vec<_> = chosen.map(|(name, _)| name.clone()).collect();
        names.iter().for_each(|name| self.touch(db, name));
    }
}

impl Access<'_> {
    fn waiters(&mut self, name: &[u8]) -> &mut Waiters {
        let shard = self.layout().shard_of_key(name);
        &mut self.shard_mut(shard).waiters
    }

    pub fn join_queue(&mut self, db: DbIndex, name: &[u8], ticket: Ticket, interest: Interest) {
        let waiters = self.waiters(name);
        let queue = waiters.queues[db.0].entry(name.into()).or_default();
        if queue.tickets.insert(ticket, interest).is_none() {
            queue.eager += usize::from(interest == Interest::Anything);
            waiters.len += 1;
        }
    }

    pub fn leave_queue(&mut self, db: DbIndex, name: &[u8], ticket: Ticket) {
        let waiters = self.waiters(name);
        let Some(queue) = waiters.queues[db.0].get_mut(name) else { return };
        let Some(interest) = queue.tickets.remove(&ticket) else { return };
        queue.eager -= usize::from(interest == Interest::Anything);
        waiters.len -= 1;
        if queue.tickets.is_empty() {
            waiters.queues[db.0].remove(name);
        }
    }

    pub fn make_ready(&mut self, db: DbIndex, name: &[u8]) {
        self.waiters(name).touch(db, name);
    }

    #[inline]
    pub fn has_ready_keys(&self) -> bool {
        self.shards.iter().any(|shard| !shard.waiters.ready.is_empty())
    }

    /// The one that has been ready for longest, of the locked shards.
    pub fn take_ready_key(&mut self) -> Option<ReadyKey> {
        let all = self.shards.iter_mut().map(|shard| &mut shard.waiters);
        let (_, waiters) =
            all.filter_map(|it| Some((it.ready.front()?.order, it))).min_by_key(|it| it.0)?;
        let key = waiters.ready.pop_front()?;
        if let Some(queue) = waiters.queues[key.db.0].get_mut(&key.name) {
            queue.is_ready = false;
        }
        Some(key)
    }

    /// Makes the key that was taken last the first again, since its queue is not done with.
    pub fn put_back(&mut self, key: ReadyKey) {
        let waiters = self.waiters(&key.name);
        if let Some(queue) = waiters.queues[key.db.0].get_mut(&key.name) {
            queue.is_ready = true;
            waiters.ready.push_front(key);
        }
    }

    /// The first in a key's queue after `after` who is interested in the key as it is now.
    pub fn next_waiter(&mut self, db: DbIndex, name: &[u8], after: Ticket) -> Option<Ticket> {
        self.select(db);
        let held = self.peek(name).map(|item| item.value().type_of());
        self.waiters(name).queues[db.0].get(name)?.next(held, after)
    }

    /// How many keys of the locked shards have a queue.
    pub fn count_awaited_keys(&self) -> usize {
        self.shards.iter().flat_map(|shard| &shard.waiters.queues).map(HashMap::len).sum()
    }

    /// Those whose queue has someone who is interested in anything.
    pub fn count_eagerly_awaited_keys(&self) -> usize {
        let queues = self.shards.iter().flat_map(|shard| &shard.waiters.queues);
        queues.flat_map(HashMap::values).filter(|queue| queue.eager > 0).count()
    }
}
