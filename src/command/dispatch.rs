//! The life of a request: find its row, admit it, lock, run, count.

use std::time::{Duration, Instant};

use super::{
    Client, Engine, TABLE,
    admit::{Memory, Needs, check_request},
    client::Replies,
    context::{Context, Nesting},
    error::{Error, Result},
    key_spec::{Extent, KeySpec},
    paging::Paging,
    route,
    row::{Command, Flags, Handler, Scope},
    sweep,
};
use crate::{
    keyspace::{Access, Conditions, Layout, ShardSet},
    resp::{Args, Reply},
};

/// How often a write tries again while a MIGRATE holds it up.
pub(super) const HELD_POLL_INTERVAL: Duration = Duration::from_millis(1);

/// How a turn at the locks ended.
enum Turn {
    Ran {
        started: Result<Option<Box<Paging>>>,
        is_blocked: bool,
        has_ready_keys: bool,
    },
    /// Blocked clients are to be served first.
    Behind,
    Held,
}

impl Engine {
    /// Writes the reply, or leaves a sequel that will. `args` is not empty.
    #[inline]
    pub async fn execute(&self, client: &mut Client, args: Args<'_>, reply: &mut Reply) {
        client.refresh_config(self);
        let reply_len = reply.len();
        client.is_silenced = client.replies != Replies::On;
        if client.replies == Replies::SkipNext {
            client.replies = Replies::On;
        }
        match TABLE.resolve(args) {
            Ok(command) => {
                client.last_command = Some(command.name);
                if let Err(error) = self.admit_and_run(command, client, args, reply).await {
                    Box::pin(self.reject(command, client, reply, error)).await;
                }
                if client.routing.is_asking
                    && command.name != "asking"
                    && client.transaction.is_none()
                {
                    client.routing.is_asking = false;
                }
            }
            Err(error) => refuse(client, reply, &error),
        }
        if client.is_silenced {
            reply.truncate(reply_len);
        }
    }

    /// An error means that the command did not run.
    #[inline]
    async fn admit_and_run(
        &self,
        command: &'static Command,
        client: &mut Client,
        args: Args<'_>,
        reply: &mut Reply,
    ) -> Result {
        check_request(command, client, args, reply.protocol)?;
        let nesting = client.transaction.as_ref().map_or(Nesting::None, |_| Nesting::Transaction);
        self.authorize(client, command, args, nesting)?;
        let needs = match (&client.transaction, command.needs_of) {
            (Some(transaction), _) if command.is_exec() => transaction.needs.and(command.needs),
            (_, Some(needs_of)) => needs_of(self, args),
            _ => command.needs,
        };
        client.is_out_of_memory = needs.memory != Memory::Unneeded
            && self.keyspace.is_over(client.config.memory.limit)
            && !Box::pin(self.make_room(&mut client.rng)).await;
        if client.is_out_of_memory && needs.memory == Memory::Required {
            return Err(Error::OutOfMemory);
        }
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
        let reply_len = reply.len();
        loop {
            let call = Call { command, started: client.pace.mark(), reply_len };
            let turn = {
                let quick = self
                    .keyspace
                    .lock_at_once(shards)
                    .map(|db| self.take_turn((command, needs), client, args, reply, db));
                match quick {
                    Some(turn) => turn?,
                    None => {
                        let db = self.keyspace.lock_unless_busy(shards).await.ok_or(Error::Busy)?;
                        self.take_turn((command, needs), client, args, reply, db)?
                    }
                }
            };
            match turn {
                Turn::Behind => Box::pin(self.serve_all_ready_keys(&client.stats)).await,
                Turn::Held => Box::pin(self.wait_while_held(needs, client)).await?,
                Turn::Ran { started, is_blocked, has_ready_keys } => {
                    let result = match started {
                        Ok(None) => Ok(()),
                        Ok(Some(paging)) => Box::pin(paging.run(self, client, reply)).await,
                        Err(error) => Err(error),
                    };
                    // A command that blocks is counted when it ends.
                    if !is_blocked {
                        call.end(self, client, args, reply, result);
                    }
                    if has_ready_keys {
                        Box::pin(self.serve_all_ready_keys(&client.stats)).await;
                    }
                    return Ok(());
                }
            }
            client.pace.resume();
        }
    }

