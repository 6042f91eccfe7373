//! The life of a request: find its row, admit it, lock, run, count.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::{
    Client, Engine, TABLE,
    admit::{Memory, Needs, check_request},
    call::Call,
    client::Replies,
    context::{Context, Nesting},
    error::{Error, Result},
    key_spec::{Extent, KeySpec},
    paging::Paging,
    route,
    row::{Command, Scope},
    sweep,
};
use crate::{
    keyspace::{Access, Conditions, Layout, ShardSet},
    resp::{Args, Reply},
};

/// How often a write tries again while a MIGRATE holds it up.
pub(super) const HELD_POLL_INTERVAL: Duration = Duration::from_millis(1);

/// Why a request could not be finished at once. Most can, and they are spared the cost of a future.
enum Delay {
    /// Keys are to be evicted first.
    Room,
    Locks,
    /// Blocked clients are to be served first.
    Behind,
    Held,
    /// It has run, and left its reply to a scan.
    Paging {
        paging: Box<Paging>,
        has_ready_keys: bool,
    },
    /// It has run, and there are blocked clients to serve.
    ReadyKeys,
    /// It is not to run.
    Rejected(Box<Error>),
}

impl From<Error> for Delay {
    #[cold]
    fn from(error: Error) -> Self {
        Self::Rejected(Box::new(error))
    }
}

type Progress<T = ()> = std::result::Result<T, Delay>;

/// What came of a turn at the locks.
struct Turn {
    started: std::result::Result<Option<Box<Paging>>, Box<Error>>,
    is_blocked: bool,
    has_ready_keys: bool,
}

/// A request whose row has been found.
#[derive(Clone, Copy)]
struct Request<'a> {
    call: Call,
    needs: Needs,
    args: Args<'a>,
}

impl Request<'_> {
    /// Comes last, whether it ran or not.
    #[inline]
    fn close(&self, client: &mut Client, reply: &mut Reply) {
        if client.routing.is_asking
            && self.call.command.name != "asking"
            && client.transaction.is_none()
        {
            client.routing.is_asking = false;
        }
        silence(client, reply, self.call.reply_len);
    }
}

