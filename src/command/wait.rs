//! Commands whose reply comes later, with no lock held meanwhile.

use std::time::Duration;

use super::{Client, Engine, error::Error, shutdown::ShutdownOptions};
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
    Replicas { offset: u64, wanted: usize, timeout: Duration },
    Shutdown(ShutdownOptions),
}

pub enum Answer {
    Ok,
    Count(usize),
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
            Self::Replicas { offset, wanted, timeout } => {
                let _ =
                    tokio::time::timeout(timeout, engine.replication.wait_for_acks(offset, wanted))
                        .await;
                Answer::Count(engine.replication.replicas.count_with(offset))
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
            Self::Count(count) => reply.count(count),
            Self::Failed(error) => {
                client.stats.error_replies.add(1);
                reply.error(error);
            }
            Self::None => client.sequel = Some(Sequel::Close),
        }
    }
}
