//! The metrics, gathered when they are scraped.
//!
//! The loops and stripes keep plain counts of their own. Only here do those get names and labels,
//! all of which come from the command table or are numbers.

use std::{sync::atomic::Ordering, time::Instant};

use metrics::{Label, counter, describe_counter, describe_gauge, gauge};
use metrics_exporter_prometheus::{
    LabelSet, PrometheusBuilder,
    formatting::{write_help_line, write_metric_line, write_type_line},
};

use crate::{
    cluster::Cluster,
    commands::TABLE,
    engine::Engine,
    keyspace::{Conditions, Survey},
    persistence::Activity,
    replication::LinkState,
    stats::{BUCKET_MICROS, CommandStats, Counter, Latency, Stats, resident_bytes},
};

pub fn render(engine: &Engine) -> String {
    let survey = Survey::of(&engine.keyspace);
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || {
        record_clients(engine);
        record_shards(&survey);
        record_commands(&engine.stats);
        record_memory(engine);
        record_persistence(engine, engine.keyspace.changes());
        record_replication(engine);
        engine.cluster.iter().for_each(|cluster| record_cluster(engine, cluster));
    });
    let mut page = recorder.handle().render();

    let latencies: Vec<_> =
        TABLE.catalog.rows().map(|row| (row, engine.stats.latency(row.index))).collect();
    let scans = latencies
        .iter()
        .filter(|(row, _)| row.is_scan)
        .map(|(row, latency)| (vec![Label::new("command", row.name)], latency));
    write_histogram(
        &mut page,
        "keysweep_scan_duration_seconds",
        "Time taken by a call of a scan command.",
        scans,
    );
    let called = latencies
        .iter()
        .filter(|(_, latency)| latency.calls() > 0)
        .map(|(row, latency)| (vec![Label::new("command", row.name)], latency));
    write_histogram(
        &mut page,
        "keysweep_command_duration_seconds",
        "Time taken by a command.",
        called,
    );
    let syncs = [(Vec::new(), &engine.persistence.log.report().sync_latency)];
    write_histogram(
        &mut page,
        "keysweep_aof_sync_duration_seconds",
        "Time taken to sync the log.",
        syncs.into_iter(),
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
    set_gauge("keysweep_connected_clients", "Open client connections.", &[], connections.open.len());
    let totals = [
        ("keysweep_connections_accepted_total", "Client connections accepted.", connections.accepted.load(Ordering::Relaxed)),
        ("keysweep_connections_rejected_total", "Client connections refused.", connections.rejected.load(Ordering::Relaxed)),
        ("keysweep_evicted_clients_total", "Clients dropped to stay within maxmemory-clients.", connections.budget.count_evicted()),
        ("keysweep_network_received_bytes_total", "Bytes read from clients.", stats.sum(|it| &it.bytes_read)),
        ("keysweep_network_sent_bytes_total", "Bytes written to clients.", stats.sum(|it| &it.bytes_written)),
    ];
    totals.into_iter().for_each(|(name, help, value)| set_counter(name, help, &[], value));
}

#[rustfmt::skip]
fn record_shards(Survey { total, shards, .. }: &Survey) {
    for (index, &shard) in shards.iter().enumerate() {
        let labels = [Label::new("shard", index.to_string())];
        set_gauge("keysweep_keys", "Keys in all databases.", &labels, shard.tables.keys);
        set_gauge("keysweep_expiring_keys", "Keys that have a deadline.", &labels, shard.tables.expiring_keys);
        set_gauge("keysweep_rehashing_dicts", "Dicts of keys in mid-rehash.", &labels, shard.tables.rehashing_dicts);
        set_counter("keysweep_rehashes_total", "Rehashes of dicts of keys begun.", &labels, shard.counters.rehashes);
    }
    set_counter("keysweep_keyspace_hits_total", "Reads that found their key.", &[], total.counters.hits);
    set_counter("keysweep_keyspace_misses_total", "Reads that found no key.", &[], total.counters.misses);
    set_counter("keysweep_expired_keys_total", "Keys deleted after their deadline.", &[], total.counters.expired_keys);
    set_counter("keysweep_evicted_keys_total", "Keys deleted to stay within maxmemory.", &[], total.counters.evicted_keys);
}

