//! The command line. The comments on the fields are the text of `--help`.

use std::{ffi::OsString, num::NonZeroU32, path::PathBuf, time::Duration};

use clap::{ArgAction, Args, Parser, Subcommand, ValueEnum, value_parser};

use super::units::parse_bytes;
use crate::{cursor::Cursor, value::Type};

/// Lists, sizes up and deletes the keys of a Keysweep server or of a whole cluster
#[derive(Parser)]
#[command(name = "keysweep", version, disable_help_flag = true)]
pub struct Options {
    #[command(subcommand)]
    pub job: Job,
    /// Print help
    #[arg(long, global = true, action = ArgAction::Help, display_order = 100)]
    help: (),
    #[command(flatten)]
    pub server: ServerOptions,
}

#[derive(Subcommand)]
pub enum Job {
    /// Print keys
    Scan(ScanOptions),
    /// Show where the memory goes
    Report(ReportOptions),
    /// Delete the keys that match a pattern, after a confirmation
    Delete(DeleteOptions),
}

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct ServerOptions {
    /// The server, or any node of a cluster [default: 127.0.0.1]
    #[arg(short, long, global = true)]
    pub host: Option<String>,
    /// Its port [default: 6379]
    #[arg(short, long, global = true)]
    pub port: Option<u16>,
    /// The password, which is better kept in the variable REDISCLI_AUTH
    #[arg(short = 'a', long = "pass", global = true, allow_hyphen_values = true)]
    pub password: Option<OsString>,
    /// The user to log in as
    #[arg(long, global = true)]
    pub user: Option<OsString>,
    /// The database [default: 0]
    #[arg(short = 'n', long, global = true)]
    pub db: Option<u32>,
    #[arg(
        short,
        long,
        global = true,
        help = "All of those, as redis[s]://[[user:]password@]host[:port][/db]"
    )]
    pub url: Option<String>,
    /// A Unix socket, in place of the host and port
    #[arg(short, long, global = true, conflicts_with_all = ["host", "port", "tls"])]
    pub socket: Option<PathBuf>,
    /// Connect with TLS
    #[arg(long, global = true)]
    pub tls: bool,
    /// The certificate of the authority that has signed the server's, or a directory of them
    #[arg(long, alias = "cacertdir", global = true, value_name = "FILE")]
    pub cacert: Option<PathBuf>,
    /// A certificate to show the server
    #[arg(long, global = true, value_name = "FILE", requires = "key")]
    pub cert: Option<PathBuf>,
    /// Its key
    #[arg(long, global = true, value_name = "FILE", requires = "cert")]
    pub key: Option<PathBuf>,
    /// A name that the server's certificate must have
    #[arg(long, global = true, value_name = "NAME")]
    pub sni: Option<String>,
    /// How long a server may be silent before the call is tried again
    #[arg(long, global = true, value_name = "SECONDS", default_value = "10", value_parser = timeout)]
    pub timeout: Duration,
    /// How long to keep trying through a restart or failover
    #[arg(long, global = true, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    pub retry_for: Duration,
}

#[derive(Args)]
pub struct ScanOptions {
    /// A glob, as for MATCH
    #[arg(default_value = "*")]
    pub pattern: OsString,
    /// How to print each key
    #[arg(long, default_value = "plain")]
    pub format: ScanFormat,
    /// The same as --format nul
    #[arg(short = '0', conflicts_with = "format")]
    pub nul: bool,
    /// Put the type, length, size and TTL before each name, with tabs. JSON always has them
    #[arg(long)]
    pub meta: bool,
    #[command(flatten)]
    pub walk: WalkOptions,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum ScanFormat {
    Plain,
    Nul,
    Json,
}

#[derive(Args)]
pub struct ReportOptions {
    /// A glob, as for MATCH
    #[arg(default_value = "*")]
    pub pattern: OsString,
    /// How to print the report
    #[arg(long, default_value = "text")]
    pub format: ReportFormat,
    /// How many of the biggest keys to list
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = value_parser!(u16).range(..=10_000))]
    pub top: u16,
    /// Sum up the prefixes that have less than this share of both the bytes and the keys
    #[arg(long, value_name = "PERCENT", default_value = "0.5", value_parser = percent)]
    pub min_share: f64,
    /// The characters that end a level of a name
    #[arg(long, value_name = "CHARS", default_value = ":/|._", value_parser = separators)]
    pub separators: String,
    #[command(flatten)]
    pub walk: WalkOptions,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum ReportFormat {
    Text,
    Json,
    Html,
}

