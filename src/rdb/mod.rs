//! Redis's file format, and the payloads of DUMP. Nothing here knows of files or the keyspace.

mod compress;
mod decode;
mod encode;
mod functions;
mod input;
mod lzf;
mod output;
mod packed;
mod payload;
mod reader;
mod stream;
#[cfg(test)]
mod tests;

use std::io;

use crc_fast::{CrcAlgorithm, Digest};

pub use compress::{Compressing, Draft};
pub use encode::Encode;
pub use functions::{dump_libraries, restore_libraries};
pub use output::Sink;
#[cfg(any(test, feature = "fuzz"))]
pub use payload::sealed;
pub use payload::{dump, restore};
pub use reader::{Reader, Record};

use crate::clock::Timestamp;

/// The version that is written. Redis 7.0 and later load it, and so does every Valkey.
const VERSION: u16 = 10;
const NEWEST_REDIS_VERSION: u16 = 14;
const VALKEY_VERSION: u16 = 80;

/// The byte before a key, which tells how its value is laid out.
mod kind {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const ZSET_WITH_TEXT_SCORES: u8 = 3;
    pub const HASH: u8 = 4;
    pub const ZSET: u8 = 5;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const ZSET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const ZSET_LISTPACK: u8 = 17;
    pub const LIST_OF_LISTPACKS: u8 = 18;
    pub const STREAM_WITH_COUNTS: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_WITH_ACTIVITY: u8 = 21;
    pub const STREAM_WITH_PRODUCERS: u8 = 26;
    pub const STREAM_WITH_RELEASES: u8 = 27;
    pub const ARRAY: u8 = 28;
}

/// The byte before anything else.
mod opcode {
    /// A key's module metadata in Redis, and an import of slots in Valkey.
    pub const FORK_SPECIFIC: u8 = 243;
    pub const SLOT_SIZES: u8 = 244;
    pub const FUNCTIONS: u8 = 245;
    pub const EARLY_FUNCTIONS: u8 = 246;
    pub const MODULE_STATE: u8 = 247;
    pub const IDLE_SECONDS: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const DATABASE_SIZES: u8 = 251;
    pub const DEADLINE_MILLIS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT: u8 = 254;
    pub const END: u8 = 255;
}

/// What may be said of a key beside its value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Metadata {
    pub deadline: Option<Timestamp>,
    pub heat: Option<Heat>,
}

/// How much a key has been used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Heat {
    IdleSeconds(u64),
    Frequency(u8),
}

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{0}")]
    Damaged(&'static str),
    /// It names what was found.
    #[error("{0}, which Keysweep does not support")]
    Unsupported(String),
}

type Result<T> = std::result::Result<T, Problem>;

/// The checksum that ends a file.
pub fn new_digest() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Redis)
}
