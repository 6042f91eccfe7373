//! The server as its users meet it, over TCP. One program holds all of these tests, because each
//! further one would have to be linked.

mod atomicity;
mod cli;
mod clients;
mod cluster;
mod connections;
mod crashes;
mod cursor_journey;
mod disk_faults;
mod eviction;
mod expiry;
mod hyperloglog;
mod log;
mod metrics;
mod monitoring;
mod peers;
mod process;
mod replication;
mod scan;
mod scan_filters;
mod scan_under_writes;
mod scandel;
mod scripting;
mod snapshots;
mod sort;
mod streams;
#[path = "../support/mod.rs"]
mod support;
mod transcripts;
