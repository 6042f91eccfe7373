//! Strings.

use std::sync::Arc;

use bytes::Bytes;

use super::{
    expiry::{self, TimeArg},
    prelude::*,
};
use crate::{
    clock::Timestamp, keyspace::Item, keyspace::for_each_key, number::Extended,
    value::MAX_FLAT_STRING_BYTES,
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let setter = |name, arity, run| Command::write(name, arity, run).with(GROWS).event(Events::STRING, "set");
    let counter = |name, arity, run| Command::write(name, arity, run).with(GROWS | FAST).brief().key(1, READ_UPDATE).event(Events::STRING, "incrby");
    in_category(Categories::STRING, [
        Command::read("get", 2, get).with(FAST).brief().key(1, READ).about("<key>", "Return a string."),
        Command::read("mget", -2, mget).with(FAST).keys(1, READ).tips(&["request_policy:multi_shard"])
            .about("<key> [<key> ...]", "Return several strings, as they are at one instant."),
        Command::read("strlen", 2, strlen).with(FAST).key(1, INSPECT).about("<key>", "Count the bytes of a string."),
        Command::read("getrange", 4, getrange).key(1, READ).about("<key> <start> <end>", "Return a part of a string."),
        Command::read("substr", 4, getrange).key(1, READ).about("<key> <start> <end>", "The same as GETRANGE."),
        Command::write("set", -3, set).with(GROWS).brief().key(1, READ_UPDATE).effect(effects::set)
            .usage_of(|args| if args.skip(3).iter().any(|arg| arg.eq_ignore_ascii_case(b"GET")) { READ_UPDATE } else { OVERWRITE })
            .about("<key> <value> [NX | XX] [GET] [EX <seconds> | PX <milliseconds> | EXAT <unix-seconds> | PXAT <unix-milliseconds> | KEEPTTL]",
                "Store a string, in place of whatever the key held."),
        setter("setnx", 3, setnx).with(FAST).key(1, CREATE).about("<key> <value>", "Store a string if the key is missing."),
        setter("setex", 4, |cx, args| setex(cx, args, TimeArg::SECONDS)).key(1, OVERWRITE).effect(effects::string)
            .about("<key> <seconds> <value>", "Store a string that expires."),
        setter("psetex", 4, |cx, args| setex(cx, args, TimeArg::MILLIS)).key(1, OVERWRITE).effect(effects::string)
            .about("<key> <milliseconds> <value>", "The same as SETEX, in milliseconds."),
        setter("getset", 3, getset).with(FAST).key(1, READ_UPDATE).effect(effects::string)
            .about("<key> <value>", "Store a string and return the former one."),
        Command::write("getdel", 2, getdel).with(FAST).key(1, READ_DELETE).effect(|cx, args| cx.record([b"DEL", &args[1]]))
            .about("<key>", "Return a string and delete it."),
        Command::write("getex", -2, getex).with(FAST).key(1, READ_UPDATE).effect(effects::deadline)
            .about("<key> [EX <seconds> | PX <milliseconds> | EXAT <unix-seconds> | PXAT <unix-milliseconds> | PERSIST]",
                "Return a string and change its expiry."),
        setter("mset", -3, mset).keys_with_values(1, OVERWRITE).tips(&["request_policy:multi_shard", "response_policy:all_succeeded"])
            .about("<key> <value> [<key> <value> ...]", "Store several strings at once."),
        setter("msetnx", -3, msetnx).keys_with_values(1, CREATE)
            .about("<key> <value> [<key> <value> ...]", "Store several strings if all of the keys are missing."),
        Command::write("append", 3, append).with(GROWS | FAST).key(1, INSERT).about("<key> <value>", "Add to the end of a string."),
        Command::write("setrange", 4, setrange).with(GROWS).key(1, UPDATE)
            .about("<key> <offset> <value>", "Write over a part of a string, padding with zeros."),
        counter("incr", 2, |cx, args| add(cx, &args[1], 1)).about("<key>", "Add 1 to an integer."),
        counter("decr", 2, |cx, args| add(cx, &args[1], -1)).about("<key>", "Take 1 from an integer."),
        counter("incrby", 3, incrby).about("<key> <increment>", "Add to an integer."),
        counter("decrby", 3, decrby).about("<key> <decrement>", "Take from an integer."),
        Command::write("incrbyfloat", 3, incrbyfloat).with(GROWS | FAST).key(1, READ_UPDATE).effect(effects::text)
            .about("<key> <increment>", "Add to a decimal number."),
    ])
}

#[inline(always)]
fn write_string(reply: &mut Reply, item: Option<Item<'_>>) -> Result {
    match item {
        None => reply.null(),
        Some(item) if let Some(text) = item.short_string() => reply.bulk(text),
        Some(item) => return write_long_string(reply, item),
    }
    Ok(())
}

