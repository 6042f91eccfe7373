//! DEBUG RELOAD and LOADAOF: throwing the data away and reading it back, as a restart would.

use std::{
    fs::File,
    io::{self, Seek},
};

use super::{
    Executor, LoadError, Persistence, files,
    load::{Loader, Mode},
    log::Manifest,
};
use crate::keyspace::Conditions;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reload {
    NewSnapshot,
    OldSnapshot,
    Log,
}

impl Persistence {
    /// Clients wait meanwhile. This is no replica.
    pub fn reload(&self, source: Reload, executor: &mut dyn Executor) -> Result<(), String> {
        self.take_turn();
        {
            let _locked = self.keyspace.lock_all_blocking();
            self.keyspace.conditions.set(Conditions::RELOADING, true);
        }
        let result = self.read_back(source, executor);
        if source == Reload::OldSnapshot && result.is_ok() {
            // The replicas and the log still have the data that was here before.
            self.keyspace.journal().note_data_replaced();
            let _ = self.close_log();
        }
        self.keyspace.conditions.set(Conditions::RELOADING, false);
        self.end_activity();
        result.map_err(|error| format!("Error trying to load the RDB dump or the log: {error}"))
    }

    fn read_back(&self, source: Reload, executor: &mut dyn Executor) -> Result<(), LoadError> {
        let config = self.settings.current();
        let mut loader = Loader::new(&self.keyspace, &config, &self.progress, &|| ());
        if source == Reload::Log {
            if !self.state.lock().log_is_open {
                return Err(io::Error::other("the log is not on").into());
            }
            self.log.flush()?;
            let paths = Manifest::read(&config)?.paths();
            return self.load_afresh(|| loader.log(&paths, executor, Mode::KeepSeed).map(drop));
        }
        if source == Reload::NewSnapshot {
            self.run_save(None)?;
        }
        let path = files::snapshot_path(&config);
        let mut file = File::open(&path).map_err(files::about(&path))?;
        loader.snapshot(&file, path.display(), Mode::Check)?;
        file.rewind()?;
        self.load_afresh(|| loader.snapshot(&file, path.display(), Mode::KeepSeed).map(drop))
    }

    /// After a failure the server stays as if loading, so that a part is not served or saved as the whole.
    fn load_afresh(&self, load: impl FnOnce() -> Result<(), LoadError>) -> Result<(), LoadError> {
        self.keyspace.lock_all_blocking().start_over(self.keyspace.seed());
        self.keyspace.functions.flush();
        self.keyspace.wait_for_garbage(&|| ());
        load().inspect_err(|_| self.keyspace.conditions.set(Conditions::LOADING, true))?;
        let changes = self.keyspace.changes();
        self.update(|state| state.report.changes_saved = changes);
        Ok(())
    }
}
