//! Settings that change while the server runs.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use crossbeam::utils::CachePadded;
use parking_lot::Mutex;

use super::Config;

/// The configuration of a running server.
///
/// Each client keeps a copy and checks the version before every command, which writes to nothing.
pub struct Settings {
    version: AtomicU64,
    current: CachePadded<Mutex<Arc<Config>>>,
}

impl Settings {
    pub fn new(config: Config) -> Self {
        Self { version: AtomicU64::new(0), current: Mutex::new(Arc::new(config)).into() }
    }

    pub fn current(&self) -> Arc<Config> {
        self.current.lock().clone()
    }

    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    /// Makes every client look again at all that it keeps a copy of.
    pub fn touch(&self) {
        self.version.fetch_add(1, Ordering::Release);
    }

    /// Applies all of a change, or on an error none of it.
    pub fn update<E>(&self, change: impl FnOnce(&mut Config) -> Result<(), E>) -> Result<(), E> {
        let mut current = self.current.lock();
        let mut config = Config::clone(&current);
        change(&mut config)?;
        *current = Arc::new(config);
        self.touch();
        Ok(())
    }
}
