//! The subcommands that describe the topology, in the forms that cluster clients parse.

use std::{collections::BTreeSet, fmt::Write, time::Instant};

use super::{super::prelude::*, cluster, known_node};
use crate::{
    cluster::{Endpoints, Node, NodeId, Standing, View},
    engine::route,
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Health {
    Ok,
    /// There is no leader to judge it, and it does not answer this node.
    Suspect,
    Failed,
}

impl Health {
    fn of(id: NodeId, node: &Node, suspects: &BTreeSet<NodeId>) -> Self {
        match (node.is_failed, suspects.contains(&id)) {
            (true, _) => Self::Failed,
            (_, true) => Self::Suspect,
            _ => Self::Ok,
        }
    }
}

fn host(cx: &Context<'_>, endpoints: &Endpoints) -> String {
    route::host(endpoints, &cx.client.config, cx.client.presence.local_address.ip())
}

fn ip(cx: &Context<'_>, endpoints: &Endpoints) -> String {
    host(cx, &Endpoints { hostname: String::new(), ..endpoints.clone() })
}

/// A primary, and then its replicas.
fn shard_of(view: &View, primary: NodeId) -> impl Iterator<Item = (NodeId, &Node)> {
    [(primary, &view.topology.nodes[&primary])]
        .into_iter()
        .chain(view.topology.replicas_of(primary))
}

pub fn info(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let cluster = cluster(cx)?;
    let (view, raft) = (cluster.view(), cluster.raft_report());
    let (topology, is_up) = (
        &view.topology,
        cluster.is_up(&view, cx.client.config.cluster.needs_full_coverage, Instant::now()),
    );
    let (suspects, holdup) = (cluster.suspects(), cluster.holdup());
    let slots = |health| {
        let nodes =
            topology.nodes.iter().filter(|(id, it)| Health::of(**id, it, &suspects) == health);
        nodes.map(|(_, it)| it.slots.len()).sum::<usize>()
    };
    let [ok, suspect, failed] = [Health::Ok, Health::Suspect, Health::Failed].map(slots);
    let fields: [(&str, &dyn std::fmt::Display); 15] = [
        ("state", &if is_up { "ok" } else { "fail" }),
        ("slots_assigned", &(ok + suspect + failed)),
        ("slots_ok", &ok),
        ("slots_pfail", &suspect),
        ("slots_fail", &failed),
        ("known_nodes", &topology.nodes.len()),
        ("size", &topology.nodes.values().filter(|node| !node.slots.is_empty()).count()),
        ("current_epoch", &topology.highest_epoch()),
        ("my_epoch", &epoch(&view, &view.me)),
        ("raft_term", &raft.term),
        ("raft_leader", &raft.leader.map(String::from).unwrap_or_default()),
        ("raft_voters", &raft.voters.len()),
        ("raft_voters_on_one_host", &raft.most_voters_on_one_host(&view)),
        ("generation", &topology.generation().number),
        ("waiting_for", &holdup.map(|it| it.to_string()).unwrap_or_default()),
    ];
    let text: String =
        fields.iter().map(|(name, value)| format!("cluster_{name}:{value}\r\n")).collect();
    cx.reply.verbatim(&text);
    Ok(())
}

fn epoch(view: &View, node: &Node) -> u64 {
    node.primary.and_then(|primary| view.node(primary)).unwrap_or(node).epoch
}

/// Nodes do not ping each other, so both times are 0.
fn node_line(
    cx: &Context<'_>,
    view: &View,
    id: NodeId,
    node: &Node,
    suspects: &BTreeSet<NodeId>,
) -> String {
    let (flag, link) = match Health::of(id, node, suspects) {
        Health::Ok => ("", "connected"),
        Health::Suspect => (",fail?", "disconnected"),
        Health::Failed => (",fail", "disconnected"),
    };
    let (endpoints, is_me) = (&node.profile.endpoints, id == view.my_id);
    let when = |condition: bool, text| if condition { text } else { "" };
    let (role, primary) =
        node.primary.map_or(("master", "-".to_owned()), |primary| ("slave", primary.to_string()));
    let mut line = format!(
        "{id} {}:{}@{}{}{} {}{role}{flag} {primary} 0 0 {} {link}",
        ip(cx, endpoints),
        endpoints.port,
        endpoints.bus_port,
        when(!endpoints.hostname.is_empty(), ","),
        endpoints.hostname,
        when(is_me, "myself,"),
        epoch(view, node),
    );
    for (first, last) in node.slots.ranges().into_iter().map(|range| range.into_inner()) {
        let _ =
            if first == last { write!(line, " {first}") } else { write!(line, " {first}-{last}") };
    }
    for (&slot, migration) in view.topology.migrations.iter().filter(|_| is_me) {
        let _ = match view.owner(slot) {
            Some(owner) if owner == id && migration.is_migrating => {
                write!(line, " [{slot}->-{}]", migration.target)
            }
            Some(owner) if migration.target == id && migration.is_importing => {
                write!(line, " [{slot}-<-{owner}]")
            }
            _ => Ok(()),
        };
    }
    line
}

pub fn nodes(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let (view, suspects) = cluster(cx).map(|it| (it.view(), it.suspects()))?;
    let text: String = view
        .topology
        .nodes
        .iter()
        .map(|(&id, node)| node_line(cx, &view, id, node, &suspects) + "\n")
        .collect();
    cx.reply.verbatim(&text);
    Ok(())
}

pub fn replicas(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (view, suspects) = cluster(cx).map(|it| (it.view(), it.suspects()))?;
    let primary = known_node(&view, &args[2])?;
    if view.topology.nodes[&primary].primary.is_some() {
        return Err(Error::other("The specified node is not a master"));
    }
    let lines: Vec<String> = view
        .topology
        .replicas_of(primary)
        .map(|(id, node)| node_line(cx, &view, id, node, &suspects))
        .collect();
    cx.reply.bulks(lines);
    Ok(())
}

pub fn voters(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let cluster = cluster(cx)?;
    let (view, raft, suspects) = (cluster.view(), cluster.raft_report(), cluster.suspects());
    let voters: Vec<_> = raft.voters.iter().filter_map(|&id| Some((id, view.node(id)?))).collect();
    cx.reply.array(voters.len());
    for (id, node) in voters {
        let (ip, reply) = (ip(cx, &node.profile.endpoints), &mut *cx.reply);
        let is_ok = Health::of(id, node, &suspects) == Health::Ok;
        reply.map(5);
        reply.field("id").bulk(id.to_string());
        reply.field("ip").bulk(ip);
        reply.field("port").integer(node.profile.endpoints.port.into());
        reply.field("role").bulk(if raft.leader == Some(id) { "leader" } else { "follower" });
        reply.field("health").bulk(if is_ok { "online" } else { "fail" });
    }
    Ok(())
}

pub fn slots(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let view = cluster(cx)?.view();
    let ranges_of = |(&id, node): (&NodeId, &Node)| {
        node.slots.ranges().into_iter().map(move |it| (it.into_inner(), id))
    };
    let mut ranges: Vec<_> = view.topology.nodes.iter().flat_map(ranges_of).collect();
    ranges.sort();
    cx.reply.array(ranges.len());
    for ((first, last), owner) in ranges {
        let serves = |(id, node): &(NodeId, &Node)| {
            *id == owner || (!node.is_failed && node.standing == Standing::Current)
        };
        let nodes: Vec<_> = shard_of(&view, owner).filter(serves).collect();
        cx.reply.array(2 + nodes.len());
        cx.reply.count(first);
        cx.reply.count(last);
        for (id, node) in nodes {
            let endpoints = &node.profile.endpoints;
            let (host, ip) = (host(cx, endpoints), ip(cx, endpoints));
            let other = [("ip", &ip), ("hostname", &endpoints.hostname)]
                .into_iter()
                .find(|(_, it)| !it.is_empty() && **it != host);
            cx.reply.array(4);
            cx.reply.field(&host).integer(endpoints.port.into());
            cx.reply.field(&id.to_string()).map(other.iter().len());
            other.inspect(|(name, value)| cx.reply.field(name).bulk(value));
        }
    }
    Ok(())
}

pub fn shards(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let cluster = cluster(cx)?;
    let (view, suspects) = (cluster.view(), cluster.suspects());
    let primaries: Vec<_> =
        view.topology.nodes.iter().filter(|(_, node)| node.primary.is_none()).collect();
    cx.reply.array(primaries.len());
    for (&id, primary) in primaries {
        let ranges = primary.slots.ranges();
        cx.reply.map(2);
        cx.reply.field("slots").array(2 * ranges.len());
        ranges
            .iter()
            .flat_map(|range| [range.start(), range.end()])
            .for_each(|&slot| cx.reply.count(slot));
        cx.reply.field("nodes").array(shard_of(&view, id).count());
        for (id, node) in shard_of(&view, id) {
            write_shard_node(
                cx,
                (id, node),
                Health::of(id, node, &suspects),
                cluster.offset_of(id),
            );
        }
    }
    Ok(())
}

fn write_shard_node(
    cx: &mut Context<'_>,
    (id, node): (NodeId, &Node),
    health: Health,
    offset: u64,
) {
    let endpoints = &node.profile.endpoints;
    let (host, ip, has_hostname) =
        (host(cx, endpoints), ip(cx, endpoints), !endpoints.hostname.is_empty());
    let is_ready = node.primary.is_none() || node.standing == Standing::Current;
    let reply = &mut *cx.reply;
    reply.map(7 + usize::from(has_hostname));
    reply.field("id").bulk(id.to_string());
    reply.field("port").integer(endpoints.port.into());
    reply.field("ip").bulk(ip);
    reply.field("endpoint").bulk(host);
    if has_hostname {
        reply.field("hostname").bulk(&endpoints.hostname);
    }
    reply.field("role").bulk(if node.primary.is_none() { "master" } else { "replica" });
    reply.field("replication-offset").integer(offset as i64);
    reply.field("health").bulk(if health != Health::Ok {
        "fail"
    } else if is_ready {
        "online"
    } else {
        "loading"
    });
}