impl Engine {
    /// Writes the reply, or leaves a sequel that will. If that takes waiting, it returns the rest of
    /// the work. `args` is not empty.
    #[inline]
    #[must_use]
    pub fn execute<'a>(
        &'a self,
        client: &'a mut Client,
        args: Args<'a>,
        reply: &'a mut Reply,
    ) -> Option<BoxFuture<'a, ()>> {
        client.refresh_config(self);
        let reply_len = reply.len();
        client.is_silenced = client.replies != Replies::On;
        if client.replies == Replies::SkipNext {
            client.replies = Replies::On;
        }
        let command = match TABLE.resolve(args) {
            Ok(command) => command,
            Err(error) => {
                refuse(client, reply, &error);
                silence(client, reply, reply_len);
                return None;
            }
        };
        client.last_command = Some(command.name);
        let call = Call { command, started: client.pace.mark(), reply_len };
        let mut request = Request { call, needs: command.needs, args };
        match self.admit(&mut request, client, reply) {
            Ok(()) => request.close(client, reply),
            Err(delay) => return Some(Box::pin(self.wait_out(delay, request, client, reply))),
        }
        None
    }

    #[inline]
    fn admit(&self, request: &mut Request<'_>, client: &mut Client, reply: &mut Reply) -> Progress {
        let (command, args) = (request.call.command, request.args);
        check_request(command, client, args, reply.protocol)?;
        let nesting = client.transaction.as_ref().map_or(Nesting::None, |_| Nesting::Transaction);
        self.authorize(client, command, args, nesting)?;
        request.needs = match (&client.transaction, command.needs_of) {
            (Some(transaction), _) if command.is_exec() => transaction.needs.and(command.needs),
            (_, Some(needs_of)) => needs_of(self, args),
            _ => command.needs,
        };
        if request.needs.memory != Memory::Unneeded
            && self.keyspace.is_over(client.config.memory.limit)
        {
            return Err(Delay::Room);
        }
        client.is_out_of_memory = false;
        self.queue_or_run(request, client, reply)
    }

    #[inline(always)]
    fn queue_or_run(
        &self,
        request: &mut Request<'_>,
        client: &mut Client,
        reply: &mut Reply,
    ) -> Progress {
        let Request { call: Call { command, .. }, needs, args } = *request;
        let layout = self.keyspace.layout();
        if command.is_queued && client.transaction.is_some() {
            if let Some(cluster) = &self.cluster {
                route::check(cluster, (command, needs), client, args, None)?;
            }
            self.check_obstacles(self.keyspace.conditions.get() & needs.obstacles)?;
            charge_for_queueing(client, args)?;
            enqueue((command, needs), client, args, layout, reply);
            return Ok(());
        }
        let shards = shards_needed(command, client, args, layout);
        let turn = match self.keyspace.lock_at_once(shards) {
            Some(db) => self.take_turn(request, client, reply, db)?,
            None => return Err(Delay::Locks),
        };
        self.end_turn(turn, request, client, reply)
    }

    #[inline(always)]
    fn take_turn<'a>(
        &'a self,
        request: &mut Request<'_>,
        client: &'a mut Client,
        reply: &'a mut Reply,
        db: Access<'a>,
    ) -> Progress<Turn> {
        let Request { call: Call { command, .. }, needs, args } = *request;
        request.call.started = client.pace.mark();
        let mut cx = Context::new(self, command, client, reply, db);
        if cx.db.has_ready_keys() {
            return Err(Delay::Behind);
        }
        if !self.may_run((command, needs), cx.client, args, &cx.db)? {
            return Err(Delay::Held);
        }
        cx.db.located = cx.client.located;
        let started = cx.start(args).map_err(Box::new);
        cx.end_unit();
        let is_blocked = cx.is_blocked;
        let has_ready_keys = cx.db.has_ready_keys() && cx.serve_ready_keys();
        Ok(Turn { started, is_blocked, has_ready_keys })
    }

    /// With its shards unlocked again.
    #[inline(always)]
    fn end_turn(
        &self,
        Turn { started, is_blocked, has_ready_keys }: Turn,
        request: &Request<'_>,
        client: &mut Client,
        reply: &mut Reply,
    ) -> Progress {
        match started {
            Ok(Some(paging)) => return Err(Delay::Paging { paging, has_ready_keys }),
            // A command that blocks is counted when it ends.
            _ if is_blocked => {}
            Ok(None) => request.call.end(self, client, request.args, reply, Ok(())),
            Err(error) => request.call.end(self, client, request.args, reply, Err(*error)),
        }
        if has_ready_keys { Err(Delay::ReadyKeys) } else { Ok(()) }
    }

    async fn wait_out(
        &self,
        delay: Delay,
        mut request: Request<'_>,
        client: &mut Client,
        reply: &mut Reply,
    ) {
        let mut progress = Err(delay);
        while let Err(delay) = progress {
            progress = self.go_on_after(delay, &mut request, client, reply).await;
        }
        request.close(client, reply);
    }

    async fn go_on_after(
        &self,
        delay: Delay,
        request: &mut Request<'_>,
        client: &mut Client,
        reply: &mut Reply,
    ) -> Progress {
        let Request { call, needs, args } = *request;
        match delay {
            Delay::Room => {
                client.is_out_of_memory = !self.make_room(&mut client.rng).await;
                if client.is_out_of_memory && needs.memory == Memory::Required {
                    return Err(Error::OutOfMemory.into());
                }
                self.queue_or_run(request, client, reply)
            }
            Delay::Locks => {
                let shards = shards_needed(call.command, client, args, self.keyspace.layout());
                let db = self.keyspace.lock_unless_busy(shards).await.ok_or(Error::Busy)?;
                let turn = self.take_turn(request, client, reply, db)?;
                self.end_turn(turn, request, client, reply)
            }
            Delay::Behind => {
                self.serve_all_ready_keys(&client.stats).await;
                client.pace.resume();
                Err(Delay::Locks)
            }
            Delay::Held => {
                self.wait_while_held(needs, client).await?;
                client.pace.resume();
                Err(Delay::Locks)
            }
            Delay::Paging { paging, has_ready_keys } => {
                let result = paging.run(self, client, reply).await;
                call.end(self, client, args, reply, result);
                if has_ready_keys { Err(Delay::ReadyKeys) } else { Ok(()) }
            }
            Delay::ReadyKeys => {
                self.serve_all_ready_keys(&client.stats).await;
                Ok(())
            }
            Delay::Rejected(error) => {
                self.reject(call.command, client, reply, *error).await;
                Ok(())
            }
        }
    }

    pub(super) async fn wait_while_held(&self, needs: Needs, client: &mut Client) -> Result {
        let (conditions, mailbox) = (&self.keyspace.conditions, &client.presence.mailbox);
        let is_held = |it: Conditions| it.intersects(needs.obstacles & Conditions::HOLDING_WRITES);
        if is_held(conditions.get()) {
            let _postponed = self.blocked.postpone();
            conditions.wait_until(|it| !is_held(it)).await;
        } else {
            tokio::time::sleep(HELD_POLL_INTERVAL).await;
        }
        if mailbox.is_closed() { Err(Error::other("the client was killed")) } else { Ok(()) }
    }

    /// With its shards locked. If not, and there is no error, it is to wait.
    #[inline]
    pub(super) fn may_run(
        &self,
        (command, needs): (&Command, Needs),
        client: &mut Client,
        args: Args<'_>,
        db: &Access<'_>,
    ) -> Result<bool> {
        let obstacles = db.conditions() & needs.obstacles;
        if let Some(cluster) =
            self.cluster.as_ref().filter(|_| !obstacles.contains(Conditions::LOADING))
        {
            route::check(cluster, (command, needs), client, args, Some(db))?;
        }
        if !obstacles.is_empty() {
            return self.check_obstacles(obstacles).map(|()| false);
        }
        let keys = || route::keys_of(command, client.transaction.as_ref(), args);
        Ok(!(needs.may_write()
            && self.transfers.has_any()
            && (sweep::is_queued_in(command, client)
                || keys().iter().any(|key| self.transfers.holds(key)))))
    }

    /// Undoes all that a client has set up, when it leaves.
    pub async fn release(&self, client: &mut Client) {
        self.keyspace.hub().unsubscribe_from_all(&client.presence);
        self.traces.stop_monitoring(client);
        self.leave_queues(client).await;
        self.abandon_transaction(client).await;
    }

    async fn abandon_transaction(&self, client: &mut Client) {
        client.transaction = None;
        let mut access = self.keyspace.lock(client.watch.shards()).await;
        client.watch.clear(&mut access);
    }

    async fn reject(
        &self,
        command: &Command,
        client: &mut Client,
        reply: &mut Reply,
        mut error: Error,
    ) {
        client.stats.commands[command.index].rejected.add(1);
        if command.is_exec() {
            self.abandon_transaction(client).await;
            if !error.is_about_routing() {
                let reason = error.to_string();
                error = Error::ExecAbort(format!(": {}", reason.trim_start_matches("ERR ")).into());
            }
        }
        refuse(client, reply, &error);
    }
}

