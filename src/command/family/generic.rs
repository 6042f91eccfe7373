//! Commands on keys of any type, and on whole databases.

use super::prelude::*;
use crate::{config::Ranking, keyspace::DbIndex};

const SUMMED: &[&str] = &["request_policy:multi_shard", "response_policy:agg_sum"];
const EVERYWHERE: &[&str] = &["request_policy:all_shards", "response_policy:all_succeeded"];

const RENAMING: [Event; 2] =
    [Event::new(Events::GENERIC, "rename_from"), Event::new(Events::GENERIC, "rename_to")];
const MOVING: [Event; 2] =
    [Event::new(Events::GENERIC, "move_from"), Event::new(Events::GENERIC, "move_to")];

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let flusher = |name, run| Command::write(name, -1, run).scope(Scope::All).category(Categories::DANGEROUS).tips(EVERYWHERE);
    let inspector = |name, run| Command::read(name, 3, run).key(2, INSPECT).peeks().tips(UNPREDICTABLE);
    let mut rows = in_category(Categories::KEYSPACE, [
        Command::write("del", -2, del).keys(1, REMOVE).tips(SUMMED),
        Command::write("unlink", -2, del).with(FAST).keys(1, REMOVE).tips(SUMMED),
        Command::read("exists", -2, exists).with(FAST).keys(1, INSPECT).peeks().tips(SUMMED),
        Command::read("touch", -2, exists).with(FAST).keys(1, INSPECT).tips(SUMMED),
        Command::read("type", 2, type_of).with(FAST).key(1, INSPECT).peeks(),
        Command::write("rename", 3, rename).key(1, READ_DELETE).key(2, OVERWRITE),
        Command::write("renamenx", 3, renamenx).with(FAST).key(1, READ_DELETE).key(2, CREATE),
        Command::write("copy", -3, copy).with(GROWS).key(1, READ).key(2, OVERWRITE).event(Events::GENERIC, "copy_to"),
        Command::write("move", 3, move_to_database).with(FAST).key(1, READ_UPDATE),
        Command::read("randomkey", 1, randomkey).scope(Scope::All).peeks()
            .tips(&["request_policy:all_shards", "response_policy:special", "nondeterministic_output"]),
        Command::read("dbsize", 1, dbsize).with(FAST).scope(Scope::All)
            .tips(&["request_policy:all_shards", "response_policy:agg_sum"]),
        Command::write("swapdb", 3, swapdb).with(FAST).scope(Scope::All).category(Categories::DANGEROUS),
        flusher("flushdb", flushdb),
        flusher("flushall", flushall),
    ]);
    rows.push(Command::container("object").subcommands(in_category(Categories::KEYSPACE, [
        inspector("object|encoding", object_encoding).about("<key>", "Name the encoding that Redis would use for the value."),
        inspector("object|idletime", object_idletime).about("<key>", "Return the seconds since the key was last used."),
        inspector("object|freq", object_freq).about("<key>", "Return the key's logarithmic count of uses."),
        Command::help("object|help"),
    ])));
    rows.push(Command::container("memory").subcommands([
        Command::read("memory|usage", -3, memory_usage).key(2, INSPECT).peeks()
            .about("<key> [SAMPLES <count>]", "Count the bytes of a key and its value. It never needs to sample."),
        Command::help("memory|help"),
    ]));
    rows
}

fn del(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.reply.count(args.skip(1).iter().filter(|key| cx.db.entry(key).remove()).count());
    Ok(())
}

fn exists(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.reply.count(args.skip(1).iter().filter(|key| cx.db.get(key).is_some()).count());
    Ok(())
}

fn type_of(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.reply.status(cx.db.get(&args[1]).map_or("none", |item| item.value().type_of().name()));
    Ok(())
}

fn rename(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if !cx.db.entry(&args[1]).exists() {
        return Err(Error::NoSuchKey);
    }
    if args[1] != args[2] {
        move_value(cx, &args[1], cx.db.selected(), &args[2], &RENAMING);
    }
    cx.reply.ok();
    Ok(())
}

fn renamenx(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if !cx.db.entry(&args[1]).exists() {
        return Err(Error::NoSuchKey);
    }
    let moved = !cx.db.entry(&args[2]).exists()
        && move_value(cx, &args[1], cx.db.selected(), &args[2], &RENAMING);
    cx.reply.flag(moved);
    Ok(())
}

fn move_to_database(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let target = options::database(&args[2], cx.db.layout())?;
    if target == cx.db.selected() {
        return Err(same_key());
    }
    let moved = !cx.db.entry_in(target, &args[1]).exists()
        && move_value(cx, &args[1], target, &args[1], &MOVING);
    cx.reply.flag(moved);
    Ok(())
}

