//! Telling the leader that this node is alive, and getting a lease for it.

use std::{
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use openraft::async_runtime::WatchReceiver;

use super::{
    Cluster, NodeId,
    message::{Beat, Pulse, Request},
};
use crate::{keyspace::Conditions, replication::LinkState};

const BEATS_PER_TIMEOUT: u32 = 10;
const MAX_INTERVAL: Duration = Duration::from_millis(250);
/// Without a lease it beats this much more often.
const EAGERNESS: u32 = 4;
const BEATS_PER_OFFSETS: u64 = 8;

impl Cluster {
    pub(super) async fn keep_beating(&self, loaded_offset: Option<u64>) {
        let interval = MAX_INTERVAL.min(self.timeout() / BEATS_PER_TIMEOUT);
        let (mut hint, mut has_served) = (None, false);
        for number in (0..).take_while(|_| !self.has_raft_failed()) {
            let beat =
                self.beat((!has_served).then_some(loaded_offset), number % BEATS_PER_OFFSETS == 0);
            let mut is_leased = false;
            if let Some(leader) = hint.take().or(self.raft_report().leader) {
                is_leased = self.renew(leader, beat.clone(), 2 * interval).await;
            }
            has_served |= is_leased;
            if !is_leased && number % u64::from(EAGERNESS) == 0 {
                hint = self.seek_leader(beat, interval).await;
            }
            tokio::time::sleep(if is_leased { interval } else { interval / EAGERNESS }).await;
        }
    }

    /// A node that cannot write its cluster file must fall silent, so that a replica takes over.
    fn has_raft_failed(&self) -> bool {
        let failure = self
            .raft()
            .and_then(|raft| raft.metrics().borrow_watched().running_state.clone().err());
        failure
            .inspect(|it| {
                tracing::error!(
                    "Raft has stopped, so this node serves no keys until it restarts: {it}"
                )
            })
            .is_some()
    }

    fn beat(&self, loaded_offset: Option<Option<u64>>, wants_offsets: bool) -> Beat {
        let (primary, link) = (self.view().me.primary, self.replication.link());
        let is_linked = link.is_some_and(|link| link.status().state == LinkState::Connected);
        // The offset is missing only while this holds, so it is looked at on both sides.
        let is_loading = || self.keyspace.conditions.get().contains(Conditions::LOADING);
        let (was_loading, history) = (is_loading(), self.keyspace.journal().history());
        let (current, is_loading) =
            (history.map(|history| history.offset), was_loading || is_loading());
        let offset = loaded_offset.filter(|_| primary.is_none()).unwrap_or(current);
        Beat {
            from: self.id,
            profile: self.profile(),
            offset,
            following: primary.filter(|_| is_linked),
            is_loading,
            wants_offsets,
        }
    }

    /// Tells whether it got a lease.
    async fn renew(&self, leader: NodeId, beat: Beat, patience: Duration) -> bool {
        let (sent, cluster) = (Instant::now(), self.view().topology.id);
        let pulse = match leader == self.id {
            true => self.hear(beat),
            false => self.bus.call(leader, Request::Beat(beat), patience).await.unwrap_or_default(),
        };
        pulse.offsets.into_iter().for_each(|offsets| *self.offsets.lock() = offsets);
        let Some(lease) = pulse.lease else { return false };
        let is_current = matches!(
            tokio::time::timeout(patience, self.catch_up(lease.version)).await,
            Ok(Ok(()))
        );
        // A lease from the group that this node is leaving is void.
        let Ok(_staying) = self.belonging.try_read() else { return false };
        if !is_current || self.view().topology.id != cluster {
            return false;
        }
        self.lease_end
            .fetch_max(self.micros(sent + Duration::from_millis(lease.millis)), Ordering::AcqRel);
        true
    }

    /// Tells every node where this one is, and asks who leads. The leader cannot call a node that
    /// has moved, so Raft itself would never say.
    async fn seek_leader(&self, beat: Beat, patience: Duration) -> Option<NodeId> {
        let view = self.view();
        let others = view.topology.nodes.keys().filter(|&&id| id != self.id);
        let pulses = join_all(
            others.map(|&id| self.bus.call::<Pulse>(id, Request::Beat(beat.clone()), patience)),
        )
        .await;
        pulses.into_iter().flatten().find_map(|pulse| pulse.leader)
    }
}
