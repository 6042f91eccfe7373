//! Primaries and replicas.

use std::time::{Duration, Instant};

use super::prelude::*;
use crate::{
    admin::{Handover, Stage},
    cluster::NodeId,
    config::Address,
    engine::{Confirmations, Sequel, Wait},
    replication::{LinkState, Reach, SyncRequest},
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let admin = Flags::ADMIN | Flags::NOSCRIPT | Flags::NO_ASYNC_LOADING;
    let follower = |name| Command::new(name, 3, replicaof).with(admin | Flags::STALE).scope(Scope::All);
    vec![
        follower("replicaof").about("(<host> <port> | NO ONE)", "Follow a primary, or become one."),
        follower("slaveof").about("(<host> <port> | NO ONE)", "The same as REPLICAOF."),
        Command::new("role", 1, role).with(SESSION | FAST).category(Categories::ADMIN | Categories::DANGEROUS)
            .about("", "Tell whether this is a primary or a replica, and how far along."),
        Command::new("wait", 3, wait).with(Flags::BLOCKING).category(Categories::CONNECTION)
            .tips(&["request_policy:all_shards", "response_policy:agg_min"])
            .about("<numreplicas> <timeout>", "Wait until replicas have this connection's writes."),
        Command::new("waitaof", 4, waitaof).with(Flags::BLOCKING).category(Categories::CONNECTION)
            .tips(&["request_policy:all_shards", "response_policy:agg_min"])
            .about("<numlocal> <numreplicas> <timeout>", "Wait until this connection's writes are synced to logs."),
        Command::new("failover", -1, failover).with(Flags::ADMIN | Flags::NOSCRIPT | Flags::STALE)
            .about("[TO <host> <port> [FORCE]] [ABORT] [TIMEOUT <milliseconds>]", "Trade places with a replica, losing no write."),
        Command::new("replconf", -1, replconf).with(Flags::ADMIN | SESSION | Flags::ALLOW_BUSY)
            .about("[<option> <value> ...]", "For a replica: describe itself to its primary."),
        Command::new("sync", 1, |cx, _| start_feed(cx, None)).with(admin | Flags::NO_MULTI)
            .about("", "For a replica: get a snapshot and the writes after it."),
        Command::new("psync", -3, psync).with(admin | Flags::NO_MULTI).scope(Scope::AllIf(|args| args.len() > 3))
            .about("<id> <offset> [FAILOVER]", "For a replica: go on from an offset, or else as SYNC."),
    ]
}