/// Tells whether the source existed.
fn move_value(
    cx: &mut Context<'_>,
    source: &[u8],
    db: DbIndex,
    target: &[u8],
    [from, to]: &'static [Event; 2],
) -> bool {
    let taken = cx.db.entry(source).announcing(from).take();
    taken
        .map(|(value, deadline)| cx.db.entry_in(db, target).announcing(to).set(value, deadline))
        .is_some()
}

fn swapdb(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if cx.engine.cluster.is_some() {
        return Err(Error::other("SWAPDB is not allowed in cluster mode"));
    }
    let index = |text, which| {
        let index = options::integer_within(text, i32::MIN.into()..=i32::MAX.into());
        index.map_err(|_| Error::other(format!("invalid {which} DB index")))
    };
    let indexes = [index(&args[1], "first")?, index(&args[2], "second")?];
    let [Some(first), Some(second)] = indexes.map(|index| cx.db.layout().database(index)) else {
        return Err(Error::other("DB index is out of range"));
    };
    if cx.engine.transfers.has_any() {
        return Err(Error::other("SWAPDB is not allowed while keys are being migrated"));
    }
    if first != second {
        cx.db.swap(first, second);
    }
    cx.reply.ok();
    Ok(())
}

fn copy(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (mut db, mut replaces) = (cx.db.selected(), false);
    let mut options = Options::new(args.skip(3));
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"DB" => db = options::database(options.value()?, cx.db.layout())?,
            b"REPLACE" => replaces = true,
            _ => return Err(Error::Syntax),
        }
    }
    if db == cx.db.selected() && args[1] == args[2] {
        return Err(same_key());
    }
    let is_free = replaces || !cx.db.entry_in(db, &args[2]).exists();
    let copy = cx
        .db
        .get(&args[1])
        .filter(|_| is_free)
        .map(|item| (item.value().to_value(), item.deadline()));
    cx.reply.flag(copy.is_some());
    if let Some((value, deadline)) = copy {
        cx.db.entry_in(db, &args[2]).set(value, deadline);
    }
    Ok(())
}

fn same_key() -> Error {
    Error::other("source and destination objects are the same")
}

fn randomkey(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.bulk_or_null(cx.db.random_name(&mut cx.client.rng));
    Ok(())
}

fn dbsize(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.count(cx.db.report(cx.db.selected()).keys);
    Ok(())
}

fn flushdb(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    flush(cx, args, [cx.db.selected()])
}

fn flushall(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    flush(cx, args, cx.db.layout().databases())
}

/// With either option the keys are gone at once, and their memory is freed in the background.
fn flush(
    cx: &mut Context<'_>,
    args: Args<'_>,
    databases: impl IntoIterator<Item = DbIndex>,
) -> Result {
    let is_mode = |arg| matches!(&*Keyword::new(arg), b"SYNC" | b"ASYNC");
    if args.len() > 2 || !args.get(1).is_none_or(is_mode) {
        return Err(Error::Syntax);
    }
    databases.into_iter().for_each(|db| cx.db.flush(db));
    cx.record(args.iter());
    cx.reply.ok();
    Ok(())
}

fn object_encoding(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.reply.bulk_or_null(
        cx.db.get(&args[2]).map(|item| item.value().encoding(&cx.client.config.compact)),
    );
    Ok(())
}

fn object_idletime(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let counts_uses = cx.client.config.memory.policy.ranking() == Some(Ranking::Frequency);
    match cx.db.entry(&args[2]).counted().idle_seconds() {
        None => cx.reply.null(),
        Some(_) if counts_uses => {
            return Err(Error::other(
                "An LFU maxmemory policy is selected, idle time not tracked.",
            ));
        }
        Some(seconds) => cx.reply.integer(seconds.into()),
    }
    Ok(())
}

fn object_freq(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let counts_uses = cx.client.config.memory.policy.ranking() == Some(Ranking::Frequency);
    match cx.db.entry(&args[2]).counted().frequency() {
        None => cx.reply.null(),
        Some(frequency) if counts_uses => cx.reply.integer(frequency.into()),
        Some(_) => {
            return Err(Error::other(
                "An LFU maxmemory policy is not selected, access frequency not tracked.",
            ));
        }
    }
    Ok(())
}

fn memory_usage(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let mut options = Options::new(args.skip(3));
    while let Some(keyword) = options.keyword() {
        if &*keyword != b"SAMPLES" || options::integer(options.value()?)? < 0 {
            return Err(Error::Syntax);
        }
    }
    match cx.db.entry(&args[2]).item() {
        Some(item) => cx.reply.count(item.size()),
        None => cx.reply.null(),
    }
    Ok(())
}
