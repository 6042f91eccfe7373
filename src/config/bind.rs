//! The addresses of the `bind` setting.

use std::{
    fmt, io,
    net::{SocketAddr, ToSocketAddrs},
};

#[derive(Clone)]
pub struct BindAddress {
    host: String,
    /// Written with a leading `-`: the server starts even if the machine has no such address.
    pub optional: bool,
}

impl BindAddress {
    pub(super) fn loopback() -> Vec<Self> {
        ["127.0.0.1", "-::1"].map(Self::new).into()
    }

    pub(super) fn new(text: &str) -> Self {
        let host = text.strip_prefix('-');
        Self { host: host.unwrap_or(text).to_owned(), optional: host.is_some() }
    }

    pub fn resolve(&self, port: u16) -> io::Result<SocketAddr> {
        let host = match self.host.as_str() {
            "*" => "0.0.0.0",
            "::*" => "::",
            host => host,
        };
        let first_ipv4_if_any = (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
        first_ipv4_if_any.ok_or_else(|| io::ErrorKind::AddrNotAvailable.into())
    }
}

impl fmt::Display for BindAddress {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}", if self.optional { "-" } else { "" }, self.host)
    }
}
