//! Replacing all data with a primary's snapshot.

use std::{
    fs::File,
    io::{self, Seek},
    sync::atomic::{AtomicBool, Ordering},
};

use super::{
    Activity, LoadError, Persistence,
    load::{Loader, Mode},
};
use crate::{journal::History, keyspace::Conditions};

const LABEL: &str = "the primary's snapshot";

impl Persistence {
    /// `file` is the stream `id` at `offset`. The present data stays if `file` cannot be loaded, or
    /// if the link is cut first. `heartbeat` is called about every second.
    pub fn replace_data(
        &self,
        mut file: &File,
        (id, offset): (String, u64),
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
        let result = self.begin_loading(is_cut).map_err(LoadError::from).and_then(|()| {
            let _ = self.close_log();
            // Otherwise the old data and the new may both be in memory.
            self.keyspace.wait_for_garbage(heartbeat);
            let loaded =
                read(Mode::TakeSeed).map(|header| header.history.map_or(0, |history| history.db));
            self.end_loading(loaded.as_ref().ok().map(|&db| History { id, offset, db }));
            if loaded.is_ok() && !config.snapshots.rules.is_empty() {
                self.schedule_save();
            }
            loaded.map(drop)
        });
        self.end_activity();
        result
    }

    /// Interrupts the running job, and keeps others from starting.
    pub(super) fn take_turn(&self) {
        let mut state = self.state.lock();
        state.is_yielding = true;
        while state.report.running.is_some() {
            // A shutdown's last save is left to finish.
            if state.report.running != Some(Activity::Other) {
                self.interrupt(&state);
            }
            self.state_changed.wait(&mut state);
        }
        (state.is_yielding, state.report.running) = (false, Some(Activity::Other));
    }

    fn begin_loading(&self, is_cut: &AtomicBool) -> io::Result<()> {
        let mut access = self.keyspace.lock_all_blocking();
        if is_cut.load(Ordering::Relaxed) || access.conditions().contains(Conditions::STOPPING) {
            return Err(io::Error::other("the link was cut"));
        }
        self.keyspace.conditions.set(Conditions::LOADING, true);
        self.keyspace.journal().set_history(None);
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
