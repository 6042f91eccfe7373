//! What a node can tell of its Raft group.

use std::collections::BTreeSet;

use openraft::async_runtime::WatchReceiver;

use super::{Cluster, Holdup, NodeId, View, voters};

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

    /// Why this node has no lease, if it has none.
    pub fn holdup(&self) -> Option<Holdup> {
        let is_leased = self.has_lease(std::time::Instant::now());
        (!is_leased).then(|| self.notice.lock().holdup().cloned().unwrap_or(Holdup::Lease))
    }
}
