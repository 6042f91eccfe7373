//! What an operator does to a cluster. Each job goes on through any fault until it is done.

use std::time::Duration;

use super::{
    cluster::{Cluster, Failed},
    history::Time,
    layout::{NODE_TIMEOUT, NODES, SHARDS, slot_of},
    links::Links,
    network::{ip_of, node_at},
};

const MIGRATE_MILLIS: u64 = 700;
/// After this, the operator no longer expects a replica to take over by itself.
const FAILOVER_PATIENCE: Duration = NODE_TIMEOUT.saturating_mul(3);

/// Moves one of a shard's slots, key by key.
pub fn reshard(cluster: &Cluster, from: usize, pick: usize, to: usize) -> Result<(), Failed> {
    let tag = {
        let mut model = cluster.model.lock();
        let tags = model.settled_tags(from);
        if tags.len() < 2 || model.tags.iter().any(|tag| tag.target.is_some()) {
            cluster.note("skipped: a slot is moving already, or the shard has no other");
            return Ok(());
        }
        let tag = tags[pick % tags.len()];
        model.tags[tag].target = Some(to);
        tag
    };
    let slot = slot_of(tag);
    cluster.note(format_args!("slot {slot} starts from shard {from} to shard {to}"));
    cluster.eventually(&format!("slot {slot} has moved"), |links| {
        let ends = {
            let mut model = cluster.model.lock();
            let (source, target) = (model.primary(from), model.primary(to));
            let known = &mut model.tags[tag];
            if known.writer == target {
                (known.shard, known.target, known.arrived) = (to, None, cluster.now());
                return Ok(());
            }
            [(from, source), (to, target)]
        };
        move_keys(cluster, links, slot, ends)?;
        Err("the target takes no writes for it".to_owned())
    })?;
    cluster.note(format_args!("slot {slot} has moved"));
    Ok(())
}

/// `ends` has the shard and the primary of the source, and then of the target.
fn move_keys(
    cluster: &Cluster,
    links: &mut Links,
    slot: usize,
    ends: [(usize, usize); 2],
) -> Result<(), String> {
    let [(_, source), (_, target)] = ends;
    let (source_id, target_id) = (cluster.id(source), cluster.id(target));
    links.call(target, &format!("CLUSTER SETSLOT {slot} IMPORTING {source_id}"))?;
    links.call(source, &format!("CLUSTER SETSLOT {slot} MIGRATING {target_id}"))?;
    let list = format!("CLUSTER GETKEYSINSLOT {slot} 1");
    while let Some(key) = links.call(source, &list)?.texts().pop() {
        migrate(cluster, links, &key, ends)?;
        std::thread::sleep(Duration::from_millis(20));
    }
    links.call(source, &format!("CLUSTER SETSLOT {slot} NODE {target_id}")).map(drop)
}

fn migrate(
    cluster: &Cluster,
    links: &mut Links,
    key: &str,
    ends: [(usize, usize); 2],
) -> Result<(), String> {
    let [(_, source), (_, target)] = ends;
    {
        // A replica that is away misses the move, and is then no copy of its shard.
        let mut model = cluster.model.lock();
        if !ends.iter().all(|&(_, node)| model.is_holder(node) && !model.stopped.contains(&node)) {
            return Err(
                "a primary is stopped, or not known to have all its shard's data".to_owned()
            );
        }
        ends.iter().for_each(|&(shard, node)| model.rely_on(shard, node, Time::MAX));
    }
    let (ip, port) = (ip_of(target), cluster.nodes[target].announced_ports[0]);
    let line = format!("MIGRATE {ip} {port} {key} 0 {MIGRATE_MILLIS} REPLACE");
    let (reply, span) = cluster.timed(|| links.call(source, &line));
    ends.iter().for_each(|&(shard, _)| cluster.model.lock().calm_down(shard, cluster.now()));
    reply.map(drop).inspect_err(|error| {
        cluster.note(format_args!("MIGRATE of {key} from node {source} to {target}: {error}"));
        if !["CLUSTERDOWN", "MOVED", "LOADING"].iter().any(|it| error.starts_with(it)) {
            cluster.history.lock().key(key).doubled.get_or_insert(span.began);
        }
    })
}

