//! Compressing the long strings of a file or a payload.

use std::ops::Range;

use super::{
    lzf::Compressor,
    output::{Sink, put_len},
};

const COMPRESSED: u8 = 0xC3;
/// Its marker and second length take about this much.
const MIN_SAVED_BYTES: usize = 4;

/// A sink that follows `rdbcompression`.
pub struct Compressing<S> {
    pub inner: S,
    is_on: bool,
    /// It is made for the first long string.
    compressor: Option<Box<Compressor>>,
}

impl<S> Compressing<S> {
    pub fn new(inner: S, is_on: bool) -> Self {
        Self { inner, is_on, compressor: None }
    }
}

impl<S: Sink> Sink for Compressing<S> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.inner.put(bytes);
    }

    fn put_long_string(&mut self, text: &[u8]) {
        let compressor = self.is_on.then(|| self.compressor.get_or_insert_default());
        let Some(shorter) =
            compressor.and_then(|it| it.compress(text, text.len() - MIN_SAVED_BYTES))
        else {
            return self.inner.put_long_string(text);
        };
        self.inner.put(&[COMPRESSED]);
        put_len(&mut self.inner, shorter.len());
        put_len(&mut self.inner, text.len());
        self.inner.put(shorter);
    }
}

/// Records that are encoded under a lock, and whose long strings are compressed once it is released.
#[derive(Default)]
pub struct Draft {
    bytes: Vec<u8>,
    long_strings: Vec<Range<usize>>,
}

impl Sink for Draft {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    fn put_long_string(&mut self, text: &[u8]) {
        self.long_strings.push(self.len()..self.len() + text.len());
        self.put(text);
    }
}

impl Draft {
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn reserve(&mut self, bytes: usize) {
        self.bytes.reserve(bytes);
    }

    pub fn write_to(&self, out: &mut impl Sink) {
        let mut written = 0;
        for text in &self.long_strings {
            out.put(&self.bytes[written..text.start]);
            out.put_long_string(&self.bytes[text.clone()]);
            written = text.end;
        }
        out.put(&self.bytes[written..]);
    }
}
