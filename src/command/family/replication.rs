//! Primaries and replicas.

use std::time::Instant;

use super::prelude::*;
use crate::{
    cluster::NodeId,
    command::{Sequel, Wait},
    config::Address,
    replication::{LinkState, SyncRequest},
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let admin = Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_ASYNC_LOADING;
    let follower = |name| Command::new(name, 3, replicaof).with(admin | Flags::STALE).scope(Scope::All);
    vec![
        follower("replicaof"),
        follower("slaveof"),
        Command::new("role", 1, role).with(SESSION | FAST).category(Categories::ADMIN | Categories::DANGEROUS),
        Command::new("wait", 3, wait).with(Flags::BLOCKING).category(Categories::CONNECTION)
            .tips(&["request_policy:all_shards", "response_policy:agg_min"]),
        Command::new("replconf", -1, replconf).with(Flags::ADMIN | SESSION | Flags::ALLOW_BUSY),
        Command::new("sync", 1, |cx, _| start_feed(cx, None)).with(admin | Flags::NO_MULTI),
        Command::new("psync", -3, psync).with(admin | Flags::NO_MULTI),
    ]
}

fn replicaof(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if cx.engine.cluster.is_some() {
        return Err(Error::other("REPLICAOF not allowed in cluster mode."));
    }
    let primary = Address::parse(&args[1], &args[2]).map_err(Error::other)?;
    if primary.is_some() && primary == cx.client.config.replication.primary {
        cx.reply.status("OK Already connected to specified master");
        return Ok(());
    }
    cx.change_settings(|config| {
        config.replication.primary = primary;
        Ok(())
    })?;
    cx.reply.ok();
    Ok(())
}

fn role(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let (reply, offset) =
        (&mut *cx.reply, cx.engine.keyspace.journal().stream_report().offset() as i64);
    let Some(link) = cx.engine.replication.link() else {
        let mut replicas = cx.engine.replication.replicas.report();
        replicas.retain(|replica| replica.is_online());
        reply.array(3);
        reply.field("master").integer(offset);
        reply.array(replicas.len());
        for replica in replicas {
            let (ip, port) = (replica.address.ip(), replica.address.port());
            reply.bulks([ip.to_string(), port.to_string(), replica.offset.to_string()]);
        }
        return Ok(());
    };
    reply.array(5);
    reply.field("slave").field(&link.primary.host).integer(link.primary.port.into());
    match link.status().state {
        LinkState::Connecting => reply.field("connect").integer(-1),
        LinkState::Syncing => reply.field("sync").integer(-1),
        LinkState::Connected => reply.field("connected").integer(offset),
    }
    Ok(())
}

fn wait(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if cx.engine.replication.link().is_some() {
        return Err(Error::other("WAIT cannot be used with replica instances."));
    }
    let wanted = options::integer(&args[1])?.max(0) as usize;
    let timeout = options::timeout_in_millis(&args[2])?;
    let offset = cx.client.receipt.stream;
    // A confirmation is worth nothing if another replica has taken over by then.
    let depositions = cx.engine.cluster.as_ref().map(|cluster| cluster.view().me.depositions);
    if cx.is_nested() {
        cx.reply.count(cx.engine.replication.replicas.count_with(offset));
        return Ok(());
    }
    cx.wait_for(Wait::Replicas {
        client: cx.client.presence.id,
        offset,
        wanted,
        timeout,
        depositions,
    })
}

/// Until a primary has a lease, its data may be older than that of its replicas.
fn serving_as(cx: &Context<'_>) -> Option<NodeId> {
    let cluster = cx.engine.cluster.as_ref()?;
    (cluster.has_lease(Instant::now()) && cluster.view().me.primary.is_none()).then_some(cluster.id)
}

fn replconf(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (serving_as, handshake) = (serving_as(cx), &mut cx.client.handshake);
    for (name, value) in args.skip(1).pairs().ok_or(Error::Syntax)? {
        match &*Keyword::new(name) {
            b"LISTENING-PORT" => {
                handshake.listening_port =
                    options::integer_within(value, 0..=u16::MAX.into())? as u16;
            }
            b"IP-ADDRESS" => {
                let ip = echo(value)
                    .parse()
                    .map_err(|_| Error::other("only an IP address is supported"));
                handshake.announced_ip = Some(ip?);
            }
            b"RDB-ONLY" => {
                handshake.wants_snapshot_only = options::integer_within(value, 0..=1)? == 1
            }
            b"CAPA" => handshake.knows_psync2 |= value.eq_ignore_ascii_case(b"psync2"),
            b"CLUSTER-PRIMARY" if serving_as.is_some() && serving_as == NodeId::parse(value) => {}
            b"CLUSTER-PRIMARY" => {
                return Err(Error::other("this is not that primary, or it has no lease yet"));
            }
            // Valkey says which it is. Every version loads what we write.
            b"VERSION" => {}
            _ => return Err(Error::other(format!("Unrecognized REPLCONF option: {}", echo(name)))),
        }
    }
    cx.reply.ok();
    Ok(())
}

/// The offset that a replica gives is that of the byte it wants next, counted from 1.
fn psync(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if args.len() > 3 {
        return Err(Error::Syntax);
    }
    let offset =
        u64::try_from(options::integer(&args[2])?).ok().and_then(|next| next.checked_sub(1));
    start_feed(cx, Some((echo(&args[1]).into_owned(), offset)))
}

fn start_feed(cx: &mut Context<'_>, history: Option<(String, Option<u64>)>) -> Result {
    if cx.engine.replication.link().is_some_and(|link| link.status().state != LinkState::Connected)
    {
        return Err(Error::NoPrimaryLink);
    }
    cx.client.sequel = Some(Sequel::Feed(SyncRequest { handshake: cx.client.handshake, history }));
    Ok(())
}
