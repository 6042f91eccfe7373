//! A bound on connections from strangers, which those who merely sit there cannot use to keep others out.

use std::{future::pending, sync::Arc, time::Duration};

use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore, oneshot},
    time::{sleep, timeout},
};

use crate::net::descriptors;

/// After this long, a connection that still has its seat is closed as soon as another needs one.
const GRACE: Duration = Duration::from_millis(250);
const KNOCK_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub struct Lobby {
    seats: Arc<Semaphore>,
    knock: Arc<Notify>,
}

/// A connection that drops this has left the lobby, and may stay open for as long as it likes.
pub struct Seat {
    _permit: OwnedSemaphorePermit,
    _is_taken: oneshot::Sender<()>,
}

impl Lobby {
    pub fn new() -> Self {
        Self { seats: Semaphore::new(descriptors::guests_per_kind()).into(), knock: Arc::default() }
    }

    /// Waits for a seat, and then serves a connection in a task of its own.
    pub async fn admit<F>(&self, serve: impl FnOnce(Seat) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let _permit = loop {
            match timeout(KNOCK_INTERVAL, self.seats.clone().acquire_owned()).await {
                Ok(Ok(permit)) => break permit,
                _ => self.knock.notify_waiters(),
            }
        };
        let ((_is_taken, left), knock) = (oneshot::channel(), self.knock.clone());
        let served = serve(Seat { _permit, _is_taken });
        let ousted = async move {
            tokio::select! {
                biased;
                _ = left => pending().await,
                () = async { sleep(GRACE).await; knock.notified().await } => {}
            }
        };
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = served => {}
                () = ousted => {}
            }
        });
    }
}
