//! Integers in ascending order, each as its distance from one base, in as many bytes as the farthest needs.
//!
//! ```text
//! | width: u8 | width bytes for each | the base, signed, in 0 to 8 bytes |
//! ```
//!
//! Ids and times mostly lie close together, however large they are.

use super::element::{read_signed, width_of};
use crate::{
    boxed::{fitted, splice_bytes},
    dict::HeapSize,
};

#[derive(Clone, Default)]
pub struct Integers {
    bytes: Box<[u8]>,
    len: usize,
}

#[derive(Clone, Copy, Default)]
pub struct IntegersRef<'a> {
    bytes: &'a [u8],
    len: usize,
}

impl HeapSize for Integers {
    fn heap_size(&self) -> usize {
        self.bytes.heap_size()
    }
}

#[derive(Clone, Copy)]
struct Frame {
    base: i64,
    width: usize,
}

impl Frame {
    /// The narrowest that has both. Unless it can start at 0, it leaves as much room below them as above.
    fn around(least: i64, most: i64) -> Self {
        let span = most.abs_diff(least);
        let from_zero = Self { base: 0, width: (span | 1).ilog2() as usize / 8 + 1 };
        if least >= 0 && from_zero.distance(most).is_some() {
            return from_zero;
        }
        let room = (from_zero.max_distance() - span) / 2;
        Self { base: least.saturating_sub_unsigned(room), ..from_zero }
    }

    fn max_distance(self) -> u64 {
        u64::MAX >> (u64::BITS as usize - 8 * self.width)
    }

    fn distance(self, integer: i64) -> Option<u64> {
        Some(integer.abs_diff(self.base))
            .filter(|&it| integer >= self.base && it <= self.max_distance())
    }

    #[inline]
    fn read(self, distance: &[u8]) -> i64 {
        self.base.wrapping_add_unsigned(
            distance.iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte)),
        )
    }
}

impl Integers {
    /// They come from [`Self::into_parts`].
    pub fn from_parts(bytes: Box<[u8]>, len: usize) -> Self {
        Self { bytes, len }
    }

    pub fn into_parts(self) -> (Box<[u8]>, usize) {
        (self.bytes, self.len)
    }

    pub fn view(&self) -> IntegersRef<'_> {
        IntegersRef { bytes: &self.bytes, len: self.len }
    }

    /// Tells whether it is new.
    pub fn insert(&mut self, integer: i64) -> bool {
        let Err(index) = self.view().search(integer) else { return false };
        let (frame, _) = self.view().parts();
        if let Some(distance) = frame.distance(integer).filter(|_| self.len > 0) {
            let at = 1 + index * frame.width;
            splice_bytes(&mut self.bytes, at..at, &[&distance.to_le_bytes()[..frame.width]]);
        } else {
            let mut all: Vec<i64> = self.view().iter().collect();
            all.insert(index, integer);
            self.bytes = encode(&all);
        }
        self.len += 1;
        true
    }

    /// Tells whether it was there.
    pub fn remove(&mut self, integer: i64) -> bool {
        let Ok(index) = self.view().search(integer) else { return false };
        let width = self.view().parts().0.width;
        splice_bytes(&mut self.bytes, 1 + index * width..1 + (index + 1) * width, &[]);
        self.len -= 1;
        true
    }
}

/// There is at least one.
fn encode(ascending: &[i64]) -> Box<[u8]> {
    let Frame { base, width } = Frame::around(ascending[0], ascending[ascending.len() - 1]);
    let mut bytes = Vec::with_capacity(1 + ascending.len() * width + size_of::<i64>());
    bytes.push(width as u8);
    ascending.iter().for_each(|it| bytes.extend(&it.abs_diff(base).to_le_bytes()[..width]));
    bytes.extend(&base.to_le_bytes()[..if base == 0 { 0 } else { width_of(base) }]);
    fitted(bytes)
}

impl<'a> IntegersRef<'a> {
    /// They are those of an [`Integers`].
    pub fn from_parts(bytes: &'a [u8], len: usize) -> Self {
        Self { bytes, len }
    }

    pub fn to_integers(self) -> Integers {
        Integers { bytes: self.bytes.into(), len: self.len }
    }

    pub fn len(self) -> usize {
        self.len
    }

    pub fn get(self, index: usize) -> i64 {
        let (frame, distances) = self.parts();
        frame.read(&distances[index * frame.width..][..frame.width])
    }

    pub fn iter(self) -> impl Iterator<Item = i64> + use<'a> {
        let (frame, distances) = self.parts();
        distances.chunks_exact(frame.width).map(move |distance| frame.read(distance))
    }

    /// Its index, or else the one at which it belongs.
    pub fn search(self, integer: i64) -> Result<usize, usize> {
        let ((frame, distances), mut low, mut high) = (self.parts(), 0, self.len);
        while low < high {
            let middle = low.midpoint(high);
            match frame.read(&distances[middle * frame.width..][..frame.width]).cmp(&integer) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return Ok(middle),
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    fn parts(self) -> (Frame, &'a [u8]) {
        let (&width, rest) = self.bytes.split_first().unwrap_or((&1, &[]));
        let (distances, base) = rest.split_at(self.len * usize::from(width));
        (Frame { base: read_signed(base), width: width.into() }, distances)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn any_integers_come_back_and_close_ones_take_few_bytes() {
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..2000 {
            let centre = [0, i64::MIN, i64::MAX, rng.i64(..) >> rng.u32(..64)][round % 4];
            let (mut integers, mut model, shift) =
                (Integers::default(), BTreeSet::new(), rng.u32(..64));
            for _ in 0..30 {
                let integer = centre.saturating_add(rng.i64(..) >> shift);
                assert_eq!(integers.insert(integer), model.insert(integer));
                if rng.u8(..3) == 0 {
                    let drawn = integers.view().get(rng.usize(..model.len()));
                    assert!(
                        integers.remove(drawn) && model.remove(&drawn) && !integers.remove(drawn)
                    );
                }
                assert!(integers.view().iter().eq(model.iter().copied()), "round {round}");
            }
        }
        let mut times = Integers::default();
        (0..100).rev().for_each(|step| _ = times.insert(1_800_000_000_000 + 600 * step));
        assert_eq!(times.into_parts().0.len(), 1 + 100 * 2 + 6);
    }
}
