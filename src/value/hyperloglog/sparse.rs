//! The registers as runs of equal values. Each number is stored less one.
//!
//! ```text
//! 00llllll             up to 64 zeros
//! 01llllll llllllll    up to 16,384 zeros
//! 1vvvvvll             up to 4 registers with a value of up to 32
//! ```

use std::{iter, ops::Range};

use smallvec::SmallVec;

use super::{Invalid, Observation, REGISTER_COUNT};

pub const MAX_VALUE: u8 = 32;
const MAX_SHORT_ZEROS: usize = 64;
const MAX_VALUES: usize = 4;
/// How many steps are spent on joining runs after an edit. Any other number would give the same
/// registers, but not always Redis's bytes.
const JOIN_STEPS: usize = 5;

#[derive(Clone, Copy)]
pub enum Run {
    Zeros(usize),
    LongZeros(usize),
    Values { value: u8, len: usize },
}

impl Run {
    fn new(value: u8, len: usize) -> Self {
        match value {
            0 if len <= MAX_SHORT_ZEROS => Self::Zeros(len),
            0 => Self::LongZeros(len),
            _ => Self::Values { value, len },
        }
    }

    #[inline]
    fn read(bytes: &[u8]) -> Option<Self> {
        Some(match *bytes {
            [byte @ ..0x40, ..] => Self::Zeros(byte as usize + 1),
            [high @ ..0x80, low, ..] => {
                Self::LongZeros(((high as usize & 0x3f) << 8 | low as usize) + 1)
            }
            [byte @ 0x80..=0xff, ..] => {
                Self::Values { value: (byte >> 2 & 0x1f) + 1, len: (byte as usize & 3) + 1 }
            }
            _ => return None,
        })
    }

    pub(super) fn bytes(self) -> impl Iterator<Item = u8> {
        let bytes = match self {
            Self::Zeros(len) => [len as u8 - 1, 0],
            Self::LongZeros(len) => (0x4000 | (len as u16 - 1)).to_be_bytes(),
            Self::Values { value, len } => [0x80 | (value - 1) << 2 | (len as u8 - 1), 0],
        };
        bytes.into_iter().take(self.size())
    }

    /// In bytes.
    fn size(self) -> usize {
        if let Self::LongZeros(_) = self { 2 } else { 1 }
    }

    /// In registers.
    fn len(self) -> usize {
        let (Self::Zeros(len) | Self::LongZeros(len) | Self::Values { len, .. }) = self;
        len
    }

    fn value(self) -> u8 {
        if let Self::Values { value, .. } = self { value } else { 0 }
    }

    fn joined(self, next: Self) -> Option<Self> {
        let (value, len) = (self.value(), self.len() + next.len());
        (value > 0 && value == next.value() && len <= MAX_VALUES).then(|| Self::new(value, len))
    }
}

/// They end before one that is cut short.
pub fn runs(mut body: &[u8]) -> impl Iterator<Item = Run> {
    iter::from_fn(move || Run::read(body).inspect(|run| body = &body[run.size()..]))
}

/// Shows the indexes of each run, all of which exist, and its value.
pub fn visit(body: &[u8], mut show: impl FnMut(Range<usize>, u8)) -> Result<(), Invalid> {
    let (mut start, mut read) = (0, 0);
    for run in runs(body) {
        let end = start + run.len();
        if end > REGISTER_COUNT {
            break;
        }
        show(start..end, run.value());
        (start, read) = (end, read + run.size());
    }
    (start == REGISTER_COUNT && read == body.len()).then_some(()).ok_or(Invalid::Registers)
}

/// Raising one register: its run gives way to as many as three.
pub struct Edit {
    /// Where the run before it starts.
    previous: usize,
    replaced: Range<usize>,
    replacement: SmallVec<[u8; 8]>,
}

impl Edit {
    /// `None` if the register is high enough. The rank is at most [`MAX_VALUE`].
    pub fn plan(body: &[u8], seen: Observation) -> Result<Option<Self>, Invalid> {
        let (mut previous, mut at, mut before) = (0, 0, seen.index);
        let run = loop {
            let run = Run::read(&body[at..]).ok_or(Invalid::Registers)?;
            if before < run.len() {
                break run;
            }
            (previous, at, before) = (at, at + run.size(), before - run.len());
        };
        Ok((run.value() < seen.rank).then(|| {
            let parts =
                [(run.value(), before), (seen.rank, 1), (run.value(), run.len() - before - 1)];
            let parts = parts.into_iter().filter(|&(_, len)| len > 0);
            let replacement = parts.flat_map(|(value, len)| Run::new(value, len).bytes()).collect();
            Self { previous, replaced: at..at + run.size(), replacement }
        }))
    }

    /// In bytes, at most.
    pub fn growth(&self) -> usize {
        self.replacement.len().saturating_sub(self.replaced.len())
    }

    /// The body that it was planned for starts at `body_at`.
    pub fn apply(self, text: &mut Vec<u8>, body_at: usize) {
        text.splice(body_at + self.replaced.start..body_at + self.replaced.end, self.replacement);
        let mut at = body_at + self.previous;
        for _ in 0..JOIN_STEPS {
            let Some(run) = Run::read(&text[at..]) else { break };
            match Run::read(&text[at + run.size()..]).and_then(|next| run.joined(next)) {
                Some(joined) => drop(text.splice(at..at + 2, joined.bytes())),
                None => at += run.size(),
            }
        }
    }
}
