//! Pending entries: XACK, XPENDING, XCLAIM and XAUTOCLAIM.

use either::Either;

use super::{
    ids, millis_since, no_key_or_group,
    visit::{Visit, Visitor},
    write_entry,
};
use crate::{
    clock::Timestamp,
    commands::prelude::*,
    keyspace::Access,
    number::parse_integer,
    value::stream::{Delivery, Entry, Group, Id, Stream},
};

pub fn acknowledge(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let entry = cx.db.entry(&args[1]).counted();
    let has_group = entry.collection::<Stream>()?.is_some_and(|it| it.group(&args[2]).is_some());
    let ids = if has_group { ids::each_exact(args.skip(3))? } else { Vec::new() };
    let count = entry.amend(|stream: &mut Stream| {
        let count = stream.edit_group(&args[2], |group, _| {
            ids.into_iter().filter_map(|id| group.acknowledge(id)).count()
        });
        Outcome::count(count.unwrap_or(0))
    })?;
    cx.reply.count(count.unwrap_or(0));
    Ok(())
}

/// The group `args[2]` of the key `args[1]`.
fn find_group<'a>(db: &'a mut Access<'_>, args: Args<'_>) -> Result<&'a Group> {
    let group = db.read::<Stream>(&args[1])?.and_then(|stream| stream.group(&args[2]));
    group.ok_or_else(|| no_key_or_group(&args[1], &args[2], ""))
}

pub fn pending(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (min_idle, rest) = match args.len() {
        3 => return find_group(&mut cx.db, args).map(|group| write_summary(group, cx.reply)),
        6..=9 if args[3].eq_ignore_ascii_case(b"IDLE") => {
            (options::integer(&args[4])?, args.skip(5))
        }
        6..=9 => (0, args.skip(3)),
        _ => return Err(Error::Syntax),
    };
    let count = options::integer(rest.get(2).ok_or(Error::Syntax)?)?.try_into().unwrap_or(0);
    let (ids, now) = (ids::range(&rest[0], &rest[1])?, cx.db.now());
    let group = find_group(&mut cx.db, args)?;
    let candidates = match rest.get(3).map(|name| group.consumer(name)) {
        None => Either::Left(group.pending().range(ids)),
        Some(owner) => {
            Either::Right(owner.map(|it| group.pending_of(it, ids)).into_iter().flatten())
        }
    };
    let idle_enough = candidates.filter(|(_, it)| millis_since(it.delivery.time, now) >= min_idle);
    let listed: Vec<_> = idle_enough.take(count).collect();
    cx.reply.array(listed.len());
    for (id, pending) in listed {
        cx.reply.array(4);
        cx.reply.bulk(id.text());
        cx.reply.bulk(&pending.owner);
        cx.reply.integer(millis_since(pending.delivery.time, now));
        cx.reply.integer(pending.delivery.count);
    }
    Ok(())
}

fn write_summary(group: &Group, reply: &mut Reply) {
    let pending = group.pending();
    reply.array(4);
    reply.count(pending.len());
    reply.bulk_or_null(pending.range(Id::ALL).next().map(|(id, _)| id.text()));
    reply.bulk_or_null(pending.last_id().map(Id::text));
    if pending.len() == 0 {
        return reply.null_array();
    }
    let owners = group.consumers().filter(|consumer| consumer.pending_count() > 0);
    reply.array(owners.clone().count());
    owners.for_each(|it| reply.bulks([it.name(), it.pending_count().to_string().as_bytes()]));
}

/// What XCLAIM and XAUTOCLAIM ask of each entry.
struct Terms {
    min_idle: i64,
    /// The delivery time that a claimed entry gets.
    time: Timestamp,
    /// Its delivery count, unless that is to rise.
    count: Option<i64>,
    /// An entry that is not pending is claimed too.
    is_forced: bool,
    /// The reply has no fields, so it is no delivery.
    is_just_id: bool,
}

enum Claim<'a> {
    Taken(Entry<'a>),
    Refused,
    /// The entry has left the stream.
    Gone,
}

impl Terms {
    fn new(min_idle: i64, now: Timestamp) -> Self {
        Self { min_idle, time: now, count: None, is_forced: false, is_just_id: false }
    }

    fn claim<'a>(&self, visit: &mut Visit<'a>, id: Id) -> Claim<'a> {
        let Some(entry) = visit.entries.get(id) else {
            visit.forget(id);
            return Claim::Gone;
        };
        let former_count = match visit.group.pending().get(id).map(|pending| pending.delivery) {
            Some(former) if millis_since(former.time, visit.now) >= self.min_idle => former.count,
            None if self.is_forced => 1,
            _ => return Claim::Refused,
        };
        let count = self.count.unwrap_or(former_count.saturating_add((!self.is_just_id).into()));
        visit.take(id, Delivery { time: self.time, count });
        Claim::Taken(entry)
    }

    fn write(&self, taken: Vec<Entry<'_>>, reply: &mut Reply) {
        reply.array(taken.len());
        for entry in taken {
            if self.is_just_id { reply.bulk(entry.id.text()) } else { write_entry(reply, entry) }
        }
    }
}

