//! Giving the log a new base, and going on with an old one.
//!
//! At each step the manifest lists files that hold all the data, or held it all at some earlier time
//! if the log was not open.

use std::{fs, io};

use super::Manifest;
use crate::{
    config::Config,
    persistence::{Growth, Persistence, Purpose, Snapshot, files},
};

impl Persistence {
    /// Returns the size of the new base.
    pub(in crate::persistence) fn rewrite_log(
        &self,
        config: &Config,
        is_open: bool,
        keeps_logging: bool,
    ) -> io::Result<u64> {
        self.files.lock().claim_log(config)?;
        let mut manifest = Manifest::read(config)?;
        if manifest.paths().is_empty() {
            manifest.write()?;
        }
        let (increment, file) =
            keeps_logging.then(|| manifest.create_increment(&self.ledger)).transpose()?.unzip();
        if let Some(increment) = increment.clone().filter(|_| is_open) {
            manifest.add_increment(increment)?;
        }
        let mut access = self.keyspace.lock_all_blocking();
        file.into_iter().for_each(|file| self.keyspace.journal().switch_log(file));
        let snapshot = Snapshot::begin(&mut access, Purpose::LogBase);
        drop(access);

        let base = manifest.next_base();
        let written = self.log.switch().and_then(|mark| {
            let write = |file: &_| {
                snapshot.write(&self.keyspace, file, &self.settings, &self.is_interrupted)
            };
            Ok((mark, self.ledger.replace(&manifest.path(&base), Growth::Finished, write)?))
        });
        snapshot.finish(&self.keyspace);
        let (mark, base_bytes) = written?;
        manifest.start_over(base, increment)?;
        files::if_present(fs::remove_file(files::unlogged_mark(config)))?;
        self.log.note_rewritten(mark, base_bytes);
        Ok(base_bytes)
    }

    /// The files have been loaded.
    pub(in crate::persistence) fn reopen_log(&self, mut manifest: Manifest) -> io::Result<()> {
        let sizes = manifest.paths().into_iter().map(|path| Ok(fs::metadata(path)?.len()));
        let bytes = sizes.sum::<io::Result<u64>>()?;
        let file = match manifest.open_last_increment()? {
            Some(file) => file,
            None => {
                let (increment, file) = manifest.create_increment(&self.ledger)?;
                manifest.add_increment(increment).map(|()| file)?
            }
        };
        self.keyspace.journal().switch_log(file);
        self.log.note_rewritten(self.log.switch()?, bytes);
        self.update(|state| (state.log_is_open, state.report.log_base_bytes) = (true, bytes));
        Ok(())
    }
}
