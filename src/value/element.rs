//! How one item of a pack is written.
//!
//! | First byte | Item                                                  |
//! |------------|-------------------------------------------------------|
//! | 0 to 127   | that many bytes                                       |
//! | 128 to 239 | an integer from 0 to 111                              |
//! | 240 to 247 | an integer in the next 1 to 8 bytes                   |
//! | 248 to 255 | a length in the next 1 to 8 bytes, and that many more |
//!
//! Numbers are signed and little-endian.

use super::text::Text;
use crate::number::parse_integer;

const SMALL_INTEGER: u8 = 128;
const INTEGER: u8 = 240;
const LONG_BYTES: u8 = 248;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Element<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

/// The start of an element, up to its bytes if it has any.
pub struct Header {
    bytes: [u8; 9],
    len: usize,
}

impl Header {
    #[inline]
    fn short(first: u8) -> Self {
        Self { bytes: [first; 9], len: 1 }
    }

    #[inline]
    fn with_number(kind: u8, number: i64) -> Self {
        let mut bytes = [kind + (width_of(number) - 1) as u8; 9];
        bytes[1..].copy_from_slice(&number.to_le_bytes());
        Self { bytes, len: 1 + width_of(number) }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl<'a> Element<'a> {
    /// The shortest that gives `text` back. Equal texts give equal elements.
    #[inline]
    pub fn of(text: &'a [u8]) -> Self {
        let may_be_integer = matches!(text.first(), Some(b'-' | b'0'..=b'9'));
        may_be_integer
            .then(|| parse_integer(text))
            .flatten()
            .map_or(Self::Bytes(text), Self::Integer)
    }

    #[inline]
    pub fn text(self) -> Text<'a> {
        match self {
            Self::Bytes(bytes) => Text::Stored(bytes),
            Self::Integer(integer) => Text::print(integer),
        }
    }

    /// An integer has none.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        if let Self::Bytes(bytes) = self { bytes } else { &[] }
    }

    #[inline]
    pub fn header(self) -> Header {
        match self {
            Self::Bytes(bytes) if bytes.len() < SMALL_INTEGER.into() => {
                Header::short(bytes.len() as u8)
            }
            Self::Bytes(bytes) => Header::with_number(LONG_BYTES, bytes.len() as i64),
            Self::Integer(small) if (0..(INTEGER - SMALL_INTEGER).into()).contains(&small) => {
                Header::short(SMALL_INTEGER + small as u8)
            }
            Self::Integer(integer) => Header::with_number(INTEGER, integer),
        }
    }

    #[inline]
    pub fn encoded_len(self) -> usize {
        self.header().len + self.bytes().len()
    }

    /// The first element of `encoded`, and what follows it.
    #[inline(always)]
    pub fn split_first(encoded: &'a [u8]) -> (Self, &'a [u8]) {
        let (first, rest) = (encoded[0], &encoded[1..]);
        let (len, rest) = match first {
            ..SMALL_INTEGER => (first.into(), rest),
            SMALL_INTEGER..INTEGER => return (Self::Integer((first - SMALL_INTEGER).into()), rest),
            INTEGER..LONG_BYTES => {
                let (number, rest) = rest.split_at(usize::from(first - INTEGER) + 1);
                return (Self::Integer(read_signed(number)), rest);
            }
            LONG_BYTES.. => {
                let (number, rest) = rest.split_at(usize::from(first - LONG_BYTES) + 1);
                (read_signed(number) as usize, rest)
            }
        };
        let (bytes, rest) = rest.split_at(len);
        (Self::Bytes(bytes), rest)
    }
}

/// How many of its low bytes [`read_signed`] needs.
#[inline]
pub fn width_of(number: i64) -> usize {
    (i64::BITS - (number ^ (number >> 63)).leading_zeros()) as usize / 8 + 1
}

/// There are at most 8 bytes.
#[inline]
pub fn read_signed(bytes: &[u8]) -> i64 {
    let sign = bytes.last().map_or(0, |&top| i64::from(top as i8) >> 7);
    bytes.iter().rfold(sign, |number, &byte| number << 8 | i64::from(byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_text_comes_back_and_only_plain_integers_become_numbers() {
        let edges = (0..63).flat_map(|bits| [-1, 0, 1].map(|step| (1i64 << bits) + step));
        let integers = edges.flat_map(|it| [it, -it]).chain([111, 112, i64::MIN, i64::MAX]);
        let others =
            ["", "-", "-0", "+1", "01", "1 ", "1.0", "9223372036854775808"].map(String::from);
        let long = [127, 128, 255, 32_767, 32_768, 70_000].map(|len| "x".repeat(len));
        let texts = integers.map(|it| (it.to_string(), true));
        for (text, is_number) in texts.chain(others.into_iter().chain(long).map(|it| (it, false))) {
            let element = Element::of(text.as_bytes());
            assert_eq!(matches!(element, Element::Integer(_)), is_number, "{text}");
            let encoded = [element.header().bytes(), element.bytes(), b"rest"].concat();
            let (decoded, rest) = Element::split_first(&encoded);
            assert_eq!((&*decoded.text(), rest), (text.as_bytes(), &b"rest"[..]));
            assert_eq!(element.encoded_len() + rest.len(), encoded.len());
        }
    }
}
