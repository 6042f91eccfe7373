//! The queues of clients that are blocked on keys.
//!
//! A change to a key that has a queue makes the key *ready*. No command runs on a shard that has a
//! ready key, so those in the queue are served before any newcomer.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    ops::Bound::{Excluded, Unbounded},
};

use super::{Access, DbIndex};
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

/// Of one shard.
pub(super) struct Waiters {
    /// By database.
    queues: Box<[HashMap<Box<[u8]>, Queue>]>,
    len: usize,
    ready: VecDeque<(DbIndex, Box<[u8]>)>,
}

impl Waiters {
    pub fn new(databases: usize) -> Self {
        Self {
            queues: (0..databases).map(|_| HashMap::new()).collect(),
            len: 0,
            ready: VecDeque::new(),
        }
    }

    #[inline]
    pub fn touch(&mut self, db: DbIndex, name: &[u8]) {
        if self.len > 0
            && let Some(queue) = self.queues[db.0].get_mut(name)
            && !std::mem::replace(&mut queue.is_ready, true)
        {
            self.ready.push_back((db, name.into()));
        }
    }

    pub fn touch_all(&mut self, db: DbIndex) {
        let names: Vec<_> = self.queues[db.0].keys().cloned().collect();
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

    pub fn take_ready_key(&mut self) -> Option<(DbIndex, Box<[u8]>)> {
        let (db, name) =
            self.shards.iter_mut().find_map(|shard| shard.waiters.ready.pop_front())?;
        if let Some(queue) = self.waiters(&name).queues[db.0].get_mut(&name) {
            queue.is_ready = false;
        }
        Some((db, name))
    }

    /// The first in a key's queue after `after` who is interested in the key as it is now.
    pub fn next_waiter(&mut self, db: DbIndex, name: &[u8], after: Ticket) -> Option<Ticket> {
        self.select(db);
        let held = self.peek(name).map(|item| Interest::Holding(item.value().type_of()));
        let queue = self.waiters(name).queues[db.0]
            .get(name)
            .filter(|it| held.is_some() || it.eager > 0)?;
        let mut later = queue.tickets.range((Excluded(after), Unbounded));
        later
            .find(|(_, it)| **it == Interest::Anything || Some(**it) == held)
            .map(|(&ticket, _)| ticket)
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
