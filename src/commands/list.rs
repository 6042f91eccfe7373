//! Lists.

use super::{
    collection::{length, source_of_pop},
    prelude::*,
};
use crate::{
    spec::options::MultiPop,
    value::{
        End::{self, Back, Front},
        List, ListRef, Type,
    },
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let pusher = |name, run| Command::write(name, -3, run).with(GROWS | FAST).key(1, INSERT);
    let mover = |name, arity, run| Command::write(name, arity, run).with(GROWS).key(1, READ_DELETE).key(2, INSERT);
    let blocker = |name, run| Command::write(name, -3, run).with(Flags::BLOCKING).keys_before_timeout(1, READ_DELETE);
    in_category(Categories::LIST, [
        pusher("lpush", |cx, args| push(cx, args, Front)).about("<key> <item> [<item> ...]", "Add items to the front of a list."),
        pusher("rpush", |cx, args| push(cx, args, Back)).about("<key> <item> [<item> ...]", "Add items to the back of a list."),
        pusher("lpushx", |cx, args| push_if_exists(cx, args, Front)).event(Events::LIST, "lpush")
            .about("<key> <item> [<item> ...]", "LPUSH, if the list exists."),
        pusher("rpushx", |cx, args| push_if_exists(cx, args, Back)).event(Events::LIST, "rpush")
            .about("<key> <item> [<item> ...]", "RPUSH, if the list exists."),
        Command::write("lpop", -2, |cx, args| pop(cx, args, Front)).with(FAST).key(1, READ_DELETE)
            .about("<key> [<count>]", "Take items from the front of a list."),
        Command::write("rpop", -2, |cx, args| pop(cx, args, Back)).with(FAST).key(1, READ_DELETE)
            .about("<key> [<count>]", "Take items from the back of a list."),
        Command::write("lmpop", -4, |cx, args| multi_pop(cx, args, None)).counted_keys(1, READ_DELETE)
            .about("<numkeys> <key> [<key> ...] (LEFT | RIGHT) [COUNT <count>]", "Take items from the first of the lists that exists."),
        mover("lmove", 5, |cx, args| transfer(cx, args, [parse_end(&args[3])?, parse_end(&args[4])?], None))
            .about("<source> <destination> (LEFT | RIGHT) (LEFT | RIGHT)", "Move an item from an end of one list to an end of another."),
        mover("rpoplpush", 3, |cx, args| transfer(cx, args, [Back, Front], None))
            .about("<source> <destination>", "Move an item from the back of one list to the front of another."),
        blocker("blpop", |cx, args| blocking_pop(cx, args, Front))
            .about("<key> [<key> ...] <timeout>", "Take the front item of the first list to have one, waiting if need be."),
        blocker("brpop", |cx, args| blocking_pop(cx, args, Back))
            .about("<key> [<key> ...] <timeout>", "Take the back item of the first list to have one, waiting if need be."),
        Command::write("blmpop", -5, |cx, args| multi_pop(cx, args, args.get(1))).with(Flags::BLOCKING).counted_keys(2, READ_DELETE)
            .about("<timeout> <numkeys> <key> [<key> ...] (LEFT | RIGHT) [COUNT <count>]", "LMPOP, waiting if need be."),
        mover("blmove", 6, |cx, args| transfer(cx, args, [parse_end(&args[3])?, parse_end(&args[4])?], args.get(5))).with(Flags::BLOCKING)
            .about("<source> <destination> (LEFT | RIGHT) (LEFT | RIGHT) <timeout>", "LMOVE, waiting if need be."),
        mover("brpoplpush", 4, |cx, args| transfer(cx, args, [Back, Front], args.get(3))).with(Flags::BLOCKING)
            .about("<source> <destination> <timeout>", "RPOPLPUSH, waiting if need be."),
        Command::write("lset", 4, lset).with(GROWS).key(1, UPDATE).about("<key> <index> <item>", "Replace the item at an index."),
        Command::write("linsert", 5, linsert).with(GROWS).key(1, INSERT)
            .about("<key> (BEFORE | AFTER) <pivot> <item>", "Add an item beside another."),
        Command::write("lrem", 4, lrem).key(1, DELETE)
            .about("<key> <count> <item>", "Take out equal items: from the front, from the back if negative, or with 0 all."),
        Command::write("ltrim", 4, ltrim).key(1, DELETE).about("<key> <start> <stop>", "Keep only a range of a list."),
        Command::read("llen", 2, length::<List>).with(FAST).key(1, INSPECT).about("<key>", "Count the items of a list."),
        Command::read("lindex", 3, lindex).key(1, READ).about("<key> <index>", "Return the item at an index."),
        Command::read("lrange", 4, lrange).key(1, READ).about("<key> <start> <stop>", "Return a range of a list."),
        Command::read("lpos", -3, lpos).key(1, READ)
            .about("<key> <item> [RANK <rank>] [COUNT <count>] [MAXLEN <length>]", "Find where an item is in a list."),
    ])
}

