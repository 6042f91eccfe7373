//! The bytes of a member, a field or an item.

use std::{cmp::Ordering, hash::Hasher, ops::Deref};

const MAX_DIGITS: usize = "-9223372036854775808".len();

/// They are stored nowhere if they spell an integer that is kept as a number.
#[derive(Clone, Copy)]
pub enum Text<'a> {
    Stored(&'a [u8]),
    Printed { digits: [u8; MAX_DIGITS], len: u8 },
}

impl Text<'_> {
    pub fn print(integer: i64) -> Self {
        let (mut digits, mut buffer) = ([0; MAX_DIGITS], itoa::Buffer::new());
        let printed = buffer.format(integer).as_bytes();
        digits[..printed.len()].copy_from_slice(printed);
        Self::Printed { digits, len: printed.len() as u8 }
    }
}

impl Deref for Text<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Stored(bytes) => bytes,
            Self::Printed { digits, len } => &digits[..usize::from(*len)],
        }
    }
}

impl AsRef<[u8]> for Text<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Text<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Text<'_> {}

impl PartialOrd for Text<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Text<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl std::hash::Hash for Text<'_> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (**self).hash(hasher);
    }
}
