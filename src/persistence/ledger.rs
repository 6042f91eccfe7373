//! Telling the files that this server wrote from files that somebody has put in their place.
//!
//! Contents cannot tell: a backup is exactly what the server's own file once was. So a ledger notes
//! how the file system knows each file, and itself too, since a whole folder may be put back.
//!
//! It is one line, `keysweep-ledger 1 <JSON>`, and is written in place. One that is empty or torn
//! vouches for every file, so neither a crash nor a full disk makes a file look restored. One that
//! is missing, or is a copy, vouches for none.

use std::{
    fs::{self, File, Metadata},
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    time::SystemTime,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::files::{self, about, if_present};

const START: &str = "keysweep-ledger 1 ";

/// Until [`Self::adopt`], it notes nothing, so files that look restored go on doing so.
#[derive(Default)]
pub struct Ledger(Mutex<Option<Book>>);

struct Book {
    path: PathBuf,
    entries: Vec<(PathBuf, Entry)>,
}

#[derive(Serialize, Deserialize)]
struct Page {
    own: Identity,
    files: Vec<Entry>,
}

/// A new file may get the inode of a deleted one, but not its time of birth.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Identity {
    inode: u64,
    born: Option<SystemTime>,
}

/// The time of the last change of status is left out: `chown` and hard links move that.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Entry {
    identity: Identity,
    /// This much was on the disk.
    len: u64,
    /// `None` for a file that grows.
    modified: Option<SystemTime>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Growth {
    Finished,
    Appended,
}

impl Identity {
    fn of(file: &Metadata) -> Self {
        Self { inode: file.ino(), born: file.created().ok() }
    }
}

impl Entry {
    fn of(file: &Metadata, growth: Growth) -> Self {
        let modified = file.modified().ok().filter(|_| growth == Growth::Finished);
        Self { identity: Identity::of(file), len: file.len(), modified }
    }

    fn describes(&self, file: &Metadata) -> bool {
        match self.modified {
            Some(_) => *self == Self::of(file, Growth::Finished),
            None => self.identity == Identity::of(file) && file.len() >= self.len,
        }
    }
}

impl Ledger {
    /// Whether the ledger at `path` shows that this server left each of `files` as it is now.
    pub fn vouches(path: &Path, files: &[PathBuf]) -> io::Result<bool> {
        let Some(text) = if_present(fs::read(path)).map_err(about(path))? else {
            return Ok(files.is_empty());
        };
        let json = text.strip_prefix(START.as_bytes());
        let Some(page) = json.and_then(|json| serde_json::from_slice::<Page>(json).ok()) else {
            return Ok(true);
        };
        let is_original = page.own == Identity::of(&fs::metadata(path).map_err(about(path))?);
        let is_listed = |file: Metadata| page.files.iter().any(|entry| entry.describes(&file));
        // One that is missing is for its reader to report.
        let mut present = files.iter().filter_map(|file| fs::metadata(file).ok());
        Ok(present.all(|file| is_original && is_listed(file)))
    }

    /// Makes the ledger at `path` vouch for whatever is there.
    pub fn leave_blank(path: &Path) -> io::Result<()> {
        let blank = File::create(path).and_then(|file| file.sync_all());
        blank.and_then(|()| files::sync_folder_of(path)).map_err(about(path))
    }

    /// Keeps a ledger at `path` from now on, starting with those of `files` that exist. None of
    /// them is being replaced.
    pub fn adopt(&self, path: PathBuf, files: Vec<(PathBuf, Growth)>) -> io::Result<()> {
        let mut book = self.0.lock();
        let mut entries = Vec::new();
        for (path, growth) in files {
            let Some(file) = if_present(File::open(&path)).map_err(about(&path))? else { continue };
            let metadata = file.metadata().and_then(|before| file.sync_all().map(|()| before));
            entries.push((path.clone(), Entry::of(&metadata.map_err(about(&path))?, growth)));
        }
        Self::leave_blank(&path)?;
        book.insert(Book { path, entries }).write(Haste::Synced);
        Ok(())
    }

    pub fn is_kept(&self) -> bool {
        self.0.lock().is_some()
    }

    /// As [`files::replace`]. While the name passes from the old file to the new, both are listed.
    pub fn replace<T>(
        &self,
        path: &Path,
        growth: Growth,
        write: impl FnOnce(&File) -> io::Result<T>,
    ) -> io::Result<T> {
        let written =
            |file: &File| write(file).and_then(|it| self.add(path, file, growth).map(|()| it));
        let result = files::replace(path, written);
        if let Some(book) = &mut *self.0.lock() {
            book.drop_departed();
            book.write(Haste::Synced);
        }
        result
    }

    /// `file` is, or is about to be, at `path`.
    pub fn add(&self, path: &Path, file: &File, growth: Growth) -> io::Result<()> {
        if self.is_kept() {
            // Over a network, the time of a write may be settled only by this.
            file.sync_all()?;
            let entry = Entry::of(&file.metadata()?, growth);
            if let Some(book) = &mut *self.0.lock() {
                book.list(path, entry);
                book.write(Haste::Synced);
            }
        }
        Ok(())
    }

