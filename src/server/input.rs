//! The requests that have been read and not run, in a buffer whose size is known.

use bytes::BytesMut;

use crate::resp::Parser;

/// The least room that a read is given. The buffer grows only with bytes that have arrived.
const READ_BYTES: usize = 16 * 1024;
/// A buffer that is larger than this is let go once it is empty.
const KEPT_BYTES: usize = 256 * 1024;
/// The room that is left to an idle client.
const DORMANT_BYTES: usize = 512;

#[derive(Default)]
pub struct Input {
    /// Nothing but [`Self::make_room`] may grow it.
    pub bytes: BytesMut,
    /// Its capacity leaves out the room of what has been consumed. This does not.
    allocated: usize,
}

impl Input {
    #[inline]
    pub fn allocated(&self) -> usize {
        self.allocated
    }

    /// Whether a read has filled what [`Self::trim`] left, so that more has probably arrived.
    #[inline]
    pub fn is_cramped(&self) -> bool {
        self.allocated < READ_BYTES && self.bytes.len() == self.bytes.capacity()
    }

    #[inline]
    pub fn make_room(&mut self, parser: &Parser) {
        let is_oversized = self.bytes.is_empty() && self.allocated > KEPT_BYTES;
        if is_oversized || !self.bytes.try_reclaim(READ_BYTES) {
            self.resize(parser);
        }
    }

    /// It doubles, but not far past the end of a long argument that is on its way.
    #[cold]
    fn resize(&mut self, parser: &Parser) {
        let len = self.bytes.len();
        let doubled = (len + READ_BYTES).next_power_of_two();
        let long = parser.awaited_bulk().filter(|bulk| bulk.len() > len / 2 && bulk.end >= len);
        self.move_to(long.map_or(doubled, |bulk| doubled.min(bulk.end + 2 + READ_BYTES)));
    }

    /// What [`Self::trim`] would free.
    #[inline]
    pub fn spare_bytes(&self) -> usize {
        match self.bytes.len() {
            0 => self.allocated.saturating_sub(DORMANT_BYTES),
            len if self.allocated > 2 * (len + READ_BYTES) => self.allocated - len - READ_BYTES,
            _ => 0,
        }
    }

    pub fn trim(&mut self) {
        if self.spare_bytes() > 0 {
            self.move_to(self.allocated - self.spare_bytes());
        }
    }

    fn move_to(&mut self, capacity: usize) {
        let mut bytes = BytesMut::with_capacity(capacity);
        bytes.extend_from_slice(&self.bytes);
        *self = Self { bytes, allocated: capacity };
    }
}