fn write_long_string(reply: &mut Reply, item: Item<'_>) -> Result {
    match item.shared_string() {
        Some(text) => reply.shared_bulk(&Bytes::from_owner(Shared(text.clone()))),
        None => reply.bulk(item.value().as_string()?),
    }
    Ok(())
}

struct Shared(Arc<Vec<u8>>);

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

fn get(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    write_string(cx.reply, cx.db.get(&args[1]))
}

fn mget(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.reply.array(args.len() - 1);
    for_each_key(&mut cx.db, args.skip(1).iter().map(|key| (key, ())), |db, key, ()| {
        write_string(cx.reply, db.get(key)).unwrap_or_else(|_| cx.reply.null());
        Ok(())
    })
}

fn strlen(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.reply.count(cx.db.entry(&args[1]).counted().string()?.map_or(0, <[u8]>::len));
    Ok(())
}

fn getrange(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (start, end) = (options::integer(&args[2])?, options::integer(&args[3])?);
    let entry = cx.db.entry(&args[1]).counted();
    let text = entry.string()?.unwrap_or_default();
    // Unlike in LRANGE, an end before the first byte stands for the first byte.
    let is_backwards = end < start && start < 0;
    let range = options::index_range(start, end.max(-(text.len() as i64)), text.len());
    cx.reply.bulk(if is_backwards { &[] } else { &text[range] });
    Ok(())
}

/// What SET or GETEX is to do with the key's deadline.
#[derive(Clone, Copy)]
enum Lifetime<'a> {
    Keep,
    Forever,
    Until(TimeArg, &'a [u8]),
}

impl<'a> Lifetime<'a> {
    /// An option may be repeated, but not mixed with another.
    fn choose(self, chosen: &mut Option<Self>) -> Result {
        let clashes = match (chosen.replace(self), self) {
            (Some(Self::Until(former, _)), Self::Until(unit, _)) => former != unit,
            (Some(former), _) => std::mem::discriminant(&former) != std::mem::discriminant(&self),
            (None, _) => false,
        };
        if clashes { Err(Error::Syntax) } else { Ok(()) }
    }

    fn timed(keyword: &[u8], options: &mut Options<'a>) -> Result<Self> {
        let unit = match keyword {
            b"EX" => TimeArg::SECONDS,
            b"PX" => TimeArg::MILLIS,
            b"EXAT" => TimeArg::UNIX_SECONDS,
            b"PXAT" => TimeArg::UNIX_MILLIS,
            _ => return Err(Error::Syntax),
        };
        Ok(Self::Until(unit, options.value()?))
    }
}

fn positive_deadline(cx: &Context<'_>, unit: TimeArg, text: &[u8]) -> Result<Timestamp> {
    let amount = Some(options::integer(text)?).filter(|&amount| amount > 0);
    amount
        .and_then(|amount| unit.deadline(amount, cx.db.now()))
        .ok_or(Error::ExpireTime(cx.command.name))
}

fn set(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (mut must_exist, mut returns_former, mut lifetime) = (None, false, None);
    let mut options = Options::new(args.skip(3));
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"NX" if must_exist != Some(true) => must_exist = Some(false),
            b"XX" if must_exist != Some(false) => must_exist = Some(true),
            b"GET" => returns_former = true,
            b"KEEPTTL" => Lifetime::Keep.choose(&mut lifetime)?,
            other => Lifetime::timed(other, &mut options)?.choose(&mut lifetime)?,
        }
    }
    let mut deadline = None;
    if let Some(Lifetime::Until(unit, text)) = lifetime {
        deadline = Some(positive_deadline(cx, unit, text)?);
    }
    let is_past = deadline.is_some_and(|deadline| cx.db.has_passed(deadline));

    let mut entry = cx.db.entry(&args[1]);
    let applies = must_exist.is_none_or(|wanted| wanted == entry.exists());
    if returns_former {
        entry = entry.counted();
        write_string(cx.reply, entry.item())?;
    } else if applies {
        cx.reply.ok();
    } else {
        cx.reply.null();
    }
    if let Some(Lifetime::Keep) = lifetime {
        deadline = entry.deadline();
    }
    if applies && is_past {
        entry.remove();
    } else if applies {
        entry.set_string(&args[2], deadline);
        if let Some(Lifetime::Until(..)) = lifetime {
            cx.db.notify(&Event::EXPIRE, &args[1]);
        }
    }
    Ok(())
}

fn setnx(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let entry = cx.db.entry(&args[1]);
    cx.reply.flag(!entry.exists());
    if !entry.exists() {
        entry.set_string(&args[2], None);
    }
    Ok(())
}

fn setex(cx: &mut Context<'_>, args: Args<'_>, unit: TimeArg) -> Result {
    let deadline = positive_deadline(cx, unit, &args[2])?;
    cx.db.entry(&args[1]).set_string(&args[3], Some(deadline));
    cx.db.notify(&Event::EXPIRE, &args[1]);
    cx.reply.ok();
    Ok(())
}

