//! The numbers and strings that every record is written with.

use crate::number::parse_integer;

/// As in Redis, no shorter string is compressed.
const MAX_PLAIN_BYTES: usize = 20;

/// Where encoded bytes go. One that can fail keeps its error for later.
pub trait Sink {
    fn put(&mut self, bytes: &[u8]);

    /// Writes a string that is long enough to be compressed.
    #[inline]
    fn put_long_string(&mut self, text: &[u8])
    where
        Self: Sized,
    {
        put_len(self, text.len());
        self.put(text);
    }
}

impl Sink for Vec<u8> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

#[inline]
pub(super) fn put_len(out: &mut impl Sink, len: usize) {
    put_number(out, len as u64);
}

#[inline]
pub(super) fn put_number(out: &mut impl Sink, number: u64) {
    if number < 1 << 6 {
        out.put(&[number as u8]);
    } else if number < 1 << 14 {
        out.put(&(number as u16 | 0x4000).to_be_bytes());
    } else if let Ok(number) = u32::try_from(number) {
        out.put(&[0x80]);
        out.put(&number.to_be_bytes());
    } else {
        out.put(&[0x81]);
        out.put(&number.to_be_bytes());
    }
}

/// A string that spells a small integer is written as that integer.
#[inline]
pub(super) fn put_string(out: &mut impl Sink, text: &[u8]) {
    const MAX_INTEGER_CHARS: usize = "-2147483648".len();
    if text.len() > MAX_PLAIN_BYTES {
        return out.put_long_string(text);
    }
    let integer = (text.len() <= MAX_INTEGER_CHARS).then(|| parse_integer(text)).flatten();
    let Some(integer) = integer.and_then(|integer| i32::try_from(integer).ok()) else {
        put_len(out, text.len());
        return out.put(text);
    };
    let [a, b, c, d] = integer.to_le_bytes();
    match integer {
        -0x80..0x80 => out.put(&[0xC0, a]),
        _ if i16::try_from(integer).is_ok() => out.put(&[0xC1, a, b]),
        _ => out.put(&[0xC2, a, b, c, d]),
    }
}
