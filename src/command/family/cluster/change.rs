//! The subcommands that change the topology. Each replies once its change is committed.

use std::sync::Arc;

use super::{super::prelude::*, cluster, count_in, known_node, slot};
use crate::{
    cluster::{Change, Cluster, NOT_EMPTY, NodeId, Refusal, SlotSet},
    command::Wait,
    config::{Address, BUS_PORT_OFFSET},
    slot::Slot,
};

fn run<F>(cx: &mut Context<'_>, task: impl FnOnce(Arc<Cluster>) -> F) -> Result
where
    F: Future<Output = std::result::Result<(), Refusal>> + Send + 'static,
{
    let cluster = cluster(cx)?.clone();
    let task = task(cluster.clone());
    cx.wait_for(Wait::Task(Box::pin(async move {
        cluster.spawn(task).await.map_err(|error| error.to_string())?
    })))
}

fn propose(cx: &mut Context<'_>, change: Change) -> Result {
    run(cx, |cluster| async move { cluster.propose(change).await })
}

pub fn meet(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    cluster(cx)?;
    let invalid = || {
        Error::other(format!(
            "Invalid node address specified: {}:{}",
            echo(&args[2]),
            echo(&args[3])
        ))
    };
    let port = args.get(4).unwrap_or(&args[3]);
    let mut address = Address::parse(&args[2], port)
        .ok()
        .flatten()
        .filter(|_| args.len() <= 5)
        .ok_or_else(invalid)?;
    if args.len() == 4 {
        address.port = address.port.checked_add(BUS_PORT_OFFSET).ok_or_else(invalid)?;
    }
    run(cx, |cluster| async move { cluster.meet(address).await })
}

/// `redis-cli --cluster del-node` tells every node, and the first has done it for all.
pub fn forget(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let view = cluster(cx)?.view();
    match NodeId::parse(&args[2]) {
        None => Err(Error::other(format!("Unknown node {}", echo(&args[2])))),
        Some(id) if id == view.my_id => {
            Err(Error::other("I tried hard but I can't forget myself..."))
        }
        Some(id) if view.me.primary == Some(id) => Err(Error::other("Can't forget my master!")),
        Some(id) => propose(cx, Change::Forget(id)),
    }
}

pub fn replicate(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let view = cluster(cx)?.view();
    let primary = known_node(&view, &args[2])?;
    if view.me.primary.is_none() && cx.db.key_count() > 0 {
        return Err(Error::other(NOT_EMPTY));
    }
    propose(cx, Change::Replicate { replica: view.my_id, primary })
}

pub fn failover(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let primary = cluster(cx)?.view().me.primary;
    let primary =
        primary.ok_or_else(|| Error::other("You should send CLUSTER FAILOVER to a replica"))?;
    match (args.len(), &*Keyword::new(args.get(2).unwrap_or_default())) {
        (2, _) => run(cx, |cluster| async move { cluster.take_over(primary).await }),
        (3, b"FORCE") => run(cx, |cluster| async move { cluster.take_over_by_force().await }),
        (3, b"TAKEOVER") => Err(Error::other(
            "TAKEOVER is not supported: a failover needs a majority of the voters",
        )),
        _ => Err(Error::Syntax),
    }
}

/// The slots that ADDSLOTS, DELSLOTS or their RANGE forms name.
fn named_slots(cx: &Context<'_>, args: Args<'_>) -> Result<SlotSet> {
    let bounds = args.skip(2).iter().map(slot).collect::<Result<Vec<Slot>>>()?;
    let width = if cx.command.name.ends_with("range") { 2 } else { 1 };
    let mut slots = SlotSet::default();
    for range in bounds.chunks(width) {
        let (first, last) = (range[0], *range.get(width - 1).ok_or(Error::Arity(cx.command.name))?);
        if first > last {
            return Err(Error::other(format!(
                "start slot number {first} is greater than end slot number {last}"
            )));
        }
        for slot in (first.index()..=last.index()).filter_map(Slot::new) {
            if slots.contains(slot) {
                return Err(Error::other(format!("Slot {slot} specified multiple times")));
            }
            slots.set(slot, true);
        }
    }
    Ok(slots)
}

pub fn addslots(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (view, slots) = (cluster(cx)?.view(), named_slots(cx, args)?);
    if let Some(busy) = slots.iter().find(|&slot| view.owner(slot).is_some()) {
        return Err(Error::other(format!("Slot {busy} is already busy")));
    }
    propose(cx, Change::AddSlots(view.my_id, slots))
}

pub fn delslots(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (view, slots) = (cluster(cx)?.view(), named_slots(cx, args)?);
    if let Some(other) = slots.iter().find(|&slot| view.owner(slot) != Some(view.my_id)) {
        let state =
            if view.owner(other).is_some() { "another node's" } else { "already unassigned" };
        return Err(Error::other(format!("Slot {other} is {state}")));
    }
    propose(cx, Change::DropSlots(view.my_id, slots))
}

pub fn flushslots(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    let view = cluster(cx)?.view();
    if cx.db.key_count() > 0 {
        return Err(Error::other("DB must be empty to perform CLUSTER FLUSHSLOTS."));
    }
    propose(cx, Change::DropSlots(view.my_id, view.me.slots.clone()))
}

pub fn bumpepoch(cx: &mut Context<'_>, _: Args<'_>) -> Result {
    cx.reply.status(format!("STILL {}", cluster(cx)?.view().me.epoch));
    Ok(())
}

pub fn setslot(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (view, slot) = (cluster(cx)?.view(), slot(&args[2])?);
    if view.me.primary.is_some() {
        return Err(Error::other("Please use SETSLOT only with masters."));
    }
    let (me, other) = (view.my_id, || known_node(&view, &args[4]));
    match (&*Keyword::new(&args[3]), args.len()) {
        (b"IMPORTING", 5) => propose(cx, Change::Import { slot, source: other()?, target: me }),
        (b"MIGRATING", 5) => propose(cx, Change::Migrate { slot, source: me, target: other()? }),
        (b"NODE", 5) => other().and_then(|target| {
            run(cx, |cluster| async move { cluster.assign(slot, target).await })
        }),
        (b"STABLE", 4) if view.owner(slot) != Some(me) && count_in(cx, slot) > 0 => {
            Err(Error::other(format!(
                "This node holds keys of hash slot {slot}, which nobody could reach then"
            )))
        }
        (b"STABLE", 4) => propose(cx, Change::Stabilize(slot, me)),
        _ => Err(Error::other(
            "Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
        )),
    }
}

pub fn set_config_epoch(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    let (view, epoch) = (cluster(cx)?.view(), options::integer_within(&args[2], 0..=i64::MAX)?);
    if !view.is_alone() {
        return Err(Error::other(
            "The user can assign a config epoch only when the node does not know any other node.",
        ));
    }
    propose(cx, Change::SetEpoch(view.my_id, Some(epoch as u64)))
}

pub fn reset(cx: &mut Context<'_>, args: Args<'_>) -> Result {
    match (args.len(), &*Keyword::new(args.get(2).unwrap_or(b"SOFT"))) {
        (..=3, b"SOFT") => run(cx, |cluster| async move { cluster.reset().await }),
        (3, b"HARD") => Err(Error::other(
            "HARD is not supported: for a new id, stop the node and delete its cluster file",
        )),
        _ => Err(Error::Syntax),
    }
}
