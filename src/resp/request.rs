//! An incremental parser of requests.
//!
//! `redis-protocol` starts over on every call and allocates for every frame. This parser resumes
//! where it stopped and only notes where each argument lies. `benches/parser.rs` compares the two:
//! this one is over twice as quick for a pipeline, and a hundred times for a long request in pieces.

use std::ops::Range;

use memchr::memchr;

use super::{
    args::{Args, OwnedArgs},
    words::split_words,
};
use crate::number::parse_integer;

const MAX_LINE_BYTES: usize = 64 * 1024;
/// The least memory that an argument takes: `$0\r\n\r\n`, and its span.
const MIN_ARGUMENT_BYTES: usize = 6 + size_of::<Range<usize>>();
const MAX_ARGUMENTS_BEFORE_AUTH: usize = 10;
const MAX_BULK_BYTES_BEFORE_AUTH: usize = 16 * 1024;
/// Room for this many arguments is kept from one request to the next.
const KEPT_SPANS: usize = 1024;

/// Framing so broken that the next request cannot be found.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    ArgumentCount,
    #[error("invalid bulk length")]
    BulkLength,
    #[error("unauthenticated multibulk length")]
    ArgumentCountBeforeAuth,
    #[error("unauthenticated bulk length")]
    BulkLengthBeforeAuth,
    #[error("expected '$', got '{}'", char::from(*.0))]
    NotBulk(u8),
    #[error("expected CRLF after a bulk string")]
    UnterminatedBulk,
    #[error("too big mbulk count string")]
    LongArgumentCount,
    #[error("too big bulk count string")]
    LongBulkLength,
    #[error("too big inline request")]
    LongInline,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("request is larger than client-query-buffer-limit")]
    LongRequest,
    #[error("this port does not speak HTTP")]
    Http,
}

#[derive(Clone, Copy)]
pub struct Limits {
    pub max_bulk_bytes: usize,
    pub max_request_bytes: usize,
    pub authenticated: bool,
}

impl Limits {
    /// For commands that a server has accepted before.
    pub const NONE: Self = Self {
        max_bulk_bytes: isize::MAX as usize,
        max_request_bytes: usize::MAX,
        authenticated: true,
    };
}

pub struct Request<'a> {
    /// Empty for a blank line or an empty array, which get no reply.
    pub args: Args<'a>,
    /// How many bytes of the input it took up.
    pub len: usize,
}

#[derive(Default)]
pub struct Parser {
    progress: Progress,
    spans: Vec<Range<usize>>,
    inline: OwnedArgs,
}

/// How far an incomplete request has been read, so that no byte is examined twice.
#[derive(Default)]
struct Progress {
    /// Where the next line or bulk string starts.
    offset: usize,
    /// No line ends between `offset` and here.
    searched: usize,
    argument_count: Option<usize>,
    bulk_len: Option<usize>,
}

impl Parser {
    /// Parses the request that `input` starts with. After `Ok(None)`, call again with the same
    /// bytes and more.
    pub fn parse<'a>(
        &'a mut self,
        input: &'a [u8],
        limits: Limits,
    ) -> Result<Option<Request<'a>>, ProtocolError> {
        let args = match input.first() {
            None => None,
            Some(b'*') => self.array(input, limits)?.then(|| Args::new(input, &self.spans)),
            Some(_) => self.inline(input)?.then(|| self.inline.as_args()),
        };
        match args {
            Some(_) if self.progress.offset > limits.max_request_bytes => {
                Err(ProtocolError::LongRequest)
            }
            Some(args) => {
                Ok(Some(Request { args, len: std::mem::take(&mut self.progress).offset }))
            }
            None if input.len() > limits.max_request_bytes => Err(ProtocolError::LongRequest),
            None => Ok(None),
        }
    }

    /// Whether it has read a part of a request.
    #[inline]
    pub fn is_midway(&self) -> bool {
        self.progress.searched > 0
    }

    /// Where in the input the argument that has begun to arrive will lie.
    pub fn awaited_bulk(&self) -> Option<Range<usize>> {
        self.progress.bulk_len.map(|len| self.progress.offset..self.progress.offset + len)
    }

    /// In bytes.
    #[inline]
    pub fn memory(&self) -> usize {
        self.spans.capacity() * size_of::<Range<usize>>() + self.inline.memory()
    }

    /// Tells whether the line is complete.
    fn inline(&mut self, input: &[u8]) -> Result<bool, ProtocolError> {
        let Some(line) = self.progress.line(input, ProtocolError::LongInline)? else {
            return Ok(false);
        };
        if is_http(line) {
            return Err(ProtocolError::Http);
        }
        self.inline = split_words(line).ok_or(ProtocolError::UnbalancedQuotes)?.iter().collect();
        Ok(true)
    }

    /// Tells whether the array is complete.
    fn array(&mut self, input: &[u8], limits: Limits) -> Result<bool, ProtocolError> {
        if self.progress.offset == 0 {
            self.spans.clear();
            self.spans.shrink_to(KEPT_SPANS);
        }
        let Some(count) = self.progress.argument_count(input, limits)? else { return Ok(false) };
        while self.spans.len() < count {
            let Some(span) = self.progress.bulk(input, limits)? else { return Ok(false) };
            self.spans.push(span);
        }
        Ok(true)
    }
}

