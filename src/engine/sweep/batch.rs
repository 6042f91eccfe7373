//! What a sweep does under one lock.

use std::iter;

use super::tally::Sweep;
use crate::{
    cluster::{Halt, Holder, NodeId, SweepStep, Swept},
    engine::{admit::check_obstacles, context::Context},
    keyspace::Conditions,
    scan::Filter,
    slot::Slot,
    spec::{self, Error},
};

/// A batch ends after about this many bytes of keys and values.
const BATCH_BYTES: usize = 64 * 1024;
/// However small a key is, deleting it counts as this many.
const BYTES_PER_KEY: usize = 2048;

/// What a node has to do with a slot.
enum Share {
    Whole,
    /// It is the owner, and some keys may have gone on to this node.
    With(NodeId),
    /// Its keys there are strays, which no client may write to.
    None,
}

pub fn share_a_slot(first: &[u8], second: &[u8]) -> bool {
    Slot::of(first) == Slot::of(second)
}

/// Deletes a whole page under the locks already held, so it cannot wait.
pub fn sweep_nested(cx: &mut Context<'_>, sweep: &mut Sweep) -> spec::Result {
    let (step, mut swept) = (sweep.step(Holder::Itself), Swept::default());
    while swept.done < sweep.names.len() && swept.halt.is_none() {
        swept.halt = sweep_batch(cx, &step, &sweep.names, &mut swept).err();
    }
    sweep.note_deleted(0, &swept);
    sweep.done = swept.done;
    match swept.halt {
        Some(Halt::Refused(error)) => Err(Error::Relayed(error)),
        Some(_) => Err(Error::TryAgain),
        None => Ok(()),
    }
}

/// Deals with the next few of `names` that lie in one slot, whose stripe is locked.
pub fn sweep_batch(
    cx: &mut Context<'_>,
    step: &SweepStep,
    names: &[Vec<u8>],
    swept: &mut Swept,
) -> Result<(), Halt> {
    let (slot, first_deleted) = (Slot::of(&names[swept.done]), swept.deleted.len());
    cx.db.select(cx.client.db);
    let share = admit_sweep(cx, slot, step.asked_as)?;
    let (mut bytes, mut result) = (0, Ok(()));
    for name in names[swept.done..].iter().take_while(|name| Slot::of(name) == slot) {
        if cx.engine.transfers.has_any() && cx.engine.transfers.holds(name) {
            result = Err(Halt::Held);
            break;
        }
        if !matches!(share, Share::None)
            && let Some(size) = delete_if_admitted(cx, name, &step.filter)
        {
            swept.deleted.push(swept.done);
            bytes += size;
        }
        if let Share::With(target) = share {
            swept.also_at = Some(target);
        }
        (swept.done, bytes) = (swept.done + 1, bytes + BYTES_PER_KEY);
        if bytes >= BATCH_BYTES {
            break;
        }
    }
    if let deleted @ [_, ..] = &swept.deleted[first_deleted..] {
        cx.record(iter::once(&b"UNLINK"[..]).chain(deleted.iter().map(|&at| &*names[at])));
    }
    result
}

/// Returns the size that the key had.
fn delete_if_admitted(cx: &mut Context<'_>, name: &[u8], filter: &Filter) -> Option<usize> {
    let entry = cx.db.entry(name);
    let idle_seconds = || entry.idle_seconds().unwrap_or(0);
    let size = entry.item().filter(|item| filter.admits(item, idle_seconds))?.size();
    entry.remove().then_some(size)
}

/// The checks of a write to `slot`.
fn admit_sweep(cx: &mut Context<'_>, slot: Slot, asked_as: Holder) -> Result<Share, Halt> {
    let obstacles = cx.db.conditions() & cx.command.needs.obstacles;
    let share = share_in(cx, slot, asked_as)?;
    if !obstacles.is_empty() {
        check_obstacles(cx.engine, obstacles)?;
        return Err(Halt::Held);
    }
    Ok(share)
}

fn share_in(cx: &mut Context<'_>, slot: Slot, asked_as: Holder) -> Result<Share, Halt> {
    let is_loading = cx.db.conditions().contains(Conditions::LOADING);
    let Some(cluster) = cx.engine.cluster.as_ref().filter(|_| !is_loading) else {
        return Ok(Share::Whole);
    };
    let (now, routing) = (cx.client.pace.mark(), &mut cx.client.routing);
    let view = cluster.refresh(&mut routing.view);
    let target = view.migration(slot).map(|migration| migration.target);
    let (is_owner, is_target) = (view.owner(slot) == Some(view.my_id), target == Some(view.my_id));
    let share = match asked_as {
        Holder::Itself if is_owner || is_target => Share::Whole,
        Holder::Itself => return Ok(Share::None),
        _ if is_owner => target.map_or(Share::Whole, Share::With),
        Holder::Target if is_target => Share::Whole,
        _ => return Err(Halt::NotHere),
    };
    if !cluster.is_up(view, cx.client.config.cluster.needs_full_coverage, now) {
        return Err(Error::ClusterDown.into());
    }
    routing.unconfirmed = routing.unconfirmed.or(Some(view.me.depositions));
    Ok(share)
}
