//! Snapshots and the append-only file.
//!
//! Commands only leave requests here. One thread runs them as jobs, one at a time.

mod aside;
pub mod files;
mod jobs;
mod ledger;
mod load;
mod log;
mod reload;
mod replace;
mod snapshot;
mod start;

use std::{
    fs::File,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use files::Files;
pub use ledger::{Growth, Ledger};
pub use load::{LoadError, Progress};
pub use log::Log;
pub use reload::Reload;
pub use replace::Former;
use snapshot::{Purpose, Snapshot};

use crate::{
    clock::Timestamp,
    config::Settings,
    journal::{History, StreamReader},
    keyspace::{Access, Conditions, Keyspace},
    resp::Args,
};

/// Runs the commands that come from a log or a primary.
pub trait Executor: Send {
    /// Drops any open transaction, and selects a database.
    fn restart(&mut self, db: usize) -> Result<(), String>;
    fn apply(&mut self, args: Args<'_>, origin: Origin<'_>) -> Result<(), String>;
    fn is_in_transaction(&self) -> bool;
}

#[derive(Clone, Copy)]
pub enum Origin<'a> {
    Log,
    /// The request's bytes are forwarded to the replication stream under the same locks as it runs.
    /// Nothing runs once the link is cut, which happens with every stripe locked.
    Primary {
        bytes: &'a [u8],
        is_cut: &'a AtomicBool,
    },
}

pub struct Persistence {
    pub log: Log,
    pub progress: Progress,
    keyspace: Arc<Keyspace>,
    settings: Arc<Settings>,
    /// It may be taken with stripes locked, and not the other way round.
    state: Mutex<State>,
    state_changed: Condvar,
    /// Whoever has set `running` has these.
    files: Mutex<Files>,
    ledger: Arc<Ledger>,
    /// Tells the running job to give up.
    is_interrupted: AtomicBool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Activity {
    Saving,
    Rewriting,
    /// Writing a snapshot for replicas.
    Exporting,
    /// Loading, closing the log, or shutting down.
    Other,
}

type Done<T = ()> = oneshot::Sender<Result<T, String>>;
/// It is closed with no result if the server stops first.
pub type Completion<T = ()> = oneshot::Receiver<Result<T, String>>;

#[derive(Default)]
struct State {
    report: Report,
    /// BGSAVE has taken its instant, and the thread has yet to pick it up.
    begun: Option<Snapshot>,
    save_waiters: Vec<Done>,
    export_waiters: Vec<(Following, Done<Export>)>,
    finish: Option<(FinalSave, Done)>,
    /// The files on disk hold the data, and are being added to.
    log_is_open: bool,
    /// How many loads and the like wait for their turn.
    awaiting_turn: usize,
    /// The data came from files that the ledger does not vouch for, and they are not adopted yet.
    is_restored: bool,
    /// The keyspace's count of changes when this data was last set aside.
    changes_set_aside: Option<u64>,
    is_closed: bool,
}

#[derive(Clone, Default)]
pub struct Report {
    pub running: Option<Activity>,
    pub save_is_scheduled: bool,
    pub rewrite_is_scheduled: bool,
    pub saves: Attempts,
    pub rewrites: Attempts,
    /// Or the start of the server.
    pub last_save: Timestamp,
    /// The same moment, by a clock that nobody can set.
    pub last_save_instant: Option<Instant>,
    /// The keyspace's count of changes at the instant of that save.
    pub changes_saved: u64,
    /// The size of the log after it was last loaded or rewritten.
    pub log_base_bytes: u64,
}

#[derive(Clone, Default)]
pub struct Attempts {
    pub successes: u64,
    pub failures: u64,
    pub last_duration: Option<Duration>,
    /// When the last attempt failed, if it did.
    pub last_failure: Option<Instant>,
}

/// Whether the receiver of a snapshot wants the writes after it too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Following {
    Yes,
    No,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FinalSave {
    Yes,
    No,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// The running job is given up for it.
    Now,
    /// The server can serve meanwhile with the data that it has.
    CanWait,
}

/// A snapshot for a replica, in a file that has no name.
pub struct Export {
    pub file: Arc<File>,
    pub len: u64,
    /// The snapshot's place in the replication stream, for one who follows.
    pub stream: Option<(History, StreamReader)>,
}

/// Dropping it ends the threads. The log is written out, and a running job is given up.
pub struct Threads(Arc<Persistence>, Vec<JoinHandle<()>>);

impl Drop for Threads {
    fn drop(&mut self) {
        self.0.update(|state| state.is_closed = true);
        self.0.is_interrupted.store(true, Ordering::Relaxed);
        self.0.log.stop_threads();
        self.1.drain(..).for_each(|thread| _ = thread.join());
        *self.0.files.lock() = Files::default();
    }
}

impl Persistence {
    /// The keyspace counts as loading until [`Self::go_live`].
    pub fn new(keyspace: Arc<Keyspace>, settings: Arc<Settings>) -> Self {
        keyspace.conditions.set(Conditions::LOADING, true);
        let report = Report {
            running: Some(Activity::Other),
            last_save: keyspace.now(),
            last_save_instant: Some(Instant::now()),
            ..Report::default()
        };
        let ledger = Arc::<Ledger>::default();
        Self {
            log: Log::new(keyspace.clone(), settings.clone(), ledger.clone()),
            ledger,
            progress: Progress::default(),
            keyspace,
            settings,
            state: Mutex::new(State { report, ..State::default() }),
            state_changed: Condvar::new(),
            files: Mutex::default(),
            is_interrupted: AtomicBool::new(false),
        }
    }

