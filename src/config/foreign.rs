//! The settings of Redis and Valkey for features that Keysweep lacks or has no choice in.
//!
//! Each comes with the value that is nearest to true of Keysweep. A second name follows a `|`.

use super::setting::{Otherwise, Setting};

#[rustfmt::skip]
const IGNORED: &[(&str, &str)] = &[
    ("active-defrag-cycle-min", "1"), ("active-defrag-cycle-us", "500"),
    ("active-defrag-max-scan-fields", "1000"), ("active-defrag-threshold-upper", "100"),
    ("active-expire-effort", "1"),
    ("activerehashing", "yes"), ("always-show-logo", "no"), ("aof-disable-auto-gc", "no"),
    ("aof-rewrite-cpulist|aof_rewrite_cpulist", ""), ("aof-rewrite-incremental-fsync", "yes"),
    ("aof-use-rdb-preamble", "yes"), ("availability-zone", ""),
    ("bgsave-cpulist|bgsave_cpulist", ""), ("bio-cpulist|bio_cpulist", ""),
    ("cluster-allow-pubsubshard-when-down", "no"), ("cluster-allow-reads-when-down", "no"),
    ("cluster-allow-replica-migration", "no"), ("cluster-announce-human-nodename", ""),
    ("cluster-blacklist-ttl", "0"), ("cluster-compatibility-sample-ratio", "0"),
    ("cluster-config-save-behavior", "sync"), ("cluster-link-sendbuf-limit", "0"),
    ("cluster-manual-failover-timeout", "5000"), ("cluster-migration-barrier", "1"),
    ("cluster-replica-validity-factor|cluster-slave-validity-factor", "0"),
    ("cluster-slot-migration-log-max-len", "0"), ("cluster-slot-stats-enabled", "no"),
    ("commandlog-large-reply-max-len", "0"), ("commandlog-large-request-max-len", "0"),
    ("commandlog-reply-larger-than", "-1"), ("commandlog-request-larger-than", "-1"),
    ("crash-log-enabled", "no"), ("crash-memcheck-enabled", "no"),
    ("dual-channel-replication-enabled", "no"), ("dynamic-hz", "no"),
    ("enable-module-command", "no"), ("events-per-io-thread", "0"),
    ("extended-redis-compatibility", "yes"), ("hide-user-data-from-log", "yes"),
    ("ignore-warnings", ""), ("io-threads", "1"), ("io-threads-do-reads", "no"),
    ("jemalloc-bg-thread", "no"), ("key-load-delay", "0"), ("latency-tracking", "yes"),
    ("latency-tracking-info-percentiles", "50 99 99.9"), ("lazyfree-lazy-eviction", "yes"),
    ("lazyfree-lazy-expire", "yes"), ("lazyfree-lazy-server-del", "yes"),
    ("lazyfree-lazy-user-del", "yes"), ("lazyfree-lazy-user-flush", "yes"),
    ("list-compress-depth", "0"), ("locale-collate", "C"), ("log-format", "legacy"),
    ("log-timestamp-format", "iso8601"), ("max-new-connections-per-cycle", "1"),
    ("max-new-tls-connections-per-cycle", "1"), ("maxmemory-eviction-tenacity", "10"),
    ("mptcp", "no"), ("no-appendfsync-on-rewrite", "no"), ("oom-score-adj", "no"),
    ("oom-score-adj-values", "0 200 800"), ("prefetch-batch-max-size", "0"),
    ("proc-title-template", ""), ("propagation-error-behavior", "ignore"),
    ("rdb-del-sync-files", "yes"), ("rdb-key-save-delay", "0"),
    ("rdb-save-incremental-fsync", "yes"), ("rdb-version-check", "strict"), ("rdbchecksum", "yes"),
    ("rdma-bind", ""), ("rdma-completion-vector", "-1"),
    ("rdma-rx-size", "0"), ("repl-disable-tcp-nodelay", "no"), ("repl-diskless-load", "disabled"),
    ("repl-diskless-sync", "no"), ("repl-diskless-sync-delay", "0"),
    ("repl-diskless-sync-max-replicas", "0"), ("repl-mptcp", "no"),
    ("replica-full-sync-buffer-limit", "0"), ("replica-ignore-disk-write-errors", "no"),
    ("replica-lazy-flush|slave-lazy-flush", "yes"),
    ("sanitize-dump-payload", "yes"), ("server-cpulist|server_cpulist", ""),
    ("set-proc-title", "no"), ("slot-migration-max-failover-repl-bytes", "0"),
    ("syslog-facility", "local0"), ("syslog-ident", "keysweep"), ("tracking-table-max-keys", "0"),
    ("vset-force-single-threaded-execution", "no"),
    ("array-slice-size", "0"), ("array-sparse-kmax", "0"), ("array-sparse-kmin", "0"),
    ("cluster-slot-migration-handoff-max-lag-bytes", "0"),
    ("cluster-slot-migration-write-pause-timeout", "0"), ("key-memory-histograms", "no"),
    ("lookahead", "32"), ("stream-idmp-duration", "0"), ("stream-idmp-maxsize", "0"),
];

#[rustfmt::skip]
const IGNORED_AT_START: &[(&str, &str)] = &[
    ("replica-ignore-maxmemory|slave-ignore-maxmemory", "yes"),
    ("replica-read-only|slave-read-only", "yes"), ("syslog-enabled", "no"),
    ("cluster-announce-client-ipv4", ""), ("cluster-announce-client-ipv6", ""),
    ("cluster-announce-client-port", "0"), ("cluster-announce-client-tls-port", "0"),
    ("cluster-databases", "1"), ("rdma-port", "0"),
    ("tls-auto-reload-interval", "0"), ("tls-dh-params-file", ""), ("tls-session-cache-size", "256"),
    ("tls-session-cache-timeout", "0"), ("tls-session-caching", "yes"),
    ("aof-load-corrupt-tail-max-size", "0"), ("slowlog-entry-max-argc", "32"),
    ("slowlog-entry-max-string-len", "128"),
];

/// These bear on security or durability.
#[rustfmt::skip]
const REFUSED: &[(&str, &str)] = &[
    ("tls-auth-clients-user", "off"), ("tls-ciphers", ""), ("tls-client-key-file-pass", ""),
    ("tls-key-file-pass", ""), ("unixsocketgroup", ""), ("aof-timestamp-enabled", "no"),
    ("cluster-replica-no-failover|cluster-slave-no-failover", "no"),
    ("import-mode", "no"), ("loadmodule", ""), ("rename-command", ""),
    ("shutdown-on-sigint", "default"), ("shutdown-on-sigterm", "default"), ("socket-mark-id", "0"),
];

pub fn settings() -> impl Iterator<Item = Setting> {
    let groups = [
        (IGNORED, Otherwise::Ignore),
        (IGNORED_AT_START, Otherwise::Warn),
        (REFUSED, Otherwise::Refuse),
    ];
    groups.into_iter().flat_map(|(rows, otherwise)| {
        rows.iter().map(move |&(names, value)| {
            match names.split_once('|') {
                Some((name, alias)) => Setting::fixed(name, value, otherwise).alias(alias),
                None => Setting::fixed(names, value, otherwise),
            }
            .several_words()
        })
    })
}
