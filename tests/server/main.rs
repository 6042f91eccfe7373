//! The server as its users meet it, over TCP. One program holds all of these tests, because each
//! further one would have to be linked.

mod atomicity;
mod clients;
mod connections;
mod expiry;
mod metrics;
mod process;
mod scan;
mod scan_under_writes;
#[path = "../support/mod.rs"]
mod support;
mod transcripts;
