//! What a handler leaves to be done once its locks are released.

use std::{sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use super::{
    answer::Answer,
    blocked::Waiter,
    confirm::Confirmations,
    walk::{ScanReply, Walk},
};
use crate::{replication::SyncRequest, spec::Error};

pub enum Sequel {
    /// Run a scan, in slices.
    Scan(Walk, ScanReply),
    Wait(Wait),
    /// Hand the socket over to replication.
    Feed(SyncRequest),
}

/// What a reply waits for.
pub enum Wait {
    Keys(Arc<Waiter>, oneshot::Receiver<Answer>, Duration),
    Confirmations(Confirmations),
    /// It goes on to its end even if the client leaves.
    Task(BoxFuture<'static, Answer>),
}

impl Wait {
    pub fn task(work: impl Future<Output: Into<Answer>> + Send + 'static) -> Self {
        Self::Task(Box::pin(async { work.await.into() }))
    }

    /// For work that blocks. Its error is the text of one.
    pub fn on_a_thread(work: impl FnOnce() -> Result<(), String> + Send + 'static) -> Self {
        Self::task(async {
            let outcome = tokio::task::spawn_blocking(work).await;
            outcome.unwrap_or_else(|error| Err(error.to_string())).map_err(Error::other)
        })
    }
}
