//! The queues of clients that are blocked on keys.
//!
//! A change to a key that has a queue makes the key *ready*. No command runs on a stripe that has a
//! ready key, so those in the queue are served before any newcomer. Keys are served in the order in
//! which they became ready, whatever their stripes.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    ops::Bound::{Excluded, Unbounded},
    sync::atomic::{AtomicU64, Ordering},
};

use super::{
    by_database::ByDatabase,
    layout::{DbIndex, Key},
    table::Table,
};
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

/// Of one stripe.
#[derive(Default)]
#[repr(C)]
pub(super) struct Waiters {
    len: usize,
    ready: VecDeque<ReadyKey>,
    queues: ByDatabase<HashMap<Box<[u8]>, Queue>>,
}

impl Waiters {
    /// Follows a change to a key of `table`.
    #[inline]
    pub fn note_change(&mut self, db: DbIndex, key: Key<'_>, table: &Table) {
        if self.len > 0 {
            self.touch_if_useful(db, key, table);
        }
    }

    /// A change that can serve nobody must not put the key ahead of others that are pushed to first.
    fn touch_if_useful(&mut self, db: DbIndex, key: Key<'_>, table: &Table) {
        let Some(queue) = self.queue(db, key.name).filter(|it| !it.is_ready) else { return };
        let held =
            table.find(key).ok().map(|place| table.item(key.slot(), place).value().type_of());
        if queue.next(held, Ticket::default()).is_some() {
            self.touch(db, key.name);
        }
    }

    pub fn touch(&mut self, db: DbIndex, name: &[u8]) {
        // Only the order of its values matters, so all the servers in a process can share it.
        static MADE_READY: AtomicU64 = AtomicU64::new(0);
        if let Some(queue) = self.queues.get_mut(db).get_mut(name)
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
        let chosen = self.queues.get(db).into_iter().flatten().filter(|(_, queue)| test(queue));
        let names: Vec<_> = chosen.map(|(name, _)| name.clone()).collect();
        names.iter().for_each(|name| self.touch(db, name));
    }

    pub fn join(&mut self, db: DbIndex, name: &[u8], ticket: Ticket, interest: Interest) {
        let queue = self.queues.get_mut(db).entry(name.into()).or_default();
        if queue.tickets.insert(ticket, interest).is_none() {
            queue.eager += usize::from(interest == Interest::Anything);
            self.len += 1;
        }
    }

    pub fn leave(&mut self, db: DbIndex, name: &[u8], ticket: Ticket) {
        let queues = self.queues.get_mut(db);
        let Some(queue) = queues.get_mut(name) else { return };
        let Some(interest) = queue.tickets.remove(&ticket) else { return };
        queue.eager -= usize::from(interest == Interest::Anything);
        self.len -= 1;
        if queue.tickets.is_empty() {
            queues.remove(name);
        }
    }

    /// The lower, the longer its first ready key has been so.
    #[inline]
    pub fn ready_since(&self) -> Option<u64> {
        self.ready.front().map(|key| key.order)
    }

    pub fn take_ready_key(&mut self) -> Option<ReadyKey> {
        let key = self.ready.pop_front()?;
        if let Some(queue) = self.queues.get_mut(key.db).get_mut(&key.name) {
            queue.is_ready = false;
        }
        Some(key)
    }

    /// Makes the key that was taken last the first again, since its queue is not done with.
    pub fn put_back(&mut self, key: ReadyKey) {
        if let Some(queue) = self.queues.get_mut(key.db).get_mut(&key.name) {
            queue.is_ready = true;
            self.ready.push_front(key);
        }
    }

    /// The first in a key's queue after `after` who is interested in what the key holds.
    pub fn next(
        &self,
        db: DbIndex,
        name: &[u8],
        held: Option<Type>,
        after: Ticket,
    ) -> Option<Ticket> {
        self.queue(db, name)?.next(held, after)
    }

    /// How many keys have a queue, and how many have someone in it who is interested in anything.
    pub fn count_keys(&self) -> (usize, usize) {
        let queues = self.queues.iter().flat_map(|(_, queues)| queues.values());
        queues.fold((0, 0), |(all, eager), queue| (all + 1, eager + usize::from(queue.eager > 0)))
    }

    fn queue(&self, db: DbIndex, name: &[u8]) -> Option<&Queue> {
        self.queues.get(db)?.get(name)
    }
}
