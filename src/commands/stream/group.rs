//! XGROUP. In each subcommand the key is `args[2]` and the group `args[3]`.

use super::{bad_subcommand, ids, no_group};
use crate::{
    commands::prelude::*,
    keyspace::queues,
    value::stream::{Group, Id, Progress, Stream},
};

pub const CONSUMER_CREATED: Event = Event::new(Events::STREAM, "xgroup-createconsumer");

/// What follows the id.
#[derive(Default)]
struct Extras {
    makes_stream: bool,
    entries_read: Option<i64>,
}

impl Extras {
    fn parse(args: Args<'_>) -> Result<Self> {
        let (mut extras, mut options) = (Self::default(), Options::new(args.skip(5)));
        let unknown = || bad_subcommand("XGROUP", args);
        while let Some(keyword) = options.keyword() {
            match &*keyword {
                b"MKSTREAM" if args[1].eq_ignore_ascii_case(b"CREATE") => {
                    extras.makes_stream = true
                }
                b"ENTRIESREAD" => {
                    match options::integer(options.value().map_err(|_| unknown())?)? {
                        ..-1 => {
                            return Err(Error::other(
                                "value for ENTRIESREAD must be positive or -1",
                            ));
                        }
                        read => extras.entries_read = (read >= 0).then_some(read),
                    }
                }
                _ => return Err(unknown()),
            }
        }
        Ok(extras)
    }
}

fn no_stream() -> Error {
    Error::other(
        "The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
         the MKSTREAM option to create an empty stream automatically.",
    )
}

pub fn create(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    const MAX_ARGS: usize = 8;
    let Extras { makes_stream, entries_read } = Extras::parse(args)?;
    let entry = cx.db.entry(&args[2]);
    let stream = entry.collection::<Stream>()?;
    let last_id = match &args[4] {
        _ if stream.is_none() && !makes_stream => return Err(no_stream()),
        _ if args.len() > MAX_ARGS => return Err(bad_subcommand("XGROUP", args)),
        b"$" => stream.map_or(Id::ZERO, |stream| stream.entries.history.last_id),
        id => ids::exact(id)?,
    };
    let add = |stream: &mut Stream| {
        let is_new = stream.add_group(&args[3], Group::new(Progress { last_id, entries_read }));
        Outcome::from(is_new.then_some(()).ok_or(Error::BusyGroup))
    };
    if entry.exists() {
        entry.amend(add)?.ok_or_else(no_stream)??
    } else {
        entry.upsert(add)??
    }
    cx.reply.ok();
    Ok(())
}

pub fn set_id(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    const MAX_ARGS: usize = 7;
    let Extras { entries_read, .. } = Extras::parse(args)?;
    let entry = cx.db.entry(&args[2]);
    let stream = entry.collection::<Stream>()?.ok_or_else(no_stream)?;
    let last_id = match &args[4] {
        _ if stream.group(&args[3]).is_none() => return Err(no_group(args)),
        _ if args.len() > MAX_ARGS => return Err(bad_subcommand("XGROUP", args)),
        b"$" => stream.entries.history.last_id,
        id => ids::or_extreme(id, 0)?,
    };
    let progress = Progress { last_id, entries_read };
    entry.amend(|stream: &mut Stream| {
        Outcome::changed(stream.edit_group(&args[3], |group, _| group.progress = progress))
    })?;
    cx.reply.ok();
    Ok(())
}

pub fn destroy(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let removed = cx
        .db
        .entry(&args[2])
        .amend(|stream: &mut Stream| Outcome::count(stream.remove_group(&args[3]).into()))?;
    cx.reply.count(removed.ok_or_else(no_stream)?);
    // Its waiting consumers are due an error.
    let db = cx.db.selected();
    queues::make_ready(&mut cx.db, db, &args[2]);
    Ok(())
}

pub fn create_consumer(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let now = cx.db.now();
    edit_consumers(cx, args, |group| group.add_consumer(&args[4], now).then_some(1))
}

pub fn delete_consumer(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    edit_consumers(cx, args, |group| group.remove_consumer(&args[4]))
}

/// `change` gives the reply, or `None` if there was nothing to do.
fn edit_consumers(
    cx: &mut Context<'_>,
    args: Args<'_>,
    change: impl FnOnce(&mut Group) -> Option<usize>,
) -> Result {
    let edited = cx.db.entry(&args[2]).amend(|stream: &mut Stream| {
        let count = stream.edit_group(&args[3], |group, _| change(group));
        Outcome::changed_if(count.flatten().is_some(), count)
    })?;
    cx.reply.count(edited.ok_or_else(no_stream)?.ok_or_else(|| no_group(args))?.unwrap_or(0));
    Ok(())
}
