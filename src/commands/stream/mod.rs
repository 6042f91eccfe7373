//! Streams and their consumer groups.

mod add;
mod claim;
mod group;
mod ids;
mod info;
mod read;
mod visit;

use super::{collection, prelude::*};
use crate::{
    clock::Timestamp,
    value::{Order, Stream, stream::Entry},
};

pub fn commands() -> Vec<Command> {
    // Reading, claiming and acknowledging are not announced.
    let consuming = consumer_commands().into_iter().map(|row| row.event(Events::empty(), ""));
    let mut rows = in_category(Categories::STREAM, entry_commands().into_iter().chain(consuming));
    rows.push(
        Command::container("xgroup")
            .subcommands(in_category(Categories::STREAM, xgroup_subcommands()))
            .about("<subcommand> [<argument> ...]", "Manage a stream's groups and consumers."),
    );
    rows.push(
        Command::container("xinfo")
            .subcommands(in_category(Categories::STREAM, xinfo_subcommands()))
            .about("<subcommand> [<argument> ...]", "Describe a stream, its groups or consumers."),
    );
    rows
}

fn entry_commands() -> Vec<Command> {
    vec![
        Command::write("xadd", -5, add::add)
            .with(GROWS | FAST)
            .key(1, UPDATE)
            .tips(UNPREDICTABLE)
            .about(
                "<key> [NOMKSTREAM] [MAXLEN|MINID [=|~] <threshold> [LIMIT <count>]] <id>|* \
                 <field> <value> [<field> <value> ...]",
                "Append an entry to a stream, and perhaps trim it.",
            ),
        Command::write("xtrim", -4, add::trim).key(1, DELETE).tips(UNPREDICTABLE).about(
            "<key> MAXLEN|MINID [=|~] <threshold> [LIMIT <count>]",
            "Remove a stream's oldest entries.",
        ),
        Command::write("xdel", -3, add::delete)
            .with(FAST)
            .key(1, DELETE)
            .about("<key> <id> [<id> ...]", "Remove entries from a stream by their ids."),
        Command::write("xsetid", -3, add::set_id).with(GROWS | FAST).key(1, UPDATE).about(
            "<key> <id> [ENTRIESADDED <count>] [MAXDELETEDID <id>]",
            "Set the id that a stream's next entry must exceed.",
        ),
        Command::read("xlen", 2, collection::length::<Stream>)
            .with(FAST)
            .key(1, INSPECT)
            .about("<key>", "Count a stream's entries."),
        Command::read("xrange", -4, |cx, args| read::range(cx, args, Order::Ascending))
            .key(1, READ)
            .about("<key> <start> <end> [COUNT <count>]", "List the entries between two ids."),
        Command::read("xrevrange", -4, |cx, args| read::range(cx, args, Order::Descending))
            .key(1, READ)
            .about(
                "<key> <end> <start> [COUNT <count>]",
                "List the entries between two ids, newest first.",
            ),
        Command::read("xread", -4, read::read)
            .with(Flags::BLOCKING)
            .found_keys(after_streams(1), read::keys, READ)
            .about(
                "[COUNT <count>] [BLOCK <milliseconds>] STREAMS <key> [<key> ...] <id> [<id> ...]",
                "Read the entries that follow an id in each stream, or wait for one.",
            ),
    ]
}

fn consumer_commands() -> Vec<Command> {
    vec![
        Command::write("xreadgroup", -7, read::read_in_group)
            .with(Flags::BLOCKING)
            .found_keys(after_streams(4), read::keys, READ)
            .about(
                "GROUP <group> <consumer> [COUNT <count>] [BLOCK <milliseconds>] [NOACK] \
                 STREAMS <key> [<key> ...] <id> [<id> ...]",
                "Deliver a group's unread entries to a consumer, or its pending ones again.",
            ),
        Command::write("xack", -4, claim::acknowledge)
            .with(FAST)
            .key(1, UPDATE)
            .about("<key> <group> <id> [<id> ...]", "Mark pending entries as dealt with."),
        Command::read("xpending", -3, claim::pending).key(1, READ).tips(UNPREDICTABLE).about(
            "<key> <group> [[IDLE <milliseconds>] <start> <end> <count> [<consumer>]]",
            "List the entries that were delivered and are not acknowledged.",
        ),
        Command::write("xclaim", -6, claim::claim)
            .with(FAST)
            .key(1, UPDATE)
            .tips(UNPREDICTABLE)
            .about(
                "<key> <group> <consumer> <min-idle> <id> [<id> ...] [IDLE <milliseconds>] \
                 [TIME <unix-milliseconds>] [RETRYCOUNT <count>] [FORCE] [JUSTID] [LASTID <id>]",
                "Hand pending entries over to a consumer.",
            ),
        Command::write("xautoclaim", -6, claim::claim_idle)
            .with(FAST)
            .key(1, DELETE)
            .tips(UNPREDICTABLE)
            .about(
                "<key> <group> <consumer> <min-idle> <start> [COUNT <count>] [JUSTID]",
                "Hand over to a consumer the entries that have been pending for long.",
            ),
    ]
}