static POPS: [Event; 2] = [Event::new(Events::LIST, "lpop"), Event::new(Events::LIST, "rpop")];
static PUSHES: [Event; 2] = [Event::new(Events::LIST, "lpush"), Event::new(Events::LIST, "rpush")];

/// The one of a pair that is for `end`.
fn at<T>(end: End, [front, back]: [T; 2]) -> T {
    if end == Front { front } else { back }
}

fn parse_end(text: &[u8]) -> Result<End> {
    match &*Keyword::new(text) {
        b"LEFT" => Ok(Front),
        b"RIGHT" => Ok(Back),
        _ => Err(Error::Syntax),
    }
}

/// The index within `list` that `text` names, if any.
fn parse_index(text: &[u8], list: ListRef<'_>) -> Result<Option<usize>> {
    let index = options::integer(text)?;
    Ok(options::index_range(index, index, list.len()).next())
}

fn push(cx: &mut Context<'_>, args: Args<'_>, end: End) -> Result {
    cx.reply.count(cx.db.entry(&args[1]).upsert(|list: &mut List| {
        args.skip(2).iter().for_each(|item| list.push(end, item, &cx.client.config.compact));
        Outcome::changed(list.len())
    })?);
    Ok(())
}

fn push_if_exists(cx: &mut Context<'_>, args: Args<'_>, end: End) -> Result {
    if cx.db.entry(&args[1]).exists() {
        return push(cx, args, end);
    }
    cx.reply.count(0);
    Ok(())
}

fn pop(cx: &mut Context<'_>, args: Args<'_>, end: End) -> Result {
    if args.len() > 3 {
        return Err(Error::Arity(cx.command.name));
    }
    let count = args.get(2).map(options::pop_count).transpose()?;
    let found = cx.db.entry(&args[1]).update(|list: &mut List| {
        count.inspect(|&count| cx.reply.array(count.min(list.len())));
        list.pop(end, count.unwrap_or(1), |item| cx.reply.bulk(item));
        Outcome::changed_if(count != Some(0), ())
    })?;
    match (found, count) {
        (None, None) => cx.reply.null(),
        (None, Some(_)) => cx.reply.null_array(),
        (Some(()), _) => {}
    }
    Ok(())
}

fn blocking_pop(cx: &mut Context<'_>, args: Args<'_>, end: End) -> Result {
    let last = args.len() - 1;
    let timeout = options::timeout_in_seconds(&args[last])?;
    let Some(key) = source_of_pop(cx, args, args.take(last).skip(1), Type::List, Some(timeout))
    else {
        return Ok(());
    };
    pop_with_name(cx, key, end, None)
}

/// With a timeout, it blocks.
fn multi_pop(cx: &mut Context<'_>, args: Args<'_>, timeout: Option<&[u8]>) -> Result {
    let request = MultiPop::parse(args.skip(timeout.is_some().into()), parse_end)?;
    let timeout = timeout.map(options::timeout_in_seconds).transpose()?;
    let Some(key) = source_of_pop(cx, args, request.keys, Type::List, timeout) else {
        return Ok(());
    };
    pop_with_name(cx, key, request.end, Some(request.count))
}

/// Replies with the key, and an item or with a count an array of them.
fn pop_with_name(cx: &mut Context<'_>, key: &[u8], end: End, count: Option<usize>) -> Result {
    cx.reply.array(2);
    cx.reply.bulk(key);
    let popped =
        cx.db.entry(key).announcing(at(end, POPS.each_ref())).update(|list: &mut List| {
            let count =
                count.map(|count| count.min(list.len())).inspect(|&count| cx.reply.array(count));
            list.pop(end, count.unwrap_or(1), |item| cx.reply.bulk(item));
            Outcome::changed(count)
        })?;
    let count = popped.flatten().map(|count| count.to_string());
    cx.record(
        [at(end, [b"LPOP", b"RPOP"]), key].into_iter().chain(count.as_deref().map(str::as_bytes)),
    );
    Ok(())
}

/// With a timeout, it blocks.
fn transfer(
    cx: &mut Context<'_>,
    args: Args<'_>,
    [from, to]: [End; 2],
    timeout: Option<&[u8]>,
) -> Result {
    let timeout = timeout.map(options::timeout_in_seconds).transpose()?;
    let source = cx.db.entry(&args[1]);
    let Some(item) =
        source.collection::<List>()?.and_then(|list| list.outermost(from)).map(|it| it.to_vec())
    else {
        let (keys, interest) = (args.skip(1).take(1), Interest::Holding(Type::List));
        if !timeout.is_some_and(|timeout| Block { keys, interest, timeout, retry: args }.begin(cx))
        {
            cx.reply.null();
        }
        return Ok(());
    };
    // Pushing first checks the target's type, and keeps a list that feeds itself from vanishing.
    let limits = &cx.client.config.compact;
    cx.db.entry(&args[2]).announcing(at(to, PUSHES.each_ref())).upsert(|list: &mut List| {
        list.push(to, &item, limits);
        Outcome::changed(())
    })?;
    cx.db.entry(&args[1]).announcing(at(from, POPS.each_ref())).update(|list: &mut List| {
        list.trim(from, 1);
        Outcome::changed(())
    })?;
    cx.reply.bulk(item);
    if timeout.is_some() {
        // Without its first letter and its timeout, it is the command that does not block.
        cx.record([&args[0][1..]].into_iter().chain(args.take(args.len() - 1).skip(1).iter()));
    }
    Ok(())
}

