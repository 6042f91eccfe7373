//! CLUSTER, and what a client says to a cluster node about itself.

mod change;
mod describe;

use std::sync::Arc;

use super::prelude::*;
use crate::{
    cluster::{Cluster, NodeId, View},
    number::parse_integer,
    position::Position,
    scan::Permitted,
    slot::Slot,
};

#[rustfmt::skip]
pub fn commands() -> Vec<Command> {
    let reader = |name, arity, run| Command::new(name, arity, run).with(Flags::STALE);
    let admin = Flags::ADMIN | Flags::STALE | Flags::NO_ASYNC_LOADING;
    let changer = |name, arity, plan| Command::planned(name, arity, plan).with(admin);
    let mut rows = in_category(Categories::CONNECTION, [
        Command::new("asking", 1, |cx, _| tell(cx, |routing| routing.is_asking = true)).with(FAST)
            .about("", "Let the next command use a slot that is being imported."),
        Command::new("readonly", 1, |cx, _| tell(cx, |routing| routing.reads_replicas = true)).with(ANY_TIME | FAST)
            .about("", "Let this connection read from a cluster's replica."),
        Command::new("readwrite", 1, |cx, _| tell(cx, |routing| routing.reads_replicas = false)).with(ANY_TIME | FAST)
            .about("", "Undo READONLY."),
    ]);
    rows.push(Command::container("cluster").about("", "Look at and change the cluster.").subcommands([
        reader("cluster|info", 2, describe::info).tips(UNPREDICTABLE).about("", "Tell the state of the cluster."),
        reader("cluster|nodes", 2, describe::nodes).tips(UNPREDICTABLE).about("", "Describe every node."),
        reader("cluster|slots", 2, describe::slots).with(ANY_TIME).tips(UNPREDICTABLE).about("", "List the ranges of slots, with their nodes."),
        reader("cluster|shards", 2, describe::shards).with(ANY_TIME).tips(UNPREDICTABLE).about("", "List the primaries, with their slots and replicas."),
        reader("cluster|replicas", 3, describe::replicas).with(Flags::ADMIN).tips(UNPREDICTABLE).about("<node>", "Describe a primary's replicas."),
        reader("cluster|slaves", 3, describe::replicas).with(Flags::ADMIN).tips(UNPREDICTABLE).about("<node>", "The same as REPLICAS."),
        reader("cluster|voters", 2, describe::voters).tips(UNPREDICTABLE).about("", "List the nodes that vote in Raft, with their hosts."),
        reader("cluster|myid", 2, myid).about("", "Return this node's id."),
        reader("cluster|myshardid", 2, myshardid).tips(UNPREDICTABLE).about("", "Return the id of this node's primary, or its own if it is one."),
        reader("cluster|links", 2, links).tips(UNPREDICTABLE).about("", "Return an empty list: nodes keep no standing links."),
        reader("cluster|count-failure-reports", 3, count_failure_reports).with(Flags::ADMIN).tips(UNPREDICTABLE)
            .about("<node>", "Return 1 if the leader has declared the node failed, and otherwise 0."),
        Command::new("cluster|saveconfig", 2, saveconfig).with(admin)
            .about("", "Confirm that the cluster file is on disk, as it is after every change."),
        changer("cluster|bumpepoch", 2, change::bumpepoch).tips(UNPREDICTABLE).about("", "Make this node's epoch the highest."),
        changer("cluster|flushslots", 2, change::flushslots).scope(Scope::All).about("", "Leave all slots of this empty node with no owner."),
        reader("cluster|keyslot", 3, keyslot).about("<key>", "Return a key's slot."),
        reader("cluster|countkeysinslot", 3, countkeysinslot).scope(Scope::Slot(2))
            .about("<slot>", "Count this node's keys in a slot."),
        reader("cluster|getkeysinslot", 4, getkeysinslot).scope(Scope::Slot(2)).tips(UNPREDICTABLE)
            .about("<slot> <count>", "Return some of this node's keys in a slot."),
        changer("cluster|meet", -4, change::meet).about("<host> <port> [<cluster port>]", "Make one cluster of this node's and another's."),
        changer("cluster|forget", 3, change::forget).about("<node>", "Take a node out of the cluster."),
        changer("cluster|replicate", 3, change::replicate).scope(Scope::All).about("<node>", "Become a primary's replica."),
        changer("cluster|failover", -2, change::failover).about("[FORCE | TAKEOVER]", "Take over from this replica's primary."),
        changer("cluster|addslots", -3, change::addslots).about("<slot> [<slot> ...]", "Give slots to this node."),
        changer("cluster|addslotsrange", -4, change::addslots).about("<first> <last> [<first> <last> ...]", "Give ranges of slots to this node."),
        changer("cluster|delslots", -3, change::delslots).about("<slot> [<slot> ...]", "Leave slots of this node, or of a failed one, with no owner."),
        changer("cluster|delslotsrange", -4, change::delslots).about("<first> <last> [<first> <last> ...]", "The same for ranges."),
        changer("cluster|setslot", -4, change::setslot)
            .about("<slot> (IMPORTING <node> | MIGRATING <node> | NODE <node> | STABLE)", "Take a step in moving a slot."),
        changer("cluster|set-config-epoch", 3, change::set_config_epoch).about("<epoch>", "Set the epoch of a node that is alone."),
        Command::planned("cluster|reset", -2, change::reset).with(Flags::ADMIN | Flags::NOSCRIPT | Flags::STALE)
            .about("[HARD | SOFT]", "Leave the cluster, and be alone again."),
        Command::help("cluster|help"),
    ]));
    rows
}

