//! Whether a command may run: its form, the client's rights, the server's state, and memory.

use super::{
    Client, Engine,
    error::{Error, Result},
    row::{Command, Flags},
};
use crate::{
    keyspace::{Conditions, Room},
    resp::{Args, Protocol},
};

/// What a command or a transaction asks of the server.
#[derive(Clone, Copy, Default)]
pub struct Needs {
    /// It cannot run under any of these.
    pub obstacles: Conditions,
    pub memory: Memory,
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
        Self { obstacles, memory: if grows { Memory::Required } else { Memory::Unneeded } }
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
        Self { obstacles: self.obstacles | other.obstacles, memory: self.memory.max(other.memory) }
    }
}

#[inline]
pub fn check_request(
    command: &'static Command,
    client: &Client,
    args: Args<'_>,
    protocol: Protocol,
) -> Result {
    if !command.accepts(args) {
        return Err(Error::Arity(command.name));
    }
    if client.needs_password() && !command.flags.contains(Flags::NO_AUTH) {
        return Err(Error::NoAuth("Authentication required."));
    }
    if client.transaction.is_some() && command.flags.contains(Flags::NO_MULTI) {
        return Err(Error::other("Command not allowed inside a transaction"));
    }
    if protocol == Protocol::Resp2 && !command.suits_subscribers && client.presence.is_subscriber()
    {
        return Err(Error::other(format!(
            "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
            command.name
        )));
    }
    if client.is_monitor && command.flags.intersects(Flags::READONLY | Flags::WRITE) {
        return Err(Error::other("Replica can't interact with the keyspace"));
    }
    Ok(())
}

impl Engine {
    /// Fails for any of `obstacles` but a shutdown or a pause, which are to be waited out.
    #[cold]
    pub(super) fn check_obstacles(&self, obstacles: Conditions) -> Result {
        let has = |condition| obstacles.contains(condition);
        Err(if has(Conditions::BUSY) {
            Error::Busy
        } else if has(Conditions::REPLICA) {
            Error::ReadOnly
        } else if has(Conditions::LOADING) {
            Error::Loading
        } else if has(Conditions::STALE) {
            Error::Stale
        } else if has(Conditions::CLUSTER_FILE_FAILED) {
            let error = self.cluster.as_ref().and_then(|cluster| cluster.file_error());
            Error::ClusterFileFailed(error.unwrap_or_default())
        } else if has(Conditions::UNPROVEN) {
            Error::ClusterDown
        } else if has(Conditions::LOG_FAILED) {
            Error::LogFailed(self.persistence.log.report().error.unwrap_or_default())
        } else if has(Conditions::SAVE_FAILED) {
            Error::SaveFailed
        } else if has(Conditions::TOO_FEW_REPLICAS) {
            Error::TooFewReplicas
        } else {
            return Ok(());
        })
    }

    /// Evicts keys until memory is within the limit, and tells whether it is.
    pub async fn make_room(&self, rng: &mut fastrand::Rng) -> bool {
        loop {
            let all = self.keyspace.layout().all_shards();
            // Whoever asks will find the server busy too.
            let locked = self.keyspace.lock_unless_busy(all).await;
            let room = locked.map_or(Room::Enough, |mut access| access.make_room(rng));
            if room != Room::NotYet {
                return room == Room::Enough;
            }
            tokio::task::yield_now().await;
        }
    }
}
