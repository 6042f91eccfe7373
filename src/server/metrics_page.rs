//! The metrics, gathered when they are scraped.
//!
//! The loops and shards keep plain counts of their own. Only here do those get names and labels,
//! all of which come from the command table or are numbers.

use std::sync::atomic::Ordering;

use metrics::{Label, counter, describe_counter, describe_gauge, gauge};
use metrics_exporter_prometheus::{
    LabelSet, PrometheusBuilder,
    formatting::{write_help_line, write_metric_line, write_type_line},
};

use crate::{
    command::{Engine, TABLE},
    keyspace::ShardReport,
    stats::{BUCKET_MICROS, CommandStats, Counter, Latency, Stats, resident_bytes},
};

pub async fn render(engine: &Engine) -> String {
    let mut shards = Vec::new();
    for shard in engine.keyspace.layout().all_shards().iter() {
        shards.push(engine.keyspace.lock(shard.into()).await.shard(shard).report());
    }
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || {
        record_clients(engine);
        record_shards(&shards);
        record_commands(&engine.stats);
    });
    let mut page = recorder.handle().render();

    let latencies: Vec<_> =
        TABLE.rows().map(|row| (row, engine.stats.latency(row.index))).collect();
    let scans =
        latencies.iter().filter(|(row, _)| row.is_scan()).map(|(row, latency)| (row.name, latency));
    write_histogram(
        &mut page,
        "keysweep_scan_duration_seconds",
        "Time taken by a call of a scan command.",
        scans,
    );
    let called = latencies
        .iter()
        .filter(|(_, latency)| latency.calls() > 0)
        .map(|(row, latency)| (row.name, latency));
    write_histogram(
        &mut page,
        "keysweep_command_duration_seconds",
        "Time taken by a command.",
        called,
    );
    page
}

fn set_counter(name: &'static str, help: &'static str, labels: &[Label], value: u64) {
    describe_counter!(name, help);
    counter!(name, labels.iter()).absolute(value);
}

fn set_gauge(name: &'static str, help: &'static str, labels: &[Label], value: usize) {
    describe_gauge!(name, help);
    gauge!(name, labels.iter()).set(value as f64);
}

#[rustfmt::skip]
fn record_clients(engine: &Engine) {
    let (connections, stats) = (&engine.connections, &engine.stats);
    set_gauge("keysweep_connected_clients", "Open client connections.", &[], connections.open.load(Ordering::Relaxed));
    let totals = [
        ("keysweep_connections_accepted_total", "Client connections accepted.", connections.accepted.load(Ordering::Relaxed)),
        ("keysweep_connections_rejected_total", "Client connections refused.", connections.rejected.load(Ordering::Relaxed)),
        ("keysweep_network_received_bytes_total", "Bytes read from clients.", stats.sum(|it| &it.bytes_read)),
        ("keysweep_network_sent_bytes_total", "Bytes written to clients.", stats.sum(|it| &it.bytes_written)),
    ];
    totals.into_iter().for_each(|(name, help, value)| set_counter(name, help, &[], value));
}

#[rustfmt::skip]
fn record_shards(shards: &[ShardReport]) {
    let mut total = ShardReport::default();
    for (index, &shard) in shards.iter().enumerate() {
        let labels = [Label::new("shard", index.to_string())];
        set_gauge("keysweep_keys", "Keys in all databases.", &labels, shard.tables.keys);
        set_gauge("keysweep_expiring_keys", "Keys that have a deadline.", &labels, shard.tables.expiring_keys);
        set_gauge("keysweep_rehashing_dicts", "Dicts of keys in mid-rehash.", &labels, shard.tables.rehashing_dicts);
        set_counter("keysweep_rehashes_total", "Rehashes of dicts of keys begun.", &labels, shard.counters.rehashes);
        total += shard;
    }
    set_counter("keysweep_keyspace_hits_total", "Reads that found their key.", &[], total.counters.hits);
    set_counter("keysweep_keyspace_misses_total", "Reads that found no key.", &[], total.counters.misses);
    set_counter("keysweep_expired_keys_total", "Keys deleted after their deadline.", &[], total.counters.expired_keys);
    set_gauge("keysweep_memory_used_bytes", "Memory taken by keys, values and their tables.", &[], total.tables.bytes);
    if let Some(resident) = resident_bytes() {
        set_gauge("keysweep_memory_resident_bytes", "Memory of the process that is in RAM.", &[], resident);
    }
}

#[rustfmt::skip]
fn record_commands(stats: &Stats) {
    for row in TABLE.rows() {
        let labels = [Label::new("command", row.name)];
        let sum = |counter: fn(&CommandStats) -> &Counter| stats.sum(|it| counter(&it.commands[row.index]));
        let (calls, errors) = (stats.latency(row.index).calls(), sum(|it| &it.failed) + sum(|it| &it.rejected));
        if calls + errors > 0 {
            set_counter("keysweep_commands_total", "Commands run.", &labels, calls);
            set_counter("keysweep_command_errors_total", "Commands that failed or were refused.", &labels, errors);
        }
        if row.is_scan() {
            set_counter("keysweep_scan_entries_examined_total", "Entries that scans looked at.", &labels, sum(|it| &it.scan.examined));
            set_counter("keysweep_scan_entries_returned_total", "Entries that scans returned.", &labels, sum(|it| &it.scan.returned));
            set_counter("keysweep_scan_empty_pages_total", "Calls that returned no entry.", &labels, sum(|it| &it.scan.empty_pages));
            set_counter("keysweep_scans_completed_total", "Calls that reached the end.", &labels, sum(|it| &it.scan.completed));
        }
    }
}

/// The recorder takes a histogram only sample by sample, so these are written from their buckets.
fn write_histogram<'a>(
    page: &mut String,
    name: &'static str,
    help: &str,
    series: impl Iterator<Item = (&'static str, &'a Latency)>,
) {
    write_help_line(page, name, None, None, help);
    write_type_line(page, name, None, None, "histogram");
    for (command, latency) in series {
        let key = metrics::Key::from_parts(name, vec![Label::new("command", command)]);
        let labels = LabelSet::from_key_and_global(&key, &Default::default());
        let bounds = BUCKET_MICROS
            .iter()
            .map(|&micros| (micros as f64 / 1e6).to_string())
            .chain(["+Inf".to_owned()]);
        for (bound, calls) in bounds.zip(latency.cumulative) {
            write_metric_line(
                page,
                name,
                Some("bucket"),
                &labels,
                Some(("le", bound)),
                calls,
                None,
            );
        }
        write_metric_line::<&str, _>(
            page,
            name,
            Some("sum"),
            &labels,
            None,
            latency.total.as_secs_f64(),
            None,
        );
        write_metric_line::<&str, _>(
            page,
            name,
            Some("count"),
            &labels,
            None,
            latency.calls(),
            None,
        );
    }
}