fn lset(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let outcome = cx.db.entry(&args[1]).update(|list: &mut List| {
        let index = parse_index(&args[2], list.view())
            .and_then(|index| index.ok_or_else(|| Error::other("index out of range")));
        index.map(|index| list.set(index, &args[3], &cx.client.config.compact)).into()
    })?;
    outcome.ok_or(Error::NoSuchKey)?.map(|()| cx.reply.ok())
}

fn linsert(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let offset = match &*Keyword::new(&args[2]) {
        b"BEFORE" => 0,
        b"AFTER" => 1,
        _ => return Err(Error::Syntax),
    };
    let len = cx.db.entry(&args[1]).update(|list: &mut List| {
        let pivot = list.view().iter(Front).position(|item| *item == args[3]);
        pivot.inspect(|pivot| list.insert(pivot + offset, &args[4], &cx.client.config.compact));
        Outcome::changed_if(pivot.is_some(), pivot.map_or(-1, |_| list.len() as i64))
    })?;
    cx.reply.integer(len.unwrap_or(0));
    Ok(())
}

fn lrem(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let count = options::integer_within(&args[2], -i64::MAX..=i64::MAX)?;
    let from = if count < 0 { Back } else { Front };
    let limit = if count == 0 { usize::MAX } else { count.unsigned_abs() as usize };
    let removed = cx.db.entry(&args[1]).update(|list: &mut List| {
        Outcome::count(list.remove_equal(&args[3], from, limit, &cx.client.config.compact))
    })?;
    cx.reply.count(removed.unwrap_or(0));
    Ok(())
}

fn ltrim(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (start, stop) = (options::integer(&args[2])?, options::integer(&args[3])?);
    cx.db.entry(&args[1]).update(|list: &mut List| {
        let kept = options::index_range(start, stop, list.len());
        list.trim(Back, list.len() - kept.end);
        list.trim(Front, kept.start);
        Outcome::changed(())
    })?;
    cx.reply.ok();
    Ok(())
}

fn lindex(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let mut item = None;
    if let Some(list) = cx.db.read::<List>(&args[1])? {
        item = parse_index(&args[2], list)?.and_then(|index| list.range(index..index + 1).next());
    }
    cx.reply.bulk_or_null(item);
    Ok(())
}

fn lrange(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (start, stop) = (options::integer(&args[2])?, options::integer(&args[3])?);
    let list = cx.db.read::<List>(&args[1])?;
    let range = options::index_range(start, stop, list.map_or(0, ListRef::len));
    cx.reply.array(range.len());
    list.inspect(|list| list.range(range).for_each(|item| cx.reply.bulk(item)));
    Ok(())
}

fn lpos(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (mut rank, mut count, mut max_len) = (1, None, 0);
    let mut options = Options::new(args.skip(3));
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"RANK" => rank = options::integer_within(options.value()?, -i64::MAX..=i64::MAX)?,
            b"COUNT" => {
                count = Some(options::at_least(0, options.value()?, "COUNT can't be negative")?)
            }
            b"MAXLEN" => {
                max_len = options::at_least(0, options.value()?, "MAXLEN can't be negative")?
            }
            _ => return Err(Error::Syntax),
        }
        if rank == 0 {
            return Err(Error::other(
                "RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
                 or use negative to start from the end of the list",
            ));
        }
    }
    let from = if rank < 0 { Back } else { Front };
    let zero_is_all = |limit| if limit == 0 { usize::MAX } else { limit };
    let list = cx.db.read::<List>(&args[1])?;
    let last = list.map_or(0, |list| list.len() - 1);
    let mut matches = (list.into_iter().flat_map(|list| list.iter(from)))
        .take(zero_is_all(max_len))
        .enumerate()
        .filter(|(_, item)| **item == args[2])
        .map(|(step, _)| if from == Front { step } else { last - step })
        .skip(rank.unsigned_abs() as usize - 1);
    if let Some(count) = count {
        let indexes: Vec<usize> = matches.take(zero_is_all(count)).collect();
        cx.reply.array(indexes.len());
        indexes.into_iter().for_each(|index| cx.reply.count(index));
    } else if let Some(index) = matches.next() {
        cx.reply.count(index);
    } else {
        cx.reply.null();
    }
    Ok(())
}
