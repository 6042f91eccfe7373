//! HyperLogLog in Redis's format, so that a value can move between the two as a string.
//!
//! ```text
//! | "HYLL" | encoding: u8 | 3 unused | cached count: u64, little-endian | registers |
//! ```
//!
//! A client can store any string, so nothing in one is trusted.

mod dense;
mod estimate;
mod observation;
mod self_test;
mod sparse;

use std::{borrow::Cow, ops::Range};

use observation::Observation;
pub use self_test::self_test;
pub use sparse::Run;

const INDEX_BITS: u32 = 14;
const REGISTER_COUNT: usize = 1 << INDEX_BITS;

const MAGIC: &[u8] = b"HYLL";
const ENCODING_AT: usize = 4;
const CACHE: Range<usize> = 8..16;
/// In the cache's last byte.
const STALE: u8 = 0x80;
const HEADER_BYTES: usize = CACHE.end;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Dense = 0,
    Sparse = 1,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Invalid {
    /// The string is something else.
    Header,
    /// Its runs do not add up to the number of registers.
    Registers,
}

/// A string with a sound header. It is copied on its first change, so that what is stored stays as
/// it was if a later step finds it corrupt.
pub struct HyperLogLog<'a>(Cow<'a, [u8]>);

impl Default for HyperLogLog<'_> {
    fn default() -> Self {
        let mut text = MAGIC.to_vec();
        text.resize(HEADER_BYTES, 0);
        text[ENCODING_AT] = Encoding::Sparse as u8;
        text.extend(Run::LongZeros(REGISTER_COUNT).bytes());
        let mut empty = Self(text.into());
        empty.forget_count();
        empty
    }
}

impl<'a> HyperLogLog<'a> {
    pub fn parse(text: &'a [u8]) -> Result<Self, Invalid> {
        let (header, body) = text.split_at_checked(HEADER_BYTES).ok_or(Invalid::Header)?;
        let is_known = header[ENCODING_AT] == Encoding::Sparse as u8
            || (header[ENCODING_AT] == Encoding::Dense as u8 && body.len() == dense::BYTES);
        (header.starts_with(MAGIC) && is_known).then_some(Self(text.into())).ok_or(Invalid::Header)
    }

    /// The string to store, unless it is still the one that was parsed.
    pub fn into_changed(self) -> Option<Box<[u8]>> {
        match self.0 {
            Cow::Borrowed(_) => None,
            Cow::Owned(text) => Some(text.into()),
        }
    }

    pub fn encoding(&self) -> Encoding {
        if self.0[ENCODING_AT] == Encoding::Dense as u8 {
            Encoding::Dense
        } else {
            Encoding::Sparse
        }
    }

    /// Those of a sparse one.
    pub fn runs(&self) -> Option<impl Iterator<Item = Run>> {
        (self.encoding() == Encoding::Sparse).then(|| sparse::runs(self.body()))
    }

    pub fn registers(&self) -> Result<Registers, Invalid> {
        let mut registers = Registers::default();
        registers.include(self)?;
        Ok(registers)
    }

    pub fn cached_count(&self) -> Option<i64> {
        let count = i64::from_le_bytes(*self.0[CACHE].first_chunk()?);
        (count >= 0).then_some(count)
    }

    pub fn cache_count(&mut self, count: i64) {
        self.0.to_mut()[CACHE].copy_from_slice(&count.to_le_bytes());
    }

    /// Ignores the cache.
    pub fn count(&self) -> Result<i64, Invalid> {
        let mut histogram = estimate::Histogram::default();
        match self.encoding() {
            Encoding::Dense => dense::values(self.body()).for_each(|value| histogram.add(value, 1)),
            Encoding::Sparse => {
                sparse::visit(self.body(), |span, value| histogram.add(value, span.len()))?
            }
        }
        Ok(histogram.cardinality())
    }

    /// A sparse string that would grow past `max_sparse_bytes` becomes dense.
    pub fn add(&mut self, element: &[u8], max_sparse_bytes: usize) -> Result<(), Invalid> {
        self.raise(Observation::of(element), max_sparse_bytes)
    }

    /// Adds all that `registers` have seen. This always counts as a change.
    pub fn merge(&mut self, registers: &Registers, max_sparse_bytes: usize) -> Result<(), Invalid> {
        self.forget_count();
        let mut seen = registers.values().enumerate().filter(|&(_, rank)| rank > 0);
        seen.try_for_each(|(index, rank)| self.raise(Observation { index, rank }, max_sparse_bytes))
    }

