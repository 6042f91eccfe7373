//! The next few requests of a pipeline, read in one go so that their keys can be fetched together.
//!
//! It takes only small, whole and well-formed arrays, which no limit refuses after AUTH. It stops at
//! anything else, and leaves that to the [`super::Parser`].

use std::ops::Range;

use super::{Args, Spelling, request::Request};

const MAX_REQUESTS: usize = 32;
const MAX_COUNT_DIGITS: usize = 2;
const MAX_LENGTH_DIGITS: usize = 4;

#[derive(Default)]
pub struct Batch {
    /// From the start of each request.
    spans: Vec<Range<usize>>,
    requests: Vec<Member>,
}

struct Member {
    spans: Range<usize>,
    bytes: Range<usize>,
    spelling: Option<Spelling>,
}

impl Batch {
    /// Takes the requests that `input` starts with, in place of those that it had.
    #[inline]
    pub fn fill(&mut self, input: &[u8]) {
        self.spans.clear();
        self.requests.clear();
        let (mut first_span, mut start) = (0, 0);
        while self.requests.len() < MAX_REQUESTS
            && let Some(len) = self.add(&input[start..])
        {
            let (spans, bytes) = (first_span..self.spans.len(), start..start + len);
            let spelling = Args::new(&input[start..], &self.spans[first_span..]).spelling();
            (first_span, start) = (spans.end, bytes.end);
            self.requests.push(Member { spans, bytes, spelling });
        }
    }

    /// Whether the next request is seen to name the same command.
    #[inline]
    pub fn is_repeated(&self, index: usize) -> bool {
        matches!(&self.requests[index..], [this, next, ..] if this.spelling.is_some() && this.spelling == next.spelling)
    }

    pub fn len(&self) -> usize {
        self.requests.len()
    }

    /// `input` starts with that request.
    #[inline]
    pub fn request<'a>(&'a self, index: usize, input: &'a [u8]) -> Request<'a> {
        let Member { spans, bytes, .. } = &self.requests[index];
        Request { args: Args::new(input, &self.spans[spans.clone()]), len: bytes.len() }
    }

    /// `input` is as it was filled from.
    #[inline]
    pub fn all<'a>(&'a self, input: &'a [u8]) -> impl Iterator<Item = Args<'a>> {
        self.requests
            .iter()
            .map(|it| Args::new(&input[it.bytes.start..], &self.spans[it.spans.clone()]))
    }

    /// Returns the request's length.
    #[inline]
    fn add(&mut self, input: &[u8]) -> Option<usize> {
        let (count, mut offset) = header(input, 0, b'*', MAX_COUNT_DIGITS)?;
        for _ in 0..count {
            let (len, start) = header(input, offset, b'$', MAX_LENGTH_DIGITS)?;
            offset = start + len + 2;
            (input.get(start + len..offset)? == b"\r\n")
                .then(|| self.spans.push(start..start + len))?;
        }
        Some(offset)
    }
}

/// The number of a line such as `$12`, unless it is 0, and where the line ends.
#[inline(always)]
fn header(input: &[u8], offset: usize, kind: u8, max_digits: usize) -> Option<(usize, usize)> {
    let line: &[u8; 7] = input.get(offset..)?.first_chunk()?;
    if line[0] != kind || !matches!(line[1], b'1'..=b'9') {
        return None;
    }
    let mut value = 0;
    for end in 2..=max_digits + 1 {
        value = 10 * value + usize::from(line[end - 1] - b'0');
        if !line[end].is_ascii_digit() {
            return (line[end] == b'\r' && line[end + 1] == b'\n')
                .then_some((value, offset + end + 2));
        }
    }
    None
}