    pub fn start_threads(self: &Arc<Self>) -> io::Result<Threads> {
        let mut threads = Threads(self.clone(), Vec::new());
        let bodies = [
            ("snapshot", Self::run_jobs as fn(&Self)),
            ("log-write", |this| this.log.keep_writing()),
            ("log-sync", |this| this.log.keep_syncing()),
        ];
        for (name, body) in bodies {
            let this = self.clone();
            threads
                .1
                .push(thread::Builder::new().name(name.to_owned()).spawn(move || body(&this))?);
        }
        Ok(threads)
    }

    pub fn report(&self) -> Report {
        let state = self.state.lock();
        let mut report = state.report.clone();
        let is_starting = self.settings.current().log.is_on && !state.log_is_open;
        report.rewrite_is_scheduled |= is_starting && report.running != Some(Activity::Rewriting);
        report
    }

    /// Whether the writes up to a receipt would outlast a loss of power.
    pub fn is_durable(&self, receipt: u64) -> bool {
        let is_open = self.state.lock().log_is_open;
        is_open && self.log.has_synced(receipt)
    }

    pub async fn make_durable(&self, receipt: u64) {
        const POLL_INTERVAL: Duration = Duration::from_millis(2);
        while !self.is_durable(receipt) {
            self.log.ask_for_sync();
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Follows any change to the settings.
    pub fn apply_settings(&self) {
        self.update(|_| ());
    }

    /// Starts to save the keys as they are now, unless a job is running. Every stripe is locked.
    pub fn begin_save(&self, access: &mut Access<'_>) -> Result<(), Activity> {
        self.update(|state| {
            state.report.running.map_or(Ok(()), Err)?;
            state.report.running = Some(Activity::Saving);
            state.begun =
                Some(Snapshot::begin(access, Purpose::Save(self.keyspace.journal().history())));
            Ok(())
        })
    }

    pub fn schedule_save(&self) {
        self.update(|state| state.report.save_is_scheduled = true);
    }

    /// For a change that no `save` rule would count as much as it should.
    pub fn schedule_save_if_wanted(&self) {
        if !self.settings.current().snapshots.rules.is_empty() {
            self.schedule_save();
        }
    }

    /// Saves as soon as no other job is running.
    pub fn save(&self) -> Completion {
        self.request(|state, done| state.save_waiters.push(done))
    }

    /// Returns the job that it has to wait for, if any. A running rewrite is not repeated.
    pub fn schedule_rewrite(&self) -> Option<Activity> {
        self.update(|state| {
            state.report.rewrite_is_scheduled |= state.report.running != Some(Activity::Rewriting);
            state.report.running
        })
    }

    pub fn export(&self, following: Following) -> Completion<Export> {
        self.request(|state, done| state.export_waiters.push((following, done)))
    }

    /// Gives up the running job, and makes the files hold the data. Writes have stopped.
    pub fn finish(&self, save: FinalSave) -> Completion {
        self.request(|state, done| {
            self.interrupt(state);
            state.finish = Some((save, done));
        })
    }

    fn request<T>(&self, leave: impl FnOnce(&mut State, Done<T>)) -> Completion<T> {
        let (done, completion) = oneshot::channel();
        self.update(|state| leave(state, done));
        completion
    }

    /// Interrupts the running job, and keeps others from starting until [`Self::end_activity`].
    fn take_turn(&self) {
        self.take_turn_when(Urgency::Now);
    }

    fn take_turn_when(&self, urgency: Urgency) {
        let mut state = self.state.lock();
        state.awaiting_turn += 1;
        while state.report.running.is_some() {
            // A shutdown's last save is left to finish.
            if urgency == Urgency::Now && state.report.running != Some(Activity::Other) {
                self.interrupt(&state);
            }
            self.state_changed.wait(&mut state);
        }
        state.awaiting_turn -= 1;
        state.report.running = Some(Activity::Other);
    }

    fn interrupt(&self, state: &State) {
        self.is_interrupted.store(state.report.running.is_some(), Ordering::Relaxed);
    }

    fn end_activity(&self) {
        self.update(|state| {
            state.report.running = None;
            self.is_interrupted.store(false, Ordering::Relaxed);
        });
    }

    fn update<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let result = change(&mut state);
        let config = &self.settings.current().snapshots;
        let stops_writes = config.failure_stops_writes && !config.rules.is_empty();
        let has_failed = state.report.saves.last_failure.is_some();
        self.keyspace.conditions.set(Conditions::SAVE_FAILED, stops_writes && has_failed);
        self.state_changed.notify_all();
        result
    }
}
