//! INFO.

mod counters;
mod durability;

use std::{
    cell::OnceCell,
    collections::BTreeMap,
    fmt::{Display, Write},
};

use super::prelude::*;
use crate::{
    config::REDIS_VERSION,
    keyspace::Survey,
    stats::{cpu_seconds, resident_bytes},
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    vec![
        Command::new("info", -1, info).with(ANY_TIME).scope(Scope::AllIfNested).category(Categories::DANGEROUS)
            .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"])
            .about("[<section> ...]", "Return the server's state and counters."),
        Command::new("time", 1, time).with(ANY_TIME | FAST).tips(UNPREDICTABLE).about("", "Return the time in seconds and microseconds."),
    ]
}

type Section = (&'static str, fn(&Context<'_>, &mut Text));

const SECTIONS: &[Section] = &[
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", durability::persistence),
    ("Stats", counters::stats),
    ("Replication", durability::replication),
    ("CPU", cpu),
    ("Modules", |_, _| ()),
    ("Commandstats", counters::commandstats),
    ("Errorstats", counters::errorstats),
    ("Latencystats", counters::latencystats),
    ("Cluster", |cx, text| text.flag("cluster_enabled", cx.engine.cluster.is_some())),
    ("Keyspace", keyspace),
];
/// Given only by name or with `all`.
const OPTIONAL_SECTIONS: &[&str] = &["Commandstats", "Latencystats"];

#[derive(Default)]
struct Text {
    lines: String,
    /// It is taken when a section first needs it.
    survey: OnceCell<Survey>,
    at_reset: BTreeMap<String, u64>,
    /// The counters that have been asked for, as they are now.
    totals: BTreeMap<String, u64>,
}

impl Text {
    fn survey(&self, cx: &Context<'_>) -> &Survey {
        self.survey.get_or_init(|| Survey::beside(&cx.db))
    }

    fn field(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.lines, "{name}:{value}\r\n");
    }

    fn since_reset(&mut self, name: &str, total: u64) -> u64 {
        self.totals.insert(name.to_owned(), total);
        total.saturating_sub(self.at_reset.get(name).copied().unwrap_or(0))
    }

    /// A count that CONFIG RESETSTAT starts again.
    fn counter(&mut self, name: &str, total: u64) {
        let count = self.since_reset(name, total);
        self.field(name, count);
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
    let mut text = Text { at_reset: cx.engine.gauges.lock().at_reset.clone(), ..Text::default() };
    for (title, write) in SECTIONS {
        if all || asks(title) || (default && !OPTIONAL_SECTIONS.contains(title)) {
            let gap = if text.lines.is_empty() { "" } else { "\r\n" };
            let _ = write!(text.lines, "{gap}# {title}\r\n");
            write(cx, &mut text);
        }
    }
    cx.reply.verbatim(&text.lines);
    Ok(())
}

pub fn reset_counters(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let mut text = Text::default();
    SECTIONS.iter().for_each(|(_, write)| write(cx, &mut text));
    cx.engine.stats.reset();
    let gauges = &mut *cx.engine.gauges.lock();
    (gauges.at_reset, gauges.peak_memory) = (text.totals, 0);
    cx.reply.ok();
    Ok(())
}

/// Within a script the time stands still.
fn time(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let now = match cx.nesting {
        Nesting::Script => std::time::Duration::from_millis(cx.db.now().0 as u64),
        _ => std::time::UNIX_EPOCH.elapsed().unwrap_or_default(),
    };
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
    text.field("server_time_usec", std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros());
    text.field("hz", config.hz);
    text.field("configured_hz", config.hz);
    text.field("ignored_settings", config.ignored.join(" "));
    text.field("shards", config.shards);
    text.field("config_file", config.file.as_deref().unwrap_or("".as_ref()).display());
}

fn clients(cx: &Context<'_>, text: &mut Text) {
    text.field("connected_clients", cx.engine.connections.open.len());
    text.field("maxclients", cx.client.config.max_clients);
    text.field("blocked_clients", cx.engine.blocked.len());
    text.field(
        "pubsub_clients",
        cx.engine.connections.open.all().iter().filter(|it| it.is_subscriber()).count(),
    );
    let report = text.survey(cx).total;
    text.field("total_blocking_keys", report.awaited_keys);
    text.field("total_blocking_keys_on_nokey", report.eagerly_awaited_keys);
}

fn memory(cx: &Context<'_>, text: &mut Text) {
    let used = cx.db.used_memory();
    text.bytes("used_memory", used);
    text.bytes("used_memory_peak", peak_memory(cx));
    if let Some(resident) = resident_bytes() {
        text.bytes("used_memory_rss", resident);
        text.field("mem_fragmentation_ratio", format_args!("{:.2}", resident as f64 / used as f64));
    }
    let (scripts, functions) = (cx.engine.scripting.cache.report(), cx.db.functions());
    text.bytes("used_memory_lua", scripts.lua_bytes);
    text.field("used_memory_vm_functions", functions.lua_bytes());
    text.field("number_of_cached_scripts", scripts.scripts);
    text.field("number_of_functions", functions.function_count());
    text.field("number_of_libraries", functions.library_count());
    let index =
        match (cx.client.config.indexes_prefixes, text.survey(cx).total.tables.unbuilt_indexes) {
            (false, _) => "off",
            (true, 0) => "ready",
            (true, _) => "building",
        };
    text.field("prefix_index", index);
    let is_defragmenting = cx.engine.defrag.is_running.load(std::sync::atomic::Ordering::Relaxed);
    let defrag_percent = if is_defragmenting { cx.client.config.defrag.max_cpu_percent } else { 0 };
    text.field("active_defrag_running", defrag_percent);
    text.field("lazyfree_pending_objects", cx.engine.keyspace.count_garbage());
    text.bytes("maxmemory", cx.client.config.memory.limit);
    text.field("maxmemory_policy", cx.client.config.memory.policy.name());
    text.field("mem_clients_normal", cx.engine.connections.budget.used_bytes());
}

pub fn peak_memory(cx: &Context<'_>) -> usize {
    let peak = &mut cx.engine.gauges.lock().peak_memory;
    *peak = cx.db.used_memory().max(*peak);
    *peak
}

fn cpu(_: &Context<'_>, text: &mut Text) {
    if let Some([user, system]) = cpu_seconds() {
        text.field("used_cpu_sys", format_args!("{system:.6}"));
        text.field("used_cpu_user", format_args!("{user:.6}"));
    }
}

fn keyspace(cx: &Context<'_>, text: &mut Text) {
    for (db, keys) in cx.db.database_sizes() {
        let report = text.survey(cx).databases.get(&db).copied().unwrap_or_default();
        let mean_deadline = report.deadline_sum / report.expiring_keys.max(1) as i128;
        let mean_ttl = (mean_deadline - i128::from(cx.db.now().0)).max(0);
        text.field(
            format_args!("db{}", db.get()),
            format_args!(
                "keys={},expires={},avg_ttl={mean_ttl}",
                keys,
                report.expiring_keys.min(keys)
            ),
        );
    }
}