    /// A file that grows was as `before` has it, and has been synced since.
    pub fn note_synced(&self, before: &Metadata) {
        let Some(book) = &mut *self.0.lock() else { return };
        let has_grown =
            |it: &&mut Entry| it.identity == Identity::of(before) && it.len < before.len();
        if let Some(entry) = book.entries.iter_mut().map(|(_, entry)| entry).find(has_grown) {
            entry.len = before.len();
            book.write(Haste::Unsynced);
        }
    }
}

#[derive(PartialEq, Eq)]
enum Haste {
    Synced,
    /// The page that it replaces is true as well.
    Unsynced,
}

impl Book {
    fn list(&mut self, path: &Path, entry: Entry) {
        self.entries.retain(|(_, other)| other.identity != entry.identity);
        self.entries.push((path.to_owned(), entry));
    }

    fn drop_departed(&mut self) {
        self.entries.retain(|(path, entry)| {
            fs::metadata(path).is_ok_and(|file| Identity::of(&file) == entry.identity)
        });
    }

    /// A ledger that an operator has deleted stays deleted.
    fn write(&self, haste: Haste) {
        let Ok(file) = File::options().write(true).open(&self.path) else { return };
        let attempt = || -> io::Result<()> {
            let files = self.entries.iter().map(|&(_, entry)| entry).collect();
            let page = Page { own: Identity::of(&file.metadata()?), files };
            let text = format!("{START}{}\n", serde_json::to_string(&page)?);
            file.write_all_at(text.as_bytes(), 0)?;
            file.set_len(text.len() as u64)
        };
        let written = attempt().or_else(|_| file.set_len(0));
        let synced =
            written.and_then(|()| if haste == Haste::Synced { file.sync_data() } else { Ok(()) });
        if let Err(error) = synced {
            tracing::warn!("cannot write {}: {error}", self.path.display());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use tempfile::TempDir;

    use super::*;

    struct Folder {
        dir: TempDir,
        ledger: Ledger,
    }

    impl Folder {
        /// With a finished file `base`, and a file `log` of which 4 of 8 bytes are known to be synced.
        fn new() -> Self {
            let folder = Self { dir: TempDir::new().unwrap(), ledger: Ledger::default() };
            folder.ledger.adopt(folder.path("ledger"), Vec::new()).unwrap();
            folder.save();
            let mut log = File::create(folder.path("log")).unwrap();
            folder.ledger.add(&folder.path("log"), &log, Growth::Appended).unwrap();
            log.write_all(b"abcd").unwrap();
            folder.ledger.note_synced(&log.metadata().unwrap());
            log.write_all(b"efgh").unwrap();
            folder
        }

        fn path(&self, name: &str) -> PathBuf {
            self.dir.path().join(name)
        }

        fn save(&self) {
            let write = |mut file: &File| file.write_all(b"data");
            self.ledger.replace(&self.path("base"), Growth::Finished, write).unwrap();
        }

        fn open(&self, name: &str) -> File {
            File::options().write(true).open(self.path(name)).unwrap()
        }

        fn swap_for_a_copy(&self, name: &str) {
            fs::copy(self.path(name), self.path("copy")).unwrap();
            fs::rename(self.path("copy"), self.path(name)).unwrap();
        }
    }

    #[test]
    fn what_a_crash_can_do_leaves_files_our_own_and_what_an_operator_does_shows() {
        type Act = fn(&Folder);
        let cases: [(&str, bool, Act); 11] = [
            ("nothing", true, |_| ()),
            ("another save", true, Folder::save),
            ("a save that fails", true, |it| {
                let fail = |_: &File| Err::<(), _>(io::Error::other("full"));
                it.ledger.replace(&it.path("base"), Growth::Finished, fail).unwrap_err();
            }),
            ("a lost tail", true, |it| it.open("log").set_len(4).unwrap()),
            ("a torn ledger", true, |it| it.open("ledger").set_len(30).unwrap()),
            ("a backup by link", true, |it| fs::hard_link(it.path("base"), it.path("b")).unwrap()),
            ("a cut log", false, |it| it.open("log").set_len(3).unwrap()),
            ("a copy over the file", false, |it| {
                it.open("base").set_modified(SystemTime::UNIX_EPOCH).unwrap()
            }),
            ("a copy in its place", false, |it| it.swap_for_a_copy("log")),
            ("a copied ledger", false, |it| it.swap_for_a_copy("ledger")),
            ("a deleted ledger", false, |it| {
                fs::remove_file(it.path("ledger")).unwrap();
                it.save();
            }),
        ];
        for (what, is_own, act) in cases {
            let folder = Folder::new();
            act(&folder);
            let files = ["base", "log"].map(|name| folder.path(name));
            assert_eq!(Ledger::vouches(&folder.path("ledger"), &files).unwrap(), is_own, "{what}");
        }
    }
}
