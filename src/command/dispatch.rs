//! The life of a request: find its row, make attempts at it, and wait out what comes between them.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::{
    Client, Engine, Sequel, TABLE, Wait,
    admit::Memory,
    attempt::{Delay, Progress, Request},
    call::Call,
    client::Replies,
    error::Error,
    held::{Begun, Held},
    hold::{Hold, Place},
    paging::Deletion,
    row::Command,
};
use crate::resp::{Args, OwnedArgs, Reply};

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
        client.traffic.requests += 1;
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
            Ok(()) => close(&request.call, client, reply),
            Err(delay) => return Some(Box::pin(self.finish(delay, request, client, reply))),
        }
        None
    }

    /// Goes on with a request that was held up. It is admitted afresh, since the client's rights,
    /// the server's role and the room in memory may all have changed.
    pub async fn resume(
        &self,
        held: Held,
        turn: Option<Place>,
        client: &mut Client,
        reply: &mut Reply,
    ) {
        client.turn = turn;
        client.refresh_config(self);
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
            call.end(self, client, request.args, reply, Ok(()));
            Some(Ok(()))
        });
        let progress = progress.unwrap_or_else(|| self.admit(&mut request, client, reply));
        if let Some(held) = self.go_on(progress, request, client, reply).await {
            put_aside(held, call, args, client);
        }
    }

    async fn finish(
        &self,
        delay: Delay,
        request: Request<'_>,
        client: &mut Client,
        reply: &mut Reply,
    ) {
        if let Some(held) = self.go_on(Err(delay), request, client, reply).await {
            put_aside(held, request.call, request.args.iter().collect(), client);
        }
    }

    /// Waits out one delay after another, until the request is over or is held up.
    async fn go_on(
        &self,
        mut progress: Progress,
        mut request: Request<'_>,
        client: &mut Client,
        reply: &mut Reply,
    ) -> Option<(Hold, Option<Box<Deletion>>)> {
        while let Err(delay) = progress {
            let Request { call, needs, args } = request;
            progress = match delay {
                Delay::Held(hold, deletion) => return Some((hold, deletion)),
                Delay::Room => {
                    client.is_out_of_memory = !self.make_room(&mut client.rng).await;
                    if client.is_out_of_memory && needs.memory == Memory::Required {
                        Err(Error::OutOfMemory.into())
                    } else {
                        self.queue_or_run(&mut request, client, reply)
                    }
                }
                Delay::Locks => self.lock_and_run(&mut request, client, reply).await,
                Delay::Behind => {
                    self.serve_all_ready_keys(&client.stats).await;
                    client.pace.resume();
                    Err(Delay::Locks)
                }
                Delay::Paging { paging, has_ready_keys } => {
                    if has_ready_keys {
                        self.serve_all_ready_keys(&client.stats).await;
                    }
                    match paging.run(self, client, reply).await {
                        Ok(Some(deletion)) => Err(Delay::Deleting(deletion)),
                        result => {
                            call.end(self, client, args, reply, result.map(drop));
                            Ok(())
                        }
                    }
                }
                Delay::Deleting(mut deletion) => match deletion.run(self, client).await {
                    Ok(Some(hold)) => Err(Delay::Held(hold, Some(deletion))),
                    result => {
                        let result = deletion.finish(result.map(drop), client, reply);
                        call.end(self, client, args, reply, result);
                        Ok(())
                    }
                },
                Delay::ReadyKeys => {
                    self.serve_all_ready_keys(&client.stats).await;
                    Ok(())
                }
                Delay::Rejected(error) => {
                    self.reject(call.command, client, reply, *error).await;
                    Ok(())
                }
            };
        }
        close(&request.call, client, reply);
        None
    }

    /// Undoes all that a client has set up, when it leaves.
    pub async fn release(&self, client: &mut Client) {
        client.turn = None;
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

/// Leaves a request to its connection, to wait as a blocked one does. What CLIENT REPLY and ASKING
/// said of it stays in force.
fn put_aside(
    (hold, deletion): (Hold, Option<Box<Deletion>>),
    Call { command, started, .. }: Call,
    args: OwnedArgs,
    client: &mut Client,
) {
    let rank = client.turn.take().map(|place| place.rank());
    let worked = client.pace.lap() - started;
    let begun = deletion.map(|deletion| Begun { deletion, user: client.user.clone(), worked });
    let held = Held { hold, command, args, rank, begun };
    client.sequel.get_or_insert(Sequel::Wait(Wait::Held(Box::new(held))));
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
