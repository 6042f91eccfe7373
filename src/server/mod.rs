//! Sockets and threads.

mod accept;
mod connection;
mod exporter;
mod listen;
mod metrics_page;
mod process;
mod upkeep;
mod worker;

use std::{io, net::TcpListener, sync::Arc};

pub use process::run;
use worker::Worker;

use crate::{
    clock::{Clock, SystemClock},
    command::Engine,
    config::Config,
    keyspace::{Keyspace, Layout},
    position::Seed,
};

/// Why a server could not start. It displays as one line.
#[derive(Debug, thiserror::Error)]
#[error("{what}: {cause}")]
pub struct StartError {
    what: String,
    cause: io::Error,
}

impl StartError {
    fn about(what: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |cause| Self { what: what.into(), cause }
    }
}

/// A server that is about to start.
pub struct Builder {
    config: Config,
    clock: Arc<dyn Clock>,
    listener: Option<TcpListener>,
    metrics_listener: Option<TcpListener>,
}

impl Builder {
    /// Serves clients on `listener`, in place of `bind` and `port`.
    pub fn listener(self, listener: TcpListener) -> Self {
        Self { listener: Some(listener), ..self }
    }

    /// Serves `/metrics` on `listener`, in place of `bind` and `metrics-port`.
    pub fn metrics_listener(self, listener: TcpListener) -> Self {
        Self { metrics_listener: Some(listener), ..self }
    }

    /// Expires keys by `clock`, in place of the system's.
    pub fn clock(self, clock: Arc<dyn Clock>) -> Self {
        Self { clock, ..self }
    }

    /// Starts to serve, on threads of its own.
    pub fn start(self) -> Result<Server, StartError> {
        let mut config = self.config;
        let listeners = match self.listener {
            Some(listener) => vec![listen::adopt(listener, |port| config.port = port)?],
            None => listen::for_clients(&config)?,
        };
        let metrics_listeners = match self.metrics_listener {
            Some(listener) => {
                vec![listen::adopt(listener, |port| config.metrics_port = Some(port))?]
            }
            None => listen::for_metrics(&mut config)?,
        };
        if !config.ignored.is_empty() {
            tracing::warn!(
                "ignoring settings that Keysweep does not support: {}",
                config.ignored.join(", ")
            );
        }
        let keyspace = new_keyspace(&config, self.clock)
            .map_err(StartError::about("cannot set up the keyspace"))?;
        let engine = Arc::new(Engine::new(config, keyspace));
        Server::spawn(&engine, listeners, metrics_listeners)
            .map_err(StartError::about("cannot start a thread"))
    }
}

fn new_keyspace(config: &Config, clock: Arc<dyn Clock>) -> io::Result<Keyspace> {
    let seed = match &config.hash_seed[..] {
        [] => Seed::random().map_err(|error| io::Error::other(error.to_string()))?,
        phrase => Seed::from_phrase(phrase),
    };
    Keyspace::new(Layout::new(config.shards, config.databases), seed, clock)
}

/// A running server. Dropping it closes every connection and waits for its threads to end.
pub struct Server {
    /// They stop in order, so that nothing is accepted for a loop that has ended.
    _workers: Vec<Worker>,
    engine: Arc<Engine>,
}

impl Server {
    /// Prepares a server with these settings.
    pub fn builder(config: Config) -> Builder {
        Builder { config, clock: Arc::new(SystemClock), listener: None, metrics_listener: None }
    }

    fn spawn(
        engine: &Arc<Engine>,
        listeners: Vec<TcpListener>,
        metrics_listeners: Vec<TcpListener>,
    ) -> io::Result<Self> {
        let mut loops = Vec::new();
        for shard in engine.keyspace.layout().all_shards().iter() {
            let worker = Worker::start(format!("loop-{}", shard.get()))?;
            worker.handle().spawn(upkeep::run(engine.clone(), shard));
            loops.push(worker);
        }
        // Accepting and the metrics page stay responsive while a loop is busy.
        let front = Worker::start("front".to_owned())?;
        let handles: Arc<[_]> = loops.iter().map(|worker| worker.handle().clone()).collect();
        let runtime = front.handle().clone();
        let _entered = runtime.enter();
        for listener in listeners {
            runtime.spawn(accept::run(listener.try_into()?, engine.clone(), handles.clone()));
        }
        for listener in metrics_listeners {
            runtime.spawn(exporter::run(listener.try_into()?, engine.clone()));
        }
        Ok(Self { _workers: std::iter::once(front).chain(loops).collect(), engine: engine.clone() })
    }

    /// Stops, and leaves the data for the end of the process to free, which is far quicker.
    fn exit(self) {
        std::mem::forget(self.engine);
    }
}
