//! XADD and XTRIM, which share their options, and XDEL and XSETID.
//!
//! Any trim is recorded as an exact one to the length that it left: a replica's chunks may differ.

use super::ids;
use crate::{
    clock::Timestamp,
    commands::prelude::*,
    value::stream::{Entries, History, Id, Keep, MAX_CHUNK_BYTES, Precision, Stream},
};

const TRIMMED: Event = Event::new(Events::STREAM, "xtrim");

/// `MAXLEN | MINID [= | ~] threshold [LIMIT count]`, as far as it has been read.
#[derive(Default)]
struct TrimOptions {
    keep: Option<Keep>,
    is_approximate: bool,
    limit: Option<usize>,
}

impl TrimOptions {
    /// Reads the option that `rest` starts with, if it is one, and returns its number of arguments.
    fn read(&mut self, rest: Args<'_>) -> Result<Option<usize>> {
        let keyword = Keyword::new(rest.get(0).filter(|_| rest.len() > 1).unwrap_or_default());
        let natural = |text, message: &'static str| {
            usize::try_from(options::integer(text)?).map_err(|_| Error::other(message))
        };
        match &*keyword {
            b"LIMIT" => {
                self.limit = Some(natural(&rest[1], "The LIMIT argument must be >= 0.")?);
                Ok(Some(2))
            }
            b"MAXLEN" | b"MINID" if self.keep.is_some() => Err(Error::other(
                "syntax error, MAXLEN and MINID options at the same time are not compatible",
            )),
            b"MAXLEN" | b"MINID" => {
                let at = if rest.len() > 2 && matches!(&rest[1], b"~" | b"=") { 2 } else { 1 };
                self.is_approximate = &rest[1] == b"~";
                self.keep = Some(match &*keyword {
                    b"MINID" => Keep::From(ids::exact(&rest[at])?),
                    _ => Keep::Newest(natural(&rest[at], "The MAXLEN argument must be >= 0.")?),
                });
                Ok(Some(at + 1))
            }
            _ => Ok(None),
        }
    }

    fn check_limit_has_strategy(&self) -> Result {
        if self.keep.is_none() && self.limit.is_some_and(|limit| limit > 0) {
            let message =
                "syntax error, LIMIT cannot be used without specifying a trimming strategy";
            return Err(Error::other(message));
        }
        Ok(())
    }

    fn precision(&self, cx: &Context<'_>) -> Result<Precision> {
        /// One command removes no more than this by default, so that it ends soon.
        const MAX_CHUNKS: usize = 100;
        const MAX_ENTRIES: usize = 1_000_000;
        const USUAL_CHUNK_ENTRIES: usize = 100;
        match (self.is_approximate, self.limit) {
            // Redis records `~` as `=`, and leaves LIMIT where it was.
            (false, limit) if limit.is_none() || cx.db.is_replay() => Ok(Precision::Exact),
            (false, _) => {
                Err(Error::other("syntax error, LIMIT cannot be used without the special ~ option"))
            }
            (true, Some(0)) => Ok(Precision::WholeChunks(usize::MAX)),
            (true, Some(limit)) => Ok(Precision::WholeChunks(limit)),
            (true, None) => {
                let entries = cx.client.config.compact.stream.entries;
                let entries = if entries == 0 { USUAL_CHUNK_ENTRIES } else { entries };
                Ok(Precision::WholeChunks(entries.saturating_mul(MAX_CHUNKS).min(MAX_ENTRIES)))
            }
        }
    }
}

/// The id that XADD asks for.
#[derive(Clone, Copy, PartialEq)]
enum NewId {
    Any,
    Within { millis: u64 },
    Exact(Id),
}

impl NewId {
    fn parse(text: &[u8]) -> Result<Self> {
        match text {
            b"*" => Ok(Self::Any),
            [millis @ .., b'-', b'*'] => {
                Ok(Self::Within { millis: ids::part(millis).ok_or_else(ids::invalid)? })
            }
            _ => ids::exact(text).map(Self::Exact),
        }
    }

    fn after(self, last: Id, now: Timestamp) -> Result<Id> {
        let next = last.next().ok_or_else(|| {
            Error::other("The stream has exhausted the last possible ID, unable to add more items")
        })?;
        match self {
            Self::Any => Ok(next.max(Id::new(now.0.try_into().unwrap_or(0), 0))),
            Self::Within { millis } if millis >= next.millis => Ok(next.max(Id::new(millis, 0))),
            Self::Exact(id) if id >= next => Ok(id),
            _ => Err(Error::other(
                "The ID specified in XADD is equal or smaller than the target stream top item",
            )),
        }
    }
}

struct Add<'a> {
    trim: Option<(Keep, Precision)>,
    may_create: bool,
    id: NewId,
    /// Names and values in turn.
    strings: Args<'a>,
}

