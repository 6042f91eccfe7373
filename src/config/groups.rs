//! The settings that belong together, with their defaults.

use std::fmt;

use super::{Config, parse};

#[derive(Clone, Copy)]
pub struct MemoryConfig {
    /// In bytes, or 0 for none.
    pub limit: usize,
    pub policy: EvictionPolicy,
    pub samples: usize,
    pub lfu_log_factor: u32,
    pub lfu_decay_minutes: u32,
}

impl Default for MemoryConfig {
    fn default() -> Self {
        let policy = EvictionPolicy::Never;
        Self { limit: 0, policy, samples: 5, lfu_log_factor: 10, lfu_decay_minutes: 1 }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EvictionPolicy {
    Never,
    AnyKey(Ranking),
    /// Only keys that have a deadline.
    Expiring(Ranking),
}

/// What decides which key goes first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ranking {
    Recency,
    Frequency,
    Deadline,
    Chance,
}

impl EvictionPolicy {
    pub(super) const NAMES: &[(&str, Self)] = &[
        ("volatile-lru", Self::Expiring(Ranking::Recency)),
        ("volatile-lfu", Self::Expiring(Ranking::Frequency)),
        ("volatile-random", Self::Expiring(Ranking::Chance)),
        ("volatile-ttl", Self::Expiring(Ranking::Deadline)),
        ("allkeys-lru", Self::AnyKey(Ranking::Recency)),
        ("allkeys-lfu", Self::AnyKey(Ranking::Frequency)),
        ("allkeys-random", Self::AnyKey(Ranking::Chance)),
        ("noeviction", Self::Never),
    ];

    pub fn name(self) -> &'static str {
        parse::name_of(self, Self::NAMES)
    }

    #[inline]
    pub fn ranking(self) -> Option<Ranking> {
        match self {
            Self::Never => None,
            Self::AnyKey(ranking) | Self::Expiring(ranking) => Some(ranking),
        }
    }
}

#[derive(Clone)]
pub struct SnapshotConfig {
    pub rules: Vec<SaveRule>,
    pub file_name: String,
    /// Strings are compressed with LZF, in DUMP's payloads too.
    pub compresses: bool,
    pub failure_stops_writes: bool,
    pub max_set_aside: usize,
}

/// A save is due once both have passed since the last.
#[derive(Clone, Copy)]
pub struct SaveRule {
    pub seconds: i64,
    pub changes: u64,
}

impl Default for SnapshotConfig {
    fn default() -> Self {
        let rules = [(3600, 1), (300, 100), (60, 10_000)];
        Self {
            rules: rules.map(|(seconds, changes)| SaveRule { seconds, changes }).into(),
            file_name: "dump.rdb".to_owned(),
            compresses: true,
            failure_stops_writes: true,
            max_set_aside: 3,
        }
    }
}

pub(super) fn get_save_rules(config: &Config) -> Vec<u8> {
    let rules = config.snapshots.rules.iter().map(|it| format!("{} {}", it.seconds, it.changes));
    rules.collect::<Vec<_>>().join(" ").into()
}

pub(super) fn set_save_rules(config: &mut Config, text: &[u8]) -> Result<(), String> {
    let rule = |pair: &[&[u8]]| {
        let seconds = parse::integer(pair[0], 1..=i64::MAX).ok()?;
        Some(SaveRule { seconds, changes: parse::integer(pair.get(1)?, 0..=u64::MAX).ok()? })
    };
    let rules = parse::words(text).chunks(2).map(rule).collect::<Option<_>>();
    config.snapshots.rules = rules.ok_or("Invalid save parameters")?;
    Ok(())
}

