//! Commands that wait for a key.
//!
//! A command that finds nothing to take joins the queues of its keys. Whoever then changes one of
//! them runs the command again, on the waiter's behalf, before anything else runs on that shard. A
//! waiter's `errand` is taken exactly once: by that, by its timeout, or when it leaves. So nothing is
//! popped for a client that has been told that there was nothing.

use std::{
    collections::HashMap,
    mem,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::{
    Client, Engine, Sequel, TABLE, Wait,
    context::{Context, Nesting},
    dispatch::{HELD_POLL_INTERVAL, shards_needed},
    error::Error,
    row::Command,
    wait::Answer,
};
use crate::{
    keyspace::{Access, DbIndex, Interest, ShardSet, Ticket},
    resp::{Args, OwnedArgs, Reply},
    stats::LoopStats,
};

pub struct Block<'a> {
    pub keys: Args<'a>,
    pub interest: Interest,
    /// `Duration::MAX` is none.
    pub timeout: Duration,
    /// The request to run again. It has the same keys as the one that blocks.
    pub retry: Args<'a>,
}

pub struct Waiter {
    ticket: Ticket,
    command: &'static Command,
    args: OwnedArgs,
    db: DbIndex,
    keys: OwnedArgs,
    shards: ShardSet,
    /// Those of its own event loop.
    stats: Arc<LoopStats>,
    errand: Mutex<Option<Errand>>,
    /// Its turn came while writes were held up.
    was_passed_over: Notify,
}

struct Errand {
    stand_in: Client,
    reply: Reply,
    done: oneshot::Sender<Answer>,
}

/// The clients that are waiting for something.
#[derive(Default)]
pub struct Blocked {
    for_keys: Mutex<HashMap<u64, Arc<Waiter>>>,
    for_replicas: Mutex<HashMap<u64, oneshot::Sender<Option<Error>>>>,
    postponed: AtomicUsize,
    tickets_given: AtomicU64,
}

/// Runs a function when it is dropped.
struct OnDrop<F: Fn()>(F);

impl<F: Fn()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

impl Blocked {
    pub fn len(&self) -> usize {
        let for_keys = self.for_keys.lock().len();
        for_keys + self.for_replicas.lock().len() + self.postponed.load(Ordering::Relaxed)
    }

    /// Ends a client's wait with an error, or else as its timeout would. Tells whether it waited.
    pub(super) fn interrupt(&self, client: u64, error: Option<Error>) -> bool {
        if let Some(interrupt) = self.for_replicas.lock().remove(&client) {
            return interrupt.send(error).is_ok();
        }
        self.find(client).is_some_and(|waiter| self.end(&waiter, error))
    }

    /// Counts a client as blocked, and completes if it is interrupted.
    pub(super) async fn interruption(&self, client: u64) -> Option<Error> {
        let (interrupt, interrupted) = oneshot::channel();
        self.for_replicas.lock().insert(client, interrupt);
        let _listed = OnDrop(|| _ = self.for_replicas.lock().remove(&client));
        interrupted.await.ok().flatten()
    }

    /// Counts a client as blocked until the result is dropped.
    pub(super) fn postpone(&self) -> impl Drop {
        self.postponed.fetch_add(1, Ordering::Relaxed);
        OnDrop(|| _ = self.postponed.fetch_sub(1, Ordering::Relaxed))
    }

    fn find(&self, client: u64) -> Option<Arc<Waiter>> {
        self.for_keys.lock().get(&client).cloned()
    }

    /// Tells whether it was still waiting.
    fn end(&self, waiter: &Waiter, error: Option<Error>) -> bool {
        let errand = waiter.errand.lock().take();
        let answer = Answer::Unserved { command: waiter.command.index, error };
        errand.map(|errand| self.answer(waiter, errand.done, answer)).is_some()
    }

    fn answer(&self, waiter: &Waiter, done: oneshot::Sender<Answer>, answer: Answer) {
        self.for_keys.lock().remove(&waiter.ticket.client);
        let _ = done.send(answer);
    }
}

impl Context<'_> {
    /// Leaves the reply until a key has changed, or gives a null array at the timeout. Inside another
    /// command it cannot: then this is false, and the handler is to reply.
    #[must_use]
    pub fn block(&mut self, block: Block<'_>) -> bool {
        self.is_blocked = !self.is_nested();
        if !self.is_blocked || self.is_retry {
            return self.is_blocked;
        }
        let (blocked, db) = (&self.engine.blocked, self.db.selected());
        let order = blocked.tickets_given.fetch_add(1, Ordering::Relaxed) + 1;
        let ticket = Ticket { order, client: self.client.presence.id };
        block.keys.iter().for_each(|key| self.db.join_queue(db, key, ticket, block.interest));
        let (done, answer) = oneshot::channel();
        let errand = Errand {
            stand_in: self.client.stand_in(self.engine),
            reply: self.reply.sibling(),
            done,
        };
        let waiter = Arc::new(Waiter {
            ticket,
            command: self.command,
            args: block.retry.iter().collect(),
            db,
            keys: block.keys.iter().collect(),
            shards: shards_needed(self.command, self.client, block.retry, self.db.layout()),
            stats: self.client.stats.clone(),
            errand: Mutex::new(Some(errand)),
            was_passed_over: Notify::new(),
        });
        blocked.for_keys.lock().insert(ticket.client, waiter.clone());
        self.client.waiter = Some(waiter.clone());
        self.client.sequel = Some(Sequel::Wait(Wait::Keys(waiter, answer, block.timeout)));
        true
    }
}

