//! The append-only file, in Redis 7's layout: a base, increments, and a manifest that lists them.

mod annotation;
mod manifest;
mod replay;
mod rewrite;
mod writer;

pub use manifest::Manifest;
pub use writer::Log;
