//! Serving the clients that wait for keys which have changed.
//!
//! Whoever changes such a key runs each waiting command again, on its client's behalf, before anything
//! else runs on that stripe. A waiting command may need other stripes too. If those cannot be had at
//! once, the changer lets go and takes them all afresh, and the keys stay ready meanwhile. Only a script
//! that is already running can then come between, and it does so before the change is answered.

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
    keyspace::{Access, Conditions, LockSet, Ticket, queues},
    resp::Reply,
    spec::{Error, Nesting},
    stats::LoopStats,
};

/// Serves those who wait for ready keys of these stripes. `stats` are those of the calling thread. If
/// a script keeps the server busy, they are left to upkeep.
pub async fn lock_and_serve(
    runner: &Runner,
    mut locks: LockSet,
    stats: &Arc<LoopStats>,
) -> Result<(), Error> {
    let engine = &runner.engine;
    let (mut nobody, mut reply) = (engine.nobody(stats.clone()), Reply::default());
    loop {
        let db = engine.keyspace.lock_unless_busy(locks).await.ok_or(Error::Busy)?;
        let any = &engine.catalog.commands()[0];
        match serve_ready_keys(&mut Context::new(runner, any, &mut nobody, &mut reply, db)) {
            Some(more) => locks = *more,
            None => return Ok(()),
        }
    }
}

/// Follows the end of a unit, and serves those who wait for the ready keys. If it leaves some for
/// lack of a lock, it returns the locks to come back with.
#[cold]
pub fn serve_ready_keys(cx: &mut Context<'_>) -> Option<Box<LockSet>> {
    cx.db.release_time();
    while let Some(key) = queues::take_ready_key(&mut cx.db) {
        let mut ticket = Ticket::default();
        while let Some(next) = queues::next_waiter(&mut cx.db, key.db, &key.name, ticket) {
            ticket = next;
            match cx.engine.blocked.find(ticket.client).filter(|it| it.queued.ticket == ticket) {
                None => queues::leave(&mut cx.db, key.db, &key.name, ticket),
                Some(waiter) if cx.db.holds(waiter.queued.locks) => serve(cx, &waiter),
                Some(waiter) => {
                    // Another stripe may have a key that has been ready for longer.
                    queues::put_back(&mut cx.db, key);
                    if cx.db.add_locks(waiter.queued.locks) {
                        break;
                    }
                    return Some(cx.db.locked_stripes().union(waiter.queued.locks).into());
                }
            }
        }
    }
    None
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
