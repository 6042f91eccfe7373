//! The leader's judgement: who gets a lease, who has failed, and who takes over. It does no I/O.
//!
//! # Why a slot never has two primaries
//!
//! A primary takes writes only under a lease. A lease ends less than the node's timeout after the
//! beat that earned it was sent, and after a quorum last confirmed the leader who gave it. A replica
//! is promoted only once that timeout has passed since the last lease that this leader gave and since
//! this leader began, and no lease is given while the promotion is undecided. The same goes for
//! declaring a node failed, after which its slots may be taken from it.

mod case;
mod observed;
#[cfg(test)]
mod schedules;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use case::{Case, Decision};
use observed::{Observations, timeout_of};

use super::{Change, NodeId, Topology, message::Beat};

/// It lasts for one term.
pub struct Overseer(Observations);

impl Overseer {
    pub fn new(now: Instant) -> Self {
        Self(Observations { since: now, nodes: Default::default() })
    }

    /// Tells whether the node gets a lease.
    pub fn hear(&mut self, beat: Beat, topology: &Topology, now: Instant) -> bool {
        let Some(node) = topology.nodes.get(&beat.from) else { return false };
        let observed = self.0.nodes.entry(beat.from).or_default();
        let has_restarted = beat.profile.run != node.profile.run;
        observed.restarted = has_restarted.then(|| observed.restarted.unwrap_or(now));
        observed.successor.take_if(|successor| {
            topology.nodes.get(successor).is_none_or(|it| it.primary != Some(beat.from))
        });
        if beat.following.is_some() && beat.following == node.primary {
            observed.last_linked = Some(now);
        }
        observed.last_beat = Some((now, beat));
        let is_granted = !has_restarted
            && observed.successor.is_none()
            && !observed.is_condemned
            && !node.is_failed;
        if is_granted
            && observed.last_lease.replace(now).is_none_or(|last| now > last + timeout_of(node))
        {
            observed.leased_since = Some(now);
        }
        is_granted
    }

    /// Gives every node a whole timeout from now.
    pub fn excuse_silence(&mut self, now: Instant) {
        self.0.since = now;
    }

    pub fn depose(&mut self, primary: NodeId, successor: NodeId) {
        self.0.nodes.entry(primary).or_default().successor = Some(successor);
    }

    pub fn offsets(&self) -> BTreeMap<NodeId, u64> {
        let offset = |&id| Some((id, self.0.last_beat(id)?.1.offset?));
        self.0.nodes.keys().filter_map(offset).collect()
    }

    /// The silent replicas that keep a restarted primary from its lease.
    pub fn awaited_by(&self, primary: NodeId) -> Vec<NodeId> {
        self.0.nodes.get(&primary).map(|it| it.awaited.clone()).unwrap_or_default()
    }

    /// The nodes that have sent no beat within `period`.
    pub fn unheard(&self, topology: &Topology, period: Duration, now: Instant) -> BTreeSet<NodeId> {
        let is_unheard = |id| self.0.last_beat(id).is_none_or(|(heard, _)| now > *heard + period);
        topology.nodes.keys().copied().filter(|&id| is_unheard(id)).collect()
    }

    /// The changes that are due. Those of the last review have been made or refused.
    pub fn review(&mut self, topology: &Topology, now: Instant) -> Vec<Change> {
        self.0.nodes.retain(|id, _| topology.nodes.contains_key(id));
        for &id in topology.nodes.keys() {
            self.0.nodes.entry(id).or_default().listed.get_or_insert(now);
        }
        let case = |(&id, node)| (id, Case { seen: &self.0, topology, id, node, now }.decide());
        let decisions: Vec<_> = topology.nodes.iter().map(case).collect();
        let mut changes = Vec::new();
        for (id, decision) in decisions {
            let observed = self.0.nodes.entry(id).or_default();
            (observed.awaited, observed.is_condemned) = (Vec::new(), false);
            match decision {
                Decision::Nothing => {}
                Decision::Await(replicas) => observed.awaited = replicas,
                Decision::Make(change) => {
                    observed.is_condemned = matches!(change, Change::SetFailed(_, true));
                    if let Change::Failover { replica, .. } = change {
                        observed.successor = Some(replica);
                    }
                    changes.push(change);
                }
            }
        }
        changes
    }
}
