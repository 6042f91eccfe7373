//! In a cluster: whether a command's keys are this node's to serve.

use std::time::Instant;

use smallvec::SmallVec;

use super::client::{Client, Transaction};
use crate::{
    cluster::{Cluster, Endpoints, NodeId},
    keyspace::Access,
    resp::Args,
    slot::Slot,
    spec::{Error, Flags, Needs, Result, Spec},
};

pub type Keys<'a> = SmallVec<[&'a [u8]; 4]>;

/// For EXEC, those of the whole transaction.
pub fn keys_of<'a>(
    command: &Spec,
    transaction: Option<&'a Transaction>,
    args: Args<'a>,
) -> Keys<'a> {
    let mut keys = Keys::new();
    let mut add = |command: &Spec, args: Args<'a>| {
        let specs = command.key_specs.iter().filter(|_| command.is_routed);
        specs.for_each(|spec| keys.extend(spec.keys(args)));
    };
    match transaction.filter(|_| command.is_exec()) {
        Some(transaction) => {
            transaction.queue.iter().for_each(|(command, args)| add(command, args.as_args()))
        }
        None => add(command, args),
    }
    keys
}

/// With no `db`, the command is only being queued, and which keys exist is left for EXEC.
pub fn check(
    cluster: &Cluster,
    (command, needs): (&Spec, Needs),
    client: &mut Client,
    args: Args<'_>,
    db: Option<&Access<'_>>,
) -> Result {
    let (routing, now) = (&mut client.routing, client.pace.mark());
    let (view, keys) =
        (cluster.refresh(&mut routing.view), keys_of(command, client.transaction.as_ref(), args));
    if needs.writes() && view.me.primary.is_none() {
        cluster.has_lease(now).then_some(()).ok_or(Error::ClusterDown)?;
        routing.unconfirmed = routing.unconfirmed.or(db.map(|_| view.me.depositions));
    }
    let Some(slot) = keys.first().map(|key| Slot::of(key)) else { return Ok(()) };
    if keys[1..].iter().any(|key| Slot::of(key) != slot) {
        return Err(Error::CrossSlot);
    }
    let owner = view.owner(slot).ok_or(Error::SlotNotServed)?;
    if !cluster.is_up(view, client.config.cluster.needs_full_coverage, now) {
        return Err(Error::ClusterDown);
    }
    let is_channel = command.flags.contains(Flags::PUBSUB);
    let missing = || {
        db.filter(|_| !is_channel)
            .map_or(0, |db| keys.iter().filter(|key| db.peek(key).is_none()).count())
    };
    let place = |id: NodeId| {
        let endpoints = &view.topology.nodes[&id].profile.endpoints;
        format!(
            "{slot} {}:{}",
            host(endpoints, &client.config, client.presence.local_address.ip()),
            endpoints.port
        )
    };
    let (migration, is_mine) = (view.migration(slot), owner == view.my_id);
    let is_asking = routing.is_asking || command.flags.contains(Flags::ASKING);
    match migration {
        Some(migration) if is_mine && migration.is_migrating && missing() == keys.len() => {
            client.stats.ask_redirects.add(1);
            Err(Error::Ask(place(migration.target)))
        }
        Some(migration) if is_mine && migration.is_migrating && missing() > 0 => {
            Err(Error::TryAgain)
        }
        _ if is_mine && db.is_some() && cluster.is_releasing(slot) => Err(Error::TryAgain),
        _ if is_mine => Ok(()),
        Some(migration)
            if migration.target == view.my_id && migration.is_importing && is_asking =>
        {
            if keys.iter().any(|key| *key != keys[0]) && missing() > 0 {
                Err(Error::TryAgain)
            } else {
                Ok(())
            }
        }
        _ if (routing.reads_replicas || is_channel)
            && !needs.writes()
            && view.me.primary == Some(owner) =>
        {
            Ok(())
        }
        _ => {
            client.stats.moved_redirects.add(1);
            Err(Error::Moved(place(owner)))
        }
    }
}

/// What a client that came in at `local` is to connect to. A node that has met no other may not know
/// its own address.
pub fn host(
    endpoints: &Endpoints,
    config: &crate::config::Config,
    local: std::net::IpAddr,
) -> String {
    match (&*endpoints.hostname, &*endpoints.ip) {
        (hostname, _) if config.cluster.prefers_hostnames && !hostname.is_empty() => {
            hostname.to_owned()
        }
        (_, "") => local.to_string(),
        (_, ip) => ip.to_owned(),
    }
}

/// Whether the replies to a client's writes may leave. The process may have stood still since it
/// made them, and a replica taken over without them.
#[inline]
pub fn may_acknowledge(cluster: Option<&Cluster>, client: &mut Client) -> bool {
    let (Some(before), Some(cluster)) = (client.routing.unconfirmed.take(), cluster) else {
        return true;
    };
    cluster.has_lease(Instant::now())
        && cluster.refresh(&mut client.routing.view).me.depositions == before
}
