//! The server as a process: its command line, its log and its signals.

use std::{
    error::Error,
    ffi::OsString,
    fs::OpenOptions,
    io::{self, Write},
    process::ExitCode,
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, fmt::writer::BoxMakeWriter, prelude::*};

use super::{
    Server, StartError,
    service::{self, Service},
};
use crate::{
    command::ShutdownOptions,
    config::{Config, LogLevel},
    keyspace::Conditions,
};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const USAGE: &str = "\
Usage: keysweep-server [file.conf] [--name value ...]
       keysweep-server --help | --version

A Redis-compatible server whose SCAN is exact. The file has a line of `name value` for each
setting, as redis.conf does, and options override it.

Settings, with their defaults:
";

/// Does all that `keysweep-server` does with `args`, which do not include the program's name.
///
/// It sets the process's log subscriber and signal handlers, and returns after a shutdown.
pub fn run(args: impl IntoIterator<Item = OsString>) -> ExitCode {
    let args: Vec<OsString> = args.into_iter().collect();
    let asks = |short: &str, long: &str| {
        args.first().is_some_and(|arg| arg == short) || args.iter().any(|arg| arg == long)
    };
    let outcome = if asks("-h", "--help") {
        print(&format!("{USAGE}{}", Config::describe_settings()))
    } else if asks("-v", "--version") {
        print(&format!("keysweep-server {VERSION}\n"))
    } else {
        serve(args)
    };
    outcome
        .inspect_err(|error| eprintln!("keysweep-server: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn print(text: &str) -> Result<(), Box<dyn Error>> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn serve(args: Vec<OsString>) -> Result<(), Box<dyn Error>> {
    let mut config = Config::from_args(&args)?;
    if service::must_detach(&config.service) {
        return Ok(service::detach(&args)?);
    }
    start_logging(&config)?;
    if !config.service.allows_huge_pages {
        refuse_huge_pages();
    }
    abort_on_panic();
    make_room_for_clients(&mut config);
    let (port, shards, service) = (config.port, config.shards, config.service.clone());
    let server = Server::builder(config).launch()?;
    let service = Service::begin(service);
    handle_signals(&server)?;
    match server.load() {
        Ok(()) => tracing::info!(version = VERSION, port, shards, "Ready to accept connections"),
        Err(_) if server.engine.keyspace.conditions.get().contains(Conditions::STOPPING) => {}
        Err(error) => return Err(error.into()),
    }
    service.announce_ready()?;
    server.exit_when_done();
    Ok(())
}

/// The thread that panics may leave work half done that nothing else would notice. A restart from the
/// files, or a failover, is safer than going on.
fn abort_on_panic() {
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        print(panic);
        tracing::error!("stopping because of a bug: {}", panic.to_string().escape_debug());
        std::process::abort();
    }));
}

/// Raises the limit on open files as far as it goes, and keeps some for the server's own.
fn make_room_for_clients(config: &mut Config) {
    const OWN_FILES: usize = 32;
    const FILES_PER_SHARD: usize = 4;

    let hard = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: hard, maximum: hard });
    let limit = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
    let room = limit.saturating_sub(OWN_FILES + FILES_PER_SHARD * config.shards).max(1);
    if config.max_clients > room {
        tracing::warn!("lowering 'maxclients' to {room}, since only {limit} files may be open");
        config.max_clients = room;
    }
}

/// The kernel makes one out of any 2 MiB of which a part is in use, and so undoes the freeing of memory.
fn refuse_huge_pages() {
    if let Err(error) = rustix::thread::disable_transparent_huge_pages(true) {
        tracing::warn!("'disable-thp' has no effect: {error}");
    }
}

fn handle_signals(server: &Server) -> io::Result<()> {
    /// With a handler for this, a file that reaches its size limit gives an error like a full disk.
    const SIGXFSZ: SignalKind = SignalKind::from_raw(25);

    let (_entered, engine) = (server.front.handle().enter(), server.engine.clone());
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    drop(signal(SIGXFSZ)?);
    tokio::spawn(async move {
        loop {
            let name = tokio::select! {
                _ = interrupt.recv() => "SIGINT",
                _ = terminate.recv() => "SIGTERM",
            };
            tracing::info!("Received {name}, shutting down");
            engine.shut_down(ShutdownOptions::default()).await;
        }
    });
    Ok(())
}

fn start_logging(config: &Config) -> Result<(), StartError> {
    let level = match config.log_level {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    };
    let writer = if config.log_file.as_os_str().is_empty() {
        BoxMakeWriter::new(io::stdout)
    } else {
        let path = config.dir.join(&config.log_file);
        let file = OpenOptions::new().create(true).append(true).open(&path);
        BoxMakeWriter::new(
            file.map_err(StartError::about(format!("bad 'logfile': {}", path.display())))?,
        )
    };
    // openraft reports every call to a node that is down.
    let raft_level =
        if config.log_level == LogLevel::Debug { LevelFilter::INFO } else { LevelFilter::OFF };
    let filter = Targets::new().with_default(level).with_target("openraft", raft_level);
    let subscriber =
        tracing_subscriber::fmt().with_max_level(level).with_target(false).with_writer(writer);
    subscriber
        .log_internal_errors(false)
        .finish()
        .with(filter)
        .try_init()
        .map_err(io::Error::other)
        .map_err(StartError::about("cannot log"))
}
