//! Requests whose reply comes later, with no lock held meanwhile.
//!
//! Whatever a client waits for, it leaves a [`Wait`] to its connection. That goes on sending earlier
//! replies, and notices if the client hangs up or is killed.

use std::{
    future::pending,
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
    held::Held,
    hold::{Hold, Place},
    shutdown::ShutdownOptions,
    steps::{Outcomes, Steps},
    transfer::Transfer,
};
use crate::{
    clients::Presence,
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
    Held(Box<Held>),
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

/// How a wait has ended.
pub enum Ending {
    Answered(Answer),
    /// The request is to be given to [`Engine::resume`].
    Released(Box<Held>, Option<Place>),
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

    /// Whether it is given up when the client stops sending. Any other goes on to its end.
    pub fn needs_client(&self) -> bool {
        match self {
            // Redis would not have read on until its MIGRATE was over, and then have run it.
            Self::Held(held) => held.hold != Hold::KeyInFlight,
            other => matches!(other, Self::Keys(..) | Self::Confirmations(_)),
        }
    }

    /// Of the request, if that is kept meanwhile.
    pub fn argument_bytes(&self) -> usize {
        match self {
            Self::Keys(waiter, ..) => waiter.argument_bytes(),
            Self::Held(held) => held.args.as_args().total_bytes(),
            _ => 0,
        }
    }

    /// Unless it ends at once, the client counts as blocked until [`Engine::leave_queues`].
    pub async fn finish(self, engine: &Arc<Engine>, client: &Arc<Presence>) -> Ending {
        let stay_listed = async {
            engine.blocked.show(client);
            pending().await
        };
        tokio::select! {
            biased;
            ending = self.run(engine, client) => ending,
            never = stay_listed => never,
        }
    }

    async fn run(self, engine: &Arc<Engine>, client: &Arc<Presence>) -> Ending {
        Ending::Answered(match self {
            Self::Held(held) => {
                let place = held.wait(engine).await;
                return Ending::Released(held, place);
            }
            Self::Save(completion) => match completion.await {
                Ok(Ok(())) => Answer::Ok,
                Ok(Err(problem)) => Answer::Failed(Error::other(problem)),
                Err(_) => Answer::None,
            },
            Self::Keys(waiter, answer, timeout) => {
                engine.wait_for_keys(&waiter, answer, timeout).await
            }
            Self::Confirmations(wanted) => wanted.gather(engine, client).await,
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
        })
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
                client.traffic.commands += 1;
                reply.append(answer);
            }
            Self::Unserved { command, error } => {
                let stats = &client.stats.commands[command];
                stats.latency.record(Duration::ZERO);
                stats.failed.add(error.is_some().into());
                client.traffic.commands += 1;
                match error {
                    Some(error) => fail(client, reply, error),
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
            Self::Failed(error) => fail(client, reply, error),
            Self::None => client.sequel = Some(Sequel::Close),
        }
        client.pace.end_idleness();
        if client.is_silenced {
            reply.truncate(reply_len);
        }
    }
}

fn fail(client: &mut Client, reply: &mut Reply, error: Error) {
    if matches!(error, Error::Demoted) {
        client.sequel = Some(Sequel::Close);
    }
    client.fail(reply, error);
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
