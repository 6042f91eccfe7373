//! The life of a request: find its row, make attempts at it, and wait out what comes between them.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::{
    admit::make_room,
    attempt::{Delay, Progress, Request, admit, lock_and_run, queue_or_run},
    blocking::leave_queues,
    call::Call,
    client::{Client, Replies},
    context::Runner,
    held::{Begun, Held},
    hold::{Hold, Place},
    paging::Paging,
    ready::lock_and_serve,
    sequel::Sequel,
    slices::{Deletion, run_page},
    state::Engine,
    wait::{Next, Pending},
};
use crate::{
    resp::{Args, OwnedArgs, Reply},
    spec::{Error, Memory, Spec},
};

/// Writes the reply. If that takes waiting, it returns the rest of the work, which may in turn leave
/// the reply to the connection. `args` is not empty.
#[inline]
#[must_use]
pub fn execute<'a>(
    runner: &'a Runner,
    client: &'a mut Client,
    args: Args<'a>,
    reply: &'a mut Reply,
) -> Option<BoxFuture<'a, Option<Next>>> {
    client.refresh_config();
    client.traffic.requests += 1;
    let reply_len = reply.len();
    client.is_silenced = client.replies != Replies::On;
    if client.replies == Replies::SkipNext {
        client.replies = Replies::On;
    }
    let command = match client.resolve(runner.engine.catalog, args) {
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
    let Err(delay) = admit(runner, &mut request, client, reply) else {
        close(&request.call, client, reply);
        return None;
    };
    Some(Box::pin(async move {
        let stop = go_on(runner, Err(delay), request, client, reply).await;
        stop.into_next(request.call, || args.iter().collect(), client)
    }))
}

/// Goes on with a request that was held up. It is admitted afresh, since the client's rights,
/// the server's role and the room in memory may all have changed.
pub async fn resume(
    runner: &Runner,
    held: Held,
    turn: Option<Place>,
    client: &mut Client,
    reply: &mut Reply,
) -> Option<Next> {
    client.turn = turn;
    client.refresh_config();
    client.pace.resume();
    let Held { command, args, begun, .. } = held;
    let started = client.pace.mark() - begun.as_ref().map(|it| it.worked).unwrap_or_default();
    let call = Call { command, started, reply_len: reply.len() };
    let mut request = Request { call, needs: command.needs, args: args.as_args() };
    let progress = begun.and_then(|Begun { deletion, user, .. }| {
        if Arc::ptr_eq(&user, &client.user) {
            return Some(Err(Delay::Deleting(deletion)));
        }
        // The rights have changed, so the page ends where it has got to. If that is its start,
        // it is scanned again.
        deletion.finish(Err(Error::TryAgain), client, reply).ok()?;
        call.end(&runner.engine, client, request.args, reply, Ok(()));
        Some(Ok(()))
    });
    let progress = progress.unwrap_or_else(|| admit(runner, &mut request, client, reply));
    go_on(runner, progress, request, client, reply).await.into_next(call, || args, client)
}

/// Where the work on a request has stopped.
enum Stop {
    Done(Option<Next>),
    Held(Hold, Option<Box<Deletion>>),
}

impl Stop {
    /// A request that is held waits as a blocked one does. What CLIENT REPLY and ASKING said of it
    /// stays in force.
    fn into_next(
        self,
        Call { command, started, .. }: Call,
        args: impl FnOnce() -> OwnedArgs,
        client: &mut Client,
    ) -> Option<Next> {
        let (hold, deletion) = match self {
            Self::Done(next) => return next,
            Self::Held(hold, deletion) => (hold, deletion),
        };
        let rank = client.turn.take().map(|place| place.rank());
        let worked = client.pace.lap() - started;
        let begun = deletion.map(|deletion| Begun { deletion, user: client.user.clone(), worked });
        let held = Held { hold, command, args: args(), rank, begun };
        Some(Next::Wait(Pending::Held(Box::new(held))))
    }
}

