//! The sections that count what the server has done.

use std::sync::atomic::Ordering::Relaxed;

use super::Text;
use crate::{acl::Reason, engine::Context, pubsub::Kind};

pub fn stats(cx: &Context<'_>, text: &mut Text) {
    let (stats, connections, counters) =
        (&cx.engine.stats, &cx.engine.connections, text.survey(cx).total.counters);
    let (syncs, hub) = (&cx.engine.replication.syncs, cx.engine.keyspace.hub());
    let [commands, read, written] = cx.engine.gauges.lock().rates;
    text.counter("total_connections_received", connections.accepted.load(Relaxed));
    text.counter(
        "total_commands_processed",
        cx.engine.catalog.rows().map(|row| stats.latency(row.index).calls()).sum(),
    );
    text.field("instantaneous_ops_per_sec", commands.round());
    text.counter("total_net_input_bytes", stats.sum(|stats| &stats.bytes_read));
    text.counter("total_net_output_bytes", stats.sum(|stats| &stats.bytes_written));
    text.field("instantaneous_input_kbps", format_args!("{:.2}", read / 1024.0));
    text.field("instantaneous_output_kbps", format_args!("{:.2}", written / 1024.0));
    text.counter("rejected_connections", connections.rejected.load(Relaxed));
    text.counter("sync_full", syncs.full.load(Relaxed));
    text.counter("sync_partial_ok", syncs.partial.load(Relaxed));
    text.counter("sync_partial_err", syncs.partial_refused.load(Relaxed));
    text.counter("expired_keys", counters.expired_keys);
    text.counter("evicted_keys", counters.evicted_keys);
    text.counter("evicted_clients", connections.budget.count_evicted());
    text.counter("evicted_scripts", cx.engine.scripting.cache.report().evicted);
    text.counter("scripts_proved", stats.sum(|stats| &stats.proved_scripts));
    text.counter("scripts_open", stats.sum(|stats| &stats.open_scripts));
    let defrag = &cx.engine.defrag;
    text.counter("active_defrag_hits", defrag.moved_blocks.load(Relaxed));
    text.counter("active_defrag_misses", defrag.kept_blocks.load(Relaxed));
    text.counter("total_active_defrag_time", defrag.micros.load(Relaxed) / 1000);
    text.counter("keyspace_hits", counters.hits);
    text.counter("keyspace_misses", counters.misses);
    text.field("pubsub_channels", hub.count_names(Kind::Channel));
    text.field("pubsub_patterns", hub.count_names(Kind::Pattern));
    text.field("pubsubshard_channels", hub.count_names(Kind::ShardChannel));
    let denied = cx.engine.acl.log.lock().totals;
    for reason in Reason::ALL {
        let name = if reason == Reason::Command { "cmd" } else { reason.name() };
        text.counter(&format!("acl_access_denied_{name}"), denied[reason as usize]);
    }
    // Keysweep never forks.
    text.field("latest_fork_usec", 0);
    text.field("total_forks", 0);
    text.counter("total_error_replies", stats.sum(|stats| &stats.error_replies));
    text.counter("client_output_buffer_limit_disconnections", stats.sum(|stats| &stats.overflows));
}

pub fn commandstats(cx: &Context<'_>, text: &mut Text) {
    let stats = &cx.engine.stats;
    for row in cx.engine.catalog.rows() {
        let latency = stats.latency_since_reset(row.index);
        let (calls, micros) = (latency.calls(), latency.total.as_micros());
        let rejected = stats.sum(|stats| &stats.commands[row.index].rejected);
        let rejected = text.since_reset(&format!("rejected {}", row.name), rejected);
        let failed = stats.sum(|stats| &stats.commands[row.index].failed);
        let failed = text.since_reset(&format!("failed {}", row.name), failed);
        if calls + rejected > 0 {
            let mean = micros as f64 / calls.max(1) as f64;
            text.field(
                format_args!("cmdstat_{}", row.name),
                format_args!("calls={calls},usec={micros},usec_per_call={mean:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }
}

pub fn errorstats(cx: &Context<'_>, text: &mut Text) {
    for (code, count) in cx.engine.stats.errors() {
        text.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

pub fn latencystats(cx: &Context<'_>, text: &mut Text) {
    for row in cx.engine.catalog.rows() {
        let latency = cx.engine.stats.latency_since_reset(row.index);
        if latency.calls() > 0 {
            let percentiles =
                [50.0, 99.0, 99.9].map(|it| format!("p{it}={}.000", latency.percentile(it)));
            text.field(
                format_args!("latency_percentiles_usec_{}", row.name),
                percentiles.join(","),
            );
        }
    }
}
