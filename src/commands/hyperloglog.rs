//! HyperLogLogs, which are strings.

use super::prelude::*;
use crate::{
    keyspace::{Item, KeyEntry},
    value::{
        Value,
        hyperloglog::{self, Encoding, HyperLogLog, Registers, Run},
    },
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    in_category(Categories::HYPERLOGLOG, [
        Command::write("pfadd", -2, pfadd).with(GROWS | FAST).key(1, INSERT)
            .about("<key> [<element> ...]", "Add elements to a HyperLogLog."),
        Command::read("pfcount", -2, pfcount).may_replicate().keys(1, READ_REARRANGE)
            .about("<key> [<key> ...]", "Estimate how many distinct elements some HyperLogLogs have seen."),
        Command::write("pfmerge", -2, pfmerge).with(GROWS).key(1, READ_REARRANGE | INSERT).keys(2, READ)
            .event(Events::STRING, "pfadd")
            .about("<destination> [<key> ...]", "Add to one HyperLogLog all that others have seen."),
        Command::write("pfdebug", 3, pfdebug).with(GROWS | Flags::ADMIN).key(2, READ_REARRANGE)
            .about("<GETREG|DECODE|ENCODING|TODENSE> <key>", "Show the inside of a HyperLogLog, or make it dense."),
        Command::new("pfselftest", 1, pfselftest).with(Flags::ADMIN)
            .about("", "Check the encodings and the accuracy of HyperLogLogs."),
    ])
}

fn parse(item: Option<Item<'_>>) -> Result<Option<HyperLogLog<'_>>> {
    item.map(|item| Ok(HyperLogLog::parse(item.value().as_string()?)?)).transpose()
}

/// Edits a HyperLogLog, which for a missing key is a new one, and tells whether that changed the key.
fn edit(
    entry: KeyEntry<'_, '_>,
    change: impl FnOnce(&mut HyperLogLog<'_>) -> Result,
) -> Result<bool> {
    let mut sketch = parse(entry.item())?.unwrap_or_default();
    change(&mut sketch)?;
    let Some(text) = sketch.into_changed() else { return Ok(false) };
    let deadline = entry.deadline();
    entry.set(Value::String(text.into_vec().into()), deadline);
    Ok(true)
}

fn pfadd(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let max_sparse_bytes = cx.client.config.hll_sparse_max_bytes;
    let changed = edit(cx.db.entry(&args[1]), |sketch| {
        Ok(args.skip(2).iter().try_for_each(|element| sketch.add(element, max_sparse_bytes))?)
    })?;
    cx.reply.flag(changed);
    Ok(())
}

/// The union, and the encoding that it is to have: dense if any of its parts is.
fn union(cx: &mut Context<'_>, keys: Args<'_>) -> Result<(Registers, Encoding)> {
    let (mut registers, mut encoding) = (Registers::default(), Encoding::Sparse);
    for key in keys.iter() {
        let Some(sketch) = parse(cx.db.get(key))? else { continue };
        registers.include(&sketch)?;
        if sketch.encoding() == Encoding::Dense {
            encoding = Encoding::Dense;
        }
    }
    Ok((registers, encoding))
}

fn pfcount(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let count =
        if args.len() == 2 { count_one(cx, args)? } else { union(cx, args.skip(1))?.0.count() };
    cx.reply.integer(count);
    Ok(())
}

/// Refreshing the cached count is a write, which replays as this same command. It was not admitted
/// as a write, so the cache is left stale whenever anything might stand in a write's way.
fn count_one(cx: &mut Context<'_>, args: Args<'_>) -> Result<i64> {
    let may_write = cx.db.is_replay() || cx.db.conditions().is_empty();
    cx.db.event = &Event::SILENT;
    let entry = cx.db.entry(&args[1]).counted();
    let Some(sketch) = parse(entry.item())? else { return Ok(0) };
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    let count = sketch.count()?;
    if may_write {
        edit(entry, |sketch| {
            sketch.cache_count(count);
            Ok(())
        })?;
        cx.record(args.iter());
    }
    Ok(count)
}

fn pfmerge(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let max_sparse_bytes = cx.client.config.hll_sparse_max_bytes;
    let (registers, encoding) = union(cx, args.skip(1))?;
    edit(cx.db.entry(&args[1]), |sketch| {
        if encoding == Encoding::Dense {
            sketch.make_dense()?;
        }
        Ok(sketch.merge(&registers, max_sparse_bytes)?)
    })?;
    cx.reply.ok();
    Ok(())
}

fn pfdebug(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cx.db.event = &Event::SILENT;
    let entry = cx.db.entry(&args[2]);
    let sketch =
        parse(entry.item())?.ok_or_else(|| Error::other("The specified key does not exist"))?;
    let make_dense = |entry| edit(entry, |sketch| Ok(sketch.make_dense()?));
    match &*Keyword::new(&args[1]) {
        b"ENCODING" if sketch.encoding() == Encoding::Dense => cx.reply.status("dense"),
        b"ENCODING" => cx.reply.status("sparse"),
        b"DECODE" => {
            let runs = sketch.runs().ok_or_else(|| Error::other("HLL encoding is not sparse"))?;
            cx.reply.bulk(describe(runs));
        }
        b"GETREG" => {
            let registers = sketch.registers()?;
            make_dense(entry)?;
            cx.reply.array(registers.values().len());
            registers.values().for_each(|value| cx.reply.integer(value.into()));
        }
        b"TODENSE" => cx.reply.flag(make_dense(entry)?),
        _ => return Err(Error::other(format!("Unknown PFDEBUG subcommand '{}'", echo(&args[1])))),
    }
    Ok(())
}

fn describe(runs: impl Iterator<Item = Run>) -> String {
    let words = runs.map(|run| match run {
        Run::Zeros(len) => format!("z:{len} "),
        Run::LongZeros(len) => format!("Z:{len} "),
        Run::Values { value, len } => format!("v:{value},{len} "),
    });
    words.collect::<String>().trim_end().to_owned()
}

fn pfselftest(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    hyperloglog::self_test().map_err(|fault| Error::other(format!("TESTFAILED {fault}")))?;
    cx.reply.ok();
    Ok(())
}
