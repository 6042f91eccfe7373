//! Reading bytes, lengths and strings, with a running checksum.

use std::io::Read;

use crc_fast::Digest;

use super::{Problem::Damaged, Result, lzf, new_digest};

const BUFFER_BYTES: u64 = 256 * 1024;
const CUT_SHORT: &str = "the data ends too soon";

pub struct Input<R> {
    source: R,
    /// How much of the source has not been buffered yet.
    unread: u64,
    buffer: Vec<u8>,
    at: usize,
    /// The length and the checksum of all that came before the buffer.
    passed: u64,
    digest: Digest,
}

enum Length {
    Plain(u64),
    /// In place of a string's length: how the string is encoded.
    Special(u8),
}

impl<R: Read> Input<R> {
    /// `source` has `len` bytes.
    pub fn new(source: R, len: u64) -> Self {
        Self { source, unread: len, buffer: Vec::new(), at: 0, passed: 0, digest: new_digest() }
    }

    pub fn offset(&self) -> u64 {
        self.passed + self.at as u64
    }

    pub fn remaining(&self) -> u64 {
        self.unread + (self.buffer.len() - self.at) as u64
    }

    /// Of all that has been read.
    pub fn checksum(&self) -> u64 {
        let mut digest = self.digest;
        digest.update(&self.buffer[..self.at]);
        digest.finalize()
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        loop {
            if let Some(bytes) = self.buffer[self.at..].first_chunk() {
                self.at += N;
                return Ok(*bytes);
            }
            self.refill()?;
        }
    }

    pub fn number(&mut self) -> Result<u64> {
        match self.length()? {
            Length::Plain(number) => Ok(number),
            Length::Special(_) => Err(Damaged("a number has a string's encoding")),
        }
    }

    /// A number of things that follow, each of which takes a byte at least.
    pub fn count(&mut self) -> Result<usize> {
        let count = self.number()?;
        self.within_remaining(count)
    }

    /// Replaces the contents of `out`.
    #[inline]
    pub fn string<'a>(&mut self, out: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        out.clear();
        let mut print = |integer: i32| out.extend(itoa::Buffer::new().format(integer).bytes());
        match self.length()? {
            Length::Plain(len) => self.bytes(len, out)?,
            Length::Special(0) => print(i8::from_le_bytes(self.array()?).into()),
            Length::Special(1) => print(i16::from_le_bytes(self.array()?).into()),
            Length::Special(2) => print(i32::from_le_bytes(self.array()?)),
            Length::Special(3) => {
                let (compressed_len, len) = (self.number()?, self.number()?);
                let mut compressed = Vec::new();
                self.bytes(compressed_len, &mut compressed)?;
                lzf::decompress(&compressed, len, out)
                    .ok_or(Damaged("a compressed string is not valid"))?;
            }
            Length::Special(_) => return Err(Damaged("a string has an unknown encoding")),
        }
        Ok(out)
    }

    /// Appends to `out`.
    #[inline]
    pub fn bytes(&mut self, len: u64, out: &mut Vec<u8>) -> Result<()> {
        let mut left = self.within_remaining(len)?;
        out.reserve_exact(left);
        loop {
            let taken = left.min(self.buffer.len() - self.at);
            out.extend_from_slice(&self.buffer[self.at..][..taken]);
            self.at += taken;
            left -= taken;
            if left == 0 {
                return Ok(());
            }
            self.refill()?;
        }
    }

    #[inline]
    fn within_remaining(&self, len: u64) -> Result<usize> {
        usize::try_from(len).ok().filter(|_| len <= self.remaining()).ok_or(Damaged(CUT_SHORT))
    }

    #[inline]
    fn length(&mut self) -> Result<Length> {
        Ok(match self.byte()? {
            short @ ..0x40 => Length::Plain(short.into()),
            high @ 0x40..0x80 => {
                Length::Plain(u16::from_be_bytes([high - 0x40, self.byte()?]).into())
            }
            0x80 => Length::Plain(u32::from_be_bytes(self.array()?).into()),
            0x81 => Length::Plain(u64::from_be_bytes(self.array()?)),
            0x82..0xC0 => return Err(Damaged("a length has an unknown encoding")),
            special @ 0xC0.. => Length::Special(special - 0xC0),
        })
    }

    #[cold]
    fn refill(&mut self) -> Result<()> {
        self.digest.update(&self.buffer[..self.at]);
        self.buffer.drain(..self.at);
        self.passed += std::mem::take(&mut self.at) as u64;
        let wanted = self.unread.min(BUFFER_BYTES);
        self.buffer.reserve(wanted as usize);
        match (&mut self.source).take(wanted).read_to_end(&mut self.buffer)? {
            0 => Err(Damaged(CUT_SHORT)),
            len => {
                self.unread -= len as u64;
                Ok(())
            }
        }
    }
}
