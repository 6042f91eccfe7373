//! One attempt at a request: admit it, lock, run, count. If it cannot go on, it says what is in its way.

use super::{
    admit::{authorize, check_obstacles, check_request, may_run},
    call::{Call, run_handler},
    client::Client,
    context::{Context, Runner},
    hold::Hold,
    ready::serve_ready_keys,
    route,
    scope::{locks_needed, locks_needed_nested, only_stripe},
    sequel::Sequel,
    slices::Deletion,
    state::Engine,
};
use crate::{
    keyspace::{LockSet, Refusal},
    pubsub::withheld,
    resp::{Args, Reply},
    spec::{Error, Memory, Needs, Nesting, Result, Scripts, Spec},
};

/// Why a request could not be finished at once. Most can, and they are spared the cost of a future.
pub enum Delay {
    /// Keys are to be evicted first.
    Room,
    Locks(Refusal),
    /// Those who are blocked on keys of these stripes are to be served first.
    Behind(Box<LockSet>),
    /// It is to be put aside, with what is left of it if it has begun.
    Held(Hold, Option<Box<Deletion>>),
    /// It has run, and has left something to do, or blocked clients to serve.
    Ran {
        sequel: Option<Box<Sequel>>,
        unserved: Option<Box<LockSet>>,
    },
    /// Its scan has found the keys to delete.
    Deleting(Box<Deletion>),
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
    result: std::result::Result<(), Box<Error>>,
    sequel: Option<Box<Sequel>>,
    is_blocked: bool,
    unserved: Option<Box<LockSet>>,
}

/// A request whose row has been found.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub call: Call,
    pub needs: Needs,
    pub args: Args<'a>,
}

impl Request<'_> {
    fn locks(&self, engine: &Engine, client: &Client) -> LockSet {
        let locks = locks_needed(self.call.command, client, self.args);
        let needs_token = match self.needs.scripts {
            Scripts::None => false,
            // If slow scripts have all the loops' Lua states, the token brings another.
            Scripts::Proved => engine.scripting.cache.free_seat(client.stats.index).is_none(),
            Scripts::Open => true,
        };
        if needs_token { locks.union(LockSet::TOKEN) } else { locks }
    }
}

#[inline(always)]
pub fn admit(
    runner: &Runner,
    request: &mut Request<'_>,
    client: &mut Client,
    reply: &mut Reply,
) -> Progress {
    let (command, args) = (request.call.command, request.args);
    check_request(command, client, args, reply.protocol)?;
    let nesting = client.transaction.as_ref().map_or(Nesting::None, |_| Nesting::Transaction);
    authorize(client, command, args, nesting)?;
    request.needs = match (&client.transaction, runner.behaviours[command.index].needs_of) {
        (Some(transaction), _) if command.is_exec() => transaction.needs.and(command.needs),
        (_, Some(needs_of)) => needs_of(&runner.engine, client, args),
        _ => command.needs,
    };
    if request.needs.memory != Memory::Unneeded
        && runner.engine.keyspace.is_over(client.config.memory.limit)
    {
        return Err(Delay::Room);
    }
    client.is_out_of_memory = false;
    queue_or_run(runner, request, client, reply)
}

#[inline(always)]
pub fn queue_or_run(
    runner: &Runner,
    request: &mut Request<'_>,
    client: &mut Client,
    reply: &mut Reply,
) -> Progress {
    let Request { call: Call { command, .. }, needs, args } = *request;
    if command.is_queued && client.transaction.is_some() {
        if let Some(cluster) = &runner.engine.cluster {
            route::check(cluster, (command, needs), client, args, None)?;
        }
        let obstacles = runner.engine.keyspace.conditions.get() & needs.obstacles;
        if !obstacles.is_empty() {
            check_obstacles(&runner.engine, obstacles)?;
            return Err(Delay::Held(Hold::of(needs.obstacles, obstacles), None));
        }
        charge_for_queueing(client, args)?;
        enqueue((command, needs), client, args, reply);
        return Ok(());
    }
    let turn = {
        let mut cx =
            Context::new(runner, command, client, reply, runner.engine.keyspace.lock_nothing());
        if !only_stripe(command, cx.client, args).is_some_and(|it| cx.db.take_if_free(it)) {
            cx.db.take(request.locks(cx.engine, cx.client)).map_err(Delay::Locks)?;
        }
        take_turn(&mut cx, request)?
    };
    end_turn(runner, turn, request, client, reply)
}

#[inline(always)]
fn take_turn(cx: &mut Context<'_>, request: &mut Request<'_>) -> Progress<Turn> {
    let Request { call: Call { command, .. }, needs, args } = *request;
    request.call.started = cx.client.pace.mark();
    if cx.db.has_ready_keys() {
        return Err(Delay::Behind(cx.db.locked_stripes().into()));
    }
    if !may_run(cx.engine, (command, needs), cx.client, args, &cx.db)? {
        return Err(Delay::Held(Hold::of(needs.obstacles, cx.db.conditions()), None));
    }
    cx.db.located = cx.client.located;
    let withholds = needs.scripts == Scripts::Open;
    if withholds {
        withheld::begin();
    }
    let result = run_handler(cx, args).map_err(Box::new);
    if withholds {
        cx.send_withheld();
    }
    cx.end_unit();
    let (sequel, is_blocked) = (cx.sequel.take(), cx.is_blocked);
    let unserved = cx.db.has_ready_keys().then(|| serve_ready_keys(cx)).flatten();
    Ok(Turn { result, sequel, is_blocked, unserved })
}

/// With its stripes unlocked again.
#[inline(always)]
fn end_turn(
    runner: &Runner,
    Turn { result, sequel, is_blocked, unserved }: Turn,
    request: &Request<'_>,
    client: &mut Client,
    reply: &mut Reply,
) -> Progress {
    // A command that blocks or scans is counted when it ends.
    if !is_blocked && !matches!(sequel.as_deref(), Some(Sequel::Scan(..))) {
        request.call.end(&runner.engine, client, request.args, reply, result.map_err(|it| *it));
    }
    if sequel.is_some() || unserved.is_some() {
        Err(Delay::Ran { sequel, unserved })
    } else {
        Ok(())
    }
}

pub async fn lock_and_run(
    runner: &Runner,
    refusal: Refusal,
    request: &mut Request<'_>,
    client: &mut Client,
    reply: &mut Reply,
) -> Progress {
    let (engine, locks) = (&runner.engine, request.locks(&runner.engine, client));
    let db = engine.keyspace.queue_unless_busy(locks, refusal).await.ok_or(Error::Busy)?;
    // A slow script may have taken the last Lua state meanwhile.
    if !db.holds(request.locks(engine, client)) {
        drop(db);
        return queue_or_run(runner, request, client, reply);
    }
    let turn =
        take_turn(&mut Context::new(runner, request.call.command, client, reply, db), request)?;
    end_turn(runner, turn, request, client, reply)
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
    (command, needs): (&'static Spec, Needs),
    client: &mut Client,
    args: Args<'_>,
    reply: &mut Reply,
) {
    let locks = locks_needed_nested(command, client, args);
    let transaction = client.transaction.get_or_insert_default();
    transaction.locks = transaction.locks.union(locks);
    transaction.needs = transaction.needs.and(needs);
    transaction.queue.push((command, args.iter().collect()));
    client.pace.lap();
    reply.status("QUEUED");
}
