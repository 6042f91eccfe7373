//! Telling the leader that this node is alive, and getting a lease for it.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::{
    Cluster, Holdup, NodeId,
    message::{Beat, Pulse, Request},
};
use crate::{journal::History, keyspace::Conditions, replication::LinkState};

const BEATS_PER_TIMEOUT: u32 = 10;
const MAX_INTERVAL: Duration = Duration::from_millis(250);
/// Without a lease it beats this much more often.
const EAGERNESS: u32 = 4;
const BEATS_PER_OFFSETS: u64 = 8;

impl Cluster {
    pub(super) fn beat_interval(&self) -> Duration {
        MAX_INTERVAL.min(self.timeout() / BEATS_PER_TIMEOUT)
    }

    pub(super) async fn keep_beating(&self) {
        let (interval, mut hint) = (self.beat_interval(), None);
        for number in 0_u64.. {
            let beat = self.beat(number.is_multiple_of(BEATS_PER_OFFSETS));
            let outcome = match (self.why_raft_is_off(), hint.take().or(self.raft_report().leader))
            {
                // Such a node falls silent, so that a replica takes over.
                (Some(holdup), _) => Err(holdup),
                (None, Some(leader)) => self.renew(leader, beat.clone(), 2 * interval).await,
                (None, None) => Err(Holdup::Leader),
            };
            let is_leased = outcome.is_ok();
            if !is_leased && number.is_multiple_of(EAGERNESS.into()) {
                (hint, _) =
                    tokio::join!(self.seek_leader(beat, interval), self.call_roll(interval));
            }
            self.note_outcome(outcome);
            sleep(if is_leased { interval } else { interval / EAGERNESS }).await;
        }
    }

    fn note_outcome(&self, outcome: Result<(), Holdup>) {
        let (mut notice, usual) = (self.notice.lock(), self.timeout());
        let holdup = match outcome {
            Ok(()) => None,
            // Raft tells a forgotten node of no leader, so most of its beats go nowhere.
            Err(Holdup::Leader) if notice.holdup() == Some(&Holdup::Forgotten) => {
                Some(Holdup::Forgotten)
            }
            Err(holdup) => Some(holdup),
        };
        notice.post(holdup, usual);
    }

    fn beat(&self, wants_offsets: bool) -> Beat {
        let (primary, link) = (self.view().me.primary, self.replication.link());
        let linked = link.map(|link| link.status()).filter(|it| it.state == LinkState::Connected);
        // The offset is missing only while this holds, so it is looked at on both sides.
        let is_loading = || self.keyspace.conditions.get().contains(Conditions::LOADING);
        let (was_loading, history) = (is_loading(), self.keyspace.journal().history());
        Beat {
            from: self.id(),
            profile: self.profile(),
            offset: history.as_ref().map(|history| history.offset),
            era: history.as_ref().map(|history| History::era_of(&history.id).to_owned()),
            following: primary.filter(|_| linked.is_some()),
            is_behind: linked.is_some_and(|it| history.is_none_or(|own| own.offset < it.goal)),
            is_loading: was_loading || is_loading(),
            wants_offsets,
        }
    }

    async fn renew(&self, leader: NodeId, beat: Beat, patience: Duration) -> Result<(), Holdup> {
        let (sent, cluster) = (Instant::now(), self.view().topology.id);
        let pulse = match leader == self.id() {
            true => self.hear(beat),
            false => self.bus.call(leader, Request::Beat(beat), patience).await.unwrap_or_default(),
        };
        pulse.offsets.into_iter().for_each(|offsets| *self.offsets.lock() = offsets);
        let lease = pulse.lease.ok_or(match pulse.awaited {
            _ if pulse.is_forgotten => Holdup::Forgotten,
            awaited if !awaited.is_empty() => Holdup::Replicas(awaited),
            _ if pulse.is_from_leader => Holdup::Lease,
            _ => Holdup::Leader,
        })?;
        let caught_up = timeout(patience, self.catch_up(lease.version)).await;
        caught_up.ok().and_then(Result::ok).ok_or(Holdup::Lease)?;
        // While this node was away, the others may have gone on without it and without its leader.
        if !self.has_lease(Instant::now()) {
            self.call_roll(self.roll_patience()).await;
        }
        // A lease from a group that this node is leaving is void.
        let is_staying = || self.view().topology.id == cluster && self.later_generation().is_none();
        if !is_staying() {
            return Err(Holdup::RaftState);
        }
        timeout(patience, self.be_proven()).await.map_err(|_| Holdup::OwnData)?;
        let _staying = self.belonging.try_read().map_err(|_| Holdup::Lease)?;
        is_staying().then_some(()).ok_or(Holdup::RaftState)?;
        self.lease.extend_to(sent + Duration::from_millis(lease.millis));
        Ok(())
    }

    /// Long enough for a busy node to answer, and short enough for a lease to outlast it.
    pub(super) fn roll_patience(&self) -> Duration {
        4 * self.beat_interval()
    }

    /// Tells every node where this one is, and asks who leads. The leader cannot call a node that
    /// has moved, so Raft itself would never say.
    async fn seek_leader(&self, beat: Beat, patience: Duration) -> Option<NodeId> {
        self.raft()?;
        let view = self.view();
        let others = view.topology.nodes.keys().filter(|&&id| id != view.my_id);
        let pulses = join_all(
            others.map(|&id| self.bus.call::<Pulse>(id, Request::Beat(beat.clone()), patience)),
        )
        .await;
        pulses.into_iter().flatten().find_map(|pulse| pulse.leader)
    }
}
