//! One attempt at a request: admit it, lock, run, count. If it cannot go on, it says what is in its way.

use super::{
    Client, Engine,
    admit::{Memory, Needs, check_request},
    call::Call,
    context::{Context, Nesting},
    error::{Error, Result},
    hold::Hold,
    key_spec::{Extent, KeySpec},
    paging::{Deletion, Paging},
    route,
    row::{Command, Scope},
    sweep,
};
use crate::{
    keyspace::{Access, Conditions, Layout, ShardSet},
    resp::{Args, Reply},
};

/// Why a request could not be finished at once. Most can, and they are spared the cost of a future.
pub enum Delay {
    /// Keys are to be evicted first.
    Room,
    Locks,
    /// Blocked clients are to be served first.
    Behind,
    /// It is to be put aside, with what is left of it if it has begun.
    Held(Hold, Option<Box<Deletion>>),
    /// It has run, and left its reply to a scan.
    Paging {
        paging: Box<Paging>,
        has_ready_keys: bool,
    },
    /// Its scan has found the keys to delete.
    Deleting(Box<Deletion>),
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

pub type Progress<T = ()> = std::result::Result<T, Delay>;

/// What came of a turn at the locks.
struct Turn {
    started: std::result::Result<Option<Box<Paging>>, Box<Error>>,
    is_blocked: bool,
    has_ready_keys: bool,
}

/// A request whose row has been found.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub call: Call,
    pub needs: Needs,
    pub args: Args<'a>,
}

impl Engine {
    #[inline(always)]
    pub(super) fn admit(
        &self,
        request: &mut Request<'_>,
        client: &mut Client,
        reply: &mut Reply,
    ) -> Progress {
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
    pub(super) fn queue_or_run(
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
            let obstacles = self.keyspace.conditions.get() & needs.obstacles;
            if !obstacles.is_empty() {
                self.check_obstacles(obstacles)?;
                return Err(Delay::Held(Hold::of(needs.obstacles, obstacles), None));
            }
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
            return Err(Delay::Held(Hold::of(needs.obstacles, cx.db.conditions()), None));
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

    pub(super) async fn lock_and_run(
        &self,
        request: &mut Request<'_>,
        client: &mut Client,
        reply: &mut Reply,
    ) -> Progress {
        let Request { call, args, .. } = *request;
        let shards = shards_needed(call.command, client, args, self.keyspace.layout());
        let db = self.keyspace.lock_unless_busy(shards).await.ok_or(Error::Busy)?;
        let turn = self.take_turn(request, client, reply, db)?;
        self.end_turn(turn, request, client, reply)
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
        // This comes first, so that no write is sent after a key whose move may yet be undone.
        if needs.may_write() && self.transfers.has_any() && obstacles.is_empty() {
            let keys = route::keys_of(command, client.transaction.as_ref(), args);
            if sweep::is_queued_in(command, client)
                || keys.iter().any(|key| self.transfers.holds(key))
            {
                return Ok(false);
            }
        }
        if let Some(cluster) =
            self.cluster.as_ref().filter(|_| !obstacles.contains(Conditions::LOADING))
        {
            route::check(cluster, (command, needs), client, args, Some(db))?;
        }
        if !obstacles.is_empty() {
            return self.check_obstacles(obstacles).map(|()| false);
        }
        Ok(true)
    }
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
