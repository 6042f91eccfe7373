//! The one word that all committing threads write to, and how a unit moves it on.

use super::effects::{Commands, Effects, Targets};

/// A larger unit is not worth copying twice, and would leave a large buffer behind in its lane.
pub const MAX_UNIT_BYTES: usize = 8 * 1024;

/// Where the next unit goes.
///
/// ```text
/// | offset in bytes: 44 bits | database: 16 | awaited: 1 | half: 1 | targets: 2 |
/// ```
#[derive(Clone, Copy)]
pub struct Place(pub u64);

impl Place {
    /// Which of a lane's two buffers is being filled.
    pub const HALF: u64 = 1 << 2;
    /// A reader may be waiting at the end of the stream, so whoever moves the end must wake it.
    pub const AWAITED: u64 = 1 << 3;
    const DB_SHIFT: u32 = 4;
    const OFFSET_SHIFT: u32 = Self::DB_SHIFT + u16::BITS;

    /// `None` if the database does not fit.
    pub fn first(targets: Targets, db: usize) -> Option<Self> {
        Self(targets.bits().into()).selecting(db)
    }

    /// The log, the stream or both. With neither, no place can be reserved.
    #[inline]
    pub fn targets(self) -> Targets {
        Targets::from_bits_truncate(self.0 as u8)
    }

    #[inline]
    pub fn half(self) -> usize {
        usize::from(self.0 & Self::HALF != 0)
    }

    #[inline]
    pub fn is_awaited(self) -> bool {
        self.0 & Self::AWAITED != 0
    }

    /// The one that the units before it leave selected.
    #[inline]
    pub fn db(self) -> usize {
        usize::from((self.0 >> Self::DB_SHIFT) as u16)
    }

    #[inline]
    pub fn offset(self) -> u64 {
        self.0 >> Self::OFFSET_SHIFT
    }

    /// The commands that a unit puts here, and the place after them. `None` if there are no
    /// targets, if they are to get different commands, if it is too large, or if a field overflows.
    #[inline]
    pub fn fill(self, effects: &Effects) -> Option<(&Commands, Self)> {
        let commands = effects.common_to(self.targets())?;
        let (bytes, db) = commands.measure(self.db());
        if bytes > MAX_UNIT_BYTES {
            return None;
        }
        let next = (self.0 & !Self::AWAITED).checked_add((bytes as u64) << Self::OFFSET_SHIFT)?;
        Some((commands, Self(next).selecting(db)?))
    }

    #[inline]
    fn selecting(self, db: usize) -> Option<Self> {
        let rest = self.0 & !(u64::from(u16::MAX) << Self::DB_SHIFT);
        Some(Self(rest | u64::from(u16::try_from(db).ok()?) << Self::DB_SHIFT))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unit_that_would_overflow_a_field_gets_no_place() {
        let fill = |place: Place, db| {
            let mut effects = Effects::default();
            effects.push(db, [&b"FLUSHDB"[..]]);
            place.fill(&effects).map(|(_, next)| (next.offset() - place.offset(), next.db()))
        };
        let first = Place::first(Targets::LOG, 0).unwrap();
        assert_eq!(fill(first, 0), Some((17, 0)));
        assert_eq!(fill(first, 65_535), Some((27 + 17, 65_535)));
        assert_eq!(fill(first, 65_536), None);
        let with_room = |bytes: u64| Place(first.0 | !bytes << Place::OFFSET_SHIFT);
        assert_eq!(fill(with_room(17), 0), Some((17, 0)));
        assert_eq!(fill(with_room(16), 0), None);
    }
}
