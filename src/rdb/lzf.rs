//! LZF, in which Redis compresses strings. The one Rust crate for it is deprecated.
//!
//! ```text
//! 000LLLLL bytes…               L + 1 literal bytes
//! LLLddddd dddddddd             repeat L + 2 bytes from d + 1 back
//! 111ddddd LLLLLLLL dddddddd    repeat L + 9 bytes from d + 1 back
//! ```

/// `None` unless the result is exactly `len` bytes. `out` starts empty, and grows only with output.
pub fn decompress(mut input: &[u8], len: u64, out: &mut Vec<u8>) -> Option<()> {
    while let Some(&control) = input.split_off_first() {
        let (run, low_bits) = (usize::from(control >> 5), usize::from(control & 0x1F));
        if run == 0 {
            out.extend_from_slice(input.split_off(..=low_bits)?);
        } else {
            let mut next = || input.split_off_first().map(|&byte| usize::from(byte));
            let mut left = 2 + run + if run == 7 { next()? } else { 0 };
            let from = out.len().checked_sub((low_bits << 8 | next()?) + 1)?;
            // A repeat may overlap what it writes.
            while left > 0 {
                let copied = left.min(out.len() - from);
                out.extend_from_within(from..from + copied);
                left -= copied;
            }
        }
        if out.len() as u64 > len {
            return None;
        }
    }
    (out.len() as u64 == len).then_some(())
}

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MAX_REPEAT: usize = 264;
const TABLE_BITS: u32 = 12;
/// After each this many misses in a row the search moves a byte further, so noise costs little.
const MISSES_PER_STRIDE: usize = 32;

pub struct Compressor {
    /// Where some three bytes were last seen, by their hash. The positions of each input go on from those of
    /// the last, so it needs no clearing.
    last_seen: [usize; 1 << TABLE_BITS],
    start: usize,
    output: Vec<u8>,
}

impl Default for Compressor {
    fn default() -> Self {
        Self { last_seen: [0; _], start: 1, output: Vec::new() }
    }
}

impl Compressor {
    /// `None` if the result would be longer than `max_len`.
    pub fn compress(&mut self, input: &[u8], max_len: usize) -> Option<&[u8]> {
        let start = self.start;
        self.start += input.len();
        self.output.clear();
        let (mut at, mut done, mut misses) = (0, 0, 0);
        while let Some(&[a, b, c]) = input.get(at..at + 3) {
            let hash = u32::from_le_bytes([a, b, c, 0]).wrapping_mul(0x9E37_79B1);
            let seen = &mut self.last_seen[(hash >> (u32::BITS - TABLE_BITS)) as usize];
            let earlier = std::mem::replace(seen, start + at).checked_sub(start);
            let Some(from) =
                earlier.filter(|&it| at - it <= MAX_DISTANCE && input[it..it + 3] == [a, b, c])
            else {
                misses += 1;
                at += 1 + misses / MISSES_PER_STRIDE;
                continue;
            };
            let len = common_len(&input[from..], &input[at..input.len().min(at + MAX_REPEAT)]);
            self.put_literals(&input[done..at]);
            self.put_repeat(at - from, len);
            (at, done, misses) = (at + len, at + len, 0);
        }
        let rest = &input[done..];
        if self.output.len() + rest.len() + rest.len().div_ceil(MAX_LITERALS) > max_len {
            return None;
        }
        self.put_literals(rest);
        Some(&self.output)
    }

    fn put_literals(&mut self, bytes: &[u8]) {
        for run in bytes.chunks(MAX_LITERALS) {
            self.output.push(run.len() as u8 - 1);
            self.output.extend_from_slice(run);
        }
    }

    fn put_repeat(&mut self, distance: usize, len: usize) {
        let [high, low] = (distance as u16 - 1).to_be_bytes();
        match len.checked_sub(9) {
            None => self.output.extend([(len as u8 - 2) << 5 | high, low]),
            Some(more) => self.output.extend([0xE0 | high, more as u8, low]),
        }
    }
}

fn common_len(first: &[u8], second: &[u8]) -> usize {
    let words = first.as_chunks::<8>().0.iter().zip(second.as_chunks::<8>().0);
    let whole = 8 * words.take_while(|(a, b)| a == b).count();
    whole + first[whole..].iter().zip(&second[whole..]).take_while(|(a, b)| a == b).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_compressed_comes_back_and_noise_is_left_alone() {
        let (mut rng, mut compressor) = (fastrand::Rng::with_seed(1), Compressor::default());
        for round in 0..600 {
            let (mut input, len) = (vec![rng.u8(..)], rng.usize(..1 << (round % 16)));
            while input.len() < len {
                let distance =
                    [1, rng.usize(1..40), MAX_DISTANCE, MAX_DISTANCE + 1][rng.usize(..4)];
                let from = input.len().saturating_sub(distance);
                (from..from + rng.usize(..1 << (round % 10))).for_each(|at| input.push(input[at]));
                input.extend((0..rng.usize(..40)).map(|_| rng.u8(..)));
            }
            let mut output = Vec::new();
            let compressed = compressor.compress(&input, usize::MAX).unwrap();
            assert_eq!(decompress(compressed, input.len() as u64, &mut output), Some(()));
            assert_eq!(output, input, "round {round}");
        }
        assert!(compressor.compress(&[7; 10_000], 130).is_some());
        let noise: Vec<u8> = (0..10_000).map(|_| rng.u8(..)).collect();
        assert_eq!(compressor.compress(&noise, noise.len()), None);
    }
}
