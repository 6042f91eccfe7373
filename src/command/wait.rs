//! Commands whose reply comes later, with no lock held meanwhile.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::{Client, Engine, error::Error, shutdown::ShutdownOptions, transfer::Transfer};
use crate::{persistence::Completion, replication::SyncRequest, resp::Reply};

/// What a connection is to do once a command has run, other than go on to the next.
pub enum Sequel {
    /// Send the replies so far, and close.
    Close,
    Wait(Wait),
    /// Hand the socket over to replication.
    Feed(SyncRequest),
}

pub enum Wait {
    Save(Completion),
    Replicas {
        offset: u64,
        wanted: usize,
        timeout: Duration,
        depositions: Option<u64>,
    },
    Shutdown(ShutdownOptions),
    Transfer(Box<Transfer>),
    /// Its error is the text of one.
    Task(BoxFuture<'static, Result<(), String>>),
}

pub enum Answer {
    Ok,
    Replicas {
        count: usize,
        depositions: Option<u64>,
    },
    Failed(Error),
    /// The server has stopped.
    None,
}

impl Wait {
    /// Whether it is pointless once the client has hung up.
    pub fn needs_client(&self) -> bool {
        matches!(self, Self::Replicas { .. })
    }

    pub async fn finish(self, engine: &Engine) -> Answer {
        match self {
            Self::Save(completion) => match completion.await {
                Ok(Ok(())) => Answer::Ok,
                Ok(Err(problem)) => Answer::Failed(Error::other(problem)),
                Err(_) => Answer::None,
            },
            Self::Replicas { offset, wanted, timeout, depositions } => {
                let _ =
                    tokio::time::timeout(timeout, engine.replication.wait_for_acks(offset, wanted))
                        .await;
                Answer::Replicas {
                    count: engine.replication.replicas.count_with(offset),
                    depositions,
                }
            }
            Self::Transfer(transfer) => {
                transfer.run(engine).await.map_or_else(Answer::Failed, |()| Answer::Ok)
            }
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

impl Answer {
    pub fn give(self, client: &mut Client, reply: &mut Reply) {
        match self {
            Self::Ok => reply.ok(),
            Self::Replicas { count, depositions } => {
                client.routing.unconfirmed = depositions.filter(|_| count > 0);
                reply.count(count);
            }
            Self::Failed(error) => {
                client.stats.error_replies.add(1);
                reply.error(error);
            }
            Self::None => client.sequel = Some(Sequel::Close),
        }
    }
}
