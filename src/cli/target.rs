//! Where to connect and as whom, from the options, a URL and the environment, in that order.

use std::{env, fmt, io, os::unix::ffi::OsStringExt, path::PathBuf, sync::Arc, time::Duration};

use percent_encoding::percent_decode_str;

use super::{Failure, Result, name::Escaped, options::ServerOptions};
use crate::net::tls::{Basis, ClientConfig, Identity, Trust};

const DEFAULT_HOST: &str = "127.0.0.1";
const DEFAULT_PORT: u16 = 6379;

#[derive(Clone, PartialEq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (host, port) = (Escaped(self.host.as_bytes()), self.port);
        if port == 0 {
            host.fmt(out)
        } else if self.host.contains(':') {
            write!(out, "[{host}]:{port}")
        } else {
            write!(out, "{host}:{port}")
        }
    }
}

pub enum Transport {
    Tcp,
    /// With the name to ask for, if it is not the host's.
    Tls(Arc<ClientConfig>, Option<String>),
    Unix(PathBuf),
}

impl Transport {
    fn new(options: &ServerOptions, url: &Url) -> Result<Self> {
        if !options.tls && !url.is_secure {
            if options.cacert.is_some() || options.cert.is_some() || options.sni.is_some() {
                return Err(Failure::Usage("--cacert, --cert and --sni need --tls"));
            }
            return Ok(options.socket.clone().map_or(Self::Tcp, Self::Unix));
        }
        let authority = options.cacert.as_deref().ok_or(Failure::Usage("TLS needs --cacert"))?;
        let identity = options
            .cert
            .as_deref()
            .zip(options.key.as_deref())
            .map(|(cert, key)| Identity(cert, key));
        let trust = if options.sni.is_some() { Trust::SignedAndNamed } else { Trust::Signed };
        let config = Basis::new(&[authority], "", "").and_then(|it| it.client(identity, trust));
        Ok(Self::Tls(
            config.map_err(|it| Failure::Setup(io::Error::other(it)))?.into(),
            options.sni.clone(),
        ))
    }
}

pub struct Target {
    /// For a Unix socket, its path and port 0.
    pub address: Address,
    pub transport: Transport,
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
    pub db: u32,
    /// How long any one step on a socket may take.
    pub timeout: Duration,
    pub retry_for: Duration,
}

impl Target {
    pub fn new(options: ServerOptions) -> Result<Self> {
        // The message does not repeat the URL, which may hold a password.
        let bad_url =
            Failure::Usage("the URL is not redis[s]://[[user:]password@]host[:port][/db]");
        let url = options.url.as_deref().map_or(Some(Url::default()), Url::parse).ok_or(bad_url)?;
        let from_environment =
            || env::var_os("REDISCLI_AUTH").filter(|it| !it.is_empty()).map(OsStringExt::into_vec);
        let transport = Transport::new(&options, &url)?;
        let address = match &transport {
            Transport::Unix(path) => Address { host: path.display().to_string(), port: 0 },
            _ => Address {
                host: options.host.or(url.host).unwrap_or_else(|| DEFAULT_HOST.to_owned()),
                port: options.port.or(url.port).unwrap_or(DEFAULT_PORT),
            },
        };
        Ok(Self {
            address,
            transport,
            user: options.user.map(OsStringExt::into_vec).or(url.user),
            password: options
                .password
                .map(OsStringExt::into_vec)
                .or(url.password)
                .or_else(from_environment),
            db: options.db.or(url.db).unwrap_or(0),
            timeout: options.timeout,
            retry_for: options.retry_for,
        })
    }
}

#[derive(Debug, Default, PartialEq)]
struct Url {
    is_secure: bool,
    user: Option<Vec<u8>>,
    password: Option<Vec<u8>>,
    host: Option<String>,
    port: Option<u16>,
    db: Option<u32>,
}

impl Url {
    /// As in redis-cli, and unlike other URLs, a lone word before the `@` is the password.
    fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.split_once("://")?;
        let is_secure =
            ["redis", "valkey", "rediss", "valkeys"].iter().position(|it| *it == scheme)? >= 2;
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        let (place, db) = rest.split_once('/').unwrap_or((rest, ""));
        let (host, port) = match place.strip_prefix('[') {
            Some(place) => {
                place.split_once("]:").or_else(|| Some((place.strip_suffix(']')?, "")))?
            }
            None => place.split_once(':').unwrap_or((place, "")),
        };
        let decode = |text| percent_decode_str(text).collect();
        Some(Self {
            is_secure,
            user: given(user).map(decode),
            password: given(password).map(decode),
            host: given(host).map(String::from),
            port: given(port).map(str::parse).transpose().ok()?,
            db: given(db).map(str::parse).transpose().ok()?,
        })
    }
}

fn given(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_read_as_redis_cli_reads_them() {
        let full = Url {
            is_secure: true,
            user: Some(b"me".into()),
            password: Some(b"p@:/\xff".into()),
            host: Some("::1".into()),
            port: Some(7),
            db: Some(3),
        };
        assert_eq!(Url::parse("rediss://me:p%40:%2F%ff@[::1]:7/3"), Some(full));
        for text in ["redis://secret@", "valkey://:secret@/"] {
            assert_eq!(
                Url::parse(text),
                Some(Url { password: Some(b"secret".into()), ..Url::default() })
            );
        }
        for bad in ["host", "http://host", "redis://host:x", "redis://host/x", "redis://[::1"] {
            assert_eq!(Url::parse(bad), None, "{bad}");
        }
    }
}
