//! Several servers as one: who owns which slot, who takes over from whom, and scans across them.
//!
//! The [`Topology`] is the state of a Raft group. Each node routes by its own [`View`] of that, and
//! serves only under a lease from the group's leader. Commands never go through Raft.

mod admin;
mod bus;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod group;
mod heartbeat;
mod install;
mod leader;
mod message;
mod node;
mod overseer;
mod proof;
mod raft;
mod relay;
mod scan;
mod serve;
mod slots;
mod topology;
mod view;

use std::{
    collections::BTreeMap,
    io,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::{RwLock, watch},
    task::JoinHandle,
};

use bus::Bus;
pub use message::{Halt, Holder, SweepStep, Swept};
use node::Profile;
pub use node::{Endpoints, Node, NodeId, Standing};
use overseer::Overseer;
use raft::{Membership, Raft, Store};
pub use scan::{ClusterQuery, MAX_HOPS, stale_delays};
pub use serve::Sweeper;
pub use slots::SlotSet;
use topology::Mandate;
pub use topology::{Change, Migration, NOT_EMPTY, Refusal, Topology};
pub use view::View;

use crate::{config::Settings, keyspace::Keyspace, replication::Replication, slot::Slot};

pub struct Cluster {
    pub id: NodeId,
    keyspace: Arc<Keyspace>,
    settings: Arc<Settings>,
    replication: Arc<Replication>,
    bus: Arc<Bus>,
    run: u64,
    runtime: OnceLock<Handle>,
    store: Mutex<Store>,
    /// `None` until it has started.
    raft: Mutex<Option<Raft>>,
    /// As Raft has applied it. The view follows.
    latest: watch::Sender<Topology>,
    view: watch::Sender<Arc<View>>,
    view_serial: AtomicU64,
    /// The end of the lease, in microseconds after `started`.
    lease_end: AtomicU64,
    started: Instant,
    /// While this node leads: the term, and what it has seen in it.
    overseer: Mutex<Option<(u64, Overseer)>>,
    /// Held for writing while this node changes groups.
    belonging: RwLock<()>,
    /// Held while this node gives up slots or its role.
    giving_up: tokio::sync::Mutex<()>,
    /// One more than the slot that is being given up, or 0.
    releasing: AtomicU64,
    /// The other nodes' offsets, as the leader last had them.
    offsets: Mutex<BTreeMap<NodeId, u64>>,
    outboxes: relay::Outboxes,
}

pub struct RaftReport {
    pub term: u64,
    pub leader: Option<NodeId>,
    pub voters: usize,
}

impl Cluster {
    /// Reads or creates the cluster file. Nothing is sent until [`Self::run`].
    pub fn open(
        keyspace: Arc<Keyspace>,
        settings: Arc<Settings>,
        replication: Arc<Replication>,
    ) -> io::Result<Self> {
        let (config, run) = (settings.current(), fastrand::u64(..));
        let found = || {
            group::founding(NodeId::random(), install::profile(&config, run, None), keyspace.seed())
        };
        let store = Store::open(config.dir.join(&config.cluster.file_name), found)?;
        let (Membership { id, .. }, topology) = (store.membership(), store.topology());
        let view = Arc::new(View::new(topology.clone(), id, None));
        let latest = watch::Sender::new(topology);
        let cluster = Self {
            id,
            keyspace,
            replication,
            bus: Arc::new(Bus::new(latest.subscribe(), settings.clone())),
            settings,
            run,
            runtime: OnceLock::new(),
            store: Mutex::new(store),
            raft: Mutex::default(),
            latest,
            view: watch::Sender::new(view.clone()),
            view_serial: AtomicU64::new(0),
            lease_end: AtomicU64::new(0),
            started: Instant::now(),
            overseer: Mutex::default(),
            belonging: RwLock::default(),
            giving_up: tokio::sync::Mutex::default(),
            releasing: AtomicU64::new(0),
            offsets: Mutex::default(),
            outboxes: relay::Outboxes::default(),
        };
        cluster.take_role(&view, &mut cluster.keyspace.lock_all_blocking());
        Ok(cluster)
    }

    /// Does this node's part, once [`Self::start_raft`] has succeeded. Its data has loaded, up to
    /// `loaded_offset` if that is known.
    pub async fn run(&self, loaded_offset: Option<u64>) {
        tokio::join!(
            self.keep_installing(),
            self.keep_beating(loaded_offset),
            self.keep_overseeing(),
            self.keep_voters()
        );
    }

    /// Runs a task on the cluster's thread, so that a Raft that it starts is not behind any client.
    pub fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.runtime.get().expect("Raft starts before clients are served").spawn(task)
    }

    pub fn view(&self) -> Arc<View> {
        self.view.borrow().clone()
    }

    pub fn views(&self) -> watch::Receiver<Arc<View>> {
        self.view.subscribe()
    }

    /// Brings a client's own copy up to date. It writes to nothing unless the view has changed.
    #[inline]
    pub fn refresh<'a>(&self, copy: &'a mut Option<Arc<View>>) -> &'a View {
        copy.take_if(|view| view.serial != self.view_serial.load(Ordering::Acquire));
        copy.get_or_insert_with(|| self.view())
    }

    #[inline]
    pub fn has_lease(&self, now: Instant) -> bool {
        self.micros(now) < self.lease_end.load(Ordering::Acquire)
    }

    /// Whether it serves keys.
    #[inline]
    pub fn is_up(&self, view: &View, needs_full_coverage: bool, now: Instant) -> bool {
        self.has_lease(now) && (view.is_covered || !needs_full_coverage)
    }

    /// Whether the slot may pass to another node at any moment. The slot's shard is locked.
    #[inline]
    pub fn is_releasing(&self, slot: Slot) -> bool {
        self.releasing.load(Ordering::Acquire) == slot.index() as u64 + 1
    }

    pub fn offset_of(&self, id: NodeId) -> u64 {
        if id == self.id {
            return self.keyspace.journal().stream_report().offset();
        }
        self.offsets.lock().get(&id).copied().unwrap_or(0)
    }

    pub fn raft_report(&self) -> RaftReport {
        let Some(raft) = self.raft() else {
            return RaftReport { term: 0, leader: None, voters: 0 };
        };
        let metrics = raft.metrics();
        let metrics = metrics.borrow_watched();
        RaftReport {
            term: metrics.current_term,
            leader: metrics.current_leader,
            voters: metrics.membership_config.voter_ids().count(),
        }
    }

    pub fn has_started(&self) -> bool {
        self.raft.lock().is_some()
    }

    fn raft(&self) -> Option<Raft> {
        self.raft.lock().clone()
    }

    fn timeout(&self) -> Duration {
        Duration::from_millis(self.settings.current().cluster.node_timeout_millis)
    }

    #[inline]
    fn micros(&self, moment: Instant) -> u64 {
        moment.saturating_duration_since(self.started).as_micros() as u64
    }

    /// Waits until this node routes by that version of the topology, or a later one.
    async fn catch_up(&self, version: u64) -> Result<(), Refusal> {
        let mut views = self.view.subscribe();
        let waited = tokio::time::timeout(
            self.timeout(),
            views.wait_for(|view| view.topology.version >= version),
        );
        waited
            .await
            .map(drop)
            .map_err(|_| "the change is made, but has not reached this node yet".to_owned())
    }
}