/// Takes a replica from the shard that has two, and gives it to `wanted`, or else to the next shard.
pub fn move_replica(cluster: &Cluster, pick: usize, wanted: usize) -> Result<(), Failed> {
    let (node, from, to) = {
        let mut model = cluster.model.lock();
        let from = (0..SHARDS).max_by_key(|&shard| model.shards[shard].members.len()).unwrap();
        let (node, to) =
            (model.replica(from, pick), (wanted + usize::from(wanted == from)) % SHARDS);
        let is_any_moving = (0..NODES).any(|node| model.shard_of(node).is_none());
        if is_any_moving || model.amnesiac == Some(node) || !model.give_up_copy(node, cluster.now())
        {
            cluster.note(format_args!("skipped: node {node} cannot be spared"));
            return Ok(());
        }
        model.shards[to].members.insert(node);
        model.last_victim = node;
        (node, from, to)
    };
    cluster.note(format_args!("node {node} starts from shard {from} to shard {to}"));
    let left = cluster.eventually(&format!("node {node} has moved"), |links| {
        if cluster.model.lock().primary(from) == node {
            return Ok(to);
        }
        follow(cluster, links, node, to).map(|()| from)
    })?;
    cluster.model.lock().shards[left].members.remove(&node);
    cluster.note(format_args!("node {node} is out of shard {left}"));
    Ok(())
}

/// Succeeds once `node` is in `shard`.
fn follow(cluster: &Cluster, links: &mut Links, node: usize, shard: usize) -> Result<(), String> {
    let primary = cluster.model.lock().primary(shard);
    if primary == node {
        return Ok(());
    }
    links.call(node, &format!("CLUSTER REPLICATE {}", cluster.id(primary)))?;
    match links.info(node, "INFO replication", "master_host").as_deref().and_then(node_at) {
        Some(host) if host == primary => Ok(()),
        other => Err(format!("it follows {other:?}")),
    }
}

/// Brings back a node that has started with an empty folder, as a new replica of its shard.
pub fn replace(cluster: &Cluster, node: usize, shard: usize) -> Result<(), Failed> {
    let (old_id, mut others) = (cluster.id(node), (0..NODES).filter(|&it| it != node).cycle());
    let mut deadline = cluster.now() + FAILOVER_PATIENCE;
    cluster.eventually(&format!("node {node} is forgotten"), |links| {
        let reply = links.call(others.next().unwrap(), &format!("CLUSTER FORGET {old_id}"));
        if reply.as_ref().is_err_and(|error| error.contains("replicas")) && cluster.now() > deadline
        {
            let holder = *cluster.model.lock().shards[shard].holders.first().unwrap();
            let _ = fail_over(cluster, links, holder, "FORCE");
            deadline = cluster.now() + FAILOVER_PATIENCE;
        }
        reply
    })?;
    let forgotten = cluster.now();
    cluster.learn_id(node)?;
    cluster.eventually(&format!("node {node} has joined"), |links| {
        links.call(node, &cluster.meet_command(others.next().unwrap()))?;
        if cluster.model.lock().last_writer(shard).1 < forgotten {
            return Err(format!("shard {shard} takes no writes"));
        }
        follow(cluster, links, node, shard)
    })
}

/// CLUSTER FAILOVER, once.
pub fn fail_over(
    cluster: &Cluster,
    links: &mut Links,
    node: usize,
    option: &str,
) -> Result<(), String> {
    cluster.model.lock().contenders.insert(node);
    cluster.note(format_args!("node {node} is sent CLUSTER FAILOVER {option}"));
    let reply = links.call(node, &format!("CLUSTER FAILOVER {option}")).map(drop);
    cluster.note(format_args!("node {node} answers CLUSTER FAILOVER with {reply:?}"));
    reply
}

/// CLUSTER FAILOVER, until the node is a primary.
pub fn promote(cluster: &Cluster, node: usize, option: &str) -> Result<(), Failed> {
    cluster.eventually(&format!("node {node} has taken over"), |links| {
        match links.info(node, "INFO replication", "role").as_deref() {
            Some("master") => Ok(()),
            _ => fail_over(cluster, links, node, option),
        }
    })
}
