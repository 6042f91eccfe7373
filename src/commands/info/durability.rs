//! The sections on persistence and replication.

use std::sync::atomic::Ordering;

use super::Text;
use crate::{
    config::ReplicationConfig,
    engine::Context,
    keyspace::Conditions,
    persistence::{Activity, Attempts},
    replication::{Link, LinkState},
};

fn status(is_ok: bool) -> &'static str {
    if is_ok { "ok" } else { "err" }
}

fn last_seconds(attempts: &Attempts) -> i64 {
    attempts.last_duration.map_or(-1, |duration| duration.as_secs() as i64)
}

pub fn persistence(cx: &Context<'_>, text: &mut Text) {
    let persistence = &cx.engine.persistence;
    let (report, log) = (persistence.report(), persistence.log.report());
    let is_loading = cx.db.conditions().contains(Conditions::LOADING);
    let is_saving = report.running == Some(Activity::Saving) || report.save_is_scheduled;
    text.flag("loading", is_loading);
    text.field("rdb_changes_since_last_save", cx.db.changes().saturating_sub(report.changes_saved));
    text.flag("rdb_bgsave_in_progress", is_saving);
    text.field("rdb_last_save_time", report.last_save.0 / 1000);
    text.field("rdb_last_bgsave_status", status(report.saves.last_failure.is_none()));
    text.field("rdb_last_bgsave_time_sec", last_seconds(&report.saves));
    text.field("rdb_saves", report.saves.successes);
    // A rewrite that has been asked for and has nothing to wait for has as good as started.
    let is_starting = report.rewrite_is_scheduled && report.running.is_none();
    text.flag("aof_enabled", cx.client.config.log.is_on);
    text.flag(
        "aof_rewrite_in_progress",
        report.running == Some(Activity::Rewriting) || is_starting,
    );
    text.flag("aof_rewrite_scheduled", report.rewrite_is_scheduled && !is_starting);
    text.field("aof_last_rewrite_time_sec", last_seconds(&report.rewrites));
    text.field("aof_last_bgrewrite_status", status(report.rewrites.last_failure.is_none()));
    text.field("aof_rewrites", report.rewrites.successes);
    text.field("aof_last_write_status", status(log.error.is_none()));
    if cx.client.config.log.is_on {
        text.field("aof_current_size", log.bytes);
        text.field("aof_base_size", report.log_base_bytes);
    }
    if is_loading {
        let progress = &persistence.progress;
        let [total, done] = [&progress.total, &progress.done].map(|it| it.load(Ordering::Relaxed));
        text.field("loading_total_bytes", total);
        text.field("loading_loaded_bytes", done);
        text.field(
            "loading_loaded_perc",
            format_args!("{:.2}", done as f64 * 100.0 / total.max(1) as f64),
        );
    }
}

pub fn replication(cx: &Context<'_>, text: &mut Text) {
    let (stream, config) =
        (cx.engine.keyspace.journal().stream_report(), &cx.client.config.replication);
    match cx.engine.replication.link() {
        None => text.field("role", "master"),
        Some(link) => replica(&link, stream.offset(), config, text),
    }
    let replicas = cx.engine.replication.replicas.report();
    text.field("connected_slaves", replicas.len());
    if config.min_replicas > 0 {
        let good = replicas.iter().filter(|replica| replica.is_good(config));
        text.field("min_slaves_good_slaves", good.count());
    }
    for (index, replica) in replicas.iter().enumerate() {
        let (ip, port, state) = (replica.address.ip(), replica.address.port(), replica.state());
        let (offset, lag) = (replica.offset, replica.lag_seconds);
        let line = format_args!("ip={ip},port={port},state={state},offset={offset},lag={lag}");
        text.field(format_args!("slave{index}"), line);
    }
    let (start, end) = stream.kept.unwrap_or_default();
    let (former_id, former_end) =
        stream.former.map_or(("0".repeat(40), -1), |(id, end)| (id, end as i64 + 1));
    text.field("master_failover_state", cx.engine.failover.name());
    text.field("master_replid", stream.id);
    text.field("master_replid2", former_id);
    text.field("master_repl_offset", end);
    text.field("second_repl_offset", former_end);
    text.flag("repl_backlog_active", stream.kept.is_some());
    text.field("repl_backlog_size", config.backlog_bytes);
    text.field("repl_backlog_first_byte_offset", stream.kept.map_or(0, |_| start + 1));
    text.field("repl_backlog_histlen", end - start);
}

fn replica(link: &Link, offset: u64, config: &ReplicationConfig, text: &mut Text) {
    let status = link.status();
    let is_up = status.state == LinkState::Connected;
    let silence = status.last_heard.map_or(-1, |heard| heard.elapsed().as_secs() as i64);
    text.field("role", "slave");
    text.field("master_host", &link.primary.host);
    text.field("master_port", link.primary.port);
    text.field("master_link_status", if is_up { "up" } else { "down" });
    text.field("master_last_io_seconds_ago", if is_up { silence } else { -1 });
    text.flag("master_sync_in_progress", status.state == LinkState::Syncing);
    text.field("slave_repl_offset", offset);
    if !is_up {
        text.field("master_link_down_since_seconds", silence);
    }
    if let Some(error) = status.error {
        text.field("master_link_error", error.replace(char::is_control, " "));
    }
    text.field("slave_priority", config.priority);
    text.flag("slave_read_only", true);
    text.flag("replica_announced", config.is_announced);
}
