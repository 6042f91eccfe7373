//! The recent part of the replication stream. All replicas read this one copy.

use std::collections::{HashMap, VecDeque};

const CHUNK_BYTES: usize = 32 * 1024;

/// An offset is the number of bytes of the stream that come before some point.
pub struct Backlog {
    /// All but the last are full.
    chunks: VecDeque<Vec<u8>>,
    pub start: u64,
    pub end: u64,
    /// The offset that each reader needs next. One that is taken out has been dropped.
    pub readers: HashMap<u64, u64>,
}

#[derive(Clone, Copy, Default)]
pub struct BacklogLimits {
    /// This much is kept even if no reader needs it.
    pub kept_bytes: u64,
    /// A reader that falls further behind is dropped.
    pub max_lag_bytes: u64,
}

impl Backlog {
    pub fn starting_at(offset: u64) -> Self {
        Self { chunks: VecDeque::new(), start: offset, end: offset, readers: HashMap::new() }
    }

    #[inline]
    pub fn append(&mut self, mut bytes: &[u8], limits: BacklogLimits) {
        while !bytes.is_empty() {
            let Some(chunk) = self.chunks.back_mut().filter(|chunk| chunk.len() < CHUNK_BYTES)
            else {
                self.trim(limits);
                self.chunks.push_back(Vec::with_capacity(CHUNK_BYTES));
                continue;
            };
            let part;
            (part, bytes) = bytes.split_at(bytes.len().min(CHUNK_BYTES - chunk.len()));
            chunk.extend_from_slice(part);
            self.end += part.len() as u64;
        }
    }

    /// Some bytes from `offset` on, or none at the end.
    pub fn read(&self, offset: u64) -> &[u8] {
        let distance = (offset - self.start) as usize;
        self.chunks
            .get(distance / CHUNK_BYTES)
            .map_or(&[], |chunk| &chunk[distance % CHUNK_BYTES..])
    }

    /// Lets go of a bounded amount of what is no longer needed.
    pub fn trim(&mut self, limits: BacklogLimits) {
        const MAX_CHUNKS: usize = 256;
        self.readers.retain(|_, offset| self.end - *offset <= limits.max_lag_bytes);
        let needed = self
            .readers
            .values()
            .fold(self.end.saturating_sub(limits.kept_bytes), |a, &b| a.min(b));
        let chunks = (needed.saturating_sub(self.start) as usize / CHUNK_BYTES).min(MAX_CHUNKS);
        self.chunks.drain(..chunks);
        self.start += (chunks * CHUNK_BYTES) as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_what_a_reader_needs_until_the_reader_is_too_far_behind() {
        let limits = BacklogLimits { kept_bytes: 50_000, max_lag_bytes: 300_000 };
        let mut backlog = Backlog::starting_at(7);
        backlog.readers.insert(1, 7);
        let bytes: Vec<u8> = (0..250_000).map(|index| (index % 251) as u8).collect();
        bytes.chunks(9999).for_each(|part| backlog.append(part, limits));
        let mut read = Vec::new();
        while let part @ [_, ..] = backlog.read(7 + read.len() as u64) {
            read.extend_from_slice(part);
        }
        assert!(read == bytes);

        backlog.append(&bytes, limits);
        assert!(backlog.readers.is_empty());
        assert!((50_000..50_000 + 2 * CHUNK_BYTES as u64).contains(&(backlog.end - backlog.start)));
    }
}
