//! Which Raft group this node is in. It starts in one of its own, and leaves that to join another.

use std::{
    collections::BTreeSet,
    io,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use openraft::{SnapshotPolicy, async_runtime::WatchReceiver};
use tokio::runtime::Handle;

use super::{
    Change, Cluster, Node, NodeId, Profile, Refusal, SlotSet, Topology,
    message::{Greeting, Request, Welcome},
    raft::{Machine, Membership, Network, Raft, Store},
};
use crate::{config::Address, position::Seed};

const ENTRIES_PER_SNAPSHOT: u64 = 1000;
/// A meeting waits for a change to be committed, and perhaps for an election before that.
const TIMEOUTS_PER_MEETING: u32 = 3;

pub fn founding(id: NodeId, profile: Profile, seed: Seed) -> Membership {
    let nodes = [(id, Node { profile, ..Node::default() })].into();
    let genesis =
        Topology { id: NodeId::random(), seed: seed.to_hex(), nodes, ..Topology::default() };
    Membership { id, at_joining: genesis.clone(), genesis }
}

/// A dead leader is replaced within half of the node timeout, before the leases that it gave run out.
fn raft_config(node_timeout: Duration, enable_elect: bool) -> io::Result<openraft::Config> {
    let election_timeout_max = (node_timeout.as_millis() as u64 / 4).clamp(100, 1500);
    let config = openraft::Config {
        election_timeout_max,
        election_timeout_min: election_timeout_max * 3 / 5,
        heartbeat_interval: election_timeout_max / 4,
        install_snapshot_timeout: node_timeout.as_millis() as u64,
        snapshot_policy: SnapshotPolicy::LogsSinceLast(ENTRIES_PER_SNAPSHOT),
        max_in_snapshot_log_to_keep: ENTRIES_PER_SNAPSHOT / 10,
        backoff: format!("{}ms", election_timeout_max / 4),
        enable_elect,
        enable_pre_vote: Some(true),
        enable_leader_restore: Some(false),
        // A node may have been restored from a backup, with its cluster file.
        allow_log_reversion: Some(true),
        ..openraft::Config::default()
    };
    config.validate().map_err(io::Error::other)
}

async fn stand_once_caught_up(raft: Raft, store: Store) {
    let mut metrics = raft.data_metrics();
    while !store.has_caught_up() {
        if metrics.changed().await.is_err() {
            return;
        }
    }
    raft.runtime_config().elect(true);
}

impl Cluster {
    /// The first call settles which thread is the cluster's.
    pub async fn start_raft(&self) -> io::Result<()> {
        self.runtime.get_or_init(Handle::current);
        let store = self.store.lock().clone();
        // The old log may name this node as a voter, even the only one, from before it was reset.
        let may_stand = store.has_caught_up();
        let config = Arc::new(raft_config(self.timeout(), may_stand)?);
        let is_founder = store.membership().genesis.nodes.contains_key(&self.id)
            && store.membership().at_joining.version == 0;
        let machine = Machine::new(store.clone(), self.latest.clone());
        let raft = Raft::new(self.id, config, Network(self.bus.clone()), store.clone(), machine)
            .await
            .map_err(io::Error::other)?;
        if is_founder && !raft.is_initialized().await.map_err(io::Error::other)? {
            raft.initialize(BTreeSet::from([self.id])).await.map_err(io::Error::other)?;
        } else if !may_stand {
            tokio::spawn(stand_once_caught_up(raft.clone(), store));
        } else if raft.voter_ids().eq([self.id]) {
            raft.trigger().elect(false).await.map_err(io::Error::other)?;
        }
        *self.raft.lock() = Some(raft);
        Ok(())
    }

    /// Makes one cluster of this node's and that of the node whose cluster port is at `address`.
    pub async fn meet(&self, address: Address) -> Result<(), Refusal> {
        let greeting: Greeting = self.ask(&address, Request::Hello).await?;
        if greeting.cluster == self.view().topology.id {
            return Ok(());
        }
        if self.can_join().await {
            return self.join(address).await;
        }
        if !greeting.can_join {
            return Err(
                "Neither node can join the other: one of them must be alone and have no keys"
                    .to_owned(),
            );
        }
        let own = self.profile().endpoints.for_bus();
        self.ask::<Result<(), Refusal>>(&address, Request::Invite(own.host, own.port)).await?
    }

    pub(super) async fn can_join(&self) -> bool {
        self.view().is_alone() && !self.has_keys().await
    }

    pub(super) async fn has_keys(&self) -> bool {
        self.keyspace.lock_all().await.key_count() > 0
    }

    pub(super) async fn join(&self, address: Address) -> Result<(), Refusal> {
        let _changing = self.belonging.write().await;
        // With no lease it stays empty.
        self.lease_end.store(0, Ordering::Release);
        if !self.can_join().await {
            return Err("The node that is to join must be alone and have no keys".to_owned());
        }
        let request = Request::Join {
            id: self.id,
            profile: self.profile(),
            slots: self.view().me.slots.clone(),
        };
        let Welcome { genesis, topology } =
            self.ask::<Result<_, Refusal>>(&address, request).await??;
        tracing::info!(nodes = topology.nodes.len(), "Joining the cluster at {address}");
        self.change_group(Membership { id: self.id, genesis, at_joining: topology }).await
    }

    pub(super) async fn admit(
        &self,
        id: NodeId,
        profile: Profile,
        slots: SlotSet,
    ) -> Result<Welcome, Refusal> {
        let _staying =
            self.belonging.try_read().map_err(|_| "that node is joining a cluster itself")?;
        if self.raft().is_some_and(|raft| raft.voter_ids().any(|voter| voter == id)) {
            return Err(format!("The cluster must first FORGET this node's former self, {id}"));
        }
        // The newcomer can reach nobody whose address is not on record.
        if self.view().me.profile.endpoints != self.profile().endpoints {
            let profile =
                Profile { endpoints: self.profile().endpoints, ..self.view().me.profile.clone() };
            self.propose(Change::Describe(self.id, profile)).await?;
        }
        self.propose(Change::Join { id, profile, slots }).await?;
        Ok(Welcome {
            genesis: self.store.lock().membership().genesis,
            topology: self.view().topology.clone(),
        })
    }

    /// Leaves the cluster, with no word to the others. A replica drops its data.
    pub async fn reset(&self) -> Result<(), Refusal> {
        let _changing = self.belonging.write().await;
        self.lease_end.store(0, Ordering::Release);
        if self.view().me.primary.is_none() && self.has_keys().await {
            return Err(
                "CLUSTER RESET can't be called with master nodes containing keys".to_owned()
            );
        }
        self.change_group(founding(self.id, self.profile(), self.keyspace.seed())).await?;
        let mut access = self.keyspace.lock_all().await;
        access.start_over(access.seed());
        self.keyspace.journal().record(0, [&b"FLUSHALL"[..]]);
        self.keyspace.journal().set_history(None);
        Ok(())
    }

    async fn change_group(&self, membership: Membership) -> Result<(), Refusal> {
        let former = self.raft.lock().take();
        if let Some(raft) = former {
            let _ = raft.shutdown().await;
        }
        let (store, topology) = (self.store.lock().clone(), membership.at_joining.clone());
        let succeeded = tokio::task::spawn_blocking(move || store.succeed(membership)).await;
        let succeeded =
            succeeded.map_err(io::Error::from).flatten().map(|store| *self.store.lock() = store);
        if succeeded.is_ok() {
            *self.overseer.lock() = None;
            self.bus.forget_sightings();
            let (cluster, mut views) = (topology.id, self.view.subscribe());
            self.latest.send_replace(topology);
            let _ = views.wait_for(|view| view.topology.id == cluster).await;
        }
        succeeded.and(self.start_raft().await).map_err(|error| error.to_string())
    }

    async fn ask<T: serde::de::DeserializeOwned>(
        &self,
        address: &Address,
        request: Request,
    ) -> Result<T, Refusal> {
        let answer =
            self.bus.call_at(address, request, self.timeout() * TIMEOUTS_PER_MEETING).await;
        answer.map_err(|error| format!("cannot reach the cluster port {address}: {error}"))
    }
}
