//! Serving the clients that wait for keys which have changed.
//!
//! Whoever changes such a key runs each waiting command again, on its client's behalf, before anything
//! else runs on that shard.

use std::{mem, sync::Arc};

use super::{
    admit::{authorize, may_run},
    answer::Answer,
    blocked::{Errand, Waiter},
    call::run_to_end,
    context::{Context, Runner},
    state::Engine,
};
use crate::{
    keyspace::{Access, Conditions, Ticket},
    resp::Reply,
    spec::{Error, Nesting},
    stats::LoopStats,
};

/// `stats` are those of the calling thread.
pub async fn serve_all_ready_keys(runner: &Runner, stats: &Arc<LoopStats>) {
    let engine = &runner.engine;
    let (mut nobody, mut reply) = (engine.nobody(stats.clone()), Reply::default());
    if let Some(db) = engine.keyspace.lock_unless_busy(engine.keyspace.layout().all_shards()).await
    {
        let any = &engine.catalog.commands()[0];
        serve_ready_keys(&mut Context::new(runner, any, &mut nobody, &mut reply, db));
    }
}

/// Follows the end of a unit. Serves those who wait for the ready keys, and tells whether it left
/// some for lack of a lock.
#[cold]
pub fn serve_ready_keys(cx: &mut Context<'_>) -> bool {
    cx.db.release_time();
    while let Some(key) = cx.db.take_ready_key() {
        let mut ticket = Ticket::default();
        while let Some(next) = cx.db.next_waiter(key.db, &key.name, ticket) {
            ticket = next;
            match cx.engine.blocked.find(ticket.client).filter(|it| it.queued.ticket == ticket) {
                None => cx.db.leave_queue(key.db, &key.name, ticket),
                Some(waiter) if cx.db.locked_shards().covers(waiter.queued.shards) => {
                    serve(cx, &waiter)
                }
                Some(_) => {
                    cx.db.put_back(key);
                    return true;
                }
            }
        }
    }
    false
}

fn serve(cx: &mut Context<'_>, waiter: &Waiter) {
    let mut slot = waiter.errand.lock();
    let Some(errand) = slot.as_mut().filter(|it| !it.stand_in.presence.has_hung_up()) else {
        return;
    };
    cx.db.select(waiter.queued.db);
    errand.stand_in.stats = cx.client.stats.clone();
    errand.stand_in.refresh_config();
    let (command, args) = (waiter.command, waiter.args.as_args());
    let rights = authorize(&errand.stand_in, command, args, Nesting::None);
    let refusal = match rights.and_then(|()| admits(cx.engine, waiter, errand, &cx.db)) {
        Ok(true) if run_again(cx, waiter, errand) => None,
        Ok(true) => return,
        Ok(false) => return waiter.was_passed_over.notify_one(),
        Err(error) => Some(error),
    };
    if let Some(Errand { stand_in, reply, done, .. }) = slot.take() {
        cx.client.stats.commands[command.index].rejected.add(refusal.is_some().into());
        let answer =
            refusal.map_or_else(|| Answer::Served(Box::new((stand_in, reply))), Answer::Failed);
        cx.engine.blocked.remove(waiter.queued.ticket.client);
        let _ = done.send(answer);
    }
}

/// Tells whether the command has replied.
fn run_again(cx: &mut Context<'_>, waiter: &Waiter, errand: &mut Errand) -> bool {
    let mut trade_places = |cx: &mut Context<'_>| {
        mem::swap(cx.client, &mut errand.stand_in);
        mem::swap(cx.reply, &mut errand.reply);
    };
    trade_places(cx);
    (cx.is_retry, cx.is_blocked) = (true, false);
    run_to_end(cx, waiter.command, waiter.args.as_args());
    cx.end_unit();
    trade_places(cx);
    !cx.is_blocked
}

/// As [`may_run`]. The role or the slot's owner may have changed by now.
pub fn admits(
    engine: &Engine,
    waiter: &Waiter,
    errand: &mut Errand,
    db: &Access<'_>,
) -> Result<bool, Error> {
    let Errand { stand_in, is_on_replica, .. } = errand;
    stand_in.refresh_config();
    stand_in.pace.resume();
    let is_replica = db.conditions().contains(Conditions::REPLICA);
    *is_on_replica &= is_replica;
    let (command, args) = (waiter.command, waiter.args.as_args());
    match may_run(engine, (command, command.needs), stand_in, args, db) {
        Err(error) if error.is_about_routing() => Err(error),
        _ if is_replica && !*is_on_replica => Err(Error::Demoted),
        verdict => verdict,
    }
}
