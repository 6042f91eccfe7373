//! Running the writes of a log or a primary, on the path that clients' commands take.

use std::sync::atomic::Ordering;

use super::{
    attempt::enqueue,
    call::run_to_end,
    client::Client,
    context::{Context, Runner},
    ready::serve_ready_keys,
    scope::locks_needed,
};
use crate::{
    persistence::{Executor, Origin},
    resp::{Args, OwnedArgs, Reply},
    spec::{Catalog, Error, Flags, Spec, echo, options::Keyword},
};

/// The buffer of a larger transaction is not kept for the next.
const KEPT_BYTES: usize = 64 * 1024;

pub struct Replay {
    runner: Runner,
    client: Client,
    /// Nobody reads it.
    reply: Reply,
    /// The primary's bytes for the open transaction.
    unforwarded: Vec<u8>,
}

impl Replay {
    /// There is only one, since it counts as the last of the event loops.
    pub fn new(runner: Runner) -> Self {
        let engine = &runner.engine;
        let client = engine.nobody(engine.stats.of_loop(engine.keyspace.layout().shard_count()));
        Self { runner, client, reply: Reply::default(), unforwarded: Vec::new() }
    }

    fn run(
        &mut self,
        command: &'static Spec,
        args: Args<'_>,
        origin: Origin<'_>,
    ) -> Result<(), String> {
        let Self { runner, client, reply, unforwarded } = self;
        let engine = &runner.engine;
        if let Origin::Primary { bytes, .. } = origin {
            unforwarded.extend_from_slice(bytes);
        }
        if client.transaction.is_some() && command.is_queued {
            enqueue((command, command.needs), client, args, reply);
            return Ok(());
        }
        let locks = locks_needed(command, client, args).at_least_one();
        let db = engine.keyspace.lock_blocking(locks).for_replay();
        if matches!(origin, Origin::Primary { is_cut, .. } if is_cut.load(Ordering::Relaxed)) {
            return Err("the link was cut".to_owned());
        }
        let mut cx = Context::new(runner, command, client, reply, db);
        run_to_end(&mut cx, command, args);
        let (journal, failure) = (engine.keyspace.journal(), cx.client.last_failure.take());
        if failure.is_some() {
            journal.set_history(None);
        } else if cx.client.transaction.is_none() && !unforwarded.is_empty() {
            journal.forward(unforwarded, cx.client.db.get(), &mut cx.client.effects);
            unforwarded.clear();
            unforwarded.shrink_to(KEPT_BYTES);
        }
        if let Origin::Log = origin {
            cx.client.effects.clear();
        }
        cx.end_unit();
        let mut unserved = cx.db.has_ready_keys().then(|| Box::new(locks));
        drop(cx);
        while let Some(locks) = unserved {
            let db = engine.keyspace.lock_blocking(*locks);
            unserved = serve_ready_keys(&mut Context::new(runner, command, client, reply, db));
        }
        failure.map_or(Ok(()), |(name, error)| Err(format!("{}: {error}", name.to_uppercase())))
    }
}

impl Executor for Replay {
    fn restart(&mut self, db: usize) -> Result<(), String> {
        self.client.transaction = None;
        self.unforwarded = Vec::new();
        let db =
            i64::try_from(db).ok().and_then(|db| self.runner.engine.keyspace.layout().database(db));
        self.client.db = db.ok_or("'databases' must be larger")?;
        Ok(())
    }

    fn apply(&mut self, args: Args<'_>, origin: Origin<'_>) -> Result<(), String> {
        self.client.pace.resume();
        self.reply.truncate(0);
        let substitute: Option<OwnedArgs> = match &*Keyword::new(args.get(0).unwrap_or(b"PING")) {
            // A primary sends these too, and they change no key.
            b"PING" | b"REPLCONF" | b"SCRIPT" => Some(["PING"].iter().collect()),
            b"HSETEX" => as_hset(args),
            _ => None,
        };
        let args = substitute.as_ref().map_or(args, OwnedArgs::as_args);
        self.run(resolve(self.runner.engine.catalog, args)?, args, origin)
    }

    fn is_in_transaction(&self) -> bool {
        self.client.transaction.is_some()
    }
}

fn resolve(catalog: &'static Catalog, args: Args<'_>) -> Result<&'static Spec, String> {
    let is_replayed = |it: &&Spec| {
        (it.flags.contains(Flags::WRITE) && it.name != "migrate" && !it.is_scan)
            || ["select", "multi", "exec", "ping", "pfcount", "publish", "spublish"]
                .contains(&it.name)
    };
    let command = catalog.resolve(args).ok().filter(is_replayed);
    let command = command.ok_or_else(|| {
        format!("'{}' is not a write that Keysweep supports", echo(&args[0]).escape_debug())
    })?;
    if command.accepts(args) { Ok(command) } else { Err(Error::Arity(command.name).to_string()) }
}

/// Redis 8 records HINCRBYFLOAT as `HSETEX key KEEPTTL FIELDS 1 field value`.
fn as_hset(args: Args<'_>) -> Option<OwnedArgs> {
    let is_at =
        |index, word: &[u8]| args.get(index).is_some_and(|arg| arg.eq_ignore_ascii_case(word));
    let sets_no_deadline = is_at(2, b"KEEPTTL") && is_at(3, b"FIELDS");
    sets_no_deadline.then(|| [b"HSET", &args[1]].into_iter().chain(args.skip(5).iter()).collect())
}