impl Progress {
    fn argument_count(
        &mut self,
        input: &[u8],
        limits: Limits,
    ) -> Result<Option<usize>, ProtocolError> {
        if self.argument_count.is_none()
            && let Some(line) = self.line(input, ProtocolError::LongArgumentCount)?
        {
            let count = header_value(line).ok_or(ProtocolError::ArgumentCount)?;
            let count = usize::try_from(count).unwrap_or(0);
            if count > (limits.max_request_bytes / MIN_ARGUMENT_BYTES).min(i32::MAX as usize) {
                return Err(ProtocolError::ArgumentCount);
            }
            if count > MAX_ARGUMENTS_BEFORE_AUTH && !limits.authenticated {
                return Err(ProtocolError::ArgumentCountBeforeAuth);
            }
            self.argument_count = Some(count);
        }
        Ok(self.argument_count)
    }

    fn bulk_len(&mut self, input: &[u8], limits: Limits) -> Result<Option<usize>, ProtocolError> {
        if self.bulk_len.is_some() {
            return Ok(self.bulk_len);
        }
        if let Some(&kind) = input.get(self.offset).filter(|&&kind| kind != b'$') {
            return Err(ProtocolError::NotBulk(kind));
        }
        if let Some(line) = self.line(input, ProtocolError::LongBulkLength)? {
            let len = header_value(line).and_then(|len| usize::try_from(len).ok());
            let len =
                len.filter(|&len| len <= limits.max_bulk_bytes).ok_or(ProtocolError::BulkLength)?;
            if len > MAX_BULK_BYTES_BEFORE_AUTH && !limits.authenticated {
                return Err(ProtocolError::BulkLengthBeforeAuth);
            }
            self.bulk_len = Some(len);
        }
        Ok(self.bulk_len)
    }

    fn bulk(
        &mut self,
        input: &[u8],
        limits: Limits,
    ) -> Result<Option<Range<usize>>, ProtocolError> {
        let Some(len) = self.bulk_len(input, limits)? else { return Ok(None) };
        let span = self.offset..self.offset + len;
        match input.get(span.end..span.end + 2) {
            None => Ok(None),
            Some(b"\r\n") => {
                self.offset = span.end + 2;
                self.bulk_len = None;
                Ok(Some(span))
            }
            Some(_) => Err(ProtocolError::UnterminatedBulk),
        }
    }

    /// Takes the next line, without its `\n`.
    #[inline]
    fn line<'a>(
        &mut self,
        input: &'a [u8],
        too_long: ProtocolError,
    ) -> Result<Option<&'a [u8]>, ProtocolError> {
        /// Most headers end within this many bytes, sooner than a vector search gets going.
        const SHORT_LINE_BYTES: usize = 8;

        let from = self.searched.max(self.offset);
        let unsearched = &input[from..];
        let near = unsearched.iter().take(SHORT_LINE_BYTES).position(|&byte| byte == b'\n');
        let newline = near.or_else(|| memchr(b'\n', unsearched));
        self.searched = from + newline.unwrap_or(unsearched.len());
        let line = &input[self.offset..self.searched];
        if line.len() > MAX_LINE_BYTES {
            return Err(too_long);
        }
        if newline.is_some() {
            self.offset = self.searched + 1;
        }
        Ok(newline.map(|_| line))
    }
}

/// A web page can make a browser send a request, whose later lines would be taken for commands.
fn is_http(line: &[u8]) -> bool {
    const METHODS: [&str; 10] =
        ["GET", "HEAD", "POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH", "PRI"];
    let mut words = line.trim_ascii().split(|&byte| byte == b' ');
    let (first, last) =
        (words.next().unwrap_or_default(), words.skip(1).last().unwrap_or_default());
    let is_first = |word: &str| first.eq_ignore_ascii_case(word.as_bytes());
    is_first("POST")
        || is_first("Host:")
        || (METHODS.into_iter().any(is_first) && last.starts_with(b"HTTP/"))
}

/// The number in a line such as `$12\r`.
fn header_value(line: &[u8]) -> Option<i64> {
    match line {
        [_, digits @ .., b'\r'] => parse_integer(digits),
        _ => None,
    }
}

/// Appends a request to `out`.
#[inline]
pub fn write_request<'a>(
    out: &mut Vec<u8>,
    args: impl IntoIterator<Item = &'a [u8], IntoIter: Clone>,
) {
    let write_header = |out: &mut Vec<u8>, kind: u8, value: usize| {
        out.push(kind);
        out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
        out.extend_from_slice(b"\r\n");
    };
    let args = args.into_iter();
    write_header(out, b'*', args.clone().count());
    for arg in args {
        write_header(out, b'$', arg.len());
        out.reserve(arg.len() + 2);
        out.extend_from_slice(arg);
        out.extend_from_slice(b"\r\n");
    }
}
