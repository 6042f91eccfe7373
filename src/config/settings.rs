//! The table of settings. Start-up, CONFIG and `--help` all read it.

use super::{
    BindAddress, Config, DEFAULT_METRICS_PORT, LogLevel, MAX_SHARDS,
    parse::{self, YES_NO},
};

type Getter = fn(&Config) -> Vec<u8>;
type Setter = fn(&mut Config, &[u8]) -> Result<(), String>;

pub struct Setting {
    pub name: &'static str,
    /// Its name in older versions of Redis.
    pub alias: Option<&'static str>,
    pub summary: &'static str,
    pub(super) takes_several_words: bool,
    kind: Kind,
}

enum Kind {
    /// CONFIG SET can change it.
    Live(Getter, Setter),
    AtStart(Getter, Setter),
    /// A feature of Redis that Keysweep lacks. Clients read it, and get what is true.
    Fixed(&'static str, Otherwise),
}

/// What becomes of another value for a fixed setting at start-up.
enum Otherwise {
    Warn,
    Refuse,
}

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
    ($kind:ident, $field:ident, bytes) => {
        Kind::$kind(
            |config| config.$field.clone(),
            |config, text| {
                config.$field = text.to_vec();
                Ok(())
            },
        )
    };
    ($kind:ident, $field:ident, $path:ident) => {
        Kind::$kind(
            |config| config.$field.as_os_str().as_encoded_bytes().to_vec(),
            |config, text| parse::$path(text).map(|value| config.$field = value),
        )
    };
}

const MAX_SIZE: usize = isize::MAX as usize;
const LOG_LEVELS: &[(&str, LogLevel)] = &[
    ("debug", LogLevel::Debug),
    ("verbose", LogLevel::Verbose),
    ("notice", LogLevel::Notice),
    ("warning", LogLevel::Warning),
    ("nothing", LogLevel::Nothing),
];

#[rustfmt::skip]
pub static SETTINGS: &[Setting] = &[
    Setting::new("port", "TCP port for clients", field!(AtStart, port, integer(0..=u16::MAX))),
    Setting::new("bind", "addresses to listen on; a leading - makes one optional",
        Kind::AtStart(get_bind, set_bind)).several_words(),
    Setting::new("metrics-port", "TCP port for /metrics; 0 turns it off",
        Kind::AtStart(get_metrics_port, set_metrics_port)),
    Setting::new("shards", "shards and event loops; by default one per core",
        field!(AtStart, shards, integer(1..=MAX_SHARDS))),
    Setting::new("databases", "number of databases", field!(AtStart, databases, integer(1..=65_536))),
    Setting::new("hash-seed", "secret that fixes the scan order; random if empty",
        field!(AtStart, hash_seed, bytes)),
    Setting::new("scan-time-budget", "microseconds that a scan may spend filling a page",
        field!(Live, scan_time_budget_micros, integer(0..=60_000_000))),
    Setting::new("requirepass", "password that clients must give", field!(Live, password, bytes)),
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
    Setting::new("hz", "rounds of expiry and rehashing per second", field!(Live, hz, integer(1..=500))),
    Setting::new("dir", "directory for the server's files", field!(AtStart, dir, directory)),
    Setting::new("loglevel", "debug, verbose, notice, warning or nothing",
        field!(AtStart, log_level, choice(LOG_LEVELS))),
    Setting::new("logfile", "file to log to; standard output if empty", field!(AtStart, log_file, path)),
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

    Setting::fixed("save", "", Otherwise::Warn).several_words(),
    Setting::fixed("timeout", "0", Otherwise::Warn),
    Setting::fixed("replica-read-only", "yes", Otherwise::Warn).alias("slave-read-only"),
    Setting::fixed("maxmemory-policy", "noeviction", Otherwise::Warn),
    Setting::fixed("maxmemory", "0", Otherwise::Refuse),
    Setting::fixed("appendonly", "no", Otherwise::Refuse),
    Setting::fixed("cluster-enabled", "no", Otherwise::Refuse),
    Setting::fixed("daemonize", "no", Otherwise::Refuse),
];

impl Setting {
    const fn new(name: &'static str, summary: &'static str, kind: Kind) -> Self {
        Self { name, alias: None, summary, takes_several_words: false, kind }
    }

    const fn fixed(name: &'static str, value: &'static str, otherwise: Otherwise) -> Self {
        Self::new(name, "", Kind::Fixed(value, otherwise))
    }

    const fn alias(self, alias: &'static str) -> Self {
        Self { alias: Some(alias), ..self }
    }

    const fn several_words(self) -> Self {
        Self { takes_several_words: true, ..self }
    }

    pub fn find(name: &[u8]) -> Option<&'static Self> {
        let is_named = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
        SETTINGS
            .iter()
            .find(|setting| is_named(setting.name) || setting.alias.is_some_and(is_named))
    }

    pub fn is_fixed(&self) -> bool {
        matches!(self.kind, Kind::Fixed(..))
    }

    pub fn get(&self, config: &Config) -> Vec<u8> {
        match self.kind {
            Kind::Live(get, _) | Kind::AtStart(get, _) => get(config),
            Kind::Fixed(value, _) => value.into(),
        }
    }

    /// Changes the setting of a running server.
    pub fn set(&self, config: &mut Config, text: &[u8]) -> Result<(), String> {
        match self.kind {
            Kind::Live(_, set) => set(config, text),
            Kind::AtStart(..) => Err("can't set immutable config".to_owned()),
            Kind::Fixed(value, _) if text.eq_ignore_ascii_case(value.as_bytes()) => Ok(()),
            Kind::Fixed(value, _) => Err(format!("only '{value}' is supported")),
        }
    }

    pub(super) fn set_at_start(&self, config: &mut Config, text: &[u8]) -> Result<(), String> {
        match self.kind {
            Kind::AtStart(_, set) => set(config, text),
            Kind::Live(..) | Kind::Fixed(_, Otherwise::Refuse) => self.set(config, text),
            Kind::Fixed(_, Otherwise::Warn) => {
                config.ignored.retain(|name| *name != self.name);
                if self.set(config, text).is_err() {
                    config.ignored.push(self.name);
                }
                Ok(())
            }
        }
    }
}

fn get_bind(config: &Config) -> Vec<u8> {
    config.bind.iter().map(BindAddress::to_string).collect::<Vec<_>>().join(" ").into()
}

fn set_bind(config: &mut Config, text: &[u8]) -> Result<(), String> {
    config.bind = parse::text(text)?.split_whitespace().map(BindAddress::new).collect();
    if config.bind.is_empty() { Err("an address is missing".to_owned()) } else { Ok(()) }
}

fn get_metrics_port(config: &Config) -> Vec<u8> {
    config.metrics_port.unwrap_or(DEFAULT_METRICS_PORT).to_string().into()
}

fn set_metrics_port(config: &mut Config, text: &[u8]) -> Result<(), String> {
    parse::integer(text, 0..=u16::MAX).map(|port| config.metrics_port = Some(port))
}
