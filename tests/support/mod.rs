//! What the tests and the benchmarks share: a plain client, and ways to start servers.

// Each program that includes this uses a part of it.
#![allow(dead_code, unused_imports)]

mod certificates;
mod client;
mod data;
mod embedded;
mod process;
mod proxy;
mod router;
mod tool;
mod value;

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

pub use certificates::Certificates;
pub use client::{Client, client_field, encode};
pub use data::{WRITES, assert_same_data, contents, describe_stream, random_word, write_at_random};
pub use embedded::{Embedded, metric, metrics_page};
pub use process::{Process, free_port, limit_files, path_from, run};
pub use proxy::Proxy;
pub use router::Router;
pub use tool::{Ended, Tool};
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

/// The lock stripe of a key that starts with a `{tag}`.
pub fn stripe_of(key: &str) -> u16 {
    const SLOTS: u16 = 16_384;
    const SLOTS_PER_STRIPE: u16 = 64;
    let (tag, _) = key.strip_prefix('{').and_then(|rest| rest.split_once('}')).unwrap();
    crc16::State::<crc16::XMODEM>::calculate(tag.as_bytes()) % SLOTS / SLOTS_PER_STRIPE
}

/// Splits settings, in which `''` is the empty word.
fn words(settings: &str) -> impl Iterator<Item = &str> {
    settings.split_whitespace().map(|word| word.trim_matches('\''))
}

/// Tells other threads to stop, also when the test fails.
pub struct SetOnDrop<'a>(pub &'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
