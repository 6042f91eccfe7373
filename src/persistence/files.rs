//! Owning files, and replacing them so that a crash leaves the old or the new.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
};

use crate::{config::Config, position::Seed};

const SEED_FILE_START: &str = "keysweep-seed 1 ";

/// The locks that keep a second server from writing the same files. Each is taken on first need.
#[derive(Default)]
pub struct Files {
    snapshot_lock: Option<FileLock>,
    log_lock: Option<FileLock>,
}

/// With the path that it goes with.
pub struct FileLock(File, PathBuf);

/// Held while the configuration or the users are written, since two writers would share a temporary file.
pub static TURN_TO_REWRITE: parking_lot::Mutex<()> = parking_lot::Mutex::new(());

/// Closing alone would not do: a child that the program is just starting has the file open too.
impl Drop for FileLock {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

impl Files {
    /// Returns the snapshot's path.
    pub fn claim_snapshot(&mut self, config: &Config) -> io::Result<PathBuf> {
        let path = snapshot_path(config);
        claim(&mut self.snapshot_lock, &path, "dbfilename").map(|()| path)
    }

    pub fn claim_log(&mut self, config: &Config) -> io::Result<()> {
        let folder = log_folder(config);
        if !folder.is_dir() {
            fs::create_dir_all(&folder)
                .and_then(|()| sync_folder_of(&folder))
                .map_err(about(&folder))?;
        }
        claim(&mut self.log_lock, &folder.join(&config.log.file_name), "appenddirname")
    }
}

pub fn snapshot_path(config: &Config) -> PathBuf {
    config.dir.join(&config.snapshots.file_name)
}

pub fn log_folder(config: &Config) -> PathBuf {
    config.dir.join(&config.log.folder_name)
}

/// Only a cluster's node has one. It is named after the one file whose name cannot change.
pub fn data_ledger(config: &Config) -> PathBuf {
    config.dir.join(&config.cluster.file_name).with_added_extension("data-ledger")
}

/// Takes the lock that goes with `path`, unless `lock` has it. `setting` is what names the file.
pub fn claim(lock: &mut Option<FileLock>, path: &Path, setting: &str) -> io::Result<()> {
    if lock.as_ref().is_some_and(|lock| lock.1 == path) {
        return Ok(());
    }
    let lock_path = path.with_added_extension("lock");
    let file =
        File::options().create(true).append(true).open(&lock_path).map_err(about(&lock_path))?;
    match file.try_lock() {
        Ok(()) => *lock = Some(FileLock(file, path.to_owned())),
        Err(TryLockError::Error(error)) => return Err(about(&lock_path)(error)),
        Err(TryLockError::WouldBlock) => {
            let advice = format!("another server is using it; choose another 'dir' or '{setting}'");
            return Err(about(path)(io::Error::other(advice)));
        }
    }
    Ok(())
}

/// Makes an error name its file.
pub fn about(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// `None` if the file is missing.
pub fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result
        .map(Some)
        .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })
}

/// Writes a temporary file, syncs it, renames it to `path`, and syncs the folder.
pub fn replace<T>(path: &Path, write: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
    let temporary = path.with_added_extension("tmp");
    let attempt = || {
        let file = create_afresh(&temporary)?;
        // Whoever has shut others out of the old file wants them out of the new one.
        if let Ok(former) = fs::metadata(path) {
            file.set_permissions(former.permissions())?;
        }
        let result = write(&file)?;
        file.sync_all()?;
        fs::rename(&temporary, path)?;
        sync_folder_of(path).map(|()| result)
    };
    attempt().inspect_err(|_| _ = fs::remove_file(&temporary)).map_err(about(path))
}

/// Whatever had that name is unlinked, so that nothing is written through a link.
pub fn create_afresh(path: &Path) -> io::Result<File> {
    if_present(fs::remove_file(path))?;
    File::options().append(true).create_new(true).open(path)
}

pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(path.parent().unwrap_or(path))?.sync_all()
}

/// While this file exists, the snapshot has been saved with the log off, after the log was written.
pub fn unlogged_mark(config: &Config) -> PathBuf {
    snapshot_path(config).with_added_extension("unlogged")
}

/// The seed file stands in while there is no snapshot, or only one that Redis wrote.
fn seed_path(config: &Config) -> PathBuf {
    snapshot_path(config).with_added_extension("seed")
}

pub fn read_seed(config: &Config) -> io::Result<Option<Seed>> {
    let path = seed_path(config);
    let parse = |text: Vec<u8>| {
        let seed =
            text.trim_ascii_end().strip_prefix(SEED_FILE_START.as_bytes()).and_then(Seed::from_hex);
        seed.ok_or_else(|| {
            io::Error::other("it holds no seed; delete it, which may void old cursors")
        })
    };
    if_present(fs::read(&path).and_then(parse)).map_err(about(&path))
}

pub fn write_seed(config: &Config, seed: Seed) -> io::Result<()> {
    replace(&seed_path(config), |mut file| writeln!(file, "{SEED_FILE_START}{}", seed.to_hex()))
}
