//! The arguments of one request.

use std::ops::{Index, Range};

/// Byte strings that borrow from the buffer they arrived in. A command's name is at index 0.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    bytes: &'a [u8],
    spans: &'a [Range<usize>],
}

/// A command's short name as one number, in the case in which it was sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Spelling(u64);

impl<'a> Args<'a> {
    pub(super) fn new(bytes: &'a [u8], spans: &'a [Range<usize>]) -> Self {
        Self { bytes, spans }
    }

    pub fn len(self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| &self.bytes[span.clone()])
    }

    /// `None` for a name of more than seven bytes, and for some that end their buffer.
    #[inline]
    pub fn spelling(self) -> Option<Spelling> {
        let name = self.spans.first().filter(|span| span.len() < size_of::<u64>())?;
        let word = u64::from_le_bytes(*self.bytes.get(name.start..)?.first_chunk()?);
        let mark = 1 << (8 * name.len());
        Some(Spelling(word & (mark - 1) | mark))
    }

    /// The sum of their lengths.
    pub fn total_bytes(self) -> usize {
        self.spans.iter().map(Range::len).sum()
    }

    /// All but the first `count`.
    pub fn skip(self, count: usize) -> Self {
        Self { spans: &self.spans[count.min(self.len())..], ..self }
    }

    /// The first `count`.
    pub fn take(self, count: usize) -> Self {
        Self { spans: &self.spans[..count.min(self.len())], ..self }
    }

    pub fn iter(self) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        self.spans.iter().map(|span| &self.bytes[span.clone()])
    }

    /// The arguments two at a time, unless their number is odd.
    pub fn pairs(self) -> Option<impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone> {
        let (pairs, odd) = self.spans.as_chunks();
        let resolve = |[first, second]: &[Range<usize>; 2]| {
            (&self.bytes[first.clone()], &self.bytes[second.clone()])
        };
        odd.is_empty().then(|| pairs.iter().map(resolve))
    }
}

impl Index<usize> for Args<'_> {
    type Output = [u8];

    fn index(&self, index: usize) -> &[u8] {
        &self.bytes[self.spans[index].clone()]
    }
}

/// Arguments that outlive their request.
#[derive(Default)]
pub struct OwnedArgs {
    bytes: Vec<u8>,
    spans: Vec<Range<usize>>,
}

impl OwnedArgs {
    pub fn as_args(&self) -> Args<'_> {
        Args::new(&self.bytes, &self.spans)
    }

    pub fn push(&mut self, arg: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(arg);
        self.spans.push(start..self.bytes.len());
    }

    /// In bytes.
    #[inline]
    pub fn memory(&self) -> usize {
        self.bytes.capacity() + self.spans.capacity() * size_of::<Range<usize>>()
    }

    /// Keeps room for an ordinary request.
    pub fn clear(&mut self) {
        const KEPT_BYTES: usize = 16 * 1024;
        self.spans.clear();
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES);
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for OwnedArgs {
    fn from_iter<I: IntoIterator<Item = T>>(args: I) -> Self {
        let mut owned = Self::default();
        args.into_iter().for_each(|arg| owned.push(arg.as_ref()));
        owned
    }
}
