//! Whether a command may run: its form, the client's rights, the server's state, and memory.

use std::time::Duration;

use super::{client::Client, route, state::Engine};
use crate::{
    acl::{Attempt, Denial},
    config::MemoryConfig,
    keyspace::{self, Access, Conditions, Room},
    resp::{Args, Protocol},
    spec::{Error, Flags, Needs, Nesting, Result, Spec},
};

#[inline]
pub fn check_request(
    command: &'static Spec,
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

/// Whether the client's user may make this request. A refusal goes into the ACL log.
#[inline]
pub fn authorize(
    client: &Client,
    command: &'static Spec,
    args: Args<'_>,
    nesting: Nesting,
) -> Result {
    if client.user.is_unrestricted {
        return Ok(());
    }
    client.user.check(command, args).map_err(|denial| deny(client, &denial, nesting))
}

#[cold]
fn deny(client: &Client, denial: &Denial<'_>, nesting: Nesting) -> Error {
    client.note_refusal(Attempt::new(
        denial.reason,
        nesting,
        denial.object,
        client.user.name.as_bytes(),
    ));
    let message = denial.brief(&client.user.name);
    match nesting {
        Nesting::Script => Error::other(format!("ACL failure in script: {message}")),
        _ => Error::NoPermission(message),
    }
}

/// With its stripes locked. If not, and there is no error, it is to wait.
#[inline(always)]
pub fn may_run(
    engine: &Engine,
    (command, needs): (&Spec, Needs),
    client: &mut Client,
    args: Args<'_>,
    db: &Access<'_>,
) -> Result<bool> {
    let obstacles = db.conditions() & needs.obstacles;
    // This comes first, so that no write is sent after a key whose move may yet be undone.
    if needs.may_write() && engine.transfers.has_any() && obstacles.is_empty() {
        let keys = route::keys_of(command, client.transaction.as_ref(), args);
        if has_queued_sweep(command, client) || keys.iter().any(|key| engine.transfers.holds(key)) {
            return Ok(false);
        }
    }
    if let Some(cluster) =
        engine.cluster.as_ref().filter(|_| !obstacles.contains(Conditions::LOADING))
    {
        route::check(cluster, (command, needs), client, args, Some(db))?;
    }
    if !obstacles.is_empty() {
        return check_obstacles(engine, obstacles).map(|()| false);
    }
    Ok(true)
}

/// Whether `command` is an EXEC that will run a SCANDEL, whose keys cannot be known beforehand.
fn has_queued_sweep(command: &Spec, client: &Client) -> bool {
    let transaction = client.transaction.iter().filter(|_| command.is_exec());
    transaction.flat_map(|it| &it.queue).any(|(row, _)| row.is_scan && row.needs.writes())
}

/// Fails for any of `obstacles` but a shutdown or a pause, which are to be waited out.
#[cold]
pub fn check_obstacles(engine: &Engine, obstacles: Conditions) -> Result {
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
        let error = engine.cluster.as_ref().and_then(|cluster| cluster.file_error());
        Error::ClusterFileFailed(error.unwrap_or_default())
    } else if has(Conditions::UNPROVEN) {
        Error::ClusterDown
    } else if has(Conditions::LOG_FAILED) {
        Error::LogFailed(engine.persistence.log.report().error.unwrap_or_default())
    } else if has(Conditions::SAVE_FAILED) {
        Error::SaveFailed
    } else if has(Conditions::TOO_FEW_REPLICAS) {
        Error::TooFewReplicas
    } else {
        return Ok(());
    })
}

/// Evicts keys until memory is within the limit, and tells whether it is.
pub async fn make_room(engine: &Engine, config: &MemoryConfig, rng: &mut fastrand::Rng) -> bool {
    const LOCKED_POLL_INTERVAL: Duration = Duration::from_millis(1);
    let mut config = *config;
    loop {
        match keyspace::make_room(&engine.keyspace, &config, rng).await {
            Room::Enough => return true,
            Room::None => return false,
            Room::NotYet => tokio::task::yield_now().await,
            // Whoever asks will find the server busy too.
            Room::Locked if engine.keyspace.conditions.get().contains(Conditions::BUSY) => {
                return true;
            }
            Room::Locked => tokio::time::sleep(LOCKED_POLL_INTERVAL).await,
        }
        config = engine.settings.current().memory;
    }
}
