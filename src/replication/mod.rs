//! Following a primary and feeding replicas, in Redis's protocol.
//!
//! The stream itself, with its ids and its backlog, is in the journal.

mod feed;
mod link;
mod replicas;
mod wire;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use tokio::sync::watch;

pub use feed::{Handshake, SyncRequest};
pub use link::{Link, LinkState};
pub use replicas::Reach;
use replicas::Replicas;
pub use wire::Wire;

use crate::{
    config::{Address, Settings},
    keyspace::{Access, Conditions, Keyspace},
    persistence::Persistence,
};

/// How often lags and timeouts are looked at.
const TICK: Duration = Duration::from_millis(100);

pub struct Replication {
    pub replicas: Replicas,
    pub syncs: SyncCounts,
    keyspace: Arc<Keyspace>,
    settings: Arc<Settings>,
    persistence: Arc<Persistence>,
    /// `None` on a primary.
    link: watch::Sender<Option<Arc<Link>>>,
}

/// Of the syncs that replicas have asked for.
#[derive(Default)]
pub struct SyncCounts {
    pub full: AtomicU64,
    pub partial: AtomicU64,
    pub partial_refused: AtomicU64,
}

impl Replication {
    pub fn new(
        keyspace: Arc<Keyspace>,
        settings: Arc<Settings>,
        persistence: Arc<Persistence>,
    ) -> Self {
        let (replicas, syncs, link) = Default::default();
        Self { replicas, syncs, keyspace, settings, persistence, link }
    }

    pub fn link(&self) -> Option<Arc<Link>> {
        self.link.borrow().clone()
    }

    /// Follows any change to the settings, among them the primary. Every stripe is locked.
    pub fn apply_settings(&self, _: &mut Access<'_>) {
        let (config, journal) = (&self.settings.current().replication, self.keyspace.journal());
        journal.configure(&self.settings.current());
        if self.link().as_ref().map(|link| &link.primary) != config.primary.as_ref() {
            let link = config.primary.clone().map(|primary| Arc::new(Link::new(primary)));
            self.link
                .send_replace(link)
                .inspect(|former| former.is_cut.store(true, Ordering::Relaxed));
            self.keyspace.conditions.set(Conditions::REPLICA, config.primary.is_some());
            match &config.primary {
                Some(primary) => {
                    journal.follow();
                    tracing::info!("Now a replica of {primary}");
                }
                None => {
                    if !self.keyspace.conditions.get().contains(Conditions::UNPROVEN) {
                        journal.lead();
                    }
                    tracing::info!("Now a primary");
                }
            }
            self.replicas.wake_waiters();
        }
        self.update_conditions();
    }

    /// Tells a replica to be the primary from now on.
    pub async fn promote(&self, replica: &Address) -> std::io::Result<()> {
        let config = self.settings.current();
        let tls = config.tls.calling_primary();
        let mut wire = Wire::connect(&config.source_host, replica, tls, self.timeout()).await?;
        wire.log_in(&config.replication).await?;
        let stream = self.keyspace.journal().stream_report();
        let next = (stream.offset() + 1).to_string();
        let reply =
            wire.call(&[b"PSYNC", stream.id.as_bytes(), next.as_bytes(), b"FAILOVER"]).await?;
        if reply.starts_with('+') { Ok(()) } else { Err(wire::unexpected("PSYNC", &reply)) }
    }

    /// Drops the connection to the primary, if there is one, and tells whether there was.
    pub fn reconnect(&self) -> bool {
        self.link.send_if_modified(|link| link.as_ref().is_some_and(|link| link.note_killed()))
    }

    /// Waits until `wanted` replicas have the stream up to `offset`, or this is no primary any more.
    pub async fn wait_for_acks(&self, offset: u64, reach: Reach, wanted: usize) {
        let is_done = || self.replicas.count_with(offset, reach) >= wanted || self.link().is_some();
        if !is_done() {
            // The offset stands still during a pause. Replicas report every second, unasked.
            if !self.keyspace.conditions.get().intersects(Conditions::HOLDING_WRITES) {
                self.keyspace.journal().broadcast(&["REPLCONF", "GETACK", "*"]);
            }
            self.replicas.wait_until(is_done).await;
        }
    }

    /// Waits until no replica that is online is behind.
    pub async fn wait_for_all(&self) {
        let offset = self.keyspace.journal().stream_report().offset();
        let is_done =
            || self.replicas.report().iter().all(|it| !it.is_online() || it.offset >= offset);
        if !is_done() && self.link().is_none() {
            tracing::info!("Waiting for replicas to catch up");
            self.keyspace.journal().broadcast(&["REPLCONF", "GETACK", "*"]);
            self.replicas.wait_until(is_done).await;
        }
    }

    /// Pings replicas, and lets go of a backlog that has none.
    pub async fn keep_up(&self) {
        let (mut last_ping, mut last_replica) = (Instant::now(), Instant::now());
        let journal = self.keyspace.journal();
        loop {
            tokio::time::sleep(TICK).await;
            self.update_conditions();
            journal.trim_backlog();
            let config = &self.settings.current().replication;
            let is_passive = || self.keyspace.conditions.get().intersects(Conditions::PASSIVE);
            if is_passive() || self.replicas.len() > 0 {
                last_replica = Instant::now();
            }
            if is_passive() || self.replicas.len() == 0 {
                last_ping = Instant::now();
            }
            if last_ping.elapsed().as_secs() >= config.ping_seconds {
                last_ping = Instant::now();
                journal.broadcast(&["PING"]);
            }
            // A cluster compares its nodes by their offsets, so it never lets go of those.
            if !self.settings.current().cluster.is_on
                && (1..=last_replica.elapsed().as_secs()).contains(&config.backlog_seconds)
                && journal.history().is_some()
            {
                let _locked = self.keyspace.lock_all().await;
                if !is_passive() {
                    journal.set_history(None);
                }
            }
        }
    }

    fn update_conditions(&self) {
        // Holding this keeps two updates from landing in the wrong order.
        let replicas = self.replicas.lock();
        let (config, link) = (&self.settings.current().replication, self.link());
        let good = replicas.iter().filter(|replica| replica.report().is_good(config)).count();
        let is_short = link.is_none() && config.max_lag_seconds > 0 && good < config.min_replicas;
        let is_down = link.is_some_and(|link| link.status().state != LinkState::Connected);
        self.keyspace.conditions.set(Conditions::TOO_FEW_REPLICAS, is_short);
        self.keyspace.conditions.set(Conditions::STALE, is_down && !config.serves_stale_data);
    }

    fn timeout(&self) -> Duration {
        Duration::from_secs(self.settings.current().replication.timeout_seconds)
    }
}
