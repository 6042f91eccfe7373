//! A Redis-compatible server, sharded across cores, whose SCAN is exact.
//!
//! Most people want the `keysweep-server` program. This library starts the same server inside
//! another program:
//!
//! ```
//! use std::net::TcpListener;
//!
//! let config = keysweep::Config::from_args(["--save", "", "--metrics-port", "0"])?;
//! let listener = TcpListener::bind("127.0.0.1:0")?;
//! let url = format!("redis://{}", listener.local_addr()?);
//! let server = keysweep::Server::builder(config).listener(listener).start()?;
//!
//! let mut client = redis::Client::open(url)?.get_connection()?;
//! assert_eq!(redis::cmd("PING").query::<String>(&mut client)?, "PONG");
//! drop(server);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod acl;
mod admin;
mod allocator;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
mod boxed;
mod cli;
mod clients;
mod clock;
mod cluster;
mod commands;
mod config;
mod cursor;
mod dict;
mod engine;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzz;
mod glob;
mod journal;
mod keyspace;
mod lanes;
mod net;
mod number;
mod persistence;
mod position;
mod pubsub;
mod rdb;
mod replication;
mod resp;
mod scan;
mod script;
mod server;
mod slot;
mod spec;
mod stats;
#[cfg(test)]
mod testing;
mod throttle;
mod value;

pub use cli::run_tool;
pub use clock::Clock;
pub use config::{Config, ConfigError};
pub use server::{Builder, Server, StartError, run};
