//! The command table, and the one path on which every command runs.

mod client;
mod context;
mod dispatch;
mod engine;
mod error;
mod family;
mod key_spec;
mod options;
mod row;
mod table;
#[cfg(test)]
mod tests;

pub use client::Client;
pub use engine::Engine;
pub use table::TABLE;
