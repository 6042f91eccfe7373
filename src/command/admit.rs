//! Whether a command may run: its form, the client's rights, the server's state, and memory.

use super::{
    Client, Engine,
    error::{Error, Result},
    row::{Command, Flags},
};
use crate::{
    keyspace::{Conditions, Room},
    resp::Args,
};

/// What a command or a transaction asks of the server.
#[derive(Clone, Copy, Default)]
pub struct Needs {
    /// It cannot run under any of these.
    pub obstacles: Conditions,
    pub memory: bool,
}

impl Needs {
    pub fn of(flags: Flags) -> Self {
        let mut obstacles = Conditions::all();
        obstacles.set(Conditions::LOADING, !flags.contains(Flags::LOADING));
        obstacles.set(Conditions::STALE, !flags.contains(Flags::STALE));
        if !flags.contains(Flags::WRITE) {
            obstacles &= Conditions::LOADING | Conditions::STALE;
        }
        Self { obstacles, memory: flags.contains(Flags::DENYOOM) }
    }

    #[inline]
    pub fn writes(self) -> bool {
        self.obstacles.contains(Conditions::REPLICA)
    }

    pub fn and(self, other: Self) -> Self {
        Self { obstacles: self.obstacles | other.obstacles, memory: self.memory || other.memory }
    }
}

#[inline]
pub fn check_request(command: &'static Command, client: &Client, args: Args<'_>) -> Result {
    if !command.accepts(args) {
        return Err(Error::Arity(command.name));
    }
    if client.needs_password() && !command.flags.contains(Flags::NO_AUTH) {
        return Err(Error::NoAuth("Authentication required."));
    }
    if client.transaction.is_some() && command.flags.contains(Flags::NO_MULTI) {
        return Err(Error::other("Command not allowed inside a transaction"));
    }
    Ok(())
}

impl Engine {
    /// Fails for any of `obstacles` but a shutdown or a pause, which are to be waited out.
    #[cold]
    pub(super) fn check_obstacles(&self, obstacles: Conditions) -> Result {
        let has = |condition| obstacles.contains(condition);
        Err(if has(Conditions::REPLICA) {
            Error::ReadOnly
        } else if has(Conditions::LOADING) {
            Error::Loading
        } else if has(Conditions::STALE) {
            Error::Stale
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
            let room = self.keyspace.lock_all().await.make_room(rng);
            if room != Room::NotYet {
                return room == Room::Enough;
            }
            tokio::task::yield_now().await;
        }
    }
}
