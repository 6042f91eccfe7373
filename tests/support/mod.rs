//! What the tests and the benchmarks share: a plain client, and ways to start servers.

// Each program that includes this uses a part of it.
#![allow(dead_code, unused_imports)]

mod client;
mod embedded;
mod process;
mod value;

use std::{
    thread,
    time::{Duration, Instant},
};

pub use client::{Client, encode};
pub use embedded::Embedded;
pub use process::{Process, free_port, run};
pub use value::Value;

/// How long anything may take before a test gives up.
pub const PATIENCE: Duration = Duration::from_secs(120);

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(2));
    }
}
