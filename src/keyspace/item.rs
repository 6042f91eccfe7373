//! How a key's value and deadline lie in a dict entry.
//!
//! ```text
//! tag:     | form: 3 bits | OUTGROWN | CAPTURED | the deadline's length: 2 bits |
//! inline:  | usage: u32 | deadline: 0, 6 or 8 bytes | count of a flat collection | a short flat value |
//! handle:  any other value
//! ```
//!
//! The count takes as many bytes as it needs. That of a short value needs one, since no element is shorter.

use std::sync::Arc;

use super::usage::Usage;
use crate::{
    clock::Timestamp,
    dict::{Entry, Iter, MAX_INLINE_BYTES, Payload},
    position::Position,
    slot::Slot,
    value::{Form, Handle, Shape, Standing, Value, ValueRef},
};

/// Six bytes reach to the year 10,000.
const SHORT_DEADLINE: u8 = 1;
const LONG_DEADLINE: u8 = 2;
const HAS_DEADLINE: u8 = SHORT_DEADLINE | LONG_DEADLINE;
/// The running snapshot has not reached the key, and is to pass over it.
pub(super) const CAPTURED: u8 = 4;
const OUTGROWN: u8 = 8;
const FORM_SHIFT: u32 = 4;

const USAGE_BYTES: usize = size_of::<Usage>();
const SHORT_DEADLINE_BYTES: usize = 6;
const MAX_PREFIX_BYTES: usize = USAGE_BYTES + size_of::<i64>() + size_of::<u32>();
/// A flat value up to this long lies in its bucket.
pub(super) const MAX_SHORT_BYTES: usize = MAX_INLINE_BYTES - USAGE_BYTES - size_of::<i64>() - 1;

/// A stored key.
#[derive(Clone, Copy)]
pub struct Item<'a>(pub(super) Entry<'a, Handle>);

impl<'a> Item<'a> {
    #[inline]
    pub fn name(&self) -> &'a [u8] {
        self.0.key
    }

    /// The last moment at which the key is alive.
    #[inline]
    pub fn deadline(&self) -> Option<Timestamp> {
        if self.0.tag & HAS_DEADLINE == 0 {
            return None;
        }
        let end = deadline_end(self.0.tag);
        let last_eight = u64::from_le_bytes(*self.0.inline[..end].last_chunk()?);
        Some(Timestamp((last_eight >> (8 * (USAGE_BYTES + size_of::<u64>() - end))) as i64))
    }

    /// `now` is called only for a key that has a deadline.
    #[inline]
    pub fn is_expired(&self, now: impl FnOnce() -> Timestamp) -> bool {
        self.deadline().is_some_and(|deadline| deadline < now())
    }

    #[inline(always)]
    pub fn value(&self) -> ValueRef<'a> {
        match self.0.handle {
            None => {
                let (shape, bytes) = self.flat_parts();
                shape.view(bytes)
            }
            Some(Handle::Flat(bytes)) => self.flat_parts().0.view(bytes),
            Some(Handle::Large(value)) => value.view(),
        }
    }

    /// A quicker way to a string that lies in the bucket.
    #[inline(always)]
    pub fn short_string(&self) -> Option<&'a [u8]> {
        let is_short = self.0.tag >> FORM_SHIFT == Form::String as u8 && self.0.handle.is_none();
        is_short.then(|| &self.0.inline[deadline_end(self.0.tag)..])
    }

    /// A string that is long enough to be shared.
    pub fn shared_string(&self) -> Option<&'a Arc<Vec<u8>>> {
        if let Value::String(text) = self.large()? { Some(text) } else { None }
    }

    /// The memory that the key and its value take, in bytes.
    pub fn size(&self) -> usize {
        self.0.size()
    }

    #[inline]
    pub(super) fn large(&self) -> Option<&'a Value> {
        if let Handle::Large(value) = self.0.handle? { Some(value) } else { None }
    }

    /// How to read a flat value, and its bytes if it is short.
    #[inline(always)]
    pub(super) fn flat_parts(&self) -> (Shape, &'a [u8]) {
        let (tag, rest) = (self.0.tag, &self.0.inline[deadline_end(self.0.tag)..]);
        let form = Form::ALL[usize::from(tag >> FORM_SHIFT)];
        let (count, bytes) = match (form, self.0.handle, rest) {
            (Form::String, ..) => (0, rest),
            (_, None, [count, bytes @ ..]) => (u32::from(*count), bytes),
            _ => (rest.iter().rfold(0, |count, &byte| count << 8 | u32::from(byte)), &[][..]),
        };
        let standing = if tag & OUTGROWN == 0 { Standing::Compact } else { Standing::Outgrown };
        (Shape { form, standing, count }, bytes)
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
    pub(super) entries: Iter<'a, Handle>,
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

#[inline(always)]
fn deadline_end(tag: u8) -> usize {
    USAGE_BYTES + [0, SHORT_DEADLINE_BYTES, size_of::<i64>(), 0][usize::from(tag & HAS_DEADLINE)]
}

#[inline]
pub(super) fn write_usage(inline: &mut [u8], usage: Usage) {
    *inline.first_chunk_mut().expect(HAS_USAGE) = usage.0;
}

/// What is about to be stored under a key.
pub(super) struct Contents<'a> {
    pub shape: Shape,
    /// At most [`MAX_SHORT_BYTES`], and empty if there is a handle.
    pub short: &'a [u8],
    pub handle: Option<Handle>,
    pub deadline: Option<Timestamp>,
}

impl Contents<'_> {
    /// Lends `store` the contents for a value, which goes into the bucket if it is short.
    #[inline]
    pub fn of<R>(
        (shape, handle): (Shape, Handle),
        deadline: Option<Timestamp>,
        store: impl FnOnce(Contents<'_>) -> R,
    ) -> R {
        match handle {
            Handle::Flat(short) if short.len() <= MAX_SHORT_BYTES => {
                store(Contents { shape, short: &short, handle: None, deadline })
            }
            long => store(Contents { shape, short: &[], handle: Some(long), deadline }),
        }
    }

    /// `marks` are further bits of the tag.
    #[inline(always)]
    pub fn with_payload<R>(
        self,
        usage: Usage,
        marks: u8,
        store: impl FnOnce(Payload<'_, Handle>) -> R,
    ) -> R {
        let Shape { form, standing, count } = self.shape;
        let mut tag = marks | (form as u8) << FORM_SHIFT;
        tag |= if standing == Standing::Outgrown { OUTGROWN } else { 0 };
        let mut prefix = [0; MAX_PREFIX_BYTES];
        prefix[..USAGE_BYTES].copy_from_slice(&usage.0);
        if let Some(Timestamp(millis)) = self.deadline {
            let is_short = millis >> (8 * SHORT_DEADLINE_BYTES) == 0;
            tag |= if is_short { SHORT_DEADLINE } else { LONG_DEADLINE };
            prefix[USAGE_BYTES..][..size_of::<i64>()].copy_from_slice(&millis.to_le_bytes());
        }
        let mut end = deadline_end(tag);
        if form != Form::String {
            prefix[end..][..size_of::<u32>()].copy_from_slice(&count.to_le_bytes());
            end += (count | 1).ilog2() as usize / 8 + 1;
        }
        store(Payload { tag, inline: [&prefix[..end], self.short], handle: self.handle })
    }
}