/// `redis-cli --bigkeys` sends READONLY, and goes on only after OK or exactly this error.
pub fn cluster<'a>(cx: &Context<'a>) -> Result<&'a Arc<Cluster>> {
    cx.engine
        .cluster
        .as_ref()
        .ok_or_else(|| Error::other("This instance has cluster support disabled"))
}

fn tell(cx: &mut Context<'_>, change: fn(&mut crate::engine::Routing)) -> Result {
    cluster(cx)?;
    change(&mut cx.client.routing);
    cx.reply.ok();
    Ok(())
}

pub fn slot(text: &[u8]) -> Result<Slot> {
    let slot = parse_integer(text).and_then(|index| Slot::new(index.try_into().ok()?));
    slot.ok_or_else(|| Error::other("Invalid or out of range slot"))
}

fn known_node(view: &View, text: &[u8]) -> Result<NodeId> {
    let id = NodeId::parse(text).filter(|&id| view.node(id).is_some());
    id.ok_or_else(|| Error::other(format!("Unknown node {}", echo(text))))
}

fn saveconfig(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cluster(cx)?.file_error().map_or(Ok(()), |error| Err(Error::ClusterFileFailed(error)))?;
    cx.reply.ok();
    Ok(())
}

fn myid(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cluster(cx).map(|cluster| cx.reply.bulk(cluster.id().to_string()))
}

fn myshardid(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let view = cluster(cx)?.view();
    cx.reply.bulk(view.me.primary.unwrap_or(view.my_id).to_string());
    Ok(())
}

fn links(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cluster(cx).map(|_| cx.reply.array(0))
}

fn count_failure_reports(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let view = cluster(cx)?.view();
    cx.reply.flag(view.node(known_node(&view, &args[2])?).is_some_and(|node| node.is_failed));
    Ok(())
}

fn keyslot(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cluster(cx).map(|_| cx.reply.count(Slot::of(&args[2]).index()))
}

fn count_in(cx: &Context<'_>, slot: Slot) -> usize {
    cx.db.stripe_of(slot).count_in(cx.db.selected(), slot)
}

fn countkeysinslot(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cluster(cx)?;
    cx.reply.count(count_in(cx, slot(&args[2])?));
    Ok(())
}

fn getkeysinslot(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cluster(cx)?;
    let (slot, count) =
        (slot(&args[2])?, options::at_least(0, &args[3], "Invalid slot or number of keys")?);
    let permitted = Permitted::new(cx.reach(args, Rights::empty()).as_deref());
    let items = cx.db.stripe_of(slot).items_from(cx.db.selected(), Position::new(slot, 0));
    let names = items.map(|(_, item)| item.name()).filter(|name| permitted.covers(name));
    cx.reply.bulks(names.take(count).collect::<Vec<_>>());
    Ok(())
}
