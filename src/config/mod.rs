//! Settings, under Redis's names.

mod access;
mod bind;
mod client_memory;
mod defrag;
mod directive;
mod events;
mod file;
mod foreign;
mod groups;
mod live;
mod open_files;
mod parse;
mod rewrite;
mod setting;
mod socket_mode;
mod table;
#[cfg(test)]
mod tests;

use std::{ffi::OsString, fmt::Write, path::PathBuf, sync::Arc};

use access::{AccessConfig, TlsConfig};
pub use bind::BindAddress;
use client_memory::ClientMemory;
pub use defrag::DefragConfig;
pub use directive::Directive;
pub use events::Events;
pub use groups::*;
pub use live::Settings;
pub use parse::memory as parse_memory;
pub use setting::Setting;
pub use table::SETTINGS;

/// The version whose behaviour Keysweep has. Clients and scripts gate features on it.
pub const REDIS_VERSION: &str = "7.2.4";

/// The most shards that a server can have.
pub const MAX_SHARDS: usize = 128;
pub const DEFAULT_METRICS_PORT: u16 = 9121;

/// A server's settings.
#[derive(Clone)]
pub struct Config {
    pub(crate) port: u16,
    pub(crate) bind: Vec<BindAddress>,
    /// Where outgoing connections come from. If it is empty, the system chooses.
    pub(crate) source_host: String,
    /// `None` is the default port, which the server can do without.
    pub(crate) metrics_port: Option<u16>,
    pub(crate) tcp_backlog: i32,
    pub(crate) tcp_keepalive_seconds: u64,
    pub(crate) max_clients: usize,
    pub(crate) protected_mode: bool,
    /// Empty if none is required.
    pub(crate) password: Vec<u8>,
    pub(crate) access: AccessConfig,
    pub(crate) tls: TlsConfig,
    pub(crate) max_bulk_bytes: usize,
    pub(crate) max_request_bytes: usize,
    pub(crate) output_limits: OutputLimits,
    client_memory: ClientMemory,
    /// 0 is forever.
    pub(crate) idle_seconds: u64,
    pub(crate) events: Events,
    pub(crate) scripts: ScriptConfig,
    pub(crate) diagnostics: DiagnosticConfig,
    pub(crate) hll_sparse_max_bytes: usize,
    pub(crate) shards: usize,
    pub(crate) databases: usize,
    /// Empty for a random seed.
    pub(crate) hash_seed: Vec<u8>,
    pub(crate) scan_time_budget_micros: u64,
    pub(crate) indexes_prefixes: bool,
    pub(crate) hz: u32,
    pub(crate) compact: CompactLimits,
    pub(crate) memory: MemoryConfig,
    pub(crate) defrag: DefragConfig,
    pub(crate) snapshots: SnapshotConfig,
    pub(crate) log: LogConfig,
    pub(crate) replication: ReplicationConfig,
    pub(crate) cluster: ClusterConfig,
    pub(crate) shutdown_timeout_seconds: u64,
    pub(crate) service: ServiceConfig,
    pub(crate) dir: PathBuf,
    pub(crate) log_level: LogLevel,
    /// `None` in a program that embeds the server, since the subscriber is then that program's.
    pub(crate) set_log_level: Option<Arc<dyn Fn(LogLevel) + Send + Sync>>,
    /// Empty for standard output.
    pub(crate) log_file: PathBuf,
    /// The file that the settings came from.
    pub(crate) file: Option<PathBuf>,
    /// The settings that were given but have no effect.
    pub(crate) ignored: Vec<&'static str>,
    /// The settings that have been given, of those whose lines add up.
    accumulating: Vec<&'static str>,
    given_as_options: Vec<&'static str>,
}

/// How large a collection may grow and stay compact.
#[derive(Clone, Copy)]
pub struct CompactLimits {
    pub hash: PackLimit,
    pub set: PackLimit,
    pub sorted_set: PackLimit,
    pub intset_entries: usize,
    /// Entries if positive. From -1 to -5 it stands for 4 KiB to 64 KiB.
    pub list_size: i32,
    pub stream: NodeLimit,
}

/// When a stream starts a new node. 0 is no limit.
#[derive(Clone, Copy)]
pub struct NodeLimit {
    pub entries: usize,
    pub bytes: usize,
}

#[derive(Clone, Copy)]
pub struct PackLimit {
    pub entries: usize,
    pub item_bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
    Nothing,
}

/// A setting that cannot be used. It displays as one line that says where and why.
#[derive(Debug, thiserror::Error)]
#[error("{origin}: {problem}")]
pub struct ConfigError {
    origin: directive::Origin,
    problem: String,
}

