//! How a key's value and deadline lie in a dict entry.
//!
//! ```text
//! tag:     HAS_DEADLINE, CAPTURED
//! inline:  | usage: u32 | deadline: i64, if any | a short string's bytes |
//! handle:  any other value
//! ```

use super::usage::Usage;
use crate::{
    clock::Timestamp,
    dict::{Entry, Iter, Payload},
    position::Position,
    slot::Slot,
    value::{Value, ValueRef},
};

const HAS_DEADLINE: u8 = 1;
/// The running snapshot has not reached the key, and is to pass over it.
pub(super) const CAPTURED: u8 = 2;
const USAGE_BYTES: usize = size_of::<Usage>();
const MAX_PREFIX_BYTES: usize = USAGE_BYTES + size_of::<i64>();

/// A stored key.
pub struct Item<'a>(pub(super) Entry<'a, Value>);

impl<'a> Item<'a> {
    #[inline]
    pub fn name(&self) -> &'a [u8] {
        self.0.key
    }

    /// The last moment at which the key is alive.
    #[inline]
    pub fn deadline(&self) -> Option<Timestamp> {
        let bytes = (self.0.tag & HAS_DEADLINE != 0)
            .then(|| self.0.inline[USAGE_BYTES..].first_chunk())??;
        Some(Timestamp(i64::from_le_bytes(*bytes)))
    }

    /// `now` is called only for a key that has a deadline.
    #[inline]
    pub fn is_expired(&self, now: impl FnOnce() -> Timestamp) -> bool {
        self.deadline().is_some_and(|deadline| deadline < now())
    }

    #[inline]
    pub fn value(&self) -> ValueRef<'a> {
        match self.0.handle {
            Some(value) => ValueRef::Held(value),
            None => ValueRef::Inline(&self.0.inline[prefix_len(self.0.tag)..]),
        }
    }

    /// The memory that the key and its value take, in bytes.
    pub fn size(&self) -> usize {
        self.0.size()
    }

    #[inline]
    pub(super) fn usage(&self) -> Usage {
        Usage(*self.0.inline.first_chunk().expect(HAS_USAGE))
    }

    #[inline]
    pub(super) fn is_captured(&self) -> bool {
        self.0.tag & CAPTURED != 0
    }
}

/// The keys of one slot, in order of position.
pub struct Items<'a> {
    pub(super) entries: Iter<'a, Value>,
    pub(super) slot: Slot,
}

impl Items<'_> {
    /// See [`Iter::pass_while`].
    #[inline(always)]
    pub fn pass_while(&mut self, passes: impl FnMut(u32, &[u8]) -> bool) -> usize {
        self.entries.pass_while(passes)
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = (Position, Item<'a>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        self.entries.next().map(|entry| (Position::new(self.slot, entry.hash), Item(entry)))
    }
}

const HAS_USAGE: &str = "every key has its usage";

#[inline]
fn prefix_len(tag: u8) -> usize {
    if tag & HAS_DEADLINE != 0 { MAX_PREFIX_BYTES } else { USAGE_BYTES }
}

#[inline]
pub(super) fn write_usage(inline: &mut [u8], usage: Usage) {
    *inline.first_chunk_mut().expect(HAS_USAGE) = usage.0;
}

/// What is about to be stored under a key.
pub(super) struct Contents<'a> {
    /// At most [`crate::value::MAX_INLINE_BYTES`], and empty if there is a handle.
    pub text: &'a [u8],
    pub handle: Option<Value>,
    pub deadline: Option<Timestamp>,
}

impl Contents<'_> {
    /// `marks` are further bits of the tag.
    #[inline]
    pub fn with_payload<R>(
        self,
        usage: Usage,
        marks: u8,
        store: impl FnOnce(Payload<'_, Value>) -> R,
    ) -> R {
        let tag = marks | if self.deadline.is_some() { HAS_DEADLINE } else { 0 };
        let mut prefix = [0; MAX_PREFIX_BYTES];
        prefix[..USAGE_BYTES].copy_from_slice(&usage.0);
        prefix[USAGE_BYTES..].copy_from_slice(&self.deadline.map_or(0, |it| it.0).to_le_bytes());
        store(Payload { tag, inline: [&prefix[..prefix_len(tag)], self.text], handle: self.handle })
    }
}
