//! The settings of eviction, snapshots, the log, replication and the cluster.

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
    pub failure_stops_writes: bool,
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
            failure_stops_writes: true,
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
    pub serves_stale_data: bool,
    pub backlog_bytes: usize,
    pub backlog_seconds: u64,
    pub timeout_seconds: u64,
    pub ping_seconds: u64,
    pub min_replicas: usize,
    pub max_lag_seconds: u64,
    pub buffer_limit: BufferLimit,
}

impl Default for ReplicationConfig {
    fn default() -> Self {
        Self {
            primary: None,
            primary_id: None,
            user: Vec::new(),
            password: Vec::new(),
            serves_stale_data: true,
            backlog_bytes: 1 << 20,
            backlog_seconds: 3600,
            timeout_seconds: 60,
            ping_seconds: 10,
            min_replicas: 0,
            max_lag_seconds: 10,
            buffer_limit: BufferLimit {
                hard_bytes: 256 << 20,
                soft_bytes: 64 << 20,
                soft_seconds: 60,
            },
        }
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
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

/// How much a replica may have left to receive. A size of 0 is no limit.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct BufferLimit {
    pub hard_bytes: usize,
    /// It may be above this for `soft_seconds`.
    pub soft_bytes: usize,
    pub soft_seconds: u64,
}

pub(super) fn get_buffer_limits(config: &Config) -> Vec<u8> {
    let BufferLimit { hard_bytes, soft_bytes, soft_seconds } = config.replication.buffer_limit;
    format!("normal 0 0 0 slave {hard_bytes} {soft_bytes} {soft_seconds} pubsub 0 0 0").into()
}

pub(super) fn set_buffer_limits(config: &mut Config, text: &[u8]) -> Result<(), String> {
    for words in parse::words(text).chunks(4) {
        let &[class, hard, soft, seconds] = words else {
            return Err("Wrong number of arguments in buffer limit configuration.".to_owned());
        };
        let limit = BufferLimit {
            hard_bytes: parse::memory(hard, 0..=usize::MAX)?,
            soft_bytes: parse::memory(soft, 0..=usize::MAX)?,
            soft_seconds: parse::integer(seconds, 0..=i32::MAX as u64)?,
        };
        match &class.to_ascii_lowercase()[..] {
            b"replica" | b"slave" => config.replication.buffer_limit = limit,
            b"normal" if limit != BufferLimit::default() => {
                return Err("only '0 0 0' is supported for normal clients".to_owned());
            }
            // No client is a subscriber, so any limit on them holds.
            b"normal" | b"pubsub" => {}
            _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
        }
    }
    Ok(())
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
    pub announced_ip: String,
    pub announced_hostname: String,
    pub announced_port: u16,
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
            announced_ip: String::new(),
            announced_hostname: String::new(),
            announced_port: 0,
            announced_bus_port: 0,
            prefers_hostnames: false,
            needs_full_coverage: true,
        }
    }
}
