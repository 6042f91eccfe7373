//! Commands that wait for a key.
//!
//! A command that finds nothing to take joins the queues of its keys. Whoever then changes one of
//! them serves it (`ready`). Meanwhile its own connection minds the timeout and the server's role.

use std::{mem, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::{
    answer::Answer,
    blocked::{Errand, Waiter},
    client::{Client, Queued},
    context::{Context, Runner},
    hold::IN_FLIGHT_POLL_INTERVAL,
    ready::{admits, lock_and_serve},
    scope::locks_needed,
    sequel::{Sequel, Wait},
    state::Engine,
};
use crate::{
    keyspace::{Conditions, Interest, queues},
    resp::Args,
    spec::Error,
};

pub struct Block<'a> {
    pub keys: Args<'a>,
    pub interest: Interest,
    /// `Duration::MAX` is none.
    pub timeout: Duration,
    /// The request to run again. It has the same keys as the one that blocks.
    pub retry: Args<'a>,
}

impl Block<'_> {
    /// Leaves the reply until a key has changed, or gives a null array at the timeout. Inside another
    /// command it cannot: then this is false, and the handler is to reply.
    #[must_use]
    pub fn begin(self, cx: &mut Context<'_>) -> bool {
        cx.is_blocked = !cx.is_nested();
        if !cx.is_blocked || cx.is_retry {
            return cx.is_blocked;
        }
        let (blocked, db) = (&cx.engine.blocked, cx.db.selected());
        let ticket = blocked.next_ticket(cx.client.presence.id);
        self.keys.iter().for_each(|key| queues::join(&mut cx.db, db, key, ticket, self.interest));
        let (done, answer) = oneshot::channel();
        let errand = Errand {
            stand_in: cx.client.stand_in(),
            reply: cx.reply.sibling(),
            done,
            is_on_replica: cx.db.conditions().contains(Conditions::REPLICA),
        };
        let locks = locks_needed(cx.command, cx.client, self.retry);
        let waiter = Arc::new(Waiter {
            queued: Arc::new(Queued { ticket, db, keys: self.keys.iter().collect(), locks }),
            command: cx.command,
            args: self.retry.iter().collect(),
            stats: cx.client.stats.clone(),
            errand: Mutex::new(Some(errand)),
            was_passed_over: Notify::new(),
        });
        blocked.add_waiter(&cx.client.presence, waiter.clone());
        cx.client.queued = Some(waiter.queued.clone());
        cx.leave_to(Sequel::Wait(Wait::Keys(waiter, answer, self.timeout)));
        true
    }
}

pub async fn wait_for_keys(
    runner: &Runner,
    waiter: &Waiter,
    mut answer: oneshot::Receiver<Answer>,
    timeout: Duration,
) -> Answer {
    tokio::select! {
        biased;
        answer = &mut answer => return answer.unwrap_or(Answer::None),
        () = tokio::time::sleep(timeout) => runner.engine.blocked.end(waiter, None),
        error = watch_over(runner, waiter) => runner.engine.blocked.end(waiter, Some(error)),
    };
    answer.await.unwrap_or(Answer::None)
}

/// Ends with the reason why the command can no longer be served here.
async fn watch_over(runner: &Runner, waiter: &Waiter) -> Error {
    let mut views = runner.engine.cluster.as_ref().map(|cluster| cluster.views());
    let mut wants_turn = false;
    loop {
        let conditions_changed = runner.engine.keyspace.conditions.changed();
        if let Some(error) = reconsider(runner, waiter, &mut wants_turn).await {
            return error;
        }
        tokio::select! {
            () = conditions_changed => {}
            Some(_) = async { views.as_mut()?.changed().await.ok() } => {}
            () = waiter.was_passed_over.notified() => wants_turn = true,
            () = tokio::time::sleep(IN_FLIGHT_POLL_INTERVAL), if wants_turn => {}
        }
    }
}

async fn reconsider(runner: &Runner, waiter: &Waiter, wants_turn: &mut bool) -> Option<Error> {
    {
        let mut db = runner.engine.keyspace.lock_unless_busy(waiter.queued.locks).await?;
        db.select(waiter.queued.db);
        let verdict = admits(&runner.engine, waiter, waiter.errand.lock().as_mut()?, &db);
        match verdict {
            Err(error @ (Error::Demoted | Error::Moved(_) | Error::Ask(_))) => {
                return Some(error);
            }
            Ok(false) => return None,
            _ if !mem::take(wants_turn) => return None,
            _ => waiter
                .queued
                .keys
                .as_args()
                .iter()
                .for_each(|key| queues::make_ready(&mut db, waiter.queued.db, key)),
        }
    }
    let _ = lock_and_serve(runner, waiter.queued.locks, &waiter.stats).await;
    None
}

/// Follows every wait, however it ended.
pub async fn leave_queues(engine: &Engine, client: &mut Client) {
    if let Some(waiter) = engine.blocked.find(client.presence.id) {
        engine.blocked.end(&waiter, None);
    }
    engine.blocked.remove(client.presence.id);
    let Some(queued) = client.queued.take() else { return };
    let mut db = engine.keyspace.lock(queued.locks).await;
    queued
        .keys
        .as_args()
        .iter()
        .for_each(|key| queues::leave(&mut db, queued.db, key, queued.ticket));
}
