//! OBJECT and MEMORY, and the other commands that only tell what the server is like.

use super::{info::peak_memory, prelude::*};
use crate::{allocator, config::Ranking, keyspace::Survey, stats::resident_bytes};

const EACH_SHARD: &[&str] =
    &["nondeterministic_output", "request_policy:all_shards", "response_policy:special"];

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let inspector = |name, run| Command::read(name, 3, run).key(2, INSPECT).peeks().tips(UNPREDICTABLE);
    let reporter = |name, run| Command::new(name, 2, run).scope(Scope::AllIfNested).tips(EACH_SHARD);
    vec![
        Command::container("object").about("", "Look at how a key is stored.").subcommands(in_category(Categories::KEYSPACE, [
            inspector("object|encoding", object_encoding).about("<key>", "Name the encoding that Redis would use for the value."),
            inspector("object|idletime", object_idletime).about("<key>", "Return the seconds since the key was last used."),
            inspector("object|freq", object_freq).about("<key>", "Return the key's logarithmic count of uses."),
            inspector("object|refcount", object_refcount).about("<key>", "Return 1 if the key exists, since no two keys share a value."),
            Command::help("object|help"),
        ])),
        Command::container("memory").about("", "Look at the use of memory.").subcommands([
            Command::read("memory|usage", -3, memory_usage).key(2, INSPECT).peeks()
                .about("<key> [SAMPLES <count>]", "Count the bytes of a key and its value. It never needs to sample."),
            reporter("memory|stats", memory_stats).about("", "Return figures on memory."),
            reporter("memory|doctor", memory_doctor).about("", "Sum up the use of memory in words."),
            reporter("memory|malloc-stats", malloc_stats).about("", "Say that the allocator keeps no statistics."),
            Command::new("memory|purge", 2, purge).tips(&["request_policy:all_shards", "response_policy:all_succeeded"])
                .about("", "Give free memory back to the system now, rather than within a second."),
            Command::help("memory|help"),
        ]),
        Command::container("module").about("", "Keysweep has no modules.").subcommands([
            Command::new("module|list", 2, list_modules).with(Flags::ADMIN | Flags::NOSCRIPT).tips(UNORDERED).about("", "Return an empty list."),
            Command::help("module|help"),
        ]),
        Command::read("lolwut", -1, lolwut).with(FAST).about("[VERSION <version>]", "Draw a picture, and name the version."),
    ]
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

fn object_refcount(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    match cx.db.get(&args[2]) {
        Some(_) => cx.reply.count(1),
        None => cx.reply.null(),
    }
    Ok(())
}

fn memory_stats(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let (used, tables) = (cx.db.used_memory(), Survey::beside(&cx.db).total.tables);
    let fields = [
        ("peak.allocated", peak_memory(cx)),
        ("total.allocated", used),
        ("overhead.total", used.saturating_sub(tables.bytes)),
        ("keys.count", tables.keys),
        ("keys.bytes-per-key", tables.bytes / tables.keys.max(1)),
        ("dataset.bytes", tables.bytes),
        ("fragmentation.bytes", resident_bytes().unwrap_or(used).saturating_sub(used)),
    ];
    cx.reply.map(fields.len());
    fields.into_iter().for_each(|(name, value)| cx.reply.field(name).count(value));
    Ok(())
}

fn memory_doctor(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let (used, peak) = (cx.db.used_memory(), peak_memory(cx));
    let resident = resident_bytes().unwrap_or(used);
    cx.reply.verbatim(&format!(
        "The data takes {used} bytes, and has taken up to {peak}. The process holds {resident}.\n\
         `keysweep report` shows which keys take it.\n"
    ));
    Ok(())
}

fn malloc_stats(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.verbatim("Stats not supported for the current allocator");
    Ok(())
}

fn purge(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    allocator::purge();
    cx.reply.ok();
    Ok(())
}

fn list_modules(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.array(0);
    Ok(())
}

/// A sweep through some keys.
fn lolwut(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    const WIDTH: usize = 48;
    let mut text = String::new();
    for swept in (0..WIDTH).step_by(6) {
        text.extend(std::iter::repeat_n('.', swept).chain(['|']));
        text.extend(
            (swept + 1..WIDTH)
                .map(|_| if cx.client.rng.u8(..5) == 0 { 'o' } else { '.' })
                .chain(['\n']),
        );
    }
    cx.reply.verbatim(&format!("{text}Keysweep {}\n", env!("CARGO_PKG_VERSION")));
    Ok(())
}
