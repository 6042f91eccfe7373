//! The one order of all writes, for the log and for replicas. Nothing here does I/O.
//!
//! A command or a transaction collects its [`Effects`], and commits them while it still holds its
//! stripes. So two writes that could have seen each other are in the order in which they ran.
//!
//! Most units go to the [`intake`], which takes no lock that threads share. Whoever needs the bytes
//! takes the journal's lock and collects them. Only a lane is ever locked under that lock.

mod backlog;
mod effects;
mod history;
mod intake;
mod log;
mod place;
mod reader;
mod receipt;
mod state;
mod stream;
#[cfg(test)]
mod tests;

use std::{
    cell::RefCell,
    fs::File,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use crossbeam::utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use crate::{config::Config, resp::write_request};
use backlog::BacklogLimits;
pub use effects::{Effects, Targets};
pub use history::History;
use intake::{Added, Intake};
pub use log::LogPart;
pub use reader::StreamReader;
pub use receipt::Receipt;
use state::State;
use stream::StreamReport;

#[derive(Default)]
pub struct Journal {
    /// Whether there is a log or a backlog. It turns on only while every stripe is locked.
    is_on: AtomicBool,
    intake: Intake,
    state: CachePadded<Mutex<State>>,
    stream_changed: CachePadded<Notify>,
}

impl Journal {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Relaxed)
    }

    /// Takes the effects out of `effects`.
    pub fn commit(&self, effects: &mut Effects) -> Receipt {
        let receipt = match self.intake.add(effects) {
            Some(added) => self.follow_up(added),
            None => self.commit_under_lock(effects),
        };
        effects.clear();
        receipt
    }

    #[cold]
    fn commit_under_lock(&self, effects: &Effects) -> Receipt {
        let mut state = self.state.lock();
        self.intake.enroll(&mut state.collector);
        // Another thread may have opened it. Threads that closed it again would keep each other here.
        if let Some(added) = self.intake.add(effects) {
            drop(state);
            return self.follow_up(added);
        }
        let receipt = state.add(effects, &self.intake);
        self.wake_readers(state);
        receipt
    }

    #[inline]
    fn follow_up(&self, added: Added) -> Receipt {
        if added.must_collect {
            drop(self.collect());
        }
        if added.must_wake_readers {
            self.stream_changed.notify_waiters();
        }
        added.receipt
    }

    /// The data is no longer what the writes so far have made, nor at any known point.
    pub fn note_data_replaced(&self) {
        self.reconfigure(|state| state.replacements += 1);
        self.set_history(None);
    }

    /// Whether those writes may have gone with the data, so that nothing can confirm them.
    pub fn is_void(&self, receipt: Receipt) -> bool {
        !receipt.is_blank() && receipt.replacements != self.state.lock().replacements
    }

    pub fn record_deletion(&self, db: usize, name: &[u8]) {
        self.record(db, [b"UNLINK", name]);
    }

    /// Commits one write that is no command's. The stripes that it changed are locked.
    pub fn record<const N: usize>(&self, db: usize, args: [&[u8]; N]) {
        thread_local!(static EFFECTS: RefCell<Effects> = RefCell::default());
        if self.is_on() {
            EFFECTS.with_borrow_mut(|effects| {
                effects.push(db, args);
                self.commit(effects);
            });
        }
    }

    /// Sends all later effects to `file`. Every stripe is locked.
    pub fn switch_log(&self, file: File) {
        self.reconfigure(|state| state.log.switch(file));
    }

    pub fn stop_log(&self) {
        self.reconfigure(|state| state.log.stop());
    }

    /// All that waits, with the receipt and the point in the replication stream that it reaches.
    pub fn take_log(&self) -> (Vec<LogPart>, u64, Option<History>) {
        let State { log, stream, .. } = &mut *self.collect();
        (log.take(), log.end(), stream.history().filter(|_| log.is_on()))
    }

    pub fn log_end(&self) -> u64 {
        self.collect().log.end()
    }

    pub fn configure(&self, config: &Config) {
        let kept_bytes = config.replication.backlog_bytes as u64;
        // With less, a replica that resumes would be dropped at once.
        let max_lag_bytes = match config.output_limits.replica.hard_bytes {
            0 => u64::MAX,
            limit => kept_bytes.max(limit as u64),
        };
        self.reconfigure(|state| state.stream.limits = BacklogLimits { kept_bytes, max_lag_bytes });
    }

    /// The point that the data is at, if there is a backlog.
    pub fn history(&self) -> Option<History> {
        self.collect().stream.history()
    }

    pub fn stream_report(&self) -> StreamReport {
        self.collect().stream.report()
    }

    /// Whether the data here came about from the data at that point.
    pub fn has_passed(&self, id: &str, offset: u64) -> bool {
        self.collect().stream.has_passed(id, offset)
    }

    /// The id under which this server leads, or would if it began to.
    pub fn leading_id(&self) -> String {
        self.state.lock().stream.leading_id().to_owned()
    }

    pub fn is_leading(&self) -> bool {
        self.state.lock().stream.is_leading()
    }

    /// Says what point the data is at, or that it is at none that anyone knows.
    pub fn set_history(&self, history: Option<History>) {
        self.reconfigure(|state| state.stream.set_history(history));
    }

    /// From now on the stream is made of effects. Every stripe is locked.
    pub fn lead(&self) {
        self.reconfigure(|state| state.stream.lead());
    }

    /// From now on it is made of what is forwarded. Every stripe is locked.
    pub fn follow(&self) {
        self.reconfigure(|state| state.stream.follow());
    }

    /// The primary goes on from where this stream ends, under this id.
    pub fn continue_as(&self, id: String) {
        self.reconfigure(|state| state.stream.continue_as(id));
    }

    /// Adds a primary's bytes, after which `db` is selected, and commits what they did here.
    pub fn forward(&self, bytes: &[u8], db: usize, effects: &mut Effects) {
        let mut state = self.state.lock();
        state.close(&self.intake);
        if !effects.is_empty() {
            state.log.add(effects);
            effects.clear();
        }
        state.stream.append(bytes, db);
        self.wake_readers(state);
    }

    /// Adds a command that changes no data. A replica adds nothing.
    pub fn broadcast(&self, args: &[&str]) {
        let mut bytes = Vec::new();
        write_request(&mut bytes, args.iter().map(|arg| arg.as_bytes()));
        self.reconfigure(|state| state.stream.broadcast(&bytes));
    }

    pub fn trim_backlog(&self) {
        self.collect().stream.trim();
    }

    /// A reader for a replica that has the stream `id` up to `offset`, if the backlog reaches there.
    pub fn resume_reading(self: &Arc<Self>, id: &str, offset: u64) -> Option<StreamReader> {
        let number = self.collect().stream.add_reader(id, offset)?;
        Some(StreamReader::new(self.clone(), number))
    }

    /// Gives the data a point from now on, unless this is a replica that has not synced. Every
    /// stripe is locked.
    pub fn begin_history(&self) -> Option<History> {
        self.reconfigure(|state| state.stream.begin_history())
    }

    /// A reader of all that is written from now on. See [`Self::begin_history`].
    pub fn begin_reading(self: &Arc<Self>) -> Option<(History, StreamReader)> {
        let history = self.begin_history()?;
        self.resume_reading(&history.id, history.offset).map(|reader| (history, reader))
    }

    /// The state, with every unit that has been committed.
    fn collect(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        state.collect(&self.intake);
        state
    }

    /// For any change but the adding of effects.
    fn reconfigure<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        state.close(&self.intake);
        let result = change(&mut state);
        self.is_on.store(!state.targets().is_empty(), Ordering::Relaxed);
        self.wake_readers(state);
        result
    }

    #[inline]
    fn wake_readers(&self, state: MutexGuard<'_, State>) {
        if self.intake.unmark_awaited() {
            drop(state);
            self.stream_changed.notify_waiters();
        }
    }
}
