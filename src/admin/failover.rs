//! FAILOVER: a primary that is in no cluster trades places with one of its replicas.

use std::{
    io,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::parts::Parts;
use crate::{
    config::Address,
    keyspace::Conditions,
    spec::{Error, Result},
};

const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// What an operator has asked for.
pub struct Handover {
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

pub struct Failover {
    server: Arc<Parts>,
    stage: Mutex<Stage>,
}

impl Failover {
    pub fn new(server: Arc<Parts>) -> Self {
        Self { server, stage: Mutex::default() }
    }

    /// As INFO has it.
    pub fn name(&self) -> &'static str {
        match *self.stage.lock() {
            Stage::None | Stage::Aborted => "no-failover",
            Stage::AwaitingReplica => "waiting-for-sync",
            Stage::HandingOver => "failover-in-progress",
        }
    }

    pub fn is_running(&self) -> bool {
        *self.stage.lock() != Stage::None
    }

    /// Tells whether it was at `from`.
    pub fn advance(&self, from: Stage, to: Stage) -> bool {
        let stage = &mut *self.stage.lock();
        (*stage == from).then(|| *stage = to).is_some()
    }

    /// Holds up writes, and leaves the rest to a task.
    pub async fn start(self: Arc<Self>, handover: Handover) -> Result {
        let keyspace = self.server.keyspace.clone();
        let _locked = keyspace.lock_all().await;
        if self.server.replication.link().is_some()
            || !self.advance(Stage::None, Stage::AwaitingReplica)
        {
            return Err(Error::other("FAILOVER already in progress."));
        }
        self.server.keyspace.conditions.set(Conditions::PAUSED, true);
        tokio::spawn(async move {
            let outcome = self.hand_over(&handover).await;
            let mut access = self.server.keyspace.lock_all().await;
            if let Ok(primary) =
                outcome.inspect_err(|error| tracing::warn!("FAILOVER has failed: {error}"))
            {
                let _ = self.server.settings.update(|config| {
                    config.replication.primary = Some(primary);
                    Ok::<_, ()>(())
                });
                self.server.apply_settings(&mut access);
            }
            self.server.keyspace.conditions.set(Conditions::PAUSED, false);
            *self.stage.lock() = Stage::None;
        });
        Ok(())
    }

    async fn hand_over(&self, handover: &Handover) -> io::Result<Address> {
        let (started, journal) = (Instant::now(), self.server.keyspace.journal());
        journal.broadcast(&["REPLCONF", "GETACK", "*"]);
        let target = loop {
            let (offset, replicas) =
                (journal.stream_report().offset(), self.server.replication.replicas.report());
            let mut level = replicas
                .iter()
                .filter(|it| it.is_online() && it.offset == offset)
                .map(|it| it.address);
            match (
                level.find(|&address| handover.target.is_none_or(|it| it == address)),
                handover.target,
            ) {
                _ if *self.stage.lock() == Stage::Aborted => {
                    return Err(io::Error::other("it was aborted"));
                }
                (Some(address), _) => break address,
                _ if started.elapsed() < handover.timeout => {
                    tokio::time::sleep(POLL_INTERVAL).await
                }
                (None, Some(address)) if handover.is_forced => break address,
                _ => return Err(io::Error::other("no replica caught up in time")),
            }
        };
        if !self.advance(Stage::AwaitingReplica, Stage::HandingOver) {
            return Err(io::Error::other("it was aborted"));
        }
        let target = Address { host: target.ip().to_string(), port: target.port() };
        self.server.replication.promote(&target).await.map(|()| target)
    }
}
