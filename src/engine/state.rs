//! What all connections share.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64},
    },
    time::Instant,
};

use crossbeam::utils::CachePadded;
use parking_lot::Mutex;

use super::{blocked::Blocked, client::Client, hold::Line};
use crate::{
    acl::Acl,
    admin::{Failover, Parts, Pause, Shutdown, Supervisor, Traces, Transfers},
    clients::{Budget, Presence, Roster},
    cluster::Cluster,
    config::{Config, Settings},
    journal::History,
    keyspace::{Keyspace, Survey},
    persistence::Persistence,
    replication::Replication,
    script::ScriptCache,
    spec::{Catalog, is_confined},
    stats::{DefragStats, Gauges, LoopStats, Stats},
};

pub struct Engine {
    pub catalog: &'static Catalog,
    pub keyspace: Arc<Keyspace>,
    pub settings: Arc<Settings>,
    pub acl: Arc<Acl>,
    pub persistence: Arc<Persistence>,
    pub replication: Arc<Replication>,
    pub cluster: Option<Arc<Cluster>>,
    pub transfers: Arc<Transfers>,
    pub shutdown: Arc<Shutdown>,
    pub stats: Stats,
    pub connections: CachePadded<Connections>,
    pub blocked: CachePadded<Blocked>,
    pub line: Arc<Line>,
    pub pause: Arc<Pause>,
    pub scripting: Scripting,
    pub failover: Arc<Failover>,
    pub traces: Traces,
    pub(super) parts: Arc<Parts>,
    pub defrag: CachePadded<DefragStats>,
    pub gauges: Mutex<Gauges>,
    pub started: Instant,
    /// Tells this run of the server from any other.
    pub run_id: String,
}

pub struct Scripting {
    pub cache: ScriptCache,
    pub supervisor: Arc<Supervisor>,
    /// For DEBUG: scripts may call most of the commands that are marked `noscript`.
    pub allows_any_command: AtomicBool,
}

#[derive(Default)]
pub struct Connections {
    pub open: Roster,
    pub budget: Arc<Budget>,
    pub accepted: AtomicU64,
    pub rejected: AtomicU64,
}

impl Engine {
    /// It counts as loading until its persistence has been opened.
    pub fn new(config: Config, acl: Acl, keyspace: Keyspace) -> std::io::Result<Self> {
        let (keyspace, settings) = (Arc::new(keyspace), Arc::new(Settings::new(config)));
        let persistence = Arc::new(Persistence::new(keyspace.clone(), settings.clone()));
        let replication =
            Arc::new(Replication::new(keyspace.clone(), settings.clone(), persistence.clone()));
        let open_cluster = || {
            Cluster::open(
                keyspace.clone(),
                settings.clone(),
                persistence.clone(),
                replication.clone(),
            )
        };
        let cluster =
            settings.current().cluster.is_on.then(open_cluster).transpose()?.map(Arc::new);
        let loops_and_replay = keyspace.layout().shard_count() + 1;
        let (catalog, acl) = (acl.catalog, Arc::new(acl));
        let scripting = Scripting {
            cache: ScriptCache::new(loops_and_replay, Box::new(|call| is_confined(catalog, call))),
            supervisor: Supervisor::new(keyspace.clone()).into(),
            allows_any_command: false.into(),
        };
        let connections = Connections::default();
        let parts = Arc::new(Parts {
            keyspace: keyspace.clone(),
            settings: settings.clone(),
            acl: acl.clone(),
            persistence: persistence.clone(),
            replication: replication.clone(),
            budget: connections.budget.clone(),
            applied: Default::default(),
        });
        parts.apply_settings(&mut keyspace.lock_all_blocking());
        Ok(Self {
            stats: Stats::new(loops_and_replay, catalog.rows().count()),
            transfers: Transfers::new(parts.clone(), cluster.clone()).into(),
            shutdown: Shutdown::new(parts.clone(), scripting.supervisor.clone()).into(),
            failover: Failover::new(parts.clone()).into(),
            catalog,
            acl,
            replication,
            cluster,
            keyspace,
            settings,
            persistence,
            scripting,
            parts,
            connections: connections.into(),
            blocked: CachePadded::default(),
            line: Arc::default(),
            pause: Arc::default(),
            traces: Traces::default(),
            defrag: CachePadded::default(),
            gauges: Mutex::default(),
            started: Instant::now(),
            run_id: History::new_id(),
        })
    }

    /// `stats` are those of the loop that will serve it.
    pub fn client(&self, presence: Arc<Presence>, stats: Arc<LoopStats>) -> Client {
        Client::new(self.settings.clone(), self.acl.clone(), presence, stats)
    }

    /// A client for the server's own work, which no rule holds back.
    pub fn nobody(&self, stats: Arc<LoopStats>) -> Client {
        Client::nobody(self.settings.clone(), self.acl.clone(), stats)
    }

    /// Is called about every second.
    pub fn take_sample(&self) {
        let calls = self.catalog.rows().map(|row| self.stats.latency(row.index).calls()).sum();
        let (read, written) =
            (self.stats.sum(|it| &it.bytes_read), self.stats.sum(|it| &it.bytes_written));
        self.gauges.lock().sample([calls, read, written], self.keyspace.exact_memory());
        // A stripe that a long script holds is reported as it was last seen.
        Survey::of(&self.keyspace);
    }
}
