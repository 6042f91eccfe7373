//! A string as an array of bits. Bit 0 is the highest of the first byte.

mod field;

use std::ops::Range;

pub use field::{Field, Overflow, Signedness};

const WORD_BYTES: usize = size_of::<u64>();

/// The bits past the end are clear.
pub fn get(text: &[u8], index: usize) -> bool {
    text.get(index / 8).is_some_and(|byte| byte & mask(index) != 0)
}

/// `index` lies within the string.
pub fn set(text: &mut [u8], index: usize, bit: bool) {
    if get(text, index) != bit {
        text[index / 8] ^= mask(index);
    }
}

/// The number of set bits in `range`, which lies within the string.
pub fn count(text: &[u8], range: Range<usize>) -> usize {
    let Split { head, words, tail } = Split::of(text, range);
    let in_words = words.iter().map(|word| u64::from_ne_bytes(*word).count_ones() as usize);
    head.chain(tail).filter(|&index| get(text, index)).count() + in_words.sum::<usize>()
}

/// The first index in `range`, which lies within the string, that holds `bit`.
pub fn find(text: &[u8], range: Range<usize>, bit: bool) -> Option<usize> {
    let Split { head, words, tail } = Split::of(text, range);
    let without = [if bit { 0 } else { u8::MAX }; WORD_BYTES];
    let search = |mut range: Range<usize>| range.find(|&index| get(text, index) == bit);
    search(head.clone()).or_else(|| {
        let skipped = words.iter().take_while(|&&word| word == without).count();
        search(head.end + skipped * WORD_BYTES * 8..tail.end)
    })
}

fn mask(index: usize) -> u8 {
    0x80 >> (index % 8)
}

/// A range of bits as whole words, and the few bits on either side of them.
struct Split<'a> {
    head: Range<usize>,
    words: &'a [[u8; WORD_BYTES]],
    tail: Range<usize>,
}

impl<'a> Split<'a> {
    fn of(text: &'a [u8], Range { start, end }: Range<usize>) -> Self {
        let aligned = start.next_multiple_of(8).min(end);
        let (words, _) = text[aligned / 8..end / 8].as_chunks();
        Self { head: start..aligned, words, tail: aligned + words.len() * WORD_BYTES * 8..end }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    And,
    Or,
    Xor,
    /// Of one source.
    Not,
}

impl Operation {
    /// The result is as long as the longest source. The others count as padded with zeros.
    pub fn apply(self, sources: &[&[u8]]) -> Vec<u8> {
        let lengths = sources.iter().map(|source| source.len());
        let mut result = vec![0; lengths.clone().max().unwrap_or(0)];
        if self == Self::And {
            result[..lengths.min().unwrap_or(0)].fill(u8::MAX);
        }
        for source in sources {
            let pairs = result.iter_mut().zip(*source);
            match self {
                Self::And => pairs.for_each(|(into, byte)| *into &= byte),
                Self::Or => pairs.for_each(|(into, byte)| *into |= byte),
                Self::Xor => pairs.for_each(|(into, byte)| *into ^= byte),
                Self::Not => pairs.for_each(|(into, byte)| *into = !byte),
            }
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_range_is_counted_and_searched_as_it_is_bit_by_bit() {
        let text = [&[0x12][..], &[0; 17], &[0x01], &[0xff; 17], &[0xe7]].concat();
        let len = text.len() * 8;
        for range in (0..=len).flat_map(|start| (start..=len).map(move |end| start..end)) {
            let holding = |bit| {
                range.clone().filter({
                    let text = &text;
                    move |&index| get(text, index) == bit
                })
            };
            assert_eq!(count(&text, range.clone()), holding(true).count(), "{range:?}");
            for bit in [false, true] {
                assert_eq!(find(&text, range.clone(), bit), holding(bit).next(), "{range:?}");
            }
        }
    }
}
