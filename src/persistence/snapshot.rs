//! Writing the keys of one instant to a file. `keyspace::capture` has how the instant is kept.

use std::{
    fs::File,
    io::{self, ErrorKind, Write},
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use crc_fast::Digest;

use crate::{
    config::Settings,
    journal::History,
    keyspace::{Access, Conditions, Keyspace, Piece, StripeIndex, Survey},
    rdb::{Compressing, Encode, Sink, new_digest},
};

/// The names of the fields at the start of a file that we read as well as write.
pub mod aux {
    pub const SEED: &str = "keysweep-seed-1";
    pub const STREAM_ID: &str = "repl-id";
    pub const STREAM_OFFSET: &str = "repl-offset";
    pub const STREAM_DB: &str = "repl-stream-db";
}

const BUFFER_BYTES: usize = 256 * 1024;
/// Syncing as it goes keeps one huge sync at the end from holding up those of the log.
const SYNC_BYTES: u64 = 32 << 20;

pub enum Purpose {
    Save(Option<History>),
    /// The file is read back at once, so it need not reach the disk.
    Export(Option<History>),
    LogBase,
}

/// [`Self::finish`] must be called, or the stripes go on handing over keys.
#[must_use]
pub struct Snapshot {
    header: Vec<u8>,
    is_durable: bool,
    is_torn: bool,
    /// The keyspace's count of changes at the instant.
    pub changes: u64,
}

impl Snapshot {
    /// Every stripe is locked, and no other snapshot is running.
    pub fn begin(access: &mut Access<'_>, purpose: Purpose) -> Self {
        let mut header = Vec::new();
        header.put_header();
        header.put_aux("keysweep-ver", env!("CARGO_PKG_VERSION"));
        header.put_aux("ctime", access.now().0 / 1000);
        header.put_aux(aux::SEED, access.seed().to_hex());
        match &purpose {
            Purpose::LogBase => header.put_aux("aof-base", 1),
            Purpose::Save(Some(history)) | Purpose::Export(Some(history)) => {
                header.put_aux(aux::STREAM_DB, history.db);
                header.put_aux(aux::STREAM_ID, &history.id);
                header.put_aux(aux::STREAM_OFFSET, history.offset);
            }
            Purpose::Save(None) | Purpose::Export(None) => {}
        }
        access.functions().libraries().iter().for_each(|it| header.put_library(&it.source));
        for (db, report) in Survey::beside(access).databases {
            header.put_select(db.get());
            header.put_sizes(report.keys, report.expiring_keys);
        }
        access.begin_capture();
        Self {
            header,
            is_durable: !matches!(purpose, Purpose::Export(_)),
            is_torn: access.conditions().contains(Conditions::TORN),
            changes: access.changes(),
        }
    }

    /// Returns the file's length. An interruption is an error of that kind.
    pub fn write(
        &self,
        keyspace: &Keyspace,
        file: &File,
        settings: &Settings,
        is_interrupted: &AtomicBool,
    ) -> io::Result<u64> {
        if self.is_torn {
            return Err(ErrorKind::Interrupted.into());
        }
        let compresses = settings.current().snapshots.compresses;
        let mut out = Compressing::new(FileSink::new(file, self.is_durable), compresses);
        out.put(&self.header);
        drain(keyspace, |piece| {
            match piece {
                Piece::Encoded(draft) => draft.write_to(&mut out),
                Piece::Frozen { db, name, metadata, value } => {
                    out.put_select(db.get());
                    out.put_frozen_key(name, *metadata, value);
                }
            }
            if is_interrupted.load(Ordering::Relaxed) {
                return Err(ErrorKind::Interrupted.into());
            }
            out.inner.error.take().map_or(Ok(()), Err)
        })?;
        out.put_end();
        out.inner.finish()
    }

    /// Walks through whatever was not written, which takes the marks off the keys.
    pub fn finish(self, keyspace: &Keyspace) {
        let _ = drain(keyspace, |_| Ok(()));
    }
}

/// Takes pieces from the stripes in turn, until all are done or `write` fails.
fn drain(keyspace: &Keyspace, mut write: impl FnMut(&Piece) -> io::Result<()>) -> io::Result<()> {
    let mut stripes: Vec<_> = StripeIndex::all().collect();
    let mut result = Ok(());
    while !stripes.is_empty() && result.is_ok() {
        stripes.retain(|&stripe| {
            let pieces = keyspace.step(stripe, |access| access.stripe_mut(stripe).capture_more());
            let is_done = pieces.is_none();
            for piece in pieces.into_iter().flatten() {
                if result.is_ok() {
                    result = write(&piece);
                }
                if let Piece::Frozen { db, name, value, .. } = piece {
                    drop(value);
                    while keyspace.step(stripe, |access| access.entry_in(db, &name).thaw()) {
                        thread::yield_now();
                    }
                }
            }
            !is_done
        });
    }
    result
}

struct FileSink<'a> {
    file: &'a File,
    is_durable: bool,
    buffer: Vec<u8>,
    digest: Digest,
    len: u64,
    /// The first failure. Nothing is written after it.
    error: Option<io::Error>,
}

impl Sink for FileSink<'_> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        if self.buffer.len() + bytes.len() <= BUFFER_BYTES {
            self.buffer.extend_from_slice(bytes);
        } else {
            self.flush_with(bytes);
        }
    }
}

impl<'a> FileSink<'a> {
    fn new(file: &'a File, is_durable: bool) -> Self {
        let buffer = Vec::with_capacity(BUFFER_BYTES);
        Self { file, is_durable, buffer, digest: new_digest(), len: 0, error: None }
    }

    /// Writes the buffer, and then `more`.
    #[cold]
    fn flush_with(&mut self, more: &[u8]) {
        let periods = self.len / SYNC_BYTES;
        for bytes in [&self.buffer, more] {
            self.digest.update(bytes);
            self.len += bytes.len() as u64;
            self.error = self.error.take().or_else(|| self.file.write_all(bytes).err());
        }
        self.buffer.clear();
        // With every core busy, an event loop would otherwise wait out this thread's time slice.
        thread::yield_now();
        if self.is_durable && self.len / SYNC_BYTES > periods {
            self.error = self.error.take().or_else(|| self.file.sync_data().err());
        }
    }

    fn finish(mut self) -> io::Result<u64> {
        self.flush_with(&[]);
        self.flush_with(&self.digest.finalize().to_le_bytes());
        self.error.map_or(Ok(self.len), Err)
    }
}
