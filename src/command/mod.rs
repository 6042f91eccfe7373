//! The command table, and the one path on which every command runs.

mod acl;
mod admit;
mod attempt;
mod blocked;
mod blocking;
mod call;
mod client;
mod confirm;
mod context;
mod dispatch;
mod effects;
mod engine;
mod error;
mod failover;
mod family;
mod health;
mod held;
mod hold;
mod key_spec;
mod options;
mod paging;
mod pause;
mod replay;
mod route;
mod row;
mod scripting;
mod shutdown;
mod steps;
mod sweep;
mod table;
#[cfg(test)]
mod tests;
mod trace;
mod transfer;
mod wait;

pub use acl::Acl;
#[cfg(any(test, feature = "fuzz"))]
pub use acl::write_users;
pub use client::Client;
pub use engine::Engine;
pub use health::why_ping_fails;
pub use replay::Replay;
pub use shutdown::ShutdownOptions;
pub use table::TABLE;
pub use wait::{Ending, Sequel, Wait};
