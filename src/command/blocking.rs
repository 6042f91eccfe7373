//! Commands that wait for a key.
//!
//! A command that finds nothing to take joins the queues of its keys. Whoever then changes one of
//! them runs the command again, on the waiter's behalf, before anything else runs on that shard. A
//! waiter's `errand` is taken exactly once: by that, by its timeout, or when it leaves. So nothing is
//! popped for a client that has been told that there was nothing.

use std::{mem, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::{
    Client, Engine, Sequel, TABLE, Wait,
    attempt::shards_needed,
    context::{Context, Nesting},
    error::Error,
    hold::IN_FLIGHT_POLL_INTERVAL,
    row::Command,
    wait::Answer,
};
use crate::{
    keyspace::{Access, Conditions, DbIndex, Interest, ShardSet, Ticket},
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
    /// The server has been a replica for all of the wait.
    is_on_replica: bool,
}

impl Waiter {
    pub(super) fn argument_bytes(&self) -> usize {
        self.args.as_args().total_bytes()
    }

    /// Tells whether it was still waiting. If so, `unlist` gets its client's id before that client
    /// can begin another wait.
    pub(super) fn end(&self, error: Option<Error>, unlist: impl FnOnce(u64)) -> bool {
        let Some(errand) = self.errand.lock().take() else { return false };
        unlist(self.ticket.client);
        let _ = errand.done.send(Answer::Unserved { command: self.command.index, error });
        true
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
        let ticket = blocked.next_ticket(self.client.presence.id);
        block.keys.iter().for_each(|key| self.db.join_queue(db, key, ticket, block.interest));
        let (done, answer) = oneshot::channel();
        let errand = Errand {
            stand_in: self.client.stand_in(self.engine),
            reply: self.reply.sibling(),
            done,
            is_on_replica: self.db.conditions().contains(Conditions::REPLICA),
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
        blocked.add_waiter(&self.client.presence, waiter.clone());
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
        while let Some(key) = self.db.take_ready_key() {
            let mut ticket = Ticket::default();
            while let Some(next) = self.db.next_waiter(key.db, &key.name, ticket) {
                ticket = next;
                match self.engine.blocked.find(ticket.client).filter(|it| it.ticket == ticket) {
                    None => self.db.leave_queue(key.db, &key.name, ticket),
                    Some(waiter) if self.db.locked_shards().covers(waiter.shards) => {
                        self.serve(&waiter)
                    }
                    Some(_) => {
                        self.db.put_back(key);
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
        errand.stand_in.refresh_config(self.engine);
        let (command, args) = (waiter.command, waiter.args.as_args());
        let rights = self.engine.authorize(&errand.stand_in, command, args, Nesting::None);
        let refusal = match rights.and_then(|()| self.engine.admits(waiter, errand, &self.db)) {
            Ok(true) if self.run_again(waiter, errand) => None,
            Ok(true) => return,
            Ok(false) => return waiter.was_passed_over.notify_one(),
            Err(error) => Some(error),
        };
        if let Some(Errand { stand_in, reply, done, .. }) = slot.take() {
            self.client.stats.commands[command.index].rejected.add(refusal.is_some().into());
            let answer =
                refusal.map_or_else(|| Answer::Served(Box::new((stand_in, reply))), Answer::Failed);
            self.engine.blocked.remove(waiter.ticket.client);
            let _ = done.send(answer);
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

    /// As [`Self::may_run`]. The role or the slot's owner may have changed by now.
    fn admits(&self, waiter: &Waiter, errand: &mut Errand, db: &Access<'_>) -> Result<bool, Error> {
        let Errand { stand_in, is_on_replica, .. } = errand;
        stand_in.refresh_config(self);
        stand_in.pace.resume();
        let is_replica = db.conditions().contains(Conditions::REPLICA);
        *is_on_replica &= is_replica;
        let (command, args) = (waiter.command, waiter.args.as_args());
        match self.may_run((command, command.needs), stand_in, args, db) {
            Err(error) if error.is_about_routing() => Err(error),
            _ if is_replica && !*is_on_replica => Err(Error::Demoted),
            verdict => verdict,
        }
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
                () = tokio::time::sleep(IN_FLIGHT_POLL_INTERVAL), if wants_turn => {}
            }
        }
    }

    async fn reconsider(&self, waiter: &Waiter, wants_turn: &mut bool) -> Option<Error> {
        {
            let mut db = self.keyspace.lock_unless_busy(waiter.shards).await?;
            db.select(waiter.db);
            let verdict = self.admits(waiter, waiter.errand.lock().as_mut()?, &db);
            match verdict {
                Err(error @ (Error::Demoted | Error::Moved(_) | Error::Ask(_))) => {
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
        self.blocked.remove(client.presence.id);
        let Some(waiter) = client.waiter.take() else { return };
        self.blocked.end(&waiter, None);
        let mut db = self.keyspace.lock(waiter.shards).await;
        waiter.keys.as_args().iter().for_each(|key| db.leave_queue(waiter.db, key, waiter.ticket));
    }
}
