//! The shape of the cluster under test, and the names of its keys.

use std::time::Duration;

pub const NODES: usize = 7;
/// A shard is a primary and its replicas. Node `n` starts in shard `n % SHARDS`.
pub const SHARDS: usize = 3;
pub const NODE_TIMEOUT: Duration = Duration::from_millis(2000);

/// Every key has one of these hash tags, and each tag has a slot of its own.
pub const TAGS: usize = 9;
pub const KEYS_PER_TAG: usize = 24;
/// Only this many of a tag's keys change after the first write. The rest show any later loss.
pub const BUSY_KEYS_PER_TAG: usize = 12;

pub const SLOTS: usize = 16384;
const TAG_NAMES: [&str; TAGS] = ["b", "c", "a", "f", "g", "d", "j", "k", "e"];

pub fn slot_of(tag: usize) -> usize {
    usize::from(crc16::State::<crc16::XMODEM>::calculate(TAG_NAMES[tag].as_bytes())) % SLOTS
}

/// The shard that has the tag's slot at first.
pub fn first_shard_of(tag: usize) -> usize {
    slot_of(tag) / SLOTS.div_ceil(SHARDS)
}

pub fn key(tag: usize, index: usize) -> String {
    format!("{{{}}}key{index}", TAG_NAMES[tag])
}

pub fn keys_of(tag: usize) -> impl Iterator<Item = String> {
    (0..KEYS_PER_TAG).map(move |index| key(tag, index))
}

/// It is written on every node, to learn which of them take writes for the tag.
pub fn probe_key(tag: usize) -> String {
    format!("{{{}}}probe", TAG_NAMES[tag])
}

pub fn tag_of(key: &str) -> Option<usize> {
    let (name, _) = key.strip_prefix('{')?.split_once('}')?;
    TAG_NAMES.iter().position(|&it| it == name)
}
