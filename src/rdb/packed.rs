//! The layouts in which Redis keeps small collections, which its files hold as strings.
//!
//! Each function gives the items in order, or `None` if the bytes are not such a layout.

use crate::{number::parse_integer, value::Text};

pub type Items<'a> = Vec<Text<'a>>;

const END: u8 = 0xFF;
/// In a header: too many items to say.
const UNCOUNTED: usize = u16::MAX as usize;

struct Bytes<'a>(&'a [u8]);

impl<'a> Bytes<'a> {
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn little_endian(&mut self, width: usize) -> Option<u64> {
        Some(self.take(width)?.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    fn len(&mut self, width: usize) -> Option<usize> {
        self.little_endian(width)?.try_into().ok()
    }

    fn string(&mut self, len: usize) -> Option<Text<'a>> {
        self.take(len).map(Text::Stored)
    }

    fn integer(&mut self, width: usize) -> Option<Text<'a>> {
        Some(signed(self.little_endian(width)?, 8 * width))
    }

    /// Reads items up to the end marker, which must be the last byte.
    fn items(mut self, mut item: impl FnMut(&mut Self) -> Option<Text<'a>>) -> Option<Items<'a>> {
        let mut items = Vec::new();
        while self.0 != [END] {
            items.push(item(&mut self)?);
        }
        Some(items)
    }
}

fn signed(value: u64, bits: usize) -> Text<'static> {
    Text::print((value << (64 - bits)) as i64 >> (64 - bits))
}

fn has_count(items: &Items<'_>, count: usize) -> bool {
    count == UNCOUNTED || count == items.len()
}

/// `width: u32, count: u32`, then integers.
pub fn intset(blob: &[u8]) -> Option<Items<'_>> {
    let mut bytes = Bytes(blob);
    let (width, count) = (bytes.len(4).filter(|it| [2, 4, 8].contains(it))?, bytes.len(4)?);
    (count.checked_mul(width)? == bytes.0.len()).then_some(())?;
    (0..count).map(|_| bytes.integer(width)).collect()
}

/// `count: u8`, then fields and values in turn. A value may be followed by unused bytes.
pub fn zipmap(blob: &[u8]) -> Option<Items<'_>> {
    let mut is_value = true;
    Bytes(blob.get(1..)?).items(|bytes| {
        is_value = !is_value;
        let len = match bytes.byte()? {
            END => return None,
            0xFE => bytes.len(4)?,
            short => short.into(),
        };
        let unused = if is_value { bytes.len(1)? } else { 0 };
        let item = bytes.string(len)?;
        bytes.take(unused).and(Some(item))
    })
}

/// `size: u32, offset of the last: u32, count: u16`, then items, each after its predecessor's size.
pub fn ziplist(blob: &[u8]) -> Option<Items<'_>> {
    let mut bytes = Bytes(blob);
    let (size, _, count) = (bytes.len(4)?, bytes.len(4)?, bytes.len(2)?);
    let items = bytes.items(|bytes| {
        if bytes.byte()? == 0xFE {
            bytes.take(4)?;
        }
        let len = match bytes.byte()? {
            short @ ..0x40 => short.into(),
            high @ 0x40..0x80 => u16::from_be_bytes([high - 0x40, bytes.byte()?]).into(),
            0x80..0xC0 => u32::from_be_bytes(bytes.take(4)?.try_into().ok()?) as usize,
            0xFE => return bytes.integer(1),
            0xC0 => return bytes.integer(2),
            0xF0 => return bytes.integer(3),
            0xD0 => return bytes.integer(4),
            0xE0 => return bytes.integer(8),
            small @ 0xF1..=0xFD => return Some(Text::print((small - 0xF1).into())),
            _ => return None,
        };
        bytes.string(len)
    });
    items.filter(|items| size == blob.len() && has_count(items, count))
}