fn getset(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let entry = cx.db.entry(&args[1]).counted();
    write_string(cx.reply, entry.item())?;
    entry.set_string(&args[2], None);
    Ok(())
}

fn getdel(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let entry = cx.db.entry(&args[1]).counted();
    write_string(cx.reply, entry.item())?;
    entry.remove();
    Ok(())
}

fn getex(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let mut lifetime = None;
    let mut options = Options::new(args.skip(2));
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"PERSIST" => Lifetime::Forever.choose(&mut lifetime)?,
            other => Lifetime::timed(other, &mut options)?.choose(&mut lifetime)?,
        }
    }
    let item = cx.db.get(&args[1]);
    let exists = item.is_some();
    write_string(cx.reply, item)?;
    match lifetime.filter(|_| exists) {
        None | Some(Lifetime::Keep) => {}
        Some(Lifetime::Forever) => _ = expiry::make_persistent(cx.db.entry(&args[1])),
        Some(Lifetime::Until(unit, text)) => {
            let deadline = positive_deadline(cx, unit, text)?;
            expiry::expire_at(&mut cx.db, &args[1], deadline);
        }
    }
    Ok(())
}

fn mset(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let pairs = args.skip(1).pairs().ok_or(Error::Arity(cx.command.name))?;
    cx.reply.ok();
    for_each_key(&mut cx.db, pairs, |db, key, value| {
        db.entry(key).set_string(value, None);
        Ok(())
    })
}

fn msetnx(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let pairs = args.skip(1).pairs().ok_or(Error::Arity(cx.command.name))?;
    let all_new = !pairs.clone().any(|(key, _)| cx.db.entry(key).exists());
    if all_new {
        pairs.for_each(|(key, value)| cx.db.entry(key).set_string(value, None));
    }
    cx.reply.flag(all_new);
    Ok(())
}

fn append(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let max_bytes = cx.max_string_bytes();
    let entry = cx.db.entry(&args[1]);
    let Some(len) = entry.string()?.map(<[u8]>::len) else {
        entry.set_string(&args[2], None);
        cx.reply.count(args[2].len());
        return Ok(());
    };
    check_length(len, &args[2], max_bytes)?;
    cx.reply.count(entry.edit_string(|text| write_at(text, len, &args[2]))?);
    Ok(())
}

fn setrange(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let offset = usize::try_from(options::integer(&args[2])?)
        .map_err(|_| Error::other("offset is out of range"))?;
    let max_bytes = cx.max_string_bytes();
    let entry = cx.db.entry(&args[1]);
    let len = entry.string()?.map_or(0, <[u8]>::len);
    if args[3].is_empty() {
        cx.reply.count(len);
        return Ok(());
    }
    check_length(offset, &args[3], max_bytes)?;
    cx.reply.count(entry.edit_string(|text| write_at(text, offset, &args[3]))?);
    Ok(())
}

fn check_length(offset: usize, part: &[u8], max_bytes: usize) -> Result {
    if offset.saturating_add(part.len()) > max_bytes {
        return Err(Error::other("string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    Ok(())
}

/// Pads with zeros up to `offset`, and returns the new length.
pub fn write_at(text: &mut Vec<u8>, offset: usize, part: &[u8]) -> usize {
    /// A long string that grows gets this fraction of spare room, so that appending takes linear time.
    const SPARE_DIVISOR: usize = 8;

    let end = offset + part.len();
    if end > text.capacity() {
        let spare = if end > MAX_FLAT_STRING_BYTES { text.len() / SPARE_DIVISOR } else { 0 };
        text.reserve_exact(end - text.len() + spare);
    }
    text.resize(end.max(text.len()), 0);
    text[offset..end].copy_from_slice(part);
    text.len()
}

fn incrby(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    add(cx, &args[1], options::integer(&args[2])?)
}

fn decrby(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let amount = options::integer(&args[2])?.checked_neg();
    add(cx, &args[1], amount.ok_or_else(|| Error::other("decrement would overflow"))?)
}

fn add(cx: &mut Context<'_>, key: &[u8], amount: i64) -> Result {
    let entry = cx.db.entry(key);
    let sum = entry
        .string()?
        .map_or(Ok(0), options::integer)?
        .checked_add(amount)
        .ok_or(Error::Overflow)?;
    let deadline = entry.deadline();
    entry.set_string(itoa::Buffer::new().format(sum).as_bytes(), deadline);
    cx.reply.integer(sum);
    Ok(())
}

fn incrbyfloat(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let entry = cx.db.entry(&args[1]);
    let former = entry.string()?.map_or(Some(Extended::ZERO), Extended::parse);
    let (former, amount) = former.zip(Extended::parse(&args[2])).ok_or(Error::NotFloat)?;
    let sum = former.checked_add(amount).ok_or(Error::NotFinite)?.to_string();
    let deadline = entry.deadline();
    entry.set_string(sum.as_bytes(), deadline);
    cx.reply.bulk(sum);
    Ok(())
}