fn xinfo_subcommands() -> Vec<Command> {
    vec![
        Command::read("xinfo|stream", -3, info::stream)
            .key(2, READ)
            .about("<key> [FULL [COUNT <count>]]", "Describe a stream."),
        Command::read("xinfo|groups", 3, info::groups)
            .key(2, READ)
            .about("<key>", "Describe a stream's consumer groups."),
        Command::read("xinfo|consumers", 4, info::consumers)
            .key(2, READ)
            .tips(UNPREDICTABLE)
            .about("<key> <group>", "Describe a group's consumers."),
        Command::help("xinfo|help"),
    ]
}

fn xgroup_subcommands() -> Vec<Command> {
    vec![
        Command::write("xgroup|create", -5, group::create)
            .with(GROWS)
            .key(2, INSERT)
            .event(Events::STREAM, "xgroup-create")
            .about(
                "<key> <group> <id>|$ [MKSTREAM] [ENTRIESREAD <count>]",
                "Create a group that reads on from an id.",
            ),
        Command::write("xgroup|setid", -5, group::set_id)
            .key(2, UPDATE)
            .event(Events::STREAM, "xgroup-setid")
            .about(
                "<key> <group> <id>|$ [ENTRIESREAD <count>]",
                "Make a group read on from an id.",
            ),
        Command::write("xgroup|destroy", 4, group::destroy)
            .key(2, DELETE)
            .event(Events::STREAM, "xgroup-destroy")
            .about("<key> <group>", "Delete a group, with its consumers and pending entries."),
        Command::write("xgroup|createconsumer", 5, group::create_consumer)
            .with(GROWS)
            .key(2, INSERT)
            .event(Events::STREAM, "xgroup-createconsumer")
            .about("<key> <group> <consumer>", "Add a consumer to a group."),
        Command::write("xgroup|delconsumer", 5, group::delete_consumer)
            .key(2, DELETE)
            .event(Events::STREAM, "xgroup-delconsumer")
            .about("<key> <group> <consumer>", "Delete a consumer, with its pending entries."),
        Command::help("xgroup|help"),
    ]
}

/// The keys are the first half of what follows STREAMS, which is not before the argument `from`.
fn after_streams(from: i64) -> Search {
    Search::Keyword { word: "STREAMS", from, last: -1, limit: 2 }
}

fn write_entry(reply: &mut Reply, entry: Entry<'_>) {
    reply.array(2);
    reply.bulk(entry.id.text());
    reply.array(2 * entry.field_count());
    entry.fields().flat_map(<[_; 2]>::from).for_each(|string| reply.bulk(string));
}

fn write_entries<'a>(reply: &mut Reply, entries: impl Iterator<Item = Entry<'a>>) {
    let entries: Vec<_> = entries.collect();
    reply.array(entries.len());
    entries.into_iter().for_each(|entry| write_entry(reply, entry));
}

/// A COUNT that is no limit unless it is positive.
fn count_limit(count: i64) -> usize {
    count.try_into().ok().filter(|&count| count > 0).unwrap_or(usize::MAX)
}

/// Zero if the clock has gone back.
fn millis_since(then: Timestamp, now: Timestamp) -> i64 {
    now.0.saturating_sub(then.0).max(0)
}

fn no_key_or_group(key: &[u8], group: &[u8], ending: &str) -> Error {
    let (key, group) = (echo(key), echo(group));
    Error::NoGroup(format!("No such key '{key}' or consumer group '{group}'{ending}"))
}

/// For a subcommand whose key is `args[2]`, and whose group is `args[3]`.
fn no_group(args: Args<'_>) -> Error {
    let (key, group) = (echo(&args[2]), echo(&args[3]));
    Error::NoGroup(format!("No such consumer group '{group}' for key name '{key}'"))
}

fn bad_subcommand(container: &str, args: Args<'_>) -> Error {
    Error::other(format!(
        "unknown subcommand or wrong number of arguments for '{}'. Try {container} HELP.",
        echo(&args[1])
    ))
}
