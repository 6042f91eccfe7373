//! The effects that wait to be written to the append-only file.

use std::{fs::File, mem};

use super::effects::Effects;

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
    pub selected: Option<usize>,
    /// The bytes added since the server started.
    end: u64,
}

impl LogBuffer {
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    pub fn end(&self) -> u64 {
        self.end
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
        self.seal_if_full();
        self.end
    }

    /// Adds whole units, after which `db` is selected.
    pub fn append(&mut self, bytes: &[u8], db: usize) {
        self.tail.extend_from_slice(bytes);
        self.end += bytes.len() as u64;
        self.selected = Some(db);
        self.seal_if_full();
    }

    pub fn switch(&mut self, file: File) {
        self.seal();
        self.parts.push(LogPart::Switch(file));
        (self.is_on, self.selected) = (true, None);
    }

    pub fn stop(&mut self) {
        self.is_on = false;
    }

    pub fn take(&mut self) -> Vec<LogPart> {
        self.seal();
        mem::take(&mut self.parts)
    }

    #[inline]
    fn seal_if_full(&mut self) {
        if self.tail.len() >= PART_BYTES {
            self.seal();
        }
    }

    fn seal(&mut self) {
        if !self.tail.is_empty() {
            self.parts.push(LogPart::Effects(mem::take(&mut self.tail)));
        }
    }
}
