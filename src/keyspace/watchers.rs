//! The keys that clients watch, as a write finds them.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

/// Written and read under the lock of a watched key's stripe, which orders the accesses.
pub type Alarm = Arc<AtomicBool>;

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
    pub fn add(&mut self, name: &[u8], alarm: &Alarm) -> bool {
        let alarms = self.0.entry(name.into()).or_default();
        let is_new = !alarms.iter().any(|other| Arc::ptr_eq(other, alarm));
        alarms.extend(is_new.then(|| alarm.clone()));
        is_new
    }

    pub fn remove(&mut self, name: &[u8], alarm: &Alarm) {
        let Some(alarms) = self.0.get_mut(name) else { return };
        alarms.retain(|other| !Arc::ptr_eq(other, alarm));
        if alarms.is_empty() {
            self.0.remove(name);
        }
    }
}
