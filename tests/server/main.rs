//! The server as its users meet it, over TCP. One program holds all of these tests, because each
//! further one would have to be linked.

mod access;
mod acl;
mod applications;
mod atomicity;
mod blocking;
mod cli;
mod clients;
mod cluster;
mod config_files;
mod connections;
mod crashes;
mod cursor_journey;
mod deploy;
mod descriptors;
mod differential;
mod disk_faults;
mod eviction;
mod expiry;
mod hyperloglog;
mod limits;
mod linearizability;
mod log;
mod manual;
mod metrics;
mod monitoring;
mod operations;
mod peers;
mod prefix_index;
mod process;
mod pubsub;
mod replication;
mod scan;
mod scan_filters;
mod scan_under_writes;
mod scandel;
mod scripting;
mod sentinel;
mod set_aside;
mod snapshots;
mod sort;
mod streams;
#[path = "../support/mod.rs"]
mod support;
mod tls;
mod transcripts;