#[derive(Args)]
pub struct DeleteOptions {
    /// A glob, as for MATCH
    pub pattern: OsString,
    /// Delete without asking
    #[arg(long)]
    pub yes: bool,
    #[command(flatten)]
    pub walk: WalkOptions,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Filters")]
pub struct WalkOptions {
    /// Keys of this type: string, list, set, zset, hash or stream
    #[arg(long = "type", value_name = "TYPE", value_parser = key_type)]
    pub key_type: Option<Type>,
    /// Keys that take at least this much memory, such as 500 or 10mb
    #[arg(long, value_name = "BYTES", value_parser = parse_bytes)]
    pub min_size: Option<u64>,
    /// Keys with at least this many elements, or bytes for a string
    #[arg(long, value_name = "N")]
    pub min_len: Option<u64>,
    /// Keys that expire, or that never do
    #[arg(long, value_parser = ["volatile", "persistent"])]
    pub ttl: Option<String>,
    /// Keys unused for at least this long
    #[arg(long, value_name = "SECONDS")]
    pub min_idle: Option<u64>,
    /// The I-th of N even parts, from 0, for workers in parallel
    #[arg(long, value_name = "I/N", value_parser = part)]
    pub part: Option<Part>,

    /// Resume from here
    #[arg(long, help_heading = "Pace", default_value = "0", value_parser = cursor)]
    pub cursor: Cursor,
    /// At most this many keys a second
    #[arg(long, help_heading = "Pace", value_name = "KEYS")]
    pub rate: Option<NonZeroU32>,
    /// At most this many keys a call
    #[arg(long, help_heading = "Pace", value_name = "KEYS", default_value = "10000")]
    pub count: NonZeroU32,
}

impl WalkOptions {
    /// Each as SCAN takes it, with spaces between the words.
    pub fn filters(&self) -> Vec<String> {
        let filters = [
            self.key_type.map(|it| format!("TYPE {}", it.name())),
            self.min_size.map(|it| format!("MINSIZE {it}")),
            self.min_len.map(|it| format!("MINLEN {it}")),
            self.ttl.as_ref().map(|it| format!("TTL {it}")),
            self.min_idle.map(|it| format!("MINIDLE {it}")),
            self.part.map(|it| format!("PART {} {}", it.index, it.of)),
        ];
        filters.into_iter().flatten().collect()
    }
}

#[derive(Clone, Copy)]
pub struct Part {
    pub index: u32,
    pub of: u32,
}

type Parsed<T> = Result<T, &'static str>;

fn seconds(text: &str) -> Parsed<Duration> {
    let seconds = text.parse().ok().and_then(|it| Duration::try_from_secs_f64(it).ok());
    seconds.filter(|it| it.as_secs() <= u32::MAX.into()).ok_or("expected a number of seconds")
}

fn timeout(text: &str) -> Parsed<Duration> {
    Some(seconds(text)?).filter(|it| !it.is_zero()).ok_or("expected more than 0")
}

fn percent(text: &str) -> Parsed<f64> {
    text.parse().ok().filter(|it| (0.0..=100.0).contains(it)).ok_or("expected 0 to 100")
}

fn separators(text: &str) -> Parsed<String> {
    let is_allowed = |it: char| it == ' ' || it.is_ascii_punctuation() && !"<>".contains(it);
    text.chars()
        .all(is_allowed)
        .then(|| text.to_owned())
        .ok_or("expected punctuation, but not < or >")
}

fn key_type(text: &str) -> Parsed<Type> {
    Type::from_name(text.as_bytes()).ok_or("no such type")
}

fn part(text: &str) -> Parsed<Part> {
    let parse =
        |(index, of): (&str, &str)| Some(Part { index: index.parse().ok()?, of: of.parse().ok()? });
    let part = text.split_once('/').and_then(parse);
    part.filter(|part| part.index < part.of).ok_or("expected I/N with I below N, such as 0/4")
}

fn cursor(text: &str) -> Parsed<Cursor> {
    Cursor::parse(text.as_bytes()).ok_or("not a cursor")
}
