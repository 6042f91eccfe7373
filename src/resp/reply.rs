//! Replies, encoded as they are produced.

use std::{borrow::Cow, collections::VecDeque, fmt::Display, io::IoSlice, mem, sync::Arc};

use bytes::{Buf, Bytes};

use crate::number::format_double;

/// A long reply is kept in pieces of about this size, so that growing it never copies it whole.
const CHUNK_BYTES: usize = 64 * 1024;
/// A stored value this long is sent from where it lies.
const SHARE_FROM_BYTES: usize = 16 * 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

impl Protocol {
    pub fn version(self) -> u8 {
        match self {
            Self::Resp2 => 2,
            Self::Resp3 => 3,
        }
    }
}

/// Hears of each piece that a long reply grows by.
pub trait Meter: Send + Sync {
    /// If not, the reply overflows.
    fn admits(&self, bytes: usize) -> bool;
}

/// Encoded replies that wait to be sent. Each method writes a RESP3 type, or what stands for it in
/// RESP2. An aggregate is its header, followed by that many values.
#[derive(Default)]
pub struct Reply {
    pub protocol: Protocol,
    chunks: VecDeque<Chunk>,
    chunk_bytes: usize,
    /// The part of `chunk_bytes` that is shared.
    shared_bytes: usize,
    /// Of the first chunk, which is freed only as a whole.
    sent_bytes: usize,
    /// Follows the chunks.
    tail: Vec<u8>,
    /// Past this, what is written is dropped, so that no command can fill the memory. 0 is no limit.
    pub max_bytes: usize,
    pub meter: Option<Arc<dyn Meter>>,
    has_overflowed: bool,
}

struct Chunk {
    bytes: Bytes,
    /// It is a stored value or a message, and no copy of one.
    is_shared: bool,
}

impl Chunk {
    /// How many of `len` of its bytes count as shared.
    fn shared(&self, len: usize) -> usize {
        if self.is_shared { len } else { 0 }
    }
}

/// Where a reply's bytes lie: in full chunks, and then in the open buffer that is being written to.
#[derive(Clone, Copy, Default)]
pub struct Buffers {
    pub chunks: usize,
    /// In those chunks that are sent from where a value lies.
    pub shared_bytes: usize,
    pub open_bytes: usize,
    pub open_capacity: usize,
}

impl Reply {
    /// An empty one, with the same protocol and limits.
    pub fn sibling(&self) -> Self {
        let (protocol, max_bytes, meter) = (self.protocol, self.max_bytes, self.meter.clone());
        Self { protocol, max_bytes, meter, ..Self::default() }
    }

    /// If so, it has a gap and must not be sent.
    #[inline]
    pub fn has_overflowed(&self) -> bool {
        self.has_overflowed
    }

    pub fn ok(&mut self) {
        self.put(b"+OK\r\n");
    }

    /// `text` has no line break.
    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// Line breaks become spaces, so that a client's text inside the message cannot forge a reply.
    pub fn error(&mut self, message: impl Display) {
        let message = message.to_string().replace(['\r', '\n'], " ");
        self.line(b'-', message.as_bytes());
    }

    pub fn integer(&mut self, value: i64) {
        self.header(b':', value);
    }

    pub fn count(&mut self, value: usize) {
        self.header(b':', value);
    }

    /// The integer 1 or 0.
    pub fn flag(&mut self, value: bool) {
        self.count(value.into());
    }

    #[inline]
    pub fn bulk(&mut self, value: impl AsRef<[u8]>) {
        let value = value.as_ref();
        if (10..100).contains(&value.len()) && self.tail.len() < CHUNK_BYTES - 128 {
            let len = value.len() as u8;
            self.tail.extend_from_slice(&[b'$', b'0' + len / 10, b'0' + len % 10, b'\r', b'\n']);
            self.tail.extend_from_slice(value);
            return self.tail.extend_from_slice(b"\r\n");
        }
        self.header(b'$', value.len());
        self.put(value);
        self.tail.extend_from_slice(b"\r\n");
    }