impl<'a> Add<'a> {
    fn parse(cx: &Context<'_>, args: Args<'a>) -> Result<Self> {
        let (mut trim, mut may_create, mut rest) = (TrimOptions::default(), true, args.skip(2));
        loop {
            if let Some(len) = trim.read(rest)? {
                rest = rest.skip(len);
            } else if rest.get(0).is_some_and(|arg| arg.eq_ignore_ascii_case(b"NOMKSTREAM")) {
                (may_create, rest) = (false, rest.skip(1));
            } else {
                break;
            }
        }
        let (id, strings) = (NewId::parse(rest.get(0).unwrap_or(b"*"))?, rest.skip(1));
        trim.check_limit_has_strategy()?;
        let trim = trim.keep.zip(Some(trim.precision(cx)?));
        if strings.is_empty() || strings.pairs().is_none() {
            Err(Error::Arity("xadd"))
        } else if id == NewId::Exact(Id::ZERO) {
            Err(Error::other("The ID specified in XADD must be greater than 0-0"))
        } else if strings.iter().map(<[u8]>::len).sum::<usize>() > MAX_CHUNK_BYTES {
            Err(Error::other("Elements are too large to be stored"))
        } else {
            Ok(Self { trim, may_create, id, strings })
        }
    }
}

pub fn add(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (key, add) = (&args[1], Add::parse(cx, args)?);
    let (now, limit) = (cx.db.now(), cx.client.config.compact.stream);
    let entry = cx.db.entry(key);
    if !add.may_create && !entry.exists() {
        cx.reply.null();
        return Ok(());
    }
    let (id, len_left) = entry.upsert(|Stream { entries, .. }: &mut Stream| {
        Outcome::from(add.id.after(entries.history.last_id, now).map(|id| {
            entries.push(id, add.strings.iter(), limit);
            let removed = add.trim.map_or(0, |(keep, precision)| entries.trim(keep, precision));
            (id.text(), (removed > 0).then(|| entries.len().to_string()))
        }))
    })??;
    let trim = len_left.iter().flat_map(|len| [&b"MAXLEN"[..], b"=", len.as_bytes()]);
    let head = [b"XADD", key].into_iter().chain(trim).chain([&id[..]]);
    cx.record(head.chain(add.strings.iter()));
    if len_left.is_some() {
        cx.db.notify(&TRIMMED, key);
    }
    cx.reply.bulk(id);
    Ok(())
}

pub fn trim(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (mut options, mut rest) = (TrimOptions::default(), args.skip(2));
    while !rest.is_empty() {
        rest = rest.skip(options.read(rest)?.ok_or(Error::Syntax)?);
    }
    options.check_limit_has_strategy()?;
    let no_strategy =
        || Error::other("syntax error, XTRIM must be called with a trimming strategy");
    let (keep, precision) = (options.keep.ok_or_else(no_strategy)?, options.precision(cx)?);
    let trimmed = cx.db.entry(&args[1]).update(|stream: &mut Stream| {
        let removed = stream.entries.trim(keep, precision);
        Outcome::changed_if(removed > 0, (removed, stream.len()))
    })?;
    let (removed, len_left) = trimmed.unwrap_or_default();
    if removed > 0 {
        cx.record([b"XTRIM", &args[1], b"MAXLEN", b"=", len_left.to_string().as_bytes()]);
    }
    cx.reply.count(removed);
    Ok(())
}

pub fn delete(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let entry = cx.db.entry(&args[1]);
    let exists = entry.collection::<Stream>()?.is_some();
    let ids = if exists { ids::each_exact(args.skip(2))? } else { Vec::new() };
    let removed = entry.update(|stream: &mut Stream| {
        Outcome::count(ids.into_iter().filter(|&id| stream.entries.remove(id)).count())
    })?;
    cx.reply.count(removed.unwrap_or(0));
    Ok(())
}

fn too_small(what: &str, bound: &str) -> Error {
    Error::other(format!("The {what} specified in XSETID is smaller than {bound}"))
}

pub fn set_id(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let last_id = ids::exact(&args[2])?;
    // Redis 7.0 lets the last id go below a deleted one, which does no harm.
    let max_deletable = if cx.db.is_replay() { Id::MAX } else { last_id };
    let (mut added, mut max_deleted_id, mut options) = (None, None, Options::new(args.skip(3)));
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"ENTRIESADDED" => match options::integer(options.value()?)? {
                ..0 => return Err(Error::other("entries_added must be positive")),
                count => added = Some(count),
            },
            b"MAXDELETEDID" => match ids::exact(options.value()?)? {
                id if id > max_deletable => {
                    return Err(too_small("ID", "the provided max_deleted_entry_id"));
                }
                id => max_deleted_id = (id != Id::ZERO).then_some(id),
            },
            _ => return Err(Error::Syntax),
        }
    }
    let set = cx.db.entry(&args[1]).amend(|Stream { entries, .. }: &mut Stream| {
        let former = entries.history;
        if former.max_deleted_id > max_deletable {
            return Err(too_small("ID", "current max_deleted_entry_id")).into();
        }
        let max_deleted_id = max_deleted_id.unwrap_or(former.max_deleted_id);
        let added = added.unwrap_or(former.added);
        Outcome::from(replace_history(entries, History { last_id, max_deleted_id, added }))
    })?;
    set.ok_or(Error::NoSuchKey)??;
    cx.reply.ok();
    Ok(())
}

fn replace_history(entries: &mut Entries, history: History) -> Result {
    if Some(history.last_id) < entries.top_id() {
        Err(too_small("ID", "the target stream top item"))
    } else if history.added < entries.len() as i64 {
        Err(too_small("entries_added", "the target stream length"))
    } else {
        entries.history = history;
        Ok(())
    }
}
