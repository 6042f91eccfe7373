//! The number by which a client resumes a scan. No other module knows its bits.

use serde::{Deserialize, Serialize};

use crate::{position::Position, slot::Slot};

const TAGGED_PREFIX: &str = "ks1-";

/// Says that everything before some [`Position`] is done.
///
/// ```text
/// SCAN:                 reverse32(hash) << 14 | slot
/// SSCAN, HSCAN, ZSCAN:  reverse32(hash)
/// ```
///
/// A page ends on a short hash prefix, so reversing the hash keeps the number small.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor(u64);

impl Cursor {
    /// Both starts and ends a scan.
    pub const ZERO: Self = Self(0);
    /// Every cursor is below this, so it survives a double and Lua's 14-digit `tostring`.
    const LIMIT: u64 = 1 << (Slot::BITS + u32::BITS);

    pub fn parse(text: &[u8]) -> Option<Self> {
        if text.is_empty() {
            return None;
        }
        let append = |value: u64, &byte: &u8| {
            let value = value * 10 + u64::from(char::from(byte).to_digit(10)?);
            (value < Self::LIMIT).then_some(value)
        };
        text.iter().try_fold(0, append).map(Self)
    }

    /// CLUSTERSCAN's form, `ks1-{tag}-cursor`. A client that routes it as a key finds the slot's owner.
    pub fn tagged(self) -> String {
        match self {
            Self::ZERO => "0".to_owned(),
            _ => format!("{TAGGED_PREFIX}{{{}}}-{}", self.key_position().slot().tag(), self.0),
        }
    }

    pub fn parse_tagged(text: &[u8]) -> Option<Self> {
        let cursor = Self::parse(text.rsplit(|&byte| byte == b'-').next()?)?;
        (cursor.tagged().as_bytes() == text).then_some(cursor)
    }

    pub fn at_key(position: Position) -> Self {
        let hash = u64::from(position.hash().reverse_bits());
        Self(hash << Slot::BITS | position.slot().index() as u64)
    }

    pub fn at_member(position: Position) -> Self {
        Self(position.hash().reverse_bits().into())
    }

    pub fn key_position(self) -> Position {
        let hash = (self.0 >> Slot::BITS) as u32;
        Position::new(Slot::from_low_bits(self.0), hash.reverse_bits())
    }

    pub fn member_position(self) -> Position {
        Position::of_member((self.0 as u32).reverse_bits())
    }

    /// The share of all keys' positions that lie before this, from 0 to 1.
    pub fn share_of_keys(self) -> f64 {
        (self.key_position().slot().index() as f64 + self.share_of_slot())
            / f64::from(1 << Slot::BITS)
    }

    /// The same among the positions of its own slot.
    pub fn share_of_slot(self) -> f64 {
        f64::from(self.key_position().hash()) / (f64::from(u32::MAX) + 1.0)
    }

    pub fn value(self) -> u64 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_is_a_decimal_below_two_to_the_46() {
        assert_eq!(Cursor::parse(b"000000000000000000000000"), Some(Cursor::ZERO));
        assert_eq!(Cursor::parse(b"70368744177663"), Some(Cursor::at_key(Position::LAST)));
        for bad in ["", "70368744177664", "18446744073709551616", "-1", "+1", " 1", "1.0", "0x1"] {
            assert_eq!(Cursor::parse(bad.as_bytes()), None, "{bad:?}");
        }
    }

    #[test]
    fn the_layout_is_pinned() {
        let position = Position::new(Slot::new(5).unwrap(), 0xC000_0000);
        assert_eq!(Cursor::at_key(position).value(), 3 << 14 | 5);
        assert_eq!(Cursor::at_key(position).key_position(), position);
        assert_eq!(Cursor::at_member(position).value(), 3);
        assert_eq!(Cursor(3).member_position(), Position::of_member(0xC000_0000));
    }
}
