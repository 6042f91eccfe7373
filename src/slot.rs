//! Redis Cluster's mapping from keys to slots.

use std::{fmt, sync::LazyLock};

use crc16::{State, XMODEM};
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
        if surely_lacks_brace(key) { Self::checksum(key) } else { Self::of_any(key) }
    }

    /// Apart, so that the usual key saves no registers for the calls of `memchr`.
    #[inline(never)]
    fn of_any(key: &[u8]) -> Self {
        Self::checksum(hash_tag(key).unwrap_or(key))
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

    #[inline]
    fn checksum(bytes: &[u8]) -> Self {
        let crc = match bytes.len() {
            ..MIN_BYTES_BY_WORDS => State::<XMODEM>::calculate(bytes),
            _ => crc16_by_words(bytes),
        };
        Self::from_low_bits(crc.into())
    }
}

/// Against the crate's checksum, our own takes 53 instructions and 11 ns off finding the position of a
/// key of this length, and more off a longer one. That is about 3% of the time of a pipelined GET.
const MIN_BYTES_BY_WORDS: usize = 10;

/// CRC-16/XMODEM. It takes eight bytes at a step, whose lookups do not wait for each other.
#[inline]
fn crc16_by_words(bytes: &[u8]) -> u16 {
    let look_up = |byte: u8, zeros: usize| CRC_TABLES[zeros][usize::from(byte)];
    let (odd, words) = bytes.as_rchunks::<8>();
    let first =
        odd.iter().rev().zip(0..8).fold(0, |crc, (&byte, zeros)| crc ^ look_up(byte, zeros));
    words.iter().fold(first, |crc, word| {
        let carried = crc.to_be_bytes();
        let byte = |at: usize| word[at] ^ carried.get(at).unwrap_or(&0);
        (0..8).fold(0, |crc, zeros| crc ^ look_up(byte(7 - zeros), zeros))
    })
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

/// For a name of the usual length, this takes fewer instructions than a call of `memchr`.
#[inline]
fn surely_lacks_brace(key: &[u8]) -> bool {
    match key.len() {
        4..8 => ends_lack_brace::<4>(key),
        8..16 => ends_lack_brace::<8>(key),
        16..=32 => ends_lack_brace::<16>(key),
        33..=64 => ends_lack_brace::<32>(key),
        _ => false,
    }
}

/// Looks at the first and the last `N` bytes. With no early exit, the loop becomes a few vector compares.
#[inline]
fn ends_lack_brace<const N: usize>(key: &[u8]) -> bool {
    let (Some(first), Some(last)) = (key.first_chunk::<N>(), key.last_chunk::<N>()) else {
        return false;
    };
    !first
        .iter()
        .zip(last)
        .fold(false, |found, (&one, &other)| found | (one == b'{') | (other == b'{'))
}

/// What lies between the first `{` and the next `}`, unless that is nothing.
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[find(b'{', key)? + 1..];
    let tag = &rest[..find(b'}', rest)?];
    (!tag.is_empty()).then_some(tag)
}

/// Looks at a word at a time, since a tag mostly ends before `memchr` would have got going.
#[inline]
fn find(wanted: u8, bytes: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::MAX / 0xFF;
    const MAX_BYTES: usize = 64;
    if bytes.len() > MAX_BYTES {
        return memchr(wanted, bytes);
    }
    let (words, odd) = bytes.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        let zeroed = u64::from_le_bytes(*word) ^ (ONES * u64::from(wanted));
        // A borrow can mark a byte wrongly, but only after one that is rightly marked.
        let marks = zeroed.wrapping_sub(ONES) & !zeroed & (ONES << 7);
        if marks != 0 {
            return Some(index * 8 + marks.trailing_zeros() as usize / 8);
        }
    }
    odd.iter().position(|&byte| byte == wanted).map(|at| words.len() * 8 + at)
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
            assert_eq!(crc16_by_words(&bytes), State::<XMODEM>::calculate(&bytes));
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

    #[test]
    fn any_key_has_the_slot_that_the_plain_rule_gives() {
        let mut rng = fastrand::Rng::with_seed(2);
        for round in 0..20_000 {
            // The braces' neighbours are the bytes that a search by words could take for them.
            let byte = |_| if rng.u8(..8) == 0 { rng.u8(b'z'..=b'~') } else { rng.u8(..) };
            let key: Vec<u8> = (0..round % 140).map(byte).collect();
            let tag = key.iter().position(|&byte| byte == b'{').and_then(|open| {
                let len = key[open + 1..].iter().position(|&byte| byte == b'}')?;
                (len > 0).then(|| &key[open + 1..][..len])
            });
            let crc = State::<XMODEM>::calculate(tag.unwrap_or(&key));
            assert_eq!(Slot::of(&key).index(), usize::from(crc) % Slot::COUNT, "{key:?}");
        }
    }
}
