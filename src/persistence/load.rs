//! Reading a snapshot into the keyspace, and what every load has in common.

use std::{
    fmt::Display,
    fs::File,
    io::{self, Read},
    sync::atomic::{AtomicU64, Ordering},
    time::{Duration, Instant},
};

use super::snapshot::aux;
use crate::{
    config::Config,
    journal::History,
    keyspace::{Conditions, DbIndex, KeyEntry, Keyspace, StripeIndex},
    number::parse_integer,
    position::Seed,
    rdb::{Metadata, Problem, Reader, Record},
    script::{Collision, Functions, LoadLimits},
    value::Rules,
};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// Why data could not be loaded. It displays as one line that says where, why, and what to do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct LoadError(String);

impl LoadError {
    pub(super) fn at(
        file: impl Display,
        offset: u64,
        problem: impl Display,
        advice: impl Display,
    ) -> Self {
        Self(format!("{file}, offset {offset}: {problem}. {advice}"))
    }
}

impl From<io::Error> for LoadError {
    fn from(error: io::Error) -> Self {
        Self(error.to_string())
    }
}

/// Of the running load, or the last one, in bytes.
#[derive(Default)]
pub struct Progress {
    pub total: AtomicU64,
    pub done: AtomicU64,
}

/// What a snapshot says besides its keys.
#[derive(Default)]
pub struct Header {
    pub seed: Option<Seed>,
    pub history: Option<History>,
    /// Where the snapshot ends in its file.
    pub len: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Reads all and stores nothing.
    Check,
    TakeSeed,
    KeepSeed,
}

pub struct Loader<'a> {
    pub keyspace: &'a Keyspace,
    pub config: &'a Config,
    progress: &'a Progress,
    /// It is called about every second.
    heartbeat: &'a dyn Fn(),
    last_report: Instant,
}

impl<'a> Loader<'a> {
    pub fn new(
        keyspace: &'a Keyspace,
        config: &'a Config,
        progress: &'a Progress,
        heartbeat: &'a dyn Fn(),
    ) -> Self {
        Self { keyspace, config, progress, heartbeat, last_report: Instant::now() }
    }

    pub fn expect_bytes(&self, total: u64) {
        self.progress.total.store(total, Ordering::Relaxed);
        self.progress.done.store(0, Ordering::Relaxed);
    }

    /// Reads from `file`, and counts it as progress. A shutdown makes this fail.
    pub fn read(&mut self, mut file: impl Read, buffer: &mut [u8]) -> io::Result<usize> {
        if self.keyspace.conditions.get().contains(Conditions::STOPPING) {
            return Err(io::Error::other("the server is shutting down"));
        }
        let len = file.read(buffer)?;
        let done = self.progress.done.fetch_add(len as u64, Ordering::Relaxed);
        if self.last_report.elapsed() >= REPORT_INTERVAL {
            self.last_report = Instant::now();
            let total = self.progress.total.load(Ordering::Relaxed);
            tracing::info!("Loading: {}% of {total} bytes", done * 100 / total.max(1));
            (self.heartbeat)();
        }
        Ok(len)
    }

    /// Unless it only checks, the keyspace is empty. `file` is at its start.
    pub fn snapshot(
        &mut self,
        file: &File,
        label: impl Display,
        mode: Mode,
    ) -> Result<Header, LoadError> {
        let rules = Rules { seed: self.keyspace.seed(), limits: self.config.compact };
        let mut sink = KeySink {
            keyspace: self.keyspace,
            mode,
            rules,
            db: DbIndex::default(),
            has_keys: false,
            checked_functions: Functions::default(),
        };
        let mut reader = Reader::new(Metered(self, file), file.metadata()?.len());
        sink.read_all(&mut reader).map_err(|problem| {
            let advice = match problem {
                Problem::Io(_) => "The file is unchanged",
                Problem::Damaged(_) => "The file is unchanged: replace it from a backup, or move it away to start without it",
                Problem::Unsupported(_) => "The file is unchanged: remove that on the server that wrote it, and save again",
            };
            LoadError::at(label, reader.offset(), problem, advice)
        })
    }
}