fn replicaof(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if cx.engine.cluster.is_some() {
        return Err(Error::other("REPLICAOF not allowed in cluster mode."));
    }
    if cx.engine.failover.is_running() {
        return Err(Error::other("REPLICAOF not allowed while failing over."));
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
    let replicas = options::integer(&args[1])?.max(0) as usize;
    confirm(cx, Reach::Memory, false, replicas, &args[2])
}

fn waitaof(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let wants_own_log = options::integer_within(&args[1], 0..=1)? == 1;
    let replicas = options::pop_count(&args[2])?;
    if cx.engine.replication.link().is_some() {
        return Err(Error::other("WAITAOF cannot be used with replica instances."));
    }
    if wants_own_log && !cx.client.config.log.is_on {
        return Err(Error::NoLogToWaitFor);
    }
    confirm(cx, Reach::Disk, wants_own_log, replicas, &args[3])
}

fn confirm(
    cx: &mut Context<'_>,
    reach: Reach,
    wants_own_log: bool,
    replicas: usize,
    timeout: &[u8],
) -> Result {
    let receipt = cx.client.receipt;
    let timeout = options::timeout_in_millis(timeout)?;
    let depositions = cx.engine.cluster.as_ref().map(|cluster| cluster.view().me.depositions);
    let mut wanted =
        Confirmations { receipt, reach, replicas, wants_own_log, timeout, depositions };
    if !cx.is_nested() {
        return cx.wait_for(Wait::Confirmations(wanted));
    }
    // What the enclosing command has written still has to be confirmed under its lease.
    let unconfirmed = cx.client.routing.unconfirmed;
    wanted.depositions = None;
    wanted.so_far(cx.engine).give(cx.client, cx.reply);
    cx.client.routing.unconfirmed = unconfirmed;
    Ok(())
}

fn failover(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if cx.engine.cluster.is_some() {
        return Err(Error::other("FAILOVER not allowed in cluster mode."));
    }
    if args.len() == 2 && args[1].eq_ignore_ascii_case(b"ABORT") {
        let aborted = cx.engine.failover.advance(Stage::AwaitingReplica, Stage::Aborted);
        return aborted
            .then(|| cx.reply.ok())
            .ok_or_else(|| Error::other("No failover in progress."));
    }
    let (mut named, mut timeout, mut is_forced) = (None, None, false);
    let mut options = Options::new(args.skip(1));
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"TO" if named.is_none() => {
                named = Some((options.value()?, options::integer(options.value()?)?))
            }
            b"TIMEOUT" if timeout.is_none() => {
                let millis = options::at_least(
                    1,
                    options.value()?,
                    "FAILOVER timeout must be greater than 0",
                )?;
                timeout = Some(Duration::from_millis(millis as u64));
            }
            b"FORCE" if !is_forced => is_forced = true,
            _ => return Err(Error::Syntax),
        }
    }
    let replicas = cx.engine.replication.replicas.report();
    let found = named.map(|(host, port)| {
        replicas.iter().find(|it| {
            it.address.ip().to_string().as_bytes() == host && i64::from(it.address.port()) == port
        })
    });
    Err(Error::other(match found {
        _ if cx.engine.replication.link().is_some() => {
            "FAILOVER is not valid when server is a replica."
        }
        _ if replicas.is_empty() => "FAILOVER requires connected replicas.",
        _ if is_forced && (timeout.is_none() || named.is_none()) => {
            "FAILOVER with force option requires both a timeout and target HOST and IP."
        }
        Some(None) => "FAILOVER target HOST and PORT is not a replica.",
        Some(Some(replica)) if !replica.is_online() => "FAILOVER target replica is not online.",
        _ => {
            let (target, timeout) =
                (found.flatten().map(|it| it.address), timeout.unwrap_or(Duration::MAX));
            let handover = Handover { target, timeout, is_forced };
            return cx.wait_for(Wait::task(cx.engine.failover.clone().start(handover)));
        }
    }))
}

/// Until a primary has a lease, its data may be older than that of its replicas.
fn serving_as(cx: &Context<'_>) -> Option<NodeId> {
    let cluster = cx.engine.cluster.as_ref()?;
    (cluster.has_lease(Instant::now()) && cluster.view().me.primary.is_none()).then(|| cluster.id())
}

fn replconf(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    if args.len() == 5 && args[1].eq_ignore_ascii_case(b"KEYSWEEP-PASSED") {
        let offset = options::integer_within(&args[4], 0..=i64::MAX)? as u64;
        let journal = cx.engine.keyspace.journal();
        let own = journal.history().filter(|_| journal.has_passed(&echo(&args[2]), offset));
        cx.reply.integer(own.map_or(-1, |own| own.offset as i64));
        return Ok(());
    }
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
    let offset =
        u64::try_from(options::integer(&args[2])?).ok().and_then(|next| next.checked_sub(1));
    let history = Some((echo(&args[1]).into_owned(), offset));
    match args.len() {
        3 => start_feed(cx, history),
        4 if args[3].eq_ignore_ascii_case(b"FAILOVER") => take_over(cx, &args[1], history),
        _ => Err(Error::Syntax),
    }
}

/// The primary asks this replica to take its place.
fn take_over(cx: &mut Context<'_>, id: &[u8], history: Option<(String, Option<u64>)>) -> Result {
    if cx.engine.replication.link().is_none() || cx.engine.cluster.is_some() {
        return Err(Error::other("PSYNC FAILOVER can't be sent to a master."));
    }
    if cx.engine.keyspace.journal().stream_report().id.as_bytes() != id {
        return Err(Error::other("PSYNC FAILOVER replid must match my replid."));
    }
    cx.leave_to(Sequel::Feed(SyncRequest { handshake: cx.client.handshake, history }));
    cx.change_settings(|config| {
        config.replication.primary = None;
        Ok(())
    })
}

fn start_feed(cx: &mut Context<'_>, history: Option<(String, Option<u64>)>) -> Result {
    if cx.engine.replication.link().is_some_and(|link| link.status().state != LinkState::Connected)
    {
        return Err(Error::NoPrimaryLink);
    }
    cx.leave_to(Sequel::Feed(SyncRequest { handshake: cx.client.handshake, history }));
    Ok(())
}