fn number(text: &[u8], what: &str, command: &str) -> Result<i64> {
    parse_integer(text)
        .ok_or_else(|| Error::other(format!("Invalid {what} argument for {command}")))
}

fn visitor(args: Args<'_>) -> Visitor<'_> {
    let [key, group, consumer] = [1, 2, 3].map(|at| args.get(at).unwrap_or_default());
    Visitor { key, group, consumer }
}

/// Reads the options that follow XCLAIM's ids, and returns that of LASTID.
fn read_claim_options(cx: &Context<'_>, rest: Args<'_>, terms: &mut Terms) -> Result<Id> {
    let (mut last_id, mut rest, now) = (Id::ZERO, rest.iter(), cx.db.now());
    while let Some(option) = rest.next() {
        let unknown = || Error::other(format!("Unrecognized XCLAIM option '{}'", echo(option)));
        let mut value = || rest.next().ok_or_else(unknown);
        match &*Keyword::new(option) {
            b"FORCE" => terms.is_forced = true,
            b"JUSTID" => terms.is_just_id = true,
            b"IDLE" => {
                terms.time.0 = now.0.saturating_sub(number(value()?, "IDLE option", "XCLAIM")?);
            }
            b"TIME" => terms.time.0 = number(value()?, "TIME option", "XCLAIM")?,
            b"RETRYCOUNT" => {
                let count = number(value()?, "RETRYCOUNT option", "XCLAIM")?;
                terms.count = (count >= 0).then_some(count);
            }
            b"LASTID" => last_id = ids::exact(value()?)?,
            _ => return Err(unknown()),
        }
    }
    // A client's clock may be ahead of ours. So may a primary's, but its word stands.
    if terms.time.0 < 0 || (terms.time > now && !cx.db.is_replay()) {
        terms.time = now;
    }
    Ok(last_id)
}

pub fn claim(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    find_group(&mut cx.db, args)?;
    let mut terms = Terms::new(number(&args[4], "min-idle-time", "XCLAIM")?, cx.db.now());
    let ids: Vec<Id> = args.skip(5).iter().map_while(|id| ids::exact(id).ok()).collect();
    let last_id = read_claim_options(cx, args.skip(5 + ids.len()), &mut terms)?;
    visitor(args).visit(cx, |visit, reply| {
        visit.group.progress.last_id = visit.group.progress.last_id.max(last_id);
        let taken = ids.into_iter().filter_map(|id| match terms.claim(visit, id) {
            Claim::Taken(entry) => Some(entry),
            Claim::Refused | Claim::Gone => None,
        });
        terms.write(taken.collect(), reply);
    })
}

pub fn claim_idle(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    const DEFAULT_COUNT: usize = 100;
    const MAX_COUNT: usize = i64::MAX as usize / 16;
    /// It looks at this many pending entries for each that it may claim.
    const ATTEMPTS_PER_ENTRY: usize = 10;

    let mut terms = Terms::new(number(&args[4], "min-idle-time", "XAUTOCLAIM")?, cx.db.now());
    let start = ids::start(&args[5])?;
    let (mut count, mut options) = (DEFAULT_COUNT, Options::new(args.skip(6)));
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"JUSTID" => terms.is_just_id = true,
            b"COUNT" => match parse_integer(options.value()?).map(usize::try_from) {
                Some(Ok(given @ 1..=MAX_COUNT)) => count = given,
                _ => return Err(Error::other("COUNT must be > 0")),
            },
            _ => return Err(Error::Syntax),
        }
    }
    find_group(&mut cx.db, args)?;
    visitor(args).visit(cx, |visit, reply| {
        let first_of = |group: &Group, ids| group.pending().range(ids).next().map(|(id, _)| id);
        let (mut taken, mut gone) = (Vec::new(), Vec::new());
        let mut next = first_of(visit.group, start..=Id::MAX);
        for _ in 0..count * ATTEMPTS_PER_ENTRY {
            let Some(id) = next.filter(|_| taken.len() + gone.len() < count) else { break };
            match terms.claim(visit, id) {
                Claim::Taken(entry) => taken.push(entry),
                Claim::Gone => gone.push(id.text()),
                Claim::Refused => {}
            }
            next = first_of(visit.group, id.onward());
        }
        reply.array(3);
        reply.bulk(next.unwrap_or_default().text());
        terms.write(taken, reply);
        reply.bulks(gone);
    })
}
