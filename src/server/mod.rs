//! Sockets and threads.

mod accept;
mod connection;
mod exporter;
mod input;
mod limits;
mod listen;
mod lobby;
mod logging;
mod memory;
mod metrics_page;
mod process;
mod service;
mod upkeep;
mod worker;

use std::{io, net::TcpListener, sync::Arc};

use accept::Door;
use listen::Listeners;
use lobby::Lobby;
pub use process::run;
use tokio::sync::Semaphore;
use worker::Worker;

use crate::{
    acl::Acl,
    admin::ShutdownOptions,
    clock::{Clock, SystemClock},
    commands::TABLE,
    config::Config,
    engine::{Engine, Replay},
    keyspace::{Keyspace, Layout},
    net::descriptors,
    persistence,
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

    /// Starts to serve, on threads of its own, and returns once the data in `dir` has loaded.
    pub fn start(self) -> Result<Server, StartError> {
        let server = self.launch()?;
        server.load().map(|()| server)
    }

    /// Clients get LOADING until [`Server::load`] is done.
    fn launch(self) -> Result<Server, StartError> {
        let mut config = self.config;
        config
            .load_tls()
            .map_err(io::Error::other)
            .map_err(StartError::about("cannot set up TLS"))?;
        let acl = Acl::new(&TABLE.catalog, &config)
            .map_err(io::Error::other)
            .map_err(StartError::about("cannot load the users"))?;
        let plain = match self.listener {
            Some(listener) => vec![listen::adopt(listener, |port| config.port = port)?],
            None => listen::for_clients(&config)?,
        };
        let metrics = match self.metrics_listener {
            Some(listener) => {
                vec![listen::adopt(listener, |port| config.metrics_port = Some(port))?]
            }
            None => listen::for_metrics(&mut config)?,
        };
        let cluster = listen::for_cluster(&mut config)?;
        let (tls, unix) = (listen::for_tls(&config)?, listen::for_unix(&config)?);
        if !config.ignored.is_empty() {
            tracing::warn!(
                "ignoring settings that Keysweep does not support: {}",
                config.ignored.join(", ")
            );
        }
        let keyspace = new_keyspace(&config, self.clock)
            .map_err(StartError::about("cannot set up the keyspace"))?;
        let engine = Engine::new(config, acl, keyspace)
            .map_err(StartError::about("cannot open the cluster file"))?;
        Server::spawn(&Arc::new(engine), Listeners { plain, tls, unix, metrics, cluster })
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

/// A running server.
///
/// Dropping it is like `SHUTDOWN NOW FORCE`: it saves if there are `save` rules, closes every
/// connection, and waits for its threads to end.
///
/// A panic while a stripe is locked aborts the process, since the data may be half changed.
pub struct Server {
    /// Accepts, and serves the metrics page, even while the other loops are busy. The fields stop
    /// in order, so that nothing is accepted for a loop that has ended.
    front: Worker,
    /// Runs Raft, and answers other nodes.
    cluster: Option<Worker>,
    /// Follows a primary.
    link: Worker,
    _loops: Vec<Worker>,
    _persistence: persistence::Threads,
    _memory: memory::Keeper,
    engine: Arc<Engine>,
}

impl Server {
    /// Prepares a server with these settings.
    pub fn builder(config: Config) -> Builder {
        Builder { config, clock: Arc::new(SystemClock), listener: None, metrics_listener: None }
    }

    fn spawn(engine: &Arc<Engine>, listeners: Listeners) -> io::Result<Self> {
        let start = |name: &str| Worker::start(name.to_owned(), engine.shutdown.done());
        let mut workers = Vec::new();
        for shard in engine.keyspace.layout().shards() {
            let worker =
                Worker::start_movable(format!("loop-{}", shard.get()), engine.shutdown.done())?;
            worker.handle().spawn(upkeep::run(TABLE.runner(engine.clone()), shard));
            worker.handle().spawn(upkeep::release_pages());
            workers.push(worker);
        }
        workers[0].handle().spawn(upkeep::enforce_memory_limit(engine.clone()));
        workers[0].handle().spawn(upkeep::every_second(engine.clone()));
        let (replicas, feeder) = (start("replicas")?, engine.clone());
        replicas.handle().spawn(async move { feeder.replication.keep_up().await });
        let clients = workers.iter().map(|worker| worker.handle().clone()).collect();
        let loops = Arc::new(accept::Loops { clients, replicas: replicas.handle().clone() });
        workers.push(replicas);

        let cluster_worker = engine.cluster.as_ref().map(|_| start("cluster")).transpose()?;
        if let Some((cluster, worker)) = engine.cluster.as_ref().zip(cluster_worker.as_ref()) {
            let (_entered, lobby) = (worker.handle().enter(), Lobby::new());
            for listener in listeners.cluster {
                tokio::spawn(accept::run_for_cluster(
                    listener.try_into()?,
                    engine.clone(),
                    cluster.clone(),
                    loops.clone(),
                    lobby.clone(),
                ));
            }
        }
        let front = start("front")?;
        let runtime = front.handle().clone();
        let _entered = runtime.enter();
        let plain = listeners.plain.into_iter().map(|it| it.try_into().map(Door::Tcp));
        let tls = listeners.tls.into_iter().map(|it| it.try_into().map(Door::Tls));
        let unix = listeners.unix.map(|(it, file)| it.try_into().map(|it| Door::Unix(it, file)));
        let refusals = Arc::new(Semaphore::new(descriptors::guests_per_kind()));
        for door in plain.chain(tls).chain(unix) {
            runtime.spawn(accept::run(door?, engine.clone(), loops.clone(), refusals.clone()));
        }
        let lobby = Lobby::new();
        for listener in listeners.metrics {
            runtime.spawn(exporter::run(
                listener.try_into()?,
                engine.clone(),
                loops.clone(),
                lobby.clone(),
            ));
        }
        let _persistence = engine.persistence.start_threads()?;
        Ok(Self {
            front,
            cluster: cluster_worker,
            link: start("link")?,
            _loops: workers,
            _persistence,
            _memory: memory::Keeper::start(engine.clone())?,
            engine: engine.clone(),
        })
    }

    fn load(&self) -> Result<(), StartError> {
        let (engine, mut replay) =
            (self.engine.clone(), Replay::new(TABLE.runner(self.engine.clone())));
        let opened = engine.persistence.open(&mut replay);
        opened.map_err(io::Error::other).map_err(StartError::about("cannot open the data"))?;
        if let Some((cluster, worker)) = engine.cluster.clone().zip(self.cluster.as_ref()) {
            let starting = cluster.clone();
            let started = worker.run(async move { starting.start().await });
            started.transpose().map_err(StartError::about("cannot start Raft"))?;
            worker.handle().spawn(async move { cluster.run().await });
        }
        engine.persistence.go_live();
        self.link.handle().spawn(async move { engine.replication.follow(&mut replay).await });
        Ok(())
    }

    /// Waits for a shutdown, and leaves the data for the end of the process to free, which is far
    /// quicker.
    fn exit_when_done(self) {
        self.front.run(self.engine.shutdown.done());
        std::mem::forget(self.engine.clone());
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let (engine, options) = (
            self.engine.clone(),
            ShutdownOptions { save: None, skips_replicas: true, is_forced: true },
        );
        self.front.run(async move { _ = engine.shutdown.run(options).await });
    }
}
