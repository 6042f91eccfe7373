//! What the server remembers about one connection.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    Engine, Sequel, admit::Needs, blocking::Waiter, error::Error, route::Routing, row::Command,
};
use crate::{
    clients::{Activity, Presence},
    config::Config,
    journal::{Effects, Receipt},
    keyspace::{DbIndex, ShardSet, Watch},
    replication::Handshake,
    resp::{Limits, OwnedArgs, Reply},
    stats::LoopStats,
};

/// It must be given to [`Engine::release`] before it is dropped.
pub struct Client {
    pub presence: Arc<Presence>,
    pub(super) db: DbIndex,
    pub(super) authenticated: bool,
    pub(super) transaction: Option<Transaction>,
    pub(super) watch: Watch,
    pub(super) rng: fastrand::Rng,
    pub config: Arc<Config>,
    config_version: u64,
    pub stats: Arc<LoopStats>,
    pub pace: Pace,
    /// Of the unit that is running.
    pub(super) effects: Effects,
    /// Eviction did not make enough room for the running command.
    pub(super) is_out_of_memory: bool,
    /// For its last write.
    pub receipt: Receipt,
    /// How much of the log its replies have waited for.
    pub settled: u64,
    /// The last command that ran and failed, and why.
    pub(super) last_failure: Option<(&'static str, Error)>,
    pub(super) handshake: Handshake,
    pub(super) routing: Routing,
    pub sequel: Option<Sequel>,
    pub(super) last_command: Option<&'static str>,
    pub(super) replies: Replies,
    /// The reply to the running command is to be dropped.
    pub(super) is_silenced: bool,
    pub(super) is_monitor: bool,
    pub(super) leaves_keys_untouched: bool,
    /// While it has places in the queues of keys.
    pub(super) waiter: Option<Arc<Waiter>>,
}

/// As CLIENT REPLY has set them.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Replies {
    #[default]
    On,
    Off,
    SkipNext,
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
    /// `stats` are those of the loop that will serve it.
    pub fn new(engine: &Engine, presence: Arc<Presence>, stats: Arc<LoopStats>) -> Self {
        let config_version = engine.settings.version();
        let config = engine.settings.current();
        Self {
            presence,
            db: DbIndex::default(),
            authenticated: config.password.is_empty(),
            transaction: None,
            watch: Watch::default(),
            rng: fastrand::Rng::new(),
            config,
            config_version,
            stats,
            pace: Pace::new(),
            effects: Effects::default(),
            is_out_of_memory: false,
            receipt: Receipt::default(),
            settled: 0,
            last_failure: None,
            handshake: Handshake::default(),
            routing: Routing::default(),
            sequel: None,
            last_command: None,
            replies: Replies::On,
            is_silenced: false,
            is_monitor: false,
            leaves_keys_untouched: false,
            waiter: None,
        }
    }

    /// For the server's own work.
    pub(super) fn nobody(engine: &Engine, stats: Arc<LoopStats>) -> Self {
        let nowhere = ([0; 4], 0).into();
        Self::new(engine, Presence::new(0, nowhere, nowhere).into(), stats)
    }

    /// Runs a blocked command for this client, on whichever thread can serve it.
    pub(super) fn stand_in(&self, engine: &Engine) -> Self {
        let routing = Routing { unconfirmed: None, view: None, ..self.routing };
        let Self { db, authenticated, leaves_keys_untouched, .. } = *self;
        let fresh = Self::new(engine, self.presence.clone(), self.stats.clone());
        Self { db, authenticated, leaves_keys_untouched, routing, ..fresh }
    }

    /// Lets other threads know how things stand.
    #[inline]
    pub fn report(&self, reply: &Reply, input_bytes: usize, is_blocked: bool) {
        self.presence.status.lock().activity = Activity {
            time: Some(self.pace.last_command),
            command: self.last_command,
            db: self.db.get(),
            protocol: reply.protocol,
            queued: self.transaction.as_ref().map(|transaction| transaction.queue.len()),
            is_blocked,
            reads_replicas: self.routing.reads_replicas,
            leaves_keys_untouched: self.leaves_keys_untouched,
            input_bytes,
            output_bytes: reply.len(),
        };
    }

    /// Whether it waits to be sent things, rather than asks for them.
    #[inline]
    pub fn is_listener(&self) -> bool {
        self.is_monitor || self.presence.is_subscriber()
    }

    /// Replies with an error, and counts it.
    #[cold]
    pub fn fail(&self, reply: &mut Reply, error: impl ToString) {
        let message = error.to_string();
        self.stats.count_error(&message);
        reply.error(message);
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
        self.receipt.log > self.settled || self.routing.unconfirmed.is_some()
    }

    #[inline]
    pub(super) fn needs_password(&self) -> bool {
        !self.authenticated && !self.config.password.is_empty()
    }

    #[inline]
    pub fn refresh_config(&mut self, engine: &Engine) {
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
    /// When the last command ended, or the client came.
    pub last_command: Instant,
    /// The time worked since the last yield.
    busy: Duration,
}

impl Pace {
    /// How long a client may work before the others on its loop get a turn.
    const TURN: Duration = Duration::from_micros(200);

    fn new() -> Self {
        let now = Instant::now();
        Self { mark: now, last_command: now, busy: Duration::ZERO }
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
        self.last_command = now;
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
