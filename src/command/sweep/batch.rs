//! What a sweep does under one lock.

use std::iter;

use crate::{
    cluster::{Halt, Holder, NodeId, SweepStep, Swept},
    command::{context::Context, error::Error},
    keyspace::Conditions,
    scan::Filter,
    slot::Slot,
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

impl Context<'_> {
    /// Deals with the next few of `names` that lie in one slot, whose shard is locked.
    pub(super) fn sweep_batch(
        &mut self,
        step: &SweepStep,
        names: &[Vec<u8>],
        swept: &mut Swept,
    ) -> Result<(), Halt> {
        let (slot, first_deleted) = (Slot::of(&names[swept.done]), swept.deleted.len());
        self.db.select(self.client.db);
        let share = self.admit_sweep(slot, step.asked_as)?;
        let (mut bytes, mut result) = (0, Ok(()));
        for name in names[swept.done..].iter().take_while(|name| Slot::of(name) == slot) {
            if self.engine.transfers.has_any() && self.engine.transfers.holds(name) {
                result = Err(Halt::Held);
                break;
            }
            if !matches!(share, Share::None)
                && let Some(size) = self.delete_if_admitted(name, &step.filter)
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
            self.record(iter::once(&b"UNLINK"[..]).chain(deleted.iter().map(|&at| &*names[at])));
        }
        result
    }

    /// Returns the size that the key had.
    fn delete_if_admitted(&mut self, name: &[u8], filter: &Filter) -> Option<usize> {
        let entry = self.db.entry(name);
        let idle_seconds = || entry.idle_seconds().unwrap_or(0);
        let size = entry.item().filter(|item| filter.admits(item, idle_seconds))?.size();
        entry.remove().then_some(size)
    }

    /// The checks of a write to `slot`.
    fn admit_sweep(&mut self, slot: Slot, asked_as: Holder) -> Result<Share, Halt> {
        let obstacles = self.db.conditions() & self.command.needs.obstacles;
        let share = self.share_in(slot, asked_as)?;
        if !obstacles.is_empty() {
            self.engine.check_obstacles(obstacles)?;
            return Err(Halt::Held);
        }
        Ok(share)
    }

    fn share_in(&mut self, slot: Slot, asked_as: Holder) -> Result<Share, Halt> {
        let is_loading = self.db.conditions().contains(Conditions::LOADING);
        let Some(cluster) = self.engine.cluster.as_ref().filter(|_| !is_loading) else {
            return Ok(Share::Whole);
        };
        let (now, routing) = (self.client.pace.mark(), &mut self.client.routing);
        let view = cluster.refresh(&mut routing.view);
        let target = view.migration(slot).map(|migration| migration.target);
        let (is_owner, is_target) =
            (view.owner(slot) == Some(view.my_id), target == Some(view.my_id));
        let share = match asked_as {
            Holder::Itself if is_owner || is_target => Share::Whole,
            Holder::Itself => return Ok(Share::None),
            _ if is_owner => target.map_or(Share::Whole, Share::With),
            Holder::Target if is_target => Share::Whole,
            _ => return Err(Halt::NotHere),
        };
        if !cluster.is_up(view, self.client.config.cluster.needs_full_coverage, now) {
            return Err(Error::ClusterDown.into());
        }
        routing.unconfirmed = routing.unconfirmed.or(Some(view.me.depositions));
        Ok(share)
    }
}
