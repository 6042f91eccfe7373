//! Opening the ports.

use std::{
    fs::{self, Permissions},
    io::{self, ErrorKind},
    net::{SocketAddr, TcpListener},
    os::{
        fd::OwnedFd,
        unix::{
            fs::{FileTypeExt, PermissionsExt},
            net::{UnixListener, UnixStream},
        },
    },
    path::Path,
    sync::Arc,
};

use socket2::{Domain, SockAddr, Socket, Type};

use super::StartError;
use crate::config::{BUS_PORT_OFFSET, Config, DEFAULT_METRICS_PORT};

pub struct Listeners {
    pub plain: Vec<TcpListener>,
    pub tls: Vec<TcpListener>,
    pub unix: Option<(UnixListener, SocketFile)>,
    pub metrics: Vec<TcpListener>,
    pub cluster: Vec<TcpListener>,
}

/// The file of a Unix socket, which goes when this does.
pub struct SocketFile(pub Arc<Path>);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub fn for_clients(config: &Config) -> Result<Vec<TcpListener>, StartError> {
    if config.port == 0
        && config.tls.port == 0
        && (config.socket_path().is_none() || config.cluster.is_on)
    {
        return Err(StartError::about("bad 'port'")(io::Error::other(
            "0 leaves nothing to listen on",
        )));
    }
    bind_all(config, "port", config.port)
}

pub fn for_tls(config: &Config) -> Result<Vec<TcpListener>, StartError> {
    bind_all(config, "tls-port", config.tls.port)
}

/// A socket that a dead server has left is replaced.
pub fn for_unix(config: &Config) -> Result<Option<(UnixListener, SocketFile)>, StartError> {
    let Some(path) = config.socket_path() else { return Ok(None) };
    let listen = || {
        let is_socket = fs::symlink_metadata(&path).is_ok_and(|it| it.file_type().is_socket());
        if is_socket
            && UnixStream::connect(&path).is_err_and(|it| it.kind() == ErrorKind::ConnectionRefused)
        {
            fs::remove_file(&path)?;
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        socket.bind(&SockAddr::unix(&path)?)?;
        let file = SocketFile(path.as_path().into());
        if config.access.socket_mode != 0 {
            fs::set_permissions(&path, Permissions::from_mode(config.access.socket_mode))?;
        }
        socket.listen(config.tcp_backlog)?;
        Ok(Some((OwnedFd::from(socket).into(), file)))
    };
    listen().map_err(StartError::about(format!("cannot listen on unixsocket {}", path.display())))
}

/// If the default port is taken, this turns the page off in `config`.
pub fn for_metrics(config: &mut Config) -> Result<Vec<TcpListener>, StartError> {
    match config.metrics_port {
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
        config.cluster.port =
            config.peer_port().checked_add(BUS_PORT_OFFSET).ok_or_else(problem)?;
    }
    let is_guarded = !config.cluster_secrets().is_empty() || config.tls.for_cluster;
    if !is_guarded && !config.protected_mode {
        tracing::warn!(
            "with no 'cluster-secret', whoever reaches the cluster port has every right"
        );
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

/// Port 0 is none.
fn bind_all(config: &Config, setting: &str, port: u16) -> Result<Vec<TcpListener>, StartError> {
    let mut listeners = Vec::new();
    if port == 0 {
        return Ok(listeners);
    }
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