impl Context<'_> {
    /// Follows the end of a unit. Serves those who wait for the ready keys, and tells whether it left
    /// some for lack of a lock.
    #[cold]
    pub(super) fn serve_ready_keys(&mut self) -> bool {
        self.db.release_time();
        while let Some((db, key)) = self.db.take_ready_key() {
            let mut ticket = Ticket::default();
            while let Some(next) = self.db.next_waiter(db, &key, ticket) {
                ticket = next;
                match self.engine.blocked.find(ticket.client).filter(|it| it.ticket == ticket) {
                    None => self.db.leave_queue(db, &key, ticket),
                    Some(waiter) if self.db.locked_shards().covers(waiter.shards) => {
                        self.serve(&waiter)
                    }
                    Some(_) => {
                        self.db.make_ready(db, &key);
                        return true;
                    }
                }
            }
        }
        false
    }

    fn serve(&mut self, waiter: &Waiter) {
        let mut slot = waiter.errand.lock();
        let Some(errand) = slot.as_mut().filter(|it| !it.stand_in.presence.has_hung_up()) else {
            return;
        };
        self.db.select(waiter.db);
        errand.stand_in.stats = self.client.stats.clone();
        let refusal = match self.engine.admits(waiter, &mut errand.stand_in, &self.db) {
            Ok(true) if self.run_again(waiter, errand) => None,
            Ok(true) => return,
            Ok(false) => return waiter.was_passed_over.notify_one(),
            Err(error) => Some(error),
        };
        if let Some(Errand { stand_in, reply, done }) = slot.take() {
            let answer =
                refusal.map_or_else(|| Answer::Served(Box::new((stand_in, reply))), Answer::Failed);
            self.engine.blocked.answer(waiter, done, answer);
        }
    }

    /// Tells whether the command has replied.
    fn run_again(&mut self, waiter: &Waiter, errand: &mut Errand) -> bool {
        let mut trade_places = |cx: &mut Self| {
            mem::swap(cx.client, &mut errand.stand_in);
            mem::swap(cx.reply, &mut errand.reply);
        };
        trade_places(self);
        (self.is_retry, self.is_blocked) = (true, false);
        self.run_to_end(waiter.command, waiter.args.as_args());
        self.end_unit();
        trade_places(self);
        !self.is_blocked
    }
}

impl Engine {
    /// `stats` are those of the calling thread.
    pub async fn serve_all_ready_keys(&self, stats: &Arc<LoopStats>) {
        let (mut nobody, mut reply) = (Client::nobody(self, stats.clone()), Reply::default());
        if let Some(db) = self.keyspace.lock_unless_busy(self.keyspace.layout().all_shards()).await
        {
            Context::new(self, &TABLE.commands()[0], &mut nobody, &mut reply, db)
                .serve_ready_keys();
        }
    }

    /// As [`Self::may_run`]. The rights, the role or the slot's owner may have changed by now.
    fn admits(
        &self,
        waiter: &Waiter,
        stand_in: &mut Client,
        db: &Access<'_>,
    ) -> Result<bool, Error> {
        stand_in.refresh_config(self);
        stand_in.pace.resume();
        let (command, args) = (waiter.command, waiter.args.as_args());
        self.authorize(stand_in, command, args, Nesting::None)?;
        self.may_run((command, command.needs), stand_in, args, db).map_err(|error| match error {
            Error::ReadOnly => Error::Unblocked(
                "force unblock from blocking operation, instance state changed (master -> replica?)",
            ),
            other => other,
        })
    }

    pub(super) async fn wait_for_keys(
        &self,
        waiter: &Waiter,
        mut answer: oneshot::Receiver<Answer>,
        timeout: Duration,
    ) -> Answer {
        tokio::select! {
            biased;
            answer = &mut answer => return answer.unwrap_or(Answer::None),
            () = tokio::time::sleep(timeout) => self.blocked.end(waiter, None),
            error = self.watch_over(waiter) => self.blocked.end(waiter, Some(error)),
        };
        answer.await.unwrap_or(Answer::None)
    }

    /// Ends with the reason why the command can no longer be served here.
    async fn watch_over(&self, waiter: &Waiter) -> Error {
        let mut views = self.cluster.as_ref().map(|cluster| cluster.views());
        let mut wants_turn = false;
        loop {
            let conditions_changed = self.keyspace.conditions.changed();
            if let Some(error) = self.reconsider(waiter, &mut wants_turn).await {
                return error;
            }
            tokio::select! {
                () = conditions_changed => {}
                Some(_) = async { views.as_mut()?.changed().await.ok() } => {}
                () = waiter.was_passed_over.notified() => wants_turn = true,
                () = tokio::time::sleep(HELD_POLL_INTERVAL), if wants_turn => {}
            }
        }
    }

    async fn reconsider(&self, waiter: &Waiter, wants_turn: &mut bool) -> Option<Error> {
        {
            let mut db = self.keyspace.lock_unless_busy(waiter.shards).await?;
            db.select(waiter.db);
            let verdict = self.admits(waiter, &mut waiter.errand.lock().as_mut()?.stand_in, &db);
            match verdict {
                Err(
                    error @ (Error::Unblocked(_)
                    | Error::Moved(_)
                    | Error::Ask(_)
                    | Error::NoPermission(_)),
                ) => {
                    return Some(error);
                }
                Ok(false) => return None,
                _ if !mem::take(wants_turn) => return None,
                _ => waiter.keys.as_args().iter().for_each(|key| db.make_ready(waiter.db, key)),
            }
        }
        self.serve_all_ready_keys(&waiter.stats).await;
        None
    }

    /// Follows every wait, however it ended.
    pub async fn leave_queues(&self, client: &mut Client) {
        let Some(waiter) = client.waiter.take() else { return };
        self.blocked.end(&waiter, None);
        let mut db = self.keyspace.lock(waiter.shards).await;
        waiter.keys.as_args().iter().for_each(|key| db.leave_queue(waiter.db, key, waiter.ticket));
    }
}
