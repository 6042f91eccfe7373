//! Integers in ascending order, each in as many bytes as the widest needs.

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
        let width = self.view().width().max(width_of(integer));
        if width > self.view().width() {
            let widened =
                self.view().iter().flat_map(|it| it.to_le_bytes().into_iter().take(width));
            self.bytes = fitted(widened.collect());
        }
        let at = index * width;
        splice_bytes(&mut self.bytes, at..at, &[&integer.to_le_bytes()[..width]]);
        self.len += 1;
        true
    }

    /// Tells whether it was there.
    pub fn remove(&mut self, integer: i64) -> bool {
        let (Ok(index), width) = (self.view().search(integer), self.view().width()) else {
            return false;
        };
        splice_bytes(&mut self.bytes, index * width..(index + 1) * width, &[]);
        self.len -= 1;
        true
    }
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
        read_signed(&self.bytes[index * self.width()..][..self.width()])
    }

    pub fn iter(self) -> impl Iterator<Item = i64> + use<'a> {
        self.bytes.chunks_exact(self.width()).map(read_signed)
    }

    /// Its index, or else the one at which it belongs.
    pub fn search(self, integer: i64) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len);
        while low < high {
            let middle = low.midpoint(high);
            match self.get(middle).cmp(&integer) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return Ok(middle),
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    fn width(self) -> usize {
        self.bytes.len().checked_div(self.len).unwrap_or(1)
    }
}
