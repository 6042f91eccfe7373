//! WATCH: telling a client whether certain keys have changed.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use super::{Access, DbIndex, ShardSet};

/// Written and read under the lock of a watched key's shard, which orders the accesses.
type Alarm = Arc<AtomicBool>;

/// The keys that one client watches. It must be cleared before it is dropped.
#[derive(Default)]
pub struct Watch {
    keys: Vec<(DbIndex, Box<[u8]>)>,
    shards: ShardSet,
    alarm: Alarm,
}

impl Watch {
    /// What [`Self::is_intact`] and [`Self::clear`] need locked.
    pub fn shards(&self) -> ShardSet {
        self.shards
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn add(&mut self, access: &mut Access<'_>, name: &[u8]) {
        let db = access.selected();
        let shard = access.layout().shard_of_key(name);
        // A key that had already expired must not count as changed when it is deleted.
        access.entry(name);
        if access.shard_mut(shard).watchers(db).add(name, &self.alarm) {
            self.keys.push((db, name.into()));
            self.shards = self.shards.union(shard.into());
        }
    }

    /// Whether no watched key has changed or expired.
    pub fn is_intact(&self, access: &mut Access<'_>) -> bool {
        for (db, name) in &self.keys {
            access.entry_in(*db, name);
        }
        !self.alarm.load(Ordering::Relaxed)
    }

    pub fn clear(&mut self, access: &mut Access<'_>) {
        for (db, name) in std::mem::take(&mut self.keys) {
            let shard = access.layout().shard_of_key(&name);
            access.shard_mut(shard).watchers(db).remove(&name, &self.alarm);
        }
        self.shards = ShardSet::default();
        self.alarm.store(false, Ordering::Relaxed);
    }
}

/// Who watches which keys of one table.
#[derive(Default)]
pub(super) struct Watchers(HashMap<Box<[u8]>, Vec<Alarm>>);

impl Watchers {
    #[inline]
    pub fn touch(&self, name: &[u8]) {
        if !self.0.is_empty() {
            self.0
                .get(name)
                .into_iter()
                .flatten()
                .for_each(|alarm| alarm.store(true, Ordering::Relaxed));
        }
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.0.keys().map(|name| &**name)
    }

    /// Tells whether this client is new to the key.
    fn add(&mut self, name: &[u8], alarm: &Alarm) -> bool {
        let alarms = self.0.entry(name.into()).or_default();
        let is_new = !alarms.iter().any(|other| Arc::ptr_eq(other, alarm));
        alarms.extend(is_new.then(|| alarm.clone()));
        is_new
    }

    fn remove(&mut self, name: &[u8], alarm: &Alarm) {
        let Some(alarms) = self.0.get_mut(name) else { return };
        alarms.retain(|other| !Arc::ptr_eq(other, alarm));
        if alarms.is_empty() {
            self.0.remove(name);
        }
    }
}
