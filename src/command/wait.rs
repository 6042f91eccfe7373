//! Commands whose reply comes later, with no lock held meanwhile.

use std::{
    sync::{Arc, mpsc},
    time::Duration,
};

use futures_util::future::BoxFuture;

use tokio::{
    runtime::{Handle, RuntimeFlavor},
    sync::oneshot,
};

use super::{
    Client, Engine, Replay,
    blocking::Waiter,
    confirm::Confirmations,
    error::Error,
    failover::Failover,
    shutdown::ShutdownOptions,
    steps::{Outcomes, Steps},
    transfer::Transfer,
};
use crate::{
    persistence::{Completion, Reload},
    replication::SyncRequest,
    resp::Reply,
};

/// What a connection is to do once a command has run, other than go on to the next.
pub enum Sequel {
    /// Send the replies so far, and close.
    Close,
    Wait(Wait),
    /// Hand the socket over to replication.
    Feed(SyncRequest),
}

pub enum Wait {
    Keys(Arc<Waiter>, oneshot::Receiver<Answer>, Duration),
    Save(Completion),
    Confirmations(Box<Confirmations>),
    Reload(Reload),
    Failover(Failover),
    Shutdown(ShutdownOptions),
    Transfer(Box<Transfer>),
    Steps(Steps),
    /// Its error is the text of one.
    Task(BoxFuture<'static, Result<(), String>>),
}

pub enum Answer {
    Ok,
    /// A stand-in has run the blocked command.
    Served(Box<(Client, Reply)>),
    /// The blocked command with this index has ended, with an error or at its timeout.
    Unserved {
        command: usize,
        error: Option<Error>,
    },
    Confirmed {
        /// For WAITAOF: whether this server's log has the writes.
        is_logged: Option<bool>,
        replicas: usize,
        depositions: Option<u64>,
    },
    Stepped(Outcomes),
    Failed(Error),
    /// The server has stopped.
    None,
}

impl Wait {
    /// For work that blocks.
    pub fn on_a_thread(work: impl FnOnce() -> Result<(), String> + Send + 'static) -> Self {
        Self::Task(Box::pin(on_a_thread(work)))
    }

    /// Whether it is pointless once the client has hung up.
    pub fn needs_client(&self) -> bool {
        matches!(self, Self::Keys(..) | Self::Confirmations(_))
    }

    pub async fn finish(self, engine: &Arc<Engine>) -> Answer {
        match self {
            Self::Save(completion) => match completion.await {
                Ok(Ok(())) => Answer::Ok,
                Ok(Err(problem)) => Answer::Failed(Error::other(problem)),
                Err(_) => Answer::None,
            },
            Self::Keys(waiter, answer, timeout) => {
                engine.wait_for_keys(&waiter, answer, timeout).await
            }
            Self::Confirmations(wanted) => wanted.gather(engine).await,
            Self::Reload(source) => {
                let engine = engine.clone();
                let reload =
                    move || engine.persistence.reload(source, &mut Replay::new(engine.clone()));
                on_a_thread(reload)
                    .await
                    .map_err(Error::other)
                    .map_or_else(Answer::Failed, |()| Answer::Ok)
            }
            Self::Failover(failover) => {
                failover.start(engine).await.map_or_else(Answer::Failed, |()| Answer::Ok)
            }
            Self::Transfer(transfer) => {
                transfer.run(engine).await.map_or_else(Answer::Failed, |()| Answer::Ok)
            }
            Self::Steps(steps) => Answer::Stepped(steps.take().await),
            Self::Task(task) => {
                task.await.map_err(Error::other).map_or_else(Answer::Failed, |()| Answer::Ok)
            }
            Self::Shutdown(options) if engine.shut_down(options).await => Answer::None,
            Self::Shutdown(_) => {
                Answer::Failed(Error::other("Errors trying to SHUTDOWN. Check logs."))
            }
        }
    }
}

async fn on_a_thread(
    work: impl FnOnce() -> Result<(), String> + Send + 'static,
) -> Result<(), String> {
    tokio::task::spawn_blocking(work).await.map_err(|error| error.to_string())?
}

impl Answer {
    pub fn give(self, client: &mut Client, reply: &mut Reply) {
        let reply_len = reply.len();
        match self {
            Self::Ok => reply.ok(),
            Self::Served(served) => {
                let (stand_in, answer) = *served;
                client.receipt = client.receipt.then(stand_in.receipt);
                client.routing.unconfirmed = stand_in.routing.unconfirmed;
                reply.append(answer);
            }
            Self::Unserved { command, error } => {
                let stats = &client.stats.commands[command];
                stats.latency.record(Duration::ZERO);
                stats.failed.add(error.is_some().into());
                match error {
                    Some(error) => client.fail(reply, error),
                    None => reply.null_array(),
                }
            }
            Self::Stepped(Outcomes { is_array, statuses }) => {
                if is_array {
                    reply.array(statuses.len());
                }
                for status in statuses {
                    match status {
                        Ok(status) => reply.status(status),
                        Err(error) => client.fail(reply, error),
                    }
                }
            }
            Self::Confirmed { is_logged, replicas, depositions } => {
                client.routing.unconfirmed = depositions.filter(|_| replicas > 0);
                if let Some(is_logged) = is_logged {
                    reply.array(2);
                    reply.flag(is_logged);
                }
                reply.count(replicas);
            }
            Self::Failed(error) => client.fail(reply, error),
            Self::None => client.sequel = Some(Sequel::Close),
        }
        client.pace.resume();
        client.pace.lap();
        if client.is_silenced {
            reply.truncate(reply_len);
        }
    }
}

/// Hands this thread's event loop to another thread, so that the running command may go on for long
/// while the loop's other clients are answered. Off an event loop it does nothing.
pub fn step_aside() {
    let Ok(event_loop) = Handle::try_current() else { return };
    if event_loop.runtime_flavor() == RuntimeFlavor::MultiThread {
        // Leaving `block_in_place` would take the loop back, unless the other thread runs it by then.
        let (running, is_running) = mpsc::channel();
        tokio::task::block_in_place(|| {
            event_loop.spawn(async move { running.send(()) });
            let _ = is_running.recv();
        });
    }
}
