//! What the server remembers about one connection.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{Engine, Sequel, admit::Needs, error::Error, route::Routing, row::Command};
use crate::{
    config::Config,
    journal::{Effects, Receipt},
    keyspace::{DbIndex, ShardSet, Watch},
    replication::Handshake,
    resp::{Limits, OwnedArgs},
    stats::LoopStats,
};

/// It must be given to [`Engine::release`] before it is dropped.
pub struct Client {
    pub(super) id: u64,
    /// The client's address, and the one that it connected to.
    pub(super) addresses: (SocketAddr, SocketAddr),
    pub(super) connected: Instant,
    pub(super) name: String,
    pub(super) library_name: String,
    pub(super) library_version: String,
    pub(super) db: DbIndex,
    pub(super) authenticated: bool,
    pub(super) transaction: Option<Transaction>,
    pub(super) watch: Watch,
    pub(super) rng: fastrand::Rng,
    pub(super) config: Arc<Config>,
    config_version: u64,
    pub stats: Arc<LoopStats>,
    pub pace: Pace,
    /// Of the unit that is running.
    pub(super) effects: Effects,
    /// For its last write.
    pub receipt: Receipt,
    /// The last command that ran and failed, and why.
    pub(super) last_failure: Option<(&'static str, Error)>,
    pub(super) handshake: Handshake,
    pub(super) routing: Routing,
    pub sequel: Option<Sequel>,
}

/// The commands between MULTI and EXEC.
#[derive(Default)]
pub struct Transaction {
    pub queue: Vec<(&'static Command, OwnedArgs)>,
    pub shards: ShardSet,
    pub needs: Needs,
    /// A command was refused, so EXEC will run none.
    pub is_doomed: bool,
}

impl Client {
    /// `event_loop` is the index of the loop that will serve it.
    pub fn new(
        engine: &Engine,
        id: u64,
        addresses: (SocketAddr, SocketAddr),
        event_loop: usize,
    ) -> Self {
        let config_version = engine.settings.version();
        let config = engine.settings.current();
        Self {
            id,
            addresses,
            connected: Instant::now(),
            name: String::new(),
            library_name: String::new(),
            library_version: String::new(),
            db: DbIndex::default(),
            authenticated: config.password.is_empty(),
            transaction: None,
            watch: Watch::default(),
            rng: fastrand::Rng::new(),
            config,
            config_version,
            stats: engine.stats.of_loop(event_loop),
            pace: Pace::new(),
            effects: Effects::default(),
            receipt: Receipt::default(),
            last_failure: None,
            handshake: Handshake::default(),
            routing: Routing::default(),
            sequel: None,
        }
    }

    #[inline]
    pub fn limits(&mut self, engine: &Engine) -> Limits {
        self.refresh_config(engine);
        Limits {
            max_bulk_bytes: self.config.max_bulk_bytes,
            max_request_bytes: self.config.max_request_bytes,
            authenticated: !self.needs_password(),
        }
    }

    /// Whether its replies must wait for the log, or for a look at the lease.
    #[inline]
    pub fn has_unsettled_writes(&self) -> bool {
        self.receipt.log > 0 || self.routing.unconfirmed.is_some()
    }

    #[inline]
    pub(super) fn needs_password(&self) -> bool {
        !self.authenticated && !self.config.password.is_empty()
    }

    #[inline]
    pub(super) fn refresh_config(&mut self, engine: &Engine) {
        let version = engine.settings.version();
        if version != self.config_version {
            (self.config_version, self.config) = (version, engine.settings.current());
        }
    }
}

/// Times a client's commands with one reading of the clock each, and keeps it from holding on to
/// its event loop.
pub struct Pace {
    mark: Instant,
    /// The time worked since the last yield.
    busy: Duration,
}

impl Pace {
    /// How long a client may work before the others on its loop get a turn.
    const TURN: Duration = Duration::from_micros(200);

    fn new() -> Self {
        Self { mark: Instant::now(), busy: Duration::ZERO }
    }

    /// Leaves out the time since the last reading, which was spent waiting.
    #[inline]
    pub fn resume(&mut self) {
        self.mark = Instant::now();
    }

    /// The latest reading.
    #[inline]
    pub(super) fn mark(&self) -> Instant {
        self.mark
    }

    /// Takes a new reading.
    #[inline]
    pub(super) fn lap(&mut self) -> Instant {
        let now = Instant::now();
        self.busy += now - std::mem::replace(&mut self.mark, now);
        now
    }

    #[inline]
    pub fn is_turn_over(&self) -> bool {
        self.busy >= Self::TURN
    }

    pub async fn yield_turn(&mut self) {
        tokio::task::yield_now().await;
        *self = Self::new();
    }
}
