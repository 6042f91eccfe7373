//! Moving effects from the journal to the current increment, and telling clients when theirs are safe.
//!
//! One thread writes all that has gathered, and with `always` syncs it, so concurrent writers share
//! both calls. With `everysec` a second thread syncs, and a slow disk holds up no reply.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, ErrorKind, Write},
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;

use super::annotation;
use crate::{
    config::{Settings, SyncPolicy},
    journal::LogPart,
    keyspace::{Conditions, Keyspace},
    persistence::Ledger,
    stats::{Histogram, Latency},
};

/// Effects that nobody waits for, and a write that failed, are seen to this often.
const WRITE_INTERVAL: Duration = Duration::from_millis(100);
const SYNC_INTERVAL: Duration = Duration::from_secs(1);

pub struct Log {
    keyspace: Arc<Keyspace>,
    settings: Arc<Settings>,
    ledger: Arc<Ledger>,
    /// It is held during I/O.
    writer: Mutex<Writer>,
    /// It is not.
    status: Mutex<Status>,
    write_is_wanted: Condvar,
    sync_is_wanted: Condvar,
    /// The receipt up to which writes may be acknowledged.
    settled: watch::Sender<u64>,
}

#[derive(Default)]
struct Writer {
    queue: VecDeque<LogPart>,
    /// How much of the first part is in the file.
    written: usize,
    /// The receipt that the queue reaches up to.
    end: u64,
    file: Option<Arc<File>>,
    mark: Option<Mark>,
    wants_point: bool,
    /// That of the last point written.
    stream_id: String,
    is_unsynced: bool,
}

#[derive(Default)]
struct Status {
    is_write_wanted: bool,
    is_sync_wanted: bool,
    /// The receipts up to which the writes are in the file, and on the disk.
    written: u64,
    synced: u64,
    is_stopping: bool,
    /// The file, if it has bytes that the second thread has not synced.
    unsynced: Option<Arc<File>>,
    /// Why the last write failed. The rest of it is tried again.
    write_error: Option<String>,
    /// Why the files cannot be trusted. The kernel drops what it failed to sync, so that a second
    /// sync would succeed and mean nothing. Only a rewrite clears this.
    breakage: Option<String>,
    breakages: u64,
    /// The size of all the log's files.
    bytes: u64,
    sync_latency: Histogram,
}

pub struct LogReport {
    pub bytes: u64,
    pub error: Option<String>,
    pub sync_latency: Latency,
}

/// How things stood when the current increment was begun.
#[derive(Clone, Copy)]
pub struct Mark {
    bytes: u64,
    breakages: u64,
}

impl Log {
    pub(in crate::persistence) fn new(
        keyspace: Arc<Keyspace>,
        settings: Arc<Settings>,
        ledger: Arc<Ledger>,
    ) -> Self {
        Self {
            keyspace,
            settings,
            ledger,
            writer: Mutex::default(),
            status: Mutex::default(),
            write_is_wanted: Condvar::new(),
            sync_is_wanted: Condvar::new(),
            settled: watch::Sender::new(0),
        }
    }

    pub fn report(&self) -> LogReport {
        let status = self.status.lock();
        let error = status.write_error.clone().or_else(|| status.breakage.clone());
        LogReport { bytes: status.bytes, error, sync_latency: status.sync_latency.latency() }
    }

    /// Waits until the writes up to a receipt are as safe as `appendfsync` says.
    pub async fn settle(&self, receipt: u64) {
        if *self.settled.borrow() < receipt {
            self.status.lock().is_write_wanted = true;
            self.write_is_wanted.notify_one();
            let _ = self.settled.subscribe().wait_for(|&settled| settled >= receipt).await;
        }
    }

    pub(in crate::persistence) fn keep_writing(&self) {
        loop {
            let mut status = self.status.lock();
            self.write_is_wanted.wait_while_for(
                &mut status,
                |it| !it.is_write_wanted && !it.is_stopping,
                WRITE_INTERVAL,
            );
            status.is_write_wanted = false;
            let is_stopping = status.is_stopping;
            drop(status);
            // A failure is noted where it happens.
            if is_stopping {
                return drop(self.flush());
            }
            let _ = self.write_out(&mut self.writer.lock());
        }
    }

