//! INFO.

mod durability;

use std::{
    fmt::{Display, Write},
    sync::atomic::Ordering,
};

use super::prelude::*;
use crate::{command::TABLE, config::REDIS_VERSION, stats::resident_bytes};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    vec![
        Command::new("info", -1, info).with(ANY_TIME).scope(Scope::All).category(Categories::DANGEROUS)
            .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"]),
        Command::new("time", 1, time).with(ANY_TIME | FAST).tips(UNPREDICTABLE),
    ]
}

type Section = (&'static str, fn(&Context<'_>, &mut Text));

const SECTIONS: &[Section] = &[
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", durability::persistence),
    ("Stats", stats),
    ("Replication", durability::replication),
    ("Commandstats", commandstats),
    ("Cluster", |cx, text| text.flag("cluster_enabled", cx.engine.cluster.is_some())),
    ("Keyspace", keyspace),
];
/// Given only by name or with `all`.
const OPTIONAL_SECTIONS: &[&str] = &["Commandstats"];

#[derive(Default)]
struct Text(String);

impl Text {
    fn field(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.0, "{name}:{value}\r\n");
    }

    fn flag(&mut self, name: &str, value: bool) {
        self.field(name, u8::from(value));
    }

    fn bytes(&mut self, name: &str, bytes: usize) {
        self.field(name, bytes);
        let power = (bytes.max(1).ilog2() / 10).min(4);
        let (amount, unit) =
            (bytes as f64 / 1024f64.powi(power as i32), ["B", "K", "M", "G", "T"][power as usize]);
        let decimals = if power == 0 { 0 } else { 2 };
        self.field(format_args!("{name}_human"), format_args!("{amount:.decimals$}{unit}"));
    }
}

fn info(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let asks =
        |word: &str| args.skip(1).iter().any(|arg| arg.eq_ignore_ascii_case(word.as_bytes()));
    let (all, default) = (asks("all") || asks("everything"), args.len() == 1 || asks("default"));
    // This brings the total that the sections read up to date.
    cx.db.used_memory();
    let mut text = Text::default();
    for (title, write) in SECTIONS {
        if all || asks(title) || (default && !OPTIONAL_SECTIONS.contains(title)) {
            let gap = if text.0.is_empty() { "" } else { "\r\n" };
            let _ = write!(text.0, "{gap}# {title}\r\n");
            write(cx, &mut text);
        }
    }
    cx.reply.verbatim(&text.0);
    Ok(())
}

fn time(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    cx.reply.bulks([now.as_secs().to_string(), now.subsec_micros().to_string()]);
    Ok(())
}

pub fn mode(cx: &Context<'_>) -> &'static str {
    if cx.engine.cluster.is_some() { "cluster" } else { "standalone" }
}

fn server(cx: &Context<'_>, text: &mut Text) {
    const SECONDS_PER_DAY: u64 = 24 * 60 * 60;
    let (config, uptime) = (&cx.client.config, cx.engine.started.elapsed().as_secs());
    text.field("redis_version", REDIS_VERSION);
    text.field("server_name", "keysweep");
    text.field("keysweep_version", env!("CARGO_PKG_VERSION"));
    text.field("redis_mode", mode(cx));
    text.field("os", format_args!("{} {}", std::env::consts::OS, std::env::consts::ARCH));
    text.field("arch_bits", usize::BITS);
    text.field("process_id", std::process::id());
    text.field("run_id", &cx.engine.run_id);
    text.field("tcp_port", config.port);
    text.field("uptime_in_seconds", uptime);
    text.field("uptime_in_days", uptime / SECONDS_PER_DAY);
    text.field("hz", config.hz);
    text.field("shards", config.shards);
    text.field("config_file", config.file.as_deref().unwrap_or("".as_ref()).display());
}

fn clients(cx: &Context<'_>, text: &mut Text) {
    text.field("connected_clients", cx.engine.connections.open.len());
    text.field("maxclients", cx.client.config.max_clients);
    text.field("blocked_clients", cx.engine.blocked.len());
}

fn memory(cx: &Context<'_>, text: &mut Text) {
    text.bytes("used_memory", cx.engine.keyspace.used_memory());
    if let Some(resident) = resident_bytes() {
        text.bytes("used_memory_rss", resident);
    }
    let (scripts, functions) = (cx.engine.scripting.cache.report(), cx.db.functions());
    text.bytes("used_memory_lua", scripts.lua_bytes);
    text.field("used_memory_vm_functions", functions.lua_bytes());
    text.field("number_of_cached_scripts", scripts.scripts);
    text.field("number_of_functions", functions.function_count());
    text.field("number_of_libraries", functions.library_count());
    text.bytes("maxmemory", cx.client.config.memory.limit);
    text.field("maxmemory_policy", cx.client.config.memory.policy.name());
}

fn stats(cx: &Context<'_>, text: &mut Text) {
    let (stats, connections, counters) =
        (&cx.engine.stats, &cx.engine.connections, cx.db.total_report().counters);
    let calls: u64 = TABLE.rows().map(|row| stats.latency(row.index).calls()).sum();
    text.field("total_connections_received", connections.accepted.load(Ordering::Relaxed));
    text.field("total_commands_processed", calls);
    text.field("total_net_input_bytes", stats.sum(|stats| &stats.bytes_read));
    text.field("total_net_output_bytes", stats.sum(|stats| &stats.bytes_written));
    text.field("rejected_connections", connections.rejected.load(Ordering::Relaxed));
    let syncs = &cx.engine.replication.syncs;
    text.field("sync_full", syncs.full.load(Ordering::Relaxed));
    text.field("sync_partial_ok", syncs.partial.load(Ordering::Relaxed));
    text.field("sync_partial_err", syncs.partial_refused.load(Ordering::Relaxed));
    text.field("expired_keys", counters.expired_keys);
    text.field("evicted_keys", counters.evicted_keys);
    text.field("evicted_scripts", cx.engine.scripting.cache.report().evicted);
    text.field("keyspace_hits", counters.hits);
    text.field("keyspace_misses", counters.misses);
    text.field("total_error_replies", stats.sum(|stats| &stats.error_replies));
}

fn commandstats(cx: &Context<'_>, text: &mut Text) {
    let stats = &cx.engine.stats;
    for row in TABLE.rows() {
        let latency = stats.latency(row.index);
        let (calls, micros) = (latency.calls(), latency.total.as_micros());
        let rejected = stats.sum(|stats| &stats.commands[row.index].rejected);
        let failed = stats.sum(|stats| &stats.commands[row.index].failed);
        if calls + rejected > 0 {
            let mean = micros as f64 / calls.max(1) as f64;
            text.field(
                format_args!("cmdstat_{}", row.name),
                format_args!("calls={calls},usec={micros},usec_per_call={mean:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }
}

fn keyspace(cx: &Context<'_>, text: &mut Text) {
    for db in cx.db.layout().databases() {
        let report = cx.db.report(db);
        if report.keys > 0 {
            let mean_deadline = report.deadline_sum / report.expiring_keys.max(1) as i128;
            let mean_ttl = (mean_deadline - i128::from(cx.db.now().0)).max(0);
            text.field(
                format_args!("db{}", db.get()),
                format_args!(
                    "keys={},expires={},avg_ttl={mean_ttl}",
                    report.keys, report.expiring_keys
                ),
            );
        }
    }
}
