//! Keeping a copy of data that is about to be replaced, and may exist nowhere else.

use std::{
    fs,
    io::{self, ErrorKind},
    path::{Path, PathBuf},
};

use super::{Persistence, Purpose, Snapshot, Urgency, files};
use crate::config::Config;

/// Between the snapshot's name and the time, in milliseconds since 1970.
const INFIX: &str = ".aside-";

/// A copy that can wait does not push out one that is younger than this.
const MIN_LIFE_MILLIS: i64 = 3_600_000;

impl Persistence {
    /// Writes the data to a snapshot of its own. `why` is for the server log. After an error the
    /// data must stay.
    pub fn set_aside(&self, why: &str, urgency: Urgency) -> io::Result<()> {
        if urgency == Urgency::CanWait {
            self.check_room(why)?;
        }
        self.take_turn_when(urgency);
        let result = self.write_aside(why);
        self.end_activity();
        result
    }

    fn check_room(&self, why: &str) -> io::Result<()> {
        let config = self.settings.current();
        let last_kept = config.snapshots.max_set_aside.checked_sub(1);
        let times = list(&config).unwrap_or_default();
        match last_kept.and_then(|last_kept| times.iter().rev().nth(last_kept)) {
            Some(&time) if self.keyspace.now().0 - time < MIN_LIFE_MILLIS => {
                Err(io::Error::other(format!(
                    "{why}, but setting the data aside would push out {}, which is not an hour \
                     old. Move it away, or raise 'set-aside-max-files'",
                    path_of(&config, time).display()
                )))
            }
            _ => Ok(()),
        }
    }

    /// The caller has its turn.
    pub(super) fn write_aside(&self, why: &str) -> io::Result<()> {
        let (config, mut access) = (self.settings.current(), self.keyspace.lock_all_blocking());
        let (keys, changes) = (access.key_count(), access.changes());
        // Attempts that are repeated must not push older copies out.
        let is_done = self.state.lock().changes_set_aside == Some(changes);
        if is_done || (keys == 0 && access.functions().library_count() == 0) {
            return Ok(());
        }
        if config.snapshots.max_set_aside == 0 {
            tracing::warn!(keys, "{why}. No copy is kept, since 'set-aside-max-files' is 0");
            return Ok(());
        }
        let snapshot =
            Snapshot::begin(&mut access, Purpose::Save(self.keyspace.journal().history()));
        drop(access);
        let written = self.write_next(&config, &snapshot);
        snapshot.finish(&self.keyspace);
        match written {
            Ok(path) => {
                tracing::warn!(keys, "{why}. The data is set aside in {}", path.display());
                self.update(|state| state.changes_set_aside = Some(changes));
                Ok(())
            }
            Err(error) if is_cache(&config) && error.kind() != ErrorKind::Interrupted => {
                tracing::warn!(keys, "{why}. No copy is kept, since it cannot be written: {error}");
                Ok(())
            }
            Err(error) => Err(io::Error::other(format!(
                "{why}, but the data cannot be set aside first: {error}. Make room, or give the \
                 data up with CONFIG SET set-aside-max-files 0"
            ))),
        }
    }

    fn write_next(&self, config: &Config, snapshot: &Snapshot) -> io::Result<PathBuf> {
        let older = list(config)?;
        // The newest has the highest number, even if the clock has been set back.
        let now = self.keyspace.now().0;
        let path =
            path_of(config, older.last().map_or(now, |last| now.max(last.saturating_add(1))));
        files::replace(&path, |file| {
            // Whoever has shut others out of the snapshot wants them out of this.
            if let Ok(model) = fs::metadata(files::snapshot_path(config)) {
                file.set_permissions(model.permissions())?;
            }
            snapshot.write(&self.keyspace, file, &self.settings, &self.is_interrupted)
        })?;
        for &time in older.iter().rev().skip(config.snapshots.max_set_aside - 1) {
            delete(&path_of(config, time));
        }
        Ok(path)
    }

    /// How many such files lie in `dir`.
    pub fn count_set_aside(&self) -> usize {
        list(&self.settings.current()).map_or(0, |times| times.len())
    }
}

/// Its operator expects a restart to lose everything, and may have left no room for a snapshot.
fn is_cache(config: &Config) -> bool {
    config.snapshots.rules.is_empty() && !config.log.is_on
}

fn path_of(config: &Config, time: i64) -> PathBuf {
    config.dir.join(format!("{}{INFIX}{time}", config.snapshots.file_name))
}

/// The times of the files that are there, oldest first.
fn list(config: &Config) -> io::Result<Vec<i64>> {
    let start = format!("{}{INFIX}", config.snapshots.file_name);
    let entries = fs::read_dir(&config.dir).map_err(files::about(&config.dir))?;
    let time = |entry: fs::DirEntry| entry.file_name().to_str()?.strip_prefix(&start)?.parse().ok();
    let mut times: Vec<i64> = entries.flatten().filter_map(time).collect();
    times.sort_unstable();
    Ok(times)
}

fn delete(path: &Path) {
    match fs::remove_file(path) {
        Ok(()) => tracing::warn!("deleted {}, as 'set-aside-max-files' asks", path.display()),
        Err(error) => tracing::warn!("cannot delete {}: {error}", path.display()),
    }
}
