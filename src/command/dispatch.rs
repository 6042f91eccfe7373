//! The life of a request: find its row, admit it, lock, run, count.

use std::time::{Duration, Instant};

use super::{
    Client, Engine, TABLE,
    context::Context,
    error::{Error, Result},
    row::{Command, Flags, Handler, ScanReply, Scope},
};
use crate::{
    cursor::Cursor,
    keyspace::{Layout, ShardSet},
    resp::{Args, Reply},
    scan::Scan,
};

impl Engine {
    /// Writes exactly one reply. `args` is not empty.
    #[inline]
    pub async fn execute(&self, client: &mut Client, args: Args<'_>, reply: &mut Reply) {
        client.refresh_config(self);
        let command = match TABLE.resolve(args) {
            Ok(command) => command,
            Err(error) => return refuse(client, reply, &error),
        };
        if let Err(error) = admit(command, client, args) {
            return Box::pin(self.reject(command, client, reply, error)).await;
        }
        let layout = self.keyspace.layout();
        if command.is_queued && client.transaction.is_some() {
            return enqueue(command, client, args, layout, reply);
        }

        let call = Call::begin(command, client, reply);
        let started = {
            let db = self.keyspace.lock(shards_needed(command, client, args, layout)).await;
            Context { engine: self, command, client, reply, db }.start(args)
        };
        let result = match started {
            Ok(None) => Ok(()),
            Ok(Some(paging)) => Box::pin(self.fill_page(*paging, client, reply)).await,
            Err(error) => Err(error),
        };
        call.end(client, reply, result);
    }

    /// Ends a client's transaction and its watches.
    pub async fn release(&self, client: &mut Client) {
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
        if command.scope == Scope::Transaction {
            self.release(client).await;
            let reason = error.to_string();
            error = Error::ExecAbort(format!(": {}", reason.trim_start_matches("ERR ")).into());
        }
        refuse(client, reply, &error);
    }

    /// Runs a scan with one shard locked at a time, and lets other clients in between.
    async fn fill_page(
        &self,
        mut paging: Paging,
        client: &mut Client,
        reply: &mut Reply,
    ) -> Result {
        while let Some(shard) = paging.scan.next_shard() {
            if client.pace.is_turn_over() {
                client.pace.yield_turn().await;
            }
            let mut access = self.keyspace.lock(shard.into()).await;
            access.select(client.db);
            paging.scan.run_slice(&mut access)?;
            drop(access);
            paging.note_time(client.pace.lap());
        }
        paging.finish(client, reply);
        Ok(())
    }
}

impl Context<'_> {
    /// Runs a command to its end under the locks already held, which cover its needs.
    pub fn run_nested(&mut self, command: &'static Command, args: Args<'_>) {
        self.client.refresh_config(self.engine);
        let outer = std::mem::replace(&mut self.command, command);
        let call = Call::begin(command, self.client, self.reply);
        let result =
            self.start(args).and_then(|paging| paging.map_or(Ok(()), |it| self.fill_page(*it)));
        call.end(self.client, self.reply, result);
        self.command = outer;
    }

    /// Runs the handler, and returns the scan that is left to run, if any.
    #[inline]
    fn start(&mut self, args: Args<'_>) -> Result<Option<Box<Paging>>> {
        self.db.select(self.client.db);
        match self.command.handler {
            Handler::Atomic(run) => run(self, args)?,
            Handler::Scan(start, form) => {
                let scan = start(self, args)?;
                return Ok(Some(Box::new(Paging::new(self.command, scan, form, self.client))));
            }
            Handler::Help => write_help(TABLE.resolve(args.take(1))?, self.reply),
            Handler::Container => return Err(Error::Arity(self.command.name)),
        }
        Ok(None)
    }

    fn fill_page(&mut self, mut paging: Paging) -> Result {
        while paging.scan.next_shard().is_some() {
            paging.scan.run_slice(&mut self.db)?;
            paging.note_time(self.client.pace.lap());
        }
        paging.finish(self.client, self.reply);
        Ok(())
    }
}

#[inline]
fn admit(command: &'static Command, client: &Client, args: Args<'_>) -> Result {
    if !command.accepts(args) {
        return Err(Error::Arity(command.name));
    }
    if client.needs_password() && !command.flags.contains(Flags::NO_AUTH) {
        return Err(Error::NoAuth("Authentication required."));
    }
    Ok(())
}

fn refuse(client: &mut Client, reply: &mut Reply, error: &Error) {
    if let Some(transaction) = &mut client.transaction {
        transaction.is_doomed = true;
    }
    client.stats.error_replies.add(1);
    client.pace.lap();
    reply.error(error);
}

fn enqueue(
    command: &'static Command,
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
    transaction.queue.push((command, args.iter().collect()));
    client.pace.lap();
    reply.status("QUEUED");
}

#[inline]
fn shards_needed(command: &Command, client: &Client, args: Args<'_>, layout: Layout) -> ShardSet {
    match command.scope {
        Scope::Keys => {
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
    reply.status(&format!("{name} <subcommand> [<argument> ...], where the subcommands are:"));
    for subcommand in &container.subcommands {
        let (arguments, purpose) = subcommand.help;
        reply.status(format!("{} {arguments}", subcommand.own_name().to_uppercase()).trim_end());
        reply.status(&format!("    {purpose}"));
    }
}

/// A command that is running.
struct Call {
    index: usize,
    started: Instant,
    reply_len: usize,
}

impl Call {
    #[inline]
    fn begin(command: &Command, client: &Client, reply: &Reply) -> Self {
        Self { index: command.index, started: client.pace.mark(), reply_len: reply.len() }
    }

    #[inline]
    fn end(self, client: &mut Client, reply: &mut Reply, result: Result) {
        let stats = &client.stats.commands[self.index];
        stats.latency.record(client.pace.lap() - self.started);
        if let Err(error) = result {
            stats.failed.add(1);
            client.stats.error_replies.add(1);
            reply.truncate(self.reply_len);
            reply.error(error);
        }
    }
}

/// A scan with its time budget and the form of its reply.
struct Paging {
    index: usize,
    scan: Scan,
    form: ScanReply,
    deadline: Instant,
}

impl Paging {
    fn new(command: &Command, scan: Scan, form: ScanReply, client: &Client) -> Self {
        let budget = Duration::from_micros(client.config.scan_time_budget_micros);
        let mut paging =
            Self { index: command.index, scan, form, deadline: client.pace.mark() + budget };
        paging.note_time(client.pace.mark());
        paging
    }

    fn note_time(&mut self, now: Instant) {
        if now >= self.deadline {
            self.scan.time_is_up();
        }
    }

    fn finish(self, client: &Client, reply: &mut Reply) {
        let page = self.scan.finish();
        let stats = &client.stats.commands[self.index].scan;
        stats.examined.add(page.examined as u64);
        stats.returned.add(page.returned as u64);
        stats.empty_pages.add((page.returned == 0).into());
        stats.completed.add((page.cursor == Cursor::ZERO).into());

        if let ScanReply::WithCursor = self.form {
            reply.array(2);
            reply.bulk(itoa::Buffer::new().format(page.cursor.value()));
        }
        reply.array(page.value_count);
        reply.append(page.values);
    }
}
