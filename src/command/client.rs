//! What the server remembers about one connection.

use std::{
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};

use super::{
    Engine, Sequel, acl::User, admit::Needs, blocking::Waiter, error::Error, hold::Place,
    route::Routing, row::Command,
};
use crate::{
    clients::{Activity, Presence, Traffic},
    config::{BufferLimit, Config},
    journal::{Effects, Receipt},
    keyspace::{DbIndex, Located, ShardSet, Watch},
    net::Endpoint,
    replication::Handshake,
    resp::{Limits, OwnedArgs, Reply},
    stats::LoopStats,
};

/// The id of the server's own clients.
const NOBODY: u64 = 0;

/// It must be given to [`Engine::release`] before it is dropped.
pub struct Client {
    pub presence: Arc<Presence>,
    pub db: DbIndex,
    pub(super) user: Arc<User>,
    is_logged_in: bool,
    /// It has not logged in, and the default user asks for that.
    needs_login: bool,
    pub(super) transaction: Option<Transaction>,
    pub(super) watch: Watch,
    pub(super) rng: fastrand::Rng,
    pub config: Arc<Config>,
    config_version: u64,
    pub stats: Arc<LoopStats>,
    pub pace: Pace,
    pub traffic: Traffic,
    /// The first argument of the request that is running, if it has been hashed already.
    pub located: Option<Located>,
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
    /// It was held up, and those behind it in the line wait while it runs what it has sent.
    pub turn: Option<Place>,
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
    /// Roughly the memory that the queue takes.
    pub bytes: usize,
    /// A command was refused, so EXEC will run none.
    pub is_doomed: bool,
}

impl Client {
    /// `stats` are those of the loop that will serve it.
    pub fn new(engine: &Engine, presence: Arc<Presence>, stats: Arc<LoopStats>) -> Self {
        let config_version = engine.settings.version();
        let config = engine.settings.current();
        let user = engine.acl.default_user();
        let mut client = Self {
            presence,
            db: DbIndex::default(),
            user: user.clone(),
            is_logged_in: false,
            needs_login: true,
            transaction: None,
            watch: Watch::default(),
            rng: fastrand::Rng::new(),
            config,
            config_version,
            stats,
            pace: Pace::new(),
            traffic: Traffic::default(),
            located: None,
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
            turn: None,
        };
        client.log_out(user);
        client
    }

    pub(super) fn become_user(&mut self, user: Arc<User>, is_logged_in: bool) {
        self.presence.status.lock().user = (user.name.clone(), user.id);
        (self.user, self.is_logged_in, self.needs_login) = (user, is_logged_in, !is_logged_in);
    }

    pub(super) fn log_out(&mut self, default_user: Arc<User>) {
        let is_open = default_user.admits_anyone();
        self.become_user(default_user, is_open);
    }

    /// For the server's own work, which no rule holds back.
    pub fn nobody(engine: &Engine, stats: Arc<LoopStats>) -> Self {
        static ALMIGHTY: LazyLock<Arc<User>> = LazyLock::new(|| User::almighty(b"").into());
        let nowhere = || Endpoint::Tcp(([0; 4], 0).into());
        let mut client =
            Self::new(engine, Presence::new(NOBODY, nowhere(), nowhere()).into(), stats);
        client.become_user(ALMIGHTY.clone(), true);
        client
    }

    /// Runs a blocked command for this client, on whichever thread can serve it.
    pub(super) fn stand_in(&self, engine: &Engine) -> Self {
        let routing = Routing { unconfirmed: None, view: None, ..self.routing };
        let Self { db, leaves_keys_untouched, config_version, last_command, .. } = *self;
        let (presence, user) = (self.presence.clone(), self.user.clone());
        let fresh = Self::nobody(engine, self.stats.clone());
        Self {
            presence,
            user,
            db,
            leaves_keys_untouched,
            config_version,
            last_command,
            routing,
            ..fresh
        }
    }

    /// Lets other threads know how things stand. `argument_bytes` are of the request in hand.
    #[inline]
    pub fn report(&self, reply: &Reply, argument_bytes: usize) {
        let (transaction, output) = (self.transaction.as_ref(), reply.buffers());
        let activity = &mut self.presence.status.lock().activity;
        *activity = Activity {
            time: Some(self.pace.last_command),
            command: self.last_command,
            db: self.db.get(),
            protocol: reply.protocol,
            queued: transaction.map(|it| it.queue.len()),
            queued_bytes: transaction.map_or(0, |it| it.bytes),
            watched: self.watch.len(),
            reads_replicas: self.routing.reads_replicas,
            leaves_keys_untouched: self.leaves_keys_untouched,
            argument_bytes,
            traffic: self.traffic,
            output,
            output_bytes: reply.len(),
            output_peak: activity.output_peak.max(output.open_bytes),
            bytes_written: self.presence.bytes_written(),
        };
    }

    /// Whether it waits to be sent things, rather than asks for them.
    #[inline]
    pub fn is_listener(&self) -> bool {
        self.is_monitor || self.presence.is_subscriber()
    }

    #[inline]
    pub fn output_limit(&self) -> BufferLimit {
        const BEFORE_LOGIN: BufferLimit =
            BufferLimit { hard_bytes: 1 << 20, soft_bytes: 0, soft_seconds: 0 };
        match &self.config.output_limits {
            _ if self.needs_login => BEFORE_LOGIN,
            limits if self.is_listener() => limits.subscriber,
            limits => limits.normal,
        }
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
        self.needs_login
    }

    #[inline]
    pub fn refresh_config(&mut self, engine: &Engine) {
        let version = engine.settings.version();
        if version != self.config_version {
            self.catch_up(engine, version);
        }
    }

    #[cold]
    fn catch_up(&mut self, engine: &Engine, version: u64) {
        (self.config_version, self.config) = (version, engine.settings.current());
        if self.presence.id == NOBODY {
            return;
        }
        self.needs_login = !self.is_logged_in && !engine.acl.is_open();
        match engine.acl.current(&self.user) {
            Some(user) => self.user = user,
            None => {
                Arc::make_mut(&mut self.user).strip();
                self.sequel.get_or_insert(Sequel::Close);
            }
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

    /// The same, and the client counts as having just sent a command.
    pub fn end_idleness(&mut self) {
        self.resume();
        self.last_command = self.mark;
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

    /// The same for a scan, which has nothing to send until it ends, and so loses little by yielding.
    #[inline]
    pub fn is_short_turn_over(&self) -> bool {
        self.busy >= Self::TURN / 4
    }

    /// The others have had their turn while this client waited.
    #[inline]
    pub fn rest(&mut self) {
        self.busy = Duration::ZERO;
    }

    pub async fn yield_turn(&mut self) {
        tokio::task::yield_now().await;
        *self = Self::new();
    }
}
