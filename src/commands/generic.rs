//! Commands on keys of any type, and on whole databases.

use super::prelude::*;
use crate::keyspace::{DbIndex, random_name};

const SUMMED: &[&str] = &["request_policy:multi_shard", "response_policy:agg_sum"];
const EVERYWHERE: &[&str] = &["request_policy:all_shards", "response_policy:all_succeeded"];

const RENAMING: [Event; 2] =
    [Event::new(Events::GENERIC, "rename_from"), Event::new(Events::GENERIC, "rename_to")];
const MOVING: [Event; 2] =
    [Event::new(Events::GENERIC, "move_from"), Event::new(Events::GENERIC, "move_to")];

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let flusher = |name, run| Command::write(name, -1, run).scope(Scope::All).category(Categories::DANGEROUS).tips(EVERYWHERE);
    in_category(Categories::KEYSPACE, [
        Command::write("del", -2, del).keys(1, REMOVE).tips(SUMMED).about("<key> [<key> ...]", "Delete keys."),
        Command::write("unlink", -2, del).with(FAST).keys(1, REMOVE).tips(SUMMED).about("<key> [<key> ...]", "The same as DEL."),
        Command::read("exists", -2, exists).with(FAST).keys(1, INSPECT).peeks().tips(SUMMED)
            .about("<key> [<key> ...]", "Count those of the keys that exist."),
        Command::read("touch", -2, exists).with(FAST).keys(1, INSPECT).tips(SUMMED)
            .about("<key> [<key> ...]", "Mark keys as used, and count those that exist."),
        Command::read("type", 2, type_of).with(FAST).key(1, INSPECT).peeks().about("<key>", "Name the type of a key's value."),
        Command::write("rename", 3, rename).key(1, READ_DELETE).key(2, OVERWRITE)
            .about("<key> <newkey>", "Give a key another name, replacing any key of that name."),
        Command::write("renamenx", 3, renamenx).with(FAST).key(1, READ_DELETE).key(2, CREATE)
            .about("<key> <newkey>", "Give a key a name that no key has."),
        Command::write("copy", -3, copy).with(GROWS).key(1, READ).key(2, OVERWRITE).event(Events::GENERIC, "copy_to")
            .about("<source> <destination> [DB <index>] [REPLACE]", "Copy a key, with its expiry."),
        Command::write("move", 3, move_to_database).with(FAST).key(1, READ_UPDATE)
            .about("<key> <index>", "Move a key to another database."),
        Command::read("randomkey", 1, randomkey).scope(Scope::All).peeks()
            .tips(&["request_policy:all_shards", "response_policy:special", "nondeterministic_output"])
            .about("", "Return the name of any key."),
        Command::read("dbsize", 1, dbsize).with(FAST).scope(Scope::AllIfNested)
            .tips(&["request_policy:all_shards", "response_policy:agg_sum"]).about("", "Count the keys of the database."),
        Command::write("swapdb", 3, swapdb).with(FAST).scope(Scope::All).category(Categories::DANGEROUS)
            .about("<index1> <index2>", "Exchange the keys of two databases."),
        flusher("flushdb", flushdb).about("[ASYNC | SYNC]", "Delete every key of the database."),
        flusher("flushall", flushall).about("[ASYNC | SYNC]", "Delete every key of every database."),
    ])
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

fn randomkey(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    match cx.reach(args, Rights::empty()) {
        None => cx.reply.bulk_or_null(random_name(&mut cx.db, &mut cx.client.rng)),
        Some(permitted) => super::scan::draw_key(cx, permitted),
    }
    Ok(())
}

fn dbsize(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.count(cx.db.database_size());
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
