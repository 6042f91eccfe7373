//! What a HyperLogLog keeps of an element. The hash and its seed are part of the format.

use super::INDEX_BITS;

pub const MAX_RANK: u8 = (u64::BITS - INDEX_BITS + 1) as u8;
const SEED: u64 = 0xadc8_3b19;

#[derive(Clone, Copy)]
pub struct Observation {
    /// A register's.
    pub index: usize,
    /// Where the lowest set bit is in the rest of the hash, counted from 1.
    pub rank: u8,
}

impl Observation {
    pub fn of(element: &[u8]) -> Self {
        let hash = murmur_64a(element);
        let rank = (hash >> INDEX_BITS).trailing_zeros() as u8 + 1;
        Self { index: (hash % (1 << INDEX_BITS)) as usize, rank: rank.min(MAX_RANK) }
    }
}

/// Austin Appleby's MurmurHash64A.
fn murmur_64a(bytes: &[u8]) -> u64 {
    let multiply = |value: u64| value.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |value: u64| value ^ value >> 47;

    let (words, rest) = bytes.as_chunks();
    let mut hash = words.iter().fold(SEED ^ multiply(bytes.len() as u64), |hash, &word| {
        multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(word)))))
    });
    if !rest.is_empty() {
        hash = multiply(hash ^ rest.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(multiply(fold(hash)))
}
