//! Keyspace notifications. They are published under the key's lock, so in the order of the changes.

use super::layout::DbIndex;
use crate::{
    config::Events,
    pubsub::{Hub, Kind},
};

#[derive(Clone, Copy)]
pub struct Event {
    pub(super) class: Events,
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

    #[cold]
    pub(super) fn publish(&self, announced: Events, hub: &Hub, db: DbIndex, key: &[u8]) {
        let event = self.name.as_bytes();
        let forms =
            [(Events::BY_KEY, "space", key, event), (Events::BY_EVENT, "event", event, key)];
        for (wanted, word, topic, message) in forms {
            if announced.contains(wanted) {
                let channel = [format!("__key{word}@{}__:", db.0).as_bytes(), topic].concat();
                hub.publish(Kind::Channel, &channel, message);
            }
        }
    }
}
