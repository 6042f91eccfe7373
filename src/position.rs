//! The fixed order in which scans return entries.

use std::sync::atomic::{AtomicU64, Ordering};

use siphasher::{sip::SipHasher13, sip128};

use crate::slot::Slot;

/// Where an entry stands in scan order: by slot, then by keyed hash.
///
/// It depends on the entry's name and the [`Seed`] alone, never on a table's size or the number of
/// shards. The members of a collection all stand in the first slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(u64);

impl Position {
    pub const FIRST: Self = Self(0);
    pub const LAST: Self = Self((1 << (Slot::BITS + u32::BITS)) - 1);

    pub fn new(slot: Slot, hash: u32) -> Self {
        Self((slot.index() as u64) << u32::BITS | u64::from(hash))
    }

    pub fn of_member(hash: u32) -> Self {
        Self::new(Slot::FIRST, hash)
    }

    pub fn slot(self) -> Slot {
        Slot::from_low_bits(self.0 >> u32::BITS)
    }

    pub fn hash(self) -> u32 {
        self.0 as u32
    }

    /// The position after `earlier`, and not after `self`, whose hash has the fewest leading bits.
    /// It separates the two with the shortest cursor.
    pub fn shortest_after(self, earlier: Self) -> Self {
        debug_assert!(earlier < self);
        let spare_bits = (self.0 ^ earlier.0).ilog2().min(u32::BITS);
        Self(self.0 >> spare_bits << spare_bits)
    }
}

/// The secret that keys the hash. Keyspaces with equal seeds accept each other's cursors.
///
/// Hashes must stay the same in every release and on every platform, or live cursors break.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Seed {
    key: [u8; 16],
    #[cfg(test)]
    mask: u32,
}

impl Seed {
    pub fn random() -> Result<Self, getrandom::Error> {
        let mut key = [0; 16];
        getrandom::fill(&mut key)?;
        Ok(Self::from_key(key))
    }

    /// The seed that a `hash-seed` setting stands for.
    pub fn from_phrase(phrase: &[u8]) -> Self {
        Self::from_key(sip128::SipHasher13::new().hash(phrase).as_bytes())
    }

    /// As files hold it.
    pub fn to_hex(self) -> String {
        format!("{:032x}", u128::from_be_bytes(self.key))
    }

    pub fn from_hex(text: &[u8]) -> Option<Self> {
        let is_whole = text.len() == 32 && text.iter().all(u8::is_ascii_hexdigit);
        let key = u128::from_str_radix(str::from_utf8(text).ok().filter(|_| is_whole)?, 16).ok()?;
        Some(Self::from_key(key.to_be_bytes()))
    }

    fn from_key(key: [u8; 16]) -> Self {
        Self {
            key,
            #[cfg(test)]
            mask: u32::MAX,
        }
    }

    /// Keeps only the hash bits in `mask`, so that entries tie.
    #[cfg(test)]
    pub fn masked(self, mask: u32) -> Self {
        Self { mask, ..self }
    }

    pub fn hash(&self, name: &[u8]) -> u32 {
        let hash = (SipHasher13::new_with_key(&self.key).hash(name) >> u32::BITS) as u32;
        #[cfg(test)]
        let hash = hash & self.mask;
        hash
    }

    pub fn position(&self, key: &[u8]) -> Position {
        Position::new(Slot::of(key), self.hash(key))
    }
}

/// A seed that is read on every lookup and hardly ever replaced. Its owner keeps the two apart.
pub struct ReplaceableSeed {
    halves: [AtomicU64; 2],
    #[cfg(test)]
    mask: u32,
}

impl From<Seed> for ReplaceableSeed {
    fn from(seed: Seed) -> Self {
        let replaceable = Self {
            halves: Default::default(),
            #[cfg(test)]
            mask: seed.mask,
        };
        replaceable.replace(seed);
        replaceable
    }
}

impl ReplaceableSeed {
    #[inline]
    pub fn get(&self) -> Seed {
        let [low, high] =
            self.halves.each_ref().map(|half| u128::from(half.load(Ordering::Relaxed)));
        Seed {
            key: (high << u64::BITS | low).to_le_bytes(),
            #[cfg(test)]
            mask: self.mask,
        }
    }

    pub fn replace(&self, seed: Seed) {
        let key = u128::from_le_bytes(seed.key);
        self.halves[0].store(key as u64, Ordering::Relaxed);
        self.halves[1].store((key >> u64::BITS) as u64, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashes_are_pinned() {
        let names: [&[u8]; 4] = [b"", b"a", b"user_token_12345", b"\xff\x00 more than two words"];
        let seed = Seed::from_key(std::array::from_fn(|index| index as u8));
        assert_eq!(
            names.map(|name| seed.hash(name)),
            [0xabac_0158, 0x1c26_97ab, 0x8969_703e, 0x1f3b_d67e]
        );
        let seed = Seed::from_phrase(b"keysweep");
        assert_eq!(
            names.map(|name| seed.hash(name)),
            [0x3993_a1af, 0xabe7_751b, 0xc9fa_4990, 0x1314_9af5]
        );
    }

    #[test]
    fn the_separator_is_the_shortest_prefix_that_parts_two_neighbours() {
        let at = |slot, hash| Position::new(Slot::new(slot).unwrap(), hash);
        assert_eq!(at(3, 0xB7FF_0001).shortest_after(at(3, 0xA123_4567)), at(3, 0xB000_0000));
        assert_eq!(at(3, 5).shortest_after(at(3, 4)), at(3, 5));
        assert_eq!(at(9, 0xFFFF_FFFF).shortest_after(at(3, 7)), at(9, 0));
    }
}