    pub fn make_dense(&mut self) -> Result<(), Invalid> {
        if self.encoding() == Encoding::Sparse {
            let mut text = self.0[..HEADER_BYTES].to_vec();
            text[ENCODING_AT] = Encoding::Dense as u8;
            text.resize(HEADER_BYTES + dense::BYTES, 0);
            sparse::visit(self.body(), |span, value| {
                if value > 0 {
                    span.for_each(|index| dense::set(&mut text[HEADER_BYTES..], index, value));
                }
            })?;
            self.0 = text.into();
        }
        Ok(())
    }

    fn raise(&mut self, seen: Observation, max_sparse_bytes: usize) -> Result<(), Invalid> {
        if self.encoding() == Encoding::Sparse && seen.rank <= sparse::MAX_VALUE {
            let Some(edit) = sparse::Edit::plan(self.body(), seen)? else { return Ok(()) };
            if edit.growth() == 0 || self.0.len() + edit.growth() <= max_sparse_bytes {
                edit.apply(self.0.to_mut(), HEADER_BYTES);
                self.forget_count();
                return Ok(());
            }
        }
        self.make_dense()?;
        if dense::get(self.body(), seen.index) < seen.rank {
            dense::set(&mut self.0.to_mut()[HEADER_BYTES..], seen.index, seen.rank);
            self.forget_count();
        }
        Ok(())
    }

    fn forget_count(&mut self) {
        self.0.to_mut()[CACHE.end - 1] |= STALE;
    }

    fn body(&self) -> &[u8] {
        &self.0[HEADER_BYTES..]
    }
}

/// A union, with a byte for each register.
pub struct Registers(Vec<u8>);

impl Default for Registers {
    fn default() -> Self {
        Self(vec![0; REGISTER_COUNT])
    }
}

impl Registers {
    pub fn include(&mut self, other: &HyperLogLog<'_>) -> Result<(), Invalid> {
        let raise = |register: &mut u8, value: u8| *register = value.max(*register);
        if other.encoding() == Encoding::Sparse {
            return sparse::visit(other.body(), |span, value| {
                if value > 0 {
                    self.0[span].iter_mut().for_each(|register| raise(register, value));
                }
            });
        }
        let pairs = self.0.iter_mut().zip(dense::values(other.body()));
        pairs.for_each(|(register, value)| raise(register, value));
        Ok(())
    }

    pub fn values(&self) -> impl ExactSizeIterator<Item = u8> {
        self.0.iter().copied()
    }

    pub fn count(&self) -> i64 {
        let mut histogram = estimate::Histogram::default();
        self.values().for_each(|value| histogram.add(value, 1));
        histogram.cardinality()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_self_test_passes() {
        assert_eq!(self_test(), Ok(()));
    }

    #[test]
    fn a_damaged_string_is_refused_by_every_reader_or_by_none() {
        let (mut rng, mut refused) = (fastrand::Rng::with_seed(5), 0);
        for _ in 0..300 {
            let mut sound = HyperLogLog::default();
            (0..rng.u8(..)).for_each(|element| sound.add(&[element], 3000).unwrap());
            let mut text = sound.into_changed().unwrap().into_vec();
            let at = rng.usize(HEADER_BYTES..text.len());
            match rng.u8(..3) {
                0 => text[at] = rng.u8(..),
                1 => text.truncate(at),
                _ => text.push(rng.u8(..)),
            }
            let parse = || HyperLogLog::parse(&text).unwrap();
            let count = parse().count();
            assert_eq!(parse().registers().map(|it| it.count()), count);
            assert_eq!(parse().make_dense().is_ok(), count.is_ok());
            let mut grown = parse();
            let added = (0..50).try_for_each(|it| grown.add(&[it, it], rng.usize(..9000)));
            assert!(added.is_ok() || count.is_err());
            refused += usize::from(count.is_err());
        }
        assert!(refused > 200, "{refused}");
    }

    #[test]
    fn full_registers_give_a_count_that_can_be_cached() {
        for value in [51, 63] {
            assert_eq!(Registers(vec![value; REGISTER_COUNT]).count(), i64::MAX);
        }
    }
}