    pub(in crate::persistence) fn keep_syncing(&self) {
        let mut next = Instant::now() + SYNC_INTERVAL;
        loop {
            let mut status = self.status.lock();
            self.sync_is_wanted.wait_while_until(
                &mut status,
                |it| !it.is_stopping && !it.is_sync_wanted,
                next,
            );
            if status.is_stopping {
                return;
            }
            next = Instant::now() + SYNC_INTERVAL;
            let is_due = match self.policy() {
                SyncPolicy::EverySecond => true,
                // There is nothing left to sync, but the ledger learns how far that has come.
                SyncPolicy::Always => self.settings.current().cluster.is_on,
                SyncPolicy::Never => false,
            };
            if mem::take(&mut status.is_sync_wanted) || is_due {
                let (unsynced, written) = (status.unsynced.take(), status.written);
                drop(status);
                if unsynced.is_none_or(|file| self.sync_and_note(&file).is_ok()) {
                    self.note_synced(written);
                }
            }
        }
    }

    /// Whether the writes up to a receipt are on the disk.
    pub(in crate::persistence) fn has_synced(&self, receipt: u64) -> bool {
        let status = self.status.lock();
        status.synced >= receipt && status.breakage.is_none()
    }

    /// Whatever the policy.
    pub(in crate::persistence) fn ask_for_sync(&self) {
        self.status.lock().is_sync_wanted = true;
        self.sync_is_wanted.notify_one();
    }

    fn note_synced(&self, receipt: u64) {
        let synced = &mut self.status.lock().synced;
        *synced = receipt.max(*synced);
    }

    pub(in crate::persistence) fn stop_threads(&self) {
        self.status.lock().is_stopping = true;
        self.write_is_wanted.notify_all();
        self.sync_is_wanted.notify_all();
    }

    /// Writes and syncs all that has been committed, whatever the policy.
    pub(in crate::persistence) fn flush(&self) -> io::Result<()> {
        let mut writer = self.writer.lock();
        writer.wants_point = true;
        self.write_out(&mut writer)?;
        writer.file.as_ref().map_or(Ok(()), |file| self.sync_and_note(file))
    }

    /// Finishes the old increment, after the journal has been told of a new one.
    pub(super) fn switch(&self) -> io::Result<Mark> {
        let mut writer = self.writer.lock();
        self.write_out(&mut writer)?;
        Ok(writer.mark.unwrap_or_else(|| self.mark()))
    }

    fn mark(&self) -> Mark {
        let status = self.status.lock();
        Mark { bytes: status.bytes, breakages: status.breakages }
    }

    /// All that came before `mark` now lies in a base of this size.
    pub(super) fn note_rewritten(&self, mark: Mark, base_bytes: u64) {
        self.update(|status| {
            status.bytes = status.bytes - mark.bytes + base_bytes;
            status.breakage.take_if(|_| status.breakages == mark.breakages);
        });
    }

    /// Stops logging. What cannot be written is dropped.
    pub(in crate::persistence) fn close(&self) -> io::Result<()> {
        self.keyspace.journal().stop_log();
        let result = self.flush();
        let end = mem::take(&mut *self.writer.lock()).end;
        self.update(|status| {
            (status.write_error, status.breakage, status.unsynced) = (None, None, None)
        });
        self.settled.send_replace(end);
        result
    }

    pub(in crate::persistence) fn is_broken(&self) -> bool {
        self.status.lock().breakage.is_some()
    }

    pub(in crate::persistence) fn note_broken(&self, error: &io::Error) {
        self.update(|status| {
            status.breakage = Some(error.to_string());
            status.breakages += 1;
        });
    }

    fn policy(&self) -> SyncPolicy {
        self.settings.current().log.sync
    }

