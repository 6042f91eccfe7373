//! Redis Cluster's mapping from keys to slots.

use std::{fmt, sync::LazyLock};

use memchr::memchr;
use serde::{Deserialize, Serialize};

/// One of the 16,384 parts of the keyspace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "u16", try_from = "u16")]
pub struct Slot(u16);

impl From<Slot> for u16 {
    fn from(slot: Slot) -> Self {
        slot.0
    }
}

impl TryFrom<u16> for Slot {
    type Error = &'static str;

    fn try_from(index: u16) -> Result<Self, Self::Error> {
        Self::new(index.into()).ok_or("there is no such slot")
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

impl Slot {
    pub const BITS: u32 = 14;
    pub const COUNT: usize = 1 << Self::BITS;
    pub const FIRST: Self = Self(0);

    pub fn new(index: usize) -> Option<Self> {
        (index < Self::COUNT).then_some(Self(index as u16))
    }

    pub fn from_low_bits(bits: u64) -> Self {
        Self((bits % Self::COUNT as u64) as u16)
    }

    pub fn of(key: &[u8]) -> Self {
        Self::checksum(if surely_lacks_brace(key) { key } else { hash_tag(key).unwrap_or(key) })
    }

    /// The slot of every key that starts with `prefix`, if a complete `{tag}` in it settles that.
    pub fn of_prefix(prefix: &[u8]) -> Option<Self> {
        hash_tag(prefix).map(Self::checksum)
    }

    /// The least number whose digits, as a key or a `{tag}`, lie in this slot.
    pub fn tag(self) -> u32 {
        static TAGS: LazyLock<Vec<u32>> = LazyLock::new(|| {
            const ENOUGH: u32 = 110_000;
            let mut tags = vec![0; Slot::COUNT];
            for tag in (0..ENOUGH).rev() {
                tags[Slot::of(itoa::Buffer::new().format(tag).as_bytes()).index()] = tag;
            }
            tags
        });
        TAGS[self.index()]
    }

    pub fn index(self) -> usize {
        self.0.into()
    }

    fn checksum(bytes: &[u8]) -> Self {
        Self::from_low_bits(crc16(bytes).into())
    }
}

/// CRC-16/XMODEM. It takes eight bytes at a step, whose lookups do not wait for each other.
fn crc16(bytes: &[u8]) -> u16 {
    let of_word = |word: u64| {
        let lookups = CRC_TABLES.iter().zip(word.to_le_bytes());
        lookups.fold(0, |crc, (table, byte)| crc ^ table[usize::from(byte)])
    };
    // Leading zeros change nothing, so the odd bytes make the first word.
    let (odd, words) = bytes.as_rchunks();
    let first = of_word(odd.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)));
    words
        .iter()
        .fold(first, |crc, &word| of_word(u64::from_be_bytes(word) ^ (u64::from(crc) << 48)))
}

/// Table `n` has the checksum of each byte with `n` zeros after it.
static CRC_TABLES: [[u16; 256]; 8] = {
    const POLYNOMIAL: u16 = 0x1021;
    let (mut tables, mut byte) = ([[0; 256]; 8], 0);
    while byte < 256 {
        let (mut crc, mut bit) = ((byte as u16) << 8, 0);
        while bit < 64 {
            crc = (crc << 1) ^ ((crc >> 15) * POLYNOMIAL);
            tables[bit / 8][byte] = crc;
            bit += 1;
        }
        byte += 1;
    }
    tables
};

/// Looks at a word at a time. For a name of the usual length, `memchr` would take a byte.
#[inline]
fn surely_lacks_brace(key: &[u8]) -> bool {
    const ONES: u64 = u64::MAX / 0xFF;
    const MAX_BYTES: usize = 48;
    let lacks = |word: &[u8; 8]| {
        let zeroed = u64::from_ne_bytes(*word) ^ (ONES * u64::from(b'{'));
        zeroed.wrapping_sub(ONES) & !zeroed & (ONES << 7) == 0
    };
    key.len() <= MAX_BYTES
        && key.last_chunk().is_some_and(lacks)
        && key.as_chunks().0.iter().all(lacks)
}

/// What lies between the first `{` and the next `}`, unless that is nothing.
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr(b'{', key)? + 1..];
    let tag = &rest[..memchr(b'}', rest)?];
    (!tag.is_empty()).then_some(tag)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_slot_has_a_tag() {
        assert!(
            (0..)
                .map_while(Slot::new)
                .all(|slot| Slot::of(slot.tag().to_string().as_bytes()) == slot)
        );
    }

    #[test]
    fn slots_are_those_of_redis_cluster() {
        assert_eq!(Slot::of(b"123456789").index(), 0x31C3);
        assert_eq!(Slot::of(b"foo").index(), 12182);
        assert_eq!(Slot::of(b"").index(), 0);
    }

    #[test]
    fn the_checksum_agrees_with_another_at_every_length() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in (0..5000).map(|round| round % 50) {
            let bytes: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
            assert_eq!(crc16(&bytes), crc16::State::<crc16::XMODEM>::calculate(&bytes));
        }
    }

    #[test]
    fn only_the_first_braces_can_hold_a_tag() {
        assert_eq!(Slot::of(b"a{foo}b{bar}"), Slot::of(b"foo"));
        assert_eq!(hash_tag(b"a{{foo}}"), Some(&b"{foo"[..]));
        assert_eq!(hash_tag(b"a{}{foo}"), None);
        assert_eq!(Slot::of_prefix(b"a{foo"), None);
        assert_eq!(Slot::of_prefix(b"a{foo}"), Some(Slot::of(b"foo")));
    }

    #[test]
    fn a_tag_is_found_wherever_it_lies() {
        for (len, at) in (3..70).flat_map(|len| (0..len - 2).map(move |at| (len, at))) {
            let mut key = vec![b'z'; len];
            key[at..at + 3].copy_from_slice(b"{a}");
            assert_eq!(Slot::of(&key), Slot::of(b"a"), "at {at} of {len}");
        }
    }
}