/// Takes back a reply that CLIENT REPLY has turned off.
#[inline]
fn silence(client: &Client, reply: &mut Reply, reply_len: usize) {
    if client.is_silenced {
        reply.truncate(reply_len);
    }
}

fn refuse(client: &mut Client, reply: &mut Reply, error: &Error) {
    if let Some(transaction) = &mut client.transaction {
        transaction.is_doomed = true;
    }
    client.pace.lap();
    client.fail(reply, error);
}

fn charge_for_queueing(client: &mut Client, args: Args<'_>) -> Result {
    const BYTES_PER_ARGUMENT: usize = 32;
    let Some(transaction) = &mut client.transaction else { return Ok(()) };
    transaction.bytes += args.iter().map(|arg| arg.len() + BYTES_PER_ARGUMENT).sum::<usize>();
    if transaction.bytes > client.config.max_request_bytes {
        transaction.queue = Vec::new();
        return Err(Error::other("the transaction is larger than client-query-buffer-limit"));
    }
    Ok(())
}

pub(super) fn enqueue(
    (command, needs): (&'static Command, Needs),
    client: &mut Client,
    args: Args<'_>,
    layout: Layout,
    reply: &mut Reply,
) {
    // On its own, a scan of the keys takes its locks as it goes. In EXEC none can be added.
    let roams = command.is_scan() && command.key_specs.is_empty();
    let shards =
        if roams { layout.all_shards() } else { shards_needed(command, client, args, layout) };
    let transaction = client.transaction.get_or_insert_default();
    transaction.shards = transaction.shards.union(shards);
    transaction.needs = transaction.needs.and(needs);
    transaction.queue.push((command, args.iter().collect()));
    client.pace.lap();
    reply.status("QUEUED");
}

#[inline]
pub(super) fn shards_needed(
    command: &Command,
    client: &Client,
    args: Args<'_>,
    layout: Layout,
) -> ShardSet {
    match command.scope {
        Scope::AllIf(roams) if roams(args) => layout.all_shards(),
        Scope::Keys
            if let [KeySpec { first: 1, extent: Extent::One, .. }] = command.key_specs[..]
                && let Some(slot) = client.located.as_ref().and_then(|it| it.slot_of(&args[1])) =>
        {
            layout.shard_of(slot).into()
        }
        Scope::Keys | Scope::AllIf(_) => {
            let keys = command.key_specs.iter().flat_map(|spec| spec.keys(args));
            keys.map(|key| layout.shard_of_key(key)).collect()
        }
        Scope::All => layout.all_shards(),
        Scope::Watched => client.watch.shards(),
        Scope::Transaction => {
            let queued = client.transaction.as_ref().map(|transaction| transaction.shards);
            client.watch.shards().union(queued.unwrap_or_default())
        }
    }
}
