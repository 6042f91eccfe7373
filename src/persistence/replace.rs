//! Replacing all data with a primary's snapshot.

use std::{
    fs::File,
    io::{self, Seek},
    sync::{
        atomic::{AtomicBool, Ordering},
        mpsc::{self, RecvTimeoutError},
    },
    thread,
    time::Duration,
};

use super::{
    LoadError, Persistence,
    load::{Loader, Mode},
};
use crate::{journal::History, keyspace::Conditions};

const LABEL: &str = "the primary's snapshot";
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

/// What is known of the data that a snapshot replaces.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Former {
    /// The snapshot came about from it.
    Superseded,
    MaybeUnique,
}

impl Persistence {
    /// `file` is the stream `id` at `offset`. The present data stays if `file` cannot be loaded, or
    /// if the link is cut first. `heartbeat` is called about every second.
    pub fn replace_data(
        &self,
        mut file: &File,
        (id, offset): (String, u64),
        former: Former,
        is_cut: &AtomicBool,
        heartbeat: &dyn Fn(),
    ) -> Result<(), LoadError> {
        let (config, len) = (self.settings.current(), file.metadata()?.len());
        let mut loader = Loader::new(&self.keyspace, &config, &self.progress, heartbeat);
        let mut read = |mode| {
            file.rewind()?;
            loader.expect_bytes(len);
            loader.snapshot(file, LABEL, mode)
        };
        let has_keys = self.keyspace.lock_all_blocking().key_count() > 0;
        if has_keys || self.keyspace.functions.library_count() > 0 {
            read(Mode::Check)?;
        }

        self.take_turn();
        let kept = if former == Former::MaybeUnique { self.keep_former(heartbeat) } else { Ok(()) };
        let begun = kept.and_then(|()| self.begin_loading(is_cut));
        let result = begun.map_err(LoadError::from).and_then(|()| {
            let _ = self.close_log();
            // Otherwise the old data and the new may both be in memory.
            self.keyspace.wait_for_garbage(heartbeat);
            let loaded =
                read(Mode::TakeSeed).map(|header| header.history.map_or(0, |history| history.db));
            self.end_loading(loaded.as_ref().ok().map(|&db| History { id, offset, db }));
            if loaded.is_ok() {
                self.schedule_save_if_wanted();
            }
            loaded.map(drop)
        });
        self.end_activity();
        result
    }

    fn keep_former(&self, heartbeat: &dyn Fn()) -> io::Result<()> {
        let why = "A full sync replaces data that the primary is not known to have";
        thread::scope(|scope| {
            let (done, outcome) = mpsc::channel();
            let writer = thread::Builder::new().name("set-aside".to_owned());
            writer.spawn_scoped(scope, move || done.send(self.write_aside(why)))?;
            loop {
                match outcome.recv_timeout(HEARTBEAT_INTERVAL) {
                    Err(RecvTimeoutError::Timeout) => heartbeat(),
                    outcome => return outcome.map_err(io::Error::other)?,
                }
            }
        })
    }

    fn begin_loading(&self, is_cut: &AtomicBool) -> io::Result<()> {
        let mut access = self.keyspace.lock_all_blocking();
        if is_cut.load(Ordering::Relaxed) || access.conditions().contains(Conditions::STOPPING) {
            return Err(io::Error::other("the link was cut"));
        }
        self.keyspace.conditions.set(Conditions::LOADING, true);
        self.keyspace.journal().note_data_replaced();
        self.state.lock().changes_set_aside = None;
        access.start_over(access.seed());
        self.keyspace.functions.flush();
        Ok(())
    }

    /// With no `history`, the load has failed.
    fn end_loading(&self, history: Option<History>) {
        let (mut access, journal) = (self.keyspace.lock_all_blocking(), self.keyspace.journal());
        if history.is_none() {
            access.start_over(access.seed());
            self.keyspace.functions.flush();
        }
        journal.set_history(history);
        // A cluster may have promoted this node meanwhile, and it must not lead under another's id.
        if !access.conditions().contains(Conditions::REPLICA) {
            journal.lead();
        }
        self.keyspace.conditions.set(Conditions::LOADING, false);
    }
}
