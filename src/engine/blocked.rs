//! The clients that are waiting, whatever for. These count in `blocked_clients` and have the flag `b`.

use std::{
    collections::HashMap,
    mem,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering},
    },
};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::{
    answer::Answer,
    client::{Client, Queued},
};
use crate::{
    clients::Presence,
    keyspace::Ticket,
    resp::{OwnedArgs, Reply},
    spec::{Error, Spec},
    stats::LoopStats,
};

/// A command that waits for keys.
///
/// Its `errand` is taken exactly once: by whoever serves it, by its timeout, or when its client
/// leaves. So nothing is popped for a client that has been told that there was nothing.
pub struct Waiter {
    pub(super) queued: Arc<Queued>,
    pub(super) command: &'static Spec,
    pub(super) args: OwnedArgs,
    /// Those of its own event loop.
    pub(super) stats: Arc<LoopStats>,
    pub(super) errand: Mutex<Option<Errand>>,
    /// Its turn came while writes were held up.
    pub(super) was_passed_over: Notify,
}

pub(super) struct Errand {
    pub stand_in: Client,
    pub reply: Reply,
    pub done: oneshot::Sender<Answer>,
    /// The server has been a replica for all of the wait.
    pub is_on_replica: bool,
}

#[derive(Default)]
pub struct Blocked {
    clients: Mutex<HashMap<u64, (Arc<Presence>, Reason)>>,
    /// How many of them have the flag.
    shown: AtomicUsize,
    tickets_given: AtomicU64,
}

enum Reason {
    Keys(Arc<Waiter>),
    Confirmations(oneshot::Sender<Option<Error>>),
    /// CLIENT UNBLOCK cannot end it.
    Other,
}

impl Blocked {
    pub fn len(&self) -> usize {
        self.shown.load(Ordering::Relaxed)
    }

    pub(super) fn next_ticket(&self, client: u64) -> Ticket {
        Ticket { order: self.tickets_given.fetch_add(1, Ordering::Relaxed) + 1, client }
    }

    pub(super) fn add_waiter(&self, client: &Arc<Presence>, waiter: Arc<Waiter>) {
        self.insert(client, Reason::Keys(waiter));
    }

    /// Completes if the client is interrupted.
    pub(super) async fn add_until_interrupted(&self, client: &Arc<Presence>) -> Option<Error> {
        let (interrupt, interrupted) = oneshot::channel();
        self.insert(client, Reason::Confirmations(interrupt));
        interrupted.await.ok().flatten()
    }

    /// Comes once its connection is minding the socket. So a client that others have seen blocked, and
    /// that then hangs up, is served nothing.
    pub(super) fn show(&self, client: &Arc<Presence>) {
        let mut clients = self.clients.lock();
        clients.entry(client.id).or_insert_with(|| (client.clone(), Reason::Other));
        if !mem::replace(&mut client.status.lock().is_blocked, true) {
            self.shown.fetch_add(1, Ordering::Relaxed);
        }
    }

    fn insert(&self, client: &Arc<Presence>, reason: Reason) {
        self.clients.lock().insert(client.id, (client.clone(), reason));
    }

    pub(super) fn remove(&self, client: u64) {
        let mut clients = self.clients.lock();
        if let Some((presence, _)) = clients.remove(&client)
            && mem::take(&mut presence.status.lock().is_blocked)
        {
            self.shown.fetch_sub(1, Ordering::Relaxed);
        }
    }

    /// If the client waits for keys.
    pub(super) fn find(&self, client: u64) -> Option<Arc<Waiter>> {
        match self.clients.lock().get(&client)? {
            (_, Reason::Keys(waiter)) => Some(waiter.clone()),
            _ => None,
        }
    }

    /// Ends a client's wait with an error, or else as its timeout would. Tells whether it did.
    pub fn interrupt(&self, client: u64, error: Option<Error>) -> bool {
        if let Some((_, reason @ Reason::Confirmations(_))) = self.clients.lock().get_mut(&client)
            && let Reason::Confirmations(interrupt) = mem::replace(reason, Reason::Other)
        {
            return interrupt.send(error).is_ok();
        }
        self.find(client).is_some_and(|waiter| self.end(&waiter, error))
    }

    /// Leaves it unserved, and tells whether it was still waiting.
    pub(super) fn end(&self, waiter: &Waiter, error: Option<Error>) -> bool {
        let Some(errand) = waiter.errand.lock().take() else { return false };
        // This comes before the client can begin another wait.
        self.remove(waiter.queued.ticket.client);
        let _ = errand.done.send(Answer::Unserved { command: waiter.command.index, error });
        true
    }
}
