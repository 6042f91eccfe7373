//! What a connection counts for CLIENT LIST.

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    /// Read, and not run yet.
    pub input_bytes: usize,
    /// What else fits in the same buffer.
    pub input_room: usize,
    pub bytes_read: u64,
    pub reads: u64,
    pub requests: u64,
    /// Those that have run, also inside EXEC or a script.
    pub commands: u64,
    /// Up to the last read.
    earlier_requests: u64,
    earlier_pipelines: u64,
}

impl Traffic {
    #[inline]
    pub fn note_read(&mut self, bytes: usize) {
        self.bytes_read += bytes as u64;
        self.reads += 1;
        (self.earlier_pipelines, self.earlier_requests) = (self.pipelines(), self.requests);
    }

    /// How many reads were followed by a request.
    #[inline]
    pub fn pipelines(&self) -> u64 {
        self.earlier_pipelines + u64::from(self.requests > self.earlier_requests)
    }
}
