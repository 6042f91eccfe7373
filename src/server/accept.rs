//! Admitting clients, and dealing them to the event loops in turn.

use std::{
    io::{self, Read},
    net::IpAddr,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpListener, UnixListener},
    runtime::Handle,
    sync::Semaphore,
};

use super::{
    connection::{self, Connection},
    listen::SocketFile,
    lobby::Lobby,
};
use crate::{
    clients::Presence,
    cluster::Cluster,
    commands::TABLE,
    config::Config,
    engine::{Engine, sweeper},
    keyspace::Conditions,
    net::{Endpoint, Stream, descriptors, tls::ServerConfig},
    throttle::Throttle,
};

/// The pause after a failure to accept, which mostly means that file descriptors have run out.
const RETRY_DELAY: Duration = Duration::from_millis(100);
/// Clients wait out a load of less than this at start-up, rather than get LOADING, as with Redis.
const QUICK_LOAD_BYTES: u64 = 2 << 20;

const PROTECTED: &str = "DENIED Keysweep is in protected mode: with no password set, it serves only \
    clients on its own machine. Set 'requirepass', or turn 'protected-mode' off.";
pub const FULL: &str = "ERR max number of clients reached";
/// How long a client has for the TLS handshake.
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(10);
/// The same for one that is only to be told that it is refused.
const REFUSAL_PATIENCE: Duration = Duration::from_secs(2);
/// Unanswered probes after which a peer counts as dead. They take as long again as the idle time.
const KEEPALIVE_PROBES: u32 = 3;

/// Where clients come in.
pub enum Door {
    Tcp(TcpListener),
    Tls(TcpListener),
    Unix(UnixListener, SocketFile),
}

impl Door {
    /// With the client's end, and then the server's.
    async fn accept(&self) -> io::Result<(Stream, Endpoint, Endpoint)> {
        match self {
            Self::Tcp(listener) | Self::Tls(listener) => {
                let (stream, peer) = listener.accept().await?;
                let local = stream.local_addr()?;
                Ok((Stream::Tcp(stream), Endpoint::Tcp(peer), Endpoint::Tcp(local)))
            }
            Self::Unix(listener, SocketFile(path)) => {
                let end = || Endpoint::Unix(path.clone());
                Ok((Stream::Unix(listener.accept().await?.0), end(), end()))
            }
        }
    }
}

pub async fn next_connection<T, F: Future<Output = io::Result<T>>>(accept: impl Fn() -> F) -> T {
    let mut has_warned = false;
    loop {
        match accept().await {
            Ok(connection) => return connection,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!("cannot accept a connection: {error}");
                }
                tokio::time::sleep(RETRY_DELAY).await;
            }
        }
    }
}

/// The event loops that connections run on.
pub struct Loops {
    pub clients: Vec<Handle>,
    pub replicas: Handle,
}

