//! What BY and GET make of an element.

use memchr::{memchr, memmem};
use smallvec::SmallVec;

use crate::{
    keyspace::Access,
    slot::Slot,
    value::{Hash, Text},
};

#[derive(Clone, Copy)]
pub enum Pattern<'a> {
    /// `#`.
    Element,
    /// Any other with no `*`. It gives nothing.
    Constant,
    /// `prefix*suffix` names a string, and `prefix*suffix->field` a field of a hash.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    pub fn parse(text: &'a [u8]) -> Self {
        let Some(star) = memchr(b'*', text) else {
            return if text == b"#" { Self::Element } else { Self::Constant };
        };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        match memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => {
                Self::Key { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) }
            }
            None => Self::Key { prefix, suffix: rest, field: None },
        }
    }

    pub fn names_keys(self) -> bool {
        matches!(self, Self::Key { .. })
    }

    /// Whether every key that it can name lies in `slot`.
    pub fn stays_in(self, slot: Slot) -> bool {
        match self {
            Self::Element | Self::Constant => true,
            Self::Key { prefix, .. } => Slot::of_prefix(prefix) == Some(slot),
        }
    }

    /// The one place where SORT reads a key that is not among its arguments. A key of the wrong type
    /// counts as missing.
    pub fn look_up<'v>(self, db: &'v mut Access<'_>, element: &'v [u8]) -> Option<Text<'v>> {
        let Self::Key { prefix, suffix, field } = self else {
            return matches!(self, Self::Element).then_some(Text::Stored(element));
        };
        let mut key = SmallVec::<[u8; 64]>::new();
        [prefix, element, suffix].iter().for_each(|part| key.extend_from_slice(part));
        let value = db.get(&key)?.value();
        match field {
            Some(field) => value.as_collection::<Hash>().ok()?.get(field),
            None => value.as_string().ok().map(Text::Stored),
        }
    }
}