#[rustfmt::skip]
fn record_memory(engine: &Engine) {
    set_gauge("keysweep_memory_used_bytes", "Memory taken by keys, values and their tables.", &[], engine.keyspace.exact_memory());
    set_gauge("keysweep_memory_clients_bytes", "Memory taken by clients and their buffers.", &[], engine.connections.budget.used_bytes());
    set_gauge("keysweep_memory_limit_bytes", "The setting maxmemory.", &[], engine.settings.current().memory.limit);
    if let Some(resident) = resident_bytes() {
        set_gauge("keysweep_memory_resident_bytes", "Memory of the process that is in RAM.", &[], resident);
    }
}

#[rustfmt::skip]
fn record_commands(stats: &Stats) {
    for row in TABLE.catalog.rows() {
        let labels = [Label::new("command", row.name)];
        let sum = |counter: fn(&CommandStats) -> &Counter| stats.sum(|it| counter(&it.commands[row.index]));
        let (calls, errors) = (stats.latency(row.index).calls(), sum(|it| &it.failed) + sum(|it| &it.rejected));
        if calls + errors > 0 {
            set_counter("keysweep_commands_total", "Commands run.", &labels, calls);
            set_counter("keysweep_command_errors_total", "Commands that failed or were refused.", &labels, errors);
        }
        if row.is_scan {
            set_counter("keysweep_scan_entries_examined_total", "Entries that scans looked at.", &labels, sum(|it| &it.scan.examined));
            set_counter("keysweep_scan_entries_returned_total", "Entries that scans returned.", &labels, sum(|it| &it.scan.returned));
            set_counter("keysweep_scan_empty_pages_total", "Calls that returned no entry.", &labels, sum(|it| &it.scan.empty_pages));
            set_counter("keysweep_scans_completed_total", "Calls that reached the end.", &labels, sum(|it| &it.scan.completed));
        }
    }
}

#[rustfmt::skip]
fn record_persistence(engine: &Engine, changes: u64) {
    let (report, log) = (engine.persistence.report(), engine.persistence.log.report());
    let is_loading = engine.keyspace.conditions.get().contains(Conditions::LOADING);
    let gauges = [
        ("keysweep_loading", "1 while data is being loaded.", is_loading.into()),
        ("keysweep_last_save_timestamp_seconds", "When the last save ended, or the server started.", report.last_save.0 as usize / 1000),
        ("keysweep_set_aside_files", "Copies in the folder of data that was replaced.", engine.persistence.count_set_aside()),
        ("keysweep_unsaved_changes", "Changes to keys since the last save.", changes.saturating_sub(report.changes_saved) as usize),
        ("keysweep_aof_size_bytes", "Size of the log's files.", log.bytes as usize),
        ("keysweep_aof_failing", "1 while the log cannot be written or synced.", log.error.is_some().into()),
    ];
    gauges.into_iter().for_each(|(name, help, value)| set_gauge(name, help, &[], value));
    for (job, attempts, activity) in [("save", report.saves, Activity::Saving), ("rewrite", report.rewrites, Activity::Rewriting)] {
        let labels = [Label::new("kind", job)];
        set_gauge("keysweep_snapshot_running", "1 while one is being written.", &labels, (report.running == Some(activity)).into());
        set_counter("keysweep_snapshots_total", "Saves and rewrites that succeeded.", &labels, attempts.successes);
        set_counter("keysweep_snapshot_failures_total", "Saves and rewrites that failed.", &labels, attempts.failures);
        describe_gauge!("keysweep_snapshot_last_duration_seconds", "Time taken by the last.");
        gauge!("keysweep_snapshot_last_duration_seconds", labels.iter()).set(attempts.last_duration.unwrap_or_default());
    }
}

