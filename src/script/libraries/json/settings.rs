//! `cjson`'s settings, and how several Lua states share them.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use parking_lot::Mutex;

/// The default depth, and the greatest whatever the settings say.
pub const MAX_DEPTH: usize = 1000;

/// They outlast the script that changes them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Settings {
    /// Whether an array that is too sparse becomes an object, and not an error.
    pub converts_sparse: bool,
    pub sparse_ratio: usize,
    /// An array no longer than this is never too sparse.
    pub sparse_safe: usize,
    pub encode_depth: usize,
    pub decode_depth: usize,
    pub precision: usize,
    /// It is only reported back: no buffer is kept.
    pub keeps_buffer: bool,
    /// What is written for NaN and infinities.
    pub non_finite: NonFinite,
    /// Whether hex, leading zeros, NaN and the like are read.
    pub decodes_invalid_numbers: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NonFinite {
    Refused,
    Written,
    Null,
}

pub const DEFAULTS: Settings = Settings {
    converts_sparse: false,
    sparse_ratio: 2,
    sparse_safe: 10,
    encode_depth: MAX_DEPTH,
    decode_depth: MAX_DEPTH,
    precision: 14,
    keeps_buffer: true,
    non_finite: NonFinite::Refused,
    decodes_invalid_numbers: true,
};

/// The settings as the last script to change them has left them.
pub struct SharedSettings {
    settings: Mutex<Settings>,
    /// It moves under the lock, so that a script can tell without the lock that nothing is new.
    version: AtomicU64,
}

impl Default for SharedSettings {
    fn default() -> Self {
        Self { settings: Mutex::new(DEFAULTS), version: AtomicU64::new(0) }
    }
}

/// One state's copy. A script works on that alone, so it never sees half the work of one beside it.
pub struct LocalSettings {
    shared: Arc<SharedSettings>,
    pub(super) own: Arc<Mutex<Settings>>,
    /// What `own` was when the running script began.
    fetched: Settings,
    fetched_version: u64,
}

impl LocalSettings {
    pub fn new(shared: Arc<SharedSettings>) -> Self {
        Self { shared, own: Arc::new(Mutex::new(DEFAULTS)), fetched: DEFAULTS, fetched_version: 0 }
    }

    /// It comes before each script.
    pub fn fetch(&mut self) {
        if self.shared.version.load(Ordering::Acquire) != self.fetched_version {
            let shared = self.shared.settings.lock();
            self.fetched_version = self.shared.version.load(Ordering::Relaxed);
            (self.fetched, *self.own.lock()) = (*shared, *shared);
        }
    }

    /// It comes after each script, and passes on just the settings which that has changed.
    pub fn publish(&mut self) {
        let own = *self.own.lock();
        if own == self.fetched {
            return;
        }
        let mut shared = self.shared.settings.lock();
        macro_rules! merged {
            ($($field:ident)*) => {
                Settings { $($field: if own.$field == self.fetched.$field { shared.$field } else { own.$field }),* }
            };
        }
        *shared = merged!(
            converts_sparse sparse_ratio sparse_safe encode_depth decode_depth precision
            keeps_buffer non_finite decodes_invalid_numbers
        );
        self.shared.version.fetch_add(1, Ordering::Release);
    }
}
