//! What goes into the journal for a write that would do something else if it ran again.
//!
//! A row names one of these. It runs after the command, if that changed a key, and describes the key
//! as it now is. Any other write is recorded as it came.

use super::context::Context;
use crate::{clock::Timestamp, keyspace::Item, resp::Args, value::Hash};

pub fn verbatim(cx: &mut Context<'_>, args: Args<'_>) {
    cx.record(args.iter());
}

/// For a command that sets the string `args[1]`, and perhaps its deadline.
pub fn string(cx: &mut Context<'_>, args: Args<'_>) {
    describe(cx, args, |item, record| {
        let text = item.value().as_string().unwrap_or_default();
        match item.deadline().map(digits) {
            Some(deadline) => record(&[b"SET", &args[1], text, b"PXAT", deadline.as_bytes()]),
            None => record(&[b"SET", &args[1], text]),
        }
    });
}

/// For one that sets the string and leaves its deadline.
pub fn text(cx: &mut Context<'_>, args: Args<'_>) {
    describe(cx, args, |item, record| {
        record(&[b"SET", &args[1], item.value().as_string().unwrap_or_default(), b"KEEPTTL"]);
    });
}

/// SET needs no second lookup if it has no options, or only keeps the deadline.
pub fn set(cx: &mut Context<'_>, args: Args<'_>) {
    let is_plain = args.skip(3).iter().all(|option| option.eq_ignore_ascii_case(b"KEEPTTL"));
    if is_plain { verbatim(cx, args) } else { string(cx, args) }
}

pub fn deadline(cx: &mut Context<'_>, args: Args<'_>) {
    describe(cx, args, |item, record| match item.deadline().map(digits) {
        Some(deadline) => record(&[b"PEXPIREAT", &args[1], deadline.as_bytes()]),
        None => record(&[b"PERSIST", &args[1]]),
    });
}

/// For a command that sets the field `args[2]`.
pub fn field(cx: &mut Context<'_>, args: Args<'_>) {
    describe(cx, args, |item, record| {
        let value = item.value().as_collection::<Hash>().ok().and_then(|hash| hash.get(&args[2]));
        record(&[b"HSET", &args[1], &args[2], value.as_deref().unwrap_or_default()]);
    });
}

pub fn restore(cx: &mut Context<'_>, args: Args<'_>) {
    describe(cx, args, |item, record| {
        let deadline = digits(item.deadline().unwrap_or_default());
        record(&[b"RESTORE", &args[1], deadline.as_bytes(), &args[3], b"REPLACE", b"ABSTTL"]);
    });
}

fn digits(deadline: Timestamp) -> String {
    deadline.0.to_string()
}

/// A key that is gone, because its deadline had passed, is recorded as deleted.
fn describe(
    cx: &mut Context<'_>,
    args: Args<'_>,
    stored: impl FnOnce(Item<'_>, &mut dyn FnMut(&[&[u8]])),
) {
    let mut record =
        |words: &[&[u8]]| cx.client.effects.push(cx.db.selected().get(), words.iter().copied());
    match cx.db.peek(&args[1]) {
        Some(item) => stored(item, &mut record),
        None => record(&[b"UNLINK", &args[1]]),
    }
}