    pub fn shared_bulk(&mut self, value: &Bytes) {
        if value.len() < SHARE_FROM_BYTES {
            return self.bulk(value);
        }
        self.has_overflowed |= !self.may_grow(value.len());
        self.header(b'$', value.len());
        self.push_chunk(Chunk { bytes: value.clone(), is_shared: true });
        self.put(b"\r\n");
    }

    pub fn bulk_or_null(&mut self, value: Option<impl AsRef<[u8]>>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.null(),
        }
    }

    /// An array of bulk strings.
    pub fn bulks(
        &mut self,
        values: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
    ) {
        let values = values.into_iter();
        self.array(values.len());
        values.for_each(|value| self.bulk(value));
    }

    pub fn double(&mut self, value: f64) {
        self.double_text(format_double(value));
    }

    /// A double that is already printed.
    pub fn double_text(&mut self, text: impl AsRef<[u8]>) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => self.line(b',', text.as_ref()),
        }
    }

    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.flag(value),
            Protocol::Resp3 => self.line(b'#', if value { b"t" } else { b"f" }),
        }
    }

    /// `digits` has no line break.
    pub fn big_number(&mut self, digits: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(digits),
            Protocol::Resp3 => self.line(b'(', digits),
        }
    }

    /// Text that is meant to be shown as it is.
    pub fn verbatim(&mut self, text: &str) {
        self.verbatim_as(*b"txt", text.as_bytes());
    }

    pub fn verbatim_as(&mut self, format: [u8; 3], text: &[u8]) {
        if self.protocol == Protocol::Resp2 {
            return self.bulk(text);
        }
        self.header(b'=', format.len() + 1 + text.len());
        [&format[..], b":", text, b"\r\n"].iter().for_each(|part| self.put(part));
    }

    pub fn null(&mut self) {
        self.put(self.choose(&b"$-1\r\n"[..], b"_\r\n"));
    }

    pub fn null_array(&mut self) {
        self.put(self.choose(&b"*-1\r\n"[..], b"_\r\n"));
    }

    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    pub fn set(&mut self, len: usize) {
        self.header(self.choose(b'*', b'~'), len);
    }

    pub fn map(&mut self, pairs: usize) {
        self.header(self.choose(b'*', b'%'), self.choose(pairs * 2, pairs));
    }

    /// What is sent unasked.
    pub fn push(&mut self, len: usize) {
        self.header(self.choose(b'*', b'>'), len);
    }

    /// Pairs that describe the value after them. Only RESP3 has these.
    pub fn attribute(&mut self, pairs: usize) {
        self.header(b'|', pairs);
    }

    /// Writes a name in a map, for its value to follow.
    pub fn field(&mut self, name: &str) -> &mut Self {
        self.bulk(name);
        self
    }

    /// An array of pairs, each begun with [`Self::pair`]. RESP2 has them flat.
    pub fn pairs(&mut self, pairs: usize) {
        self.array(self.choose(pairs * 2, pairs));
    }

    pub fn pair(&mut self) {
        if self.protocol == Protocol::Resp3 {
            self.array(2);
        }
    }

    /// Adds values that were encoded before their number was known.
    pub fn append(&mut self, other: Self) {
        self.has_overflowed |= other.has_overflowed;
        other.chunks.into_iter().for_each(|chunk| self.push_chunk(chunk));
        self.put(&other.tail);
    }

    /// In bytes.
    pub fn len(&self) -> usize {
        self.chunk_bytes + self.tail.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// What it keeps from being freed, in bytes.
    #[inline]
    pub fn memory(&self) -> usize {
        let chunks = self.chunks.capacity() * size_of::<Chunk>();
        chunks + self.sent_bytes + self.chunk_bytes + self.tail.capacity()
    }

    #[inline]
    pub fn buffers(&self) -> Buffers {
        Buffers {
            chunks: self.chunks.len(),
            shared_bytes: self.shared_bytes,
            open_bytes: self.tail.len(),
            open_capacity: self.tail.capacity(),
        }
    }

    /// Takes back what was written since [`Self::len`] gave `len`.
    pub fn truncate(&mut self, len: usize) {
        while len < self.chunk_bytes
            && let Some(last) = self.chunks.pop_back()
        {
            self.chunk_bytes -= last.bytes.len();
            self.shared_bytes -= last.shared(last.bytes.len());
            self.tail = last.bytes.into();
        }
        self.tail.truncate(len - self.chunk_bytes);
    }

    /// The bytes to send, in order.
    pub fn slices(&self) -> impl Iterator<Item = IoSlice<'_>> {
        self.chunks.iter().map(|chunk| &chunk.bytes[..]).chain([&self.tail[..]]).map(IoSlice::new)
    }

    /// The same in one piece.
    pub fn contiguous(&self) -> Cow<'_, [u8]> {
        if self.chunks.is_empty() {
            return Cow::Borrowed(&self.tail);
        }
        let mut whole = Vec::with_capacity(self.len());
        self.slices().for_each(|slice| whole.extend_from_slice(&slice));
        Cow::Owned(whole)
    }

    /// Drops the first `sent` bytes.
    pub fn consume(&mut self, mut sent: usize) {
        if sent > self.chunk_bytes {
            if sent == self.len() {
                sent = self.chunk_bytes;
                self.tail.clear();
                self.tail.shrink_to(CHUNK_BYTES);
            } else {
                self.seal_tail();
            }
        }
        self.chunk_bytes -= sent;
        while let Some(whole) = self.chunks.pop_front_if(|chunk| chunk.bytes.len() <= sent) {
            sent -= whole.bytes.len();
            self.sent_bytes = 0;
            self.shared_bytes -= whole.shared(whole.bytes.len());
        }
        if let Some(partly_sent) = self.chunks.front_mut() {
            partly_sent.bytes.advance(sent);
            self.sent_bytes += sent;
            self.shared_bytes -= partly_sent.shared(sent);
        }
    }

    fn choose<T>(&self, resp2: T, resp3: T) -> T {
        if self.protocol == Protocol::Resp2 { resp2 } else { resp3 }
    }

    fn line(&mut self, kind: u8, text: &[u8]) {
        [&[kind], text, b"\r\n"].iter().for_each(|part| self.put(part));
    }

    #[inline]
    fn header(&mut self, kind: u8, value: impl itoa::Integer) {
        match *itoa::Buffer::new().format(value).as_bytes() {
            // A copy of a fixed size needs no call to `memcpy`.
            [ones] => self.put(&[kind, ones, b'\r', b'\n']),
            [tens, ones] => self.put(&[kind, tens, ones, b'\r', b'\n']),
            ref digits => [&[kind], digits, b"\r\n"].iter().for_each(|part| self.put(part)),
        }
    }

    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        if self.tail.len() + bytes.len() + 2 > CHUNK_BYTES && !self.start_chunk(bytes.len() + 2) {
            return;
        }
        self.tail.extend_from_slice(bytes);
    }

    /// Tells whether it did, rather than overflow.
    #[cold]
    fn start_chunk(&mut self, min_bytes: usize) -> bool {
        let bytes = min_bytes.max(CHUNK_BYTES);
        if (self.max_bytes > 0 && self.len() > self.max_bytes) || !self.may_grow(bytes) {
            self.has_overflowed = true;
            self.tail.clear();
            return false;
        }
        self.seal_tail();
        self.tail.reserve_exact(bytes);
        true
    }

    /// What takes it past `max_bytes` ends its client, so no other should have to make room for that.
    fn may_grow(&self, bytes: usize) -> bool {
        (1..self.len() + bytes).contains(&self.max_bytes)
            || self.meter.as_ref().is_none_or(|meter| meter.admits(bytes))
    }

    fn push_chunk(&mut self, chunk: Chunk) {
        self.seal_tail();
        self.chunk_bytes += chunk.bytes.len();
        self.shared_bytes += chunk.shared(chunk.bytes.len());
        self.chunks.push_back(chunk);
    }

    fn seal_tail(&mut self) {
        if self.tail.is_empty() {
            return;
        }
        self.chunk_bytes += self.tail.len();
        // A mostly empty buffer is kept for what follows, so that a chunk holds little slack.
        let bytes = if self.tail.len() < self.tail.capacity() / 2 {
            Bytes::copy_from_slice(&self.tail)
        } else {
            mem::take(&mut self.tail).into()
        };
        self.tail.clear();
        self.chunks.push_back(Chunk { bytes, is_shared: false });
    }
}
