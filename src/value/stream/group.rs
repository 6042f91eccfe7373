//! Consumer groups: how far each has read, and what its consumers have yet to acknowledge.

use std::{collections::BTreeMap, ops::RangeInclusive, sync::Arc};

use super::{Entries, Id, IdMap, tree_size};
use crate::{boxed::allocated, clock::Timestamp, dict::HeapSize};

/// How far a group has read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub last_id: Id,
    /// How many entries the stream has ever had up to there, if that is known. It is not negative.
    pub entries_read: Option<i64>,
}

impl Progress {
    /// Moves on to the entry that follows.
    pub fn advance(&mut self, id: Id, entries: &Entries) {
        let counted = self.entries_read.filter(|_| !entries.has_gaps_from(id));
        let counted = counted.map(|read| read.saturating_add(1));
        *self = Self { last_id: id, entries_read: counted.or_else(|| entries.added_up_to(id)) };
    }

    /// How many entries are left to read, if that follows without counting.
    pub fn lag(self, entries: &Entries) -> Option<i64> {
        let added = entries.history.added;
        let counted =
            self.entries_read.filter(|_| added > 0 && !entries.has_gaps_from(self.last_id));
        Some(added - counted.or_else(|| entries.added_up_to(self.last_id))?)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    /// Of the latest.
    pub time: Timestamp,
    /// It is not negative.
    pub count: i64,
}

/// An entry that was delivered and is not acknowledged. It may have left the stream since.
#[derive(Clone)]
pub struct Pending {
    pub owner: Arc<[u8]>,
    pub delivery: Delivery,
}

#[derive(Clone)]
pub struct Consumer {
    name: Arc<[u8]>,
    /// When it last tried to read or claim.
    pub seen: Timestamp,
    /// When it last got something to acknowledge.
    pub active: Option<Timestamp>,
    pending: IdMap<()>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub fn pending_ids(&self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Id> {
        self.pending.range(ids).map(|(id, ())| id)
    }
}

impl HeapSize for Consumer {
    fn heap_size(&self) -> usize {
        allocated(self.name.len() + 2 * size_of::<usize>()) + self.pending.heap_size()
    }
}

/// Each pending entry is also among those of its owner, and of no other consumer.
#[derive(Clone, Default)]
pub struct Group {
    pub progress: Progress,
    pending: IdMap<Pending>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
    consumer_bytes: usize,
}

impl HeapSize for Group {
    fn heap_size(&self) -> usize {
        self.pending.heap_size() + tree_size(&self.consumers) + self.consumer_bytes
    }
}

impl Group {
    pub fn new(progress: Progress) -> Self {
        Self { progress, ..Self::default() }
    }

    pub fn pending(&self) -> &IdMap<Pending> {
        &self.pending
    }

    /// One consumer's part of [`Self::pending`].
    pub fn pending_of(
        &self,
        consumer: &Consumer,
        ids: RangeInclusive<Id>,
    ) -> impl Iterator<Item = (Id, &Pending)> {
        consumer.pending_ids(ids).filter_map(|id| Some((id, self.pending.get(id)?)))
    }

    /// In the order of their names.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> + Clone {
        self.consumers.values()
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// Tells whether it is new. One that is not stays as it is.
    pub fn add_consumer(&mut self, name: &[u8], seen: Timestamp) -> bool {
        if self.consumers.contains_key(name) {
            return false;
        }
        let consumer =
            Consumer { name: name.into(), seen, active: None, pending: IdMap::default() };
        self.consumer_bytes += consumer.heap_size();
        self.consumers.insert(consumer.name.clone(), consumer);
        true
    }

    /// Its pending entries go with it. Returns how many there were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        self.consumer_bytes -= consumer.heap_size();
        consumer.pending_ids(Id::ALL).for_each(|id| _ = self.pending.remove(id));
        Some(consumer.pending_count())
    }

    /// Makes an entry pending for a consumer that exists, and takes it from any other.
    pub fn assign(&mut self, id: Id, consumer: &[u8], delivery: Delivery) {
        let owner = self.edit_consumer(consumer, |consumer| {
            consumer.pending.insert(id, ());
            consumer.name.clone()
        });
        let former = self.pending.insert(id, Pending { owner, delivery });
        if let Some(former) = former.filter(|former| *former.owner != *consumer) {
            self.edit_consumer(&former.owner, |former| former.pending.remove(id));
        }
    }

    pub fn acknowledge(&mut self, id: Id) -> Option<Pending> {
        let pending = self.pending.remove(id)?;
        self.edit_consumer(&pending.owner, |owner| owner.pending.remove(id));
        Some(pending)
    }

    fn edit_consumer<R>(&mut self, name: &[u8], change: impl FnOnce(&mut Consumer) -> R) -> R {
        let consumer = self.consumers.get_mut(name).expect("an owner is a consumer");
        self.consumer_bytes -= consumer.heap_size();
        let result = change(consumer);
        self.consumer_bytes += consumer.heap_size();
        result
    }
}