/// Waits out one delay after another, until the request is over or is held up.
async fn go_on(
    runner: &Runner,
    mut progress: Progress,
    mut request: Request<'_>,
    client: &mut Client,
    reply: &mut Reply,
) -> Stop {
    let (engine, mut next) = (&*runner.engine, None);
    while let Err(delay) = progress {
        let Request { call, needs, args } = request;
        progress = match delay {
            Delay::Held(hold, deletion) => return Stop::Held(hold, deletion),
            Delay::Room => {
                client.is_out_of_memory =
                    !make_room(engine, &client.config.memory, &mut client.rng).await;
                if client.is_out_of_memory && needs.memory == Memory::Required {
                    Err(Error::OutOfMemory.into())
                } else {
                    queue_or_run(runner, &mut request, client, reply)
                }
            }
            Delay::Locks(refusal) => {
                lock_and_run(runner, refusal, &mut request, client, reply).await
            }
            Delay::Behind(locks) => match lock_and_serve(runner, *locks, &client.stats).await {
                Ok(()) => {
                    client.pace.resume();
                    queue_or_run(runner, &mut request, client, reply)
                }
                Err(busy) => Err(busy.into()),
            },
            Delay::Ran { sequel, unserved } => {
                if let Some(locks) = unserved {
                    let _ = lock_and_serve(runner, *locks, &client.stats).await;
                }
                match sequel.map(|sequel| *sequel) {
                    None => {}
                    Some(Sequel::Wait(wait)) => next = Some(Next::Wait(Pending::Reply(wait))),
                    Some(Sequel::Feed(request)) => next = Some(Next::Feed(request)),
                    Some(Sequel::Scan(walk, form)) => {
                        let paging = Paging::new(call.command, walk, form, client);
                        match run_page(paging, engine, client, reply).await {
                            Ok(Some(deletion)) => {
                                progress = Err(Delay::Deleting(deletion));
                                continue;
                            }
                            result => call.end(engine, client, args, reply, result.map(drop)),
                        }
                    }
                }
                Ok(())
            }
            Delay::Deleting(mut deletion) => match deletion.run(runner, client).await {
                Ok(Some(hold)) => Err(Delay::Held(hold, Some(deletion))),
                result => {
                    let result = deletion.finish(result.map(drop), client, reply);
                    call.end(engine, client, args, reply, result);
                    Ok(())
                }
            },
            Delay::Rejected(error) => {
                reject(engine, call.command, client, reply, *error).await;
                Ok(())
            }
        };
    }
    close(&request.call, client, reply);
    Stop::Done(next)
}

/// Undoes all that a client has set up, when it leaves.
pub async fn release(engine: &Engine, client: &mut Client) {
    client.turn = None;
    engine.keyspace.hub().unsubscribe_from_all(&client.presence);
    client.stop_monitoring(&engine.traces);
    leave_queues(engine, client).await;
    abandon_transaction(engine, client).await;
}

async fn abandon_transaction(engine: &Engine, client: &mut Client) {
    client.transaction = None;
    let mut access = engine.keyspace.lock(client.watch.locks()).await;
    client.watch.clear(&mut access);
}

async fn reject(
    engine: &Engine,
    command: &Spec,
    client: &mut Client,
    reply: &mut Reply,
    mut error: Error,
) {
    client.stats.commands[command.index].rejected.add(1);
    if command.is_exec() {
        abandon_transaction(engine, client).await;
        if !error.is_about_routing() {
            let reason = error.to_string();
            error = Error::ExecAbort(format!(": {}", reason.trim_start_matches("ERR ")).into());
        }
    }
    refuse(client, reply, &error);
}

/// Comes last, whether the request ran or not.
#[inline]
fn close(call: &Call, client: &mut Client, reply: &mut Reply) {
    if client.routing.is_asking && call.command.name != "asking" && client.transaction.is_none() {
        client.routing.is_asking = false;
    }
    silence(client, reply, call.reply_len);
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
