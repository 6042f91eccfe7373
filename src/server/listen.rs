//! Opening the ports.

use std::{
    io::{self, ErrorKind},
    net::{SocketAddr, TcpListener},
};

use socket2::{Domain, Socket, Type};

use super::StartError;
use crate::config::{BUS_PORT_OFFSET, Config, DEFAULT_METRICS_PORT};

pub fn for_clients(config: &Config) -> Result<Vec<TcpListener>, StartError> {
    if config.port == 0 {
        return Err(StartError::about("bad 'port'")(io::Error::other(
            "0 leaves nothing to listen on",
        )));
    }
    bind_all(config, "port", config.port)
}

/// If the default port is taken, this turns the page off in `config`.
pub fn for_metrics(config: &mut Config) -> Result<Vec<TcpListener>, StartError> {
    match config.metrics_port {
        Some(0) => Ok(Vec::new()),
        Some(port) => bind_all(config, "metrics-port", port),
        None => bind_all(config, "metrics-port", DEFAULT_METRICS_PORT).or_else(|error| {
            tracing::warn!("serving no metrics: {error}");
            config.metrics_port = Some(0);
            Ok(Vec::new())
        }),
    }
}

/// This puts the port that it chose in `config`.
pub fn for_cluster(config: &mut Config) -> Result<Vec<TcpListener>, StartError> {
    if !config.cluster.is_on {
        return Ok(Vec::new());
    }
    if config.cluster.port == 0 {
        let problem = || {
            StartError::about("bad 'port'")(io::Error::other(
                "it is too high for the default 'cluster-port'",
            ))
        };
        config.cluster.port = config.port.checked_add(BUS_PORT_OFFSET).ok_or_else(problem)?;
    }
    bind_all(config, "cluster-port", config.cluster.port)
}

/// Takes over a listener that the embedding program opened.
pub fn adopt(
    listener: TcpListener,
    note_port: impl FnOnce(u16),
) -> Result<TcpListener, StartError> {
    let address = listener.set_nonblocking(true).and_then(|()| listener.local_addr());
    note_port(address.map_err(StartError::about("cannot use the listener"))?.port());
    Ok(listener)
}

fn bind_all(config: &Config, setting: &str, port: u16) -> Result<Vec<TcpListener>, StartError> {
    let mut listeners = Vec::new();
    for address in &config.bind {
        match address.resolve(port).and_then(|address| bind(address, config.tcp_backlog)) {
            Ok(listener) => listeners.push(listener),
            Err(error) if address.optional && error.kind() != ErrorKind::AddrInUse => {
                tracing::debug!("not listening on the optional address {address}: {error}");
            }
            Err(error) => {
                return Err(StartError::about(format!(
                    "cannot listen on {setting} {port} (bind {address})"
                ))(error));
            }
        }
    }
    if listeners.is_empty() {
        return Err(StartError::about(format!("cannot listen on {setting} {port}"))(
            io::Error::other("no 'bind' address is available"),
        ));
    }
    Ok(listeners)
}

fn bind(address: SocketAddr, backlog: i32) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    Ok(socket.into())
}
