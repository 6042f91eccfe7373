//! Redis's flags and categories of commands.

use bitflags::bitflags;

bitflags! {
    /// Redis's command flags, in the order that COMMAND lists them.
    #[derive(Clone, Copy)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        const MOVABLEKEYS = 1 << 17;
        const ALLOW_BUSY = 1 << 18;
    }
}

/// Short names for the rows.
pub mod shorthand {
    use super::Flags;

    pub const FAST: Flags = Flags::FAST;
    /// The command may take more memory.
    pub const GROWS: Flags = Flags::DENYOOM;
    /// The command needs no data, so it can run whatever the state of the data.
    pub const ANY_TIME: Flags = Flags::LOADING.union(Flags::STALE);
    /// The command concerns the connection, so it has no place in a script.
    pub const SESSION: Flags = ANY_TIME.union(Flags::NOSCRIPT);
}

bitflags! {
    /// Redis's ACL categories, in the order that COMMAND lists them.
    #[derive(Clone, Copy)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Categories {
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::from_name(&str::from_utf8(name).ok()?.to_ascii_uppercase())
    }
}
