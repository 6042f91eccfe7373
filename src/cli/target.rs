//! Where to connect and as whom, from the options, a URL and the environment, in that order.

use std::{env, fmt, os::unix::ffi::OsStringExt, time::Duration};

use percent_encoding::percent_decode_str;

use super::{Failure, Result, name::Escaped, options::ServerOptions};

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
        if self.host.contains(':') {
            write!(out, "[{host}]:{port}")
        } else {
            write!(out, "{host}:{port}")
        }
    }
}

pub struct Target {
    pub address: Address,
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
        let bad_url = Failure::Usage("the URL is not redis://[[user:]password@]host[:port][/db]");
        let url = options.url.as_deref().map_or(Some(Url::default()), Url::parse).ok_or(bad_url)?;
        let from_environment =
            || env::var_os("REDISCLI_AUTH").filter(|it| !it.is_empty()).map(OsStringExt::into_vec);
        Ok(Self {
            address: Address {
                host: options.host.or(url.host).unwrap_or_else(|| DEFAULT_HOST.to_owned()),
                port: options.port.or(url.port).unwrap_or(DEFAULT_PORT),
            },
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
    user: Option<Vec<u8>>,
    password: Option<Vec<u8>>,
    host: Option<String>,
    port: Option<u16>,
    db: Option<u32>,
}

impl Url {
    /// As in redis-cli, and unlike other URLs, a lone word before the `@` is the password.
    fn parse(text: &str) -> Option<Self> {
        let rest = ["redis://", "valkey://"].iter().find_map(|scheme| text.strip_prefix(scheme))?;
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
            user: Some(b"me".into()),
            password: Some(b"p@:/\xff".into()),
            host: Some("::1".into()),
            port: Some(7),
            db: Some(3),
        };
        assert_eq!(Url::parse("redis://me:p%40:%2F%ff@[::1]:7/3"), Some(full));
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
