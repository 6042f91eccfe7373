//! What a primary knows of its replicas.

use std::{net::SocketAddr, sync::Arc, time::Instant};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use crate::config::ReplicationConfig;

#[derive(Default)]
pub struct Replicas {
    all: Mutex<Vec<Arc<Replica>>>,
    changed: Notify,
}

pub(super) struct Replica {
    address: SocketAddr,
    status: Mutex<Status>,
}

pub(super) struct Status {
    pub stage: Stage,
    /// What it has acknowledged.
    pub offset: Option<u64>,
    /// What it has synced to its log.
    pub durable_offset: Option<u64>,
    pub last_heard: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    AwaitingSnapshot,
    ReceivingSnapshot,
    Online,
}

/// How far into a replica a write must have got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    Memory,
    Disk,
}

pub struct ReplicaReport {
    /// With the port that it listens on.
    pub address: SocketAddr,
    pub offset: u64,
    /// Since it was last heard.
    pub lag_seconds: u64,
    stage: Stage,
}

impl ReplicaReport {
    pub fn is_online(&self) -> bool {
        self.stage == Stage::Online
    }

    /// Whether it counts toward `min-replicas-to-write`.
    pub fn is_good(&self, config: &ReplicationConfig) -> bool {
        self.is_online() && self.lag_seconds <= config.max_lag_seconds
    }

    /// As INFO has it.
    pub fn state(&self) -> &'static str {
        match self.stage {
            Stage::AwaitingSnapshot => "wait_bgsave",
            Stage::ReceivingSnapshot => "send_bulk",
            Stage::Online => "online",
        }
    }
}

impl Replica {
    pub fn report(&self) -> ReplicaReport {
        let Status { stage, offset, last_heard, .. } = *self.status.lock();
        let lag_seconds = last_heard.elapsed().as_secs();
        ReplicaReport { address: self.address, offset: offset.unwrap_or(0), lag_seconds, stage }
    }
}

impl Replicas {
    pub fn len(&self) -> usize {
        self.lock().len()
    }

    pub fn report(&self) -> Vec<ReplicaReport> {
        self.lock().iter().map(|replica| replica.report()).collect()
    }

    /// How many have acknowledged the stream up to `offset`.
    pub fn count_with(&self, offset: u64, reach: Reach) -> usize {
        let acknowledged = |status: &Status| {
            if reach == Reach::Disk { status.durable_offset } else { status.offset }
        };
        self.lock()
            .iter()
            .filter(|replica| acknowledged(&replica.status.lock()) >= Some(offset))
            .count()
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Vec<Arc<Replica>>> {
        self.all.lock()
    }

    pub(super) fn add(&self, address: SocketAddr) -> Registration<'_> {
        let status = Status {
            stage: Stage::AwaitingSnapshot,
            offset: None,
            durable_offset: None,
            last_heard: Instant::now(),
        };
        let replica = Arc::new(Replica { address, status: Mutex::new(status) });
        self.lock().push(replica.clone());
        Registration { replicas: self, replica }
    }

    pub(super) fn wake_waiters(&self) {
        self.changed.notify_waiters();
    }

    pub(super) async fn wait_until(&self, condition: impl Fn() -> bool) {
        loop {
            let changed = self.changed.notified();
            if condition() {
                return;
            }
            changed.await;
        }
    }
}

/// A replica is listed until this is dropped.
pub(super) struct Registration<'a> {
    replicas: &'a Replicas,
    pub replica: Arc<Replica>,
}

impl Registration<'_> {
    /// Any news is a sign of life.
    pub fn note(&self, change: impl FnOnce(&mut Status)) {
        let mut status = self.replica.status.lock();
        status.last_heard = Instant::now();
        change(&mut status);
        drop(status);
        self.replicas.wake_waiters();
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.replicas.lock().retain(|other| !Arc::ptr_eq(other, &self.replica));
        self.replicas.wake_waiters();
    }
}
