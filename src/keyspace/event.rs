//! Keyspace notifications. They are published under the key's lock, so in the order of the changes.

use super::{DbIndex, Shard};
use crate::{config::Events, pubsub::Kind};

#[derive(Clone, Copy)]
pub struct Event {
    class: Events,
    name: &'static str,
}

impl Event {
    pub const SILENT: Self = Self::new(Events::empty(), "");
    pub const EXPIRE: Self = Self::new(Events::GENERIC, "expire");
    pub(super) const PERSIST: Self = Self::new(Events::GENERIC, "persist");
    pub(super) const DEL: Self = Self::new(Events::GENERIC, "del");
    pub(super) const NEW: Self = Self::new(Events::NEW, "new");
    pub(super) const EXPIRED: Self = Self::new(Events::EXPIRED, "expired");
    pub(super) const EVICTED: Self = Self::new(Events::EVICTED, "evicted");
    pub(super) const MISS: Self = Self::new(Events::MISS, "keymiss");

    pub const fn new(class: Events, name: &'static str) -> Self {
        Self { class, name }
    }
}

impl Shard {
    #[inline]
    pub(super) fn announce(&self, event: &Event, db: DbIndex, key: &[u8]) {
        if self.announced.intersects(event.class) {
            self.publish(event.name.as_bytes(), db, key);
        }
    }

    #[cold]
    fn publish(&self, event: &[u8], db: DbIndex, key: &[u8]) {
        let forms =
            [(Events::BY_KEY, "space", key, event), (Events::BY_EVENT, "event", event, key)];
        for (wanted, word, topic, message) in forms {
            if self.announced.contains(wanted) {
                let channel = [format!("__key{word}@{}__:", db.0).as_bytes(), topic].concat();
                self.common.hub.publish(Kind::Channel, &channel, message);
            }
        }
    }
}