#[rustfmt::skip]
fn record_replication(engine: &Engine) {
    let (replication, offset) = (&engine.replication, engine.keyspace.journal().stream_report().offset());
    let (link, mut replicas) = (replication.link().map(|link| link.status()), replication.replicas.report());
    replicas.retain(|replica| replica.is_online());
    let lag_bytes = replicas.iter().map(|replica| offset.saturating_sub(replica.offset)).max();
    let lag_seconds = replicas.iter().map(|replica| replica.lag_seconds).max();
    let is_up = link.as_ref().is_some_and(|link| link.state == LinkState::Connected);
    let gauges = [
        ("keysweep_replica", "1 on a replica.", link.is_some().into()),
        ("keysweep_primary_link_up", "1 on a replica that is following its primary.", is_up.into()),
        ("keysweep_replication_offset_bytes", "Length of the replication stream.", offset),
        ("keysweep_online_replicas", "Replicas that are following this server.", replicas.len() as u64),
        ("keysweep_replica_lag_bytes", "The most that one of them has not acknowledged.", lag_bytes.unwrap_or(0)),
        ("keysweep_replica_lag_seconds", "The longest that one of them has been silent.", lag_seconds.unwrap_or(0)),
    ];
    gauges.into_iter().for_each(|(name, help, value)| set_gauge(name, help, &[], value as usize));
    for (kind, count) in [("full", &replication.syncs.full), ("partial", &replication.syncs.partial)] {
        set_counter("keysweep_replica_syncs_total", "Syncs served to replicas.", &[Label::new("kind", kind)], count.load(Ordering::Relaxed));
    }
}

#[rustfmt::skip]
fn record_cluster(engine: &Engine, cluster: &Cluster) {
    let (view, raft, config) = (cluster.view(), cluster.raft_report(), engine.settings.current());
    let topology = &view.topology;
    let gauges = [
        ("keysweep_cluster_up", "1 while this node serves keys.", cluster.is_up(&view, config.cluster.needs_full_coverage, Instant::now()).into()),
        ("keysweep_cluster_nodes", "Nodes in the cluster.", topology.nodes.len()),
        ("keysweep_cluster_failed_nodes", "Nodes that have been silent for their timeout.", topology.nodes.values().filter(|it| it.is_failed).count()),
        ("keysweep_cluster_owned_slots", "Slots that this node is the primary of.", view.me.slots.len()),
        ("keysweep_cluster_migrating_slots", "Slots of the cluster in mid-migration.", topology.migrations.len()),
        ("keysweep_raft_leader", "1 on the Raft leader.", (raft.leader == Some(view.my_id)).into()),
        ("keysweep_cluster_file_failed", "1 while the cluster file cannot be written.", cluster.file_error().is_some().into()),
        ("keysweep_cluster_generation", "How often the cluster has gone on without its majority.", topology.generation().number as usize),
        ("keysweep_raft_voters", "Nodes that vote.", raft.voters.len()),
        ("keysweep_raft_voters_on_one_host", "The most voters that announce one address.", raft.most_voters_on_one_host(&view)),
        ("keysweep_raft_term", "The Raft term that this node knows.", raft.term as usize),
    ];
    gauges.into_iter().for_each(|(name, help, value)| set_gauge(name, help, &[], value));
    set_counter("keysweep_cluster_failovers_total", "Failovers in the life of the cluster.", &[], topology.failovers);
    set_counter("keysweep_cluster_moved_slots_total", "Slots moved in the life of the cluster.", &[], topology.slots_moved);
    for (kind, count) in [("moved", engine.stats.sum(|it| &it.moved_redirects)), ("ask", engine.stats.sum(|it| &it.ask_redirects))] {
        set_counter("keysweep_cluster_redirects_total", "Commands sent on to another node.", &[Label::new("kind", kind)], count);
    }
}

/// The recorder takes a histogram only sample by sample, so these are written from their buckets.
fn write_histogram<'a>(
    page: &mut String,
    name: &'static str,
    help: &str,
    series: impl Iterator<Item = (Vec<Label>, &'a Latency)>,
) {
    write_help_line(page, name, None, None, help);
    write_type_line(page, name, None, None, "histogram");
    for (labels, latency) in series {
        let key = metrics::Key::from_parts(name, labels);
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
