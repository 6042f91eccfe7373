//! Connections of every kind: TCP, Unix sockets and TLS.

pub mod descriptors;
mod hangup;
mod stream;
pub mod tls;

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::Path,
    sync::Arc,
};

pub use hangup::has_stopped_sending;
pub use stream::Stream;

/// One end of a connection.
#[derive(Clone)]
pub enum Endpoint {
    Tcp(SocketAddr),
    /// The path that the server listens on.
    Unix(Arc<Path>),
}

impl Endpoint {
    /// A Unix socket is as near as the loopback address.
    pub fn ip(&self) -> IpAddr {
        match self {
            Self::Tcp(address) => address.ip(),
            Self::Unix(_) => Ipv4Addr::LOCALHOST.into(),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(out),
            Self::Unix(path) => write!(out, "{}:0", path.display()),
        }
    }
}