/// `size: u32, count: u16`, then items, each followed by its own size.
pub fn listpack(blob: &[u8]) -> Option<Items<'_>> {
    let mut bytes = Bytes(blob);
    let (size, count) = (bytes.len(4)?, bytes.len(2)?);
    let items = bytes.items(|bytes| {
        let before = bytes.0.len();
        let item = listpack_item(bytes)?;
        // Seven bits to a byte, the highest first. Redis puts a zero before a few sizes.
        let (size, mut written) = (before - bytes.0.len(), 0);
        while written < size {
            written = written << 7 | usize::from(bytes.byte()? & 0x7F);
        }
        (written == size).then_some(item)
    });
    items.filter(|items| size == blob.len() && has_count(items, count))
}

fn listpack_item<'a>(bytes: &mut Bytes<'a>) -> Option<Text<'a>> {
    let len = match bytes.byte()? {
        small @ ..0x80 => return Some(Text::print(small.into())),
        short @ 0x80..0xC0 => (short - 0x80).into(),
        high @ 0xC0..0xE0 => {
            return Some(signed(u16::from_be_bytes([high - 0xC0, bytes.byte()?]).into(), 13));
        }
        high @ 0xE0..0xF0 => u16::from_be_bytes([high - 0xE0, bytes.byte()?]).into(),
        0xF0 => bytes.len(4)?,
        wide @ 0xF1..=0xF4 => return bytes.integer([2, 3, 4, 8][usize::from(wide - 0xF1)]),
        _ => return None,
    };
    bytes.string(len)
}

/// Writes what [`listpack`] reads. A stream has no plainer layout.
pub struct Listpack {
    bytes: Vec<u8>,
    len: usize,
}

impl Default for Listpack {
    fn default() -> Self {
        const HEADER_BYTES: usize = 6;
        Self { bytes: vec![0; HEADER_BYTES], len: 0 }
    }
}

impl Listpack {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn integer(&mut self, integer: i64) {
        let bytes = integer.to_le_bytes();
        match integer {
            0..0x80 => self.item(&[], &bytes[..1]),
            -0x1000..0x1000 => self.item(&[0xC0 | bytes[1] & 0x1F], &bytes[..1]),
            -0x8000..0x8000 => self.item(&[0xF1], &bytes[..2]),
            -0x80_0000..0x80_0000 => self.item(&[0xF2], &bytes[..3]),
            -0x8000_0000..0x8000_0000 => self.item(&[0xF3], &bytes[..4]),
            _ => self.item(&[0xF4], &bytes),
        }
    }

    pub fn string(&mut self, text: &[u8]) {
        let [a, b, c, d] = (text.len() as u32).to_le_bytes();
        match (parse_integer(text), text.len()) {
            (Some(integer), _) => self.integer(integer),
            (None, ..0x40) => self.item(&[0x80 | a], text),
            (None, ..0x1000) => self.item(&[0xE0 | b, a], text),
            (None, _) => self.item(&[0xF0, a, b, c, d], text),
        }
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.push(END);
        let (size, count) = (self.bytes.len() as u32, self.len.min(UNCOUNTED) as u16);
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..6].copy_from_slice(&count.to_le_bytes());
        self.bytes
    }

    fn item(&mut self, header: &[u8], body: &[u8]) {
        self.bytes.extend_from_slice(header);
        self.bytes.extend_from_slice(body);
        let size = header.len() + body.len();
        // Redis 7 works out this width from the size, and takes a byte more just below each bound.
        // Redis 8.8 and Valkey 9 do not, and neither kind reads the other's. We write Redis 7's.
        let width = if size < 0x80 { 1 } else { ((size + 1).ilog2() / 7 + 1).min(5) };
        for place in (0..width).rev() {
            let is_first = place + 1 == width;
            self.bytes.push((size >> (7 * place)) as u8 & 0x7F | if is_first { 0 } else { 0x80 });
        }
        self.len += 1;
    }
}