/// `refusals` bounds the refused TLS clients that are being told so.
pub async fn run(door: Door, engine: Arc<Engine>, loops: Arc<Loops>, refusals: Arc<Semaphore>) {
    while engine.keyspace.conditions.get().contains(Conditions::LOADING)
        && engine.persistence.progress.done.load(Ordering::Relaxed) < QUICK_LOAD_BYTES
    {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    loop {
        let (stream, peer, local) = next_connection(|| door.accept()).await;
        let config = engine.settings.current();
        let tls = config.tls.accepting_clients().filter(|_| matches!(door, Door::Tls(_)));
        let is_barred = is_barred(&config, peer.ip(), engine.acl.is_open());
        let is_full = engine.connections.open.len() >= config.max_clients
            || takes_from_reserve(&stream, &peer);
        if let Some(reason) = is_barred.then_some(PROTECTED).or(is_full.then_some(FULL)) {
            engine.connections.rejected.fetch_add(1, Ordering::Relaxed);
            turn_away(stream, tls, reason, &refusals);
        } else if tune(&stream, &config).is_ok() {
            hand_over(stream, tls, (peer, local), &engine, &loops);
        }
    }
}

/// Descriptors can run short below `maxclients`: a client that has blocked has two, one that is
/// closing keeps its own for a moment, and a program that embeds the server has others.
fn takes_from_reserve(stream: &Stream, peer: &Endpoint) -> bool {
    static WARNINGS: Throttle = Throttle::new();
    let is_reserved = descriptors::is_reserved(stream);
    if is_reserved {
        WARNINGS.warn(
            format_args!("refusing the client {peer}"),
            "too few file descriptors are left; raise the limit with ulimit -n or LimitNOFILE",
        );
    }
    is_reserved
}

/// A TLS client cannot be told before its handshake. If too many are at that, it is closed untold.
fn turn_away(
    stream: Stream,
    tls: Option<Arc<ServerConfig>>,
    reason: &'static str,
    refusals: &Arc<Semaphore>,
) {
    if tls.is_none() {
        // A new socket has room for the line. Input that was left unread would reset the connection.
        let socket = SockRef::from(&stream);
        let _ = socket.send(format!("-{reason}\r\n").as_bytes());
        let _ = (&*socket).read(&mut [0; 16 * 1024]);
    } else if let Ok(permit) = refusals.clone().try_acquire_owned() {
        tokio::spawn(async move {
            if let Ok(stream) = stream.secured(tls, REFUSAL_PATIENCE).await {
                connection::refuse(stream, reason).await;
            }
            drop(permit);
        });
    }
}

pub async fn run_for_cluster(
    listener: TcpListener,
    engine: Arc<Engine>,
    cluster: Arc<Cluster>,
    loops: Arc<Loops>,
    lobby: Lobby,
) {
    // Until its data has loaded, the node is as good as down.
    while !cluster.has_started() {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    for (index, scans) in loops.clients.iter().enumerate().cycle() {
        let (stream, peer) = next_connection(|| listener.accept()).await;
        let (stream, config) = (Stream::Tcp(stream), engine.settings.current());
        let is_open = config.cluster_secrets().is_empty() && !config.tls.for_cluster;
        if is_barred(&config, peer.ip(), is_open) || tune(&stream, &config).is_err() {
            continue;
        }
        let (cluster, scans) = (cluster.clone(), scans.clone());
        let sweeper = sweeper(TABLE.runner(engine.clone()), engine.stats.of_loop(index));
        let serve = |seat| async move {
            if let Err(error) = cluster.serve(stream, scans, sweeper, || drop(seat)).await {
                tracing::debug!("lost {peer} on the cluster port: {error}");
            }
        };
        lobby.admit(serve).await;
    }
}

fn tune(stream: &Stream, config: &Config) -> io::Result<()> {
    let Some(stream) = stream.tcp() else { return Ok(()) };
    stream.set_nodelay(true)?;
    match config.tcp_keepalive_seconds {
        0 => Ok(()),
        idle => {
            let interval = (idle / u64::from(KEEPALIVE_PROBES)).max(1);
            let probes = TcpKeepalive::new()
                .with_time(Duration::from_secs(idle))
                .with_interval(Duration::from_secs(interval))
                .with_retries(KEEPALIVE_PROBES);
            SockRef::from(stream).set_tcp_keepalive(&probes)
        }
    }
}

/// Protected mode keeps other machines from a port that `is_open` to anyone.
fn is_barred(config: &Config, peer: IpAddr, is_open: bool) -> bool {
    config.protected_mode && is_open && !peer.to_canonical().is_loopback()
}

/// The client counts from now on, so `maxclients` bounds the handshakes too.
fn hand_over(
    stream: Stream,
    tls: Option<Arc<ServerConfig>>,
    (peer, local): (Endpoint, Endpoint),
    engine: &Arc<Engine>,
    loops: &Loops,
) {
    let earlier = engine.connections.accepted.fetch_add(1, Ordering::Relaxed);
    let index = earlier as usize % loops.clients.len();
    let client =
        engine.client(Presence::new(earlier + 1, peer, local).into(), engine.stats.of_loop(index));
    engine.connections.open.add(&client.presence);
    let (engine, replicas) = (engine.clone(), loops.replicas.clone());
    loops.clients[index].spawn(async move {
        match async { stream.moved_here()?.secured(tls, HANDSHAKE_PATIENCE).await }.await {
            Ok(stream) => Connection::new(stream, engine, client).serve(replicas).await,
            Err(error) => {
                tracing::debug!("lost the connection from {}: {error}", client.presence.address);
                engine.connections.open.remove(client.presence.id);
            }
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn keepalive_finds_a_dead_peer_in_twice_the_idle_time() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        for (idle, interval) in [(300, 100), (2, 1)] {
            let stream = Stream::connect("", "127.0.0.1", port, None).await.unwrap();
            let config = Config::from_args([format!("--tcp-keepalive={idle}")]).unwrap();
            tune(&stream, &config).unwrap();
            let socket = SockRef::from(&stream);
            assert_eq!(socket.tcp_keepalive_time().unwrap().as_secs(), idle);
            assert_eq!(socket.tcp_keepalive_interval().unwrap().as_secs(), interval);
            assert_eq!(socket.tcp_keepalive_retries().unwrap(), 3);
        }
    }

    #[test]
    fn protected_mode_refuses_other_machines_until_there_is_a_password() {
        let admits = |args: &[&str], peer: &str| {
            let config = Config::from_args(args).unwrap();
            !is_barred(
                &config,
                peer.parse().unwrap(),
                crate::acl::Acl::new(&TABLE.catalog, &config).unwrap().is_open(),
            )
        };
        assert!(["127.0.0.1", "::1", "::ffff:127.0.0.1"].iter().all(|peer| admits(&[], peer)));
        assert!(!admits(&[], "192.0.2.1"));
        assert!(!admits(&["--user", "app", "on", ">secret"], "192.0.2.1"));
        assert!(admits(&["--requirepass", "secret"], "192.0.2.1"));
        assert!(admits(&["--user", "default", "off"], "192.0.2.1"));
        assert!(admits(&["--protected-mode", "no"], "192.0.2.1"));
    }
}