/// Of the append-only file.
#[derive(Clone)]
pub struct LogConfig {
    pub is_on: bool,
    pub sync: SyncPolicy,
    pub folder_name: String,
    pub file_name: String,
    pub rewrite_percentage: u64,
    pub rewrite_min_bytes: usize,
    pub cuts_torn_tail: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SyncPolicy {
    Always,
    EverySecond,
    Never,
}

impl SyncPolicy {
    pub(super) const NAMES: &[(&str, Self)] =
        &[("everysec", Self::EverySecond), ("always", Self::Always), ("no", Self::Never)];
}

impl Default for LogConfig {
    fn default() -> Self {
        Self {
            is_on: false,
            sync: SyncPolicy::EverySecond,
            folder_name: "appendonlydir".to_owned(),
            file_name: "appendonly.aof".to_owned(),
            rewrite_percentage: 100,
            rewrite_min_bytes: 64 << 20,
            cuts_torn_tail: true,
        }
    }
}

#[derive(Clone)]
pub struct ReplicationConfig {
    pub primary: Option<Address>,
    /// In a cluster, the node that must answer at that address.
    pub primary_id: Option<String>,
    /// Each is empty if there is none.
    pub user: Vec<u8>,
    pub password: Vec<u8>,
    /// Empty and 0 are the real ones.
    pub announced_ip: String,
    pub announced_port: u16,
    /// These two are only reported, for Sentinel to act on.
    pub priority: u32,
    pub is_announced: bool,
    pub serves_stale_data: bool,
    pub backlog_bytes: usize,
    pub backlog_seconds: u64,
    pub timeout_seconds: u64,
    pub ping_seconds: u64,
    pub min_replicas: usize,
    pub max_lag_seconds: u64,
}

impl Default for ReplicationConfig {
    fn default() -> Self {
        Self {
            primary: None,
            primary_id: None,
            user: Vec::new(),
            password: Vec::new(),
            announced_ip: String::new(),
            announced_port: 0,
            priority: 100,
            is_announced: true,
            serves_stale_data: true,
            backlog_bytes: 1 << 20,
            backlog_seconds: 3600,
            timeout_seconds: 60,
            ping_seconds: 10,
            min_replicas: 0,
            max_lag_seconds: 10,
        }
    }
}

#[derive(Clone, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    /// `NO ONE` is `None`.
    pub fn parse(host: &[u8], port: &[u8]) -> Result<Option<Self>, String> {
        if host.eq_ignore_ascii_case(b"no") && port.eq_ignore_ascii_case(b"one") {
            return Ok(None);
        }
        if host.is_empty() || !host.iter().all(u8::is_ascii_graphic) {
            return Err("Invalid master host".to_owned());
        }
        let port = parse::integer(port, 0..=u16::MAX).map_err(|_| "Invalid master port")?;
        Ok(Some(Self { host: parse::text(host)?.to_owned(), port }))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.host, self.port)
    }
}

pub(super) fn get_primary(config: &Config) -> Vec<u8> {
    let primary = config.replication.primary.as_ref();
    primary.map(|it| format!("{} {}", it.host, it.port)).unwrap_or_default().into()
}

pub(super) fn set_primary(config: &mut Config, text: &[u8]) -> Result<(), String> {
    config.replication.primary = match parse::words(text)[..] {
        [] => None,
        [host, port] => Address::parse(host, port)?,
        _ => return Err("it takes a host and a port".to_owned()),
    };
    Ok(())
}

/// How much a client may have left to receive. A size of 0 is no limit.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct BufferLimit {
    pub hard_bytes: usize,
    /// It may be above this for `soft_seconds`.
    pub soft_bytes: usize,
    pub soft_seconds: u64,
}

#[derive(Clone, Copy)]
pub struct OutputLimits {
    pub normal: BufferLimit,
    pub replica: BufferLimit,
    /// Monitors count as subscribers.
    pub subscriber: BufferLimit,
}

impl Default for OutputLimits {
    fn default() -> Self {
        let limit = |hard_bytes, soft_bytes, soft_seconds| BufferLimit {
            hard_bytes,
            soft_bytes,
            soft_seconds,
        };
        Self {
            normal: limit(2 << 30, 0, 0),
            replica: limit(256 << 20, 64 << 20, 60),
            subscriber: limit(32 << 20, 8 << 20, 60),
        }
    }
}

