//! What the Raft leader does: gives leases, acts on the overseer's decisions, and picks the voters.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use openraft::{ChangeMembers, EmptyNode, Instant as _, ServerState, async_runtime::WatchReceiver};
use tokio::time::sleep;

use super::{
    Change, Cluster, NodeId, Overseer,
    message::{Beat, Lease, Pulse, Verdict},
    raft::Raft,
};

const REVIEW_INTERVAL: Duration = Duration::from_millis(50);
const MAX_VOTERS: usize = 5;
/// A lease is this share of the timeout short of it, for clocks that run at different rates.
const LEASE_MARGIN_DIVISOR: u32 = 10;

impl Cluster {
    /// If this node leads and has applied all that earlier leaders committed: its term, and how long
    /// ago a quorum last confirmed it.
    fn leadership(&self) -> Option<(u64, Duration)> {
        let metrics = self.raft()?.metrics();
        let metrics = metrics.borrow_watched();
        let term = metrics.current_term;
        if metrics.state != ServerState::Leader
            || metrics.last_applied?.leader_id != metrics.vote.leader_id
        {
            return None;
        }
        if metrics.membership_config.voter_ids().eq([self.id]) {
            return Some((term, Duration::ZERO));
        }
        Some((term, metrics.last_quorum_acked?.elapsed()))
    }

    fn with_overseer<R>(&self, term: u64, work: impl FnOnce(&mut Overseer) -> R) -> R {
        let mut overseer = self.overseer.lock();
        overseer.take_if(|(its_term, _)| *its_term != term);
        work(&mut overseer.get_or_insert_with(|| (term, Overseer::new(Instant::now()))).1)
    }

    pub(super) fn hear(&self, beat: Beat) -> Pulse {
        self.bus.note_sighting(beat.from, beat.profile.endpoints.for_bus());
        let Some((term, unconfirmed)) = self.leadership() else {
            return Pulse { leader: self.raft_report().leader, ..Pulse::default() };
        };
        let topology = self.latest.borrow();
        let timeout = topology.nodes.get(&beat.from).map_or(0, |node| node.profile.timeout_millis);
        let timeout = Duration::from_millis(timeout);
        let millis = (timeout - timeout / LEASE_MARGIN_DIVISOR)
            .saturating_sub(unconfirmed)
            .as_millis() as u64;
        self.with_overseer(term, |overseer| Pulse {
            leader: Some(self.id),
            offsets: beat.wants_offsets.then(|| overseer.offsets()),
            lease: overseer
                .hear(beat, &topology, Instant::now())
                .then_some(Lease { millis, version: topology.version }),
        })
    }

    /// `None` unless this node leads, or if it stops leading before it knows.
    pub(super) async fn commit(&self, change: Change) -> Option<Verdict> {
        let (raft, forgets) = (self.raft()?, matches!(change, Change::Forget(_)));
        let verdict = raft.client_write(change).await.ok()?.data;
        // The node may be reset as soon as we answer, and must have no vote by then.
        if forgets {
            self.choose_voters(&raft).await?;
        }
        Some(verdict)
    }

    /// As [`Self::commit`].
    pub(super) async fn force_failover(&self, replica: NodeId) -> Option<Verdict> {
        loop {
            let (term, _) = self.leadership()?;
            let (primary, version) = {
                let topology = self.latest.borrow();
                (topology.nodes.get(&replica)?.primary, topology.version)
            };
            let Some(primary) = primary else { return Some(Ok(version)) };
            self.with_overseer(term, |overseer| overseer.depose(primary, replica));
            sleep(REVIEW_INTERVAL).await;
        }
    }

    pub(super) async fn keep_overseeing(&self) {
        let mut last_fit = Instant::now();
        loop {
            sleep(REVIEW_INTERVAL).await;
            let Some((term, _)) = self.leadership().filter(|it| it.1 < self.timeout() / 2) else {
                continue;
            };
            // After a pause or a partition of its own, the silence of others means nothing.
            if std::mem::replace(&mut last_fit, Instant::now()).elapsed() > self.timeout() / 2 {
                self.with_overseer(term, |overseer| overseer.excuse_silence(Instant::now()));
            }
            let changes = self.with_overseer(term, |overseer| {
                overseer.review(&self.latest.borrow(), Instant::now())
            });
            for change in changes {
                tracing::info!("As the leader: {change}");
                self.commit(change).await;
                last_fit = Instant::now();
            }
        }
    }

    pub(super) async fn keep_voters(&self) {
        loop {
            sleep(REVIEW_INTERVAL).await;
            if let Some(raft) = self.leadership().and(self.raft()) {
                self.choose_voters(&raft).await;
            }
        }
    }

    /// Makes every node a learner at least, and an odd number of live ones voters.
    async fn choose_voters(&self, raft: &Raft) -> Option<()> {
        let (members, mut ranked) = {
            let (metrics, topology) = (raft.metrics(), self.latest.borrow());
            let metrics = metrics.borrow_watched();
            let members = metrics.membership_config.membership().clone();
            let rank = |(&id, node): (&NodeId, &super::Node)| {
                let is_voter = members.voter_ids().any(|voter| voter == id);
                let has_log = metrics.replication.as_ref().and_then(|it| *it.get(&id)?)
                    >= metrics.last_applied;
                // Nobody is made a voter while it is away or behind, and no voter is dropped for that.
                let is_fit = is_voter || (has_log && !node.is_failed);
                (!is_fit, node.is_failed, id != self.id, !is_voter, id)
            };
            let ranked: Vec<_> = topology.nodes.iter().map(rank).collect();
            (members, ranked)
        };
        let nodes: BTreeMap<NodeId, EmptyNode> =
            ranked.iter().map(|rank| (rank.4, EmptyNode {})).collect();
        ranked.retain(|rank| !rank.0);
        ranked.sort();
        let count = (ranked.len().min(MAX_VOTERS).checked_sub(1)? & !1) + 1;
        let voters: BTreeSet<NodeId> = ranked[..count].iter().map(|rank| rank.4).collect();
        let mut changes = Vec::new();
        if nodes.keys().any(|id| members.get_node(id).is_none()) {
            changes.push(ChangeMembers::AddNodes(nodes.clone()));
        }
        if members.get_joint_config()[..] != [voters.clone()] {
            changes.push(ChangeMembers::ReplaceAllVoters(voters));
        }
        let gone: BTreeSet<NodeId> =
            members.nodes().map(|(&id, _)| id).filter(|id| !nodes.contains_key(id)).collect();
        changes.extend((!gone.is_empty()).then_some(ChangeMembers::RemoveNodes(gone)));
        for change in changes {
            raft.change_membership(change, true).await.ok()?;
        }
        Some(())
    }
}
