//! What a client waits for after it has written.

/// How far the log and the replication stream must get to hold a client's writes.
#[derive(Clone, Copy, Default)]
pub struct Receipt {
    /// It is 0 if they are not in the log.
    pub log: u64,
    pub stream: u64,
    /// How often the data had been replaced before. The offsets mean nothing for any other data.
    pub replacements: u64,
}

impl Receipt {
    /// For the writes of both.
    pub fn then(self, later: Self) -> Self {
        if later.is_blank() { self } else { Self { log: self.log.max(later.log), ..later } }
    }

    pub(super) fn is_blank(self) -> bool {
        (self.log, self.stream) == (0, 0)
    }
}
