//! Hashing a key once.

use crate::{
    position::{Position, Seed},
    slot::Slot,
};

/// Hashing a longer one in vain would cost more than a miss.
const MAX_NAME_BYTES: usize = 128;

/// The position of an argument that may be a key, worked out ahead of its request.
///
/// It knows its argument by address. So it must be dropped before that memory changes.
#[derive(Clone, Copy)]
pub struct Located {
    address: usize,
    len: usize,
    seed: Seed,
    pub(super) position: Position,
}

impl Located {
    #[inline]
    pub fn new(name: &[u8], seed: Seed) -> Option<Self> {
        (name.len() <= MAX_NAME_BYTES).then(|| Self {
            address: name.as_ptr().addr(),
            len: name.len(),
            seed,
            position: seed.position(name),
        })
    }

    /// The same for an equal name elsewhere.
    #[inline]
    pub fn of_copy(self, name: &[u8]) -> Self {
        Self { address: name.as_ptr().addr(), ..self }
    }

    /// If it stands for `name`.
    #[inline]
    pub fn slot_of(&self, name: &[u8]) -> Option<Slot> {
        (name.as_ptr().addr() == self.address && name.len() == self.len)
            .then(|| self.position.slot())
    }

    #[inline]
    pub(super) fn position_of(&self, name: &[u8], seed: &Seed) -> Option<Position> {
        self.slot_of(name).filter(|_| self.seed == *seed).map(|_| self.position)
    }
}
