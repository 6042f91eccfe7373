//! The table of settings. Start-up, CONFIG and `--help` all read it.

use std::{ffi::OsStr, sync::LazyLock};

use super::{
    BindAddress, Config, DEFAULT_METRICS_PORT, EvictionPolicy, LogLevel, MAX_SHARDS, Permission,
    SyncPolicy, client_memory, events, foreign,
    groups::{
        get_buffer_limits, get_primary, get_save_rules, set_buffer_limits, set_primary,
        set_save_rules,
    },
    parse::{self, YES_NO},
    setting::{Kind, Setting},
    socket_mode,
};

use crate::net::tls::ClientCertificate;

/// A kind of setting that stores one field.
macro_rules! field {
    ($kind:ident, $($field:ident).+, choice($choices:expr)) => {
        Kind::$kind(
            |config| parse::name_of(config.$($field).+, $choices).into(),
            |config, text| parse::choice(text, $choices).map(|value| config.$($field).+ = value),
        )
    };
    ($kind:ident, $($field:ident).+, $number:ident($range:expr)) => {
        Kind::$kind(
            |config| config.$($field).+.to_string().into(),
            |config, text| parse::$number(text, $range).map(|value| config.$($field).+ = value),
        )
    };
    ($kind:ident, $($field:ident).+, bytes) => {
        Kind::$kind(
            |config| config.$($field).+.clone(),
            |config, text| {
                config.$($field).+ = text.to_vec();
                Ok(())
            },
        )
    };
    ($kind:ident, $($field:ident).+, $path:ident) => {
        Kind::$kind(
            |config| <_ as AsRef<OsStr>>::as_ref(&config.$($field).+).as_encoded_bytes().to_vec(),
            |config, text| parse::$path(text).map(|value| config.$($field).+ = value),
        )
    };
}

const MAX_SECONDS: u64 = i32::MAX as u64;
const MAX_SIZE: usize = isize::MAX as usize;
const LOG_LEVELS: &[(&str, LogLevel)] = &[
    ("debug", LogLevel::Debug),
    ("verbose", LogLevel::Verbose),
    ("notice", LogLevel::Notice),
    ("warning", LogLevel::Warning),
    ("nothing", LogLevel::Nothing),
];

const CLIENT_CERTIFICATES: &[(&str, ClientCertificate)] = &[
    ("yes", ClientCertificate::Required),
    ("no", ClientCertificate::Unasked),
    ("optional", ClientCertificate::Optional),
];

pub static SETTINGS: LazyLock<Vec<Setting>> =
    LazyLock::new(|| OWN.iter().copied().chain(foreign::settings()).collect());