struct Metered<'a, 'b>(&'a mut Loader<'b>, &'a File);

impl Read for Metered<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(self.1, buffer)
    }
}

struct KeySink<'a> {
    keyspace: &'a Keyspace,
    mode: Mode,
    rules: Rules,
    db: DbIndex,
    has_keys: bool,
    /// Where libraries go if the snapshot is only checked.
    checked_functions: Functions,
}

impl KeySink<'_> {
    fn read_all(&mut self, reader: &mut Reader<impl Read>) -> Result<Header, Problem> {
        let (mut seed, mut id, mut offset, mut db) = (None, None, None, 0);
        loop {
            match reader.next(&self.rules)? {
                Record::String { name, metadata, text } => {
                    self.store(name, metadata, |entry| entry.set_string(text, metadata.deadline))?;
                }
                Record::Collection { name, metadata, value } => {
                    self.store(name, metadata, |entry| entry.set(value, metadata.deadline))?;
                }
                Record::Library(source) => self.load_library(source)?,
                Record::Select(index) => self.select(index)?,
                Record::Aux { name, value } => {
                    let number = || parse_integer(value).and_then(|it| u64::try_from(it).ok());
                    match str::from_utf8(name).unwrap_or_default() {
                        aux::SEED => seed = Some(self.take_seed(value)?),
                        aux::STREAM_ID => id = History::parse_id(value),
                        aux::STREAM_OFFSET => offset = number(),
                        aux::STREAM_DB => db = number().unwrap_or(0) as usize,
                        _ => {}
                    }
                }
                Record::End => break,
            }
        }
        let history = id.zip(offset).map(|(id, offset)| History { id, offset, db });
        Ok(Header { seed, history, len: reader.offset() })
    }

    fn select(&mut self, index: u64) -> Result<(), Problem> {
        let db = index.try_into().ok().and_then(|index| self.keyspace.layout().database(index));
        let problem =
            || io::Error::other(format!("it uses database {index}, so 'databases' must be larger"));
        self.db = db.ok_or_else(problem)?;
        Ok(())
    }

    fn load_library(&self, source: &[u8]) -> Result<(), Problem> {
        let functions = if self.mode == Mode::Check {
            &self.checked_functions
        } else {
            &self.keyspace.functions
        };
        let loaded = functions.load(source, Collision::Refuse, LoadLimits::default());
        loaded.map(drop).map_err(|problem| {
            io::Error::other(format!("a library of functions does not load: {problem}")).into()
        })
    }

    fn take_seed(&mut self, text: &[u8]) -> Result<Seed, Problem> {
        let seed = Seed::from_hex(text).filter(|_| !self.has_keys);
        let seed = seed.ok_or(Problem::Damaged("the hash seed is not valid"))?;
        if self.mode == Mode::TakeSeed {
            self.keyspace.lock_all_blocking().start_over(seed);
            self.rules.seed = seed;
        }
        Ok(seed)
    }

    #[inline]
    fn store(
        &mut self,
        name: &[u8],
        metadata: Metadata,
        set: impl FnOnce(KeyEntry<'_, '_>),
    ) -> Result<(), Problem> {
        self.has_keys = true;
        if self.mode == Mode::Check {
            return Ok(());
        }
        let stripe = StripeIndex::of_key(name);
        let mut access = self.keyspace.lock_blocking(stripe.into()).for_replay();
        match access.entry_in(self.db, name) {
            entry if entry.exists() => return Err(Problem::Damaged("a key comes twice")),
            entry => set(entry),
        }
        metadata.heat.inspect(|&heat| access.entry_in(self.db, name).set_heat(heat));
        Ok(())
    }
}
