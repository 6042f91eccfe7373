//! What a replica's feed reads the stream with.

use std::sync::Arc;

use super::Journal;

/// A place in the stream. The backlog keeps all that follows it, up to the limit.
pub struct StreamReader {
    journal: Arc<Journal>,
    number: u64,
}

impl StreamReader {
    pub(super) fn new(journal: Arc<Journal>, number: u64) -> Self {
        Self { journal, number }
    }

    /// The bytes that it has yet to read, or `None` once it has been dropped.
    pub fn lag(&self) -> Option<u64> {
        self.journal.collect().stream.lag(self.number)
    }

    /// Waits for bytes and replaces `out` with them. `None` once it has been dropped.
    pub async fn read(&self, out: &mut Vec<u8>) -> Option<()> {
        out.clear();
        loop {
            let changed = self.journal.stream_changed.notified();
            // The mark comes first, so that a unit which is not collected here wakes this reader.
            self.journal.intake.mark_awaited();
            self.journal.collect().stream.read(self.number, out)?;
            if !out.is_empty() {
                return Some(());
            }
            changed.await;
        }
    }
}

impl Drop for StreamReader {
    fn drop(&mut self) {
        self.journal.state.lock().stream.remove_reader(self.number);
    }
}
