//! Requests whose reply comes later, with no lock held meanwhile.
//!
//! Whatever a client waits for, it is left to its connection. That goes on sending earlier replies,
//! and notices if the client hangs up or is killed.

use std::{future::pending, sync::Arc};

use super::{
    answer::Answer,
    blocking::wait_for_keys,
    context::Runner,
    held::Held,
    hold::{Hold, Place},
    sequel::Wait,
};
use crate::{clients::Presence, replication::SyncRequest};

/// What a connection is to do after a request, other than go on to the next.
pub enum Next {
    Wait(Pending),
    Feed(SyncRequest),
}

pub enum Pending {
    /// The command has run.
    Reply(Wait),
    Held(Box<Held>),
}

/// How a wait has ended.
pub enum Ending {
    Answered(Answer),
    /// The request is to be [resumed](super::resume).
    Released(Box<Held>, Option<Place>),
}

impl Pending {
    pub fn is_for_keys(&self) -> bool {
        matches!(self, Self::Reply(Wait::Keys(..)))
    }

    /// Whether it is given up when the client stops sending. Any other goes on to its end.
    pub fn needs_client(&self) -> bool {
        match self {
            // Redis would not have read on until its MIGRATE was over, and then have run it.
            Self::Held(held) => held.hold != Hold::KeyInFlight,
            Self::Reply(wait) => !matches!(wait, Wait::Task(_)),
        }
    }

    /// Of the request, if that is kept meanwhile.
    pub fn argument_bytes(&self) -> usize {
        match self {
            Self::Reply(Wait::Keys(waiter, ..)) => waiter.args.as_args().total_bytes(),
            Self::Held(held) => held.args.as_args().total_bytes(),
            Self::Reply(_) => 0,
        }
    }

    /// Unless it ends at once, the client counts as blocked until [`super::leave_queues`].
    pub async fn finish(self, runner: &Runner, client: &Arc<Presence>) -> Ending {
        let stay_listed = async {
            runner.engine.blocked.show(client);
            pending().await
        };
        tokio::select! {
            biased;
            ending = self.run(runner, client) => ending,
            never = stay_listed => never,
        }
    }

    async fn run(self, runner: &Runner, client: &Arc<Presence>) -> Ending {
        Ending::Answered(match self {
            Self::Held(held) => {
                let place = held.wait(&runner.engine).await;
                return Ending::Released(held, place);
            }
            Self::Reply(Wait::Keys(waiter, answer, timeout)) => {
                wait_for_keys(runner, &waiter, answer, timeout).await
            }
            Self::Reply(Wait::Confirmations(wanted)) => wanted.gather(&runner.engine, client).await,
            Self::Reply(Wait::Task(task)) => task.await,
        })
    }
}
