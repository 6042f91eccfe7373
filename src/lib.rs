//! A Redis-compatible server, sharded across cores, whose SCAN is exact.
#![allow(dead_code, unused_imports)]
mod boxed;
mod clock;
mod config;
mod cursor;
mod dict;
mod glob;
mod number;
mod position;
mod resp;
mod slot;
#[cfg(test)]
mod testing;
mod value;
