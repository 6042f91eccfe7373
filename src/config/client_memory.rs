//! `maxmemory-clients`, which is a size or a share of `maxmemory`.

use super::{Config, parse};
use crate::number::parse_integer;

/// A lower limit counts as this, so that a slip leaves room to connect and correct it.
const MIN_BYTES: usize = 128 * 1024;

/// 0 of either is no limit.
#[derive(Clone, Copy)]
pub enum ClientMemory {
    Bytes(usize),
    Percent(u8),
}

impl Config {
    /// What all clients may take together, or 0 for no limit.
    pub(crate) fn max_client_bytes(&self) -> usize {
        match (self.client_memory, self.memory.limit) {
            (ClientMemory::Bytes(0), _) | (ClientMemory::Percent(_), 0) => 0,
            (ClientMemory::Bytes(bytes), _) => bytes.max(MIN_BYTES),
            (ClientMemory::Percent(percent), whole) => {
                ((whole as u128 * u128::from(percent) / 100) as usize).max(MIN_BYTES)
            }
        }
    }
}

pub(super) fn get(config: &Config) -> Vec<u8> {
    match config.client_memory {
        ClientMemory::Bytes(bytes) => bytes.to_string().into(),
        ClientMemory::Percent(percent) => format!("{percent}%").into(),
    }
}

pub(super) fn set(config: &mut Config, text: &[u8]) -> Result<(), String> {
    config.client_memory = match text.strip_suffix(b"%").and_then(parse_integer) {
        Some(0) => ClientMemory::Bytes(0),
        Some(percent @ 1..=100) => ClientMemory::Percent(percent as u8),
        Some(101..) => return Err("percentage argument must be less or equal to 100".to_owned()),
        _ => parse::memory(text, 0..=usize::MAX)
            .map(ClientMemory::Bytes)
            .map_err(|_| "argument must be a memory or percent value")?,
    };
    Ok(())
}
