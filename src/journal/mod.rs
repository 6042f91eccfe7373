//! The one order of all writes, for the log and for replicas. Nothing here does I/O.
//!
//! A command or a transaction collects its [`Effects`], and commits them while it still holds its
//! shards. So two writes that could have seen each other are in the order in which they ran.
//!
//! The journal's lock is the last that anyone takes, and is held only to copy bytes.

mod backlog;
mod effects;
mod log;
mod stream;

use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam::utils::CachePadded;
use parking_lot::Mutex;
use tokio::sync::Notify;

pub use effects::{Effects, Targets};
use log::LogBuffer;
pub use log::LogPart;
use stream::Stream;
pub use stream::{History, StreamReader};

#[derive(Default)]
pub struct Journal {
    /// Whether there is a log or a backlog. It turns on only while every shard is locked.
    is_on: AtomicBool,
    state: CachePadded<Mutex<State>>,
    stream_changed: Notify,
}

#[derive(Default)]
struct State {
    log: LogBuffer,
    stream: Stream,
    replacements: u64,
}

/// How far the log and the replication stream must get to hold a client's writes.
#[derive(Clone, Copy, Default)]
pub struct Receipt {
    /// It is 0 if they are not in the log.
    pub log: u64,
    pub stream: u64,
    /// How often the data had been replaced before. The offsets mean nothing for any other data.
    pub replacements: u64,
}

impl Receipt {
    /// For the writes of both.
    pub fn then(self, later: Self) -> Self {
        if later.is_blank() { self } else { Self { log: self.log.max(later.log), ..later } }
    }

    fn is_blank(self) -> bool {
        (self.log, self.stream) == (0, 0)
    }
}

impl Journal {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Relaxed)
    }

    /// Takes the effects out of `effects`.
    pub fn commit(&self, effects: &mut Effects) -> Receipt {
        let mut state = self.state.lock();
        let (log, stream) = (state.log.add(effects), state.stream.add(effects));
        let receipt = Receipt { log, stream, replacements: state.replacements };
        self.wake_readers(state);
        effects.clear();
        receipt
    }

    /// The data is no longer what the writes so far have made, nor at any known point.
    pub fn note_data_replaced(&self) {
        self.state.lock().replacements += 1;
        self.set_history(None);
    }

    /// Whether those writes may have gone with the data, so that nothing can confirm them.
    pub fn is_void(&self, receipt: Receipt) -> bool {
        !receipt.is_blank() && receipt.replacements != self.state.lock().replacements
    }

    pub fn record_deletion(&self, db: usize, name: &[u8]) {
        self.record(db, [b"UNLINK", name]);
    }

    /// Commits one write that is no command's. The shards that it changed are locked.
    pub fn record<const N: usize>(&self, db: usize, args: [&[u8]; N]) {
        if self.is_on() {
            let mut effects = Effects::default();
            effects.push(db, args);
            self.commit(&mut effects);
        }
    }

    /// For any change but the adding of bytes.
    fn reconfigure<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let result = change(&mut state);
        self.is_on.store(state.log.is_on() || state.stream.takes_effects(), Ordering::Relaxed);
        self.wake_readers(state);
        result
    }

    #[inline]
    fn wake_readers(&self, mut state: parking_lot::MutexGuard<'_, State>) {
        if std::mem::take(&mut state.stream.has_idle_reader) {
            drop(state);
            self.stream_changed.notify_waiters();
        }
    }
}
