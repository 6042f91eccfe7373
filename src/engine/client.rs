//! What the server remembers about one connection.

use std::sync::Arc;

use super::{hold::Place, pace::Pace};
use crate::{
    acl::{Acl, Attempt, Reason, User},
    admin::{Caller, Traces},
    clients::{Activity, Presence, Traffic},
    cluster::View,
    config::{BufferLimit, Config, Settings},
    journal::{Effects, Receipt},
    keyspace::{DbIndex, Located, LockSet, Ticket, Watch},
    net::Endpoint,
    replication::Handshake,
    resp::{Args, Limits, OwnedArgs, Reply, Spelling},
    spec::{Catalog, Error, Needs, Nesting, Result, Spec},
    stats::{LoopStats, Stats},
};

/// The id of the server's own clients.
const NOBODY: u64 = 0;

/// It must be given to [`super::release`] before it is dropped.
pub struct Client {
    pub presence: Arc<Presence>,
    pub db: DbIndex,
    pub user: Arc<User>,
    is_logged_in: bool,
    /// It has not logged in, and the default user asks for that.
    needs_login: bool,
    pub transaction: Option<Transaction>,
    pub watch: Watch,
    pub rng: fastrand::Rng,
    pub config: Arc<Config>,
    config_version: u64,
    settings: Arc<Settings>,
    acl: Arc<Acl>,
    pub stats: Arc<LoopStats>,
    /// Those of its loop, while `stats` are others.
    own_stats: Option<Arc<LoopStats>>,
    pub pace: Pace,
    pub traffic: Traffic,
    /// The first argument of the request that is running, if it has been hashed already.
    pub located: Option<Located>,
    /// Of the unit that is running.
    pub effects: Effects,
    /// Eviction did not make enough room for the running command.
    pub is_out_of_memory: bool,
    /// For its last write.
    pub receipt: Receipt,
    /// How much of the log its replies have waited for.
    pub settled: u64,
    /// The last command that ran and failed, and why.
    pub last_failure: Option<(&'static str, Error)>,
    pub handshake: Handshake,
    pub routing: Routing,
    /// Its connection is to send the replies so far, and close.
    pub is_closing: bool,
    pub last_command: Option<&'static str>,
    /// The last one that was no subcommand. A pipeline mostly repeats it.
    likely_command: Option<(Spelling, &'static Spec)>,
    pub replies: Replies,
    /// The reply to the running command is to be dropped.
    pub is_silenced: bool,
    pub is_monitor: bool,
    pub leaves_keys_untouched: bool,
    pub(super) queued: Option<Arc<Queued>>,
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

/// What a client has told a cluster node, and what the node owes it.
#[derive(Default)]
pub struct Routing {
    pub view: Option<Arc<View>>,
    pub is_asking: bool,
    pub reads_replicas: bool,
    /// While there are writes to acknowledge: how often this node had been deposed before them.
    pub unconfirmed: Option<u64>,
}

/// A blocked client's places in the queues of keys.
pub struct Queued {
    pub ticket: Ticket,
    pub db: DbIndex,
    pub keys: OwnedArgs,
    /// Those that its command needs.
    pub locks: LockSet,
}

/// The commands between MULTI and EXEC.
#[derive(Default)]
pub struct Transaction {
    pub queue: Vec<(&'static Spec, OwnedArgs)>,
    pub locks: LockSet,
    pub needs: Needs,
    /// Roughly the memory that the queue takes.
    pub bytes: usize,
    /// A command was refused, so EXEC will run none.
    pub is_doomed: bool,
}

impl Client {
    pub(super) fn new(
        settings: Arc<Settings>,
        acl: Arc<Acl>,
        presence: Arc<Presence>,
        stats: Arc<LoopStats>,
    ) -> Self {
        let config_version = settings.version();
        let config = settings.current();
        let user = acl.default_user();
        let mut client = Self {
            presence,
            db: DbIndex::default(),
            user,
            is_logged_in: false,
            needs_login: true,
            transaction: None,
            watch: Watch::default(),
            rng: fastrand::Rng::new(),
            config,
            config_version,
            settings,
            acl,
            stats,
            own_stats: None,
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
            is_closing: false,
            last_command: None,
            likely_command: None,
            replies: Replies::On,
            is_silenced: false,
            is_monitor: false,
            leaves_keys_untouched: false,
            queued: None,
            turn: None,
        };
        client.log_out();
        client
    }

    fn become_user(&mut self, user: Arc<User>, is_logged_in: bool) {
        self.presence.status.lock().user = (user.name.clone(), user.id);
        (self.user, self.is_logged_in, self.needs_login) = (user, is_logged_in, !is_logged_in);
    }

    /// See [`Catalog::resolve`].
    #[inline(always)]
    pub fn resolve(&mut self, catalog: &'static Catalog, args: Args<'_>) -> Result<&'static Spec> {
        let spelling = args.spelling();
        if let Some((_, command)) = self.likely_command.filter(|it| Some(it.0) == spelling) {
            return Ok(command);
        }
        let command = catalog.resolve(args)?;
        let is_plain = command.subcommands.is_empty() && command.name.len() == args[0].len();
        self.likely_command = spelling.filter(|_| is_plain).zip(Some(command));
        Ok(command)
    }

    pub fn log_in(&mut self, name: &[u8], password: &[u8]) -> Result {
        let Some(user) = self.acl.find(name).filter(|user| user.admits(password)) else {
            self.note_refusal(Attempt::new(Reason::Password, Nesting::None, b"AUTH", name));
            return Err(Error::WrongPassword);
        };
        self.become_user(user, true);
        Ok(())
    }

    pub fn log_out(&mut self) {
        let user = self.acl.default_user();
        let is_open = user.admits_anyone();
        self.become_user(user, is_open);
    }

    /// Adds to what ACL LOG shows.
    pub(super) fn note_refusal(&self, attempt: Attempt) {
        self.presence.status.lock().activity.command = self.last_command;
        self.acl.log.lock().add(attempt, self.presence.describe(), self.config.access.log_len);
    }

    #[inline]
    pub fn as_caller(&self) -> Caller<'_> {
        Caller { presence: &self.presence, config: &self.config, db: self.db.get() }
    }

    /// Its task is about to run beside its event loop, whose counts only one thread may add to.
    pub(super) fn count_apart(&mut self, stats: &Stats) {
        if self.own_stats.is_none() {
            let spare = stats.spare(self.stats.index);
            self.own_stats = Some(std::mem::replace(&mut self.stats, spare));
        }
    }

    /// Its task has yielded, and so is on its event loop's thread.
    pub fn rejoin_loop(&mut self) {
        if let Some(stats) = self.own_stats.take() {
            self.stats = stats;
        }
    }

    pub fn stop_monitoring(&mut self, traces: &Traces) {
        if std::mem::take(&mut self.is_monitor) {
            traces.stop_monitoring(&self.presence);
        }
    }

    pub(super) fn nobody(settings: Arc<Settings>, acl: Arc<Acl>, stats: Arc<LoopStats>) -> Self {
        let nowhere = || Endpoint::Tcp(([0; 4], 0).into());
        let presence = Presence::new(NOBODY, nowhere(), nowhere()).into();
        let mut client = Self::new(settings, acl, presence, stats);
        client.become_user(client.acl.almighty.clone(), true);
        client
    }

    /// Runs a blocked command for this client, on whichever thread can serve it.
    pub fn stand_in(&self) -> Self {
        let routing = Routing { unconfirmed: None, view: None, ..self.routing };
        let Self { db, leaves_keys_untouched, config_version, last_command, .. } = *self;
        let (presence, user) = (self.presence.clone(), self.user.clone());
        let fresh = Self::nobody(self.settings.clone(), self.acl.clone(), self.stats.clone());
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

    /// Roughly the memory of its transaction and of the keys that it watches.
    #[inline]
    pub fn kept_bytes(&self) -> usize {
        let transaction = self.transaction.as_ref().filter(|it| !it.queue.is_empty());
        transaction.map_or(0, |it| it.bytes + size_of_val(&*it.queue)) + self.watch.bytes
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
    pub fn limits(&mut self) -> Limits {
        self.refresh_config();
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
    pub fn needs_password(&self) -> bool {
        self.needs_login
    }

    #[inline]
    pub fn refresh_config(&mut self) {
        let version = self.settings.version();
        if version != self.config_version {
            self.catch_up(version);
        }
    }

    #[cold]
    fn catch_up(&mut self, version: u64) {
        (self.config_version, self.config) = (version, self.settings.current());
        if self.presence.id == NOBODY {
            return;
        }
        self.needs_login = !self.is_logged_in && !self.acl.is_open();
        match self.acl.current(&self.user) {
            Some(user) => self.user = user,
            None => {
                Arc::make_mut(&mut self.user).strip();
                self.is_closing = true;
            }
        }
    }
}
