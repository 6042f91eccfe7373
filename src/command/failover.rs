//! FAILOVER: a primary that is in no cluster trades places with one of its replicas.

use std::{
    io,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{
    Engine,
    error::{Error, Result},
};
use crate::{config::Address, keyspace::Conditions};

const POLL_INTERVAL: Duration = Duration::from_millis(5);

pub struct Failover {
    /// With `None`, the first replica to catch up.
    pub target: Option<SocketAddr>,
    pub timeout: Duration,
    /// At the timeout it goes ahead, and what the target lacks is lost.
    pub is_forced: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Stage {
    #[default]
    None,
    AwaitingReplica,
    Aborted,
    /// The target has been asked, so it is too late to abort.
    HandingOver,
}

#[derive(Default)]
pub struct FailoverState(Mutex<Stage>);

impl FailoverState {
    /// As INFO has it.
    pub fn name(&self) -> &'static str {
        match *self.0.lock() {
            Stage::None | Stage::Aborted => "no-failover",
            Stage::AwaitingReplica => "waiting-for-sync",
            Stage::HandingOver => "failover-in-progress",
        }
    }

    pub fn is_running(&self) -> bool {
        *self.0.lock() != Stage::None
    }

    /// Tells whether it was at `from`.
    pub fn advance(&self, from: Stage, to: Stage) -> bool {
        let stage = &mut *self.0.lock();
        (*stage == from).then(|| *stage = to).is_some()
    }
}

impl Failover {
    /// Holds up writes, and leaves the rest to a task.
    pub async fn start(self, engine: &Arc<Engine>) -> Result {
        let _locked = engine.keyspace.lock_all().await;
        if engine.replication.link().is_some()
            || !engine.failover.advance(Stage::None, Stage::AwaitingReplica)
        {
            return Err(Error::other("FAILOVER already in progress."));
        }
        engine.keyspace.conditions.set(Conditions::PAUSED, true);
        let engine = engine.clone();
        tokio::spawn(async move {
            let outcome = self.hand_over(&engine).await;
            let mut access = engine.keyspace.lock_all().await;
            if let Ok(primary) =
                outcome.inspect_err(|error| tracing::warn!("FAILOVER has failed: {error}"))
            {
                let _ = engine.settings.update(|config| {
                    config.replication.primary = Some(primary);
                    Ok::<_, ()>(())
                });
                engine.apply_settings(&mut access);
            }
            engine.keyspace.conditions.set(Conditions::PAUSED, false);
            *engine.failover.0.lock() = Stage::None;
        });
        Ok(())
    }

    async fn hand_over(&self, engine: &Engine) -> io::Result<Address> {
        let (started, journal) = (Instant::now(), engine.keyspace.journal());
        journal.broadcast(&["REPLCONF", "GETACK", "*"]);
        let target = loop {
            let (offset, replicas) =
                (journal.stream_report().offset(), engine.replication.replicas.report());
            let mut level = replicas
                .iter()
                .filter(|it| it.is_online() && it.offset == offset)
                .map(|it| it.address);
            match (level.find(|&address| self.target.is_none_or(|it| it == address)), self.target) {
                _ if *engine.failover.0.lock() == Stage::Aborted => {
                    return Err(io::Error::other("it was aborted"));
                }
                (Some(address), _) => break address,
                _ if started.elapsed() < self.timeout => tokio::time::sleep(POLL_INTERVAL).await,
                (None, Some(address)) if self.is_forced => break address,
                _ => return Err(io::Error::other("no replica caught up in time")),
            }
        };
        if !engine.failover.advance(Stage::AwaitingReplica, Stage::HandingOver) {
            return Err(io::Error::other("it was aborted"));
        }
        let target = Address { host: target.ip().to_string(), port: target.port() };
        engine.replication.promote(&target).await.map(|()| target)
    }
}
