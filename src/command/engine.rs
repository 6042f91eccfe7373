//! What all connections share.

use std::{
    sync::{Arc, atomic::AtomicU64},
    time::Instant,
};

use crossbeam::utils::CachePadded;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{
    TABLE, acl::Acl, blocked::Blocked, failover::FailoverState, hold::Line, pause::Pause,
    scripting::Scripting, shutdown::Shutdown, trace::Traces, transfer::Transfers,
};
use crate::{
    clients::Roster,
    cluster::Cluster,
    config::{Config, Settings},
    journal::History,
    keyspace::{Access, Keyspace},
    persistence::Persistence,
    replication::Replication,
    stats::{Gauges, Stats},
};

pub struct Engine {
    pub keyspace: Arc<Keyspace>,
    pub settings: Arc<Settings>,
    pub acl: Arc<Acl>,
    pub persistence: Arc<Persistence>,
    pub replication: Arc<Replication>,
    pub cluster: Option<Arc<Cluster>>,
    pub(super) transfers: Arc<Transfers>,
    pub shutdown: Shutdown,
    pub stats: Stats,
    pub connections: CachePadded<Connections>,
    pub blocked: CachePadded<Blocked>,
    pub(super) line: Arc<Line>,
    pub(super) pause: Arc<Pause>,
    pub(super) scripting: Scripting,
    pub(super) failover: FailoverState,
    pub(super) traces: Traces,
    pub(super) settings_applied: Notify,
    pub gauges: Mutex<Gauges>,
    pub(super) started: Instant,
    /// Tells this run of the server from any other.
    pub(super) run_id: String,
}

#[derive(Default)]
pub struct Connections {
    pub open: Roster,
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
        let engine = Self {
            stats: Stats::new(loops_and_replay, TABLE.rows().count()),
            acl: acl.into(),
            replication,
            cluster,
            transfers: Arc::default(),
            keyspace,
            settings,
            persistence,
            shutdown: Shutdown::default(),
            connections: CachePadded::default(),
            blocked: CachePadded::default(),
            line: Arc::default(),
            pause: Arc::default(),
            scripting: Scripting::default(),
            failover: FailoverState::default(),
            traces: Traces::default(),
            settings_applied: Notify::new(),
            gauges: Mutex::default(),
            started: Instant::now(),
            run_id: History::new_id(),
        };
        engine.apply_settings(&mut engine.keyspace.lock_all_blocking());
        Ok(engine)
    }

    /// Is called about every second.
    pub fn take_sample(&self) {
        let calls = TABLE.rows().map(|row| self.stats.latency(row.index).calls()).sum();
        let (read, written) =
            (self.stats.sum(|it| &it.bytes_read), self.stats.sum(|it| &it.bytes_written));
        self.gauges.lock().sample([calls, read, written], self.keyspace.used_memory());
    }

    /// Brings everything into line with the settings. Every shard is locked.
    pub(super) fn apply_settings(&self, access: &mut Access<'_>) {
        let config = self.settings.current();
        access.configure(&config);
        self.apply_password(&config);
        self.keyspace.hub().limit_mail(config.output_limits.subscriber.hard_bytes);
        self.persistence.apply_settings();
        self.replication.apply_settings(access);
        self.settings_applied.notify_waiters();
    }
}
