//! MONITOR, SLOWLOG and LATENCY.

use std::fmt::Write;

use super::prelude::*;
use crate::{admin::Spikes, stats::BUCKET_MICROS};

const DEFAULT_SLOW_ENTRIES: i64 = 10;
const EACH_NODE: &[&str] =
    &["nondeterministic_output", "request_policy:all_nodes", "response_policy:special"];

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let slowlog = |name, arity, run| Command::new(name, arity, run).with(Flags::ADMIN | ANY_TIME);
    let latency = |name, arity, run| Command::new(name, arity, run).with(Flags::ADMIN | SESSION).tips(EACH_NODE);
    vec![
        Command::new("monitor", 1, monitor).with(Flags::ADMIN | SESSION).about("", "Receive every command that the server runs."),
        Command::container("slowlog").about("", "Look at the commands that took long.").subcommands([
            slowlog("slowlog|get", -2, slowlog_get).tips(&["request_policy:all_nodes", "nondeterministic_output"])
                .about("[<count>]", "Return the newest slow commands: 10, or with -1 all."),
            slowlog("slowlog|len", 2, slowlog_len).tips(&["request_policy:all_nodes", "response_policy:agg_sum", "nondeterministic_output"])
                .about("", "Count the slow commands."),
            slowlog("slowlog|reset", 2, slowlog_reset).tips(&["request_policy:all_nodes", "response_policy:all_succeeded"])
                .about("", "Forget the slow commands."),
            Command::help("slowlog|help"),
        ]),
        Command::container("latency").about("", "Look at how long commands have taken.").subcommands([
            latency("latency|latest", 2, latest).about("", "Return each event's last spike and its worst."),
            latency("latency|history", 3, history).about("<event>", "Return an event's recent spikes."),
            latency("latency|graph", 3, graph).about("<event>", "Draw an event's recent spikes."),
            latency("latency|doctor", 2, doctor).about("", "Sum up the spikes in words."),
            latency("latency|histogram", -2, histogram).about("[<command> ...]", "Return how many calls took up to each number of microseconds."),
            latency("latency|reset", -2, latency_reset).tips(&["request_policy:all_nodes", "response_policy:agg_sum"])
                .about("[<event> ...]", "Forget the spikes of these events, or of all."),
            Command::help("latency|help"),
        ]),
    ]
}

fn monitor(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    if cx.is_nested() {
        return Err(Error::other("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    cx.client.is_monitor = true;
    cx.engine.traces.start_monitoring(&cx.client.presence);
    cx.reply.ok();
    Ok(())
}

fn slowlog_get(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if args.len() > 3 {
        return Err(Error::Subcommand(cx.command.name));
    }
    let count =
        args.get(2).map_or(Ok(DEFAULT_SLOW_ENTRIES), options::integer).ok().filter(|&it| it >= -1);
    let count = count.ok_or_else(|| Error::other("count should be greater than or equal to -1"))?;
    let log = cx.engine.traces.slow.lock();
    let entries = log.entries.iter().take(count as usize);
    cx.reply.array(entries.len());
    for entry in entries {
        cx.reply.array(6);
        [entry.id, entry.unix_seconds, entry.took.as_micros() as u64]
            .into_iter()
            .for_each(|it| cx.reply.count(it as usize));
        cx.reply.bulks(&entry.args);
        cx.reply.field(&entry.address.to_string()).bulk(&entry.name);
    }
    Ok(())
}

fn slowlog_len(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.count(cx.engine.traces.slow.lock().entries.len());
    Ok(())
}

fn slowlog_reset(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.engine.traces.slow.lock().entries.clear();
    cx.reply.ok();
    Ok(())
}

fn latest(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let events = cx.engine.traces.spikes.lock();
    cx.reply.array(events.len());
    for (event, spikes) in events.iter() {
        let (second, millis) = spikes.samples.back().copied().unwrap_or_default();
        cx.reply.array(4);
        cx.reply.bulk(event);
        [second, millis, spikes.max_millis].into_iter().for_each(|it| cx.reply.count(it as usize));
    }
    Ok(())
}

fn history(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let events = cx.engine.traces.spikes.lock();
    let samples = events.get(&*echo(&args[2])).map(|it| it.samples.clone()).unwrap_or_default();
    cx.reply.array(samples.len());
    for (second, millis) in samples {
        cx.reply.array(2);
        cx.reply.count(second as usize);
        cx.reply.count(millis as usize);
    }
    Ok(())
}

fn summary(event: &str, spikes: &Spikes) -> String {
    let (len, total) =
        (spikes.samples.len() as u64, spikes.samples.iter().map(|it| it.1).sum::<u64>());
    format!(
        "{event}: {len} recent spikes of {} ms on average; the worst was {} ms.\n",
        total / len.max(1),
        spikes.max_millis
    )
}

fn graph(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    const WIDTH: u64 = 50;

    let (event, events) = (echo(&args[2]), cx.engine.traces.spikes.lock());
    let missing = || Error::other(format!("No samples available for event '{event}'"));
    let spikes = events.get(&*event).ok_or_else(missing)?;
    let mut text = summary(&event, spikes);
    for (second, millis) in &spikes.samples {
        let bar = "#".repeat((millis * WIDTH).div_ceil(spikes.max_millis) as usize);
        let _ = writeln!(text, "{second} {millis:>6} ms {bar}");
    }
    cx.reply.verbatim(&text);
    Ok(())
}

fn doctor(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let events = cx.engine.traces.spikes.lock();
    let report: String = events.iter().map(|(event, spikes)| summary(event, spikes)).collect();
    cx.reply.verbatim(&match cx.client.config.diagnostics.spike_millis {
        _ if !report.is_empty() => report + "SLOWLOG GET shows which commands these were.\n",
        0 => "The latency monitor is off. CONFIG SET latency-monitor-threshold <milliseconds> turns it on.\n".to_owned(),
        threshold => format!("No command has taken {threshold} ms or more.\n"),
    });
    Ok(())
}

fn histogram(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let is_named =
        |name: &str| args.skip(2).iter().any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    let is_wanted = |name: &str| {
        args.len() == 2 || is_named(name) || name.split('|').next().is_some_and(is_named)
    };
    let rows = cx.engine.catalog.rows().filter(|row| is_wanted(row.name));
    let mut found: Vec<_> =
        rows.map(|row| (row.name, cx.engine.stats.latency_since_reset(row.index))).collect();
    found.retain(|(_, latency)| latency.calls() > 0);
    cx.reply.map(found.len());
    for (name, latency) in found {
        let mut buckets: Vec<_> =
            BUCKET_MICROS.into_iter().zip(latency.cumulative).filter(|it| it.1 > 0).collect();
        buckets.dedup_by_key(|(_, calls)| *calls);
        cx.reply.field(name).map(2);
        cx.reply.field("calls").count(latency.calls() as usize);
        cx.reply.field("histogram_usec").map(buckets.len());
        buckets.into_iter().flat_map(<[u64; 2]>::from).for_each(|it| cx.reply.count(it as usize));
    }
    Ok(())
}

fn latency_reset(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let is_meant =
        |event: &str| args.len() == 2 || args.skip(2).iter().any(|arg| arg == event.as_bytes());
    cx.reply
        .count(cx.engine.traces.spikes.lock().extract_if(.., |event, _| is_meant(event)).count());
    Ok(())
}
