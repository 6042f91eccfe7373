//! Start-up: finding the data, loading it, and getting the files ready for more.

use std::{fs::File, io, path::PathBuf, slice, time::Instant};

use super::{
    Executor, Growth, Ledger, LoadError, Persistence,
    files::{self, about, if_present},
    load::{Header, Loader, Mode},
    log::Manifest,
};
use crate::{
    config::Config,
    keyspace::{Conditions, StripeIndex},
};

impl Persistence {
    /// No data file changes unless all of the data has loaded.
    pub fn open(&self, executor: &mut dyn Executor) -> Result<(), LoadError> {
        let (started, config) = (Instant::now(), self.settings.current());
        let saves = !config.snapshots.rules.is_empty();
        if saves {
            self.files.lock().claim_snapshot(&config)?;
        }
        if config.log.is_on {
            self.files.lock().claim_log(&config)?;
        }
        let has_fixed_seed = !config.hash_seed.is_empty() || config.cluster.is_on;
        let noted_seed = if has_fixed_seed { None } else { files::read_seed(&config)? };
        noted_seed.inspect(|&seed| self.keyspace.lock_all_blocking().start_over(seed));

        let mode = if has_fixed_seed { Mode::KeepSeed } else { Mode::TakeSeed };
        let loaded = self.load_files(&config, executor, mode);
        // What the operator now does to the files is a repair, after which a replica may have more.
        if loaded.is_err() && config.cluster.is_on && !self.is_restored() {
            let _ = Ledger::leave_blank(&files::data_ledger(&config));
        }
        let (header, manifest) = loaded?;
        let seed = self.keyspace.seed();
        if (saves || config.log.is_on) && !has_fixed_seed && noted_seed != Some(seed) {
            files::write_seed(&config, seed)?;
        }
        // A replica that has left its primary's seed gets it back by a full sync.
        let keeps_seed = config.cluster.is_on || header.seed.is_none_or(|saved| saved == seed);
        let history = header.history.filter(|_| keeps_seed);
        self.keyspace.journal().set_history(history);
        manifest.map(|manifest| self.reopen_log(manifest)).transpose()?;
        if config.cluster.is_on && !self.is_restored() {
            self.adopt_files()?;
        }
        // A cluster's node leaves its data as it is, until that has been compared with the replicas'.
        if config.replication.primary.is_none() && !config.cluster.is_on {
            self.keyspace.journal().lead();
            for stripe in StripeIndex::all() {
                while self.keyspace.step(stripe, |access| access.delete_some_expired(stripe)) {}
            }
        }
        if config.log.is_on && !self.state.lock().log_is_open {
            self.run_rewrite()?;
        }

        let changes = self.keyspace.changes();
        self.update(|state| state.report.changes_saved = changes);
        let keys = self.keyspace.lock_all_blocking().key_count();
        tracing::info!(keys, took = ?started.elapsed(), "Loaded the data");
        Ok(())
    }

    /// Whether an operator put the files there that this cluster node loaded.
    pub fn is_restored(&self) -> bool {
        self.state.lock().is_restored
    }

    /// The data files count as this node's own from now on.
    fn adopt_files(&self) -> io::Result<()> {
        let config = self.settings.current();
        let whole = [files::snapshot_path(&config), config.dir.join(&config.log.file_name)];
        let mut all = Vec::from(whole.map(|path| (path, Growth::Finished)));
        // A log that is off may be missing or damaged, or be loaded by a later run.
        match Manifest::read(&config) {
            Ok(manifest) => all.extend(manifest.files()),
            Err(error) if config.log.is_on => return Err(error),
            Err(_) => {}
        }
        self.ledger.adopt(files::data_ledger(&config), all)?;
        self.state.lock().is_restored = false;
        Ok(())
    }

    /// The same, once no job is making new files.
    pub fn adopt_restored_files(&self) -> io::Result<()> {
        self.take_turn();
        let result = self.adopt_files();
        self.end_activity();
        result
    }

    /// These are about to be loaded.
    fn judge(&self, config: &Config, paths: &[PathBuf]) -> io::Result<()> {
        if config.cluster.is_on && !Ledger::vouches(&files::data_ledger(config), paths)? {
            tracing::warn!(
                "the data files are not as this node left them, so they count as a restored \
                 backup. If this node is still a primary, its replicas will take its data"
            );
            self.state.lock().is_restored = true;
        }
        Ok(())
    }

    /// Follows [`Self::open`]. Clients are served, and jobs run.
    pub fn go_live(&self) {
        self.keyspace.conditions.set(Conditions::LOADING, false);
        self.end_activity();
    }

    /// Loads the first there is of: the log, an old single-file log, and the snapshot.
    fn load_files(
        &self,
        config: &Config,
        executor: &mut dyn Executor,
        mode: Mode,
    ) -> Result<(Header, Option<Manifest>), LoadError> {
        let mut loader = Loader::new(&self.keyspace, config, &self.progress, &|| ());
        if config.log.is_on {
            let (manifest, single) =
                (Manifest::read(config)?, config.dir.join(&config.log.file_name));
            let paths = manifest.paths();
            if !paths.is_empty() {
                check_log_is_newest(config)?;
                self.judge(config, &paths)?;
                let header = loader.log(&paths, executor, mode)?;
                return Ok((header, Some(manifest)));
            }
            if single.try_exists().map_err(about(&single))? {
                let paths = [single];
                self.judge(config, &paths)?;
                return Ok((loader.log(&paths, executor, mode)?, None));
            }
        }
        let path = files::snapshot_path(config);
        let Some(file) = if_present(File::open(&path)).map_err(about(&path))? else {
            return Ok(Default::default());
        };
        self.judge(config, slice::from_ref(&path))?;
        loader.expect_bytes(file.metadata()?.len());
        Ok((loader.snapshot(&file, path.display(), mode)?, None))
    }
}

/// Either may be the one that is wanted, and the other would soon be overwritten.
fn check_log_is_newest(config: &Config) -> io::Result<()> {
    let mark = files::unlogged_mark(config);
    if !mark.exists() {
        return Ok(());
    }
    let (folder, mark) = (files::log_folder(config), mark.display());
    Err(about(&folder)(io::Error::other(format!(
        "the snapshot has been saved since this log was last on. To load the snapshot, move this \
         folder away; to load the log, delete {mark}"
    ))))
}
