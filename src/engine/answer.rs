//! The reply to a request that has waited.

use std::time::Duration;

use super::client::Client;
use crate::{
    resp::Reply,
    spec::{Error, Result},
};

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
    Stepped {
        is_array: bool,
        statuses: Vec<Result<String>>,
    },
    Failed(Error),
    /// The server has stopped.
    None,
}

impl From<Result> for Answer {
    fn from(result: Result) -> Self {
        result.map_or_else(Self::Failed, |()| Self::Ok)
    }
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
            Self::Stepped { is_array, statuses } => {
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
            Self::None => client.is_closing = true,
        }
        client.pace.end_idleness();
        if client.is_silenced {
            reply.truncate(reply_len);
        }
    }
}

fn fail(client: &mut Client, reply: &mut Reply, error: Error) {
    if matches!(error, Error::Demoted) {
        client.is_closing = true;
    }
    client.fail(reply, error);
}
