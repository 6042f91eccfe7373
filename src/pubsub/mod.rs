//! Who listens to which channels on this server.
//!
//! One lock orders all messages, so every subscriber sees them in the same order. It may be taken
//! with stripes locked.

pub mod withheld;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::{Arc, atomic::Ordering},
};

use bytes::Bytes;
use parking_lot::Mutex;

use withheld::Audience;

use crate::{
    clients::{Mail, Presence, post},
    glob::Glob,
};

/// About what a subscription takes in the tables, besides its name.
const SUBSCRIPTION_BYTES: usize = 400;

/// In the order of [`Presence::subscriptions`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Channel,
    Pattern,
    ShardChannel,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];

    /// The number that a confirmation of this kind gives.
    pub fn count_for(self, client: &Presence) -> usize {
        let [channels, patterns, shard_channels] =
            client.subscriptions.each_ref().map(|count| count.load(Ordering::Relaxed));
        if self == Self::ShardChannel { shard_channels } else { channels + patterns }
    }
}

#[derive(Default)]
pub struct Hub(Mutex<State>);

#[derive(Default)]
struct State {
    /// By kind.
    registers: [Register; 3],
    /// How much may wait in a subscriber's mailbox.
    max_mail_bytes: usize,
}

#[derive(Default)]
struct Register {
    topics: HashMap<Bytes, Topic>,
    names_by_client: HashMap<u64, BTreeSet<Bytes>>,
}

struct Topic {
    pattern: Option<Glob>,
    subscribers: BTreeMap<u64, Arc<Presence>>,
}

impl Hub {
    pub fn limit_mail(&self, max_bytes: usize) {
        self.0.lock().max_mail_bytes = max_bytes;
    }

    pub fn subscribe(&self, client: &Arc<Presence>, kind: Kind, name: &[u8]) {
        let (register, name) =
            (&mut self.0.lock().registers[kind as usize], Bytes::copy_from_slice(name));
        let topic = register.topics.entry(name.clone()).or_insert_with(|| Topic {
            pattern: (kind == Kind::Pattern).then(|| Glob::new(&name)),
            subscribers: BTreeMap::new(),
        });
        topic.subscribers.insert(client.id, client.clone());
        let names = register.names_by_client.entry(client.id).or_default();
        let bytes = SUBSCRIPTION_BYTES + name.len();
        if names.insert(name) {
            client.account.add_subscription(bytes);
        }
        client.subscriptions[kind as usize].store(names.len(), Ordering::Relaxed);
    }

    pub fn unsubscribe(&self, client: &Presence, kind: Kind, name: &[u8]) {
        self.0.lock().registers[kind as usize].remove(client, kind, name);
    }

    pub fn unsubscribe_from_all(&self, client: &Presence) {
        for kind in Kind::ALL.into_iter().filter(|_| client.is_subscriber()) {
            self.names_of(client, kind).iter().for_each(|it| self.unsubscribe(client, kind, it));
        }
    }

    pub fn names_of(&self, client: &Presence, kind: Kind) -> Vec<Bytes> {
        let register = &self.0.lock().registers[kind as usize];
        register.names_by_client.get(&client.id).into_iter().flatten().cloned().collect()
    }

    /// Ends the subscriptions to the other shard channels, and tells their clients.
    pub fn keep_shard_channels(&self, keeps: impl Fn(&[u8]) -> bool) {
        let (kind, state) = (Kind::ShardChannel, &mut *self.0.lock());
        let register = &mut state.registers[kind as usize];
        let lost: Vec<_> = register.topics.extract_if(|name, _| !keeps(name)).collect();
        for (name, topic) in lost {
            for client in topic.subscribers.values() {
                let mail = Mail::Unsubscribed(name.clone(), kind.count_for(client) - 1);
                post(&Arc::new(mail), [client], state.max_mail_bytes);
                register.remove(client, kind, &name);
            }
        }
    }

    /// Returns the number of deliveries. A message to a channel also goes to the patterns it matches.
    pub fn publish(&self, kind: Kind, channel: &[u8], message: &[u8]) -> usize {
        let State { registers, max_mail_bytes } = &*self.0.lock();
        let (mut copies, mut deliveries, is_withheld) = (None, 0, withheld::is_on());
        let mut send = |topic: &Topic, word, pattern: Option<&Bytes>| {
            deliveries += topic.subscribers.len();
            if is_withheld {
                return;
            }
            let copies =
                copies.get_or_insert_with(|| [channel, message].map(Bytes::copy_from_slice));
            let mail =
                Arc::new(Mail::Push(word, pattern.into_iter().chain(&*copies).cloned().collect()));
            post(&mail, topic.subscribers.values(), *max_mail_bytes);
        };
        if let Some(topic) = registers[kind as usize].topics.get(channel) {
            send(topic, if kind == Kind::Channel { "message" } else { "smessage" }, None);
        }
        if kind == Kind::Channel {
            for (name, topic) in &registers[Kind::Pattern as usize].topics {
                if topic.pattern.as_ref().is_some_and(|pattern| pattern.matches(channel)) {
                    send(topic, "pmessage", Some(name));
                }
            }
        }
        if deliveries > 0 {
            withheld::keep(kind, channel, message, Audience::ThisServer);
        }
        deliveries
    }

    /// Those that have a subscriber.
    pub fn names(&self, kind: Kind) -> Vec<Bytes> {
        self.0.lock().registers[kind as usize].topics.keys().cloned().collect()
    }

    pub fn count_names(&self, kind: Kind) -> usize {
        self.0.lock().registers[kind as usize].topics.len()
    }

    pub fn count_subscribers(&self, kind: Kind, name: &[u8]) -> usize {
        self.0.lock().registers[kind as usize].topics.get(name).map_or(0, |it| it.subscribers.len())
    }
}

impl Register {
    fn remove(&mut self, client: &Presence, kind: Kind, name: &[u8]) {
        let Some(names) = self.names_by_client.get_mut(&client.id) else { return };
        if names.remove(name) {
            client.account.remove_subscription(SUBSCRIPTION_BYTES + name.len());
        }
        client.subscriptions[kind as usize].store(names.len(), Ordering::Relaxed);
        if names.is_empty() {
            self.names_by_client.remove(&client.id);
        }
        if let Some(topic) = self.topics.get_mut(name) {
            topic.subscribers.remove(&client.id);
            if topic.subscribers.is_empty() {
                self.topics.remove(name);
            }
        }
    }
}
