//! Stopping in good order, for SHUTDOWN and for signals.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use super::{parts::Parts, supervisor::Supervisor};
use crate::{keyspace::Conditions, persistence::FinalSave};

#[derive(Clone, Copy, Default)]
pub struct ShutdownOptions {
    /// With `None`, the `save` rules decide.
    pub save: Option<FinalSave>,
    pub skips_replicas: bool,
    /// Stop even if the data cannot be saved.
    pub is_forced: bool,
}

pub struct Shutdown {
    server: Arc<Parts>,
    supervisor: Arc<Supervisor>,
    /// One attempt runs at a time.
    turn: tokio::sync::Mutex<()>,
    /// Set while an attempt waits for replicas.
    abort: Mutex<Option<oneshot::Sender<()>>>,
    is_done: watch::Sender<bool>,
}

impl Shutdown {
    pub fn new(server: Arc<Parts>, supervisor: Arc<Supervisor>) -> Self {
        let (turn, abort, is_done) = Default::default();
        Self { server, supervisor, turn, abort, is_done }
    }

    /// Completes once the server is to close its connections.
    pub fn done(&self) -> impl Future<Output = ()> + use<> {
        let mut is_done = self.is_done.subscribe();
        async move { _ = is_done.wait_for(|&is_done| is_done).await }
    }

    /// Tells whether there was an attempt to abort.
    pub fn abort(&self) -> bool {
        self.abort.lock().take().is_some_and(|abort| abort.send(()).is_ok())
    }

    /// Tells whether it worked. If not, the server goes on as before.
    pub async fn run(&self, options: ShutdownOptions) -> bool {
        let is_unsaved = options.save == Some(FinalSave::No);
        let _abandoning = is_unsaved.then(|| self.supervisor.abandon_scripts());
        let _turn = self.turn.lock().await;
        let conditions = {
            let access = self.server.keyspace.lock_all().await;
            self.server.keyspace.conditions.set(Conditions::STOPPING, true);
            access.conditions()
        };
        // Half-loaded data must not be saved over the whole.
        if !conditions.intersects(Conditions::LOADING | Conditions::STOPPING)
            && let Err(problem) = self.secure_data(options).await
        {
            tracing::error!("not shutting down: {problem}");
            self.server.keyspace.conditions.set(Conditions::STOPPING, false);
            return false;
        }
        self.is_done.send_replace(true);
        true
    }

    async fn secure_data(&self, options: ShutdownOptions) -> Result<(), String> {
        let config = self.server.settings.current();
        if !options.skips_replicas {
            let (abort, aborted) = oneshot::channel();
            *self.abort.lock() = Some(abort);
            let patience = Duration::from_secs(config.shutdown_timeout_seconds);
            tokio::select! {
                _ = aborted => return Err("it was aborted".to_owned()),
                waited = tokio::time::timeout(patience, self.server.replication.wait_for_all()) => {
                    waited.unwrap_or_else(|_| tracing::warn!("shutting down though a replica is behind"));
                }
            }
        }
        let by_rules =
            if config.snapshots.rules.is_empty() { FinalSave::No } else { FinalSave::Yes };
        let finished = self.server.persistence.finish(options.save.unwrap_or(by_rules)).await;
        if options.is_forced { Ok(()) } else { finished.map_err(|error| error.to_string())? }
    }
}
