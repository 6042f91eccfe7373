//! Starting this node's Raft, and starting it again after whatever stops it.
//!
//! Raft is safe only while no node forgets a vote or an entry. A node that may have done so is
//! *unsure*: its cluster file was replaced, or it has joined, perhaps under an id that it has had
//! before. Its Raft stays off until it has [recalled](super::recall) what the others know.

use std::{collections::BTreeSet, io, sync::Arc, time::Duration};

use openraft::{SnapshotPolicy, async_runtime::WatchReceiver};
use tokio::{runtime::Handle, time::sleep};

use super::{
    Cluster, Holdup,
    raft::{Contents, Machine, Network, Raft, Store},
};
use crate::keyspace::Conditions;

const ENTRIES_PER_SNAPSHOT: u64 = 1000;
const CHECK_INTERVAL: Duration = Duration::from_millis(20);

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
    /// This settles which thread is the cluster's. The data has loaded.
    pub async fn start(&self) -> io::Result<()> {
        let started = if self.store().is_unsure() { Ok(()) } else { self.start_raft().await };
        self.runtime.get_or_init(Handle::current);
        started
    }

    pub(super) async fn keep_raft(&self) {
        loop {
            if self.why_raft_is_off().is_some() {
                let _changing = self.belonging.write().await;
                let outcome = self.revive().await;
                self.note_file_outcome(&outcome);
            }
            let is_off = self.why_raft_is_off().is_some();
            sleep(if is_off { self.beat_interval() } else { CHECK_INTERVAL }).await;
        }
    }

    /// Or why it must be turned off.
    pub(super) fn why_raft_is_off(&self) -> Option<Holdup> {
        let (store, raft) = (self.store(), self.raft());
        let has_stopped = |raft: &Raft| raft.metrics().borrow_watched().running_state.is_err();
        if self.file_error().is_some() || store.error().is_some() {
            Some(Holdup::ClusterFile)
        } else if store.is_unsure() || self.later_generation().is_some() {
            Some(Holdup::RaftState)
        } else {
            raft.as_ref().is_none_or(has_stopped).then_some(Holdup::Lease)
        }
    }

    /// Takes the next step toward a running Raft. `belonging` is held.
    pub(super) async fn revive(&self) -> io::Result<()> {
        if self.why_raft_is_off().is_none() {
            return Ok(());
        }
        if let Some(error) = self.store().error() {
            self.note_file_outcome(&Err(io::Error::other(error)));
        }
        if self.stop_raft().await || self.file_error().is_some() {
            self.replace_store(self.store().contents()).await?;
        }
        if self.later_generation().is_some() {
            let Some(contents) = self.fetch_later_generation().await else { return Ok(()) };
            self.change_state(contents).await?;
        }
        if self.store().is_unsure() {
            self.lease.end();
            let Some(contents) = self.recall().await else { return Ok(()) };
            self.change_state(contents).await?;
        }
        self.start_raft().await
    }

    /// Raft is off. Returns once this node routes by the topology in `contents`.
    pub(super) async fn change_state(&self, contents: Contents) -> io::Result<()> {
        self.lease.end();
        self.replace_store(contents).await?;
        let (store, mut views) = (self.store(), self.view.subscribe());
        self.identity.lock().id = store.membership().id;
        *self.overseer.lock() = None;
        let serial = views.borrow().serial;
        let topology = store.topology();
        let goal = (topology.id, topology.version);
        self.latest.send_replace(topology);
        let _ = views
            .wait_for(|it| it.serial > serial && (it.topology.id, it.topology.version) == goal)
            .await;
        Ok(())
    }

    /// Tells whether it was on.
    pub(super) async fn stop_raft(&self) -> bool {
        let former = self.raft.lock().take();
        let Some(raft) = former else { return false };
        if let Err(error) = &raft.metrics().borrow_watched().running_state {
            tracing::error!("Raft has stopped, and will be started again: {error}");
        }
        let _ = raft.shutdown().await;
        true
    }

    /// Writes the cluster file afresh. What is left of a former Raft cannot reach the new store.
    async fn replace_store(&self, contents: Contents) -> io::Result<()> {
        let store = self.store();
        *self.store.lock() = tokio::task::spawn_blocking(move || store.succeed(contents)).await??;
        Ok(())
    }

    async fn start_raft(&self) -> io::Result<()> {
        let (store, id) = (self.store(), self.id());
        // The old log may name this node as a voter, even the only one, from before it was reset.
        let may_stand = store.has_caught_up();
        let config = Arc::new(raft_config(self.timeout(), may_stand)?);
        let (machine, network) = (
            Machine::new(store.clone(), self.latest.clone()),
            Network::new(self.bus.clone(), self.followers.clone()),
        );
        let raft = Raft::new(id, config, network, store.clone(), machine).await;
        let raft = raft.map_err(io::Error::other)?;
        *self.raft.lock() = Some(raft.clone());
        if store.membership().is_founder()
            && !raft.is_initialized().await.map_err(io::Error::other)?
        {
            raft.initialize(BTreeSet::from([id])).await.map_err(io::Error::other)?;
        } else if !may_stand {
            tokio::spawn(stand_once_caught_up(raft, store));
        } else if raft.voter_ids().eq([id]) {
            raft.trigger().elect(false).await.map_err(io::Error::other)?;
        }
        Ok(())
    }

    /// Why the cluster file cannot be written, if it cannot.
    pub fn file_error(&self) -> Option<String> {
        self.file_error.lock().clone()
    }

    pub(super) fn note_file_outcome(&self, outcome: &io::Result<()>) {
        let mut error = self.file_error.lock();
        match (&*error, outcome) {
            (None, Err(cause)) => tracing::error!(
                "cannot write the cluster file, so this node serves no keys until it can: {cause}"
            ),
            (Some(_), Ok(())) => tracing::warn!("the cluster file can be written again"),
            _ => {}
        }
        *error = outcome.as_ref().err().map(io::Error::to_string);
        self.keyspace.conditions.set(Conditions::CLUSTER_FILE_FAILED, error.is_some());
    }
}
