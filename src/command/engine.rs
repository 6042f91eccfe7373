//! What all connections share.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering},
    },
    time::Instant,
};

use crossbeam::utils::CachePadded;
use parking_lot::Mutex;

use super::TABLE;
use crate::{config::Config, keyspace::Keyspace, stats::Stats};

pub struct Engine {
    pub keyspace: Keyspace,
    pub settings: Settings,
    pub stats: Stats,
    pub connections: CachePadded<Connections>,
    pub(super) started: Instant,
    /// Tells this run of the server from any other.
    pub(super) run_id: String,
}

#[derive(Default)]
pub struct Connections {
    pub open: AtomicUsize,
    pub accepted: AtomicU64,
    pub rejected: AtomicU64,
}

impl Engine {
    pub fn new(config: Config, keyspace: Keyspace) -> Self {
        const RUN_ID_DIGITS: usize = 40;
        Self {
            stats: Stats::new(keyspace.layout().shard_count(), TABLE.rows().count()),
            keyspace,
            settings: Settings {
                version: AtomicU64::new(0),
                current: Mutex::new(Arc::new(config)).into(),
            },
            connections: CachePadded::default(),
            started: Instant::now(),
            run_id: (0..RUN_ID_DIGITS).map(|_| fastrand::digit(16)).collect(),
        }
    }
}

/// The configuration of a running server.
///
/// Each client keeps a copy and checks the version before every command, which writes to nothing.
pub struct Settings {
    version: AtomicU64,
    current: CachePadded<Mutex<Arc<Config>>>,
}

impl Settings {
    pub fn current(&self) -> Arc<Config> {
        self.current.lock().clone()
    }

    #[inline]
    pub(super) fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    /// Applies all of a change, or on an error none of it.
    pub(super) fn update<E>(
        &self,
        change: impl FnOnce(&mut Config) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut current = self.current.lock();
        let mut config = Config::clone(&current);
        change(&mut config)?;
        *current = Arc::new(config);
        self.version.fetch_add(1, Ordering::Release);
        Ok(())
    }
}
