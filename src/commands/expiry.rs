//! Setting and reading deadlines.

use super::prelude::*;
use crate::{
    clock::Timestamp,
    keyspace::{Access, KeyEntry},
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let setter = |name, run| Command::write(name, -3, run).with(FAST).key(1, UPDATE).effect(effects::deadline);
    let getter = |name, run| Command::read(name, 2, run).with(FAST).key(1, READ).peeks();
    in_category(Categories::KEYSPACE, [
        setter("expire", |cx, args| expire(cx, args, TimeArg::SECONDS))
            .about("<key> <seconds> [NX | XX | GT | LT]", "Make a key expire after some seconds."),
        setter("pexpire", |cx, args| expire(cx, args, TimeArg::MILLIS))
            .about("<key> <milliseconds> [NX | XX | GT | LT]", "Make a key expire after some milliseconds."),
        setter("expireat", |cx, args| expire(cx, args, TimeArg::UNIX_SECONDS))
            .about("<key> <unix-seconds> [NX | XX | GT | LT]", "Make a key expire at a time in seconds."),
        setter("pexpireat", |cx, args| expire(cx, args, TimeArg::UNIX_MILLIS))
            .about("<key> <unix-milliseconds> [NX | XX | GT | LT]", "Make a key expire at a time in milliseconds."),
        getter("ttl", |cx, args| ttl(cx, args, TimeArg::SECONDS)).tips(UNPREDICTABLE)
            .about("<key>", "Return the seconds that a key has left."),
        getter("pttl", |cx, args| ttl(cx, args, TimeArg::MILLIS)).tips(UNPREDICTABLE)
            .about("<key>", "Return the milliseconds that a key has left."),
        getter("expiretime", |cx, args| ttl(cx, args, TimeArg::UNIX_SECONDS)).about("<key>", "Return when a key expires, in seconds."),
        getter("pexpiretime", |cx, args| ttl(cx, args, TimeArg::UNIX_MILLIS))
            .about("<key>", "Return when a key expires, in milliseconds."),
        Command::write("persist", 2, persist).with(FAST).key(1, UPDATE).about("<key>", "Keep a key from expiring."),
    ])
}

/// A way of writing a deadline as a number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct TimeArg {
    unit_millis: i64,
    is_relative: bool,
}

impl TimeArg {
    pub const SECONDS: Self = Self { unit_millis: 1000, is_relative: true };
    pub const MILLIS: Self = Self { unit_millis: 1, is_relative: true };
    pub const UNIX_SECONDS: Self = Self { unit_millis: 1000, is_relative: false };
    pub const UNIX_MILLIS: Self = Self { unit_millis: 1, is_relative: false };

    /// `None` on overflow.
    pub fn deadline(self, amount: i64, now: Timestamp) -> Option<Timestamp> {
        amount.checked_mul(self.unit_millis)?.checked_add(self.origin(now)).map(Timestamp)
    }

    /// Rounded to the nearest unit.
    fn amount(self, deadline: Timestamp, now: Timestamp) -> i64 {
        let millis = deadline.0 - self.origin(now);
        millis / self.unit_millis + i64::from(millis % self.unit_millis * 2 >= self.unit_millis)
    }

    fn origin(self, now: Timestamp) -> i64 {
        if self.is_relative { now.0 } else { 0 }
    }
}

/// Gives a key a deadline, or deletes it if that has passed.
pub fn expire_at(db: &mut Access<'_>, key: &[u8], deadline: Timestamp) {
    if db.has_passed(deadline) {
        db.entry(key).remove();
    } else {
        db.entry(key).set_deadline(Some(deadline));
    }
}

/// Tells whether the key had a deadline.
pub fn make_persistent(entry: KeyEntry<'_, '_>) -> bool {
    entry.deadline().map(|_| entry.set_deadline(None)).is_some()
}

#[derive(Default)]
struct Conditions {
    has_none: bool,
    has_one: bool,
    later: bool,
    sooner: bool,
}

impl Conditions {
    fn parse(args: Args<'_>) -> Result<Self> {
        let mut wanted = Self::default();
        for arg in args.iter() {
            *match &*Keyword::new(arg) {
                b"NX" => &mut wanted.has_none,
                b"XX" => &mut wanted.has_one,
                b"GT" => &mut wanted.later,
                b"LT" => &mut wanted.sooner,
                _ => return Err(Error::other(format!("Unsupported option {}", echo(arg)))),
            } = true;
        }
        if wanted.has_none && (wanted.has_one || wanted.later || wanted.sooner) {
            return Err(Error::other(
                "NX and XX, GT or LT options at the same time are not compatible",
            ));
        }
        if wanted.later && wanted.sooner {
            return Err(Error::other("GT and LT options at the same time are not compatible"));
        }
        Ok(wanted)
    }

    /// No deadline counts as the latest of all.
    fn allow(&self, current: Option<Timestamp>, new: Timestamp) -> bool {
        match current {
            None => !self.has_one && !self.later,
            Some(current) => {
                !self.has_none && (!self.later || new > current) && (!self.sooner || new < current)
            }
        }
    }
}

fn expire(cx: &mut Context<'_>, args: Args<'_>, unit: TimeArg) -> Result {
    let conditions = Conditions::parse(args.skip(3))?;
    let now = cx.db.now();
    let deadline = unit
        .deadline(options::integer(&args[2])?, now)
        .ok_or(Error::ExpireTime(cx.command.name))?;
    let entry = cx.db.entry(&args[1]);
    let applies = entry.exists() && conditions.allow(entry.deadline(), deadline);
    if applies {
        expire_at(&mut cx.db, &args[1], deadline);
    }
    cx.reply.flag(applies);
    Ok(())
}

fn ttl(cx: &mut Context<'_>, args: Args<'_>, unit: TimeArg) -> Result {
    cx.reply.integer(match cx.db.get(&args[1]).map(|item| item.deadline()) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => unit.amount(deadline, cx.db.now()),
    });
    Ok(())
}

fn persist(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.reply.flag(make_persistent(cx.db.entry(&args[1])));
    Ok(())
}
