//! The effects that wait to be written to the append-only file.

use std::{fs::File, mem};

use super::{Effects, History, Journal, State};

/// Effects are kept in parts of about this size, so that no large buffer is copied under the lock.
const PART_BYTES: usize = 1 << 20;

pub enum LogPart {
    /// Whole units.
    Effects(Vec<u8>),
    /// What follows belongs in this file.
    Switch(File),
}

#[derive(Default)]
pub(super) struct LogBuffer {
    is_on: bool,
    parts: Vec<LogPart>,
    /// Follows the parts.
    tail: Vec<u8>,
    selected: Option<usize>,
    /// The bytes added since the server started.
    end: u64,
}

impl LogBuffer {
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Returns the new end, or 0 if the log is off.
    #[inline]
    pub fn add(&mut self, effects: &Effects) -> u64 {
        if !self.is_on {
            return 0;
        }
        effects.for_log().write(&mut self.selected, |bytes| {
            self.tail.extend_from_slice(bytes);
            self.end += bytes.len() as u64;
        });
        if self.tail.len() >= PART_BYTES {
            self.seal();
        }
        self.end
    }

    fn seal(&mut self) {
        if !self.tail.is_empty() {
            self.parts.push(LogPart::Effects(mem::take(&mut self.tail)));
        }
    }
}

impl Journal {
    /// Sends all later effects to `file`. Every shard is locked.
    pub fn switch_log(&self, file: File) {
        self.reconfigure(|state| {
            state.log.seal();
            state.log.parts.push(LogPart::Switch(file));
            (state.log.is_on, state.log.selected) = (true, None);
        });
    }

    pub fn stop_log(&self) {
        self.reconfigure(|state| state.log.is_on = false);
    }

    /// All that waits, with the receipt and the point in the replication stream that it reaches.
    pub fn take_log(&self) -> (Vec<LogPart>, u64, Option<History>) {
        let State { log, stream, .. } = &mut *self.state.lock();
        log.seal();
        let history = stream.history().filter(|_| log.is_on);
        (mem::take(&mut log.parts), log.end, history)
    }

    pub fn log_end(&self) -> u64 {
        self.state.lock().log.end
    }
}
