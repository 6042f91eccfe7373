//! Admitting clients, and dealing them to the event loops in turn.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpListener, TcpStream},
    runtime::Handle,
};

use super::connection::{self, Connection};
use crate::{
    clients::Presence,
    cluster::Cluster,
    command::{Client, Engine},
    config::Config,
    keyspace::Conditions,
};

/// The pause after a failure to accept, which mostly means that file descriptors have run out.
const RETRY_DELAY: Duration = Duration::from_millis(100);
/// Clients wait out a load of less than this at start-up, rather than get LOADING, as with Redis.
const QUICK_LOAD_BYTES: u64 = 2 << 20;

pub async fn next_connection(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(connection) => return connection,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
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

pub async fn run(listener: TcpListener, engine: Arc<Engine>, loops: Arc<Loops>) {
    while engine.keyspace.conditions.get().contains(Conditions::LOADING)
        && engine.persistence.progress.done.load(Ordering::Relaxed) < QUICK_LOAD_BYTES
    {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    loop {
        let (stream, peer) = next_connection(&listener).await;
        let config = engine.settings.current();
        if let Some(reason) = refusal(&config, peer.ip(), engine.connections.open.len()) {
            engine.connections.rejected.fetch_add(1, Ordering::Relaxed);
            tokio::spawn(connection::refuse(stream, reason));
        } else if let Err(error) = hand_over(stream, peer, &config, &engine, &loops) {
            tracing::debug!("lost the connection from {peer}: {error}");
        }
    }
}

/// Other nodes need no password, so protected mode is all that guards this port.
pub async fn run_for_cluster(
    listener: TcpListener,
    engine: Arc<Engine>,
    cluster: Arc<Cluster>,
    loops: Arc<Loops>,
) {
    // Until its data has loaded and its Raft has started, the node is as good as down.
    while !cluster.has_started() {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    for (index, scans) in loops.clients.iter().enumerate().cycle() {
        let (stream, peer) = next_connection(&listener).await;
        let config = engine.settings.current();
        if refusal(&config, peer.ip(), 0).is_none() && keep_alive(&stream, &config).is_ok() {
            let sweeper = engine.sweeper(engine.stats.of_loop(index));
            tokio::spawn(cluster.clone().serve(stream, scans.clone(), sweeper));
        }
    }
}

fn keep_alive(stream: &TcpStream, config: &Config) -> io::Result<()> {
    match config.tcp_keepalive_seconds {
        0 => Ok(()),
        idle => SockRef::from(stream)
            .set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(idle))),
    }
}

fn refusal(config: &Config, peer: IpAddr, open_connections: usize) -> Option<&'static str> {
    if config.protected_mode && config.password.is_empty() && !peer.to_canonical().is_loopback() {
        return Some(
            "DENIED Keysweep is in protected mode: with no password set, it serves only clients on its own \
             machine. Set 'requirepass', or turn 'protected-mode' off.",
        );
    }
    (open_connections >= config.max_clients).then_some("ERR max number of clients reached")
}

fn hand_over(
    stream: TcpStream,
    peer: SocketAddr,
    config: &Config,
    engine: &Arc<Engine>,
    loops: &Loops,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    keep_alive(&stream, config)?;
    let earlier = engine.connections.accepted.fetch_add(1, Ordering::Relaxed);
    let index = earlier as usize % loops.clients.len();
    let presence = Presence::new(earlier + 1, peer, stream.local_addr()?);
    let client = Client::new(engine, presence.into(), engine.stats.of_loop(index));
    let stream = stream.into_std()?;
    let _entered = loops.clients[index].enter();
    tokio::spawn(
        Connection::new(stream.try_into()?, engine.clone(), client).serve(loops.replicas.clone()),
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn protected_mode_refuses_other_machines_until_there_is_a_password() {
        let admits = |args: &[&str], peer: &str| {
            refusal(&Config::from_args(args).unwrap(), peer.parse().unwrap(), 0).is_none()
        };
        assert!(["127.0.0.1", "::1", "::ffff:127.0.0.1"].iter().all(|peer| admits(&[], peer)));
        assert!(!admits(&[], "192.0.2.1"));
        assert!(admits(&["--requirepass", "secret"], "192.0.2.1"));
        assert!(admits(&["--protected-mode", "no"], "192.0.2.1"));
    }
}
