//! Passing published messages on to other nodes, in order and at most once.

use std::{collections::HashMap, mem, sync::Arc};

use parking_lot::Mutex;

use super::{Cluster, NodeId, View, bus::Names, message::Request};
use crate::{pubsub::Kind, slot::Slot};

/// More than this is dropped, if it has to wait for a node that is slow or down.
const MAX_WAITING_BYTES: usize = 64 << 20;

/// A node has an entry while a task is sending to it.
#[derive(Default)]
pub(super) struct Outboxes(Mutex<HashMap<NodeId, Outbox>>);

#[derive(Default)]
struct Outbox {
    /// Three for each message: whether it is for a shard channel, the channel, and the message.
    names: Names,
    bytes: usize,
}

const FOR_SHARD: &[u8] = b"s";

impl View {
    /// Whether this node is the owner of the channel's slot, or a replica of that.
    pub fn serves_channel(&self, channel: &[u8]) -> bool {
        self.owner(Slot::of(channel)) == Some(self.me.primary.unwrap_or(self.my_id))
    }
}

impl Cluster {
    pub fn relay(self: &Arc<Self>, kind: Kind, channel: &[u8], message: &[u8]) {
        let (view, is_for_shard) = (self.view(), kind == Kind::ShardChannel);
        let owner = view.owner(Slot::of(channel));
        let mut outboxes = self.outboxes.0.lock();
        for (&id, node) in view.topology.nodes.iter().filter(|(id, _)| **id != view.my_id) {
            if is_for_shard && owner != Some(node.primary.unwrap_or(id)) {
                continue;
            }
            let outbox = outboxes.entry(id).or_insert_with(|| {
                self.spawn(self.clone().empty_outbox(id));
                Outbox::default()
            });
            if outbox.bytes <= MAX_WAITING_BYTES {
                let names = [if is_for_shard { FOR_SHARD } else { b"" }, channel, message];
                outbox.bytes += size_of::<[Vec<u8>; 3]>() + channel.len() + message.len();
                outbox.names.extend(names.map(Vec::from));
            }
        }
    }

    async fn empty_outbox(self: Arc<Self>, id: NodeId) {
        loop {
            let names = {
                let mut outboxes = self.outboxes.0.lock();
                match outboxes.get_mut(&id).map(mem::take).filter(|it| it.bytes > 0) {
                    Some(outbox) => outbox.names,
                    None => return drop(outboxes.remove(&id)),
                }
            };
            let sent = self.bus.call_with_names::<()>(id, Request::Publish, &names, self.timeout());
            if let Err(error) = sent.await {
                tracing::debug!("lost messages for the node {id}: {error}");
            }
        }
    }

    pub(super) fn publish_here(&self, names: &[Vec<u8>]) {
        for [kind, channel, message] in names.as_chunks().0 {
            let kind = if kind == FOR_SHARD { Kind::ShardChannel } else { Kind::Channel };
            self.keyspace.hub().publish(kind, channel, message);
        }
    }
}