    #[inline]
    fn take_turn<'a>(
        &'a self,
        (command, needs): (&'static Command, Needs),
        client: &'a mut Client,
        args: Args<'_>,
        reply: &'a mut Reply,
        mut db: Access<'a>,
    ) -> Result<Turn> {
        if db.has_ready_keys() {
            return Ok(Turn::Behind);
        }
        if !self.may_run((command, needs), client, args, &db)? {
            return Ok(Turn::Held);
        }
        db.located = client.located;
        let mut context = Context::new(self, command, client, reply, db);
        let started = context.start(args);
        context.end_unit();
        let is_blocked = context.is_blocked;
        let has_ready_keys = context.db.has_ready_keys() && context.serve_ready_keys();
        Ok(Turn::Ran { started, is_blocked, has_ready_keys })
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

impl Context<'_> {
    /// Runs a command inside this one, under the locks already held, which cover its needs.
    pub fn run_nested(&mut self, nesting: Nesting, command: &'static Command, args: Args<'_>) {
        let outer = (self.command, std::mem::replace(&mut self.nesting, nesting));
        self.run_to_end(command, args);
        (self.command, self.nesting) = outer;
    }

    pub(super) fn run_to_end(&mut self, command: &'static Command, args: Args<'_>) {
        self.client.refresh_config(self.engine);
        self.command = command;
        let call = Call { command, started: self.client.pace.mark(), reply_len: self.reply.len() };
        let result =
            self.start(args).and_then(|paging| paging.map_or(Ok(()), |it| it.run_nested(self)));
        if !self.is_blocked {
            call.end(self.engine, self.client, args, self.reply, result);
        }
    }

    /// Runs the handler, and returns the scan that is left to run, if any.
    #[inline]
    fn start(&mut self, args: Args<'_>) -> Result<Option<Box<Paging>>> {
        self.db.select(self.client.db);
        self.db.notes_use = self.command.notes_use
            && (!self.client.leaves_keys_untouched || self.command.name == "touch");
        self.db.event = &self.command.event;
        if self.engine.traces.has_monitors() && !self.is_retry {
            self.engine.traces.show_monitors(self, args);
        }
        match self.command.handler {
            Handler::Atomic(run)
                if self.command.flags.contains(Flags::WRITE)
                    && self.engine.keyspace.journal().is_on() =>
            {
                let before = (self.db.changes(), self.client.effects.len());
                let result = run(self, args);
                if self.db.changes() != before.0 && self.client.effects.len() == before.1 {
                    (self.command.effect)(self, args);
                }
                result?;
            }
            Handler::Atomic(run) => run(self, args)?,
            Handler::Scan(start, form) => {
                let walk = start(self, args)?;
                self.go_on_with(walk, form);
            }
            Handler::Help => write_help(TABLE.resolve(args.take(1))?, self.reply),
            Handler::Container => return Err(Error::Arity(self.command.name)),
        }
        Ok(self.paging.take())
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

fn write_help(container: &Command, reply: &mut Reply) {
    reply.array(1 + 2 * container.subcommands.len());
    let name = container.name.to_uppercase();
    reply.status(format!("{name} <subcommand> [<argument> ...], where the subcommands are:"));
    for subcommand in &container.subcommands {
        let (arguments, purpose) = subcommand.help;
        reply.status(format!("{} {arguments}", subcommand.own_name().to_uppercase()).trim_end());
        reply.status(format!("    {purpose}"));
    }
}

/// A command that is running.
struct Call {
    command: &'static Command,
    started: Instant,
    reply_len: usize,
}

impl Call {
    #[inline]
    fn end(
        self,
        engine: &Engine,
        client: &mut Client,
        args: Args<'_>,
        reply: &mut Reply,
        result: Result,
    ) {
        let stats = &client.stats.commands[self.command.index];
        let took = client.pace.lap() - self.started;
        stats.latency.record(took);
        engine.traces.note_duration(self.command, client, args, took);
        if let Err(error) = result {
            stats.failed.add(1);
            reply.truncate(self.reply_len);
            match &error {
                Error::Script(failure) if failure.is_counted => reply.error(failure),
                error => client.fail(reply, error),
            }
            client.last_failure = Some((self.command.name, error));
        }
    }
}
