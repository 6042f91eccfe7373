//! The names of a stream's entries.

use std::ops::RangeInclusive;

use smallvec::SmallVec;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    pub millis: u64,
    pub sequence: u64,
}

/// Two numbers of 20 digits, and a dash.
const MAX_TEXT_BYTES: usize = 41;

impl Id {
    /// No entry has it.
    pub const ZERO: Self = Self::new(0, 0);
    pub const MAX: Self = Self::new(u64::MAX, u64::MAX);
    pub const ALL: RangeInclusive<Self> = Self::ZERO..=Self::MAX;

    pub const fn new(millis: u64, sequence: u64) -> Self {
        Self { millis, sequence }
    }

    pub fn next(self) -> Option<Self> {
        u128::from(self).checked_add(1).map(Self::from)
    }

    pub fn previous(self) -> Option<Self> {
        u128::from(self).checked_sub(1).map(Self::from)
    }

    /// The ids that are greater. The range is empty if there are none.
    pub fn onward(self) -> RangeInclusive<Self> {
        self.next().map_or(Self::MAX..=Self::ZERO, |next| next..=Self::MAX)
    }

    pub fn text(self) -> SmallVec<[u8; MAX_TEXT_BYTES]> {
        let mut text = SmallVec::from_slice(itoa::Buffer::new().format(self.millis).as_bytes());
        text.push(b'-');
        text.extend_from_slice(itoa::Buffer::new().format(self.sequence).as_bytes());
        text
    }
}

impl From<Id> for u128 {
    fn from(id: Id) -> Self {
        Self::from(id.millis) << 64 | Self::from(id.sequence)
    }
}

impl From<u128> for Id {
    fn from(bits: u128) -> Self {
        Self::new((bits >> 64) as u64, bits as u64)
    }
}
