//! Clusters of real processes under faults. Each node needs a loopback address of its own, and a
//! limit that is set from outside, so these run only on Linux.

#![cfg(target_os = "linux")]

mod checkers;
mod harness;
mod seeds;
#[path = "../support/mod.rs"]
mod support;
mod upgrade;
