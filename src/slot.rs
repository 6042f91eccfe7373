//! Redis Cluster's mapping from keys to slots.

use memchr::memchr;

/// One of the 16,384 parts of the keyspace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(u16);

impl Slot {
    pub const BITS: u32 = 14;
    pub const COUNT: usize = 1 << Self::BITS;
    pub const FIRST: Self = Self(0);

    pub fn new(index: usize) -> Option<Self> {
        (index < Self::COUNT).then_some(Self(index as u16))
    }

    pub fn from_low_bits(bits: u64) -> Self {
        Self((bits % Self::COUNT as u64) as u16)
    }

    pub fn of(key: &[u8]) -> Self {
        Self::checksum(hash_tag(key).unwrap_or(key))
    }

    /// The slot of every key that starts with `prefix`, if a complete `{tag}` in it settles that.
    pub fn of_prefix(prefix: &[u8]) -> Option<Self> {
        hash_tag(prefix).map(Self::checksum)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }

    fn checksum(bytes: &[u8]) -> Self {
        Self::from_low_bits(crc16::State::<crc16::XMODEM>::calculate(bytes).into())
    }
}

/// What lies between the first `{` and the next `}`, unless that is nothing.
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr(b'{', key)? + 1..];
    let tag = &rest[..memchr(b'}', rest)?];
    (!tag.is_empty()).then_some(tag)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_redis_cluster() {
        assert_eq!(Slot::of(b"123456789").index(), 0x31C3);
        assert_eq!(Slot::of(b"foo").index(), 12182);
        assert_eq!(Slot::of(b"").index(), 0);
    }

    #[test]
    fn only_the_first_braces_can_hold_a_tag() {
        assert_eq!(Slot::of(b"a{foo}b{bar}"), Slot::of(b"foo"));
        assert_eq!(hash_tag(b"a{{foo}}"), Some(&b"{foo"[..]));
        assert_eq!(hash_tag(b"a{}{foo}"), None);
        assert_eq!(Slot::of_prefix(b"a{foo"), None);
        assert_eq!(Slot::of_prefix(b"a{foo}"), Some(Slot::of(b"foo")));
    }
}
