//! Several servers as one: who owns which slot, who takes over from whom, and scans across them.
//!
//! The [`Topology`] is the state of a Raft group. Each node routes by its own [`View`] of that, and
//! serves only under a lease from the group's leader. Commands never go through Raft.

mod admin;
mod bus;
mod directory;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod group;
mod heartbeat;
mod holdup;
mod install;
mod keeper;
mod leader;
mod lease;
mod lineage;
mod message;
mod node;
mod overseer;
mod proof;
mod raft;
mod recall;
mod relay;
mod report;
mod roll;
mod scan;
mod serve;
mod slots;
mod tidy;
mod topology;
mod view;
mod voters;

use std::{
    collections::BTreeMap,
    io,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::{Notify, RwLock, watch},
    task::JoinHandle,
};

pub use admin::Quorum;
use bus::Bus;
pub use group::Reset;
use holdup::{Holdup, Notice};
use lease::OwnLease;
use lineage::Lineage;
pub use message::{Halt, Holder, SweepStep, Swept};
use node::Profile;
pub use node::{Endpoints, Node, NodeId, Standing};
use overseer::Overseer;
use raft::{Followers, Raft, Store};
use roll::Attendance;
pub use scan::{ClusterQuery, MAX_HOPS, stale_delays};
pub use serve::Sweeper;
pub use slots::SlotSet;
use topology::Mandate;
pub use topology::{Change, Migration, NOT_EMPTY, Refusal, Topology};
pub use view::View;

use crate::{
    config::Settings,
    keyspace::{Conditions, Keyspace},
    persistence::{Persistence, files},
    replication::Replication,
    slot::Slot,
};

pub struct Cluster {
    identity: Mutex<Identity>,
    keyspace: Arc<Keyspace>,
    settings: Arc<Settings>,
    persistence: Arc<Persistence>,
    replication: Arc<Replication>,
    bus: Arc<Bus>,
    runtime: OnceLock<Handle>,
    store: Mutex<Store>,
    file_error: Mutex<Option<String>>,
    /// `None` while it is off.
    raft: Mutex<Option<Raft>>,
    followers: Arc<Followers>,
    attendance: Mutex<Attendance>,
    /// As Raft has applied it. The view follows.
    latest: watch::Sender<Topology>,
    view: watch::Sender<Arc<View>>,
    view_serial: AtomicU64,
    lease: OwnLease,
    /// The leader has granted a lease, which this node takes up once its data is in order.
    is_granted: Notify,
    notice: Mutex<Notice>,
    /// While this node leads: the term, and what it has seen in it.
    overseer: Mutex<Option<(u64, Overseer)>>,
    /// Held for writing while this node changes groups, or starts its Raft again.
    belonging: RwLock<()>,
    /// Held while it deletes strays.
    tidying: tokio::sync::Mutex<()>,
    /// Held while this node gives up slots or its role.
    giving_up: tokio::sync::Mutex<()>,
    /// One more than the slot that is being given up, or 0.
    releasing: AtomicU64,
    /// The other nodes' offsets, as the leader last had them.
    offsets: Mutex<BTreeMap<NodeId, u64>>,
    outboxes: relay::Outboxes,
}

/// CLUSTER RESET changes it.
struct Identity {
    id: NodeId,
    run: u64,
}

impl Cluster {
    /// Reads or creates the cluster file. Nothing is sent until [`Self::start`].
    pub fn open(
        keyspace: Arc<Keyspace>,
        settings: Arc<Settings>,
        persistence: Arc<Persistence>,
        replication: Arc<Replication>,
    ) -> io::Result<Self> {
        let (config, run) = (settings.current(), fastrand::u64(..));
        // Its data keeps the point that it loads, until the leader has compared that with others.
        keyspace.conditions.set(Conditions::UNPROVEN, true);
        keyspace.journal().follow();
        let found = || {
            let profile = install::profile(&config, run, keyspace.journal(), None);
            group::founding(NodeId::random(), profile, keyspace.seed())
        };
        let path = config.dir.join(&config.cluster.file_name);
        let store = Store::open(path, &files::data_ledger(&config), found)?;
        let (id, topology) = (store.membership().id, store.topology());
        let view = Arc::new(View::new(topology.clone(), id, None));
        let latest = watch::Sender::new(topology);
        let cluster = Self {
            identity: Mutex::new(Identity { id, run }),
            keyspace,
            persistence,
            replication,
            bus: Arc::new(Bus::new(latest.subscribe(), settings.clone())),
            settings,
            runtime: OnceLock::new(),
            store: Mutex::new(store),
            file_error: Mutex::default(),
            raft: Mutex::default(),
            followers: Arc::default(),
            attendance: Mutex::default(),
            latest,
            view: watch::Sender::new(view.clone()),
            view_serial: AtomicU64::new(0),
            lease: OwnLease::none(),
            is_granted: Notify::new(),
            notice: Mutex::default(),
            overseer: Mutex::default(),
            belonging: RwLock::default(),
            tidying: tokio::sync::Mutex::default(),
            giving_up: tokio::sync::Mutex::default(),
            releasing: AtomicU64::new(0),
            offsets: Mutex::default(),
            outboxes: relay::Outboxes::default(),
        };
        cluster.take_role(&view, &mut cluster.keyspace.lock_all_blocking());
        Ok(cluster)
    }

    /// Does this node's part, once [`Self::start`] has succeeded.
    pub async fn run(&self) {
        tokio::join!(
            self.keep_raft(),
            self.keep_installing(),
            self.keep_beating(),
            self.keep_tidy(),
            self.keep_overseeing(),
            self.keep_voters(),
            self.keep_calling()
        );
    }

    pub fn id(&self) -> NodeId {
        self.identity.lock().id
    }

    /// Runs a task on the cluster's thread, so that a Raft that it starts is not behind any client.
    pub fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.runtime.get().expect("the cluster starts before clients are served").spawn(task)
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
        self.lease.holds_at(now)
    }

    /// Whether it serves keys.
    #[inline]
    pub fn is_up(&self, view: &View, needs_full_coverage: bool, now: Instant) -> bool {
        self.has_lease(now) && (view.is_covered || !needs_full_coverage)
    }

    /// Whether the slot may pass to another node at any moment. The slot's stripe is locked.
    #[inline]
    pub fn is_releasing(&self, slot: Slot) -> bool {
        self.releasing.load(Ordering::Acquire) == slot.index() as u64 + 1
    }

    pub fn offset_of(&self, id: NodeId) -> u64 {
        if id == self.id() {
            return self.keyspace.journal().stream_report().offset();
        }
        self.offsets.lock().get(&id).copied().unwrap_or(0)
    }

    pub fn has_started(&self) -> bool {
        self.runtime.get().is_some()
    }

    fn store(&self) -> Store {
        self.store.lock().clone()
    }

    fn raft(&self) -> Option<Raft> {
        self.raft.lock().clone()
    }

    fn timeout(&self) -> Duration {
        Duration::from_millis(self.settings.current().cluster.node_timeout_millis)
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