#[rustfmt::skip]
const OWN: &[Setting] = &[
    Setting::new("port", "TCP port for clients; 0 turns it off", field!(AtStart, port, integer(0..=u16::MAX))),
    Setting::new("bind", "addresses to listen on; a leading - makes one optional",
        Kind::AtStart(get_bind, Config::set_bind)).several_words(),
    Setting::new("bind-source-addr", "address to connect to other servers from", field!(Live, source_host, host)),
    Setting::new("metrics-port", "TCP port for /metrics and /health; 0 turns it off",
        Kind::AtStart(get_metrics_port, set_metrics_port)),
    Setting::new("shards", "shards and event loops; by default one per core",
        field!(AtStart, shards, integer(1..=MAX_SHARDS))),
    Setting::new("databases", "number of databases", field!(AtStart, databases, integer(1..=65_536))),
    Setting::new("hash-seed", "secret that fixes the scan order; random if empty",
        field!(AtStart, hash_seed, bytes)).secret(),
    Setting::new("scan-time-budget", "microseconds that a scan may spend filling a page",
        field!(Live, scan_time_budget_micros, integer(0..=60_000_000))),
    Setting::new("prefix-index", "keep the keys' names in order, for patterns that start with a literal",
        field!(Live, indexes_prefixes, choice(YES_NO))),
    Setting::new("requirepass", "password of the default user", field!(Live, password, bytes)).secret(),
    Setting::new("protected-mode", "without a password, serve only loopback clients",
        field!(Live, protected_mode, choice(YES_NO))),
    Setting::new("maxclients", "most connections at once",
        field!(Live, max_clients, integer(1..=u32::MAX as usize))),
    Setting::new("tcp-backlog", "connections that may wait to be accepted",
        field!(AtStart, tcp_backlog, integer(0..=i32::MAX))),
    Setting::new("tcp-keepalive", "idle seconds before TCP probes a client; 0 turns it off",
        field!(Live, tcp_keepalive_seconds, integer(0..=32_767))),
    Setting::new("proto-max-bulk-len", "most bytes in an argument or a string",
        field!(Live, max_bulk_bytes, memory(1 << 20..=MAX_SIZE))),
    Setting::new("client-query-buffer-limit", "most bytes in a request",
        field!(Live, max_request_bytes, memory(1 << 20..=MAX_SIZE))),
    Setting::new("timeout", "idle seconds after which a client is dropped; 0 is never",
        field!(Live, idle_seconds, integer(0..=MAX_SECONDS))),
    Setting::new("notify-keyspace-events", "letters for the changes to announce", Kind::Live(events::get, events::set)),
    Setting::new("busy-reply-threshold", "milliseconds of a script after which others get BUSY; 0 is never",
        field!(Live, scripts.busy_millis, integer(0..=i64::MAX as u64))).alias("lua-time-limit"),
    Setting::new("script-memory-limit", "most bytes that each Lua state may hold",
        field!(Live, scripts.memory_limit, memory(1 << 20..=MAX_SIZE))),
    Setting::new("slowlog-log-slower-than", "microseconds from which a command is slow; -1 is never",
        field!(Live, diagnostics.slow_micros, integer(-1..=i64::MAX))).alias("commandlog-execution-slower-than"),
    Setting::new("slowlog-max-len", "most slow commands to remember",
        field!(Live, diagnostics.slow_log_len, integer(0..=MAX_SIZE))).alias("commandlog-slow-execution-max-len"),
    Setting::new("latency-monitor-threshold", "milliseconds from which LATENCY notes a command; 0 is never",
        field!(Live, diagnostics.spike_millis, integer(0..=i64::MAX as u64))),
    Setting::new("enable-debug-command", "who may run DEBUG: no, yes or local",
        field!(AtStart, diagnostics.debug_command, choice(Permission::NAMES))),
    Setting::new("hz", "rounds of expiry and rehashing per second", field!(Live, hz, integer(1..=500))),
    Setting::new("dir", "directory for the server's files", field!(Protected, dir, directory)),
    Setting::new("loglevel", "debug, verbose, notice, warning or nothing",
        field!(Live, log_level, choice(LOG_LEVELS))),
    Setting::new("logfile", "file to log to; standard output if empty", field!(AtStart, log_file, path)),
    Setting::new("daemonize", "go on in the background", field!(AtStart, service.is_daemon, choice(YES_NO))),
    Setting::new("disable-thp", "do without transparent huge pages",
        field!(AtStart, service.allows_huge_pages, choice(&[("yes", false), ("no", true)]))),
    Setting::new("pidfile", "file to write the process id to", field!(AtStart, service.pid_file, path)),
    Setting::new("supervised", "with systemd or auto, tell systemd when the server is ready",
        field!(AtStart, service.tells_systemd, choice(&[("no", false), ("systemd", true), ("auto", true)]))),
    Setting::new("hash-max-listpack-entries", "most fields in a compact hash",
        field!(Live, compact.hash.entries, integer(0..=MAX_SIZE))).alias("hash-max-ziplist-entries"),
    Setting::new("hash-max-listpack-value", "longest field or value in a compact hash",
        field!(Live, compact.hash.item_bytes, memory(0..=MAX_SIZE))).alias("hash-max-ziplist-value"),
    Setting::new("set-max-intset-entries", "most members in a compact set of integers",
        field!(Live, compact.intset_entries, integer(0..=MAX_SIZE))),
    Setting::new("set-max-listpack-entries", "most members in any other compact set",
        field!(Live, compact.set.entries, integer(0..=MAX_SIZE))),
    Setting::new("set-max-listpack-value", "longest member in a compact set",
        field!(Live, compact.set.item_bytes, memory(0..=MAX_SIZE))),
    Setting::new("zset-max-listpack-entries", "most members in a compact sorted set",
        field!(Live, compact.sorted_set.entries, integer(0..=MAX_SIZE))).alias("zset-max-ziplist-entries"),
    Setting::new("zset-max-listpack-value", "longest member in a compact sorted set",
        field!(Live, compact.sorted_set.item_bytes, memory(0..=MAX_SIZE))).alias("zset-max-ziplist-value"),
    Setting::new("list-max-listpack-size", "most items in a piece of a list; -1 to -5: 4 to 64 KiB",
        field!(Live, compact.list_size, integer(i32::MIN..=i32::MAX))).alias("list-max-ziplist-size"),
    Setting::new("stream-node-max-entries", "most entries in a node of a stream; 0 is no limit",
        field!(Live, compact.stream.entries, integer(0..=MAX_SIZE))),
    Setting::new("stream-node-max-bytes", "most bytes in one; 0 is no limit",
        field!(Live, compact.stream.bytes, memory(0..=MAX_SIZE))),
    Setting::new("hll-sparse-max-bytes", "most bytes in a sparse HyperLogLog",
        field!(Live, hll_sparse_max_bytes, memory(0..=MAX_SIZE))),

    Setting::new("aclfile", "file with the users", field!(AtStart, access.acl_file, path)),
    Setting::new("acllog-max-len", "most refusals to remember", field!(Live, access.log_len, integer(0..=MAX_SIZE))),
    Setting::new("acl-pubsub-default", "channels of a new user: allchannels or resetchannels",
        field!(Live, access.grants_all_channels, choice(&[("allchannels", true), ("resetchannels", false)]))),
    Setting::new("enable-protected-configs", "who may change dir and dbfilename: no, yes or local",
        field!(AtStart, access.protected_settings, choice(Permission::NAMES))),
    Setting::new("unixsocket", "path of a Unix socket for clients", field!(AtStart, access.socket, path)),
    Setting::new("unixsocketperm", "its mode, in octal", Kind::AtStart(socket_mode::get, socket_mode::set)),
    Setting::new("tls-port", "TCP port for clients that use TLS; 0 turns it off", field!(AtStart, tls.port, integer(0..=u16::MAX))),
    Setting::new("tls-cert-file", "the server's certificate", field!(Live, tls.certificate, path)),
    Setting::new("tls-key-file", "its key", field!(Live, tls.key, path)),
    Setting::new("tls-client-cert-file", "another certificate, for connecting to servers", field!(Live, tls.client_certificate, path)),
    Setting::new("tls-client-key-file", "its key", field!(Live, tls.client_key, path)),
    Setting::new("tls-ca-cert-file", "the authorities to trust", field!(Live, tls.authority_file, path)),
    Setting::new("tls-ca-cert-dir", "a directory of them", field!(Live, tls.authority_folder, path)),
    Setting::new("tls-auth-clients", "whether clients need a certificate: yes, no or optional",
        field!(Live, tls.client_check, choice(CLIENT_CERTIFICATES))),
    Setting::new("tls-protocols", "TLSv1.2, TLSv1.3 or both; both if empty", field!(Live, tls.protocols, bytes)).several_words(),
    Setting::new("tls-ciphersuites", "suites of TLS 1.3, with colons between; all if empty", field!(Live, tls.suites, bytes)),
    Setting::new("tls-prefer-server-ciphers", "choose a suite by the server's order",
        field!(Live, tls.prefers_own_order, choice(YES_NO))),
    Setting::new("tls-replication", "follow a primary over TLS", field!(AtStart, tls.for_replication, choice(YES_NO))),
    Setting::new("tls-cluster", "use TLS on the cluster port and for MIGRATE", field!(AtStart, tls.for_cluster, choice(YES_NO))),

    Setting::new("maxmemory", "most bytes of data; 0 is no limit", field!(Live, memory.limit, memory(0..=MAX_SIZE))),
    Setting::new("maxmemory-policy", "which keys to evict at the limit",
        field!(Live, memory.policy, choice(EvictionPolicy::NAMES))),
    Setting::new("maxmemory-samples", "effort spent on choosing a key to evict",
        field!(Live, memory.samples, integer(1..=64))),
    Setting::new("maxmemory-clients", "most bytes for all clients together, or a percentage of maxmemory; 0 is no limit",
        Kind::Live(client_memory::get, client_memory::set)),
    Setting::new("lfu-log-factor", "how slowly a key's frequency rises",
        field!(Live, memory.lfu_log_factor, integer(0..=i32::MAX as u32))),
    Setting::new("lfu-decay-time", "idle minutes that take one off a frequency; 0 is never",
        field!(Live, memory.lfu_decay_minutes, integer(0..=i32::MAX as u32))),
    Setting::new("activedefrag", "move data out of sparse pages in the background", field!(Live, defrag.is_on, choice(YES_NO))),
    Setting::new("active-defrag-ignore-bytes", "least waste that starts it",
        field!(Live, defrag.min_waste_bytes, memory(1..=MAX_SIZE))),
    Setting::new("active-defrag-threshold-lower", "least waste that starts it, in percent of the used memory",
        field!(Live, defrag.min_waste_percent, integer(0..=1000))),
    Setting::new("active-defrag-cycle-max", "most percent of a core that it takes",
        field!(Live, defrag.max_cpu_percent, integer(1..=99))),

    Setting::new("save", "pairs of seconds and changes after which to save; empty for never",
        Kind::Accumulating(get_save_rules, set_save_rules)).several_words(),
    Setting::new("dbfilename", "name of the snapshot", field!(Protected, snapshots.file_name, file_name)),
    Setting::new("rdbcompression", "compress strings in snapshots and DUMP payloads",
        field!(Live, snapshots.compresses, choice(YES_NO))),
    Setting::new("stop-writes-on-bgsave-error", "refuse writes while saving fails",
        field!(Live, snapshots.failure_stops_writes, choice(YES_NO))),
    Setting::new("set-aside-max-files", "copies to keep of data that a sync or a cluster replaces",
        field!(Live, snapshots.max_set_aside, integer(0..=1000))),
    Setting::new("appendonly", "log every write", field!(Live, log.is_on, choice(YES_NO))),
    Setting::new("appendfsync", "when to sync the log: always, everysec or no",
        field!(Live, log.sync, choice(SyncPolicy::NAMES))),
    Setting::new("appenddirname", "name of the log's folder", field!(AtStart, log.folder_name, file_name)),
    Setting::new("appendfilename", "start of the names of the log's files", field!(AtStart, log.file_name, file_name)),
    Setting::new("auto-aof-rewrite-percentage", "growth at which to rewrite the log; 0 is never",
        field!(Live, log.rewrite_percentage, integer(0..=i32::MAX as u64))),
    Setting::new("auto-aof-rewrite-min-size", "least size at which to rewrite it",
        field!(Live, log.rewrite_min_bytes, memory(0..=MAX_SIZE))),
    Setting::new("aof-load-truncated", "cut a torn tail off the log, rather than stop",
        field!(Live, log.cuts_torn_tail, choice(YES_NO))),
    Setting::new("shutdown-timeout", "seconds that a shutdown waits for replicas",
        field!(Live, shutdown_timeout_seconds, integer(0..=MAX_SECONDS))),

    Setting::new("replicaof", "host and port of a primary to follow",
        Kind::AtStart(get_primary, set_primary)).alias("slaveof").several_words(),
    Setting::new("masterauth", "password to give the primary", field!(Live, replication.password, bytes)).alias("primaryauth").secret(),
    Setting::new("masteruser", "user name to give the primary", field!(Live, replication.user, bytes)).alias("primaryuser").secret(),
    Setting::new("replica-announce-ip", "address to give the primary",
        field!(Live, replication.announced_ip, host)).alias("slave-announce-ip"),
    Setting::new("replica-announce-port", "port to give the primary",
        field!(Live, replication.announced_port, integer(0..=u16::MAX))).alias("slave-announce-port"),
    Setting::new("replica-priority", "Sentinel promotes the lowest first, and never one with 0",
        field!(Live, replication.priority, integer(0..=i32::MAX as u32))).alias("slave-priority"),
    Setting::new("replica-announced", "whether Sentinel lists this replica to clients",
        field!(Live, replication.is_announced, choice(YES_NO))),
    Setting::new("replica-serve-stale-data", "serve reads while the link to the primary is down",
        field!(Live, replication.serves_stale_data, choice(YES_NO))).alias("slave-serve-stale-data"),
    Setting::new("repl-backlog-size", "bytes of writes kept for replicas that reconnect",
        field!(Live, replication.backlog_bytes, memory(1..=MAX_SIZE))),
    Setting::new("repl-backlog-ttl", "seconds to keep them with no replica; 0 is forever",
        field!(Live, replication.backlog_seconds, integer(0..=MAX_SECONDS))),
    Setting::new("repl-timeout", "silent seconds after which a link is dropped",
        field!(Live, replication.timeout_seconds, integer(1..=MAX_SECONDS))),
    Setting::new("repl-ping-replica-period", "seconds between pings to replicas",
        field!(Live, replication.ping_seconds, integer(1..=MAX_SECONDS))).alias("repl-ping-slave-period"),
    Setting::new("min-replicas-to-write", "refuse writes with fewer replicas",
        field!(Live, replication.min_replicas, integer(0..=i32::MAX as usize))).alias("min-slaves-to-write"),
    Setting::new("min-replicas-max-lag", "silent seconds after which a replica does not count",
        field!(Live, replication.max_lag_seconds, integer(0..=MAX_SECONDS))).alias("min-slaves-max-lag"),
    Setting::new("client-output-buffer-limit", "normal, replica or pubsub, then hard bytes, soft bytes and soft seconds",
        Kind::Live(get_buffer_limits, set_buffer_limits)).several_words(),

    Setting::new("cluster-enabled", "run as a node of a cluster", field!(AtStart, cluster.is_on, choice(YES_NO))),
    Setting::new("cluster-config-file", "name of the file with the node's id and Raft log",
        field!(AtStart, cluster.file_name, file_name)),
    Setting::new("cluster-node-timeout", "silent milliseconds after which a node has failed",
        field!(AtStart, cluster.node_timeout_millis, integer(500..=MAX_SECONDS))),
    Setting::new("cluster-port", "TCP port for other nodes; 0 is port + 10000",
        field!(AtStart, cluster.port, integer(0..=u16::MAX))),
    Setting::new("cluster-secret", "what nodes prove to each other; masterauth or requirepass if empty",
        field!(Live, cluster.secret, bytes)).several_words().secret(),
    Setting::new("cluster-peer-host", "where other nodes reach this one's own ports",
        field!(AtStart, cluster.peer_host, host)),
    Setting::new("cluster-announce-ip", "address to give out", field!(Live, cluster.announced_ip, host)),
    Setting::new("cluster-announce-hostname", "host name to give out", field!(Live, cluster.announced_hostname, host)),
    Setting::new("cluster-announce-port", "client port to give out",
        field!(Live, cluster.announced_port, integer(0..=u16::MAX))),
    Setting::new("cluster-announce-tls-port", "the same with tls-cluster",
        field!(Live, cluster.announced_tls_port, integer(0..=u16::MAX))),
    Setting::new("cluster-announce-bus-port", "cluster port to give out",
        field!(Live, cluster.announced_bus_port, integer(0..=u16::MAX))),
    Setting::new("cluster-preferred-endpoint-type", "what redirects name: ip or hostname",
        field!(Live, cluster.prefers_hostnames, choice(&[("ip", false), ("hostname", true)]))),
    Setting::new("cluster-require-full-coverage", "serve no key while some slot is not served",
        field!(Live, cluster.needs_full_coverage, choice(YES_NO))),
];

impl Setting {
    pub fn find(name: &[u8]) -> Option<&'static Self> {
        let is_named = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
        SETTINGS
            .iter()
            .find(|setting| is_named(setting.name) || setting.alias.is_some_and(is_named))
    }
}

fn get_bind(config: &Config) -> Vec<u8> {
    config.bind.iter().map(BindAddress::to_string).collect::<Vec<_>>().join(" ").into()
}

fn get_metrics_port(config: &Config) -> Vec<u8> {
    config.metrics_port.unwrap_or(DEFAULT_METRICS_PORT).to_string().into()
}

fn set_metrics_port(config: &mut Config, text: &[u8]) -> Result<(), String> {
    parse::integer(text, 0..=u16::MAX).map(|port| config.metrics_port = Some(port))
}
