//! What the Raft leader does: gives leases, acts on the overseer's decisions, and picks the voters.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use openraft::{ChangeMembers, EmptyNode, Instant as _, ServerState, async_runtime::WatchReceiver};
use tokio::time::sleep;

use super::{
    Change, Cluster, NodeId, Overseer,
    message::{Beat, Lease, Pulse, Request, Verdict},
    raft::Raft,
    voters::{self, Candidate},
};

const REVIEW_INTERVAL: Duration = Duration::from_millis(50);
/// A lease is this share of the timeout short of it, for clocks that run at different rates.
const LEASE_MARGIN_DIVISOR: u32 = 10;

impl Cluster {
    /// If this node leads and has applied all that earlier leaders committed: its term, and how long
    /// ago a quorum last confirmed it.
    fn leadership(&self) -> Option<(u64, Duration)> {
        self.later_generation().is_none().then_some(())?;
        let metrics = self.raft()?.metrics();
        let metrics = metrics.borrow_watched();
        let term = metrics.current_term;
        if metrics.state != ServerState::Leader
            || metrics.last_applied?.leader_id != metrics.vote.leader_id
        {
            return None;
        }
        if metrics.membership_config.voter_ids().eq([self.id()]) {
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
        let (from, is_listed) = (beat.from, self.latest.borrow().nodes.contains_key(&beat.from));
        if is_listed {
            self.bus.directory().note_sighting(from, beat.profile.endpoints.for_bus());
        }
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
            leader: Some(self.id()),
            is_from_leader: millis > 0,
            is_forgotten: !is_listed,
            awaited: overseer.awaited_by(from),
            offsets: beat.wants_offsets.then(|| overseer.offsets()),
            lease: (overseer.hear(beat, &topology, Instant::now()) && millis > 0)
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

    /// Reaches out to nodes that do not come by themselves: they may be in another generation, or
    /// not know where the leader has moved to.
    pub(super) async fn keep_calling(&self) {
        loop {
            sleep(self.beat_interval()).await;
            if self.has_lease(Instant::now()) {
                let view = self.view();
                self.bus.directory().retain(|id| view.node(id).is_some());
            }
            let (Some((term, _)), Some(raft)) = (self.leadership(), self.raft()) else { continue };
            let (view, since) = (self.view(), self.roll_patience());
            let unheard =
                self.with_overseer(term, |it| it.unheard(&view.topology, since, Instant::now()));
            let doubts = self.followers.take_forgetful().into_iter().map(async |(id, entry)| {
                if view.node(id).is_some_and(|node| node.profile.era.is_none()) {
                    // A node of the first release cannot recall, and goes on as it always has.
                    let _ = raft.trigger().allow_next_revert(&id, true).await;
                    self.followers.excuse(id);
                } else {
                    let _ = self.bus.call::<()>(id, Request::Doubt(entry), since).await;
                }
            });
            tokio::join!(join_all(doubts), self.call_on(unheard, since));
        }
    }

    /// Makes every node a learner at least, and some of them voters.
    async fn choose_voters(&self, raft: &Raft) -> Option<()> {
        let (members, nodes, voters) = {
            let (metrics, topology) = (raft.metrics(), self.latest.borrow());
            let metrics = metrics.borrow_watched();
            let members = metrics.membership_config.membership().clone();
            let candidates = topology.nodes.iter().filter_map(|(&id, node)| {
                let is_voter = members.voter_ids().any(|voter| voter == id);
                let has_log = metrics.replication.as_ref().and_then(|it| *it.get(&id)?)
                    >= metrics.last_applied;
                let (host, is_failed) = (&*node.profile.endpoints.ip, node.is_failed);
                // Nobody is made a voter while it is away or behind, and no voter is dropped for that.
                (is_voter || (has_log && !is_failed)).then(|| Candidate {
                    id,
                    host,
                    is_failed,
                    is_leader: id == self.id(),
                    is_voter,
                })
            });
            let voters = voters::choose(candidates.collect());
            let nodes: BTreeMap<NodeId, EmptyNode> =
                topology.nodes.keys().map(|&id| (id, EmptyNode {})).collect();
            (members, nodes, voters)
        };
        voters.first()?;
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
