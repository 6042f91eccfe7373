//! The subcommands that change the topology. Each replies once its change is committed.

use std::sync::Arc;

use futures_util::TryFutureExt;

use super::{super::prelude::*, cluster, known_node, slot};
use crate::{
    cluster::{Change, Cluster, NOT_EMPTY, NodeId, Quorum, Refusal, Reset, SlotSet},
    config::{Address, BUS_PORT_OFFSET},
    engine::Step,
    slot::Slot,
};

/// `task` sees the cluster as the steps before it have left it.
fn run_for_status<F>(cx: &Context<'_>, task: impl FnOnce(Arc<Cluster>) -> F) -> Result<Step>
where
    F: Future<Output = std::result::Result<String, Refusal>> + Send + 'static,
{
    let cluster = cluster(cx)?.clone();
    let task = task(cluster.clone());
    Ok(Box::pin(async move { cluster.spawn(task).await.map_err(|error| error.to_string())? }))
}

fn run<F>(cx: &Context<'_>, task: impl FnOnce(Arc<Cluster>) -> F) -> Result<Step>
where
    F: Future<Output = std::result::Result<(), Refusal>> + Send + 'static,
{
    run_for_status(cx, |cluster| task(cluster).map_ok(|()| "OK".to_owned()))
}

fn propose(cx: &Context<'_>, change: Change) -> Result<Step> {
    run(cx, |cluster| async move { cluster.propose(change).await })
}

pub fn meet(cx: &Context<'_>, args: Args<'_>) -> Result<Step> {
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
pub fn forget(cx: &Context<'_>, args: Args<'_>) -> Result<Step> {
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

pub fn replicate(cx: &Context<'_>, args: Args<'_>) -> Result<Step> {
    let view = cluster(cx)?.view();
    let primary = known_node(&view, &args[2])?;
    if view.me.primary.is_none() && cx.db.key_count() > 0 {
        return Err(Error::other(NOT_EMPTY));
    }
    propose(cx, Change::Replicate { replica: view.my_id, primary })
}

pub fn failover(cx: &Context<'_>, args: Args<'_>) -> Result<Step> {
    let primary = cluster(cx)?.view().me.primary;
    let primary =
        primary.ok_or_else(|| Error::other("You should send CLUSTER FAILOVER to a replica"));
    let quorum = match (args.len(), &*Keyword::new(args.get(2).unwrap_or_default())) {
        (2, _) => {
            let primary = primary?;
            return run(cx, |cluster| async move { cluster.take_over(primary).await });
        }
        (3, b"FORCE") => primary.map(|_| Quorum::Required)?,
        // An earlier TAKEOVER elsewhere may have promoted this node, and a primary may be all that is left.
        (3, b"TAKEOVER") => Quorum::Waived,
        _ => return Err(Error::Syntax),
    };
    run(cx, |cluster| async move { cluster.take_over_by_force(quorum).await })
}

/// The slots that ADDSLOTS, DELSLOTS or their RANGE forms name.
fn named_slots(args: Args<'_>) -> Result<SlotSet> {
    let bounds = args.skip(2).iter().map(slot).collect::<Result<Vec<Slot>>>()?;
    let (width, name) = match &*Keyword::new(&args[1]) {
        b"ADDSLOTSRANGE" => (2, "cluster|addslotsrange"),
        b"DELSLOTSRANGE" => (2, "cluster|delslotsrange"),
        _ => (1, ""),
    };
    let mut slots = SlotSet::default();
    for range in bounds.chunks(width) {
        let (first, last) = (range[0], *range.get(width - 1).ok_or(Error::Arity(name))?);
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

pub fn addslots(cx: &Context<'_>, args: Args<'_>) -> Result<Step> {
    let slots = cluster(cx).and_then(|_| named_slots(args))?;
    run(cx, |cluster| async move {
        let view = cluster.view();
        if let Some(busy) = slots.iter().find(|&slot| view.owner(slot).is_some()) {
            return Err(format!("Slot {busy} is already busy"));
        }
        cluster.propose(Change::AddSlots(view.my_id, slots)).await
    })
}

/// In Redis, BUMPEPOCH is what makes a change stand without the other nodes' consent.
pub fn delslots(cx: &Context<'_>, args: Args<'_>) -> Result<Step> {
    let slots = cluster(cx).and_then(|_| named_slots(args))?;
    let mut queue = cx.client.transaction.iter().flat_map(|transaction| &transaction.queue);
    let is_bumped = queue.any(|(command, _)| command.name == "cluster|bumpepoch");
    let quorum = if is_bumped { Quorum::Waived } else { Quorum::Required };
    run(cx, |cluster| async move { cluster.drop_slots(slots, quorum).await })
}

pub fn flushslots(cx: &Context<'_>, _: Args<'_>) -> Result<Step> {
    let view = cluster(cx)?.view();
    if cx.db.key_count() > 0 {
        return Err(Error::other("DB must be empty to perform CLUSTER FLUSHSLOTS."));
    }
    propose(cx, Change::DropSlots(view.my_id, view.me.slots.clone()))
}

pub fn bumpepoch(cx: &Context<'_>, _: Args<'_>) -> Result<Step> {
    run_for_status(cx, |cluster| async move {
        let word = if cluster.bump_epoch().await? { "BUMPED" } else { "STILL" };
        Ok(format!("{word} {}", cluster.view().me.epoch))
    })
}

pub fn setslot(cx: &Context<'_>, args: Args<'_>) -> Result<Step> {
    let (view, slot) = (cluster(cx)?.view(), slot(&args[2])?);
    if view.me.primary.is_some() {
        return Err(Error::other("Please use SETSLOT only with masters."));
    }
    let (me, other) = (view.my_id, || known_node(&view, &args[4]));
    match (&*Keyword::new(&args[3]), args.len()) {
        (b"IMPORTING", 5) => other().and_then(|source| {
            run(cx, |cluster| async move { cluster.import(slot, source).await })
        }),
        (b"MIGRATING", 5) => propose(cx, Change::Migrate { slot, source: me, target: other()? }),
        (b"NODE", 5) => other().and_then(|target| {
            run(cx, |cluster| async move { cluster.assign(slot, target).await })
        }),
        (b"STABLE", 4) => run(cx, |cluster| async move {
            if cluster.view().owner(slot) != Some(me) && cluster.count_keys(slot).await > 0 {
                return Err(format!(
                    "This node holds keys of hash slot {slot}, which nobody could reach then"
                ));
            }
            cluster.propose(Change::Stabilize(slot, me)).await
        }),
        _ => Err(Error::other(
            "Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
        )),
    }
}

pub fn set_config_epoch(cx: &Context<'_>, args: Args<'_>) -> Result<Step> {
    let (view, epoch) = (cluster(cx)?.view(), options::integer_within(&args[2], 0..=i64::MAX)?);
    if !view.is_alone() {
        return Err(Error::other(
            "The user can assign a config epoch only when the node does not know any other node.",
        ));
    }
    propose(cx, Change::SetEpoch(view.my_id, Some(epoch as u64)))
}

pub fn reset(cx: &Context<'_>, args: Args<'_>) -> Result<Step> {
    let reset = match (args.len(), &*Keyword::new(args.get(2).unwrap_or(b"SOFT"))) {
        (..=3, b"SOFT") => Reset::Soft,
        (3, b"HARD") => Reset::Hard,
        _ => return Err(Error::Syntax),
    };
    run(cx, |cluster| async move { cluster.reset(reset).await })
}
