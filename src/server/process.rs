//! The server as a process: its command line and its signals.

use std::{
    error::Error,
    ffi::OsString,
    io::{self, Write},
    process::ExitCode,
};

use tokio::signal::unix::{SignalKind, signal};

use super::{
    Server, logging,
    service::{self, Service},
};
use crate::{admin::ShutdownOptions, allocator, config::Config, keyspace::Conditions};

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
    let mut config = Config::from_args_over(defaults()?, &args)?;
    if service::must_detach(&config.service) {
        return Ok(service::detach(&args)?);
    }
    allocator::tune();
    logging::start(&mut config)?;
    settle_huge_pages(&mut config);
    abort_on_panic();
    fit_max_clients(&mut config);
    let (port, shards, service) = (config.port, config.shards, config.service.clone());
    let server = Server::builder(config).launch()?;
    let service = Service::begin(service);
    handle_signals(&server)?;
    match server.load() {
        Ok(()) => {
            tracing::info!(version = VERSION, port, shards, "Ready to accept connections");
            service.announce_ready()?;
        }
        Err(_) if server.engine.keyspace.conditions.get().contains(Conditions::STOPPING) => {}
        Err(error) => return Err(error.into()),
    }
    server.exit_when_done();
    Ok(())
}

/// The image sets the variable, since a container's loopback is of no use to its clients.
fn defaults() -> Result<Config, String> {
    const VARIABLE: &str = "KEYSWEEP_DEFAULT_BIND";
    let mut config = Config::default();
    if let Some(addresses) = std::env::var_os(VARIABLE) {
        config
            .set_bind(addresses.as_encoded_bytes())
            .map_err(|it| format!("bad {VARIABLE}: {it}"))?;
    }
    Ok(config)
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

/// As Redis does, it starts all the same if the limit on open files is too low.
fn fit_max_clients(config: &mut Config) {
    if let Err(problem) = config.check_max_clients() {
        config.max_clients = config.make_room_for_clients().max(1);
        tracing::warn!("lowering 'maxclients' to {}: {problem}", config.max_clients);
    }
}

/// The kernel makes one out of any 2 MiB of which a part is in use, and so undoes the freeing of memory.
#[cfg(target_os = "linux")]
fn settle_huge_pages(config: &mut Config) {
    if !config.service.allows_huge_pages
        && let Err(error) = rustix::thread::disable_transparent_huge_pages(true)
    {
        tracing::warn!("'disable-thp' has no effect: {error}");
    }
}

/// There are none to allow.
#[cfg(not(target_os = "linux"))]
fn settle_huge_pages(config: &mut Config) {
    if config.service.allows_huge_pages {
        config.ignored.push("disable-thp");
    }
}

fn handle_signals(server: &Server) -> io::Result<()> {
    /// With a handler for this, a file that reaches its size limit gives an error like a full disk.
    const SIGXFSZ: SignalKind = SignalKind::from_raw(25);

    let (_entered, engine) = (server.front.handle().enter(), server.engine.clone());
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    drop(signal(SIGXFSZ)?);
    let mut hangup = signal(SignalKind::hangup())?;
    tokio::spawn(async move {
        while hangup.recv().await.is_some() {
            tracing::info!("Received SIGHUP, and going on. To change a setting, use CONFIG SET");
        }
    });
    tokio::spawn(async move {
        loop {
            let name = tokio::select! {
                _ = interrupt.recv() => "SIGINT",
                _ = terminate.recv() => "SIGTERM",
            };
            tracing::info!("Received {name}, shutting down");
            engine.shutdown.run(ShutdownOptions::default()).await;
        }
    });
    Ok(())
}