    fn write_out(&self, writer: &mut Writer) -> io::Result<()> {
        let (mut parts, history);
        (parts, writer.end, history) = self.keyspace.journal().take_log();
        // Pings move the point too, which is worth a line only before the log is left. A new id
        // shows which era the data belongs to, even if nothing is written in it.
        let history = history.filter(|history| {
            let is_renamed = history.id != writer.stream_id;
            if is_renamed {
                writer.stream_id.clone_from(&history.id);
            }
            mem::take(&mut writer.wants_point) || is_renamed || !parts.is_empty()
        });
        match (parts.last_mut(), history.as_ref().map(annotation::point)) {
            (Some(LogPart::Effects(bytes)), Some(point)) => bytes.extend(point.as_bytes()),
            (_, point) => parts.extend(point.map(|point| LogPart::Effects(point.into()))),
        }
        for mut part in parts {
            if let LogPart::Effects(bytes) = &mut part {
                annotation::seal(bytes);
            }
            writer.queue.push_back(part);
        }
        let result = self.write_queue(writer);
        self.note_write(&result);
        let must_sync = self.policy() == SyncPolicy::Always;
        if must_sync && result.is_ok() && mem::take(&mut writer.is_unsynced) {
            writer.file.iter().for_each(|file| _ = self.sync(file));
        }
        if result.is_ok() {
            self.status.lock().written = writer.end;
            if must_sync {
                self.note_synced(writer.end);
            }
        }
        // Short of `always`, what could not be written is acknowledged from memory, as Redis does.
        if !must_sync || (result.is_ok() && !self.is_broken()) {
            self.settled
                .send_if_modified(|settled| mem::replace(settled, writer.end) != writer.end);
        }
        result
    }

    fn write_queue(&self, writer: &mut Writer) -> io::Result<()> {
        while let Some(part) = writer.queue.pop_front() {
            match part {
                LogPart::Switch(file) => {
                    // Only the last file that has anything may be torn.
                    writer.file.replace(Arc::new(file)).inspect(|former| _ = self.sync(former));
                    writer.mark = Some(self.mark());
                    writer.queue.push_front(LogPart::Effects(annotation::OPENING.to_vec()));
                }
                LogPart::Effects(bytes) => {
                    if let Err(error) = self.write_rest(writer, &bytes) {
                        writer.queue.push_front(LogPart::Effects(bytes));
                        return Err(error);
                    }
                }
            }
        }
        Ok(())
    }

    fn write_rest(&self, writer: &mut Writer, bytes: &[u8]) -> io::Result<()> {
        let file = writer.file.as_ref().expect("effects follow a switch");
        while writer.written < bytes.len() {
            let len = match (&**file).write(&bytes[writer.written..]) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                other => other?,
            };
            (writer.written, writer.is_unsynced) = (writer.written + len, true);
            let mut status = self.status.lock();
            status.bytes += len as u64;
            status.unsynced = Some(file.clone());
        }
        writer.written = 0;
        Ok(())
    }

    fn note_write(&self, result: &io::Result<()>) {
        let error = result.as_ref().err().map(io::Error::to_string);
        match (self.update(|status| mem::replace(&mut status.write_error, error)), result) {
            (None, Err(error)) => {
                tracing::error!("cannot write the log, so writes are refused: {error}")
            }
            (Some(_), Ok(())) => tracing::info!("the log can be written again"),
            _ => {}
        }
    }

    fn sync_and_note(&self, file: &File) -> io::Result<()> {
        let before = file.metadata();
        self.sync(file)?;
        before.iter().for_each(|before| self.ledger.note_synced(before));
        Ok(())
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        let started = Instant::now();
        let result = file.sync_data();
        self.status.lock().sync_latency.record(started.elapsed());
        result.inspect_err(|error| {
            tracing::error!(
                "cannot sync the log, so writes are refused until it is rewritten: {error}"
            );
            self.note_broken(error);
        })
    }

    fn update<R>(&self, change: impl FnOnce(&mut Status) -> R) -> R {
        let mut status = self.status.lock();
        let result = change(&mut status);
        let has_failed = status.write_error.is_some() || status.breakage.is_some();
        self.keyspace.conditions.set(Conditions::LOG_FAILED, has_failed);
        result
    }
}