impl Default for Config {
    fn default() -> Self {
        let pack = PackLimit { entries: 128, item_bytes: 64 };
        Self {
            port: 6379,
            bind: BindAddress::loopback(),
            source_host: String::new(),
            metrics_port: None,
            tcp_backlog: 511,
            tcp_keepalive_seconds: 300,
            max_clients: 10_000,
            protected_mode: true,
            password: Vec::new(),
            access: AccessConfig::default(),
            tls: TlsConfig::default(),
            max_bulk_bytes: 512 << 20,
            max_request_bytes: 1 << 30,
            shards: std::thread::available_parallelism().map_or(1, usize::from).min(MAX_SHARDS),
            output_limits: OutputLimits::default(),
            client_memory: ClientMemory::Bytes(0),
            idle_seconds: 0,
            events: Events::empty(),
            scripts: ScriptConfig { busy_millis: 5000, memory_limit: 1 << 30 },
            diagnostics: DiagnosticConfig::default(),
            hll_sparse_max_bytes: 3000,
            databases: 16,
            hash_seed: Vec::new(),
            scan_time_budget_micros: 1000,
            indexes_prefixes: false,
            hz: 10,
            compact: CompactLimits {
                hash: PackLimit { entries: 512, ..pack },
                set: pack,
                sorted_set: pack,
                intset_entries: 512,
                list_size: -2,
                stream: NodeLimit { entries: 100, bytes: 4096 },
            },
            memory: MemoryConfig::default(),
            defrag: DefragConfig::default(),
            snapshots: SnapshotConfig::default(),
            log: LogConfig::default(),
            replication: ReplicationConfig::default(),
            cluster: ClusterConfig::default(),
            shutdown_timeout_seconds: 10,
            dir: std::env::current_dir().unwrap_or_else(|_| ".".into()),
            service: ServiceConfig::default(),
            log_level: LogLevel::Notice,
            set_log_level: None,
            log_file: PathBuf::new(),
            file: None,
            ignored: Vec::new(),
            accumulating: Vec::new(),
            given_as_options: Vec::new(),
        }
    }
}

impl Config {
    /// Reads `[file.conf] [--name value …]`, as redis-server does. Options override the file.
    pub fn from_args(args: impl IntoIterator<Item: Into<OsString>>) -> Result<Self, ConfigError> {
        Self::from_args_over(Self::default(), args)
    }

    /// The same, with other defaults.
    pub(crate) fn from_args_over(
        mut config: Self,
        args: impl IntoIterator<Item: Into<OsString>>,
    ) -> Result<Self, ConfigError> {
        let mut args = args.into_iter().map(Into::<OsString>::into).peekable();
        let mut directives = Vec::new();
        if let Some(path) = args.next_if(|arg| !directive::is_option(arg)).map(PathBuf::from) {
            directives = file::read(&path)?;
            config.file = Some(std::path::absolute(&path).unwrap_or(path));
        }
        let options = directive::from_options(args)?;
        config.given_as_options =
            options.iter().filter_map(|it| Some(Setting::find(&it.name)?.name)).collect();
        directives.extend(options);
        config.access.users = directives.extract_if(.., |it| it.is_user()).collect();
        directives.iter().try_for_each(|directive| directive.apply(&mut config))?;
        if config.cluster.is_on {
            config.databases = 1;
            if let Some(directive) = directives
                .iter()
                .rfind(|it| it.is_for("replicaof") && config.replication.primary.is_some())
            {
                return Err(directive
                    .origin
                    .error("bad 'replicaof': a cluster chooses its own replicas"));
            }
        }
        Ok(config)
    }

    pub(crate) fn set_bind(&mut self, text: &[u8]) -> Result<(), String> {
        self.bind = parse::text(text)?.split_whitespace().map(BindAddress::new).collect();
        if self.bind.is_empty() { Err("an address is missing".to_owned()) } else { Ok(()) }
    }

    fn note_ignored(&mut self, name: &'static str) {
        if !self.ignored.contains(&name) {
            self.ignored.push(name);
        }
    }

    /// A line for each setting that takes effect, with its default.
    pub(crate) fn describe_settings() -> String {
        let defaults = Self { dir: ".".into(), ..Self::default() };
        let mut text = String::new();
        for setting in SETTINGS.iter().filter(|setting| !setting.is_fixed()) {
            let default = String::from_utf8_lossy(&setting.get(&defaults)).into_owned();
            let _ = writeln!(text, "  --{:<27} {} [{default}]", setting.name, setting.summary);
        }
        text
    }
}
