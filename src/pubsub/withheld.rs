//! Messages that wait for the end of the unit that has published them.
//!
//! An open script does not hold the stripes that it will touch later. A subscriber who heard from it at
//! once could read such a key, and find the script half done. A unit keeps to one thread.

use std::cell::RefCell;

use super::Kind;

/// Past this, messages go out early rather than take memory without a bound.
const MAX_BYTES: usize = 64 << 20;

pub struct Message {
    pub kind: Kind,
    pub channel: Box<[u8]>,
    pub text: Box<[u8]>,
    pub audience: Audience,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    ThisServer,
    OtherNodes,
}

thread_local!(static WITHHELD: RefCell<Option<(Vec<Message>, usize)>> = const { RefCell::new(None) });

/// From now until [`end`], on this thread.
pub fn begin() {
    WITHHELD.set(Some((Vec::new(), 0)));
}

pub fn is_on() -> bool {
    WITHHELD.with_borrow(Option::is_some)
}

/// Keeps a message if that is on, and tells whether it did.
pub fn keep(kind: Kind, channel: &[u8], text: &[u8], audience: Audience) -> bool {
    WITHHELD.with_borrow_mut(|withheld| {
        let Some((messages, bytes)) = withheld else { return false };
        *bytes += size_of::<Message>() + channel.len() + text.len();
        messages.push(Message { kind, channel: channel.into(), text: text.into(), audience });
        true
    })
}

pub fn is_full() -> bool {
    WITHHELD.with_borrow(|withheld| withheld.as_ref().is_some_and(|(_, bytes)| *bytes > MAX_BYTES))
}

/// Returns the messages, in order.
pub fn end() -> Vec<Message> {
    WITHHELD.take().map(|(messages, _)| messages).unwrap_or_default()
}
