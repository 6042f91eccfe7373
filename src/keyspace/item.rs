//! How a key's value and deadline lie in a dict entry.
//!
//! ```text
//! tag:     HAS_DEADLINE
//! inline:  | deadline: i64, if any | a short string's bytes |
//! handle:  any other value
//! ```

use smallvec::SmallVec;

use crate::{
    clock::Timestamp,
    dict::{Entry, Payload},
    value::{MAX_INLINE_BYTES, Value, ValueRef},
};

const HAS_DEADLINE: u8 = 1;
const DEADLINE_BYTES: usize = size_of::<i64>();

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
        let bytes = self.0.inline.first_chunk().filter(|_| self.0.tag & HAS_DEADLINE != 0)?;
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
            None if self.0.tag & HAS_DEADLINE != 0 => {
                ValueRef::Inline(&self.0.inline[DEADLINE_BYTES..])
            }
            None => ValueRef::Inline(self.0.inline),
        }
    }

    /// The memory that the key and its value take, in bytes.
    pub fn size(&self) -> usize {
        self.0.size()
    }
}

/// What is about to be stored under a key.
pub(super) struct Contents<'a> {
    /// At most [`MAX_INLINE_BYTES`], and empty if there is a handle.
    pub text: &'a [u8],
    pub handle: Option<Value>,
    pub deadline: Option<Timestamp>,
}

impl Contents<'_> {
    #[inline]
    pub fn with_payload<R>(self, store: impl FnOnce(Payload<'_, Value>) -> R) -> R {
        let Some(deadline) = self.deadline else {
            return store(Payload { tag: 0, inline: self.text, handle: self.handle });
        };
        let mut inline = SmallVec::<[u8; DEADLINE_BYTES + MAX_INLINE_BYTES]>::new();
        inline.extend_from_slice(&deadline.0.to_le_bytes());
        inline.extend_from_slice(self.text);
        store(Payload { tag: HAS_DEADLINE, inline: &inline, handle: self.handle })
    }
}
