//! When a collection changes its encoding.

use crate::{config::CompactLimits, position::Seed};

/// What a collection needs to know in order to grow.
pub struct Rules {
    pub seed: Seed,
    pub limits: CompactLimits,
}

/// What a packed value is to clients, who can tell from OBJECT ENCODING and from a scan.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Standing {
    #[default]
    Compact,
    /// Redis would have converted it by now.
    Outgrown,
}

/// Whether a collection that has outgrown the settings stays packed all the same. A table takes some 300
/// bytes of its own, which is much for a hash of three fields with one long value.
pub(super) fn stays_packed(entries: usize, bytes: usize) -> bool {
    const MAX_ENTRIES: usize = 32;
    const MAX_BYTES: usize = 4096;
    entries <= MAX_ENTRIES && bytes <= MAX_BYTES
}
