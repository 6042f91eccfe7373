//! What a node can tell of its Raft group.

use std::{collections::BTreeSet, time::Instant};

use openraft::async_runtime::WatchReceiver;

use super::{Cluster, Holdup, NodeId, View, voters};
use crate::slot::Slot;

#[derive(Default)]
pub struct RaftReport {
    pub term: u64,
    pub leader: Option<NodeId>,
    pub voters: BTreeSet<NodeId>,
}

impl RaftReport {
    pub fn most_voters_on_one_host(&self, view: &View) -> usize {
        let nodes = self.voters.iter().filter_map(|&id| view.node(id));
        voters::most_on_one_host(nodes.map(|node| &*node.profile.endpoints.ip))
    }
}

impl Cluster {
    pub fn raft_report(&self) -> RaftReport {
        let Some(raft) = self.raft() else { return RaftReport::default() };
        let metrics = raft.metrics();
        let metrics = metrics.borrow_watched();
        RaftReport {
            term: metrics.current_term,
            leader: metrics.current_leader,
            voters: metrics.membership_config.voter_ids().collect(),
        }
    }

    /// Why this node has no lease, or else why some slots are not served.
    pub fn holdup(&self) -> Option<Holdup> {
        if !self.has_lease(Instant::now()) {
            return Some(self.notice.lock().holdup().cloned().unwrap_or(Holdup::Lease));
        }
        let topology = &self.view().topology;
        let failed = topology.nodes.iter().find(|(_, it)| it.is_failed && !it.slots.is_empty());
        if let Some((&id, _)) = failed {
            let live = topology.replicas_of(id).filter(|(_, replica)| !replica.is_failed);
            return Some(Holdup::Primary(id, live.map(|(id, _)| id).collect()));
        }
        let owned: usize = topology.nodes.values().map(|node| node.slots.len()).sum();
        (owned < Slot::COUNT).then(|| Holdup::Slots(Slot::COUNT - owned))
    }
}
