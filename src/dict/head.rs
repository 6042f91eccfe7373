//! The eight bytes that describe an entry of a bucket.
//!
//! ```text
//! | hash: u32 | key length: u8 | inline length: u8 | tag: u8 | spill flags: u8 |
//! ```

use super::Payload;

pub const HEAD_BYTES: usize = size_of::<Head>();
pub const MAX_INLINE_KEY_BYTES: usize = u8::MAX as usize;
pub const TAG_AT: usize = 6;
pub const SPILLED_KEY: u8 = 1;
pub const SPILLED_HANDLE: u8 = 2;

#[derive(Clone, Copy)]
pub struct Head(pub [u8; 8]);

impl Head {
    pub fn new<T>(hash: u32, inline_key: &[u8], key_flag: u8, payload: &Payload<'_, T>) -> Self {
        let [a, b, c, d] = hash.to_le_bytes();
        let inline_len = payload.inline[0].len() + payload.inline[1].len();
        let inline_len = inline_len.try_into().expect("inline bytes are at most 255");
        let flags = key_flag | if payload.handle.is_some() { SPILLED_HANDLE } else { 0 };
        Self([a, b, c, d, inline_key.len() as u8, inline_len, payload.tag, flags])
    }

    pub fn hash(self) -> u32 {
        u64::from_le_bytes(self.0) as u32
    }

    pub fn key_len(self) -> usize {
        self.0[4].into()
    }

    pub fn record_len(self) -> usize {
        self.key_len() + usize::from(self.0[5])
    }

    pub fn tag(self) -> u8 {
        self.0[TAG_AT]
    }

    pub fn flags(self) -> u8 {
        self.0[7]
    }

    pub fn spill_count(self) -> usize {
        usize::from(self.flags()).div_ceil(2)
    }
}

/// Where an entry's head, record and spills start.
#[derive(Clone, Copy)]
pub struct Offset {
    pub head: usize,
    pub record: usize,
    pub spill: usize,
}

impl Offset {
    pub const START: Self = Self { head: 0, record: 0, spill: 0 };

    pub fn step_over(&mut self, head: Head) {
        self.head += 1;
        self.record += head.record_len();
        self.spill += head.spill_count();
    }
}
