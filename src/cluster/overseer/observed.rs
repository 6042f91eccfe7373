//! What a leader has seen of each node in its term.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use crate::cluster::{Node, NodeId, message::Beat};

pub struct Observations {
    pub since: Instant,
    pub nodes: HashMap<NodeId, Observed>,
}

#[derive(Default)]
pub struct Observed {
    /// When it first came under review.
    pub listed: Option<Instant>,
    pub last_beat: Option<(Instant, Beat)>,
    pub last_lease: Option<Instant>,
    /// Since when it has had one lease after another.
    pub leased_since: Option<Instant>,
    pub last_linked: Option<Instant>,
    /// When it was first heard with another run than the topology has.
    pub restarted: Option<Instant>,
    /// It is being deposed in favour of this replica, and gets no lease.
    pub successor: Option<NodeId>,
    /// It is being declared failed, and gets no lease.
    pub is_condemned: bool,
    pub awaited: Vec<NodeId>,
}

pub fn timeout_of(node: &Node) -> Duration {
    Duration::from_millis(node.profile.timeout_millis)
}

impl Observations {
    pub fn last_beat(&self, id: NodeId) -> Option<&(Instant, Beat)> {
        self.nodes.get(&id)?.last_beat.as_ref()
    }

    pub fn is_silent(&self, id: NodeId, node: &Node, now: Instant) -> bool {
        let last_sign = self.last_beat(id).map(|(heard, _)| *heard).or(self.nodes[&id].listed);
        now > last_sign.map_or(self.since, |sign| sign.max(self.since)) + timeout_of(node)
    }
}