pub(super) fn get_buffer_limits(config: &Config) -> Vec<u8> {
    let OutputLimits { normal, replica, subscriber } = config.output_limits;
    let classes = [("normal", normal), ("slave", replica), ("pubsub", subscriber)];
    let print = |(class, it): (&str, BufferLimit)| {
        format!("{class} {} {} {}", it.hard_bytes, it.soft_bytes, it.soft_seconds)
    };
    classes.map(print).join(" ").into()
}

pub(super) fn set_buffer_limits(config: &mut Config, text: &[u8]) -> Result<(), String> {
    for words in parse::words(text).chunks(4) {
        let &[class, hard, soft, seconds] = words else {
            return Err("Wrong number of arguments in buffer limit configuration.".to_owned());
        };
        *match &class.to_ascii_lowercase()[..] {
            b"normal" => &mut config.output_limits.normal,
            b"replica" | b"slave" => &mut config.output_limits.replica,
            b"pubsub" => &mut config.output_limits.subscriber,
            _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
        } = BufferLimit {
            hard_bytes: parse::memory(hard, 0..=usize::MAX)?,
            soft_bytes: parse::memory(soft, 0..=usize::MAX)?,
            soft_seconds: parse::integer(seconds, 0..=i32::MAX as u64)?,
        };
    }
    Ok(())
}

#[derive(Clone, Copy)]
pub struct ScriptConfig {
    /// How long a script runs before other clients get BUSY. 0 is forever.
    pub busy_millis: u64,
    pub memory_limit: usize,
}

#[derive(Clone, Copy)]
pub struct DiagnosticConfig {
    /// Negative if nothing is to be logged.
    pub slow_micros: i64,
    pub slow_log_len: usize,
    /// 0 if the latency monitor is off.
    pub spike_millis: u64,
    pub debug_command: Permission,
    /// DEBUG turns it off.
    pub expires_actively: bool,
}

impl Default for DiagnosticConfig {
    fn default() -> Self {
        Self {
            slow_micros: 10_000,
            slow_log_len: 128,
            spike_millis: 0,
            debug_command: Permission::Nobody,
            expires_actively: true,
        }
    }
}

/// How the process gets on with what starts it.
#[derive(Clone, Default)]
pub struct ServiceConfig {
    pub is_daemon: bool,
    /// Empty for none.
    pub pid_file: std::path::PathBuf,
    pub tells_systemd: bool,
    pub allows_huge_pages: bool,
}

/// Who may do a dangerous thing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Permission {
    Nobody,
    Everybody,
    LocalClients,
}

impl Permission {
    pub(super) const NAMES: &[(&str, Self)] =
        &[("no", Self::Nobody), ("yes", Self::Everybody), ("local", Self::LocalClients)];

    pub fn covers(self, client: std::net::IpAddr) -> bool {
        self == Self::Everybody
            || (self == Self::LocalClients && client.to_canonical().is_loopback())
    }
}

/// A node's cluster port is this far above its client port, unless it is set.
pub const BUS_PORT_OFFSET: u16 = 10_000;

/// A port of 0 and an empty text are not set.
#[derive(Clone)]
pub struct ClusterConfig {
    pub is_on: bool,
    pub file_name: String,
    pub node_timeout_millis: u64,
    pub port: u16,
    pub peer_host: String,
    pub secret: Vec<u8>,
    pub announced_ip: String,
    pub announced_hostname: String,
    pub announced_port: u16,
    pub announced_tls_port: u16,
    pub announced_bus_port: u16,
    pub prefers_hostnames: bool,
    pub needs_full_coverage: bool,
}

impl Default for ClusterConfig {
    fn default() -> Self {
        Self {
            is_on: false,
            file_name: "nodes.conf".to_owned(),
            node_timeout_millis: 15_000,
            port: 0,
            peer_host: String::new(),
            secret: Vec::new(),
            announced_ip: String::new(),
            announced_hostname: String::new(),
            announced_port: 0,
            announced_tls_port: 0,
            announced_bus_port: 0,
            prefers_hostnames: false,
            needs_full_coverage: true,
        }
    }
}
