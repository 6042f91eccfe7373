//! What must hold of the server for a command to run.

use super::flags::Flags;
use crate::keyspace::Conditions;

/// What a command or a transaction asks of the server.
#[derive(Clone, Copy, Default)]
pub struct Needs {
    /// It cannot run under any of these.
    pub obstacles: Conditions,
    pub memory: Memory,
    pub scripts: Scripts,
}

/// The widest kind of script that it runs.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scripts {
    #[default]
    None,
    Proved,
    /// It may come upon any key.
    Open,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Memory {
    #[default]
    Unneeded,
    /// Keys are evicted for it, but it runs even if that is not enough.
    Wanted,
    Required,
}

impl Needs {
    pub fn of(flags: Flags) -> Self {
        let mut obstacles =
            if flags.contains(Flags::WRITE) { Conditions::all() } else { Conditions::HOLDING_ALL };
        obstacles.set(Conditions::LOADING, !flags.contains(Flags::LOADING));
        obstacles.set(Conditions::STALE, !flags.contains(Flags::STALE));
        obstacles.set(Conditions::BUSY, !flags.contains(Flags::ALLOW_BUSY));
        let grows = flags.contains(Flags::DENYOOM);
        let memory = if grows { Memory::Required } else { Memory::Unneeded };
        Self { obstacles, memory, scripts: Scripts::None }
    }

    #[inline]
    pub fn writes(self) -> bool {
        self.obstacles.contains(Conditions::REPLICA)
    }

    /// Whether it writes, or may add to the journal all the same.
    #[inline]
    pub fn may_write(self) -> bool {
        self.obstacles.contains(Conditions::WRITES_PAUSED)
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            obstacles: self.obstacles | other.obstacles,
            memory: self.memory.max(other.memory),
            scripts: self.scripts.max(other.scripts),
        }
    }
}
