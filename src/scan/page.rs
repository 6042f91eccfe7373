//! Decides where a slice and a page end.
//!
//! A walk offers entries in order of position. Both end only *before an entry that exists*, so a
//! walk that runs out of entries knows that the scan is over, and only *between two positions*,
//! since a cursor cannot point into a tie.

use std::ops::ControlFlow::{self, Break, Continue};

use crate::{position::Position, resp::Reply};

/// The work that one slice may do. The unit is examining one short name: some 10 to 20 ns.
const SLICE_WORK: usize = 1024;
const BYTES_PER_WORK: usize = 32;

/// Both name the position at which to go on.
pub enum Stop {
    Slice(Position),
    Page(Position),
}

pub struct Page {
    count: usize,
    values: Reply,
    examined: usize,
    returned: usize,
    /// The page ends once this many entries have been examined.
    max_examined: usize,
    slice_work: usize,
    last_examined: Position,
    /// The page as it was before the latest position that has an entry in it.
    last_returned: Option<Mark>,
}

#[derive(Clone, Copy)]
struct Mark {
    position: Position,
    returned: usize,
    bytes: usize,
}

impl Page {
    pub fn new(count: usize) -> Self {
        Self {
            count,
            values: Reply::default(),
            examined: 0,
            returned: 0,
            max_examined: usize::MAX,
            slice_work: 0,
            last_examined: Position::FIRST,
            last_returned: None,
        }
    }

    pub fn examined(&self) -> usize {
        self.examined
    }

    pub fn returned(&self) -> usize {
        self.returned
    }

    pub fn into_values(self) -> Reply {
        self.values
    }

    #[cfg(test)]
    pub fn bytes_from(&self, offset: usize) -> Vec<u8> {
        let mut skip = offset;
        let unskipped = |slice: std::io::IoSlice<'_>| {
            let skipped = skip.min(slice.len());
            skip -= skipped;
            slice[skipped..].to_vec()
        };
        self.values.slices().flat_map(unskipped).collect()
    }

    pub fn start_slice(&mut self) {
        self.slice_work = 0;
    }

    pub fn is_slice_over(&self) -> bool {
        self.slice_work >= SLICE_WORK
    }

    pub fn time_is_up(&mut self) {
        self.max_examined = self.max_examined.min(self.count);
    }

    /// Counts other work against the slice.
    pub fn charge(&mut self, work: usize) {
        self.slice_work += work;
    }

    /// Asks whether the next entry may be examined.
    #[inline]
    pub fn examine(&mut self, position: Position, name: &[u8]) -> ControlFlow<Stop> {
        if position != self.last_examined {
            if self.examined >= self.max_examined {
                return Break(Stop::Page(position.shortest_after(self.last_examined)));
            }
            if self.is_slice_over() {
                return Break(Stop::Slice(position));
            }
        }
        self.last_examined = position;
        self.examined += 1;
        self.slice_work += 1 + name.len() / BYTES_PER_WORK;
        Continue(())
    }

    /// How many more entries may be examined before the slice or the page could end.
    #[inline]
    pub fn room(&self) -> usize {
        self.max_examined
            .saturating_sub(self.examined)
            .min(SLICE_WORK.saturating_sub(self.slice_work))
    }

    /// Counts entries that were examined and not wanted, within [`Self::room`].
    #[inline]
    pub fn passed(&mut self, count: usize, name_bytes: usize, last: Position) {
        self.last_examined = last;
        self.examined += count;
        self.slice_work += count + name_bytes / (2 * BYTES_PER_WORK);
    }

    /// Returns the entry that was just examined, unless it is part of a tie that does not fit.
    #[inline]
    pub fn add(&mut self, write: impl FnOnce(&mut Reply)) -> ControlFlow<Stop> {
        let (position, bytes) = (self.last_examined, self.values.len());
        match self.last_returned.filter(|mark| mark.position == position) {
            None => self.last_returned = Some(Mark { position, returned: self.returned, bytes }),
            Some(tie) if self.returned == self.count && tie.returned > 0 => {
                self.values.truncate(tie.bytes);
                self.returned = tie.returned;
                return Break(Stop::Page(position));
            }
            Some(_) => {}
        }
        write(&mut self.values);
        self.slice_work += 1 + (self.values.len() - bytes) / BYTES_PER_WORK;
        self.returned += 1;
        if self.returned == self.count {
            self.max_examined = 0;
        }
        Continue(())
    }

    /// Examines an entry of a compact collection, which comes back whole, whatever the COUNT.
    pub fn add_regardless(&mut self, wanted: bool, write: impl FnOnce(&mut Reply)) {
        self.examined += 1;
        if wanted {
            write(&mut self.values);
            self.returned += 1;
        }
    }
}
